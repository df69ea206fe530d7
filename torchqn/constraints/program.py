"""The units of a constrained problem's variables, and the length of its first step.

A point of a constrained problem, and the quadratic program that gives the step from it.

A small constrained problem, whose values and derivatives come to the host as arrays.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchqn.constraints.constraint import ConstrainedValues
from torchqn.constraints.quadratic import LinearConstraints, QuadraticSolution, solve_quadratic
from torchqn.core.device import send, to_host
from torchqn.core.errors import CallPurpose
from torchqn.derivatives import EvaluatedRows, FunctionOfX, GradientByDifferences, OneFunction


class Values(NamedTuple):
    """The loss and the constraints at x."""

    x: np.ndarray
    loss: float
    constraints: np.ndarray
    parts: list[Tensor]  # as each function gave them, by which it finds their graph

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.loss) and np.isfinite(self.constraints).all())


class Derivatives(NamedTuple):
    """The loss's gradient and the constraints' Jacobian."""

    gradient: np.ndarray
    jacobian: np.ndarray
    accuracy: float  # relative

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.gradient).all() and np.isfinite(self.jacobian).all())

    def of_lagrangian(self, multipliers: np.ndarray) -> np.ndarray:
        """Return ∇f + Σ λ∇c."""
        gradient: np.ndarray = self.gradient + multipliers @ self.jacobian
        return gradient

    def error_along(self, d: np.ndarray, multipliers: np.ndarray) -> float:
        """Return the error of the Lagrangian's slope along d, from the size of its terms."""
        terms = abs(self.gradient) + abs(multipliers) @ abs(self.jacobian)
        return float(self.accuracy * terms @ abs(d))


class NonlinearProgram:
    """Minimise a loss, with `lower` ≤ c(x) ≤ `upper` and `least` ≤ x ≤ `most`.

    Attributes:
        n_points: At how many points the functions have been evaluated, differences aside.
        n_slopes: At how many their derivatives have been taken.
    """

    def __init__(
        self,
        loss: OneFunction,
        sign: int,
        constraints: Sequence[OneFunction],
        first: ConstrainedValues | None,
    ) -> None:
        """The loss is minimised with this `sign`. `first` has any constraints' limits."""
        self._functions = [loss, *constraints]
        self._sign = sign
        self._like = loss.x0
        self._gradient: GradientByDifferences | None = None
        self.lower = _as_array(first.lower) if first else np.zeros(0)
        self.upper = _as_array(first.upper) if first else np.zeros(0)
        self.start = _as_array(loss.x0[0])
        endless = np.full_like(self.start, np.inf)
        self.least = -endless if loss.box is None else _as_array(loss.box.lower[0])
        self.most = endless if loss.box is None else _as_array(loss.box.upper[0])
        self.n_points = 0
        self.n_slopes = 0

    @property
    def eps(self) -> float:
        """Of the coarsest dtype among the variables and the values."""
        return max(function.eps for function in self._functions)

    @property
    def takes_differences(self) -> bool:
        return not all(f.jacobians.supplied or f.jacobians.ways for f in self._functions)

    @property
    def first_curvatures(self) -> np.ndarray:
        """Of the loss along each variable, where differences have shown it, and otherwise NaN."""
        known = None if self._gradient is None else self._gradient.first_curvatures
        return np.full_like(self.start, np.nan) if known is None else _as_array(known)

    def as_row(self, x: np.ndarray) -> Tensor:
        """Return x as the functions take it."""
        return send(x, self._like.dtype, self._like.device)[None]

    def rounded(self, x: np.ndarray) -> np.ndarray:
        """Return the nearest point within the bounds that the variables' dtype can hold."""
        return torch.from_numpy(x.clip(self.least, self.most)).to(self._like.dtype).double().numpy()

    def violations(self, values: np.ndarray) -> np.ndarray:
        """Return how far each constraint's value lies outside its limits."""
        distances: np.ndarray = abs(values - values.clip(self.lower, self.upper))
        return distances

    def values(self, x: np.ndarray, visit: CallPurpose = CallPurpose.TRIAL) -> Values:
        """Evaluate at x, rounded. Values outside the domain are NaN."""
        self.n_points += 1
        x = self.rounded(x)
        row = self.as_row(x)
        parts = [f.values(row, f.rows, visit=visit, keep=True) for f in self._functions]
        numbers = np.concatenate([_as_array(part[0]) for part in parts])
        return Values(x, self._sign * float(numbers[0]), numbers[1:], parts)

    def slopes(self, at: Values, one_sided: bool = False, is_doubted: bool = False) -> Derivatives:
        """Differentiate. Any differences may be `one_sided`, for half the calls and the digits.

        If earlier ones are doubted, their steps are adapted anew.
        """
        self.n_slopes += 1
        row = self.as_row(at.x)
        pairs = zip(self._functions, at.parts, strict=True)
        points = [EvaluatedRows(function, row, function.rows, values) for function, values in pairs]
        blocks = [self._jacobian(point, one_sided, is_doubted) for point in points]
        matrix = np.concatenate([_as_array(block) for block in blocks])
        digits = 1.0
        if self.takes_differences:
            digits = 1 / 2 if one_sided else 2 / 3
        return Derivatives(self._sign * matrix[0], matrix[1:], self.eps**digits)

    def _jacobian(self, at: EvaluatedRows, one_sided: bool, is_doubted: bool) -> Tensor:
        function = at.function
        jacobians = function.jacobians
        user = function.user
        is_loss = function is self._functions[0]
        if is_loss and isinstance(user, FunctionOfX) and user.is_numpy and not jacobians.supplied:
            # A loss has differences of its own, which suit a minimum.
            self._gradient = self._gradient or GradientByDifferences(user, function)
            x = self._functions[0].as_given(at.x)
            if one_sided:
                return self._gradient.one_sided(x, at.values)[None]
            return self._gradient.central(x, at.values, keeps_steps=not is_doubted)[None]
        jacobians.is_one_sided = one_sided
        matrix = jacobians.slopes(at).jacobian.matrix
        jacobians.is_one_sided = False
        return jacobians.fill_gaps(at, matrix)[0]


