"""Bounds on the variables, lower ≤ x ≤ upper.

Start at `Box`, the geometry: which variables the bounds hold, and where a step meets them.
`parse_bounds` checks the user's `bounds` argument, and `make_box` makes a `Box` of it.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from torchqn.core.checks import broadcasts_to
from torchqn.core.device import send, to_host
from torchqn.core.ranks import Ranks
from torchqn.core.rowwise import PerProblem, where
from torchqn.core.vectors import Space, as_real

# A step that first meets a bound goes only this share of the way to it. On the bound itself, a
# variable such as an amplitude or a time constant can switch others off.
_FIRST_APPROACH = 0.9
# A step is cut this many roundings beyond a bound, so that it cannot end just short of it.
_OVERSHOOT_ROUNDINGS = 4

_WRONG_FORM = (
    "bounds must be a tuple (lower, upper), each None, a number or a tensor. SciPy's list of one "
    "(min, max) pair per variable is for the functions of one problem, such as minimize. "
    "Pass (torch.tensor(lowers), torch.tensor(uppers)) or scipy.optimize.Bounds."
)
_NO_FEASIBLE_POINT = (
    "bounds leave no feasible point: a lower bound is above its upper bound, or a bound "
    "is NaN. The order is (lower, upper); use None or an infinity for an open side."
)

_Limit: TypeAlias = Tensor | float | None  # None for an open side
Bounds: TypeAlias = tuple[_Limit, _Limit]
_Vector = TypeVar("_Vector", bound=PerProblem)


class Box(NamedTuple):
    """The set lower ≤ x ≤ upper, as vectors of shape (n,), or (rows, n) for a batch.

    A loss may be undefined exactly on a bound, as 0·log 0 is. So each bound has an inner bound,
    the nearest value inside it, and a variable that stands there counts as on the bound.
    """

    lower: Tensor
    upper: Tensor
    inner_lower: Tensor
    inner_upper: Tensor

    def project(self, x: _Vector) -> _Vector:
        """Return the point of the box that is nearest to x."""
        return cast(_Vector, x.clip(self.lower, self.upper))

    def projected_gradient(self, x: PerProblem, gradient: PerProblem) -> PerProblem:
        """Return the gradient, with zeros for the variables that a bound holds in place."""
        is_free = where(gradient > 0, x > self.inner_lower, x < self.inner_upper)
        return gradient * is_free  # a product, so that a NaN behind a bound is still seen

    def free(self, x: PerProblem, gradient: PerProblem) -> PerProblem:
        """Return the mask of the variables that can move downhill."""
        return (self.projected_gradient(x, gradient) == gradient) & (self.lower < self.upper)

    def feasible_part(self, x: Tensor, gradient: Tensor, d: Tensor) -> Tensor:
        """Return d, with zeros where a bound is active or d points out of the box."""
        at_lower = x <= self.inner_lower
        at_upper = x >= self.inner_upper
        held = (at_lower & ((gradient >= 0) | (d < 0))) | (at_upper & ((gradient <= 0) | (d > 0)))
        return d.masked_fill(held, 0.0)

    def clip_direction(self, x: Tensor, d: Tensor, step: float) -> Tensor:
        """Return d, with each entry cut so that x + step·d goes no farther than its bound."""
        scale = (1 + _OVERSHOOT_ROUNDINGS * torch.finfo(x.dtype).eps) / step
        return d.clamp((self.lower - x).mul_(scale), (self.upper - x).mul_(scale))

    def breakpoints(self, x: Tensor, d: Tensor, still: float) -> Tensor:
        """Return the step along d at which each variable meets its bound; `still` where d is 0."""
        distance = self.upper.where(d > 0, self.lower) - x
        return distance.div_(d).masked_fill_(d == 0, still)

    def snap_to_bounds(self, x: Tensor, d: Tensor) -> tuple[Tensor, Tensor]:
        """Put the variables that a move along d has brought to a bound exactly on it.

        Returns:
            The new x, and the mask of those variables.
        """
        on_lower = (x <= self.inner_lower) & (d < 0)
        on_upper = (x >= self.inner_upper) & (d > 0)
        return self.lower.where(on_lower, self.upper.where(on_upper, x)), on_lower | on_upper

    def step_inside(self, x: Tensor, mask: Tensor) -> Tensor:
        """Return x, with the masked variables moved from their bounds to the inner bounds."""
        return x.clamp(self.inner_lower, self.inner_upper).where(mask, x)

    def fraction_to_boundary(self, x: PerProblem, active: PerProblem) -> "Box":
        """Return the smaller box for one step from x, which goes most of the way to each bound.

        The variables that are `active`, whose last step was stopped so, may go all the way.
        """
        return Box(
            *(where(active | (side == x), side, x + _FIRST_APPROACH * (side - x)) for side in self)
        )


def project_onto(box: Box | None, x: _Vector) -> _Vector:
    """Return the projection of x onto the box, or x itself if there is no box."""
    return x if box is None else box.project(x)


def project_gradient(box: Box | None, x: PerProblem, gradient: _Vector) -> _Vector:
    """Return the projected gradient at x, or the gradient itself if there is no box."""
    return gradient if box is None else cast(_Vector, box.projected_gradient(x, gradient))


# Checking the user's argument.


def parse_bounds(bounds: Any, may_wait: bool = True) -> Bounds | None:
    """Check a `bounds` argument, and return it as (lower, upper), each None, a float or a tensor.

    Args:
        bounds: None, a pair (lower, upper), or an object with `lb` and `ub`, as SciPy's is.
        may_wait: Whether the values in tensors may be read now. If not, they are left for
            `make_box` to check, all in one read.
    """
    if bounds is None:
        return None
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = (bounds.lb, bounds.ub)
    if not isinstance(bounds, tuple | list) or len(bounds) != 2 or might_be_pairs(bounds):
        raise ValueError(_WRONG_FORM)
    lower = _parse_limit(bounds[0])
    upper = _parse_limit(bounds[1])

    lower_shape = tuple(getattr(lower, "shape", ()))
    upper_shape = tuple(getattr(upper, "shape", ()))
    sizes = zip(reversed(lower_shape), reversed(upper_shape), strict=False)
    if not all(first == second or 1 in (first, second) for first, second in sizes):
        raise ValueError(
            f"The lower and upper bounds have shapes {lower_shape} and {upper_shape}. "
            "Give them shapes that broadcast to the parameters."
        )
    if may_wait or not (isinstance(lower, Tensor) or isinstance(upper, Tensor)):
        _require_feasible(_on_host(lower, -math.inf), _on_host(upper, math.inf))

    # What is in this form already stays the same object, by which a step sees that it is unchanged.
    if type(bounds) is tuple and lower is bounds[0] and upper is bounds[1]:
        return bounds
    return lower, upper


def might_be_pairs(bounds: Sequence[Any]) -> bool:
    """Return whether these could be SciPy's bounds: one (min, max) pair for each variable."""
    if not all(getattr(entry, "ndim", 1) == 1 and hasattr(entry, "__len__") for entry in bounds):
        return False
    # A tuple of tensors or arrays is always (lower, upper), even for two variables.
    is_written_out = isinstance(bounds, list) or any(isinstance(e, tuple | list) for e in bounds)
    return is_written_out and all(len(entry) == 2 for entry in bounds)


