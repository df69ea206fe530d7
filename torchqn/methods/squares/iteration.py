"""One iteration of Levenberg-Marquardt: a damped step, its gain ratio, and the next damping."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchqn.checks import plain
from torchqn.convergence.progress import RUNNING, Monitor
from torchqn.convergence.squares import visible
from torchqn.device.rowwise import (
    Each,
    any_of,
    any_of_each,
    cast,
    largest,
    may_hold,
    pick,
    smaller,
    update,
    where,
)
from torchqn.methods.interface import Method, Report
from torchqn.methods.squares.checks import checked_at_stall, checked_at_start, measured_data_size
from torchqn.methods.squares.damping import FIRST_DAMPING, Damping, first_damping_of_fit
from torchqn.methods.squares.patience import Patience, Review
from torchqn.methods.squares.plan import Plan
from torchqn.methods.squares.scaling import Scaling
from torchqn.methods.squares.sites import Evaluator, Site
from torchqn.methods.squares.stall import judge_stall
from torchqn.methods.squares.step import damped_step, reciprocal
from torchqn.methods.squares.trials import ACCEPTABLE, Attempt
from torchqn.result import Status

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
    site: Site
    last_step: Each
    noise: Each
    has_converged: Each

    def polished(self) -> Site:
        """After the last step, which needs no new Jacobian."""
        return update(self.site, self.has_converged, Evaluator.nudge, *self[:4], owned=True)


class DampedGaussNewton(Method):
    """Holds a site, and the plan of the next step. One problem keeps its numbers on the host."""

    @as_tensors_do()
    def __init__(self, evaluator: Evaluator, first: Site, damping: float | None = None) -> None:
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
        self._scaling = Scaling(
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
    def sizes(self) -> tuple[Each, Each, Each]:
        at = self.at
        g_max = math.inf if at.model is None else largest(self.evaluator.downhill_part(at))
        return plain(at.cost), plain(g_max), plain(cast(largest(at.x), at.cost))

    @property
    def is_due(self) -> Each:
        is_review_due = self.monitor.iterations >= self._patience.next_review
        return self._awaits_judgement | self.monitor.stalled | (is_review_due & self._is_reviewed)

    def position(self) -> Tensor:
        return self.evaluator.home.rows(self.at.x)

    def ending(self) -> Ending:
        step, precision, *_ = self.plan
        return Ending(self.evaluator, self.at, step.v, precision.noise, self._is_done)

    @as_tensors_do()
    def iterate(self, is_last: Each) -> Report:
        start, before = self.at.x, self.plan.predicted
        jacobians = self.evaluator.function.jacobians
        # The next Jacobian will hardly be the last, unless this step is short or leaves nothing.
        is_far = self.evaluator.home.is_host and _FAR < before / self.at.cost < 1 - _FAR**2
        jacobians.is_one_sided = bool(is_far and self._futile == 0)
        site, gain_ratio, strayed = self._try_step()
        accepted = gain_ratio > ACCEPTABLE
        jacobians.is_one_sided = False
        if self._is_fit:
            self.at = site
        elif accepted:
            self.at = site  # which frees the old Jacobian before the next is made
            if is_last:
                return Report(True, plain(largest(site.x - start)))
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
    def examine(self) -> Report:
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

    def _rescale_or_restart(self, stalled: Each) -> None:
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
        undamped = Plan.of(self.evaluator, self.at, scaling, least, self._active)
        return self._patience.review(undamped, self.at.x, self.monitor.iterations)

    def _try_step(self) -> tuple[Site, Each, Each]:
        """And learn from it. Says too which problems have accepted it, and which have strayed."""
        step, precision, *_ = self.plan
        is_first = (self._retreats == 0) & (self.monitor.iterations == 0)
        caution = self._retreats < _MOST_RETREATS, is_first
        tried = Attempt(self.evaluator, self.at, step, precision.noise, *caution).run()
        accepted = tried.gain_ratio > ACCEPTABLE
        self.damping.adapt(tried.gain_ratio, accepted, step.curvature)
        self._scaling.relax(accepted)
        self._retreats = self._retreats + tried.strayed
        if self._active is not None:
            self._active = pick(accepted, step.stopped, self._active)
        return tried.site, tried.gain_ratio, tried.strayed

    def _restart(self, which: Each) -> None:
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

    def _judge(self) -> tuple[Each, Each]:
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

    def _plan(self) -> Plan:
        scaling = self._scaling.at(self.at)
        self.plan = Plan.of(self.evaluator, self.at, scaling, self.damping.value, self._active)
        return self.plan

    def _report(self, moved: Each, start: Each, stalled: Each, code: Each = RUNNING) -> Report:
        code = self._is_done * _CONVERGED + code
        if self.evaluator.home.is_host and self._is_done:  # a batch does it for many rows at once
            self.at, self._is_done = self.ending().polished(), self._is_done & False
        code = where(self.at.cost == 0, _EXACT, code)
        is_held = ~self.plan.is_regular & self._is_fit
        return Report(*map(plain, (moved, largest(self.at.x - start), stalled, code, is_held)))
