"""The way down from a saddle that lies on weakly active limits.

A bound or an inequality is weakly active if x stands on it, but its multiplier is zero. The point
may leave such a limit at no cost to first order, so at a minimum the Lagrangian must not curve
down anywhere in the cone of those moves (Nocedal and Wright, theorem 12.5). SQP measures the
curvature only along the active limits. `lower_point_off_weak_limits` looks at the rest of the cone.

An *edge* of the cone is a step that leaves one weak limit, and keeps to every other active one.
"""

from itertools import combinations

import numpy as np

from torchqn.constraints.program import Linearisation, SqpStep, Values
from torchqn.constraints.quadratic import orthogonalise
from torchqn.core.errors import CallPurpose

_EDGE_LENGTH = 0.01  # An edge moves a variable by at most this share of its typical size.
# A trial that shows nothing is made once more, so much longer. In float32 the fall of 1 − xy over
# an edge is within the error of the loss.
_LENGTHENING = 10
_MOST_EDGES = 12  # Each costs a gradient, and doubles the faces of the cone that are searched.


def lower_point_off_weak_limits(
    model: Linearisation,
    step: SqpStep,
    unmeasured: list[int],
    factor: np.ndarray,
    negligible: float,
) -> Values | None:
    """Leave the weakly active limits, and return a point where the Lagrangian falls.

    Args:
        model: The point.
        step: The step from it, with the multipliers.
        unmeasured: The rows of the subproblem that were active when the curvature was measured.
            They count as active still, since the last steps may leave a weak limit by a little.
        factor: The M of B⁻¹ = MMᵀ, where B has the measured curvature along the active limits.
        negligible: A change of the loss that could be an error of its derivatives.
    """
    edges, normals = _edges_of_cone(model, step, unmeasured, negligible)
    if not len(edges):
        return None
    if len(edges) > 1:  # −xyz has no curvature at zero, and falls only if all three leave it
        lower = _lower_point_along(model, step, edges.sum(axis=0), negligible)
        if lower is not None:
            return lower

    edges = edges[:_MOST_EDGES]
    gradient_changes = []
    for edge in edges:
        probe = model.program.evaluate(model.point.x + edge, CallPurpose.PROBE)
        if model.lagrangian_change(probe, step.multipliers) < -negligible:
            return probe
        gradient_changes.append(_gradient_change(model, step, probe))
    changes = np.array(gradient_changes)
    flat = -2 * negligible / _LENGTHENING**2  # No trial could show a curvature above this.
    d = _most_concave_step(model, factor, edges, changes, normals, flat)
    return None if d is None else _lower_point_along(model, step, d, negligible)


