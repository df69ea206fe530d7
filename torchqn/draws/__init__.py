"""Losses that change from call to call: mini-batches, dropout, and points that are resampled.

A *draw* is one batch with one set of random numbers. A *fit* is a run of the optimizer's own method
on one draw. A loss that never changes is a single draw, and is simply fitted.

Otherwise each new draw shows how much of the last fit's gain was real. Once the fits only follow
the noise, *averaged steps* take their place: one short step for each draw, with the parameters at a
running average of the iterates. docs/methods.md has the rules, under "Random losses".

The entry point is `Training.run`, which every `step` and `solve` of a quasi-Newton optimizer calls.

    training.py: `Training`, which goes through the draws of one call. Also `HeldClosure`, for the
        optimizers that take one draw for a whole call.
    judge.py: `DrawJudge`, which compares draws, and chooses between fits and averaged steps. A
        fixed loss that takes no random numbers never meets it.
    record.py: The evidence that is carried from one draw to the next.
    averaging.py: The averaged steps.
"""

from torchqn.draws.averaging import Averaging
from torchqn.draws.record import DrawRecord, TrainingState
from torchqn.draws.training import HeldClosure, Training, start_draw

__all__ = ["Averaging", "DrawRecord", "HeldClosure", "Training", "TrainingState", "start_draw"]
