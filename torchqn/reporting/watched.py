"""All that code outside `optimizers` may know of an optimizer."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias, runtime_checkable

from torch.utils.hooks import RemovableHandle

from torchqn.device.ranks import Ranks
from torchqn.result import Iteration
from torchqn.solvers.options import Options
from torchqn.solvers.state import SolverState

IterationHook: TypeAlias = Callable[[Any, Iteration], Any]


class Internals(NamedTuple):
    """To be read, never changed."""

    ranks: Ranks
    max_memory: float | None
    options: Options
    state: SolverState


@runtime_checkable
class Watched(Protocol):
    """A torchqn optimizer."""

    @property
    def internals(self) -> Internals: ...

    def register_iteration_hook(self, hook: IterationHook) -> RemovableHandle: ...
