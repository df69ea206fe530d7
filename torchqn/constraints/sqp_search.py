"""Looking for a feasible point without the loss, where the steps of SQP find none.

The line search of SQP, on Han and Powell's merit function f + Σ μ·violation.

BFGS on the Lagrangian, in product form.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from torchqn.constraints.program import Linearisation, SqpStep, Values, generic_direction

_LEAST_CURVATURE = 0.2  # Powell's: the share of the model's own that a step may leave it
_MOST_ENLARGEMENT = 10.0  # of M by the first pair, whose curvature may be mere rounding


class InverseFactor:
    """A matrix M with B⁻¹ = MMᵀ. For a step d = Mu the model's curvature is simply ‖u‖².

    No rounding can make this indefinite, and it holds twice the range of curvatures that B could.
    """

    def __init__(self, lengths: np.ndarray) -> None:
        self.matrix = np.diag(lengths)
        self.is_fresh = True

    def update(self, u: np.ndarray, y: np.ndarray) -> None:
        """Learn that the step Mu has changed the Lagrangian's gradient by y."""
        change = y @ self.matrix
        expected = u @ u
        found = u @ change
        if not (expected > 0 and np.isfinite(change).all()):
            return
        if self.is_fresh and found > 0:  # the first pair also tells the size of the rest
            factor = min(np.sqrt(expected / found), _MOST_ENLARGEMENT)
            self.matrix *= factor
            u = u / factor
            change = change * factor
            expected = u @ u
        self.is_fresh = False
        if found < _LEAST_CURVATURE * expected:  # Powell's damping
            share = (1 - _LEAST_CURVATURE) * expected / (expected - found)
            change = share * change + (1 - share) * u
            found = _LEAST_CURVATURE * expected
        row = u / np.sqrt(found) / np.sqrt(expected) - change / found
        self.matrix += np.outer(self.matrix @ u, row)

    def impose(self, directions: np.ndarray, curvatures: np.ndarray) -> None:
        """Take these positive curvatures along these orthonormal columns u."""
        self.matrix += (self.matrix @ directions * (curvatures**-0.5 - 1)) @ directions.T
        self.is_fresh = False


_ARMIJO = 1e-4
_MOST_TRIALS = 12
_CLEAR_CHANGE = 100  # times the noise, for a trial that is used for want of a better one
_LONGEST_STEP = 10.0  # times a variable's reach


class MeritTrial(NamedTuple):
    """A point that the search has tried, and the u with which Mu is the step to it."""

    at: Values
    u: np.ndarray
    is_accepted: bool = True


