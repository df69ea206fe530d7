"""Small strictly convex quadratic programs, by the dual method of Goldfarb and Idnani (1983).

The program is to minimise hᵀu + ‖u‖²/2 with lower ≤ Au ≤ upper, on the host. The method starts from
the free minimum and takes in one violated row at a time, so it needs no feasible start.
"""

from typing import NamedTuple

import numpy as np

_EPS = float(np.finfo(float).eps)
_ROUNDINGS = 16  # of u, by which a row may seem violated
_PASSES = 5  # over the rows. More changes of the active set than that are a cycle


class LinearConstraints(NamedTuple):
    """lower ≤ Au ≤ upper, where each row may be off by its `slack`."""

    matrix: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    slack: np.ndarray


class QuadraticSolution(NamedTuple):
    """A minimum, with h + u + Aᵀλ = 0."""

    u: np.ndarray
    multipliers: np.ndarray  # λ, which is positive at an upper limit and negative at a lower one
    active: list[int]  # independent rows that are at a limit
    basis: np.ndarray  # orthonormal columns that span those rows
    inverse: np.ndarray  # maps changes of the active rows to the shortest u that makes them


def split_by(basis: np.ndarray, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a vector's coordinates on orthonormal columns, and its part outside their span."""
    along = vector @ basis
    rest = vector - basis @ along
    again = rest @ basis  # Gram-Schmidt needs a second pass to be orthogonal
    return along + again, rest - basis @ again


class _ActiveSet:
    """Rows nᵀu = b, turned so that an inequality is nᵀu ≥ b, with the factors N = QR."""

    def __init__(self, size: int) -> None:
        self.rows: list[int] = []
        self.signs: list[float] = []  # by which each row was turned
        self.targets: list[float] = []
        self._normals: list[np.ndarray] = []
        self.q = np.zeros((size, 0))
        self.r_inverse = np.zeros((0, 0))

    def split(self, normal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a vector's weights on the active normals, and its part outside their span."""
        along, rest = split_by(self.q, normal)
        return self.r_inverse @ along, rest

    def add(self, row: int, sign: float, normal: np.ndarray, target: float) -> None:
        weights, rest = self.split(normal)
        length = np.linalg.norm(rest)
        self.q = np.column_stack([self.q, rest / length])
        self.r_inverse = np.pad(self.r_inverse, (0, 1))
        self.r_inverse[:, -1] = np.append(-weights, 1) / length
        self.rows.append(row)
        self.signs.append(sign)
        self.targets.append(target)
        self._normals.append(normal)

    def drop(self, place: int) -> None:
        for entries in (self.rows, self.signs, self.targets, self._normals):
            del entries[place]
        self.q, r = np.linalg.qr(np.reshape(self._normals, (-1, len(self.q))).T)
        self.r_inverse = np.linalg.inv(r)

    def minimum(self, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the minimum on the active rows, and the weights of their normals in h + u.

        Its two parts are kept apart, since the free minimum may lie very far out.
        """
        across = np.array(self.targets) @ self.r_inverse
        weights, rest = self.split(h)
        u = self.q @ across - (rest if len(self.rows) < len(h) else 0.0)
        return u, weights + self.r_inverse @ across


def solve_quadratic(
    h: np.ndarray, rows: LinearConstraints, dependence: float
) -> QuadraticSolution | None:
    """Return the minimum, or None if the inequalities contradict the other rows.

    A unit row with no more than `dependence` outside the span of others counts as dependent on
    them. A row that depends on the equalities is left out, whether it agrees with them or not.
    """
    norms = np.linalg.norm(rows.matrix, axis=1)
    divisors = np.where(norms > 0, norms, 1.0)
    matrix = rows.matrix / divisors[:, None]
    lower, upper, slack = (each / divisors for each in rows[1:])
    is_equality = lower == upper
    active = _ActiveSet(len(h))
    for row in np.flatnonzero(is_equality).tolist():
        if np.linalg.norm(active.split(matrix[row])[1]) > dependence:
            active.add(row, 1.0, matrix[row], lower[row])
    outside = matrix - matrix @ active.q @ active.q.T
    is_left_out = is_equality | ((np.linalg.norm(outside, axis=1) <= dependence) & (norms > 0))

    for _ in range(_PASSES * len(matrix)):
        u, weights = active.minimum(h)
        values = matrix @ u
        violations = np.maximum(lower - values, values - upper)
        violations -= slack + _ROUNDINGS * _EPS * np.linalg.norm(u)
        violations[is_left_out] = 0.0
        violations[active.rows] = 0.0
        row = int(violations.argmax())
        if not violations[row] > 0:
            multipliers = np.zeros(len(matrix))
            turns = np.array(active.signs) / divisors[active.rows]
            multipliers[active.rows] = -weights * turns
            inverse = active.q @ active.r_inverse.T * turns
            return QuadraticSolution(u, multipliers, active.rows, active.q, inverse)
        sign = 1.0 if values[row] < lower[row] else -1.0
        normal = sign * matrix[row]
        target = lower[row] if sign > 0 else -upper[row]
        violation = target - normal @ u
        is_dependent = np.linalg.norm(active.split(normal)[1]) <= dependence
        if is_dependent and violation <= dependence * np.linalg.norm(u):
            slack[row] += violation  # it only repeats active rows, up to the errors of A
        elif _make_room(active, weights, normal, violation, is_equality, dependence):
            active.add(row, sign, normal, target)
        else:
            return None
    return None


def _make_room(
    active: _ActiveSet,
    weights: np.ndarray,
    normal: np.ndarray,
    violation: float,
    is_equality: np.ndarray,
    dependence: float,
) -> bool:
    """Drop the rows whose multipliers fall to zero as that of a violated row rises to meet it.

    Returns False if no rise can meet it.
    """
    while True:
        rates, rest = active.split(normal)
        response = rest @ rest if np.linalg.norm(rest) > dependence else 0.0
        full_rise = violation / response if response else np.inf
        falls = ~is_equality[active.rows] & (rates > dependence)
        rises = np.where(falls, weights.clip(min=0) / np.where(falls, rates, 1.0), np.inf)
        rise = rises.min(initial=np.inf)
        if full_rise <= rise:
            return bool(full_rise < np.inf)
        place = int(rises.argmin())
        violation -= rise * response
        weights = np.delete(weights - rise * rates, place)
        active.drop(place)
