"""Floating point has no last digit near zero, so rounding never ends a run that is going there.

Such a run tries zero itself. Being small proves nothing: a variable may be tiny by nature.
"""

from torch import Tensor

from torchqn.device.rowwise import Each, smaller


def has_vanished(value: Each, first_value: Each, step: Each, extent: Each, eps: float) -> Each:
    """Whether a loss or a residual, and the last step, are nothing beside what they once were."""
    return (value <= eps**2 * first_value) & (step <= eps * extent)


def counts_as_zero(loss: Each, first_loss: Each, eps: float) -> Each:
    """Whether a loss is under one rounding of its fall. A wild start's fall counts as 1 at most."""
    return abs(loss) <= eps * smaller(first_loss - loss, 1.0)


def step_to_zero(x: Tensor, extent: Each, eps: float) -> Tensor:
    """The step that clears the entries of x which are all but zero."""
    step: Tensor = -x * (x.abs() <= eps ** (2 / 3) * extent)
    return step
