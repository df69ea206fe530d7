"""Letting each new draw judge the last move, and so choosing between fits and averaged steps.

Do the random numbers that a closure takes change its loss, and is that all that changes it?
"""

import math

from torch import Tensor

from torchqn.core.faults import Fault, find_fault
from torchqn.core.loop import REORDERING
from torchqn.core.objective import Objective
from torchqn.core.options import Options
from torchqn.core.vectors import Point
from torchqn.draws.averaging import Averaging
from torchqn.draws.record import (
    AGREEMENTS_FOR_SUCCESS,
    WELL_CONFIRMED,
    Fits,
    TrainingState,
    is_alike,
)

CALLS_FOR_A_COMPARISON = 2  # the comparison itself, and one trial for the search after it
# A step of no more iterations than the default may be one of a loop over batches.
USUAL_STEP = 20


class Randomness:
    """Answers both questions for one call of `step` or `solve`, after its first evaluation.

    Attributes:
        takes_numbers: Whether that evaluation drew from torch's generators, on any rank.
    """

    def __init__(self, objective: Objective, options: Options, state: TrainingState) -> None:
        self._objective = objective
        self._options = options
        self._state = state
        is_random = objective.closure.draw.is_random
        self.takes_numbers = objective.ranks.any(is_random, objective.space.device)
        # Another draw may sum in another order, which a second call on a held one cannot show.
        state.varies |= self.takes_numbers
        record = state.draws
        if record.is_random and not self.takes_numbers:  # as when dropout has been turned off
            record.is_random = False
            if not record.has_new_data:
                state.forget_draws()

    @property
    def _calls_left(self) -> float:
        return self._options.evaluation_budget - self._objective.closure.calls

    @property
    def allows_success(self) -> bool:
        """Whether enough draws have agreed for one of them to stand for all."""
        return not self.takes_numbers or self._state.draws.agreements >= AGREEMENTS_FOR_SUCCESS

    def test(self, at: Point) -> Point:
        """If the random numbers are not known to matter, try others. Returns the draw to use."""
        record = self._state.draws
        options = self._options
        if record.is_random or not self.takes_numbers or self._calls_left < CALLS_FOR_A_COMPARISON:
            return at
        if options.one_step:
            # A first step that is no longer than one draw is worth needs no answer yet.
            can_wait = record.origin is None and options.max_iter <= record.iterations
            if can_wait or record.agreements >= 1:
                return at
        return self._compare_with_new_draw(at)

    def find_differing_draw(self, at: Point, has_moved: bool) -> Point | None:
        """Before a success is reported, look for a draw that has another loss at this point."""
        record = self._state.draws
        if has_moved:
            record.agreements = min(record.agreements, AGREEMENTS_FOR_SUCCESS - 1)
        while not self.allows_success and self._calls_left > 0:
            again = self._compare_with_new_draw(at)
            if record.is_random:
                return again
        return None

    def may_redraw(self, at: Point) -> bool:
        """Whether this call may take further draws of the closure's random numbers.

        A step may not if it has also been given a new batch, which all its draws would overfit.
        The last step's numbers, at the point where it ended, show whether that is so.
        """
        options = self._options
        record = self._state.draws
        if not options.one_step:
            return True
        if record.origin is None:
            return options.max_iter > USUAL_STEP
        iterations = record.iterations if self._state.averaging is None else 1
        if record.has_new_data or record.end is None or iterations >= options.max_iter:
            return False
        if self._calls_left < CALLS_FOR_A_COMPARISON:
            return False
        with self._objective.closure.earlier_draw(record.numbers):
            again = self._objective.revisit(at.x)
        record.has_new_data = not record.ended_at(again, self._objective.eps)
        return not record.has_new_data

    def _compare_with_new_draw(self, at: Point) -> Point:
        objective = self._objective
        record = self._state.draws
        objective.closure.redraw(is_compiled=True)
        again = objective.revisit(at.x)
        record.is_random = not self._is_same_loss(at, again)
        record.note_agreement(not record.is_random, again)
        # A draw that is undefined here is the user's to hear of, as it would be at a step's start.
        return again if again.finite else objective.start()

    def _is_same_loss(self, first: Point, second: Point) -> bool:
        """Whether two evaluations at one point differ by no more than a sum in another order."""
        objective = self._objective
        monitor = self._state.monitor
        gain = 0.0 if monitor is None else monitor.gain
        rounding = objective.noise(abs(first.loss) + objective.eps * gain)
        if not abs(second.loss - first.loss) <= rounding:
            return False
        # A layer that starts at zero hides the noise from the loss, but not from the gradient.
        # Once the loss has been minimised, though, the gradient is nothing but rounding.
        first_order_change = max(first.g_max, second.g_max) * first.x_max
        is_minimised = gain > 0 or 0 < first_order_change <= rounding
        return is_minimised or is_alike(first.g_max, second.g_max)


