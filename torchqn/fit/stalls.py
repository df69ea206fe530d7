"""The checks of a fit whose own steps cannot tell whether it is at a minimum.

- `judge_stall` gives such a fit the test of a minimum that all methods share.
- `ProgressReview` notices a fit that goes on without gaining anything significant.
- `check_jacobian_at_start` and `check_jacobian_at_stall` look for slopes that autograd misses.
- `measure_data_norm` finds rounding errors that are larger than the residuals suggest.
"""

import math

import torch
from torch import Tensor

from torchqn.core.errors import CallPurpose
from torchqn.core.loop import Monitor
from torchqn.core.result import Status
from torchqn.core.rowwise import (
    PerProblem,
    Rowwise,
    any_entry,
    any_of,
    any_of_each,
    column,
    larger,
    smaller,
    take,
    update,
    where,
)
from torchqn.core.vectors import Points, loss_noise
from torchqn.derivatives import LEAST_MISS
from torchqn.fit.evaluation import Evaluator, FitPoint
from torchqn.fit.step import DampedStep, StepPlan, unit_column_scaling
from torchqn.optimality import ProbedLoss, judge_stalled_rows

# The review of progress.
_REVIEW_INTERVAL = 10  # iterations, which is more than a usual fit takes in all
# Two changes of χ². One of 1 moves a parameter by its standard error.
_CHI2_SIGNIFICANT = 0.1  # could matter to someone
_CHI2_BY_CHANCE = 10.0  # can be gained by fitting pure noise, at three standard deviations

# The check of the Jacobian.
_SAMPLE_ROWS = 64  # of a batch. What autograd misses is a property of the function
_LEAST_EFFECT = 200  # roundings in a probe's effect, so that the least miss is still several
_SIZE_OVER_PROBE = 100  # a probe moves a variable by at most a hundredth of max(|x|, 1)
# Factors on the probe's entries, in turn. They differ by far more than the least miss, and each is
# over the half of the effect that counts as a test.
_PROBE_SHARES = (1.0, 0.7, 0.85, 0.6, 0.92, 0.77, 0.65)

# A step over the part of it that measures rounding. Higher derivatives then hardly count.
_STEP_OVER_PROBE = 30


