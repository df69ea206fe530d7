"""The loop that runs every method, and its record of a run's progress.

Start at `Run.finish`. It asks a `Method` for one iteration after another, and owns the limits, the
tolerances, the hook and the progress bar. A run's status is set in one of two ways: the loop calls
`Run.end`, or the method returns a `Progress` with a `code`.

Without tolerances a run goes on until it stalls. `Monitor.record` detects that from scalars alone,
and the loop then calls `Method.examine`, which ends the run or restarts it. docs/methods.md has the
rules, under "Stopping" and "Runs that crawl".

The same code serves one problem and a batch. A `PerProblem` is a number or a bool for one problem,
and a tensor with an entry for each problem of a batch. That is why conditions are joined by `&`,
`|` and `where`, and why a `mask` chooses the problems to which a call applies.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchqn.core.checks import check_count, check_tolerance
from torchqn.core.ranks import Ranks
from torchqn.core.result import Status
from torchqn.core.rowwise import PerProblem, Rowwise, larger, negation, smaller, where
from torchqn.core.vectors import loss_noise

Hook: TypeAlias = Callable[..., bool]  # stops the run by returning True

RUNNING = 0  # the code of a problem that has no `Status` yet; any other code is a status's value
TOLERANCES = ("tolerance_grad", "tolerance_change", "tolerance_relative")
SUM_ORDER_MARGIN = 16  # the most by which the rounding errors of one sum differ from order to order

# An iteration is idle unless it improves the best loss or the best gradient by these margins.
_LOSS_IMPROVEMENT = 4  # roundings of the loss
_GRADIENT_IMPROVEMENT = 0.9  # a factor on ‖g‖∞
# So many idle iterations in a row are a stall. A problem that has taken long improves its gradient
# less regularly, so the limit grows with the run.
_MIN_IDLE_LIMIT = 4
_ITERATIONS_PER_EXTRA_IDLE = 10
_NEGLIGIBLE_STEP = 8  # roundings of ‖x‖∞. A step so short that gains nothing is a stall

# A drift is a step that carries x outwards and gains nothing that the loss can show.
_DRIFT_GROWTH = 1.01  # a factor on ‖x‖∞ that no polishing of the last digits reaches
_DRIFT_GROWTH_AT_ZERO = 1.001  # at a loss of zero, which an exponential nears in many equal steps
_DRIFT_DECAY = 0.75  # each of those leaves this share of the loss; a network at its floor is slower
_VISIBLE_FALL = 16  # times ε^⅓ |loss|. A smaller fall means that the loss is mostly a constant

_MAX_FAILED_RESTARTS = 2  # in a row, that gain nothing
_MAX_SLOW_RESTARTS = 8  # the same, where there are signs of progress too slight to count
# A predicted reduction this many times smaller than before is progress, which a loss that is mostly
# a constant cannot show in any other way.
_PREDICTION_FALL = 4

_OVERFLOW_MARGIN = 4  # a run that diverges ends this far below the largest number of its dtype

_FIRST_REVIEW = 160  # the iteration at which a run is first asked whether it crawls
_REVIEW_BACKOFF = 4  # the next review comes when the run is this many times as long
_EXPECTED_GRADIENT_FALL = 100  # over a run's second half. Without these two digits it crawls


class Progress(NamedTuple):
    """What one call of `Method.iterate` or `Method.examine` did to each problem.

    Attributes:
        moved: Whether a step s was accepted, which counts as an iteration.
        s_max: ‖s‖∞.
        stalled: Whether the method has no step to offer, and wants its point examined.
        code: `RUNNING`, or the value of a `Status` that only the method can know.
        step_was_damped: Whether damping shortened the step. Such a step gains little even far from
            the minimum, so its gain must not end the run.
    """

    moved: PerProblem = False
    s_max: PerProblem = 0.0
    stalled: PerProblem = False
    code: PerProblem = RUNNING
    step_was_damped: PerProblem = False


@dataclass(frozen=True)
class Limits:
    """The user's conditions for ending a run. A tolerance of zero is off."""

    max_iter: int
    tolerance_grad: float = 0.0
    tolerance_change: float = 0.0
    tolerance_relative: float = 0.0

    @classmethod
    def of(cls, max_iter: Any, *tolerances: Any) -> "Limits":
        """Check the values that the user gave, with the tolerances in the order of `TOLERANCES`."""
        checked = map(check_tolerance, TOLERANCES, tolerances)
        return cls(check_count("max_iter", max_iter, least=0), *checked)


