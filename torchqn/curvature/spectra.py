"""The host's part of a fit of the Kronecker factors, which needs only rank × rank matrices.

A factor's sum A is known through its sketch K = QᵀA. Nyström's approximation A ≈ Kᵀ(KQ)⁻¹K has
eigenvectors that are combinations of the rows of K, and so makes one step of subspace iteration.
The weights of those combinations follow from KQ and KKᵀ alone.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch

from torchqn.curvature.batches import Extent
from torchqn.curvature.blocks import Array, Cutter, Spectra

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
