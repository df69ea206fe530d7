"""Small matrices: one in NumPy on the host, or one for each row of a batch.

A batch uses only products and Cholesky factors. CUDA's `qr` and `svd` loop over a batch of all but
tiny matrices, and `qr` on MPS forms the square Q.

Products and inverses of whole matrices.

A tall matrix for each row of a batch, which need not be put together from its columns.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchqn.core.device import anywhere
from torchqn.core.rowwise import PerProblem, dots

_MOST_APART = 12  # columns
_STRIP, _STRIP_ELSEWHERE = 2**17, 2**24  # numbers; on a CPU, few enough to stay in the cache
LEAST_WIDTH = 1024  # points in a strip


class TallMatrices(NamedTuple):
    """Of shape (rows, m, n): `whole`, or as n `columns` of shape (rows, m)."""

    whole: Tensor | None = None
    columns: tuple[Tensor, ...] = ()

    @property
    def matrix(self) -> Tensor:
        return torch.stack(self.columns, dim=1).mT if self.whole is None else self.whole

    @property
    def n(self) -> int:
        return len(self.columns) if self.whole is None else self.whole.shape[2]

    @property
    def dtype(self) -> torch.dtype:
        return (self.columns[0] if self.whole is None else self.whole).dtype

    def uniform(self) -> "TallMatrices":
        """In a form that depends on n alone, and whose rows can be written to."""
        if self.n > _MOST_APART:
            return TallMatrices(self.matrix)
        columns = self.columns or self.matrix.unbind(2)
        return TallMatrices(None, tuple(each.contiguous() for each in columns))

    def times(self, v: Tensor) -> Tensor:
        v = v.to(self.dtype)
        if self.whole is not None:
            return dots(self.whole, v)
        first, *others = v[:, :, None].unbind(1)
        total = self.columns[0] * first
        for column, weight in zip(self.columns[1:], others, strict=True):
            total.addcmul_(column, weight)
        return total

    def strips(self, last: Tensor, dtype: torch.dtype) -> Iterator[tuple[slice, slice, Tensor]]:
        """[A last]ᵀ, for some rows and some points at a time. Each overwrites the one before."""
        (rows, m), n = last.shape, self.n
        room = (_STRIP if last.is_cpu else _STRIP_ELSEWHERE) // (n + 1)
        if self.whole is None and rows * m <= room:
            yield slice(None), slice(None), torch.stack([*self.columns, last], dim=1).to(dtype)
            return
        width = min(m, max(room, LEAST_WIDTH))
        height = max(1, room // width)
        buffer = last.new_empty(min(rows, height), n + 1, width, dtype=dtype)
        for top in range(0, rows, height):
            for left in range(0, m, width):
                some, points = slice(top, top + height), slice(left, left + width)
                strip = buffer[: rows - top, :, : m - left]
                if self.whole is not None:
                    strip[:, :n] = self.whole[some, points].mT
                for index, column in enumerate((*self.columns, last), n - len(self.columns)):
                    strip[:, index] = column[some, points]
                yield some, points, strip


LARGE_MATRIX = 500**2  # entries, beyond which an SVD costs more than all of a usual run
_GRAM_STRIP = 256
_RIDGE = 100  # roundings of AᵀA, which keep it positive definite
_REFINEMENTS = 8


def gram(matrix: Tensor) -> Tensor:
    """AᵀA. A large one is made in strips, which spares nearly half of it by symmetry."""
    n = matrix.shape[2]
    if n < 2 * _GRAM_STRIP:
        return matrix.mT @ matrix
    product = matrix.new_empty(len(matrix), n, n)
    for start in range(0, n, _GRAM_STRIP):
        strip = slice(start, start + _GRAM_STRIP)
        block = matrix[:, :, strip].mT @ matrix[:, :, start:]
        product[:, strip, start:], product[:, start:, strip] = block, block.mT
    return product


def solve(jacobian: Tensor, right: Tensor) -> Tensor:
    """J⁺ times a vector or matrix: the solution, else that of least squares and least norm."""
    if jacobian.shape[0] == jacobian.shape[1]:
        solution: Tensor = anywhere(torch.linalg.solve_ex, jacobian, right)[0]
        if bool(solution.isfinite().all()) and not _is_rounding(solution, jacobian, right):
            return solution
    # Overdetermined, the columns may be scaled freely, so that units do not decide the rank.
    units = jacobian.abs().amax(dim=0)
    units = units.where((units > 0) & (jacobian.shape[0] > jacobian.shape[1]), 1.0)
    scaled = jacobian / units
    columns = right.reshape(len(right), -1)
    found = _by_normal_equations(scaled, columns) if jacobian.numel() > LARGE_MATRIX else None
    if found is None:
        found = anywhere(torch.linalg.pinv, scaled) @ columns
    return (found / units[:, None]).reshape(-1, *right.shape[1:])


def _is_rounding(solution: Tensor, matrix: Tensor, right: Tensor) -> bool:
    """Whether a solution comes from dividing by a pivot that is zero but for its rounding."""
    eps = torch.finfo(matrix.dtype).eps
    sizes = solution.reshape(len(solution), -1).abs().sum(dim=1)
    error = eps * (matrix.abs() @ sizes).sum()
    if bool(error <= eps**0.5 * right.abs().sum()):  # it meets the equations to half the digits
        return False
    # A fine grid's equations are as ill-conditioned, but no pivot of theirs cancels.
    factors = anywhere(torch.linalg.lu_factor_ex, matrix)[0].abs()
    subtracted = (factors.tril(-1) * factors.T).sum(dim=1)
    return bool((factors.diagonal() <= eps ** (2 / 3) * subtracted).any())


def _by_normal_equations(matrix: Tensor, right: Tensor) -> Tensor | None:
    """Return A⁺B by iterated Tikhonov regularisation, at a tenth of the cost of an SVD.

    That has only half of the digits, so it returns None if A's small singular values matter.
    """
    size = float(matrix.norm())
    if size == 0:
        return matrix.T @ right
    eps = torch.finfo(matrix.dtype).eps
    matrix = matrix / size
    is_wide = matrix.shape[0] < matrix.shape[1]
    normal = gram((matrix.T if is_wide else matrix)[None])[0]
    normal.diagonal().add_(_RIDGE * eps * normal.abs().sum(dim=0).max())
    factor = anywhere(torch.linalg.cholesky_ex, normal)[0]
    solution = right.new_zeros(matrix.shape[1], right.shape[1])
    residual = right
    for _ in range(_REFINEMENTS):
        if is_wide:
            solution += matrix.T @ anywhere(torch.cholesky_solve, residual, factor)
        else:
            solution += anywhere(torch.cholesky_solve, matrix.T @ residual, factor)
        residual = right - matrix @ solution
        rounding = eps * (right.norm() + solution.norm())
        if bool((matrix.T @ residual).norm() <= rounding):
            return solution / size
    return None


def positive_inverse(matrix: Tensor) -> Tensor | None:
    """Invert a symmetric matrix, with its eigenvalues made positive. None if it is zero.

    The matrix is overwritten. It is equilibrated first, so that which eigenvalues count as
    tiny does not depend on the units of the variables.
    """
    eps = torch.finfo(matrix.dtype).eps
    largest = float(matrix.abs().max())
    if not 0 < largest < float("inf"):
        return None
    matrix.div_(largest)
    # In a definite matrix the diagonal is always the larger of these two.
    sizes = torch.maximum(matrix.diagonal().abs(), matrix.abs().amax(dim=1).square())
    units = sizes.where(sizes > 0, 1.0).rsqrt()
    matrix.mul_(units).mul_(units[:, None])
    factor, failed = anywhere(torch.linalg.cholesky_ex, matrix)
    if not bool(failed) and float(factor.diagonal().min()) ** 2 > len(matrix) * eps:
        inverse: Tensor = anywhere(torch.cholesky_inverse, factor)
    else:
        del factor
        values, vectors = anywhere(torch.linalg.eigh, matrix)
        # Flipping the sign sends the step down a direction of negative curvature.
        values = values.abs()
        vectors.mul_(values.clamp(min=values.max() * eps**0.5).rsqrt())
        inverse = vectors @ vectors.T
    return inverse.mul_(units).mul_(units[:, None]).div_(largest)


_MOST_UNROLLED, _LEAST_ROWS = 12, 256  # on a CPU, where LAPACK is called for each row


def add_to_diagonal(matrix: PerProblem, extra: PerProblem) -> PerProblem:
    """In place."""
    if isinstance(matrix, Tensor):
        matrix.diagonal(dim1=1, dim2=2).add_(extra)
    else:
        matrix.flat[:: len(matrix) + 1] += extra
    return matrix


def compact(values: PerProblem) -> PerProblem:
    """A batch's vectors or matrices, laid out as its algebra is quickest."""
    if not isinstance(values, Tensor):
        return values
    return (
        values.movedim(0, -1).contiguous().movedim(-1, 0)
        if _is_unrolled(values)
        else values.contiguous()
    )


