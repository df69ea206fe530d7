"""The problem that SQP solves, its linearisation at a point, and the scales of its variables.

`NonlinearProgram` brings the values and derivatives of the loss f and of the m constraints c to the
host, as float64 arrays. `Linearisation` holds them at one point, and gives the step d from there by
the quadratic subproblem (Nocedal and Wright, section 18.1):

    minimise ∇fᵀd + dᵀBd/2, with lower ≤ c + Jd ≤ upper, and x + d within its bounds.

B estimates the Hessian of the Lagrangian. It is kept as a factor M with B⁻¹ = MMᵀ, and the
subproblem is solved for the u with d = Mu, in which B is the identity.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchqn.constraints.constraint import ConstrainedValues, distance_to_solution
from torchqn.constraints.quadratic import LinearConstraints, QuadraticSolution, solve_quadratic
from torchqn.core.device import send, to_host
from torchqn.core.errors import CallPurpose
from torchqn.derivatives import EvaluatedRows, FunctionOfX, GradientByDifferences, OneFunction

_ROUNDINGS = 8  # A value may be off by so many roundings of its terms.
# A gradient is independent of others if it leaves their span by this multiple of J's error.
_RANK_MARGIN = 30

# The fit of the variables' units is in the 1-norm, by so many reweighted least-squares fits.
_REWEIGHTINGS = 8
_LEAST_MISFIT = 0.1  # A smaller misfit, in decades, earns no higher weight.
_PRIOR_WEIGHT = 0.3  # The guess that all units are alike has this weight, and an observation has 1.
_CHANCE_DECADES = 1.0  # Variables in the same unit seem to differ by so many decades by chance.


class Values(NamedTuple):
    """The loss and the constraints at one point.

    Attributes:
        x: The point, of shape (n,).
        loss: f, with the sign that is minimised.
        constraints: c, of shape (m,).
        outputs: The tensor that each function gave, by which it finds the graph that it has kept.
    """

    x: np.ndarray
    loss: float
    constraints: np.ndarray
    outputs: list[Tensor]

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.loss) and np.isfinite(self.constraints).all())


class Derivatives(NamedTuple):
    """The gradient ∇f of shape (n,), the Jacobian J of shape (m, n), and their relative error."""

    gradient: np.ndarray
    jacobian: np.ndarray
    relative_error: float

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.gradient).all() and np.isfinite(self.jacobian).all())

    def of_lagrangian(self, multipliers: np.ndarray) -> np.ndarray:
        """Return ∇f + Σ λ∇c."""
        gradient: np.ndarray = self.gradient + multipliers @ self.jacobian
        return gradient

    def slope_error(self, d: np.ndarray, multipliers: np.ndarray) -> float:
        """Return the error of the Lagrangian's slope along d, from the size of its terms."""
        terms = abs(self.gradient) + abs(multipliers) @ abs(self.jacobian)
        return float(self.relative_error * terms @ abs(d))


