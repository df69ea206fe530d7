"""A matrix that is known by its products, and the Krylov method that suits it.

Krylov methods: conjugate gradients, for one system or for one in each row, and GMRES.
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
from torchqn.core.rowwise import largest, pick
from torchqn.core.vectors import (
    add_combination_,
    along,
    combine,
    norm,
    several_random_signs,
    wide_norms,
)

MatrixProduct: TypeAlias = Callable[[Tensor], Tensor]
_Item = TypeVar("_Item")
_LONGEST_BURST = 16
_CYCLE, _CARRIED = 30, 3  # GMRES's directions, and the corrections that it adds from earlier cycles
GMRES_VECTORS = _CYCLE + 3 * _CARRIED + 8


class KrylovSolution(NamedTuple):
    z: Tensor
    left: float  # the share of the residual's norm


def most_products(n: int) -> int:
    """For one system. In exact arithmetic n would do."""
    return min(4 * n + 20, 10_000)


def forcing_term(contraction: float, enough: float, loosest: float, eps: float) -> float:
    """How well to solve for a Newton step: Eisenstat and Walker's second choice.

    `contraction` is what the last step left of the residual, and `enough` the share that would do.
    """
    return min(loosest, max(0.9 * min(contraction, 1.0) ** 1.5 or loosest, enough, eps**0.5))


def in_bursts(
    items: Iterator[_Item],
    numbers: Callable[[_Item], Tensor],
    most: int,
    ranks: Ranks | None = None,
) -> Iterator[tuple[_Item, list[float]]]:
    """Each with its numbers on the host. A device runs up to an eighth ahead, and waits less."""
    done, ahead, read = 0, 0, (ranks or Ranks()).read
    while burst := list(islice(items, min(1 + ahead, most - done))):
        parts = [numbers(each) for each in burst]
        values = iter(read(torch.cat(parts)))
        yield from (
            (each, list(islice(values, len(part)))) for each, part in zip(burst, parts, strict=True)
        )
        done += len(burst)
        ahead = 0 if parts[0].is_cpu else min(done // 8, _LONGEST_BURST - 1)


class Conjugate(NamedTuple):
    """A direction p. The step along it is `rr / curvature`."""

    p: Tensor
    curvature: Tensor  # pᵀHp
    rr: Tensor  # the squared residual before that step
    next_rr: Tensor


def conjugate_directions(
    times: Callable[[Tensor], Tensor], right: Tensor, remembered: int = 0
) -> Iterator[Conjugate]:
    """Those for Hz = right, without end and with no wait. Past a breakdown they are NaN or noise.

    Rounding soon costs the residuals their orthogonality, and z its digits. For one system, the
    first few can be `remembered` to prevent that.
    """
    earlier, count = right.new_empty(remembered, right.shape[-1]), 0
    dot: Callable[..., Tensor] = torch.dot if right.ndim == 1 else vecdot  # one kernel, or two
    p, residual, rr = right, right, dot(right, right)
    while True:
        hp = times(p)
        curvature = dot(p, hp)
        if count < remembered:
            earlier[count], count = residual * rr.rsqrt(), count + 1
        residual = residual.addcmul(hp, (rr / curvature)[..., None], value=-1)
        if count:
            residual.addmv_(earlier[:count].T, earlier[:count].mv(residual), alpha=-1)
        next_rr = dot(residual, residual)
        yield Conjugate(p, curvature, rr, next_rr)
        p, rr = p * (next_rr / rr)[..., None] + residual, next_rr


def solve_definite(
    times: Callable[[Tensor], Tensor], right: Tensor, tolerance: float, eps: float
) -> tuple[Tensor, Tensor]:
    """H⁻¹ times each row, and where that was found before a direction without curvature."""
    size = largest(right)[:, None].clamp(min=torch.finfo(right.dtype).tiny)
    z, right = torch.zeros_like(right), right / size
    target = tolerance**2 * vecdot(right, right)
    solved, stiffest = target == 0, torch.zeros_like(target)
    going = ~solved
    directions = conjugate_directions(lambda p: times(pick(going, p, 0.0)), right)
    for _ in range(20 * right.shape[1]):
        if not bool(going.any()):
            break
        p, curvature, rr, next_rr = next(directions)
        quotient = curvature / vecdot(p, p)
        stiffest = stiffest.maximum(quotient)
        going = going & (quotient > 30 * eps * stiffest)
        z = pick(going, z + (rr / curvature)[:, None] * p, z)
        solved = solved | (going & (next_rr <= target))
        going = going & ~solved
    return z * size, solved


def conjugate_gradients(
    times: MatrixProduct,
    right: Tensor,
    tolerance: float | Callable[[float], float],
    most: int | None = None,
) -> KrylovSolution:
    """For one symmetric system. The `tolerance` may depend on what its quadratic has gained."""
    z, size, left, gain = torch.zeros_like(right), float(norm(right)), 1.0, 0.0
    if not 0 < size < math.inf:
        return KrylovSolution(z, 0.0 if size == 0 else math.nan)
    directions, finfo = conjugate_directions(times, right / size), torch.finfo(right.dtype)
    read = in_bursts(directions, lambda each: torch.stack(each[1:]), most or most_products(len(z)))
    for direction, (curvature, rr, next_rr) in read:
        if not (next_rr < finfo.eps**-2 and abs(curvature) * finfo.max > rr):  # it is singular
            break
        z.add_(direction.p, alpha=rr / curvature)
        left, gain = next_rr**0.5, gain + size * size * rr * rr / curvature / 2
        if left <= (tolerance(gain) if callable(tolerance) else tolerance):
            break
    return KrylovSolution(z.mul_(size), left)


def gmres(
    times: MatrixProduct,
    right: Tensor,
    tolerance: float,
    preconditioner: MatrixProduct | None = None,
) -> KrylovSolution:
    """Restarted, with the last cycles' corrections as further directions (Baker's LGMRES)."""
    z, size, left = torch.zeros_like(right), float(norm(right)), 1.0
    if not 0 < size < math.inf:
        return KrylovSolution(z, 0.0 if size == 0 else math.nan)
    residual, length = right / size, min(_CYCLE, len(z))
    basis = right.new_empty(length + _CARRIED + 1, len(z))
    carried: list[tuple[Tensor, Tensor]] = []  # each with its product
    for _ in range(0, most_products(len(z)), length):
        directions: list[Tensor] = []
        torch.div(residual, left, out=basis[0])
        columns = _arnoldi(times, preconditioner, basis, length, carried, directions)
        read = (column for _, column in in_bursts(columns, lambda each: each, len(basis)))
        weights, fitted = _least_residual(read, tolerance / left, torch.finfo(z.dtype).eps)
        step = torch.zeros_like(z)
        for direction, weight in zip(directions, weights * left, strict=False):
            step.add_(direction, alpha=weight)
        change = combine(send(fitted * left, z.dtype, z.device), basis[: len(fitted)])
        before, left = left, float(norm(residual - change))
        if not left < before:
            return KrylovSolution(z.mul_(size), before)
        z, residual = z.add_(step), residual.sub_(change)
        if left <= tolerance or left > 0.999 * before:
            break
        carried = [(step / (own := norm(step)), change / own), *carried][:_CARRIED]
    return KrylovSolution(z.mul_(size), left)


def _arnoldi(
    times: MatrixProduct,
    preconditioner: MatrixProduct | None,
    basis: Tensor,
    length: int,
    carried: list[tuple[Tensor, Tensor]],
    directions: list[Tensor],
) -> Iterator[Tensor]:
    """The columns of the Hessenberg matrix. It fills the `basis` and the `directions`."""
    for count in range(length + len(carried)):
        if count < length:
            direction = preconditioner(basis[count]) if preconditioner else basis[count]
            product = times(direction)
        else:
            direction, product = carried[count - length]
        directions.append(direction)
        known, new = basis[: count + 1], basis[count + 1].copy_(product)
        column = along(known, new)
        size = norm(add_combination_(new, column, known, alpha=-1))
        new.div_(size).nan_to_num_(0.0, 0.0, 0.0)
        yield torch.cat([column, size[None]])


def _least_residual(
    columns: Iterator[list[float]], tolerance: float, eps: float
) -> tuple[np.ndarray, np.ndarray]:
    """The y that minimises ‖e₁ − Hy‖, and Hy, for as many columns as the tolerance needs."""
    matrix, count = np.zeros((_CYCLE + _CARRIED + 1, _CYCLE + _CARRIED)), 0
    null = np.eye(len(matrix))[0]  # Hᵀ's null vector, whose first entry is the residual's norm
    for column in columns:
        if not all(map(math.isfinite, column)):
            break
        matrix[: count + 2, count], count = column, count + 1
        null[: count + 1] = [*(null[:count] * column[-1]), -null[:count] @ column[:-1]]
        null /= math.hypot(*null) or 1.0
        if abs(null[0]) <= tolerance or column[-1] <= 8 * eps * math.hypot(*column):
            break
    matrix = matrix[: count + 1, :count]
    units = 1 / np.maximum(abs(matrix).max(axis=0), np.finfo(float).tiny)
    weights = units * np.linalg.lstsq(matrix * units, np.eye(count + 1)[0], rcond=eps)[0]
    return weights, matrix @ weights


_SAMPLES = 8
_UNEVEN = 100  # a ratio of norms


def norms_by(times: MatrixProduct, sizes: Tensor, samples: int = _SAMPLES) -> Tensor:
    """Roughly those of the rows of A diag(sizes), from products with random signs."""
    products = [times(sizes * signs) for signs in several_random_signs(sizes, samples)]
    norms: Tensor = wide_norms(torch.stack(products, dim=-1)) / samples**0.5
    return norms.to(products[0].dtype).nan_to_num_(0.0, 0.0)


def is_uneven(sizes: Tensor) -> bool:
    return bool(sizes.max() > _UNEVEN * sizes.where(sizes > 0, torch.inf).min())


def evening(norms: Tensor, share: float = 0.25) -> Tensor:
    """The scales that make these norms alike, within this share of the dtype's exponent."""
    most = torch.finfo(norms.dtype).max ** share
    return (norms.max() / norms).where(norms > 0, 1.0).clamp(max=most)


