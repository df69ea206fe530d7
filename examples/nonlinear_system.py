"""Solve Bratu's combustion equation u″ + λ exp(u) = 0, u(0) = u(1) = 0, on a grid.

It has solutions only up to λ ≈ 3.51. Beyond that, `root` says that there is none.
"""

import math
from pathlib import Path

import matplotlib.pyplot as plt
import torch

import torchqn

N = 99
grid = torch.arange(1, N + 1, dtype=torch.float64) / (N + 1)


def bratu(u: torch.Tensor, strength: float) -> torch.Tensor:
    second_derivative = torch.nn.functional.pad(u, (1, 1)).diff(n=2) * (N + 1) ** 2
    return second_derivative + strength * u.exp()


# The exact solution for λ = 2 needs the root of an equation in one variable.
theta = torchqn.root(lambda t: t - math.sqrt(2 * 2.0) * torch.cosh(t / 4), 1.0, "secant").x
exact = -2 * torch.log(torch.cosh((grid - 0.5) * theta / 2) / torch.cosh(theta / 4))

figure, (solution, progress) = plt.subplots(1, 2, figsize=(8.5, 3.2), layout="constrained")
for method, style in (("newton", "s-"), ("broyden1", "o-"), ("broyden2", "x:")):
    path = [torch.zeros_like(grid)]  # the start, and then the point after each iteration
    result = torchqn.root(bratu, path[0], method, args=(2.0,), callback=path.append)
    error = (result.x - exact).abs().max()
    print(f"{method:9} {result.n_iter:2} iterations, {error:.1e} from the exact solution")
    progress.semilogy([bratu(u, 2.0).abs().max() for u in path], style, label=method)

print("λ = 4:", torchqn.root(bratu, torch.zeros_like(grid), args=(4.0,)).message)

solution.plot(grid, result.x, linewidth=3, label="found")
solution.plot(grid, exact, "--", label="exact")
solution.set(xlabel="x", ylabel="u, for λ = 2")
solution.legend()
progress.set(xlabel="iteration", ylabel="largest residual")
progress.legend()
Path("runs").mkdir(exist_ok=True)
figure.savefig("runs/nonlinear_system.png", dpi=110)
print("Saved runs/nonlinear_system.png")
