"""Algebra on matrices whose entries are stored. It has three parts.

- One large matrix: `solve` gives J⁺b, and `positive_inverse` inverts a Hessian that need not be
  positive definite.
- A tall matrix for each problem of a batch: `TallMatrices` and `gram`.
- A small matrix for each problem, from `inverse_factor` on. As `core.rowwise` describes, that is a
  NumPy array of shape (n, n) for one problem, and a tensor of shape (rows, n, n) for a batch.

A batch uses only products and Cholesky factors. CUDA's `qr` and `svd` loop over a batch of all but
tiny matrices, and `qr` on MPS forms the square Q.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchqn.core.device import with_host_fallback
from torchqn.core.rowwise import PerProblem, batch_matvec

LARGE_MATRIX = 500**2  # entries, beyond which an SVD costs more than all of a usual run
_RIDGE_ROUNDINGS = 100  # of AᵀA, added to its diagonal to keep it positive definite
_MOST_REFINEMENTS = 8  # of a solution by the normal equations, before the SVD is used after all

_MOST_SEPARATE_COLUMNS = 12  # a tall matrix with more is kept as one tensor
_STRIP_SIZE_ON_CPU = 2**17  # numbers, few enough to stay in the cache
_STRIP_SIZE_ELSEWHERE = 2**24
LEAST_STRIP_WIDTH = 1024  # points in a strip, however many columns the matrix has
_GRAM_STRIP_COLUMNS = 256  # AᵀA is made in strips of this width, if there are at least two

# On a CPU, torch calls LAPACK once for each problem. For many small matrices it is quicker to
# loop over their columns, with each operation running over the whole batch.
_MOST_UNROLLED_COLUMNS = 12
_LEAST_UNROLLED_PROBLEMS = 256


# One large matrix.


def solve(jacobian: Tensor, right: Tensor) -> Tensor:
    """Return J⁺b: the solution of Jz = b, or else that of least squares and least norm.

    J has shape (m, n), and the right-hand side b has shape (m,) or (m, k).
    """
    m, n = jacobian.shape
    if m == n:
        solution: Tensor = with_host_fallback(torch.linalg.solve_ex, jacobian, right)[0]
        if bool(solution.isfinite().all()) and not _rests_on_zero_pivot(solution, jacobian, right):
            return solution
    # If m > n the columns may be scaled freely, so that their units do not decide the rank.
    units = jacobian.abs().amax(dim=0)
    units = units.where((units > 0) & (m > n), 1.0)
    scaled = jacobian / units
    columns = right.reshape(len(right), -1)
    scaled_solution = None
    if m * n > LARGE_MATRIX:
        scaled_solution = _solve_normal_equations(scaled, columns)
    if scaled_solution is None:
        scaled_solution = with_host_fallback(torch.linalg.pinv, scaled) @ columns
    return (scaled_solution / units[:, None]).reshape(-1, *right.shape[1:])


def _rests_on_zero_pivot(solution: Tensor, matrix: Tensor, right: Tensor) -> bool:
    """Return whether a solution comes from dividing by a pivot that is zero but for rounding."""
    eps = torch.finfo(matrix.dtype).eps
    sizes = solution.reshape(len(solution), -1).abs().sum(dim=1)
    error = eps * (matrix.abs() @ sizes).sum()
    if bool(error <= eps**0.5 * right.abs().sum()):  # it meets the equations to half the digits
        return False
    # A fine grid's equations are as ill-conditioned, but no pivot of theirs cancels. So compare
    # each pivot Uᵢᵢ with Σₖ |Lᵢₖ Uₖᵢ|, the size of what the elimination has subtracted from it.
    factors = with_host_fallback(torch.linalg.lu_factor_ex, matrix)[0].abs()
    subtracted = (factors.tril(-1) * factors.T).sum(dim=1)
    return bool((factors.diagonal() <= eps ** (2 / 3) * subtracted).any())


def _solve_normal_equations(matrix: Tensor, right: Tensor) -> Tensor | None:
    """Return A⁺B by iterated Tikhonov regularisation, at a fraction of the cost of an SVD.

    Each round adds (AᵀA + δI)⁻¹Aᵀ(B − AZ) to the solution Z. That has only half of the digits, so
    None is returned if A's small singular values matter.
    """
    size = float(matrix.norm())
    if size == 0:
        return matrix.T @ right
    eps = torch.finfo(matrix.dtype).eps
    matrix = matrix / size
    is_wide = matrix.shape[0] < matrix.shape[1]  # then AAᵀ is the smaller matrix
    normal = gram((matrix.T if is_wide else matrix)[None])[0]
    normal.diagonal().add_(_RIDGE_ROUNDINGS * eps * normal.abs().sum(dim=0).max())
    factor = with_host_fallback(torch.linalg.cholesky_ex, normal)[0]
    solution = right.new_zeros(matrix.shape[1], right.shape[1])
    residual = right
    for _ in range(_MOST_REFINEMENTS):
        if is_wide:
            solution += matrix.T @ with_host_fallback(torch.cholesky_solve, residual, factor)
        else:
            solution += with_host_fallback(torch.cholesky_solve, matrix.T @ residual, factor)
        residual = right - matrix @ solution
        rounding = eps * (right.norm() + solution.norm())
        if bool((matrix.T @ residual).norm() <= rounding):
            return solution / size
    return None


def positive_inverse(matrix: Tensor) -> Tensor | None:
    """Return the inverse of a symmetric matrix with its eigenvalues made positive.

    The matrix is overwritten. It is equilibrated first, so that which eigenvalues count as tiny
    does not depend on the units of the variables. If it is zero or not finite, None is returned.
    """
    eps = torch.finfo(matrix.dtype).eps
    largest = float(matrix.abs().max())
    if not 0 < largest < math.inf:
        return None
    matrix.div_(largest)
    # In a definite matrix the diagonal is always the larger of these two.
    sizes = torch.maximum(matrix.diagonal().abs(), matrix.abs().amax(dim=1).square())
    scales = sizes.where(sizes > 0, 1.0).rsqrt()
    matrix.mul_(scales).mul_(scales[:, None])
    factor, failed = with_host_fallback(torch.linalg.cholesky_ex, matrix)
    is_safely_definite = not failed and float(factor.diagonal().min()) ** 2 > len(matrix) * eps
    if is_safely_definite:
        inverse: Tensor = with_host_fallback(torch.cholesky_inverse, factor)
    else:
        del factor
        values, vectors = with_host_fallback(torch.linalg.eigh, matrix)
        # Flipping the sign sends the step down a direction of negative curvature.
        values = values.abs()
        vectors.mul_(values.clamp(min=values.max() * eps**0.5).rsqrt())
        inverse = vectors @ vectors.T
    return inverse.mul_(scales).mul_(scales[:, None]).div_(largest)


# A tall matrix for each problem.


class TallMatrices(NamedTuple):
    """A matrix A of m points by n columns for each problem, such as the Jacobians of fits.

    It is held in one of two forms, so that columns that were computed apart need not be joined.

    Attributes:
        whole: One tensor of shape (rows, m, n), or None.
        columns: If `whole` is None, n tensors of shape (rows, m).
    """

    whole: Tensor | None = None
    columns: tuple[Tensor, ...] = ()

    @property
    def matrix(self) -> Tensor:
        """The matrices as one tensor of shape (rows, m, n). Separate columns are copied into it."""
        return torch.stack(self.columns, dim=1).mT if self.whole is None else self.whole

    @property
    def n(self) -> int:
        return len(self.columns) if self.whole is None else self.whole.shape[2]

    @property
    def dtype(self) -> torch.dtype:
        return (self.columns[0] if self.whole is None else self.whole).dtype

    def uniform(self) -> "TallMatrices":
        """Return the matrices in a form that depends on n alone, and whose rows can be written."""
        if self.n > _MOST_SEPARATE_COLUMNS:
            return TallMatrices(self.matrix)
        columns = self.columns or self.matrix.unbind(2)
        return TallMatrices(columns=tuple(column.contiguous() for column in columns))

    def times(self, v: Tensor) -> Tensor:
        """Return Av, of shape (rows, m), for v of shape (rows, n)."""
        v = v.to(self.dtype)
        if self.whole is not None:
            return batch_matvec(self.whole, v)
        weights = v[:, :, None].unbind(1)
        total = self.columns[0] * weights[0]
        for column, weight in zip(self.columns[1:], weights[1:], strict=True):
            total.addcmul_(column, weight)
        return total

    def strips(self, last: Tensor, dtype: torch.dtype) -> Iterator[tuple[slice, slice, Tensor]]:
        """Yield [A b]ᵀ in this dtype, for some problems and some points at a time.

        Args:
            last: The further column b, of shape (rows, m).
            dtype: That of the strips.

        Yields:
            The slice of the problems, the slice of the points, and their strip, of shape
            (problems, n + 1, points). Each strip overwrites the one before.
        """
        rows, m = last.shape
        n = self.n
        most_points = (_STRIP_SIZE_ON_CPU if last.is_cpu else _STRIP_SIZE_ELSEWHERE) // (n + 1)
        if self.whole is None and rows * m <= most_points:
            yield slice(None), slice(None), torch.stack([*self.columns, last], dim=1).to(dtype)
            return
        width = min(m, max(most_points, LEAST_STRIP_WIDTH))
        height = max(1, most_points // width)
        buffer = last.new_empty(min(rows, height), n + 1, width, dtype=dtype)
        for top in range(0, rows, height):
            problems = slice(top, top + height)
            for left in range(0, m, width):
                points = slice(left, left + width)
                strip = buffer[: rows - top, :, : m - left]
                if self.whole is not None:
                    strip[:, :n] = self.whole[problems, points].mT
                for index, column in enumerate(self.columns):
                    strip[:, index] = column[problems, points]
                strip[:, n] = last[problems, points]
                yield problems, points, strip


def gram(matrix: Tensor) -> Tensor:
    """Return AᵀA, of shape (rows, n, n), for matrices of shape (rows, m, n).

    A large one is made in strips, which spares nearly half of the work by symmetry.
    """
    n = matrix.shape[2]
    if n < 2 * _GRAM_STRIP_COLUMNS:
        return matrix.mT @ matrix
    product = matrix.new_empty(len(matrix), n, n)
    for start in range(0, n, _GRAM_STRIP_COLUMNS):
        strip = slice(start, start + _GRAM_STRIP_COLUMNS)
        block = matrix[:, :, strip].mT @ matrix[:, :, start:]
        product[:, strip, start:] = block
        product[:, start:, strip] = block.mT
    return product


# A small matrix for each problem.


def inverse_factor(matrix: PerProblem) -> PerProblem:
    """Return the triangular W with WᵀW = A⁻¹, which is L⁻¹ for the Cholesky factor L of A.

    It is not finite unless A is positive definite. A may be overwritten.
    """
    if not isinstance(matrix, Tensor):
        if len(matrix) > _MOST_UNROLLED_COLUMNS:  # NumPy's threads would contend with torch's
            return inverse_factor(torch.from_numpy(matrix)[None])[0].numpy()
        try:
            return np.linalg.inv(np.linalg.cholesky(matrix))
        except np.linalg.LinAlgError:
            return matrix * np.nan
    if _is_unrolled(matrix):
        return _unrolled_inverse_factor(matrix)
    factor, failed = with_host_fallback(torch.linalg.cholesky_ex, matrix)
    identity = torch.eye(matrix.shape[1], dtype=matrix.dtype, device=matrix.device)
    identities = identity.expand_as(matrix)
    inverse = with_host_fallback(torch.linalg.solve_triangular, factor, identities, upper=False)
    return inverse.masked_fill(failed[:, None, None] != 0, torch.nan)


def _unrolled_inverse_factor(matrix: Tensor) -> Tensor:
    """Return L⁻¹ by the row operations that take [A I] to [Lᵀ L⁻¹], on all problems at once."""
    rows, n, _ = matrix.shape
    # The problems are the last dimension, so that each operation runs along the memory.
    left = matrix.permute(1, 2, 0).contiguous()
    right = matrix.new_zeros(n, n, rows)
    for k in range(n):
        scale = left[k, k].rsqrt()
        right[k, k] = scale
        below = left[k, k + 1 :] * scale  # column k of L, below the diagonal
        right[k, :k] *= scale
        left[k + 1 :, k + 1 :].addcmul_(below[:, None], below, value=-1)
        right[k + 1 :, : k + 1].addcmul_(below[:, None], right[k, : k + 1], value=-1)
    return right.permute(2, 0, 1)


def _is_unrolled(values: Tensor) -> bool:
    """Return whether the algebra on this batch loops over columns, in place of calling LAPACK."""
    return (
        values.is_cpu
        and values.shape[1] <= _MOST_UNROLLED_COLUMNS
        and len(values) >= _LEAST_UNROLLED_PROBLEMS
    )


def in_fast_layout(values: PerProblem) -> PerProblem:
    """Return each problem's vector or matrix, laid out in memory as its algebra is quickest."""
    if not isinstance(values, Tensor):
        return values
    if _is_unrolled(values):
        return values.movedim(0, -1).contiguous().movedim(-1, 0)
    return values.contiguous()


