"""Trying a step: its gain ratio, geodesic acceleration, and the guard against plateaus.

The gain ratio is the actual reduction of the cost over the predicted one. Where it is poor, the
step is bent along the curve of the residuals (Transtrum and Sethna, 2012). A fit also takes a step
back that has led onto a plateau, even though it lowered the cost. Start at `StepTrial.decide`.
"""

import math
from functools import partial
from typing import NamedTuple

from torchqn.core.rowwise import PerProblem, any_entry, column, pick, update, where
from torchqn.core.vectors import wide_norms
from torchqn.fit.evaluation import Evaluator, FitPoint, visible_change
from torchqn.fit.step import DampedStep, squared_length

LEAST_GAIN_RATIO = 1e-4  # of a step that is accepted, as in MINPACK
_GOOD_GAIN_RATIO = 0.75  # above which a fit's step needs no correction
_MOST_CORRECTIONS = 3  # of one step, at a call each. One is too few in a long, curved valley
_MOST_BEND = 0.5  # a correction's length over the step's, beyond which the model says nothing
_CLEAR_OF_NOISE = 100  # a predicted gain over the noise, below which a bend does not show
_ABRUPT_CHANGE = 1000  # a factor on a column of J in one step, that marks the edge of a plateau


class TrialOutcome(NamedTuple):
    """What has come of a fit's step.

    Attributes:
        point: The point to go on from, with its Jacobian. After a rejection it is the origin.
        gain_ratio: That of the step, or zero if it was taken back.
        was_taken_back: Whether it was rejected for leaving the region that the model describes.
    """

    point: FitPoint
    gain_ratio: PerProblem
    was_taken_back: PerProblem