def _is_unrolled(values: Tensor) -> bool:
    return values.is_cpu and values.shape[1] <= _MOST_UNROLLED and len(values) >= _LEAST_ROWS


def outer_square(factor: PerProblem) -> PerProblem:
    """WᵀW."""
    if not (isinstance(factor, Tensor) and _is_unrolled(factor)):
        return transposed(factor) @ factor
    total = factor[:, 0, :, None] * factor[:, 0, None]
    for index in range(1, factor.shape[1]):
        total.addcmul_(factor[:, index, :, None], factor[:, index, None])
    return total


def column_squares(matrix: PerProblem) -> PerProblem:
    """The squared length of each column."""
    if not (isinstance(matrix, Tensor) and _is_unrolled(matrix)):
        return (matrix * matrix).sum(-2)
    total = matrix[:, 0].square()
    for index in range(1, matrix.shape[1]):
        total.addcmul_(matrix[:, index], matrix[:, index])
    return total


def diagonal(matrix: PerProblem) -> PerProblem:
    return matrix.diagonal(0, -2, -1)


def times(matrix: PerProblem, vector: PerProblem) -> PerProblem:
    if not isinstance(matrix, Tensor):
        return matrix @ vector
    if not _is_unrolled(matrix):
        return (matrix @ vector[:, :, None])[:, :, 0]
    total = matrix[:, :, 0] * vector[:, :1]
    for index in range(1, vector.shape[1]):
        total.addcmul_(matrix[:, :, index], vector[:, index, None])
    return total


