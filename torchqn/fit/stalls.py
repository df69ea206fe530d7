"""A fit that its Jacobian cannot vouch for is judged as any other minimum is.

Notices a fit that neither gains anything significant nor converges.

If the data determine its parameters, its residuals are too large for Gauss-Newton steps, and it
needs a Newton step. If not, there may be no best fit at all. On a curve of pure noise a peak
narrows onto one point, or a rate grows without end, and each step gains a little.

Does autograd miss a slope? One step, with the same effect from each variable, mostly tells.

Only a variable's own difference can show a miss, since one without effect may stand anywhere.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchqn.core.errors import CallPurpose
from torchqn.core.loop import RUNNING, Monitor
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
from torchqn.fit.step import DampedStep, StepPlan, reciprocal
from torchqn.optimality import ProbedLoss, judge

_CLEAR = 200  # roundings, of which the least miss must still be several
_SHORTER = 30
_SAMPLE = 64  # rows. What autograd misses is a property of the function


def checked_at_start(evaluator: Evaluator, site: FitPoint) -> tuple[FitPoint, PerProblem]:
    """With the columns that autograd turns out to miss; and the problems that surely lack none."""
    jacobians, count = evaluator.function.jacobians, len(evaluator.rows)
    if evaluator.is_matrix_free:  # whose products have been checked
        return site, site.cost == site.cost
    if not jacobians.ways:
        return site, ~any_entry(site.model.column_norms == 0)
    some = evaluator, site
    if count > _SAMPLE:
        some = take(some, torch.arange(0, count, count // _SAMPLE, device=evaluator.rows.device))
    if not jacobians.is_checked and _misses(*some, far=False):
        site = _by_differences(evaluator, site, far=False)
    return site, (site.cost == site.cost) & jacobians.is_checked


def checked_at_stall(evaluator: Evaluator, site: FitPoint) -> FitPoint:
    """A variable that shows no effect is now moved far, before it is taken to have none."""
    jacobians = evaluator.function.jacobians
    # A batch stalls somewhere in every round, and what autograd misses it misses in the sample too.
    is_vouched_for = bool(jacobians.ways) and jacobians.is_checked and not evaluator.home.is_host
    if evaluator.is_matrix_free or is_vouched_for:
        return site
    if jacobians.ways:
        is_lacking = _misses(evaluator, site, far=True)
    else:
        is_lacking = any_of(any_entry(site.model.column_norms == 0))
    return _by_differences(evaluator, site, far=True) if is_lacking else site


def measured_data_size(evaluator: Evaluator, site: FitPoint, step: DampedStep) -> PerProblem:
    """That of an offset which the function hides, from the rounding over a part of a slight step.

    More than the step's whole effect is not believed, since a bend could be to blame.
    """
    *_, missed = evaluator.response(site, step.v / _SHORTER)
    rounding = smaller(missed, abs(2 * step.predicted) ** 0.5)
    return larger(rounding / evaluator.function.eps, evaluator.data_size)


def _by_differences(evaluator: Evaluator, site: FitPoint, far: bool) -> FitPoint:
    jacobians = evaluator.function.jacobians
    matrix = site.model.jacobian.matrix.clone() if jacobians.ways else None
    return evaluator.with_jacobian(site, *jacobians.by_differences(evaluator.at(site), matrix, far))


def _misses(evaluator: Evaluator, site: FitPoint, far: bool) -> bool:
    jacobians, norms = evaluator.function.jacobians, site.model.column_norms
    rounding = evaluator.precision(site).rounding
    effect = larger((rounding * site.cost**0.5) ** 0.5, _CLEAR * rounding)
    steps = smaller(column(effect) * reciprocal(norms), abs(site.x).clip(min=1) / 100)
    steps[..., 1::2] *= -1
    end, _, missed = evaluator.response(site, steps)
    agrees = (missed <= LEAST_MISS * effect) | (site.cost == math.inf)
    is_unseen = ~(abs(end - site.x) * norms >= column(effect) / 2)
    doubted = column(~agrees) | (is_unseen & far)
    is_confirmed, is_doubted = any_of_each(agrees & ~any_entry(is_unseen), any_entry(doubted))
    jacobians.is_checked |= is_confirmed
    if not is_doubted:
        return False
    matrix = site.model.jacobian.matrix
    return jacobians.finds_missed(evaluator.at(site), matrix, evaluator.home.rows(doubted), far)


_REVIEW_INTERVAL = 10  # iterations, which is more than a usual fit takes in all
_CONVERGING = 0.1  # the most that a converging fit leaves of its predicted gain, between reviews
# Three changes of χ². One of 1 moves a parameter by its standard error.
_NEAR = 1e-4  # is left within a hundredth of a standard error of the minimum
_SIGNIFICANT = 0.1  # could matter to someone
_CHANCE = 10.0  # can be gained by fitting pure noise, at three standard deviations


class Review(NamedTuple):
    """What a review has found of each problem."""

    needs_newton_step: PerProblem
    is_hopeless: PerProblem


class Patience(Rowwise):
    """Remembers where each problem was when it last made progress."""

    def __init__(self, zeros: PerProblem) -> None:
        self.next_review = zeros + _REVIEW_INTERVAL
        self._cost = zeros + math.inf
        self._predicted = zeros + math.inf
        self._iterations = zeros

    def review(self, undamped: StepPlan, x: PerProblem, iterations: PerProblem) -> Review:
        """Compare the plan of an undamped step from x with that at the last sign of progress."""
        cost = undamped.precision.cost
        variance = cost / undamped.precision.count  # what a change of 1 in χ² does to the cost
        has_gained = cost < self._cost - _SIGNIFICANT * variance
        # In a long curved valley the gains are small too, but much of the cost is still to go.
        has_more_to_gain = undamped.predicted > smaller(_CHANCE * variance, cost / 2)
        is_converging = undamped.predicted < _CONVERGING * self._predicted
        progresses = has_gained | has_more_to_gain | is_converging

        iterations = 0 * self._iterations + iterations
        self.next_review = iterations + _REVIEW_INTERVAL
        self._cost = where(progresses, cost, self._cost)
        self._predicted = where(progresses, undamped.predicted, self._predicted)
        self._iterations = where(progresses, iterations, self._iterations)

        waited = iterations - self._iterations
        is_slow = waited >= _REVIEW_INTERVAL
        # A fit that is at rest may only be hard to prove, as one with a redundant parameter is.
        is_at_rest = self._cost - cost <= undamped.precision.eps**0.5 * cost
        is_overdue = (is_slow & ~is_at_rest) | (waited >= 2 * _REVIEW_INTERVAL)
        # If so slight a gain takes a change larger than a variable, the data hardly feel it.
        is_determined = undamped.is_regular & ~any_entry(abs(undamped.step.v) > abs(x))
        is_near_minimum = is_determined & (undamped.predicted < _NEAR * variance)
        return Review(is_slow & is_near_minimum, is_overdue & ~is_determined)


def judge_stall(
    evaluator: Evaluator, site: FitPoint, monitor: Monitor, which: PerProblem, level: PerProblem
) -> tuple[FitPoint, PerProblem, PerProblem]:
    """Where to go on from, the problems that this has moved, and the codes of those that end.

    A point that is `level` by its Jacobian needs only that no way down is found.
    """
    function, cost, home, rows, *_ = evaluator

    def evaluate(x: Tensor, which: Tensor) -> tuple[Tensor, Tensor]:
        residuals, gradient = function.pull_back(x, rows, cost.slopes, which, CallPurpose.PROBE)
        return cost(residuals, home.dtype), gradient

    x, chosen = home.rows(site.x), home.rows(which)
    centre = Points(x, *evaluate(x, chosen))
    problem = ProbedLoss(evaluate, function.eps, take(function.box, rows))
    verdict = judge(problem, centre, monitor, chosen)
    lower = verdict.point.loss < centre.loss - loss_noise(centre.loss, function.eps)
    settled = chosen & home.rows(level) & ~lower & ~verdict.lacks_rank
    verdict.code.masked_fill_(settled, RUNNING)
    verdict.end(settled, Status.PRECISION_LIMIT)
    moved = home.keep(verdict.moved)
    site = update(site, moved, _moved_to, evaluator, site, home.keep(verdict.point.x))
    return site, moved, home.keep(verdict.code)


def _moved_to(evaluator: Evaluator, site: FitPoint, x: PerProblem) -> FitPoint:
    return evaluator.linearise(evaluator.visit(site._replace(x=x), 0.0))
