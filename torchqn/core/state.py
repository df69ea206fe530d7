"""What an optimizer carries from one step to the next, and what it tells a hook of an iteration.

`optimizers/checkpoint.py` saves the fields of `Counts` and most of `SolverState` under their names,
so those names are part of the checkpoint format.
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
    """The totals over an optimizer's life. The first two have the names that torch gives them."""

    n_iter: int = 0
    func_evals: int = 0
    n_skipped: int = 0  # updates of the curvature that were skipped as unsafe
    n_restarts: int = 0  # times that the curvature was discarded


@dataclass
class SolverState:
    """All that an optimizer has learnt of its loss, and all that it has counted.

    Attributes:
        counts: The totals of iterations, evaluations, skipped updates and restarts.
        first_trial: The step length at which the next line search starts, as a multiple of `lr`.
        stride: A running geometric mean of ‖s‖∞ over the steps that lowered the loss.
        prev_loss: The closure's value before the latest iteration.
        edited: Whether the closure has been seen to change the parameters.
        varies: Whether it has been seen to give two gradients at one point. This is not saved.
        monitor: The record of progress on the current loss.
        misfit_record: The record of that loss's trials that disagreed with their slopes.
        latest_fault: The fault that the latest call found in the closure. This is not saved.
        curvature: The estimate of the inverse Hessian H.
        trained: The indices of the parameters that the curvature spans.
        built_for: The dtype, device and options for which the curvature was made.
    """

    counts: Counts = field(default_factory=Counts)
    first_trial: float = 1.0
    stride: float = math.inf
    prev_loss: float | None = None
    edited: bool = False
    varies: bool = False
    monitor: Monitor | None = None
    misfit_record: MisfitRecord = field(default_factory=MisfitRecord)
    latest_fault: Fault | None = None
    curvature: Curvature | None = None
    trained: list[int] = field(default_factory=list)
    built_for: tuple[Any, ...] = ()

    @property
    def ready_curvature(self) -> Curvature | None:
        """The curvature, or None if it has not begun or has been discarded."""
        return self.curvature if self.curvature and self.curvature.ready else None

    @property
    def has_wrong_closure(self) -> bool:
        """Whether the latest call found a fault in the closure that the user must mend."""
        return self.latest_fault is not None and not self.latest_fault.is_rounding

    def forget(self) -> None:
        """Drop the curvature and the record of progress. The counts go on."""
        self.monitor = None
        self.curvature = None

    def adopt(self, curvature: Curvature, saved: State | None) -> None:
        """Replace the curvature, and fill the new one from a saved state if there is one."""
        if saved is not None:
            curvature.load(saved)
            curvature.ready = True
        self.curvature = curvature

    def curvature_state(self) -> State | None:
        """Return what a checkpoint holds of the curvature, or None if nothing has been learnt."""
        return self.ready_curvature.state() if self.ready_curvature else None


def describe_iteration(move: Move, n_eval: int, counts: Counts, sign: int = 1) -> Iteration:
    """Return the `Iteration` that hooks are given for a move. It takes one read from the device.

    Args:
        move: The accepted step.
        n_eval: The evaluations that it took.
        counts: The optimizer's totals, with this iteration counted.
        sign: −1 if the user's loss is maximised.
    """
    start = move.start
    end = move.end
    # Gradients are divided by this, so that their squares stay within the dtype's range.
    unit = max(start.g_max, end.g_max) or 1.0
    s = end.x - start.x
    y = (end.grad - start.grad) / unit
    scalars = [vector_norm(end.g / unit), vector_norm(s), vector_norm(y), y @ s]
    g_norm, s_norm, y_norm, ys = torch.stack(scalars).tolist()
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
