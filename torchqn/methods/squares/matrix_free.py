"""The linear model of a fit whose Jacobian does not fit in memory."""

import math
from typing import Any, NamedTuple, NoReturn

import numpy as np
import torch
from torch import Tensor

from torchqn.device.rowwise import Each, Home
from torchqn.linalg.krylov import conjugate_gradients, most_products
from torchqn.linalg.operator import Operator, norms_by
from torchqn.methods.squares.linear import Damped, LinearModel

VECTORS = 24  # of m + n numbers, that a fit on products holds
_SAMPLES = 32  # of the columns' norms
_ROUGH, _FINE = 1e-2, 1e-5  # of the gradient, that a step leaves
_SLIGHT = 1e-4  # of the cost: a gain that may be taken for the last
LACKS_PRODUCTS = (
    "The Jacobian does not fit in memory, and autograd cannot give all of its products. Write fun "
    "in torch operations with finite slopes, or raise max_memory."
)


class Unformed(NamedTuple):
    """Stands in for J."""

    operator: Operator
    dtype: torch.dtype

    @property
    def n(self) -> int:
        return self.operator.n

    @property
    def matrix(self) -> NoReturn:
        raise MemoryError(LACKS_PRODUCTS)

    def times(self, v: Tensor) -> Tensor:
        return self.operator.times(v[0].to(self.dtype))[None]


class ProductModel(LinearModel):
    """Of one problem. Steps come from conjugate gradients, with the columns' norms as scales."""

    def __init__(
        self, jacobian: Any, residuals: Tensor, weights: Tensor | None, home: Home
    ) -> None:
        super().__init__(jacobian, residuals, weights, home)
        self._operator = jacobian.operator.weighted(
            None if weights is None else weights[0].to(jacobian.dtype)
        )
        self.gradient = self._pull_back(residuals)
        ones = torch.ones_like(residuals[0], dtype=jacobian.dtype)
        norms = norms_by(self._operator.pull_back, ones, _SAMPLES)
        self.column_norms = home.keep(norms[None].to(home.dtype))
        self._cost = float(residuals.to(home.dtype).square().sum()) / 2

    def damped(self, scaling: Each, damping: Each) -> Damped:
        """Its factor is the damping, with the step from the model's own point."""
        z, is_solved = self._solve(scaling, damping, self.gradient)
        # That step leans to the flattest direction, and shows its curvature.
        variance = z @ z / -(z @ (scaling * self.gradient)) if z.any() else 1.0
        variance = variance / len(z) if is_solved else math.inf
        return Damped(scaling, (damping, scaling * z), np.where(scaling > 0, variance, 0.0))

    def step(self, problem: Damped, start: Each = None, change: Tensor | None = None) -> Each:
        scaling, (damping, own), _ = problem
        if start is None:
            return own
        return scaling * self._solve(scaling, damping, self._gradient_for(start, change))[0]

    def _pull_back(self, u: Tensor) -> Each:
        pulled = self._operator.pull_back(u[0].to(self.jacobian.dtype))
        return self.home.keep(pulled[None].to(self.home.dtype))

    def _solve(self, scaling: Each, damping: Each, gradient: Each) -> tuple[Each, bool]:
        """The step in the scaling, and whether it is good enough to be taken for the last."""
        (times, pull_back, *_), dtype = self._operator, self.jacobian.dtype
        scales, right = (
            self.home.rows(each)[0].to(self.home.dtype) for each in (scaling, -scaling * gradient)
        )

        def normal(z: Tensor) -> Tensor:
            return torch.addcmul(
                z * float(damping), scales, pull_back(times((scales * z).to(dtype)))
            )

        def tolerance(gain: float) -> float:
            return _ROUGH if gain > _SLIGHT * self._cost else _FINE

        z, left = conjugate_gradients(normal, right, tolerance, most_products(25 * len(right)))
        return self.home.keep(z[None]), left <= tolerance(float(z @ right) / 2)
