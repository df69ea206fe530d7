"""A strong Wolfe search that chooses its trials as Moré and Thuente (1994) do.

Searches that only ever shorten the step.

Where simple models of φ through two trials have their minimum. NaN means nowhere.

What a line search is given.
"""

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


def backtracking(line: Line, step: float, *, c1: float) -> Trial | None:
    """Shorten the step until φ(α) − φ(0) ≤ c1 α φ′(0)."""
    origin = Trial(0.0, 0.0, line.slope)
    for count in range(1, MAX_TRIALS + 1):
        trial = line(step)
        if decreases_enough(trial, line, c1):
            # Any gradient, right or wrong, passes on a step too short to show in the loss.
            vanishing = count > 1 and trial.flat and trial.slope < 0.9 * line.slope
            return None if vanishing else trial
        if not line.can_try(step):
            break
        shortest = step * 0.1**count
        guess = after_overshoot(origin, trial)
        step = min(guess, step / 2) if guess > shortest else shortest
    return None


def fixed_step(line: Line, step: float) -> Trial | None:
    """Take the step as it is, unless the loss or the gradient is not finite there."""
    for count in range(1, MAX_TRIALS + 1):
        trial = line(step)
        if trial.finite:
            return trial
        if not line.can_try(step):
            break
        step *= 0.5**count
    return None


_MAX_EXTENSIONS = 8
_KINK_SHARPNESS = 0.01  # a jump in slope that outlasts this narrowing of the bracket is a kink


def strong_wolfe(line: Line, step: float, *, c1: float, c2: float) -> Trial | None:
    """Find a step with φ(α) − φ(0) ≤ c1 α φ′(0) and |φ′(α)| ≤ c2 |φ′(0)|.

    At a kink there is none. Then return a trial just beyond it, whose gradient teaches H where
    the kink lies; and failing that, the lowest trial that meets the first condition.
    """
    best = Trial(0.0, 0.0, line.slope)
    far: Trial | None = None  # once known, a minimum lies between `best` and `far`
    widths = [math.inf, math.inf]
    steady = math.inf, math.nan  # a bracket's width, and a jump in slope that has lasted since
    for count in range(1, MAX_TRIALS + 1):
        trial = line(step)
        lower = decreases_enough(trial, line, c1) and trial.change <= best.change
        # With a bound gained and an overshoot ahead, a new direction beats a finer search.
        if lower and (_is_level(trial, line, c2) or (trial.bent and far is not None)):
            return trial
        if not lower:
            step, far = after_overshoot(best, trial), trial
        elif trial.slope * best.slope < 0:
            step = _farthest(trial, cubic(best, trial), secant(best, trial))
            best, far = trial, best
        else:
            step, best = _carry_on(best, trial, far, growth=4.0**count), trial

        if far is None:
            if count == _MAX_EXTENSIONS or not line.can_try(math.inf):
                break
            continue
        width = abs(far.step - best.step)
        jump = abs(far.slope - best.slope)
        if not 0.9 * steady[1] <= jump <= 1.1 * steady[1]:
            steady = width, jump
        at_kink = width < _KINK_SHARPNESS * steady[0] and best.step > 0
        beyond = far if far.step > best.step else best
        if at_kink and beyond.slope > 0 and decreases_enough(beyond, line, c1) and not beyond.flat:
            return beyond
        if width <= 1e-12 * best.step or not line.can_try(width):
            break
        step = _safeguard(step, best, far, count, slow=width > 0.66 * widths[0])
        if far.bent and best.step > 0 and step < line.first_corner() < far.step:
            # Interpolation knows no corners, and would creep up on a minimum that lies at one.
            step = line.first_corner()
        widths = [widths[1], width]
    return best if best.step > 0 and not best.flat else None


def _is_level(trial: Trial, line: Line, c2: float) -> bool:
    # At a corner of the path the slope may jump over the whole acceptable range.
    return trial.slope >= c2 * line.slope and (trial.bent or trial.slope <= -c2 * line.slope)


def _farthest(trial: Trial, first: float, second: float) -> float:
    return first if abs(first - trial.step) > abs(second - trial.step) else second


def _carry_on(previous: Trial, trial: Trial, far: Trial | None, growth: float) -> float:
    """The next step, when φ is still falling beyond `trial`."""
    advance = trial.step - previous.step
    limit = trial.step + growth * advance if far is None else far.step
    if abs(trial.slope) >= abs(previous.slope):
        return limit if far is None else cubic(trial, far)
    by_cubic, by_secant = cubic(previous, trial), secant(previous, trial)
    if not (by_cubic - trial.step) * advance > 0:
        by_cubic = limit
    if far is None:
        return min(max(by_cubic, by_secant, trial.step + 0.1 * advance), limit)
    cautious = trial.step + 0.66 * (limit - trial.step)
    return min(by_cubic, by_secant, cautious, key=lambda step: abs(step - trial.step))


def _safeguard(step: float, best: Trial, far: Trial, count: int, slow: bool) -> float:
    """Keep the step inside the bracket, and the bracket shrinking."""
    low, high = sorted((best.step, far.step))
    inside = low < step < high
    if best.step == 0:
        # No decrease yet. The scale may be wrong by many orders, so retreat ever faster.
        if not inside:
            return high * max(0.25**count, 1e-8)
        return max(min(step, high * 0.5 ** max(1, 2 * count - 4)), high * 1e-8)
    if inside and not slow:
        return step
    return math.sqrt(low) * math.sqrt(high) if high > 10 * low > 0 else (low + high) / 2
