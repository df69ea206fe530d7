"""A minimum at a kink has no derivative that its Hessian could give."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchqn.device.rowwise import largest
from torchqn.device.space import loss_noise
from torchqn.implicit.condition import Condition
from torchqn.objective.box import Box


def cross(
    condition: Condition, slopes: Callable[[Tensor], Tensor], box: Box | None
) -> tuple[Tensor, Tensor]:
    """A step across x of a few roundings, and the change in the gradient over it."""
    x = condition.x.detach()
    uneven = torch.arange(1, x.shape[1] + 1, dtype=x.dtype, device=x.device).sin()
    sizes = (condition.eps * x.abs()).clamp(min=torch.finfo(x.dtype).tiny ** 0.4)
    step = 4 * sizes * (uneven + uneven.sign()) * condition.free
    ahead, behind = (box.project(end) if box else end for end in (x + step, x - step))
    span = ahead - behind
    jump = slopes(ahead.requires_grad_()).detach() - slopes(behind.requires_grad_()).detach()
    return span, jump.where(condition.free, 0.0)


def is_at_kink(condition: Condition, f: Tensor, step: Tensor) -> Tensor:
    """At a smooth minimum, Newton's `step` promises nothing that would show."""
    assert condition.losses is not None
    x, eps, losses = condition.x.detach().to(f), condition.eps, condition.losses.abs()
    rounding = eps**0.5 * losses + eps * condition.curvature(x).abs()
    # A variable that an absolute value holds at zero shows even beside much larger ones.
    held = (step.abs() > 100 * x.abs()) & (f * step > 100 * eps * losses[:, None]) & (x != 0)
    beside_one = condition.unproven & ((vecdot(f, step).abs() > rounding) | held.any(dim=1))
    kinked: Tensor = beside_one | _is_exactly_on_one(condition, losses.to(f))
    return kinked


def _is_exactly_on_one(condition: Condition, losses: Tensor) -> Tensor:
    """There autograd may give a slope of zero, as for |x| at 0, and only the two sides tell."""
    assert condition.crossing is not None
    span, jump = (values.to(losses) for values in condition.crossing)
    size = largest(jump)
    along = (jump / size[:, None]).nan_to_num(0.0)
    promise = (size * vecdot(along, along)) ** 2 / condition.curvature(along)
    rounding = loss_noise(losses, condition.eps) + condition.curvature(span).abs() / condition.eps
    on_one: Tensor = promise > rounding
    return on_one
