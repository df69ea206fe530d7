"""What the Kronecker factors hold, and where it lies in their one buffer.

With each y divided by √yᵀs, Σyyᵀ estimates the Hessian. For a matrix Y within y it is taken to be
c L ⊗ R, where c is the mean curvature, and L and R are ΣYYᵀ and ΣYᵀY over their mean eigenvalue.
A factor is held as its stiffest eigenvectors Q and one level for all other directions, so the cost
is in proportion to the number of parameters, however long a side is.

A factor that is smaller than others in its batch has rows of zeros before its own eigenvectors, and
columns of zeros after them. A checkpoint leaves this padding out, so it does not depend on how the
matrices are batched.

Copying the batches' matrices out of flat vectors, and back into them.

Which matrices share a batch, so that one operation serves them all.

A GPU pays for each operation that it launches, and a CPU for each that it dispatches. Small
matrices are therefore padded with zeros to a common shape, which changes no result.
"""

import math
from abc import ABC, abstractmethod
from functools import partial
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchqn.core.device import send
from torchqn.core.parameters import Stack
from torchqn.core.vectors import Space

# These two fix the size of a saved factor, and so belong to the checkpoint format.
_MOST_EIGENVECTORS = 32  # the spectra fall steeply, and more eigenvectors save no evaluations
_SMALL_BASIS = 2**14  # numbers that a basis may take even if its matrix has fewer

# Two batches are joined if that adds at most so many zeros, which a CPU works through in about the
# time that it takes to dispatch another batch's operations, and besides them so small a share of
# the joined batch that it hardly shows.
_FREE_PADDING = 2**14
_FREE_SHARE = 1 / 16


class Extent(NamedTuple):
    """The dimensions of a factor: its order, and how many of its eigenvectors are kept."""

    size: int
    rank: int


