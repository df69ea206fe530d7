"""Losses that are random draws: new batches, dropout, latent noise and resampled points."""

import math
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import repeat
from typing import NamedTuple

import torch
from sklearn import datasets
from torch import Tensor, nn
from torch.nn.functional import (
    binary_cross_entropy_with_logits,
    cross_entropy,
    mse_loss,
    softplus,
)

from benchmarks.problems.learning import breast_cancer
from benchmarks.problems.networks import perceptron

_EVERYTHING = slice(None)
_DIGITS_TRAINED = 1400


class Task(NamedTuple):
    """A model, its loss on some rows of the training data, and a score on held-out data."""

    model: nn.Module
    loss: Callable[[Tensor | slice], Tensor]
    score: Callable[[], Tensor]
    score_name: str
    samples: int = 0
    batch_size: int = 0  # zero if every step takes all the data
    repeats: int = 1  # of the loss on all the data, to average its random numbers out

    def batches(self) -> Iterator[Tensor | slice]:
        """The rows for each step, shuffled anew for every epoch."""
        if not self.batch_size:
            yield from repeat(_EVERYTHING)
        generator = torch.Generator().manual_seed(torch.initial_seed())
        while True:
            yield from torch.randperm(self.samples, generator=generator).split(self.batch_size)

    def expected_loss(self) -> float:
        """What training minimises: the mean of the loss over all rows and random numbers."""
        torch.manual_seed(0)
        losses = [self.loss(_EVERYTHING).item() for _ in range(self.repeats)]
        mean = sum(losses) / len(losses)
        return mean if math.isfinite(mean) else math.inf

    def held_out_score(self) -> float:
        self.model.eval()
        torch.manual_seed(0)
        score = self.score().item()
        self.model.train()
        return score


@cache
def _digits(device: str) -> tuple[Tensor, Tensor]:
    """In a fixed random order."""
    images, labels = datasets.load_digits(return_X_y=True)
    order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0))
    return torch.tensor(images / 16).float()[order].to(device), torch.tensor(labels)[order].to(
        device
    )


def _squared_norm(model: nn.Module) -> Tensor:
    return nn.utils.parameters_to_vector(model.parameters()).square().sum()


def _supervised(
    model: nn.Module,
    inputs: Tensor,
    targets: Tensor,
    trained: int,
    batch_size: int,
    device: str,
    decay: float = 0.0,
    repeats: int = 1,
) -> Task:
    """Trained on the first rows, and scored by the loss on the rest."""
    model = model.to(device)
    inputs = inputs.to(device)
    targets = targets.to(device)
    criterion = mse_loss if targets.is_floating_point() else cross_entropy

    def loss(rows: Tensor | slice) -> Tensor:
        misfit = criterion(model(inputs[:trained][rows]), targets[:trained][rows])
        return misfit + decay * _squared_norm(model) if decay else misfit

    def score() -> Tensor:
        return criterion(model(inputs[trained:]), targets[trained:])

    return Task(model, loss, score, "loss", trained, batch_size, repeats)


def classifier(device: str) -> Task:
    model = perceptron(64, 64, 32, 10)
    return _supervised(model, *_digits(device), _DIGITS_TRAINED, 128, device, decay=1e-4)


def autoencoder(device: str) -> Task:
    images = _digits(device)[0]
    model = perceptron(64, 64, 8, 64, 64)
    return _supervised(model, images, images, _DIGITS_TRAINED, 128, device)


def dropout(device: str) -> Task:
    """All the data in every step, so only the masks are random."""
    model = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Dropout(0.5), nn.Linear(64, 10))
    return _supervised(model, *_digits(device), 600, 0, device, decay=1e-4, repeats=100)