def check_bounds_apply(bounds: Bounds, parameter: Tensor) -> None:
    """Refuse bounds that do not apply to this parameter."""
    if parameter.is_complex():
        raise ValueError("bounds need real parameters. Put complex ones in a group without bounds.")
    for limit in bounds:
        if isinstance(limit, Tensor) and not broadcasts_to(limit.shape, parameter.shape):
            raise ValueError(
                f"bounds of shape {tuple(limit.shape)} do not broadcast to a parameter of shape "
                f"{tuple(parameter.shape)}. Give each such parameter its own group and bounds."
            )


def has_room(lower: Any, upper: Any) -> Any:
    """Return whether some finite number lies between each two limits. It is false for NaN."""
    return (lower <= upper) & (lower < math.inf) & (upper > -math.inf)


def _require_feasible(lower: Tensor | float, upper: Tensor | float) -> None:
    is_feasible = has_room(lower, upper)
    if not (is_feasible if isinstance(is_feasible, bool) else is_feasible.all()):
        raise ValueError(_NO_FEASIBLE_POINT)


def _parse_limit(limit: Any) -> _Limit:
    """Return one side of `bounds` as None, a float, or a plain tensor without a graph."""
    if limit is None or type(limit) is float:
        return limit
    if isinstance(limit, Tensor):
        return limit.detach() if limit.requires_grad or type(limit) is not Tensor else limit
    try:
        values = np.array(limit, dtype=np.float64)
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(_WRONG_FORM) from None
    return values.item() if values.shape in ((), (1,)) else torch.from_numpy(values)


