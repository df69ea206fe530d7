"""Test functions of Moré, Garbow and Hillstrom (ACM TOMS 7, 1981), as vectors of residuals."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, exp, stack
from torch.nn.functional import pad


def _count(n: int, device: torch.device | None = None) -> Tensor:
    return torch.arange(1, n + 1, dtype=torch.float64, device=device)


def rosenbrock(x: Tensor) -> Tensor:
    return torch.cat([10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]])


def powell_singular(x: Tensor) -> Tensor:
    a, b, c, d = x.view(-1, 4).T
    return torch.cat([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def powell_badly_scaled(x: Tensor) -> Tensor:
    return stack([1e4 * x[0] * x[1] - 1, exp(-x).sum() - 1.0001])


def helical_valley(x: Tensor) -> Tensor:
    turns = torch.atan(x[1] / x[0]) / (2 * math.pi) + 0.5 * (x[0] < 0)
    return stack([10 * (x[2] - 10 * turns), 10 * (x[:2].norm() - 1), x[2]])


def chebyquad(x: Tensor) -> Tensor:
    terms = [torch.ones_like(x), 2 * x - 1]
    while len(terms) <= len(x):
        terms.append(2 * terms[1] * terms[-1] - terms[-2])
    integrals = [0.0 if k % 2 else 1 / (1 - k * k) for k in range(1, len(x) + 1)]
    return stack(terms[1:]).mean(dim=1) - x.new_tensor(integrals)


def brown_almost_linear(x: Tensor) -> Tensor:
    return torch.cat([x[:-1] + x.sum() - len(x) - 1, x.prod()[None] - 1])


def boundary_value(x: Tensor) -> Tensor:
    h, padded = 1 / (len(x) + 1), pad(x, (1, 1))
    return 2 * x - padded[:-2] - padded[2:] + h**2 * (x + h * _count(len(x), x.device) + 1) ** 3 / 2


def integral_equation(x: Tensor) -> Tensor:
    t = _count(len(x), x.device) / (len(x) + 1)
    kernel = torch.minimum(t, t[:, None]) * (1 - torch.maximum(t, t[:, None]))
    return x + kernel @ (x + t + 1) ** 3 / (2 * (len(x) + 1))


def trigonometric(x: Tensor) -> Tensor:
    return len(x) - x.cos().sum() + _count(len(x), x.device) * (1 - x.cos()) - x.sin()


def broyden_tridiagonal(x: Tensor) -> Tensor:
    padded = pad(x, (1, 1))
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def broyden_banded(x: Tensor) -> Tensor:
    band = x.new_ones(len(x), len(x)).triu(-5).tril(1).fill_diagonal_(0)
    return x * (2 + 5 * x**2) + 1 - band @ (x * (1 + x))


def freudenstein_roth(x: Tensor) -> Tensor:
    a, b = x
    return stack([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b])


def brown_badly_scaled(x: Tensor) -> Tensor:
    return stack([x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2])


def beale(x: Tensor) -> Tensor:
    return x.new_tensor([1.5, 2.25, 2.625]) - x[0] * (1 - stack([x[1], x[1] ** 2, x[1] ** 3]))


def jennrich_sampson(x: Tensor) -> Tensor:
    i = _count(10, x.device)
    return 2 + 2 * i - exp(i * x[0]) - exp(i * x[1])


def box(x: Tensor) -> Tensor:
    t = _count(10, x.device) / 10
    return exp(-t * x[0]) - exp(-t * x[1]) - x[2] * (exp(-t) - exp(-10 * t))


def wood(x: Tensor) -> Tensor:
    a, b, c, d = x
    valleys = [10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c]
    return stack([*valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5])


def brown_dennis(x: Tensor) -> Tensor:
    t = _count(20, x.device) / 5
    return (x[0] + t * x[1] - exp(t)) ** 2 + (x[2] + x[3] * t.sin() - t.cos()) ** 2


def biggs(x: Tensor) -> Tensor:
    t = _count(13, x.device) / 10
    y = exp(-t) - 5 * exp(-10 * t) + 3 * exp(-4 * t)
    return x[2] * exp(-t * x[0]) - x[3] * exp(-t * x[1]) + x[5] * exp(-t * x[4]) - y


def watson(x: Tensor) -> Tensor:
    powers = (_count(29, x.device)[:, None] / 29) ** (_count(len(x), x.device) - 1)
    fit = powers[:, :-1] @ (_count(len(x) - 1, x.device) * x[1:]) - (powers @ x) ** 2 - 1
    return torch.cat([fit, stack([x[0], x[1] - x[0] ** 2 - 1])])


def penalty(x: Tensor) -> Tensor:
    return torch.cat([1e-5**0.5 * (x - 1), (x @ x)[None] - 0.25])


def variably_dimensioned(x: Tensor) -> Tensor:
    total = _count(len(x), x.device) @ (x - 1)
    return torch.cat([x - 1, stack([total, total**2])])


_GRID = _count(10) / 11
_SQUARE = [
    (rosenbrock, [-1.2, 1]),
    (powell_singular, [3, -1, 0, 1]),
    (powell_badly_scaled, [0, 1]),
    (helical_valley, [-1, 0, 0]),
    (chebyquad, _count(7) / 8),
    (brown_almost_linear, [0.5] * 10),
    (boundary_value, _GRID * (_GRID - 1)),
    (integral_equation, _GRID * (_GRID - 1)),
    (trigonometric, [0.1] * 10),
    (broyden_tridiagonal, [-1] * 10),
    (broyden_banded, [-1] * 10),
    (freudenstein_roth, [0.5, -2]),
]
_OTHERS = [
    (brown_badly_scaled, [1, 1]),
    (beale, [1, 1]),
    (jennrich_sampson, [0.3, 0.4]),
    (box, [0, 10, 20]),
    (wood, [-3, -1, -3, -1]),
    (brown_dennis, [25, 5, -5, -1]),
    (biggs, [1, 2, 1, 1, 1, 1]),
    (watson, [0] * 9),
    (penalty, _count(10)),
    (variably_dimensioned, 1 - _count(10) / 10),
    (rosenbrock, [-1.2, 1] * 25),
    (powell_singular, [3, -1, 0, 1] * 10),
]

Problem = tuple[str, Callable[[Tensor], Tensor], Tensor]


def _from_starts(table: list, factors: tuple[int, ...]) -> list[Problem]:
    return [
        (f"{f.__name__}({len(x0)})×{factor}", f, torch.as_tensor(x0, dtype=torch.float64) * factor)
        for f, x0 in table
        for factor in factors
        if factor == 1 or any(x0)
    ]


def systems(factors: tuple[int, ...] = (1, 10, 100)) -> list[Problem]:
    """The square systems, from multiples of their standard starts."""
    return _from_starts(_SQUARE, factors)


def least_squares(factors: tuple[int, ...] = (1, 10)) -> list[Problem]:
    """Residuals whose sum of squares is to be minimised."""
    return _from_starts(_SQUARE + _OTHERS, factors)
