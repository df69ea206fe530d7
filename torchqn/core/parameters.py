"""Parameters of any shape, stride and dtype, seen as one flat real vector.

Start at `FlatParameters`, which copies between the two. `layout_of` goes the other way: it finds
the matrices in the flat vector, for the factored starting matrix H₀ of a network.
"""

import sys
from collections.abc import Sequence
from functools import cached_property, reduce
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchqn.core.ranks import Ranks
from torchqn.core.vectors import Space, as_real, real_size

# From this many numbers on, it is quicker to copy a matrix as slices than to gather it with others.
_LARGE_SIZE = 2**16
# One weight matrix may hold the three gates of a GRU, or the four of an LSTM.
_GATE_COUNTS = (1, 3, 4)


class FlatParameters:
    """Copies between parameters and flat vectors, with one fused call each way.

    The vector lists each parameter in logical order, whatever its strides, and a complex
    number as two reals. Its dtype is the widest of the parameters', and at least float32.

    Attributes:
        space: The space of the flat vectors.
        eps: The largest ε among the parameters' dtypes.
        tiny: The least positive number that is normal in all of them.
        largest: The largest number that is finite in all of them.
    """

    def __init__(self, parameters: Sequence[Tensor], ranks: Ranks) -> None:
        check_parameters(parameters)
        self.parameters = parameters
        self._sizes = [real_size(p) for p in parameters]
        self._shapes = [(*p.shape, 2) if p.is_complex() else p.shape for p in parameters]
        dtypes = {p.dtype.to_real() for p in parameters}
        self.eps = max(torch.finfo(dtype).eps for dtype in dtypes)
        self.tiny = max(torch.finfo(dtype).tiny for dtype in dtypes)
        self.largest = min(torch.finfo(dtype).max for dtype in dtypes)
        dtype = reduce(torch.promote_types, dtypes, torch.float32)
        self.space = Space(sum(self._sizes), dtype, parameters[0].device, ranks)
        self._has_mixed_dtypes = len(dtypes) > 1
        # For one ordinary tensor, the fused calls cost more than the copy itself.
        self._is_one_plain_tensor = len(parameters) == 1 and parameters[0].dtype == dtype

    @cached_property
    def layout(self) -> "Layout":
        """The matrices that the flat vector consists of."""
        return layout_of(self.parameters)

    def read(self) -> Tensor:
        """Return a new flat vector of the parameters' values, as rank 0 has them."""
        if self._is_one_plain_tensor:
            flat = self.parameters[0].clone(memory_format=torch.contiguous_format).flatten()
        else:
            flat = self._flatten(self._local_parameters(), self.space.empty(self.space.n))
        return self.space.ranks.broadcast_(flat)

    def write(self, x: Tensor) -> None:
        """Copy a flat vector into the parameters."""
        if torch.is_grad_enabled():  # Ctrl-C can strike before a closure's grad mode is undone
            with torch.no_grad():
                self.write(x)
        elif self._is_one_plain_tensor:
            shape = self._shapes[0]
            self.parameters[0].copy_(x if len(shape) == 1 else x.view(shape))
        else:
            self._copy(self._local_parameters(), self._pieces(x))

    def gradient(self, out: Tensor) -> Tensor:
        """Copy this rank's gradient into a flat vector. An unused parameter contributes zeros."""
        grad = self.parameters[0].grad
        if (
            self._is_one_plain_tensor
            and grad is not None
            and grad.layout == torch.strided
            and grad.dtype == self.space.dtype
        ):
            target = out if grad.ndim == 1 else out.view(grad.shape)
            target.copy_(grad)
            return out
        return self._flatten([self._dense_gradient(p) for p in self.parameters], out)

    def write_gradient(self, gradient: Tensor) -> None:
        """Replace each dense `.grad` by a new tensor, as the old one may be the closure's own."""
        for parameter, piece in zip(self.parameters, self._pieces(gradient), strict=True):
            if parameter.grad is not None and parameter.grad.layout == torch.strided:
                parameter.grad = torch.empty_like(parameter)
                self._local(parameter.grad).copy_(piece)

    def zero_gradient(self) -> None:
        """Set each `.grad` to zeros, so that `write_gradient` has something to replace."""
        for parameter in self.parameters:
            parameter.grad = torch.zeros_like(parameter)

    def _local(self, tensor: Tensor) -> Tensor:
        """Return the real numbers of a parameter or gradient that this rank holds."""
        return as_real(tensor)

    def _local_parameters(self) -> list[Tensor]:
        # Not cached: a closure may give a parameter new storage, as fully_shard does at first.
        return [self._local(parameter) for parameter in self.parameters]

    def _dense_gradient(self, parameter: Tensor) -> Tensor | None:
        """Return this rank's part of a parameter's gradient as dense reals, if it has one."""
        grad = parameter.grad
        if grad is None:
            return None
        return self._local(grad if grad.layout == torch.strided else grad.to_dense())

    def _pieces(self, flat: Tensor) -> list[Tensor]:
        """Return the views of a flat vector that match `_local` of each parameter."""
        pieces = flat.split_with_sizes(self._sizes) if len(self._sizes) > 1 else [flat]
        return [
            piece if len(shape) == 1 else piece.view(shape)
            for piece, shape in zip(pieces, self._shapes, strict=True)
        ]

    def _flatten(self, tensors: Sequence[Tensor | None], flat: Tensor) -> Tensor:
        """Copy one tensor for each parameter into a flat vector, with zeros for each None."""
        sources = [tensor for tensor in tensors if tensor is not None]
        if len(sources) == len(tensors):
            targets = self._pieces(flat)
        else:
            pairs = zip(self._pieces(flat.zero_()), tensors, strict=True)
            targets = [piece for piece, tensor in pairs if tensor is not None]
        if sources:
            self._copy(targets, sources)
        return flat

    def _copy(self, targets: list[Tensor], sources: list[Tensor]) -> None:
        if self._has_mixed_dtypes:
            # In older torch, CUDA's fused copy takes every tensor to have the first one's dtype.
            for target, source in zip(targets, sources, strict=True):
                target.copy_(source)
        else:
            torch._foreach_copy_(targets, sources)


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


