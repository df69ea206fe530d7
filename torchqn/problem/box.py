"""The geometry of a box: which variables its bounds hold, and where a step meets them."""

from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torchqn.device.rowwise import Each, where

_Vector = TypeVar("_Vector", bound=Each)


class Box(NamedTuple):
    """lower ≤ x ≤ upper, as flat vectors, or with a row for each problem.

    A loss may be undefined exactly on a bound, as 0·log 0 is. So each bound has an inner twin,
    the nearest value inside it, and a variable that stands there counts as on the bound.
    """

    lower: Tensor
    upper: Tensor
    inner_lower: Tensor
    inner_upper: Tensor

    def approached(self, x: Each, active: Each) -> "Box":
        """The box for one step: most of the way to each bound, and all of it if the last was too.

        On a bound, a variable such as an amplitude or a time constant can switch others off.
        """
        return Box(*(where(active | (side == x), side, x + 0.9 * (side - x)) for side in self))

    def project(self, x: _Vector) -> _Vector:
        projected: _Vector = x.clip(self.lower, self.upper)
        return projected

    def projected_gradient(self, x: Each, gradient: Each) -> Each:
        """The gradient, with zeros for the variables that a bound holds in place."""
        free = where(gradient > 0, x > self.inner_lower, x < self.inner_upper)
        return gradient * free  # a product, so that a NaN behind a bound is still seen

    def free(self, x: Each, gradient: Each) -> Each:
        """The variables that can move downhill."""
        return (self.projected_gradient(x, gradient) == gradient) & (self.lower < self.upper)

    def feasible_part(self, x: Tensor, gradient: Tensor, d: Tensor) -> Tensor:
        """A direction, less its entries that are active or point out of the box."""
        at_lower, at_upper = x <= self.inner_lower, x >= self.inner_upper
        held = (at_lower & ((gradient >= 0) | (d < 0))) | (at_upper & ((gradient <= 0) | (d > 0)))
        return d.masked_fill(held, 0.0)

    def allowed(self, x: Tensor, d: Tensor, step: float) -> Tensor:
        """d, with each entry cut to what ends on its bound after this step."""
        # A little too far, so that rounding cannot leave a pinned variable short of its bound.
        reach = (1 + 4 * torch.finfo(x.dtype).eps) / step
        return d.clamp((self.lower - x).mul_(reach), (self.upper - x).mul_(reach))

    def land(self, x: Tensor, d: Tensor) -> tuple[Tensor, Tensor]:
        """Put the variables that a move along d brought to a bound exactly on it; and say which."""
        down, up = (x <= self.inner_lower) & (d < 0), (x >= self.inner_upper) & (d > 0)
        return self.lower.where(down, self.upper.where(up, x)), down | up

    def step_inside(self, x: Tensor, which: Tensor) -> Tensor:
        """Move these variables from their bounds to the inner twins."""
        return x.clamp(self.inner_lower, self.inner_upper).where(which, x)

    def stops(self, x: Tensor, d: Tensor, still: float) -> Tensor:
        """The step along d at which each variable meets its bound; `still` where d is zero."""
        room = self.upper.where(d > 0, self.lower) - x
        return room.div_(d).masked_fill_(d == 0, still)


def inside(box: Box | None, x: _Vector) -> _Vector:
    return x if box is None else box.project(x)


def unblocked(box: Box | None, x: Each, gradient: _Vector) -> _Vector:
    projected: _Vector = gradient if box is None else box.projected_gradient(x, gradient)
    return projected


def inner_twins(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """The nearest values inside the bounds, or the bounds themselves if there is no room."""
    finfo = torch.finfo(lower.dtype)
    # Beside zero, the least gap whose reciprocal and modest multiples stay in range.
    gap = min(finfo.tiny / finfo.eps, finfo.eps**2)
    low = torch.maximum(lower.nextafter(upper), lower + gap)
    high = torch.minimum(upper.nextafter(lower), upper - gap)
    roomy = low < high
    return low.where(roomy, lower), high.where(roomy, upper)
