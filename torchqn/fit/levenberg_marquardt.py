"""The Levenberg-Marquardt iteration, in one form for fits and one for networks.

An iteration tries the step v that solves (JᵀJ + λD²) v = −Jᵀr, and measures its gain ratio: the
actual reduction of the cost over the predicted one. That decides whether the step is accepted, and
how the damping λ changes. The next step is then planned at once, since the reduction that it
predicts is the test of convergence. A run that stalls restarts with no damping, and if that cannot
help, it gets the test of a minimum that all methods share.

`FitMethod` scales each variable by its column of J, guards against plateaus, and checks J.
`NetworkMethod` has one scale for all weights, and never holds two Jacobians. Start at their
`iterate`. Their base class has the steps that they share.
"""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchqn.core.checks import as_python_scalar
from torchqn.core.loop import RUNNING, Method, Monitor, Progress
from torchqn.core.result import Status
from torchqn.core.rowwise import (
    PerProblem,
    any_of,
    any_of_each,
    cast,
    max_norm,
    may_hold,
    pick,
    smaller,
    update,
    where,
)
from torchqn.fit.evaluation import Evaluator, FitPoint, ignore_float_errors, visible_change
from torchqn.fit.stalls import (
    ProgressReview,
    check_jacobian_at_stall,
    check_jacobian_at_start,
    judge_stall,
    measure_data_norm,
)
from torchqn.fit.step import (
    FIRST_DAMPING,
    ColumnScaling,
    Damping,
    StepPlan,
    damped_step,
    first_damping_of_fit,
    plan_step,
    unit_column_scaling,
)
from torchqn.fit.trial import LEAST_GAIN_RATIO, StepTrial

# The factor on λ after a step that the model foresaw exactly. A fit soon needs no damping at all,
# while a network always has flatter directions for less damping to let loose.
_FIT_DAMPING_DECREASE = 0.05
_NETWORK_DAMPING_DECREASE = 1 / 3
# A network's step is corrected below this gain ratio. Beside its Jacobian, that costs little.
_NETWORK_GOOD_GAIN_RATIO = 0.9
# As in SciPy, a step of a lower gain ratio says nothing of what is left to gain.
_ADEQUATE_GAIN_RATIO = 0.25
# Steps that are taken back from a plateau. After so many, the plateau is where the minimum lies,
# as it is for a squared parameter that ends at zero.
_MOST_RETREATS = 20
# Steps in a row that are mostly damping. So many show that JᵀJ lacks most of the curvature, as it
# does where the residuals stay large.
_MOST_DAMPED_STEPS = 10
# Stalls in a row with no gain, after which the run has failed.
_MOST_STALLS_WITHOUT_GAIN = 12
# A share of the cost. After a step that gains more, the Jacobian will hardly be the last, so
# one-sided differences will do.
_LARGE_GAIN = 1e-4
# A share of the cost. Rounding may hide a smaller gain, if the data have an offset.
_SLIGHT_GAIN = 1e-6

_CONVERGED = Status.PRECISION_LIMIT.value
_EXACT_FIT = Status.GRADIENT_TOLERANCE.value
_FAILED = Status.SEARCH_FAILED.value


class FinalState(NamedTuple):
    """What the result needs of rows of a batch that have ended.

    Those that have converged have yet to take their last step, which is done for many at once.
    """

    evaluator: Evaluator
    point: FitPoint
    last_step: PerProblem
    noise: PerProblem
    has_converged: PerProblem


