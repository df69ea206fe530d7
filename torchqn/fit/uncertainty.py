"""The covariance s²(JᵀJ)⁻¹ of fitted parameters, where s² is the variance of the residuals.

It is infinite for a parameter that the data do not determine, zero for one that its bounds fix, and
NaN for a problem that is not finite. Start at `estimate_errors`.
"""

import math
from typing import NamedTuple

from torchqn.core.rowwise import PerProblem, any_entry, cast, larger, may_hold, pick, update, where
from torchqn.fit.evaluation import Evaluator, FitPoint, ignore_float_errors
from torchqn.fit.linear import SmallModel
from torchqn.fit.step import unit_column_scaling
from torchqn.linalg import column_squares, diagonal, outer_square

_FLOOR_MARGIN = 4  # the floor under J's singular values, over the error of those
_MOST_SHARE_FROM_FLOOR = 0.2  # of a variance. If more is owed to the floor, it is infinite
_CLEAR_OF_ROUNDING = 100  # roundings in a residual norm, or in an effect, that is surely real


class ParameterErrors(NamedTuple):
    """The errors of one problem's parameters, or of each row's.

    Attributes:
        covariance: An n × n matrix, or a 1 × 1 one that stands for all of its entries.
        std_errors: The roots of its diagonal.
        are_unreliable: Whether the loss is such that no formula for them holds.
    """

    covariance: PerProblem
    std_errors: PerProblem
    are_unreliable: PerProblem


@ignore_float_errors()
def estimate_errors(evaluator: Evaluator, point: FitPoint, known_errors: bool) -> ParameterErrors:
    """Return the errors at the end of a fit. With `known_errors`, each residual has variance 1."""
    box = evaluator.box
    one_or_nan = where(point.cost < math.inf, 1.0, math.nan)
    free = point.x == point.x if box is None else box.lower < box.upper
    freedom = evaluator.residual_count - cast(free.sum(-1), point.cost)

    has_no_freedom = evaluator.function.m <= point.x.shape[-1] and box is None
    if evaluator.is_matrix_free or (has_no_freedom and not known_errors):
        # One number stands for all, since n × n of them may not fit.
        unknown = math.nan if evaluator.is_matrix_free else math.inf
        error = (one_or_nan * unknown + 0 * point.cost)[..., None]
        return ParameterErrors(error[..., None], error + 0 * point.model.gradient, point.cost < 0)

    model, variance, are_unreliable = _model_and_variance(evaluator, point, freedom, known_errors)
    variance = where((freedom > 0) | known_errors, variance, math.inf)

    rounding = evaluator.precision(point).rounding
    is_exact_fit = (point.cost <= (_CLEAR_OF_ROUNDING * rounding) ** 2) & (rounding > 0)
    has_effect = update(free, is_exact_fit, _has_effect, evaluator, point, rounding)
    scales = unit_column_scaling(model.column_norms) * (free & has_effect)
    inverse, rests_on_floor = _scaled_inverse(model, scales, point.accuracy)
    roots = where(free, scales * (variance**0.5)[..., None], 0.0) * one_or_nan[..., None]
    covariance = inverse * roots[..., None] * roots[..., None, :]

    undetermined = rests_on_floor | (scales == 0) | (variance == math.inf)[..., None]
    undetermined = undetermined & free & (one_or_nan == 1)[..., None]
    has_undetermined = any_entry(undetermined)
    if may_hold(has_undetermined):
        marked = where(undetermined[..., None] | undetermined[..., None, :], math.inf, covariance)
        marked = where(free[..., None] & free[..., None, :], marked, 0.0)
        covariance = pick(has_undetermined, marked, covariance)
    return ParameterErrors(covariance, diagonal(covariance) ** 0.5, are_unreliable)


def _model_and_variance(
    evaluator: Evaluator, point: FitPoint, freedom: PerProblem, known_errors: bool
) -> tuple[SmallModel, PerProblem, PerProblem]:
    """Return the model whose JᵀJ is to be inverted, s², and whether the formula is unreliable."""
    storage = evaluator.storage
    model = point.model
    if evaluator.cost.is_robust:
        variance, weights, is_unreliable = evaluator.cost.robust_variance(
            point.residuals.to(storage.dtype),
            evaluator.function.present_values(evaluator.rows),
            storage.rows(evaluator.residual_count - freedom),
            known_errors,
        )
        weighted_model = SmallModel(model.jacobian, point.residuals, weights, storage)
        return weighted_model, storage.keep(variance), storage.keep(is_unreliable)

    if not isinstance(model, SmallModel):
        model = SmallModel(model.jacobian, point.residuals, None, storage)
    variance = 0 * point.cost + 1 if known_errors else 2 * point.cost / freedom
    return model, variance, point.cost < 0


def _scaled_inverse(
    model: SmallModel, scales: PerProblem, accuracy: PerProblem
) -> tuple[PerProblem, PerProblem]:
    """Return (UJᵀJU + μ²I)⁻¹ for a floor μ at J's error, and the variables that feel the floor."""
    n = scales.shape[-1]
    error_of_jacobian = _FLOOR_MARGIN * n**0.5 * accuracy
    error_of_factor = 0 * accuracy + _FLOOR_MARGIN * model.resolution
    squared_floor = larger(error_of_jacobian, error_of_factor) ** 2
    inverse = outer_square(model.factorise(scales, squared_floor).factor)
    owed_to_floor = squared_floor[..., None] * column_squares(inverse)
    return inverse, ~(owed_to_floor < _MOST_SHARE_FROM_FLOOR * diagonal(inverse))


def _has_effect(evaluator: Evaluator, point: FitPoint, rounding: PerProblem) -> PerProblem:
    """Return whether each column of J is more than rounding, by a probe of each variable.

    The rate of a vanished amplitude has such a column of mere rounding. With scatter in the data,
    it gets a huge error. In an exact fit it would get none.
    """
    steps = _CLEAR_OF_ROUNDING * rounding[..., None] * unit_column_scaling(point.model.column_norms)
    has_effect = steps >= 0
    if not isinstance(point.model, SmallModel):  # too many variables for a call each
        return has_effect
    for index in range(steps.shape[-1]):
        v = 0 * steps
        v[..., index] = steps[..., index]
        if evaluator.box is not None:
            v = where(point.x + v > evaluator.box.upper, -v, v)
        _, _, model_error = evaluator.probe(point, v)
        has_effect[..., index] = model_error <= _CLEAR_OF_ROUNDING / 2 * rounding
    return has_effect
