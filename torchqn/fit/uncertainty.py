"""The covariance of fitted parameters, which is infinite for those that the data leave open."""

import math
from typing import NamedTuple

from torchqn.core.rowwise import PerProblem, any_entry, cast, larger, may_hold, pick, update, where
from torchqn.fit.evaluation import Evaluator, FitPoint
from torchqn.fit.levenberg_marquardt import as_tensors_do
from torchqn.fit.linear import SmallModel
from torchqn.fit.step import reciprocal
from torchqn.linalg import column_squares, diagonal, outer_square

_OPEN = 0.2  # the share of a variance that may be owed to the floor under J's singular values
_CLEAR = 100  # roundings


class Errors(NamedTuple):
    """NaN for a problem that is not finite."""

    covariance: PerProblem
    std_errors: PerProblem
    are_rough: PerProblem  # the loss is such that no formula for them holds


@as_tensors_do()
def errors_of(evaluator: Evaluator, site: FitPoint, are_known: bool) -> Errors:
    """At the end of a fit. If the residuals' errors `are_known`, their variance is 1."""
    function, cost, home, rows, box, count, *_ = evaluator
    n, valid = site.x.shape[-1], where(site.cost < math.inf, 1.0, math.nan)
    free = site.x == site.x if box is None else box.lower < box.upper
    spare = count - cast(free.sum(-1), site.cost)
    rough = site.cost < 0
    if evaluator.is_matrix_free or (function.m <= n and not are_known and box is None):
        # One number stands for all, since n × n of them may not fit.
        unknown = math.nan if evaluator.is_matrix_free else math.inf
        each = (valid * unknown + 0 * site.cost)[..., None]
        return Errors(each[..., None], each + 0 * site.model.gradient, rough)
    model, variance = site.model, 0 * site.cost + 1 if are_known else 2 * site.cost / spare
    if cost.is_robust:
        found = cost.spread(
            site.residuals.to(home.dtype),
            function.present(rows),
            home.rows(count - spare),
            are_known,
        )
        variance, rough = home.keep(found.variance), home.keep(found.is_rough)
        model = SmallModel(model.jacobian, site.residuals, found.weights, home)
    elif not isinstance(model, SmallModel):
        model = SmallModel(model.jacobian, site.residuals, None, home)
    variance = where((spare > 0) | are_known, variance, math.inf)
    rounding = evaluator.precision(site).rounding
    is_exact = (site.cost <= (_CLEAR * rounding) ** 2) & (rounding > 0)
    felt = update(free, is_exact, _has_effect, evaluator, site, rounding)
    scaling = reciprocal(model.column_norms) * (free & felt)
    inverse, open_ = _inverse(model, scaling, site.accuracy)
    open_ = open_ | (scaling == 0) | (variance == math.inf)[..., None]
    open_ = open_ & free & (valid == 1)[..., None]
    roots = where(free, scaling * (variance**0.5)[..., None], 0.0) * valid[..., None]
    covariance = inverse * roots[..., None] * roots[..., None, :]
    if may_hold(has_open := any_entry(open_)):
        covariance = pick(has_open, _opened(covariance, open_, free), covariance)
    return Errors(covariance, diagonal(covariance) ** 0.5, rough)


def _opened(covariance: PerProblem, open_: PerProblem, free: PerProblem) -> PerProblem:
    covariance = where(open_[..., None] | open_[..., None, :], math.inf, covariance)
    return where(free[..., None] & free[..., None, :], covariance, 0.0)


def _inverse(
    model: SmallModel, scaling: PerProblem, accuracy: PerProblem
) -> tuple[PerProblem, PerProblem]:
    """(JᵀJ + μ²)⁻¹ in unit columns, for a floor μ at J's error; and the variables that feel μ."""
    n = scaling.shape[-1]
    floor = larger(4 * n**0.5 * accuracy, 0 * accuracy + 4 * model.resolution) ** 2
    factor = model.damped(scaling, floor).factor
    inverse = outer_square(factor)
    owed = floor[..., None] * column_squares(inverse)
    return inverse, ~(owed < _OPEN * diagonal(inverse))


def _has_effect(evaluator: Evaluator, site: FitPoint, rounding: PerProblem) -> PerProblem:
    """Whether each column is more than rounding, as the rate of a vanished amplitude's is not.

    With scatter in the data, such a variable gets a huge error. In an exact fit it would get none.
    """
    steps = _CLEAR * rounding[..., None] * reciprocal(site.model.column_norms)
    felt = steps >= 0
    for index in range(steps.shape[-1] if isinstance(site.model, SmallModel) else 0):
        v = 0 * steps
        v[..., index] = steps[..., index]
        if evaluator.box is not None:
            v = where(site.x + v > evaluator.box.upper, -v, v)
        *_, missed = evaluator.response(site, v)
        felt[..., index] = missed <= _CLEAR / 2 * rounding
    return felt
