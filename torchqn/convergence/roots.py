"""Is a system solved? Only if each residual is lost in its own rounding, however small it is."""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchqn.device.space import norm, random_signs
from torchqn.device.transfer import anywhere, send
from torchqn.linalg.operator import evening
from torchqn.problem.errors import Visit
from torchqn.problem.function import Function

_OFFSETS = (-2.0, -0.9, 0.7, 1.6, 2.3)
_WINDOW = 5  # Jacobians, as in MINPACK's test of slow progress
_FAR_OUT = 16  # times the size of x after the first step
_TRAVELLING = 1.25  # a factor on ‖x‖∞ within two windows
_SLOW = 0.95  # of ‖F‖, that two windows leave. Newton's method near a root leaves nothing


def measure_noise(function: Function, x: Tensor, sizes: Tensor, seed: int = 0) -> Tensor:
    """A sample of each residual's rounding error, from differences over a tiny uneven stencil."""
    weights = [1 / math.prod(a - b for b in _OFFSETS if b != a) for a in _OFFSETS]
    shift = (sizes * function.eps ** (2 / 3) * random_signs(x, seed))[None]
    # The fourth divided difference of anything smooth is far below its rounding.
    points = (x + offset * shift for offset in _OFFSETS)
    values = torch.cat([function.values(end, function.rows, visit=Visit.PROBE) for end in points])
    noise = (send(weights, values.dtype, values.device) @ values) / math.hypot(*weights)
    return noise.nan_to_num(0.0, 0.0, 0.0)


class ResidualErrors(NamedTuple):
    """The sizes of the residuals, and of their rounding errors."""

    sizes: Tensor
    errors: Tensor
    eps: float

    def hide_each(self, margin: float) -> bool:
        return bool((self.sizes <= margin * self.errors).all())

    def hide_the_norm(self, margin: float) -> bool:
        """Then the noisiest residual drowns any progress in the others."""
        return bool(norm(self.sizes) <= margin * norm(self.errors))

    def weights(self) -> Tensor:
        """Under which all errors are alike. None is below 1."""
        return evening(self.errors.maximum(self.eps * self.sizes), share=0.5)


class Pace:
    """Notices that ‖F‖ is settling above zero, from its values at the last few Jacobians."""

    def __init__(self) -> None:
        self._norms: deque[float] = deque(maxlen=2 * _WINDOW + 1)
        self._sizes: deque[float] = deque(maxlen=2 * _WINDOW + 1)

    def note(self, residual_norm: float, x_max: float) -> None:
        self._norms.append(residual_norm)
        self._sizes.append(x_max)

    @property
    def is_levelling_off(self) -> bool:
        """A run that is leaving a plateau gathers pace, and one in a long valley travels on."""
        if len(self._norms) <= 2 * _WINDOW:
            return False
        first = self._norms[0]
        middle = self._norms[_WINDOW]
        last = self._norms[-1]
        is_slow = last > _SLOW * first and middle - last <= first - middle
        return is_slow and max(self._sizes) <= _TRAVELLING * min(self._sizes)


class Growth:
    """Tells a root from a point that has run out so far that rounding hides its residuals.

    At a true root the residuals have fallen to their rounding errors. On the way to infinity it is
    the errors that have risen to the residuals.
    """

    def __init__(self, size: float, residuals: Tensor) -> None:
        self._first_norm = float(norm(residuals))
        # A start may be zero, so the problem's own scale is that after the first step.
        self._early_size = size
        self._early_error = math.inf  # the norm of the errors there, if a Jacobian has shown it
        self._steps = 0
        self._size = size  # ‖x‖∞ when it last doubled
        self._residuals = residuals
        self._inner_residuals = residuals  # when it doubled before that

    def note(self, size: float, residuals: Tensor) -> None:
        self._steps += 1
        if self._steps == 1:
            self._early_error = self._early_error if 2 * self._early_size > size else math.inf
            self._early_size = max(self._early_size, size)
        if size > 2 * self._size:
            self._inner_residuals = self._residuals
            self._residuals = residuals
            self._size = size

    def note_errors(self, errors: ResidualErrors, size: float) -> None:
        """Take note of the errors at a point with ‖x‖∞ of this size."""
        if self._steps <= 1 and size >= self._early_size:
            self._early_error = float(norm(errors.errors)) or math.inf

    def has_bought(
        self, errors: ResidualErrors, x: Tensor, take_jacobian: Callable[[], Tensor | None]
    ) -> bool:
        """Whether the residuals at x are lost in rounding only because x has grown.

        `take_jacobian` gives J at x, or None if that is too large.
        """
        margin = errors.eps**-0.25  # a quarter of the digits
        size = float(x.abs().max())
        have_risen = size > self._early_size and norm(errors.errors) > margin * self._early_error
        if not (have_risen or size > _FAR_OUT * self._early_size):
            return False
        if errors._replace(sizes=self._inner_residuals.abs()).hide_each(margin):
            return True  # a point half as far out would pass as well
        # A far root of equations in unlike units may leave a large residual too, but is regular.
        has_fallen = float(norm(errors.sizes)) * margin**2 <= self._first_norm
        if has_fallen or (jacobian := take_jacobian()) is None:
            return False
        return _is_singular(jacobian * x.abs(), errors.eps)


def _is_singular(matrix: Tensor, eps: float) -> bool:
    """Whether its rows, each at unit length, are dependent to two thirds of the digits."""
    rows = matrix / matrix.norm(dim=1, keepdim=True).clamp(min=torch.finfo(matrix.dtype).tiny)
    singular_values = anywhere(torch.linalg.svdvals, rows)
    return bool(singular_values[-1] <= eps ** (2 / 3) * singular_values[0])
