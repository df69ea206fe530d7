"""Networks to train full-batch from a cold start, as torch initialises them."""

import math
from collections.abc import Callable
from functools import cache, partial
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, mse_loss

from benchmarks.problems.learning import Model


def perceptron(*widths: int, activation: type[nn.Module] = nn.Tanh) -> nn.Module:
    layers = [m for a, b in pairwise(widths) for m in (nn.Linear(a, b), activation())]
    return nn.Sequential(*layers[:-1])


@cache
def _digits() -> tuple[Tensor, Tensor]:
    """In a fixed random order."""
    from sklearn import datasets

    images, labels = datasets.load_digits(return_X_y=True)
    order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0))
    return torch.tensor(images / 16).float()[order], torch.tensor(labels)[order]


def _classifier(
    network: nn.Module, inputs: Tensor, labels: Tensor, trained: int, decay: float, device: str
) -> Model:
    """Trained on the first samples, and tested on the rest."""
    network, inputs, labels = network.to(device), inputs.to(device), labels.to(device)
    parameters = list(network.parameters())

    def loss() -> Tensor:
        penalty = nn.utils.parameters_to_vector(parameters).square().sum()
        return cross_entropy(network(inputs[:trained]), labels[:trained]) + decay * penalty

    @torch.no_grad()
    def accuracy() -> float:
        return (network(inputs[trained:]).argmax(dim=1) == labels[trained:]).float().mean().item()

    return Model(parameters, loss, accuracy)


def _regression(network: nn.Module, inputs: Tensor, targets: Tensor, device: str) -> Model:
    network, inputs, targets = network.to(device), inputs.to(device), targets.to(device)
    return Model(list(network.parameters()), lambda: mse_loss(network(inputs), targets))


def tanh_classifier(device: str) -> Model:
    return _classifier(perceptron(64, 64, 32, 10), *_digits(), 1300, 1e-5, device)


def autoencoder(device: str) -> Model:
    images = _digits()[0]
    return _regression(perceptron(64, 64, 32, 8, 32, 64, 64), images, images, device)


def smooth_function(device: str) -> Model:
    inputs = 2 * torch.rand(2000, 3) - 1
    x, y, z = inputs.T
    targets = torch.sin(3 * x) * torch.cos(2 * y) + torch.exp(-2 * z * z) * x
    return _regression(perceptron(3, 64, 64, 1), inputs, targets[:, None], device)


def relu_regression(device: str) -> Model:
    from sklearn import datasets

    inputs, targets = datasets.make_friedman1(2000, n_features=8, random_state=0)
    network = perceptron(8, 64, 64, 1, activation=nn.ReLU)
    return _regression(
        network, torch.tensor(inputs).float(), torch.tensor(targets).float()[:, None], device
    )


def raw_regression(device: str) -> Model:
    """Columns as they come: with offsets, and in units that span three decades."""
    clean = torch.randn(1500, 12)
    targets = (clean[:, :6] * clean[:, 6:].tanh()).sum(dim=1, keepdim=True) + clean[:, :1].sin()
    inputs = (clean + torch.linspace(-3, 3, 12)) * torch.logspace(-2, 1, 12)
    return _regression(perceptron(12, 48, 48, 1, activation=nn.GELU), inputs, targets, device)


def convolutions(device: str) -> Model:
    first, second = nn.Conv2d(1, 12, 3), nn.Conv2d(12, 24, 3)
    layers = first, nn.SiLU(), second, nn.SiLU(), nn.AvgPool2d(2), nn.Flatten(), nn.Linear(96, 10)
    network = nn.Sequential(nn.Unflatten(1, (1, 8, 8)), *layers)
    return _classifier(network, *_digits(), 600, 1e-4, device)


def residual_convolutions(device: str) -> Model:
    """Removes noise from the digits."""

    class Denoiser(nn.Module):
        def __init__(self) -> None:
            super().__init__()
            first, middle, last = (nn.Conv2d(a, b, 3, padding=1) for a, b in pairwise((1, 8, 8, 1)))
            self.body = nn.Sequential(first, nn.BatchNorm2d(8), nn.ReLU(), middle, nn.ReLU(), last)

        def forward(self, images: Tensor) -> Tensor:
            return images + self.body(images)

    clean = _digits()[0][:200].view(-1, 1, 8, 8)
    return _regression(Denoiser(), clean + 0.2 * torch.randn_like(clean), clean, device)


class _Recurrent(nn.Module):
    def __init__(self, cell: type[nn.RNNBase], inputs: int, hidden: int, outputs: int) -> None:
        super().__init__()
        self.cell, self.head = cell(inputs, hidden, batch_first=True), nn.Linear(hidden, outputs)

    def forward(self, sequences: Tensor) -> Tensor:
        return self.head(self.cell(sequences)[0][:, -1])


def gru_classifier(device: str) -> Model:
    """Reads a digit row by row."""
    images, labels = _digits()
    network = _Recurrent(nn.GRU, 8, 32, 10)
    return _classifier(network, images.view(-1, 8, 8), labels, 600, 1e-5, device)