class Operator(NamedTuple):
    """A, with n columns."""

    times: MatrixProduct
    pull_back: MatrixProduct | None  # the product with Aᵀ, if it is known
    n: int
    is_symmetric: bool = False

    def transposed(self) -> "Operator":
        """Of a square one."""
        assert self.pull_back is not None
        return self._replace(times=self.pull_back, pull_back=self.times)

    def weighted(self, weights: Tensor | None) -> "Operator":
        """With its rows multiplied by these."""
        times, pull_back, n, _ = self
        if weights is None:
            return self
        return Operator(
            lambda v: weights * times(v), pull_back and (lambda u: pull_back(weights * u)), n
        )

    def scaled(self, scales: Tensor) -> "Operator":
        """With its columns multiplied by these."""
        times, pull_back, n, _ = self
        return Operator(
            lambda v: times(scales * v), pull_back and (lambda u: scales * pull_back(u)), n
        )

    def solve(
        self, right: Tensor, tolerance: float, preconditioner: MatrixProduct | None = None
    ) -> KrylovSolution:
        """Az = right, to this share of the residual; or by least squares, unless A is square."""
        if len(right) != self.n:
            return self.damped(right, 0.0, tolerance**2)
        if self.is_symmetric and preconditioner is None:
            found = conjugate_gradients(self.times, right, tolerance)
            if found.left <= tolerance:
                return found
        return gmres(self.times, right, tolerance, preconditioner)

    def damped(
        self, right: Tensor, damping: float, tolerance: float, most: int | None = None
    ) -> KrylovSolution:
        """The z that minimises ‖Az − right‖² + damping ‖z‖²."""
        times, pull_back, *_ = self
        assert pull_back is not None
        gradient = pull_back(right)
        # The square of a tiny or a huge matrix could leave the dtype's range.
        size = float(norm(gradient) / norm(right))
        if not 0 < size < math.inf:
            return KrylovSolution(torch.zeros_like(gradient), 1.0)

        def normal(v: Tensor) -> Tensor:
            return pull_back(times(v) / size).div(size).add_(v, alpha=damping / size / size)

        tolerance = max(tolerance, torch.finfo(right.dtype).eps)
        return conjugate_gradients(normal, gradient / size / size, tolerance, most)
