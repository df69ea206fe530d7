"""The linear model r + Jv of each row's residuals, and its damped least-squares problems."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchqn.device.rowwise import dots, mix
from torchqn.device.transfer import anywhere

FEW_VARIABLES = 200  # up to here the algebra costs little next to the residuals
_STRIP = 256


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


class LinearModel:
    """J has shape (rows, m, n). It works in the smaller of m and n, once n is large."""

    def __init__(self, jacobian: Tensor, residuals: Tensor) -> None:
        self.jacobian, self.residuals = jacobian, residuals
        _, m, n = jacobian.shape
        self.is_small, self.is_wide = n <= FEW_VARIABLES, n > max(m, FEW_VARIABLES)
        self.gradient = self.pull_back(residuals)
        self._kernel: tuple[Tensor, Tensor] | None = None  # units U, and JU²Jᵀ

    def times(self, step: Tensor) -> Tensor:
        return dots(self.jacobian, step)

    def pull_back(self, residuals: Tensor) -> Tensor:
        return mix(residuals, self.jacobian)

    @cached_property
    def _gram(self) -> Tensor:
        return gram(self.jacobian)

    @cached_property
    def column_norms(self) -> Tensor:
        if self.is_wide:
            return self.jacobian.norm(dim=1)  # type: ignore[no-any-return]
        return self._gram.diagonal(dim1=1, dim2=2).sqrt()

    def normal_matrix(self, units: Tensor) -> Tensor:
        """UJᵀJU, or for a wide model JU²Jᵀ, as a new tensor."""
        if not self.is_wide:
            return (self._gram * units[:, None]).mul_(units[:, :, None])
        if self._kernel is None or not torch.equal(self._kernel[0], units):
            self._kernel = units, gram((self.jacobian * units[:, None]).mT)
        return self._kernel[1].clone()

    def damped(self, units: Tensor, damping: Tensor) -> "Damped":
        """For steps v = Uz with a penalty λ‖z‖². A variable whose unit is zero stays put."""
        matrix = self.normal_matrix(units)
        diagonal = matrix.diagonal(dim1=1, dim2=2)
        extra = damping[:, None] if self.is_wide else damping[:, None] + (units == 0)
        diagonal += extra
        factor, failed = anywhere(torch.linalg.cholesky_ex, matrix)
        if self.is_small:
            # The product has squared the condition number. Where that costs digits, go round it.
            pivots = (factor.diagonal(dim1=1, dim2=2).square() / diagonal).amin(dim=1)
            poor = (failed != 0) | ~(pivots > torch.finfo(matrix.dtype).eps ** 0.3)
            if len(rows := poor.nonzero()[:, 0]):
                parts = self.jacobian[rows] * units[rows, None], extra[rows].sqrt().diag_embed()
                factor[rows] = anywhere(torch.linalg.qr, torch.cat(parts, dim=1), mode="r")[1].mT
        else:
            factor.diagonal(dim1=1, dim2=2).masked_fill_(failed[:, None] != 0, torch.nan)
        return Damped(self, units, factor)


class Damped(NamedTuple):
    """A factored problem. Where rounding has left it singular, its steps are NaN."""

    model: LinearModel
    units: Tensor
    factor: Tensor  # lower triangular

    @property
    def least_pivot(self) -> Tensor:
        return self.factor.diagonal(dim1=1, dim2=2).abs().amin(dim=1)

    def take(self, rows: Tensor) -> "Damped":
        model = LinearModel(self.model.jacobian[rows], self.model.residuals[rows])
        return Damped(model, self.units[rows], self.factor[rows])

    def step(self, residuals: Tensor | None = None) -> Tensor:
        """The v that minimises ‖r + Jv‖² with the penalty, for the model's r or another."""
        model, units = self.model, self.units
        if model.is_wide:
            weights = self._solve(model.residuals if residuals is None else residuals)
            return -units * units * model.pull_back(weights)
        gradient = model.gradient if residuals is None else model.pull_back(residuals)
        return -units * self._solve(units * gradient)

    def _solve(self, right: Tensor) -> Tensor:
        solution: Tensor = anywhere(torch.cholesky_solve, right[:, :, None], self.factor)
        return solution[:, :, 0]
