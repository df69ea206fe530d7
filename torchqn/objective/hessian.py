"""The true Hessian of an objective, and a positive definite inverse of it."""

import torch
from torch import Tensor

from torchqn.curvature.start import is_badly_scaled
from torchqn.device.space import Point, magnitudes
from torchqn.device.transfer import anywhere
from torchqn.objective.jacobian import by_differences, by_rows, concatenate
from torchqn.objective.loss import Objective


def hessian(objective: Objective, point: Point, extent: float) -> Tensor:
    """By autograd where the closure keeps its graph, else by differences of gradients."""
    matrix = _by_autograd(objective, point) if objective.ranks.size == 1 else None
    if matrix is None or not bool(matrix.isfinite().all()):
        matrix = _by_differences(objective, point, extent)
    return (matrix + matrix.T).div_(2)


def _by_autograd(objective: Objective, point: Point) -> Tensor | None:
    if not objective.holds(point.x):
        objective.evaluate(point.x)
    parameters = list(objective.flat.parameters)
    gradients = [parameter.grad for parameter in parameters]
    loss = objective.raw_loss
    try:
        with torch.enable_grad():
            if not any(each is not None and each.requires_grad for each in gradients):
                if not isinstance(loss, Tensor):
                    return None
                # As the closure did, or TF32 alone would make the two gradients differ.
                grad = objective.closure.precision.outside(torch.autograd.grad)
                gradients = list(grad(loss, parameters, create_graph=True, allow_unused=True))
            gradient = concatenate(gradients, parameters, 1).to(objective.space.dtype)
            gradient = objective.signed(gradient)
        # The closure may have added terms to .grad that the loss it returned knows nothing of.
        if float((gradient - point.grad).abs().max()) > objective.eps**0.5 * point.g_max:
            return None
        return by_rows(gradient, parameters)[0]
    except RuntimeError:
        # The graph was freed, or an operation in it has no second derivative.
        return None


def _by_differences(objective: Objective, point: Point, extent: float) -> Tensor:
    x, g, eps = point.x, point.grad, objective.eps
    # A variable in tiny units of its own gets a step to match.
    sizes = x.abs().where(is_badly_scaled(x, g) & (x != 0), magnitudes(x, extent, eps))

    def gradient(row: Tensor) -> Tensor:
        loss, found = objective.evaluate(row[0])
        return found.where(loss.isfinite(), torch.nan)[None]

    return by_differences(gradient, x[None], g[None], sizes[None] * eps ** (1 / 3))[0].T


def positive_inverse(matrix: Tensor) -> Tensor | None:
    """Invert a symmetric matrix, with its eigenvalues made positive. None if it is zero.

    The matrix is overwritten. It is equilibrated first, so that which eigenvalues count as
    tiny does not depend on the units of the variables.
    """
    eps = torch.finfo(matrix.dtype).eps
    largest = float(matrix.abs().max())
    if not 0 < largest < float("inf"):
        return None
    matrix.div_(largest)
    # In a definite matrix the diagonal is always the larger of these two.
    sizes = torch.maximum(matrix.diagonal().abs(), matrix.abs().amax(dim=1).square())
    units = sizes.where(sizes > 0, 1.0).rsqrt()
    matrix.mul_(units).mul_(units[:, None])
    factor, failed = anywhere(torch.linalg.cholesky_ex, matrix)
    if not bool(failed) and float(factor.diagonal().min()) ** 2 > len(matrix) * eps:
        inverse: Tensor = anywhere(torch.cholesky_inverse, factor)
    else:
        del factor
        values, vectors = anywhere(torch.linalg.eigh, matrix)
        # Flipping the sign sends the step down a direction of negative curvature.
        values = values.abs()
        vectors.mul_(values.clamp(min=values.max() * eps**0.5).rsqrt())
        inverse = vectors @ vectors.T
    return inverse.mul_(units).mul_(units[:, None]).div_(largest)
