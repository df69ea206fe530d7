"""The SR1 model, minimised within a radius (Nocedal and Wright, algorithm 6.2)."""

import math

from torchqn.curvature.direct import DirectSR1
from torchqn.curvature.start import Start
from torchqn.device.space import Move, Point
from torchqn.methods.quasi_newton import OutOfEvaluationsError, QuasiNewtonMethod
from torchqn.search import radius
from torchqn.search.line import MAX_TRIALS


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
            model.radius = radius.next_radius(model.radius, step.length, gain_ratio)
            # A step that lands far up a wall says nothing of the curvature here.
            if trial.finite and gain_ratio > radius.INFORMATIVE:
                move = ray.move(trial)
                self._state.counts.n_skipped += not model.learn(step.s, move.end.g - point.g)
                if gain_ratio > radius.ACCEPTABLE:
                    return move
            if not ray.can_try(1.0):
                if ray.cut_short:
                    raise OutOfEvaluationsError
                break
        return None

    def _begin(self, start: Start, point: Point) -> None:
        model = self._curvature
        model.begin(start)
        model.radius = self._options.lr * start.step * model.propose(point.g).length