class LevenbergMarquardtMethod(Method):
    """The state and the steps that fits and networks share.

    Attributes:
        evaluator: Evaluates the problems that this method holds.
        at: The current point.
        damping: λ.
        plan: The step that will be tried next.
    """

    plan: StepPlan

    def __init__(self, evaluator: Evaluator, point: FitPoint, damping: Damping) -> None:
        self.evaluator = evaluator
        self.rows = evaluator.rows
        self.eps = evaluator.function.eps
        self.coarse_eps = self.eps
        self.at = point
        self.damping = damping

        zeros = evaluator.storage.each(0.0, len(self.rows))
        self.monitor = Monitor.at(*self.sizes())
        if not evaluator.storage.is_host:
            self.monitor = self.monitor.for_rows(zeros)
        self._has_converged = zeros != 0
        self._lowest_stall_cost = zeros + math.inf
        self._stalls_without_gain = zeros
        # The variables that a bound stopped in the last accepted step.
        self._pinned = None if evaluator.box is None else point.x < point.x

    @ignore_float_errors()
    def sizes(self) -> tuple[PerProblem, PerProblem, PerProblem]:
        """Return the cost, ‖g‖∞ and ‖x‖∞. Without a Jacobian, ‖g‖∞ counts as infinite."""
        point = self.at
        g_max = (
            math.inf if point.model is None else max_norm(self.evaluator.unblocked_gradient(point))
        )
        return (
            as_python_scalar(point.cost),
            as_python_scalar(g_max),
            as_python_scalar(cast(max_norm(point.x), point.cost)),
        )

    def position(self) -> Tensor:
        """Return x on the device, with shape (rows, n)."""
        return self.evaluator.storage.rows(self.at.x)

    def _accept_or_reject(self, gain_ratio: PerProblem) -> PerProblem:
        """Adapt the damping to the step's gain ratio, and return where the step is accepted."""
        step = self.plan.step
        accepted = gain_ratio > LEAST_GAIN_RATIO
        self.damping.adapt(gain_ratio, accepted, step.curvature)
        if self._pinned is not None:
            self._pinned = pick(accepted, step.pinned, self._pinned)
        return accepted

    def _test_convergence(
        self, accepted: PerProblem, last_predicted: PerProblem, is_jacobian_checked: PerProblem
    ) -> PerProblem:
        """Note the problems that have converged, and return all that have no step worth trying.

        Args:
            accepted: Whether the last step was accepted.
            last_predicted: The reduction that was predicted for it.
            is_jacobian_checked: Whether J is known to miss no slope.
        """
        plan = self.plan
        is_invisible = plan.is_gain_invisible
        if not may_hold(is_invisible):
            self._has_converged = is_invisible  # which is false for every problem
            return is_invisible

        # Once the cost cannot show a gain, steps go on for as long as they shrink.
        # On a large baseline they still add many digits to x.
        is_shrinking = accepted & (plan.predicted < last_predicted / 2)
        is_lost_in_noise = ~is_shrinking & (plan.predicted <= plan.precision.noise)
        is_last_step = plan.is_last_step(where(accepted, last_predicted, 0.0))
        is_minimum = plan.proves_minimum(self.at, self.monitor.gain)
        is_at_rest = is_lost_in_noise | is_last_step
        # An unchecked J may lack the column of a variable that passes through `float()`.
        self._has_converged = is_at_rest & is_minimum & is_jacobian_checked
        return is_at_rest

    def _assess_restart(self, restarted: PerProblem, is_crawling: PerProblem) -> PerProblem:
        """Note which restarted problems have converged, and return those that are stuck.

        The plan must be that of the undamped step. A problem is stuck if it has not converged, and
        there is no reason to expect anything of that step.
        """
        plan = self.plan
        cost = self.at.cost
        lowest = self._lowest_stall_cost
        has_gained = cost < lowest - visible_change(plan.precision.noise)
        self._lowest_stall_cost = where(restarted, smaller(cost, lowest), lowest)
        self._stalls_without_gain = where(has_gained, 0.0, self._stalls_without_gain + restarted)

        is_minimum = restarted & plan.proves_minimum(self.at, self.monitor.gain)
        # Steps that the damping has hidden may still add digits, so they get one try.
        self._has_converged = is_minimum & (plan.is_last_step(0.0) | ~has_gained)
        # A fit that crawls, as on large residuals, would only crawl on. It needs a Newton step.
        may_gain = has_gained & ~is_crawling & (plan.is_gauss_newton | ~plan.is_gain_invisible)
        return restarted & ~self._has_converged & ~may_gain

    def _judge(self, stuck: PerProblem) -> tuple[PerProblem, PerProblem]:
        """Apply the general test of a minimum to the stuck problems.

        Returns:
            The problems that it has moved, and the status codes of those that it has ended.
        """
        is_stationary = self.plan.is_stationary(self.at, self.monitor.gain)
        if self.evaluator.is_matrix_free:  # a step that was not solved for predicts too little
            is_stationary = is_stationary & (self.plan.step_error < math.inf)
        self.at, moved, code = judge_stall(
            self.evaluator, self.at, self.monitor, stuck, is_stationary
        )
        # Undamped steps would wander along the flat direction of a redundant parameter.
        self.damping.reset(stuck, FIRST_DAMPING)
        is_out_of_restarts = self._stalls_without_gain >= _MOST_STALLS_WITHOUT_GAIN
        return moved, where(stuck & (code == RUNNING) & is_out_of_restarts, _FAILED, code)

    def _report(
        self,
        last_x: PerProblem,
        moved: PerProblem,
        stalled: PerProblem = False,
        code: PerProblem = RUNNING,
        was_damped: PerProblem = False,
    ) -> Progress:
        """Tell the loop what has happened. A single problem that has converged takes its last step.

        A step that `was_damped` gains little even far from the minimum, so its gain must not end
        the run.
        """
        code = self._has_converged * _CONVERGED + code  # RUNNING is zero
        if self.evaluator.storage.is_host and self._has_converged:
            plan = self.plan
            self.at = self.evaluator.take_last_step(self.at, plan.step.v, plan.precision.noise)
            self._has_converged = np.False_
        code = where(self.at.cost == 0, _EXACT_FIT, code)
        s_max = max_norm(self.at.x - last_x)
        return Progress(
            as_python_scalar(moved),
            as_python_scalar(s_max),
            as_python_scalar(stalled),
            as_python_scalar(code),
            as_python_scalar(was_damped),
        )


