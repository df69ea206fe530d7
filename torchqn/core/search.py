"""The line searches, on plain numbers. φ(α) is the loss at step length α along a `Line`.

Start at `strong_wolfe`, the default. It chooses its trials as Moré and Thuente (1994) do in
MINPACK-2's `dcsrch`, with four additions, which docs/methods.md explains under "Line searches":

- Where the loss has no digits left, its change is estimated from the slopes (`make_trial`).
- A trial that is not finite only shortens the step.
- The search extends and retreats ever faster, and fits a power law to a steep wall.
- At a kink it accepts the point just beyond.

`backtracking` and `fixed_step` only ever shorten the step. The interpolants at the end of the file
return NaN where they have no minimum, and the comparisons that use them rely on that.
"""

import math
from typing import Any, NamedTuple, Protocol

# The usual constants of the Wolfe conditions (Nocedal and Wright, section 3.1).
DEFAULT_C1 = 1e-4
DEFAULT_C2 = 0.9

MAX_TRIALS = 40  # in one search; a safety limit, since `Line.can_try` ends a hopeless one sooner

# Extending the step, until a minimum is bracketed.
_MAX_EXTENSIONS = 8  # more would carry the step out of range on a slope without end
_EXTENSION_GROWTH = 4.0  # after trial k, the step may advance by this^k times its last advance
_MIN_EXTENSION = 0.1  # of the last advance; as in `dcsrch`, a floor keeps the trials apart

# Shrinking the bracket.
_BRACKET_SHRINKAGE = 0.66  # as in `dcsrch`: two trials must shrink it to this share, or it is cut
_MAX_SHARE_OF_BRACKET = 0.66  # as in `dcsrch`: an extrapolation goes no nearer to the far end
# Where its ends differ by this factor it is cut at their geometric mean, or a kink near its short
# end would take a trial for each halving.
_WIDE_BRACKET = 10
_MIN_RELATIVE_WIDTH = 1e-12  # of the step; `dcsrch`'s xtol. Narrower, its ends would soon coincide

# Retreating, while no trial has lowered the loss. A first step can be many orders too long.
_BLIND_RETREAT = 0.25  # after trial k, a step with no usable interpolant shrinks by this^k
# An interpolated retreat leaves at least this share of the step. From far up a wall, it can point
# many orders below the minimum.
_DEEPEST_RETREAT = 1e-8
_CUBIC_POWER = 3  # a wall that rises as a higher power of the step is too steep for a cubic

# A jump in the slope across the bracket is a kink if it stays within these factors of itself,
# while the bracket narrows to this share. On a smooth φ it would shrink with the bracket.
_SAME_JUMP_LOW = 0.9
_SAME_JUMP_HIGH = 1.1
_KINK_NARROWING = 0.01

_BACKTRACKING_FLOOR = 0.1  # after trial k, backtracking keeps at least this^k of the step
_UNCHANGED_SLOPE = 0.9  # of φ′(0). Where φ is still steeper, the step is far short of the minimum

_MAX_CURVATURE_RATIO = 4.0  # a curvature that changes more than this along one step is no cubic's


class Trial(NamedTuple):
    """φ at one step length.

    Attributes:
        step: The step length α.
        change: φ(α) − φ(0). It is NaN where the loss or the gradient is not finite.
        slope: φ′(α).
        is_estimated: Whether the true change is lost in rounding, so `change` is from the slopes.
        bent: Whether the path has met a bound, so that φ′ has jumps.
    """

    step: float
    change: float
    slope: float
    is_estimated: bool = False
    bent: bool = False

    @property
    def finite(self) -> bool:
        return math.isfinite(self.change) and math.isfinite(self.slope)


class Chord(NamedTuple):
    """The slopes along a straight step s: gᵀs at its start, and their rise yᵀs to its end."""

    slope: float
    rise: float


class Line(Protocol):
    """The loss along a path that starts downhill. `ray.Ray` is the one that optimizers use."""

    @property
    def slope(self) -> float:
        """φ′(0), which is negative."""

    @property
    def first_corner(self) -> float:
        """The shortest step whose trial is bent. It is asked for only after such a trial."""

    def __call__(self, step: float) -> Trial:
        """Evaluate φ and φ′ at this step length."""

    def can_try(self, width: float) -> bool:
        """Return whether steps `width` apart can differ, and the budget allows another trial."""


