"""All that code outside `optimizers` may know of an optimizer."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol, TypeAlias, runtime_checkable

from torch.optim import Optimizer
from torch.utils.hooks import RemovableHandle

from torchqn.device.ranks import Ranks
from torchqn.methods.options import Options
from torchqn.methods.state import Counts, SolverState
from torchqn.result import Iteration, Result

IterationHook: TypeAlias = Callable[[Any, Iteration], Any]


class Internals(NamedTuple):
    """To be read, never changed."""

    ranks: Ranks
    max_memory: float | None
    options: Options | None  # those of a quasi-Newton method
    state: SolverState
    scalars: Mapping[str, float] = {}  # what else is worth logging, by tag

    @property
    def counts(self) -> Counts:
        return self.state.counts


class Observer(Protocol):
    """Hears of what happens around the iterations."""

    def draw_began(self, first_loss: float, confirmed: float | None) -> None:
        """A step or a new draw has its first loss, and has confirmed a share of the last gain."""

    def call_ended(self, result: Result) -> None:
        """A call of `step` or `solve` has ended."""


@runtime_checkable
class Watched(Protocol):
    """A torchqn optimizer."""

    @property
    def internals(self) -> Internals: ...

    def register_iteration_hook(self, hook: IterationHook) -> RemovableHandle: ...

    def register_observer(self, observer: Observer) -> RemovableHandle: ...


def unwrap(optimizer: Any) -> Watched | None:
    """A torchqn optimizer, given itself or a wrapper that holds it, as Accelerate's does."""
    while optimizer is not None and not isinstance(optimizer, Watched):
        optimizer = vars(optimizer).get("optimizer") if isinstance(optimizer, Optimizer) else None
    return optimizer
