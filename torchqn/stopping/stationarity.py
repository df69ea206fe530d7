"""Why has progress stopped? A probe tells a minimum from a bad model or a noisy loss."""

import torch
from torch import Tensor

from torchqn.device.space import Point, magnitudes
from torchqn.objective.loss import Objective


def is_stationary(objective: Objective, point: Point, extent: float, *, strict: bool) -> bool:
    """Whether the gradient is zero, up to a small relative change in x or in the loss.

    The test does not depend on the units of either. It takes one evaluation, a short way down
    the gradient: if the slope has turned there, a minimum or a kink lies in between.
    """
    sizes = magnitudes(point.x, extent, objective.eps)
    if not _slope_turns(objective, point, sizes, strict):
        return False
    # A variable that is tiny by nature turns the slope early, and would hide the others.
    sizes.masked_fill_(sizes > point.x.abs(), 0.0)
    (smallest,) = objective.ranks.scalars(sizes.min())
    return smallest > 0 or _slope_turns(objective, point, sizes, strict)


def _slope_turns(objective: Objective, point: Point, sizes: Tensor, strict: bool) -> bool:
    # At a kink the slope turns by about its own size, which says little of other directions.
    distance, margin = (objective.eps**0.75, 3) if strict else (objective.eps ** (1 / 3), 0)
    read, box = objective.ranks.scalars, objective.box
    pull = (point.g / point.g_max).mul_(sizes)
    (strongest,) = read(pull.abs().max())
    if strongest * point.g_max <= distance**1.5 * abs(point.loss):
        return True
    downhill = pull.div_(-strongest).mul_(sizes)
    x = torch.add(point.x, downhill, alpha=distance)
    if box is not None:
        x = box.project(x)
    _, gradient = objective.evaluate(x)
    if box is not None:
        gradient = box.projected_gradient(x, gradient)
    before, after = read(point.g @ downhill, gradient @ downhill)
    return after >= -margin * before


def is_repeatable(objective: Objective, point: Point, extent: float) -> bool:
    """Whether a second evaluation gives the same loss, up to the order of its sums."""
    loss, _ = objective.evaluate(point.x)
    sizes = magnitudes(point.x, extent, objective.eps)
    again, sensitivity = objective.ranks.scalars(loss, torch.dot(sizes, point.g.abs()))
    return abs(again - point.loss) <= objective.noise(abs(point.loss) + sensitivity)
