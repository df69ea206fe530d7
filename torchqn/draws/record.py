"""`redraw` for the optimizers that take one draw of the random numbers for a whole call.

What the draws so far have shown: does fitting one draw also help the next?

A fit is a run of the optimizer's own method on one draw. Its gain is the fall in that draw's loss.
The share of the gain that the next draw confirms is the fall in the next draw's loss over the same
move, divided by the gain: 1 if the draws agree, and 0 or less if the fit has only chased noise.
"""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchqn.core.closure import Draw
from torchqn.core.result import Result, Status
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
_FLAT_AGREEMENT = 1 / 32
# Batches that are picked at random may come twice, but seldom this many times more.
_AGREEMENTS_TO_SETTLE = 3

# A draw of random numbers gets few iterations at first, since overfitting it can do lasting harm.
_FIRST_ITERATIONS = 4
_MOST_ITERATIONS = 64

# A fit that removes this much of its draw's loss has memorised the draw.
_MEMORISED = 0.97
# One poor move proves nothing, since a loss that is changed on purpose may turn once.
_LEAST_PATIENCE = 2
# Short fits overfit little and cost little, so while they do no harm they get this many iterations.
_PATIENT_ITERATIONS = 50
# Fitting goes on across a plateau until its unconfirmed gains add up to this multiple of the loss,
# or for this many draws. Physics-informed networks cross such plateaus, and then gain many digits.
_TOLERATED_WASTE = 2.0
_LONGEST_PLATEAU = 30
_MOST_TAKEN_BACK = 10  # fits, so that what they did gain is quickly gained again
# Fitting is tried again only if its last fit removed less of the loss than this, and so was safe.
_SAFE_TO_RETRY = 0.5
_FIRST_RETRY = 100  # averaged steps; each later retry waits four times as long

# Two gradients at one point count as the same if their largest entries agree to this share.
_SAME_GRADIENT = 1e-3


def is_alike(g_max: float, other_g_max: float) -> bool:
    return math.isclose(g_max, other_g_max, rel_tol=_SAME_GRADIENT)


@dataclass
class Fits:
    """The evidence from an unbroken series of fits, each on a loss that differed from the last."""

    first_loss: float
    best_loss: float  # the lowest that two draws in a row began below, counting only clear falls
    last_loss: float = -math.inf  # with which the latest draw began
    count: int = 0  # of fits that a later draw has judged
    best_at: int = 0  # the count at that loss
    waste: float = 0.0  # the sum of the gains since then
    mean_confirmed: float = 0.0
    unconfirmed: int = 0  # fits in a row that were poorly confirmed
    is_doubted: bool = False  # some move was not well confirmed

    def note(self, loss: float, gain: float, confirmed: float) -> None:
        """Enter a fit with this gain, of which a draw that began at `loss` confirmed a share."""
        self.count += 1
        weight = max(1 / self.count, _NEWEST_SHARE_WEIGHT)
        self.mean_confirmed += weight * (min(max(confirmed, -1.0), 1.0) - self.mean_confirmed)
        self.unconfirmed = self.unconfirmed + 1 if confirmed < _POORLY_CONFIRMED else 0
        self.is_doubted |= confirmed <= WELL_CONFIRMED
        self.waste += gain
        # The loss of a new draw scatters by about as much as a fit gains, and one may be lucky.
        sustained = max(loss, self.last_loss)
        self.last_loss = loss
        if sustained < self.best_loss - gain / 2:
            self.best_loss = sustained
            self.best_at = self.count
            self.waste = 0.0

    def chase_noise(self, loss: float, removed: float, max_iter: float) -> bool:
        """Whether to give up fitting.

        Args:
            loss: That of the newest draw.
            removed: The share of its draw's loss that the last fit removed.
            max_iter: The iterations of each fit, if the program chose them, and else infinity.
        """
        if self.mean_confirmed >= _POORLY_CONFIRMED:
            return False
        patience = _LEAST_PATIENCE
        if self.mean_confirmed > -_POORLY_CONFIRMED:
            patience = max(patience, int(_PATIENT_ITERATIONS / max_iter))
        if removed >= _MEMORISED and self.unconfirmed >= patience:
            return True
        # Late in a good run most of each move is noise, and yet the loss keeps falling. So wait
        # as long for the next improvement as the last one took to come.
        waited = self.count - self.best_at
        if waited < max(patience, self.best_at):
            return False
        # A constant in the loss adds nothing to what has been gained.
        level = min(abs(loss), self.first_loss - self.best_loss)
        return self.waste >= _TOLERATED_WASTE * level or waited >= _LONGEST_PLATEAU


