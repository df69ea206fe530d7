"""Letting each new draw judge the last move, and so choosing between fits and averaged steps."""

import math

from torch import Tensor

from torchqn.device.space import Point
from torchqn.methods.draws.averaging import Averaging
from torchqn.methods.draws.randomness import CALLS_FOR_A_COMPARISON
from torchqn.methods.draws.record import WELL_CONFIRMED, Fits
from torchqn.methods.faults import find_fault
from torchqn.methods.options import Options
from torchqn.methods.state import SolverState
from torchqn.problem.closure.inspection import Fault
from torchqn.problem.closure.objective import Objective

# A program that asks for more iterations than this means each step to minimise its own loss.
_LONGEST_STEP_OF_A_BATCH = 100
_RETRY_BACKOFF = 4  # the factor on the wait for the next try at fitting


class Judge:
    """Reviews the draws of one call of `step` or `solve`."""

    def __init__(self, objective: Objective, options: Options, state: SolverState) -> None:
        self._objective = objective
        self._options = options
        self._state = state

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
        """Whether noise has turned out not to be what limits progress, and a new try is due."""
        record = self._state.draws
        if averaging.is_drifting and record.may_retry_fitting:
            is_due = averaging.count >= record.next_retry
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
        gives_up = record.fits.chase_noise(at.loss, record.removed, max_iter)
        # No average holds of iterates that the closure itself moves.
        if gives_up and not self._state.edited:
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
        at_origin = self._objective.revisit(origin)
        if abs(at_origin.loss - record.origin_loss) <= self._objective.noise(at_origin.loss):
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
            earlier = objective.revisit(anchor)
            # Overfitting blows weights up, so even a higher loss is the better start, unless this
            # draw has gained more from those fits than their own draws did.
            if earlier.finite and earlier.loss < at.loss + record.unpaid_gain:
                at = earlier
        state.forget()
        state.averaging = Averaging.new(objective, record.gain)
        return at


def start_draw(objective: Objective, state: SolverState, options: Options) -> Point:
    """Evaluate a new draw: at the iterate of the averaged steps, or where the parameters stand."""
    averaging = state.averaging
    if averaging is None or not (options.judges_draws and options.may_move):
        return objective.start()
    at = objective.start_beside(averaging.offset)
    if at is None:
        averaging.retreat()
    return at or objective.start()
