"""The Newton system Jp = −F at one point, with the true Jacobian J of shape (m, n).

`NewtonSystem` is what an iteration asks of it. `DenseNewtonSystem` holds J as a matrix, and
`KrylovNewtonSystem` knows only its products with vectors (Nocedal and Wright, section 11.1).
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import torch
from torch import Tensor

from torchqn.core.device import with_host_fallback
from torchqn.core.vectors import magnitudes, norm, typical_sizes
from torchqn.derivatives import EvaluatedRows, jacobian_operator
from torchqn.linalg import (
    LARGE_MATRIX,
    MatrixProduct,
    Operator,
    equilibrating_scales,
    estimate_row_norms,
    is_uneven,
    solve,
)

_ROUGH_TOLERANCE = 0.01  # This is enough for a Krylov solve that only measures a length.
_FAILED_SOLVE = 0.9  # A Krylov solve has failed if it leaves this share of its right-hand side.
_NEAR_ROUNDING = 1000  # Within so many roundings, ‖F‖ needs a closer estimate of its errors.

_DAMPING_GROWTH = 8.0  # Each Levenberg-Marquardt step has this multiple of the last one's damping.
# Without singular values, the damping runs over these powers of that, times an estimate of ‖J‖².
_DAMPING_POWERS = range(-3, 9)
_MOST_DAMPED_PRODUCTS = 50  # One such step may take so many products.


class NewtonSystem(ABC):
    """The Jacobian at one point. Where a method takes `weights`, they multiply the equations.

    Attributes:
        matrix: J, if it has been formed.
        has_failed: Whether any solve with it has failed.
    """

    matrix: Tensor | None = None
    has_failed = False

    @abstractmethod
    def term_sizes(self, residual_norm: float) -> Tensor:
        """Return about |J||x|, which is the size of the terms that each residual is a sum of."""

    @abstractmethod
    def solve(
        self, f: Tensor, weights: Tensor | None, tolerance: float = _ROUGH_TOLERANCE
    ) -> Tensor:
        """Return J⁺f. An iterative solve may leave the share `tolerance` of f."""

    @abstractmethod
    def regularised_steps(self, f: Tensor, weights: Tensor | None) -> Iterator[Tensor]:
        """Yield ever shorter steps −(JᵀJ + λI)⁻¹Jᵀf, which turn towards the steepest descent."""


class DenseNewtonSystem(NewtonSystem):
    """Forms the Jacobian as a matrix, and solves directly."""

    matrix: Tensor

    def __init__(self, point: EvaluatedRows) -> None:
        self.matrix = point.function.jacobian(point.x, point.rows, point.values)[0]
        self._point = point

    def term_sizes(self, residual_norm: float) -> Tensor:
        return self.matrix.abs() @ self._point.x[0].abs()

    def solve(
        self, f: Tensor, weights: Tensor | None, tolerance: float = _ROUGH_TOLERANCE
    ) -> Tensor:
        return solve(weighted_rows(self.matrix, weights), weighted_rows(f, weights))

    def regularised_steps(self, f: Tensor, weights: Tensor | None) -> Iterator[Tensor]:
        matrix = weighted_rows(self.matrix, weights)
        f = weighted_rows(f, weights)
        if matrix.numel() <= LARGE_MATRIX:
            return _steps_by_svd(matrix, f, self._point.function.eps)
        return _steps_by_products(Operator(matrix.mv, matrix.T.mv, matrix.shape[1]), f)


class KrylovNewtonSystem(NewtonSystem):
    """Solves by products with the Jacobian. The user's `preconditioner` maps r to roughly J⁻¹r."""

    def __init__(self, point: EvaluatedRows, preconditioner: MatrixProduct | None) -> None:
        self._operator = jacobian_operator(point)
        self._preconditioner = preconditioner
        self._x = point.x[0]
        self._eps = point.function.eps
        if point.values.shape != point.x.shape and self._operator.pull_back is None:
            raise ValueError(
                "Without a matrix, a system that is not square needs autograd. Write fun in torch "
                "operations, or use method='newton'."
            )

    def term_sizes(self, residual_norm: float) -> Tensor:
        """Estimate |J||x| from products with random signs. Far from rounding, one is enough."""
        sizes = typical_sizes(self._x)
        rough = estimate_row_norms(self._operator.times, sizes, samples=1)
        if residual_norm <= _NEAR_ROUNDING * self._eps * float(norm(rough)):
            return estimate_row_norms(self._operator.times, sizes)
        return rough

    def solve(
        self, f: Tensor, weights: Tensor | None, tolerance: float = _ROUGH_TOLERANCE
    ) -> Tensor:
        """Return J⁺f, with the rows or the columns of J scaled if their units seem unlike."""
        operator = self._operator
        given = self._preconditioner
        if weights is not None and is_uneven(weights):  # the equations have unlike units
            operator = operator.weighted(weights)
            f = weights * f
            preconditioner = given and (lambda v: given(v / weights))
            solution = operator.solve(
                f, tolerance, preconditioner or self._column_scaling(operator, f)
            )
        else:
            solution = operator.solve(f, tolerance, given)
            if not (solution.left <= tolerance or given):  # the unknowns may have unlike units
                scaling = self._column_scaling(operator, f)
                if scaling is not None:
                    scaled = operator.solve(f, tolerance, scaling)
                    solution = min(scaled, solution, key=lambda each: each.left)
        self.has_failed |= not solution.left < _FAILED_SOLVE
        return solution.z

    def regularised_steps(self, f: Tensor, weights: Tensor | None) -> Iterator[Tensor]:
        return _steps_by_products(self._operator.weighted(weights), weighted_rows(f, weights))

    def _column_scaling(self, operator: Operator, f: Tensor) -> MatrixProduct | None:
        """Return a diagonal preconditioner that equilibrates the columns, if they need it."""
        if operator.pull_back is None:
            # Their norms need Jᵀ, so the variables' sizes stand in, with a floor of ε‖x‖∞.
            scales = magnitudes(self._x, self._x.abs().max(), self._eps**3)
        else:
            scales = equilibrating_scales(
                estimate_row_norms(operator.pull_back, torch.ones_like(f))
            )
        return scales.mul if is_uneven(scales) else None