@dataclass
class DrawRecord:
    """All that is carried from one draw to the next, apart from the averaged steps' own state."""

    numbers: bytes | None = None  # the generators' state for the latest draw, if it took any
    is_random: bool = False  # two draws of random numbers have given different losses
    agreements: float = 0  # draws in a row that gave the same loss as the one before
    agreed_on_a_slope: bool = False  # one of those had a gradient that was not zero
    solves_each_step: bool = False  # the program seems to mean each step's loss for its own sake
    has_new_data: bool = False  # between steps the loss changes by more than its random numbers
    iterations: int = _FIRST_ITERATIONS  # that a draw of random numbers is worth
    failed_draws: int = 0  # in a row, on which the method found no step at all
    next_retry: int = _FIRST_RETRY
    first_size: float = 0.0  # ‖x‖∞ before the first draw

    # The latest move: where a fit began, the loss there, and the fit's gain.
    origin: Tensor | None = None
    origin_loss: float = 0.0
    gain: float = 0.0
    has_converged: bool = False
    # The latest draw's loss, ‖g‖∞ and ‖x‖∞ where the move ended, if that point was evaluated.
    end: list[float] | None = None

    # The latest fits that have not paid: where they began, their number, and their gains.
    anchor: Tensor | None = None
    unpaid: int = 0
    unpaid_gain: float = 0.0

    fits: Fits | None = None  # None if the latest fit went on with the loss of the one before

    @property
    def removed(self) -> float:
        """The share of its draw's loss that the latest fit removed."""
        return self.gain / abs(self.origin_loss) if self.origin_loss else 0.0

    @property
    def was_solved_exactly(self) -> bool:
        """Whether the latest fit converged, and left next to nothing of its loss."""
        return self.has_converged and self.removed >= _MEMORISED

    @property
    def may_retry_fitting(self) -> bool:
        return self.removed < _SAFE_TO_RETRY

    @property
    def is_noisy(self) -> bool:
        """Whether the draws disagree so much that no one of them can prove a point a minimum."""
        is_doubted = self.fits is not None and self.fits.is_doubted
        return self.is_random or (is_doubted and not self.solves_each_step)

    @property
    def has_settled(self) -> bool:
        """Whether the loss has stayed the same for so long that it is no random draw any more."""
        return not self.is_random and self.agreements >= _AGREEMENTS_TO_SETTLE

    def note_agreement(self, agrees: bool, at: Point) -> None:
        """Enter whether a new draw has the loss at this point that the last one had."""
        self.agreed_on_a_slope = agrees and (self.agreed_on_a_slope or at.g_max > 0)
        weight = 1 if self.agreed_on_a_slope else _FLAT_AGREEMENT
        self.agreements = self.agreements + weight if agrees else 0
        self.is_random &= self.agreements < _AGREEMENTS_AFTER_NOISE

    def has_run_away(self, at: Point, eps: float) -> bool:
        """Whether the draws together have carried x out of every plausible range."""
        return at.x_max > max(self.first_size, 1.0) / eps**2

    def note_fit(self, start: Point, end: Point, has_converged: bool) -> None:
        if self.origin is None:
            self.first_size = start.x_max
        self.origin = start.x
        self.origin_loss = start.loss
        self.gain = start.loss - end.loss
        self.has_converged = has_converged
        if self.fits is None:
            self.anchor = None
        self.note_end(end)

    def note_verdict(self, loss: float, confirmed: float, is_as_left: bool) -> None:
        """Enter a new draw's first loss, and the share of the latest fit's gain that it confirmed.

        `is_as_left` is false if the program has moved the parameters since, which must stand.
        """
        assert self.fits is not None
        self.fits.note(loss, self.gain, confirmed)
        if confirmed > WELL_CONFIRMED:
            self.iterations = min(2 * self.iterations, _MOST_ITERATIONS)
        has_memorised = abs(self.origin_loss - self.gain) < (1 - _MEMORISED) * abs(loss)
        has_paid = confirmed > WELL_CONFIRMED and loss <= self.fits.best_loss and not has_memorised
        if has_paid or not is_as_left:
            self.anchor = None
        elif self.anchor is None or self.fits.count == 1 or self.unpaid == _MOST_TAKEN_BACK:
            self.anchor = self.origin
            self.unpaid = 1
            self.unpaid_gain = self.gain
        else:
            self.unpaid += 1
            self.unpaid_gain += self.gain

    def note_end(self, point: Point | None) -> None:
        self.end = None if point is None else [point.loss, point.g_max, point.x_max]

    def ended_at(self, point: Point, eps: float) -> bool:
        """Whether this point has the loss and the gradient with which the latest move ended."""
        if self.end is None:
            return False
        loss, g_max, _ = self.end
        has_same_loss = abs(point.loss - loss) <= loss_noise(loss, eps)
        return has_same_loss and is_alike(point.g_max, g_max)

    def state(self) -> dict[str, Any]:
        return {**vars(self), "fits": None if self.fits is None else asdict(self.fits)}

    @classmethod
    def loaded(cls, space: Space, state: dict[str, Any]) -> "DrawRecord":
        vectors = {name: space.adopt(v) for name, v in state.items() if isinstance(v, Tensor)}
        fits = None if state["fits"] is None else Fits(**state["fits"])
        return cls(**{**state, **vectors, "fits": fits})