def extents_of(stack: Stack) -> tuple[Extent, Extent]:
    """Return the dimensions of the left and the right factor of a stack's matrices."""

    def extent(size: int, other_size: int) -> Extent:
        if size == 1 or not stack.is_matrix:
            return Extent(size, 0)
        affordable = max(other_size, _SMALL_BASIS // size)
        return Extent(size, min(size, _MOST_EIGENVECTORS, affordable))

    return extent(stack.rows, stack.columns), extent(stack.columns, stack.rows)


class MatrixBatch:
    """The matrices of some stacks, each padded to the largest dimensions among them.

    Attributes:
        stacks: The stacks, in the order in which their matrices stand in the batch.
        starts: Where each matrix begins in the flat vector.
        own_extents: For the left and the right side, the dimensions of each matrix's factor.
        extents: For the left and the right side, the padded dimensions.
    """

    def __init__(self, stacks: list[Stack]) -> None:
        self.stacks = stacks
        self.starts = [start for stack in stacks for start in stack.starts]
        self.count = len(self.starts)
        self.is_large = stacks[0].is_large
        pairs = [extents_of(stack) for stack in stacks for _ in stack.starts]
        self.own_extents = [list(side) for side in zip(*pairs, strict=True)]
        self.extents = [
            Extent(max(own.size for own in side), max(own.rank for own in side))
            for side in self.own_extents
        ]
        self.rows = self.extents[0].size
        self.columns = self.extents[1].size
        self.is_padded = any(stack.size < self.rows * self.columns for stack in stacks)


def batches_of(stacks: list[Stack]) -> list[MatrixBatch]:
    """Group the stacks, from the largest matrix down, each with those that it fits best.

    Vectors have no eigenvectors, and so stay apart from matrices. Large matrices are copied as
    slices, and so join only others of their own shape.
    """
    large: dict[tuple[int, ...], list[Stack]] = {}
    for stack in stacks:
        if stack.is_large:
            large.setdefault(stack[1:], []).append(stack)
    small = [stack for stack in stacks if not stack.is_large]
    matrices = _join_similar([stack for stack in small if stack.is_matrix])
    vectors = _join_similar([stack for stack in small if not stack.is_matrix])
    return [MatrixBatch(group) for group in (*large.values(), *matrices, *vectors)]


class _Group(NamedTuple):
    """Stacks that are to share a batch, and that batch's shape."""

    stacks: list[Stack]
    matrices: int
    rows: int
    columns: int

    @property
    def numbers(self) -> int:
        return self.matrices * self.rows * self.columns

    @property
    def entries(self) -> int:
        return sum(len(stack.starts) * stack.size for stack in self.stacks)

    def joined(self, other: "_Group") -> "_Group":
        rows = max(self.rows, other.rows)
        columns = max(self.columns, other.columns)
        return _Group(self.stacks + other.stacks, self.matrices + other.matrices, rows, columns)


def _join_similar(stacks: list[Stack]) -> list[list[Stack]]:
    groups: list[_Group] = []
    for stack in sorted(stacks, key=lambda stack: -stack.size):
        new = _Group([stack], len(stack.starts), stack.rows, stack.columns)
        costs = [_cost_of_joining(group, new) for group in groups]
        if costs and min(costs) <= 0:
            best = costs.index(min(costs))
            groups[best] = groups[best].joined(new)
        else:
            groups.append(new)
    return [group.stacks for group in groups]


def _cost_of_joining(first: _Group, second: _Group) -> float:
    """Count the zeros in the batch that two groups would form, less those that are free."""
    numbers = first.joined(second).numbers
    padding = numbers - first.entries - second.entries
    return padding - _FREE_PADDING - _FREE_SHARE * numbers


class Window(ABC):
    """Shows flat vectors as the matrices of some batches, with each bias beside its weight."""

    def __init__(self, batches: list[MatrixBatch]) -> None:
        self.batches = batches
        self._shapes = [(batch.count, batch.rows, batch.columns) for batch in batches]
        self._sizes = [count * rows * columns for count, rows, columns in self._shapes]

    @abstractmethod
    def take(self, vectors: Tensor) -> Tensor:
        """Return a row of the padded matrices' entries for each of k × n vectors."""

    @abstractmethod
    def put(self, entries: Tensor, vectors: Tensor) -> None:
        """Copy such rows into k × (n + 1) vectors, whose last entry takes the padding."""

    def matrices(self, entries: Tensor) -> list[Tensor]:
        """Return each batch as a view of the entries: count × rows × columns, or k of those."""
        leading = () if len(entries) == 1 else (len(entries),)
        pieces = entries.split_with_sizes(self._sizes, 1) if len(self._sizes) > 1 else [entries]
        return [
            piece.view(*leading, *shape) for piece, shape in zip(pieces, self._shapes, strict=True)
        ]


def windows_of(batches: list[MatrixBatch], space: Space) -> list[Window]:
    """Return a window for each batch of large matrices, and one for all the other batches."""
    windows: list[Window] = [_Slices([batch]) for batch in batches if batch.is_large]
    small = [batch for batch in batches if not batch.is_large]
    return [*windows, _Gather(small, space)] if small else windows


class _Slices(Window):
    """Copies one batch of large matrices, one by one and with no index in memory."""

    def take(self, vectors: Tensor) -> Tensor:
        entries = vectors.new_empty(len(vectors), self._sizes[0])
        for matrix, parts in self._pairs(entries, vectors):
            torch.cat(parts, dim=2, out=matrix)
        return entries

    def put(self, entries: Tensor, vectors: Tensor) -> None:
        for matrix, parts in self._pairs(entries, vectors):
            pieces = matrix.split_with_sizes([part.shape[2] for part in parts], dim=2)
            for part, piece in zip(parts, pieces, strict=True):
                part.copy_(piece)

    def _pairs(self, entries: Tensor, vectors: Tensor) -> list[tuple[Tensor, list[Tensor]]]:
        """Return each matrix as a view of the entries, with its parts as views of the vectors."""
        (batch,) = self.batches
        matrices = entries.view(len(entries), *self._shapes[0]).unbind(1)
        return [
            (matrix, _weight_and_bias(vectors[:, start:], batch.stacks[0]))
            for matrix, start in zip(matrices, batch.starts, strict=True)
        ]


class _Gather(Window):
    """Copies small matrices of any shapes by one gather or one scatter."""

    def __init__(self, batches: list[MatrixBatch], space: Space) -> None:
        super().__init__(batches)
        places = [_places(stack, batch, space) for batch in batches for stack in batch.stacks]
        self._targets = torch.cat([each.flatten() for each in places])
        self._sources = self._targets
        self._is_entry: Tensor | None = None
        if any(batch.is_padded for batch in batches):
            self._is_entry = (self._targets < space.n).to(space.dtype)
            self._sources = self._targets.clamp(max=space.n - 1)

    def take(self, vectors: Tensor) -> Tensor:
        entries = vectors.gather(1, self._sources.expand(len(vectors), -1))
        return entries if self._is_entry is None else entries.mul_(self._is_entry)

    def put(self, entries: Tensor, vectors: Tensor) -> None:
        vectors.scatter_(1, self._targets.expand_as(entries), entries)


def _places(stack: Stack, batch: MatrixBatch, space: Space) -> Tensor:
    """Return where each entry of a stack's padded matrices lies in the vector, or n for padding."""
    offsets = torch.arange(stack.size, device=space.device)[None]
    starts = send(stack.starts, torch.int64, space.device)
    places = starts.new_full((len(starts), batch.rows, batch.columns), space.n)
    own = places[:, : stack.rows, : stack.columns]
    own.copy_(starts[:, None, None] + torch.cat(_weight_and_bias(offsets, stack), dim=2))
    return places


def _weight_and_bias(vectors: Tensor, stack: Stack) -> list[Tensor]:
    """Return views of the weight and of any bias with which each vector begins."""
    weight_size = stack.rows * (stack.columns - stack.extra)
    parts = [vectors[:, :weight_size], vectors[:, weight_size : stack.size]]
    return [part.view(len(part), stack.rows, -1) for part in parts if part.shape[1]]


Array: TypeAlias = np.ndarray[Any, np.dtype[np.float64]]
Numbers = TypeVar("Numbers", Tensor, Array)


class Cutter(Generic[Numbers]):
    """Cuts consecutive views from a flat tensor or array, which can so be copied as a whole."""

    def __init__(self, numbers: Numbers) -> None:
        self._numbers: Numbers = numbers
        self._end = 0

    def take(self, *shape: int) -> Numbers:
        """Return the next numbers, in this shape."""
        start = self._end
        self._end += math.prod(shape)
        return self._numbers[start : self._end].reshape(shape)


def send_together(arrays: list[Array], dtype: torch.dtype, device: torch.device) -> list[Tensor]:
    """Return the arrays on a device, after one copy for which the host does not wait."""
    joined = torch.from_numpy(np.concatenate([array.ravel() for array in arrays]))
    cutter = Cutter(send(joined, dtype, device))
    return [cutter.take(*array.shape) for array in arrays]


class Spectra(Generic[Numbers]):
    """The few numbers of a batch that a fit works out on the host.

    Attributes:
        levels: For the left and the right side, count × (rank + 1) eigenvalues. The last one is
            that of all the directions outside the basis.
        trace: The trace of each matrix's sum, which is the same for either side.
        curvature: Each matrix's c, over the mean curvature of all the parameters.
        scale: The eigenvalue of P outside both bases, of shape count × 1 × 1.
    """

    def __init__(self, cutter: Cutter[Numbers], batch: MatrixBatch) -> None:
        self.batch = batch
        self.levels: list[Numbers] = [
            cutter.take(batch.count, extent.rank + 1) for extent in batch.extents
        ]
        self.trace: Numbers = cutter.take(batch.count)
        self.curvature: Numbers = cutter.take(batch.count)
        self.scale: Numbers = cutter.take(batch.count, 1, 1)


class Side:
    """The long vectors of one factor of each matrix in a batch. They stay on the device.

    Attributes:
        basis: Qᵀ, of shape count × rank × size.
        sketch: Qᵀ times the sum, which is all that is kept of the sum.
        change: The matrix for which the factor's power is a multiple of I + Q change.
        vectors: These three as one tensor.
        sizes: The order of each matrix's own factor, of shape count × 1 × 1.
    """

    def __init__(self, cutter: Cutter[Tensor], extent: Extent, own: list[Extent]) -> None:
        self.rank = extent.rank
        self.vectors = cutter.take(3, len(own), extent.rank, extent.size)
        self.basis, self.sketch, self.change = self.vectors
        sizes = [[[each.size]] for each in own]
        self.sizes = send(sizes, self.vectors.dtype, self.vectors.device)


class Block(NamedTuple):
    """All that is known of a batch."""

    spectra: Spectra[Tensor]
    left: Side
    right: Side

    @property
    def sides(self) -> tuple[Side, Side]:
        return self.left, self.right


class Buffer:
    """The blocks of all batches, as views of one tensor that begins with their spectra."""

    def __init__(self, space: Space, stacks: list[Stack]) -> None:
        self._space = space
        self._stacks = stacks
        self.batches = batches = batches_of(stacks)
        spectra_size = sum(map(_spectra_size, batches))
        self.numbers = space.zeros(spectra_size + sum(map(_vectors_size, batches)))
        self.spectra = self.numbers[:spectra_size].fill_(1)
        head = Cutter(self.spectra)
        tail = Cutter(self.numbers[spectra_size:])
        self.blocks = []
        for batch in batches:
            left, right = map(partial(Side, tail), batch.extents, batch.own_extents)
            self.blocks.append(Block(Spectra(head, batch), left, right))

    def cut_spectra(self, numbers: Array) -> list[Spectra[Array]]:
        """Return each batch's spectra as views of the host's copy of `spectra`."""
        cutter = Cutter(numbers)
        return [Spectra(cutter, batch) for batch in self.batches]

    def start(self) -> None:
        """Stand for the identity, with random bases, from which no direction is hidden."""
        random = np.random.RandomState(0)
        for stack, block, members in self._by_stack():
            block.spectra.trace[members].zero_()
            for side, extent in zip(block.sides, extents_of(stack), strict=True):
                if extent.rank:
                    basis = send(_first_basis(extent, random), side.basis.dtype, side.basis.device)
                    _unpadded(side.basis, members, extent).copy_(basis)

    def saved(self) -> Tensor:
        """Return a copy of all the numbers, stack by stack and without padding."""
        return torch.cat([view.flatten() for view in self._saved_views()])

    def load(self, saved: Tensor) -> None:
        """Copy what `saved` returned."""
        views = self._saved_views()
        pieces = self._space.adopt(saved).split_with_sizes([view.numel() for view in views])
        for view, piece in zip(views, pieces, strict=True):
            view.copy_(piece.view(view.shape))

    def _saved_views(self) -> list[Tensor]:
        """Return views of the numbers, in the order that the checkpoint format fixes."""
        views = []
        for stack, block, members in self._by_stack():
            spectra = block.spectra
            for side, levels, own in zip(
                block.sides, spectra.levels, extents_of(stack), strict=True
            ):
                views.append(_unpadded(side.vectors, members, own))
                views.append(levels[members, side.rank - own.rank :])
            views += [spectra.trace[members], spectra.curvature[members], spectra.scale[members]]
        return views

    def _by_stack(self) -> list[tuple[Stack, Block, slice]]:
        """Return each stack in the layout's order, with its block and its place in that block."""
        places = {}
        for block in self.blocks:
            first = 0
            for stack in block.spectra.batch.stacks:
                places[stack.starts[0]] = (block, slice(first, first + len(stack.starts)))
                first += len(stack.starts)
        return [(stack, *places[stack.starts[0]]) for stack in self._stacks]


def _spectra_size(batch: MatrixBatch) -> int:
    """Count each side's levels, the trace, the curvature and the scale."""
    return batch.count * (sum(extent.rank + 1 for extent in batch.extents) + 3)


def _vectors_size(batch: MatrixBatch) -> int:
    """Count each side's basis, sketch and change."""
    return batch.count * sum(3 * extent.rank * extent.size for extent in batch.extents)


def _unpadded(vectors: Tensor, members: slice, own: Extent) -> Tensor:
    return vectors[..., members, vectors.shape[-2] - own.rank :, : own.size]


def _first_basis(extent: Extent, random: np.random.RandomState) -> Tensor:
    if extent.rank == extent.size:
        return torch.eye(extent.size, device="cpu")
    draw = torch.from_numpy(random.standard_normal((extent.size, extent.rank)))
    basis: Tensor = torch.linalg.qr(draw).Q.T
    return basis