def noisy_labels(device: str) -> Task:
    """Five classes, with a fifth of the labels drawn at random."""
    inputs = torch.randn(24_000, 20)
    labels = (torch.tanh(inputs @ torch.randn(20, 16) / 3) @ torch.randn(16, 5)).argmax(dim=1)
    labels = labels.where(torch.rand(len(labels)) > 0.2, torch.randint(5, labels.shape))
    model = perceptron(20, 64, 64, 5, activation=nn.ReLU)
    return _supervised(model, inputs, labels, 20_000, 64, device)


def linear_regression(device: str) -> Task:
    """Correlated columns, noise in the targets, and batches smaller than the model."""
    inputs = torch.randn(12_000, 30) @ (torch.randn(30, 30) / 5)
    targets = inputs @ torch.randn(30, 1) + torch.randn(12_000, 1)
    return _supervised(nn.Linear(30, 1), inputs, targets, 10_000, 16, device)


def convolutions(device: str) -> Task:
    """With BatchNorm and dropout."""
    features = nn.Conv2d(1, 12, 3), nn.BatchNorm2d(12), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten()
    model = nn.Sequential(
        nn.Unflatten(1, (1, 8, 8)), *features, nn.Dropout(0.3), nn.Linear(108, 10)
    )
    return _supervised(model, *_digits(device), _DIGITS_TRAINED, 64, device, 1e-4, repeats=20)


def variational_autoencoder(device: str) -> Task:
    images = _digits(device)[0]
    encoder = perceptron(64, 64, 16, activation=nn.ReLU)
    decoder = perceptron(8, 64, 64, activation=nn.ReLU)
    model = nn.ModuleList([encoder, decoder]).to(device)

    def negative_elbo(pixels: Tensor) -> Tensor:
        mean, log_variance = encoder(pixels).chunk(2, dim=1)
        logits = decoder(mean + (log_variance / 2).exp() * torch.randn_like(mean))
        misfit = binary_cross_entropy_with_logits(logits, pixels, reduction="sum")
        divergence = (mean.square() + log_variance.exp() - 1 - log_variance).sum() / 2
        return (misfit + divergence) / len(pixels)

    def loss(rows: Tensor | slice) -> Tensor:
        return negative_elbo(images[:_DIGITS_TRAINED][rows])

    def score() -> Tensor:
        return negative_elbo(images[_DIGITS_TRAINED:].repeat(10, 1))

    return Task(model, loss, score, "−ELBO", _DIGITS_TRAINED, 128, repeats=10)


def variational_regression(device: str) -> Task:
    """Logistic regression with a normal posterior, and one sample of the weights in each call."""
    features, labels = breast_cancer(torch.float32, device)
    model = nn.ParameterList([torch.zeros(30), torch.full((30,), -2.0)]).to(device)

    def loss(_rows: Tensor | slice) -> Tensor:
        mean, log_deviation = model
        weights = mean + log_deviation.exp() * torch.randn_like(mean)
        logits = features[:450] @ weights
        misfit = binary_cross_entropy_with_logits(logits, labels[:450], reduction="sum")
        return (
            misfit + (mean.square() + (2 * log_deviation).exp() - 1 - 2 * log_deviation).sum() / 2
        )

    def score() -> Tensor:
        return binary_cross_entropy_with_logits(features[450:] @ model[0], labels[450:])

    return Task(model, loss, score, "loss", repeats=2000)


def _slopes(values: Tensor, *along: Tensor) -> tuple[Tensor, ...]:
    return torch.autograd.grad(values.sum(), along, create_graph=True)


def _resampled(
    residual: Callable[[nn.Module, Tensor, Tensor], Tensor],
    error: Callable[[nn.Module, Tensor, Tensor], Tensor],
    device: str,
) -> Task:
    """A physics-informed network on the unit square, with 256 new points in each call."""
    model = perceptron(2, 24, 24, 1).to(device)

    def loss(_rows: Tensor | slice) -> Tensor:
        x, y = (row.requires_grad_() for row in torch.rand(2, 256, device=device))
        return residual(model, x, y).square().mean()

    def score() -> Tensor:
        return error(model, *torch.rand(2, 5000, device=device)).square().mean().sqrt()

    return Task(model, loss, score, "error", repeats=30)


