"""A user's function as a map between flat real vectors."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchqn.device.space import flatten, magnitudes, norm, uneven, unflatten
from torchqn.device.transfer import send
from torchqn.objective.domain import TrialErrors, is_outside_domain
from torchqn.objective.jacobian import by_differences, by_rows
from torchqn.objective.residuals import as_tensor


class Sample(NamedTuple):
    """F at one point."""

    x: Tensor
    f: Tensor
    norm: float  # ‖F‖₂; NaN if x or F is not finite


class System:
    """Evaluates and differentiates F, and counts the calls."""

    def __init__(
        self, fun: Callable[..., Any], x0: Tensor, args: tuple[Any, ...], trial_errors: TrialErrors
    ) -> None:
        self.trial_errors = trial_errors
        self._fun, self._x0, self._args = fun, x0, args
        self.eps = torch.finfo(x0.dtype).eps  # or the residuals', if that is coarser
        self.calls = 0
        self._output: Tensor | None = None
        self.start: Sample = self.sample(flatten(x0))
        if not math.isfinite(self.start.norm):
            raise ValueError("fun(x0) or x0 is not finite. Start where the function is defined.")
        self.reach = float(self.start.x.abs().max())  # the largest ‖x‖∞ accepted so far

    def as_input(self, x: Tensor) -> Tensor:
        return unflatten(x, self._x0)

    def as_output(self, f: Tensor) -> Tensor:
        assert self._output is not None
        return unflatten(f, self._output)

    def sizes(self, x: Tensor) -> Tensor:
        return magnitudes(x, x.abs().max().clamp(min=min(self.reach, 1.0)), self.eps)

    def sample(self, x: Tensor) -> Sample:
        try:
            f = self.call(x).detach().clone()
        except Exception as error:
            if self._output is None or not is_outside_domain(error, self.trial_errors):
                raise
            f = torch.full_like(self.start.f, math.nan)
        return Sample(x, f, float(norm(f).where(x.isfinite().all(), math.nan)))

    def jacobian(self, at: Sample) -> Tensor:
        """By autograd, or by central differences if `fun` leaves no usable graph."""
        x = at.x.detach().requires_grad_()
        try:
            f = self.call(x)
            with torch.enable_grad():
                matrix = by_rows(f[None], [x])[0]
        except RuntimeError:  # no graph, or NumPy inside fun; a real fault is raised again below
            matrix = at.f.new_zeros(len(at.f), len(x))
        # A variable without any slope may yet have an effect, as after `float` or `math.exp`.
        known = matrix.any(dim=0) & matrix.isfinite().all()
        if bool(known.all()):
            return matrix
        rows = at.x[None], at.f[None], self.sizes(at.x)[None] * self.eps ** (1 / 3)
        slopes = by_differences(lambda row: self.sample(row[0]).f[None], *rows)[0]
        return matrix.where(known, slopes)

    def noise(self, at: Sample) -> Tensor:
        """The rounding error of each residual, from differences over a tiny uneven stencil."""
        offsets = (-2.0, -0.9, 0.7, 1.6, 2.3)
        weights = [1 / math.prod(a - b for b in offsets if b != a) for a in offsets]
        shift = self.sizes(at.x) * self.eps ** (2 / 3) * uneven(at.x)
        # The fourth divided difference of anything smooth is far below its rounding.
        values = torch.stack([self.sample(at.x + offset * shift).f for offset in offsets])
        return (send(weights, values.dtype, values.device) @ values).abs() / math.hypot(*weights)

    def call(self, x: Tensor) -> Tensor:
        self.calls += 1
        with torch.enable_grad():
            output = _in_one_piece(self._fun(self.as_input(x), *self._args), x)
            if self._output is None:
                self._output = output.detach()  # for its shape and dtype
                if output.is_floating_point() or output.is_complex():
                    self.eps = max(self.eps, torch.finfo(output.dtype).eps)
            elif output.shape != self._output.shape:
                raise ValueError(
                    f"fun returned shape {tuple(output.shape)}, and before that "
                    f"{tuple(self._output.shape)}. It must always return the same residuals."
                )
            return flatten(output).to(x.dtype)


def _in_one_piece(output: Any, x: Tensor) -> Tensor:
    """A tensor keeps its shape, and complex residuals their dtype, for the result to have them."""
    if isinstance(output, list | tuple) and output:
        output = torch.cat([_in_one_piece(part, x).reshape(-1) for part in output])
    elif isinstance(output, np.ndarray | np.number):
        output = as_tensor(output, x)
        output = output.to(x.dtype.to_complex() if output.is_complex() else x.dtype)
    if not (residuals := as_tensor(output, x)).numel():
        raise TypeError(f"fun must return a tensor of one or more residuals, got {output!r}.")
    return residuals
