"""Searches that only ever shorten the step."""

from torchqn.search.interpolation import after_overshoot
from torchqn.search.line import MAX_TRIALS, Line, Trial, decreases_enough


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
