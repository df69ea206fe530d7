"""The arithmetic of the Kronecker factors of P = (c L ⊗ R)⁻ᵖ.

`kronecker.py` explains the idea, and `factor_layout.py` the pieces that are named here. There are
three jobs, in this order in the file:

1. Multiplying by P, for every direction: `Factors.times`.
2. Adding a pair to the sums ΣYYᵀ and ΣYᵀY, and finding its yᵀPy: `add_to_sums` and
   `quadratic_form`, which both work on what `Factors.project` returns.
3. Fitting new eigenvectors to the sums, every few pairs: `FactorFit`.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchqn.core.device import send, to_host, widest_dtype
from torchqn.core.factor_layout import Array, Block, Buffer, Cutter, Extent, Spectra, windows_of
from torchqn.core.parameters import Stack
from torchqn.core.vectors import Space

_Flags: TypeAlias = np.ndarray[Any, np.dtype[np.bool_]]

# This share of a factor's mean eigenvalue is added to all of them, so that a direction which the
# pairs have not shown is not taken as flat.
_EIGENVALUE_FLOOR = 1e-2
# The same for a whole matrix, as a share of the mean curvature of all the parameters.
_CURVATURE_FLOOR = 1e-6


class Factors:
    """A positive definite P with a block for each matrix. Every rank holds all of it.

    Args:
        space: The space of the parameters.
        stacks: The matrices into which its vectors are cut.
        saved: What `Buffer.saved` returned. By default P is the identity.
    """

    def __init__(self, space: Space, stacks: list[Stack], saved: Tensor | None = None) -> None:
        self.space = space
        self.stacks = stacks
        self.buffer = Buffer(space, stacks, saved)
        block_of = dict(zip(self.buffer.batches, self.buffer.blocks, strict=True))
        self._windows = [
            (window, [block_of[batch] for batch in window.batches])
            for window in windows_of(self.buffer.batches, space)
        ]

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

    def project(self, vector: Tensor) -> list["Projection"]:
        """Return a vector's projection for each batch, in the order of the blocks."""
        projections = []
        for window, blocks in self._windows:
            entries = window.take(vector[None])
            for block, matrices in zip(blocks, window.matrices(entries), strict=True):
                on_left = block.left.basis.bmm(matrices) if block.left.rank else None
                on_right = block.right.basis.bmm(matrices.mT) if block.right.rank else None
                projections.append(Projection(block, matrices, on_left, on_right))
        return projections

    def set_power(self, host_spectra: Array, power: float) -> None:
        """Take the host's copy of `Buffer.spectra`, and become (c L ⊗ R)⁻ᵖ on every rank.

        A side with the eigenpairs λᵢ, qᵢ and the eigenvalue ρ for all other directions has the
        power ρ⁻ᵖ (I + Σ wᵢqᵢqᵢᵀ), with the weights wᵢ = (λᵢ/ρ)⁻ᵖ − 1. Its `change` has the rows
        wᵢqᵢᵀ, and the matrix's `scale` is c⁻ᵖ times both sides' ρ⁻ᵖ.
        """
        buffer = self.buffer
        weights = []
        for spectra in buffer.cut_spectra(host_spectra):
            left, right = spectra.levels
            spectra.scale[:, 0, 0] = (spectra.curvature * left[:, -1] * right[:, -1]) ** -power
            for levels in (left, right):
                weights.append((levels[:, :-1, None] / levels[:, -1:, None]) ** -power - 1)

        sent_spectra, *sent_weights = _send_together(
            [host_spectra, *weights], self.space.dtype, self.space.device
        )
        buffer.spectra.copy_(sent_spectra)
        sides = [side for block in buffer.blocks for side in block.sides]
        for side, side_weights in zip(sides, sent_weights, strict=True):
            if side.rank:
                torch.mul(side.basis, side_weights, out=side.change)
        self.space.ranks.broadcast_(buffer.numbers)  # unlike hardware may have rounded differently

    def with_power(self, power: float) -> "Factors":
        """Return a copy that is another power of the same factors. This waits once."""
        copy = Factors(self.space, self.stacks, self.buffer.saved())
        copy.set_power(to_host(copy.buffer.spectra).numpy(), power)
        return copy

    def state(self) -> dict[str, Any]:
        """Return a copy of all that a checkpoint needs."""
        return {"stacks": [list(stack) for stack in self.stacks], "numbers": self.buffer.saved()}

    @classmethod
    def loaded(cls, space: Space, state: dict[str, Any]) -> "Factors":
        """Return a copy of the factors whose `state` this is."""
        return cls(space, [Stack(*stack) for stack in state["stacks"]], state["numbers"])


