"""F's true Jacobian at one point: as a matrix, or by its products."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import torch
from torch import Tensor

from torchqn.core.device import anywhere
from torchqn.core.vectors import magnitudes, norm, typical_sizes
from torchqn.derivatives import EvaluatedRows, products_at
from torchqn.linalg import (
    LARGE_MATRIX,
    MatrixProduct,
    Operator,
    evening,
    is_uneven,
    norms_by,
    solve,
)

_DAMPED_PRODUCTS = 50
ROUGH = 0.01  # the tolerance of a solve that only measures


def weighted(rows: Tensor, weights: Tensor | None) -> Tensor:
    return rows if weights is None else (rows.t() * weights).t()


class Linear(ABC):
    matrix: Tensor | None = None
    has_failed = False  # to solve a system

    @abstractmethod
    def terms(self, residual: float) -> Tensor:
        """|J||x|, the size of what each residual is a sum of. `residual` is ‖F‖."""

    @abstractmethod
    def solve(self, f: Tensor, weights: Tensor | None, tolerance: float = ROUGH) -> Tensor:
        """J⁺f."""

    @abstractmethod
    def regularised_steps(self, f: Tensor, weights: Tensor | None) -> Iterator[Tensor]:
        """Ever shorter ones, that turn towards the gradient of ‖F‖."""


class Whole(Linear):
    matrix: Tensor

    def __init__(self, at: EvaluatedRows) -> None:
        self.matrix, self._at = at.function.jacobian(*at[1:])[0], at

    def terms(self, residual: float) -> Tensor:
        return self.matrix.abs() @ self._at.x[0].abs()

    def solve(self, f: Tensor, weights: Tensor | None, tolerance: float = ROUGH) -> Tensor:
        return solve(weighted(self.matrix, weights), weighted(f, weights))

    def regularised_steps(self, f: Tensor, weights: Tensor | None) -> Iterator[Tensor]:
        matrix = weighted(self.matrix, weights)
        f = weighted(f, weights)
        if matrix.numel() <= LARGE_MATRIX:
            return regularised_steps(matrix, f, self._at.function.eps)
        return _damped_steps(Operator(matrix.mv, matrix.T.mv, matrix.shape[1]), f)


class ByProducts(Linear):
    def __init__(self, at: EvaluatedRows, preconditioner: MatrixProduct | None) -> None:
        self._operator, self._preconditioner = products_at(at), preconditioner
        self._x, self._eps = at.x[0], at.function.eps
        if at.values.shape != at.x.shape and self._operator.pull_back is None:
            raise ValueError(
                "Without a matrix, a system that is not square needs autograd. Write fun in torch "
                "operations, or use method='newton'."
            )

    def terms(self, residual: float) -> Tensor:
        """From products with random signs. Far from the rounding, one is enough."""
        times, sizes = self._operator.times, typical_sizes(self._x)
        first = norms_by(times, sizes, samples=1)
        return (
            norms_by(times, sizes) if residual <= 1000 * self._eps * float(norm(first)) else first
        )

    def solve(self, f: Tensor, weights: Tensor | None, tolerance: float = ROUGH) -> Tensor:
        """Uneven weights show unlike units in the equations, and a failure may in the unknowns."""
        operator, given = self._operator, self._preconditioner
        if weights is not None and is_uneven(weights):
            operator, f = operator.weighted(weights), weights * f
            inverse = given and (lambda v: given(v / weights))
            found = operator.solve(f, tolerance, inverse or self._units(operator, f))
        else:
            found = operator.solve(f, tolerance, given)
            if not (found.left <= tolerance or given) and (units := self._units(operator, f)):
                found = min(operator.solve(f, tolerance, units), found, key=lambda each: each.left)
        self.has_failed |= not found.left < 0.9
        return found.z

    def _units(self, operator: Operator, f: Tensor) -> MatrixProduct | None:
        """A preconditioner that evens the columns, if they need it."""
        if operator.pull_back is None:
            scales = magnitudes(self._x, self._x.abs().max(), self._eps**3)
        else:
            scales = evening(norms_by(operator.pull_back, torch.ones_like(f)))
        return scales.mul if is_uneven(scales) else None

    def regularised_steps(self, f: Tensor, weights: Tensor | None) -> Iterator[Tensor]:
        return _damped_steps(self._operator.weighted(weights), weighted(f, weights))


def _damped_steps(operator: Operator, f: Tensor) -> Iterator[Tensor]:
    """Regularised steps from products alone, if those with the transpose are known."""
    if operator.pull_back is not None:
        size = float(norm(operator.pull_back(f)) / norm(f))
        for power in range(-3, 9):
            yield -operator.damped(f, size * size * 8.0**power, ROUGH, _DAMPED_PRODUCTS).z


def regularised_steps(jacobian: Tensor, f: Tensor, eps: float) -> Iterator[Tensor]:
    """Levenberg-Marquardt steps, turning from Newton's towards a short one down the gradient."""
    u, sigma, vh = anywhere(torch.linalg.svd, jacobian, full_matrices=False)
    largest = float(sigma[0])
    if largest == 0:
        return
    sigma, coefficients = sigma / largest, (f @ u) / largest
    damping = max(float(sigma[-1]) ** 2, eps**2)
    while damping < 1 / eps:
        yield -(sigma / (sigma**2 + damping) * coefficients) @ vh
        damping *= 8
