"""The starting matrix H₀, and the length of the first step along −H₀g.

Start at `choose_start`, which turns the `h0` option into an `InitialMatrix` at the first point and
at a restart. Under h0="auto", H₀ is a multiple of diag(x²) if the variables seem to be in different
units, and otherwise of the identity. See "The starting matrix" in docs/methods.md.

The checks of the `h0` option are at the end of the file.
"""

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vecdot, vector_norm

from torchqn.core.checks import check_choice
from torchqn.core.device import to_host
from torchqn.core.parameters import Layout
from torchqn.core.vectors import Point, Space

H0: TypeAlias = str | float | Tensor

H0_NAMES = ("auto", "identity", "scaled", "kronecker", "hessian")

_WIDE_SPREAD = 2.0  # a variance of log|x|; normally distributed numbers have 1.23
_MAX_RELATIVE_STEP = 0.3  # of its own size, that the first step moves a variable with a unit
_MIN_RELATIVE_STEP = 1e-4  # of ‖x‖∞; it replaces a length of 1 where x is too large to feel that
# A first step keeps this share of its length, since a loss may start near zero and yet go below it.
_MAX_SHORTENING = 1e-3
_SYMMETRY_TOLERANCE = 1e-5  # of the largest entry; it lets a matrix pass that float32 has rounded


class InitialMatrix(NamedTuple):
    """H₀ = scale · shape, and how the curvature may improve on it.

    Attributes:
        shape: A diagonal of shape (n,), a matrix of shape (n, n), or None for the identity.
        scale: The factor on `shape`.
        adaptive: Whether the scale is a guess, to be replaced by what the pairs (s, y) show.
        slope: −gᵀH₀g, if it is known.
        step: The step length to try first.
        prefers_large_scale: Whether a dense H should err on the large side when it adapts.
        layout: The matrices whose Kronecker factors are to be learnt, or None for no factors.
        forced: Whether the factors are used whatever the pairs say of them.
        may_self_scale: Whether L-BFGS may turn into a self-scaled method on a long run.
    """

    shape: Tensor | None
    scale: float
    adaptive: bool
    slope: float | None = None
    step: float = 1.0
    prefers_large_scale: bool = False
    layout: Layout | None = None
    forced: bool = False
    may_self_scale: bool = False

    @property
    def trusts_factors(self) -> bool:
        """Whether Kronecker factors are used from the first pair on, before any evidence."""
        return self.layout is not None and (self.forced or self.layout.layered)


def choose_start(
    h0: H0, point: Point, space: Space, *, has_search: bool, other_scaling: bool
) -> InitialMatrix:
    """Return the H₀ that the `h0` option stands for at a point.

    Args:
        h0: The option, as `parse_h0` returns it. The caller deals with "hessian".
        point: Where the curvature starts.
        space: The space of the flat vector.
        has_search: Whether a search or a trust region will correct the first step.
        other_scaling: Asks "auto" for the scaling that it would not choose, after its own choice
            has led nowhere and no curvature could be measured, as at the kinks of an L1 penalty.
    """
    if isinstance(h0, Tensor):
        return InitialMatrix(space.adopt(h0), 1.0, adaptive=False)
    max_scale = torch.finfo(space.dtype).max
    if not isinstance(h0, str):
        return InitialMatrix(None, min(h0, max_scale), adaptive=False)

    if not has_search:
        if h0 == "identity":
            return InitialMatrix(None, 1.0, adaptive=False)
        # The scale is min(1, 1/‖g‖₁) as in torch.optim.LBFGS, so that fixed steps follow its path.
        scaled_g = point.g / point.g_max  # squares of g itself could leave the dtype's range
        abs_sum, square_sum = space.ranks.scalars(scaled_g.abs().sum(), scaled_g @ scaled_g)
        scale = min(1.0, 1 / (abs_sum * point.g_max))
        slope = -scale * point.g_max * point.g_max * square_sum
        return InitialMatrix(None, scale, adaptive=True, slope=slope)

    by_size = is_badly_scaled(point.x, point.g) != other_scaling
    by_size &= h0 == "auto"
    loss = point.x.new_full((), point.loss)
    units, unread_length, unread_norm = first_step(point.x, point.g, loss, by_size)
    length, g_norm, has_units = space.ranks.scalars(unread_length, unread_norm, by_size)
    if h0 == "identity":
        slope = -g_norm * g_norm
        return InitialMatrix(None, 1.0, adaptive=False, slope=slope, step=length / g_norm)
    shape = units.square() if has_units else None
    scale = min(length / g_norm, max_scale)
    slope = -scale * g_norm * g_norm
    return InitialMatrix(shape, scale, adaptive=True, slope=slope, prefers_large_scale=h0 == "auto")