def _multiply_(matrices: Tensor, block: Block) -> None:
    """Replace each matrix G of a batch, or of several batches, by c⁻ᵖ L⁻ᵖ G R⁻ᵖ."""
    spectra, left, right = block
    is_one_batch = matrices.ndim == left.basis.ndim
    if is_one_batch:
        if left.rank:
            matrices.baddbmm_(left.change.mT, left.basis.bmm(matrices))
        if right.rank:
            matrices.baddbmm_(matrices.bmm(right.basis.mT), right.change)
    else:  # only `matmul` broadcasts, at the cost of a temporary
        matrices += left.change.mT @ (left.basis @ matrices)
        matrices += (matrices @ right.basis.mT) @ right.change
    matrices.mul_(spectra.scale)


# What is done with each pair.


class Projection(NamedTuple):
    """A batch's matrices Y within one vector y, and their products with the bases.

    The products are the costly part of the functions below, which therefore share them.
    """

    block: Block
    matrices: Tensor  # Y, of shape count × rows × columns
    on_left: Tensor | None  # QᵀY for the left side's Q, or None if it has no eigenvectors
    on_right: Tensor | None  # QᵀYᵀ for the right side's Q, or None likewise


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


def take_components(projections: list[Projection]) -> list[Tensor]:
    """Return the sizes of a vector's parts in the eigenspaces of P, for `quadratic_forms`.

    This empties the list, so that the next vector's projections can take its memory.

    Returns:
        Up to four tensors for each batch: the sizes along a left and a right eigenvector, along a
        left one and the rest on the right, along the rest on the left and a right one, and along
        the rest on both sides. Those that need eigenvectors which a side lacks are left out.
    """
    sizes = []
    for block, rest, on_left, on_right in projections:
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
        sizes.append(vector_norm(rest, dim=(1, 2)))
    projections.clear()
    return sizes


def quadratic_forms(
    all_spectra: list[Spectra[Array]], components: Cutter[Array], powers: Array
) -> Array:
    """Return vᵀPv for each of several powers, from the host's copy of v's `take_components`."""
    total = np.zeros(len(powers))
    exponents = -powers[:, None, None]
    for spectra in all_spectra:
        left_rank, right_rank = (extent.rank for extent in spectra.batch.extents)
        # The size of v for each pair of a left and a right eigenvalue.
        table = np.empty((spectra.batch.count, left_rank + 1, right_rank + 1))
        for part in (table[:, :-1, :-1], table[:, :-1, -1], table[:, -1, :-1], table[:, -1, -1]):
            part[:] = components.take(*part.shape)
        left_levels, right_levels = spectra.levels
        left = (left_levels * spectra.curvature[:, None]) ** exponents
        right = right_levels**exponents
        total += (left[..., None, :] @ table**2 @ right[..., None]).sum(axis=(1, 2, 3))
    return total


# A fit.


class _Grams(NamedTuple):
    """KQ and KKᵀ for one side of each matrix in a batch, where the sketch K includes the floor."""

    with_basis: Array
    with_itself: Array


class _NewBasis(NamedTuple):
    """How the device is to renew one side of each matrix in a batch."""

    weights: Array  # count × rank × rank: the new basis is this times K
    eigenvalues: Array  # count × rank × 1: those of the sum, from which the sketch starts anew
    failed: _Flags  # which matrices keep their basis instead


