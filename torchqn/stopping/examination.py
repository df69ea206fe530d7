"""Is a point a smooth minimum?

It is if a Newton step promises no more than the rounding of the gradient would, and too little to
show in the loss. The first does not depend on the units of the variables, nor on a constant added
to the loss. Most minima show after three evaluations; the rest is for those that do not.
"""

from itertools import islice

import torch
from torch import Tensor

from torchqn.device.rowwise import largest, pick
from torchqn.device.space import loss_noise
from torchqn.stopping.neighbourhood import Neighbourhood, Probe
from torchqn.stopping.newton import MOST_DIRECTIONS, NewtonModel
from torchqn.stopping.noise import Noise
from torchqn.stopping.units import PRODUCTS, Units, balance, first_steps

_ROUNDS = 10  # of balancing
_WIDENINGS = 3
_FEW_VARIABLES = 12
_FLOAT32 = torch.finfo(torch.float32).eps


class Examination:
    """Examines the chosen rows as it is made. `retried` are those where a rescue has failed."""

    def __init__(self, near: Neighbourhood, which: Tensor, retried: Tensor) -> None:
        self.near, self._retried = near, retried
        nowhere, zeros = torch.zeros_like(which), torch.zeros_like(near.loss)
        self.open = which.clone()  # the rows that are none of the next three
        self.is_minimum = nowhere
        self.is_random = nowhere  # a second evaluation gave another loss
        self.hides_float32 = nowhere  # the loss is float64 by name, and has the errors of float32
        self.is_rough = nowhere  # the gradient jumps, however wide the probes
        self.noise = Noise(near, Units(first_steps(near), zeros, zeros))
        self._repeated = nowhere
        self._probes: list[Probe] = []
        # Where the whole Hessian is asked for. With few variables, the first probes give it.
        self._thorough = _may_be_symmetric(near) | (near.x.shape[1] <= PRODUCTS)

        self._balance(which, _ROUNDS)
        self._check_for_zero()
        self._measure_noise()
        self.model = self._ask_newton() if near.any(self.open) else None

    def _pass(self, which: Tensor) -> None:
        which = which & self.open & ~self.noise.is_undercut()
        self.is_minimum, self.open = self.is_minimum | which, self.open & ~which

    def _balance(self, which: Tensor, rounds: int, energy: Tensor | None = None) -> None:
        near, noise, which = self.near, self.noise, which.clone()
        found_by_round = balance(near, noise.units.steps, which, energy)
        for found in islice(found_by_round, rounds if near.any(which) else 0):
            units = found.units if energy is None else found.units._replace(size=noise.units.size)
            pairs = zip(units, noise.units, strict=True)
            noise.units = Units(*(pick(which, *pair) for pair in pairs))
            self._probes = found.probes
            self._check_losses()
            # A loss that has fallen to zero, up to rounding, does not stall there by chance.
            exact = found.balanced & noise.loss_is_zero & (near.loss.abs() <= noise.from_x)
            # Variables in unlike units are raw data, which is often nearly collinear as well.
            self._thorough |= found.uneven & (near.x.shape[1] <= MOST_DIRECTIONS)
            level = (found.pull <= noise.least_pull) & (~self._thorough | noise.loss_is_zero)
            self._pass(which & (level | exact))
            which &= self.open & ~found.balanced
            if not near.any(which):
                break

    def _check_losses(self) -> None:
        """Where the probes' losses do not follow their slopes, find out why."""
        near, size = self.near, self.near.loss.abs()
        errors = torch.stack([near.loss_error(probe) for probe in self._probes]).amax(dim=0)
        coarse = self.open & (errors > 100 * self.noise.of_loss) & (errors < 8 * _FLOAT32 * size)
        self.hides_float32, self.open = self.hides_float32 | coarse, self.open & ~coarse
        limit = loss_noise(size + (near.x * near.g).abs().sum(dim=1), near.eps) + self.noise.from_x
        which = self.open & (errors > limit) & ~self._repeated
        if near.any(which):
            again = near.probe(torch.zeros_like(near.x), which)
            differs = which & ~(again.valid & (again.change.abs() <= limit))
            self.is_random, self.open = self.is_random | differs, self.open & ~differs
            self._repeated = self._repeated | which

    def _check_for_zero(self) -> None:
        """A run that began at an exact fit has not seen the loss fall, so see it rise instead."""
        near, noise = self.near, self.noise
        if near.any(which := self.open & ~noise.loss_is_zero & (near.loss.abs() <= noise.from_x)):
            rise = near.probe(near.x / -10, which).change
            noise.loss_is_zero |= which & (near.loss.abs() <= near.eps * rise)

    def _measure_noise(self) -> None:
        """Sample the gradient's and the loss's errors, and widen the probes until they are small.

        That can be saved where rounding x explains the gradient, and does the loss no harm.
        """
        near, noise, eps = self.near, self.noise, self.near.eps
        doubtful = self._is_sloping().any(dim=1) | self._retried | ~noise.is_harmless(noise.from_x)
        which = self.open & doubtful
        for widenings in range(_WIDENINGS + 1):
            if not near.any(which):
                return
            steps, energy, _ = noise.units
            step = steps * near.random()
            step = step * (near.is_inside(step) & near.is_inside(-step))
            ahead, behind, error = near.probe_both_ways(step, which)
            noise.gradient_error = pick(which, error, noise.gradient_error)
            seen = near.loss_error(ahead).maximum(near.loss_error(behind))
            plausible = eps ** (1 / 3) * near.loss.abs() + energy
            noise.loss_error = noise.loss_error.maximum(seen.minimum(plausible))
            jumps = (steps * error).abs() > 0.1 * largest(steps * ahead.y)[:, None]
            self.is_rough = (jumps & self._is_sloping()).any(dim=1).where(which, self.is_rough)
            which = which & self.is_rough & (steps.amin(dim=1) < 0.01 * near.extent)
            if widenings < _WIDENINGS:
                noise.units = noise.units._replace(steps=pick(which, steps / eps ** (1 / 6), steps))
                self._balance(which, 1, energy / eps ** (1 / 3))
                which &= self.open

    def _is_sloping(self) -> Tensor:
        near, (steps, energy, _) = self.near, self.noise.units
        sloping: Tensor = (steps * near.g).abs() > 8 * near.eps ** (1 / 3) * energy[:, None]
        return sloping

    def _ask_newton(self) -> NewtonModel:
        near, noise, smooth = self.near, self.noise, self.open & ~self.is_rough
        model = NewtonModel(near, noise.units, noise.gradient_error)
        for probe in self._probes:
            model.reuse(probe._replace(valid=probe.valid & smooth))
        while model.count < model.capacity:
            # A rescue is worth the whole Hessian, where there is room for it.
            whole = (self._thorough | ~self._is_explained(model)) & model.is_small
            unknown = smooth & ((model.pull > noise.least_pull) | whole) & ~model.is_whole
            if not near.any(unknown):
                break
            model.extend(unknown)
        # The directions may run out first. Then a rescue must have failed as well.
        complete = (model.pull <= noise.least_pull) | model.is_whole | self._retried
        harmless = noise.is_harmless(model.promise + model.noise / 4)
        complete &= ~model.is_blocked
        self._pass(smooth & complete & harmless & self._is_explained(model))
        return model

    def _is_explained(self, model: NewtonModel) -> Tensor:
        # Noise in one direction could excuse a real gain in another, until a rescue has tried.
        return self.noise.explains(model.promise, model.noise * self._retried)


def _may_be_symmetric(near: Neighbourhood) -> Tensor:
    """Whether free variables are exactly zero or alike, as where symmetry has led to a saddle."""
    x = near.x.abs().where(near.free, torch.nan)
    if x.shape[1] > _FEW_VARIABLES:
        return torch.zeros_like(near.free[:, 0])
    return (x == 0).any(dim=1) | ((x[:, None] == x[:, :, None]).sum(dim=2) > 1).any(dim=1)
