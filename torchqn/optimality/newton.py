"""A Newton step and the reduction that it predicts, from differences of gradients.

The Hessian is measured along conjugate directions, each over a length that raises the loss by
the same small amount. So a nearly flat direction gets a long probe, and its curvature is found
even where the Hessian's own entries would have too few digits. After n directions this is the
whole Hessian, and before that it is the method of conjugate gradients.

A unit for each variable, in which the curvature is about the same for all.

This is Ruiz's equilibration of the Hessian, with its row norms taken from a few random products
(after Bradley and Murray). A product is the change of the gradient over a short probe.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchqn.core.rowwise import dots, largest, mix, pick
from torchqn.optimality.neighbourhood import MOST_DIRECTIONS, Neighbourhood, Probe

PRODUCTS = 3  # for each round
_BALANCED = 30.0  # the factor within which the variables' responses count as equal


class ProbeScaling(NamedTuple):
    """A step for each variable. Alone, each would raise the loss by about `energy`."""

    steps: Tensor
    energy: Tensor
    size: Tensor  # the largest xᵢ²Hᵢᵢ: rounding x changes the loss by ε² of this


class Round(NamedTuple):
    """The scaling after one more round of probes, and what those showed."""

    scaling: ProbeScaling
    probes: list[Probe]
    pull: Tensor  # at least gᵀD⁻¹g, for the Hessian's diagonal D, however poor the scaling was
    balanced: Tensor
    uneven: Tensor  # some variables responded a thousand times as much as others


def first_steps(near: Neighbourhood) -> Tensor:
    """Clear of x's rounding, and short enough to be linear even beside one huge variable."""
    extent = near.extent.where(near.extent > 0, 1.0)[:, None]
    steps: Tensor = near.eps ** (2 / 3) * near.x.abs().clamp(min=1).minimum(extent)
    return steps


def balance(
    near: Neighbourhood, steps: Tensor, which: Tensor, energy: Tensor | None = None
) -> Iterator[Round]:
    """Improve the steps round by round, without end. The caller may narrow `which` in place.

    Without an `energy`, they are made as short as rounding allows. With one, only corrected.
    """
    # The most that each step may change in a round.
    limit = torch.full_like(near.x, near.eps ** (-1 / 3) if energy is None else 3.0)
    factor, size = torch.ones_like(near.x), torch.zeros_like(near.loss)
    for count in itertools.count():
        probes = [near.probe(step, which) for step in _probing_steps(near, steps, count)]
        valid = torch.stack([probe.valid for probe in probes]).all(dim=0)
        response = steps * torch.stack([probe.y for probe in probes]).norm(dim=0)
        response /= (len(probes) if near.x.shape[1] > PRODUCTS else 1) ** 0.5
        # A probe that is long beside x says nothing of what rounding x does.
        ratio = (near.x / steps).where(4 * steps < near.x.abs(), 0.0)
        size = largest(ratio * ratio * response).where(valid, size)
        slope = steps * near.g
        scale = (size + near.level).maximum(near.eps**0.5 * near.loss.abs())
        scale = scale.where(scale > 0, largest(slope))
        # What a step of ε^⅔ of its variable would raise the loss by.
        target = (near.eps ** (2 / 3)) ** 2 * scale if energy is None else energy
        pull = _pull(slope, response, target, near.level).where(valid, torch.inf)

        uneven = largest(response) > 1e3 * response.where(response > 0, torch.inf).amin(dim=1)
        # Where the loss is linear, its slope limits the step instead.
        response += slope * (slope / scale.maximum(target)[:, None])
        wanted = (target[:, None] / response).sqrt().where(response > 0, 1.0)
        balanced = valid & (largest(wanted.log()) < 0.5 * math.log(_BALANCED))
        wanted = pick(valid, wanted, _retreat(near, steps, factor))
        # Halving the limit's exponent at each turn is a bisection, for a loss with a wall.
        turned = ((wanted > 3) & (factor < 1 / 3)) | ((wanted < 1 / 3) & (factor > 3))
        limit = limit.sqrt().clamp(min=3).where(turned, limit)
        factor = pick(which, wanted.clamp(1 / limit, limit), 1.0)
        steps = steps * factor
        yield Round(ProbeScaling(steps, target, size), probes, pull, balanced, uneven)


def _probing_steps(near: Neighbourhood, steps: Tensor, count: int) -> Iterator[Tensor]:
    n = near.x.shape[1]
    if n <= PRODUCTS:
        # Downhill, which is where a lower point would be.
        axes = torch.eye(n, dtype=steps.dtype, device=steps.device)[:, None]
        directions = list(axes * torch.where(near.g > 0, -1, 1))
    else:
        directions = [near.random("balance", PRODUCTS * count + k) for k in range(PRODUCTS)]
        # Every variable goes both ways, so that none can miss a wall on one side.
        alike = directions[0] * directions[1] > 0
        directions[2] = directions[2].copysign(-directions[0]).where(alike, directions[2])
    for direction in directions:
        step = steps * direction
        yield step.where(near.is_inside(step), -step)


