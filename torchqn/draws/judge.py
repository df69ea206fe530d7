"""Comparing draws of the loss, to choose between fits and averaged steps.

`DrawJudge` answers two questions, one in each half of the class. Do the random numbers that the
closure takes change its loss, and is that all that changes it? And does a new draw confirm the gain
of the last move? Start with `judge_last_move`, which answers the second. `record.py` keeps the
evidence.
"""

import math

from torch import Tensor

from torchqn.core.faults import Fault, find_fault
from torchqn.core.loop import SUM_ORDER_MARGIN
from torchqn.core.objective import Objective
from torchqn.core.options import Options
from torchqn.core.vectors import Point
from torchqn.draws.averaging import Averaging
from torchqn.draws.record import (
    AGREEMENTS_FOR_SUCCESS,
    WELL_CONFIRMED,
    FitSeries,
    TrainingState,
    gradients_agree,
)

_CALLS_FOR_A_COMPARISON = 2  # the comparison itself, and one trial for the search after it
# A step of no more iterations than the default `max_iter` may be one of a loop over batches.
_DEFAULT_MAX_ITER = 20
# A program means each step to minimise its own loss if it asks for more iterations than this, or
# for more than the default and so many that its steps converge.
_LONGEST_STEP_OF_A_BATCH = 100
_RETRY_BACKOFF = 4  # the factor on the wait, from one new try at fitting to the next
# A program that changes ‖x‖∞ by more than this share between steps has chosen a new start.
_CHANGE_OF_A_NEW_START = 0.25

_TAKEN_FOR_BATCHES = (
    "The loss changes at every step, and no step's move helps the next, so the steps are taken for "
    "mini-batches: from now on each makes one short move. If each step is meant to solve a problem "
    "of its own, use solve() or pass redraw='call'."
)
_TAKEN_FOR_PROBLEMS = (
    "The loss changes at every step, and no step's move helps the next. Since max_iter is high, "
    "each step still minimises its own loss. If these are mini-batches, that overfits them: leave "
    "max_iter at its default. If not, pass redraw='call' to say so."
)


