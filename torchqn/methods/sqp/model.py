"""A point of a constrained problem, and the quadratic program that gives the step from it."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from torchqn.linalg.quadratic import Rows, Solution, solve_quadratic
from torchqn.problem.program import Program, Slopes, Values

_ROUNDINGS = 8  # of a value's terms, that it may be off by
_DEPENDENCE = 30  # times the Jacobian's error, that sets a gradient apart from the others' span


class Step(NamedTuple):
    """The solution of the quadratic program."""

    d: np.ndarray
    solution: Solution  # for u, where d = Mu. Its rows are the constraints, and then the bounds
    multipliers: np.ndarray  # of the constraints
    gain: float  # that the model predicts, with each violation at its multiplier's price
    share: float  # of each violation, that it removes

    @property
    def along(self) -> np.ndarray:
        """The part of u that keeps the active rows as they are."""
        return _along(self.solution)


class Model:
    """The functions to first order at one point, and what rounding hides of them there."""

    def __init__(self, program: Program, at: Values, slopes: Slopes, reach: np.ndarray) -> None:
        """`reach` is the largest that each variable has been, or has been expected to be."""
        self.program = program
        self.at = at
        self.slopes = slopes
        self.reach = reach
        self.violations = program.violations(at.constraints)
        self.is_free = (program.least < at.x) & (at.x < program.most)
        # Zero has no last digit, so what each variable has been sets a floor on its size.
        self.sizes = np.maximum(abs(at.x), program.eps ** (1 / 3) * reach)

    @cached_property
    def terms(self) -> np.ndarray:
        """The size of what each constraint is a sum of."""
        terms: np.ndarray = abs(self.slopes.jacobian) @ self.sizes + abs(self.at.constraints)
        return terms

    @property
    def rounding(self) -> np.ndarray:
        """Of each constraint."""
        errors: np.ndarray = _ROUNDINGS * self.program.eps * self.terms
        return errors

    @property
    def is_feasible(self) -> bool:
        return bool((self.violations <= self.rounding).all())

    @property
    def is_nearly_feasible(self) -> bool:
        return bool((self.violations <= self.program.eps ** (2 / 3) * self.terms).all())

    @property
    def room(self) -> np.ndarray:
        """How far each constraint is from its nearer limit, on either side of that."""
        limits = np.array([self.program.lower, self.program.upper])
        distances: np.ndarray = abs(self.at.constraints - limits).min(axis=0)
        return distances

    def leaves_violation(self, step: Step) -> bool:
        """Whether the step ignores a violated row, as it does one that contradicts the others."""
        left = self.program.violations(self.at.constraints + self.slopes.jacobian @ step.d)
        clear = self.program.eps ** (1 / 3) * self.terms
        return bool((left > np.maximum(self.violations / 2, clear)).any())

    def optimality(self, multipliers: np.ndarray) -> float:
        """Return the largest entry of the Lagrangian's gradient that no bound blocks."""
        gradient = self.slopes.of_lagrangian(multipliers)
        bounds = np.where(gradient > 0, self.program.least, self.program.most)
        return float(abs(gradient * (self.at.x != bounds)).max())

    def noise(self, weights: np.ndarray) -> float:
        """Return the rounding of the loss, plus that of the constraints with these weights."""
        # A variable on its bound has no rounding, however steep the loss is there.
        sizes = np.where(self.is_free, self.sizes, abs(self.at.x))
        terms = abs(self.at.loss) + abs(self.slopes.gradient) @ sizes
        return float(_ROUNDINGS * self.program.eps * terms + abs(weights) @ self.rounding)

    def step(self, factor: np.ndarray, share: float = 1.0) -> Step | None:
        """Return the step that removes this share of each violation, or None if none can.

        `factor` is the M of B⁻¹ = MMᵀ.
        """
        program = self.program
        nearest = self.at.constraints.clip(program.lower, program.upper)
        relaxed = self.at.constraints + (1 - share) * (nearest - self.at.constraints)
        values = np.concatenate([relaxed, self.at.x])
        rows = Rows(
            np.vstack([self.slopes.jacobian @ factor, factor]),
            np.concatenate([program.lower, program.least]) - values,
            np.concatenate([program.upper, program.most]) - values,
            np.concatenate([self.rounding / 2, program.eps * self.sizes]),
        )
        gradient = self.slopes.gradient @ factor
        if not (np.isfinite(rows.matrix).all() and np.isfinite(gradient).all()):
            return None
        solution = solve_quadratic(gradient, rows, _DEPENDENCE * self.slopes.accuracy)
        if solution is None or not np.isfinite(solution.u).all():
            return None
        count = len(self.violations)
        d = factor @ solution.u
        held = [row - count for row in solution.active if row >= count]
        # A variable lands exactly on its bound, whatever the product has rounded.
        to_bound = np.where(solution.multipliers > 0, rows.upper, rows.lower)[count:]
        d[held] = np.where(solution.multipliers[count:] != 0, to_bound, d)[held]
        along = _along(solution)
        to_limits = abs(solution.multipliers) @ abs(rows.matrix @ solution.u)
        gain = float(along @ along / 2 + to_limits)
        return Step(d, solution, solution.multipliers[:count], gain, share)


def generic_direction(size: int) -> np.ndarray:
    """Return a fixed vector that no symmetry of a problem is likely to share."""
    direction: np.ndarray = np.sin(np.arange(1.0, size + 1))
    return direction


def _along(solution: Solution) -> np.ndarray:
    part: np.ndarray = solution.u - solution.basis @ (solution.u @ solution.basis)
    return part
