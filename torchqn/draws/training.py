"""One call of `step` or `solve`, as a series of draws of the loss.

For a loss that does not change, read `Training.run` and `_fit`, and stop there: such a loss is one
draw, which the optimizer's method fits to the call's limits. Only a closure that takes random
numbers, or a loss that differs from the last step's, goes on to `_use_draws`. docs/methods.md has
the rules for those, under "Random losses".
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from statistics import fmean, stdev
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchqn.core.closure import Draw
from torchqn.core.loop import Limits, Run, progress_bar
from torchqn.core.objective import Objective, ParametersEditedError
from torchqn.core.options import Options
from torchqn.core.quasi_newton import QuasiNewtonMethod
from torchqn.core.result import FAILURES, INTERRUPTIONS, Iteration, Result, Status
from torchqn.core.state import describe_iteration
from torchqn.core.vectors import Move, Point
from torchqn.draws.averaging import Averaging
from torchqn.draws.judge import DrawJudge
from torchqn.draws.record import AGREEMENTS_FOR_SUCCESS, DrawRecord, TrainingState

# A run ends with one of these when it finds no further step.
_NO_STEP_FOUND = (Status.PRECISION_LIMIT, Status.NOISE_LIMIT, *FAILURES)
# After so many draws in a row on which no step was found, the gradient is to blame and not noise.
_MOST_FAILED_DRAWS = 3
_CALLS_FOR_A_DRAW = 2  # its first call, and one trial
# The first test for the noise limit compares draws 129 to 256 with draws 257 to 512. With fewer,
# the average of the iterates would keep more than a tenth of one draw's noise.
_DRAWS_AT_FIRST_NOISE_TEST = 512

_DRAW_IS_USED_UP = (
    "The loss changes from step to step, and this draw of it has had the iterations that it is "
    "worth. Step again to go on. To minimise one loss to its end, use solve() or redraw='call'."
)
_ONLY_ONE_DRAW = (
    "The closure is random, and this point is the best for one draw of its random numbers, which "
    "proves nothing of the others. Call step() in a loop to go through many draws, or pass "
    "redraw='never' if one draw is the loss that you mean."
)

_Result = TypeVar("_Result", bound=Result)


class Training:
    """Carries out one call of `step` or `solve`.

    Args:
        objective: The loss, as a function of the flat vector.
        start: The first evaluation of this call.
        options: The optimizer's options, with this call's limits.
        state: What the optimizer carries from call to call.
        make_method: Returns the optimizer's method, set to start from a point with some options.
        call_hooks: Is told of each iteration, and returns True to stop. None if there are no hooks.
        report_draw: Is told each draw's first loss, and the share of the last gain it confirms.

    Attributes:
        point: Where the parameters are to rest. After an averaged step that is the average, with
            the loss and the gradient that the latest draw had at the iterate.
        n_iter: The iterations of this call.
        message: What to say in place of the status's own message, if anything.
        warning: What to tell the user, if it was not clear whether the loss's changes are noise.
    """

    def __init__(
        self,
        objective: Objective,
        start: Point,
        options: Options,
        state: TrainingState,
        make_method: Callable[[Point, Options], QuasiNewtonMethod[Any]],
        call_hooks: Callable[[Iteration], bool] | None,
        report_draw: Callable[[float, float | None], None],
    ) -> None:
        self._objective = objective
        self._start = start  # the current draw, evaluated where its move is to begin
        self._options = options
        self._state = state
        self._make_method = make_method
        self._call_hooks = call_hooks
        self._report_draw = report_draw
        self._first_losses: list[float] = []  # of the noisy draws of a `solve`
        self._idle_draws = 0  # which allowed no iteration, and yet count towards `max_iter`
        self.point = start if objective.stood_at is None else start._replace(x=objective.stood_at)
        self.n_iter = 0
        self.message: str | None = None
        self.warning: str | None = None

    def run(self, bar_title: str | None) -> Status:
        """Run to the end of the call, with a progress bar if that has a title."""
        objective = self._objective
        options = self._options
        state = self._state
        compares_draws = options.judges_draws and options.may_move
        while True:
            try:
                if compares_draws and self._takes_random_numbers():
                    return self._use_draws(bar_title, takes_numbers=True)

                if not (compares_draws and options.one_step):
                    # This is the only loss that there will be, as for `solve` on fixed data.
                    if options.may_move:
                        state.forget_draws()
                    self._report_draw(objective.sign * self._start.loss, None)
                    return self._fit(options, bar_title)

                start = self._start
                record = state.draws
                if state.averaging is not None or record.is_new_loss(start, objective.eps):
                    del start  # so that its memory can be reused
                    return self._use_draws(bar_title, takes_numbers=False)

                # The usual `step`. The next one may bring a new batch, so its move is recorded.
                confirmed = record.note_same_loss(start)
                self._report_draw(objective.sign * start.loss, confirmed)
                objective.keep(start)
                status = self._fit(self._options_for_fit(), bar_title)
                record.note_fit(start, self.point, status, has_moved=self.n_iter > 0)
                return status
            except ParametersEditedError:
                # The closure has changed the parameters, outside a fit. Start again from there.
                state.edited = True
                state.forget_draws()
                objective.move_to(self.point.x)
                self._start = objective.start()

    def _takes_random_numbers(self) -> bool:
        """Note and return whether the closure draws from torch's generators, on any rank."""
        objective = self._objective
        state = self._state
        takes_numbers = objective.ranks.any(
            objective.closure.draw.is_random, objective.space.device
        )
        # Another draw may sum in another order, which a second call on a held one cannot show.
        state.varies |= takes_numbers
        record = state.draws
        if record.is_random and not takes_numbers:  # as when dropout has been turned off
            record.is_random = False
            if not record.has_new_data:
                state.forget_draws()
        return takes_numbers

    def _fit(self, options: Options, bar_title: str | None) -> Status:
        """Run the optimizer's method on the current draw, to the limits in `options`."""
        objective = self._objective
        method = self._make_method(self._start, options)
        limits = Limits(
            options.max_iter if options.lr else 0,
            options.tolerance_grad,
            options.tolerance_change,
            options.tolerance_relative,
        )
        run = Run(method, limits)
        hook = partial(self._report_iteration, method) if self._call_hooks else None
        try:
            del self._start, self.point  # the method now has the start, and may free its memory
            while True:
                try:
                    status = run.finish(hook, bar_title)
                    if status.success:
                        objective.check_edits(method.point)
                    break
                except ParametersEditedError:
                    # The closure has moved the points, so nothing that was learnt from them holds.
                    method.restart_after_edit()
        finally:
            self.point = method.point
            self.n_iter += int(run.n_iter)
        has_unexplained_edits = objective.edits.seen and not objective.edits.are_bounds
        if status is Status.PRECISION_LIMIT and has_unexplained_edits:
            status = Status.SEARCH_FAILED
        if not run.n_iter and status in _NO_STEP_FOUND:
            self._state.counts.n_iter += 1  # torch counts this attempt, and DeepXDE waits for that
        status, self.message = method.inspector.explain(status, method.point)
        return status

    def _report_iteration(self, method: QuasiNewtonMethod[Any]) -> bool:
        """Show the method's latest move to the hooks, and return whether they stop the run."""
        assert method.move is not None
        assert self._call_hooks is not None
        self._objective.leave_parameters_at(method.move.end)
        counts = self._state.counts
        return self._call_hooks(
            describe_iteration(method.move, method.move_calls, counts, method.sign)
        )

    # The rest is for a loss that may have changed.

    def _use_draws(self, bar_title: str | None, takes_numbers: bool) -> Status:
        """Run to the end of the call, on one draw or on several."""
        judge = DrawJudge(self._objective, self._options, self._state, takes_numbers)
        try:
            self._start = judge.test_for_randomness(self._start)
            if self._state.draws.is_random:
                return self._use_random_draws(judge, bar_title)
            status = self._use_draw(judge, may_redraw=False, bar_title=bar_title)
            if not status.success:
                return status

            # A success stands only if other random numbers give the same loss.
            differing = judge.find_differing_draw(self.point, has_moved=self.n_iter > 0)
            if differing is None:
                return status if judge.allows_success else Status.MAX_EVAL
            self._start = differing
            return self._use_random_draws(judge, bar_title)
        finally:
            self.warning = judge.warning or self.warning

    def _use_draw(self, judge: DrawJudge, may_redraw: bool, bar_title: str | None = None) -> Status:
        """Let the current draw judge the last move, and then make the next move on it.

        MAX_ITER means that the run may go on with another draw.
        """
        first_loss = self._start.loss
        self._start, confirmed = judge.judge_last_move(self._start)
        self._report_draw(self._objective.sign * first_loss, confirmed)
        averaging = self._state.averaging
        if averaging is None:
            record = self._state.draws
            start = self._start
            earlier_iterations = self.n_iter
            self._objective.keep(start)
            status = self._fit(self._options_for_fit(), bar_title)
            status = self._record_fit(record, start, status, self.n_iter > earlier_iterations)
        else:
            status = self._take_averaged_step(averaging, may_redraw, judge.calls_left)
        if status is Status.MAX_ITER and (self._state.draws.is_noisy or self._state.averaging):
            return self._status_of_noisy_run(first_loss)
        return status

    @property
    def _iterations_left(self) -> int:
        return max(self._options.max_iter - self.n_iter - self._idle_draws, 0)

    def _options_for_fit(self) -> Options:
        """Return the options for one draw. One of random numbers gets only what it is worth."""
        options = self._options
        record = self._state.draws
        if record.is_random:
            max_iter = min(self._iterations_left, record.iterations)
            return replace(options, max_iter=max_iter, one_step=True, ends_at_stall=True)
        if self._iterations_left < options.max_iter:
            return replace(options, max_iter=self._iterations_left)
        return options

    def _record_fit(
        self, record: DrawRecord, start: Point, status: Status, has_moved: bool
    ) -> Status:
        """Record a fit, and return its status. If draws differ, how one ended proves nothing."""
        record.note_fit(start, self.point, status, has_moved)
        if not record.is_noisy or status in INTERRUPTIONS or self._state.has_wrong_closure:
            return status
        # Draws that agree may be one fixed loss, whose stall is examined once enough of them have.
        if record.failed_draws >= _MOST_FAILED_DRAWS and not record.agreements:
            return status
        if not has_moved:
            self._idle_draws += 1
        if record.failed_draws:
            self._state.forget()
        self.message = None
        return Status.MAX_ITER

    def _status_of_noisy_run(self, first_loss: float) -> Status:
        """Return how a run on a noisy loss ends after this draw, or MAX_ITER if it may go on."""
        if self._state.draws.has_run_away(self.point, self._objective.finfo.eps):
            return Status.UNBOUNDED
        if self._options.one_step:
            self.message = _DRAW_IS_USED_UP if self.n_iter < self._options.max_iter else None
            return Status.MAX_ITER
        self._first_losses.append(first_loss)
        return Status.NOISE_LIMIT if _noise_hides_gain(self._first_losses) else Status.MAX_ITER

    def _use_random_draws(self, judge: DrawJudge, bar_title: str | None) -> Status:
        """Use the current draw of random numbers, and then new ones while that is allowed."""
        objective = self._objective
        may_redraw = judge.may_redraw(self._start)
        with progress_bar(bar_title, self._options.max_iter) as bar:
            while True:
                status = Status.MAX_ITER
                if self._iterations_left:
                    status = self._use_draw(judge, may_redraw)
                if bar is not None:
                    loss = objective.sign * self.point.loss
                    bar.set_postfix_str(f"loss={loss:.6g}", refresh=False)
                    bar.update(self.n_iter - bar.n)
                if status is not Status.MAX_ITER or not (may_redraw and self._iterations_left):
                    return status
                self.message = None
                if judge.calls_left < _CALLS_FOR_A_DRAW:
                    return Status.MAX_EVAL
                objective.closure.redraw(is_compiled=self._state.averaging is None)
                self._start = start_draw(objective, self._state, self._options)

    def _take_averaged_step(
        self, averaging: Averaging, may_redraw: bool, calls_left: float
    ) -> Status:
        """Take one averaged step on the current draw, which counts as an iteration."""
        objective = self._objective
        state = self._state
        start = self._start
        # The next `step` compares its loss with this draw's at the same point: to see whether it
        # may redraw, or whether a loss that has just come twice goes on doing so.
        is_last = may_redraw and self._iterations_left == 1
        must_evaluate = is_last or state.draws.agreements > 0
        earlier_calls = objective.closure.calls - 1  # the draw's first call is this iteration's
        step = averaging.step(objective, start, self._options, calls_left, must_evaluate)
        self.point = start._replace(x=step.average)
        self.n_iter += 1
        state.counts.n_iter += 1
        state.prev_loss = objective.sign * start.loss
        state.draws.note_end(step.end)
        if self._call_hooks is None:
            return Status.MAX_ITER
        # The hooks get the loss of a draw that has not been fitted, which is unbiased.
        end = (step.end or start)._replace(x=step.iterate, loss=start.loss)
        calls = objective.closure.calls - earlier_calls
        iteration = describe_iteration(
            Move(start, end, step.share, 0.0), calls, state.counts, objective.sign
        )
        if step.end is None:
            iteration = replace(iteration, ys=math.nan, curvature=math.nan)
        return Status.STOPPED if self._call_hooks(iteration) else Status.MAX_ITER


