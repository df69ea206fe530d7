"""Models on the data sets that scikit-learn ships."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy


class Model(NamedTuple):
    """Fresh parameters, and the full-batch loss as a function of them."""

    parameters: list[Tensor]
    loss: Callable[[], Tensor]
    accuracy: Callable[[], float] | None = None  # on samples that the loss does not see


def breast_cancer(dtype: torch.dtype = torch.float64, device: str = "cpu") -> tuple[Tensor, Tensor]:
    """569 tumours by 30 standardised features, and their labels."""
    from sklearn import datasets

    features, labels = (
        torch.tensor(array, dtype=dtype, device=device)
        for array in datasets.load_breast_cancer(return_X_y=True)
    )
    return (features - features.mean(dim=0)) / features.std(dim=0), labels


def logistic(dtype: torch.dtype = torch.float64, device: str = "cpu", penalty: float = 1) -> Model:
    """scikit-learn's objective with C = 1/penalty: the intercept is not penalised."""
    features, labels = breast_cancer(dtype, device)
    weights = features.new_zeros(features.shape[1]).requires_grad_()
    intercept = features.new_zeros(()).requires_grad_()

    def loss() -> Tensor:
        logits = features @ weights + intercept
        misfit = binary_cross_entropy_with_logits(logits, labels, reduction="sum")
        return misfit + penalty / 2 * weights @ weights

    return Model([weights, intercept], loss)


def digits(
    dtype: torch.dtype = torch.float64,
    device: str = "cpu",
    hidden: tuple[int, ...] = (32,),
    samples: int | None = None,
    seed: int = 0,
) -> Model:
    """A tanh network on the 8 × 8 handwritten digits, with a little weight decay."""
    from sklearn import datasets

    images, labels = datasets.load_digits(return_X_y=True)
    images = torch.tensor(images[:samples] / 16, dtype=dtype, device=device)
    labels = torch.tensor(labels[:samples], device=device)
    torch.manual_seed(seed)
    layers = [m for a, b in pairwise((64, *hidden, 10)) for m in (nn.Linear(a, b), nn.Tanh())]
    network = nn.Sequential(*layers[:-1]).to(device, dtype)
    parameters = list(network.parameters())

    def loss() -> Tensor:
        decay = sum(parameter.square().sum() for parameter in parameters)
        return cross_entropy(network(images), labels) + 1e-5 * decay

    return Model(parameters, loss)
