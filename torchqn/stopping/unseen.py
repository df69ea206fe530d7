"""A variable that autograd does not see, as after `float` or `math.exp`, looks converged."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchqn.device.rowwise import pick
from torchqn.device.space import loss_noise, uneven
from torchqn.objective.box import Box
from torchqn.stopping.neighbourhood import Rows


def falls_unseen(
    losses: Callable[[Tensor, Tensor], Tensor], at: Rows, x0: Tensor, eps: float, box: Box | None
) -> Tensor:
    """The rows whose loss falls along the variables that have no slope and have stayed at x0.

    `losses` gives those of rows of x, of which only the chosen ones matter.
    """
    pattern = uneven(at.x)
    step = eps ** (1 / 3) * at.x.abs().where(at.x != 0, 1.0) * (pattern + pattern.sign()) / 2
    silent = (at.grad == 0) & ((at.x - x0).abs() <= step.abs())
    which: Tensor = silent.any(dim=1) & at.loss.isfinite()
    if not bool(which.any()):
        return which
    ends = (at.x + sign * step * silent for sign in (1, -1))
    ahead, behind = (losses(pick(which, box.project(x) if box else x, at.x), which) for x in ends)
    margin = loss_noise(at.loss, eps) + torch.finfo(at.loss.dtype).tiny ** 0.5
    falls: Tensor = which & ((ahead < at.loss - margin) | (behind < at.loss - margin))
    return falls
