"""The SR1 model, minimised within a radius (Nocedal and Wright, algorithm 6.2).

SR1 in its direct form B, and the step that minimises its model within a radius.

Steihaug's step within a radius, in a form that waits on the device once, not twice a product.

Until they meet the boundary, the iterates of conjugate gradients do not depend on the radius. So
the device runs them with no decision to make, and the host then says where to stop.

How a trust region responds to the quality of its model.
"""

import math
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from torchqn.core.curvature import Curvature, Metric, State
from torchqn.core.device import anywhere, send
from torchqn.core.quasi_newton import OutOfEvaluationsError, QuasiNewtonMethod
from torchqn.core.search import MAX_TRIALS
from torchqn.core.start import InitialMatrix
from torchqn.core.vectors import Move, Point, Space
from torchqn.curvature.dense import DeferredMatrix
from torchqn.linalg import Conjugate, conjugate_directions

ACCEPTABLE = 1e-4  # the least share of the predicted decrease that a step must deliver
INFORMATIVE = -1e3  # the worst gain ratio of a rejected step that is still learnt from


def next_radius(radius: float, length: float, gain_ratio: float) -> float:
    """`gain_ratio` is the actual decrease over the predicted one; NaN if it is not finite."""
    if gain_ratio > 0.75:
        return max(radius, 2 * length)
    if gain_ratio >= 0.1:
        return radius
    return length / 2 if gain_ratio > -10 else length / 8


class Proposal(NamedTuple):
    """A step, with its length in the norm of the trust region."""

    s: Tensor
    length: float
    slope: float  # gᵀs
    predicted: float  # gᵀs + sᵀBs/2


class Walk:
    """A step z that follows the directions, until one is negatively curved or leaves the radius."""

    def __init__(self, rr: float, radius: float, accuracy: float) -> None:
        self._radius, self._target = radius, accuracy**2 * rr
        self._rr, self._zz, self._zp, self._pp = rr, 0.0, 0.0, rr
        self.slope = self.predicted = 0.0  # gᵀz, and gᵀz + zᵀBz/2
        self.is_finished = False

    @property
    def length(self) -> float:
        return math.sqrt(self._zz)

    def advance(self, pbp: float, next_rr: float) -> float:
        """The weight of the next direction, from its pᵀBp and the rᵀr after it."""
        rr, zz, zp, pp, radius = self._rr, self._zz, self._zp, self._pp, self._radius
        to_edge = (math.sqrt(zp * zp + pp * max(radius * radius - zz, 0.0)) - zp) / pp
        alpha = min(rr / pbp, to_edge) if pbp > 0 else to_edge
        if not alpha < math.inf:
            self.is_finished = True
            return 0.0
        self._zz += alpha * (2 * zp + alpha * pp)
        self.slope -= alpha * rr
        self.predicted += alpha * (alpha * pbp / 2 - rr)
        self.is_finished = alpha == to_edge or not math.inf > next_rr > self._target
        beta = next_rr / rr
        self._rr, self._zp, self._pp = next_rr, beta * (zp + alpha * pp), next_rr + beta * beta * pp
        return alpha


_MAX_PRODUCTS = 50


class DirectSR1(Curvature):
    """B, in the variables and the unit of loss in which B₀ is the identity."""

    keeps = "B"

    def __init__(self, space: Space) -> None:
        super().__init__(space)
        self._metric = Metric(None)
        self._scale = 1.0
        self._adaptive = False
        self.radius = math.inf
        self._products = 0  # in the last proposal: a guess that saves waits, and changes no step
        self._eps = torch.finfo(space.dtype).eps

    @cached_property
    def _matrix(self) -> DeferredMatrix:
        return DeferredMatrix(self.space)

    def begin(self, start: InitialMatrix) -> None:
        self._matrix.assign(None, 1.0)
        self._metric, self._adaptive = Metric.of(start.shape), start.adaptive
        self._scale, self.radius, self.ready = start.scale, math.inf, True

    def propose(self, g: Tensor) -> Proposal:
        """The step that minimises the model within the radius, roughly."""
        g = self._metric.gradient_in(g) * self._scale
        largest, finfo = g.abs().max(), torch.finfo(g.dtype)
        most, count = min(self.space.n, _MAX_PRODUCTS), self._products + 2
        directions = conjugate_directions(self._matrix.times, g.div_(-largest), remembered=most)
        found: list[Conjugate] = []
        while True:
            found += islice(directions, min(count, most) - len(found))
            unread = (value for each in found for value in (each.curvature, each.next_rr))
            size, *scalars = self.space.ranks.scalars(largest, found[0].rr, *unread)
            if not finfo.tiny < size < math.inf:
                return Proposal(g, 0.0, 0.0, 0.0)
            z = Walk(scalars[0], self.radius / size, accuracy=self._eps ** (1 / 3))
            pairs = zip(scalars[1::2], scalars[2::2], strict=True)
            shares = [z.advance(*pair) for pair in pairs if not z.is_finished]
            shares = shares[:-1] if shares[-1] == 0 else shares  # that direction may be NaN
            if z.is_finished or count >= most:
                break
            count *= 2
        self._products, unit = len(shares), size * size / self._scale
        weights = send([size * weight for weight in shares], g.dtype, g.device)
        s = self._metric.step_out(weights @ torch.stack([each.p for each in found])[: len(weights)])
        return Proposal(s, size * z.length, z.slope * unit, z.predicted * unit)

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
        matrix = self._matrix.whole().to(self.space.device)
        inverse = anywhere(torch.linalg.pinv, matrix, hermitian=True)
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
        self._metric = Metric.loaded(self.space, state)
        self._scale, self._adaptive = state["scale"], state["adaptive"]
        self.radius = state["radius"]


class TrustRegion(QuasiNewtonMethod[DirectSR1]):
    def _step(self, is_last: bool) -> Move | None:
        model, point = self._curvature, self.point
        for _ in range(MAX_TRIALS):
            step = model.propose(point.g)
            if not -math.inf < step.predicted < 0:
                break
            ray = self._ray(step.s, step.slope)
            trial = ray(1.0)
            # Negative curvature may predict more than the tangent does; that is not demanded.
            gain_ratio = trial.change / max(step.predicted, min(step.slope, -math.ulp(0)))
            if gain_ratio > 1.9 and step.length < model.radius / 2:
                model.soften()  # the loss is all but linear, and B has too few digits to learn it
            model.radius = next_radius(model.radius, step.length, gain_ratio)
            # A step that lands far up a wall says nothing of the curvature here.
            if trial.finite and gain_ratio > INFORMATIVE:
                move = ray.move(trial)
                self._state.counts.n_skipped += not model.learn(step.s, move.end.g - point.g)
                if gain_ratio > ACCEPTABLE:
                    return move
            if not ray.can_try(1.0):
                if ray.cut_short:
                    raise OutOfEvaluationsError
                break
        return None

    def _begin(self, start: InitialMatrix, point: Point) -> None:
        model = self._curvature
        model.begin(start)
        model.radius = self._options.lr * start.step * model.propose(point.g).length
