"""A Newton step and the reduction that it predicts, from differences of gradients.

The Hessian is measured along conjugate directions, each over a length that raises the loss by
the same small amount. So a nearly flat direction gets a long probe, and its curvature is found
even where the Hessian's own entries would have too few digits. After n directions this is the
whole Hessian, and before that it is the method of conjugate gradients.
"""

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchqn.convergence.neighbourhood import MOST_DIRECTIONS, Neighbourhood, Probe
from torchqn.convergence.scaling import Scaling
from torchqn.device.rowwise import dots, largest, mix, pick

_CLEAR = 0.03  # the least curvature over a probe, in scaling, that stands clear of rounding
_STRETCH = 30.0  # the most that a probe is lengthened at once
_STRETCHES = 8


class NewtonModel:
    """Directions S with SHSᵀ = I, and Y = SH. Inside, steps and losses are in `Scaling`."""

    scaling: Scaling

    def __init__(
        self, near: Neighbourhood, scaling: Scaling, noise: Tensor, most: int = MOST_DIRECTIONS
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