def times(matrix: PerProblem, vector: PerProblem) -> PerProblem:
    """Return Av for each problem."""
    if not isinstance(matrix, Tensor):
        return matrix @ vector
    if not _is_unrolled(matrix):
        return (matrix @ vector[:, :, None])[:, :, 0]
    total = matrix[:, :, 0] * vector[:, :1]
    for index in range(1, vector.shape[1]):
        total.addcmul_(matrix[:, :, index], vector[:, index, None])
    return total


def outer_square(factor: PerProblem) -> PerProblem:
    """Return WᵀW for each problem's matrix W."""
    if not (isinstance(factor, Tensor) and _is_unrolled(factor)):
        return transposed(factor) @ factor
    total = factor[:, 0, :, None] * factor[:, 0, None]
    for index in range(1, factor.shape[1]):
        total.addcmul_(factor[:, index, :, None], factor[:, index, None])
    return total


def column_squares(matrix: PerProblem) -> PerProblem:
    """Return the squared norm of each column of each problem's matrix."""
    if not (isinstance(matrix, Tensor) and _is_unrolled(matrix)):
        return (matrix * matrix).sum(-2)
    total = matrix[:, 0].square()
    for index in range(1, matrix.shape[1]):
        total.addcmul_(matrix[:, index], matrix[:, index])
    return total


def add_to_diagonal(matrix: PerProblem, extra: PerProblem) -> PerProblem:
    """Add each problem's vector to the diagonal of its matrix, in place, and return the matrix."""
    if isinstance(matrix, Tensor):
        matrix.diagonal(dim1=1, dim2=2).add_(extra)
    else:
        matrix.flat[:: len(matrix) + 1] += extra
    return matrix


def diagonal(matrix: PerProblem) -> PerProblem:
    """Return a view of the diagonal of each problem's matrix."""
    return matrix.diagonal(0, -2, -1)


def transposed(matrix: PerProblem) -> PerProblem:
    """Return a view of the transpose of each problem's matrix."""
    return matrix.swapaxes(-1, -2)
