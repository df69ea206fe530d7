"""A damped Gauss-Newton step for each row, kept within the bounds."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot, vector_norm

from torchqn.device.rowwise import largest
from torchqn.objective.box import Box
from torchqn.solvers.squares.linear import Damped, LinearModel

_PINNINGS = 3


class Proposal(NamedTuple):
    step: Tensor
    solver: Damped  # for the variables that no bound has stopped
    promise: Tensor  # the damped model's gain, had none been stopped
    least_pivot: Tensor  # of that model
    predicted: Tensor  # the step's gain in the undamped model
    curvature: Tensor  # ‖Jv‖²
    stopped: Tensor | None = None


class Room(NamedTuple):
    """How far each variable may go down and up."""

    down: Tensor
    up: Tensor

    @classmethod
    def within(cls, box: Box, x: Tensor, dtype: torch.dtype) -> "Room":
        return cls(box.lower.to(dtype) - x, box.upper.to(dtype) - x)


def unit_columns(norms: Tensor) -> Tensor:
    """The units in which every column of J has length 1, and zero for an empty column."""
    return norms.reciprocal().nan_to_num_(0.0, 0.0)


def choose_units(norms: Tensor, x: Tensor, x0: Tensor, separately: bool) -> Tensor:
    """The units of the penalty on a step, in which no column of J is longer than 1.

    With unit columns alone, a variable that has little effect is flung to where it has none. So
    steps are measured against the variables' own sizes, except for one that started at zero.
    """
    if not separately:
        return unit_columns(largest(norms))[:, None].repeat(1, norms.shape[1])
    sizes = x.abs().maximum(x0.abs()).to(norms) * (x0 != 0)
    relative = sizes * unit_columns(largest(norms * sizes))[:, None]
    return relative.where(relative > 0, unit_columns(norms)) * (norms > 0)


def length(step: Tensor, units: Tensor) -> Tensor:
    """In these units, over the variables that are free."""
    norm: Tensor = vector_norm((step / units).where(units > 0, 0.0), dim=1)
    return norm


def propose(model: LinearModel, units: Tensor, damping: Tensor, room: Room | None) -> Proposal:
    """Variables that meet a bound are pinned there, and the others solved for again."""
    solver = model.damped(units, damping)
    step = solver.step()
    promise, pivot = -vecdot(model.gradient, step) / 2, solver.least_pivot
    if room is None:
        penalty = damping * length(step, units) ** 2
        return Proposal(step, solver, promise, pivot, promise + penalty / 2, 2 * promise - penalty)
    stopped = torch.zeros_like(step, dtype=torch.bool)
    for _ in range(_PINNINGS):
        beyond = (step < room.down) | (step > room.up)
        if not bool(beyond.any()):
            break
        stopped |= beyond
        pinned = step.clamp(*room) * stopped
        solver = model.damped(units * ~stopped, damping)
        step = pinned + solver.step(model.residuals + model.times(pinned))
    step = step.clamp(*room)
    curvature = model.times(step).square().sum(dim=1)
    predicted = -vecdot(model.gradient, step) - curvature / 2
    return Proposal(step, solver, promise, pivot, predicted, curvature, stopped)