class FactorFit:
    """One fit of the factors to their sums, which waits on the device once.

    A side's sum A is known only through its sketch K = QᵀA. Nyström's approximation A ≈ Kᵀ(KQ)⁻¹K
    has eigenvectors that are combinations of the rows of K, and so makes one step of subspace
    iteration. The weights of those combinations follow from the rank × rank matrices KQ and KKᵀ
    alone. So Q and K stay on the device: creating a fit brings these Gram matrices to the host, and
    `finish` sends the weights back. In between, the caller chooses the power.

    A Gram matrix has the square of its factor's condition number, so it is formed in float64: by
    the host, if the device has no float64. All ranks go by the numbers of rank 0.

    Args:
        factors: The factors to fit.
        extras: Other tensors that the caller wants on the host, in the same wait.

    Attributes:
        spectra: The host's copy of each batch's spectra. They are the last fit's until `finish`.
        extras: The host's copy of the caller's tensors, flattened and in their order.
    """

    def __init__(self, factors: Factors, extras: list[Tensor]) -> None:
        self._factors = factors
        buffer = factors.buffer
        self._sides = []  # those with eigenvectors, which are the ones to fit
        for block in buffer.blocks:
            for side in block.sides:
                if side.rank:
                    # The sketch becomes that of A plus a share of A's mean eigenvalue times I.
                    mean_eigenvalues = block.spectra.trace[:, None, None] / side.sizes
                    side.sketch.addcmul_(side.basis, mean_eigenvalues, value=_EIGENVALUE_FLOOR)
                    self._sides.append(side)

        small = torch.cat([buffer.spectra, *(extra.flatten() for extra in extras)])
        small, *wide_sides = _in_float64([small, *(side.vectors[:2] for side in self._sides)])
        self._sketches = [sketch for _, sketch in wide_sides]
        grams = [sketch.bmm(other.mT) for basis, sketch in wide_sides for other in (basis, sketch)]
        outgoing = torch.cat([small, *(gram.flatten() for gram in grams)])
        cutter = Cutter(to_host(factors.space.ranks.broadcast_(outgoing)).numpy())

        self._host_spectra = cutter.take(len(buffer.spectra))
        self.extras = Cutter(cutter.take(len(small) - len(buffer.spectra)))
        self._grams = [_Grams(*cutter.take(2, *gram.shape)) for gram in grams[::2]]
        self.spectra = buffer.cut_spectra(self._host_spectra)

    def finish(self, power: float) -> float:
        """Fit the factors to their sums, and set P to this power of them.

        Returns:
            The mean eigenvalue of the sums, by which they have been divided. It is zero if they had
            left the dtype's range, and have been emptied instead.
        """
        mean = self._normalise_sums()
        grams = iter(self._grams)
        new_bases = []
        for spectra in self.spectra:
            batch = spectra.batch
            for levels, extent, own in zip(
                spectra.levels, batch.extents, batch.own_extents, strict=True
            ):
                if extent.rank:
                    new_bases.append(_fit_side(levels, own, next(grams), spectra.trace, mean))
        if new_bases:
            self._replace_bases(new_bases)
        self._factors.set_power(self._host_spectra, power)
        return mean

    def _normalise_sums(self) -> float:
        """Divide the traces by the sums' mean eigenvalue, set each c, and return that mean.

        Sums that have left the dtype's range are emptied instead, and the mean is then zero.
        """
        total = sum(float(spectra.trace.sum()) for spectra in self.spectra)
        is_finite = all(np.isfinite(grams.with_itself).all() for grams in self._grams)
        if not (0 < total < np.inf and is_finite):
            for spectra in self.spectra:
                spectra.trace[:] = 0
            return 0.0
        mean = total / sum(float(spectra.batch.sizes.sum()) for spectra in self.spectra)
        for spectra in self.spectra:
            spectra.trace /= mean
            curvature = spectra.trace / spectra.batch.sizes
            spectra.curvature[:] = np.where(curvature > 0, curvature + _CURVATURE_FLOOR, 1.0)
        return mean

    def _replace_bases(self, new_bases: list[_NewBasis]) -> None:
        """Give each side its new basis, and the sketch of its sum in that basis."""
        dtype = self._factors.space.dtype
        device = self._factors.space.device
        wide_device = self._sketches[0].device
        weights = _send_together([new.weights for new in new_bases], torch.float64, wide_device)
        eigenvalues = _send_together([new.eigenvalues for new in new_bases], dtype, device)
        for index, side in enumerate(self._sides):
            basis = send(weights[index].bmm(self._sketches[index]), dtype, device)
            failed = new_bases[index].failed
            if failed.any():
                basis = side.basis.where(send(failed[:, None, None], torch.bool, device), basis)
            side.basis.copy_(basis)
            torch.mul(basis, eigenvalues[index], out=side.sketch)


