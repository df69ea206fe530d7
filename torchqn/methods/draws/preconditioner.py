"""The metric of a step on a noisy gradient: P = DKD.

D is diagonal, and evens out the entries by the root mean square of their recent gradients, so that
D² is RMSprop's scaling. K has the Kronecker factors of the Hessian in those variables. The pairs
of L-BFGS are left out: they hold one draw's curvature, and magnify the noise of the next.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchqn.curvature.kronecker import Kronecker
from torchqn.curvature.layout import Layout, layout_of
from torchqn.curvature.start import Start
from torchqn.curvature.support import Support
from torchqn.device.space import Space

_NEWEST_GRADIENT_WEIGHT = 0.01  # in the mean of the squares
# A gradient below this many roundings of the mean one may be nothing but rounding, as that of a
# bias before BatchNorm is. It is not scaled up any further.
_LEAST_ROUNDINGS = 1000
_LARGEST_FLOOR = 1e-2  # of the mean gradient, for dtypes with few digits
_POWER = 0.65  # of the factors. D has done part of their work, and a higher power adds noise
# Factors from a few pairs take every other direction for flat, and would send the steps there.
# So the power grows with the number of pairs. One draw's pair is too noisy to choose it.
_PAIRS_FOR_HALF_POWER = 10


class Preconditioner:
    """Learns P from gradients and pairs. An entry without a gradient in this draw gets no step."""

    def __init__(self, sizes: Tensor, count: int, factors: Kronecker) -> None:
        self._sizes = sizes  # the root mean square of each entry of the gradient
        self._count = count  # of gradients
        self._factors = factors
        self._diagonal = sizes  # D; `note_gradient` sets it before any use

    @classmethod
    def new(cls, space: Space, layout: Layout) -> "Preconditioner":
        if not layout.has_matrices:  # then the whole vector, as one row, has one factor
            layout = layout_of([torch.empty(1, space.n, device="meta")])
        factors = Kronecker.new(space, Start(None, 1.0, True, layout=layout, forced=True))
        assert factors is not None
        factors.support = Support()  # D already masks the entries that have no gradient
        return cls(space.zeros(space.n), 0, factors)

    def note_gradient(self, gradient: Tensor, eps: float) -> None:
        """Bring D up to date. `eps` is that of the gradient's arithmetic."""
        self._count += 1
        weight = max(1 / self._count, _NEWEST_GRADIENT_WEIGHT)
        # Squares of the entries themselves could leave the dtype's range.
        self._sizes = torch.hypot(self._sizes * math.sqrt(1 - weight), gradient * math.sqrt(weight))
        floor = min(_LEAST_ROUNDINGS * eps, _LARGEST_FLOOR)
        relative = self._sizes / self._sizes.mean()
        self._diagonal = relative.add_(floor).rsqrt_().where(gradient != 0, 0.0)

    def times(self, vector: Tensor, with_factors: bool) -> Tensor:
        """Multiply by P, or without its factors by D²."""
        scaled = vector * self._diagonal
        if with_factors and self._factors.power:
            scaled = self._factors.factors.times(scaled)
        return scaled.mul_(self._diagonal)

    def note_pair(self, s: Tensor, y: Tensor, ys: float) -> None:
        """Teach the factors a pair from one draw, whose y has entries of about 1 at most."""
        pairs = self._factors.count + 1
        power = _POWER * pairs / (pairs + _PAIRS_FOR_HALF_POWER)
        self._factors.learn(s, y * self._diagonal, ys, 1.0, power)

    def state(self) -> dict[str, Any]:
        return {"sizes": self._sizes, "count": self._count, "kronecker": self._factors.state()}

    @classmethod
    def loaded(cls, space: Space, state: dict[str, Any]) -> "Preconditioner":
        factors = Kronecker.loaded(space, state["kronecker"])
        return cls(space.adopt(state["sizes"]), state["count"], factors)
