"""The starting matrix H₀, and the first step along −H₀g."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchqn.space import Point, Space, widest_dtype


class Start(NamedTuple):
    """H₀ = scale · shape."""

    shape: Tensor | None  # a diagonal or a matrix; None for the identity
    scale: float
    adaptive: bool  # the scale is a guess, to be replaced by what the pairs show
    slope: float | None = None  # −gᵀH₀g, if known
    step: float = 1.0  # the first trial step
    generous: bool = False  # a dense H should err on the large side when it adapts


def choose_start(
    h0: str | float | Tensor, point: Point, space: Space, *, searched: bool, contrary: bool
) -> Start:
    """Resolve the `h0` option at a point.

    `searched` says that a search will correct the first step. `contrary` asks "auto" for the
    scaling that it would not choose, after its own choice has led nowhere.
    """
    if isinstance(h0, Tensor):
        return Start(space.adopt(h0), 1.0, adaptive=False)
    if not isinstance(h0, str):
        return Start(None, h0, adaptive=False)
    if h0 == "identity" and not searched:
        return Start(None, 1.0, adaptive=False)

    unit = point.g / point.g_max  # squares of g itself could leave the dtype's range
    sizes = _sizes(point)
    scaled = sizes * unit
    total, squares, scaled_squares, *spreads = space.ranks.scalars(
        unit.abs().sum(), unit @ unit, scaled @ scaled, *_log_spreads(point)
    )
    if not searched:
        # The first step of torch.optim.LBFGS, so that fixed-step runs follow the same path.
        scale = min(1.0, 1 / (total * point.g_max))
        return Start(None, scale, True, -scale * point.g_max * point.g_max * squares)

    shape, length = None, 1.0
    if h0 == "auto" and _is_badly_scaled(*spreads) != contrary and scaled_squares > 0:
        shape, squares, length = sizes.square(), scaled_squares, FIRST * (point.x_max or 1.0)
    norm = point.g_max * math.sqrt(squares)
    length = max(length, 1e-4 * point.x_max)
    # A parabola that cannot go below zero has its minimum within this distance.
    length = min(length, max(2 * abs(point.loss) / norm, 1e-3 * length))
    if h0 == "identity":
        return Start(None, 1.0, False, -norm * norm, step=length / norm)
    return Start(shape, length / norm, True, -length * norm, generous=h0 == "auto")

FIRST = 0.3
SPREAD = 1.5
SHARE = 0.5


def _sizes(point: Point) -> Tensor:
    """|x| relative to its largest entry. Zero says nothing of a variable's size."""
    relative = point.x.abs() / (point.x_max or 1.0)
    floor = torch.finfo(relative.dtype).tiny ** 0.25
    return relative.clamp(min=floor).where(relative > 0, 1.0)


def _log_spreads(point: Point) -> list[Tensor]:
    """The variances of log|g| and of log|x g|, over the entries where neither is zero."""
    known = (point.x != 0) & (point.g != 0)
    count = known.sum().clamp(min=1)

    def centred_log(values: Tensor) -> Tensor:
        logs = values.abs().where(known, 1.0).log_()
        return logs.sub_(logs.sum() / count).mul_(known)

    plain = centred_log(point.g)
    relative = centred_log(point.x).add_(plain)
    return [plain @ plain / count, relative @ relative / count]


def _is_badly_scaled(plain: float, relative: float) -> bool:
    """Whether the gradient is uneven, and measuring each variable by its size evens it out.

    That is the mark of variables in different units. The random weights of a network, whose
    sizes mean nothing, do not show it.
    """
    return plain > SPREAD**2 and relative < SHARE * plain


class Metric(NamedTuple):
    """A change of variables x = Lz that turns the shape LLᵀ of H₀ into the identity."""

    root: Tensor | None

    @classmethod
    def of(cls, shape: Tensor | None) -> "Metric":
        if shape is None:
            return cls(None)
        if shape.ndim == 1:
            return cls(shape.sqrt())
        wide = shape.to(widest_dtype(shape.device))
        return cls(torch.linalg.cholesky_ex(wide).L.to(shape.dtype))

    def gradient_in(self, g: Tensor) -> Tensor:
        """Lᵀg, along the last dimension."""
        if self.root is None:
            return g
        return g * self.root if self.root.ndim == 1 else g @ self.root

    def step_in(self, s: Tensor) -> Tensor:
        """L⁻¹s."""
        if self.root is None:
            return s
        if self.root.ndim == 1:
            return s / self.root
        solved: Tensor = torch.linalg.solve_triangular(self.root, s[:, None], upper=False)
        return solved[:, 0]

    def step_out(self, z: Tensor) -> Tensor:
        """Lz, along the last dimension."""
        if self.root is None:
            return z
        return z * self.root if self.root.ndim == 1 else z @ self.root.T
