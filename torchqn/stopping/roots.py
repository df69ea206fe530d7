"""Is a system solved? Only if each residual is lost in its own rounding, however small it is."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchqn.device.space import norm


class ResidualErrors(NamedTuple):
    """The sizes of the residuals, and of their rounding errors."""

    sizes: Tensor
    errors: Tensor
    eps: float

    @classmethod
    def of(
        cls, x: Tensor, f: Tensor, jacobian: Tensor, eps: float, measured: Tensor | float
    ) -> "ResidualErrors":
        """What the last digits of x do to F, and any noise that has been `measured` besides."""
        return cls(f.abs(), eps * (jacobian.abs() @ x.abs()) + measured, eps)

    def hide_each(self, margin: float) -> bool:
        return bool((self.sizes <= margin * self.errors).all())

    def hide_the_norm(self, margin: float) -> bool:
        """Then the noisiest residual drowns any progress in the others."""
        return bool(norm(self.sizes) <= margin * norm(self.errors))

    def weights(self) -> Tensor:
        """Under which all errors are alike. None is below 1."""
        errors = self.errors.maximum(self.eps * self.sizes)
        weights = (errors.max() / errors).where(errors > 0, 1.0)
        return weights.clamp(max=torch.finfo(errors.dtype).max ** 0.5)