def strong_wolfe(line: Line, step: float, *, c1: float, c2: float) -> Trial | None:
    """Find a step α with φ(α) − φ(0) ≤ c1 α φ′(0) and |φ′(α)| ≤ c2 |φ′(0)|, starting from `step`.

    Returns:
        A trial that meets both conditions. At a kink there is none, and the result is a trial just
        beyond it, whose gradient teaches H where the kink lies. Failing that, it is the lowest
        trial that meets the first condition, or None if no trial has visibly lowered the loss.
    """
    best = Trial(0.0, 0.0, line.slope)  # the lowest trial with sufficient decrease
    far: Trial | None = None  # once it is known, a minimum lies between `best` and `far`
    last_width = math.inf  # of that bracket
    width_before_last = math.inf
    lasting_jump = math.nan  # a jump in the slope across the bracket,
    width_at_jump = math.inf  # and the bracket's width when that jump was first seen

    for count in range(1, MAX_TRIALS + 1):
        # 1. Accept the trial if it meets both conditions.
        trial = line(step)
        is_best = _has_sufficient_decrease(trial, line, c1) and trial.change <= best.change
        if is_best and _meets_curvature(trial, line, c2):
            return trial

        # 2. Update the bracket, and interpolate the next step, by Moré and Thuente's cases.
        if not is_best:
            step = _step_after_overshoot(best, trial)
            far = trial
        elif trial.slope * best.slope < 0:
            step = _step_after_sign_change(best, trial)
            far = best
            best = trial
        else:
            step = _step_further_downhill(best, trial, far, growth=_EXTENSION_GROWTH**count)
            best = trial
        if far is None:
            if count == _MAX_EXTENSIONS or not line.can_try(math.inf):
                break
            continue

        # 3. If the bracket has closed in on a kink, as of an L1 loss, accept the trial beyond it.
        width = abs(far.step - best.step)
        jump = abs(far.slope - best.slope)
        if not _SAME_JUMP_LOW * lasting_jump <= jump <= _SAME_JUMP_HIGH * lasting_jump:
            lasting_jump = jump
            width_at_jump = width
        if width < _KINK_NARROWING * width_at_jump:
            beyond = far if far.step > best.step else best
            # Past a jump in the loss itself, the slope need not have turned.
            if beyond.slope > 0 and _has_sufficient_decrease(beyond, line, c1):
                return beyond

        # 4. Give up on a bracket that is too narrow, or else keep the next step well inside it.
        if width <= _MIN_RELATIVE_WIDTH * best.step or not line.can_try(width):
            break
        is_slow = width > _BRACKET_SHRINKAGE * width_before_last
        step = _safeguard(step, best, far, count, is_slow)
        if far.bent and best.step > 0 and step < line.first_corner < far.step:
            # Interpolation knows no corners, and would creep up on a minimum that lies at one.
            # But until a trial has gained, the corner is likely to be too far as well.
            step = line.first_corner
        width_before_last = last_width
        last_width = width

    # A gain that only the slopes show, with no change in them, is the mark of a wrong gradient.
    return best if best.step > 0 and not best.is_estimated else None


def backtracking(line: Line, step: float, *, c1: float) -> Trial | None:
    """Shorten the step until φ(α) − φ(0) ≤ c1 α φ′(0). Return None if no step does that."""
    origin = Trial(0.0, 0.0, line.slope)
    for count in range(1, MAX_TRIALS + 1):
        trial = line(step)
        if _has_sufficient_decrease(trial, line, c1):
            # Any gradient, right or wrong, passes on a step too short to show in the loss. A first
            # step may well be that short near a minimum, but a shortened one may not.
            is_too_short = trial.is_estimated and trial.slope < _UNCHANGED_SLOPE * line.slope
            return None if count > 1 and is_too_short else trial
        if not line.can_try(step):
            break
        shortest = step * _BACKTRACKING_FLOOR**count
        interpolated = _step_after_overshoot(origin, trial)
        step = min(interpolated, step / 2) if interpolated > shortest else shortest
    return None


def fixed_step(line: Line, step: float) -> Trial | None:
    """Take the step as it is, and shorten it only while the loss or the gradient is not finite."""
    for count in range(1, MAX_TRIALS + 1):
        trial = line(step)
        if trial.finite:
            return trial
        if not line.can_try(step):
            break
        step *= 0.5**count
    return None


def make_trial(
    step: float, change: float, slope: float, first_slope: float, noise: float, bent: bool = False
) -> Trial:
    """Return a trial, whose change is estimated from the slopes if it is within the loss's noise.

    The estimate is the trapezoid rule's, α(φ′(0) + φ′(α))/2. Sufficient decrease of that estimate
    is Hager and Zhang's approximate Wolfe test.
    """
    estimate = step * (first_slope + slope) / 2
    is_estimated = is_hidden_by_noise(change, estimate, noise)
    return Trial(step, estimate if is_estimated else change, slope, is_estimated, bent)


def is_hidden_by_noise(change: Any, estimate: Any, noise: Any) -> Any:
    """Return whether the slopes' `estimate` is to replace a measured `change` in the loss.

    Both must be within the noise, since a step across a valley may end as high as it began. But a
    loss that has not changed at all has no digits left, as a cross entropy that has reached zero.
    The arguments are floats, or a batch's tensors.
    """
    return (abs(change) <= noise) & ((change == 0) | (abs(estimate) <= noise))


def _has_sufficient_decrease(trial: Trial, line: Line, c1: float) -> bool:
    """Return whether φ(α) − φ(0) ≤ c1 α φ′(0), which is Armijo's condition."""
    return trial.finite and trial.change <= c1 * trial.step * line.slope


def _meets_curvature(trial: Trial, line: Line, c2: float) -> bool:
    """Return whether |φ′(α)| ≤ c2 |φ′(0)|, which is the strong curvature condition.

    At a corner of the path the slope may jump over that whole range, so a bent trial needs only
    the weak condition φ′(α) ≥ c2 φ′(0).
    """
    return trial.slope >= c2 * line.slope and (trial.bent or trial.slope <= -c2 * line.slope)