def transposed(matrix: PerProblem) -> PerProblem:
    return matrix.swapaxes(-1, -2)


def inverse_factor(matrix: PerProblem) -> PerProblem:
    """The triangular W with WᵀW = A⁻¹. It is not finite unless A is positive definite.

    A may be overwritten.
    """
    if not isinstance(matrix, Tensor):
        if len(matrix) > _MOST_UNROLLED:  # NumPy's threads would contend with torch's
            return inverse_factor(torch.from_numpy(matrix)[None])[0].numpy()
        try:
            return np.linalg.inv(np.linalg.cholesky(matrix))
        except np.linalg.LinAlgError:
            return matrix * np.nan
    if _is_unrolled(matrix):
        return _by_elimination(matrix)
    factor, failed = anywhere(torch.linalg.cholesky_ex, matrix)
    identity = torch.eye(matrix.shape[1], dtype=matrix.dtype, device=matrix.device).expand_as(
        matrix
    )
    inverse = anywhere(torch.linalg.solve_triangular, factor, identity, upper=False)
    return inverse.masked_fill(failed[:, None, None] != 0, torch.nan)


def _by_elimination(matrix: Tensor) -> Tensor:
    """Takes [A I] to [Lᵀ L⁻¹], with the batch along the memory."""
    rows, n, _ = matrix.shape
    left, right = matrix.permute(1, 2, 0).contiguous(), matrix.new_zeros(n, n, rows)
    for k in range(n):
        right[k, k] = scale = left[k, k].rsqrt()
        below = left[k, k + 1 :] * scale
        right[k, :k] *= scale
        left[k + 1 :, k + 1 :].addcmul_(below[:, None], below, value=-1)
        right[k + 1 :, : k + 1].addcmul_(below[:, None], right[k, : k + 1], value=-1)
    return right.permute(2, 0, 1)
