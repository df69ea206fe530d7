"""Calling the user's closure, and checking what it returns."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchqn.compiler.replay import Compiler
from torchqn.device.precision import FullPrecision
from torchqn.device.ranks import Ranks
from torchqn.problem.closure.draw import Draw
from torchqn.problem.closure.inspection import Watcher
from torchqn.problem.closure.replay import GradientBuffers, may_overwrite
from torchqn.problem.closure.sharded import whole


class Closure:
    """Calls a closure with fresh gradients, under the settings that `step` was called with."""

    def __init__(
        self,
        function: Callable[[], Any] | None,
        parameters: Sequence[Tensor],
        buffers: GradientBuffers,
        ranks: Ranks,
        draw: Draw,
        compiler: Compiler | None,
        before_call: Callable[[int], None],
    ) -> None:
        """`before_call` is told how many calls have been made so far."""
        if not callable(function):
            raise TypeError(
                "A quasi-Newton step needs a closure that computes the loss, calls backward() and "
                "returns the loss: optimizer.step(closure). GradScaler.step passes none; drop the "
                "scaler, and use bfloat16 if you need autocast."
            )
        self.precision = FullPrecision(parameters[0].device)
        self.draw = draw
        self._before_call = before_call
        self._compiler = compiler
        self._replay = compiler.replay() if compiler else None
        self._real = function
        self._outside = self.precision.outside(function)
        self._is_real = False
        self._real_output: Any = None
        self.parameters, self.buffers, self._ranks = parameters, buffers, ranks
        self.calls = 0
        self.first_output: Any = None
        self._first_copy: Tensor | None = None  # until the next call shows whether it is needed

    def __call__(self) -> Tensor | float:
        """The loss, as a 0-dimensional tensor or a float."""
        if self.first_output is None:
            return _as_scalar(self._call_first())
        output = self.buffers.call(self._function, self.parameters)
        if self._first_copy is not None and may_overwrite(output, self.first_output):
            self.first_output = self._first_copy
        self._first_copy = None
        return _as_scalar(output)

    @property
    def left_gradient(self) -> bool:
        return any(parameter.grad is not None for parameter in self.parameters)

    @property
    def is_replayed(self) -> bool:
        return self._replay is not None and self._replay.is_on

    @contextmanager
    def for_real(self) -> Iterator[None]:
        """A replay leaves no graph."""
        self._is_real = True
        try:
            yield
        finally:
            self._is_real = False

    def redraw(self, is_compiled: bool) -> None:
        """Take new random numbers. A replay holds the old ones, and so must be recorded anew."""
        self.draw.renew()
        self._replay = self._compiler.replay() if self._compiler and is_compiled else None

    @contextmanager
    def earlier_draw(self, numbers: bytes | None) -> Iterator[None]:
        """Call the closure with the random numbers of an earlier draw."""
        present = self.draw
        self.draw = Draw(self.parameters[0].device, is_held=True, start=numbers)
        try:
            with present.aside(), self.for_real():
                yield
        finally:
            self.draw = present

    @contextmanager
    def watched_by(self, watcher: Watcher) -> Iterator[None]:
        """Let the watcher see the user's own operations, and none of ours."""
        unwatched = self._outside
        self._outside = self.precision.outside(watcher.watching(self._real))
        try:
            with self.for_real():
                yield
        finally:
            self._outside = unwatched

    def _replayed(self) -> Any:
        assert self._replay is not None

        def call(*_: Tensor) -> list[Any]:
            output = self._real()
            self._real_output = output if self.first_output is None else None
            return [output, *(parameter.grad for parameter in self.parameters)]

        output, *gradients = self._replay(call, self.parameters)
        if self.is_replayed:
            for parameter, gradient in zip(self.parameters, gradients, strict=True):
                parameter.grad = gradient
        return output

    def _function(self) -> Any:
        self._before_call(self.calls)
        self.calls += 1
        if self._is_real or self._replay is None:
            return self.draw.call(self._outside)
        return self.draw.call(self.precision.outside(self._replayed))

    def _call_first(self) -> Any:
        output = self.buffers.call_first(self._function, self.parameters, self._ranks)
        self.first_output = output if self._real_output is None else self._real_output
        if isinstance(self.first_output, Tensor):
            with torch.enable_grad():
                self._first_copy = self.first_output.clone()
        return output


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
