"""How much of a loss is rounding: what follows from the dtype, and what probes have shown."""

import torch
from torch import Tensor

from torchqn.device.space import loss_noise
from torchqn.stopping.neighbourhood import Neighbourhood
from torchqn.stopping.units import Units


class Noise:
    """Of each row. `units` and the two errors are filled in as they are measured."""

    def __init__(self, near: Neighbourhood, units: Units) -> None:
        self._near, self.units = near, units
        self.gradient_error, self.loss_error = torch.zeros_like(near.g), torch.zeros_like(near.loss)
        self.loss_is_zero = near.loss.abs() <= near.eps * near.gain
        # A smaller gᵀD⁻¹g could hide a real gain only along a direction too flat for the dtype.
        self.least_pull: Tensor = near.eps**1.7 * near.x.shape[1] ** 0.5 * near.level

    @property
    def from_x(self) -> Tensor:
        """How much the last digits of x can raise the loss at a minimum."""
        near, (steps, energy, size) = self._near, self.units
        sizes = ((near.x / steps).square() * energy[:, None]).minimum(size[:, None])
        return 16 * near.eps**2 * (sizes * near.free).sum(dim=1)

    @property
    def of_loss(self) -> Tensor:
        near, from_x = self._near, self.from_x
        # A loss that has fallen to zero may be a difference of terms as large as it once was.
        terms = near.gain.where(self.loss_is_zero, near.loss.abs())
        seen = (near.eps * terms).maximum(self.loss_error)
        return 8 * seen + (from_x * near.loss.abs()).sqrt() + from_x

    def explains(self, promise: Tensor, by_gradient_error: Tensor) -> Tensor:
        """Whether a promised decrease is no more than noise would promise at a minimum."""
        foreseen: Tensor = promise <= self.from_x + 16 * self.least_pull
        return foreseen | ((promise <= 30 * by_gradient_error) & (promise <= self.of_loss))

    def is_harmless(self, blur: Tensor) -> Tensor:
        """In a dtype that is too coarse for the problem, even the noise hides a real gain."""
        near, eps = self._near, self._near.eps
        # A run that began at its end has no gain to compare with.
        unmoved = (near.gain <= self.of_loss) & ~near.has_grown
        size = near.loss.abs().where(unmoved, near.level.maximum(eps * near.loss.abs()))
        small: Tensor = blur <= max(eps**0.5, 1e-4) * size + eps**1.5 * near.gain
        return small | self.loss_is_zero

    def is_undercut(self) -> Tensor:
        """Whether some probe was clearly lower than the centre."""
        near = self._near
        margin = self.of_loss.maximum(loss_noise(near.loss, near.eps))
        return near.lowest.loss < near.loss - margin
