"""SR1 within a trust region (Nocedal and Wright, algorithm 6.2).

Start with `TrustRegion._step`. Its model is `DirectSR1`, which holds B and not its inverse, and
which minimises gᵀs + sᵀBs/2 within the radius by Steihaug's conjugate gradients. Newton-CG shares
`SteihaugPath` and `next_radius`.

The gain ratio is the actual decrease of the loss over the one that the model predicted.
"""

import math
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchqn.core.curvature import Curvature, Metric, State
from torchqn.core.device import send, with_host_fallback
from torchqn.core.quasi_newton import QuasiNewtonMethod
from torchqn.core.search import MAX_TRIALS
from torchqn.core.start import InitialMatrix
from torchqn.core.vectors import Move, Point, Space
from torchqn.curvature.dense import DeferredMatrix
from torchqn.linalg import ConjugateGradientStep, conjugate_directions

# What each gain ratio leads to, from the highest down.
_LINEAR_RATIO = 1.9  # at B's own minimum, a linear loss gives 2. Above this, B is halved
_GOOD_RATIO = 0.75  # above this the radius grows, as in Nocedal and Wright
_POOR_RATIO = 0.1  # below this it shrinks, likewise
ACCEPTABLE_RATIO = 1e-4  # above this the step is taken
_VERY_POOR_RATIO = -10  # below this the radius shrinks faster
_INFORMATIVE_RATIO = -1e3  # below this a step has landed far up a wall, and B does not learn it

# After a very poor ratio the step's length is divided by this, and not by 2. Where the loss is all
# but linear, Newton's step is too long by more orders than `MAX_TRIALS` halvings take back.
_FAST_SHRINKING = 8

_MAX_PRODUCTS = 50  # of conjugate gradients for one step, each of which is a pass over B
_RESIDUAL_POWER = 1 / 3  # they stop once the residual has fallen to this power of ε


class Proposal(NamedTuple):
    """A step that lowers the model. All its numbers are zero if none was found."""

    s: Tensor
    length: float  # in the norm of the trust region
    slope: float  # gᵀs
    predicted: float  # gᵀs + sᵀBs/2


class TrustRegion(QuasiNewtonMethod["DirectSR1"]):
    """The trust-region iteration of SR1, which also learns from the steps that it rejects."""

    def _begin(self, start: InitialMatrix, point: Point) -> None:
        model = self._curvature
        model.begin(start)
        model.radius = self._options.lr * start.step * model.propose(point.g).length

    def _step(self, is_last: bool) -> Move | None:
        model = self._curvature
        point = self.point
        for _ in range(MAX_TRIALS):
            step = model.propose(point.g)
            if not -math.inf < step.predicted < 0:
                break
            ray = self._ray(step.s, step.slope)
            trial = ray(1.0)
            # No more gain is demanded than the tangent's. On a linear loss, rounding in B can give
            # it a negative curvature, which would keep the radius from growing.
            gain_ratio = trial.change / max(step.predicted, min(step.slope, -math.ulp(0)))

            # Where the curvature fades, as down an exponential, B is too large in every direction,
            # and an update corrects only one. A step that the radius has cut does not show that.
            if gain_ratio > _LINEAR_RATIO and step.length < model.radius / 2:
                model.halve()
            model.radius = next_radius(model.radius, step.length, gain_ratio)
            move = ray.move(trial) if trial.finite and gain_ratio > _INFORMATIVE_RATIO else None
            if move is not None:
                if not model.learn(step.s, move.end.g - point.g):
                    self._state.counts.n_skipped += 1
                if gain_ratio > ACCEPTABLE_RATIO:
                    return move
            if not ray.allows_retry(1.0):
                break
        return None


def next_radius(radius: float, length: float, gain_ratio: float) -> float:
    """Return the radius after a step of this length. A gain ratio of NaN counts as very poor."""
    if gain_ratio > _GOOD_RATIO:
        return max(radius, 2 * length)
    if gain_ratio >= _POOR_RATIO:
        return radius
    return length / 2 if gain_ratio > _VERY_POOR_RATIO else length / _FAST_SHRINKING


