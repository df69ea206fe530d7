"""Solving Az = b for a matrix that is known only by its products with vectors.

Start at `Operator`, whose `solve` chooses the method: conjugate gradients if A is symmetric, the
same on AᵀA if it is not square, and otherwise GMRES. The functions at the end estimate the norms
of A's rows, so that a caller can equilibrate it first.

Conjugate gradients are Algorithm 5.2 of Nocedal and Wright. GMRES is restarted, and augmented as
in Baker, Jessup and Manteuffel's LGMRES.
"""

import math
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vecdot

from torchqn.core.device import send
from torchqn.core.ranks import Ranks
from torchqn.core.rowwise import max_norm, pick
from torchqn.core.vectors import (
    add_combination_,
    combine_rows,
    norm,
    row_products,
    several_random_signs,
    wide_norms,
)

# In exact arithmetic n products would solve a system. These limits leave a margin for rounding.
_PRODUCTS_PER_UNKNOWN = 4
_SPARE_PRODUCTS = 20
_MOST_PRODUCTS = 10_000
_BATCH_PRODUCTS_PER_UNKNOWN = 20  # in `solve_definite`

# The γ and α of Eisenstat and Walker's second forcing term, γ (‖f‖ / ‖previous f‖)^α.
_FORCING_FACTOR = 0.9
_FORCING_POWER = 1.5

# A device runs one iteration ahead of the host for every so many that it has done, which bounds
# the share of wasted products.
_ITERATIONS_PER_LOOKAHEAD = 8
_LONGEST_BURST = 16

# A curvature below this many roundings of the largest so far cannot be told from zero.
_CURVATURE_ROUNDINGS = 30

_CYCLE_LENGTH = 30  # the Krylov directions of GMRES between restarts
_KEPT_CORRECTIONS = 3  # from earlier cycles, which serve as further directions
_WORK_VECTORS = 8
# The vectors that GMRES holds. A kept correction takes three: itself, its product, a basis vector.
GMRES_VECTORS = _CYCLE_LENGTH + 3 * _KEPT_CORRECTIONS + _WORK_VECTORS
# A cycle that leaves more than this share of the residual is the last. A singular system without a
# solution would otherwise take all its products.
_STAGNATION = 0.999
# A product that lies in the span of the basis to this many roundings adds no new direction.
_BREAKDOWN_ROUNDINGS = 8

_NORM_SAMPLES = 8  # random products, for an estimate that need only be rough
_UNEVEN_RATIO = 100  # of the largest norm to the least, beyond which scaling is called for

MatrixProduct: TypeAlias = Callable[[Tensor], Tensor]
_Item = TypeVar("_Item")


class KrylovSolution(NamedTuple):
    """An approximate solution z of Az = b."""

    z: Tensor
    left: float  # the relative residual, ‖b − Az‖ / ‖b‖


class Operator(NamedTuple):
    """A matrix A that is known by its products.

    Attributes:
        times: Returns Av.
        pull_back: Returns Aᵀu. It is None if that product is not known.
        n: The number of columns.
        is_symmetric: Whether A is known to equal Aᵀ.
    """

    times: MatrixProduct
    pull_back: MatrixProduct | None
    n: int
    is_symmetric: bool = False

    def solve(
        self, right: Tensor, tolerance: float, preconditioner: MatrixProduct | None = None
    ) -> KrylovSolution:
        """Solve Az = right to this relative residual; by least squares, unless A is square."""
        if len(right) != self.n:
            return self.damped(right, 0.0, tolerance**2)
        if self.is_symmetric and preconditioner is None:
            solution = conjugate_gradients(self.times, right, tolerance)
            if solution.left <= tolerance:
                return solution
        return _gmres(self.times, right, tolerance, preconditioner)

    def damped(
        self, right: Tensor, damping: float, tolerance: float, most: int | None = None
    ) -> KrylovSolution:
        """Return the z that minimises ‖Az − right‖² + λ‖z‖², where λ is about `damping` ‖A‖².

        It runs conjugate gradients on the normal equations, (AᵀA + λI) z = Aᵀ right, to the
        relative residual `tolerance` or for `most` iterations.
        """
        times = self.times
        pull_back = self.pull_back
        assert pull_back is not None
        gradient = pull_back(right)
        # A is divided by its size, since the square of a tiny or a huge one could be out of range.
        size = float(norm(gradient) / norm(right))
        if not 0 < size < math.inf:
            return KrylovSolution(torch.zeros_like(gradient), 1.0)

        def normal_product(v: Tensor) -> Tensor:
            return pull_back(times(v) / size).div(size).add_(v, alpha=damping)

        tolerance = max(tolerance, torch.finfo(right.dtype).eps)
        return conjugate_gradients(normal_product, gradient / size / size, tolerance, most)

    def transposed(self) -> "Operator":
        """Return Aᵀ, for a square A."""
        assert self.pull_back is not None
        return self._replace(times=self.pull_back, pull_back=self.times)

    def weighted(self, weights: Tensor | None) -> "Operator":
        """Return diag(weights) A, whose rows are scaled; or A itself if there are no weights."""
        if weights is None:
            return self
        times, pull_back, n, _ = self
        return Operator(
            times=lambda v: weights * times(v),
            pull_back=None if pull_back is None else lambda u: pull_back(weights * u),
            n=n,
        )

    def scaled(self, scales: Tensor) -> "Operator":
        """Return A diag(scales), whose columns are scaled."""
        times, pull_back, n, _ = self
        return Operator(
            times=lambda v: times(scales * v),
            pull_back=None if pull_back is None else lambda u: scales * pull_back(u),
            n=n,
        )


