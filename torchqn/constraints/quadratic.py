"""Small strictly convex quadratic programs, by the dual method of Goldfarb and Idnani (1983).

`solve_quadratic` minimises hᵀu + ‖u‖²/2 with lower ≤ Au ≤ upper, on the host. It starts from the
minimum under the equalities alone and adds one violated row at a time to the active set, so it
needs no feasible start. A has m rows and n columns.
"""

from typing import NamedTuple

import numpy as np

_EPS = float(np.finfo(float).eps)
_ROUNDINGS_OF_U = 16  # A unit row that is violated by so many roundings of ‖u‖ counts as met.
_MOST_ADDITIONS_A_ROW = 5  # More changes of the active set than this for each row are a cycle.


class LinearConstraints(NamedTuple):
    """The conditions lower ≤ Au ≤ upper, where each row may be violated by its `slack`."""

    matrix: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    slack: np.ndarray


class QuadraticSolution(NamedTuple):
    """A minimum, at which h + u + Aᵀλ = 0.

    Attributes:
        u: The point, of shape (n,).
        multipliers: λ, of shape (m,). It is positive at an upper limit and negative at a lower one.
        active: The indices of k independent rows that are at a limit.
        basis: Orthonormal columns that span those rows, of shape (n, k).
        pseudoinverse: Maps changes of those rows' values to the shortest u that makes them.
    """

    u: np.ndarray
    multipliers: np.ndarray
    active: list[int]
    basis: np.ndarray
    pseudoinverse: np.ndarray

    @property
    def tangential(self) -> np.ndarray:
        """The part of u that leaves the values of the active rows as they are."""
        part: np.ndarray = self.u - self.basis @ (self.u @ self.basis)
        return part


def solve_quadratic(
    h: np.ndarray, rows: LinearConstraints, rank_tolerance: float
) -> QuadraticSolution | None:
    """Return the minimum, or None if the inequalities contradict the other rows.

    A unit row with no more than `rank_tolerance` outside the span of others counts as dependent on
    them. A row that depends on the equalities is left out, whether it agrees with them or not.
    """
    norms = np.linalg.norm(rows.matrix, axis=1)
    divisors = np.where(norms > 0, norms, 1.0)
    matrix = rows.matrix / divisors[:, None]
    lower = rows.lower / divisors
    upper = rows.upper / divisors
    slack = rows.slack / divisors

    is_equality = lower == upper
    active = _ActiveSet(len(h), is_equality, rank_tolerance)
    for row in np.flatnonzero(is_equality).tolist():
        _, outside = active.decompose(matrix[row])
        if np.linalg.norm(outside) > rank_tolerance:
            active.add(row, 1.0, matrix[row], lower[row])
    outside = matrix - matrix @ active.q @ active.q.T
    depends_on_equalities = (np.linalg.norm(outside, axis=1) <= rank_tolerance) & (norms > 0)
    is_left_out = is_equality | depends_on_equalities

    for _ in range(_MOST_ADDITIONS_A_ROW * len(matrix)):
        u, duals = active.minimum(h)
        values = matrix @ u
        violations = np.maximum(lower - values, values - upper)
        violations -= slack + _ROUNDINGS_OF_U * _EPS * np.linalg.norm(u)
        violations[is_left_out] = 0.0
        violations[active.rows] = 0.0
        row = int(violations.argmax())
        if not violations[row] > 0:
            row_factors = np.array(active.signs) / divisors[active.rows]  # back to the rows of A
            multipliers = np.zeros(len(matrix))
            multipliers[active.rows] = -duals * row_factors
            pseudoinverse = active.q @ active.r_inverse.T * row_factors
            return QuadraticSolution(u, multipliers, active.rows, active.q, pseudoinverse)

        # Write the most violated row as normalᵀu ≥ target, and make it active.
        sign = 1.0 if values[row] < lower[row] else -1.0
        normal = sign * matrix[row]
        target = lower[row] if sign > 0 else -upper[row]
        violation = target - normal @ u
        _, outside = active.decompose(normal)
        is_dependent = np.linalg.norm(outside) <= rank_tolerance
        if is_dependent and violation <= rank_tolerance * np.linalg.norm(u):
            slack[row] += violation  # it only repeats active rows, up to the errors of A
        elif active.drop_blocking_rows(duals, normal, violation):
            active.add(row, sign, normal, target)
        else:
            return None
    return None


