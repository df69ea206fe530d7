"""Reading the `bounds` option, and making a `Box` of it.

The geometry of a box: which variables its bounds hold, and where a step meets them.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchqn.core.checks import broadcasts_to
from torchqn.core.device import send, to_host
from torchqn.core.ranks import Ranks
from torchqn.core.rowwise import PerProblem, where
from torchqn.core.vectors import Space, as_real

_Vector = TypeVar("_Vector", bound=PerProblem)


class Box(NamedTuple):
    """lower ≤ x ≤ upper, as flat vectors, or with a row for each problem.

    A loss may be undefined exactly on a bound, as 0·log 0 is. So each bound has an inner twin,
    the nearest value inside it, and a variable that stands there counts as on the bound.
    """

    lower: Tensor
    upper: Tensor
    inner_lower: Tensor
    inner_upper: Tensor

    def approached(self, x: PerProblem, active: PerProblem) -> "Box":
        """The box for one step: most of the way to each bound, and all of it if the last was too.

        On a bound, a variable such as an amplitude or a time constant can switch others off.
        """
        return Box(*(where(active | (side == x), side, x + 0.9 * (side - x)) for side in self))

    def project(self, x: _Vector) -> _Vector:
        projected: _Vector = x.clip(self.lower, self.upper)
        return projected

    def projected_gradient(self, x: PerProblem, gradient: PerProblem) -> PerProblem:
        """The gradient, with zeros for the variables that a bound holds in place."""
        free = where(gradient > 0, x > self.inner_lower, x < self.inner_upper)
        return gradient * free  # a product, so that a NaN behind a bound is still seen

    def free(self, x: PerProblem, gradient: PerProblem) -> PerProblem:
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


def unblocked(box: Box | None, x: PerProblem, gradient: _Vector) -> _Vector:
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


Side: TypeAlias = Tensor | float | None
Bounds: TypeAlias = tuple[Side, Side]

_LAYOUT = (
    "bounds must be a tuple (lower, upper), each None, a number or a tensor. SciPy's list of one "
    "(min, max) pair per variable is for minimize alone. "
    "Pass (torch.tensor(lowers), torch.tensor(uppers)) or scipy.optimize.Bounds."
)
_EMPTY = (
    "bounds leave no feasible point: a lower bound is above its upper bound, or a bound "
    "is NaN. The order is (lower, upper); use None or an infinity for an open side."
)


def parse_bounds(bounds: Any, may_wait: bool = True) -> Bounds | None:
    """Check a `bounds` argument and reduce it to None, floats and tensors.

    Unless it `may_wait`, the values in tensors are left for `make_box` to check, all in one read.
    """
    if bounds is None:
        return None
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = (bounds.lb, bounds.ub)
    if not isinstance(bounds, tuple | list) or len(bounds) != 2 or might_be_pairs(bounds):
        raise ValueError(_LAYOUT)
    lower, upper = _parse_side(bounds[0]), _parse_side(bounds[1])
    shapes = [tuple(getattr(side, "shape", ())) for side in (lower, upper)]
    sizes = zip(*map(reversed, shapes), strict=False)
    if not all(low == high or 1 in (low, high) for low, high in sizes):
        raise ValueError(
            f"The lower and upper bounds have shapes {shapes[0]} and {shapes[1]}. "
            "Give them shapes that broadcast to the parameters."
        )
    if may_wait or not _has_tensor((lower, upper)):
        _require_room(_on_host(lower, -math.inf), _on_host(upper, math.inf))
    # What is in this form already stays the same object, by which a step sees that it is unchanged.
    if type(bounds) is tuple and lower is bounds[0] and upper is bounds[1]:
        return bounds
    return lower, upper


def _has_tensor(bounds: Bounds | None) -> bool:
    return any(isinstance(side, Tensor) for side in bounds or ())


def has_room(lower: Any, upper: Any) -> Any:
    """Whether some number lies between each two limits."""
    return (lower <= upper) & (lower < math.inf) & (upper > -math.inf)


def _require_room(lower: Any, upper: Any) -> None:
    roomy = has_room(lower, upper)
    if not (roomy if isinstance(roomy, bool) else roomy.all()):
        raise ValueError(_EMPTY)


def might_be_pairs(bounds: Sequence[Any]) -> bool:
    if not all(getattr(side, "ndim", 1) == 1 and hasattr(side, "__len__") for side in bounds):
        return False
    written_out = isinstance(bounds, list) or any(isinstance(s, tuple | list) for s in bounds)
    return written_out and all(len(side) == 2 for side in bounds)


def _parse_side(side: Any) -> Side:
    if side is None or type(side) is float:
        return side
    if isinstance(side, Tensor):
        return side.detach() if side.requires_grad or type(side) is not Tensor else side
    try:
        values = np.array(side, dtype=np.float64)
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(_LAYOUT) from None
    return values.item() if values.shape in ((), (1,)) else torch.from_numpy(values)


def _on_host(side: Side, default: float) -> Tensor | float:
    return to_host(side) if isinstance(side, Tensor) else default if side is None else side


def check_fit(bounds: Bounds, parameter: Tensor) -> None:
    """Refuse bounds that do not apply to this parameter."""
    if parameter.is_complex():
        raise ValueError("bounds need real parameters. Put complex ones in a group without bounds.")
    for side in bounds:
        if isinstance(side, Tensor) and not broadcasts_to(side.shape, parameter.shape):
            raise ValueError(
                f"bounds of shape {tuple(side.shape)} do not broadcast to a parameter of shape "
                f"{tuple(parameter.shape)}. Give each such parameter its own group and bounds."
            )


def make_box(
    parameters: Sequence[Tensor], bounds: Sequence[Bounds | None], space: Space
) -> Box | None:
    """The box for these parameters, each with its own bounds; None if none has any."""
    if all(pair is None or (pair[0] is None and pair[1] is None) for pair in bounds):
        return None

    made: dict[tuple[int, torch.dtype], list[Tensor]] = {}  # a group's tensors share their bounds

    def sides(parameter: Tensor, pair: Bounds | None) -> list[Tensor]:
        real = as_real(parameter)
        if (key := (id(pair), real.dtype)) not in made:
            # Rounded to the parameter's dtype, so that writing x to it cannot leave the box.
            lower, upper = (
                send(default if side is None else side, real.dtype, space.device)
                for side, default in zip(pair or (None, None), (-math.inf, math.inf), strict=True)
            )
            made[key] = [
                side.to(space.dtype) for side in (lower, upper, *inner_twins(lower, upper))
            ]
        return [side.expand(real.shape).reshape(-1) for side in made[key]]

    pieces = [sides(parameter, pair) for parameter, pair in zip(parameters, bounds, strict=True)]
    box = Box(*(torch.cat(side) for side in zip(*pieces, strict=True)))
    if any(map(_has_tensor, bounds)):
        _require_room(box.lower, box.upper)
    return box


def box_for_rows(start: Tensor, given: Any, rows: int) -> Box | None:
    """The box for a start that holds this many problems, with a row for each."""
    bounds = parse_bounds(given)
    if bounds is None:
        return None
    check_fit(bounds, start)
    # Rows that share their bounds share the memory for them.
    is_shared = rows > 1 and all(getattr(side, "ndim", 0) < 2 for side in bounds)
    like, dtype = (
        start[0] if is_shared else start,
        torch.promote_types(start.dtype.to_real(), torch.float32),
    )
    box = make_box([like], [bounds], Space(like.numel(), dtype, start.device, Ranks()))
    return box and Box(*(side.view(-1, start.numel() // rows).expand(rows, -1) for side in box))
