"""Why has progress stopped? A probe tells a minimum from a bad model or a noisy loss."""

import torch

from torchqn.objective import Objective
from torchqn.space import Point, magnitudes


def is_stationary(objective: Objective, point: Point, reach: float, distance: float) -> bool:
    """Whether the gradient is zero, up to a relative change of `distance` in x or in the loss.

    The test does not depend on the units of either. It takes one evaluation, a short way down
    the gradient: if the slope has turned there, a minimum or a kink lies in between.
    """
    read = objective.ranks.scalars
    sizes = magnitudes(point.x, reach, objective.eps)
    pull = sizes * (point.g / point.g_max)
    (strongest,) = read(pull.abs().max())
    if strongest * point.g_max <= distance**1.5 * abs(point.loss):
        return True
    shift = pull.div_(strongest).mul_(sizes).mul_(-distance)
    x = point.x + shift
    if objective.box is not None:
        x = objective.box.project(x)
    _, gradient = objective.evaluate(x)
    if objective.box is not None:
        gradient = gradient * ~objective.box.blocks_descent(x, gradient)
    (slope,) = read(gradient @ shift.div_(distance))
    return slope >= 0


def is_repeatable(objective: Objective, point: Point, reach: float) -> bool:
    """Whether a second evaluation gives the same loss, up to the order of its sums."""
    loss, _ = objective.evaluate(point.x)
    sizes = magnitudes(point.x, reach, objective.eps)
    again, sensitivity = objective.ranks.scalars(loss, torch.dot(sizes, point.g.abs()))
    return abs(again - point.loss) <= objective.noise(abs(point.loss) + sensitivity)
