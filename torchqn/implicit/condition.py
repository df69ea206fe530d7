"""The equations F(x, θ) = 0 that hold at a solution, for each row."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchqn.device.rowwise import largest
from torchqn.device.space import magnitudes, uneven


class Condition(NamedTuple):
    """F beside the solution, with its graph."""

    f: Tensor
    x: Tensor
    free: Tensor
    losses: Tensor | None  # of which F is the gradient; None for a root
    nudge: Tensor  # how far x is from the solution: a few roundings

    @property
    def eps(self) -> float:
        parts = self.f, self.x, self.x if self.losses is None else self.losses
        return max(torch.finfo(values.dtype).eps for values in parts)

    def curvature(self, along: Tensor) -> Tensor:
        """vᵀ(∂F/∂x)v."""
        curvature: Tensor = torch.linalg.vecdot(along, self.pull_back(along))
        return curvature

    def pull_back(self, weights: Tensor, graph: bool = False) -> Tensor:
        """(∂F/∂x)ᵀw."""
        options = {"retain_graph": True, "create_graph": graph, "materialize_grads": True}
        (product,) = torch.autograd.grad(self.f, self.x, weights.to(self.f.dtype), **options)
        return product.to(weights.dtype)


def choose_nudge(x: Tensor) -> Tensor:
    """A few roundings of each variable.

    Exactly at zero, autograd gives |x| no slope and |x|² no curvature, so F is taken beside x.
    """
    eps, pattern = torch.finfo(x.dtype).eps, uneven(x)
    sizes = x.abs().where(x != 0, magnitudes(x, largest(x)[:, None], eps))
    return 4 * eps * sizes * (pattern + pattern.sign())
