"""The points that a fit visits: their residuals, cost and linear model, and the errors of those.

`Evaluator` is the method's way to the user's function. It makes a `FitPoint` in two stages:
`evaluate_step` gives the residuals and the cost, and `linearise` adds the Jacobian.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchqn.core.bounds import Box, project_gradient, project_onto
from torchqn.core.errors import CallPurpose
from torchqn.core.rowwise import PerProblem, ScalarStorage, cast, dot, max_norm, pick, update, where
from torchqn.core.vectors import wide_norms
from torchqn.derivatives import EvaluatedRows, Function, jacobian_operator
from torchqn.fit.cost import Cost
from torchqn.fit.large import JacobianProducts, LargeModel, MatrixFreeModel
from torchqn.fit.linear import FEW_VARIABLES, DeferredJacobian, LinearModel, SmallModel, Summary
from torchqn.linalg import TallMatrices

# The least change of a cost that counts as real, over its noise.
_VISIBLE_OVER_NOISE = 4
# The residuals' errors δ change the cost by rᵀδ, which is about ‖r‖‖δ‖/√m. This is a margin on it.
_NOISE_DEVIATIONS = 4
# A sum of m squares is taken to be wrong by 16 + √m / 16 roundings.
_SUM_ROUNDINGS = 16

# Makes NumPy overflow and divide by zero in silence, as tensors do.
ignore_float_errors = partial(np.errstate, all="ignore")


class FitPoint(NamedTuple):
    """An evaluated point of one problem, or of each row of a batch.

    Attributes:
        x: The variables.
        residuals: r, on the device, with shape (rows, m).
        cost: The cost, which is infinite outside the function's domain.
        model: The linear model r + Jv, or None until the Jacobian has been taken.
        accuracy: The relative error of the Jacobian's columns, or None until then.
    """

    x: PerProblem
    residuals: Tensor
    cost: PerProblem
    model: LinearModel = None  # type: ignore[assignment]
    accuracy: PerProblem = None

    @property
    def without_model(self) -> "FitPoint":
        return FitPoint(self.x, self.residuals, self.cost)

    @property
    def has_gaps(self) -> PerProblem:
        """Whether autograd has left entries of the Jacobian undefined."""
        return ~(max_norm(self.model.column_norms) < math.inf) & (self.cost < math.inf)


class Precision(NamedTuple):
    """A cost, and how well it is known.

    Attributes:
        cost: The cost.
        residual_count: The number of residuals that are not missing.
        rounding: The norm of their rounding errors.
        noise: The error in a change of the cost.
        eps: The function's machine epsilon.
    """

    cost: PerProblem
    residual_count: PerProblem
    rounding: PerProblem
    noise: PerProblem
    eps: float


def visible_change(noise: PerProblem) -> PerProblem:
    """Return the least change of a cost that this much noise does not explain."""
    return _VISIBLE_OVER_NOISE * noise


class Evaluator(NamedTuple):
    """Evaluates some of the problems of a function.

    Attributes:
        function: Gives the residuals and their Jacobian.
        cost: Maps residuals to their cost.
        storage: Keeps the small numbers: on the host for one problem, and in tensors for a batch.
        rows: The indices of the problems.
        box: Their bounds, if they have any.
        residual_count: The number of residuals that are not missing.
        data_norm: The norm of the data that are known to have been subtracted in the residuals.
        is_fused: Whether a compiled call gives JᵀJ and Jᵀr with the residuals. No model then stores
            its Jacobian.
        is_matrix_free: Whether only the products Jv and Jᵀu are used.
    """

    function: Function
    cost: Cost
    storage: ScalarStorage
    rows: Tensor
    box: Box | None
    residual_count: PerProblem
    data_norm: PerProblem
    is_fused: bool
    is_matrix_free: bool

    def evaluate_step(
        self, origin: FitPoint, v: PerProblem, purpose: CallPurpose = CallPurpose.TRIAL
    ) -> FitPoint:
        """Evaluate x + v, within the bounds. A step that is not finite stays, and costs ∞."""
        x = cast(origin.x + v, origin.x)
        is_finite = max_norm(x) < math.inf
        x = pick(is_finite, project_onto(self.box, x), origin.x)
        keeps_graph = purpose is CallPurpose.TRIAL  # a Jacobian is likely to follow
        residuals = self.function.values(
            self.storage.rows(x), self.rows, None, purpose, keeps_graph
        )
        point = self.point_with(x, residuals)
        return FitPoint(x, residuals, where(is_finite, point.cost, math.inf))

    def point_with(self, x: PerProblem, residuals: Tensor) -> FitPoint:
        """Return the point that has these residuals. A cost of NaN becomes infinite."""
        summary = self._summary(residuals)
        cost = self.storage.keep(
            summary.cost if summary else self.cost(residuals, self.storage.dtype)
        )
        return FitPoint(x, residuals, where(cost < math.inf, cost, math.inf))

    def linearise(
        self, point: FitPoint, fill_gaps: bool = True, one_sided: bool = False
    ) -> FitPoint:
        """Return the point with its linear model.

        With `fill_gaps`, entries of J that autograd leaves undefined are taken by differences. A
        batch must wait for the device to know of them. With `one_sided`, differences with half of
        the digits will do.
        """
        function = self.function
        storage = self.storage
        function.jacobians.count += 1
        evaluated = self.as_evaluated_rows(point)
        summary = None
        if self.is_fused and not function.jacobians.missed_columns:
            summary = self._summary(point.residuals)
            if summary is None:  # only the function's latest call has one
                summary = self._summary(function.values(evaluated.x, self.rows))

        model: LinearModel
        if summary is not None:
            residuals = point.residuals if summary.weighted is None else summary.weighted
            jacobian = DeferredJacobian(evaluated)
            model = SmallModel(jacobian, residuals, summary.weights, storage, summary)
            point = point._replace(model=model, accuracy=storage.each(function.eps, len(self.rows)))
        elif self.is_matrix_free:
            products = JacobianProducts(jacobian_operator(evaluated), function.dtype)
            residuals, weights = self.cost.weigh(point.residuals, storage.dtype)
            model = MatrixFreeModel(products, residuals, weights, storage)
            point = point._replace(model=model, accuracy=storage.each(function.eps, 1))
        else:
            point = self.with_jacobian(point, *function.jacobians.slopes(evaluated, one_sided))

        if fill_gaps:
            return update(point, point.has_gaps, Evaluator._fill_gaps, self, point)
        return point

    def with_jacobian(
        self, point: FitPoint, jacobian: TallMatrices, accuracy: Tensor | float
    ) -> FitPoint:
        """Return the point with the linear model of this Jacobian."""
        storage = self.storage
        residuals, weights = self.cost.weigh(point.residuals, storage.dtype)
        if not storage.is_host:
            jacobian = jacobian.uniform()
        kind = SmallModel if jacobian.n <= FEW_VARIABLES else LargeModel
        model = kind(jacobian, residuals, weights, storage)
        if self.is_fused:  # rows are merged with others, which must have the same layout
            model.jacobian = DeferredJacobian(self.as_evaluated_rows(point))
        accuracy = storage.each(accuracy, self.rows.shape[0])
        return FitPoint(point.x, point.residuals, point.cost, model, accuracy)

    def take_last_step(self, point: FitPoint, v: PerProblem, noise: PerProblem) -> FitPoint:
        """Take a step too short to change the Jacobian, unless it raises the cost.

        Convergence is declared one step early to save a Jacobian, so x still lacks its digits.
        """
        end = self.evaluate_step(point, v, CallPurpose.PROBE)
        end = pick(end.cost <= point.cost + visible_change(noise), end, point.without_model)
        model = point.model.after_step(cast(end.x - point.x, point.cost))
        return FitPoint(end.x, end.residuals, end.cost, model, point.accuracy)

    def probe(self, point: FitPoint, v: PerProblem) -> tuple[PerProblem, PerProblem, PerProblem]:
        """Evaluate x + v, and return where that ends and the two norms of `compare_with_model`."""
        end = self.evaluate_step(point, v, CallPurpose.PROBE)
        effect, model_error = self.compare_with_model(point, end)
        return end.x, effect, model_error

    def compare_with_model(self, point: FitPoint, end: FitPoint) -> tuple[PerProblem, PerProblem]:
        """Return ‖Δr‖ and ‖Δr − JΔx‖, for the move from `point` to `end`."""
        change = end.residuals - point.residuals
        unforeseen = change - point.model.times(end.x - point.x)
        norms = self.storage.keep(torch.stack([wide_norms(change), wide_norms(unforeseen)], dim=1))
        return norms[..., 0][()], norms[..., 1][()]  # [()] makes a scalar of a 0-d array

    def precision(self, point: FitPoint) -> Precision:
        """Estimate the rounding errors of the residuals and of the cost.

        Residuals are differences of larger terms: the data, and each variable's part |x| ‖J‖.
        """
        eps = self.function.eps
        count = self.residual_count
        terms = dot(point.model.column_norms, abs(point.x)) + self.data_norm
        residual_norm = (2 * point.cost) ** 0.5
        rounding = eps * (terms + residual_norm)
        from_residuals = rounding * (_NOISE_DEVIATIONS * residual_norm / count**0.5 + rounding)
        from_sum = (_SUM_ROUNDINGS + count**0.5 / _SUM_ROUNDINGS) * self.storage.eps * point.cost
        return Precision(point.cost, count, rounding, from_residuals + from_sum, eps)

    def unblocked_gradient(self, point: FitPoint) -> PerProblem:
        """Return the gradient of the cost, with zeros where a bound blocks it."""
        return project_gradient(self.box, point.x, point.model.gradient)

    def gradient(self, point: FitPoint) -> Tensor:
        """Return the gradient on the device, in x's dtype. Without a model this takes a call."""
        x = self.storage.rows(point.x)
        if point.model is None:
            _, gradient = self.function.pull_back(x, self.rows, self.cost.slopes)
            return gradient.to(x.dtype)
        return self.storage.rows(point.model.gradient).to(x.dtype)

    def as_evaluated_rows(self, point: FitPoint) -> EvaluatedRows:
        """Return the point in the form that the function's `jacobians` take."""
        return EvaluatedRows(self.function, self.storage.rows(point.x), self.rows, point.residuals)

    def _summary(self, residuals: Tensor) -> Summary | None:
        """Return what the compiled call gave along with these residuals, if anything."""
        replays = self.function.replays
        outputs = replays.summary(residuals) if replays and self.is_fused else None
        return Summary(*outputs) if outputs else None

    def _fill_gaps(self, point: FitPoint) -> FitPoint:
        jacobians = self.function.jacobians
        matrix = jacobians.fill_gaps(self.as_evaluated_rows(point), point.model.jacobian.matrix)
        filled = self.with_jacobian(point, TallMatrices(matrix), 0.0)
        return filled._replace(accuracy=point.accuracy)
