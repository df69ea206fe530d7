"""Is a system solved? Only if each residual is lost in its own rounding, however small it is."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchqn.device.space import norm, random_signs
from torchqn.device.transfer import send
from torchqn.linalg.operator import evening
from torchqn.problem.errors import Visit
from torchqn.problem.function import Function

_OFFSETS = (-2.0, -0.9, 0.7, 1.6, 2.3)


def measure_noise(function: Function, x: Tensor, sizes: Tensor, seed: int = 0) -> Tensor:
    """A sample of each residual's rounding error, from differences over a tiny uneven stencil."""
    weights = [1 / math.prod(a - b for b in _OFFSETS if b != a) for a in _OFFSETS]
    shift = (sizes * function.eps ** (2 / 3) * random_signs(x, seed))[None]
    # The fourth divided difference of anything smooth is far below its rounding.
    points = (x + offset * shift for offset in _OFFSETS)
    values = torch.cat([function.values(end, function.rows, visit=Visit.PROBE) for end in points])
    noise = (send(weights, values.dtype, values.device) @ values) / math.hypot(*weights)
    return noise.nan_to_num(0.0, 0.0, 0.0)


class ResidualErrors(NamedTuple):
    """The sizes of the residuals, and of their rounding errors."""

    sizes: Tensor
    errors: Tensor
    eps: float

    def hide_each(self, margin: float) -> bool:
        return bool((self.sizes <= margin * self.errors).all())

    def hide_the_norm(self, margin: float) -> bool:
        """Then the noisiest residual drowns any progress in the others."""
        return bool(norm(self.sizes) <= margin * norm(self.errors))

    def weights(self) -> Tensor:
        """Under which all errors are alike. None is below 1."""
        return evening(self.errors.maximum(self.eps * self.sizes), share=0.5)