class Run(Rowwise):
    """Drives a method until each of its problems has a status.

    One problem is run by `finish`. A batch's scheduler calls `begin`, `advance` and
    `apply_max_iter`.

    Attributes:
        n_iter: The iterations that each problem has made in this run.
        code: For each problem `RUNNING`, or the value of the `Status` with which it ended.
    """

    def __init__(self, method: "Method", limits: Limits) -> None:
        self.method = method
        self._limits = limits
        # No norm is below −1, so that value turns the test off.
        self._gradient_tolerance = max(limits.tolerance_grad or -1.0, method.zero_gradient)
        self.n_iter: PerProblem = 0 * method.monitor.iterations  # a zero for each problem
        self.code: PerProblem = RUNNING + self.n_iter

    def finish(self, hook: Hook | None = None, bar: str | None = None) -> Status:
        """Run one problem to its end, and return why it ended.

        Args:
            hook: Called after each accepted step. It stops the run by returning True.
            bar: The title of a progress bar, or None for no bar.
        """
        method = self.method
        max_iter = self._limits.max_iter
        self.begin()
        with progress_bar(bar, max_iter) as display:
            while self.code == RUNNING:
                if method.needs_examination:
                    progress = method.examine()
                else:
                    progress = method.iterate(self.n_iter + 1 == max_iter)
                self._record_and_test(progress)

                if progress.moved and display is not None:
                    loss = method.sign * self._last_loss
                    text = f"loss={loss:.6g}, |g|={method.monitor.g_max:.2g}"
                    display.set_postfix_str(text, refresh=False)
                    display.update()
                if progress.moved and hook is not None:
                    self.end(hook(), Status.STOPPED)

                self.apply_max_iter()
                # A run that stalls before its first move may exceed its budget to judge the point.
                if method.calls_left <= 0 and (self.n_iter > 0 or not method.monitor.stalled):
                    self.end(True, Status.MAX_EVAL)
        return Status(self.code)

    def begin(self) -> None:
        """End the problems that need no iteration, or that an earlier run has already judged."""
        loss, g_max, x_max = self.method.sizes()
        self._last_loss = loss
        self.code = RUNNING + 0 * self.n_iter
        is_finite = abs(loss) + g_max + x_max < math.inf
        self.end(negation(is_finite), Status.NON_FINITE)
        self.end(g_max <= self._gradient_tolerance, Status.GRADIENT_TOLERANCE)
        self.code = where(self.code == RUNNING, self.method.monitor.verdict, self.code)
        self.apply_max_iter()

    def advance(self, examine: bool) -> PerProblem:
        """Make one iteration or one examination of a batch, and return which problems moved."""
        is_last = self.n_iter + 1 == self._limits.max_iter
        progress = self.method.examine() if examine else self.method.iterate(is_last)
        self._record_and_test(progress)
        return progress.moved

    def apply_max_iter(self) -> None:
        """End the problems that have had `max_iter` iterations."""
        self.end(self.n_iter >= self._limits.max_iter, Status.MAX_ITER)

    def end(self, mask: PerProblem, status: Status) -> None:
        """Give these problems a status, unless they have one: the first reason to end counts."""
        if mask is not False:
            self.code = where(mask & (self.code == RUNNING), status.value, self.code)

    def _record_and_test(self, progress: Progress) -> None:
        """Record what the method did, and end the problems that have diverged or converged."""
        method = self.method
        monitor = method.monitor
        limits = self._limits
        moved = progress.moved
        loss, g_max, x_max = method.sizes()
        monitor.record(loss, g_max, x_max, progress.s_max, method.eps, method.coarse_eps, moved)
        monitor.stalled = monitor.stalled | progress.stalled
        self.n_iter = self.n_iter + moved
        self.code = self.code + progress.code  # a sum serves, since `RUNNING` is zero

        if method.largest is not None:
            has_diverged = moved & monitor.has_run_away(method.eps, method.largest)
            self.end(has_diverged & (loss < monitor.first_loss), Status.UNBOUNDED)
            self.end(has_diverged, Status.SEARCH_FAILED)
        self.end(g_max <= self._gradient_tolerance, Status.GRADIENT_TOLERANCE)
        if limits.tolerance_change:
            step_is_small = progress.s_max <= limits.tolerance_change
            gain_is_small = abs(loss - self._last_loss) < limits.tolerance_change
            self.end(moved & (step_is_small | gain_is_small), Status.CHANGE_TOLERANCE)
        if limits.tolerance_relative:
            tolerance = limits.tolerance_relative * larger(abs(loss), abs(self._last_loss))
            gain_is_small = abs(loss - self._last_loss) <= tolerance
            is_telling = moved & negation(progress.step_was_damped)
            self.end(is_telling & gain_is_small, Status.CHANGE_TOLERANCE)
        self._last_loss = loss


