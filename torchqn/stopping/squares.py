"""Is a sum of squares at its minimum? Its Jacobian can often tell, with no more evaluations.

It is, if the undamped Gauss-Newton step promises no more than rounding and every direction has
a say in that promise. Any other stall goes to the `verdict` that all solvers share.
"""

from torch import Tensor
from torch.linalg import vecdot


def cost_noise(x: Tensor, column_norms: Tensor, cost: Tensor, count: int, eps: float) -> Tensor:
    """The rounding error in a change of the cost, for `count` residuals with independent errors."""
    size: Tensor = (2 * cost).sqrt()
    error: Tensor = eps * (vecdot(x.abs(), column_norms) + size)  # the norm of those errors
    noise: Tensor = error * (4 * size / count**0.5 + error)
    return noise


def is_level(promise: Tensor, noise: Tensor, cost: Tensor, gain: Tensor, eps: float) -> Tensor:
    # In a dtype that is too coarse for the problem, even the noise hides a real gain.
    harmless = (noise <= max(eps**0.5, 1e-4) * cost) | (cost <= eps * gain)
    level: Tensor = (promise <= 4 * noise) & harmless
    return level


def has_full_rank(least_pivot: Tensor, eps: float) -> Tensor:
    """Of the Jacobian's factor, with columns of at most unit length."""
    return least_pivot > 100 * eps
