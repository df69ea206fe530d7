"""The Hessian of the Lagrangian in SQP: its BFGS estimate B, and measurements of the true one.

`InverseFactor` keeps B by Powell's damped BFGS update (Nocedal and Wright, section 18.3).

A step of SQP is short at a minimum, but also at a saddle, and wherever B is far too large. So a run
ends only on a curvature that has been measured along the active constraints. `measure_curvatures`
takes it from differences of gradients, and `curvature_by_values` checks that against the values.
Both work in the variables u in which B is the identity, so a curvature of 1 agrees with B.
"""

from typing import NamedTuple

import numpy as np
import torch

from torchqn.constraints.program import Linearisation, SqpStep, Values
from torchqn.constraints.quadratic import orthogonalise
from torchqn.core.errors import CallPurpose
from torchqn.core.vectors import asymmetric_direction

_LEAST_CURVATURE = 0.2  # Powell's damping leaves at least this share of B's curvature along a step.
_MOST_FIRST_SCALING = 10.0  # The first pair's curvature may be mere rounding, so M grows no more.

_MOST_LANCZOS_STEPS = 8  # The extreme curvatures, which alone matter, are the first to show.
_LANCZOS_TOLERANCE = 0.1  # This share of a product may lie outside the directions at their end.
_LONGEST_PROBE = 0.01  # A difference of gradients moves x by at most this share of its size.
_SIGNIFICANCE = 10  # A measurement counts if it is this multiple of its error.
_CLEAR_RISE = 1000  # A probe of the values should rise by this multiple of their noise.
_CLEAR_MOVE = 100  # It must also move x by so many roundings.
_MOST_ASYMMETRY = 100  # At a minimum, one side's curvature is at most this multiple of the other's.
_STEEPEST_BY_DIFFERENCES = 100  # Values that curve more than this contradict the differences.


class InverseFactor:
    """A matrix M with B⁻¹ = MMᵀ. For a step d = Mu, the curvature dᵀBd is simply ‖u‖².

    No rounding can make this indefinite, and it holds twice the range of curvatures that B could.

    Attributes:
        matrix: M, of shape (n, n). It starts as diag(lengths).
        is_fresh: Whether it has learnt nothing yet. The first pair then scales the whole of it.
    """

    def __init__(self, lengths: np.ndarray) -> None:
        self.matrix = np.diag(lengths)
        self.is_fresh = True

    def update(self, u: np.ndarray, y: np.ndarray) -> None:
        """Make the damped BFGS update, for a step s = Mu that changed the gradient by y."""
        change = y @ self.matrix
        sbs = u @ u
        sy = u @ change
        if not (sbs > 0 and np.isfinite(change).all()):
            return
        if self.is_fresh and sy > 0:
            scaling = min(np.sqrt(sbs / sy), _MOST_FIRST_SCALING)
            self.matrix *= scaling
            u = u / scaling
            change = change * scaling
            sbs = u @ u
        self.is_fresh = False
        if sy < _LEAST_CURVATURE * sbs:  # Powell's damping
            theta = (1 - _LEAST_CURVATURE) * sbs / (sbs - sy)
            change = theta * change + (1 - theta) * u
            sy = _LEAST_CURVATURE * sbs
        row = u / np.sqrt(sy) / np.sqrt(sbs) - change / sy
        self.matrix += np.outer(self.matrix @ u, row)

    def set_curvatures(self, directions: np.ndarray, curvatures: np.ndarray) -> None:
        """Give B these positive multiples of its curvature along these orthonormal columns u."""
        self.matrix += (self.matrix @ directions * (curvatures**-0.5 - 1)) @ directions.T
        self.is_fresh = False


class MeasuredCurvatures(NamedTuple):
    """Estimated eigenpairs of the reduced Hessian of the Lagrangian, relative to B.

    Attributes:
        directions: Orthonormal columns u, of shape (n, k).
        values: The curvature along each, in ascending order.
        errors: The error of each value.
    """

    directions: np.ndarray
    values: np.ndarray
    errors: np.ndarray

    @property
    def is_saddle(self) -> bool:
        """Whether the least curvature is clearly negative."""
        return bool(len(self.values) and self.values[0] < -_SIGNIFICANCE * self.errors[0])


def measure_curvatures(
    model: Linearisation, step: SqpStep, factor: np.ndarray, noise: float
) -> MeasuredCurvatures | None:
    """Run Lanczos's method on differences of the Lagrangian's gradient, along the constraints.

    Where B is right, one direction is enough. Returns None if a difference leaves the domain.

    Args:
        model: The point.
        step: The step from it, whose active set is kept.
        factor: The M of B⁻¹ = MMᵀ.
        noise: The rounding of the Lagrangian.
    """
    n = len(factor)
    basis = _active_normals(model, step, factor)
    n_normals = basis.shape[1]
    pattern = asymmetric_direction(torch.from_numpy(model.point.x)).numpy()
    generic = _unit(_outside(basis, pattern))
    downhill = _unit(_outside(basis, step.solution.u))
    u = generic + np.copysign(1, generic @ downhill) * downhill
    products = []
    errors = []
    for _ in range(min(n - n_normals, _MOST_LANCZOS_STEPS)):
        u = _unit(_outside(basis, u))
        measured = _hessian_product(model, step, factor @ u, noise)
        if measured is None:
            return None
        product_in_x, error = measured
        product = product_in_x @ factor
        basis = np.column_stack([basis, u])
        products.append(product)
        errors.append(error)
        residual = _outside(basis, product)
        negligible = _LANCZOS_TOLERANCE * abs(u @ product) / np.sqrt(n - n_normals)
        if np.linalg.norm(residual) <= negligible:
            break
        u = residual

    directions = basis[:, n_normals:]
    projected = np.reshape(products, directions.T.shape) @ directions
    values, vectors = np.linalg.eigh((projected + projected.T) / 2)
    asymmetry = abs(projected - projected.T).max(initial=0.0)
    value_errors = np.array(errors) @ vectors**2 + asymmetry
    return MeasuredCurvatures(directions @ vectors, values, value_errors)