def lstm_forecast(device: str) -> Model:
    """The next value of a sum of two waves."""
    times = torch.arange(13.0)
    rates, phases = 0.2 + torch.rand(2, 400, 1), 2 * math.pi * torch.rand(2, 400, 1)
    waves = torch.sin(rates * times + phases).mean(dim=0)
    return _regression(_Recurrent(nn.LSTM, 1, 24, 1), waves[:, :-1, None], waves[:, -1:], device)


class _Transformer(nn.Module):
    def __init__(self, embedding: nn.Module, length: int, width: int, head: nn.Module) -> None:
        super().__init__()
        self.embedding, self.head = embedding, head
        self.positions = nn.Parameter(0.1 * torch.randn(length, width))
        self.block = nn.TransformerEncoderLayer(
            width, 2, 2 * width, dropout=0.0, activation="gelu", batch_first=True
        )

    def forward(self, tokens: Tensor) -> Tensor:
        return self.head(self.block(self.embedding(tokens) + self.positions).mean(dim=1))


def attention(device: str) -> Model:
    """Takes a digit's pairs of rows as tokens."""
    images, labels = _digits()
    network = _Transformer(nn.Linear(16, 24), 4, 24, nn.Linear(24, 10))
    return _classifier(network, images.view(-1, 4, 16), labels, 500, 1e-4, device)


def tied_embedding(device: str) -> Model:
    """Finds the largest of five tokens, with one matrix for its input and its output."""
    tokens = torch.randint(40, (1000, 5))
    embedding, head = nn.Embedding(40, 24), nn.Linear(24, 40)
    head.weight = embedding.weight
    network = _Transformer(embedding, 5, 24, head)
    return _classifier(network, tokens, tokens.amax(dim=1), 600, 1e-4, device)


def _slopes(values: Tensor, *along: Tensor) -> tuple[Tensor, ...]:
    return torch.autograd.grad(values.sum(), along, create_graph=True)


def burgers(device: str, dtype: torch.dtype = torch.float32) -> Model:
    """u_t + u u_x = (0.01/π) u_xx, with the initial and boundary values built in."""
    network = perceptron(2, 20, 20, 20, 1).to(device, dtype)
    points = torch.rand(2, 1000).to(device, dtype)

    def loss() -> Tensor:
        t, x = points[0].clone().requires_grad_(), (2 * points[1] - 1).requires_grad_()
        u = t * (1 - x * x) * network(torch.stack([t, x], dim=1))[:, 0] - torch.sin(math.pi * x)
        u_t, u_x = _slopes(u, t, x)
        return (u_t + u * u_x - 0.01 / math.pi * _slopes(u_x, x)[0]).square().mean()

    return Model(list(network.parameters()), loss)


def poisson(device: str, penalised: bool = False, points: int = 500) -> Model:
    """−Δu = 8π² sin 2πx sin 2πy, whose first loss is about 1,500. The edge is zero by a penalty,
    or by construction."""
    dtype = torch.float64
    network = perceptron(2, 20, 20, 20, 1).to(device, dtype)
    inside, along = torch.rand(2, points).to(device, dtype), torch.rand(50).to(device, dtype)
    sides = [torch.stack([along, torch.full_like(along, end)], dim=1) for end in (0, 1)]
    edge = torch.cat([*sides, *(side.flip(1) for side in sides)])
    source = 8 * math.pi**2 * torch.sin(2 * math.pi * inside).prod(dim=0)

    def loss() -> Tensor:
        x, y = (row.clone().requires_grad_() for row in inside)
        u = network(torch.stack([x, y], dim=1))[:, 0]
        u_x, u_y = _slopes(u if penalised else u * x * (1 - x) * y * (1 - y), x, y)
        misfit = (_slopes(u_x, x)[0] + _slopes(u_y, y)[0] + source).square().mean()
        return misfit + 100 * network(edge).square().mean() if penalised else misfit

    return Model(list(network.parameters()), loss)


def oscillator(device: str) -> Model:
    """u″ + 2u′ + 100u = 0 from u = 1 at rest, with the initial values as penalties."""
    network = perceptron(1, 32, 32, 1).to(device)
    times = torch.linspace(0, 1, 200, device=device)[:, None]

    def loss() -> Tensor:
        t = times.clone().requires_grad_()
        u = network(4 * t - 2)
        (u_t,) = _slopes(u, t)
        residuals = (_slopes(u_t, t)[0] + 2 * u_t) / 100 + u
        return residuals.square().mean() + (u[0, 0] - 1) ** 2 + (u_t[0, 0] / 10) ** 2

    return Model(list(network.parameters()), loss)


# The constants of the factored H₀ were chosen on the first group, and only checked on the second.
TUNED_ON: dict[str, Callable[[str], Model]] = {
    "tanh classifier": tanh_classifier,
    "autoencoder": autoencoder,
    "tanh regression": smooth_function,
    "ReLU regression": relu_regression,
    "Burgers PINN": burgers,
    "Poisson PINN, float64": partial(poisson, penalised=True),
    "convolutions": convolutions,
    "GRU": gru_classifier,
    "attention": attention,
}
HELD_OUT: dict[str, Callable[[str], Model]] = {
    "GELU regression, raw columns": raw_regression,
    "oscillator PINN": oscillator,
    "Burgers PINN, float64": partial(burgers, dtype=torch.float64),
    "denoiser with BatchNorm": residual_convolutions,
    "LSTM": lstm_forecast,
    "attention, tied embedding": tied_embedding,
}
