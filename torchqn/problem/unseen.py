"""A variable that autograd does not see, as after `float` or `math.exp`, looks converged."""

import torch
from torch import Tensor

from torchqn.device.space import Rows, loss_noise, uneven
from torchqn.problem.errors import Visit
from torchqn.problem.function import Function


def falls_unseen(losses: Function, at: Rows, which: Tensor) -> Tensor:
    """The chosen rows whose loss falls along the variables that have no slope, and never moved."""
    pattern, eps = uneven(at.x), losses.eps
    step = eps ** (1 / 3) * at.x.abs().where(at.x != 0, 1.0) * (pattern + pattern.sign()) / 2
    silent = (at.grad == 0) & ((at.x - losses.x0).abs() <= step.abs())
    falls: Tensor = which & silent.any(dim=1)
    if not bool(falls.any()):
        return falls
    centre = at.loss[:, None]
    if losses.replays:  # whose rounding the probes do not share
        centre = losses.values(at.x, losses.rows, falls, Visit.PROBE)
    around = losses.differences(at.x, losses.rows, centre, Visit.PROBE)
    _, ahead, _, behind = around.both_ways(step * silent, falls)
    margin = loss_noise(at.loss, eps) + torch.finfo(at.loss.dtype).tiny ** 0.5
    falls &= ahead.fmin(behind)[:, 0] < -margin
    return falls


def has_other_slope(loss: Function, at: Rows) -> bool:
    """Than the gradient says, whose zero may be any point if it is wrong or lacks a term."""
    around = loss.differences(at.x, loss.rows, at.loss[:, None], Visit.PROBE)
    v = around.sizes * uneven(at.x)
    return bool(around.contradict(lambda v: (at.grad * v).sum(dim=1, keepdim=True), v))
