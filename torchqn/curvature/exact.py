"""Newton's method: a curvature that learns nothing and begins anew at every point."""

from torch import Tensor

from torchqn.curvature.dense import Dense
from torchqn.curvature.interface import Direction, Secant
from torchqn.curvature.updates import Rule, bfgs
from torchqn.device.space import Space


class Exact(Dense):
    """Holds the starting matrix, which is the inverse of the true Hessian, for one step."""

    lasting = False

    def __init__(self, space: Space) -> None:
        super().__init__(space, Rule(bfgs))

    def update(self, secant: Secant, g: Tensor) -> Direction | None:
        return None
