"""The linear models of problems with many variables.

`LargeModel` stores J, and factors a matrix of side min(m, n) on the device. `MatrixFreeModel` is
for a Jacobian that does not fit in memory, and solves by conjugate gradients on its products.
"""

import math
from collections.abc import Iterator
from functools import reduce
from typing import Any, NamedTuple, NoReturn

import numpy as np
import torch
from torch import Tensor

from torchqn.core.device import with_host_fallback
from torchqn.core.rowwise import PerProblem, ScalarStorage, batch_rmatvec
from torchqn.fit.linear import DampedSystem, LinearModel
from torchqn.linalg import (
    LEAST_STRIP_WIDTH,
    Operator,
    TallMatrices,
    add_to_diagonal,
    conjugate_gradients,
    diagonal,
    estimate_row_norms,
    gram,
    most_products,
)

_NORM_SAMPLES = 32  # random products, from which the norms of J's columns are estimated
_PRODUCTS_A_VARIABLE = 25  # in one solve. Without rounding, one would be enough
# The share of the gradient that conjugate gradients may leave: in most steps, and in one whose gain
# is so slight a share of the cost that it may be taken for the last.
_ROUGH_TOLERANCE = 1e-2
_FINE_TOLERANCE = 1e-5
_SLIGHT_GAIN = 1e-4

_LACKS_PRODUCTS = (
    "The Jacobian does not fit in memory, and autograd cannot give all of its products. Write fun "
    "in torch operations with finite slopes, or raise max_memory."
)


class LargeModel(LinearModel):
    """Works on the device, in the smaller of m and n.

    If J is wide, with n > m, the step is v = −U²Jᵀ(JU²Jᵀ + λI)⁻¹r. The `factor` of a system is the
    Cholesky factor of that matrix, or else of UJᵀJU + λI.
    """

    def __init__(
        self,
        jacobian: TallMatrices,
        residuals: Tensor,
        weights: Tensor | None,
        storage: ScalarStorage,
    ) -> None:
        super().__init__(jacobian, residuals, weights, storage)
        self._is_wide = jacobian.n > residuals.shape[1]
        self._kernel: Tensor | None = None  # JU²Jᵀ of a wide model, for the scales U that follow
        self._kernel_scales: Tensor | None = None
        # Strips are copies, which only weights or a wider dtype call for.
        self._needs_strips = weights is not None or jacobian.dtype != storage.dtype

        # The gradient and the columns' squared norms are stacked, to reach the host in one read.
        if self._is_wide:
            parts = [
                torch.stack([batch_rmatvec(residuals.to(block), block), block.square().sum(1)], 1)
                for _, block in self._column_blocks()
            ]
            stacked = storage.keep(torch.cat(parts, dim=2))
        else:
            if self._needs_strips:
                products = self._gram(residuals)
                self._gram_matrix = products[:, :-1, :-1]
                gradient = products[:, -1, :-1]
            else:
                self._gram_matrix = gram(jacobian.matrix)
                gradient = batch_rmatvec(residuals, jacobian.matrix)
            stacked = storage.keep(torch.stack([gradient, diagonal(self._gram_matrix)], 1))
        self.gradient = stacked[..., 0, :]
        self.column_norms = stacked[..., 1, :] ** 0.5

    def factorise(self, scales: PerProblem, damping: PerProblem) -> DampedSystem:
        device_scales = self._on_device(scales)
        shift = self._on_device(damping)[:, None]
        if not self._is_wide:
            shift = shift + (device_scales == 0)  # a variable that stays put gets a pivot of 1
        matrix = add_to_diagonal(self._normal_matrix(device_scales), shift)
        factor, failed = with_host_fallback(torch.linalg.cholesky_ex, matrix)
        pivots = diagonal(factor).masked_fill_(failed[:, None] != 0, math.nan)
        variance = self.storage.keep(pivots.amin(dim=1, keepdim=True)) ** -2
        return DampedSystem(scales, factor, variance * (scales > 0))

    def solve(
        self, system: DampedSystem, start: PerProblem = None, change: Tensor | None = None
    ) -> PerProblem:
        scales, factor, _ = system
        residuals = self.residuals
        if start is not None:
            foreseen = self.times(start)
            if change is None:
                residuals = residuals + self._weighted(foreseen)
            else:
                residuals = self._weighted(change - foreseen)

        if self._is_wide:
            u = _cholesky_solve(factor, residuals.to(factor.dtype))
            pulled_back = torch.cat(
                [batch_rmatvec(u, block) for _, block in self._column_blocks()], dim=1
            )
            return -scales * scales * self.storage.keep(pulled_back)
        gradient = self.gradient if start is None else self._pull_back(residuals)
        z = _cholesky_solve(factor, self._on_device(scales * gradient))
        return -scales * self.storage.keep(z)

    def _pull_back(self, u: Tensor) -> PerProblem:
        if self._needs_strips:
            return super()._pull_back(u)
        return self.storage.keep(batch_rmatvec(u, self.jacobian.matrix))

    def _on_device(self, values: PerProblem) -> Tensor:
        return self.storage.rows(values).to(self.storage.dtype)

    def _column_blocks(self) -> Iterator[tuple[slice, Tensor]]:
        """Yield some columns at a time: their indices, and the weighted J in the wide dtype."""
        matrix = self.jacobian.matrix
        for first in range(0, self.jacobian.n, LEAST_STRIP_WIDTH):
            columns = slice(first, first + LEAST_STRIP_WIDTH)
            block = matrix[:, :, columns]  # which frees the last block before the next is made
            block = block.to(self.storage.dtype)
            if self.weights is None:
                yield columns, block
            else:
                yield columns, block * self.weights[:, :, None].to(block)

    def _normal_matrix(self, scales: Tensor) -> Tensor:
        """Return UJᵀJU, or for a wide model JU²Jᵀ, as a new tensor."""
        if not self._is_wide:
            return (self._gram_matrix * scales[:, None]).mul_(scales[:, :, None])
        if self._kernel is None or not torch.equal(scales, self._kernel_scales):  # type: ignore[arg-type]
            parts = (
                gram((block * scales[:, None, columns]).mT)
                for columns, block in self._column_blocks()
            )
            self._kernel = reduce(Tensor.add_, parts)
            self._kernel_scales = scales
        return self._kernel.clone()


