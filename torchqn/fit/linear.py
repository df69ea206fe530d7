"""The linear model of a fit whose Jacobian does not fit in memory.

The linear model r + Jv of the residuals, and its damped least-squares problems.

J stays in the function's dtype. Its products are taken in a wider one, a strip at a time.

A compiled fit of few variables: one pass gives r, JᵀJ and Jᵀr, and J is never stored.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from copy import copy
from functools import reduce
from typing import Any, NamedTuple, NoReturn

import numpy as np
import torch
from torch import Tensor

from torchqn.compiler import fused
from torchqn.core.device import anywhere
from torchqn.core.rowwise import (
    PerProblem,
    Rowwise,
    ScalarStorage,
    column,
    dots,
    largest,
    mix,
    update,
)
from torchqn.derivatives import EvaluatedRows
from torchqn.fit.cost import Cost
from torchqn.linalg import (
    LEAST_WIDTH,
    Operator,
    TallMatrices,
    add_to_diagonal,
    column_squares,
    compact,
    conjugate_gradients,
    diagonal,
    gram,
    inverse_factor,
    most_products,
    norms_by,
    times,
    transposed,
)

MOST_FUSED = 12  # variables; a product of matrices is quicker for more
_MOST_FACTORED, _LEAST_ROWS = 8, 10_000  # beyond which a compiled factor never pays for itself


class Summary(NamedTuple):
    cost: Tensor
    gram: Tensor
    gradient: Tensor
    weighted: Tensor | None  # r, under a robust loss
    weights: Tensor | None


def summarise(
    cost: Cost, dtype: torch.dtype, residuals: Tensor, columns: Sequence[Tensor]
) -> Summary:
    """Sum by sum, and with the rows along the memory, as the compiler makes one loop of."""
    weighted, weights = cost.weigh(residuals, dtype)
    columns = [each.to(dtype) if weights is None else each * weights for each in columns]
    wide = [each.T for each in (*columns, weighted.to(dtype))]
    n = len(columns)
    sums = {(i, j): (wide[i] * wide[j]).sum(dim=0) for i in range(n + 1) for j in range(i + 1)}
    gram = _matrices([sums[max(i, j), min(i, j)] for i in range(n) for j in range(n)], n)
    gradient = torch.stack([sums[n, j] for j in range(n)]).T
    if weights is None:
        return Summary(sums[n, n] / 2, gram, gradient, None, None)
    return Summary(cost(residuals, dtype), gram, gradient, weighted, weights)


def factored(gram: Tensor, scaling: Tensor, extra: Tensor) -> tuple[Tensor, Tensor]:
    """The `inverse_factor` of the scaled and damped JᵀJ, and its `column_squares`.

    Entry by entry and with no write, so that the compiler keeps it all in registers.
    """
    n, right = gram.shape[1], dict[tuple[int, int], Tensor]()
    left = {
        (i, j): gram[:, i, j] * scaling[:, i] * scaling[:, j] for i in range(n) for j in range(i, n)
    }
    for k in range(n):
        scale = (left[k, k] + extra[:, k]).rsqrt()
        right |= {(k, j): right[k, j] * scale for j in range(k)} | {(k, k): scale}
        below = {i: left[k, i] * scale for i in range(k + 1, n)}
        for i, factor in below.items():
            left |= {(i, j): left[i, j] - factor * below[j] for j in range(i, n)}
            right |= {(i, j): right[i, j] - factor * right[k, j] for j in range(k)}
            right[i, k] = -factor * scale
    zero = torch.zeros_like(scale)
    squares = [reduce(torch.add, (right[i, j].square() for i in range(j, n))) for j in range(n)]
    entries = [right.get((i, j), zero) for i in range(n) for j in range(n)]
    return _matrices(entries, n), torch.stack(squares).T


def _matrices(entries: list[Tensor], n: int) -> Tensor:
    return torch.stack(entries).view(n, n, -1).permute(2, 0, 1)


class Deferred(NamedTuple):
    """Stands for the Jacobian at a point, and takes it anew whenever it is needed."""

    at: EvaluatedRows

    @property
    def n(self) -> int:
        return self.at.x.shape[1]

    @property
    def dtype(self) -> torch.dtype:
        return self.at.values.dtype

    @property
    def has_compiled_factors(self) -> bool:
        return self.n <= _MOST_FACTORED and len(self.at.function.rows) >= _LEAST_ROWS

    @property
    def matrix(self) -> Tensor:
        return self.taken().matrix

    def times(self, v: Tensor) -> Tensor:
        return self.taken().times(v)

    def strips(self, last: Tensor, dtype: torch.dtype) -> Iterator[tuple[slice, slice, Tensor]]:
        return self.taken().strips(last, dtype)

    def taken(self) -> TallMatrices:
        jacobians = self.at.function.jacobians
        found = jacobians.slopes(self.at).jacobian
        return (
            TallMatrices(jacobians.fill_gaps(self.at, found.matrix))
            if jacobians.has_gaps
            else found
        )


FEW_VARIABLES = 200  # up to here the algebra costs little next to the residuals


class Damped(NamedTuple):
    """The problem for steps v = Uz with a penalty λ‖z‖². Where it is singular, they are NaN."""

    scaling: PerProblem  # U. A variable whose scale is zero stays put
    factor: PerProblem
    variances: PerProblem  # of z, if each residual's is 1. A large model gives their order only


class LinearModel(Rowwise, ABC):
    """J has shape (rows, m, n). A robust loss gives its rows `weights`, which r has already."""

    gradient: PerProblem
    column_norms: PerProblem

    def __init__(
        self,
        jacobian: TallMatrices | Deferred,
        residuals: Tensor,
        weights: Tensor | None,
        home: ScalarStorage,
    ) -> None:
        self.jacobian, self.residuals, self.weights, self.home = jacobian, residuals, weights, home

    @abstractmethod
    def damped(self, scaling: PerProblem, damping: PerProblem) -> Damped: ...

    @abstractmethod
    def step(
        self, problem: Damped, start: PerProblem = None, change: Tensor | None = None
    ) -> PerProblem:
        """The v that minimises ‖r + J(start + v)‖² with the penalty on v.

        Given the `change` that the start has truly made, it undoes what J did not foresee of it.
        """

    def curvature(self, v: PerProblem) -> PerProblem:
        """‖Jv‖²."""
        return self.home.keep(self._weighted(self.times(v)).to(self.home.dtype).square().sum(dim=1))

    @property
    def resolution(self) -> float:
        """The least singular value of J, in unit columns, that a factor can tell from zero."""
        return 8 * self.jacobian.n * self.home.eps

    def moved(self, v: PerProblem) -> "LinearModel":
        """With the gradient that it foresees after this step."""
        model = copy(self)
        model.gradient = self.gradient + self._gram_times(v)
        return model

    def _gram_times(self, v: PerProblem) -> PerProblem:
        return self._pull_back(self._weighted(self.times(v)))

    def _gradient_for(self, start: PerProblem, change: Tensor | None) -> PerProblem:
        """That of the problem which `step` solves."""
        if change is not None:
            return self._pull_back(self._weighted(change - self.times(start)))
        return self.gradient if start is None else self.gradient + self._gram_times(start)

    def times(self, v: PerProblem) -> Tensor:
        """Jv, without the weights."""
        return self.jacobian.times(self.home.rows(v))

    def _strips(self, last: Tensor) -> Iterator[tuple[slice, slice, Tensor]]:
        for some, points, strip in self.jacobian.strips(last, self.home.dtype):
            if self.weights is not None:
                strip[:, :-1] *= self.weights[some, None, points]
            yield some, points, strip

    def _pull_back(self, u: Tensor) -> PerProblem:
        """Jᵀu."""
        total = u.new_zeros(len(u), self.jacobian.n, dtype=self.home.dtype)
        for some, _, strip in self._strips(u):
            total[some] += dots(strip[:, :-1], strip[:, -1])
        return self.home.keep(total)

    def _weighted(self, change: Tensor) -> Tensor:
        return change if self.weights is None else change * self.weights

    def _gram(self, last: Tensor, basis: Tensor | None = None) -> Tensor:
        """Of [J last], or of J Bᵀ."""
        parts: list[Tensor] = []
        for some, points, strip in self._strips(last):
            product = gram((strip if basis is None else basis[some] @ strip[:, :-1]).mT)
            parts.append(parts.pop().add_(product) if points.start else product)
        return parts[0] if len(parts) == 1 else torch.cat(parts)


class SmallModel(LinearModel):
    """Keeps JᵀJ with the other small numbers, so that one problem's steps need no device."""

    def __init__(
        self,
        jacobian: TallMatrices | Deferred,
        residuals: Tensor,
        weights: Tensor | None,
        home: ScalarStorage,
        summary: Summary | None = None,
    ) -> None:
        super().__init__(jacobian, residuals, weights, home)
        if summary is None:
            products = home.keep(self._gram(residuals))
            parts = products[..., :-1, :-1], products[..., :-1, -1]
        else:
            parts = home.keep(summary.gram), home.keep(summary.gradient)
        self.gram, self.gradient = map(compact, parts)
        self.column_norms = diagonal(self.gram) ** 0.5

    def damped(self, scaling: PerProblem, damping: PerProblem) -> Damped:
        extra = column(damping) + (scaling == 0)
        if isinstance(self.jacobian, Deferred) and self.jacobian.has_compiled_factors:
            problem = Damped(scaling, *fused(factored, self.gram, scaling, extra))
        else:
            factor = inverse_factor(add_to_diagonal(self._scaled(scaling), extra))
            problem = _with_variances(scaling, factor)
        if self.jacobian.dtype != self.home.dtype:  # the product has kept all of J's digits
            return problem
        poor = ~(largest(problem.variances) < self.home.eps**-0.5)
        return update(problem, poor, SmallModel._refined, self, scaling, extra)

    def step(
        self, problem: Damped, start: PerProblem = None, change: Tensor | None = None
    ) -> PerProblem:
        (scaling, factor, _), g = problem, self._gradient_for(start, change)
        return -scaling * times(transposed(factor), times(factor, scaling * g))

    def curvature(self, v: PerProblem) -> PerProblem:
        return abs((v * self._gram_times(v)).sum(-1))

    def _gram_times(self, v: PerProblem) -> PerProblem:
        return times(self.gram, v)

    def _scaled(self, scaling: PerProblem) -> PerProblem:
        return self.gram * scaling[..., None] * scaling[..., None, :]

    def _refined(self, scaling: PerProblem, extra: PerProblem) -> Damped:
        """Shifted Cholesky QR: JᵀJ has squared the condition number, but J W has a small one."""
        home, shift = self.home, scaling.shape[-1] * self.home.eps
        first = inverse_factor(add_to_diagonal(self._scaled(scaling), extra + 64 * shift))
        rest = home.keep(self._gram(self.residuals, home.rows(first * scaling[..., None, :])))
        rest += (first * extra[..., None, :]) @ transposed(first)
        return _with_variances(scaling, inverse_factor(add_to_diagonal(rest, shift)) @ first)


