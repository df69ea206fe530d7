"""Notices a fit that neither gains anything significant nor converges.

If the data determine its parameters, its residuals are too large for Gauss-Newton steps, and it
needs a Newton step. If not, there may be no best fit at all. On a curve of pure noise a peak
narrows onto one point, or a rate grows without end, and each step gains a little.
"""

import math
from typing import NamedTuple

from torchqn.device.rowwise import Each, Rowwise, any_entry, smaller, where
from torchqn.methods.squares.plan import Plan

_REVIEW_INTERVAL = 10  # iterations, which is more than a usual fit takes in all
_CONVERGING = 0.1  # the most that a converging fit leaves of its predicted gain, between reviews
# Three changes of χ². One of 1 moves a parameter by its standard error.
_NEAR = 1e-4  # is left within a hundredth of a standard error of the minimum
_SIGNIFICANT = 0.1  # could matter to someone
_CHANCE = 10.0  # can be gained by fitting pure noise, at three standard deviations


class Review(NamedTuple):
    """What a review has found of each problem."""

    needs_newton_step: Each
    is_hopeless: Each


class Patience(Rowwise):
    """Remembers where each problem was when it last made progress."""

    def __init__(self, zeros: Each) -> None:
        self.next_review = zeros + _REVIEW_INTERVAL
        self._cost = zeros + math.inf
        self._predicted = zeros + math.inf
        self._iterations = zeros

    def review(self, undamped: Plan, x: Each, iterations: Each) -> Review:
        """Compare the plan of an undamped step from x with that at the last sign of progress."""
        cost = undamped.precision.cost
        variance = cost / undamped.precision.count  # what a change of 1 in χ² does to the cost
        has_gained = cost < self._cost - _SIGNIFICANT * variance
        # In a long curved valley the gains are small too, but much of the cost is still to go.
        has_more_to_gain = undamped.predicted > smaller(_CHANCE * variance, cost / 2)
        is_converging = undamped.predicted < _CONVERGING * self._predicted
        progresses = has_gained | has_more_to_gain | is_converging

        iterations = 0 * self._iterations + iterations
        self.next_review = iterations + _REVIEW_INTERVAL
        self._cost = where(progresses, cost, self._cost)
        self._predicted = where(progresses, undamped.predicted, self._predicted)
        self._iterations = where(progresses, iterations, self._iterations)

        waited = iterations - self._iterations
        is_slow = waited >= _REVIEW_INTERVAL
        # A fit that is at rest may only be hard to prove, as one with a redundant parameter is.
        is_at_rest = self._cost - cost <= undamped.precision.eps**0.5 * cost
        is_overdue = (is_slow & ~is_at_rest) | (waited >= 2 * _REVIEW_INTERVAL)
        # If so slight a gain takes a change larger than a variable, the data hardly feel it.
        is_determined = undamped.is_regular & ~any_entry(abs(undamped.step.v) > abs(x))
        is_near_minimum = is_determined & (undamped.predicted < _NEAR * variance)
        return Review(is_slow & is_near_minimum, is_overdue & ~is_determined)
