"""The evidence on which `root` ends a run.

A system is solved only if each residual is lost in its own rounding, however small it is.
`ResidualErrors` makes that comparison. `SlowProgressTest` notices a run that will find no root, and
`RunawayTest` one whose residuals are lost in rounding only because x has grown.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchqn.core.device import send, with_host_fallback
from torchqn.core.errors import CallPurpose
from torchqn.core.vectors import norm, random_signs
from torchqn.derivatives import Function
from torchqn.linalg import equilibrating_scales

_STENCIL = (-2.0, -0.9, 0.7, 1.6, 2.3)  # Five uneven offsets give one fourth divided difference.

_WINDOW = 5  # Progress is compared over so many Jacobians, as in MINPACK's test of slow progress.
# A run is slow if two windows leave this share of ‖F‖. Newton's method near a root leaves nothing.
_SLOW_SHARE = 0.95
_TRAVELLING = 1.25  # A run is still on its way if ‖x‖∞ changes by this factor within two windows.
_FAR_OUT = 16  # x may have run away once it is this multiple of its size after the first step.


class ResidualErrors(NamedTuple):
    """The sizes |F| of the residuals and their rounding errors, both of shape (m,)."""

    sizes: Tensor
    errors: Tensor
    eps: float

    def is_each_within(self, margin: float) -> bool:
        """Return whether every residual is within this multiple of its own error."""
        return bool((self.sizes <= margin * self.errors).all())

    def is_norm_within(self, margin: float) -> bool:
        """Return whether ‖F‖ is within this multiple of the errors' norm.

        The noisiest residual then drowns any progress in the others.
        """
        return bool(norm(self.sizes) <= margin * norm(self.errors))

    def weights(self) -> Tensor:
        """Return weights for the residuals under which all errors are alike. None is below 1."""
        return equilibrating_scales(self.errors.maximum(self.eps * self.sizes), share=0.5)


def sample_noise(function: Function, x: Tensor, sizes: Tensor, seed: int) -> Tensor:
    """Return a sample of each residual's rounding error, from a tiny stencil around x.

    There the fourth divided difference of anything smooth is far below its rounding. `sizes` are
    those of the variables, and `seed` chooses the stencil's direction.
    """
    weights = [1 / math.prod(a - b for b in _STENCIL if b != a) for a in _STENCIL]
    shift = (sizes * function.eps ** (2 / 3) * random_signs(x, seed))[None]
    points = (x + offset * shift for offset in _STENCIL)
    values = torch.cat(
        [function.values(point, function.rows, visit=CallPurpose.PROBE) for point in points]
    )
    noise = (send(weights, values.dtype, values.device) @ values) / math.hypot(*weights)
    return noise.nan_to_num(0.0, 0.0, 0.0)


class SlowProgressTest:
    """Notices that ‖F‖ is settling above zero, from its values at the last few Jacobians."""

    def __init__(self) -> None:
        self._norms: deque[float] = deque(maxlen=2 * _WINDOW + 1)
        self._sizes: deque[float] = deque(maxlen=2 * _WINDOW + 1)

    def record(self, residual_norm: float, x_max: float) -> None:
        self._norms.append(residual_norm)
        self._sizes.append(x_max)

    @property
    def is_levelling_off(self) -> bool:
        """Whether ‖F‖ falls slowly, and ever more slowly, while x stays near.

        A run that is leaving a plateau gathers pace, and one in a long valley travels on.
        """
        if len(self._norms) <= 2 * _WINDOW:
            return False
        first = self._norms[0]
        middle = self._norms[_WINDOW]
        last = self._norms[-1]
        is_slow = last > _SLOW_SHARE * first
        is_slowing = middle - last <= first - middle
        stays_near = max(self._sizes) <= _TRAVELLING * min(self._sizes)
        return is_slow and is_slowing and stays_near


class RunawayTest:
    """Tells a root from a point that has run out so far that rounding hides its residuals.

    At a true root the residuals have fallen to their rounding errors. On the way to infinity it is
    the errors that have risen to the residuals. Each `x_max` here is a point's ‖x‖∞.
    """

    def __init__(self, x_max: float, residuals: Tensor) -> None:
        self._first_norm = float(norm(residuals))
        self._steps = 0
        # A start may be zero, so the problem's own scale is that after the first step.
        self._early_x_max = x_max
        self._early_error = math.inf  # the norm of the errors there, if a Jacobian has shown it
        # ‖x‖∞ and F when ‖x‖∞ last doubled, and F when it doubled before that.
        self._doubled_x_max = x_max
        self._doubled_residuals = residuals
        self._halfway_residuals = residuals

    def record_step(self, x_max: float, residuals: Tensor) -> None:
        self._steps += 1
        if self._steps == 1:
            self._early_x_max = max(self._early_x_max, x_max)
        if x_max > 2 * self._doubled_x_max:
            self._halfway_residuals = self._doubled_residuals
            self._doubled_residuals = residuals
            self._doubled_x_max = x_max

    def record_errors(self, errors: ResidualErrors, x_max: float) -> None:
        if self._steps <= 1 and x_max >= self._early_x_max:
            self._early_error = float(norm(errors.errors)) or math.inf

    def is_false_root(
        self, errors: ResidualErrors, x: Tensor, take_jacobian: Callable[[], Tensor | None]
    ) -> bool:
        """Return whether the residuals at x are lost in rounding only because x has grown.

        `take_jacobian` gives J at x, or None if that is too large.
        """
        margin = errors.eps ** (-1 / 4)  # a quarter of the digits
        x_max = float(x.abs().max())
        have_errors_risen = (
            x_max > self._early_x_max and norm(errors.errors) > margin * self._early_error
        )
        if not (have_errors_risen or x_max > _FAR_OUT * self._early_x_max):
            return False
        if errors._replace(sizes=self._halfway_residuals.abs()).is_each_within(margin):
            return True  # a point half as far out would pass as well
        has_fallen = float(norm(errors.sizes)) * margin**2 <= self._first_norm
        if has_fallen:
            return False  # as at a far root of redundant equations, whose J is singular too
        # A far root of equations in unlike units may leave a large residual too, but is regular.
        jacobian = take_jacobian()
        return jacobian is not None and _is_singular(jacobian * x.abs(), errors.eps)


def _is_singular(matrix: Tensor, eps: float) -> bool:
    """Return whether the rows, each at unit length, are dependent to two thirds of the digits."""
    rows = matrix / matrix.norm(dim=1, keepdim=True).clamp(min=torch.finfo(matrix.dtype).tiny)
    singular_values = with_host_fallback(torch.linalg.svdvals, rows)
    return bool(singular_values[-1] <= eps ** (2 / 3) * singular_values[0])
