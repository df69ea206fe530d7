"""Evidence of a minimum at a kink: zero is a convex combination of nearby gradients.

That is Lewis and Overton's test. The gradients are chosen by Wolfe's method for the shortest
vector v of a convex hull: each is taken a short way along −v, where it either shortens v or shows
that the loss falls.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchqn.core.device import anywhere
from torchqn.core.rowwise import largest, mix, pick
from torchqn.core.vectors import Points, loss_noise
from torchqn.optimality.neighbourhood import MOST_GRADIENTS, Neighbourhood, Probe, hull_size

_ROUNDS = 4
_BISECTIONS = 10
_NARROWINGS = 3


class Kink(NamedTuple):
    exists: Tensor
    is_minimum: Tensor
    error: Tensor  # if so: how far above the minimum the loss can be
    step: Tensor  # if not: a step downhill
    slope: Tensor  # along it
    is_near: Tensor  # a minimum is too near for the loss to show the way
    nearer: Points  # if so: a point that the slopes have found


def examine_kink(near: Neighbourhood, steps: Tensor, which: Tensor) -> Kink:
    radii, energy = _radii(near, steps, which)
    exists, nearer = _bisect(near, radii, which)
    v, surrounded, error, close = _hull(near, radii, energy, which)
    step = (-radii * v / vecdot(v, v)[:, None]).nan_to_num(0.0, 0.0, 0.0)
    share = (near.extent / largest(step)).clamp(max=1).nan_to_num(1.0)  # as v vanishes, it runs off
    step, slope, is_near = step * share[:, None], -energy * share, exists & surrounded
    proven = is_near & close
    wide = is_near & ~close
    for _ in range(_NARROWINGS):
        if not near.any(wide):
            break
        radii, energy = radii / 32, energy / 32
        _, surrounded, smaller, close = _hull(near, radii, energy, wide)
        proven, error = proven | (surrounded & close), smaller.where(wide, error)
        if near.any(wide := surrounded & ~close):
            nearer = pick(wide, _bisect(near, radii, wide)[1], nearer)
    is_near = is_near & (nearer.x != near.centre.x).any(dim=1)
    return Kink(exists, proven, error, step, slope, is_near, nearer)


def _hull(near: Neighbourhood, radii: Tensor, energy: Tensor, which: Tensor) -> tuple[Tensor, ...]:
    """v in units of the radii; whether it vanishes; its error; and whether that is negligible."""
    scale = radii / energy[:, None]
    room = near.room(1, min(MOST_GRADIENTS, hull_size(near.x.shape[1])))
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
        v = mix(weights, gradients)
    # Gradients from further off would prove nothing about the centre.
    error, steepest = vecdot(weights, errors), gradients.abs().amax(dim=1) / scale
    rounding = 16 * near.eps * vecdot(near.x.abs(), steepest.nan_to_num(0.0))
    close = error <= max(near.eps**0.5, 1e-6) * near.level + rounding
    return v, which & (largest(v) <= short), error, close


def _tangent_error(near: Neighbourhood, probe: Probe) -> Tensor:
    """At most this far from the centre's loss lies the tangent plane at the probe's end."""
    by_losses = (probe.change - vecdot(near.g + probe.y, probe.s)).abs()
    # The slopes bound it only while the loss does not jump, as it does to a constant at a wall.
    jump = near.loss_error(probe) - loss_noise(near.loss.abs() + near.gain, near.eps)
    by_slopes: Tensor = vecdot(probe.y, probe.s).abs() + jump.clamp(min=0)
    return by_slopes.minimum(by_losses + 2 * near.eps * near.loss.abs())


def _radii(near: Neighbourhood, steps: Tensor, which: Tensor) -> tuple[Tensor, Tensor]:
    """A reach for each variable, and the change in the loss over it.

    It takes in the kinks that are too near for a line search to see.
    """
    unseen = (2 * loss_noise(near.loss, near.eps)).maximum(near.eps**0.5 / 8 * near.level)
    for count in range(_ROUNDS):
        ahead, behind, bend = near.probe_both_ways(steps * near.random("radii", count), which)
        slopes = torch.stack([near.g, near.g + ahead.y, near.g + behind.y]).abs().amax(dim=0)
        bends = bend.abs() > 0.2 * slopes
        energy = 8 * near.eps * largest(near.x * slopes) + unseen
        energy = energy.where(energy > 0, largest(steps * slopes))
        wanted = (energy[:, None] / (steps * slopes)).where(slopes > 0, 1.0)
        # A smooth variable's slope grows with its step.
        smooth = ~bends & (slopes > 4 * near.g.abs())
        steps = steps * wanted.where(~smooth, wanted.sqrt()).clamp(max=near.eps**-0.5)
    return steps, energy


def _bisect(near: Neighbourhood, radii: Tensor, which: Tensor) -> tuple[Tensor, Points]:
    """Whether the gradient's change across the centre outlasts bisection, as no smooth one does.

    Also the minimum of one variable, if the slopes enclose it.
    """
    step = 2 * radii * near.random("bisection")
    (s_low, y_low), (s_high, y_high) = (near.probe(sign * step, which)[:2] for sign in (-1, 1))
    whole = largest(radii * (y_high - y_low))
    encloses = which & (vecdot(near.g + y_low, step) < 0) & (vecdot(near.g + y_high, step) > 0)
    by_slope = encloses & (near.x.shape[1] == 1)  # with more variables, that may miss the kink
    for _ in range(_BISECTIONS):
        middle = near.probe((s_low + s_high) / 2, which)
        s, y = middle[:2]
        below = largest(radii * (y - y_low)) > largest(radii * (y_high - y))
        below = (vecdot(near.g + y, step) > 0).where(by_slope, below)
        s_low, y_low = pick(below, s_low, s), pick(below, y_low, y)
        s_high, y_high = pick(below, s, s_high), pick(below, y, y_high)
    # The gradient's own last digits outlast it too, but are far too small to block the way.
    jumps = largest(radii * (y_high - y_low)) > whole.maximum(largest(radii * near.g)) / 128
    return which & jumps, pick(by_slope, middle.end, near.centre)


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
        affine = anywhere(torch.linalg.solve_ex, system, used.to(gram))[0]
        affine = affine / affine.sum(dim=1, keepdim=True)
        # Go towards the shortest vector of the affine hull, and drop the first weight to vanish.
        share, first = (weights / (weights - affine)).where(affine < 0, 1.0).min(dim=1)
        joins = joins & affine.isfinite().all(dim=1)
        weights = pick(joins, weights.lerp(affine, share[:, None]).clamp(min=0), weights)
        joins = joins & (share < 1)
        used &= ~torch.zeros_like(used).scatter(1, first[:, None], joins[:, None])
        weights = weights * used
    return weights