def _at(model: nn.Module, x: Tensor, y: Tensor) -> Tensor:
    return model(torch.stack([x, y], dim=1))[:, 0]


def poisson(device: str) -> Task:
    """−Δu = 2π² sin πx sin πy, with the zero edge as a penalty."""

    def exact(x: Tensor, y: Tensor) -> Tensor:
        return torch.sin(math.pi * x) * torch.sin(math.pi * y)

    def residual(model: nn.Module, x: Tensor, y: Tensor) -> Tensor:
        u_x, u_y = _slopes(_at(model, x, y), x, y)
        inside = _slopes(u_x, x)[0] + _slopes(u_y, y)[0] + 2 * math.pi**2 * exact(x, y)
        along = x[:64].detach()
        side = y[:64].detach().round()
        edge = _at(model, torch.cat([along, side]), torch.cat([side, along]))
        return torch.cat([inside, 5 * edge])

    return _resampled(residual, lambda model, x, y: _at(model, x, y) - exact(x, y), device)


def heat(device: str) -> Task:
    """u_t = u_xx / 10 from sin 2πx, with the initial and boundary values built in."""

    def solution(model: nn.Module, x: Tensor, t: Tensor) -> Tensor:
        return torch.sin(2 * math.pi * x) + 4 * t * x * (1 - x) * _at(model, 4 * x - 2, t)

    def residual(model: nn.Module, x: Tensor, t: Tensor) -> Tensor:
        u_x, u_t = _slopes(solution(model, x, t), x, t)
        return u_t - _slopes(u_x, x)[0] / 10

    def error(model: nn.Module, x: Tensor, t: Tensor) -> Tensor:
        exact = torch.sin(2 * math.pi * x) * torch.exp(-0.4 * math.pi**2 * t)
        return solution(model, x, t) - exact

    return _resampled(residual, error, device)


def regression(device: str) -> Task:
    """Friedman's first problem, in small batches."""
    inputs, targets = map(torch.tensor, datasets.make_friedman1(6000, noise=1, random_state=0))
    model = perceptron(10, 64, 64, 1, activation=nn.GELU)
    return _supervised(model, inputs.float(), targets.float()[:, None], 5000, 32, device)


class _NextCharacter(nn.Module):
    def __init__(self, alphabet: int, length: int, width: int) -> None:
        super().__init__()
        self.embedding = nn.Embedding(alphabet, width)
        self.positions = nn.Parameter(0.1 * torch.randn(length, width))
        self.block = nn.TransformerEncoderLayer(width, 2, 2 * width, 0.1, batch_first=True)
        self.head = nn.Linear(width, alphabet)

    def forward(self, characters: Tensor) -> Tensor:
        return self.head(self.block(self.embedding(characters) + self.positions)[:, -1])


def language_model(device: str) -> Task:
    """A transformer with dropout predicts the next character of the data sets' descriptions."""
    loaders = datasets.load_breast_cancer, datasets.load_wine, datasets.load_iris
    words = " ".join(load().DESCR for load in (*loaders, datasets.load_digits)).lower().split()
    alphabet, text = torch.tensor(list(" ".join(words).encode())).unique(return_inverse=True)
    windows = text.unfold(0, 7, 1)
    windows = windows[torch.randperm(len(windows))]
    model = _NextCharacter(len(alphabet), 6, 32)
    trained = len(windows) - 1000
    return _supervised(model, windows[:, :-1], windows[:, -1], trained, 64, device, repeats=2)


class _Ratings(nn.Module):
    def __init__(self, users: int, items: int, rank: int) -> None:
        super().__init__()
        self.users = nn.Parameter(0.1 * torch.randn(users, rank))
        self.items = nn.Parameter(0.1 * torch.randn(items, rank))

    def forward(self, pairs: Tensor) -> Tensor:
        return (self.users[pairs[:, 0]] * self.items[pairs[:, 1]]).sum(dim=1)


