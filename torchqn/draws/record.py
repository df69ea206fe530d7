"""What the draws so far have shown: does fitting one draw also help the next?

A fit is a run of the optimizer's own method on one draw. Its *gain* is the fall in that draw's
loss. The *confirmed share* is the fall in the next draw's loss over the same move, divided by the
gain. It is 1 if the draws agree, and 0 or less if the fit has only followed noise.

`DrawRecord` holds the latest move, and `FitSeries` sums up the shares. The names of the fields of
both are keys in checkpoints, and so must stay.
"""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

from torch import Tensor

from torchqn.core.loop import SUM_ORDER_MARGIN, is_out_of_range
from torchqn.core.result import FAILURES, Status
from torchqn.core.state import SolverState
from torchqn.core.vectors import Point, Space, loss_noise
from torchqn.draws.averaging import Averaging

# Above this share a move is good as it stands. For a quadratic loss it means that the next draw
# would have stopped no earlier than at four fifths of the move.
WELL_CONFIRMED = 0.6
# Below this mean share, the noise in a move is about as large as the signal.
_POORLY_CONFIRMED = 0.3
_NEWEST_SHARE_WEIGHT = 0.5  # in that mean

# A closure may take random numbers that do not change its loss, as a DataLoader does. A success
# needs this many draws that agree, which even a single toss of a coin gives only once in 32 runs.
AGREEMENTS_FOR_SUCCESS = 5
# Once draws have differed, a long run of them must not agree for so many by chance.
_AGREEMENTS_AFTER_NOISE = 20
# Draws with no gradient agree easily, as most batches of a hinge loss do, and count this little.
_WEIGHT_OF_FLAT_AGREEMENT = 1 / 32
# Batches that are picked at random may come twice, but seldom this many times more.
_AGREEMENTS_OF_FIXED_LOSS = 3
# Two gradients at one point count as the same if their largest entries agree to this share.
_GRADIENT_AGREEMENT = 1e-3

# A draw of random numbers gets few iterations at first, since overfitting it can do lasting harm.
# Each well-confirmed fit doubles them.
_FIRST_ITERATIONS = 4
_MOST_ITERATIONS = 64

# A fit that removes this share of its draw's loss has memorised the draw.
_MEMORISED = 0.97
# One poor move proves nothing, since a loss that is changed on purpose may turn once.
_LEAST_PATIENCE = 2
# Short fits overfit little and cost little, so while they do no harm they get this many iterations.
_PATIENCE_IN_ITERATIONS = 50
# Fitting goes on across a plateau until its unconfirmed gains add up to this multiple of the loss,
# or for this many draws. Physics-informed networks cross such plateaus, and then gain many digits.
_MOST_UNCONFIRMED_GAIN = 2.0
_LONGEST_PLATEAU = 30
_MOST_FITS_TAKEN_BACK = 10  # so that what they did gain is quickly gained again
# Fitting is tried again only if its last fit removed less of the loss than this, and so was safe.
_SAFE_TO_RETRY = 0.5
_STEPS_BEFORE_FIRST_RETRY = 100  # averaged ones; each later retry waits four times as long


