"""The matrix P = (c L ⊗ R)⁻ᵖ: how it is held, and its products. `kronecker.py` explains the idea.

Start with `Factors.times` and `_multiply_`. All that follows them only says where the numbers lie.

Each matrix of parameters has two factors, or sides: L on the left and R on the right. A side is
held as its stiffest eigenvectors Q, their eigenvalues, and one more eigenvalue for all other
directions. So the cost is in proportion to the number of parameters, however long a side is.

A GPU pays for each operation that it launches, and a CPU for each that it dispatches. Matrices of
similar shapes are therefore padded with zeros to a common shape, which changes no result, and each
operation serves such a batch as a whole. From the largest piece to the smallest:

    Factors          one flat tensor, of which all that follows are views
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

from torchqn.core.device import send, to_host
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


class Factors:
    """A positive definite P with a block for each matrix. Every rank holds all of it.

    Args:
        space: The space of the parameters.
        stacks: The matrices into which its vectors are cut.
        saved: What `saved` returned. By default P is the identity, with empty sums.

    Attributes:
        numbers: The whole tensor, in which all spectra come before all sides.
        spectra: The part of it that holds the spectra, which crosses to the host in one copy.
        host_spectra: The host's copy of that part, which each fit fills anew.
        blocks: The views of all three for each batch.
    """

    def __init__(self, space: Space, stacks: list[Stack], saved: Tensor | None = None) -> None:
        self.space = space
        self._stacks = stacks
        batches = batches_of(stacks)
        self._windows = windows_of(batches, space)
        spectra_size = sum(batch.spectra_size for batch in batches)
        self.numbers = space.zeros(spectra_size + sum(batch.sides_size for batch in batches))
        self.spectra = self.numbers[:spectra_size].fill_(1)
        self.host_spectra: Array = np.empty(spectra_size)

        on_device = Cutter(self.spectra)
        on_host = Cutter(self.host_spectra)
        sides = Cutter(self.numbers[spectra_size:])
        self.blocks: list[Block] = []
        for batch in batches:
            left = Side(sides, batch.extents[0], batch.own_extents[0])
            right = Side(sides, batch.extents[1], batch.own_extents[1])
            spectra = Spectra(on_device, batch)
            self.blocks.append(Block(batch, spectra, Spectra(on_host, batch), left, right))

        if saved is None:
            self._start_as_identity()
        else:
            views = self._saved_views()
            pieces = space.adopt(saved).split_with_sizes([view.numel() for view in views])
            for view, piece in zip(views, pieces, strict=True):
                view.copy_(piece.view(view.shape))

    def times(self, vectors: Tensor) -> Tensor:
        """Return the product of P with a vector, or with each row of a matrix."""
        n = self.space.n
        rows = vectors.reshape(-1, n)
        products = rows.new_empty(len(rows), n + 1)
        blocks = iter(self.blocks)
        for window in self._windows:
            entries = window.take(rows)
            for matrices in window.matrices(entries):
                _multiply_(matrices, next(blocks))
            window.put(entries, products)
        return products[:, :n].view(vectors.shape)

    def project(self, vector: Tensor) -> list["Projection"]:
        """Return a vector's projection for each batch, in the order of the blocks."""
        projections = []
        blocks = iter(self.blocks)
        for window in self._windows:
            entries = window.take(vector[None])
            for matrices in window.matrices(entries):
                block = next(blocks)
                on_left = block.left.basis.bmm(matrices) if block.left.rank else None
                on_right = block.right.basis.bmm(matrices.mT) if block.right.rank else None
                projections.append(Projection(block, matrices, on_left, on_right))
        return projections

    def set_power(self, power: float) -> None:
        """Become (c L ⊗ R)⁻ᵖ on every rank, for the eigenvalues in `host_spectra`.

        A side with the eigenpairs λᵢ, qᵢ and the eigenvalue ρ for all other directions has the
        power ρ⁻ᵖ (I + Σ wᵢqᵢqᵢᵀ), with the weights wᵢ = (λᵢ/ρ)⁻ᵖ − 1. Its `change` has the rows
        wᵢqᵢᵀ, and the matrix's `scale` is c⁻ᵖ times both sides' ρ⁻ᵖ.
        """
        sides: list[Side] = []
        weights = []
        for block in self.blocks:
            host = block.host
            left, right = host.levels
            host.scale[:, 0, 0] = (host.curvature * left[:, -1] * right[:, -1]) ** -power
            sides += block.sides
            for levels in host.levels:
                weights.append((levels[:, :-1, None] / levels[:, -1:, None]) ** -power - 1)

        sent_spectra, *sent_weights = send_together(
            [self.host_spectra, *weights], self.space.dtype, self.space.device
        )
        self.spectra.copy_(sent_spectra)
        for side, side_weights in zip(sides, sent_weights, strict=True):
            if side.rank:
                torch.mul(side.basis, side_weights, out=side.change)
        self.space.ranks.broadcast_(self.numbers)  # unlike hardware may have rounded differently

    def with_power(self, power: float) -> "Factors":
        """Return a copy that is another power of the same factors. This waits once."""
        copy = Factors(self.space, self._stacks, self.saved())
        copy.host_spectra[:] = to_host(copy.spectra).numpy()
        copy.set_power(power)
        return copy

    def state(self) -> dict[str, Any]:
        """Return a copy of all that a checkpoint needs."""
        return {"stacks": [list(stack) for stack in self._stacks], "numbers": self.saved()}

    @classmethod
    def loaded(cls, space: Space, state: dict[str, Any]) -> "Factors":
        """Return a copy of the factors whose `state` this is."""
        return cls(space, [Stack(*stack) for stack in state["stacks"]], state["numbers"])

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

    def _by_stack(self) -> list[tuple[Stack, "Block", slice]]:
        """Return each stack in the layout's order, with its block and its place in that block."""
        places = {}
        for block in self.blocks:
            first = 0
            for stack in block.batch.stacks:
                places[stack.starts[0]] = (block, slice(first, first + len(stack.starts)))
                first += len(stack.starts)
        return [(stack, *places[stack.starts[0]]) for stack in self._stacks]


