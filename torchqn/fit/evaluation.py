"""The points that a fit visits, with their residuals, their cost and their linear model.

Is a sum of squares at its minimum? Its Jacobian can often tell, with no more evaluations.

It is, if the undamped Gauss-Newton step would gain nothing, every direction has a say in that, and
rounding is small beside the residuals. Any other stall goes to the `verdict` of all methods.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchqn.core.bounds import Box, inside, unblocked
from torchqn.core.errors import CallPurpose
from torchqn.core.rowwise import (
    PerProblem,
    ScalarStorage,
    cast,
    dot,
    largest,
    pick,
    smaller,
    update,
    where,
)
from torchqn.core.vectors import wide_norms
from torchqn.derivatives import EvaluatedRows, Function, products_at
from torchqn.fit.cost import Cost
from torchqn.fit.linear import (
    LACKS_PRODUCTS,
    Deferred,
    LinearModel,
    ProductModel,
    SmallModel,
    Summary,
    Unformed,
    linear_model,
)
from torchqn.linalg import TallMatrices
from torchqn.optimality import harmless_share


def visible(noise: PerProblem) -> PerProblem:
    """The least change of a cost that this much noise does not explain."""
    return 4 * noise


class Precision(NamedTuple):
    """What can be known of a cost."""

    cost: PerProblem
    count: PerProblem  # of the residuals
    rounding: PerProblem  # the norm of their errors
    noise: PerProblem  # the error in a change of the cost
    eps: float

    @classmethod
    def of(
        cls, cost: PerProblem, count: PerProblem, terms: PerProblem, eps: float, sum_eps: float
    ) -> "Precision":
        """`terms` is the norm of what the residuals are differences of."""
        size = (2 * cost) ** 0.5
        rounding = eps * (terms + size)
        noise = (
            rounding * (4 * size / count**0.5 + rounding) + (16 + count**0.5 / 16) * sum_eps * cost
        )
        return cls(cost, count, rounding, noise, eps)

    def is_nothing(self, predicted: PerProblem, blur: PerProblem) -> PerProblem:
        """Whether a step would move x by a few √ε of its standard error, or by under a rounding.

        `blur` is the squared error of the Jacobian, over its least singular values.
        """
        share = (64 * self.eps + 4 * blur) / self.count
        return predicted <= share * self.cost + self.rounding**2 / (64 * self.count)

    def is_level(self, predicted: PerProblem, blur: PerProblem, gain: PerProblem) -> PerProblem:
        """Whether rounding explains the prediction, and leaves the cost something to say."""
        coarse = harmless_share(self.eps) * self.cost + self.rounding**2 / 4
        explained = predicted - 16 * blur * self.cost / self.count
        is_exact, has_scatter = self.cost <= self.eps * gain, 8 * self.rounding**2 <= self.cost
        most = where(is_exact, visible(self.noise), smaller(visible(self.noise), coarse))
        return (explained <= most) & (is_exact | has_scatter)


def has_full_rank(blur: PerProblem) -> PerProblem:
    return blur < 0.01


class FitPoint(NamedTuple):
    x: PerProblem
    residuals: Tensor
    cost: PerProblem  # infinite outside the domain
    model: LinearModel = None  # type: ignore[assignment]
    accuracy: PerProblem = None  # of the columns of its Jacobian

    @property
    def bare(self) -> "FitPoint":
        """Without the Jacobian."""
        return FitPoint(*self[:3])

    @property
    def has_gaps(self) -> PerProblem:
        """Whether autograd has left entries of the Jacobian undefined."""
        return ~(largest(self.model.column_norms) < math.inf) & (self.cost < math.inf)


class Evaluator(NamedTuple):
    """Of some rows of a function."""

    function: Function
    cost: Cost
    home: ScalarStorage
    rows: Tensor
    box: Box | None
    count: PerProblem  # of the residuals that are not missing
    data_size: PerProblem  # the norm of what is known to have been subtracted from them
    is_fused: bool  # then every model has a `Deferred` Jacobian
    is_matrix_free: bool = False

    def precision(self, site: FitPoint) -> Precision:
        terms = dot(site.model.column_norms, abs(site.x)) + self.data_size
        return Precision.of(site.cost, self.count, terms, self.function.eps, self.home.eps)

    def downhill_part(self, site: FitPoint) -> PerProblem:
        """Of the gradient."""
        gradient = site.model.gradient
        return unblocked(self.box, site.x, gradient)

    def gradient(self, site: FitPoint) -> Tensor:
        function, x = self.function, self.home.rows(site.x)
        if site.model is None:
            return function.pull_back(x, self.rows, self.cost.slopes)[1].to(x.dtype)
        return self.home.rows(site.model.gradient).to(x.dtype)

    def site(self, x: PerProblem, residuals: Tensor) -> FitPoint:
        summary = self._summary(residuals)
        cost = self.home.keep(summary.cost if summary else self.cost(residuals, self.home.dtype))
        return FitPoint(x, residuals, where(cost < math.inf, cost, math.inf))

    def visit(
        self, origin: FitPoint, v: PerProblem, visit: CallPurpose = CallPurpose.TRIAL
    ) -> FitPoint:
        """A step that is not finite is not taken, and costs infinity."""
        x = cast(origin.x + v, origin.x)
        finite = largest(x) < math.inf
        x = pick(finite, inside(self.box, x), origin.x)
        point = self.home.rows(x)
        site = self.site(
            x, self.function.values(point, self.rows, None, visit, visit is CallPurpose.TRIAL)
        )
        return FitPoint(x, site.residuals, where(finite, site.cost, math.inf))

    def nudge(self, site: FitPoint, v: PerProblem, noise: PerProblem) -> FitPoint:
        """Take a step too short to change the Jacobian, unless it raises the cost."""
        end = self.visit(site, v, CallPurpose.PROBE)
        end = pick(end.cost <= site.cost + visible(noise), end, site.bare)
        model = site.model.moved(cast(end.x - site.x, site.cost))
        if model.residuals is site.residuals:  # a batch writes both back into that one tensor
            model.residuals = end.residuals
        return FitPoint(*end[:3], model, site.accuracy)

    def response(self, site: FitPoint, v: PerProblem) -> tuple[PerProblem, PerProblem, PerProblem]:
        """Where a probe ends; and the norms of the change, and of what J did not foresee of it."""
        end = self.visit(site, v, CallPurpose.PROBE)
        return end.x, *self.surprise(site, end)

    def surprise(self, site: FitPoint, end: FitPoint) -> tuple[PerProblem, PerProblem]:
        change = end.residuals - site.residuals
        unforeseen = change - site.model.times(end.x - site.x)
        sizes = self.home.keep(torch.stack([wide_norms(change), wide_norms(unforeseen)], dim=1))
        return sizes[..., 0][()], sizes[..., 1][()]

    def linearise(self, site: FitPoint, whole: bool = True) -> FitPoint:
        """Only one that is `whole` has no gaps. A batch must wait to know of them."""
        self.function.jacobians.count += 1
        slopes = self.function.jacobians.slopes
        site = (
            self._fused(site)
            or self._by_products(site)
            or self.with_jacobian(site, *slopes(self.at(site)))
        )
        return update(site, site.has_gaps, Evaluator._fill, self, site) if whole else site

    def with_jacobian(
        self, site: FitPoint, jacobian: TallMatrices, accuracy: Tensor | float
    ) -> FitPoint:
        home = self.home
        model = linear_model(jacobian, *self.cost.weigh(site.residuals, home.dtype), home)
        if self.is_fused:
            model.jacobian = Deferred(self.at(site))
        return FitPoint(*site[:3], model, home.each(accuracy, self.rows.shape[0]))

    def at(self, site: FitPoint) -> EvaluatedRows:
        return EvaluatedRows(self.function, self.home.rows(site.x), self.rows, site.residuals)

    def _summary(self, residuals: Tensor) -> Summary | None:
        replays = self.function.replays
        found = replays.summary(residuals) if replays and self.is_fused else None
        return Summary(*found) if found else None

    def _fused(self, site: FitPoint) -> FitPoint | None:
        if not self.is_fused or self.function.jacobians.missed:
            return None
        at, home = self.at(site), self.home
        found = self._summary(at.values) or self._summary(self.function.values(at.x, at.rows))
        if found is None:
            return None
        residuals = at.values if found.weighted is None else found.weighted
        model = SmallModel(Deferred(at), residuals, found.weights, home, found)
        return FitPoint(*site[:3], model, home.each(self.function.eps, len(at.rows)))

    def _by_products(self, site: FitPoint) -> FitPoint | None:
        if not self.is_matrix_free:
            return None
        jacobian, home = Unformed(products_at(self.at(site)), self.function.dtype), self.home
        if jacobian.operator.pull_back is None:
            raise MemoryError(LACKS_PRODUCTS)
        model = ProductModel(jacobian, *self.cost.weigh(site.residuals, home.dtype), home)
        return FitPoint(*site[:3], model, home.each(self.function.eps, 1))

    def _fill(self, site: FitPoint) -> FitPoint:
        matrix = self.function.jacobians.fill_gaps(self.at(site), site.model.jacobian.matrix)
        return self.with_jacobian(site, TallMatrices(matrix), 0.0)._replace(accuracy=site.accuracy)
