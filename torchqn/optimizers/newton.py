"""`Newton`, with a modified Hessian or by Newton-CG (Nocedal and Wright, sections 3.4 and 7.1).

`dense.py` has the arguments. The two methods are `ExactHessian` and `NewtonCG`, in curvature/.
"""

from dataclasses import replace
from typing import Any

from torch.optim.optimizer import ParamsT
from typing_extensions import Unpack

from torchqn.core.curvature import Curvature
from torchqn.core.options import Options
from torchqn.core.vectors import Space
from torchqn.curvature import ExactHessian, NewtonCGRegion
from torchqn.optimizers.dense import DenseOptimizer
from torchqn.optimizers.groups import CommonOptions, Groups, H0Like


class Newton(DenseOptimizer):
    """Newton's method, with the true Hessian made positive definite: O(n³) an iteration.

    The Hessian comes from autograd if the closure calls `backward(retain_graph=True)` or
    `backward(create_graph=True)`, and otherwise from 2n more calls of the closure.

    It takes the arguments of `BFGS` except `h0`, `history_size` and `bounds`.
    `line_search_fn="trust_region"` is Newton-CG, which needs only products with the Hessian and
    O(n) memory. Without the graph, each product takes two calls of the closure.

    Examples:
        >>> import torch, torchqn
        >>> x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
        >>> def closure():
        ...     loss = (x - 1).cosh().sum()
        ...     loss.backward(retain_graph=True)
        ...     return loss
        >>> torchqn.Newton([x]).solve(closure).success
        True
    """

    _method = "Newton"
    _searches = (*DenseOptimizer._searches, "trust_region")

    def __init__(
        self, params: ParamsT, *args: Any, h0: H0Like = "hessian", **options: Unpack[CommonOptions]
    ) -> None:
        super().__init__(params, *args, h0=h0, **options)

    def _make_curvature(self, space: Space, options: Options) -> Curvature:
        return NewtonCGRegion(space) if options.is_matrix_free else ExactHessian(space)

    def _read_options(self, groups: Groups) -> Options:
        return replace(super()._read_options(groups), is_newton=True)

    def _check_support(self, options: Options, group: dict[str, Any]) -> None:
        if not options.starts_from_hessian:
            raise ValueError("Newton uses the true Hessian at every point. Leave h0 out.")
        super()._check_support(options, group)

    def _check_memory(self, space: Space, options: Options) -> None:
        if not options.is_matrix_free:
            super()._check_memory(space, options)