def is_badly_scaled(x: Tensor, g: Tensor) -> Tensor:
    """Return whether the variables differ widely in size, and the gradient the opposite way.

    That is the mark of variables in different units. The random weights of a network, whose
    sizes mean nothing, do not show it. x and g have shape (..., n), and the result (...).
    """
    is_nonzero = (x != 0) & (g != 0)
    count = is_nonzero.sum(dim=-1, keepdim=True).clamp_(min=1)

    def centred_log(values: Tensor) -> Tensor:
        logs = values.abs().masked_fill_(~is_nonzero, 1.0).log_()
        return logs.sub_(logs.sum(dim=-1, keepdim=True) / count).mul_(is_nonzero)

    log_x = centred_log(x)
    xx = vecdot(log_x, log_x)
    xg = vecdot(log_x, centred_log(g))
    sizes_differ: Tensor = xx > _WIDE_SPREAD * count[..., 0]
    # The slope xg/xx of log|g| on log|x| is −1 if the sizes are units, and 0 if they are chance.
    sizes_are_units: Tensor = xg < -xx / 2
    return sizes_differ & sizes_are_units


def first_step(
    x: Tensor, g: Tensor, loss: Tensor, by_size: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Choose a unit for each variable, and the length of the first step in those units.

    Args:
        x: The point, of shape (..., n).
        g: The gradient, of the same shape.
        loss: The loss, of shape (...).
        by_size: Of shape (...). Where it is true the units are |x|/‖x‖∞, and elsewhere 1.

    Returns:
        The units, of shape (..., n); and in those units the step's length and ‖g‖₂, of shape (...).
    """
    x_max = x.abs().amax(dim=-1)
    # The floor keeps the fourth power of a unit within the dtype's range. A variable whose entry
    # of H₀ had underflowed would never move.
    units = x.abs().div_(x_max[..., None]).clamp_(min=torch.finfo(x.dtype).tiny ** 0.25)
    units.masked_fill_((x == 0) | ~by_size[..., None], 1.0)  # zero says nothing of a size

    scaled_g = units * g
    g_max = scaled_g.abs().amax(dim=-1)
    g_norm = g_max * vector_norm(scaled_g.div_(g_max[..., None]), dim=-1)

    plain_length = (_MIN_RELATIVE_STEP * x_max).clamp(min=1)
    longest = (_MAX_RELATIVE_STEP * x_max).where(by_size & (x_max > 0), plain_length)
    # A parabola that cannot go below zero has its minimum within this distance, and a longer step
    # could leave a narrow well. A loss that slopes at exactly zero goes below it, and says nothing.
    distance = (2 * loss.abs() / g_norm).where(loss != 0, longest)
    return units, distance.clamp(_MAX_SHORTENING * longest, longest), g_norm


def parse_h0(h0: Any) -> H0:
    """Check the `h0` option, and return it as a name, a float or a tensor."""
    if isinstance(h0, str):
        check_choice("h0, if a name,", h0, H0_NAMES)
        return h0
    try:
        values = h0.detach() if isinstance(h0, Tensor) else torch.from_numpy(np.array(h0, float))
    except (TypeError, ValueError):
        values = torch.tensor(math.nan, device="cpu")  # which is refused below
    is_real_and_finite = not values.is_complex() and bool(values.isfinite().all())
    if not (is_real_and_finite and _is_positive_definite(values)):
        raise ValueError(
            f"h0 must be one of {', '.join(map(repr, H0_NAMES))}, a positive number, a positive "
            "diagonal, or a symmetric positive definite matrix."
        )
    return float(values) if values.ndim == 0 else values


def _is_positive_definite(h0: Tensor) -> bool:
    """Return whether a number, a diagonal or a matrix is symmetric and positive definite."""
    if h0.ndim < 2:
        return bool((h0 > 0).all())
    if h0.ndim > 2 or h0.shape[0] != h0.shape[1] or not h0.numel():
        return False
    matrix = to_host(h0)
    is_symmetric = (matrix - matrix.T).abs().max() <= _SYMMETRY_TOLERANCE * matrix.abs().max()
    return bool(is_symmetric) and not torch.linalg.cholesky_ex(matrix).info


def check_h0_size(h0: Any, n: int) -> None:
    """Raise ValueError if `h0` is a tensor that is not for n variables."""
    if isinstance(h0, Tensor) and len(h0) != n:
        raise ValueError(
            f"h0 has shape {tuple(h0.shape)}, but there are {n} trainable numbers. "
            f"Pass a diagonal of length {n} or a matrix of {n} × {n}."
        )
