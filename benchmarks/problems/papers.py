"""Physics-informed networks as their papers set them up, with derivatives by autograd."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor, nn

from benchmarks.problems.learning import Model


class Equation(NamedTuple):
    """A network, the conditions that it is trained to meet, and its distance from the solution."""

    network: nn.Module
    conditions: Callable[[], list[Tensor]]  # their residuals. The loss sums the mean squares
    error: Callable[[], float]
    loss_factor: float = 1.0

    def loss(self) -> Tensor:
        return self.loss_factor * sum(part.square().mean() for part in self.conditions())

    @property
    def model(self) -> Model:
        return Model(list(self.network.parameters()), self.loss, self.error)


def _network(widths: Sequence[int], like: Tensor, xavier: bool = True) -> nn.Sequential:
    """Return a tanh network, with Xavier's normal weights and zero biases or else with torch's."""
    layers = []
    for inputs, outputs in pairwise(widths):
        linear = nn.Linear(inputs, outputs)
        if xavier:
            nn.init.xavier_normal_(linear.weight)
            nn.init.zeros_(linear.bias)
        layers += [linear, nn.Tanh()]
    return nn.Sequential(*layers[:-1]).to(like)


def _gradient(values: Tensor, points: Tensor) -> Tensor:
    """Return the slopes of one value for each point, in the shape of the points."""
    return torch.autograd.grad(values.sum(), points, create_graph=True)[0]


def _second_derivatives(slopes: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    """Return the diagonal of the Hessian at each point of a plane, from the slopes there."""
    return _gradient(slopes[:, 0], points)[:, 0], _gradient(slopes[:, 1], points)[:, 1]


def _relative_error(network: nn.Module, points: Tensor, exact: Tensor) -> Callable[[], float]:
    """Return the relative L2 error of the first outputs, which `exact` holds as its columns."""

    @torch.no_grad()
    def error() -> float:
        return float((network(points)[:, : exact.shape[1]] - exact).norm() / exact.norm())

    return error


def _on_edge(count: int) -> Tensor:
    """Return random points on the edge of the unit square."""
    points = torch.rand(count, 2)
    points[torch.arange(count), torch.randint(2, (count,))] = torch.randint(2, (count,)).float()
    return points


def poisson(device: str = "cpu", dtype: torch.dtype = torch.float64) -> Equation:
    """−Δu = 2π² sin πx sin πy on the unit square, as in Dangel, Müller and Zeinhofer (2024)."""
    inside = torch.rand(900, 2).to(device, dtype)
    edge = _on_edge(120).to(inside)
    test = torch.rand(9000, 2).to(inside)
    network = _network((2, 64, 64, 48, 48, 1), inside, xavier=False)

    def solution(points: Tensor) -> Tensor:
        return (math.pi * points).sin().prod(dim=1)

    source = 2 * math.pi**2 * solution(inside)
    inside.requires_grad_()

    def conditions() -> list[Tensor]:
        u_xx, u_yy = _second_derivatives(_gradient(network(inside), inside), inside)
        return [u_xx + u_yy + source, network(edge)]

    @torch.no_grad()
    def root_mean_square_error() -> float:
        return float((network(test)[:, 0] - solution(test)).square().mean().sqrt())

    return Equation(network, conditions, root_mean_square_error, loss_factor=0.5)


class _Grid:
    """The points (x, t) of Rathore, Lei, Frangella, Lu and Udell (2024), with t in [0, 1]."""

    def __init__(self, length: float, count: int, device: str, dtype: torch.dtype) -> None:
        x = torch.linspace(0, length, 257, dtype=dtype)
        t = torch.linspace(0, 1, 101, dtype=dtype)
        grid = torch.cartesian_prod(x, t).view(257, 101, 2).to(device)
        interior = grid[1:-1, 1:].flatten(0, 1)
        self.whole = grid.flatten(0, 1)
        self.inside = interior[torch.randperm(len(interior))[:count]].requires_grad_()
        self.start = grid[:, 0].clone()
        self.left = grid[0]
        self.right = grid[-1]


def _periodic(
    residual: Callable[[Tensor, Tensor, Tensor], Tensor],
    solution: Callable[[Tensor, Tensor], Tensor],
    width: int,
    grid: _Grid,
) -> Equation:
    """Return a problem of first order, from its residual(u, u_x, u_t) and its solution(x, t)."""
    network = _network((2, width, width, width, 1), grid.whole)
    initial = solution(*grid.start.T)

    def conditions() -> list[Tensor]:
        u = network(grid.inside)[:, 0]
        return [
            residual(u, *_gradient(u, grid.inside).T),
            network(grid.start)[:, 0] - initial,
            network(grid.left) - network(grid.right),
        ]

    exact = solution(*grid.whole.T)[:, None]
    return Equation(network, conditions, _relative_error(network, grid.whole, exact))


def convection(
    device: str = "cpu", dtype: torch.dtype = torch.float32, width: int = 50, points: int = 2000
) -> Equation:
    """u_t + 40 u_x = 0, periodic on [0, 2π], from sin x."""
    grid = _Grid(2 * math.pi, points, device, dtype)
    return _periodic(
        lambda u, u_x, u_t: u_t + 40 * u_x, lambda x, t: (x - 40 * t).sin(), width, grid
    )


def reaction(
    device: str = "cpu", dtype: torch.dtype = torch.float32, width: int = 50, points: int = 2000
) -> Equation:
    """u_t = 5u(1 − u), periodic on [0, 2π], from a Gaussian bump."""

    def solution(x: Tensor, t: Tensor) -> Tensor:
        bump = (-(((x - math.pi) / (math.pi / 4)) ** 2) / 2).exp()
        grown = bump * (5 * t).exp()
        return grown / (grown + 1 - bump)

    grid = _Grid(2 * math.pi, points, device, dtype)
    return _periodic(lambda u, u_x, u_t: u_t - 5 * u * (1 - u), solution, width, grid)


def wave(
    device: str = "cpu", dtype: torch.dtype = torch.float32, width: int = 50, points: int = 2000
) -> Equation:
    """u_tt = 4 u_xx on [0, 1] with fixed ends, from sin πx + ½ sin 5πx at rest."""

    def solution(x: Tensor, t: Tensor) -> Tensor:
        slow = (math.pi * x).sin() * (2 * math.pi * t).cos()
        fast = (5 * math.pi * x).sin() * (10 * math.pi * t).cos()
        return slow + fast / 2

    grid = _Grid(1, points, device, dtype)
    network = _network((2, width, width, width, 1), grid.whole)
    initial = solution(*grid.start.T)
    grid.start.requires_grad_()

    def conditions() -> list[Tensor]:
        u_xx, u_tt = _second_derivatives(_gradient(network(grid.inside), grid.inside), grid.inside)
        at_start = network(grid.start)[:, 0]
        speed = _gradient(at_start, grid.start)[:, 1]
        return [u_tt - 4 * u_xx, at_start - initial, speed, network(grid.left), network(grid.right)]

    exact = solution(*grid.whole.T)[:, None]
    return Equation(network, conditions, _relative_error(network, grid.whole, exact))


def helmholtz(device: str = "cpu", dtype: torch.dtype = torch.float32) -> Equation:
    """Δu + u = f on [−1, 1]², with u = sin πx sin 4πy, as in Wang, Teng and Perdikaris (2021)."""
    inside = (2 * torch.rand(2000, 2) - 1).to(device, dtype)
    edge = (2 * _on_edge(400) - 1).to(inside)
    axis = torch.linspace(-1, 1, 100).to(inside)
    test = torch.cartesian_prod(axis, axis)
    network = _network((2, 50, 50, 50, 1), inside)

    def solution(points: Tensor) -> Tensor:
        return (math.pi * points[:, 0]).sin() * (4 * math.pi * points[:, 1]).sin()

    source = (1 - 17 * math.pi**2) * solution(inside)
    inside.requires_grad_()

    def conditions() -> list[Tensor]:
        u = network(inside)[:, 0]
        u_xx, u_yy = _second_derivatives(_gradient(u, inside), inside)
        return [u_xx + u_yy + u - source, network(edge)]

    return Equation(network, conditions, _relative_error(network, test, solution(test)[:, None]))


def kovasznay(device: str = "cpu", dtype: torch.dtype = torch.float32) -> Equation:
    """Kovasznay's steady flow at a Reynolds number of 20, as in DeepXDE (Lu et al., 2021).

    The outputs are the two velocities, which are given on the edge, and the pressure, which is
    given at the outflow. The error is that of the velocities.
    """
    viscosity = 1 / 20
    decay = 1 / (2 * viscosity) - math.hypot(1 / (2 * viscosity), 2 * math.pi)

    def in_domain(unit_square: Tensor) -> Tensor:
        return (unit_square * torch.tensor([1.5, 2.0]) - 0.5).to(device, dtype)

    def solution(points: Tensor) -> Tensor:
        wake = (decay * points[:, 0]).exp()
        angle = 2 * math.pi * points[:, 1]
        across = decay / (2 * math.pi) * wake * angle.sin()
        return torch.stack([1 - wake * angle.cos(), across, (1 - wake.square()) / 2], dim=1)

    inside = in_domain(torch.rand(1000, 2)).requires_grad_()
    edge = in_domain(_on_edge(400))
    test = in_domain(torch.rand(10000, 2))
    network = _network((2, 50, 50, 50, 50, 3), inside)
    given = solution(edge)
    outflow = (edge[:, 0] == 1).nonzero()[:, 0]

    def conditions() -> list[Tensor]:
        fields = network(inside)
        velocity = fields[:, :2]
        of_u, of_v, of_p = (_gradient(field, inside) for field in fields.T)
        momentum = [
            (velocity * slopes).sum(dim=1)
            + of_p[:, axis]
            - viscosity * sum(_second_derivatives(slopes, inside))
            for axis, slopes in enumerate([of_u, of_v])
        ]
        misfit = network(edge) - given
        return [*momentum, of_u[:, 0] + of_v[:, 1], misfit[:, 0], misfit[:, 1], misfit[outflow, 2]]

    return Equation(network, conditions, _relative_error(network, test, solution(test)[:, :2]))


TUNED_ON = {"Poisson": poisson, "reaction": reaction, "convection": convection, "wave": wave}
HELD_OUT = {"Helmholtz": helmholtz, "Kovasznay": kovasznay}