# How long to iterate.


def most_products(n: int) -> int:
    """Return how many products one system of n unknowns may take."""
    return min(_PRODUCTS_PER_UNKNOWN * n + _SPARE_PRODUCTS, _MOST_PRODUCTS)


def forcing_term(contraction: float, enough: float, loosest: float, eps: float) -> float:
    """Return the relative residual for an inexact Newton step: Eisenstat and Walker's choice 2.

    Args:
        contraction: The share of the nonlinear residual that the last step left, or 0 if unknown.
        enough: The share that would end the run, below which there is no need to solve.
        loosest: The largest value to return.
        eps: The ε of the dtype. No more than half of its digits are asked for.
    """
    term = _FORCING_FACTOR * min(contraction, 1.0) ** _FORCING_POWER
    if term == 0:
        term = loosest
    return min(loosest, max(term, enough, eps**0.5))


def in_bursts(
    items: Iterator[_Item],
    numbers: Callable[[_Item], Tensor],
    most: int,
    ranks: Ranks | None = None,
) -> Iterator[tuple[_Item, list[float]]]:
    """Yield each iteration of a method together with its numbers, brought to the host.

    On an accelerator several iterations are run and then read in one wait. So up to an eighth more
    may be run than the caller takes.

    Args:
        items: The iterations, which run on the device as they are asked for.
        numbers: Returns the vector of an item's numbers that the host needs.
        most: The largest number of items to take.
        ranks: The processes that must all see the same numbers.
    """
    ranks = ranks or Ranks()
    done = 0
    burst_length = 1
    while burst := list(islice(items, min(burst_length, most - done))):
        parts = [numbers(item) for item in burst]
        values = iter(ranks.read(torch.cat(parts)))
        for index, part in enumerate(parts):
            yield burst[index], list(islice(values, len(part)))
        done += len(burst)
        if not parts[0].is_cpu:
            burst_length = min(1 + done // _ITERATIONS_PER_LOOKAHEAD, _LONGEST_BURST)


# Conjugate gradients.


class ConjugateGradientStep(NamedTuple):
    """One iteration of conjugate gradients. The step along its direction is `rr / curvature`."""

    p: Tensor  # the direction
    curvature: Tensor  # pᵀHp
    rr: Tensor  # rᵀr, the squared residual before the step
    next_rr: Tensor  # the same after the step


def conjugate_directions(
    times: MatrixProduct, right: Tensor, remembered: int = 0
) -> Iterator[ConjugateGradientStep]:
    """Yield the iterations of conjugate gradients for Hz = right, without end and with no wait.

    The caller adds up the steps and decides when to stop. Past a breakdown they are NaN or noise.

    Args:
        times: Returns Hv.
        right: Of shape (n,), or (rows, n) for one system in each row.
        remembered: For one system, how many of the first residuals to keep, and to orthogonalise
            the later ones against. Without that, rounding soon costs the residuals their
            orthogonality, and z its digits.
    """
    basis = right.new_empty(remembered, right.shape[-1])
    count = 0
    dot: Callable[..., Tensor] = torch.dot if right.ndim == 1 else vecdot  # one kernel, or two
    p = right
    residual = right
    rr = dot(right, right)
    while True:
        hp = times(p)
        curvature = dot(p, hp)
        if count < remembered:
            basis[count] = residual * rr.rsqrt()
            count += 1
        residual = residual.addcmul(hp, (rr / curvature)[..., None], value=-1)
        if count:
            residual.addmv_(basis[:count].T, basis[:count].mv(residual), alpha=-1)
        next_rr = dot(residual, residual)
        yield ConjugateGradientStep(p, curvature, rr, next_rr)
        p = p * (next_rr / rr)[..., None] + residual
        rr = next_rr


def conjugate_gradients(
    times: MatrixProduct,
    right: Tensor,
    tolerance: float | Callable[[float], float],
    most: int | None = None,
) -> KrylovSolution:
    """Solve one symmetric system Hz = right.

    Args:
        times: Returns Hv.
        right: The right-hand side b, of shape (n,).
        tolerance: The relative residual to reach. It may be a function of how far the quadratic
            ½zᵀHz − bᵀz has fallen so far.
        most: The largest number of iterations; by default, `most_products(n)`.
    """
    z = torch.zeros_like(right)
    size = float(norm(right))
    if not 0 < size < math.inf:
        return KrylovSolution(z, 0.0 if size == 0 else math.nan)
    finfo = torch.finfo(right.dtype)
    relative_residual = 1.0
    decrease = 0.0
    iterations = in_bursts(
        conjugate_directions(times, right / size),
        lambda each: torch.stack((each.curvature, each.rr, each.next_rr)),
        most or most_products(len(z)),
    )
    for direction, (curvature, rr, next_rr) in iterations:
        residual_is_in_range = next_rr < finfo.eps**-2
        step_is_finite = abs(curvature) * finfo.max > rr
        if not (residual_is_in_range and step_is_finite):  # H is singular
            break
        z.add_(direction.p, alpha=rr / curvature)
        relative_residual = next_rr**0.5
        decrease += size * size * rr * rr / curvature / 2
        if relative_residual <= (tolerance(decrease) if callable(tolerance) else tolerance):
            break
    return KrylovSolution(z.mul_(size), relative_residual)


def solve_definite(
    times: MatrixProduct, right: Tensor, tolerance: float, eps: float
) -> tuple[Tensor, Tensor]:
    """Solve a positive definite system Hz = right in each row, by conjugate gradients.

    Args:
        times: Returns each row's Hv, of shape (rows, n).
        right: The right-hand sides, of shape (rows, n).
        tolerance: The relative residual to reach.
        eps: The relative error of a product.

    Returns:
        z, and the mask of the rows that were solved before a direction without curvature came.
    """
    size = max_norm(right)[:, None].clamp(min=torch.finfo(right.dtype).tiny)
    z = torch.zeros_like(right)
    right = right / size
    target_rr = tolerance**2 * vecdot(right, right)
    solved = target_rr == 0
    largest_quotient = torch.zeros_like(target_rr)
    running = ~solved
    # The rows that have stopped by then are zeroed, since their directions may be NaN.
    directions = conjugate_directions(lambda p: times(pick(running, p, 0.0)), right)
    for _ in range(_BATCH_PRODUCTS_PER_UNKNOWN * right.shape[1]):
        if not bool(running.any()):
            break
        p, curvature, rr, next_rr = next(directions)
        rayleigh_quotient = curvature / vecdot(p, p)
        largest_quotient = largest_quotient.maximum(rayleigh_quotient)
        running = running & (rayleigh_quotient > _CURVATURE_ROUNDINGS * eps * largest_quotient)
        z = pick(running, z + (rr / curvature)[:, None] * p, z)
        solved = solved | (running & (next_rr <= target_rr))
        running = running & ~solved
    return z * size, solved


# GMRES.


def _gmres(
    times: MatrixProduct, right: Tensor, tolerance: float, preconditioner: MatrixProduct | None
) -> KrylovSolution:
    """Solve a square system Az = right by restarted GMRES, preconditioned on the right.

    Each cycle minimises the residual over its Krylov directions and the last cycles' corrections.
    """
    z = torch.zeros_like(right)
    size = float(norm(right))
    if not 0 < size < math.inf:
        return KrylovSolution(z, 0.0 if size == 0 else math.nan)
    eps = torch.finfo(z.dtype).eps
    residual = right / size
    residual_norm = 1.0
    length = min(_CYCLE_LENGTH, len(z))
    basis = right.new_empty(length + _KEPT_CORRECTIONS + 1, len(z))
    corrections: list[tuple[Tensor, Tensor]] = []  # the newest first, each with its product
    for _ in range(0, most_products(len(z)), length):
        directions: list[Tensor] = []
        torch.div(residual, residual_norm, out=basis[0])
        columns = _arnoldi(times, preconditioner, basis, length, corrections, directions)
        on_host = (column for _, column in in_bursts(columns, lambda each: each, len(basis)))
        weights, fitted = _least_residual(on_host, tolerance / residual_norm, eps)

        step = torch.zeros_like(z)
        for direction, weight in zip(directions, weights * residual_norm, strict=False):
            step.add_(direction, alpha=weight)
        # The Arnoldi relation gives A times the step, with no further product.
        product = combine_rows(
            send(fitted * residual_norm, z.dtype, z.device), basis[: len(fitted)]
        )

        previous_norm = residual_norm
        residual_norm = float(norm(residual - product))
        if not residual_norm < previous_norm:
            return KrylovSolution(z.mul_(size), previous_norm)
        z.add_(step)
        residual.sub_(product)
        if residual_norm <= tolerance or residual_norm > _STAGNATION * previous_norm:
            break
        step_norm = norm(step)
        corrections = [(step / step_norm, product / step_norm), *corrections][:_KEPT_CORRECTIONS]
    return KrylovSolution(z.mul_(size), residual_norm)


def _arnoldi(
    times: MatrixProduct,
    preconditioner: MatrixProduct | None,
    basis: Tensor,
    length: int,
    corrections: list[tuple[Tensor, Tensor]],
    directions: list[Tensor],
) -> Iterator[Tensor]:
    """Yield the columns of the Hessenberg matrix H in the Arnoldi relation, AD = VH.

    The columns of D are appended to `directions`: first `length` Krylov directions, and then the
    `corrections`. The orthonormal columns of V fill the rows of `basis`, whose first is given.
    """
    for count in range(length + len(corrections)):
        if count < length:
            direction = preconditioner(basis[count]) if preconditioner else basis[count]
            product = times(direction)
        else:
            direction, product = corrections[count - length]
        directions.append(direction)
        known = basis[: count + 1]
        new = basis[count + 1].copy_(product)
        column = row_products(known, new)
        size = norm(add_combination_(new, column, known, alpha=-1))
        new.div_(size).nan_to_num_(0.0, 0.0, 0.0)
        yield torch.cat([column, size[None]])


def _least_residual(
    columns: Iterator[list[float]], tolerance: float, eps: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the y that minimises ‖e₁ − Hy‖, and Hy, from as many columns as `tolerance` needs."""
    most_columns = _CYCLE_LENGTH + _KEPT_CORRECTIONS
    hessenberg = np.zeros((most_columns + 1, most_columns))
    count = 0
    # The unit vector that Hᵀ takes to zero. Its first entry is the least residual's norm.
    null = np.eye(len(hessenberg))[0]
    for column in columns:
        if not all(map(math.isfinite, column)):
            break
        hessenberg[: count + 2, count] = column
        count += 1
        subdiagonal = column[-1]
        null[: count + 1] = [*(null[:count] * subdiagonal), -null[:count] @ column[:-1]]
        null /= math.hypot(*null) or 1.0
        has_broken_down = subdiagonal <= _BREAKDOWN_ROUNDINGS * eps * math.hypot(*column)
        if abs(null[0]) <= tolerance or has_broken_down:
            break
    hessenberg = hessenberg[: count + 1, :count]
    scales = 1 / np.maximum(abs(hessenberg).max(axis=0), np.finfo(float).tiny)
    weights = scales * np.linalg.lstsq(hessenberg * scales, np.eye(count + 1)[0], rcond=eps)[0]
    return weights, hessenberg @ weights


# Equilibration.


def estimate_row_norms(times: MatrixProduct, sizes: Tensor, samples: int = _NORM_SAMPLES) -> Tensor:
    """Estimate the norm of each row of A diag(sizes), from `samples` products with random signs."""
    products = [times(sizes * signs) for signs in several_random_signs(sizes, samples)]
    norms: Tensor = wide_norms(torch.stack(products, dim=-1)) / samples**0.5
    return norms.to(products[0].dtype).nan_to_num_(0.0, 0.0)


def is_uneven(sizes: Tensor) -> bool:
    """Return whether the positive sizes differ so much that they should be equilibrated."""
    return bool(sizes.max() > _UNEVEN_RATIO * sizes.where(sizes > 0, torch.inf).min())


def equilibrating_scales(norms: Tensor, share: float = 0.25) -> Tensor:
    """Return the scales that raise each positive norm to the largest, and 1 for the others.

    No scale exceeds the dtype's largest number to the power of `share`.
    """
    most = torch.finfo(norms.dtype).max ** share
    return (norms.max() / norms).where(norms > 0, 1.0).clamp(max=most)
