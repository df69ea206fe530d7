"""Problems whose solutions lie on their bounds."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from scipy.optimize import least_squares
from sklearn import datasets
from torch import Tensor

from benchmarks.problems import learning, mgh


class Bounded(NamedTuple):
    name: str
    loss: Callable[[Tensor], Tensor]
    x0: Tensor
    lower: Tensor
    upper: Tensor


def _problem(name: str, loss: Callable, x0, lower=-math.inf, upper=math.inf) -> Bounded:
    """The start and the bounds are on the host, wherever the data of the loss are."""
    x0, lower, upper = (torch.as_tensor(v, dtype=torch.float64).cpu() for v in (x0, lower, upper))
    return Bounded(name, loss, x0, lower.expand_as(x0).clone(), upper.expand_as(x0).clone())


def _squares(residuals: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    return lambda x: residuals(x).square().sum()


def membrane(side: int, name: str = "torsion") -> Bounded:
    """Elastic-plastic torsion of a square bar, or a membrane pressed on an obstacle."""
    grid = torch.arange(1, side + 1, dtype=torch.float64) / (side + 1)
    edge = torch.minimum(grid, 1 - grid)
    distance = torch.minimum(edge, edge[:, None]).flatten()

    def energy(x: Tensor) -> Tensor:
        u = torch.nn.functional.pad(x.view(side, side), (1, 1, 1, 1))
        stretch = u.diff(dim=0).square().sum() + u.diff(dim=1).square().sum()
        return stretch / 2 - 5 * x.sum() / (side + 1) ** 2

    if name == "torsion":
        return _problem(f"torsion({side}²)", energy, 0 * distance, -distance, distance)
    bumps = torch.outer(*[(9.2 * grid).sin()] * 2).flatten()
    return _problem(f"obstacle({side}²)", energy, 0 * bumps, bumps**3, bumps**2 + 0.02)


def nnls_data() -> dict[str, tuple[Tensor, Tensor]]:
    """Matrices and right-hand sides from the data sets that scikit-learn ships."""
    images = datasets.load_digits().data / 16
    wine, cancer = datasets.load_wine().data, datasets.load_breast_cancer().data
    pairs = {
        "diabetes": datasets.load_diabetes(return_X_y=True),
        "diabetes, raw units": datasets.load_diabetes(return_X_y=True, scaled=False),
        "wine, raw units": (wine[:, 1:], wine[:, 0]),
        "breast cancer": (cancer[:, 1:] / cancer[:, 1:].std(axis=0), cancer[:, 0]),
        "a digit from 50 others": (images[1:51].T, images[0]),
        "a digit from 500 others": (images[:500].T, images[1000]),
        "a pixel from the rest": (images[:, :-4], images[:, -4]),
    }
    return {name: (torch.tensor(a), torch.tensor(b)) for name, (a, b) in pairs.items()}


def nnls(device: str = "cpu") -> list[Bounded]:
    data = {name: (a.to(device), b.to(device)) for name, (a, b) in nnls_data().items()}
    return [
        _problem(f"NNLS: {name}", _squares(lambda x, a=a, b=b: a @ x - b), a[0] * 0, lower=0)
        for name, (a, b) in data.items()
    ]


def classic(device: str = "cpu") -> list[Bounded]:
    """Grid problems, Hock and Schittkowski's, and least squares with the minimum cut off."""
    features, labels = learning.breast_cancer(device=device)

    def logistic(w: Tensor) -> Tensor:
        return torch.nn.functional.softplus((1 - 2 * labels) * (features @ w)).sum()

    def hs5(x: Tensor) -> Tensor:
        return x.sum().sin() + (x[0] - x[1]) ** 2 - 1.5 * x[0] + 2.5 * x[1] + 1

    def hs110(x: Tensor) -> Tensor:
        return ((x - 2).log() ** 2 + (10 - x).log() ** 2).sum() - x.prod() ** 0.2

    def chain(x: Tensor) -> Tensor:
        return (x[0] - 1) ** 2 + 4 * (x[1:] - x[:-1] ** 2).square().sum()

    return [
        membrane(30),
        membrane(30, "obstacle"),
        _problem("HS2", _squares(mgh.rosenbrock), [-2, 1], [-math.inf, 1.5]),
        _problem("HS3", lambda x: x[1] + 1e-5 * (x[1] - x[0]) ** 2, [10, 1], [-math.inf, 0]),
        _problem("HS4", lambda x: (x[0] + 1) ** 3 / 3 + x[1], [1.125, 0.125], [1, 0]),
        _problem("HS5", hs5, [0, 0], [-1.5, -3], [4, 3]),
        _problem("HS38", _squares(mgh.wood), [-3, -1, -3, -1], -10, 10),
        _problem("HS45", lambda x: 2 - x.prod() / 120, [2] * 5, 0, [1, 2, 3, 4, 5]),
        _problem("HS110", hs110, [9] * 10, 2.001, 9.999),
        _problem("chain", chain, [3] * 25, [1, -100] * 12 + [1], 100),
        _problem("logistic", logistic, [0] * 30, -1, 1),
        _problem("rosenbrock", _squares(mgh.rosenbrock), [-1.2, 1] * 10, -2, 0.8),
        _problem("powell", _squares(mgh.powell_singular), [3, -1, 0, 1] * 5, [0.1, -9] * 10),
        _problem("watson", _squares(mgh.watson), [0] * 9, -0.5, 1),
        _problem("biggs", _squares(mgh.biggs), [1, 2, 1, 1, 1, 1], 0, [2, 8, 1, 7, 5, 5]),
        _problem("box", _squares(mgh.box), [0, 7.5, 20], [0, 5, 0], [2, 9.5, 20]),
        _problem("chebyquad", _squares(mgh.chebyquad), torch.arange(1, 8) / 8, 0.1, 0.8),
        _problem("tridiagonal", _squares(mgh.broyden_tridiagonal), [-1] * 30, -2, -0.68),
        _problem("penalty", _squares(mgh.penalty), torch.arange(1, 11), [0.3, -9] * 5),
        _problem("brown_dennis", _squares(mgh.brown_dennis), [25, 5, -5, -1], [-10, 0, -99, -20]),
    ]


def cut_off() -> list[Bounded]:
    """Moré-Garbow-Hillstrom problems, every other variable bounded away from the free minimum."""
    problems = []
    for index, (name, residuals, x0) in enumerate(mgh.least_squares((1,))):
        fit = least_squares(lambda x, f=residuals: f(torch.tensor(x)).numpy(), x0.numpy())
        free = torch.tensor(fit.x)
        lower, upper = free - 100, free + (100 if index % 2 else math.inf)
        lower[::2] = free[::2] + 0.1 * free[::2].abs() + 0.01
        problems.append(_problem(name, _squares(residuals), x0.clamp(lower, upper), lower, upper))
    return problems
