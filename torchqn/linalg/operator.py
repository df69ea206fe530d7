"""A matrix that is known by its products, and the Krylov method that suits it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchqn.device.space import norm, several_random_signs, size_of
from torchqn.linalg.krylov import Solved, Times, conjugate_gradients, gmres

_SAMPLES = 8
_UNEVEN = 100  # a ratio of norms


def norms_by(times: Times, sizes: Tensor, samples: int = _SAMPLES) -> Tensor:
    """Roughly those of the rows of A diag(sizes), from products with random signs."""
    products = [times(sizes * signs) for signs in several_random_signs(sizes, samples)]
    norms: Tensor = size_of(torch.stack(products, dim=-1)) / samples**0.5
    return norms.to(products[0].dtype).nan_to_num_(0.0, 0.0)


def is_uneven(sizes: Tensor) -> bool:
    return bool(sizes.max() > _UNEVEN * sizes.where(sizes > 0, torch.inf).min())


def evening(norms: Tensor, share: float = 0.25) -> Tensor:
    """The scales that make these norms alike, within this share of the dtype's exponent."""
    most = torch.finfo(norms.dtype).max ** share
    return (norms.max() / norms).where(norms > 0, 1.0).clamp(max=most)


class Operator(NamedTuple):
    """A, with n columns."""

    times: Times
    pull_back: Times | None  # the product with Aᵀ, if it is known
    n: int
    is_symmetric: bool = False

    def transposed(self) -> "Operator":
        """Of a square one."""
        assert self.pull_back is not None
        return self._replace(times=self.pull_back, pull_back=self.times)

    def weighted(self, weights: Tensor | None) -> "Operator":
        """With its rows multiplied by these."""
        times, pull_back, n, _ = self
        if weights is None:
            return self
        return Operator(
            lambda v: weights * times(v), pull_back and (lambda u: pull_back(weights * u)), n
        )

    def scaled(self, scales: Tensor) -> "Operator":
        """With its columns multiplied by these."""
        times, pull_back, n, _ = self
        return Operator(
            lambda v: times(scales * v), pull_back and (lambda u: scales * pull_back(u)), n
        )

    def solve(self, right: Tensor, tolerance: float, preconditioner: Times | None = None) -> Solved:
        """Az = right, to this share of the residual; or by least squares, unless A is square."""
        if len(right) != self.n:
            return self.damped(right, 0.0, tolerance**2)
        if self.is_symmetric and preconditioner is None:
            found = conjugate_gradients(self.times, right, tolerance)
            if found.left <= tolerance:
                return found
        return gmres(self.times, right, tolerance, preconditioner)

    def damped(
        self, right: Tensor, damping: float, tolerance: float, most: int | None = None
    ) -> Solved:
        """The z that minimises ‖Az − right‖² + damping ‖z‖²."""
        times, pull_back, *_ = self
        assert pull_back is not None
        gradient = pull_back(right)
        # The square of a tiny or a huge matrix could leave the dtype's range.
        size = float(norm(gradient) / norm(right))
        if not 0 < size < math.inf:
            return Solved(torch.zeros_like(gradient), 1.0)

        def normal(v: Tensor) -> Tensor:
            return pull_back(times(v) / size).div(size).add_(v, alpha=damping / size / size)

        tolerance = max(tolerance, torch.finfo(right.dtype).eps)
        return conjugate_gradients(normal, gradient / size / size, tolerance, most)
