"""Letting each new draw judge the last move, and so choosing between fits and averaged steps."""

import math

from torch import Tensor

from torchqn.convergence.progress import REORDERING
from torchqn.device.space import Point
from torchqn.methods.draws.averaging import Averaging
from torchqn.methods.draws.randomness import CALLS_FOR_A_COMPARISON, USUAL_STEP
from torchqn.methods.draws.record import WELL_CONFIRMED, Fits
from torchqn.methods.faults import find_fault
from torchqn.methods.options import Options
from torchqn.methods.state import SolverState
from torchqn.problem.closure.inspection import Fault
from torchqn.problem.closure.objective import Objective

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


class Judge:
    """Reviews the draws of one call of `step` or `solve`.

    Attributes:
        hint: A warning, if it was not clear whether the changes in the loss are noise.
    """

    def __init__(self, objective: Objective, options: Options, state: SolverState) -> None:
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


def start_draw(objective: Objective, state: SolverState, options: Options) -> Point:
    """Evaluate a new draw: at the iterate of the averaged steps, or where the parameters stand."""
    averaging = state.averaging
    if averaging is None or not (options.judges_draws and options.may_move):
        return objective.start()
    at = objective.start_beside(averaging.offset_from)
    if at is None:
        averaging.retreat()
    return at or objective.start()
