"""Training in float32 with a new batch for every step."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import torch
from sklearn import datasets
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, mse_loss


class Task(NamedTuple):
    data: Callable[[], tuple[Tensor, Tensor]]
    model: Callable[[], nn.Module]
    batch_size: int = 128
    epochs: int = 4
    max_iter: int = 4
    history_size: int = 10


class Outcome(NamedTuple):
    """On all the data, in `eval()` mode."""

    loss: float
    first_loss: float
    accuracy: float  # NaN for a regression
    calls: int

    @property
    def diverged(self) -> bool:
        return not self.loss < self.first_loss


@cache
def _raw_digits() -> tuple[Tensor, Tensor]:
    images, labels = datasets.load_digits(return_X_y=True)
    return torch.tensor(images).float(), torch.tensor(labels)


def _digits() -> tuple[Tensor, Tensor]:
    images, labels = _raw_digits()
    return images / 16, labels


def _friedman() -> tuple[Tensor, Tensor]:
    inputs, targets = datasets.make_friedman1(2000, noise=0.5, random_state=0)
    return torch.tensor(inputs).float(), torch.tensor(targets).float()[:, None]


def _network(*middle: nn.Module, inputs: int = 64, outputs: int = 10) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, 32), *middle, nn.Linear(32, outputs))


def _convolutions() -> nn.Module:
    layers = nn.Conv2d(1, 8, 3), nn.BatchNorm2d(8), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten()
    return nn.Sequential(nn.Unflatten(1, (1, 8, 8)), *layers, nn.Linear(72, 10))


TASKS = {
    "digits, BatchNorm": Task(_digits, lambda: _network(nn.BatchNorm1d(32), nn.ReLU())),
    "digits, ReLU": Task(_digits, lambda: _network(nn.ReLU())),
    "digits, ReLU, 20 iterations a step": Task(
        _digits, lambda: _network(nn.ReLU()), epochs=2, max_iter=20, history_size=100
    ),
    "digits, tanh, 1 iteration a step": Task(_digits, lambda: _network(nn.Tanh()), 64, max_iter=1),
    "raw digits, linear": Task(_raw_digits, lambda: nn.Linear(64, 10)),
    "digits, convolutions": Task(_digits, _convolutions, 256, max_iter=5),
    "regression, tanh": Task(
        _friedman, lambda: _network(nn.Tanh(), inputs=10, outputs=1), 200, max_iter=10
    ),
}


def train(
    task: Task, make: Callable[..., torch.optim.Optimizer], seed: int, device: str = "cpu"
) -> Outcome:
    torch.manual_seed(seed)
    inputs, targets = (each.to(device) for each in task.data())
    model = task.model().to(device)
    calls = 0
    criterion = mse_loss if targets.is_floating_point() else cross_entropy
    optimizer = make(model.parameters(), max_iter=task.max_iter, history_size=task.history_size)

    @torch.no_grad()
    def score() -> tuple[float, float]:
        outputs = model.eval()(inputs)
        model.train()
        loss = criterion(outputs, targets).nan_to_num(math.inf).item()
        right = (outputs.argmax(dim=1) == targets.flatten()).float().mean().item()
        return loss, math.nan if criterion is mse_loss else right

    first_loss, _ = score()
    for _ in range(task.epochs):
        for batch in torch.randperm(len(inputs)).to(device).split(task.batch_size):

            def closure(batch: Tensor = batch) -> Tensor:
                nonlocal calls
                calls += 1
                optimizer.zero_grad()
                loss = criterion(model(inputs[batch]), targets[batch])
                loss.backward()
                return loss.detach()

            optimizer.step(closure)
    loss, accuracy = score()
    return Outcome(loss, first_loss, accuracy, calls)
