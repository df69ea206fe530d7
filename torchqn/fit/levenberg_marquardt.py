"""Starting fits: as many at once as suit the memory, or a refusal before the first Jacobian.

One iteration of Levenberg-Marquardt: a damped step, its gain ratio, and the next damping.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchqn.core.bounds import Box
from torchqn.core.checks import plain
from torchqn.core.device import fits_in_memory, free_memory, require_memory, widest_dtype
from torchqn.core.errors import CallPurpose
from torchqn.core.loop import RUNNING, Method, Monitor, Progress
from torchqn.core.result import Status
from torchqn.core.rowwise import (
    PerProblem,
    ScalarStorage,
    any_of,
    any_of_each,
    cast,
    largest,
    may_hold,
    pick,
    smaller,
    take,
    update,
    where,
)
from torchqn.derivatives import Function
from torchqn.fit.cost import Cost
from torchqn.fit.evaluation import Evaluator, FitPoint, visible
from torchqn.fit.linear import FEW_VARIABLES, MOST_FUSED, VECTORS, summarise
from torchqn.fit.stalls import (
    Patience,
    Review,
    checked_at_stall,
    checked_at_start,
    judge_stall,
    measured_data_size,
)
from torchqn.fit.step import (
    FIRST_DAMPING,
    LEAST_GAIN_RATIO,
    ColumnScaling,
    Damping,
    StepPlan,
    StepTrial,
    damped_step,
    first_damping_of_fit,
    reciprocal,
)
from torchqn.linalg import compact

_MOST_RETREATS = 20  # after these, the plateau is where the minimum lies
_LONGEST_CRAWL = 10  # steps in a row that are mostly damping, since JᵀJ lacks most of the curvature
_ADEQUATE = 0.25  # as in SciPy, a step of a lower gain ratio says nothing of what is left to gain
_MOST_FUTILE = 12  # stalls in a row with no gain
_FAR = 1e-4  # of the cost: a step that gains more needs no accurate Jacobian at its end
_SLIGHT = 1e-6  # of the cost: a gain that rounding may hide, if the data have an offset
_CONVERGED, _EXACT = Status.PRECISION_LIMIT.value, Status.GRADIENT_TOLERANCE.value
_FAILED = Status.SEARCH_FAILED.value

as_tensors_do = partial(np.errstate, all="ignore")  # overflow and divide by zero in silence


class Ending(NamedTuple):
    """What the result of a fit needs."""

    evaluator: Evaluator
    site: FitPoint
    last_step: PerProblem
    noise: PerProblem
    has_converged: PerProblem

    def polished(self) -> FitPoint:
        """After the last step, which needs no new Jacobian."""
        return update(self.site, self.has_converged, Evaluator.nudge, *self[:4], owned=True)


class LevenbergMarquardtMethod(Method):
    """Holds a site, and the plan of the next step. One problem keeps its numbers on the host."""

    @as_tensors_do()
    def __init__(self, evaluator: Evaluator, first: FitPoint, damping: float | None = None) -> None:
        function, home = evaluator.function, evaluator.home
        self.evaluator, self.rows, self._is_fit = evaluator, evaluator.rows, function.has_scales
        self.eps = self.coarse_eps = function.eps
        zeros = home.each(0.0, len(self.rows))
        self.at, self._is_checked = evaluator.linearise(first), zeros == 0
        if self._is_fit:
            self.at, self._is_checked = checked_at_start(evaluator, self.at)
        self.monitor = Monitor.at(*self.sizes())
        self.monitor = self.monitor if home.is_host else self.monitor.for_rows(zeros)
        self.damping = Damping(zeros + (damping or FIRST_DAMPING), self.eps, self._is_fit)
        self._scaling = ColumnScaling(
            self.at.model.column_norms, self._is_fit, not evaluator.is_matrix_free
        )
        self._retreats = self._crawl = self._futile = zeros
        self._needs_probes = self._awaits_judgement = self._is_done = zeros != 0
        self._lowest_stall = zeros + math.inf
        self._patience = Patience(zeros)
        self._is_reviewed = self._is_fit and not evaluator.is_matrix_free  # which solves for free
        self._active = evaluator.box and first.x < first.x  # stopped by a bound in the last step
        if damping is None and self._is_fit and not evaluator.is_matrix_free:
            undamped = damped_step(self.at.model, self._scaling.at(self.at), zeros + home.eps)
            self.damping.value = first_damping_of_fit(self.at.cost, undamped.predicted, self.eps)
        self._plan()

    @as_tensors_do()
    def sizes(self) -> tuple[PerProblem, PerProblem, PerProblem]:
        at = self.at
        g_max = math.inf if at.model is None else largest(self.evaluator.downhill_part(at))
        return plain(at.cost), plain(g_max), plain(cast(largest(at.x), at.cost))

    @property
    def is_due(self) -> PerProblem:
        is_review_due = self.monitor.iterations >= self._patience.next_review
        return self._awaits_judgement | self.monitor.stalled | (is_review_due & self._is_reviewed)

    def position(self) -> Tensor:
        return self.evaluator.home.rows(self.at.x)

    def ending(self) -> Ending:
        step, precision, *_ = self.plan
        return Ending(self.evaluator, self.at, step.v, precision.noise, self._is_done)

    @as_tensors_do()
    def iterate(self, is_last: PerProblem) -> Progress:
        start, before = self.at.x, self.plan.predicted
        jacobians = self.evaluator.function.jacobians
        # The next Jacobian will hardly be the last, unless this step is short or leaves nothing.
        is_far = self.evaluator.home.is_host and _FAR < before / self.at.cost < 1 - _FAR**2
        jacobians.is_one_sided = bool(is_far and self._futile == 0)
        site, gain_ratio, strayed = self._try_step()
        accepted = gain_ratio > LEAST_GAIN_RATIO
        jacobians.is_one_sided = False
        if self._is_fit:
            self.at = site
        elif accepted:
            self.at = site  # which frees the old Jacobian before the next is made
            if is_last:
                return Progress(True, plain(largest(site.x - start)))
            self.at = self.evaluator.linearise(site)
        plan = self._plan()
        resting = self._is_done = plan.is_faint
        if may_hold(resting):
            # Once the cost cannot show a gain, steps go on for as long as they shrink.
            is_spent = ~(accepted & (plan.predicted < before / 2)) & (
                plan.predicted <= plan.precision.noise
            )
            is_final = plan.leaves_nothing(where(accepted, before, 0.0))
            is_minimum = plan.is_minimum(self.at, self.monitor.gain)
            resting = is_spent | (is_final & (is_minimum | ~plan.is_regular))
            self._is_done = resting & is_minimum & self._is_checked
        is_heavy = (self.damping.value > 1) & self._is_fit
        self._crawl = (self._crawl + accepted) * is_heavy
        self._needs_probes = ~accepted & (strayed | is_heavy)
        if may_hold(self._needs_probes):
            self._needs_probes = self._needs_probes & self._scaling.is_untried(plan.step.v)
        stalled = resting | self._needs_probes | self.damping.is_hopeless
        report = self._report(accepted, start, stalled | (self._crawl >= _LONGEST_CRAWL))
        has_overshot = plain((gain_ratio <= _ADEQUATE) & self._is_fit)
        return report._replace(is_held=report.is_held | has_overshot)

    @as_tensors_do()
    def examine(self) -> Progress:
        """Review each problem, rescale or restart one that has stalled, and last of all judge it.

        A judgement takes many calls. So in a batch it waits until no row here has anything cheaper
        to do, and then serves more rows.
        """
        start = self.at.x
        is_new = ~self._awaits_judgement
        review = self._review()
        # A single fit may go as far as max_iter allows, but a whole batch would wait for one row.
        is_given_up = is_new & review.is_hopeless & (not self.evaluator.home.is_host)
        self._crawl = self._crawl + _LONGEST_CRAWL * (is_new & review.needs_newton_step)
        stalled = is_new & ~is_given_up & (review.needs_newton_step | self.monitor.stalled)
        self._rescale_or_restart(stalled)

        moved, code = stalled & False, RUNNING
        goes_on = ~(self._awaits_judgement | self._is_done | is_given_up)
        some_await, some_go_on = any_of_each(self._awaits_judgement, goes_on)
        if some_await and not some_go_on:
            moved, code = self._judge()
        self._plan()
        self.monitor.go_on(plain(~self._awaits_judgement))
        return self._report(moved, start, False, where(is_given_up, _FAILED, code))

    def _rescale_or_restart(self, stalled: PerProblem) -> None:
        probing = stalled & self._needs_probes
        restarting = stalled & ~self._needs_probes
        self._needs_probes = stalled & False
        some_probe, some_restart = any_of_each(probing, restarting)
        if some_probe:
            step, precision, *_ = self.plan
            rounding = precision.rounding
            changed = self._scaling.probe(self.evaluator, self.at, step.v, rounding, probing)
            self.damping.set(changed, FIRST_DAMPING)
        if some_restart:
            self._restart(restarting)

    def _review(self) -> Review:
        if not self._is_reviewed:
            nobody = self._is_done & False
            return Review(nobody, nobody)
        scaling = reciprocal(self.at.model.column_norms)
        least = self.damping.least + 0 * self.damping.value
        undamped = StepPlan.of(self.evaluator, self.at, scaling, least, self._active)
        return self._patience.review(undamped, self.at.x, self.monitor.iterations)

    def _try_step(self) -> tuple[FitPoint, PerProblem, PerProblem]:
        """And learn from it. Says too which problems have accepted it, and which have strayed."""
        step, precision, *_ = self.plan
        is_first = (self._retreats == 0) & (self.monitor.iterations == 0)
        caution = self._retreats < _MOST_RETREATS, is_first
        tried = StepTrial(self.evaluator, self.at, step, precision.noise, *caution).run()
        accepted = tried.gain_ratio > LEAST_GAIN_RATIO
        self.damping.adapt(tried.gain_ratio, accepted, step.curvature)
        self._scaling.relax(accepted)
        self._retreats = self._retreats + tried.strayed
        if self._active is not None:
            self._active = pick(accepted, step.stopped, self._active)
        return tried.site, tried.gain_ratio, tried.strayed

    def _restart(self, which: PerProblem) -> None:
        """Drop the damping, which may hide a gain. A problem that this cannot help is judged."""
        if self._is_fit:
            self.at = update(self.at, which, checked_at_stall, self.evaluator, self.at)
            self._is_checked = self._is_checked | which
        self._scaling.forget(which)
        self.damping.set(which, self.damping.least)
        plan, cost, gain = self._plan(), self.at.cost, self.monitor.gain
        is_slight = plan.predicted <= _SLIGHT * cost
        if any_of(unseen := which & is_slight & plan.is_regular & ~plan.is_faint & self._is_fit):
            arguments = self.evaluator, self.at, plan.step
            size = update(self.evaluator.data_size, unseen, measured_data_size, *arguments)
            self.evaluator = self.evaluator._replace(data_size=size)
            plan = self._plan()
        is_minimum, crawls = which & plan.is_minimum(self.at, gain), self._crawl >= _LONGEST_CRAWL
        has_gained = cost < self._lowest_stall - visible(plan.precision.noise)
        self._is_done = is_minimum & (plan.leaves_nothing(0.0) | ~has_gained)
        is_hopeful = has_gained & ~crawls & (plan.is_regular | ~plan.is_faint)
        self._lowest_stall = where(which, smaller(cost, self._lowest_stall), self._lowest_stall)
        self._futile, self._crawl = (
            where(has_gained, 0.0, self._futile + which),
            self._crawl * ~which,
        )
        is_open = which & ~self._is_done & ~is_hopeful
        self._awaits_judgement = self._awaits_judgement | is_open
        # A run that only crawls has not failed.
        self.monitor.drifting = self.monitor.drifting | plain(is_open & crawls)

    def _judge(self) -> tuple[PerProblem, PerProblem]:
        """Return the problems that the test of a minimum moves, and the codes of those it ends."""
        open_ = self._awaits_judgement
        self._awaits_judgement = open_ & False
        plan = self.plan
        level = plan.is_level(self.at, self.monitor.gain)
        if self.evaluator.is_matrix_free:  # a step that was not solved for predicts too little
            level = level & (plan.blur < math.inf)
        self.at, moved, code = judge_stall(self.evaluator, self.at, self.monitor, open_, level)
        self.damping.set(open_, FIRST_DAMPING)
        is_spent = open_ & (code == RUNNING) & (self._futile >= _MOST_FUTILE)
        return moved, where(is_spent, _FAILED, code)

    def _plan(self) -> StepPlan:
        scaling = self._scaling.at(self.at)
        self.plan = StepPlan.of(self.evaluator, self.at, scaling, self.damping.value, self._active)
        return self.plan

    def _report(
        self, moved: PerProblem, start: PerProblem, stalled: PerProblem, code: PerProblem = RUNNING
    ) -> Progress:
        code = self._is_done * _CONVERGED + code
        if self.evaluator.home.is_host and self._is_done:  # a batch does it for many rows at once
            self.at, self._is_done = self.ending().polished(), self._is_done & False
        code = where(self.at.cost == 0, _EXACT, code)
        is_held = ~self.plan.is_regular & self._is_fit
        return Progress(*map(plain, (moved, largest(self.at.x - start), stalled, code, is_held)))


_FIRST_ROWS = 4096  # before the number of residuals is known
# Of the rows in hand. A CPU's should stay in its cache, and another device's keep it busy.
_BYTES_AT_ONCE, _BYTES_ELSEWHERE = 2**27, 2**31
_BYTES_FUSED = 2**29  # of which the Jacobians are seldom taken


class FitSetup(NamedTuple):
    function: Function
    cost: Cost
    max_memory: float | None = None
    cure: str = "Minimise the squares with LBFGS"
    may_use_products: bool = False  # in place of a Jacobian that does not fit

    @as_tensors_do()
    def alone(self, damping: float | None = None) -> LevenbergMarquardtMethod:
        """The first damping is chosen to suit the start, unless it is given."""
        function = self._fused()
        first = function.values(function.x0, function.rows, keep=True)
        if not (is_matrix_free := self._needs_products()):
            self._require_memory(1)
        is_fused = self._has_summary(first) and not is_matrix_free
        evaluator, site = self._evaluate(function.rows, first, True, is_fused)
        evaluator = evaluator._replace(is_matrix_free=is_matrix_free)
        if not site.cost + abs(site.x).max() < math.inf:
            raise ValueError(
                f"The start or its cost is not finite. {int((~first.isfinite()).sum()):,} of the "
                f"{function.m:,} residuals are NaN or infinite. Check the data, and start where "
                "the model is defined."
            )
        return LevenbergMarquardtMethod(evaluator, site, damping)

    def chunks(self) -> Iterator[LevenbergMarquardtMethod]:
        """Of a batch, in which a row that is not finite only gets its status."""
        function, begun, is_fused = self._fused(), 0, False
        while begun < len(function.rows):
            was_guess = not function.m  # the size of a row is known only after the first call
            rows = function.rows[begun : begun + self._rows_at_once(is_fused)]
            first = function.values(function.starts(rows), rows, visit=CallPurpose.START, keep=True)
            is_new = not (begun or is_fused) and self._has_summary(first)
            is_fused |= is_new
            is_small = len(rows) < min(self._rows_at_once(is_fused), len(function.rows))
            if is_small and (is_new or (was_guess and not rows.is_cpu)):
                continue  # another pass costs less than the rounds of a small chunk
            rows = rows[: self._rows_at_once(is_fused)]
            self._require_memory(len(rows))
            begun += len(rows)
            first = first if len(first) == len(rows) else first[: len(rows)]
            yield LevenbergMarquardtMethod(*self._evaluate(rows, first, False, is_fused))

    def _needs_products(self) -> bool:
        function = self.function
        fits = partial(fits_in_memory, device=function.x0.device, max_memory=self.max_memory)
        if not (self.may_use_products and function.jacobians.ways) or fits(self._bytes_of_a_row()):
            return False
        return fits(VECTORS * (function.m + function.x0.shape[1]) * function.dtype.itemsize)

    def _fused(self) -> Function:
        function = self.function
        if function.replays and function.is_of_one_tensor and function.x0.shape[1] <= MOST_FUSED:
            function.replays.summarise = partial(summarise, self.cost, self._dtype)
        return function

    def _has_summary(self, values: Tensor) -> bool:
        return bool(self.function.replays and self.function.replays.summary(values))

    def _evaluate(
        self, rows: Tensor, first: Tensor, is_host: bool, is_fused: bool
    ) -> tuple[Evaluator, FitPoint]:
        function, home = self.function, ScalarStorage(first.device, self._dtype, is_host)
        box = function.box and Box(*map(home.keep, take(function.box, rows)))
        count, size = function.data(rows)
        size = home.each(size, len(rows))
        if is_host or isinstance(count, Tensor):  # a count that all rows share stays a number
            count = home.each(count, len(rows))
        evaluator = Evaluator(function, self.cost, home, rows, box, count, size, is_fused)
        site = evaluator.site(compact(home.keep(function.starts(rows))), first)
        if may_hold(lost := site.cost < torch.finfo(home.dtype).tiny):  # squares that have vanished
            site = site._replace(
                cost=where(lost & home.keep(first.any(dim=1)), math.inf, site.cost)
            )
        return evaluator, site

    @property
    def _dtype(self) -> torch.dtype:
        """JᵀJ needs twice the digits of J, but most GPUs take thirty times as long for them."""
        x0 = self.function.x0
        is_cheap = x0.shape[1] <= FEW_VARIABLES or x0.is_cpu or self.function.has_scales
        return widest_dtype(x0.device) if is_cheap else self.function.dtype

    def _rows_at_once(self, is_fused: bool) -> int:
        function, device = self.function, self.function.x0.device
        if not function.takes_few_rows:
            return len(function.rows)
        if not function.m:
            return _FIRST_ROWS
        room = (
            (_BYTES_FUSED if is_fused else _BYTES_AT_ONCE)
            if device.type == "cpu"
            else min(_BYTES_ELSEWHERE, (free_memory(device) or _BYTES_ELSEWHERE) // 2)
        )
        return max(1, int(min(room, self.max_memory or math.inf) // self._bytes_of_a_row()))

    def _bytes_of_a_row(self) -> int:
        function = self.function
        m, n = function.m, function.x0.shape[1]
        # A fit holds its last Jacobian while the next is put together from its columns.
        jacobians = (3 * n + 12 if function.has_scales else 2 * n) * m
        squares = 12 * (n + 4) ** 2 if n <= FEW_VARIABLES else 4 * min(m, n) ** 2
        weights = 4 * m * self.cost.is_robust
        return jacobians * function.dtype.itemsize + (squares + weights) * self._dtype.itemsize

    def _require_memory(self, rows: int) -> None:
        function, needed = self.function, rows * self._bytes_of_a_row()
        sizes = f"{rows * function.m:,} residuals and {rows * function.x0.shape[1]:,} parameters"
        who = f"Least squares on {sizes}"
        require_memory(needed, function.x0.device, self.max_memory, who, "its Jacobian", self.cure)
