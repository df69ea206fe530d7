"""Evidence of a minimum at a kink: zero is a convex combination of nearby gradients.

That is Lewis and Overton's test. The gradients are chosen by Wolfe's method for the shortest
vector v of a convex hull: each is taken a short way along −v, where it either shortens v or shows
that the loss falls.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchqn.stopping.neighbourhood import Neighbourhood, pick
from torchqn.stopping.rowwise import largest

_MOST_GRADIENTS = 200
_ROUNDS = 4


class Hull(NamedTuple):
    holds_zero: Tensor
    downhill: Tensor  # a short step along −v
    jumps: Tensor  # whether the gradient changed by its own size


def examine_kink(near: Neighbourhood, steps: Tensor, which: Tensor) -> Hull:
    radii, energy = _radii(near, steps, which)
    scale = radii / energy[:, None]
    room = near.room(1, min(_MOST_GRADIENTS, 4 * near.x.shape[1] + 8))
    gradients, weights = (near.g * scale)[:, None], torch.ones_like(energy)[:, None]
    errors = torch.zeros_like(weights)  # of each gradient's tangent plane, at the centre
    v, jumps = gradients[:, 0], torch.zeros_like(which)
    short = max(
        near.eps**0.5 / 8, 1e-7
    )  # the weights come from a Gram matrix, with half the digits
    searching = which
    for _ in range(room):
        searching = searching & (largest(v) > short)
        if not near.any(searching):
            break
        probe = near.probe(-radii * v / largest(v)[:, None], searching)
        gradient, error = near.g + probe.y, probe.change - vecdot(near.g + probe.y, probe.s)
        jumps |= largest(probe.y * scale) > largest(near.g * scale) / 4
        searching = probe.valid & (vecdot(gradient * scale, v) < 0.9 * vecdot(v, v))
        gradients = torch.cat([gradients, (gradient * scale)[:, None]], dim=1)
        errors = torch.cat([errors, error.abs()[:, None]], dim=1)
        weights = _shortest(near, gradients, weights, searching)
        v = (weights[:, None] @ gradients)[:, 0]
    # Gradients from further off than intended would prove nothing about the centre.
    close = vecdot(weights, errors) <= 4 * near.x.shape[1] ** 0.5 * energy + _loss_rounding(near)
    downhill = (-radii * v / largest(v)[:, None]).nan_to_num(0.0)
    return Hull(which & (largest(v) <= short) & close, downhill, jumps)


def _loss_rounding(near: Neighbourhood) -> Tensor:
    return 8 * near.eps * near.loss.abs()


def _radii(near: Neighbourhood, steps: Tensor, which: Tensor) -> tuple[Tensor, Tensor]:
    """How far each variable may move while the loss changes by a negligible amount; and that."""
    for _ in range(_ROUNDS):
        step = steps * near.random()
        ends = [near.probe(sign * step, which).y + near.g for sign in (1, -1)]
        slopes = torch.stack([near.g, *ends]).abs().amax(dim=0)
        energy = 8 * near.eps * largest(near.x * slopes) + near.eps ** (2 / 3) * near.level
        energy = energy.where(energy > 0, largest(steps * slopes))
        # Right at once for a kink, and half way for a smooth variable, whose slope grows too.
        wanted = (energy[:, None] / (steps * slopes)).where(slopes > 0, 1.0)
        steps = steps * wanted.where(wanted < 1, wanted.sqrt()).clamp(max=near.eps ** (-1 / 3))
    return steps, energy


def _shortest(near: Neighbourhood, gradients: Tensor, weights: Tensor, joins: Tensor) -> Tensor:
    """The weights of the hull's shortest vector, once the last gradient has joined some rows."""
    weights = torch.nn.functional.pad(weights, (0, 1))
    used = weights > 0
    used[:, -1] = joins
    gram = gradients @ gradients.mT
    gram = gram + largest(gram[:, 0])[:, None, None]  # makes the weights' sum a constant
    ridge = 4 * torch.finfo(gram.dtype).eps * gram.diagonal(dim1=1, dim2=2)
    while near.any(joins):
        system = gram * (used[:, None] & used[:, :, None]) + ridge.where(used, 1.0).diag_embed()
        affine = torch.linalg.solve_ex(system, used.to(gram)).result
        affine = affine / affine.sum(dim=1, keepdim=True)
        # Go towards the shortest vector of the affine hull, and drop the first weight to vanish.
        share, first = (weights / (weights - affine)).where(affine < 0, 1.0).min(dim=1)
        joins = joins & affine.isfinite().all(dim=1)
        weights = pick(joins, weights.lerp(affine, share[:, None]).clamp(min=0), weights)
        joins = joins & (share < 1)
        used &= ~torch.zeros_like(used).scatter(1, first[:, None], joins[:, None])
        weights = weights * used
    return weights