def _on_host(limit: _Limit, if_open: float) -> Tensor | float:
    if limit is None:
        return if_open
    return to_host(limit) if isinstance(limit, Tensor) else limit


# Making a box.


def make_box(
    parameters: Sequence[Tensor], bounds: Sequence[Bounds | None], space: Space
) -> Box | None:
    """Return the flat box for these parameters, each with its own bounds; None if none has any."""
    limits = [limit for pair in bounds if pair is not None for limit in pair]
    if all(limit is None for limit in limits):
        return None

    converted: dict[tuple[int, torch.dtype], Box] = {}  # a group's tensors share their bounds
    pieces = []
    for parameter, pair in zip(parameters, bounds, strict=True):
        real = as_real(parameter)
        key = (id(pair), real.dtype)
        if key not in converted:
            converted[key] = _rounded_box(pair, real.dtype, space)
        pieces.append([side.expand(real.shape).reshape(-1) for side in converted[key]])

    box = Box(*(torch.cat(side) for side in zip(*pieces, strict=True)))
    if any(isinstance(limit, Tensor) for limit in limits):
        _require_feasible(box.lower, box.upper)
    return box


def _rounded_box(bounds: Bounds | None, dtype: torch.dtype, space: Space) -> Box:
    """Return the box of one pair of bounds, in their own shapes and in the space's dtype.

    They are first rounded to the parameter's `dtype`, so that writing x to it cannot leave the box.
    """
    given_lower, given_upper = bounds or (None, None)
    lower = send(-math.inf if given_lower is None else given_lower, dtype, space.device)
    upper = send(math.inf if given_upper is None else given_upper, dtype, space.device)

    finfo = torch.finfo(dtype)
    # Beside zero, this is the least gap whose reciprocal and modest multiples stay in range.
    gap = min(finfo.tiny / finfo.eps, finfo.eps**2)
    inner_lower = torch.maximum(lower.nextafter(upper), lower + gap)
    inner_upper = torch.minimum(upper.nextafter(lower), upper - gap)
    has_interior = inner_lower < inner_upper
    inner_lower = inner_lower.where(has_interior, lower)
    inner_upper = inner_upper.where(has_interior, upper)
    return Box(*(side.to(space.dtype) for side in (lower, upper, inner_lower, inner_upper)))


def box_for_rows(start: Tensor, given: Any, rows: int) -> Box | None:
    """Return the box, of shape (rows, n), for a start that holds this many problems.

    `given` is the user's `bounds` argument, which is checked here.
    """
    bounds = parse_bounds(given)
    if bounds is None:
        return None
    check_bounds_apply(bounds, start)
    # Rows that share their bounds share the memory for them.
    is_shared = rows > 1 and all(getattr(limit, "ndim", 0) < 2 for limit in bounds)
    like = start[0] if is_shared else start
    dtype = torch.promote_types(start.dtype.to_real(), torch.float32)
    box = make_box([like], [bounds], Space(like.numel(), dtype, start.device, Ranks()))
    if box is None:
        return None
    return Box(*(side.view(-1, start.numel() // rows).expand(rows, -1) for side in box))