class NonlinearProgram:
    """The problem of minimising f, with `lower` ≤ c(x) ≤ `upper` and `x_lower` ≤ x ≤ `x_upper`.

    Args:
        loss: The user's loss, with the start and the bounds.
        sign: −1 if that is maximised, and otherwise 1.
        constraints: The functions of the constraints.
        limits: Holds the constraints' limits, or is None if there are no constraints.

    Attributes:
        n_points: At how many points the functions have been evaluated, differences aside.
        n_derivatives: At how many their derivatives have been taken.
    """

    def __init__(
        self,
        loss: OneFunction,
        sign: int,
        constraints: Sequence[OneFunction],
        limits: ConstrainedValues | None,
    ) -> None:
        self._loss = loss
        self._functions = [loss, *constraints]
        self._sign = sign
        self._loss_differences: GradientByDifferences | None = None
        self.lower = _as_array(limits.lower) if limits else np.zeros(0)
        self.upper = _as_array(limits.upper) if limits else np.zeros(0)
        self.start = _as_array(loss.x0[0])
        infinite = np.full_like(self.start, np.inf)
        self.x_lower = -infinite if loss.box is None else _as_array(loss.box.lower[0])
        self.x_upper = infinite if loss.box is None else _as_array(loss.box.upper[0])
        self.n_points = 0
        self.n_derivatives = 0

    @property
    def eps(self) -> float:
        """The machine epsilon of the coarsest dtype among the variables and the values."""
        return max(function.eps for function in self._functions)

    @property
    def takes_differences(self) -> bool:
        """Whether any function has neither a `jac` nor derivatives by autograd."""
        return not all(f.jacobians.supplied or f.jacobians.autograd_ways for f in self._functions)

    @property
    def first_curvatures(self) -> np.ndarray:
        """The loss's curvature along each variable, if differences have shown it, or else NaN."""
        differences = self._loss_differences
        curvatures = None if differences is None else differences.first_curvatures
        return np.full_like(self.start, np.nan) if curvatures is None else _as_array(curvatures)

    def as_row(self, x: np.ndarray) -> Tensor:
        """Return x as the functions take it, which is as a tensor of shape (1, n)."""
        return send(x, self._loss.x0.dtype, self._loss.x0.device)[None]

    def violations(self, values: np.ndarray) -> np.ndarray:
        """Return how far each constraint's value lies outside its limits."""
        distances: np.ndarray = abs(values - values.clip(self.lower, self.upper))
        return distances

    def evaluate(self, x: np.ndarray, purpose: CallPurpose = CallPurpose.TRIAL) -> Values:
        """Evaluate at the nearest point within the bounds that the variables' dtype can hold.

        Outside the functions' domain the values are NaN.
        """
        self.n_points += 1
        x = x.clip(self.x_lower, self.x_upper)
        x = torch.from_numpy(x).to(self._loss.x0.dtype).double().numpy()
        row = self.as_row(x)
        outputs = [f.values(row, f.rows, visit=purpose, keep=True) for f in self._functions]
        numbers = np.concatenate([_as_array(output[0]) for output in outputs])
        return Values(x, self._sign * float(numbers[0]), numbers[1:], outputs)

    def differentiate(
        self, point: Values, one_sided: bool = False, adapts_steps: bool = False
    ) -> Derivatives:
        """Return the derivatives at a point.

        Args:
            point: Where they are taken.
            one_sided: Whether any differences may be one-sided, for half the calls and half of the
                digits. Central ones have two thirds of the digits.
            adapts_steps: Whether the loss's differences choose their steps anew.
        """
        self.n_derivatives += 1
        row = self.as_row(point.x)
        blocks = [
            self._jacobian(EvaluatedRows(f, row, f.rows, output), one_sided, adapts_steps)
            for f, output in zip(self._functions, point.outputs, strict=True)
        ]
        matrix = np.concatenate([_as_array(block) for block in blocks])
        digits = 1.0
        if self.takes_differences:
            digits = 1 / 2 if one_sided else 2 / 3
        return Derivatives(self._sign * matrix[0], matrix[1:], self.eps**digits)

    def _jacobian(self, point: EvaluatedRows, one_sided: bool, adapts_steps: bool) -> Tensor:
        """Return the Jacobian of one function, with a row for each of its values.

        Unlike `DifferentiableConstraint`, this spends no calls on checking it against differences.
        """
        function = point.function
        jacobians = function.jacobians
        user = function.user
        is_loss = function is self._loss
        if is_loss and isinstance(user, FunctionOfX) and user.is_numpy and not jacobians.supplied:
            # A loss has differences of its own, which suit a minimum.
            differences = self._loss_differences or GradientByDifferences(user, function)
            self._loss_differences = differences
            x = self._loss.shaped_like_start(point.x)
            if one_sided:
                return differences.one_sided(x, point.values)[None]
            return differences.central(x, point.values, keeps_steps=not adapts_steps)[None]
        matrix = jacobians.slopes(point, one_sided).jacobian.matrix
        return jacobians.fill_gaps(point, matrix)[0]


def _as_array(values: Tensor) -> np.ndarray:
    return to_host(values.detach()).numpy()


class SqpStep(NamedTuple):
    """The solution of a quadratic subproblem.

    Attributes:
        d: The step, of shape (n,).
        solution: The same in u, where d = Mu. Its rows are the constraints, and then the bounds.
        multipliers: Those of the constraints, of shape (m,).
        gain: The decrease that the model predicts, with each violation priced at its multiplier.
    """

    d: np.ndarray
    solution: QuadraticSolution
    multipliers: np.ndarray
    gain: float