# A program means each step to minimise its own loss if it asks for more iterations than this, or
# for more than the default and so many that its steps converge.
_LONGEST_STEP_OF_A_BATCH = 100
_RETRY_BACKOFF = 4  # the factor on the wait for the next try at fitting
# A program that changes ‖x‖∞ by more than this share between steps has chosen a new start.
_NEW_START = 0.25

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
    """Reviews the draws of one call of `step` or `solve`.

    Attributes:
        hint: A warning, if it was not clear whether the changes in the loss are noise.
    """

    def __init__(self, objective: Objective, options: Options, state: TrainingState) -> None:
        self._objective = objective
        self._options = options
        self._state = state
        self.hint: str | None = None

    @property
    def calls_left(self) -> float:
        return self._options.evaluation_budget - self._objective.closure.calls

    @property
    def _has_spare_call(self) -> bool:
        return self.calls_left >= CALLS_FOR_A_COMPARISON

    def review(self, at: Point) -> tuple[Point, float | None]:
        """Let a new draw judge the latest move, and begin or end the averaged steps.

        Returns:
            The point from which to go on, and the share of the move's gain that was confirmed.
        """
        state = self._state
        options = self._options
        record = state.draws
        if not (options.one_step or record.is_random):
            state.averaging = None
            record.fits = None
            return at, None
        is_long = options.max_iter > (
            USUAL_STEP if record.has_converged else _LONGEST_STEP_OF_A_BATCH
        )
        record.solves_each_step = is_long and not record.is_random
        if state.averaging is None:
            return self._review_fit(at)
        confirmed = state.averaging.pace.confirmed
        record.note_agreement(record.ended_at(at, self._objective.eps), at)
        if record.has_settled or record.solves_each_step:
            state.averaging = None
        elif self._should_fit_again(state.averaging):
            state.averaging = None
            record.fits = Fits(at.loss, at.loss, is_doubted=True)
        return at, confirmed

    def _should_fit_again(self, averaging: Averaging) -> bool:
        """Whether noise has turned out not to be what limits progress, and a new try is due."""
        record = self._state.draws
        if averaging.pace.is_drifting and record.may_retry_fitting:
            is_due = averaging.pace.count >= record.next_retry
            record.next_retry *= _RETRY_BACKOFF if is_due else 1
            return is_due
        return False

    def _review_fit(self, at: Point) -> tuple[Point, float | None]:
        """`review`, where the latest move was a fit."""
        objective = self._objective
        record = self._state.draws
        if record.origin is None or record.end is None:
            record.fits = Fits(at.loss, at.loss)
            return at, None
        end_loss, _, end_size = record.end
        rounding = REORDERING * objective.eps * abs(at.loss)
        is_same = abs(at.loss - end_loss) <= rounding or record.ended_at(at, objective.eps)
        record.note_agreement(is_same, at)
        if is_same and not record.is_random:
            record.fits = None
            return at, 1.0
        # A move that only polished a loss, or that the program has undone, shows nothing.
        if record.fits is None or not math.isclose(at.x_max, end_size, rel_tol=_NEW_START):
            record.fits = Fits(at.loss, at.loss)
            return at, None
        if not record.gain > rounding:
            return at, None

        confirmed = self._confirmed_share(at, record.origin, end_loss, rounding)
        if confirmed is None:  # the loss is the same, and the program has moved the parameters
            record.fits = None
            return at, None
        record.note_verdict(at.loss, confirmed, is_as_left=at.x_max == end_size)
        max_iter = math.inf if record.is_random else self._options.max_iter
        gives_up = record.fits.chase_noise(at.loss, record.removed, max_iter)
        if gives_up and record.solves_each_step:
            self.hint = _TAKEN_FOR_PROBLEMS
        elif gives_up and not self._state.edited:  # the closure must not move what is averaged
            at = self._begin_averaging(at)
        return at, confirmed

    def _confirmed_share(
        self, at: Point, origin: Tensor, end_loss: float, rounding: float
    ) -> float | None:
        """Return the share of the gain that this draw confirms, or None if it is the same draw.

        Its loss at the move's origin costs a call, which is left out where the move is plainly
        confirmed: the loss has changed little beside the gain, or still falls along the move.
        """
        record = self._state.draws
        share = 1 - abs(at.loss - end_loss) / record.gain
        if share <= WELL_CONFIRMED:
            (slope,) = self._objective.ranks.scalars(at.grad.dot(at.x - origin))
            share = max(share, -slope / record.gain)
        if share > WELL_CONFIRMED or not self._has_spare_call:
            return min(share, 1.0)
        at_origin = self._objective.revisit(origin)
        if abs(at_origin.loss - record.origin_loss) <= rounding:
            return None
        return (at_origin.loss - at.loss) / record.gain if at_origin.finite else 1.0

    def _begin_averaging(self, at: Point) -> Point:
        """Take back the fits that have not paid, and return the point to go on from."""
        objective = self._objective
        state = self._state
        record = state.draws
        anchor = record.anchor
        record.fits = None
        record.anchor = None
        # The steps measure a draw's curvature, which needs a closure that can be repeated.
        if self._has_spare_call:
            calls = self.calls_left - 1
            state.found_fault = find_fault(objective, at, objective.noise(at.loss), calls)
        if state.found_fault is Fault.UNREPEATABLE:
            return at
        if anchor is not None and self._has_spare_call:
            earlier = objective.revisit(anchor.where(at.x != 0, 0.0))  # what is pruned stays so
            # Overfitting blows weights up, so even a higher loss is the better start, unless this
            # draw has gained more from those fits than their own draws did.
            if earlier.finite and earlier.loss < at.loss + record.unpaid_gain:
                at = earlier
        if record.was_solved_exactly and not (record.is_random or objective.flat.layout.layered):
            self.hint = _TAKEN_FOR_BATCHES
        state.forget()
        state.averaging = Averaging.new(objective, at, record.gain)
        return at


def start_draw(objective: Objective, state: TrainingState, options: Options) -> Point:
    """Evaluate a new draw: at the iterate of the averaged steps, or where the parameters stand."""
    averaging = state.averaging
    if averaging is None or not (options.judges_draws and options.may_move):
        return objective.start()
    at = objective.start_beside(averaging.offset_from)
    if at is None:
        averaging.retreat()
    return at or objective.start()