@np.errstate(all="ignore")  # what is not finite is looked for, and left out
def _fit_side(
    levels: Array, extents: list[Extent], grams: _Grams, trace: Array, mean: float
) -> _NewBasis:
    """Write one side's new eigenvalues into `levels`, and return how to form its eigenvectors.

    Args:
        levels: The side's entry of `Spectra.levels`.
        extents: The dimensions of each matrix's own factor.
        grams: The side's Gram matrices, of the sums as they were before they were normalised.
        trace: The normalised traces.
        mean: What the sums were divided by. If it is zero, the last fit stays and they are emptied.
    """
    count, rank, _ = grams.with_basis.shape
    if not mean:
        all_failed = np.full(count, True)
        return _NewBasis(np.zeros((count, rank, rank)), np.zeros((count, rank, 1)), all_failed)
    sizes, ranks = np.array(extents).T
    is_own = np.arange(rank) >= rank - ranks[:, None]  # and not padding
    mean_eigenvalues = trace / sizes
    units = (mean * mean_eigenvalues)[:, None, None]
    scaled = _Grams(grams.with_basis / units, grams.with_itself / units / units)
    values, weights, succeeded = _nystrom(scaled, is_own)

    # A fit fails where the sum is empty, or where rounding has outweighed the floor.
    values = np.where(succeeded[:, None], values, levels[:, :-1])
    weights = np.where(succeeded[:, None, None] & is_own[:, :, None], weights / units, 0.0)

    # The directions outside the basis share the part of the trace that it leaves unexplained.
    above_floor = np.maximum(values - _EIGENVALUE_FLOOR, 0.0) * is_own
    unexplained = np.maximum(sizes - above_floor.sum(axis=1), 0.0)
    softest = np.where(is_own, values, np.inf).min(axis=1)
    rest = np.where(ranks < sizes, unexplained / (sizes - ranks) + _EIGENVALUE_FLOOR, softest)
    levels[:] = rest[:, None]
    np.copyto(levels[:, :-1], values, where=is_own)
    levels[(trace == 0) | (ranks == 0)] = 1
    return _NewBasis(weights, (above_floor * mean_eigenvalues[:, None])[..., None], ~succeeded)


def _nystrom(grams: _Grams, is_own: _Flags) -> tuple[Array, Array, _Flags]:
    """Return the ascending eigenvalues, the eigenvectors' weights on K, and which fits succeeded.

    With KQ = CCᵀ, the approximation is FᵀF for F = C⁻¹K. If FFᵀ = VΛVᵀ, its eigenvalues are Λ and
    its eigenvectors the rows of Λ^−½ VᵀF. Padding gets eigenvalues of zero, which come first.

    This uses torch, since NumPy would wake a second pool of threads that spins beside the closure.
    """
    identity = np.eye(is_own.shape[1])
    with_basis = torch.from_numpy(grams.with_basis + identity * ~is_own[:, None])
    lower, errors = torch.linalg.cholesky_ex(with_basis)
    inverse = torch.linalg.solve_triangular(lower, torch.from_numpy(identity), upper=False)
    inner = inverse.bmm(torch.from_numpy(grams.with_itself)).bmm(inverse.mT)  # FFᵀ
    succeeded = (errors.numpy() == 0) & np.isfinite(inner.numpy()).all(axis=(1, 2))
    inner.numpy()[~succeeded] = identity
    eigenvalues, eigenvectors = torch.linalg.eigh(inner)
    values = eigenvalues.numpy()
    weights = eigenvectors.mT.bmm(inverse).numpy() / np.sqrt(values)[:, :, None]
    return values, weights, succeeded & ((values > 0) | ~is_own).all(axis=1)


def _in_float64(tensors: list[Tensor]) -> list[Tensor]:
    """Return the tensors in float64: on their device if it has that, or on the host in one copy."""
    if widest_dtype(tensors[0].device) == torch.float64:
        return [tensor.double() for tensor in tensors]
    cutter = Cutter(to_host(torch.cat([tensor.flatten() for tensor in tensors])))
    return [cutter.take(*tensor.shape) for tensor in tensors]


def _send_together(arrays: list[Array], dtype: torch.dtype, device: torch.device) -> list[Tensor]:
    """Return the arrays on a device, after one copy for which the host does not wait."""
    joined = torch.from_numpy(np.concatenate([array.ravel() for array in arrays]))
    cutter = Cutter(send(joined, dtype, device))
    return [cutter.take(*array.shape) for array in arrays]
