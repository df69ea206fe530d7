"""The starting matrix H₀, and the first step along −H₀g.

Reading the `h0` option.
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


def parse_h0(h0: Any) -> H0:
    """Check a starting matrix, and reduce it to a name, a float or a tensor."""
    if isinstance(h0, str):
        check_choice("h0, if a name,", h0, H0_NAMES)
        return h0
    try:
        values = h0.detach() if isinstance(h0, Tensor) else torch.from_numpy(np.array(h0, float))
    except (TypeError, ValueError):
        values = torch.tensor(math.nan, device="cpu")
    if values.is_complex() or not bool(values.isfinite().all()) or not _is_positive(values):
        raise ValueError(
            f"h0 must be one of {', '.join(map(repr, H0_NAMES))}, a positive number, a positive "
            "diagonal, or a symmetric positive definite matrix."
        )
    return float(values) if values.ndim == 0 else values


def _is_positive(h0: Tensor) -> bool:
    if h0.ndim < 2:
        return bool((h0 > 0).all())
    if h0.ndim > 2 or h0.shape[0] != h0.shape[1] or not h0.numel():
        return False
    matrix = to_host(h0)
    symmetric = (matrix - matrix.T).abs().max() <= 1e-5 * matrix.abs().max()
    return bool(symmetric) and not torch.linalg.cholesky_ex(matrix).info


def check_h0_size(h0: Any, n: int) -> None:
    if isinstance(h0, Tensor) and len(h0) != n:
        raise ValueError(
            f"h0 has shape {tuple(h0.shape)}, but there are {n} trainable numbers. "
            f"Pass a diagonal of length {n} or a matrix of {n} × {n}."
        )


_WIDE_SPREAD = 2.0  # a variance of log|x|; normally distributed numbers have 1.23
_FIRST_SHARE = 0.3  # of its own size, that the first step moves a variable at most


class InitialMatrix(NamedTuple):
    """H₀ = scale · shape."""

    shape: Tensor | None  # a diagonal or a matrix; None for the identity
    scale: float
    adaptive: bool  # the scale is a guess, to be replaced by what the pairs show
    slope: float | None = None  # −gᵀH₀g, if known
    step: float = 1.0  # the first trial step
    generous: bool = False  # a dense H should err on the large side when it adapts
    layout: Layout | None = None  # of the matrices whose Kronecker factors are to be learnt
    forced: bool = False  # the factors are used whatever the pairs say of them
    may_self_scale: bool = False  # L-BFGS may give way to a self-scaled method on a long run

    @property
    def trusts_factors(self) -> bool:
        """Whether Kronecker factors are used from the first pair on, before any evidence."""
        return self.layout is not None and (self.forced or self.layout.layered)


def choose_start(
    h0: str | float | Tensor, point: Point, space: Space, *, searched: bool, other_scaling: bool
) -> InitialMatrix:
    """Resolve the `h0` option at a point.

    `searched` says that a search will correct the first step. `other_scaling` asks "auto" for the
    scaling that it would not choose, after its own choice has led nowhere.
    """
    if isinstance(h0, Tensor):
        return InitialMatrix(space.adopt(h0), 1.0, adaptive=False)
    largest = torch.finfo(space.dtype).max
    if not isinstance(h0, str):
        return InitialMatrix(None, min(h0, largest), adaptive=False)
    if h0 == "identity" and not searched:
        return InitialMatrix(None, 1.0, adaptive=False)

    read = space.ranks.scalars
    if not searched:
        # The first step of torch.optim.LBFGS, so that fixed-step runs follow the same path.
        unit = point.g / point.g_max  # squares of g itself could leave the dtype's range
        total, squares = read(unit.abs().sum(), unit @ unit)
        scale = min(1.0, 1 / (total * point.g_max))
        return InitialMatrix(None, scale, True, -scale * point.g_max * point.g_max * squares)

    by_size = is_badly_scaled(point.x, point.g) != other_scaling
    by_size &= h0 == "auto"
    units, *first = first_step(point.x, point.g, point.x.new_full((), point.loss), by_size)
    length, norm, scaled = read(*first, by_size)
    if h0 == "identity":
        return InitialMatrix(None, 1.0, False, -norm * norm, step=length / norm)
    shape = units.square() if scaled else None
    scale = min(length / norm, largest)
    return InitialMatrix(shape, scale, True, -scale * norm * norm, generous=h0 == "auto")


def is_badly_scaled(x: Tensor, g: Tensor) -> Tensor:
    """Whether the variables differ widely in size, and the gradient differs the opposite way.

    That is the mark of variables in different units. The random weights of a network, whose
    sizes mean nothing, do not show it. Leading dimensions are batch dimensions.
    """
    known = (x != 0) & (g != 0)
    count = known.sum(dim=-1, keepdim=True).clamp_(min=1)

    def centred_log(values: Tensor) -> Tensor:
        logs = values.abs().masked_fill_(~known, 1.0).log_()
        return logs.sub_(logs.sum(dim=-1, keepdim=True) / count).mul_(known)

    log_x = centred_log(x)
    spread, joint = vecdot(log_x, log_x), vecdot(log_x, centred_log(g))
    # The slope of log|g| on log|x| is −1 if the sizes are units, and 0 if they are chance.
    verdict: Tensor = (spread > _WIDE_SPREAD * count[..., 0]) & (joint < -spread / 2)
    return verdict


def first_step(x: Tensor, g: Tensor, loss: Tensor, by_size: Tensor) -> tuple[Tensor, ...]:
    """A unit for each variable, and in those units the first step's length and ‖g‖₂."""
    x_max = x.abs().amax(dim=-1)
    units = x.abs().div_(x_max[..., None]).clamp_(min=torch.finfo(x.dtype).tiny ** 0.25)
    units.masked_fill_((x == 0) | ~by_size[..., None], 1.0)  # zero says nothing of a size
    pull = units * g
    largest = pull.abs().amax(dim=-1)
    norm = largest * vector_norm(pull.div_(largest[..., None]), dim=-1)
    length = (_FIRST_SHARE * x_max).where(by_size & (x_max > 0), (1e-4 * x_max).clamp(min=1))
    # A parabola that cannot go below zero has its minimum within this distance. A loss that
    # slopes at exactly zero does go below it, and says nothing.
    distance = (2 * loss.abs() / norm).where(loss != 0, length)
    return units, distance.clamp(1e-3 * length, length), norm