def _as_array(values: Tensor) -> np.ndarray:
    return to_host(values.detach()).numpy()


_ROUNDINGS = 8  # of a value's terms, that it may be off by
_DEPENDENCE = 30  # times the Jacobian's error, that sets a gradient apart from the others' span


class SqpStep(NamedTuple):
    """The solution of the quadratic program."""

    d: np.ndarray
    solution: (
        QuadraticSolution  # for u, where d = Mu. Its rows are the constraints, and then the bounds
    )
    multipliers: np.ndarray  # of the constraints
    gain: float  # that the model predicts, with each violation at its multiplier's price
    share: float  # of each violation, that it removes

    @property
    def along(self) -> np.ndarray:
        """The part of u that keeps the active rows as they are."""
        return _along(self.solution)


class Linearisation:
    """The functions to first order at one point, and what rounding hides of them there."""

    def __init__(
        self, program: NonlinearProgram, at: Values, slopes: Derivatives, reach: np.ndarray
    ) -> None:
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

    def leaves_violation(self, step: SqpStep) -> bool:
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

    def step(self, factor: np.ndarray, share: float = 1.0) -> SqpStep | None:
        """Return the step that removes this share of each violation, or None if none can.

        `factor` is the M of B⁻¹ = MMᵀ.
        """
        program = self.program
        nearest = self.at.constraints.clip(program.lower, program.upper)
        relaxed = self.at.constraints + (1 - share) * (nearest - self.at.constraints)
        values = np.concatenate([relaxed, self.at.x])
        rows = LinearConstraints(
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
        return SqpStep(d, solution, solution.multipliers[:count], gain, share)


def generic_direction(size: int) -> np.ndarray:
    """Return a fixed vector that no symmetry of a problem is likely to share."""
    direction: np.ndarray = np.sin(np.arange(1.0, size + 1))
    return direction


def _along(solution: QuadraticSolution) -> np.ndarray:
    part: np.ndarray = solution.u - solution.basis @ (solution.u @ solution.basis)
    return part


_REWEIGHTINGS = 8
_PRIOR = 0.3  # the weight of the guess that all units are alike, where one observation has 1
_TOLERATED = 1.0  # decades, by which variables in the same unit seem to differ by chance


def variable_units(
    program: NonlinearProgram, at: Values, slopes: Derivatives, curvatures: np.ndarray
) -> np.ndarray:
    """Return a scale for each variable, up to a common factor.

    Each gradient, the start, the bounds and any known curvatures tell of the units' ratios. As in
    Curtis and Reid's scaling of a matrix their logarithms are fitted, but here in the 1-norm,
    since any one entry may be nearly zero by chance.
    """
    sizes = [1 / slopes.gradient, *(1 / slopes.jacobian), at.x, program.most - program.least]
    sizes += [curvatures**-0.5] * 2  # which is seldom zero by chance
    logs = np.log10(abs(np.array(sizes)))
    is_known = np.isfinite(logs)
    is_known &= is_known.sum(axis=1, keepdims=True) > 1  # one entry has no ratio
    logs = np.vstack([np.where(is_known, logs, 0.0), np.zeros_like(at.x)])
    trust = np.vstack([is_known, np.full_like(at.x, _PRIOR)])
    telling = trust.any(axis=1)
    logs = logs[telling]
    trust = trust[telling]
    weights = trust
    for _ in range(_REWEIGHTINGS):
        decades, misfits = _fit_columns(logs, weights)
        weights = trust / np.maximum(abs(misfits), _TOLERATED / 10)
    decades -= np.median(decades)
    units: np.ndarray = 10 ** (decades - decades.clip(-_TOLERATED, _TOLERATED))
    return units


def _fit_columns(table: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit each entry by a term for its row plus one for its column. Return those, and the rest."""
    shares = weights / weights.sum(axis=1, keepdims=True)
    centred = table - (shares * table).sum(axis=1, keepdims=True)
    normal = np.diag(weights.sum(axis=0)) - weights.T @ shares
    # The matrix of ones settles the common term, which the fit leaves open.
    columns = np.linalg.solve(normal + 1, (weights * centred).sum(axis=0))
    return columns, centred - columns + (shares @ columns)[:, None]


def first_length(
    program: NonlinearProgram, at: Values, slopes: Derivatives, units: np.ndarray
) -> float:
    """Guess how far the solution is, in these units, from the constraints and from the loss."""
    extent = float(np.linalg.norm(at.x / units))
    distances = program.violations(at.constraints) / np.linalg.norm(slopes.jacobian * units, axis=1)
    is_telling = np.isfinite(distances) & (distances > program.eps**0.5 * extent)
    to_constraints = distances[is_telling].max(initial=0.0)
    slope = np.linalg.norm(slopes.gradient * units)
    to_zero_loss = min(2 * abs(at.loss) / slope if slope else 0.0, extent or np.inf)
    return float(max(min(to_constraints, extent or np.inf), to_zero_loss) or extent or 1.0)