class _ActiveSet:
    """The rows that are held as normalᵀu = target, with the factors N = QR of their normals.

    Each inequality is multiplied by the sign that makes it normalᵀu ≥ target, so that its dual
    variable must not be negative.

    Attributes:
        rows: The indices of the k active rows.
        signs: The sign by which each was multiplied.
        q: Q, of shape (n, k).
        r_inverse: R⁻¹, of shape (k, k).
    """

    def __init__(self, n: int, is_equality: np.ndarray, rank_tolerance: float) -> None:
        self.rows: list[int] = []
        self.signs: list[float] = []
        self.q = np.zeros((n, 0))
        self.r_inverse = np.zeros((0, 0))
        self._targets: list[float] = []
        self._normals: list[np.ndarray] = []
        self._is_equality = is_equality
        self._rank_tolerance = rank_tolerance

    def decompose(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a vector's coefficients on the active normals, and its part outside their span."""
        coordinates, outside = orthogonalise(self.q, vector)
        return self.r_inverse @ coordinates, outside

    def add(self, row: int, sign: float, normal: np.ndarray, target: float) -> None:
        """Make a row active, and extend the factors by a column."""
        coefficients, outside = self.decompose(normal)
        length = np.linalg.norm(outside)
        self.q = np.column_stack([self.q, outside / length])
        self.r_inverse = np.pad(self.r_inverse, (0, 1))
        self.r_inverse[:, -1] = np.append(-coefficients, 1) / length
        self.rows.append(row)
        self.signs.append(sign)
        self._targets.append(target)
        self._normals.append(normal)

    def minimum(self, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the minimum u on the active rows, and the duals for which h + u = N duals.

        The parts of u inside and outside the span of N are computed apart, since the minimum
        without constraints may lie very far out.
        """
        coordinates = np.array(self._targets) @ self.r_inverse
        coefficients, outside = self.decompose(h)
        u = self.q @ coordinates - (outside if len(self.rows) < len(h) else 0.0)
        return u, coefficients + self.r_inverse @ coordinates

    def drop_blocking_rows(self, duals: np.ndarray, normal: np.ndarray, violation: float) -> bool:
        """Raise the dual of a violated row until it is met, and drop the rows whose duals reach 0.

        Returns False if no dual step can meet the row, so that the program is infeasible.
        """
        tolerance = self._rank_tolerance
        while True:
            # For each unit of the new dual, the others fall by `rates` and the violation by `gain`.
            rates, outside = self.decompose(normal)
            gain = outside @ outside if np.linalg.norm(outside) > tolerance else 0.0
            full_step = violation / gain if gain else np.inf
            is_falling = ~self._is_equality[self.rows] & (rates > tolerance)
            steps_to_zero = duals.clip(min=0) / np.where(is_falling, rates, 1.0)
            steps_to_zero = np.where(is_falling, steps_to_zero, np.inf)
            partial_step = steps_to_zero.min(initial=np.inf)
            if full_step <= partial_step:
                return bool(full_step < np.inf)
            blocking = int(steps_to_zero.argmin())
            violation -= partial_step * gain
            duals = np.delete(duals - partial_step * rates, blocking)
            for entries in (self.rows, self.signs, self._targets, self._normals):
                del entries[blocking]
            self.q, r = np.linalg.qr(np.reshape(self._normals, (-1, len(self.q))).T)
            self.r_inverse = np.linalg.inv(r)


def orthogonalise(basis: np.ndarray, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a vector's coordinates on orthonormal columns, and its part outside their span."""
    coordinates = vector @ basis
    outside = vector - basis @ coordinates
    correction = outside @ basis  # Gram-Schmidt needs a second pass to be orthogonal
    return coordinates + correction, outside - basis @ correction