class Method(Rowwise, ABC):
    """What `Run` asks of an algorithm, which holds the current point and finds the next.

    Attributes:
        monitor: The record of progress, which the method makes and the loop keeps up to date.
        rows: In a batch, the indices of the problems that this method holds.
        eps: The machine epsilon of the flat vector.
        coarse_eps: That of the coarsest dtype among the variables and the function's values.
        zero_gradient: A ‖g‖∞ that ends the run whatever the tolerance; negative for none.
        largest: The largest number of the variables' dtype; None turns off the test for divergence.
        sign: −1 if the user's loss is maximised, so that the method sees its negative.
    """

    monitor: "Monitor"
    rows: Tensor
    eps: float
    coarse_eps: float
    zero_gradient = -1.0
    largest: float | None = None
    sign = 1

    @abstractmethod
    def sizes(self) -> tuple[PerProblem, PerProblem, PerProblem]:
        """Return the loss, ‖g‖∞ and ‖x‖∞ at the current point."""

    @abstractmethod
    def iterate(self, is_last: PerProblem) -> Progress:
        """Make one iteration; or in a batch one trial, so that no row waits for another's search.

        `is_last` says that `max_iter` allows no further iteration after this one.
        """

    def examine(self) -> Progress:
        """Judge a point that `needs_examination`, and restart from it if it is no solution."""
        raise NotImplementedError

    @property
    def needs_examination(self) -> PerProblem:
        """Whether the loop is to call `examine` next, in place of `iterate`."""
        return self.monitor.stalled

    @property
    def calls_left(self) -> float:
        """How many more evaluations `max_eval` allows."""
        return math.inf

    def final_state(self) -> Any:
        """Return the part of a batch's state that is needed to make its result."""
        raise NotImplementedError

    def position(self) -> Tensor:
        """Return a batch's x, of shape (rows, n)."""
        raise NotImplementedError


