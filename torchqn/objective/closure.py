"""Calling the user's closure, and checking what it returns."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchqn.objective.sharded import whole


class Closure:
    """Calls a closure with fresh gradients, under the autocast state that `step` was called in."""

    def __init__(self, function: Callable[[], Any] | None, parameters: Sequence[Tensor]) -> None:
        if not callable(function):
            raise TypeError(
                "A quasi-Newton step needs a closure that computes the loss, calls backward() and "
                "returns the loss: optimizer.step(closure). GradScaler.step passes none; drop the "
                "scaler, and use bfloat16 if you need autocast."
            )
        self._function = function
        self.parameters = parameters
        self._autocast = {
            kind: torch.get_autocast_dtype(kind)
            for kind in {parameters[0].device.type}
            if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
        }
        self.calls = 0
        self.first_output: Any = None

    @contextmanager
    def suspend_autocast(self) -> Iterator[None]:
        """Keep the optimizer's own matrix products in full precision."""
        with ExitStack() as stack:
            for kind in self._autocast:
                stack.enter_context(torch.autocast(kind, enabled=False))
                stack.callback(torch.clear_autocast_cache)
            yield

    def __call__(self) -> Tensor | float:
        """The loss, as a 0-dimensional tensor or a float."""
        for parameter in self.parameters:
            parameter.grad = None
        self.calls += 1
        with torch.enable_grad():
            output = self._call_under_autocast() if self._autocast else self._function()
        loss = _as_scalar(output)
        if self.first_output is None:
            self.first_output = output
        return loss

    @property
    def left_gradient(self) -> bool:
        return any(parameter.grad is not None for parameter in self.parameters)

    def _call_under_autocast(self) -> Any:
        ((kind, dtype),) = self._autocast.items()
        # Autocast would otherwise reuse its casts of the previous trial's weights.
        torch.clear_autocast_cache()
        with torch.autocast(kind, dtype):
            return self._function()


def _as_scalar(output: Any) -> Tensor | float:
    if isinstance(output, Tensor):
        if output.numel() != 1:
            raise ValueError(
                f"The loss must be a scalar, but it has shape {tuple(output.shape)}. "
                "Reduce it with .sum() or .mean()."
            )
        if output.is_complex():
            raise TypeError("The loss must be real, but it is complex. Use .abs() or .real.")
        loss = whole(output)
        return loss.reshape(()) if loss.ndim else loss
    if isinstance(output, np.ndarray) and output.size == 1:
        output = output.item()
    if isinstance(output, Real):
        return float(output)
    found = "None" if output is None else f"a {type(output).__name__}"
    raise TypeError(f"The closure returned {found}. It must return the loss, as a scalar.")