class FitMethod(LevenbergMarquardtMethod):
    """Levenberg-Marquardt for variables that each have a scale: one fit, or a batch of them."""

    @ignore_float_errors()
    def __init__(self, evaluator: Evaluator, first: FitPoint, damping: float | None = None) -> None:
        """Take the Jacobian at the first point. Without a `damping`, choose one to suit it."""
        point = evaluator.linearise(first)
        point, self._is_jacobian_checked = check_jacobian_at_start(evaluator, point)
        zeros = evaluator.storage.each(0.0, len(evaluator.rows))
        first_damping = zeros + (damping or FIRST_DAMPING)
        eps = evaluator.function.eps
        super().__init__(evaluator, point, Damping(first_damping, eps, _FIT_DAMPING_DECREASE))

        # With a stored Jacobian a further solve is almost free. Without one, none is made.
        self._has_jacobian = not evaluator.is_matrix_free
        self._scaling = ColumnScaling(point.model.column_norms, may_probe=self._has_jacobian)
        self._review = ProgressReview(zeros)
        self._retreats = zeros
        self._damped_steps = zeros  # accepted ones in a row that were mostly damping
        nowhere = zeros != 0
        self._needs_rescaling = nowhere
        self._is_stuck = nowhere  # and waits for the test of a minimum

        if damping is None and self._has_jacobian:
            scales = self._scaling.scales_at(point)
            undamped = damped_step(point.model, scales, zeros + evaluator.storage.eps)
            self.damping.value = first_damping_of_fit(point.cost, undamped.predicted, eps)
        self._plan_step()

    @ignore_float_errors()
    def iterate(self, is_last: PerProblem) -> Progress:
        """Try the planned step, plan the next, and test for convergence and for a stall."""
        last_x = self.at.x
        last_predicted = self.plan.predicted

        gain_ratio, was_taken_back = self._try_step()
        accepted = self._accept_or_reject(gain_ratio)
        self._scaling.extend_limits(accepted)
        self._plan_step()
        is_at_rest = self._test_convergence(accepted, last_predicted, self._is_jacobian_checked)
        stalled = is_at_rest | self._is_held_back(accepted, was_taken_back)

        was_damped = ~self.plan.is_gauss_newton | (gain_ratio <= _ADEQUATE_GAIN_RATIO)
        return self._report(last_x, accepted, stalled, was_damped=was_damped)

    @property
    def needs_examination(self) -> PerProblem:
        """Whether `examine` comes next: the problem is stuck, stalled or due for a review."""
        is_review_due = self.monitor.iterations >= self._review.next_iteration
        return self._is_stuck | self.monitor.stalled | (is_review_due & self._has_jacobian)

    @ignore_float_errors()
    def examine(self) -> Progress:
        """Review each problem, rescale or restart one that has stalled, and last of all judge it.

        A judgement takes many calls. So in a batch it waits until no row here has anything cheaper
        to do, and then serves more rows.
        """
        last_x = self.at.x
        stalled, is_given_up = self._review_progress()

        to_rescale = stalled & self._needs_rescaling
        to_restart = stalled & ~self._needs_rescaling
        nowhere = stalled & False
        self._needs_rescaling = nowhere
        some_rescale, some_restart = any_of_each(to_rescale, to_restart)
        if some_rescale:
            self._rescale(to_rescale)
        if some_restart:
            self._restart(to_restart)

        moved = nowhere
        code: PerProblem = RUNNING
        goes_on = ~(self._is_stuck | self._has_converged | is_given_up)
        some_are_stuck, some_go_on = any_of_each(self._is_stuck, goes_on)
        if some_are_stuck and not some_go_on:
            moved, code = self._judge(self._is_stuck)
            self._is_stuck = nowhere

        self._plan_step()
        self.monitor.clear_stall(as_python_scalar(~self._is_stuck))
        code = where(is_given_up, _FAILED, code)
        # A probe gains little on its way down from a saddle, so its gain must meet no tolerance.
        return self._report(last_x, moved, code=code, was_damped=True)

    def final_state(self) -> FinalState:
        """Return the part of the state that the result of a batch needs."""
        plan = self.plan
        return FinalState(
            self.evaluator, self.at, plan.step.v, plan.precision.noise, self._has_converged
        )

    def _plan_step(self) -> None:
        scales = self._scaling.scales_at(self.at)
        self.plan = plan_step(self.evaluator, self.at, scales, self.damping.value, self._pinned)

    def _try_step(self) -> tuple[PerProblem, PerProblem]:
        """Move if the step is good. Return its gain ratio, and whether it was taken back."""
        evaluator = self.evaluator
        plan = self.plan
        is_host = evaluator.storage.is_host
        trial = StepTrial(
            evaluator,
            self.at,
            plan.step,
            plan.precision.noise,
            may_retreat=self._retreats < _MOST_RETREATS,
            is_first=self.monitor.iterations == 0,
            one_sided=is_host and bool(plan.predicted / self.at.cost > _LARGE_GAIN),
        )
        decide = trial.decide if is_host else trial.decide_for_batch
        self.at, gain_ratio, was_taken_back = decide(evaluator.evaluate_step(self.at, plan.step.v))
        self._retreats = self._retreats + was_taken_back
        return gain_ratio, was_taken_back

    def _is_held_back(self, accepted: PerProblem, was_taken_back: PerProblem) -> PerProblem:
        """Return the problems that a poor scaling or a heavy damping keeps from progress."""
        is_mostly_damping = self.damping.value > 1  # the scaled JᵀJ has no entry above 1
        self._damped_steps = (self._damped_steps + accepted) * is_mostly_damping
        is_crawling = self._damped_steps >= _MOST_DAMPED_STEPS

        # One flung variable, such as the rate of a small amplitude, would have the others damped.
        needs_rescaling = ~accepted & (was_taken_back | is_mostly_damping)
        if may_hold(needs_rescaling):
            needs_rescaling = needs_rescaling & self._scaling.has_unprobed_entry(self.plan.step.v)
        self._needs_rescaling = needs_rescaling
        # A Jacobian whose square overflows gives no step at any damping.
        return needs_rescaling | self.damping.leaves_no_step | is_crawling

    def _review_progress(self) -> tuple[PerProblem, PerProblem]:
        """Return the problems that have newly stalled, and those that are given up."""
        evaluator = self.evaluator
        if self._has_jacobian:
            scales = unit_column_scaling(self.at.model.column_norms)
            least = self.damping.least + 0 * self.damping.value
            undamped = plan_step(evaluator, self.at, scales, least, self._pinned)
            needs_newton_step, has_no_best_fit = self._review.assess(
                undamped, self.at.x, self.monitor.iterations
            )
        else:
            needs_newton_step = has_no_best_fit = self._has_converged & False

        is_new = ~self._is_stuck
        # A single fit may go as far as max_iter allows, but a whole batch would wait for one row.
        is_given_up = is_new & has_no_best_fit & (not evaluator.storage.is_host)
        # A problem that counts as crawling goes to the test of a minimum, which has a Newton step.
        self._damped_steps = self._damped_steps + _MOST_DAMPED_STEPS * (is_new & needs_newton_step)
        stalled = is_new & ~is_given_up & (needs_newton_step | self.monitor.stalled)
        return stalled, is_given_up

    def _rescale(self, chosen: PerProblem) -> None:
        """Limit the variables that the residuals do not follow, and reset the damping if any is."""
        plan = self.plan
        has_changed = self._scaling.probe(
            self.evaluator, self.at, plan.step.v, plan.precision.rounding, chosen
        )
        self.damping.reset(has_changed, FIRST_DAMPING)

    def _restart(self, chosen: PerProblem) -> None:
        """Check the Jacobian, and drop the damping and the limits, which may hide a gain."""
        self.at = update(self.at, chosen, check_jacobian_at_stall, self.evaluator, self.at)
        self._is_jacobian_checked = self._is_jacobian_checked | chosen
        self._scaling.drop_limits(chosen)
        self.damping.reset(chosen, self.damping.least)
        self._plan_step()
        self._allow_for_hidden_offset(chosen)

        is_crawling = self._damped_steps >= _MOST_DAMPED_STEPS
        self._damped_steps = self._damped_steps * ~chosen
        self._is_stuck = self._is_stuck | self._assess_restart(chosen, is_crawling)

    def _allow_for_hidden_offset(self, chosen: PerProblem) -> None:
        """Measure the rounding where a slight gain is predicted that the steps did not achieve.

        A function may add a large constant and subtract it again, which x and J do not show.
        """
        evaluator = self.evaluator
        plan = self.plan
        is_slight = plan.predicted <= _SLIGHT_GAIN * self.at.cost
        is_suspect = chosen & is_slight & plan.is_gauss_newton
        if any_of(is_suspect):
            data_norm = update(
                evaluator.data_norm, is_suspect, measure_data_norm, evaluator, self.at, plan.step
            )
            self.evaluator = evaluator._replace(data_norm=data_norm)
            self._plan_step()