@dataclass
class Monitor(Rowwise):
    """The record of progress on one loss. It lasts across steps while the loss stays the same.

    It tells whether a run has stalled, drifts outwards, crawls or diverges. A checkpoint holds all
    of its fields.

    Attributes:
        first_loss: The loss at the start.
        first_size: ‖x‖∞ at the start.
        reach: The largest ‖x‖∞ so far.
        loss: The loss at the latest point. With `g_max` and `x_max` it identifies that point.
        g_max: ‖g‖∞ at the latest point.
        x_max: ‖x‖∞ at the latest point.
        best_loss: The loss when it last changed by more than rounding.
        best_gradient: ‖g‖∞ at the last iteration that was not idle.
        iterations: The iterations on this loss, over all steps.
        idle: The iterations since the loss or the gradient last improved.
        stalled: Whether the point is to be examined before the run goes on.
        drifts: The steps that carried x outwards, with no gain that the loss could show.
        drifting: Whether it is `stalled` only because of those, so that the run could well go on.
        stall_loss: The lowest loss at a stall.
        stall_prediction: The least reduction that a Newton step predicted at a stall.
        failed_restarts: The restarts in a row that gained nothing.
        examination_calls: The calls of an optimizer's closure that examinations have taken.
        verdict: `RUNNING`, or the value of the `Status` that the latest point was given.
        next_review: The iteration at which to ask whether the run crawls.
        halfway_gradient: ‖g‖∞ after half of those iterations.
        late_loss: The loss after seven eighths of them.
    """

    first_loss: PerProblem
    first_size: PerProblem
    reach: PerProblem
    loss: PerProblem
    g_max: PerProblem
    x_max: PerProblem
    best_loss: PerProblem
    best_gradient: PerProblem
    iterations: PerProblem = 0
    idle: PerProblem = 0
    stalled: PerProblem = False
    drifts: PerProblem = 0
    drifting: PerProblem = False
    stall_loss: PerProblem = math.inf
    stall_prediction: PerProblem = math.inf
    failed_restarts: PerProblem = 0
    examination_calls: PerProblem = 0
    verdict: PerProblem = RUNNING
    next_review: PerProblem = _FIRST_REVIEW
    halfway_gradient: PerProblem = math.nan
    late_loss: PerProblem = math.nan

    @classmethod
    def at(cls, loss: PerProblem, g_max: PerProblem, x_max: PerProblem) -> "Monitor":
        """Return a new record for a run that starts with this loss, ‖g‖∞ and ‖x‖∞."""
        return cls(
            first_loss=loss,
            first_size=x_max,
            reach=x_max,
            loss=loss,
            g_max=g_max,
            x_max=x_max,
            best_loss=loss,
            best_gradient=g_max,
        )

    def for_rows(self, like: Tensor) -> "Monitor":
        """Return a copy for a batch, in which every field is a tensor with the shape of `like`."""
        dtypes = {bool: torch.bool, int: torch.int64, float: like.dtype}
        tensors = {}
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                tensors[name] = value.clone()
            else:
                tensors[name] = torch.full_like(like, value, dtype=dtypes[type(value)])
        return Monitor(**tensors)

    @property
    def extent(self) -> PerProblem:
        """The size of x against which steps are measured; see `_extent`."""
        return _extent(self.x_max, self.reach)

    @property
    def gain(self) -> PerProblem:
        """How far the loss has fallen since the start, or zero if it has risen."""
        return larger(self.first_loss - self.loss, 0.0)

    # After each iteration.

    def record(
        self,
        loss: PerProblem,
        g_max: PerProblem,
        x_max: PerProblem,
        s_max: PerProblem,
        eps: float,
        coarse_eps: float,
        moved: PerProblem = True,
    ) -> None:
        """Record a step s to a new point, and decide whether the run has stalled there.

        `eps` and `coarse_eps` are those of `Method`. Problems that have not `moved` are left alone.
        """
        if moved is False:
            return
        iterations = self.iterations + 1
        reach = larger(self.reach, x_max)

        # 1. Count the idle iterations. A rise beyond rounding, which a fixed step allows, starts
        # the count anew as an improvement does.
        loss_fell = loss < self.best_loss - _LOSS_IMPROVEMENT * eps * abs(loss)
        loss_rose = loss > self.loss + loss_noise(loss, coarse_eps)
        loss_changed = loss_fell | loss_rose
        loss_is_level = negation(loss_changed)
        improved = loss_changed | (g_max < _GRADIENT_IMPROVEMENT * self.best_gradient)
        idle = where(improved, 0, self.idle + 1)

        # 2. Test for each of the three kinds of stall.
        stalled = (
            (idle >= _MIN_IDLE_LIMIT + iterations // _ITERATIONS_PER_EXTRA_IDLE)
            | (loss_is_level & (s_max <= _NEGLIGIBLE_STEP * eps * x_max))
            | has_vanished(abs(loss), abs(self.first_loss), s_max, _extent(x_max, reach), eps)
        )

        # 3. The minimum may lie at infinity, as for the length scale of an irrelevant input, or on
        # separable classes. So have the 1st, 2nd, 4th, … drift examined too.
        is_drift = self._is_drift(loss, x_max, loss_is_level, eps)
        drifts = self.drifts + is_drift
        is_power_of_two = (drifts & self.drifts) == 0
        drifting = is_drift & is_power_of_two & negation(stalled)

        # 4. Store all that, and the two samples that the next review needs.
        is_halfway = 2 * iterations == self.next_review
        is_late = iterations == self.next_review * 7 // 8
        updates = {
            "loss": loss,
            "g_max": g_max,
            "x_max": x_max,
            "reach": reach,
            "best_loss": where(loss_changed, loss, self.best_loss),
            "best_gradient": where(improved, g_max, self.best_gradient),
            "iterations": iterations,
            "idle": idle,
            "drifts": drifts,
            "drifting": drifting,
            "stalled": stalled | drifting,
            "halfway_gradient": where(is_halfway, g_max, self.halfway_gradient),
            "late_loss": where(is_late, loss, self.late_loss),
        }
        if moved is not True:
            updates = {key: where(moved, new, getattr(self, key)) for key, new in updates.items()}
        vars(self).update(updates)

    def _is_drift(
        self, loss: PerProblem, x_max: PerProblem, loss_is_level: PerProblem, eps: float
    ) -> PerProblem:
        """Return whether a step has carried x outwards while the loss is level, or all but zero."""
        # A constant that hides most of what was gained may hide what is still to gain.
        loss_shows_gains = self.first_loss - loss > _VISIBLE_FALL * eps ** (1 / 3) * abs(loss)
        on_plateau = loss_is_level & (x_max > _DRIFT_GROWTH * self.reach) & loss_shows_gains
        towards_zero = (
            counts_as_zero(self.loss, self.first_loss, eps)
            & (loss <= _DRIFT_DECAY * self.loss)
            & (x_max > _DRIFT_GROWTH_AT_ZERO * self.reach)
        )
        return on_plateau | towards_zero

    def has_run_away(self, eps: float, largest: float) -> PerProblem:
        """Return whether ‖x‖∞, or a loss that is negative, has left every plausible range.

        `largest` is the largest number of the dtype of x.
        """
        x_is_out = is_out_of_range(self.reach, self.first_size, eps)
        x_nears_overflow = self.reach > larger(self.first_size, largest / _OVERFLOW_MARGIN)
        # A loss may grow as the square of x.
        loss_is_out = is_out_of_range(-self.loss, abs(self.first_loss), eps * eps)
        return x_is_out | x_nears_overflow | loss_is_out

    # At the start of a step: does this record still apply?

    def continues_at(self, loss: float, g_max: float, x_max: float, eps: float) -> bool:
        """Return whether a step starts where the last ended, on the same loss, as scalars tell.

        A GPU adds in another order each time. That changes the last digits of a loss, and all
        those of a gradient at a minimum, but not the gradient's size.
        """
        rounding = SUM_ORDER_MARGIN * eps * (abs(loss) + eps * self.gain)
        is_same_loss = abs(loss - self.loss) <= rounding and g_max <= SUM_ORDER_MARGIN * self.g_max
        return bool(is_same_loss and x_max == self.x_max)

    def has_changed(self, loss: float, g_max: float, eps: float) -> bool:
        """Return whether a step starts on another loss, by more than rounding explains."""
        if loss == self.loss == 0:  # as on any two batches that are fitted exactly
            return bool(g_max != self.g_max)
        return bool(abs(loss - self.loss) > loss_noise(loss, eps))

    # At a stall.

    def has_plunged(self, eps: float) -> PerProblem:
        """Return whether the loss is so far below zero that rounding would stall any run."""
        return self.loss < -larger(abs(self.first_loss), 1.0) / eps**0.5

    def has_gained(self, loss: PerProblem, predicted: PerProblem, eps: float) -> PerProblem:
        """Return whether the loss or the predicted reduction is clearly the least at any stall."""
        is_lower = loss < self.stall_loss - loss_noise(loss, eps)
        return is_lower | (predicted < self.stall_prediction / _PREDICTION_FALL)

    def note_stall(
        self, mask: Tensor, gained_nothing: Tensor, loss: Tensor, predicted: Tensor, ranks: Ranks
    ) -> None:
        """Record an examined stall, and count the restarts in a row that have gained nothing.

        The tensors have one entry a problem. `predicted` is the Newton step's predicted reduction.
        """
        in_a_row = (self.failed_restarts + 1) * gained_nothing
        self.failed_restarts = where(mask, in_a_row, self.failed_restarts)
        self.stall_loss = where(mask, smaller(loss, self.stall_loss), self.stall_loss)
        least_prediction = smaller(predicted, self.stall_prediction)
        self.stall_prediction = where(mask, least_prediction, self.stall_prediction)
        if not isinstance(self.loss, Tensor):  # one problem's numbers stay on the host
            for name in ("failed_restarts", "stall_loss", "stall_prediction"):
                setattr(self, name, ranks.read(getattr(self, name))[0])

    def allows_restart(self, has_slight_progress: PerProblem) -> PerProblem:
        """Return whether to restart once more, although the last restarts have gained nothing."""
        limit = where(has_slight_progress, _MAX_SLOW_RESTARTS, _MAX_FAILED_RESTARTS)
        return self.failed_restarts < limit

    def clear_stall(self, mask: PerProblem = True) -> None:
        """Clear a stall that has been judged."""
        self.idle = where(mask, 0, self.idle)
        self.stalled = self.stalled & negation(mask)
        self.drifting = self.drifting & negation(mask)

    # At a review, which asks whether a long run would do better in another scaling.

    @property
    def is_due_for_review(self) -> PerProblem:
        return self.iterations >= self.next_review

    @property
    def is_crawling(self) -> PerProblem:
        """Whether the gradient has fallen too little over the second half of the run."""
        return self.g_max > self.halfway_gradient / _EXPECTED_GRADIENT_FALL

    def schedule_next_review(self, mask: PerProblem = True) -> None:
        """Set the iteration of the next review."""
        self.next_review = where(mask, _REVIEW_BACKOFF * self.iterations, self.next_review)


def _extent(x_max: PerProblem, reach: PerProblem) -> PerProblem:
    """Return ‖x‖∞; or where x is vanishing, the largest that it has been, but at most 1.

    On the way to a minimum at zero, as that of x⁴, no step is ever small beside x itself.
    """
    return larger(x_max, smaller(reach, 1.0))


def is_out_of_range(size: PerProblem, first_size: PerProblem, eps: float) -> PerProblem:
    """Return whether a size has run away: to over 1/ε² times its first value, and over 1/ε²."""
    return size > larger(first_size, 1.0) / (eps * eps)


def has_vanished(
    value: PerProblem, first_value: PerProblem, step: PerProblem, extent: PerProblem, eps: float
) -> PerProblem:
    """Return whether a loss or residual is within ε² of its first value, and a step within ε of x.

    Floating point has no last digit near zero, so rounding never ends a run that is going there.
    This test stalls such a run, which then tries `step_to_zero`.
    """
    return (value <= eps**2 * first_value) & (step <= eps * extent)


def step_to_zero(x: Tensor, extent: PerProblem, eps: float) -> Tensor:
    """Return the step that sets to zero the entries of x that are within ε^⅔ of its extent.

    The step must be tried. Being small proves nothing, since a variable may be tiny by nature.
    """
    step: Tensor = -x * (x.abs() <= eps ** (2 / 3) * extent)
    return step


def counts_as_zero(loss: PerProblem, first_loss: PerProblem, eps: float) -> PerProblem:
    """Return whether a loss is below one rounding of its fall since the start.

    The fall counts as 1 at most. A likelihood from a very bad start would otherwise pass as zero
    long before its minimum.
    """
    return abs(loss) <= eps * smaller(first_loss - loss, 1.0)


def progress_bar(title: str | None, total: int | None) -> AbstractContextManager[Any]:
    """Return a context that gives a tqdm bar, or gives None if there is no title."""
    if title is None:
        return nullcontext()
    from tqdm.auto import tqdm  # only a bar needs it

    return tqdm(desc=title, total=total)