def start_draw(objective: Objective, state: TrainingState, options: Options) -> Point:
    """Evaluate a new draw: at the iterate of the averaged steps, or where the parameters stand."""
    averaging = state.averaging
    if averaging is None or not (options.judges_draws and options.may_move):
        return objective.start()
    iterate = objective.start_beside(averaging.offset_from)
    if iterate is not None:
        return iterate
    averaging.retreat()
    return objective.start()


def _noise_hides_gain(losses: list[float]) -> bool:
    """Return whether the draws' first losses have stopped falling by more than their noise.

    Each time that their count has doubled, the mean over the latest half is compared with that over
    the quarter before. Each loss is that of a draw which had not been used, so both are unbiased.
    """
    count = len(losses)
    if count < _DRAWS_AT_FIRST_NOISE_TEST or count.bit_count() > 1:
        return False
    half = count // 2
    earlier = losses[half // 2 : half]
    later = losses[half:]
    error = math.hypot(*(stdev(part) / math.sqrt(len(part)) for part in (earlier, later)))
    return fmean(earlier) - fmean(later) <= error


class HeldClosure:
    """A closure whose calls all get the same random numbers, unless `redraw` is "call".

    `LevenbergMarquardt` and `AugmentedLagrangian` use this in place of a `Training`, and so take
    one draw for a whole `step` or `solve`.

    Args:
        function: The user's closure.
        redraw: The optimizer's option.
        device: That of the parameters.
        numbers: The `numbers` of the last call, which only `redraw="never"` takes up again.
    """

    def __init__(
        self, function: Callable[[], Any], redraw: str, device: torch.device, numbers: bytes | None
    ) -> None:
        self._function = function
        self._redraw = redraw
        self._draw = Draw.for_call(device, redraw, numbers)

    def __call__(self) -> Any:
        return self._draw.call(self._function)

    @property
    def numbers(self) -> bytes | None:
        """The state of the random number generators that must be kept for the next call."""
        return self._draw.start if self._redraw == "never" else None

    def confirm_success(
        self, result: _Result, is_step: bool, checksum: Callable[[Any], Tensor]
    ) -> _Result:
        """Return the result, with any success withdrawn if other draws give other values.

        Args:
            result: How the run on this draw has ended.
            is_step: Whether the call was a `step`, and not a `solve`.
            checksum: Reduces what the closure returns to one number.
        """
        if not (result.success and self._redraw == "auto" and self._draw.is_random):
            return result
        checksums = []
        for _ in range(1 + AGREEMENTS_FOR_SUCCESS):
            with torch.enable_grad():
                checksums.append(checksum(self()).detach())
            self._draw.renew()
            tolerance = torch.finfo(checksums[0].dtype).eps ** 0.5
            if not torch.allclose(checksums[0], checksums[-1], rtol=tolerance, atol=0.0):
                status = Status.MAX_ITER if is_step else Status.NOISE_LIMIT
                result = replace(result, status=status, success=False, message=_ONLY_ONE_DRAW)
                break
        return replace(result, n_eval=result.n_eval + len(checksums))
