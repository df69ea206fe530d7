"""Watching a run's progress, from scalars alone: is it done, stalled, crawling or running away?"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchqn.convergence.zeros import counts_as_zero, has_vanished
from torchqn.device.ranks import Ranks
from torchqn.device.rowwise import Each, Rowwise, larger, negation, smaller, where
from torchqn.device.space import loss_noise

RUNNING = 0  # the code of a problem that has no `Status` yet
_FIRST_REVIEW = 160  # iterations; the next review comes after four times as many
_LAST_DIGITS = 8  # a step of so few roundings of x that gains nothing is the last one
_OUTWARDS = 1.01  # a factor on ‖x‖∞ that no polishing of the last digits reaches
_CREEPING = 1.001  # the same at a loss of zero, which an exponential reaches in many equal steps
_DECAY = 0.75  # of the loss, that each of those leaves at most. A network at its floor is slower
REORDERING = 16  # the most by which one sum's rounding errors differ from order to order
_RESTARTS = 2  # in a row that gain nothing


@dataclass
class Monitor(Rowwise):
    """The record of progress on one loss. It lasts across steps while the loss stays the same.

    Each field is a number for one problem, and a tensor for a batch. `which` chooses the problems
    that a call is about.
    """

    first_loss: Each
    first_size: Each  # ‖x‖∞ at the start
    reach: Each  # the largest ‖x‖∞ so far
    loss: Each  # this and the next two identify the latest point
    g_max: Each
    x_max: Each
    best_loss: Each
    best_gradient: Each
    iterations: Each = 0
    idle: Each = 0  # iterations since the loss or the gradient last improved
    stalled: Each = False  # the point is to be judged before the run goes on
    drifts: Each = 0  # steps that carried x outwards, with no gain that the loss could show
    drifting: Each = False  # `stalled` only because of those, so the run could well go on
    stall_loss: Each = math.inf  # the lowest loss at a stall
    stall_prediction: Each = math.inf  # the least that a Newton step predicted at a stall
    futile_restarts: Each = 0
    examination_calls: Each = 0  # of the closure, that an optimizer has spent on judging points
    verdict: Each = RUNNING  # the code of the `Status` that the point was given
    next_review: Each = _FIRST_REVIEW  # the iteration at which to ask whether the run crawls
    halfway_gradient: Each = math.nan  # after half of those iterations
    late_loss: Each = math.nan  # after seven eighths of them

    @classmethod
    def at(cls, loss: Each, g_max: Each, x_max: Each) -> "Monitor":
        return cls(loss, x_max, x_max, loss, g_max, x_max, loss, g_max)

    def for_rows(self, like: Tensor) -> "Monitor":
        """The same, with a tensor like this one in every field."""
        kinds = {bool: torch.bool, int: torch.int64, float: like.dtype}

        def spread(value: Each) -> Tensor:
            if isinstance(value, Tensor):
                return value.clone()
            return torch.full_like(like, value, dtype=kinds[type(value)])

        return Monitor(*map(spread, vars(self).values()))

    @property
    def extent(self) -> Each:
        return extent(self.x_max, self.reach)

    @property
    def gain(self) -> Each:
        return larger(self.first_loss - self.loss, 0.0)

    def continues_at(self, loss: float, g_max: float, x_max: float, eps: float) -> bool:
        """Whether a step starts where the last one ended, on the same loss as far as scalars tell.

        A GPU adds in another order each time. That changes the last digits of a loss, and all
        those of a gradient at a minimum, but not its size.
        """
        rounding = REORDERING * eps * (abs(loss) + eps * self.gain)
        alike = abs(loss - self.loss) <= rounding and g_max <= REORDERING * self.g_max
        return bool(alike and x_max == self.x_max)

    def is_exactly_at(self, loss: float, g_max: float) -> bool:
        return (loss, g_max) == (self.loss, self.g_max)

    def has_changed(self, loss: float, g_max: float, eps: float) -> bool:
        """Whether a step starts on another loss, by more than a sum in another order explains."""
        if loss == self.loss == 0:  # as on any two batches that are fitted
            return bool(g_max != self.g_max)
        return bool(abs(loss - self.loss) > loss_noise(loss, eps))

    def record(
        self,
        loss: Each,
        g_max: Each,
        x_max: Each,
        s_max: Each,
        eps: float,
        coarse_eps: float,
        which: Each = True,
    ) -> None:
        """Take note of a move by s to a point, and of whether progress has stalled.

        `eps` is the vector's, and `coarse_eps` that of the coarsest parameter or loss.
        """
        if which is False:
            return
        # A rise beyond rounding, which a fixed step allows, also starts the count anew.
        rose = loss > self.loss + loss_noise(loss, coarse_eps)
        changed = (loss < self.best_loss - 4 * eps * abs(loss)) | rose
        improved, unchanged = changed | (g_max < 0.9 * self.best_gradient), negation(changed)
        count, idle = self.iterations + 1, where(improved, 0, self.idle + 1)
        # A constant that hides most of what was gained may hide what is still to gain.
        shows_gains = self.first_loss - loss > 16 * eps ** (1 / 3) * abs(loss)
        drift = unchanged & (x_max > _OUTWARDS * self.reach) & shows_gains
        was_zero = counts_as_zero(self.loss, self.first_loss, eps)
        is_decaying = (loss <= _DECAY * self.loss) & (x_max > _CREEPING * self.reach)
        drift = drift | (was_zero & is_decaying)
        drifts = self.drifts + drift
        # A problem that has taken long improves its gradient less regularly.
        idles = (idle >= 4 + count // 10) | (idle >= 50)
        at_rest = unchanged & (s_max <= _LAST_DIGITS * eps * x_max)
        reach = larger(self.reach, x_max)
        fading = has_vanished(abs(loss), abs(self.first_loss), s_max, extent(x_max, reach), eps)
        stalled = idles | at_rest | fading
        drifting = drift & (drifts & self.drifts == 0) & negation(stalled)  # the 1st, 2nd, 4th, …
        noted = {
            "loss": loss,
            "g_max": g_max,
            "x_max": x_max,
            "reach": reach,
            "best_loss": where(changed, loss, self.best_loss),
            "best_gradient": where(improved, g_max, self.best_gradient),
            "iterations": count,
            "idle": idle,
            "drifts": drifts,
            "drifting": drifting,
            "stalled": stalled | drifting,
            "halfway_gradient": where(2 * count == self.next_review, g_max, self.halfway_gradient),
            "late_loss": where(count == self.next_review * 7 // 8, loss, self.late_loss),
        }
        if which is not True:
            noted = {name: where(which, new, getattr(self, name)) for name, new in noted.items()}
        vars(self).update(noted)

    def has_run_away(self, eps: float, largest: float) -> Each:
        """Whether x or the loss has left every plausible range. `largest` is x's dtype's."""
        size, far = self.first_size, eps**-2
        too_far = smaller(larger(size, 1.0) * far, larger(size, largest / 4))
        return (self.reach > too_far) | (self.loss < -larger(abs(self.first_loss), 1.0) * far * far)

    def has_plunged(self, eps: float) -> Each:
        """Whether the loss has fallen so far below zero that rounding would stall any run."""
        return self.loss < -larger(abs(self.first_loss), 1.0) / eps**0.5

    def has_gained(self, loss: Each, predicted: Each, eps: float) -> Each:
        """Whether either is clearly lower than at every earlier stall."""
        lower = loss < self.stall_loss - loss_noise(loss, eps)
        return lower | (predicted < self.stall_prediction / 4)

    def note_stall(
        self, which: Tensor, futile: Tensor, loss: Tensor, predicted: Tensor, ranks: Ranks
    ) -> None:
        """Count the restarts in a row that were `futile`."""
        count = (self.futile_restarts + 1) * futile
        self.futile_restarts = where(which, count, self.futile_restarts)
        self.stall_loss = where(which, smaller(loss, self.stall_loss), self.stall_loss)
        least = smaller(predicted, self.stall_prediction)
        self.stall_prediction = where(which, least, self.stall_prediction)
        if not isinstance(self.loss, Tensor):  # one problem's numbers stay on the host
            for name in ("futile_restarts", "stall_loss", "stall_prediction"):
                setattr(self, name, ranks.read(getattr(self, name))[0])

    def allows_restart(self, hopeful: Each) -> Each:
        """Whether to try once more. With a sign of progress too slight to count, more often."""
        return self.futile_restarts < where(hopeful, 4 * _RESTARTS, _RESTARTS)

    def go_on(self, which: Each = True) -> None:
        """After a stall has been judged."""
        self.idle = where(which & negation(self.drifting), 0, self.idle)
        self.stalled, self.drifting = (
            flag & negation(which) for flag in (self.stalled, self.drifting)
        )

    @property
    def is_due_for_review(self) -> Each:
        return self.iterations >= self.next_review

    @property
    def is_crawling(self) -> Each:
        """At a review: whether the run's second half has not gained two digits in the gradient."""
        return self.g_max > self.halfway_gradient / 100

    def put_off_review(self, which: Each = True) -> None:
        self.next_review = where(which, 4 * self.iterations, self.next_review)


def extent(x_max: Each, reach: Each) -> Each:
    """The size of x. Where x is vanishing it is what it once was, but at most 1."""
    return larger(x_max, smaller(reach, 1.0))
