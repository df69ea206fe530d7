"""What the Kronecker factors hold, and where it lies in their one buffer.

With each y divided by √yᵀs, Σyyᵀ estimates the Hessian. For a matrix Y within y it is taken to be
c L ⊗ R, where c is the mean curvature, and L and R are ΣYYᵀ and ΣYᵀY over their mean eigenvalue.
A factor is held as its stiffest eigenvectors Q and one level for all other directions, so the cost
is in proportion to the number of parameters, however long a side is.

A factor that is smaller than others in its batch has rows of zeros before its own eigenvectors, and
columns of zeros after them. A checkpoint leaves this padding out, so it does not depend on how the
matrices are batched.
"""

import math
from functools import partial
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchqn.curvature.batches import Batch, Extent, batches_of, extents_of
from torchqn.curvature.layout import Stack
from torchqn.device.space import Space
from torchqn.device.transfer import send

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

    def __init__(self, cutter: Cutter[Numbers], batch: Batch) -> None:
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


def _spectra_size(batch: Batch) -> int:
    """Count each side's levels, the trace, the curvature and the scale."""
    return batch.count * (sum(extent.rank + 1 for extent in batch.extents) + 3)


def _vectors_size(batch: Batch) -> int:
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
