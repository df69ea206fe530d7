"""Newton's method on products with the Hessian (Nocedal and Wright, algorithm 7.2)."""

import math

import torch

from torchqn.curvature.region import Region
from torchqn.curvature.start import Start
from torchqn.curvature.steihaug import Proposal, Walk
from torchqn.device.space import Move, Point, norm
from torchqn.linalg.krylov import conjugate_directions, forcing_term, in_bursts, most_products
from torchqn.methods.quasi_newton import OutOfEvaluationsError, QuasiNewtonMethod
from torchqn.problem.closure.hessian import hessian_times
from torchqn.search import radius
from torchqn.search.line import MAX_TRIALS

_LOOSEST = 0.5  # every iterate of conjugate gradients lowers the model


class NewtonCG(QuasiNewtonMethod[Region]):
    def _step(self, is_last: bool) -> Move | None:
        region, calls = self._curvature, self.objective.closure.calls
        whole = self._propose()
        if not self._has_moved:  # products by differences must leave the step its trial
            self._search_budget += self.objective.closure.calls - calls
        if not -math.inf < whole.predicted < 0:
            return None
        ray = self._ray(whole.s, whole.slope)
        share = 1.0
        for _ in range(MAX_TRIALS):
            trial, slope = ray(share), share * whole.slope
            # Negative curvature may predict more than the tangent does; that is not demanded.
            predicted = slope + share * share * max(whole.predicted - whole.slope, 0.0)
            gain_ratio = trial.change / min(predicted, -math.ulp(0))
            region.radius = radius.next_radius(region.radius, share * whole.length, gain_ratio)
            if trial.finite and gain_ratio > radius.ACCEPTABLE:
                return ray.move(trial)
            # A shorter step along the same line costs no products.
            share = min(share / 2, region.radius / whole.length)
            if not ray.can_try(share):
                if ray.cut_short:
                    raise OutOfEvaluationsError
                break
        return None

    def _begin(self, start: Start, point: Point) -> None:
        self._curvature.begin(start)

    def _propose(self) -> Proposal:
        """Steihaug's step. Only the sum of the directions is kept."""
        region, point, ranks = self._curvature, self.point, self.objective.ranks
        metric, times = region.metric, hessian_times(self.objective, point)
        g, calls = metric.gradient_in(point.g), self.objective.closure.calls
        (size,) = ranks.scalars(norm(g))
        if not 0 < size < math.inf:
            return Proposal(g, 0.0, 0.0, 0.0)
        enough = self._options.tolerance_grad / point.g_max / 2
        accuracy = forcing_term(size / region.gradient_size, enough, _LOOSEST, self.coarse_eps)
        region.gradient_size, step = size, torch.zeros_like(g)

        def product(v: torch.Tensor) -> torch.Tensor:
            # In units of the first step, in which no square leaves the dtype's range.
            return metric.gradient_in(times(metric.step_out(v))) * region.scale

        unit, walk = size * region.scale, None
        directions = conjugate_directions(product, g / -size)
        read = in_bursts(
            directions, lambda each: torch.stack(each[1:]), most_products(len(g)), ranks
        )
        for direction, (curvature, rr, next_rr) in read:
            if walk is None:
                if region.radius == math.inf and not curvature > 0:
                    region.radius = self._options.lr * unit
                walk = Walk(rr, region.radius / unit, accuracy)
            if weight := walk.advance(curvature, next_rr):
                step.add_(direction.p, alpha=weight)
            if walk.is_finished or self.objective.closure.calls > max(calls, self._budget - 2):
                break
        assert walk is not None
        gain, length = size * unit, unit * walk.length
        region.radius = length if region.radius == math.inf else region.radius
        return Proposal(
            metric.step_out(step * unit), length, gain * walk.slope, gain * walk.predicted
        )
