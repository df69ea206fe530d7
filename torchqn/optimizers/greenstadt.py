"""`Greenstadt`, which makes the least change of H in a weighted norm.

`dense.py` has the other arguments, and curvature/updates.py the code of the formula.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT
from typing_extensions import Unpack

from torchqn.core.checks import check_choice
from torchqn.core.options import Options
from torchqn.curvature import Rule, updates
from torchqn.optimizers.dense import TIGHT_C2, DenseOptimizer
from torchqn.optimizers.groups import DenseOptions


class Greenstadt(DenseOptimizer):
    """Greenstadt's update, which is the least change of H in the norm weighted by a matrix M.

        H⁺ = H + (rcᵀ + crᵀ)/yᵀc − (yᵀr) ccᵀ/(yᵀc)²,    with r = s − Hy and c = My

    H may turn indefinite; a direction that points uphill is reversed. It takes the arguments of
    `BFGS`, where `c2` defaults to 0.1, and one more.

    Args:
        weight: "identity" (M = I), "inverse_hessian" (M = H), or a function y → My on flat
            vectors, for a positive definite M. Checkpoints do not hold it.

    Examples:
        >>> import torch, torchqn
        >>> x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
        >>> def closure():
        ...     loss = (x - 1).cosh().sum()
        ...     loss.backward()
        ...     return loss
        >>> torchqn.Greenstadt([x], weight="identity").solve(closure).success
        True
    """

    _method = "Greenstadt"
    _default_c2 = TIGHT_C2
    _reducible = False
    _own_options = ("weight",)
    _pickled = (*DenseOptimizer._pickled, "_weight")

    def __init__(
        self,
        params: ParamsT,
        *args: Any,
        weight: str | Callable[[Tensor], Tensor] = "inverse_hessian",
        **options: Unpack[DenseOptions],
    ) -> None:
        if not callable(weight):
            check_choice("weight, if not a function,", weight, ("identity", "inverse_hessian"))
        self._weight = weight
        super().__init__(params, *args, **options)

    def _choose_rule(self, options: Options) -> Rule:
        return Rule(updates.greenstadt, partial(_weighted_y, self._weight))


def _weighted_y(
    weight: str | Callable[[Tensor], Tensor], y: Tensor, hy: Tensor, r: Tensor
) -> Tensor:
    """Return c = My for this `weight` option. All vectors have shape (n,), and `hy` is Hy."""
    if isinstance(weight, str):
        return y if weight == "identity" else hy
    c = weight(y.clone())
    if not isinstance(c, Tensor) or c.shape != y.shape:
        raise ValueError(f"weight(y) must return My, a tensor of y's shape {tuple(y.shape)}.")
    return c.to(y)
