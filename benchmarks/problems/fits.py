"""Everyday regressions and likelihoods, on data as it comes and mostly started from zeros."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from sklearn import datasets
from torch import Tensor, distributions
from torch.nn import functional

rand, randn = (partial(draw, dtype=torch.float64) for draw in (torch.rand, torch.randn))


@dataclass
class Fit:
    """A loss of x and of some data. The data are exact in float32, so both dtypes see the same."""

    formula: Callable[..., Tensor]
    data: tuple[Tensor, ...]
    near_minimum: Tensor
    x0: Tensor | None = None  # zeros by default
    name: str = ""

    def __post_init__(self) -> None:
        self._copies: dict[tuple[torch.dtype, torch.device], list[Tensor]] = {}
        self.near_minimum = torch.as_tensor(self.near_minimum, dtype=torch.float64)
        x0 = torch.zeros_like(self.near_minimum) if self.x0 is None else self.x0
        self.x0 = torch.as_tensor(x0, dtype=torch.float64)

    def loss(self, x: Tensor) -> Tensor:
        return self.formula(x, *self._data_like(x))

    def _data_like(self, x: Tensor) -> list[Tensor]:
        key = (x.dtype, x.device)
        if key not in self._copies:
            self._copies[key] = [column.float().to(x.device, x.dtype) for column in self.data]
        return self._copies[key]

    @cached_property
    def lowest(self) -> float:
        """By damped Newton steps in float64, from a point that the data's maker knows."""
        x = self.near_minimum
        for _ in range(200):
            gradient = torch.autograd.functional.jacobian(self.loss, x)
            if len(x) > 500:  # all of these are linear regressions
                features = self._data_like(x)[0]
                hessian = 2 * features.T @ features / len(features)
            else:
                hessian = torch.autograd.functional.hessian(self.loss, x, vectorize=True)
            units = hessian.diagonal().abs().clamp(min=1e-300).rsqrt()
            values, vectors = torch.linalg.eigh(hessian * units * units[:, None])
            step = units * (vectors @ (units * gradient @ vectors / values.abs().clamp(min=1e-15)))
            trials = (x - step / 2**k for k in range(30))
            target = self.loss(x) - 1e-12 * self.loss(x).abs()
            better = next((trial for trial in trials if self.loss(trial) < target), None)
            if better is None:
                break
            x = better
        return float(self.loss(x))

    def is_solved(self, x: Tensor) -> bool:
        """Whether the loss, in float64, is within 0.1 % of the lowest."""
        return float(self.loss(x.cpu().double())) - self.lowest <= 1e-3 * abs(self.lowest)


def _squares(w: Tensor, features: Tensor, y: Tensor) -> Tensor:
    return (features @ w - y).square().mean()


def _logistic(w: Tensor, features: Tensor, y: Tensor) -> Tensor:
    return functional.binary_cross_entropy_with_logits(features @ w, y) + 1e-4 * w[1:] @ w[1:]


def _poisson(w: Tensor, features: Tensor, y: Tensor) -> Tensor:
    return functional.poisson_nll_loss(features @ w, y, full=True)


def _with_intercept(*columns: Tensor) -> Tensor:
    return torch.column_stack([torch.ones(len(columns[0])), *columns])


def _table(n: int, decades: float, offset: float, rows: int) -> tuple[Tensor, Tensor]:
    """Columns in units of their own, and weights that give a signal of about one."""
    units = 10 ** (decades * (rand(n - 1) - 0.5))
    features = _with_intercept((randn(rows, n - 1) + offset * rand(n - 1)) * units)
    weights = randn(n - 1) / units / math.sqrt(n)
    return features, torch.cat([0.5 - features[:, 1:].mean(dim=0)[None] @ weights, weights])


def linear(n: int, decades: float = 0, offset: float = 0, noise: float = 0.3) -> Fit:
    features, w = _table(n, decades, offset, max(200, 2 * n))
    return Fit(_squares, (features, features @ w + noise * randn(len(features))), w)


def logistic(n: int, decades: float = 0, offset: float = 0) -> Fit:
    features, w = _table(n, decades, offset, max(500, 10 * n))
    return Fit(_logistic, (features, (features @ w).sigmoid().bernoulli()), w)


def poisson(n: int, decades: float = 0, offset: float = 0) -> Fit:
    features, w = _table(n, decades, offset, max(300, 10 * n))
    return Fit(_poisson, (features, torch.poisson((features @ w).exp())), w)


def huber(n: int, decades: float = 0, offset: float = 0) -> Fit:
    features, w = _table(n, decades, offset, 300)
    y = 30 * features @ w + randn(300) / rand(300).sqrt()
    return Fit(lambda w, a, y: functional.huber_loss(a @ w, y), (features, y), 30 * w)


def yearly_trend() -> Fit:
    year, z = torch.arange(1990.0, 2020), randn(30)
    y = 0.2 * (year - 1990) + 2 * z + 3 + 0.3 * randn(30)
    return Fit(_squares, (_with_intercept(year, z), y), [0, 0, 0])


def polynomial() -> Fit:
    t = 20 + 80 * rand(100)
    y = 5 + 0.3 * t - 0.01 * t**2 + 1e-4 * t**3 + randn(100)
    return Fit(_squares, (_with_intercept(t, t**2, t**3), y), [0] * 4)


def house_prices() -> Fit:
    area, rooms, built = 800 + 2500 * rand(300), (1 + 5 * rand(300)).floor(), 1950 + 70 * rand(300)
    price = 150 * area + 8000 * rooms + 900 * (built - 1950) + 2e4 * randn(300)
    return Fit(_squares, (_with_intercept(area, rooms, built), price), [0] * 4)


