"""Operations on each of a batch of problems, which are the rows of a tensor.

The first four also take plain numbers, so that a rule is written once. One problem keeps Python
floats, because a tensor operation costs a hundred times as much.
"""

from typing import Any, TypeAlias

import torch
from torch import Tensor

from torchqn.device.transfer import send

Each: TypeAlias = Any  # a number or a truth value, or a tensor of them


def where(condition: Each, yes: Each, no: Each) -> Each:
    if condition is True:
        return yes
    return no if condition is False else torch.where(condition, yes, no)


def larger(first: Each, second: Each) -> Each:
    return where(first > second, first, second)


def smaller(first: Each, second: Each) -> Each:
    return where(first < second, first, second)


def negation(condition: Each) -> Each:
    return condition ^ True


def largest(rows: Tensor) -> Tensor:
    """‖·‖∞ of each row."""
    return rows.abs().amax(dim=-1)


def pick(which: Tensor, yes: Tensor, no: Tensor | float) -> Tensor:
    """`where`, by rows."""
    return torch.where(which.view(-1, *[1] * (yes.ndim - 1)), yes, no)


def as_rows(value: Each, like: Tensor) -> Tensor:
    return send(value, like.dtype, like.device).expand_as(like)


def dots(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Av for each problem. With the vector on the left, a CPU takes a third of the time."""
    return (vectors[:, None] @ matrices.mT)[:, 0]


def mix(weights: Tensor, matrices: Tensor) -> Tensor:
    """Aᵀw for each problem: the sum of its matrix's rows with these weights."""
    return (weights[:, None] @ matrices)[:, 0]
