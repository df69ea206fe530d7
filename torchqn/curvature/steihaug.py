"""Steihaug's step within a radius, in a form that waits on the device once, not twice a product.

The iterates of conjugate gradients lie in the Lanczos basis of B and g, where B is tridiagonal.
So the device builds that basis without any decision, and the host walks in its coordinates.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class Lanczos:
    """An orthonormal basis of g, Bg, B²g, … and the entries of B in it."""

    def __init__(self, times: Callable[[Tensor], Tensor], first: Tensor, most: int) -> None:
        self._times = times
        self.basis = first.new_empty(most + 1, len(first))
        self.basis[0] = first
        self.entries: list[Tensor] = []  # on the diagonal, below it, on it, below it, …

    def extend(self, count: int) -> None:
        """Up to this many products. Once the space is exhausted, the rest is NaN or noise."""
        for k in range(len(self.entries) // 2, count):
            known, w = self.basis[: k + 1], self._times(self.basis[k])
            along = known.mv(w)
            w.addmv_(known.T, along, alpha=-1)
            w.addmv_(known.T, known.mv(w), alpha=-1)  # rounding leaves some of it the first time
            length = torch.linalg.vector_norm(w)
            torch.div(w, length, out=self.basis[k + 1])
            self.entries += [along[k], length]


class Walk(NamedTuple):
    z: list[float]  # the step's coordinates
    predicted: float  # gᵀz + zᵀBz/2
    finished: bool  # else it has used all the entries, and could use more


def walk(entries: list[float], g_norm: float, radius: float, accuracy: float) -> Walk:
    """Conjugate gradients, which follow negative curvature to the boundary."""
    z: list[float] = []
    p: list[float] = []
    residual, predicted, ratio, above = g_norm, 0.0, 0.0, 0.0
    for diagonal, below in zip(entries[0::2], entries[1::2], strict=True):
        # The residual lies along the newest basis vector, and p is that made conjugate.
        p, z = [*(-ratio * entry for entry in p), 1.0], [*z, 0.0]
        pbp, downhill = diagonal - ratio * above, -math.copysign(1, residual)
        pp, zp = _dot(p, p), downhill * _dot(z, p)
        to_edge = (math.sqrt(zp * zp + pp * max(radius * radius - _dot(z, z), 0.0)) - zp) / pp
        alpha = min(abs(residual) / pbp, to_edge) if pbp > 0 else to_edge
        if not alpha < math.inf:
            return Walk(z, predicted, finished=True)
        z = [entry + downhill * alpha * along for entry, along in zip(z, p, strict=True)]
        predicted += alpha * (alpha * pbp / 2 - abs(residual))
        if alpha == to_edge:
            return Walk(z, predicted, finished=True)
        ratio, above = below / pbp, below
        residual *= -ratio
        if not abs(residual) > accuracy * g_norm:
            return Walk(z, predicted, finished=True)
    return Walk(z, predicted, finished=False)


def _dot(first: list[float], second: list[float]) -> float:
    return sum(a * b for a, b in zip(first, second, strict=True))
