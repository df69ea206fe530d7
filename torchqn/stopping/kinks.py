"""Evidence of a minimum at a kink: zero is a convex combination of nearby gradients.

That is Lewis and Overton's test. The gradients are chosen by Wolfe's method for the shortest
vector v of a convex hull: each is taken a short way along −v, where it either shortens v or shows
that the loss falls.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchqn.device.space import loss_noise
from torchqn.stopping.neighbourhood import Neighbourhood, Probe, pick
from torchqn.stopping.rowwise import largest

_MOST_GRADIENTS = 200
_ROUNDS = 4


class Hull(NamedTuple):
    holds_zero: Tensor
    error: Tensor  # if it does: how far above the minimum the loss can be
    step: Tensor  # if not: a step downhill
    slope: Tensor  # along it
    jumps: Tensor  # whether there is a kink at all


def examine_kink(near: Neighbourhood, steps: Tensor, which: Tensor) -> Hull:
    radii, energy, jumps = _radii(near, steps, which)
    scale = radii / energy[:, None]
    room = near.room(1, min(_MOST_GRADIENTS, 6 * near.x.shape[1] + 8))
    gradients, weights = (near.g * scale)[:, None], torch.ones_like(energy)[:, None]
    errors = torch.zeros_like(weights)  # of each gradient's tangent plane, at the centre
    short = max(near.eps**0.5 / 8, 1e-7)  # weights from a Gram matrix have half the digits
    v, searching = gradients[:, 0], which
    for _ in range(room):
        searching = searching & (largest(v) > short)
        if not near.any(searching):
            break
        probe = near.probe(-radii * v / largest(v)[:, None], searching)
        gradient = (near.g + probe.y) * scale
        searching = probe.valid & (vecdot(gradient, v) < 0.9 * vecdot(v, v))
        gradients = torch.cat([gradients, gradient[:, None]], dim=1)
        errors = torch.cat([errors, _tangent_error(near, probe)[:, None]], dim=1)
        weights = _shortest(near, gradients, weights, searching)
        v = (weights[:, None] @ gradients)[:, 0]
    # Gradients from further off would prove nothing about the centre.
    error, steepest = vecdot(weights, errors), gradients.abs().amax(dim=1) / scale
    rounding = 16 * near.eps * vecdot(near.x.abs(), steepest.nan_to_num(0.0))
    close = error <= max(near.eps**0.5, 1e-6) * near.level + rounding
    step = (-scale * v * (energy / vecdot(v, v))[:, None]).nan_to_num(0.0, 0.0, 0.0)
    return Hull(which & (largest(v) <= short) & close, error, step, -energy, jumps)


def _tangent_error(near: Neighbourhood, probe: Probe) -> Tensor:
    """At most this far from the centre's loss lies the tangent plane at the probe's end."""
    by_losses = (probe.change - vecdot(near.g + probe.y, probe.s)).abs()
    by_slopes: Tensor = vecdot(probe.y, probe.s).abs()
    return by_slopes.minimum(by_losses + 2 * near.eps * near.loss.abs())


def _radii(near: Neighbourhood, steps: Tensor, which: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A reach for each variable, the change in the loss over it, and whether it spans a kink.

    It takes in the kinks that are too near for a line search to see.
    """
    unseen = (2 * loss_noise(near.loss, near.eps)).maximum(near.eps**0.5 / 8 * near.level)
    for _ in range(_ROUNDS):
        ahead, behind, bend = near.probe_both_ways(steps * near.random(), which)
        slopes = torch.stack([near.g, near.g + ahead.y, near.g + behind.y]).abs().amax(dim=0)
        bends = bend.abs() > 0.2 * slopes
        energy = 8 * near.eps * largest(near.x * slopes) + unseen
        energy = energy.where(energy > 0, largest(steps * slopes))
        wanted = (energy[:, None] / (steps * slopes)).where(slopes > 0, 1.0)
        # A smooth variable's slope grows with its step.
        smooth = ~bends & (slopes > 4 * near.g.abs())
        steps = steps * wanted.where(~smooth, wanted.sqrt()).clamp(max=near.eps**-0.5)
    return steps, energy, bends.any(dim=1)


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
