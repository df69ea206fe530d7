"""What a line search is given."""

import math
from typing import NamedTuple, Protocol

MAX_TRIALS = 40


class Trial(NamedTuple):
    """φ at one step length."""

    step: float
    change: float  # φ(step) − φ(0); NaN where the loss or the gradient is not finite
    slope: float
    flat: bool = False  # the change is lost in rounding, and is estimated from the slopes
    bent: bool = False  # the path has met a bound, so φ′ has jumps

    @property
    def finite(self) -> bool:
        return math.isfinite(self.change) and math.isfinite(self.slope)


class Line(Protocol):
    """The loss along a path that starts downhill."""

    @property
    def slope(self) -> float: ...

    def __call__(self, step: float) -> Trial: ...

    def first_corner(self) -> float:
        """The shortest step whose trial is bent. Asked only once there has been such a trial."""

    def can_try(self, width: float) -> bool:
        """Whether another trial is in the budget, and steps this far apart can differ."""


def make_trial(
    step: float, change: float, slope: float, first_slope: float, noise: float, bent: bool = False
) -> Trial:
    """Record a trial, trusting the slopes where the loss has no digits left.

    Sufficient decrease of the trapezoid estimate is Hager and Zhang's approximate Wolfe test.
    """
    estimate = step * (first_slope + slope) / 2
    flat = abs(change) <= noise and (change == 0 or abs(estimate) <= noise)
    return Trial(step, estimate if flat else change, slope, flat, bent)


def decreases_enough(trial: Trial, line: Line, c1: float) -> bool:
    """Armijo's condition."""
    return trial.finite and trial.change <= c1 * trial.step * line.slope
