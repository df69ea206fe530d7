"""Is a point a smooth minimum?

It is if a Newton step predicts no more reduction than the rounding of the gradient would, and too
little to show in the loss. The first does not depend on the variables' units, nor on a constant in
the loss. Most minima show after three evaluations; the rest is for those that do not.

How much of a loss is rounding: what follows from the dtype, and what probes have shown.
"""

from itertools import islice

import torch
from torch import Tensor

from torchqn.core.rowwise import largest, pick
from torchqn.core.vectors import loss_noise
from torchqn.optimality.neighbourhood import MOST_DIRECTIONS, Neighbourhood, Probe
from torchqn.optimality.newton import PRODUCTS, NewtonModel, ProbeScaling, balance, first_steps


def harmless_share(eps: float) -> float:
    """Of a loss, that noise may blur. In too coarse a dtype, even noise hides a real gain."""
    return float(max(eps**0.5, 1e-4))


class Noise:
    """Of each row. `scaling` and the two errors are filled in as they are measured."""

    def __init__(self, near: Neighbourhood, scaling: ProbeScaling) -> None:
        self._near, self.scaling = near, scaling
        self.gradient_error, self.loss_error = torch.zeros_like(near.g), torch.zeros_like(near.loss)
        self.gain = near.gain  # or the signal in the loss, if that is seen to be less
        self.loss_is_zero = near.loss.abs() <= near.eps * near.gain
        # A smaller gᵀD⁻¹g hides one rounding of the loss only along a direction with less
        # curvature than differences can resolve.
        flattest = near.eps ** (2 / 3) * near.x.shape[1] ** 0.5
        self.least_pull: Tensor = near.eps * near.level * flattest

    @property
    def negligible(self) -> Tensor:
        """A loss that counts as zero with half the digits to spare."""
        negligible: Tensor = self._near.eps * self.gain * self._near.eps**0.5
        return negligible

    @property
    def from_x(self) -> Tensor:
        """How much the last digits of x can raise the loss at a minimum."""
        near, (steps, energy, size) = self._near, self.scaling
        sizes = ((near.x / steps).square() * energy[:, None]).minimum(size[:, None])
        return 16 * near.eps**2 * (sizes * near.free).sum(dim=1)

    @property
    def of_loss(self) -> Tensor:
        near, from_x = self._near, self.from_x
        # A loss that has fallen to zero may be a difference of terms as large as it once was.
        terms = self.gain.where(self.loss_is_zero, near.loss.abs())
        seen = (near.eps * terms).maximum(self.loss_error)
        return 8 * seen + (from_x * near.loss.abs()).sqrt() + from_x

    def explains(self, predicted: Tensor, by_gradient_error: Tensor) -> Tensor:
        """Whether a predicted reduction is no more than noise would predict at a minimum."""
        foreseen: Tensor = predicted <= self.from_x + 16 * self.least_pull
        return foreseen | ((predicted <= 30 * by_gradient_error) & (predicted <= self.of_loss))

    def ends_a_drift(self, predicted: Tensor) -> Tensor:
        """A minimum at infinity has no last digit to reach, so the loss's own must do.

        A constant in the loss coarsens that, and is left out.
        """
        near = self._near
        return near.has_drifted & (predicted * near.loss.abs() <= self.of_loss / 8 * near.level)

    def is_harmless(self, blur: Tensor) -> Tensor:
        near, eps = self._near, self._near.eps
        # A run that began at its end has no gain to compare with.
        unmoved = (near.gain <= self.of_loss) & ~near.has_grown
        size = near.loss.abs().where(unmoved, near.level.maximum(eps * near.loss.abs()))
        small: Tensor = blur <= harmless_share(eps) * size + self.negligible
        # Raw data may blur more. That passes while it is also lost in the rounding of the gain.
        slight = blur <= (near.loss.abs() / 1000).minimum(eps * near.gain)
        return small | slight | self.loss_is_zero

    def is_undercut(self) -> Tensor:
        """Whether some probe was clearly lower than the centre."""
        near = self._near
        margin = self.of_loss.maximum(loss_noise(near.loss, near.eps))
        return near.lowest.loss < near.loss - margin


_ROUNDS = 10  # of balancing
_WIDENINGS = 3
_FEW_VARIABLES = 12
_ILL_CONDITIONED = 100
_FLOAT32 = torch.finfo(torch.float32).eps