_Result = TypeVar("_Result", bound=Result)

_ONE_DRAW = (
    "The closure is random, and this point is the best for one draw of its random numbers, which "
    "proves nothing of the others. Call step() in a loop to go through many draws, or pass "
    "redraw='never' if one draw is the loss that you mean."
)


class HeldClosure:
    """A closure whose calls all see one draw, unless `redraw` is "call"."""

    def __init__(
        self, function: Callable[[], Any], redraw: str, device: torch.device, numbers: bytes | None
    ) -> None:
        """`numbers` are those of the last call, which only `redraw="never"` takes up again."""
        self._function = function
        self._redraw = redraw
        self._draw = Draw.for_call(device, redraw, numbers)

    def __call__(self) -> Any:
        return self._draw.call(self._function)

    @property
    def numbers(self) -> bytes | None:
        """What must be kept for the next call."""
        return self._draw.start if self._redraw == "never" else None

    def qualify(self, result: _Result, is_step: bool, size_of: Callable[[Any], Tensor]) -> _Result:
        """Withdraw a success if other draws differ. `size_of` sums up what the closure returns."""
        if not (result.success and self._redraw == "auto" and self._draw.is_random):
            return result
        sizes = []
        for _ in range(1 + AGREEMENTS_FOR_SUCCESS):
            with torch.enable_grad():
                sizes.append(size_of(self()).detach())
            self._draw.renew()
            tolerance = torch.finfo(sizes[0].dtype).eps ** 0.5
            if not torch.allclose(sizes[0], sizes[-1], rtol=tolerance, atol=0.0):
                status = Status.MAX_ITER if is_step else Status.NOISE_LIMIT
                result = replace(result, status=status, success=False, message=_ONE_DRAW)
                break
        return replace(result, n_eval=result.n_eval + len(sizes))


@dataclass
class TrainingState(SolverState):
    """A solver's state with what it has learnt of the draws: all that a checkpoint holds."""

    draws: DrawRecord = field(default_factory=DrawRecord)
    averaging: Averaging | None = None  # while each draw gets one short step

    def forget_draws(self) -> None:
        """Only the random numbers stay, which `redraw="never"` holds for the whole run."""
        self.draws = DrawRecord(self.draws.numbers)
        self.averaging = None

    def draws_span(self, trained: list[int], space: Space) -> bool:
        """Whether what has been learnt of the draws, if anything, is about this very vector."""
        origin = self.draws.origin
        if origin is None:
            return True
        vector = len(origin), origin.dtype, origin.device
        return self.trained == trained and vector == (space.n, space.dtype, space.device)
