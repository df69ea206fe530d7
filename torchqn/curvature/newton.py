"""Newton's method, and the true Hessian of an objective.

With a matrix, the method is the ordinary line search: at every point it begins an `ExactHessian`
from `invert_hessian`. Without one it is `NewtonCG`, which needs only the products of
`hessian_times`, and keeps no more than a `NewtonCGRegion`.

The Hessian is the Jacobian of the gradient. It comes from autograd where the closure keeps its
graph, and otherwise from differences of gradients.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchqn.core.curvature import Curvature, Metric, State
from torchqn.core.errors import derivative_or_none
from torchqn.core.objective import Objective
from torchqn.core.quasi_newton import QuasiNewtonMethod
from torchqn.core.search import MAX_TRIALS
from torchqn.core.start import InitialMatrix
from torchqn.core.vectors import Move, Point, Space, norm
from torchqn.curvature.dense import DenseInverseHessian
from torchqn.curvature.trust_region import ACCEPTABLE_RATIO, Proposal, SteihaugPath, next_radius
from torchqn.curvature.updates import Rule, bfgs
from torchqn.derivatives import Differences, Graph, concatenate
from torchqn.linalg import (
    conjugate_directions,
    forcing_term,
    in_bursts,
    most_products,
    positive_inverse,
)

# The loosest relative residual to which Newton's equations are solved. It can be this loose since
# every iterate of conjugate gradients lowers the model.
_MAX_FORCING_TERM = 0.5
_RESERVED_CALLS = 2  # products by differences stop once fewer of the budget's calls are left


class ExactHessian(DenseInverseHessian):
    """Holds the inverse of the true Hessian as its starting matrix, for one step."""

    carries_over = False

    def __init__(self, space: Space) -> None:
        super().__init__(space, Rule(bfgs))  # the rule is never applied


class NewtonCGRegion(Curvature):
    """All that Newton-CG keeps between steps: a trust region, in the shape of the starting matrix.

    Where H is asked for, the starting matrix stands in for it.

    Attributes:
        metric: The variables in which the region is a ball.
        scale: The multiple of −g in those variables that is the first trial step.
        radius: The radius, which is infinite until the first step sets it.
        gradient_size: ‖g‖ before the last step, from which the forcing term follows.
    """

    state_kind = "a radius"

    def __init__(self, space: Space) -> None:
        super().__init__(space)
        self.metric = Metric(None)
        self.scale = 1.0
        self.radius = math.inf
        self.gradient_size = math.inf

    def begin(self, start: InitialMatrix) -> None:
        self.metric = Metric.from_shape(start.shape)
        self.scale = start.scale * start.step
        self.radius = math.inf
        self.gradient_size = math.inf
        self.ready = True

    def inverse_hessian(self) -> Tensor:
        return self.metric.step_out(self.metric.gradient_in(self.space.identity())) * self.scale

    def largest_share(self) -> None:
        return None

    def state(self) -> State:
        return {
            "root": self.metric.root,
            "scale": self.scale,
            "radius": self.radius,
            "gradient_size": self.gradient_size,
        }

    def load(self, state: State) -> None:
        self.metric = Metric.loaded(self.space, state)
        self.scale = state["scale"]
        self.radius = state["radius"]
        self.gradient_size = state["gradient_size"]


class NewtonCG(QuasiNewtonMethod[NewtonCGRegion]):
    """Newton's method in a trust region, on Hessian products (Nocedal and Wright, algorithm 7.2).

    A rejected step is shortened along its own line, which costs no products.
    """

    def _begin(self, start: InitialMatrix, point: Point) -> None:
        self._curvature.begin(start)

    def _step(self, is_last: bool) -> Move | None:
        region = self._curvature
        step = self._propose()
        if not -math.inf < step.predicted < 0:
            return None

        ray = self._ray(step.s, step.slope)
        quadratic_term = step.predicted - step.slope
        share = 1.0
        for _ in range(MAX_TRIALS):
            trial = ray(share)
            predicted = share * step.slope + share * share * quadratic_term
            gain_ratio = trial.change / min(predicted, -math.ulp(0))
            region.radius = next_radius(region.radius, share * step.length, gain_ratio)
            if trial.finite and gain_ratio > ACCEPTABLE_RATIO:
                return ray.move(trial)
            share = min(share / 2, region.radius / step.length)
            if not ray.allows_retry(share):
                break
        return None

    def _propose(self) -> Proposal:
        """Return Steihaug's step. Only the sum of the conjugate directions is kept."""
        region = self._curvature
        metric = region.metric
        objective = self.objective
        times = hessian_times(objective, self.point)
        g = metric.gradient_in(self.point.g)
        earlier_calls = objective.closure.calls
        (g_norm,) = objective.ranks.scalars(norm(g))
        if not 0 < g_norm < math.inf:
            return Proposal(g, 0.0, 0.0, 0.0)

        contraction = g_norm / region.gradient_size
        # Products that would take the gradient far below its tolerance are wasted.
        enough = self._options.tolerance_grad / self.point.g_max / 2
        accuracy = forcing_term(contraction, enough, _MAX_FORCING_TERM, self.coarse_eps)
        region.gradient_size = g_norm

        # The system is solved in units of the first step, in which no square leaves the range.
        unit = g_norm * region.scale

        def scaled_product(v: Tensor) -> Tensor:
            return metric.gradient_in(times(metric.step_out(v))) * region.scale

        z = torch.zeros_like(g)
        path = None
        directions = in_bursts(
            conjugate_directions(scaled_product, g / -g_norm),
            lambda each: torch.stack([each.curvature, each.rr, each.next_rr]),
            most_products(len(g)),
            objective.ranks,
        )
        for direction, (curvature, rr, next_rr) in directions:
            if path is None:
                if region.radius == math.inf and not curvature > 0:
                    region.radius = self._options.lr * unit  # or the step would have no end
                path = SteihaugPath(rr, region.radius / unit, accuracy)
            alpha = path.advance(curvature, next_rr)
            if alpha:
                z.add_(direction.p, alpha=alpha)
            call_limit = max(earlier_calls, self._budget - _RESERVED_CALLS)
            if path.has_ended or objective.closure.calls > call_limit:
                break
        assert path is not None

        length = unit * path.length
        if region.radius == math.inf:  # or the next step could leap along a flat direction
            region.radius = length
        loss_unit = g_norm * unit
        s = metric.step_out(z * unit)
        return Proposal(s, length, loss_unit * path.slope, loss_unit * path.predicted)


