"""The linear model r + Jv of the residuals, and its damped least-squares problems.

`LinearModel` is the interface, and `SmallModel` serves up to `FEW_VARIABLES`. It takes steps from a
Cholesky factor of JᵀJ. J stays in the function's dtype, and its products are taken in a wider one,
a strip at a time. `large.py` has the models for more variables.

The end of the file serves a compiled fit of few variables, which is called fused: one pass gives
r, JᵀJ and Jᵀr, and J is never stored.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from copy import copy
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torchqn.compiler import run_as_one_kernel
from torchqn.core.rowwise import (
    PerProblem,
    Rowwise,
    ScalarStorage,
    batch_matvec,
    column,
    max_norm,
    update,
)
from torchqn.derivatives import EvaluatedRows
from torchqn.fit.cost import Cost
from torchqn.linalg import (
    TallMatrices,
    add_to_diagonal,
    column_squares,
    diagonal,
    gram,
    in_fast_layout,
    inverse_factor,
    times,
    transposed,
)

FEW_VARIABLES = 200  # up to here the algebra costs little next to the residuals
_RESOLUTION_MARGIN = 8  # on nε, the rounding error of a factor
_SHIFT_MARGIN = 64  # on nε, so that the first factor of shifted Cholesky QR does not break down
# With more variables or fewer rows than these, a compiled factorisation never pays for itself.
_MOST_COMPILED_VARIABLES = 8
_LEAST_COMPILED_ROWS = 10_000


class DampedSystem(NamedTuple):
    """The factored system for steps v = Uz with a penalty λ‖z‖². If it is singular, they are NaN.

    Attributes:
        scales: The diagonal of U. A variable whose scale is zero stays put.
        factor: What the model needs to solve with UJᵀJU + λI.
        variances: The diagonal of that matrix's inverse: the variances of z, if each residual's is
            1. A large model gives their order of magnitude only.
    """

    scales: PerProblem
    factor: PerProblem
    variances: PerProblem


class LinearModel(Rowwise, ABC):
    """The residuals near a point, as r + Jv.

    Attributes:
        jacobian: J, of shape (rows, m, n), without the weights.
        residuals: r, of shape (rows, m), with the weights.
        weights: The factors that a robust loss puts on the rows of J, or None.
        storage: Keeps the small numbers, and names the wide dtype.
        gradient: Jᵀr.
        column_norms: The lengths of the weighted columns of J.
    """

    gradient: PerProblem
    column_norms: PerProblem

    def __init__(
        self,
        jacobian: "TallMatrices | DeferredJacobian",
        residuals: Tensor,
        weights: Tensor | None,
        storage: ScalarStorage,
    ) -> None:
        self.jacobian = jacobian
        self.residuals = residuals
        self.weights = weights
        self.storage = storage

    @abstractmethod
    def factorise(self, scales: PerProblem, damping: PerProblem) -> DampedSystem:
        """Factor UJᵀJU + λI, for the `scales` U and the `damping` λ."""

    @abstractmethod
    def solve(
        self, system: DampedSystem, start: PerProblem = None, change: Tensor | None = None
    ) -> PerProblem:
        """Return the v that minimises ‖r + J(start + v)‖², with the system's penalty on v.

        Given the `change` that the step `start` has truly made in the residuals, return the v that
        undoes what J did not foresee of it: `change − J start` then takes the place of r + J start.
        """

    def curvature(self, v: PerProblem) -> PerProblem:
        """Return ‖Jv‖²."""
        change = self._weighted(self.times(v)).to(self.storage.dtype)
        return self.storage.keep(change.square().sum(dim=1))

    def times(self, v: PerProblem) -> Tensor:
        """Return Jv without the weights, with shape (rows, m)."""
        return self.jacobian.times(self.storage.rows(v))

    @property
    def resolution(self) -> float:
        """The least singular value of J, in unit columns, that a factor can tell from zero."""
        return _RESOLUTION_MARGIN * self.jacobian.n * self.storage.eps

    def after_step(self, v: PerProblem) -> "LinearModel":
        """Return a copy of the model, with the gradient that it foresees after the step v."""
        model = copy(self)
        model.gradient = self.gradient + self._gram_times(v)
        return model

    def _gram_times(self, v: PerProblem) -> PerProblem:
        """Return JᵀJv."""
        return self._pull_back(self._weighted(self.times(v)))

    def _gradient_for(self, start: PerProblem, change: Tensor | None) -> PerProblem:
        """Return the gradient at v = 0 of the problem that `solve` solves."""
        if change is not None:
            return self._pull_back(self._weighted(change - self.times(start)))
        return self.gradient if start is None else self.gradient + self._gram_times(start)

    def _pull_back(self, u: Tensor) -> PerProblem:
        """Return Jᵀu."""
        total = u.new_zeros(len(u), self.jacobian.n, dtype=self.storage.dtype)
        for problems, _, strip in self._strips(u):
            total[problems] += batch_matvec(strip[:, :-1], strip[:, -1])
        return self.storage.keep(total)

    def _weighted(self, change: Tensor) -> Tensor:
        return change if self.weights is None else change * self.weights

    def _strips(self, last_column: Tensor) -> Iterator[tuple[slice, slice, Tensor]]:
        """Yield pieces of [J last_column]ᵀ in the wide dtype, after their problems and points."""
        jacobian = self.jacobian
        if isinstance(jacobian, DeferredJacobian):
            jacobian = jacobian.compute()
        for problems, points, strip in jacobian.strips(last_column, self.storage.dtype):
            if self.weights is not None:
                strip[:, :-1] *= self.weights[problems, None, points]
            yield problems, points, strip

    def _gram(self, last_column: Tensor, basis: Tensor | None = None) -> Tensor:
        """Return AᵀA, where A is [J last_column], or JBᵀ for a `basis` B."""
        parts: list[Tensor] = []
        for problems, points, strip in self._strips(last_column):
            product = gram((strip if basis is None else basis[problems] @ strip[:, :-1]).mT)
            if points.start:  # further points of the same problems
                parts[-1].add_(product)
            else:
                parts.append(product)
        return parts[0] if len(parts) == 1 else torch.cat(parts)


class SmallModel(LinearModel):
    """Keeps JᵀJ with the other small numbers, so that one problem's steps need no device.

    The `factor` of its systems is the triangular W with WᵀW = (UJᵀJU + λI)⁻¹.
    """

    def __init__(
        self,
        jacobian: "TallMatrices | DeferredJacobian",
        residuals: Tensor,
        weights: Tensor | None,
        storage: ScalarStorage,
        summary: "Summary | None" = None,
    ) -> None:
        super().__init__(jacobian, residuals, weights, storage)
        if summary is None:
            products = storage.keep(self._gram(residuals))
            self.gram = in_fast_layout(products[..., :-1, :-1])
            self.gradient = in_fast_layout(products[..., :-1, -1])
        else:
            self.gram = in_fast_layout(storage.keep(summary.gram))
            self.gradient = in_fast_layout(storage.keep(summary.gradient))
        self.column_norms = diagonal(self.gram) ** 0.5

    def factorise(self, scales: PerProblem, damping: PerProblem) -> DampedSystem:
        shift = column(damping) + (scales == 0)  # a variable that stays put gets a pivot of 1
        if isinstance(self.jacobian, DeferredJacobian) and self.jacobian.suits_compiled_factor:
            factor, variances = run_as_one_kernel(
                _unrolled_inverse_factor, self.gram, scales, shift
            )
        else:
            factor = self._inverse_factor(scales, shift)
            variances = column_squares(factor)
        system = DampedSystem(scales, factor, variances)
        if self.jacobian.dtype != self.storage.dtype:  # JᵀJ has kept all of J's digits
            return system
        has_lost_half_the_digits = ~(max_norm(variances) < self.storage.eps**-0.5)
        return update(system, has_lost_half_the_digits, SmallModel._refactor, self, scales, shift)

    def solve(
        self, system: DampedSystem, start: PerProblem = None, change: Tensor | None = None
    ) -> PerProblem:
        scales, factor, _ = system
        gradient = self._gradient_for(start, change)
        return -scales * times(transposed(factor), times(factor, scales * gradient))

    def curvature(self, v: PerProblem) -> PerProblem:
        return abs((v * self._gram_times(v)).sum(-1))

    def _gram_times(self, v: PerProblem) -> PerProblem:
        return times(self.gram, v)

    def _inverse_factor(self, scales: PerProblem, shift: PerProblem) -> PerProblem:
        """Return the W with WᵀW = (UJᵀJU + diag(shift))⁻¹."""
        scaled = self.gram * scales[..., None] * scales[..., None, :]
        return inverse_factor(add_to_diagonal(scaled, shift))

    def _refactor(self, scales: PerProblem, shift: PerProblem) -> DampedSystem:
        """Factor the system by shifted Cholesky QR (Fukaya and others, 2020), in a pass over J.

        JᵀJ has squared the condition number, but JUWᵀ has a small one, for a first, rough W.
        A polynomial of high degree needs this, and so does a minimum at which J is singular.
        """
        storage = self.storage
        rounding = scales.shape[-1] * storage.eps
        rough = self._inverse_factor(scales, shift + _SHIFT_MARGIN * rounding)
        rest = storage.keep(self._gram(self.residuals, storage.rows(rough * scales[..., None, :])))
        rest += (rough * shift[..., None, :]) @ transposed(rough)
        factor = inverse_factor(add_to_diagonal(rest, rounding)) @ rough
        return DampedSystem(scales, factor, column_squares(factor))


class DeferredJacobian(NamedTuple):
    """Stands in for the Jacobian of a fused fit, and takes it anew whenever it is needed."""

    evaluated: EvaluatedRows

    @property
    def n(self) -> int:
        return self.evaluated.x.shape[1]

    @property
    def dtype(self) -> torch.dtype:
        return self.evaluated.values.dtype

    @property
    def suits_compiled_factor(self) -> bool:
        has_many_rows = len(self.evaluated.function.rows) >= _LEAST_COMPILED_ROWS
        return self.n <= _MOST_COMPILED_VARIABLES and has_many_rows

    @property
    def matrix(self) -> Tensor:
        return self.compute().matrix

    def times(self, v: Tensor) -> Tensor:
        return self.compute().times(v)

    def compute(self) -> TallMatrices:
        """Take the Jacobian, with differences in any gaps."""
        jacobians = self.evaluated.function.jacobians
        jacobian = jacobians.slopes(self.evaluated).jacobian
        if jacobians.has_gaps:
            return TallMatrices(jacobians.fill_gaps(self.evaluated, jacobian.matrix))
        return jacobian


class Summary(NamedTuple):
    """All that a step needs of r and J, with a row for each problem.

    Attributes:
        cost: The cost.
        gram: JᵀJ, of shape (rows, n, n).
        gradient: Jᵀr, of shape (rows, n).
        weighted: The weighted residuals of a robust loss, or None.
        weights: Its weights, or None.
    """

    cost: Tensor
    gram: Tensor
    gradient: Tensor
    weighted: Tensor | None
    weights: Tensor | None


def summarise(
    cost: Cost, dtype: torch.dtype, residuals: Tensor, columns: Sequence[Tensor]
) -> Summary:
    """Return the summary of the residuals and of J's n `columns`, each of shape (rows, m).

    It is written sum by sum, with the rows along the memory, so that it compiles to one loop.
    """
    weighted, weights = cost.weigh(residuals, dtype)
    columns = [each.to(dtype) if weights is None else each * weights for each in columns]
    n = len(columns)
    wide = [each.T for each in (*columns, weighted.to(dtype))]  # the columns of [J r]
    sums = {(i, j): (wide[i] * wide[j]).sum(dim=0) for i in range(n + 1) for j in range(i + 1)}
    gram = _stack_matrices([sums[max(i, j), min(i, j)] for i in range(n) for j in range(n)], n)
    gradient = torch.stack([sums[n, j] for j in range(n)]).T
    if weights is None:
        return Summary(sums[n, n] / 2, gram, gradient, None, None)
    return Summary(cost(residuals, dtype), gram, gradient, weighted, weights)


def _unrolled_inverse_factor(gram: Tensor, scales: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
    """Return the W with WᵀW = (UJᵀJU + diag(shift))⁻¹, and the squared norms of its columns.

    This is Cholesky's elimination on [A I], which leaves W in place of I. It goes entry by entry
    and writes to no tensor, so that the compiler keeps it all in registers.
    """
    n = gram.shape[1]
    upper = {
        (i, j): gram[:, i, j] * scales[:, i] * scales[:, j] for i in range(n) for j in range(i, n)
    }
    inverse: dict[tuple[int, int], Tensor] = {}
    for k in range(n):
        inverse_pivot = (upper[k, k] + shift[:, k]).rsqrt()
        for j in range(k):
            inverse[k, j] = inverse[k, j] * inverse_pivot
        inverse[k, k] = inverse_pivot
        multipliers = {i: upper[k, i] * inverse_pivot for i in range(k + 1, n)}
        for i, multiplier in multipliers.items():
            for j in range(i, n):
                upper[i, j] = upper[i, j] - multiplier * multipliers[j]
            for j in range(k):
                inverse[i, j] = inverse[i, j] - multiplier * inverse[k, j]
            inverse[i, k] = -multiplier * inverse_pivot

    zero = torch.zeros_like(inverse_pivot)
    squares = [reduce(torch.add, (inverse[i, j].square() for i in range(j, n))) for j in range(n)]
    entries = [inverse.get((i, j), zero) for i in range(n) for j in range(n)]
    return _stack_matrices(entries, n), torch.stack(squares).T


def _stack_matrices(entries: list[Tensor], n: int) -> Tensor:
    """Return matrices of shape (rows, n, n), from their n² entries, each of shape (rows,)."""
    return torch.stack(entries).view(n, n, -1).permute(2, 0, 1)