class DrawJudge:
    """Compares the draws of one call of `step` or `solve`, after its first evaluation.

    Attributes:
        warning: What to tell the user, if it was not clear whether the loss's changes are noise.
    """

    def __init__(
        self, objective: Objective, options: Options, state: TrainingState, takes_numbers: bool
    ) -> None:
        self._objective = objective
        self._options = options
        self._state = state
        self._takes_numbers = takes_numbers  # from torch's generators, on some rank
        self.warning: str | None = None

    @property
    def calls_left(self) -> float:
        """The calls of the closure that `max_eval` still allows."""
        return self._options.evaluation_budget - self._objective.closure.calls

    @property
    def _can_afford_comparison(self) -> bool:
        return self.calls_left >= _CALLS_FOR_A_COMPARISON

    # Do the closure's random numbers change its loss?

    def test_for_randomness(self, point: Point) -> Point:
        """Try other random numbers, if it is open whether they matter. Return the draw to use."""
        record = self._state.draws
        options = self._options
        if record.is_random or not self._takes_numbers or not self._can_afford_comparison:
            return point
        if options.one_step:
            # A first step that is no longer than one draw is worth needs no answer yet.
            can_wait = record.origin is None and options.max_iter <= record.iterations
            if can_wait or record.agreements >= 1:
                return point
        return self._compare_with_new_draw(point)

    @property
    def allows_success(self) -> bool:
        """Whether enough draws have agreed for one of them to stand for all."""
        return not self._takes_numbers or self._state.draws.agreements >= AGREEMENTS_FOR_SUCCESS

    def find_differing_draw(self, point: Point, has_moved: bool) -> Point | None:
        """Before a success is reported, look for a draw that has another loss at this point."""
        record = self._state.draws
        if has_moved:  # then at least one draw must agree at the new point
            record.agreements = min(record.agreements, AGREEMENTS_FOR_SUCCESS - 1)
        while not self.allows_success and self.calls_left > 0:
            redrawn = self._compare_with_new_draw(point)
            if record.is_random:
                return redrawn
        return None

    def may_redraw(self, point: Point) -> bool:
        """Return whether this call may take further draws of the closure's random numbers.

        A step may not if it has also been given a new batch, which all its draws would overfit.
        The last step's numbers, at the point where it ended, show whether that is so.
        """
        objective = self._objective
        options = self._options
        record = self._state.draws
        if not options.one_step:
            return True
        if record.origin is None:  # this is the first step
            return options.max_iter > _DEFAULT_MAX_ITER
        iterations_per_draw = record.iterations if self._state.averaging is None else 1
        if record.has_new_data or record.end is None or iterations_per_draw >= options.max_iter:
            return False
        if not self._can_afford_comparison:
            return False
        with objective.closure.earlier_draw(record.numbers):
            with_old_numbers = objective.revisit(point.x)
        record.has_new_data = not record.ended_at(with_old_numbers, objective.eps)
        return not record.has_new_data

    def _compare_with_new_draw(self, point: Point) -> Point:
        """Evaluate this point with new random numbers, and record whether the loss is the same."""
        objective = self._objective
        record = self._state.draws
        objective.closure.redraw(is_compiled=True)
        redrawn = objective.revisit(point.x)
        record.is_random = not self._is_same_loss(point, redrawn)
        record.note_agreement(not record.is_random, redrawn)
        # If this draw is undefined here, `start` raises as it would at the start of a step.
        return redrawn if redrawn.finite else objective.start()

    def _is_same_loss(self, first: Point, second: Point) -> bool:
        """Return whether two evaluations at one x differ by no more than a sum in another order."""
        objective = self._objective
        monitor = self._state.monitor
        gain = 0.0 if monitor is None else float(monitor.gain)
        rounding = objective.noise(abs(first.loss) + objective.eps * gain)
        if not abs(second.loss - first.loss) <= rounding:
            return False
        # A layer that starts at zero hides the noise from the loss, but not from the gradient.
        # Once the loss has been minimised, though, the gradient is nothing but rounding.
        first_order_change = max(first.g_max, second.g_max) * first.x_max
        is_minimised = gain > 0 or 0 < first_order_change <= rounding
        return is_minimised or gradients_agree(first.g_max, second.g_max)

    # Does a new draw confirm the last move?

    def judge_last_move(self, point: Point) -> tuple[Point, float | None]:
        """Let a new draw judge the latest move, and begin or end the averaged steps.

        Args:
            point: The new draw's first evaluation.

        Returns:
            The point from which to go on, and the share of the move's gain that was confirmed. The
            share is None if the draw shows nothing of that.
        """
        state = self._state
        options = self._options
        record = state.draws
        if not (options.one_step or record.is_random):  # a `solve` of a fixed loss
            state.averaging = None
            record.fits = None
            return point, None
        longest_for_batch = _DEFAULT_MAX_ITER if record.has_converged else _LONGEST_STEP_OF_A_BATCH
        record.solves_each_step = options.max_iter > longest_for_batch and not record.is_random
        if state.averaging is None:
            return self._judge_fit(point)
        return point, self._judge_averaged_step(point, state.averaging)

    def _judge_fit(self, point: Point) -> tuple[Point, float | None]:
        """Judge the move of a fit, and begin the averaged steps if the fits only follow noise."""
        objective = self._objective
        record = self._state.draws
        if record.origin is None or record.end is None:  # there has been no move to judge
            record.fits = FitSeries(point.loss, point.loss)
            return point, None

        is_same = not record.is_new_loss(point, objective.eps)
        record.note_agreement(is_same, point)
        if is_same and not record.is_random:  # the closure's random numbers do not change its loss
            record.fits = None
            return point, 1.0

        end_loss, _, end_x_max = record.end
        rounding = SUM_ORDER_MARGIN * objective.eps * abs(point.loss)

        # A move that only polished a loss, or that the program has undone, shows nothing.
        is_new_start = not math.isclose(point.x_max, end_x_max, rel_tol=_CHANGE_OF_A_NEW_START)
        if record.fits is None or is_new_start:
            record.fits = FitSeries(point.loss, point.loss)
            return point, None
        if not record.gain > rounding:
            return point, None

        confirmed = self._confirmed_share(point, record.origin, end_loss, rounding)
        if confirmed is None:  # the loss is the same, and the program has moved the parameters
            record.fits = None
            return point, None
        record.note_confirmation(point.loss, confirmed, is_untouched=point.x_max == end_x_max)

        max_iter = math.inf if record.is_random else self._options.max_iter
        if record.fits.only_follows_noise(point.loss, record.share_removed, max_iter):
            if record.solves_each_step:
                self.warning = _TAKEN_FOR_PROBLEMS
            elif not self._state.edited:  # the closure must not move what is averaged
                point = self._begin_averaging(point)
        return point, confirmed

    def _confirmed_share(
        self, point: Point, origin: Tensor, end_loss: float, rounding: float
    ) -> float | None:
        """Return the share of the gain that this draw confirms, or None if it is the same draw.

        Its loss at the move's origin costs a call, which is left out where the move is plainly
        confirmed: the loss has changed little beside the gain, or still falls along the move.

        Args:
            point: The new draw, where the move has ended.
            origin: The x at which the move began.
            end_loss: The last draw's loss at the end of the move.
            rounding: The largest difference between two losses that count as the same.
        """
        record = self._state.draws
        share = 1 - abs(point.loss - end_loss) / record.gain
        if share <= WELL_CONFIRMED:
            (slope,) = self._objective.ranks.scalars(point.grad.dot(point.x - origin))
            share = max(share, -slope / record.gain)
        if share > WELL_CONFIRMED or not self._can_afford_comparison:
            return min(share, 1.0)
        at_origin = self._objective.revisit(origin)
        if abs(at_origin.loss - record.origin_loss) <= rounding:
            return None
        return (at_origin.loss - point.loss) / record.gain if at_origin.finite else 1.0

    def _begin_averaging(self, point: Point) -> Point:
        """Take back the fits that did not help, and return the point to average from."""
        objective = self._objective
        state = self._state
        record = state.draws
        anchor = record.anchor
        record.fits = None
        record.anchor = None
        # The averaged steps measure a draw's curvature, so the closure must be repeatable.
        if self._can_afford_comparison:
            calls = self.calls_left - 1
            state.latest_fault = find_fault(objective, point, objective.noise(point.loss), calls)
        if state.latest_fault is Fault.UNREPEATABLE:
            return point
        if anchor is not None and self._can_afford_comparison:
            earlier = objective.revisit(anchor.where(point.x != 0, 0.0))  # what is pruned stays so
            # Overfitting blows weights up, so even a higher loss is the better start, unless this
            # draw has gained more from those fits than their own draws did.
            if earlier.finite and earlier.loss < point.loss + record.unhelpful_gain:
                point = earlier
        if record.was_solved_exactly and not (record.is_random or objective.flat.layout.layered):
            self.warning = _TAKEN_FOR_BATCHES
        state.forget()
        state.averaging = Averaging.new(objective, point, record.gain)
        return point

    def _judge_averaged_step(self, point: Point, averaging: Averaging) -> float | None:
        """Go back to fits if there is a reason to, and return the share that was confirmed."""
        state = self._state
        record = state.draws
        schedule = averaging.schedule
        record.note_agreement(record.ended_at(point, self._objective.eps), point)
        # While the iterates drift, it is not noise that limits their progress.
        is_worth_fitting = schedule.is_drifting and record.may_retry_fitting
        if record.has_stopped_changing or record.solves_each_step:
            state.averaging = None
        elif is_worth_fitting and schedule.count >= record.next_retry:
            record.next_retry *= _RETRY_BACKOFF
            state.averaging = None
            record.fits = FitSeries(point.loss, point.loss, has_unconfirmed_fit=True)
        return schedule.confirmed_share
