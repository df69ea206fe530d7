"""A custom `autograd.Function` without a second derivative drops out of a Hessian in silence."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction

from torchqn.device.rowwise import largest
from torchqn.device.space import magnitudes
from torchqn.implicit.condition import Condition
from torchqn.objective.box import Box


def has_custom_function(output: Tensor) -> bool:
    waiting: list[Any] = [output.grad_fn]
    seen = set()
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            if isinstance(node, BackwardCFunction):
                return True
            seen.add(node)
            waiting += [parent for parent, _ in node.next_functions]
    return False


def check_curvature(
    condition: Condition, slopes: Callable[[Tensor], Tensor], box: Box | None
) -> None:
    """Compare a product with the Hessian to a difference of gradients, at two lengths.

    Rounding may spoil the shorter and the third derivative the longer, but a lost term spoils both.
    """
    x, eps = condition.x.detach(), condition.eps
    ramp = torch.linspace(1, 2, x.shape[1], dtype=x.dtype, device=x.device) * condition.free
    direction = ramp * magnitudes(x, largest(x)[:, None], eps)
    wrong = torch.ones_like(condition.free[:, 0])
    for length in (eps ** (1 / 3), eps ** (1 / 2)):
        ends = [x + sign * length * direction for sign in (1, -1)]
        ahead, behind = (box.project(end) if box else end for end in ends)
        expected = condition.pull_back(ahead - behind) * direction
        found = (slopes(ahead) - slopes(behind)) * direction
        wrong &= (found - expected).norm(dim=1) > 0.02 * found.norm(dim=1)
    if bool(wrong.any()):
        raise RuntimeError(
            "differentiable=True needs second derivatives, and a custom autograd.Function in fun "
            "gives wrong ones. Compute its backward from its saved inputs by torch operations."
        )