def _cholesky_solve(factor: Tensor, right: Tensor) -> Tensor:
    """Solve LLᵀz = b for each row b of `right`."""
    solution: Tensor = with_host_fallback(torch.cholesky_solve, right[:, :, None], factor)
    return solution[:, :, 0]


class JacobianProducts(NamedTuple):
    """Stands in for a Jacobian of which only the products are known."""

    operator: Operator
    dtype: torch.dtype

    @property
    def n(self) -> int:
        return self.operator.n

    @property
    def matrix(self) -> NoReturn:
        raise MemoryError(_LACKS_PRODUCTS)

    def times(self, v: Tensor) -> Tensor:
        return self.operator.times(v[0].to(self.dtype))[None]


class MatrixFreeModel(LinearModel):
    """Takes the steps of one problem by conjugate gradients, with estimated column norms.

    It has no factor. In that place a system holds its damping and its step from the model's point.
    """

    def __init__(
        self, jacobian: Any, residuals: Tensor, weights: Tensor | None, storage: ScalarStorage
    ) -> None:
        """`jacobian` is a `JacobianProducts`."""
        if jacobian.operator.pull_back is None:
            raise MemoryError(_LACKS_PRODUCTS)
        super().__init__(jacobian, residuals, weights, storage)
        self._operator = jacobian.operator.weighted(
            None if weights is None else weights[0].to(jacobian.dtype)
        )
        self.gradient = self._pull_back(residuals)
        ones = torch.ones_like(residuals[0], dtype=jacobian.dtype)
        norms = estimate_row_norms(self._operator.pull_back, ones, _NORM_SAMPLES)
        self.column_norms = storage.keep(norms[None].to(storage.dtype))
        self._cost = float(residuals.to(storage.dtype).square().sum()) / 2

    def factorise(self, scales: PerProblem, damping: PerProblem) -> DampedSystem:
        z, is_solved = self._scaled_step(scales, damping, self.gradient)
        # That step leans to the flattest direction, and shows its curvature.
        variance = z @ z / -(z @ (scales * self.gradient)) if z.any() else 1.0
        variance = variance / len(z) if is_solved else math.inf
        return DampedSystem(scales, (damping, scales * z), np.where(scales > 0, variance, 0.0))

    def solve(
        self, system: DampedSystem, start: PerProblem = None, change: Tensor | None = None
    ) -> PerProblem:
        damping, step = system.factor
        if start is None:
            return step
        z, _ = self._scaled_step(system.scales, damping, self._gradient_for(start, change))
        return system.scales * z

    def _pull_back(self, u: Tensor) -> PerProblem:
        pulled_back = self._operator.pull_back(u[0].to(self.jacobian.dtype))
        return self.storage.keep(pulled_back[None].to(self.storage.dtype))

    def _scaled_step(
        self, scales: PerProblem, damping: PerProblem, gradient: PerProblem
    ) -> tuple[PerProblem, bool]:
        """Solve (UJᵀJU + λI) z = −Ug. Return z, and whether it is good enough to be the last."""
        times, pull_back, *_ = self._operator
        storage = self.storage
        device_scales = storage.rows(scales)[0].to(storage.dtype)
        right = storage.rows(-scales * gradient)[0].to(storage.dtype)
        dtype = self.jacobian.dtype

        def normal_product(z: Tensor) -> Tensor:
            return torch.addcmul(
                z * float(damping), device_scales, pull_back(times((device_scales * z).to(dtype)))
            )

        def tolerance(gain: float) -> float:
            return _ROUGH_TOLERANCE if gain > _SLIGHT_GAIN * self._cost else _FINE_TOLERANCE

        limit = most_products(_PRODUCTS_A_VARIABLE * len(right))
        z, share_left = conjugate_gradients(normal_product, right, tolerance, limit)
        return storage.keep(z[None]), share_left <= tolerance(float(z @ right) / 2)
