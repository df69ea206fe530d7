"""The points that a fit visits, with their residuals, their cost and their linear model."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchqn.convergence.squares import Precision, visible
from torchqn.device.rowwise import Each, Home, cast, dot, largest, pick, update, where
from torchqn.device.space import size_of
from torchqn.linalg.columns import Tall
from torchqn.methods.squares.fused import Deferred, Summary
from torchqn.methods.squares.linear import LinearModel, SmallModel, linear_model
from torchqn.methods.squares.matrix_free import LACKS_PRODUCTS, ProductModel, Unformed
from torchqn.methods.squares.robust import Cost
from torchqn.problem.box import Box, inside, unblocked
from torchqn.problem.errors import Visit
from torchqn.problem.function import Function
from torchqn.problem.jacobians import At
from torchqn.problem.products import products_at


class Site(NamedTuple):
    x: Each
    residuals: Tensor
    cost: Each  # infinite outside the domain
    model: LinearModel = None  # type: ignore[assignment]
    accuracy: Each = None  # of the columns of its Jacobian

    @property
    def bare(self) -> "Site":
        """Without the Jacobian."""
        return Site(*self[:3])

    @property
    def has_gaps(self) -> Each:
        """Whether autograd has left entries of the Jacobian undefined."""
        return ~(largest(self.model.column_norms) < math.inf) & (self.cost < math.inf)


class Evaluator(NamedTuple):
    """Of some rows of a function."""

    function: Function
    cost: Cost
    home: Home
    rows: Tensor
    box: Box | None
    count: Each  # of the residuals that are not missing
    data_size: Each  # the norm of what is known to have been subtracted from them
    is_fused: bool  # then every model has a `Deferred` Jacobian
    is_matrix_free: bool = False

    def precision(self, site: Site) -> Precision:
        terms = dot(site.model.column_norms, abs(site.x)) + self.data_size
        return Precision.of(site.cost, self.count, terms, self.function.eps, self.home.eps)

    def downhill_part(self, site: Site) -> Each:
        """Of the gradient."""
        gradient = site.model.gradient
        return unblocked(self.box, site.x, gradient)

    def gradient(self, site: Site) -> Tensor:
        function, x = self.function, self.home.rows(site.x)
        if site.model is None:
            return function.pull_back(x, self.rows, self.cost.slopes)[1].to(x.dtype)
        return self.home.rows(site.model.gradient).to(x.dtype)

    def site(self, x: Each, residuals: Tensor) -> Site:
        summary = self._summary(residuals)
        cost = self.home.keep(summary.cost if summary else self.cost(residuals, self.home.dtype))
        return Site(x, residuals, where(cost < math.inf, cost, math.inf))

    def visit(self, origin: Site, v: Each, visit: Visit = Visit.TRIAL) -> Site:
        """A step that is not finite is not taken, and costs infinity."""
        x = cast(origin.x + v, origin.x)
        finite = largest(x) < math.inf
        x = pick(finite, inside(self.box, x), origin.x)
        point = self.home.rows(x)
        site = self.site(
            x, self.function.values(point, self.rows, None, visit, visit is Visit.TRIAL)
        )
        return Site(x, site.residuals, where(finite, site.cost, math.inf))

    def nudge(self, site: Site, v: Each, noise: Each) -> Site:
        """Take a step too short to change the Jacobian, unless it raises the cost."""
        end = self.visit(site, v, Visit.PROBE)
        end = pick(end.cost <= site.cost + visible(noise), end, site.bare)
        model = site.model.moved(cast(end.x - site.x, site.cost))
        if model.residuals is site.residuals:  # a batch writes both back into that one tensor
            model.residuals = end.residuals
        return Site(*end[:3], model, site.accuracy)

    def response(self, site: Site, v: Each) -> tuple[Each, Each, Each]:
        """Where a probe ends; and the norms of the change, and of what J did not foresee of it."""
        end = self.visit(site, v, Visit.PROBE)
        return end.x, *self.surprise(site, end)

    def surprise(self, site: Site, end: Site) -> tuple[Each, Each]:
        change = end.residuals - site.residuals
        unforeseen = change - site.model.times(end.x - site.x)
        sizes = self.home.keep(torch.stack([size_of(change), size_of(unforeseen)], dim=1))
        return sizes[..., 0][()], sizes[..., 1][()]

    def linearise(self, site: Site, whole: bool = True) -> Site:
        """Only one that is `whole` has no gaps. A batch must wait to know of them."""
        self.function.jacobians.count += 1
        slopes = self.function.jacobians.slopes
        site = (
            self._fused(site)
            or self._by_products(site)
            or self.with_jacobian(site, *slopes(self.at(site)))
        )
        return update(site, site.has_gaps, Evaluator._fill, self, site) if whole else site

    def with_jacobian(self, site: Site, jacobian: Tall, accuracy: Tensor | float) -> Site:
        home = self.home
        model = linear_model(jacobian, *self.cost.weigh(site.residuals, home.dtype), home)
        if self.is_fused:
            model.jacobian = Deferred(self.at(site))
        return Site(*site[:3], model, home.each(accuracy, self.rows.shape[0]))

    def at(self, site: Site) -> At:
        return At(self.function, self.home.rows(site.x), self.rows, site.residuals)

    def _summary(self, residuals: Tensor) -> Summary | None:
        replays = self.function.replays
        found = replays.summary(residuals) if replays and self.is_fused else None
        return Summary(*found) if found else None

    def _fused(self, site: Site) -> Site | None:
        if not self.is_fused or self.function.jacobians.missed:
            return None
        at, home = self.at(site), self.home
        found = self._summary(at.values) or self._summary(self.function.values(at.x, at.rows))
        if found is None:
            return None
        residuals = at.values if found.weighted is None else found.weighted
        model = SmallModel(Deferred(at), residuals, found.weights, home, found)
        return Site(*site[:3], model, home.each(self.function.eps, len(at.rows)))

    def _by_products(self, site: Site) -> Site | None:
        if not self.is_matrix_free:
            return None
        jacobian, home = Unformed(products_at(self.at(site)), self.function.dtype), self.home
        if jacobian.operator.pull_back is None:
            raise MemoryError(LACKS_PRODUCTS)
        model = ProductModel(jacobian, *self.cost.weigh(site.residuals, home.dtype), home)
        return Site(*site[:3], model, home.each(self.function.eps, 1))

    def _fill(self, site: Site) -> Site:
        matrix = self.function.jacobians.fill_gaps(self.at(site), site.model.jacobian.matrix)
        return self.with_jacobian(site, Tall(matrix), 0.0)._replace(accuracy=site.accuracy)
