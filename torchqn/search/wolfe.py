"""A strong Wolfe search that chooses its trials as Moré and Thuente (1994) do."""

import math

from torchqn.search.interpolation import after_overshoot, cubic, secant
from torchqn.search.line import MAX_TRIALS, Line, Trial, decreases_enough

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
