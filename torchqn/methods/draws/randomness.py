"""Do the random numbers that a closure takes change its loss, and is that all that changes it?"""

from torchqn.device.space import Point
from torchqn.methods.draws.record import AGREEMENTS_FOR_SUCCESS, is_alike
from torchqn.methods.options import Options
from torchqn.methods.state import SolverState
from torchqn.problem.closure.objective import Objective

CALLS_FOR_A_COMPARISON = 2  # the comparison itself, and one trial for the search after it
# A step of no more iterations than the default may be one of a loop over batches.
USUAL_STEP = 20


class Randomness:
    """Answers both questions for one call of `step` or `solve`, after its first evaluation.

    Attributes:
        takes_numbers: Whether that evaluation drew from torch's generators, on any rank.
    """

    def __init__(self, objective: Objective, options: Options, state: SolverState) -> None:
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
