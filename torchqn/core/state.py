"""What a hook is told of a move.

What a solver carries from one step to the next.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch.linalg import vector_norm

from torchqn.core.curvature import Curvature, State
from torchqn.core.faults import Fault, MisfitRecord
from torchqn.core.loop import Monitor
from torchqn.core.result import Iteration
from torchqn.core.vectors import Move


@dataclass
class Counts:
    """Over an optimizer's life. The first two have the names that torch gives them."""

    n_iter: int = 0
    func_evals: int = 0
    n_skipped: int = 0
    n_restarts: int = 0


@dataclass
class SolverState:
    """What has been learnt of the loss, and what has been counted."""

    counts: Counts = field(default_factory=Counts)
    first_trial: float = 1.0  # where the next line search starts, as a multiple of lr
    stride: float = math.inf  # a running mean of ‖s‖∞ over the steps that gained
    prev_loss: float | None = None  # the closure's value before the latest iteration
    edited: bool = False  # the closure has been seen to change the parameters
    varies: bool = False  # it has been seen to give two gradients at one point; not saved
    monitor: Monitor | None = None
    roughness: MisfitRecord = field(
        default_factory=MisfitRecord
    )  # of the loss that the monitor is for
    found_fault: Fault | None = None  # in the closure, during the latest call; not saved
    curvature: Curvature | None = None
    trained: list[int] = field(default_factory=list)  # the parameters that the curvature spans
    built_for: tuple[Any, ...] = ()  # the dtype, device and options that shaped the curvature

    @property
    def learnt(self) -> Curvature | None:
        """The curvature, if it has begun."""
        return self.curvature if self.curvature and self.curvature.ready else None

    def forget(self) -> None:
        self.monitor = self.curvature = None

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


def describe(move: Move, n_eval: int, counts: Counts, sign: int = 1) -> Iteration:
    start, end = move.start, move.end
    unit = max(start.g_max, end.g_max) or 1.0
    s, y = end.x - start.x, (end.grad - start.grad) / unit
    norms = [vector_norm(end.g / unit), vector_norm(s), vector_norm(y), y @ s]
    g_norm, s_norm, y_norm, ys = torch.stack(norms).tolist()
    return Iteration(
        n_iter=counts.n_iter,
        loss=sign * end.loss,
        grad_norm=g_norm * unit,
        step_size=move.step,
        step_length=s_norm,
        n_eval=n_eval,
        ys=ys * unit,
        curvature=ys * unit / s_norm / s_norm if s_norm else math.nan,
        scale=ys / unit / y_norm / y_norm if y_norm else math.nan,
        n_skipped=counts.n_skipped,
        n_restarts=counts.n_restarts,
    )