def invert_hessian(objective: Objective, point: Point) -> Tensor | None:
    """Return the inverse of the Hessian, made positive definite, or None if that is zero.

    The Hessian is taken by differences if autograd fails, or is not finite as for |x|^1.5 at zero.
    """
    graph = _graph_of_gradient(objective, point)
    matrix = graph and derivative_or_none(lambda: graph.by_rows()[0])
    if matrix is None or not bool(matrix.isfinite().all()):
        matrix = _differences_of_gradient(objective, point).matrix()[0]
    matrix = (matrix + matrix.T).div_(2)
    return positive_inverse(matrix)


def hessian_times(objective: Objective, point: Point) -> Callable[[Tensor], Tensor]:
    """Return the function v → ∇²f v, which holds until the parameters move.

    It turns to differences for good if autograd fails, or if the first product is not finite.
    """
    graph = _graph_of_gradient(objective, point)
    is_checked = False

    def times(v: Tensor) -> Tensor:
        nonlocal graph, is_checked
        product = graph and derivative_or_none(partial(graph.pull_back, v[None]))
        if product is None or not (is_checked or bool(product.isfinite().all())):
            graph = None
            product = _differences_of_gradient(objective, point).push_forward(v[None])
        is_checked = True
        return product[0]

    return times


def _differences_of_gradient(objective: Objective, point: Point) -> Differences:
    """Return the Jacobian of the gradient by differences, as a batch of one problem."""

    def gradient_at(rows: Tensor, _problems: Tensor) -> Tensor:
        loss, gradient = objective.evaluate(rows[0])
        # Outside the loss's domain the gradient may be finite, but it means nothing.
        return gradient.where(loss.isfinite(), torch.nan)[None]

    return Differences(gradient_at, point.x[None], point.grad[None], objective.eps)


def _graph_of_gradient(objective: Objective, point: Point) -> Graph | None:
    """Return autograd's graph from the parameters to the gradient, or None if there is none."""
    if objective.ranks.size > 1:
        return None
    if not objective.holds(point.x) or objective.closure.is_replayed:
        with objective.closure.without_replay():  # only a true call at this point leaves its graph
            point = point._replace(grad=objective.evaluate(point.x)[1])
    return derivative_or_none(lambda: _graph_of_last_call(objective, point))


def _graph_of_last_call(objective: Objective, point: Point) -> Graph | None:
    """Return the graph of each `.grad` if it has one, and else differentiate the loss again."""
    parameters = list(objective.flat.parameters)
    loss = objective.raw_loss
    gradients = [parameter.grad for parameter in parameters]
    with torch.enable_grad():
        if not any(each is not None and each.requires_grad for each in gradients):
            if not isinstance(loss, Tensor):
                return None
            # Under the closure's settings, or autocast alone would make the two gradients differ.
            grad = objective.closure.precision.with_user_settings(torch.autograd.grad)
            gradients = list(grad(loss, parameters, create_graph=True, allow_unused=True))
        gradient = objective.signed(concatenate(gradients, parameters, 1).to(objective.space.dtype))
    # The closure may have added terms to .grad that the loss it returned knows nothing of.
    if float((gradient - point.grad).abs().max()) > objective.eps**0.5 * point.g_max:
        return None
    return Graph(gradient, parameters)