@dataclass
class DrawRecord:
    """All that is carried from one draw to the next, apart from the averaged steps' own state.

    Attributes:
        numbers: The state of the random number generators for the latest draw, if it took any.
        is_random: Two draws of random numbers have given different losses.
        agreements: The draws in a row that gave the same loss as the one before.
        agreed_on_a_slope: One of those had a gradient that was not zero.
        solves_each_step: The program seems to mean each step's loss for its own sake.
        has_new_data: Between steps the loss changes by more than its random numbers.
        iterations: How many a draw of random numbers is worth.
        failed_draws: The draws in a row on which the method found no step at all.
        next_retry: The count of averaged steps from which fitting may be tried again.
        first_size: ‖x‖∞ before the first draw.
        origin: The x at which the latest fit began.
        origin_loss: Its draw's loss there.
        gain: The fall in that loss over the fit.
        has_converged: That fit ended in a success.
        end: The latest draw's loss, ‖g‖∞ and ‖x‖∞ where its move ended, if it was evaluated there.
        anchor: The x before the latest fits that did not help, to which the run may go back.
        unhelpful_fits: The number of those fits.
        unhelpful_gain: The sum of their gains.
        fits: The series that the latest fit belongs to. It is None if that fit went on with the
            loss of the one before.
    """

    numbers: bytes | None = None
    is_random: bool = False
    agreements: float = 0
    agreed_on_a_slope: bool = False
    solves_each_step: bool = False
    has_new_data: bool = False
    iterations: int = _FIRST_ITERATIONS
    failed_draws: int = 0
    next_retry: int = _STEPS_BEFORE_FIRST_RETRY
    first_size: float = 0.0

    origin: Tensor | None = None
    origin_loss: float = 0.0
    gain: float = 0.0
    has_converged: bool = False
    end: list[float] | None = None

    anchor: Tensor | None = None
    unhelpful_fits: int = 0
    unhelpful_gain: float = 0.0

    fits: "FitSeries | None" = None

    @property
    def share_removed(self) -> float:
        """The share of its draw's loss that the latest fit removed."""
        return self.gain / abs(self.origin_loss) if self.origin_loss else 0.0

    @property
    def was_solved_exactly(self) -> bool:
        """Whether the latest fit converged, and left next to nothing of its loss."""
        return self.has_converged and self.share_removed >= _MEMORISED

    @property
    def may_retry_fitting(self) -> bool:
        """Whether the latest fit was so mild that another could not overfit much."""
        return self.share_removed < _SAFE_TO_RETRY

    @property
    def is_noisy(self) -> bool:
        """Whether the draws disagree so much that no one of them can prove a point a minimum."""
        draws_disagree = self.fits is not None and self.fits.has_unconfirmed_fit
        return self.is_random or (draws_disagree and not self.solves_each_step)

    @property
    def has_stopped_changing(self) -> bool:
        """Whether the loss has stayed the same for so long that it is no random draw any more."""
        return not self.is_random and self.agreements >= _AGREEMENTS_OF_FIXED_LOSS

    def has_run_away(self, point: Point, eps: float) -> bool:
        """Return whether the draws together have carried x out of every plausible range."""
        return bool(is_out_of_range(point.x_max, self.first_size, eps))

    def is_new_loss(self, point: Point, eps: float) -> bool:
        """Return whether there was a move before this point, and it ended on another loss."""
        if self.origin is None or self.end is None:
            return False
        rounding = SUM_ORDER_MARGIN * eps * abs(point.loss)
        return not (abs(point.loss - self.end[0]) <= rounding or self.ended_at(point, eps))

    def ended_at(self, point: Point, eps: float) -> bool:
        """Return whether this point has the loss and gradient with which the latest move ended."""
        if self.end is None:
            return False
        loss, g_max, _ = self.end
        has_same_loss = abs(point.loss - loss) <= loss_noise(loss, eps)
        return has_same_loss and gradients_agree(point.g_max, g_max)

    def note_same_loss(self, point: Point) -> float | None:
        """Record a start on a loss that is not new, and return the confirmed share, if any."""
        if self.origin is None or self.end is None:  # there has been no move to judge
            self.fits = FitSeries(point.loss, point.loss)
            return None
        self.note_agreement(True, point)
        self.fits = None
        return 1.0

    def note_agreement(self, agrees: bool, point: Point) -> None:
        """Record whether a new draw has the loss at this point that the last one had."""
        self.agreed_on_a_slope = agrees and (self.agreed_on_a_slope or point.g_max > 0)
        weight = 1 if self.agreed_on_a_slope else _WEIGHT_OF_FLAT_AGREEMENT
        self.agreements = self.agreements + weight if agrees else 0
        if self.agreements >= _AGREEMENTS_AFTER_NOISE:
            self.is_random = False

    def note_fit(self, start: Point, end: Point, status: Status, has_moved: bool) -> None:
        """Record a fit that has just ended, for the next draw to judge."""
        if self.origin is None:
            self.first_size = start.x_max
        self.origin = start.x
        self.origin_loss = start.loss
        self.gain = start.loss - end.loss
        self.has_converged = status.success
        has_failed = status in FAILURES and not has_moved
        self.failed_draws = self.failed_draws + 1 if has_failed else 0
        if self.fits is None:
            self.anchor = None
        self.note_end(end)

    def note_end(self, point: Point | None) -> None:
        """Record where the latest move ended. None means that it was not evaluated there."""
        self.end = None if point is None else [point.loss, point.g_max, point.x_max]

    def note_confirmation(self, loss: float, confirmed: float, is_untouched: bool) -> None:
        """Record a new draw's judgement of the latest fit, and whether that may be taken back.

        Args:
            loss: The new draw's first loss.
            confirmed: The share of the fit's gain that it confirms.
            is_untouched: False if the program has moved the parameters since, which must stand.
        """
        assert self.fits is not None
        self.fits.add(loss, self.gain, confirmed)
        is_confirmed = confirmed > WELL_CONFIRMED
        if is_confirmed:
            self.iterations = min(2 * self.iterations, _MOST_ITERATIONS)
        has_memorised = abs(self.origin_loss - self.gain) < (1 - _MEMORISED) * abs(loss)
        has_helped = is_confirmed and loss <= self.fits.best_loss and not has_memorised
        if has_helped or not is_untouched:
            self.anchor = None
        elif (
            self.anchor is None
            or self.fits.count == 1
            or self.unhelpful_fits == _MOST_FITS_TAKEN_BACK
        ):
            self.anchor = self.origin
            self.unhelpful_fits = 1
            self.unhelpful_gain = self.gain
        else:
            self.unhelpful_fits += 1
            self.unhelpful_gain += self.gain

    def state(self) -> dict[str, Any]:
        """Return the entries for a checkpoint."""
        return {**vars(self), "fits": None if self.fits is None else asdict(self.fits)}

    @classmethod
    def loaded(cls, space: Space, state: dict[str, Any]) -> "DrawRecord":
        """Rebuild a record from what `state` has returned, with its vectors in this space."""
        vectors = {name: space.adopt(v) for name, v in state.items() if isinstance(v, Tensor)}
        fits = None if state["fits"] is None else FitSeries(**state["fits"])
        return cls(**{**state, **vectors, "fits": fits})


