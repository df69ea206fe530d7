"""TODO."""

from torchqn.draws.averaging import Averaging
from torchqn.draws.judge import start_draw
from torchqn.draws.record import DrawRecord, HeldClosure, TrainingState
from torchqn.draws.training import Owner, Training

__all__ = [
    "Averaging",
    "DrawRecord",
    "HeldClosure",
    "Owner",
    "Training",
    "TrainingState",
    "start_draw",
]