class Examination:
    """Examines the chosen rows as it is made. `retried` are those where a restart has failed."""

    def __init__(self, near: Neighbourhood, which: Tensor, retried: Tensor) -> None:
        self.near, self._retried = near, retried
        nowhere, zeros = torch.zeros_like(which), torch.zeros_like(near.loss)
        self.open = which.clone()  # the rows that are none of the next three
        self.is_minimum = nowhere
        self.is_random = nowhere  # a second evaluation gave another loss
        self.hides_float32 = nowhere  # the loss is float64 by name, and has the errors of float32
        self.is_rough = nowhere  # the gradient jumps, however wide the probes
        self.lacks_rank = nowhere  # rounding may hide a whole direction
        self.has_arrived = nowhere  # at the end of a drift, but for one last Newton step
        self.noise = Noise(near, ProbeScaling(first_steps(near), zeros, zeros))
        self._repeated = self._halved = nowhere
        self._probes: list[Probe] = []
        # Where the whole Hessian is asked for. With few variables, the first probes give it.
        self._thorough = _may_be_symmetric(near) | (near.x.shape[1] <= PRODUCTS)

        self._balance(which, _ROUNDS)
        self._measure_noise()
        self.model = self._ask_newton() if near.any(self.open) else None

    def _pass(self, which: Tensor) -> None:
        which = which & self.open & ~self.noise.is_undercut()
        self.is_minimum, self.open = self.is_minimum | which, self.open & ~which

    def _balance(self, which: Tensor, rounds: int, energy: Tensor | None = None) -> None:
        near, noise, which = self.near, self.noise, which.clone()
        found_by_round = balance(near, noise.scaling.steps, which, energy)
        for found in islice(found_by_round, rounds if near.any(which) else 0):
            kept = {} if energy is None else {"size": noise.scaling.size}
            noise.scaling = pick(which, found.scaling._replace(**kept), noise.scaling)
            earlier = self._probes or found.probes
            self._probes = [pick(which, *pair) for pair in zip(found.probes, earlier, strict=True)]
            self._check_losses(which)
            self._check_for_zero(which & self.open)
            # A loss that has fallen to zero, up to rounding, does not stall there by chance.
            exact = found.balanced & noise.loss_is_zero & (near.loss.abs() <= noise.from_x)
            # Variables in unlike units are raw data, which is often nearly collinear as well.
            self._thorough |= found.uneven & (near.x.shape[1] <= MOST_DIRECTIONS)
            level = (found.pull <= noise.least_pull) & (~self._thorough | noise.loss_is_zero)
            self._pass(which & (level | exact))
            which &= self.open & ~found.balanced
            if not near.any(which):
                break

    def _check_losses(self, which: Tensor) -> None:
        """Where the probes' losses do not follow their slopes, find out why."""
        near, size = self.near, self.near.loss.abs()
        errors = torch.stack([near.loss_error(probe) for probe in self._probes]).amax(dim=0)
        errors = errors * which
        coarse = self.open & (errors > 100 * self.noise.of_loss) & (errors < 8 * _FLOAT32 * size)
        self.hides_float32, self.open = self.hides_float32 | coarse, self.open & ~coarse
        limit = loss_noise(size + (near.x * near.g).abs().sum(dim=1), near.eps) + self.noise.from_x
        which = self.open & (errors > limit) & ~self._repeated
        if near.any(which):
            again = near.probe(torch.zeros_like(near.x), which)
            differs = which & ~(again.valid & (again.change.abs() <= limit))
            self.is_random, self.open = self.is_random | differs, self.open & ~differs
            self._repeated = self._repeated | which

    def _check_for_zero(self, which: Tensor) -> None:
        """A loss that the rounding of x blurs is zero only beside the signal that x explains.

        Its fall is no measure: the start may have been wild, or exact. Halving x shows a quarter
        of that signal, or with no rounding at all that the loss does not depend on x's scale.
        Where doubling x lowers the loss, as on separable classes, nothing cancels to blur it.
        """
        near, noise = self.near, self.noise
        size, from_x = near.loss.abs(), noise.from_x
        blurred = (from_x > harmless_share(near.eps) * size) & (size > 0) & ~self._halved
        if near.any(which := which & blurred & (noise.loss_is_zero | (size <= from_x))):
            signal = 4 * near.probe(near.x / -2, which).change
            if near.any(doubted := which & (size > near.eps * signal) & noise.loss_is_zero):
                signal = signal.where(~(near.probe(near.x, doubted).change < 0), 0.0)
            noise.gain = noise.gain.minimum(signal.abs()).where(signal != 0, noise.gain)
            noise.loss_is_zero = (size <= near.eps * signal).where(signal != 0, noise.loss_is_zero)
            self._halved = self._halved | which

    def _measure_noise(self) -> None:
        """Sample the gradient's and the loss's errors, and widen the probes until they are small.

        That can be saved where rounding x explains the gradient, and does the loss no harm.
        """
        near, noise, eps = self.near, self.noise, self.near.eps
        doubtful = self._is_sloping().any(dim=1) | self._retried | ~noise.is_harmless(noise.from_x)
        which = self.open & doubtful
        # More than this is no rounding, but the loss's own shape under a probe that is too wide.
        terms = (100 * eps * near.gain).where(near.gain > near.loss.abs(), noise.scaling.energy)
        plausible = eps ** (1 / 3) * near.loss.abs() + terms
        for widenings in range(_WIDENINGS + 1):
            if not near.any(which):
                return
            steps, energy, _ = noise.scaling
            step = steps * near.random("noise", widenings)
            step = step * (near.is_inside(step) & near.is_inside(-step))
            ahead, behind, error = near.probe_both_ways(step, which)
            noise.gradient_error = pick(which, error, noise.gradient_error)
            seen = near.loss_error(ahead).maximum(near.loss_error(behind))
            noise.loss_error = noise.loss_error.maximum(seen.minimum(plausible))
            jumps = (steps * error).abs() > 0.1 * largest(steps * ahead.y)[:, None]
            self.is_rough = (jumps & self._is_sloping()).any(dim=1).where(which, self.is_rough)
            which = which & self.is_rough & (steps.amin(dim=1) < 0.01 * near.extent)
            if widenings < _WIDENINGS:
                more = eps ** (-1 / 3)  # energy, and so the root of that in length
                noise.scaling = noise.scaling._replace(steps=pick(which, steps * more**0.5, steps))
                self._balance(which, 1, energy * more)
                which &= self.open

    def _is_sloping(self) -> Tensor:
        near, (steps, energy, _) = self.near, self.noise.scaling
        sloping: Tensor = (steps * near.g).abs() > 8 * near.eps ** (1 / 3) * energy[:, None]
        return sloping

    def _ask_newton(self) -> NewtonModel:
        near, noise, smooth = self.near, self.noise, self.open & ~self.is_rough
        model = NewtonModel(near, noise.scaling, noise.gradient_error)
        for probe in self._probes:
            model.reuse(probe._replace(valid=probe.valid & smooth))
        while True:
            # A restart is worth the whole Hessian, where there is room for it.
            # So is one flat direction, since there may be flatter ones.
            doubtful = ~self._is_explained(model) | (model.condition > _ILL_CONDITIONED)
            whole = (self._thorough | doubtful) & model.is_small
            unknown = smooth & ((model.pull > noise.least_pull) | whole) & model.has_room
            if not near.any(unknown):
                break
            model.extend(unknown)
        # The directions may run out first. Then a restart must have failed as well.
        complete = (model.pull <= noise.least_pull) | model.is_whole | self._retried
        harmless = noise.is_harmless(model.predicted + model.noise / 4)
        self.lacks_rank = smooth & model.has_no_clear_rank & ~noise.loss_is_zero
        complete &= ~model.is_blocked & ~self.lacks_rank
        ended = noise.ends_a_drift(model.predicted) & noise.is_harmless(model.predicted)
        self._pass(smooth & complete & harmless & self._is_explained(model))
        self.has_arrived = self.open & smooth & complete & ended & ~noise.is_undercut()
        return model

    def _is_explained(self, model: NewtonModel) -> Tensor:
        # Noise in one direction could excuse a real gain in another, until a restart has tried.
        return self.noise.explains(model.predicted, model.noise * self._retried)


def _may_be_symmetric(near: Neighbourhood) -> Tensor:
    """Whether free variables are exactly zero or alike, as where symmetry has led to a saddle."""
    x = near.x.abs().where(near.free, torch.nan)
    if x.shape[1] > _FEW_VARIABLES:
        return torch.zeros_like(near.free[:, 0])
    return (x == 0).any(dim=1) | ((x[:, None] == x[:, :, None]).sum(dim=2) > 1).any(dim=1)