@dataclass
class FitSeries:
    """The evidence from an unbroken series of fits, each on a loss that differed from the last.

    Attributes:
        first_loss: The loss with which the series began.
        best_loss: The lowest that two draws in a row began below, counting only clear falls.
        last_loss: The loss with which the latest draw began.
        count: The fits that a later draw has judged.
        best_at: That count when `best_loss` was reached.
        lost_gain: The sum of the fits' gains since then, none of which has lasted.
        mean_confirmed: A running mean of the confirmed shares, each clipped to [−1, 1].
        unconfirmed: The fits in a row that were poorly confirmed.
        has_unconfirmed_fit: Some fit was not well confirmed.
    """

    first_loss: float
    best_loss: float
    last_loss: float = -math.inf
    count: int = 0
    best_at: int = 0
    lost_gain: float = 0.0
    mean_confirmed: float = 0.0
    unconfirmed: int = 0
    has_unconfirmed_fit: bool = False

    def add(self, loss: float, gain: float, confirmed: float) -> None:
        """Record a fit with this gain, of which a draw that began at `loss` confirmed a share."""
        self.count += 1
        weight = max(1 / self.count, _NEWEST_SHARE_WEIGHT)
        self.mean_confirmed += weight * (min(max(confirmed, -1.0), 1.0) - self.mean_confirmed)
        self.unconfirmed = self.unconfirmed + 1 if confirmed < _POORLY_CONFIRMED else 0
        self.has_unconfirmed_fit |= confirmed <= WELL_CONFIRMED
        self.lost_gain += gain
        # The loss of a new draw scatters by about as much as a fit gains, and one may be lucky.
        sustained_loss = max(loss, self.last_loss)
        self.last_loss = loss
        if sustained_loss < self.best_loss - gain / 2:
            self.best_loss = sustained_loss
            self.best_at = self.count
            self.lost_gain = 0.0

    def only_follows_noise(self, loss: float, share_removed: float, max_iter: float) -> bool:
        """Return whether to give up fitting.

        Args:
            loss: That of the newest draw.
            share_removed: The share of its draw's loss that the last fit removed.
            max_iter: The iterations of each fit, if the program chose them, and else infinity.
        """
        if self.mean_confirmed >= _POORLY_CONFIRMED:
            return False
        patience = _LEAST_PATIENCE  # in fits
        does_no_harm = self.mean_confirmed > -_POORLY_CONFIRMED
        if does_no_harm:
            patience = max(patience, int(_PATIENCE_IN_ITERATIONS / max_iter))
        if share_removed >= _MEMORISED and self.unconfirmed >= patience:
            return True
        # Late in a good run most of each move is noise, and yet the loss keeps falling. So wait
        # as long for the next improvement as the last one took to come.
        fits_since_best = self.count - self.best_at
        if fits_since_best < max(patience, self.best_at):
            return False
        # A constant in the loss adds nothing to what has been gained.
        loss_size = min(abs(loss), self.first_loss - self.best_loss)
        has_lost_too_much = self.lost_gain >= _MOST_UNCONFIRMED_GAIN * loss_size
        return has_lost_too_much or fits_since_best >= _LONGEST_PLATEAU


@dataclass
class TrainingState(SolverState):
    """A solver's state, with what it has learnt of the draws. A checkpoint holds just this."""

    draws: DrawRecord = field(default_factory=DrawRecord)
    averaging: Averaging | None = None  # set while each draw gets one short step

    def forget_draws(self) -> None:
        """Forget all but the random numbers, which `redraw="never"` holds for the whole run."""
        self.draws = DrawRecord(self.draws.numbers)
        self.averaging = None

    def draws_apply_to(self, trained: list[int], space: Space) -> bool:
        """Return whether what has been learnt of the draws, if anything, is about this vector."""
        origin = self.draws.origin
        if origin is None:
            return True
        return (
            self.trained == trained
            and len(origin) == space.n
            and origin.dtype == space.dtype
            and origin.device == space.device
        )


def gradients_agree(g_max: float, other_g_max: float) -> bool:
    """Return whether two gradients at one point are the same, as far as their ‖g‖∞ show."""
    return math.isclose(g_max, other_g_max, rel_tol=_GRADIENT_AGREEMENT)
