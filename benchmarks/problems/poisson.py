"""Poisson's equation on the unit square, by a physics-informed network.

−Δu = f,   u = 0 on the edge,   with the solution sin πx sin 2πy + sin 4πx sin 3πy / 4
"""

import math
from itertools import pairwise

import torch
from torch import Tensor, nn

from benchmarks.problems.learning import Model

_MODES = ((1, 2, 1.0), (4, 3, 0.25))  # two wave numbers and an amplitude


def _solution_and_source(points: Tensor) -> tuple[Tensor, Tensor]:
    x, y = (math.pi * points).unbind(dim=1)
    waves = [(height * (j * x).sin() * (k * y).sin(), j * j + k * k) for j, k, height in _MODES]
    return sum(wave for wave, _ in waves), math.pi**2 * sum(wave * k2 for wave, k2 in waves)


class Poisson:
    """The default has 20,601 parameters. The output is zero on the edge by construction."""

    def __init__(
        self,
        seed: int = 0,
        hidden: tuple[int, ...] = (100, 100, 100),
        points: int = 1000,
        dtype: torch.dtype = torch.float64,
        device: str = "cpu",
    ) -> None:
        torch.manual_seed(seed)
        layers = [m for a, b in pairwise((2, *hidden, 1)) for m in (nn.Linear(a, b), nn.Tanh())]
        self._network = nn.Sequential(*layers[:-1]).to(device, dtype)
        sobol = torch.quasirandom.SobolEngine(2, scramble=True, seed=seed)
        drawn = sobol.draw(points + 4096, dtype=dtype).to(device)
        self._points, self._test = drawn.split([points, 4096])
        self._source = _solution_and_source(self._points)[1]
        self.model = Model(list(self._network.parameters()), self._loss)

    def _u(self, points: Tensor) -> Tensor:
        return (
            torch.mul(*(4 * points * (1 - points)).unbind(dim=1))
            * self._network(2 * points - 1)[:, 0]
        )

    def _loss(self) -> Tensor:
        x, y = (column.clone().requires_grad_() for column in self._points.T)
        slopes = torch.autograd.grad(
            self._u(torch.stack([x, y], 1)).sum(), (x, y), create_graph=True
        )
        u_xx, u_yy = (
            torch.autograd.grad(slope.sum(), along, create_graph=True)[0]
            for slope, along in zip(slopes, (x, y), strict=True)
        )
        return (u_xx + u_yy + self._source).square().mean()

    @torch.no_grad()
    def error(self) -> float:
        """The relative L2 error, on other points than those of the loss."""
        exact = _solution_and_source(self._test)[0]
        return float((self._u(self._test) - exact).norm() / exact.norm())
