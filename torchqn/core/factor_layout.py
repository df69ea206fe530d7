"""Where the numbers of the Kronecker factors lie in memory. `kronecker.py` explains the idea.

Each matrix of parameters has two factors, or sides: L on the left and R on the right. A side is
held as its stiffest eigenvectors Q, their eigenvalues, and one more eigenvalue for all other
directions. So the cost is in proportion to the number of parameters, however long a side is.

A GPU pays for each operation that it launches, and a CPU for each that it dispatches. Matrices of
similar shapes are therefore padded with zeros to a common shape, which changes no result, and each
operation serves such a batch as a whole. From the largest piece to the smallest:

    Buffer           one flat tensor, of which all that follows are views
      Block          for each `MatrixBatch`:
        Spectra        the few numbers that a fit works out on the host, such as the eigenvalues
        Side, Side     the long vectors of L and of R, which stay on the device

A side that is smaller than others in its batch has rows of zeros before its own eigenvectors, and
columns of zeros after them. A checkpoint leaves this padding out, so it does not depend on how the
matrices are batched.

A `Window` copies the batches' matrices out of a flat vector such as y or g, and back into it.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchqn.core.device import send
from torchqn.core.parameters import Stack
from torchqn.core.vectors import Space

Array: TypeAlias = np.ndarray[Any, np.dtype[np.float64]]
Numbers = TypeVar("Numbers", Tensor, Array)  # on the device, or the host's copy

# These two fix the size of a saved factor, and so belong to the checkpoint format.
_MAX_EIGENVECTORS = 32  # the spectra fall steeply, and more eigenvectors save no evaluations
_SMALL_BASIS = 2**14  # numbers that a basis may take even if its matrix has fewer

# A batch may hold so many zeros, which a CPU works through in about the time that it takes to
# dispatch another batch's operations, and besides them so small a share that it hardly shows.
_FREE_PADDING = 2**14
_FREE_SHARE = 1 / 16

_SCALARS_PER_MATRIX = 3  # in `Spectra`: the trace, the curvature and the scale
_TENSORS_PER_SIDE = 3  # in `Side`: the basis, the sketch and the change


# Which matrices share a batch.


class Extent(NamedTuple):
    """The dimensions of a side: its order, and how many of its eigenvectors are kept."""

    size: int
    rank: int


def extents_of(stack: Stack) -> list[Extent]:
    """Return the dimensions of the left and of the right side of a stack's matrices.

    A vector that is no bias has no eigenvectors, and gets the scale c⁻ᵖ alone.
    """
    extents = []
    for size, other_size in ((stack.rows, stack.columns), (stack.columns, stack.rows)):
        affordable_rank = max(other_size, _SMALL_BASIS // size)
        has_basis = stack.is_matrix and size > 1
        rank = min(size, _MAX_EIGENVECTORS, affordable_rank) if has_basis else 0
        extents.append(Extent(size, rank))
    return extents


class MatrixBatch:
    """The matrices of some stacks, each padded to the largest dimensions among them.

    Attributes:
        stacks: The stacks, in the order in which their matrices stand in the batch.
        starts: Where each matrix begins in the flat vector.
        sizes: How many entries each matrix has, without its padding.
        own_extents: For the left and the right side, the dimensions that each matrix has itself.
        extents: For the left and the right side, the padded dimensions.
        count, rows, columns: The shape of the padded batch.
    """

    def __init__(self, stacks: list[Stack]) -> None:
        self.stacks = stacks
        self.is_large = stacks[0].is_large
        self.starts = [start for stack in stacks for start in stack.starts]
        stack_by_matrix = [stack for stack in stacks for _ in stack.starts]
        self.sizes: Array = np.array([stack.size for stack in stack_by_matrix], dtype=float)
        extents_by_matrix = [extents_of(stack) for stack in stack_by_matrix]
        self.own_extents = [list(side) for side in zip(*extents_by_matrix, strict=True)]
        self.extents = [
            Extent(max(own.size for own in side), max(own.rank for own in side))
            for side in self.own_extents
        ]
        self.count = len(self.starts)
        self.rows, self.columns = (extent.size for extent in self.extents)
        self.is_padded = any(stack.size < self.rows * self.columns for stack in stacks)


def batches_of(stacks: list[Stack]) -> list[MatrixBatch]:
    """Group the stacks into batches, with those of large matrices first.

    Large matrices are copied as slices, and so join only others of their own shape. Vectors have no
    eigenvectors, and so stay apart from matrices.
    """
    large: dict[tuple[int, int, int, bool], list[Stack]] = {}
    for stack in stacks:
        if stack.is_large:
            shape = (stack.rows, stack.columns, stack.extra, stack.is_matrix)
            large.setdefault(shape, []).append(stack)
    small = [stack for stack in stacks if not stack.is_large]
    matrices = _group_similar([stack for stack in small if stack.is_matrix])
    vectors = _group_similar([stack for stack in small if not stack.is_matrix])
    return [MatrixBatch(group) for group in (*large.values(), *matrices, *vectors)]


def _group_similar(stacks: list[Stack]) -> list[list[Stack]]:
    """From the largest matrix down, add each stack to the group that it fits best, or start one."""
    groups: list[list[Stack]] = []
    for stack in sorted(stacks, key=lambda stack: -stack.size):
        costs = [_excess_padding([*group, stack]) for group in groups]
        if costs and min(costs) <= 0:
            groups[costs.index(min(costs))].append(stack)
        else:
            groups.append([stack])
    return groups


def _excess_padding(stacks: list[Stack]) -> float:
    """Count the zeros in the batch that these stacks would form, less those that are free."""
    count = sum(len(stack.starts) for stack in stacks)
    numbers = count * max(stack.rows for stack in stacks) * max(stack.columns for stack in stacks)
    padding = numbers - sum(len(stack.starts) * stack.size for stack in stacks)
    return padding - _FREE_PADDING - _FREE_SHARE * numbers


# What is held for each batch.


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
    """The long vectors of one side of each matrix in a batch. They stay on the device.

    Attributes:
        basis: Qᵀ, of shape count × rank × size, as the next two are.
        sketch: QᵀA for the side's sum A, which is ΣYYᵀ or ΣYᵀY. Nothing else is kept of that sum.
        change: The matrix for which the factor's power is a multiple of I + Q change.
        vectors: These three as one tensor.
        sizes: The order of each matrix's own factor, of shape count × 1 × 1.
    """

    def __init__(self, cutter: Cutter[Tensor], extent: Extent, own_extents: list[Extent]) -> None:
        self.rank = extent.rank
        self.vectors = cutter.take(_TENSORS_PER_SIDE, len(own_extents), extent.rank, extent.size)
        self.basis, self.sketch, self.change = self.vectors
        sizes = [[[own.size]] for own in own_extents]
        self.sizes = send(sizes, self.vectors.dtype, self.vectors.device)


class Block(NamedTuple):
    """All that is held for one batch."""

    spectra: Spectra[Tensor]
    left: Side
    right: Side

    @property
    def sides(self) -> tuple[Side, Side]:
        return self.left, self.right


class Buffer:
    """The blocks of all batches, as views of one tensor.

    Args:
        space: The space of the parameters.
        stacks: The matrices into which its vectors are cut.
        saved: What `saved` returned. By default the factors are the identity, with empty sums.

    Attributes:
        numbers: The whole tensor, in which all spectra come before all sides.
        spectra: The part of it that holds the spectra, which crosses to the host in one copy.
    """

    def __init__(self, space: Space, stacks: list[Stack], saved: Tensor | None) -> None:
        self._stacks = stacks
        self.batches = batches_of(stacks)
        spectra_size = 0
        sides_size = 0
        for batch in self.batches:
            spectra_size += batch.count * _SCALARS_PER_MATRIX
            for extent in batch.extents:
                spectra_size += batch.count * (extent.rank + 1)
                sides_size += batch.count * _TENSORS_PER_SIDE * extent.rank * extent.size
        self.numbers = space.zeros(spectra_size + sides_size)
        self.spectra = self.numbers[:spectra_size].fill_(1)

        spectra_cutter = Cutter(self.spectra)
        sides_cutter = Cutter(self.numbers[spectra_size:])
        self.blocks = []
        for batch in self.batches:
            left, right = (
                Side(sides_cutter, extent, own_extents)
                for extent, own_extents in zip(batch.extents, batch.own_extents, strict=True)
            )
            self.blocks.append(Block(Spectra(spectra_cutter, batch), left, right))

        if saved is None:
            self._start_as_identity()
        else:
            views = self._saved_views()
            pieces = space.adopt(saved).split_with_sizes([view.numel() for view in views])
            for view, piece in zip(views, pieces, strict=True):
                view.copy_(piece.view(view.shape))

    def cut_spectra(self, numbers: Array) -> list[Spectra[Array]]:
        """Return each batch's spectra as views of the host's copy of `spectra`."""
        cutter = Cutter(numbers)
        return [Spectra(cutter, batch) for batch in self.batches]

    def saved(self) -> Tensor:
        """Return a copy of all the numbers, stack by stack and without padding."""
        return torch.cat([view.flatten() for view in self._saved_views()])

    def _start_as_identity(self) -> None:
        """Empty the sums, and choose random bases, to which no direction is orthogonal."""
        random = np.random.RandomState(0)
        for stack, block, members in self._by_stack():
            block.spectra.trace[members].zero_()
            for side, own in zip(block.sides, extents_of(stack), strict=True):
                if not own.rank:
                    continue
                if own.rank == own.size:
                    basis = torch.eye(own.size, device="cpu")
                else:
                    normal = torch.from_numpy(random.standard_normal((own.size, own.rank)))
                    basis = torch.linalg.qr(normal).Q.T
                basis = send(basis, side.basis.dtype, side.basis.device)
                _unpadded(side.basis, members, own).copy_(basis)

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


def _unpadded(vectors: Tensor, members: slice, own: Extent) -> Tensor:
    """Return a view of a side's vectors for some of its batch's matrices, without the padding."""
    return vectors[..., members, vectors.shape[-2] - own.rank :, : own.size]


# Copying between flat vectors and batches.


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
    windows: list[Window] = [_SliceWindow([batch]) for batch in batches if batch.is_large]
    small = [batch for batch in batches if not batch.is_large]
    if small:
        windows.append(_GatherWindow(small, space))
    return windows


class _SliceWindow(Window):
    """Copies one batch of large matrices, one by one and with no index in memory."""

    def take(self, vectors: Tensor) -> Tensor:
        entries = vectors.new_empty(len(vectors), self._sizes[0])
        for matrix, parts in self._matching_views(entries, vectors):
            torch.cat(parts, dim=2, out=matrix)
        return entries

    def put(self, entries: Tensor, vectors: Tensor) -> None:
        for matrix, parts in self._matching_views(entries, vectors):
            pieces = matrix.split_with_sizes([part.shape[2] for part in parts], dim=2)
            for part, piece in zip(parts, pieces, strict=True):
                part.copy_(piece)

    def _matching_views(
        self, entries: Tensor, vectors: Tensor
    ) -> list[tuple[Tensor, list[Tensor]]]:
        """Return each matrix as a view of the entries, with its parts as views of the vectors."""
        (batch,) = self.batches
        matrices = entries.view(len(entries), *self._shapes[0]).unbind(1)
        return [
            (matrix, _weight_and_bias(vectors[:, start:], batch.stacks[0]))
            for matrix, start in zip(matrices, batch.starts, strict=True)
        ]


class _GatherWindow(Window):
    """Copies small matrices of any shapes by one gather or one scatter."""

    def __init__(self, batches: list[MatrixBatch], space: Space) -> None:
        super().__init__(batches)
        indices = [_indices(stack, batch, space) for batch in batches for stack in batch.stacks]
        self._targets = torch.cat([each.flatten() for each in indices])
        self._sources = self._targets
        self._is_entry: Tensor | None = None
        if any(batch.is_padded for batch in batches):
            # Padding reads the vector's last entry, and is then multiplied by zero.
            self._is_entry = (self._targets < space.n).to(space.dtype)
            self._sources = self._targets.clamp(max=space.n - 1)

    def take(self, vectors: Tensor) -> Tensor:
        entries = vectors.gather(1, self._sources.expand(len(vectors), -1))
        return entries if self._is_entry is None else entries.mul_(self._is_entry)

    def put(self, entries: Tensor, vectors: Tensor) -> None:
        vectors.scatter_(1, self._targets.expand_as(entries), entries)


def _indices(stack: Stack, batch: MatrixBatch, space: Space) -> Tensor:
    """Return where each entry of a stack's padded matrices lies in the vector, or n for padding."""
    offsets = torch.arange(stack.size, device=space.device)[None]
    starts = send(stack.starts, torch.int64, space.device)
    indices = starts.new_full((len(starts), batch.rows, batch.columns), space.n)
    unpadded = indices[:, : stack.rows, : stack.columns]
    unpadded.copy_(starts[:, None, None] + torch.cat(_weight_and_bias(offsets, stack), dim=2))
    return indices


def _weight_and_bias(vectors: Tensor, stack: Stack) -> list[Tensor]:
    """Return views of the weight and of any bias with which each vector begins."""
    weight_size = stack.rows * (stack.columns - stack.extra)
    parts = [vectors[:, :weight_size], vectors[:, weight_size : stack.size]]
    return [part.view(len(part), stack.rows, -1) for part in parts if part.shape[1]]