class NetworkMethod(LevenbergMarquardtMethod):
    """Levenberg-Marquardt for the weights of one network, which share a scale."""

    @ignore_float_errors()
    def __init__(self, evaluator: Evaluator, first: FitPoint, damping: float | None = None) -> None:
        point = evaluator.linearise(first)
        first_damping = np.float64(damping or FIRST_DAMPING)
        eps = evaluator.function.eps
        super().__init__(evaluator, point, Damping(first_damping, eps, _NETWORK_DAMPING_DECREASE))
        self._plan_step()

    @ignore_float_errors()
    def iterate(self, is_last: PerProblem) -> Progress:
        """Try the planned step, plan the next, and test for convergence and for a stall."""
        last_x = self.at.x
        last_predicted = self.plan.predicted

        point, gain_ratio = self._try_step()
        accepted = self._accept_or_reject(gain_ratio)
        if accepted:
            self.at = point  # which frees the old Jacobian before the next is made
            if is_last:
                return Progress(True, as_python_scalar(max_norm(point.x - last_x)))
            self.at = self.evaluator.linearise(point)
        self._plan_step()
        is_at_rest = self._test_convergence(accepted, last_predicted, is_jacobian_checked=True)
        return self._report(last_x, accepted, stalled=is_at_rest | self.damping.leaves_no_step)

    @ignore_float_errors()
    def examine(self) -> Progress:
        """Drop the damping, which may hide a gain, and judge the point if that cannot help."""
        last_x = self.at.x
        self.damping.reset(np.True_, self.damping.least)
        self._plan_step()

        moved: PerProblem = False
        code: PerProblem = RUNNING
        is_stuck = self._assess_restart(np.True_, is_crawling=np.False_)
        if is_stuck:
            moved, code = self._judge(is_stuck)

        self._plan_step()
        self.monitor.clear_stall()
        return self._report(last_x, moved, code=code)

    def _plan_step(self) -> None:
        """Plan the next step, with the longest column of J as the scale of every weight."""
        norms = self.at.model.column_norms
        scales = unit_column_scaling(max_norm(norms))[..., None] * (norms >= 0)
        self.plan = plan_step(self.evaluator, self.at, scales, self.damping.value, self._pinned)

    def _try_step(self) -> tuple[FitPoint, PerProblem]:
        """Return the trial point, which has no Jacobian yet, and its gain ratio."""
        plan = self.plan
        trial = StepTrial(self.evaluator, self.at, plan.step, plan.precision.noise)
        point = self.evaluator.evaluate_step(self.at, plan.step.v)
        point = trial.accelerate(point, _NETWORK_GOOD_GAIN_RATIO)
        return point, trial.gain_ratio(point)