def recommender(device: str) -> Task:
    """A matrix of low rank from noisy entries. A batch touches only some of the rows."""
    pairs = torch.stack([torch.randint(300, (24_000,)), torch.randint(200, (24_000,))], dim=1)
    with torch.no_grad():
        ratings = 50 * _Ratings(300, 200, 5)(pairs) + 0.3 * torch.randn(len(pairs))
    return _supervised(_Ratings(300, 200, 6), pairs, ratings, 20_000, 256, device)


def diffusion(device: str) -> Task:
    """Predicts the noise that was added to points of two moons, at a random level."""
    points = torch.tensor(datasets.make_moons(5000, noise=0.05, random_state=0)[0]).float()
    points = points.to(device)
    model = perceptron(3, 64, 64, 2, activation=nn.SiLU).to(device)

    def misfit(clean: Tensor) -> Tensor:
        level = torch.rand_like(clean[:, :1])
        noise = torch.randn_like(clean)
        return mse_loss(model(torch.cat([clean + level * noise, level], dim=1)), noise)

    def score() -> Tensor:
        return misfit(points[4000:].repeat(10, 1))

    return Task(model, lambda rows: misfit(points[:4000][rows]), score, "loss", 4000, 256, 10)


class _ByRows(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.cell = nn.GRU(8, 32, batch_first=True)
        self.head = nn.Sequential(nn.Dropout(0.2), nn.Linear(32, 10))

    def forward(self, images: Tensor) -> Tensor:
        return self.head(self.cell(images.view(-1, 8, 8))[0][:, -1])


def recurrent(device: str) -> Task:
    """A GRU with dropout reads a digit row by row."""
    return _supervised(_ByRows(), *_digits(device), _DIGITS_TRAINED, 64, device, 1e-4, repeats=10)


def mixture_density(device: str) -> Task:
    """The likelihood of a mixture of three normals, whose parameters a network gives."""
    targets = torch.rand(6000, 1)
    inputs = targets + 0.3 * torch.sin(2 * math.pi * targets) + 0.05 * torch.randn(6000, 1)
    inputs = inputs.to(device)
    targets = targets.to(device)
    model = perceptron(1, 32, 9).to(device)

    def misfit(x: Tensor, y: Tensor) -> Tensor:
        logits, means, spreads = model(4 * x - 2).chunk(3, dim=1)
        deviations = softplus(spreads) + 1e-3
        logs = logits.log_softmax(dim=1) - deviations.log() - ((y - means) / deviations) ** 2 / 2
        # The constant keeps the loss above zero, so that ratios of it mean something.
        return 3 - logs.logsumexp(dim=1).mean()

    def loss(rows: Tensor | slice) -> Tensor:
        return misfit(inputs[:5000][rows], targets[:5000][rows])

    return Task(model, loss, partial(misfit, inputs[5000:], targets[5000:]), "loss", 5000, 100)


# The constants of the rule for random losses were chosen on the first group alone.
TUNED_ON: dict[str, Callable[[str], Task]] = {
    "classifier": classifier,
    "autoencoder": autoencoder,
    "dropout, full batch": dropout,
    "noisy labels": noisy_labels,
    "linear regression": linear_regression,
    "convolutions, BatchNorm, dropout": convolutions,
    "variational autoencoder": variational_autoencoder,
    "variational regression": variational_regression,
    "transformer, dropout": language_model,
    "Poisson PINN": poisson,
}
HELD_OUT: dict[str, Callable[[str], Task]] = {
    "regression": regression,
    "recommender": recommender,
    "diffusion": diffusion,
    "GRU, dropout": recurrent,
    "mixture density": mixture_density,
    "heat PINN": heat,
}
