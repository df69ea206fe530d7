"""A change of variables x = Lz that turns the shape LLᵀ of H₀ into the identity."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchqn.curvature.factors import Factors
from torchqn.curvature.interface import State
from torchqn.curvature.support import Support
from torchqn.device.precision import widest_dtype
from torchqn.device.space import Space
from torchqn.device.transfer import anywhere


class Metric(NamedTuple):
    """L is `root`, a diagonal or a triangle, times any square root of Kronecker factors.

    With factors, `root` is at most a diagonal, and the mask of the `support` stands between the
    two. A gradient must be included in the support before it is brought into these variables.
    """

    root: Tensor | None
    factors: Factors | None = None
    inverse_factors: Factors | None = None
    support: Support = Support()

    @classmethod
    def of(cls, shape: Tensor | None) -> "Metric":
        if shape is None:
            return cls(None)
        if shape.ndim == 1:
            return cls(shape.sqrt())
        wide = shape.to(widest_dtype(shape.device))
        return cls(anywhere(torch.linalg.cholesky_ex, wide)[0].to(shape.dtype))

    @property
    def is_identity(self) -> bool:
        return self.root is None and self.factors is None

    @property
    def is_diagonal(self) -> bool:
        return self.factors is None and (self.root is None or self.root.ndim == 1)

    def units(self, index: Tensor, dtype: torch.dtype) -> Tensor:
        """A few entries of a diagonal L."""
        return index.new_ones(len(index), dtype=dtype) if self.root is None else self.root[index]

    def gradient_in(self, g: Tensor) -> Tensor:
        """Lᵀg, along the last dimension."""
        if self.root is not None:
            g = g * self.root if self.root.ndim == 1 else g @ self.root
        return g if self.factors is None else self.factors.times(g)

    def step_in(self, s: Tensor) -> Tensor:
        """Return a z with Lz = s."""
        if self.root is not None and self.root.ndim == 1:
            s = s / self.root
        elif self.root is not None:
            s = anywhere(torch.linalg.solve_triangular, self.root, s[:, None], upper=False)[:, 0]
        return s if self.inverse_factors is None else self.inverse_factors.times(s)

    def step_out(self, z: Tensor) -> Tensor:
        """Lz, along the last dimension."""
        if self.factors is not None:
            z = self.support.restrict_(self.factors.times(z))
        if self.root is None:
            return z
        return z * self.root if self.root.ndim == 1 else z @ self.root.T

    def shape_times(self, vectors: Tensor) -> Tensor:
        """Multiply by the shape of H₀: LLᵀ within the support, and `root` squared outside it."""
        plain = Metric(self.root)
        inner = plain.gradient_in(vectors)
        if (factors := self.factors) is not None:
            inner = self.support.confined(lambda rows: factors.times(factors.times(rows)), inner)
        return plain.step_out(inner)

    def state(self) -> State:
        if self.factors is None or self.inverse_factors is None:
            return {"root": self.root}
        both = {"factors": self.factors.state(), "inverse_factors": self.inverse_factors.state()}
        return {"root": self.root, **both, **self.support.state()}

    @classmethod
    def loaded(cls, space: Space, state: State) -> "Metric":
        root = None if state["root"] is None else space.adopt(state["root"])
        if "factors" not in state:
            return cls(root)
        factors = Factors.loaded(space, state["factors"])
        inverse_factors = Factors.loaded(space, state["inverse_factors"])
        return cls(root, factors, inverse_factors, Support.loaded(space, state))
