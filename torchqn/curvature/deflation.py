"""What a full reduced Hessian keeps: the stiffest directions.

The stiffest direction that H does not know limits how long a step it can take in all the others.
So each one that is kept lets γ grow, while a soft direction that is dropped only costs speed
along itself, and the next gradients bring it back.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class Cut(NamedTuple):
    kept: Tensor  # orthonormal rows, in the old coordinates
    matrix: Tensor  # H within them
    gamma: float  # H outside them


def deflate(matrix: Tensor, needed: Tensor, count: int) -> Cut:
    """Cut H down to `count` directions, which include the `needed` rows.

    It is B = H⁻¹ that is projected, so each kept direction keeps its curvature. If g and d are
    among them, then d = −Hg still holds.
    """
    values, vectors = torch.linalg.eigh(matrix)
    sizes = values.abs().clamp_(min=values.abs().max() * torch.finfo(values.dtype).eps)
    b = vectors / sizes @ vectors.T
    axes = torch.linalg.qr(needed.T, mode="complete").Q
    first, others = axes[:, : len(needed)], axes[:, len(needed) :]
    curvatures, directions = torch.linalg.eigh(others.T @ b @ others)  # the softest first
    dropped = len(matrix) - count
    kept = torch.cat([first, others @ directions[:, dropped:]], dim=1).T
    factor = torch.linalg.qr((kept @ vectors / sizes.sqrt()).T).R  # of B within them
    inverse = torch.cholesky_inverse(factor, upper=True)
    # What was just dropped is the best sample of all that H does not know.
    typical = curvatures[:dropped].clamp(min=1 / sizes.max()).log().mean().exp()
    return Cut(kept, inverse, 1 / float(typical))
