"""Parameters of any shape, stride and dtype, seen as one flat real vector.

The flat vector seen as matrices: each tensor's first dimension by all the rest.
"""

import math
import sys
from collections.abc import Sequence
from functools import cached_property, reduce
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchqn.core.ranks import Ranks
from torchqn.core.vectors import Space, as_real, real_size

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


def _is_like(tensor: Tensor, space: Space) -> bool:
    return tensor.layout == torch.strided and tensor.dtype == space.dtype


def check_parameters(parameters: Sequence[Tensor]) -> None:
    """Refuse parameters that cannot form one vector."""
    devices = {parameter.device for parameter in parameters}
    if len(devices) > 1:
        raise ValueError(
            f"The parameters are on several devices ({', '.join(sorted(map(str, devices)))}). "
            "Move them to one device, or give each device its own process and a process_group."
        )
    if any(parameter.layout != torch.strided for parameter in parameters):
        raise ValueError("A parameter is sparse. Make it dense; its gradient may stay sparse.")


class FlatParameters:
    """Copies between parameters and flat vectors, with one fused call each way.

    The vector lists each parameter in logical order, whatever its strides, and a complex
    number as two reals. Its dtype is the widest of the parameters', and at least float32.
    """

    def __init__(self, parameters: Sequence[Tensor], ranks: Ranks) -> None:
        check_parameters(parameters)
        self.parameters = parameters
        self._sizes = [real_size(p) for p in parameters]
        self._shapes = [(*p.shape, 2) if p.is_complex() else p.shape for p in parameters]
        dtypes = {p.dtype.to_real() for p in parameters}
        self.eps = max(torch.finfo(dtype).eps for dtype in dtypes)
        self._mixed = len(dtypes) > 1
        self.tiny = max(torch.finfo(dtype).tiny for dtype in dtypes)
        self.largest = min(torch.finfo(dtype).max for dtype in dtypes)
        dtype = reduce(torch.promote_types, dtypes, torch.float32)
        self.space = Space(sum(self._sizes), dtype, parameters[0].device, ranks)
        # For one ordinary tensor, the fused calls cost more than the copy itself.
        self._single = len(parameters) == 1 and parameters[0].dtype == dtype

    @cached_property
    def layout(self) -> Layout:
        return layout_of(self.parameters)

    def read(self) -> Tensor:
        """The parameters' values, as rank 0 has them."""
        if self._single:
            flat = self.parameters[0].clone(memory_format=torch.contiguous_format).flatten()
        else:
            flat = self._flatten(self._targets(), self.space.empty(self.space.n))
        return self.space.ranks.agree_(flat)

    def write(self, x: Tensor) -> None:
        if self._single:
            self.parameters[0].copy_(x if len(self._shapes[0]) == 1 else x.view(self._shapes[0]))
        else:
            self._copy(self._targets(), self._pieces(x))

    def gradient(self, out: Tensor) -> Tensor:
        """This rank's gradient. An unused parameter contributes zeros."""
        grad = self.parameters[0].grad
        if self._single and grad is not None and _is_like(grad, self.space):
            (out if grad.ndim == 1 else out.view(grad.shape)).copy_(grad)
            return out
        return self._flatten([self._dense_gradient(p) for p in self.parameters], out)

    def write_gradient(self, gradient: Tensor) -> None:
        """Replace each `.grad` that is dense. The old one may be a tensor of the closure's own."""
        for parameter, piece in zip(self.parameters, self._pieces(gradient), strict=True):
            if parameter.grad is not None and parameter.grad.layout == torch.strided:
                parameter.grad = torch.empty_like(parameter)
                self._local(parameter.grad).copy_(piece)

    def zero_gradient(self) -> None:
        """After a closure that left none, so that `write_gradient` has something to replace."""
        for parameter in self.parameters:
            parameter.grad = torch.zeros_like(parameter)

    def _targets(self) -> list[Tensor]:
        # Not cached: a closure may give a parameter new storage, as fully_shard does at first.
        return [self._local(parameter) for parameter in self.parameters]

    def _dense_gradient(self, parameter: Tensor) -> Tensor | None:
        grad = parameter.grad
        if grad is None:
            return None
        return self._local(grad if grad.layout == torch.strided else grad.to_dense())

    def _local(self, tensor: Tensor) -> Tensor:
        """The real numbers of a parameter or gradient that this rank holds."""
        return as_real(tensor)

    def _pieces(self, flat: Tensor) -> list[Tensor]:
        """Views of a flat vector that match `_local` of each parameter."""
        pieces = flat.split_with_sizes(self._sizes) if len(self._sizes) > 1 else [flat]
        return [
            piece if len(shape) == 1 else piece.view(shape)
            for piece, shape in zip(pieces, self._shapes, strict=True)
        ]

    def _flatten(self, tensors: Sequence[Tensor | None], flat: Tensor) -> Tensor:
        sources = [tensor for tensor in tensors if tensor is not None]
        if len(sources) < len(tensors):
            flat.zero_()
        pieces = self._pieces(flat)
        if len(sources) < len(tensors):
            pieces = [piece for piece, t in zip(pieces, tensors, strict=True) if t is not None]
        if sources:
            self._copy(pieces, sources)
        return flat

    def _copy(self, targets: list[Tensor], sources: list[Tensor]) -> None:
        # In older torch, CUDA's fused copy takes every tensor to have the first one's dtype.
        if not self._mixed:
            torch._foreach_copy_(targets, sources)
            return
        for target, source in zip(targets, sources, strict=True):
            target.copy_(source)


def is_sharded(tensor: Tensor) -> bool:
    # Importing DTensor is slow, and nobody can hold one without having imported it.
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(tensor, module.DTensor)


def whole(tensor: Any) -> Tensor:
    """A plain tensor as it is, and a DTensor gathered."""
    plain: Tensor = tensor.full_tensor() if is_sharded(tensor) else tensor
    return plain