def _multiply_(matrices: Tensor, block: "Block") -> None:
    """Replace each matrix G of a batch, or of several batches, by c⁻ᵖ L⁻ᵖ G R⁻ᵖ."""
    left = block.left
    right = block.right
    is_one_batch = matrices.ndim == left.basis.ndim
    if is_one_batch:
        if left.rank:
            matrices.baddbmm_(left.change.mT, left.basis.bmm(matrices))
        if right.rank:
            matrices.baddbmm_(matrices.bmm(right.basis.mT), right.change)
    else:  # only `matmul` broadcasts, at the cost of a temporary
        matrices += left.change.mT @ (left.basis @ matrices)
        matrices += (matrices @ right.basis.mT) @ right.change
    matrices.mul_(block.spectra.scale)


class Projection(NamedTuple):
    """A batch's matrices Y within one vector y, and their products with the bases.

    The products are the costly part of all that is done with a pair, and so are made only once.
    """

    block: "Block"
    matrices: Tensor  # Y, of shape count × rows × columns
    on_left: Tensor | None  # QᵀY for the left side's Q, or None if it has no eigenvectors
    on_right: Tensor | None  # QᵀYᵀ for the right side's Q, or None likewise


def quadratic_form(projections: list[Projection]) -> Tensor:
    """Return yᵀPy from the projections of y, which this overwrites.

    Each matrix adds the inner product of c⁻ᵖL⁻ᵖY and YR⁻ᵖ. Expanding that in the products with the
    bases alone would cancel most of float32's digits.
    """
    parts = []
    for block, matrices, on_left, on_right in projections:
        if on_left is None:
            from_left = matrices * block.spectra.scale
        else:
            from_left = matrices.baddbmm(block.left.change.mT, on_left).mul_(block.spectra.scale)
        if on_right is not None:
            matrices.baddbmm_(on_right.mT, block.right.change)
        parts.append(from_left.flatten().dot(matrices.flatten()))
        del from_left  # before the next batch makes its own
    return parts[0] if len(parts) == 1 else torch.stack(parts).sum()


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
        spectra_size, sides_size: How many numbers its `Spectra` take, and its two `Side`s.
    """

    def __init__(self, stacks: list[Stack]) -> None:
        self.stacks = stacks
        self.is_large = stacks[0].is_large
        self.starts: list[int] = []
        sizes: list[int] = []
        self.own_extents: tuple[list[Extent], list[Extent]] = ([], [])
        for stack in stacks:
            self.starts += stack.starts
            sizes += [stack.size] * len(stack.starts)
            for side, own in zip(self.own_extents, extents_of(stack), strict=True):
                side += [own] * len(stack.starts)
        self.sizes: Array = np.array(sizes, dtype=float)
        self.extents = [Extent(*np.max(side, axis=0).tolist()) for side in self.own_extents]
        self.count = len(self.starts)
        left, right = self.extents
        self.rows = left.size
        self.columns = right.size
        self.spectra_size = self.count * (left.rank + 1 + right.rank + 1 + _SCALARS_PER_MATRIX)
        basis_size = left.rank * left.size + right.rank * right.size
        self.sides_size = self.count * _TENSORS_PER_SIDE * basis_size
        self.is_padded = min(sizes) < self.rows * self.columns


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
    count = rows = columns = entries = 0
    for stack in stacks:
        count += len(stack.starts)
        rows = max(rows, stack.rows)
        columns = max(columns, stack.columns)
        entries += len(stack.starts) * stack.rows * stack.columns
    numbers = count * rows * columns
    return numbers - entries - _FREE_PADDING - _FREE_SHARE * numbers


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
        left, right = batch.extents
        self.levels: tuple[Numbers, Numbers] = (
            cutter.take(batch.count, left.rank + 1),
            cutter.take(batch.count, right.rank + 1),
        )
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

    batch: MatrixBatch
    spectra: Spectra[Tensor]
    host: Spectra[Array]  # the host's copy of the spectra
    left: Side
    right: Side

    @property
    def sides(self) -> tuple[Side, Side]:
        return self.left, self.right


def _unpadded(vectors: Tensor, members: slice, own: Extent) -> Tensor:
    """Return a view of a side's vectors for some of its batch's matrices, without the padding."""
    return vectors[..., members, vectors.shape[-2] - own.rank :, : own.size]


def send_together(arrays: list[Array], dtype: torch.dtype, device: torch.device) -> list[Tensor]:
    """Return the arrays on a device, after one copy for which the host does not wait."""
    joined = send(torch.from_numpy(np.concatenate(arrays, axis=None)), dtype, device)
    pieces = joined.split_with_sizes([array.size for array in arrays])
    return [piece.view(array.shape) for piece, array in zip(pieces, arrays, strict=True)]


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
    """Return a window for each batch of large matrices, and then one for all the others."""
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
        indices = []
        for batch in batches:
            for stack in batch.stacks:
                indices.append(_indices(stack, batch, space).flatten())
        self._targets = torch.cat(indices)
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