# Choosing the next step.


def _step_after_overshoot(low: Trial, high: Trial) -> float:
    """Estimate the minimum between a trial and a higher one towards which it slopes down."""
    width = high.step - low.step
    height = high.change - low.change - low.slope * width  # of `high` above the tangent at `low`
    # A cubic retreats from a steep wall by a third at a time. The tangent plus a multiple of tᵖ
    # fits such a wall, and has its minimum at the share of the width where tᵖ⁻¹ = `slope_share`.
    power = _ratio((high.slope - low.slope) * width, height)
    slope_share = _ratio(low.slope, low.slope - high.slope)
    if power > _CUBIC_POWER and 0 <= slope_share < 1:
        # Beside a barrier the fit would lead almost back to `high`, so it goes halfway at most.
        return float(low.step + width * min(slope_share ** (1 / (power - 1)), 0.5))

    by_cubic = _cubic_minimizer(low, high)
    # The parabola matches both values, and the slope at `low`.
    quadratic_share = _ratio(low.slope * width, 2 * height)
    by_quadratic = low.step - width * quadratic_share
    if abs(by_cubic - low.step) < abs(by_quadratic - low.step):
        return by_cubic
    return (by_cubic + by_quadratic) / 2


def _step_after_sign_change(previous: Trial, trial: Trial) -> float:
    """Estimate the minimum between two trials whose slopes have opposite signs."""
    by_cubic = _cubic_minimizer(previous, trial)
    by_secant = _secant_minimizer(previous, trial)
    return by_cubic if abs(by_cubic - trial.step) > abs(by_secant - trial.step) else by_secant


def _step_further_downhill(
    previous: Trial, trial: Trial, far: Trial | None, growth: float
) -> float:
    """Return the next step when φ is still falling beyond `trial`.

    It goes no farther than `far`, or without a bracket than `growth` times the last advance.
    """
    advance = trial.step - previous.step
    limit = trial.step + growth * advance if far is None else far.step
    if abs(trial.slope) >= abs(previous.slope):  # φ is not levelling off
        return limit if far is None else _cubic_minimizer(trial, far)

    by_cubic = _cubic_minimizer(previous, trial)
    by_secant = _secant_minimizer(previous, trial)
    if not (by_cubic - trial.step) * advance > 0:  # the cubic has no minimum ahead
        by_cubic = limit
    if far is None:
        return min(max(by_cubic, by_secant, trial.step + _MIN_EXTENSION * advance), limit)
    cautious = trial.step + _MAX_SHARE_OF_BRACKET * (limit - trial.step)
    return min(by_cubic, by_secant, cautious, key=lambda step: abs(step - trial.step))


def _safeguard(step: float, best: Trial, far: Trial, count: int, is_slow: bool) -> float:
    """Return a step inside the bracket, and cut the bracket in two if it shrinks too slowly."""
    low, high = sorted((best.step, far.step))
    is_inside = low < step < high
    if best.step == 0:
        # No trial has lowered the loss. The scale may be wrong by many orders, so retreat ever
        # faster: to at most ½ of the step after each of two trials, and then ¼, 1/16, 1/64, ….
        if not is_inside:
            return high * _BLIND_RETREAT**count
        longest = high * 0.5 ** max(1, 2 * (count - 2))
        return max(min(step, longest), high * _DEEPEST_RETREAT)
    if is_inside and not is_slow:
        return step
    if high > _WIDE_BRACKET * low > 0:
        return math.sqrt(low) * math.sqrt(high)
    return (low + high) / 2


# Interpolants through two trials.


def _cubic_minimizer(a: Trial, b: Trial) -> float:
    """Return the minimum of the cubic that matches both values and both slopes, or NaN.

    This is Nocedal and Wright's equation 3.59, in the arrangement of `dcsrch`.
    """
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


def _secant_minimizer(a: Trial, b: Trial) -> float:
    """Return the step at which the line through the two slopes is zero, or NaN."""
    return a.step + (b.step - a.step) * _ratio(a.slope, a.slope - b.slope)


def end_curvature(chord: Chord, change: float, noise: float) -> float:
    """Return the curvature at the end of a step over its mean, by the cubic through both ends.

    With f₊ − f the `change` in the loss, that is 1 + 6 (gᵀs + yᵀs/2 − (f₊ − f)) / yᵀs. It is 1 for
    a parabola, and is taken as 1 wherever the `noise` in the loss could explain the difference.
    """
    skew = chord.slope + chord.rise / 2 - change
    if not (chord.rise > 0 and noise < abs(skew) < math.inf):
        return 1.0
    ratio = 1 + 6 * skew / chord.rise
    return min(max(ratio, 1 / _MAX_CURVATURE_RATIO), _MAX_CURVATURE_RATIO)


def _ratio(numerator: float, denominator: float) -> float:
    """Divide, and return NaN where Python would raise."""
    return numerator / denominator if denominator else math.nan
