"""The flat vector seen as matrices: each tensor's first dimension by all the rest."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torchqn.device.space import real_size

_LARGE = 2**16  # numbers, from which a copy of slices is quicker than a gather with others


class Stack(NamedTuple):
    """Matrices of one shape. In the vector, each is followed by its `extra` columns: a bias."""

    starts: list[int]
    rows: int
    columns: int  # the extra ones included
    extra: int
    is_matrix: bool  # else a vector, as one row

    @property
    def size(self) -> int:
        return self.rows * self.columns

    @property
    def is_large(self) -> bool:
        """Whether the matrix is copied as slices of the vector. It then has a stack to itself."""
        return self.size >= _LARGE


class Layout(NamedTuple):
    stacks: list[Stack]
    layered: bool  # whether the shapes are those of a network's layers

    @property
    def has_matrices(self) -> bool:
        return self.layered or any(min(s.rows, s.columns - s.extra) > 1 for s in self.stacks)


def layout_of(parameters: Sequence[Tensor]) -> Layout:
    """A bias is the weight of a constant input, so it joins the matrix that it follows."""
    stacks: dict[tuple[int, ...], Stack] = {}
    start, biases, waiting = 0, 0, list(reversed(parameters))
    while waiting:
        tensor = waiting.pop()
        is_matrix = tensor.ndim > 1
        rows = len(tensor) if is_matrix else 1
        columns, extra = real_size(tensor) // rows, 0
        if waiting and _is_bias(waiting[-1], tensor, dim=0):
            extra, biases = real_size(waiting.pop()) // rows, biases + 1
        elif waiting and _is_bias(waiting[-1], tensor, dim=1):  # as in x @ W + b
            rows, biases, _ = rows + 1, biases + 1, waiting.pop()
        stack = Stack([], rows, columns + extra, extra, is_matrix)
        key = (*stack[1:], start if stack.is_large else -1)
        stacks.setdefault(key, stack).starts.append(start)
        start += stack.size
    shapes = [tensor.shape for tensor in parameters if tensor.ndim > 1]
    # A factorisation may have one link, or biases, and square images of one size have many links.
    needed = 1 if biases > 1 else 2 if len(set(shapes)) > 1 else math.inf
    return Layout(list(stacks.values()), layered=_links(shapes) >= needed)


def _is_bias(tensor: Tensor, weight: Tensor, dim: int) -> bool:
    """Whether the tensor has an entry for each of the weight's rows, or for each column."""
    if weight.ndim < 2 or tensor.is_complex() != weight.is_complex():
        return False
    size = weight.shape[dim]
    if dim == 0:
        return tensor.shape in ((size,), (size, 1))
    return weight.ndim == 2 and tensor.shape in ((size,), (1, size))


def _links(shapes: list[torch.Size]) -> int:
    """How many matrices take the outputs of the one before them, as torch's do or as in x @ W."""
    neighbours = list(pairwise(shapes))
    by_columns = sum(first[1] == second[0] for first, second in neighbours)
    return max(by_columns, sum(_feeds(first, second[1]) for first, second in neighbours))


def _feeds(weight: torch.Size, inputs: int) -> bool:
    """A convolution's channels may be flattened, and one matrix may hold three or four gates."""
    flattened = len(weight) > 2 and inputs % weight[0] == 0
    return flattened or weight[0] in (inputs, 3 * inputs, 4 * inputs)
