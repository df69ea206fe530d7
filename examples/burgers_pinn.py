"""Solve Burgers' equation with a physics-informed network, giving each optimizer the same time.

    u_t + u u_x = (0.01/π) u_xx,   u(0, x) = −sin πx,   u(t, ±1) = 0

A network can have a small loss and still be wrong, so the error is measured against the exact
(Cole-Hopf) solution.
"""

import argparse
import math
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from torch import Tensor, nn
from torch.quasirandom import SobolEngine

import torchqn

VISCOSITY = 0.01 / math.pi
POINTS = 4000
STRIPS = 128  # x is cut into strips of equal width, each with its own density of points

OPTIMIZERS: dict[str, Callable] = {
    "torch.optim.LBFGS": partial(
        torch.optim.LBFGS,
        line_search_fn="strong_wolfe",
        tolerance_grad=0,
        tolerance_change=0,
        max_eval=10_000,
    ),
    "LBFGS": torchqn.LBFGS,
    "BFGS": torchqn.BFGS,
    "SSBFGS": torchqn.SSBFGS,
    "SSBroyden": torchqn.SSBroyden,
    "LevenbergMarquardt": torchqn.LevenbergMarquardt,
}


def cole_hopf(t: Tensor, x: Tensor) -> Tensor:
    """Return the exact solution, by Gauss-Hermite quadrature of its two integrals."""
    nodes, weights = map(torch.from_numpy, np.polynomial.hermite.hermgauss(200))
    y = x[..., None] - (4 * VISCOSITY * t[..., None]).sqrt() * nodes
    kernel = (weights.log() - torch.cos(math.pi * y) / (2 * math.pi * VISCOSITY)).softmax(dim=-1)
    return -(kernel * torch.sin(math.pi * y)).sum(dim=-1)


class Solution(nn.Module):
    """A 2-20-20-20-1 network whose output meets the initial and boundary conditions exactly."""

    def __init__(self) -> None:
        super().__init__()
        hidden = [layer for n in (2, 20, 20) for layer in (nn.Linear(n, 20), nn.Tanh())]
        self.network = nn.Sequential(*hidden, nn.Linear(20, 1)).double()

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        free = self.network(torch.stack([t, x], dim=-1))[..., 0]
        return t * (1 - x**2) * free - torch.sin(math.pi * x)

    def residual(self, t: Tensor, x: Tensor, weight: Tensor | float = 1) -> Tensor:
        t = t.detach().requires_grad_()
        x = x.detach().requires_grad_()
        u = self(t, x)
        u_t, u_x = torch.autograd.grad(u.sum(), (t, x), create_graph=True)
        (u_xx,) = torch.autograd.grad(u_x.sum(), x, create_graph=True)
        return weight * (u_t + u * u_x - VISCOSITY * u_xx)


