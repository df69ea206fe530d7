"""How SQP finds its next point: by a line search along a step, or by feasibility restoration.

`search_merit` backtracks on Han and Powell's ℓ₁ merit function f + Σ μ·violation, with a
second-order correction (Nocedal and Wright, sections 18.3 and 15.6). Where the steps find no
feasible point, `Restoration` looks for one without the loss.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import torch

from torchqn.constraints.program import Linearisation, SqpStep, Values
from torchqn.core.errors import CallPurpose
from torchqn.core.vectors import asymmetric_direction

# Maps x, the weights of the violations and a radius to a least-squares point within that radius.
ViolationFit: TypeAlias = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]

_ARMIJO = 1e-4  # A step must gain this share of what its slope promises.
_MOST_TRIALS = 12
_LONGEST_STEP = 10.0  # No variable moves by more than this multiple of its typical size.
# A trial keeps at least this share of the length before it. Every second trial may go a power of
# this further, since the scale may be wrong by many orders.
_LEAST_BACKTRACK = 0.1
_NOISE_OVER_GAIN = 10  # The search ends once the noise is this multiple of what a trial promises.
_CLEAR_CHANGE = 100  # A trial that fails is still of use if its change is this multiple of noise.

# The search off a saddle changes its length by this factor, at most so many times.
_SADDLE_FACTOR = 10.0
_MOST_SADDLE_TRIALS = 8

_RADII = (10.0, 1e4, math.inf)  # Restoration tries these multiples of the typical sizes in turn.
_WORTH_MOVING = 0.99  # A fit that goes far must leave less than this share of the violation.
_NUDGE = 0.01  # A second restoration begins this share of the typical sizes from the start.
_WIDENINGS = 100.0 ** np.arange(16)  # Those sizes are multiplied by these until the move shows.
_ROUNDING_MARGIN = 4  # A fit ends less exactly on a constraint than a Newton step does.


class MeritTrial(NamedTuple):
    """A point that the search has tried, and the u with which Mu is the step to it."""

    point: Values
    u: np.ndarray
    is_accepted: bool = True


def search_merit(
    model: Linearisation,
    step: SqpStep,
    factor: np.ndarray,
    weights: np.ndarray,
    units: np.ndarray,
    noise: float,
) -> MeritTrial | None:
    """Backtrack along a step until the merit function meets the Armijo condition.

    Args:
        model: The point from which the step goes.
        step: The solution of its subproblem.
        factor: The M of B⁻¹ = MMᵀ.
        weights: The μ of the merit function.
        units: The scale of each variable.
        noise: The rise of the merit function that is put down to rounding.

    Returns:
        The first trial that meets the condition; or else the lowest, if that is clearly lower; or
        else the nearest that is clearly higher, marked as not accepted; or else None.
    """
    program = model.program
    point = model.point
    penalty = weights @ model.violations
    slope = model.derivatives.gradient @ step.d - penalty

    def merit_change(trial: Values) -> float:
        violations = program.violations(trial.constraints)
        if not trial.is_finite or _has_outrun_linearisation(model, trial, violations, units):
            return np.inf
        return float(trial.loss - point.loss + weights @ violations - penalty)

    length = min(1.0, _LONGEST_STEP / abs(step.d / model.typical_x).max())
    lowest = None
    lowest_change = -_CLEAR_CHANGE * noise
    nearest_higher = None
    for count in range(_MOST_TRIALS):
        u = length * step.solution.u
        trial = program.evaluate(point.x + length * step.d)
        change = merit_change(trial)
        sufficient = _ARMIJO * length * slope + noise
        if change <= sufficient:
            return MeritTrial(trial, u)
        if change < lowest_change:
            lowest = MeritTrial(trial, u)
            lowest_change = change
        elif _CLEAR_CHANGE * noise < change < np.inf:
            nearest_higher = MeritTrial(trial, u, is_accepted=False)

        if length == 1 and trial.is_finite and trial.loss - point.loss - penalty <= sufficient:
            # Only the constraints' curvature is to blame (the Maratos effect).
            correction = _second_order_correction(model, step, trial)
            if 0 < np.linalg.norm(correction) < np.linalg.norm(u) / 2:
                corrected = program.evaluate(trial.x + factor @ correction)
                if merit_change(corrected) <= sufficient:
                    return MeritTrial(corrected, u + correction)

        by_parabola = -slope * length / (2 * (change - slope * length))
        least = _LEAST_BACKTRACK ** (1 + count // 2)
        length *= np.clip(by_parabola, least, 0.5) if change < np.inf else least**0.5
        if -length * slope <= noise / _NOISE_OVER_GAIN:
            break
    # No fall can keep up with an infinite slope, such as that of √x at zero.
    return lowest or nearest_higher


def _has_outrun_linearisation(
    model: Linearisation, trial: Values, violations: np.ndarray, units: np.ndarray
) -> bool:
    """Return whether a constraint has ended farther from its limit than the step is long.

    Its linear model then says nothing, and a loss may fall without end outside the constraints.
    """
    step_length = np.linalg.norm((trial.x - model.point.x) / units)
    linear_change = step_length * np.linalg.norm(model.derivatives.jacobian * units, axis=1)
    return bool((violations > 2 * model.to_limits + linear_change + model.rounding).any())


def _second_order_correction(model: Linearisation, step: SqpStep, trial: Values) -> np.ndarray:
    """Return the shortest u that undoes what the active constraints' linear models missed."""
    predicted = model.point.constraints + model.derivatives.jacobian @ (trial.x - model.point.x)
    missed = np.concatenate([trial.constraints - predicted, np.zeros_like(trial.x)])
    correction: np.ndarray = -step.solution.pseudoinverse @ missed[step.solution.active]
    return correction