def _active_normals(model: Linearisation, step: SqpStep, factor: np.ndarray) -> np.ndarray:
    """Return orthonormal columns that span the active rows, and the bounds that x stands on."""
    basis = step.solution.basis
    for row in factor[~model.is_free]:
        outside = _outside(basis, _unit(row))
        if np.linalg.norm(outside) > np.sqrt(model.program.eps):
            basis = np.column_stack([basis, _unit(outside)])
    return basis


def _hessian_product(
    model: Linearisation, step: SqpStep, d: np.ndarray, noise: float
) -> tuple[np.ndarray, float] | None:
    """Return the Hessian times d and the error of the curvature along d, or None if not finite."""
    program = model.program
    # The probe should change the Lagrangian in half of its digits, and x in a third of its own.
    longest = _LONGEST_PROBE / abs(d / model.typical_x).max()
    length = min(np.sqrt(noise / np.sqrt(program.eps)) or np.inf, longest)
    length = max(length, program.eps ** (2 / 3) / abs(d / model.sizes).max())
    behind, ahead = _lengths_to_bounds(model, d)
    has_room_ahead = ahead >= min(2 * length, -behind)
    length = min(length, ahead / 2) if has_room_ahead else max(-length, behind / 2)

    probe = _probe(model, length * d)
    if not probe.is_finite:
        return None
    derivatives = program.differentiate(probe, one_sided=True)
    if not derivatives.is_finite:
        return None
    multipliers = step.multipliers
    change = derivatives.of_lagrangian(multipliers) - model.derivatives.of_lagrangian(multipliers)
    error = derivatives.slope_error(d, multipliers) / abs(length) + program.eps
    return change / length, float(error)


def curvature_by_values(
    model: Linearisation, step: SqpStep, d: np.ndarray, noise: float
) -> float | None:
    """Return the curvature along d that the Lagrangian's values show, where B has 1.

    Gradients that are lost in rounding give any curvature at all, while the values cannot rise on
    both sides of a point that has a slope. Returns 1 for a direction that is level over the
    variables' typical sizes, and None if the two sides disagree, or contradict the differences.
    """
    curvatures = _one_sided_curvatures(model, step, d, noise)
    if not curvatures:
        return 1.0
    # A one-sided slope of a loss with a large constant is rough. Its error cancels in the mean, and
    # central differences are still to come.
    mean = float(np.mean(curvatures))
    is_slope_one_sided = model.derivatives.relative_error > model.program.eps ** (2 / 3)
    if is_slope_one_sided and 1 / 2 < mean < 2:
        return mean
    least = float(min(curvatures))
    if least > _STEEPEST_BY_DIFFERENCES and model.program.takes_differences:
        return None  # their steps were too short to see a function that is rounded
    # A minimum of higher order, as of x⁴, is lopsided, but still rises on both sides.
    is_valley = least > 0 and max(curvatures) <= _MOST_ASYMMETRY * min(least, 1.0)
    is_parabola = np.ptp(curvatures) <= max(abs(least), 1 / _SIGNIFICANCE)
    return least if is_valley or is_parabola else None


def _one_sided_curvatures(
    model: Linearisation, step: SqpStep, d: np.ndarray, noise: float
) -> list[float]:
    """Probe to each side along d, and return the curvatures of the sides that show anything."""
    slope = model.derivatives.of_lagrangian(step.multipliers) @ d
    is_level = abs(slope) <= _SIGNIFICANCE * model.derivatives.slope_error(d, step.multipliers)
    farthest = 1 / abs(d / model.typical_x).max()
    length = min(np.sqrt(max(_CLEAR_RISE * noise, _SIGNIFICANCE * step.gain)) or np.inf, farthest)
    length = max(length, _CLEAR_MOVE * model.program.eps / abs(d / model.sizes).max())
    curvatures = []
    for to_bound in _lengths_to_bounds(model, d):
        offset = np.copysign(min(length, abs(to_bound) / 2), to_bound)
        probe = _probe(model, offset * d)
        change = model.lagrangian_change(probe, step.multipliers)
        cannot_show_more = offset**2 <= _SIGNIFICANCE * noise or length >= farthest
        is_lost_in_noise = abs(change) <= noise and cannot_show_more
        was_cut_short = abs(offset) < length
        if probe.is_finite and not (is_lost_in_noise and (is_level or was_cut_short)):
            curvatures.append(2 * (change - offset * slope) / offset**2)
    return curvatures


def _lengths_to_bounds(model: Linearisation, d: np.ndarray) -> tuple[float, float]:
    """Return the least and the most multiple of d that the free variables' bounds allow."""
    bounds = np.array([model.program.x_lower, model.program.x_upper])
    is_moved = model.is_free & (d != 0)
    lengths = (bounds - model.point.x)[:, is_moved] / d[is_moved]
    return lengths.min(axis=0).max(initial=-np.inf), lengths.max(axis=0).min(initial=np.inf)


def _probe(model: Linearisation, d: np.ndarray) -> Values:
    """Evaluate after a step of the free variables alone."""
    return model.program.evaluate(model.point.x + d * model.is_free, CallPurpose.PROBE)


def _outside(basis: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Return the part of a vector outside the span of orthonormal columns."""
    return orthogonalise(basis, vector)[1]


def _unit(vector: np.ndarray) -> np.ndarray:
    """Return the vector at unit length, unless it is zero."""
    unit: np.ndarray = vector / (np.linalg.norm(vector) or 1.0)
    return unit