def next_weights(weights: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
    """Powell's rule: each weight μ is at least its multiplier, and forgets a larger one slowly."""
    updated: np.ndarray = np.maximum(abs(multipliers), (weights + abs(multipliers)) / 2)
    return updated


def search(
    model: Linearisation,
    step: SqpStep,
    factor: np.ndarray,
    weights: np.ndarray,
    units: np.ndarray,
    noise: float,
) -> MeritTrial | None:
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
            return MeritTrial(trial, u)
        if change < lowest_change:
            lowest = MeritTrial(trial, u)
            lowest_change = change
        elif _CLEAR_CHANGE * noise < change < np.inf:
            nearest_higher = MeritTrial(trial, u, is_accepted=False)
        if length == 1 and trial.is_finite and trial.loss - at.loss - penalty <= enough:
            # Only the constraints' curvature is to blame (the Maratos effect).
            correction = _second_order_correction(model, step, trial)
            if 0 < np.linalg.norm(correction) < np.linalg.norm(u) / 2:
                bent = program.values(trial.x + factor @ correction)
                if change_at(bent) <= enough:
                    return MeritTrial(bent, u + correction)
        by_parabola = -slope * length / (2 * (change - slope * length))
        shortest = 0.1 ** (1 + count // 2)  # the scale may be wrong by many orders
        length *= np.clip(by_parabola, shortest, 0.5) if change < np.inf else shortest**0.5
        if -length * slope <= noise / 10:
            break
    # No fall can keep up with an infinite slope, such as that of √x at zero.
    return lowest or nearest_higher


def _has_strayed(
    model: Linearisation, trial: Values, violations: np.ndarray, units: np.ndarray
) -> bool:
    """Whether a constraint has ended farther off than the step is long.

    Its linear model then says nothing, and a loss may fall without end outside the constraints.
    """
    step_length = np.linalg.norm((trial.x - model.at.x) / units)
    foreseeable = step_length * np.linalg.norm(model.slopes.jacobian * units, axis=1)
    return bool((violations > 2 * model.room + foreseeable + model.rounding).any())


def _second_order_correction(model: Linearisation, step: SqpStep, trial: Values) -> np.ndarray:
    """Return the shortest u that undoes what the active constraints' linear models missed."""
    foreseen = model.at.constraints + model.slopes.jacobian @ (trial.x - model.at.x)
    missed = np.concatenate([trial.constraints - foreseen, np.zeros_like(trial.x)])
    correction: np.ndarray = -step.solution.inverse @ missed[step.solution.active]
    return correction


# From x, the weights of the violations and a radius, to a least-squares point within that radius.
Fit: TypeAlias = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]

_RADII = (10.0, 1e4, math.inf)  # times each variable's reach
_WORTH_GOING_FARTHER = 0.99  # of the violation, that a search in a wider radius must get below
_NUDGE = 0.01  # of a variable's reach
_ROUNDING_MARGIN = 4  # a fit ends less exactly on a constraint than a Newton step does


class Restoration:
    """Minimises the violations.

    Attributes:
        weights: The factors that turn each violation into a distance, as the start shows them.
        has_succeeded: Whether a feasible point is known to exist.
    """

    def __init__(self, start: Linearisation, fit: Fit) -> None:
        self._start = start
        self._program = start.program
        self._fit = fit
        norms = np.linalg.norm(start.slopes.jacobian * start.reach, axis=1)
        sizes = np.maximum(norms, start.violations)
        sizes = np.where(sizes > 0, sizes, abs(start.at.constraints))
        self.weights = 1 / np.where(sizes > 0, sizes, 1.0)
        self.has_succeeded = start.is_feasible

    def search(self, model: Linearisation) -> tuple[np.ndarray, bool]:
        """Return the point of least violation from here, and whether it is all but feasible."""
        found = self._least_violation(model.at, model.reach)
        if not (self.has_succeeded or self._is_restored(found, model)):
            # The point may be a maximum of the violation, or a hollow into which the loss has led.
            start = self._start
            nudge = _NUDGE * start.reach * generic_direction(len(found.x))
            again = self._least_violation(self._program.values(start.at.x + nudge), model.reach)
            found = min(found, again, key=self._distance)
        is_restored = self._is_restored(found, model)
        self.has_succeeded |= is_restored
        return found.x, is_restored

    def _least_violation(self, best: Values, reach: np.ndarray) -> Values:
        """Search near a point first, since a violation is just as well removed by a wild leap."""
        for multiple in _RADII if best.is_finite else ():
            radius = multiple * reach
            found = self._program.values(self._fit(best.x, self.weights, radius))
            has_gained = self._distance(found) < _WORTH_GOING_FARTHER * self._distance(best)
            is_held_back = (abs(found.x - best.x) > radius / 2).any()
            if has_gained or not is_held_back:
                best = found
            if not is_held_back:
                break
        return best

    def _distance(self, at: Values) -> float:
        return float(np.linalg.norm(self._program.violations(at.constraints) * self.weights))

    def _is_restored(self, at: Values, before: Linearisation) -> bool:
        """Whether the violations have lost half their digits, or are within rounding as it was."""
        has_fallen = self._distance(at) <= self._program.eps**0.5 * self._distance(before.at)
        violations = self._program.violations(at.constraints)
        return has_fallen or bool((violations <= _ROUNDING_MARGIN * before.rounding).all())
