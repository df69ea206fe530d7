"""Where simple models of φ through two trials have their minimum. NaN means nowhere."""

import math
from typing import NamedTuple

from torchqn.search.line import Trial

_MOST_BIAS = 4.0  # a curvature that changes more than this along one step is no cubic's


class Chord(NamedTuple):
    """The slopes along a straight step s: gᵀs at its start, and their rise yᵀs."""

    slope: float
    rise: float


def cubic(a: Trial, b: Trial) -> float:
    """Match both values and both slopes."""
    width = b.step - a.step
    theta = 3 * (a.change - b.change) / width + a.slope + b.slope
    size = max(abs(theta), abs(a.slope), abs(b.slope))  # divided out to keep squares in range
    if not 0 < size < math.inf:
        return math.nan
    discriminant = (theta / size) ** 2 - (a.slope / size) * (b.slope / size)
    if discriminant <= 0:
        return math.nan
    gamma = math.copysign(size * math.sqrt(discriminant), width)
    return a.step + width * _ratio(gamma - a.slope + theta, 2 * gamma - a.slope + b.slope)


def quadratic(a: Trial, b: Trial) -> float:
    """Match both values and the slope at `a`."""
    width = b.step - a.step
    return a.step - width * _ratio(a.slope * width, 2 * _excess(a, b))


def secant(a: Trial, b: Trial) -> float:
    """Match both slopes."""
    return a.step + (b.step - a.step) * _ratio(a.slope, a.slope - b.slope)


def after_overshoot(low: Trial, high: Trial) -> float:
    """The minimum between a trial and a higher one that it slopes down towards."""
    width = high.step - low.step
    power = _ratio((high.slope - low.slope) * width, _excess(low, high))
    fraction = _ratio(low.slope, low.slope - high.slope)
    if power > 3 and 0 <= fraction < 1:
        # A cubic retreats from a steep wall by a third at a time; the tangent plus tᵖ fits it.
        return float(low.step + width * min(fraction ** (1 / (power - 1)), 0.5))
    by_cubic, by_quadratic = cubic(low, high), quadratic(low, high)
    if abs(by_cubic - low.step) < abs(by_quadratic - low.step):
        return by_cubic
    return (by_cubic + by_quadratic) / 2


def end_curvature(chord: Chord, change: float, noise: float) -> float:
    """The curvature at the end of a step over its mean, by the cubic that matches both ends.

    It is 1 for a parabola, and wherever the `noise` in the loss could explain the difference.
    """
    skew = chord.slope + chord.rise / 2 - change
    if not (chord.rise > 0 and noise < abs(skew) < math.inf):
        return 1.0
    return min(max(1 + 6 * skew / chord.rise, 1 / _MOST_BIAS), _MOST_BIAS)


def _excess(a: Trial, b: Trial) -> float:
    """How far `b` lies above the tangent at `a`."""
    return b.change - a.change - a.slope * (b.step - a.step)


def _ratio(numerator: float, denominator: float) -> float:
    return numerator / denominator if denominator else math.nan
