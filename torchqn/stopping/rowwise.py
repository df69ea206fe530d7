"""The few operations that let a rule be written once: for a float, or a tensor with one a problem.

One problem keeps Python floats, because a tensor operation costs a hundred times as much.
"""

from typing import Any, TypeAlias

import torch
from torch import Tensor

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
