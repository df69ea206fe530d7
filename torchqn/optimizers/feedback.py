"""What every optimizer tells of its runs: a result, hooks and warnings."""

import warnings
from collections.abc import Callable
from functools import wraps
from typing import Any, ClassVar, TypeVar, cast

import torch
from torch import Tensor
from torch.utils.hooks import RemovableHandle

from torchqn.checks import is_true, level_of_caller
from torchqn.optimizers.runtime import Runtime
from torchqn.reporting.watched import IterationHook, Observer
from torchqn.result import Iteration, Result, Status

FAILURES = (Status.SEARCH_FAILED, Status.UNBOUNDED, Status.NON_SMOOTH)  # at which `step` warns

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
