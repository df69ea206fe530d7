"""Newton's method on products with the Hessian (Nocedal and Wright, algorithm 7.2).

All that Newton's method keeps when it has no matrix: a trust region.

The true Hessian of an objective: the Jacobian of its gradient.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchqn.core.curvature import Curvature, Metric, State
from torchqn.core.errors import derivative_or_none
from torchqn.core.objective import Objective
from torchqn.core.quasi_newton import OutOfEvaluationsError, QuasiNewtonMethod
from torchqn.core.search import MAX_TRIALS
from torchqn.core.start import InitialMatrix
from torchqn.core.vectors import Move, Point, Space, norm
from torchqn.curvature.trust_region import ACCEPTABLE, Proposal, Walk, next_radius
from torchqn.derivatives import Differences, Graph, concatenate
from torchqn.linalg import (
    conjugate_directions,
    forcing_term,
    in_bursts,
    most_products,
    positive_inverse,
)


def invert_hessian(objective: Objective, point: Point) -> Tensor | None:
    """Return the inverse of the Hessian, made positive definite, or None if that is zero."""
    return positive_inverse(hessian(objective, point))


def hessian(objective: Objective, point: Point) -> Tensor:
    """By autograd where the closure keeps its graph, else by differences of gradients."""
    graph = _graph_of_gradient(objective, point)
    matrix = graph and derivative_or_none(lambda: graph.by_rows()[0])
    if matrix is None or not bool(matrix.isfinite().all()):
        matrix = _differences(objective, point).matrix()[0]
    return (matrix + matrix.T).div_(2)


def hessian_times(objective: Objective, point: Point) -> Callable[[Tensor], Tensor]:
    """The same as products, which hold until the parameters move."""
    graph, is_checked = _graph_of_gradient(objective, point), False

    def times(v: Tensor) -> Tensor:
        nonlocal graph, is_checked
        product = graph and derivative_or_none(partial(graph.pull_back, v[None]))
        if product is None or not (is_checked or bool(product.isfinite().all())):
            graph = None
            product = _differences(objective, point).push_forward(v[None])
        is_checked = True
        return product[0]

    return times


def _differences(objective: Objective, point: Point) -> Differences:
    def gradient(row: Tensor, _which: Tensor) -> Tensor:
        loss, found = objective.evaluate(row[0])
        return found.where(loss.isfinite(), torch.nan)[None]

    return Differences(gradient, point.x[None], point.grad[None], objective.eps)


def _graph_of_gradient(objective: Objective, point: Point) -> Graph | None:
    if objective.ranks.size > 1:
        return None
    if not objective.holds(point.x) or objective.closure.is_replayed:
        with objective.closure.for_real():
            point = point._replace(grad=objective.evaluate(point.x)[1])
    return derivative_or_none(lambda: _by_autograd(objective, point))


def _by_autograd(objective: Objective, point: Point) -> Graph | None:
    parameters, loss = list(objective.flat.parameters), objective.raw_loss
    gradients = [parameter.grad for parameter in parameters]
    with torch.enable_grad():
        if not any(each is not None and each.requires_grad for each in gradients):
            if not isinstance(loss, Tensor):
                return None
            # As the closure did, or autocast alone would make the two gradients differ.
            grad = objective.closure.precision.outside(torch.autograd.grad)
            gradients = list(grad(loss, parameters, create_graph=True, allow_unused=True))
        gradient = objective.signed(concatenate(gradients, parameters, 1).to(objective.space.dtype))
    # The closure may have added terms to .grad that the loss it returned knows nothing of.
    if float((gradient - point.grad).abs().max()) > objective.eps**0.5 * point.g_max:
        return None
    return Graph(gradient, parameters)


class RadiusOnly(Curvature):
    """Its shape is that of the starting matrix, which stands in for H."""

    keeps = "a radius"

    def __init__(self, space: Space) -> None:
        super().__init__(space)
        self.metric, self.scale = Metric(None), 1.0
        self.radius = self.gradient_size = math.inf  # the second is that before the last step

    def begin(self, start: InitialMatrix) -> None:
        self.metric, self.scale = Metric.of(start.shape), start.scale * start.step
        self.radius, self.gradient_size, self.ready = math.inf, math.inf, True

    def inverse_hessian(self) -> Tensor:
        return self.metric.step_out(self.metric.gradient_in(self.space.identity())) * self.scale

    def largest_share(self) -> None:
        return None

    def state(self) -> State:
        numbers = {name: getattr(self, name) for name in ("scale", "radius", "gradient_size")}
        return {"root": self.metric.root, **numbers}

    def load(self, state: State) -> None:
        self.metric, self.scale = Metric.loaded(self.space, state), state["scale"]
        self.radius, self.gradient_size = state["radius"], state["gradient_size"]


_LOOSEST = 0.5  # every iterate of conjugate gradients lowers the model


class NewtonCG(QuasiNewtonMethod[RadiusOnly]):
    def _step(self, is_last: bool) -> Move | None:
        region, calls = self._curvature, self.objective.closure.calls
        whole = self._propose()
        if not self._has_moved:  # products by differences must leave the step its trial
            self._search_budget += self.objective.closure.calls - calls
        if not -math.inf < whole.predicted < 0:
            return None
        ray = self._ray(whole.s, whole.slope)
        share = 1.0
        for _ in range(MAX_TRIALS):
            trial, slope = ray(share), share * whole.slope
            # Negative curvature may predict more than the tangent does; that is not demanded.
            predicted = slope + share * share * max(whole.predicted - whole.slope, 0.0)
            gain_ratio = trial.change / min(predicted, -math.ulp(0))
            region.radius = next_radius(region.radius, share * whole.length, gain_ratio)
            if trial.finite and gain_ratio > ACCEPTABLE:
                return ray.move(trial)
            # A shorter step along the same line costs no products.
            share = min(share / 2, region.radius / whole.length)
            if not ray.can_try(share):
                if ray.cut_short:
                    raise OutOfEvaluationsError
                break
        return None

    def _begin(self, start: InitialMatrix, point: Point) -> None:
        self._curvature.begin(start)

    def _propose(self) -> Proposal:
        """Steihaug's step. Only the sum of the directions is kept."""
        region, point, ranks = self._curvature, self.point, self.objective.ranks
        metric, times = region.metric, hessian_times(self.objective, point)
        g, calls = metric.gradient_in(point.g), self.objective.closure.calls
        (size,) = ranks.scalars(norm(g))
        if not 0 < size < math.inf:
            return Proposal(g, 0.0, 0.0, 0.0)
        enough = self._options.tolerance_grad / point.g_max / 2
        accuracy = forcing_term(size / region.gradient_size, enough, _LOOSEST, self.coarse_eps)
        region.gradient_size, step = size, torch.zeros_like(g)

        def product(v: torch.Tensor) -> torch.Tensor:
            # In units of the first step, in which no square leaves the dtype's range.
            return metric.gradient_in(times(metric.step_out(v))) * region.scale

        unit, walk = size * region.scale, None
        directions = conjugate_directions(product, g / -size)
        read = in_bursts(
            directions, lambda each: torch.stack(each[1:]), most_products(len(g)), ranks
        )
        for direction, (curvature, rr, next_rr) in read:
            if walk is None:
                if region.radius == math.inf and not curvature > 0:
                    region.radius = self._options.lr * unit
                walk = Walk(rr, region.radius / unit, accuracy)
            if weight := walk.advance(curvature, next_rr):
                step.add_(direction.p, alpha=weight)
            if walk.is_finished or self.objective.closure.calls > max(calls, self._budget - 2):
                break
        assert walk is not None
        gain, length = size * unit, unit * walk.length
        region.radius = length if region.radius == math.inf else region.radius
        return Proposal(
            metric.step_out(step * unit), length, gain * walk.slope, gain * walk.predicted
        )