class Linearisation:
    """The functions to first order at one point, and the rounding of their values there.

    Attributes:
        typical_x: The largest that each variable has been, or has been expected to be.
        sizes: |x|, with a floor from `typical_x`, since zero has no last digit.
        violations: How far each constraint lies outside its limits.
        is_free: Which variables are strictly within their bounds.
    """

    def __init__(
        self,
        program: NonlinearProgram,
        point: Values,
        derivatives: Derivatives,
        typical_x: np.ndarray,
    ) -> None:
        self.program = program
        self.point = point
        self.derivatives = derivatives
        self.typical_x = typical_x
        self.sizes = np.maximum(abs(point.x), program.eps ** (1 / 3) * typical_x)
        self.violations = program.violations(point.constraints)
        self.is_free = (program.x_lower < point.x) & (point.x < program.x_upper)

    @cached_property
    def term_sizes(self) -> np.ndarray:
        """|J||x| + |c|, which is the size of the terms that each constraint is a sum of."""
        jacobian = self.derivatives.jacobian
        terms: np.ndarray = abs(jacobian) @ self.sizes + abs(self.point.constraints)
        return terms

    @property
    def rounding(self) -> np.ndarray:
        """The rounding error that each constraint's value may have."""
        errors: np.ndarray = _ROUNDINGS * self.program.eps * self.term_sizes
        return errors

    @property
    def is_feasible(self) -> bool:
        """Whether every constraint holds up to its rounding."""
        return bool((self.violations <= self.rounding).all())

    @property
    def is_nearly_feasible(self) -> bool:
        """Whether every constraint holds to two thirds of the digits of its terms."""
        return bool((self.violations <= self.program.eps ** (2 / 3) * self.term_sizes).all())

    @property
    def to_limits(self) -> np.ndarray:
        """How far each constraint is from its nearer limit, on either side of that."""
        limits = np.array([self.program.lower, self.program.upper])
        distances: np.ndarray = abs(self.point.constraints - limits).min(axis=0)
        return distances

    def violations_after(self, d: np.ndarray) -> np.ndarray:
        """Return the violations that the linearised constraints have after this step."""
        return self.program.violations(self.point.constraints + self.derivatives.jacobian @ d)

    def leaves_violation(self, step: SqpStep) -> bool:
        """Return whether the step ignores a violated constraint, as one that contradicts others."""
        remaining = self.violations_after(step.d)
        beyond_rounding = self.program.eps ** (1 / 3) * self.term_sizes
        return bool((remaining > np.maximum(self.violations / 2, beyond_rounding)).any())

    def optimality(self, multipliers: np.ndarray) -> float:
        """Return the largest entry of the Lagrangian's gradient that no bound blocks."""
        gradient = self.derivatives.of_lagrangian(multipliers)
        downhill_bounds = np.where(gradient > 0, self.program.x_lower, self.program.x_upper)
        return float(abs(gradient * (self.point.x != downhill_bounds)).max())

    def merit_rounding(self, weights: np.ndarray) -> float:
        """Return the rounding of the loss, plus that of the constraints with these weights."""
        # A variable on its bound has no rounding, however steep the loss is there, as √x at zero.
        sizes = np.where(self.is_free, self.sizes, abs(self.point.x))
        terms = abs(self.point.loss) + abs(self.derivatives.gradient) @ sizes
        return float(_ROUNDINGS * self.program.eps * terms + abs(weights) @ self.rounding)

    def lagrangian_change(self, trial: Values, multipliers: np.ndarray) -> float:
        """Return by how much f + λᵀc is higher at a trial point than here."""
        constraint_change = trial.constraints - self.point.constraints
        change: float = trial.loss - self.point.loss + multipliers @ constraint_change
        return change

    def solve_subproblem(
        self, factor: np.ndarray, keeps_violations: bool = False
    ) -> SqpStep | None:
        """Return the step, or None if the linearised constraints contradict each other.

        `factor` is the M of B⁻¹ = MMᵀ. With `keeps_violations` the step need not remove any
        violation, but may make none worse.
        """
        program = self.program
        constraints = self.point.constraints
        if keeps_violations:
            constraints = constraints.clip(program.lower, program.upper)
        values = np.concatenate([constraints, self.point.x])
        rows = LinearConstraints(
            matrix=np.vstack([self.derivatives.jacobian @ factor, factor]),
            lower=np.concatenate([program.lower, program.x_lower]) - values,
            upper=np.concatenate([program.upper, program.x_upper]) - values,
            slack=np.concatenate([self.rounding / 2, program.eps * self.sizes]),
        )
        gradient = self.derivatives.gradient @ factor
        if not (np.isfinite(rows.matrix).all() and np.isfinite(gradient).all()):
            return None
        solution = solve_quadratic(gradient, rows, _RANK_MARGIN * self.derivatives.relative_error)
        if solution is None or not np.isfinite(solution.u).all():
            return None

        # A variable lands exactly on its bound, whatever the product Mu has rounded.
        m = len(constraints)
        d = factor @ solution.u
        on_bound = [row - m for row in solution.active if row >= m]
        to_bound = np.where(solution.multipliers > 0, rows.upper, rows.lower)[m:]
        d[on_bound] = np.where(solution.multipliers[m:] != 0, to_bound, d)[on_bound]

        tangential = solution.tangential
        normal_gain = abs(solution.multipliers) @ abs(rows.matrix @ solution.u)
        gain = float(tangential @ tangential / 2 + normal_gain)
        return SqpStep(d, solution, solution.multipliers[:m], gain)