def judge_stall(
    evaluator: Evaluator,
    point: FitPoint,
    monitor: Monitor,
    stuck: PerProblem,
    is_stationary: PerProblem,
) -> tuple[FitPoint, PerProblem, PerProblem]:
    """Apply the general test of a minimum to the cost of the stuck problems.

    A point that `is_stationary` by its Jacobian passes if only no way down is found.

    Returns:
        The point to go on from, the problems that have moved, and the codes of those that end.
    """
    function = evaluator.function
    cost = evaluator.cost
    storage = evaluator.storage
    rows = evaluator.rows

    def cost_and_gradient(x: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
        residuals, gradient = function.pull_back(x, rows, cost.slopes, wanted, CallPurpose.PROBE)
        return cost(residuals, storage.dtype), gradient

    x = storage.rows(point.x)
    chosen = storage.rows(stuck)
    centre = Points(x, *cost_and_gradient(x, chosen))
    problem = ProbedLoss(cost_and_gradient, function.eps, take(function.box, rows))
    verdict = judge_stalled_rows(problem, centre, monitor, chosen)

    # J cannot tell a saddle from a minimum, as where a squared parameter starts at zero.
    has_way_down = verdict.point.loss < centre.loss - loss_noise(centre.loss, function.eps)
    # Nor can it see a direction that fades into rounding, as for a quartic in raw float32 data.
    is_minimum = chosen & storage.rows(is_stationary) & ~has_way_down & ~verdict.lacks_rank
    verdict.end(is_minimum, Status.PRECISION_LIMIT)

    moved = storage.keep(verdict.moved)
    point = update(point, moved, _move_to, evaluator, point, storage.keep(verdict.point.x))
    return point, moved, storage.keep(verdict.code)


def _move_to(evaluator: Evaluator, point: FitPoint, x: PerProblem) -> FitPoint:
    return evaluator.linearise(evaluator.evaluate_step(point._replace(x=x), 0.0))


class ProgressReview(Rowwise):
    """Notices a fit that goes on without gaining anything significant.

    If the data determine its parameters, its residuals are too large for Gauss-Newton steps, and it
    needs a Newton step. If not, there may be no best fit at all. On a curve of pure noise a peak
    narrows onto one point, or a rate grows without end, and each step gains a little.

    Attributes:
        next_iteration: The iteration at which the next review is due.
    """

    def __init__(self, zeros: PerProblem) -> None:
        self.next_iteration = zeros + _REVIEW_INTERVAL
        # Where each problem was at its last sign of progress.
        self._cost = zeros + math.inf
        self._iterations = zeros

    def assess(
        self, undamped: StepPlan, x: PerProblem, iterations: PerProblem
    ) -> tuple[PerProblem, PerProblem]:
        """Look for progress since its last sign, given the plan of an undamped step from x.

        Returns:
            The problems that need a Newton step, and those that seem to have no best fit.
        """
        precision = undamped.precision
        cost = precision.cost
        variance = cost / precision.residual_count  # what a change of 1 in χ² does to the cost
        has_gained = cost < self._cost - _CHI2_SIGNIFICANT * variance
        # In a long curved valley the gains are small too, but much of the cost is still to go.
        has_more_to_gain = undamped.predicted > smaller(_CHI2_BY_CHANCE * variance, cost / 2)
        progresses = has_gained | has_more_to_gain

        iterations = 0 * self._iterations + iterations  # in the type of the other numbers
        self.next_iteration = iterations + _REVIEW_INTERVAL
        self._cost = where(progresses, cost, self._cost)
        self._iterations = where(progresses, iterations, self._iterations)

        waited = iterations - self._iterations
        is_slow = waited >= _REVIEW_INTERVAL
        # A fit that is at rest may only be hard to prove, as one with a redundant parameter is.
        is_at_rest = self._cost - cost <= precision.eps**0.5 * cost
        is_overdue = (is_slow & ~is_at_rest) | (waited >= 2 * _REVIEW_INTERVAL)
        # If so slight a gain takes a change larger than a variable, the data hardly feel it.
        is_determined = undamped.is_gauss_newton & ~any_entry(abs(undamped.step.v) > abs(x))
        return is_slow & is_determined, is_overdue & ~is_determined


def check_jacobian_at_start(evaluator: Evaluator, point: FitPoint) -> tuple[FitPoint, PerProblem]:
    """Look for columns of J that autograd misses, and take those by differences.

    Returns:
        The point with the mended Jacobian, and the problems in which autograd surely misses none.
    """
    jacobians = evaluator.function.jacobians
    # The products of a matrix-free fit have been checked, and differences need no check.
    if evaluator.is_matrix_free or not jacobians.autograd_ways:
        return point, point.cost == point.cost

    sample = evaluator, point
    count = len(evaluator.rows)
    if count > _SAMPLE_ROWS:
        stride = count // _SAMPLE_ROWS
        sample = take(sample, torch.arange(0, count, stride, device=evaluator.rows.device))
    if not jacobians.is_checked and _autograd_misses_slope(*sample, far=False):
        point = _mend_by_differences(evaluator, point, far=False)
    return point, (point.cost == point.cost) & jacobians.is_checked


def check_jacobian_at_stall(evaluator: Evaluator, point: FitPoint) -> FitPoint:
    """Check J again, and move a variable that shows no effect far before taking it to have none."""
    jacobians = evaluator.function.jacobians
    # A batch stalls somewhere in every round, and what autograd misses it misses in the sample too.
    is_vouched_for = (
        bool(jacobians.autograd_ways) and jacobians.is_checked and not evaluator.storage.is_host
    )
    if evaluator.is_matrix_free or is_vouched_for:
        return point
    if jacobians.autograd_ways:
        lacks_column = _autograd_misses_slope(evaluator, point, far=True)
    else:
        lacks_column = any_of(any_entry(point.model.column_norms == 0))
    return _mend_by_differences(evaluator, point, far=True) if lacks_column else point


def _autograd_misses_slope(evaluator: Evaluator, point: FitPoint, far: bool) -> bool:
    """Return whether some column of J differs from its own difference.

    One probe, in which every variable has a like effect, mostly shows that none does. But only a
    variable's own difference can show a miss, since one without effect may stand anywhere. With
    `far`, a variable that the probe has not tested is suspect too, and may be moved far. That finds
    one that passes through `float()`, whose column is zero.
    """
    jacobians = evaluator.function.jacobians
    norms = point.model.column_norms
    rounding = evaluator.precision(point).rounding
    effect = larger((rounding * point.cost**0.5) ** 0.5, _LEAST_EFFECT * rounding)
    longest = abs(point.x).clip(min=1) / _SIZE_OVER_PROBE
    v = smaller(column(effect) * unit_column_scaling(norms), longest)
    # With like entries, a hidden term in the sum or difference of two variables would not move.
    v[..., 1::2] *= -1
    for place, share in enumerate(_PROBE_SHARES):
        v[..., place :: len(_PROBE_SHARES)] *= share
    end_x, _, model_error = evaluator.probe(point, v)

    agrees = model_error <= LEAST_MISS * effect
    is_untested = ~(abs(end_x - point.x) * norms >= column(effect) / 2)
    is_suspect = column(~agrees) | (is_untested & far)
    is_confirmed, has_suspect = any_of_each(agrees & ~any_entry(is_untested), any_entry(is_suspect))
    jacobians.is_checked |= is_confirmed
    if not has_suspect:
        return False
    matrix = point.model.jacobian.matrix
    evaluated = evaluator.as_evaluated_rows(point)
    return jacobians.find_missed_columns(evaluated, matrix, evaluator.storage.rows(is_suspect), far)


def _mend_by_differences(evaluator: Evaluator, point: FitPoint, far: bool) -> FitPoint:
    """Return the point with differences for the columns of J that autograd does not give."""
    jacobians = evaluator.function.jacobians
    matrix = point.model.jacobian.matrix.clone() if jacobians.autograd_ways else None
    jacobian, accuracy = jacobians.by_differences(evaluator.as_evaluated_rows(point), matrix, far)
    return evaluator.with_jacobian(point, jacobian, accuracy)


def measure_data_norm(evaluator: Evaluator, point: FitPoint, step: DampedStep) -> PerProblem:
    """Return the norm of an offset that the function hides, from the rounding that it causes.

    That rounding is the model's error over a small part of a slight step. The part is centred on x,
    so that a bend cancels: a fit with large residuals would take that for noise, and stop early.
    More than the step's whole effect is not believed.
    """
    half = step.v / (2 * _STEP_OVER_PROBE)
    behind = evaluator.evaluate_step(point, -half, CallPurpose.PROBE)
    ahead = evaluator.evaluate_step(point, half, CallPurpose.PROBE)
    _, model_error = evaluator.compare_with_model(behind._replace(model=point.model), ahead)
    rounding = smaller(model_error, abs(2 * step.predicted) ** 0.5)
    return larger(rounding / evaluator.function.eps, evaluator.data_norm)
