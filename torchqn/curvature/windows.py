"""Copying the batches' matrices out of flat vectors, and back into them."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchqn.curvature.batches import Batch
from torchqn.curvature.layout import Stack
from torchqn.device.space import Space
from torchqn.device.transfer import send


class Window(ABC):
    """Shows flat vectors as the matrices of some batches, with each bias beside its weight."""

    def __init__(self, batches: list[Batch]) -> None:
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


def windows_of(batches: list[Batch], space: Space) -> list[Window]:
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

    def __init__(self, batches: list[Batch], space: Space) -> None:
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


def _places(stack: Stack, batch: Batch, space: Space) -> Tensor:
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
