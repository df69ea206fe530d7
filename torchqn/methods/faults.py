"""Noticing that a closure's losses do not follow its gradients, and finding out why."""

import math
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import torch

from torchqn.device.space import Move, Point, loss_noise
from torchqn.problem.closure.inspection import Fault, Watcher
from torchqn.problem.closure.objective import Objective
from torchqn.problem.errors import Visit

# A search may step over a hill now and then, while noise gives misfits in nearly every trial.
_FIRST_INSPECTION = 3  # misfits
_INSPECTION_BACKOFF = 4  # so that a loss which is merely rough pays for few inspections
_NEWEST_MISFIT_WEIGHT = 0.3
_NOISE_MARGIN = 2.0  # few misfits exceed this multiple of their mean
_CANCELLATION_DECAY = 0.98  # for each trial that fits, so that a small hill is soon forgotten
_HOPELESS_SHARE = 0.01  # of the noise. Larger gains do not show either, but the slopes find them


@dataclass
class Roughness:
    """The trials on one loss whose change was more than the slopes at their ends allow."""

    first_loss: float = 0.0
    misfits: int = 0
    next_inspection: int = _FIRST_INSPECTION
    noise: float = 0.0  # a running geometric mean of the misfits' sizes
    fault: Fault | None = None  # what the latest inspection found
    cancellation: float = 0.0  # the largest recent misfit that the dtype's own rounding may explain
    lowest_loss: float = math.inf  # from which a search has begun
    is_above_start: bool = False  # a fixed step has raised the loss above `first_loss`, for now

    def for_new_loss(self, loss: float) -> "Roughness":
        """Start again, with the doubts that are open. A random closure seems new at every step."""
        if self.fault is not None and not self.fault.is_rounding:
            return Roughness(loss, _FIRST_INSPECTION)
        return Roughness(loss, self.misfits if self.is_unexplained else 0)

    @property
    def was_inspected(self) -> bool:
        return self.next_inspection > _FIRST_INSPECTION

    @property
    def is_unexplained(self) -> bool:
        """Whether there have been misfits, and no inspection yet."""
        return self.misfits > 0 and not self.was_inspected

    @property
    def is_due(self) -> bool:
        return self.fault is None and self.misfits >= self.next_inspection

    @property
    def is_rounding(self) -> bool:
        return self.fault is not None and self.fault.is_rounding

    @property
    def closure_noise(self) -> float:
        """The change in the loss that the closure's own rounding explains, if it is that coarse."""
        return _NOISE_MARGIN * self.noise if self.is_rounding else 0.0

    def cancellation_noise(self, loss: float, eps: float) -> float:
        """Return the change in the loss that cancellation in a faultless closure may explain.

        A wrong gradient misfits too. So the slopes may lead no farther above the lowest loss so
        far than the noise explains.
        """
        if self.fault is not None or not self.cancellation:
            return 0.0
        noise = min(_NOISE_MARGIN * self.cancellation, self._most_rounding(loss, eps))
        return max(noise - (loss - self.lowest_loss), 0.0)

    def _most_rounding(self, loss: float, eps: float) -> float:
        """Return the largest misfit that may be rounding, and not the loss's own shape.

        A small residual keeps the rounding of the large terms that cancel in it, so a sum of
        squares is far noisier than its size suggests. The loss's fall stands for those terms.
        """
        fall = max(self.first_loss - loss, 0.0)
        of_terms = float(loss_noise(math.sqrt(abs(loss) * fall), eps))
        return max(eps ** (1 / 3) * min(abs(loss), fall), of_terms)

    def hides(self, change: float) -> bool:
        """Whether a change in the loss is so far below the closure's noise that no search helps."""
        return abs(change) < _HOPELESS_SHARE * self.closure_noise

    def _rounding(self, loss: float, eps: float) -> float:
        """A loss that has fallen to zero keeps the rounding of terms as large as it once was."""
        return float(loss_noise(abs(loss) + eps * abs(self.first_loss - loss), eps))

    def note_trial(self, change: float, first: float, last: float, loss: float, eps: float) -> None:
        """Check a trial's change from `loss` against the changes that its two slopes predict."""
        self.lowest_loss = min(self.lowest_loss, loss)
        misfit = max(change - max(first, last), min(first, last) - change)
        if misfit > max(abs(first), abs(last)) / 2 and misfit > self._rounding(loss, eps):
            self.misfits += 1
            noise = self.noise or misfit
            self.noise = noise * (misfit / noise) ** _NEWEST_MISFIT_WEIGHT
            if misfit <= self._most_rounding(loss, eps):
                self.cancellation = max(self.cancellation, misfit)
        else:
            self.cancellation *= _CANCELLATION_DECAY

    def note_move(self, move: Move, extent: float, eps: float) -> None:
        """Keep `is_above_start`. A start that is already a minimum may rise by a rounding of x."""
        is_higher = move.end.loss > self.first_loss + loss_noise(self.first_loss, eps)
        is_long = move.s_max > eps**0.5 * extent
        self.is_above_start = bool(is_higher and (is_long or self.is_above_start))

    def inspect(self, objective: Objective, at: Point, calls: float) -> None:
        self.next_inspection = _INSPECTION_BACKOFF * max(self.misfits, 1)
        self.fault = find_fault(objective, at, self._rounding(at.loss, objective.eps), calls)

    def state(self) -> dict[str, Any]:
        return {**vars(self), "fault": None if self.fault is None else self.fault.name}

    @classmethod
    def loaded(cls, state: dict[str, Any]) -> "Roughness":
        return cls(**{**state, "fault": None if state["fault"] is None else Fault[state["fault"]]})


def find_fault(objective: Objective, at: Point, rounding: float, calls: float) -> Fault | None:
    """Call the closure once or twice more at a point, and name what is wrong with it, if anything.

    Losses that differ by no more than `rounding` count as the same. Every rank gets one answer.
    If `calls` allows only one, that one shows only whether the closure can be repeated.
    """
    closure = objective.closure
    device = objective.space.device
    watcher = Watcher()
    with closure.draw.aside():
        with closure.watched_by(watcher) if calls > 1 else nullcontext():
            again = objective.revisit(at.x, Visit.PROBE)
        is_partial = again.finite and watcher.returned_last_micro_batch(float(objective.raw_loss))
        # Watching makes compiled code run uncompiled, which may round differently.
        if calls > 1 and not abs(again.loss - at.loss) <= rounding:
            again = objective.revisit(at.x, Visit.PROBE)

    coarse = None
    if objective.flat.eps <= torch.finfo(torch.float32).eps:  # else the parameters are as coarse
        coarse = closure.precision.outside(watcher.rounding)(device)
    found = {Fault.LAST_MICRO_BATCH if is_partial else None, coarse}
    if not abs(again.loss - at.loss) <= rounding:
        found.add(Fault.UNREPEATABLE)
    return next((fault for fault in Fault if objective.ranks.any(fault in found, device)), None)