def _edges_of_cone(
    model: Linearisation, step: SqpStep, unmeasured: list[int], negligible: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the edges as rows, and the gradients of independent active limits as rows."""
    program = model.program
    x = model.point.x
    rows = np.vstack([model.derivatives.jacobian, np.eye(len(x))])  # as in the subproblem
    values = np.concatenate([model.point.constraints, x])
    lower = np.concatenate([program.lower, program.x_lower])
    upper = np.concatenate([program.upper, program.x_upper])
    scales = np.minimum(model.typical_x, program.x_upper - program.x_lower)
    norms = np.linalg.norm(rows * scales, axis=1)

    multipliers = step.solution.multipliers
    to_limits = np.minimum(values - lower, upper - values)
    is_at_limit = to_limits <= program.eps ** (2 / 3) * (abs(rows) @ model.sizes + abs(values))
    is_at_limit[unmeasured] = True
    is_active = (is_at_limit | (multipliers != 0)) & (norms > 0)
    is_cheap_to_leave = abs(multipliers) * _EDGE_LENGTH * norms <= negligible
    is_weak = is_active & is_cheap_to_leave & (lower < upper)
    if not is_weak.any():
        return rows[:0], rows[:0]

    # The limits that hold x come first, so that a weak one which repeats them gets no edge.
    candidates = np.concatenate([np.flatnonzero(is_active & ~is_weak), np.flatnonzero(is_weak)])
    unit_rows = rows[candidates] * scales / norms[candidates, None]
    independent = _independent_rows(unit_rows, np.sqrt(program.eps))
    active = candidates[independent]
    inward_signs = np.where(values - lower <= upper - values, 1.0, -1.0)
    edges = np.linalg.pinv(unit_rows[independent]).T * inward_signs[active, None]
    edges = edges[is_weak[active]]
    edges *= _EDGE_LENGTH / abs(edges).max(axis=1, keepdims=True)
    return edges * scales, rows[active]


def _independent_rows(unit_rows: np.ndarray, tolerance: float) -> list[int]:
    """Return the indices of the rows that leave the span of those before them."""
    basis = unit_rows[:0].T
    indices = []
    for index, row in enumerate(unit_rows):
        _, outside = orthogonalise(basis, row)
        length = np.linalg.norm(outside)
        if length > tolerance:
            basis = np.column_stack([basis, outside / length])
            indices.append(index)
    return indices


def _most_concave_step(
    model: Linearisation,
    factor: np.ndarray,
    edges: np.ndarray,
    changes: np.ndarray,
    normals: np.ndarray,
    flat: float,
) -> np.ndarray | None:
    """Return a step within the cone along which the gradients show a curvature below `flat`.

    Each row of `changes` is the change of the Lagrangian's gradient over that row of `edges`.
    """
    # The free variables follow each edge to their best place: x² − 4xy + y² rises along x alone.
    basis = np.linalg.qr((normals @ factor).T)[0]
    tangential = changes @ factor
    tangential -= tangential @ basis @ basis.T
    curvatures = edges @ changes.T - tangential @ tangential.T  # a Schur complement
    weights = _most_concave_weights((curvatures + curvatures.T) / 2, flat)
    if weights is None:
        return None
    d: np.ndarray = weights @ (edges - tangential @ factor.T)
    d /= max(1.0, abs(d / model.typical_x).max() / _EDGE_LENGTH)
    return d


def _gradient_change(model: Linearisation, step: SqpStep, probe: Values) -> np.ndarray:
    """Return the change of the Lagrangian's gradient up to a probe, or zero outside the domain."""
    if not probe.is_finite:
        return np.zeros_like(probe.x)
    after = model.program.differentiate(probe, one_sided=True).of_lagrangian(step.multipliers)
    change = after - model.derivatives.of_lagrangian(step.multipliers)
    return np.where(np.isfinite(change), change, 0.0)


def _most_concave_weights(curvatures: np.ndarray, flat: float) -> np.ndarray | None:
    """Return the unit t ≥ 0 with the least tᵀCt, or None if that is not below `flat`.

    Such a t is the least eigenvector of the rows and columns of C in which it is not zero.
    """
    k = len(curvatures)
    if not np.isfinite(curvatures).all() or np.linalg.eigvalsh(curvatures)[0] >= flat:
        return None
    least = flat
    weights = None
    for size in range(1, k + 1):
        for face in combinations(range(k), size):
            values, vectors = np.linalg.eigh(curvatures[np.ix_(face, face)])
            vector = vectors[:, 0]
            if values[0] < least and ((vector > 0).all() or (vector < 0).all()):
                least = values[0]
                weights = np.zeros(k)
                weights[list(face)] = abs(vector)
    return weights


def _lower_point_along(
    model: Linearisation, step: SqpStep, d: np.ndarray, negligible: float
) -> Values | None:
    """Return the point after this step or a longer one, if the Lagrangian is clearly lower."""
    for length in (1, _LENGTHENING):
        trial = model.program.evaluate(model.point.x + length * d, CallPurpose.PROBE)
        change = model.lagrangian_change(trial, step.multipliers)
        if change < -negligible:
            return trial
        if not change <= negligible:
            break
    return None
