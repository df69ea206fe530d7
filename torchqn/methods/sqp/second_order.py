"""Measuring the Lagrangian's curvature along the active constraints.

A step of SQP is short at a minimum, but also at a saddle, and wherever B is far too large. So a run
ends only on a curvature that has been measured. The directions are Lanczos's, in the variables in
which B is the identity: where B is right, one is enough.
"""

from typing import NamedTuple

import numpy as np

from torchqn.linalg.quadratic import split_by
from torchqn.methods.sqp.model import Model, Step, generic_direction
from torchqn.problem.errors import Visit
from torchqn.problem.program import Values

_MOST_PROBES = 8  # the extreme curvatures, which alone matter, are the first to show
_CLOSED = 0.1  # of a product, that may lie outside the directions so far if no more are needed
_LONGEST_PROBE = 0.01  # of a variable's reach
_CLEAR_RISE = 1000  # times the noise, by which a probe of the values should rise
_CLEAR_MOVE = 100  # roundings of x, that it must move by
_LOPSIDED = 100  # the most that the curvature on one side may be of that on the other
_MARGIN = 10  # times the error of a measured curvature


class Curvatures(NamedTuple):
    """Along orthonormal columns u, as multiples of the model's own."""

    directions: np.ndarray
    values: np.ndarray  # ascending
    errors: np.ndarray

    @property
    def is_saddle(self) -> bool:
        return bool(len(self.values) and self.values[0] < -_MARGIN * self.errors[0])

    @property
    def positive(self) -> np.ndarray:
        """The values, with one that is lost in its error taken to be as large as that."""
        values: np.ndarray = np.maximum(abs(self.values), self.errors)
        return values


def measure_curvatures(
    model: Model, step: Step, factor: np.ndarray, noise: float
) -> Curvatures | None:
    """Take differences of the Lagrangian's gradient. None if they leave the domain.

    Args:
        model: The point.
        step: From it, whose active set is kept.
        factor: M, for steps Mu.
        noise: The rounding of the Lagrangian.
    """
    known = _normals(model, step, factor)
    first = known.shape[1]
    generic = _unit(_outside(known, generic_direction(len(factor))))
    downhill = _unit(_outside(known, step.solution.u))
    u = generic + np.copysign(1, generic @ downhill) * downhill
    products = []
    errors = []
    for _ in range(min(len(factor) - first, _MOST_PROBES)):
        u = _unit(_outside(known, u))
        found = _product(model, step, factor @ u, noise)
        if found is None:
            return None
        known = np.column_stack([known, u])
        products.append(found[0] @ factor)
        errors.append(found[1])
        following = _outside(known, products[-1])
        if np.linalg.norm(following) <= _CLOSED * abs(u @ products[-1]) / np.sqrt(len(u) - first):
            break
        u = following
    directions = known[:, first:]
    table = np.reshape(products, directions.T.shape) @ directions
    values, turns = np.linalg.eigh((table + table.T) / 2)
    asymmetry = abs(table - table.T).max(initial=0.0)
    return Curvatures(directions @ turns, values, np.array(errors) @ turns**2 + asymmetry)


def _normals(model: Model, step: Step, factor: np.ndarray) -> np.ndarray:
    """Return orthonormal columns that span the active rows, and the bounds that x stands on."""
    program = model.program
    known = step.solution.basis
    for row in factor[~model.is_free]:
        rest = _outside(known, _unit(row))
        if np.linalg.norm(rest) > np.sqrt(program.eps):
            known = np.column_stack([known, _unit(rest)])
    return known


def _product(
    model: Model, step: Step, d: np.ndarray, noise: float
) -> tuple[np.ndarray, float] | None:
    """Return the Hessian times d, and the error of the curvature along d."""
    program = model.program
    root_eps = np.sqrt(program.eps)
    # The probe should change the Lagrangian in half of its digits, and x in a third of its own.
    longest = _LONGEST_PROBE / abs(d / model.reach).max()
    length = min(np.sqrt(noise / root_eps) or np.inf, longest)
    length = max(length, program.eps ** (2 / 3) / abs(d / model.sizes).max())
    behind, ahead = _room(model, d)
    has_room_ahead = ahead >= min(2 * length, -behind)
    length = min(length, ahead / 2) if has_room_ahead else max(-length, behind / 2)
    there = _probe(model, length * d)
    if not there.is_finite:
        return None
    slopes = program.slopes(there, one_sided=True)
    if not slopes.is_finite:
        return None
    change = slopes.of_lagrangian(step.multipliers) - model.slopes.of_lagrangian(step.multipliers)
    error = slopes.error_along(d, step.multipliers) / abs(length) + program.eps
    return change / length, float(error)


def check_by_values(model: Model, step: Step, d: np.ndarray, noise: float) -> float | None:
    """Return the curvature along d that the Lagrangian's values show, where the model has 1.

    Gradients that are lost in rounding give any curvature at all, while the values cannot rise on
    both sides of a point that has a slope. Returns 1 for a direction that is level for as far as
    the variables reach, and None if the two sides disagree, or belie the differences.
    """
    at = model.at
    slope = model.slopes.of_lagrangian(step.multipliers) @ d
    is_level = abs(slope) <= _MARGIN * model.slopes.error_along(d, step.multipliers)
    farthest = 1 / abs(d / model.reach).max()
    length = min(np.sqrt(max(_CLEAR_RISE * noise, _MARGIN * step.gain)) or np.inf, farthest)
    length = max(length, _CLEAR_MOVE * model.program.eps / abs(d / model.sizes).max())
    curvatures = []
    for room in _room(model, d):
        side = np.copysign(min(length, abs(room) / 2), room)
        there = _probe(model, side * d)
        change = there.loss - at.loss + step.multipliers @ (there.constraints - at.constraints)
        is_hidden = abs(change) <= noise and (side**2 <= _MARGIN * noise or length >= farthest)
        if there.is_finite and not (is_hidden and (is_level or abs(side) < length)):
            curvatures.append(2 * (change - side * slope) / side**2)
    if not curvatures:
        return 1.0
    # The error of a one-sided slope cancels in the mean, and central differences are still to come.
    mean = float(np.mean(curvatures))
    if model.slopes.accuracy > model.program.eps ** (2 / 3) and 1 / 2 < mean < 2:
        return mean
    least = float(min(curvatures))
    if least > _LOPSIDED and model.program.takes_differences:
        return None  # their steps were too short to see the function
    # A minimum of higher order is lopsided, but still rises on both sides.
    is_valley = least > 0 and max(curvatures) <= _LOPSIDED * min(least, 1.0)
    is_parabola = np.ptp(curvatures) <= max(abs(least), 1 / _MARGIN)
    return least if is_valley or is_parabola else None


def _room(model: Model, d: np.ndarray) -> tuple[float, float]:
    """Return the least and the most multiple of d that the free variables' bounds allow."""
    program = model.program
    is_moved = model.is_free & (d != 0)
    stops = (np.array([program.least, program.most]) - model.at.x)[:, is_moved] / d[is_moved]
    return stops.min(axis=0).max(initial=-np.inf), stops.max(axis=0).min(initial=np.inf)


def _probe(model: Model, d: np.ndarray) -> Values:
    return model.program.values(model.at.x + d * model.is_free, Visit.PROBE)


def _outside(basis: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Return the part of a vector outside the span of orthonormal columns."""
    return split_by(basis, vector)[1]


def _unit(vector: np.ndarray) -> np.ndarray:
    unit: np.ndarray = vector / (np.linalg.norm(vector) or 1.0)
    return unit
