"""Weights that never get a gradient, such as a padding row or those that have been pruned."""

from torch import Tensor

from torchqn.convergence.neighbourhood import Evaluate
from torchqn.device.space import Point, magnitudes, uneven
from torchqn.problem.closure.objective import Objective


def find_inert(objective: Objective, at: Point, evaluate: Evaluate) -> Tensor | None:
    """Find the weights whose gradient is zero at a point, and still is once all have been nudged.

    They are no variables of the problem, and the test of a minimum must not move them. A gradient
    that is zero only by chance or by symmetry does not stay so.

    Returns:
        A mask of shape (1, n), or None if no gradient is zero or no parameter is a matrix.
    """
    if all(parameter.ndim < 2 for parameter in objective.flat.parameters):
        return None
    is_zero = at.grad == 0
    if not objective.ranks.read(is_zero.any().int()):
        return None
    nudge = magnitudes(at.x, at.x_max, objective.eps) * uneven(at.x)
    nudged = objective.within_bounds(at.x.add(nudge, alpha=objective.eps ** (1 / 3)))
    _, gradient = evaluate(nudged[None], is_zero.new_ones(1))
    return is_zero & (gradient == 0)