def _resampled(load: Callable, **options: bool) -> tuple[Tensor, Tensor]:
    features, y = map(torch.tensor, load(return_X_y=True, **options))
    kept = rand(len(y)) < 0.9
    return _with_intercept(features[kept]), y[kept]


def diabetes() -> Fit:
    return Fit(_squares, _resampled(datasets.load_diabetes, scaled=False), [0] * 11)


def breast_cancer() -> Fit:
    return Fit(_logistic, _resampled(datasets.load_breast_cancer), [0] * 31)


def wine() -> Fit:
    """A softmax regression, whose Hessian is singular."""

    def loss(w: Tensor, features: Tensor, y: Tensor) -> Tensor:
        w = w.view(-1, 3)
        return functional.cross_entropy(features @ w, y.long()) + 1e-3 * w[1:].square().sum()

    return Fit(loss, _resampled(datasets.load_wine), [0] * 42)


def normal() -> Fit:
    mean, spread = 10 ** (1 + 3 * rand(())), 10 ** (-0.5 - rand(()))
    return Fit(
        lambda p, y: p[1] + ((y - p[0]) / p[1].exp()).square().mean() / 2,
        (mean * (1 + spread * randn(200)),),
        [mean, (mean * spread).log()],
    )


def heteroscedastic() -> Fit:
    def loss(p: Tensor, age: Tensor, y: Tensor) -> Tensor:
        log_sigma = p[2] + p[3] * age
        return (log_sigma + ((y - p[0] - p[1] * age) / log_sigma.exp()).square() / 2).mean()

    age = 20 + 45 * rand(400)
    income = 1e4 + 900 * age + (7 + 0.04 * age).exp() * randn(400)
    return Fit(loss, (age, income), [1e4, 900, 7, 0.04])


def gamma() -> Fit:
    def loss(p: Tensor, y: Tensor) -> Tensor:
        return -distributions.Gamma(p[0].exp(), p[1].exp()).log_prob(y).mean()

    return Fit(loss, (distributions.Gamma(9.0, 0.002).sample((300,)),), [2.2, -6.2])


def weibull() -> Fit:
    """Lifetimes in hours, of which the longest are censored."""

    def loss(p: Tensor, hours: Tensor, failed: Tensor) -> Tensor:
        z = p[1].exp() * (hours.log() - p[0])
        return (z.exp() - failed * (p[1] + z - hours.log())).mean()

    hours = 5000 * (-rand(300).log()) ** 0.4
    return Fit(loss, (hours.clamp(max=6000), hours < 6000), [8.5, 0.9])


def student() -> Fit:
    def loss(p: Tensor, y: Tensor) -> Tensor:
        return -distributions.StudentT(4.0, p[0], p[1].exp()).log_prob(y).mean()

    return Fit(loss, (distributions.StudentT(4.0, 300.0, 40.0).sample((200,)),), [300, 3.7])


def _curve(model: Callable, t: Tensor, truth: list[float], x0: list[float]) -> Fit:
    y = model(torch.tensor(truth), t)
    y = y + 0.03 * y.std() * randn(len(t))
    return Fit(lambda p, t, y: (model(p, t) - y).square().sum(), (t, y), truth, x0)


def decay() -> Fit:
    t = torch.linspace(0, 3600, 120)
    return _curve(lambda p, t: p[0] * (-p[1] * t).exp() + p[2], t, [5e4, 1e-3, 800], [1e4, 1e-4, 0])


def saturation() -> Fit:
    moles = torch.logspace(-6, -3, 40)
    return _curve(lambda p, s: p[0] * s / (p[1] + s), moles, [250, 4e-5], [100, 1e-4])


def growth() -> Fit:
    def model(p: Tensor, year: Tensor) -> Tensor:
        return p[0] * (p[1] * (year - p[2])).sigmoid()

    return _curve(model, torch.arange(1900.0, 2020), [3e8, 0.05, 1965], [1e8, 0.1, 1950])


RAW = {
    **{make.__name__: make for make in (yearly_trend, polynomial, house_prices, diabetes)},
    **{make.__name__: make for make in (breast_cancer, wine, normal, heteroscedastic, gamma)},
    **{make.__name__: make for make in (weibull, student, decay, saturation, growth)},
    **{f"linear {n}": partial(linear, n, 6, 10) for n in (2, 10, 50, 300)},
    **{f"logistic {n}": partial(logistic, n, 4, 10) for n in (5, 40, 200)},
    **{f"poisson {n}": partial(poisson, n, 4, 10) for n in (4, 30)},
    "huber 8": partial(huber, 8, 4, 10),
}
WIDE = {f"linear {n}": partial(linear, n, 6) for n in (1200, 3000)}
WELL_SCALED = {
    **{f"linear {n}": partial(linear, n) for n in (2, 5, 20, 100, 1000)},
    **{f"linear {n}, little noise": partial(linear, n, noise=0.003) for n in (3, 30)},
    **{f"logistic {n}": partial(logistic, n) for n in (3, 10, 100)},
    **{f"poisson {n}": partial(poisson, n) for n in (4, 30)},
    "huber 8": partial(huber, 8),
}


def draw(families: dict[str, Callable[[], Fit]], name: str, seed: int) -> Fit:
    torch.manual_seed(seed)
    fit = families[name]()
    fit.name = f"{name}/{seed}"
    return fit
