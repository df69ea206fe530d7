"""The device's part of a fit of the Kronecker factors, which waits for the host once.

The bases and the sketches stay on the device. It sends their Gram matrices, and gets back the
rank × rank matrices that turn each sketch into the next basis. A Gram matrix has the square of its
factor's condition number, so it is formed in float64: by the host, if the device has no float64.

Kronecker factors on the device: adding a pair to their sums, and multiplying by their power.

The host's part of a fit of the Kronecker factors, which needs only rank × rank matrices.

A factor's sum A is known through its sketch K = QᵀA. Nyström's approximation A ≈ Kᵀ(KQ)⁻¹K has
eigenvectors that are combinations of the rows of K, and so makes one step of subspace iteration.
The weights of those combinations follow from KQ and KKᵀ alone.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchqn.core.device import send, to_host, widest_dtype
from torchqn.core.factor_layout import (
    Array,
    Block,
    Buffer,
    Cutter,
    Extent,
    Side,
    Spectra,
    send_together,
    windows_of,
)
from torchqn.core.parameters import Stack
from torchqn.core.vectors import Space

_Flags: TypeAlias = np.ndarray[Any, np.dtype[np.bool_]]

# This share of a factor's mean eigenvalue is added to all of them, so that a direction which the
# pairs have not shown is not taken as flat.
FLOOR = 1e-2
# The same for a whole matrix, as a share of the mean curvature of all the parameters.
_LEAST_CURVATURE = 1e-6


class Grams(NamedTuple):
    """KQ and KKᵀ for one side of each matrix in a batch, where K includes the floor."""

    with_basis: Array
    with_itself: Array


class Turn(NamedTuple):
    """How the device is to renew one side of each matrix in a batch."""

    mixture: Array  # count × rank × rank: the new basis is this times K
    sums: Array  # count × rank × 1: the eigenvalues of the sum, by which the sketch starts anew
    failed: _Flags  # which matrices keep their basis instead


def rescale(all_spectra: list[Spectra[Array]], all_grams: list[Grams]) -> float:
    """Divide the traces by the sums' mean eigenvalue, set each matrix's c, and return that mean.

    Sums that have left the dtype's range are emptied instead, and the mean is then zero.
    """
    total = sum(float(spectra.trace.sum()) for spectra in all_spectra)
    is_finite = all(np.isfinite(grams.with_itself).all() for grams in all_grams)
    if not (0 < total < np.inf and is_finite):
        for spectra in all_spectra:
            spectra.trace[:] = 0
        return 0.0
    mean = total / sum(float(matrix_sizes(spectra).sum()) for spectra in all_spectra)
    for spectra in all_spectra:
        spectra.trace /= mean
        curvature = spectra.trace / matrix_sizes(spectra)
        spectra.curvature[:] = np.where(curvature > 0, curvature + _LEAST_CURVATURE, 1.0)
    return mean


def matrix_sizes(spectra: Spectra[Array]) -> Array:
    """Return how many entries each matrix of a batch has, without its padding."""
    pairs = zip(*spectra.batch.own_extents, strict=True)
    return np.array([left.size * right.size for left, right in pairs], dtype=float)


@np.errstate(all="ignore")  # what is not finite is looked for, and left out
def refit_side(
    levels: Array, extents: list[Extent], grams: Grams, trace: Array, mean: float
) -> Turn:
    """Write one side's new eigenvalues into `levels`, and return the way to its eigenvectors.

    Args:
        levels: The side's entry of `Spectra.levels`.
        extents: The dimensions of each matrix's own factor.
        grams: The side's Gram matrices, of the sums as they were before `rescale`.
        trace: The traces that `rescale` left.
        mean: What `rescale` returned. If it is zero, the last fit stays and the sums are emptied.
    """
    count, rank, _ = grams.with_basis.shape
    if not mean:
        return Turn(np.zeros((count, rank, rank)), np.zeros((count, rank, 1)), np.full(count, True))
    sizes, ranks = np.array(extents).T
    is_own = np.arange(rank) >= rank - ranks[:, None]
    mean_eigenvalues = trace / sizes
    units = (mean * mean_eigenvalues)[:, None, None]
    scaled = Grams(grams.with_basis / units, grams.with_itself / units / units)
    values, mixture, succeeded = _nystrom(scaled, is_own)

    # A fit fails where the sum is empty, or where rounding has outweighed the floor.
    values = np.where(succeeded[:, None], values, levels[:, :-1])
    above_floor = np.maximum(values - FLOOR, 0.0) * is_own
    unexplained = np.maximum(sizes - above_floor.sum(axis=1), 0.0)
    softest = np.where(is_own, values, np.inf).min(axis=1)
    rest = np.where(ranks < sizes, unexplained / (sizes - ranks) + FLOOR, softest)
    levels[:] = rest[:, None]
    np.copyto(levels[:, :-1], values, where=is_own)
    levels[(trace == 0) | (ranks == 0)] = 1
    mixture = np.where(succeeded[:, None, None] & is_own[:, :, None], mixture / units, 0.0)
    return Turn(mixture, (above_floor * mean_eigenvalues[:, None])[..., None], ~succeeded)


def _nystrom(grams: Grams, is_own: _Flags) -> tuple[Array, Array, _Flags]:
    """Return the ascending eigenvalues, the eigenvectors' weights on K, and which fits succeeded.

    With KQ = CCᵀ, the approximation is RᵀR for R = C⁻¹K. If RRᵀ = VΛVᵀ, its eigenvalues are Λ and
    its eigenvectors the rows of Λ^−½ VᵀR. Padding gets eigenvalues of zero, which come first.

    This uses torch, since NumPy would wake a second pool of threads that spins beside the closure.
    """
    identity = np.eye(is_own.shape[1])
    with_basis = torch.from_numpy(grams.with_basis + identity * ~is_own[:, None])
    lower, errors = torch.linalg.cholesky_ex(with_basis)
    inverse = torch.linalg.solve_triangular(lower, torch.from_numpy(identity), upper=False)
    inner = inverse.bmm(torch.from_numpy(grams.with_itself)).bmm(inverse.mT)
    succeeded = (errors.numpy() == 0) & np.isfinite(inner.numpy()).all(axis=(1, 2))
    inner.numpy()[~succeeded] = identity
    eigenvalues, eigenvectors = torch.linalg.eigh(inner)
    values = eigenvalues.numpy()
    mixture = eigenvectors.mT.bmm(inverse).numpy() / np.sqrt(values)[:, :, None]
    return values, mixture, succeeded & ((values > 0) | ~is_own).all(axis=1)


def raise_to(spectra: Spectra[Array], power: float) -> list[Array]:
    """Set the scale of P = (c L ⊗ R)⁻ᵖ, and return each side's weights, as count × rank × 1.

    A factor with eigenvalues λᵢ and the level ρ for the rest has the power ρ⁻ᵖ (I + Σ wᵢqᵢqᵢᵀ),
    with the weights wᵢ = (λᵢ/ρ)⁻ᵖ − 1. The scale is c⁻ᵖ times both sides' ρ⁻ᵖ.
    """
    left, right = spectra.levels
    spectra.scale[:, 0, 0] = (spectra.curvature * left[:, -1] * right[:, -1]) ** -power
    return [(levels[:, :-1, None] / levels[:, -1:, None]) ** -power - 1 for levels in (left, right)]


def quadratic_forms(
    all_spectra: list[Spectra[Array]], components: Cutter[Array], powers: Array
) -> Array:
    """Return vᵀPv for each power, from the `Projection.components` of v in each batch in turn."""
    total = np.zeros(len(powers))
    exponents = -powers[:, None, None]
    for spectra in all_spectra:
        count = spectra.batch.count
        left_rank, right_rank = (extent.rank for extent in spectra.batch.extents)
        table = np.empty((count, left_rank + 1, right_rank + 1))
        for part in (table[:, :-1, :-1], table[:, :-1, -1], table[:, -1, :-1], table[:, -1, -1]):
            part[:] = components.take(*part.shape)
        left = (spectra.levels[0] * spectra.curvature[:, None]) ** exponents
        right = spectra.levels[1] ** exponents
        total += (left[..., None, :] @ table**2 @ right[..., None]).sum(axis=(1, 2, 3))
    return total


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


class _Fitted(NamedTuple):
    """A side that has eigenvectors to fit."""

    side: Side
    block_index: int
    side_index: int  # 0 for the left side, and 1 for the right


class FactorFit:
    """One fit, from the moment that its numbers have reached the host until `finish`.

    Attributes:
        spectra: The host's copy of each batch's spectra. They are the last fit's until `finish`.
        extras: The caller's own tensors, flattened and in their order.
    """

    def __init__(self, factors: Factors, extras: list[Tensor]) -> None:
        """Bring rank 0's spectra, Gram matrices and `extras` to the host, with one wait."""
        self._factors = factors
        buffer = factors.buffer
        self._fitted = [
            _Fitted(side, block_index, side_index)
            for block_index, block in enumerate(buffer.blocks)
            for side_index, side in enumerate(block.sides)
            if side.rank
        ]
        self._add_floors()
        small = torch.cat([buffer.spectra, *(extra.flatten() for extra in extras)])
        small, *pairs = _in_float64([small, *(each.side.vectors[:2] for each in self._fitted)])
        self._sketches = [sketch for _, sketch in pairs]
        grams = [sketch.bmm(other.mT) for basis, sketch in pairs for other in (basis, sketch)]
        outgoing = torch.cat([small, *(gram.flatten() for gram in grams)])
        cutter = Cutter(to_host(factors.space.ranks.agree_(outgoing)).numpy())

        self._all_spectra = cutter.take(len(buffer.spectra))
        self.extras = Cutter(cutter.take(len(small) - len(buffer.spectra)))
        self._grams = [Grams(*cutter.take(2, *gram.shape)) for gram in grams[::2]]
        self.spectra = buffer.cut_spectra(self._all_spectra)

    def _add_floors(self) -> None:
        """Make each sketch that of its sum plus a share of the sum's mean eigenvalue times I."""
        for side, block_index, _ in self._fitted:
            trace = self._factors.buffer.blocks[block_index].spectra.trace
            side.sketch.addcmul_(side.basis, trace[:, None, None] / side.sizes, value=FLOOR)

    def finish(self, power: float) -> float:
        """Fit the factors to their sums, and make them stand for this power.

        Returns:
            The mean eigenvalue of the sums, by which they have been divided. It is zero if they had
            left the dtype's range, and have been emptied instead.
        """
        mean = rescale(self.spectra, self._grams)
        turns = []
        for (_, block_index, side_index), grams in zip(self._fitted, self._grams, strict=True):
            spectra = self.spectra[block_index]
            levels = spectra.levels[side_index]
            extents = spectra.batch.own_extents[side_index]
            turns.append(refit_side(levels, extents, grams, spectra.trace, mean))
        if turns:
            self._turn_bases(turns)
        self._factors.set_power(self._all_spectra, power)
        return mean

    def _turn_bases(self, turns: list[Turn]) -> None:
        """Give each side its new basis, and the sketch of its sum in that basis."""
        _, dtype, device, _ = self._factors.space
        wide_device = self._sketches[0].device
        mixtures = send_together([turn.mixture for turn in turns], torch.float64, wide_device)
        sums = send_together([turn.sums for turn in turns], dtype, device)
        for index, (side, _, _) in enumerate(self._fitted):
            basis = send(mixtures[index].bmm(self._sketches[index]), dtype, device)
            failed = turns[index].failed
            if failed.any():
                basis = side.basis.where(send(failed[:, None, None], torch.bool, device), basis)
            side.basis.copy_(basis)
            torch.mul(basis, sums[index], out=side.sketch)


def _in_float64(tensors: list[Tensor]) -> list[Tensor]:
    """Return the tensors in float64: on their device if it has that, or on the host in one copy."""
    if widest_dtype(tensors[0].device) == torch.float64:
        return [tensor.double() for tensor in tensors]
    cutter = Cutter(to_host(torch.cat([tensor.flatten() for tensor in tensors])))
    return [cutter.take(*tensor.shape) for tensor in tensors]
