"""Products and inverses of whole matrices."""

import torch
from torch import Tensor

from torchqn.device.transfer import anywhere

LARGE_MATRIX = 500**2  # entries, beyond which an SVD costs more than all of a usual run
_STRIP = 256
_RIDGE = 100  # roundings of AᵀA, which keep it positive definite
_REFINEMENTS = 8


def gram(matrix: Tensor) -> Tensor:
    """AᵀA. A large one is made in strips, which spares nearly half of it by symmetry."""
    n = matrix.shape[2]
    if n < 2 * _STRIP:
        return matrix.mT @ matrix
    product = matrix.new_empty(len(matrix), n, n)
    for start in range(0, n, _STRIP):
        strip = slice(start, start + _STRIP)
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