def _pull(slope: Tensor, response: Tensor, target: Tensor, level: Tensor) -> Tensor:
    # In a definite matrix |Hᵢⱼ|² ≤ HᵢᵢHⱼⱼ, so a diagonal entry is at least its row's norm squared
    # over the largest such norm. A response above the loss itself comes from a wall further off.
    response = response.minimum(level[:, None])
    ratios = (slope / response).where(slope != 0, 0.0)
    pull: Tensor = vecdot(ratios, ratios) * largest(response).maximum(target.minimum(level))
    return pull


def _retreat(near: Neighbourhood, steps: Tensor, last_factor: Tensor) -> Tensor:
    """Factors for steps that left the loss's domain: by crossing zero, by growing, or somehow."""
    crossing = (near.x != 0) & (2 * steps > near.x.abs())
    suspect = crossing | (last_factor > 3)
    return torch.full_like(steps, 1e-3).where(suspect | ~suspect.any(dim=1, keepdim=True), 1.0)


_CLEAR = 0.03  # the least curvature over a probe, in scaling, that stands clear of rounding
_STRETCH = 30.0  # the most that a probe is lengthened at once
_STRETCHES = 8


class NewtonModel:
    """Directions S with SHSᵀ = I, and Y = SH. Inside, steps and losses are in `ProbeScaling`."""

    scaling: ProbeScaling

    def __init__(
        self, near: Neighbourhood, scaling: ProbeScaling, noise: Tensor, most: int = MOST_DIRECTIONS
    ) -> None:
        """`noise` is a sample of the gradient's rounding error, or zero."""
        self._near, self.scaling = near, scaling
        self._g, self._noise = self._scaled(near.g), self._scaled(noise)
        self._residual = self._g  # of the Newton equations
        (batch, n), self._extensions = near.x.shape, 0
        self._used = 0  # no row holds more directions
        self._capacity = min(n, near.room(3, most))
        # Besides S and Y, an orthonormal basis of the directions' span.
        self._store = near.x.new_zeros(3, batch, self._capacity, n)
        self._curved = near.x.new_zeros(batch, self._capacity)  # 1 where H was clearly positive
        self.is_blocked = torch.zeros_like(near.free[:, 0])  # some direction left the domain
        self._measured = torch.zeros_like(near.loss, dtype=torch.int64)

    @property
    def is_small(self) -> bool:
        """Whether there is room for the whole Hessian."""
        return self._capacity == self._g.shape[1]

    @property
    def is_whole(self) -> Tensor:
        return self._measured >= self._near.free.sum(dim=1)

    @property
    def has_no_clear_rank(self) -> Tensor:
        """Whether some direction is lost in rounding, with no gap to those that are not.

        A redundant variable leaves a gap. Curvatures that fade into the rounding, as for powers of
        a calendar year, do not, and the lost direction may hold any gain.
        """
        fading: Tensor = self.condition > 1 / (100 * self._near.eps)
        return fading & (self._curved.sum(dim=1) < self._measured)

    @property
    def condition(self) -> Tensor:
        """Of the directions with a clear curvature. In this scaling the stiffest has about 1."""
        condition: Tensor = largest(self._store[0].square().sum(dim=2) * self._curved)
        return condition

    @property
    def has_room(self) -> Tensor:
        """For a direction that is still to be measured."""
        return ~self.is_whole & (self._measured < self._capacity)

    @property
    def pull(self) -> Tensor:
        """The squared gradient that the directions have not explained, as a loss."""
        residual = self._outside(self._residual)
        pull: Tensor = vecdot(residual, residual) * self.scaling.energy
        return pull

    @property
    def predicted(self) -> Tensor:
        """gᵀH⁻¹g/2, with a curvature of one unit where none has been measured."""
        return self._decrease(self._g) + self.pull / 2

    @property
    def noise(self) -> Tensor:
        """What the gradient's rounding error alone would predict."""
        rest = self._outside(self._noise)
        return self._decrease(self._noise) + rest.square().sum(dim=1) * self.scaling.energy / 2

    def step(self) -> Tensor:
        s = self._store[0, :, : self._used]
        return -self.scaling.steps * mix(dots(s, self._g), s)

    def inverse(self) -> Tensor:
        """H⁻¹ as a matrix, in the scaling."""
        s, _, basis = self._store[:, :, : self._used]
        basis = basis * s.any(dim=2, keepdim=True)
        inverse: Tensor = s.mT @ s - basis.mT @ basis
        inverse.diagonal(dim1=1, dim2=2).add_(1.0)
        return inverse

    def reuse(self, probe: Probe) -> None:
        """Take a direction that has been probed already, where it is clearly curved."""
        s, y, curvature = self._conjugate(probe)
        new = self._outside(s)
        clear = (curvature > _CLEAR) & (largest(new) > _CLEAR) & self._is_pure(probe, curvature)
        self._add(new, s, y, curvature, probe.valid & clear & self.has_room)

    def extend(self, which: Tensor) -> None:
        """Measure one more direction for the chosen rows: the residual, made conjugate."""
        near, (s_rows, y_rows, _) = self._near, self._store[:, :, : self._used]
        new = self._outside(self._residual)
        # Where nothing is left to explain, any new direction will do.
        spent = largest(new) <= near.eps * largest(self._residual)
        other, self._extensions = near.random("newton", self._extensions), self._extensions + 1
        new = self._outside(self._outside(pick(spent, other * near.free, -new)))
        d = new - mix(dots(y_rows, new), s_rows)
        d = d / largest(d)[:, None]
        s, y, curvature = torch.zeros_like(d), torch.zeros_like(d), torch.zeros_like(near.loss)
        unclear, answered = which, torch.zeros_like(which)
        for _ in range(_STRETCHES):
            probe = near.probe(self._roomier(d * self.scaling.steps), unclear)
            found = zip(self._conjugate(probe), (s, y, curvature), strict=True)
            s, y, curvature = (pick(probe.valid, now, before) for now, before in found)
            answered |= probe.s.any(dim=1)
            faint = (curvature < _CLEAR) | ~self._is_pure(probe, curvature)
            unclear = unclear & faint & (probe.valid | ~answered)
            unclear &= near.eps * largest(s) < 0.01  # no dtype resolves a flatter direction
            if not near.any(unclear):
                break
            stretch = curvature.clamp(min=0).rsqrt().clamp(1, _STRETCH)
            d = pick(answered, s * stretch[:, None], pick(probe.valid, d * _STRETCH, d / -_STRETCH))
        self.is_blocked |= which & ~answered
        self._add(new, s, y, curvature, which)

    def _add(self, new: Tensor, s: Tensor, y: Tensor, curvature: Tensor, which: Tensor) -> None:
        near, reach = self._near, self._near.eps * s.norm(dim=1)
        # The rounding of yᵀs and gᵀs grows with s, and can pass for curvature or slope.
        curved = which & (curvature >= (32 * reach * self._g.norm(dim=1)).clamp(min=_CLEAR))
        rounding = reach * ((near.level / self.scaling.energy).sqrt() + 8 * self._g.norm(dim=1))
        sloping = vecdot(self._g, s).abs() > 4 * (vecdot(self._noise, s).abs() + rounding)
        # A direction with neither curvature nor slope is one that the loss does not depend on.
        length = curvature.abs().clamp(min=_CLEAR).sqrt()[:, None]
        s, y = pick(curved | (which & sloping), s / length, 0.0), pick(curved, y / length, 0.0)
        new = pick(which, new / new.norm(dim=1, keepdim=True), 0.0).nan_to_num(0.0)
        # Each row fills its own next place. The others add zeros, wherever that is.
        rows, places = torch.arange(len(s), device=s.device), self._measured % self._capacity
        self._store[:, rows, places] += torch.stack([s, y, new])
        self._curved[rows, places] += curved
        self._residual = self._residual - vecdot(s, self._g)[:, None] * y
        self._measured += which
        self._used = min(self._used + 1, self._capacity)

    def _conjugate(self, probe: Probe) -> tuple[Tensor, Tensor, Tensor]:
        """A probe's s and y, less their parts along the earlier directions; and yᵀs."""
        s_rows, y_rows, _ = self._store[:, :, : self._used]
        s, y = probe.s / self.scaling.steps, self._scaled(probe.y)
        weights = dots(s_rows, y) * self._curved[:, : self._used]
        s, y = s - mix(weights, s_rows), y - mix(weights, y_rows)
        return s, y, vecdot(s, y)

    def _is_pure(self, probe: Probe, curvature: Tensor) -> Tensor:
        """If the earlier directions made up most of a probe, what is left may be their error."""
        whole: Tensor = vecdot(probe.s, probe.y) / self.scaling.energy
        return curvature > whole / 4

    def _roomier(self, step: Tensor) -> Tensor:
        """The step or its opposite, whichever the bounds cut less."""
        ahead, behind = (self._near.is_inside(sign * step).sum(dim=1) for sign in (1, -1))
        return pick(ahead >= behind, step, -step)

    def _scaled(self, gradient: Tensor) -> Tensor:
        return gradient * self.scaling.steps / self.scaling.energy[:, None]

    def _outside(self, vector: Tensor) -> Tensor:
        basis = self._store[2, :, : self._used]
        return vector - mix(dots(basis, vector), basis)

    def _decrease(self, gradient: Tensor) -> Tensor:
        slopes = dots(self._store[0, :, : self._used], gradient)
        decrease: Tensor = vecdot(slopes, slopes) * self.scaling.energy / 2
        return decrease
