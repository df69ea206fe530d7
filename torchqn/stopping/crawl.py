"""A long run crawls. Would it do better in other units?"""

from itertools import islice

import torch
from torch import Tensor

from torchqn.stopping.neighbourhood import Problem, Rows
from torchqn.stopping.newton import NewtonModel
from torchqn.stopping.progress import RUNNING, Monitor
from torchqn.stopping.units import balance, first_steps
from torchqn.stopping.verdict import Restart, Verdict, as_rows, neighbourhood

_ROUNDS = 8  # of balancing
_DIRECTIONS = 12


def try_other_units(
    problem: Problem, centre: Rows, monitor: Monitor, which: Tensor
) -> Verdict | None:
    """Move and restart the rows where a short trial gains more than the run's second half did."""
    near = neighbourhood(problem, centre, monitor)
    which = which & _spans_decades(near.g)
    if not near.any(which):
        return None
    steps = first_steps(near, as_rows(monitor.extent, near.loss))
    for found in islice(balance(near, steps, which), _ROUNDS):
        if not near.any(which & ~found.balanced):
            break
    model = NewtonModel(near, found.units, torch.zeros_like(near.g), _DIRECTIONS)
    while model.count < model.capacity and near.any(which & ~model.is_whole):
        model.extend(which & ~model.is_whole)
    point, moved = near.descend(model.step(), which)
    moved &= near.loss - point.loss > monitor.halfway_loss - near.loss
    code = torch.full_like(which, RUNNING, dtype=torch.int64)
    return Verdict(code, point, moved, Restart.of(model, moved))


def _spans_decades(g: Tensor) -> Tensor:
    """Whether the middle half of the gradient's entries differ as different units make them."""
    sizes = g.abs().sort(dim=1).values
    zeros, last = (sizes == 0).sum(dim=1, keepdim=True), g.shape[1] - 1
    quarter = (last - zeros).clamp(min=0) // 4
    low, high = (
        sizes.gather(1, at.clamp(max=last))[:, 0] for at in (zeros + quarter, last - quarter)
    )
    return high > 10 * low
