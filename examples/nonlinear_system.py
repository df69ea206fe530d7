"""Solve Bratu's combustion equation u″ + λ exp(u) = 0, u(0) = u(1) = 0, on a grid.

It has solutions only up to λ ≈ 3.51. Beyond that, `root` says that there is none.
"""

import math

import torch

import torchqn

N = 99
grid = torch.arange(1, N + 1, dtype=torch.float64) / (N + 1)


def bratu(u: torch.Tensor, strength: float) -> torch.Tensor:
    return torch.nn.functional.pad(u, (1, 1)).diff(n=2) * (N + 1) ** 2 + strength * u.exp()


# The exact solution for λ = 2 needs the root of an equation in one variable.
theta = torchqn.root(lambda t: t - math.sqrt(2 * 2.0) * torch.cosh(t / 4), 1.0, "secant").x
exact = -2 * torch.log(torch.cosh((grid - 0.5) * theta / 2) / torch.cosh(theta / 4))

for method in ("newton", "broyden1", "broyden2"):
    result = torchqn.root(bratu, torch.zeros_like(grid), method, args=(2.0,))
    error = (result.x - exact).abs().max()
    print(f"{method:9} {result.n_iter:2} iterations, {error:.1e} from the exact solution")

print("λ = 4:", torchqn.root(bratu, torch.zeros_like(grid), args=(4.0,)).message)
