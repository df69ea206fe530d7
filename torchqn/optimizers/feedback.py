"""What every optimizer keeps while it runs, and what it tells of its runs.

`Feedback` is the mixin that gives an optimizer its `result`, its hooks and its warnings. It keeps
them in a `Runtime`. Code outside this folder, such as the logger, finds an optimizer with `unwrap`
and knows it only as an `ObservableOptimizer`.
"""

import inspect
import warnings
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Protocol, TypeAlias, TypeVar, runtime_checkable

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.utils.hooks import RemovableHandle

from torchqn.compiler import Compiler
from torchqn.core.checks import is_true, user_stacklevel
from torchqn.core.closure import GradientBuffers
from torchqn.core.curvature import Curvature
from torchqn.core.options import Options
from torchqn.core.ranks import Ranks
from torchqn.core.result import Iteration, MaybeNone, Result
from torchqn.core.vectors import Space, real_size
from torchqn.curvature import SelfScalingSwitch
from torchqn.draws import TrainingState
from torchqn.optimizers.checkpoint import Snapshots
from torchqn.optimizers.groups import Groups, StepSetup, curvature_settings

IterationHook: TypeAlias = Callable[[Any, Iteration], object]
_Step = TypeVar("_Step", bound=Callable[..., Any])


class Feedback:
    """A mixin that gives a `torch.optim.Optimizer` a result, hooks, observers and warnings."""

    _method: ClassVar[str]  # the name in messages and checkpoints
    _runtime: "Runtime"

    @property
    def result(self) -> Result[float] | MaybeNone:
        """How the last `step` or `solve` ended. It is None before the first, or if that raised."""
        return self._runtime.result

    def register_iteration_hook(self, hook: IterationHook) -> RemovableHandle:
        """Call `hook(optimizer, iteration)` after each iteration.

        Args:
            hook: Sees the parameters at the accepted point, and gets an `Iteration`. Returning True
                stops the run. It must change neither the parameters nor the loss; do that between
                steps.

        Returns:
            A handle whose `remove()` takes the hook off again.

        Examples:
            >>> import torch, torchqn
            >>> x = torch.ones(2, requires_grad=True)
            >>> optimizer = torchqn.LevenbergMarquardt([x])
            >>> handle = optimizer.register_iteration_hook(lambda _, it: it.n_iter == 2)
            >>> optimizer.solve(lambda: x.exp() - 20).status.name
            'STOPPED'
        """
        handle = RemovableHandle(self._runtime.hooks)
        self._runtime.hooks[handle.id] = hook
        return handle

    def register_observer(self, observer: "Observer") -> RemovableHandle:
        """Attach the package's own logger. This method is not public, and may change."""
        handle = RemovableHandle(self._runtime.observers)
        self._runtime.observers[handle.id] = observer
        return handle

    def _report_draw(self, first_loss: float | Tensor, confirmed: float | None = None) -> None:
        for observer in list(self._runtime.observers.values()):
            observer.draw_began(float(first_loss), confirmed)

    def _report_result(self, result: Result[float]) -> None:
        self._runtime.result = result
        for observer in list(self._runtime.observers.values()):
            observer.call_ended(result)

    def _call_hooks(self, grad_enabled: bool, iteration: Iteration) -> bool:
        """Call every hook in the user's grad mode, and return whether one asks to stop."""
        with torch.set_grad_enabled(grad_enabled):
            answers = [hook(self, iteration) for hook in list(self._runtime.hooks.values())]
        return any(map(is_true, answers))

    def _warn_once(self, message: str) -> None:
        if message not in self._runtime.warned:
            self._runtime.warned.add(message)
            warnings.warn(f"{self._method}: {message}", RuntimeWarning, user_stacklevel())


def none_if_no_closure(step: _Step) -> _Step:
    """Let `step()` run with `closure=None`, while its signature still shows no default.

    Some libraries read from the signature that a closure is needed. The others, such as
    `GradScaler`, then get our error, which says what to do, in place of Python's.
    """
    vars(step)["__signature__"] = inspect.signature(step)
    step.__defaults__ = (None,)
    return step