def weighted_rows(rows: Tensor, weights: Tensor | None) -> Tensor:
    """Multiply each row of a matrix, or each entry of a vector, by its weight, if there are any."""
    return rows if weights is None else (rows.t() * weights).t()


def _steps_by_svd(jacobian: Tensor, f: Tensor, eps: float) -> Iterator[Tensor]:
    """Yield Levenberg-Marquardt steps, from nearly Newton's to a tiny one down the gradient."""
    u, sigma, vh = with_host_fallback(torch.linalg.svd, jacobian, full_matrices=False)
    largest = float(sigma[0])
    if largest == 0:
        return
    sigma = sigma / largest
    coefficients = (f @ u) / largest
    damping = max(float(sigma[-1]) ** 2, eps**2)
    while damping < 1 / eps:
        step = -(sigma / (sigma**2 + damping) * coefficients) @ vh
        if _gains_more_than_rounding(jacobian, f, step):
            yield step
        damping *= _DAMPING_GROWTH


def _gains_more_than_rounding(jacobian: Tensor, f: Tensor, step: Tensor) -> bool:
    """Return whether a step s is predicted to lower ‖F‖ by more than the ε|J||s| that it adds.

    A huge step along the null space of a singular J is not, and yet may lower ‖F‖ by chance.
    """
    gain = norm(f) - norm(f + jacobian @ step)
    rounding = torch.finfo(f.dtype).eps * norm(jacobian.abs() @ step.abs())
    return bool(gain > rounding)


def _steps_by_products(operator: Operator, f: Tensor) -> Iterator[Tensor]:
    """Yield Levenberg-Marquardt steps from products alone, if those with Jᵀ are known."""
    if operator.pull_back is None:
        return
    for power in _DAMPING_POWERS:
        yield -operator.damped(f, _DAMPING_GROWTH**power, _ROUGH_TOLERANCE, _MOST_DAMPED_PRODUCTS).z