def residual_at(
    net: Callable[[Tensor, Tensor], Tensor], t: Tensor, x: Tensor, weight: Tensor
) -> Tensor:
    """Return the residual at one point. It uses `torch.func`, which `per_sample` requires."""

    def slope(x: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
        (u_t, u_x), u = torch.func.grad_and_value(net, argnums=(0, 1))(t, x)
        return u_x, (u, u_t, u_x)

    u_xx, (u, u_t, u_x) = torch.func.grad(slope, has_aux=True)(x)
    return weight * (u_t + u * u_x - VISCOSITY * u_xx)


def draw_points(model: Solution, sobol: SobolEngine) -> tuple[Tensor, Tensor, Tensor]:
    """Return t, x and a weight for new points, which are denser where the residual is large.

    The position of the shock depends on the integral of the residual. Weighted Sobol points
    estimate that integral far better than random points, and make the error five times smaller.
    """
    device = next(model.parameters()).device
    t, x = sobol.draw(4 * POINTS, dtype=torch.float64).to(device).T
    squares = model.residual(t, 2 * x - 1).detach().square()
    size = t.new_zeros(STRIPS).index_add(0, (x * STRIPS).long(), squares).sqrt()
    share = 0.8 * size / size.sum() + 0.2 / STRIPS
    t, quantile = sobol.draw(POINTS, dtype=torch.float64).to(device).T.contiguous()
    strip = torch.searchsorted(share.cumsum(0), quantile)
    x = (strip + 1 - (share.cumsum(0)[strip] - quantile) / share[strip]) / STRIPS
    return t, 2 * x - 1, (STRIPS * share[strip]).rsqrt()


def train(
    name: str,
    seconds: float,
    seed: int,
    adam_steps: int = 300,
    compile: bool = False,
    device: str = "cpu",
) -> list[tuple[float, float]]:
    """Return (seconds, relative L2 error) after each step. Adam and compiling are not timed."""
    torch.manual_seed(seed)
    model = Solution().to(device)
    sobol = SobolEngine(2, scramble=True, seed=seed)
    points = draw_points(model, sobol)
    axes = [torch.linspace(*span, dtype=torch.float64) for span in ((0, 0.99, 100), (-1, 1, 256))]
    grid = torch.meshgrid(*axes, indexing="ij")
    exact = cole_hopf(*grid).to(device)
    grid = tuple(axis.to(device) for axis in grid)

    def closure() -> Tensor:
        model.zero_grad()
        loss = model.residual(*points).square().mean()
        loss.backward(inputs=list(model.parameters()))
        return loss.detach()

    def residuals() -> object:
        return torchqn.per_sample(model, residual_at, *points)

    def error() -> float:
        with torch.no_grad():
            return float((model(*grid) - exact).norm() / exact.norm())

    adam = torch.optim.Adam(model.parameters(), lr=5e-3)
    for _ in range(adam_steps):
        closure()
        adam.step()

    # An iteration of Levenberg-Marquardt costs as much as fifteen others, and gains more.
    by_residuals = OPTIMIZERS[name] is torchqn.LevenbergMarquardt
    iterations_per_step = 10 if by_residuals else 50
    steps_per_draw = 1 if by_residuals else 4
    options = {"compile": True} if compile and not name.startswith("torch") else {}
    optimizer = OPTIMIZERS[name](model.parameters(), max_iter=iterations_per_step, **options)
    if options:
        optimizer.step(residuals if by_residuals else closure)  # this step compiles
    history = [(0.0, error())]
    elapsed = 0.0
    while True:
        started = time.perf_counter()
        if (len(history) - 1) % steps_per_draw == 0:
            points = draw_points(model, sobol)  # between steps; the curvature is kept
        optimizer.step(residuals if by_residuals else closure)
        elapsed += time.perf_counter() - started
        if elapsed > seconds:
            return history
        history.append((elapsed, error()))


def plot(runs: dict[str, list[list[tuple[float, float]]]], path: Path) -> None:
    """Plot the error against time, with a colour for each optimizer and a line for each seed."""
    figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
    for index, (name, histories) in enumerate(runs.items()):
        for seed, history in enumerate(histories):
            label = name if seed == 0 else None
            axes.semilogy(*zip(*history, strict=True), f"C{index}", linewidth=1.2, label=label)
    axes.set(xlabel="seconds on one core", ylabel="relative L2 error", title="Burgers' equation")
    axes.grid(alpha=0.3)
    axes.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=100, help="for each optimizer")
    parser.add_argument("--methods", nargs="+", choices=OPTIMIZERS)
    parser.add_argument("--adam-steps", type=int, default=300, help="before each optimizer")
    parser.add_argument("--compile", action="store_true", help="needs a C++ compiler")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plot", type=Path, default=Path("runs/burgers.png"))
    args = parser.parse_args()
    torch.set_num_threads(1)
    runs = {}
    for name in args.methods or ["torch.optim.LBFGS", "SSBroyden", "LevenbergMarquardt"]:
        runs[name] = [train(name, args.seconds, args.seed, args.adam_steps, args.compile)]
        print(f"{name:18} relative L2 error {runs[name][0][-1][1]:.1e}", flush=True)
    plot(runs, args.plot)
    print(f"Saved {args.plot}")


if __name__ == "__main__":
    main()