def _with_variances(scaling: PerProblem, factor: PerProblem) -> Damped:
    return Damped(scaling, factor, column_squares(factor))


class LargeModel(LinearModel):
    """Works on the device, in the smaller of m and n."""

    def __init__(
        self, jacobian: TallMatrices, residuals: Tensor, weights: Tensor | None, home: ScalarStorage
    ) -> None:
        super().__init__(jacobian, residuals, weights, home)
        self.is_wide = jacobian.n > residuals.shape[1]
        self._kernel: Tensor | None = None  # JU²Jᵀ of a wide model, for the scaling U that follows
        self._kernel_scaling: Tensor | None = None
        # Strips are copies, which only weights or a wider dtype call for.
        self._needs_strips = weights is not None or jacobian.dtype != home.dtype
        if self.is_wide:
            parts = (
                torch.stack([mix(residuals.to(j), j), j.square().sum(1)], 1)
                for _, j in self._blocks()
            )
            found = home.keep(torch.cat(list(parts), dim=2))
        else:
            if self._needs_strips:
                products = self._gram(residuals)
                self._products, g = products[:, :-1, :-1], products[:, -1, :-1]
            else:
                self._products, g = gram(jacobian.matrix), mix(residuals, jacobian.matrix)
            found = home.keep(torch.stack([g, diagonal(self._products)], 1))
        self.gradient, self.column_norms = found[..., 0, :], found[..., 1, :] ** 0.5

    def damped(self, scaling: PerProblem, damping: PerProblem) -> Damped:
        scales, extra = self._rows(scaling), self._rows(damping)[:, None]
        matrix = add_to_diagonal(
            self._normal(scales), extra if self.is_wide else extra + (scales == 0)
        )
        factor, failed = anywhere(torch.linalg.cholesky_ex, matrix)
        pivots = diagonal(factor).masked_fill_(failed[:, None] != 0, math.nan)
        variance = self.home.keep(pivots.amin(dim=1, keepdim=True)) ** -2
        return Damped(scaling, factor, variance * (scaling > 0))

    def step(
        self, problem: Damped, start: PerProblem = None, change: Tensor | None = None
    ) -> PerProblem:
        scaling, factor, _ = problem
        right = self.residuals
        if start is not None:
            foreseen = self.times(start)
            right = (
                right + self._weighted(foreseen)
                if change is None
                else self._weighted(change - foreseen)
            )
        if self.is_wide:
            weights = _solve(factor, right.to(factor.dtype))
            pulled = torch.cat([mix(weights, block) for _, block in self._blocks()], dim=1)
            return -scaling * scaling * self.home.keep(pulled)
        g = self.gradient if start is None else self._pull_back(right)
        return -scaling * self.home.keep(_solve(factor, self._rows(scaling * g)))

    def _pull_back(self, u: Tensor) -> PerProblem:
        if self._needs_strips:
            return super()._pull_back(u)
        return self.home.keep(mix(u, self.jacobian.matrix))

    def _rows(self, kept: PerProblem) -> Tensor:
        return self.home.rows(kept).to(self.home.dtype)

    def _blocks(self) -> Iterator[tuple[slice, Tensor]]:
        """J in the wide dtype, some columns at a time."""
        matrix = self.jacobian.matrix
        for left in range(0, self.jacobian.n, LEAST_WIDTH):
            block = matrix[:, :, (some := slice(left, left + LEAST_WIDTH))]
            block = block.to(self.home.dtype)
            yield (
                some,
                block if self.weights is None else block * self.weights[:, :, None].to(block),
            )

    def _normal(self, scales: Tensor) -> Tensor:
        """UJᵀJU, or for a wide model JU²Jᵀ, as a new tensor."""
        if not self.is_wide:
            return (self._products * scales[:, None]).mul_(scales[:, :, None])
        if self._kernel is None or not torch.equal(scales, self._kernel_scaling):  # type: ignore[arg-type]
            parts = (gram((block * scales[:, None, some]).mT) for some, block in self._blocks())
            self._kernel, self._kernel_scaling = reduce(Tensor.add_, parts), scales
        return self._kernel.clone()


