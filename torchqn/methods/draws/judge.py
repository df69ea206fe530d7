"""The calls of the closure by which one draw is compared with another."""

import math

from torch import Tensor

from torchqn.device.space import Point
from torchqn.methods.draws.averaging import Averaging
from torchqn.methods.draws.record import AGREEMENTS_FOR_SUCCESS, WELL_CONFIRMED, Fits, is_alike
from torchqn.methods.faults import find_fault
from torchqn.methods.options import Options
from torchqn.methods.state import SolverState
from torchqn.problem.closure.edits import ParametersEditedError
from torchqn.problem.closure.inspection import Fault
from torchqn.problem.closure.objective import Objective

# A step of no more iterations than the default may be one of a loop over batches.
_USUAL_STEP = 20
# A program that asks for more iterations than this means each step to minimise its own loss.
_LONGEST_STEP_OF_A_BATCH = 100
_RETRY_BACKOFF = 4


class Judge:
    """Decides, for one call of `step` or `solve`, how each draw is to be used."""

    def __init__(self, objective: Objective, options: Options, state: SolverState) -> None:
        self._objective = objective
        self._options = options
        self._state = state
        self._takes_numbers = False

    @property
    def calls_left(self) -> float:
        return self._options.evaluation_budget - self._objective.closure.calls

    @property
    def _has_spare_call(self) -> bool:
        """Whether a comparison would leave the search a trial."""
        return self.calls_left >= 2

    @property
    def has_enough_agreements(self) -> bool:
        return not self._takes_numbers or self._state.draws.agreements >= AGREEMENTS_FOR_SUCCESS

    def is_needed(self) -> bool:
        """After the first call: whether this loss may be one draw of many."""
        objective = self._objective
        options = self._options
        if not options.may_move:
            return False
        if options.judges_draws and not self._state.edited:
            is_random = objective.closure.draw.is_random
            self._takes_numbers = objective.ranks.any(is_random, objective.space.device)
            self._state.draws.is_random &= self._takes_numbers
            if self._takes_numbers or options.one_step:
                return True
        self._state.forget_draws()
        return False

    def test_for_randomness(self, at: Point) -> Point:
        """If the random numbers are not known to matter, try others. Returns the draw to use."""
        record = self._state.draws
        options = self._options
        if record.is_random or not (self._takes_numbers and self._has_spare_call):
            return at
        if options.one_step:
            # A first step that is no longer than one draw is worth needs no answer yet.
            can_wait = record.origin is None and options.max_iter <= record.iterations
            if can_wait or record.agreements > 0:
                return at
        return self._compare_with_new_draw(at)

    def find_differing_draw(self, at: Point, has_moved: bool) -> Point | None:
        """Before a success is reported, look for a draw that has another loss at this point."""
        record = self._state.draws
        if has_moved:
            record.agreements = min(record.agreements, AGREEMENTS_FOR_SUCCESS - 1)
        while not self.has_enough_agreements and self.calls_left > 0:
            again = self._compare_with_new_draw(at)
            if record.is_random:
                return again
        return None

    def _compare_with_new_draw(self, at: Point) -> Point:
        record = self._state.draws
        self._objective.closure.redraw(is_compiled=True)
        again = self._visit(at.x)
        record.is_random = not self._is_same_draw(at, again)
        record.agreements = 0 if record.is_random else record.agreements + 1
        return again if again.finite else self.take_new_draw()

    def _is_same_draw(self, first: Point, second: Point) -> bool:
        """Whether two evaluations at one point differ by no more than a sum in another order."""
        objective = self._objective
        monitor = self._state.monitor
        gain = 0.0 if monitor is None else monitor.gain
        if not abs(second.loss - first.loss) <= objective.noise(
            abs(first.loss) + objective.eps * gain
        ):
            return False
        # A layer that starts at zero hides the noise from the loss, but not from the gradient.
        # Once the loss has been minimised, though, the gradient is nothing but rounding.
        return gain > 0 or is_alike(first.g_max, second.g_max)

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
            return options.max_iter > _USUAL_STEP
        iterations = record.iterations if self._state.averaging is None else 1
        if record.has_new_data or record.end is None or iterations >= options.max_iter:
            return False
        if not self._has_spare_call:
            return False
        with self._objective.closure.earlier_draw(record.numbers):
            again = self._visit(at.x)
        record.has_new_data = not record.ended_at(again, self._objective.eps)
        return not record.has_new_data

    def take_new_draw(self) -> Point:
        """Evaluate the closure with new random numbers, at the point from which the run goes on."""
        self._objective.closure.redraw(is_compiled=self._state.averaging is None)
        return start_draw(self._objective, self._state, self._options)

    def review(self, at: Point) -> tuple[Point, float | None]:
        """Let a new draw judge the latest move, and begin or end the averaged steps.

        Returns:
            The point from which to go on, and the share of the move's gain that was confirmed.
        """
        state = self._state
        is_long = self._options.max_iter > _LONGEST_STEP_OF_A_BATCH or not self._options.one_step
        if is_long and not state.draws.is_random:
            state.averaging = None
            state.draws.fits = None
            return at, None
        if state.averaging is None:
            return self._review_fit(at)
        confirmed = state.averaging.confirmed
        state.draws.note_agreement(state.draws.ended_at(at, self._objective.eps))
        if state.draws.has_settled:
            state.averaging = None
        elif self._should_fit_again(state.averaging):
            state.averaging = None
            state.draws.fits = Fits(at.loss, at.loss, is_doubted=True)
        return at, confirmed

    def _should_fit_again(self, averaging: Averaging) -> bool:
        record = self._state.draws
        if averaging.is_drifting and record.may_retry_fitting:
            is_due = averaging.count >= record.next_retry
            record.next_retry *= _RETRY_BACKOFF if is_due else 1
            return is_due
        return False

    def _review_fit(self, at: Point) -> tuple[Point, float | None]:
        objective = self._objective
        record = self._state.draws
        if record.origin is None or record.end is None:
            record.fits = Fits(at.loss, at.loss)
            return at, None
        end_loss, _, end_size = record.end
        is_same = abs(at.loss - end_loss) <= objective.noise(at.loss)
        record.note_agreement(is_same)
        if is_same and not record.is_random:
            record.fits = None
            return at, 1.0
        if record.fits is None:  # the last move only polished a loss that has since been changed
            record.fits = Fits(at.loss, at.loss)
            return at, None
        if not record.gain > objective.noise(record.origin_loss):
            return at, None

        confirmed = self._confirmed_share(at, record.origin, end_loss)
        if confirmed is None:  # the loss is the same, and the program has moved the parameters
            record.fits = None
            return at, None
        record.note_verdict(at.loss, confirmed, is_as_left=at.x_max == end_size)
        max_iter = math.inf if record.is_random else self._options.max_iter
        if record.fits.chase_noise(at.loss, record.removed, max_iter):
            at = self._begin_averaging(at)
        return at, confirmed

    def _confirmed_share(self, at: Point, origin: Tensor, end_loss: float) -> float | None:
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
        at_origin = self._visit(self._objective.within_bounds(origin))
        if at_origin.loss == record.origin_loss:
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
            earlier = self._visit(objective.within_bounds(anchor))
            # Overfitting blows weights up, so even a higher loss is the better start, unless this
            # draw has gained more from those fits than their own draws did.
            if earlier.finite and earlier.loss < at.loss + record.unpaid_gain:
                at = earlier
        state.forget()
        state.averaging = Averaging.new(objective, record.gain)
        return at

    def _visit(self, x: Tensor) -> Point:
        """Evaluate a copy of x, so that nothing takes this call's graph for that of x."""
        try:
            return self._objective.visit(x.clone())
        except ParametersEditedError:
            self._state.edited = True
            return self._objective.visit(x.clone())


def start_draw(objective: Objective, state: SolverState, options: Options) -> Point:
    """Evaluate a new draw: at the iterate of the averaged steps, or where the parameters stand."""
    averaging = state.averaging
    if averaging is None or state.edited or not (options.judges_draws and options.may_move):
        return objective.start()
    at = objective.start_beside(averaging.offset)
    if at is None:
        averaging.retreat()
    return at or objective.start()
