"""What a solver carries from one step to the next."""

import math
from dataclasses import dataclass, field
from typing import Any

from torchqn.convergence.progress import Monitor
from torchqn.curvature.interface import Curvature, State
from torchqn.device.space import Space
from torchqn.methods.draws.averaging import Averaging
from torchqn.methods.draws.record import DrawRecord
from torchqn.methods.faults import Roughness
from torchqn.problem.closure.inspection import Fault


@dataclass
class Counts:
    """Over an optimizer's life. The first two have the names that torch gives them."""

    n_iter: int = 0
    func_evals: int = 0
    n_skipped: int = 0
    n_restarts: int = 0


@dataclass
class SolverState:
    """All that has been learnt and counted, and so all that a checkpoint holds."""

    counts: Counts = field(default_factory=Counts)
    first_trial: float = 1.0  # where the next line search starts, as a multiple of lr
    stride: float = math.inf  # a running mean of ‖s‖∞ over the steps that gained
    prev_loss: float | None = None  # the closure's value before the latest iteration
    edited: bool = False  # the closure has been seen to change the parameters
    varies: bool = False  # it has been seen to give two gradients at one point; not saved
    monitor: Monitor | None = None
    roughness: Roughness = field(default_factory=Roughness)  # of the loss that the monitor is for
    found_fault: Fault | None = None  # in the closure, during the latest call; not saved
    draws: DrawRecord = field(default_factory=DrawRecord)
    averaging: Averaging | None = None  # while each draw gets one short step
    curvature: Curvature | None = None
    trained: list[int] = field(default_factory=list)  # the parameters that the curvature spans
    built_for: tuple[Any, ...] = ()  # the dtype, device and options that shaped the curvature

    @property
    def learnt(self) -> Curvature | None:
        """The curvature, if it has begun."""
        return self.curvature if self.curvature and self.curvature.ready else None

    def forget(self) -> None:
        self.monitor = self.curvature = None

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

    @property
    def has_wrong_closure(self) -> bool:
        """Whether the latest call found a fault that the user must mend."""
        return self.found_fault is not None and not self.found_fault.is_rounding

    def adopt(self, curvature: Curvature, saved: State | None) -> None:
        """Replace the curvature, filling the new one from a saved state if there is one."""
        if saved is not None:
            curvature.load(saved)
            curvature.ready = True
        self.curvature = curvature

    def curvature_state(self) -> State | None:
        return self.learnt.state() if self.learnt else None
