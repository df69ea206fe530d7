"""`BFGS`, `DFP` and the Broyden class between them (Nocedal and Wright, sections 6.1 and 6.3).

s is a step, y the change in the gradient over it, H the estimate of the inverse Hessian, and B its
inverse. `dense.py` has the arguments, and curvature/updates.py the code of each formula.
"""

from functools import partial
from typing import Any

from torch.optim.optimizer import ParamsT
from typing_extensions import Unpack

from torchqn.core.options import Options
from torchqn.curvature import Rule, updates
from torchqn.optimizers.dense import TIGHT_C2, DenseOptimizer
from torchqn.optimizers.groups import DenseOptions


class BFGS(DenseOptimizer):
    """The BFGS method with its whole matrix, which suits up to a few thousand parameters.

        H⁺ = (I − syᵀ/yᵀs) H (I − ysᵀ/yᵀs) + ssᵀ/yᵀs

    It takes the arguments of `LBFGS` except `form` and `history_dtype`, and also `h0="hessian"`.

    Examples:
        >>> import torch, torchqn
        >>> x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
        >>> def closure():
        ...     loss = (x - 1).cosh().sum()
        ...     loss.backward()
        ...     return loss
        >>> torchqn.BFGS([x]).solve(closure).success
        True
    """

    _method = "BFGS"
    _rule = Rule(updates.bfgs)


class DFP(DenseOptimizer):
    """The Davidon-Fletcher-Powell method.

        H⁺ = H + ssᵀ/yᵀs − Hy(Hy)ᵀ/yᵀHy

    It takes the arguments of `BFGS`. It corrects a too small H slowly, so its line search is tight:
    `c2` defaults to 0.1.

    Examples:
        >>> import torch, torchqn
        >>> x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
        >>> def closure():
        ...     loss = (x - 1).cosh().sum()
        ...     loss.backward()
        ...     return loss
        >>> torchqn.DFP([x]).solve(closure).success
        True
    """

    _method = "DFP"
    _rule = Rule(updates.dfp)
    _default_c2 = TIGHT_C2


class BroydenClass(DenseOptimizer):
    """The convex Broyden class, whose members lie between BFGS and DFP.

        B⁺ = (1 − φ) B⁺_BFGS + φ B⁺_DFP

    It takes the arguments of `BFGS`, and one more.

    Args:
        phi: From 0, which is BFGS, to 1, which is DFP. The default `c2` moves with it, from that
            of `BFGS` to that of `DFP`.

    Examples:
        >>> import torch, torchqn
        >>> x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
        >>> def closure():
        ...     loss = (x - 1).cosh().sum()
        ...     loss.backward()
        ...     return loss
        >>> torchqn.BroydenClass([x], phi=0.25).solve(closure).success
        True
    """

    _method = "BroydenClass"
    _own_options = ("phi",)

    def __init__(
        self, params: ParamsT, *args: Any, phi: float = 0.5, **options: Unpack[DenseOptions]
    ) -> None:
        if options.get("c2") is None and isinstance(phi, int | float) and 0 <= phi <= 1:
            options["c2"] = (1 - phi) * BFGS._default_c2 + phi * DFP._default_c2
        with_phi: dict[str, Any] = {"phi": phi, **options}
        super().__init__(params, *args, **with_phi)

    def _choose_rule(self, options: Options) -> Rule:
        assert options.phi is not None
        if options.phi == 0:
            return Rule(updates.bfgs)
        return Rule(partial(updates.broyden_class, phi=options.phi))
