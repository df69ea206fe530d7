"""Kronecker factors on the device: adding a pair to their sums, and multiplying by their power."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchqn.curvature.blocks import Array, Block, Buffer, send_together
from torchqn.curvature.layout import Stack
from torchqn.curvature.spectra import raise_to
from torchqn.curvature.windows import windows_of
from torchqn.device.space import Space
from torchqn.device.transfer import to_host


class Projection(NamedTuple):
    """A batch's matrices Y within one vector, and their products with the bases.

    The products are the costly part of the sums, of yᵀPy and of the components, which share them.
    A side without eigenvectors has None.
    """

    block: Block
    matrices: Tensor
    on_left: Tensor | None  # QᵀY, for the left factor's Q
    on_right: Tensor | None  # QᵀYᵀ, for the right factor's Q

    def quadratic_form(self) -> Tensor:
        """Return this batch's part of yᵀPy. This overwrites the projection.

        With P(Y) = scale A Y B, the form is scale times the inner product of AY and YB. Expanding
        it in the projections alone would cancel most of float32's digits.
        """
        block, matrices, on_left, on_right = self
        if on_left is None:
            from_left = matrices * block.spectra.scale
        else:
            from_left = matrices.baddbmm(block.left.change.mT, on_left).mul_(block.spectra.scale)
        if on_right is not None:
            matrices.baddbmm_(on_right.mT, block.right.change)
        return from_left.flatten().dot(matrices.flatten())

    def components(self) -> list[Tensor]:
        """Return the sizes of Y in the eigenspaces of P. This overwrites the projection.

        Returns:
            Four tensors, which are the sizes along a left and a right eigenvector, along a left one
            and the rest on the right, along the rest on the left and a right one, and along the
            rest on both sides. Those of a side without eigenvectors are left out.
        """
        block, rest, on_left, on_right = self
        sizes = []
        if on_right is not None:
            rest.baddbmm_(on_right.mT, block.right.basis, alpha=-1)
        if on_left is not None and on_right is not None:
            on_both = block.left.basis.bmm(on_right.mT)
            on_left.baddbmm_(on_both, block.right.basis, alpha=-1)
            on_right.baddbmm_(on_both.mT, block.left.basis, alpha=-1)
            sizes.append(on_both)
        if on_left is not None:
            rest.baddbmm_(block.left.basis.mT, on_left, alpha=-1)
        sizes += [vector_norm(part, dim=2) for part in (on_left, on_right) if part is not None]
        return [*sizes, vector_norm(rest, dim=(1, 2))]


def add_to_sums(projections: list[Projection], weight: float) -> None:
    """Add this multiple of YYᵀ and of YᵀY to the sums of each matrix Y within a vector."""
    traces = [projection.block.spectra.trace for projection in projections]
    norms = [vector_norm(projection.matrices, dim=(1, 2)) for projection in projections]
    torch._foreach_addcmul_(traces, norms, norms, value=weight)
    for block, matrices, on_left, on_right in projections:
        if on_left is not None:
            block.left.sketch.baddbmm_(on_left, matrices.mT, alpha=weight)
        if on_right is not None:
            block.right.sketch.baddbmm_(on_right, matrices, alpha=weight)


def quadratic_form(projections: list[Projection]) -> Tensor:
    """Return yᵀPy from the projections of y, which this overwrites."""
    parts = [projection.quadratic_form() for projection in projections]
    return parts[0] if len(parts) == 1 else torch.stack(parts).sum()


def _multiply_(matrices: Tensor, block: Block) -> None:
    """Multiply a batch by its block of P in place, or each of several batches."""
    spectra, left, right = block
    if matrices.ndim == 3:
        if left.rank:
            matrices.baddbmm_(left.change.mT, left.basis.bmm(matrices))
        if right.rank:
            matrices.baddbmm_(matrices.bmm(right.basis.mT), right.change)
    else:  # only `matmul` broadcasts, at the cost of a temporary
        matrices += left.change.mT @ (left.basis @ matrices)
        matrices += (matrices @ right.basis.mT) @ right.change
    matrices.mul_(spectra.scale)


class Factors:
    """A positive definite P with a block for each matrix. Every rank holds all of it."""

    def __init__(self, space: Space, stacks: list[Stack], saved: Tensor | None = None) -> None:
        self.space = space
        self.stacks = stacks
        self.buffer = Buffer(space, stacks)
        if saved is None:
            self.buffer.start()
        else:
            self.buffer.load(saved)
        block_of = dict(zip(self.buffer.batches, self.buffer.blocks, strict=True))
        self._windows = [
            (window, [block_of[batch] for batch in window.batches])
            for window in windows_of(self.buffer.batches, space)
        ]

    def project(self, vector: Tensor) -> list[Projection]:
        """Return a vector's projection for each batch, in the order of the blocks."""
        projections = []
        for window, blocks in self._windows:
            entries = window.take(vector[None])
            for block, matrices in zip(blocks, window.matrices(entries), strict=True):
                on_left = block.left.basis.bmm(matrices) if block.left.rank else None
                on_right = block.right.basis.bmm(matrices.mT) if block.right.rank else None
                projections.append(Projection(block, matrices, on_left, on_right))
        return projections

    def times(self, vectors: Tensor) -> Tensor:
        """Return the product of P with a vector, or with each row of a matrix."""
        n = self.space.n
        rows = vectors.reshape(-1, n)
        products = rows.new_empty(len(rows), n + 1)
        for window, blocks in self._windows:
            entries = window.take(rows)
            for block, matrices in zip(blocks, window.matrices(entries), strict=True):
                _multiply_(matrices, block)
            window.put(entries, products)
        return products[:, :n].view(vectors.shape)

    def set_power(self, spectra: Array, power: float) -> None:
        """Take these spectra from the host, and stand for P = (c L ⊗ R)⁻ᵖ on every rank."""
        buffer = self.buffer
        sides = [side for block in buffer.blocks for side in block.sides]
        weights = [side for each in buffer.cut_spectra(spectra) for side in raise_to(each, power)]
        sent_spectra, *sent_weights = send_together(
            [spectra, *weights], self.space.dtype, self.space.device
        )
        buffer.spectra.copy_(sent_spectra)
        for side, side_weights in zip(sides, sent_weights, strict=True):
            if side.rank:
                torch.mul(side.basis, side_weights, out=side.change)
        self.space.ranks.agree_(buffer.numbers)  # unlike hardware may have rounded differently

    def with_power(self, power: float) -> "Factors":
        """Return a copy that stands for another power of the same factors. This waits once."""
        copy = Factors(self.space, self.stacks, self.buffer.saved())
        copy.set_power(to_host(copy.buffer.spectra).numpy(), power)
        return copy

    def state(self) -> dict[str, Any]:
        return {"stacks": [list(stack) for stack in self.stacks], "numbers": self.buffer.saved()}

    @classmethod
    def loaded(cls, space: Space, state: dict[str, Any]) -> "Factors":
        return cls(space, [Stack(*stack) for stack in state["stacks"]], state["numbers"])