def variable_units(
    program: NonlinearProgram, point: Values, derivatives: Derivatives, curvatures: np.ndarray
) -> np.ndarray:
    """Return a scale for each variable, up to a common factor.

    Each gradient, the point, the bounds and any known curvatures tell of the units' ratios. As in
    Curtis and Reid's scaling of a matrix their logarithms are fitted, but here in the 1-norm,
    since any one entry may be nearly zero by chance.
    """
    widths = program.x_upper - program.x_lower
    observations = [1 / derivatives.gradient, *(1 / derivatives.jacobian), point.x, widths]
    observations += [curvatures**-0.5] * 2  # these count twice, being seldom zero by chance
    logs = np.log10(abs(np.array(observations)))
    is_known = np.isfinite(logs)
    is_known &= is_known.sum(axis=1, keepdims=True) > 1  # one entry has no ratio

    # A last row holds the guess that all units are alike.
    logs = np.vstack([np.where(is_known, logs, 0.0), np.zeros_like(point.x)])
    trust = np.vstack([is_known, np.full_like(point.x, _PRIOR_WEIGHT)])
    is_informative = trust.any(axis=1)
    logs = logs[is_informative]
    trust = trust[is_informative]

    weights = trust
    for _ in range(_REWEIGHTINGS):
        decades, misfits = _fit_columns(logs, weights)
        weights = trust / np.maximum(abs(misfits), _LEAST_MISFIT)
    decades -= np.median(decades)
    units: np.ndarray = 10 ** (decades - decades.clip(-_CHANCE_DECADES, _CHANCE_DECADES))
    return units


def _fit_columns(table: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit each entry by a term for its row plus one for its column, in weighted least squares.

    Returns the columns' terms, and the misfit of each entry.
    """
    shares = weights / weights.sum(axis=1, keepdims=True)
    centred = table - (shares * table).sum(axis=1, keepdims=True)
    normal = np.diag(weights.sum(axis=0)) - weights.T @ shares
    # The matrix of ones settles the common term, which the fit leaves open.
    columns = np.linalg.solve(normal + 1, (weights * centred).sum(axis=0))
    return columns, centred - columns + (shares @ columns)[:, None]


def first_step_length(
    program: NonlinearProgram, point: Values, derivatives: Derivatives, units: np.ndarray
) -> float:
    """Guess how far the solution is, in these units, from the constraints and from the loss."""
    x_norm = float(np.linalg.norm(point.x / units))
    row_norms = np.linalg.norm(derivatives.jacobian * units, axis=1)
    distances = program.violations(point.constraints) / row_norms
    is_informative = np.isfinite(distances) & (distances > program.eps**0.5 * x_norm)
    to_constraints = min(distances[is_informative].max(initial=0.0), x_norm or np.inf)
    gradient_norm = float(np.linalg.norm(derivatives.gradient * units))
    return distance_to_solution(to_constraints, point.loss, gradient_norm, x_norm)
