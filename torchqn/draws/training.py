"""One call of `step` or `solve`, as a series of draws of the loss.

A loss that does not change is one draw, which the optimizer's method fits to the call's limits.
docs/methods.md has the rule for the others, under "Random losses".

When the noise in the draws hides any further gain.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from statistics import fmean, stdev
from typing import Any, NamedTuple

from torchqn.core.loop import TOLERANCES, Limits, Run, progress_bar
from torchqn.core.objective import Objective, ParametersEditedError
from torchqn.core.options import Options
from torchqn.core.quasi_newton import QuasiNewtonMethod
from torchqn.core.result import FAILURES, INTERRUPTIONS, Iteration, Status
from torchqn.core.state import describe
from torchqn.core.vectors import Move, Point
from torchqn.draws.averaging import Averaging
from torchqn.draws.judge import DrawJudge, Randomness, start_draw
from torchqn.draws.record import TrainingState

# The first test compares draws 129 to 256 with draws 257 to 512. With fewer, the average of the
# iterates would keep more than a tenth of one draw's noise.
_FIRST_TEST = 512


class NoiseTest:
    """Compares the mean loss over the latest half of the draws with that over the quarter before.

    Each loss is that of a draw which has not yet been used, so both means are unbiased.
    """

    def __init__(self) -> None:
        self._losses: list[float] = []
        self._next_test = _FIRST_TEST

    def hides_gain(self, loss: float) -> bool:
        """Note a draw's first loss, and say whether the mean has fallen by less than its error."""
        self._losses.append(loss)
        count = len(self._losses)
        if count < self._next_test:
            return False
        self._next_test *= 2
        earlier = self._losses[count // 4 : count // 2]
        later = self._losses[count // 2 :]
        error = math.hypot(*(stdev(part) / math.sqrt(len(part)) for part in (earlier, later)))
        return fmean(earlier) - fmean(later) <= error


_DEAD_ENDS = (Status.PRECISION_LIMIT, Status.NOISE_LIMIT, *FAILURES)
_MOST_FAILED_DRAWS = 3  # in a row on which no step was found, before the gradient is doubted
_CALLS_FOR_A_DRAW = 2  # its first call, and one trial

_DRAW_IS_USED = (
    "The loss changes from step to step, and this draw of it has had the iterations that it is "
    "worth. Step again to go on. To minimise one loss to its end, use solve() or redraw='call'."
)


class Owner(NamedTuple):
    """What a call needs of its optimizer."""

    make_method: Callable[[Point, Options], QuasiNewtonMethod[Any]]
    tell_hooks: Callable[[Iteration], bool] | None  # returns True to stop the run
    tell_draw: Callable[[float, float | None], None]  # a draw's first loss, and what it confirmed


class Training:
    """Takes the draws of one call in turn.

    Attributes:
        point: Where the parameters are to rest. After an averaged step that is the average, with
            the loss and the gradient that the latest draw had at the iterate.
        n_iter: The iterations of this call.
        message: What to say in place of the status's own message, if anything.
    """

    def __init__(
        self, objective: Objective, at: Point, options: Options, state: TrainingState, owner: Owner
    ) -> None:
        self._objective = objective
        self._options = options
        self._state = state
        self._owner = owner
        self._judge = DrawJudge(objective, options, state)
        self._noise_test = NoiseTest()
        self._idle_draws = 0  # that allowed no iteration; they count towards `max_iter` as well
        self._at = at  # the latest draw at the iterate
        self.point = at._replace(x=objective.given)
        self.n_iter = 0
        self.message: str | None = None

    @property
    def hint(self) -> str | None:
        """What the user should be told once about how the changes in the loss were taken."""
        return self._judge.hint

    def finish(self, bar: str | None) -> Status:
        """Run to the end of the call. `bar` names a progress bar."""
        while True:
            try:
                return self._finish(bar)
            except ParametersEditedError:  # outside a fit, which deals with that by itself
                self._state.edited = True
                self._state.forget_draws()
                self._objective.move_to(self.point.x)
                self._at = self._objective.start()

    def _finish(self, bar: str | None) -> Status:
        options = self._options
        if not (options.judges_draws and options.may_move):
            return self._fit_as_it_is(bar)
        randomness = Randomness(self._objective, options, self._state)
        if not (randomness.takes_numbers or options.one_step):
            return self._fit_as_it_is(bar)
        self._at = randomness.test(self._at)
        if not self._state.draws.is_random:
            status = self._use_draw(may_redraw=False, bar=bar)
            if not status.success:
                return status
            differing = randomness.find_differing_draw(self.point, has_moved=self.n_iter > 0)
            if differing is None:
                return status if randomness.allows_success else Status.MAX_EVAL
            self._at = differing
        return self._use_random_draws(randomness.may_redraw(self._at), bar)

    def _fit_as_it_is(self, bar: str | None) -> Status:
        """Minimise a loss that is no draw, or is not to be taken for one."""
        if self._options.may_move:
            self._state.forget_draws()
        self._tell_draw(self._at.loss, None)
        return self._fit(self._options, bar)

    def _use_random_draws(self, may_redraw: bool, bar: str | None) -> Status:
        """Go on with the draw in hand, and then take new ones while that is allowed."""
        total = self._options.max_iter
        with progress_bar(bar, total) as shown:
            while True:
                status = self._use_draw(may_redraw) if self._iterations_left else Status.MAX_ITER
                if shown is not None:
                    loss = self._objective.sign * self.point.loss
                    shown.set_postfix_str(f"loss={loss:.6g}", refresh=False)
                    shown.update(self.n_iter - shown.n)
                if status is not Status.MAX_ITER or not (may_redraw and self._iterations_left):
                    return status
                self.message = None
                if self._judge.calls_left < _CALLS_FOR_A_DRAW:
                    return Status.MAX_EVAL
                self._objective.closure.redraw(is_compiled=self._state.averaging is None)
                self._at = start_draw(self._objective, self._state, self._options)

    @property
    def _iterations_left(self) -> int:
        return max(self._options.max_iter - self.n_iter - self._idle_draws, 0)

    def _use_draw(self, may_redraw: bool, bar: str | None = None) -> Status:
        """Let the draw judge the last move, and then make the next. MAX_ITER means "go on"."""
        first_loss = self._at.loss
        self._at, confirmed = self._judge.review(self._at)
        self._tell_draw(first_loss, confirmed)
        status = self._move(may_redraw, bar)
        record = self._state.draws
        if status is not Status.MAX_ITER or not (record.is_noisy or self._state.averaging):
            return status
        if record.has_run_away(self.point, self._objective.finfo.eps):
            return Status.UNBOUNDED
        if self._options.one_step:
            self.message = _DRAW_IS_USED if self.n_iter < self._options.max_iter else None
        elif self._noise_test.hides_gain(first_loss):
            return Status.NOISE_LIMIT
        return status

    def _move(self, may_redraw: bool, bar: str | None) -> Status:
        """Take an averaged step on the draw in hand, or else fit it."""
        averaging = self._state.averaging
        if averaging is None:
            return self._fit_draw(bar)
        # The next step compares its loss with this draw's at the same point: to see whether it may
        # redraw, or whether a loss that has just come twice goes on doing so.
        is_last = may_redraw and self._iterations_left == 1
        return self._average(averaging, is_measured=is_last or self._state.draws.agreements > 0)

    def _tell_draw(self, first_loss: float, confirmed: float | None) -> None:
        self._owner.tell_draw(self._objective.sign * first_loss, confirmed)

    def _fit_draw(self, bar: str | None) -> Status:
        """Run the method on this draw. If the draws differ, one of them proves nothing."""
        record = self._state.draws
        start = self._at
        earlier_iterations = self.n_iter
        options = self._options
        if record.is_random:
            iterations = min(self._iterations_left, record.iterations)
            options = replace(options, max_iter=iterations, one_step=True, ends_at_stall=True)
        elif self._iterations_left < options.max_iter:
            options = replace(options, max_iter=self._iterations_left)
        self._objective.keep(start)
        status = self._fit(options, bar)
        record.note_fit(start, self.point, status.success)
        has_moved = self.n_iter > earlier_iterations
        has_failed = status in FAILURES and not has_moved
        record.failed_draws = record.failed_draws + 1 if has_failed else 0
        if not record.is_noisy or status in INTERRUPTIONS or self._state.has_wrong_closure:
            return status
        if record.failed_draws >= _MOST_FAILED_DRAWS:
            return status
        self._idle_draws += not has_moved
        if has_failed:
            self._state.forget()
        self.message = None
        return Status.MAX_ITER

    def _fit(self, options: Options, bar: str | None) -> Status:
        """Run the optimizer's method from the point in hand, to these options' limits."""
        method = self._owner.make_method(self._at, options)
        tolerances = (getattr(options, name) for name in TOLERANCES)
        run = Run(method, Limits(options.max_iter if options.lr else 0, *tolerances))
        hook = partial(self._tell_of_move, method) if self._owner.tell_hooks else None
        del self._at  # so that the method can reuse its memory
        try:
            status = _run_to_end(run, method, hook, bar)
        finally:
            self.point = method.point
            self.n_iter += run.n_iter
        # torch counts the iteration that finds no way on, and DeepXDE waits for it.
        self._state.counts.n_iter += not run.n_iter and status in _DEAD_ENDS
        status, self.message = method.inspector.explain(status, method.point)
        return status

    def _tell_of_move(self, method: QuasiNewtonMethod[Any]) -> bool:
        assert method.move is not None
        assert self._owner.tell_hooks is not None
        self._objective.settle(method.move.end)
        counts = self._state.counts
        return self._owner.tell_hooks(describe(method.move, method.move_calls, counts, method.sign))

    def _average(self, averaging: Averaging, is_measured: bool) -> Status:
        """Take one averaged step on this draw."""
        objective = self._objective
        state = self._state
        at = self._at
        earlier_calls = objective.closure.calls - 1
        step = averaging.step(objective, at, self._options, self._judge.calls_left, is_measured)
        self.point = at._replace(x=step.average)
        self.n_iter += 1
        state.counts.n_iter += 1
        state.prev_loss = objective.sign * at.loss
        state.draws.note_end(step.end)
        if self._owner.tell_hooks is None:
            return Status.MAX_ITER
        # The iteration's loss is that of a draw which has not been fitted, and so is unbiased.
        move = Move(at, (step.end or at)._replace(x=step.iterate, loss=at.loss), step.share, 0.0)
        calls = objective.closure.calls - earlier_calls
        iteration = describe(move, calls, state.counts, objective.sign)
        if step.end is None:
            iteration = replace(iteration, ys=math.nan, curvature=math.nan)
        return Status.STOPPED if self._owner.tell_hooks(iteration) else Status.MAX_ITER


def _run_to_end(
    run: Run, method: QuasiNewtonMethod[Any], hook: Callable[[], bool] | None, bar: str | None
) -> Status:
    """No evidence holds, for a step or for a success, if the closure has moved its points."""
    objective = method.objective
    while True:
        try:
            status = run.finish(hook, bar)
            if status.success:
                objective.check_edits(method.point)
            unexplained = objective.edits.seen and not objective.edits.are_bounds
            return (
                Status.SEARCH_FAILED if status is Status.PRECISION_LIMIT and unexplained else status
            )
        except ParametersEditedError:
            method.start_again()