@dataclass
class Runtime:
    """All that changes as an optimizer runs. Only `state` goes into a checkpoint.

    It is one object because Lightning wraps optimizers in a subclass that shares their attributes,
    but not assignments to them.
    """

    state: TrainingState = field(default_factory=TrainingState)
    result: Result[float] | None = None
    hooks: "OrderedDict[int, IterationHook]" = field(default_factory=OrderedDict)
    observers: "OrderedDict[int, Observer]" = field(default_factory=OrderedDict)
    warned: set[str] = field(default_factory=set)  # the warnings that have been given
    snapshots: Snapshots = field(default_factory=Snapshots)
    buffers: GradientBuffers = field(default_factory=GradientBuffers)
    setup: StepSetup | None = None  # that of the latest step
    is_running: bool = False  # a `step` or `solve` is under way, so any caller is a hook or closure
    compiler: Compiler = field(default_factory=Compiler)

    def curvature_over(self, trained: list[int], space: Space) -> Curvature | None:
        """Return the state's curvature if it spans the parameters with these indices."""
        curvature = self.state.curvature
        if curvature and self.state.trained == trained and curvature.space.n == space.n:
            return curvature
        return None

    def prepare_curvature(
        self,
        trained: list[int],
        space: Space,
        options: Options,
        make_curvature: Callable[[Space, Options], Curvature],
    ) -> Curvature:
        """Return a curvature that a run may write to, with all of the old one that still applies.

        It is built anew if the parameters or its settings have changed. The same goes if somebody
        holds a checkpoint, which keeps the old tensors while the run goes on in copies.
        """
        state = self.state
        curvature = self.curvature_over(trained, space)
        settings = curvature_settings(space, options)
        if curvature is None or self.snapshots.is_any_held or state.built_for != settings:
            old = curvature
            curvature = make_curvature(space, options)
            can_carry_over = old is not None and old.state_kind == curvature.state_kind
            state.adopt(curvature, state.curvature_state() if can_carry_over else None)
            state.trained = trained
            state.built_for = settings
            if not can_carry_over:
                state.monitor = None
        self.snapshots.forget()
        return curvature


class Internals(NamedTuple):
    """What the rest of the package may read of an optimizer. It must change none of it.

    Attributes:
        ranks: The processes that take each step together.
        max_memory: The optimizer's option of that name.
        options: Those of one `step` of a quasi-Newton method, and None for Levenberg-Marquardt.
        state: The counts, the curvature and all else that is carried from step to step.
        scalars: What else is worth logging, by its tag in TensorBoard.
    """

    ranks: Ranks
    max_memory: float | None
    options: Options | None
    state: TrainingState
    scalars: Mapping[str, float]


class Observer(Protocol):
    """A logger, which is told of what happens before and after the iterations."""

    def draw_began(self, first_loss: float, confirmed: float | None) -> None:
        """Note the first loss of a step or draw, and the share of the last gain it confirms."""

    def call_ended(self, result: Result[float]) -> None:
        """Note the end of a `step` or `solve`."""


@runtime_checkable
class ObservableOptimizer(Protocol):
    """Any torchqn optimizer, as code outside this folder knows it."""

    @property
    def internals(self) -> Internals: ...

    def register_iteration_hook(self, hook: IterationHook) -> RemovableHandle: ...

    def register_observer(self, observer: Observer) -> RemovableHandle: ...


def unwrap(optimizer: Any) -> ObservableOptimizer | None:
    """Return the torchqn optimizer that this is, or that it wraps as Accelerate's does, if any."""
    while optimizer is not None and not isinstance(optimizer, ObservableOptimizer):
        optimizer = vars(optimizer).get("optimizer") if isinstance(optimizer, Optimizer) else None
    return optimizer


def kronecker_scalars(
    state: TrainingState, parameters: Sequence[Tensor], groups: Groups
) -> dict[str, float]:
    """Return what the logger shows of a Kronecker-factored H₀, by tag, without a device read.

    That is the power of the factors and, once they have been fitted, figures for each tensor.
    """
    kronecker = state.ready_curvature.kronecker if state.ready_curvature else None
    if kronecker is None:
        return {}
    scalars = {"kronecker/power": kronecker.power}
    if isinstance(state.ready_curvature, SelfScalingSwitch):
        scalars["curvature/self_scaled"] = float(state.ready_curvature.overshoots)
    summaries = kronecker.factor_summaries()
    if not summaries:
        return scalars
    names = {
        id(parameter): name
        for group in groups
        for parameter, name in zip(group["params"], group.get("param_names", ()), strict=False)
    }
    start = 0  # of the parameter in the flat vector
    for index in state.trained:
        parameter = parameters[index]
        finding = summaries.get(start)
        if finding is not None:  # a bias has none, since it is part of its weight's matrix
            name = names.get(id(parameter), index)
            scalars[f"kronecker/mean_curvature/{name}"] = finding.curvature
            if parameter.ndim > 1:
                scalars[f"kronecker/left_condition/{name}"] = finding.left_condition
                scalars[f"kronecker/right_condition/{name}"] = finding.right_condition
        start += real_size(parameter)
    return scalars