def is_sharded(tensor: Tensor) -> bool:
    """Return whether a tensor is a DTensor, whose values are spread over the ranks."""
    # Importing DTensor is slow, and nobody can hold one without having imported it.
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(tensor, module.DTensor)


def gather_if_sharded(tensor: Any) -> Tensor:
    """Return a plain tensor as it is, and a DTensor gathered from all the ranks."""
    plain: Tensor = tensor.full_tensor() if is_sharded(tensor) else tensor
    return plain


# The flat vector seen as matrices.


class Stack(NamedTuple):
    """All the matrices of one shape in the flat vector. Checkpoints hold its fields in this order.

    Attributes:
        starts: Where each matrix begins in the flat vector.
        rows: The number of rows of each.
        columns: The number of columns of each, the extra ones included.
        extra: How many of the columns are a bias. In the vector they follow all the others.
        is_matrix: If this is false, the tensors are vectors, each seen as one row.
    """

    starts: list[int]
    rows: int
    columns: int
    extra: int
    is_matrix: bool

    @property
    def size(self) -> int:
        """The number of entries in each matrix."""
        return self.rows * self.columns

    @property
    def is_large(self) -> bool:
        """Whether the matrix is copied as slices of the vector. It then has a stack to itself."""
        return self.size >= _LARGE_SIZE


class Layout(NamedTuple):
    """The matrices that a flat vector consists of."""

    stacks: list[Stack]
    layered: bool  # whether the shapes are those of a network's layers

    @property
    def has_matrices(self) -> bool:
        """Whether these are layers, or some tensor has more than one row and one column."""
        return self.layered or any(min(s.rows, s.columns - s.extra) > 1 for s in self.stacks)


def layout_of(parameters: Sequence[Tensor]) -> Layout:
    """See each tensor as a matrix, its first dimension by all the rest, and group them by shape.

    A bias is the weight of a constant input, so it joins the matrix that it follows.
    """
    stacks: dict[tuple[int | None, ...], Stack] = {}
    start = 0
    biases = 0
    waiting = list(reversed(parameters))
    while waiting:
        tensor = waiting.pop()
        is_matrix = tensor.ndim > 1
        rows = len(tensor) if is_matrix else 1
        columns = real_size(tensor) // rows
        extra = 0
        if waiting and _is_bias(waiting[-1], tensor, dim=0):  # as in Wx + b
            extra = real_size(waiting.pop()) // rows
            biases += 1
        elif waiting and _is_bias(waiting[-1], tensor, dim=1):  # as in xW + b
            waiting.pop()
            rows += 1
            biases += 1
        stack = Stack([], rows, columns + extra, extra, is_matrix)
        key = (rows, columns, extra, is_matrix, start if stack.is_large else None)
        stacks.setdefault(key, stack).starts.append(start)
        start += stack.size
    shapes = [tensor.shape for tensor in parameters if tensor.ndim > 1]
    return Layout(list(stacks.values()), _are_layers(shapes, biases))


def _is_bias(tensor: Tensor, weight: Tensor, dim: int) -> bool:
    """Return whether the tensor has an entry for each of the weight's rows (dim 0) or columns."""
    if weight.ndim < 2 or tensor.is_complex() != weight.is_complex():
        return False
    size = weight.shape[dim]
    if dim == 0:
        return tensor.shape in ((size,), (size, 1))
    return weight.ndim == 2 and tensor.shape in ((size,), (1, size))


def _are_layers(shapes: list[torch.Size], biases: int) -> bool:
    """Return whether matrices of these shapes, with so many biases, look like a network's layers.

    A link is a matrix that can take the outputs of the one before it, as in Wx or as in xW.
    """
    neighbours = list(pairwise(shapes))
    links = max(
        sum(_can_feed(first, inputs=second[1]) for first, second in neighbours),
        sum(first[1] == second[0] for first, second in neighbours),
    )
    # A factorisation may have one link, or biases, and square images of one size have many links.
    if biases > 1:
        return links >= 1
    return links >= 2 and len(set(shapes)) > 1


def _can_feed(weight: torch.Size, inputs: int) -> bool:
    """Return whether a layer with a weight of this shape can give the next one so many inputs."""
    outputs = weight[0]
    is_flattened_convolution = len(weight) > 2 and inputs % outputs == 0
    return is_flattened_convolution or any(outputs == gates * inputs for gates in _GATE_COUNTS)
