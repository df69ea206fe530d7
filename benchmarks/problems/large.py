"""Problems of any size, whose matrices are never needed."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad


def bratu(u: Tensor, drift: float = 0.0) -> Tensor:
    """−Δu = 6 eᵘ on the unit square. A `drift` makes the Jacobian unsymmetric."""
    p, h = pad(u, (1, 1, 1, 1)), 1 / (len(u) + 1)
    around = p[2:, 1:-1] + p[:-2, 1:-1] + p[1:-1, 2:] + p[1:-1, :-2]
    residual = 4 * u - around - 6 * h * h * u.exp()
    return residual + drift * h * (u - p[:-2, 1:-1]) if drift else residual


def bratu_on_a_line(u: Tensor, strength: float) -> Tensor:
    """u″ + λ eᵘ = 0, which has no solution beyond λ = 3.5138."""
    p = pad(u, (1, 1))
    return (2 * u - p[2:] - p[:-2]) * (len(u) + 1) ** 2 - strength * u.exp()


def contraction(like: Tensor) -> Callable[[Tensor], Tensor]:
    """g(x) − x, for a g that mixes neighbours and contracts by 0.98."""
    draw = torch.rand(len(like), generator=torch.Generator().manual_seed(0), device="cpu")
    source = (0.002 * draw).to(like)
    return lambda x: 0.98 * (0.5 * x + 0.3 * x.roll(1) + 0.2 * x.roll(-1)).tanh() + source - x


def smoothing(like: Tensor) -> Callable[[Tensor], Tensor]:
    """A noisy signal, under a rounded total variation."""
    draw = torch.randn(len(like), generator=torch.Generator().manual_seed(0), device="cpu")
    noisy = ((torch.arange(len(like), device="cpu") // 50 % 2) + 0.3 * draw).to(like)
    return lambda x: (x - noisy).square().sum() / 2 + (x.diff().square() + 1e-2).sqrt().sum()


def pose_graph(count: int, device: str = "cpu") -> tuple[Callable[[Tensor], Tensor], Tensor]:
    """Poses on a spiral, each seen from the last and some from the turn before; and odometry."""
    k = torch.arange(count)
    angle, radius = 2 * math.pi * k.double() / 100, 10 + k.double() / 200
    truth = torch.stack([radius * angle.cos(), radius * angle.sin(), angle + math.pi / 2], 1)
    i, j = torch.cat([k[:-1], k[:-100:3]]), torch.cat([k[1:], k[:-100:3] + 100])

    def relative(x: Tensor) -> Tensor:
        d, c, s = x[j] - x[i], x[i, 2].cos(), x[i, 2].sin()
        return torch.stack([c * d[:, 0] + s * d[:, 1], c * d[:, 1] - s * d[:, 0], d[:, 2]], 1)

    sigma = torch.tensor([0.02, 0.02, 0.005], dtype=torch.float64)
    seen = relative(truth) + sigma * torch.tensor(np.random.default_rng(0).normal(size=(len(i), 3)))
    start = truth.clone()
    for at in range(count - 1):
        c, s, (dx, dy, turn) = start[at, 2].cos(), start[at, 2].sin(), seen[at]
        start[at + 1] = start[at] + torch.stack([c * dx - s * dy, s * dx + c * dy, turn])

    i, j, seen, sigma, truth = (each.to(device) for each in (i, j, seen, sigma, truth))

    def residuals(x: Tensor) -> Tensor:
        return torch.cat([((relative(x) - seen) / sigma).flatten(), 100 * (x[0] - truth[0])])

    return residuals, start.to(device)
