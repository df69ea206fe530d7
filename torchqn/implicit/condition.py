"""The equations F(x, θ) = 0 that hold at a solution, for each row."""

from typing import NamedTuple

import torch
from torch import Tensor


class Condition(NamedTuple):
    """F at the solution, with its graph."""

    f: Tensor
    x: Tensor
    free: Tensor
    losses: Tensor | None  # of which F is the gradient; None for a root
    unproven: Tensor  # the run did not end for a small F, so it may have ended at a kink
    crossing: tuple[Tensor, Tensor] | None = None  # a tiny step across x, and F's change over it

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