def search_off_saddle(
    model: Linearisation, step: SqpStep, d: np.ndarray, noise: float
) -> tuple[Values, float]:
    """Return a point along a direction of negative curvature, and its multiple of d.

    A variable without a slope has shown nothing of its unit, so d may be wrong by many orders. From
    too far a run can come straight back, and from too near it sees no gain. So d is shortened until
    the curvature lowers the Lagrangian, or lengthened until that shows in half of the digits.
    """
    program = model.program
    slope = model.derivatives.of_lagrangian(step.multipliers) @ d
    first = program.evaluate(model.point.x + d)
    lowest = (first, 1.0)
    lowest_change = model.lagrangian_change(first, step.multipliers) - slope
    is_too_long = not lowest_change <= noise
    if is_too_long:
        lowest_change = -noise
    length = 1.0
    for _ in range(_MOST_SADDLE_TRIALS):
        if lowest_change < -noise / np.sqrt(program.eps):
            break
        length *= 1 / _SADDLE_FACTOR if is_too_long else _SADDLE_FACTOR
        trial = program.evaluate(model.point.x + length * d, CallPurpose.PROBE)
        change = model.lagrangian_change(trial, step.multipliers) - length * slope
        if change < lowest_change:
            lowest = (trial, length)
            lowest_change = change
        elif not (is_too_long or change <= noise):
            break
    return lowest


class Restoration:
    """Looks for a feasible point, by minimising the squared violations without the loss.

    Attributes:
        weights: The factors that turn each violation into a distance, as the start shows them.
        has_succeeded: Whether a feasible point is known to exist.
    """

    def __init__(self, start: Linearisation, fit: ViolationFit) -> None:
        self._start = start
        self._program = start.program
        self._fit = fit
        row_norms = np.linalg.norm(start.derivatives.jacobian * start.typical_x, axis=1)
        sizes = np.maximum(row_norms, start.violations)
        sizes = np.where(sizes > 0, sizes, abs(start.point.constraints))
        self.weights = 1 / np.where(sizes > 0, sizes, 1.0)
        self.has_succeeded = start.is_feasible

    def search(self, model: Linearisation) -> tuple[np.ndarray, bool]:
        """Return the point of least violation from here, and whether it is all but feasible."""
        best = self._least_violation(model.point, model.typical_x)
        if not (self.has_succeeded or self._is_restored(best, model)):
            # The point may be a maximum of the violation, or a local minimum of it into which the
            # loss has led. So try from beside the start too.
            beside_start, typical_x = self._beside_start()
            second = self._least_violation(beside_start, np.maximum(model.typical_x, typical_x))
            best = min(best, second, key=self._infeasibility)
        is_restored = self._is_restored(best, model)
        self.has_succeeded |= is_restored
        return best.x, is_restored

    def _beside_start(self) -> tuple[Values, np.ndarray]:
        """Return a point beside the start with another violation, and the sizes that this took.

        A start of 1e-12 within the unit circle is so tiny that no move of its own size shows.
        """
        start = self._start
        pattern = asymmetric_direction(torch.from_numpy(start.point.x)).numpy()
        at_start = self._infeasibility(start.point)
        for widening in _WIDENINGS:
            typical_x = widening * start.typical_x
            point = self._program.evaluate(start.point.x + _NUDGE * typical_x * pattern)
            if not abs(self._infeasibility(point) - at_start) <= self._program.eps**0.5 * at_start:
                break
        return point, typical_x

    def _least_violation(self, start: Values, typical_x: np.ndarray) -> Values:
        """Fit within ever wider radii, since a leap far out removes a violation just as well.

        And from where a constraint is nearly flat, as a circle is near its centre, a fit with no
        radius overshoots until it gives up.
        """
        if not start.is_finite:
            return start
        best = start
        for multiple in _RADII:
            radius = multiple * typical_x
            fitted = self._program.evaluate(self._fit(best.x, self.weights, radius))
            was_limited_by_radius = (abs(fitted.x - best.x) > radius / 2).any()
            if not was_limited_by_radius:
                return fitted
            if self._infeasibility(fitted) < _WORTH_MOVING * self._infeasibility(best):
                best = fitted
        return best

    def _infeasibility(self, point: Values) -> float:
        """Return the norm of the weighted violations."""
        return float(np.linalg.norm(self._program.violations(point.constraints) * self.weights))

    def _is_restored(self, point: Values, before: Linearisation) -> bool:
        """Return whether the violations have fallen by √ε, or to the rounding of `before`."""
        enough = self._program.eps**0.5 * self._infeasibility(before.point)
        if self._infeasibility(point) <= enough:
            return True
        violations = self._program.violations(point.constraints)
        return bool((violations <= _ROUNDING_MARGIN * before.rounding).all())
