"""Newton's method."""

from typing import Any

from torch.optim.optimizer import ParamsT

from torchqn.curvature.exact import Exact
from torchqn.curvature.h0 import H0
from torchqn.curvature.interface import Curvature
from torchqn.device.space import Space
from torchqn.optimizers.dense import DenseOptimizer
from torchqn.solvers.options import Options

__all__ = ["Newton"]


class Newton(DenseOptimizer):
    """Newton's method, with the true Hessian made positive definite: O(n³) an iteration.

    The Hessian comes from autograd if the closure calls `backward(retain_graph=True)` or
    `backward(create_graph=True)`, and otherwise from 2n more calls of the closure.
    """

    _method = "Newton"

    def __init__(self, params: ParamsT, *args: Any, h0: H0 = "hessian", **options: Any) -> None:
        super().__init__(params, *args, h0=h0, **options)

    def _check_support(self, options: Options, group: dict[str, Any]) -> None:
        if not options.starts_from_hessian:
            raise ValueError("Newton uses the true Hessian at every point. Leave h0 out.")
        super()._check_support(options, group)

    def _make_curvature(self, space: Space, options: Options) -> Curvature:
        return Exact(space)
