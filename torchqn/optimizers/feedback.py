"""What every optimizer tells of its runs: a result, hooks and warnings.

What changes as an optimizer runs.

What the logger shows of a Kronecker-factored H₀.

All that code outside `optimizers` may know of an optimizer.
"""

import warnings
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import wraps
from typing import Any, ClassVar, NamedTuple, Protocol, TypeAlias, TypeVar, cast, runtime_checkable

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.utils.hooks import RemovableHandle

from torchqn.compiler import Compiler
from torchqn.core.checks import is_true, level_of_caller
from torchqn.core.closure import GradientBuffers
from torchqn.core.curvature import Curvature
from torchqn.core.options import Options
from torchqn.core.ranks import Ranks
from torchqn.core.result import Iteration, Result
from torchqn.core.state import Counts
from torchqn.core.vectors import Space, real_size
from torchqn.curvature import SelfScalingSwitch
from torchqn.draws import TrainingState
from torchqn.optimizers.checkpoint import Snapshots
from torchqn.optimizers.groups import StepSetup

IterationHook: TypeAlias = Callable[[Any, Iteration], Any]


class Internals(NamedTuple):
    """To be read, never changed."""

    ranks: Ranks
    max_memory: float | None
    options: Options | None  # those of a quasi-Newton method
    state: TrainingState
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
class ObservableOptimizer(Protocol):
    """A torchqn optimizer."""

    @property
    def internals(self) -> Internals: ...

    def register_iteration_hook(self, hook: IterationHook) -> RemovableHandle: ...

    def register_observer(self, observer: Observer) -> RemovableHandle: ...


def unwrap(optimizer: Any) -> ObservableOptimizer | None:
    """A torchqn optimizer, given itself or a wrapper that holds it, as Accelerate's does."""
    while optimizer is not None and not isinstance(optimizer, ObservableOptimizer):
        optimizer = vars(optimizer).get("optimizer") if isinstance(optimizer, Optimizer) else None
    return optimizer


def factor_scalars(
    state: TrainingState, parameters: Sequence[Tensor], groups: list[dict[str, Any]]
) -> dict[str, float]:
    """By tag: the power, and after a fit what it found for each tensor. Nothing is read."""
    kronecker = state.learnt.kronecker if state.learnt else None
    if kronecker is None:
        return {}
    scalars, start = {"kronecker/power": kronecker.power}, 0
    if isinstance(state.learnt, SelfScalingSwitch):
        scalars["curvature/self_scaled"] = float(state.learnt.overshoots)
    if not kronecker.findings:
        return scalars
    names = {
        id(parameter): name
        for group in groups
        for parameter, name in zip(group["params"], group.get("param_names", ()), strict=False)
    }
    for index in state.trained:
        parameter = parameters[index]
        if (finding := kronecker.findings.get(start)) is not None:  # a bias is part of its weight
            name = names.get(id(parameter), index)
            scalars[f"kronecker/mean_curvature/{name}"] = finding.curvature
            if parameter.ndim > 1:
                scalars[f"kronecker/left_condition/{name}"] = finding.left_condition
                scalars[f"kronecker/right_condition/{name}"] = finding.right_condition
        start += real_size(parameter)
    return scalars


@dataclass
class Runtime:
    """The solver's state, and what no checkpoint holds.

    It is one object because Lightning wraps optimizers in a subclass that shares their
    attributes but not assignments to them.
    """

    state: TrainingState = field(default_factory=TrainingState)
    result: Result | None = None
    hooks: "OrderedDict[int, IterationHook]" = field(default_factory=OrderedDict)
    observers: "OrderedDict[int, Observer]" = field(default_factory=OrderedDict)
    warned: set[str] = field(default_factory=set)
    snapshots: Snapshots = field(default_factory=Snapshots)
    buffers: GradientBuffers = field(default_factory=GradientBuffers)
    plan: StepSetup | None = None
    running: bool = False
    compiler: Compiler = field(default_factory=Compiler)

    def curvature_over(self, trained: list[int], space: Space) -> Curvature | None:
        """The curvature, if it spans these very parameters."""
        old = self.state.curvature
        return old if old and (self.state.trained, old.space.n) == (trained, space.n) else None

    def prepare_curvature(
        self,
        trained: list[int],
        space: Space,
        options: Options,
        make: Callable[[Space, Options], Curvature],
    ) -> Curvature:
        """The curvature for these parameters and options, keeping what can be kept."""
        state, curvature = self.state, self.curvature_over(trained, space)
        # A snapshot that somebody still holds keeps the old tensors; the run goes on in copies.
        if curvature is None or self.snapshots.held or state.built_for != shaping(space, options):
            old, curvature = curvature, make(space, options)
            alike = old is not None and old.keeps == curvature.keeps
            state.adopt(curvature, state.curvature_state() if alike else None)
            state.trained, state.built_for = trained, shaping(space, options)
            if not alike:
                state.monitor = None
        self.snapshots.give_away()
        return curvature


def shaping(space: Space, options: Options) -> tuple[Any, ...]:
    """All that a curvature cannot change without being built anew."""
    trust_region = options.line_search_fn == "trust_region"
    history = options.history_size, options.history_dtype, options.form
    return space.dtype, space.device, *history, options.phi, trust_region


_Step = TypeVar("_Step", bound=Callable[..., Any])


def checks_for_closure(step: _Step) -> _Step:
    """Libraries read from the signature that a closure is needed; our error tells the others."""

    @wraps(step)
    def lenient(self: Any, closure: Any = None) -> Any:
        return step(self, closure)

    return cast(_Step, lenient)


class Feedback:
    """A mixin for a `torch.optim.Optimizer`."""

    _method: ClassVar[str]
    _runtime: Runtime

    @property
    def result(self) -> Result | None:
        """How the last `step` or `solve` ended. None before the first, or if interrupted."""
        return self._runtime.result

    def register_iteration_hook(self, hook: IterationHook) -> RemovableHandle:
        """Call `hook(optimizer, iteration)` after each iteration. Returning True stops the run.

        The hook sees the parameters at the accepted point and an `Iteration`. It must change
        neither the parameters nor the loss; do that between steps.
        """
        handle = RemovableHandle(self._runtime.hooks)
        self._runtime.hooks[handle.id] = hook
        return handle

    def register_observer(self, observer: Observer) -> RemovableHandle:
        """For the package's own logger. It is not public, and may change."""
        handle = RemovableHandle(self._runtime.observers)
        self._runtime.observers[handle.id] = observer
        return handle

    def _tell_draw(self, first_loss: float | Tensor, confirmed: float | None = None) -> None:
        for observer in list(self._runtime.observers.values()):
            observer.draw_began(float(first_loss), confirmed)

    def _finish_with(self, result: Result) -> None:
        self._runtime.result = result
        for observer in list(self._runtime.observers.values()):
            observer.call_ended(result)

    def _call_hooks(self, grad_enabled: bool, iteration: Iteration) -> bool:
        with torch.set_grad_enabled(grad_enabled):
            answers = [hook(self, iteration) for hook in list(self._runtime.hooks.values())]
        return any(map(is_true, answers))

    def _warn_once(self, message: str) -> None:
        if message not in self._runtime.warned:
            self._runtime.warned.add(message)
            warnings.warn(f"{self._method}: {message}", RuntimeWarning, level_of_caller())