class DirectSR1(Curvature):
    """SR1's model B of the Hessian, in the variables and the unit of loss in which B₀ = I.

    Attributes:
        radius: The radius of the trust region, in those variables.
    """

    state_kind = "B"

    def __init__(self, space: Space) -> None:
        super().__init__(space)
        self._metric = Metric(None)
        self._scale = 1.0  # by which gradients are multiplied: the scale of H₀
        self._adaptive = False  # whether that is still a guess
        self.radius = math.inf
        self._last_products = 0  # a guess for the next step, which saves waits and changes no step
        self._eps = torch.finfo(space.dtype).eps

    @cached_property
    def _matrix(self) -> DeferredMatrix:
        """B, which takes its memory only when it is first needed."""
        return DeferredMatrix(self.space)

    def begin(self, start: InitialMatrix) -> None:
        self._matrix.assign(None, 1.0)
        self._metric = Metric.from_shape(start.shape)
        self._adaptive = start.adaptive
        self._scale = start.scale
        self.radius = math.inf
        self.ready = True

    def propose(self, g: Tensor) -> Proposal:
        """Return Steihaug's step, which roughly minimises the model within the radius.

        The device runs a few more iterations than the last step needed, and the host then reads
        them all. If the path has not ended within those, their number is doubled.
        """
        g = self._metric.gradient_in(g) * self._scale
        largest = g.abs().max()
        tiny = torch.finfo(g.dtype).tiny
        max_products = min(self.space.n, _MAX_PRODUCTS)
        products = self._last_products + 2
        # The system is solved for g/‖g‖∞, whose squares stay within the dtype's range.
        more = conjugate_directions(self._matrix.times, g.div_(-largest), remembered=max_products)
        directions: list[ConjugateGradientStep] = []
        while True:
            directions += islice(more, min(products, max_products) - len(directions))
            unread = (value for each in directions for value in (each.curvature, each.next_rr))
            size, rr, *scalars = self.space.ranks.scalars(largest, directions[0].rr, *unread)
            if not tiny < size < math.inf:  # the scaled gradient has left the dtype's range
                return Proposal(g, 0.0, 0.0, 0.0)
            path = SteihaugPath(rr, self.radius / size, accuracy=self._eps**_RESIDUAL_POWER)
            alphas = []
            for curvature, next_rr in zip(scalars[0::2], scalars[1::2], strict=True):
                if not path.has_ended:
                    alphas.append(path.advance(curvature, next_rr))
            if path.has_ended or products >= max_products:
                break
            products *= 2
        self._last_products = len(alphas)

        weights = send([size * alpha for alpha in alphas], g.dtype, g.device)
        step = weights @ torch.stack([each.p for each in directions])[: len(weights)]
        s = self._metric.step_out(step)
        loss_unit = size * size / self._scale
        return Proposal(s, size * path.length, path.slope * loss_unit, path.predicted * loss_unit)

    def halve(self) -> None:
        """Divide B by two."""
        self._scale *= 2

    def learn(self, s: Tensor, y: Tensor) -> bool:
        """Set B⁺ = B + qqᵀ/qᵀs with q = y − Bs, and return False if that was skipped as unsafe."""
        ranks = self.space.ranks
        s = self._metric.step_in(s)
        y = self._metric.gradient_in(y) * self._scale
        # The first pair sets B₀ to yᵀs/sᵀs, or each direction would need an update to mend a guess.
        if self._adaptive:
            ys, ss = ranks.scalars(y @ s, s @ s)
            if 0 < ys < math.inf and ss > 0:
                self._scale = self._scale * ss / ys
                self._adaptive = False
                y = y * (ss / ys)
        q = y - self._matrix.times(s)
        qs, q_norm, s_norm = ranks.scalars(q @ s, vector_norm(q), vector_norm(s))
        if not abs(qs) > self._eps**0.5 * q_norm * s_norm > 0:
            return False
        self._adaptive = False
        self._matrix.add(torch.stack([q * (q_norm / qs), q / q_norm])[:, None])
        return True

    def inverse_hessian(self) -> Tensor:
        matrix = self._matrix.whole().to(self.space.device)
        inverse = with_host_fallback(torch.linalg.pinv, matrix, hermitian=True)
        axes = self._metric.gradient_in(self.space.identity())
        return self._metric.step_out(axes @ inverse) * self._scale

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
        self._scale = state["scale"]
        self._adaptive = state["adaptive"]
        self.radius = state["radius"]


class SteihaugPath:
    """The host's part of Steihaug's method (Nocedal and Wright, algorithm 7.2).

    The step z follows the directions p of conjugate gradients until the residual r is small, z
    meets the boundary, or p has negative curvature. Up to there the iterates do not depend on the
    radius. So the device runs them with no decision to make, and this class, which sees only
    scalars, says afterwards where to stop. That takes one wait, and not two for each product.

    Args:
        rr: rᵀr at the start, which is gᵀg.
        radius: The radius of the trust region.
        accuracy: The share of the first ‖r‖ at which to stop.

    Attributes:
        slope: gᵀz.
        predicted: gᵀz + zᵀBz/2.
        has_ended: Whether z is final.
    """

    def __init__(self, rr: float, radius: float, accuracy: float) -> None:
        self._radius = radius
        self._target_rr = accuracy**2 * rr
        self._rr = rr
        self._zz = 0.0
        self._zp = 0.0
        self._pp = rr
        self.slope = 0.0
        self.predicted = 0.0
        self.has_ended = False

    @property
    def length(self) -> float:
        """The length ‖z‖ of the step so far."""
        return math.sqrt(self._zz)

    def advance(self, pbp: float, next_rr: float) -> float:
        """Add αp to z and return α, given the next direction's pᵀBp and the rᵀr after it."""
        rr = self._rr
        zp = self._zp
        pp = self._pp
        room = max(self._radius * self._radius - self._zz, 0.0)
        to_boundary = (math.sqrt(zp * zp + pp * room) - zp) / pp
        alpha = min(rr / pbp, to_boundary) if pbp > 0 else to_boundary
        if not alpha < math.inf:  # negative curvature, within a radius that has overflowed
            self.has_ended = True
            return 0.0
        self._zz += alpha * (2 * zp + alpha * pp)
        self.slope -= alpha * rr
        self.predicted += alpha * (alpha * pbp / 2 - rr)
        self.has_ended = alpha == to_boundary or not math.inf > next_rr > self._target_rr

        beta = next_rr / rr
        self._rr = next_rr
        self._zp = beta * (zp + alpha * pp)
        self._pp = next_rr + beta * beta * pp
        return alpha