class StepTrial(NamedTuple):
    """A step that is being tried. A network needs only `gain_ratio` and `accelerate`.

    Attributes:
        evaluator: Evaluates the trial points.
        origin: The point that the step starts from.
        step: The step.
        noise: The error in a change of the cost.
        may_retreat: Whether a step onto a plateau is to be taken back.
        is_first: Whether nothing is known yet of how far the model holds.
        one_sided: Whether one-sided differences will do for the Jacobian at the step's end.
    """

    evaluator: Evaluator
    origin: FitPoint
    step: DampedStep
    noise: PerProblem
    may_retreat: PerProblem = False
    is_first: PerProblem = False
    one_sided: bool = False

    def decide(self, point: FitPoint) -> TrialOutcome:
        """Correct the trial point of a fit, and then accept it, reject it or take the step back.

        The Jacobian is taken there only once its cost is acceptable.
        """
        is_poor_first = self.is_first & ~(self.gain_ratio(point) > _GOOD_GAIN_RATIO)
        is_unforeseen = update(is_poor_first, is_poor_first, StepTrial._is_unforeseen, self, point)
        point = update(point, ~is_unforeseen, StepTrial.accelerate, self, point, _GOOD_GAIN_RATIO)

        gain_ratio = self.gain_ratio(point)
        accepted = ~is_unforeseen & (gain_ratio > LEAST_GAIN_RATIO)
        linearise = partial(Evaluator.linearise, one_sided=self.one_sided)
        end = update(self.origin, accepted, linearise, self.evaluator, point)

        crosses_edge = accepted & self._crosses_plateau_edge(end)
        end = pick(crosses_edge, self.origin, end)
        was_taken_back = crosses_edge | is_unforeseen
        return TrialOutcome(end, where(was_taken_back, 0.0, gain_ratio), was_taken_back)

    def decide_for_batch(self, point: FitPoint) -> TrialOutcome:
        """Do what `decide` does, but take the Jacobian first, in the hope that the step is good.

        One wait then tells of all the rows that need more.
        """
        gain_ratio = self.gain_ratio(point)
        point = self.evaluator.linearise(point, fill_gaps=False)
        is_good = gain_ratio > _GOOD_GAIN_RATIO
        is_good = is_good & ~(point.has_gaps | self._crosses_plateau_edge(point))
        outcome = TrialOutcome(point, gain_ratio, was_taken_back=is_good & False)
        return update(outcome, ~is_good, StepTrial.decide, self, point.without_model, owned=True)

    def gain_ratio(self, point: FitPoint) -> PerProblem:
        """Return the actual reduction over the predicted one, or −∞ if a rise is predicted.

        The noise is added to both, so that a step too short to show in the cost counts as good.
        """
        noise = visible_change(self.noise)
        ratio = (noise + self.origin.cost - point.cost) / (noise + self.step.predicted)
        return where(self.step.predicted > -self.noise, ratio, -math.inf)

    def accelerate(self, point: FitPoint, good_ratio: float) -> FitPoint:
        """Return the best trial point that corrections find, unless this one has a `good_ratio`."""
        falls_short = ~(self.gain_ratio(point) > good_ratio)
        needs_bend = falls_short & (self.step.predicted > _CLEAR_OF_NOISE * self.noise)
        v = self.step.v
        return update(point, needs_bend, StepTrial._correct, self, point, v, good_ratio, 0)

    def _is_unforeseen(self, point: FitPoint) -> PerProblem:
        """Return whether the model missed most of what the step did, so that a gain is chance."""
        _, model_error = self.evaluator.compare_with_model(self.origin, point)
        return ~(model_error < self.evaluator.storage.keep(wide_norms(self.origin.residuals)) / 2)

    def _crosses_plateau_edge(self, point: FitPoint) -> PerProblem:
        """Return whether a variable has lost its effect for good, or was flung for lack of one.

        The first befalls a rate that grows until its exponential is flat. The second befalls the
        angle of a spot that starts round.
        """
        norms = point.model.column_norms
        old_norms = self.origin.model.column_norms
        old_size = self.origin.cost**0.5
        # A column may well shrink along with the residuals, if an amplitude starts far too large.
        has_lost_effect = _ABRUPT_CHANGE * norms < old_norms * column(point.cost**0.5 / old_size)
        has_gained_effect = norms > _ABRUPT_CHANGE * old_norms
        has_gone_far = norms * abs(self.step.v) > _ABRUPT_CHANGE * column(old_size)
        is_abrupt = any_entry(has_lost_effect | (has_gained_effect & has_gone_far))
        # A variable that a bound has stopped was not flung, whatever has become of its column.
        return self.may_retreat & is_abrupt & ~any_entry(self.step.pinned)

    def _correct(self, point: FitPoint, v: PerProblem, good_ratio: float, count: int) -> FitPoint:
        """Solve the step's own system for what the linear model did not foresee, and try that.

        What it did not foresee is half the second derivative along the step, as the trial itself
        has measured it. `point` is the end of the step v, which has had `count` corrections.
        """
        origin = self.origin
        straight = self.step.v
        system = self.step.system
        correction = origin.model.solve(system, straight, point.residuals - origin.residuals)
        bend = squared_length(correction, system.scales)
        is_slight = bend <= _MOST_BEND**2 * squared_length(straight, system.scales)
        # A first correction that is too long rejects the step. From an amplitude that is far too
        # small, such a step would lower the cost and yet lose the shape of the curve.
        if count == 0:
            point = point._replace(cost=where(is_slight, point.cost, math.inf))
        v = v + correction
        return update(point, is_slight, StepTrial._try_bent, self, point, v, good_ratio, count + 1)

    def _try_bent(self, point: FitPoint, v: PerProblem, good_ratio: float, count: int) -> FitPoint:
        """Keep the corrected step v if it beats `point`, and correct it again if need be."""
        bent = self.evaluator.evaluate_step(self.origin, v)
        is_lower = bent.cost < point.cost
        point = pick(is_lower, bent, point)
        if count == _MOST_CORRECTIONS:
            return point
        needs_bend = is_lower & ~(self.gain_ratio(point) > good_ratio)
        return update(point, needs_bend, StepTrial._correct, self, point, v, good_ratio, count)
