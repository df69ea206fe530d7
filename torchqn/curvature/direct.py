"""SR1 in its direct form B, and the step that minimises its model within a radius."""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchqn.curvature.interface import Curvature, State
from torchqn.curvature.matrix import DeferredMatrix
from torchqn.curvature.start import Metric, Start
from torchqn.device.space import Space

_MAX_PRODUCTS = 50


class Proposal(NamedTuple):
    """A step, with its length in the norm of the trust region."""

    s: Tensor
    length: float
    slope: float  # gᵀs
    predicted: float  # gᵀs + sᵀBs/2


class DirectSR1(Curvature):
    """B, in the variables and the unit of loss in which B₀ is the identity."""

    keeps = "B"

    def __init__(self, space: Space) -> None:
        super().__init__(space)
        self._metric = Metric(None)
        self._scale = 1.0
        self._adaptive = False
        self.radius = math.inf
        self._eps = torch.finfo(space.dtype).eps

    @cached_property
    def _matrix(self) -> DeferredMatrix:
        return DeferredMatrix(self.space)

    def begin(self, start: Start) -> None:
        self._matrix.assign(None, 1.0)
        self._metric, self._adaptive = Metric.of(start.shape), start.adaptive
        self._scale, self.radius, self.ready = start.scale, math.inf, True

    def propose(self, g: Tensor) -> Proposal:
        """Steihaug's conjugate gradients, which follow negative curvature to the boundary."""
        g = self._metric.gradient_in(g) * self._scale
        read = self.space.ranks.scalars
        (size,) = read(g.abs().max())
        if not torch.finfo(g.dtype).tiny < size < math.inf:
            return Proposal(g, 0.0, 0.0, 0.0)
        g, radius = g / size, self.radius / size
        z, residual, p = torch.zeros_like(g), g, -g
        (rr,) = read(g @ g)
        earlier = g.new_empty(0, len(g))
        target = rr * self._eps ** (2 / 3)
        for _ in range(min(self.space.n, _MAX_PRODUCTS)):
            bp = self._matrix.times(p)
            pbp, pp, zp, zz = read(p @ bp, p @ p, z @ p, z @ z)
            room = max(radius * radius - zz, 0.0)
            to_edge = (math.sqrt(zp * zp + pp * room) - zp) / pp
            alpha = min(rr / pbp, to_edge) if pbp > 0 else to_edge
            if not alpha < torch.finfo(g.dtype).max:
                break
            earlier = torch.cat([earlier, residual[None] / math.sqrt(rr)])
            z, residual = z.add(p, alpha=alpha), residual.add(bp, alpha=alpha)
            if alpha == to_edge:
                break
            # Rounding soon costs the residuals their orthogonality, and the step its digits.
            residual -= (earlier @ residual) @ earlier
            previous, (rr,) = rr, read(residual @ residual)
            if not rr > target:
                break
            p = p * (rr / previous) - residual
        zz, gz, rz = read(z @ z, g @ z, residual @ z)
        unit = size * size / self._scale
        s = self._metric.step_out(z * size)
        return Proposal(s, size * math.sqrt(zz), gz * unit, (gz + rz) / 2 * unit)

    def soften(self) -> None:
        """Halve B."""
        self._scale *= 2

    def learn(self, s: Tensor, y: Tensor) -> bool:
        """B⁺ = B + qqᵀ/qᵀs with q = y − Bs. False if the update was skipped as unsafe."""
        read, norm = self.space.ranks.scalars, torch.linalg.vector_norm
        s, y = self._metric.step_in(s), self._metric.gradient_in(y) * self._scale
        if self._adaptive:
            ys, ss = read(y @ s, s @ s)
            if 0 < ys < math.inf and ss > 0:
                self._scale, self._adaptive, y = self._scale * ss / ys, False, y * (ss / ys)
        q = y - self._matrix.times(s)
        qs, q_norm, s_norm = read(q @ s, norm(q), norm(s))
        if not abs(qs) > self._eps**0.5 * q_norm * s_norm > 0:
            return False
        self._adaptive = False
        self._matrix.add(torch.stack([q * (q_norm / qs), q / q_norm])[:, None])
        return True

    def inverse_hessian(self) -> Tensor:
        inverse = torch.linalg.pinv(self._matrix.whole().to(self.space.device), hermitian=True)
        inner = self._metric.gradient_in(self.space.identity())
        return self._metric.step_out(inner @ inverse) * self._scale

    def state(self) -> State:
        return {
            "matrix": self._matrix.state(),
            "root": self._metric.root,
            "scale": self._scale,
            "adaptive": self._adaptive,
            "radius": self.radius,
        }

    def load(self, state: State) -> None:
        self._matrix.load(state["matrix"])
        self._metric = Metric(None if state["root"] is None else self.space.adopt(state["root"]))
        self._scale, self._adaptive = state["scale"], state["adaptive"]
        self.radius = state["radius"]