def _solve(factor: Tensor, right: Tensor) -> Tensor:
    solution: Tensor = anywhere(torch.cholesky_solve, right[:, :, None], factor)
    return solution[:, :, 0]


def linear_model(
    jacobian: TallMatrices, residuals: Tensor, weights: Tensor | None, home: ScalarStorage
) -> LinearModel:
    kind = SmallModel if jacobian.n <= FEW_VARIABLES else LargeModel
    return kind(jacobian if home.is_host else jacobian.uniform(), residuals, weights, home)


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
        self, jacobian: Any, residuals: Tensor, weights: Tensor | None, home: ScalarStorage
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

    def damped(self, scaling: PerProblem, damping: PerProblem) -> Damped:
        """Its factor is the damping, with the step from the model's own point."""
        z, is_solved = self._solve(scaling, damping, self.gradient)
        # That step leans to the flattest direction, and shows its curvature.
        variance = z @ z / -(z @ (scaling * self.gradient)) if z.any() else 1.0
        variance = variance / len(z) if is_solved else math.inf
        return Damped(scaling, (damping, scaling * z), np.where(scaling > 0, variance, 0.0))

    def step(
        self, problem: Damped, start: PerProblem = None, change: Tensor | None = None
    ) -> PerProblem:
        scaling, (damping, own), _ = problem
        if start is None:
            return own
        return scaling * self._solve(scaling, damping, self._gradient_for(start, change))[0]

    def _pull_back(self, u: Tensor) -> PerProblem:
        pulled = self._operator.pull_back(u[0].to(self.jacobian.dtype))
        return self.home.keep(pulled[None].to(self.home.dtype))

    def _solve(
        self, scaling: PerProblem, damping: PerProblem, gradient: PerProblem
    ) -> tuple[PerProblem, bool]:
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
