"""The line search of SQP, on Han and Powell's merit function f + Σ μ·violation."""

from typing import NamedTuple

import numpy as np

from torchqn.methods.sqp.model import Model, Step
from torchqn.problem.program import Values

_ARMIJO = 1e-4
_MOST_TRIALS = 12
_CLEAR_CHANGE = 100  # times the noise, for a trial that is used for want of a better one
_LONGEST_STEP = 10.0  # times a variable's reach


class Trial(NamedTuple):
    """A point that the search has tried, and the u with which Mu is the step to it."""

    at: Values
    u: np.ndarray
    is_accepted: bool = True


def next_weights(weights: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
    """Powell's rule: each weight μ is at least its multiplier, and forgets a larger one slowly."""
    updated: np.ndarray = np.maximum(abs(multipliers), (weights + abs(multipliers)) / 2)
    return updated


def search(
    model: Model,
    step: Step,
    factor: np.ndarray,
    weights: np.ndarray,
    units: np.ndarray,
    noise: float,
) -> Trial | None:
    """Return the next point. If none is lower, return the nearest that is clearly higher, if any.

    `factor` is M, `weights` are the μ, and `noise` is the rise that is put down to rounding.
    """
    program = model.program
    at = model.at
    penalty = weights @ model.violations
    slope = model.slopes.gradient @ step.d - step.share * penalty

    def change_at(trial: Values) -> float:
        violations = program.violations(trial.constraints)
        if not trial.is_finite or _has_strayed(model, trial, violations, units):
            return np.inf
        return float(trial.loss - at.loss + weights @ violations - penalty)

    length = min(1.0, _LONGEST_STEP / abs(step.d / model.reach).max())
    lowest = None
    nearest_higher = None
    lowest_change = -_CLEAR_CHANGE * noise
    for count in range(_MOST_TRIALS):
        u = length * step.solution.u
        trial = program.values(at.x + length * step.d)
        change = change_at(trial)
        enough = _ARMIJO * length * slope + noise
        if change <= enough:
            return Trial(trial, u)
        if change < lowest_change:
            lowest = Trial(trial, u)
            lowest_change = change
        elif _CLEAR_CHANGE * noise < change < np.inf:
            nearest_higher = Trial(trial, u, is_accepted=False)
        if length == 1 and trial.is_finite and trial.loss - at.loss - penalty <= enough:
            # Only the constraints' curvature is to blame (the Maratos effect).
            correction = _second_order_correction(model, step, trial)
            if 0 < np.linalg.norm(correction) < np.linalg.norm(u) / 2:
                bent = program.values(trial.x + factor @ correction)
                if change_at(bent) <= enough:
                    return Trial(bent, u + correction)
        by_parabola = -slope * length / (2 * (change - slope * length))
        shortest = 0.1 ** (1 + count // 2)  # the scale may be wrong by many orders
        length *= np.clip(by_parabola, shortest, 0.5) if change < np.inf else shortest**0.5
        if -length * slope <= noise / 10:
            break
    # No fall can keep up with an infinite slope, such as that of √x at zero.
    return lowest or nearest_higher


def _has_strayed(model: Model, trial: Values, violations: np.ndarray, units: np.ndarray) -> bool:
    """Whether a constraint has ended farther off than the step is long.

    Its linear model then says nothing, and a loss may fall without end outside the constraints.
    """
    step_length = np.linalg.norm((trial.x - model.at.x) / units)
    foreseeable = step_length * np.linalg.norm(model.slopes.jacobian * units, axis=1)
    return bool((violations > 2 * model.room + foreseeable + model.rounding).any())


def _second_order_correction(model: Model, step: Step, trial: Values) -> np.ndarray:
    """Return the shortest u that undoes what the active constraints' linear models missed."""
    foreseen = model.at.constraints + model.slopes.jacobian @ (trial.x - model.at.x)
    missed = np.concatenate([trial.constraints - foreseen, np.zeros_like(trial.x)])
    correction: np.ndarray = -step.solution.inverse @ missed[step.solution.active]
    return correction
