"""Looking for a feasible point without the loss, where the steps of SQP find none."""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from torchqn.methods.sqp.model import Model, generic_direction
from torchqn.problem.program import Values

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

    def __init__(self, start: Model, fit: Fit) -> None:
        self._start = start
        self._program = start.program
        self._fit = fit
        norms = np.linalg.norm(start.slopes.jacobian * start.reach, axis=1)
        sizes = np.maximum(norms, start.violations)
        sizes = np.where(sizes > 0, sizes, abs(start.at.constraints))
        self.weights = 1 / np.where(sizes > 0, sizes, 1.0)
        self.has_succeeded = start.is_feasible

    def search(self, model: Model) -> tuple[np.ndarray, bool]:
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

    def _is_restored(self, at: Values, before: Model) -> bool:
        """Whether the violations have lost half their digits, or are within rounding as it was."""
        has_fallen = self._distance(at) <= self._program.eps**0.5 * self._distance(before.at)
        violations = self._program.violations(at.constraints)
        return has_fallen or bool((violations <= _ROUNDING_MARGIN * before.rounding).all())
