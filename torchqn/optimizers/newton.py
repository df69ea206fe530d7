"""TODO."""

from dataclasses import replace
from typing import Any

from torch.optim.optimizer import ParamsT

from torchqn.core.curvature import Curvature
from torchqn.core.options import Options
from torchqn.core.start import H0
from torchqn.core.vectors import Space
from torchqn.curvature import ExactHessian, RadiusOnly
from torchqn.optimizers.dense import DenseOptimizer
from torchqn.optimizers.groups import Groups


class Newton(DenseOptimizer):
    """Newton's method, with the true Hessian made positive definite: O(n³) an iteration.

    The Hessian comes from autograd if the closure calls `backward(retain_graph=True)` or
    `backward(create_graph=True)`, and otherwise from 2n more calls of the closure.

    `line_search_fn="trust_region"` is Newton-CG, which needs only products with the Hessian and
    O(n) memory. Without the graph, each product takes two calls of the closure.
    """

    _method = "Newton"
    _searches = (*DenseOptimizer._searches, "trust_region")

    def __init__(self, params: ParamsT, *args: Any, h0: H0 = "hessian", **options: Any) -> None:
        super().__init__(params, *args, h0=h0, **options)

    def _check_support(self, options: Options, group: dict[str, Any]) -> None:
        if not options.starts_from_hessian:
            raise ValueError("Newton uses the true Hessian at every point. Leave h0 out.")
        super()._check_support(options, group)

    def _make_curvature(self, space: Space, options: Options) -> Curvature:
        return RadiusOnly(space) if options.is_matrix_free else ExactHessian(space)

    def _options(self, groups: Groups | None = None) -> Options:
        return replace(super()._options(groups), is_newton=True)

    def _check_memory(self, space: Space, options: Options) -> None:
        if not options.is_matrix_free:
            super()._check_memory(space, options)
