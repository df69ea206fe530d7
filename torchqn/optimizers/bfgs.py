"""TODO."""

from functools import partial
from typing import Any

from torch.optim.optimizer import ParamsT

from torchqn.core.options import Options
from torchqn.curvature import Rule, updates
from torchqn.optimizers.dense import DenseOptimizer


class BFGS(DenseOptimizer):
    """The BFGS method: the first choice up to a few thousand parameters.

    H⁺ = (I − syᵀ/yᵀs) H (I − ysᵀ/yᵀs) + ssᵀ/yᵀs
    """

    _method = "BFGS"
    _rule = Rule(updates.bfgs)


class DFP(DenseOptimizer):
    """The Davidon-Fletcher-Powell method.

    H⁺ = H + ssᵀ/yᵀs − Hy(Hy)ᵀ/yᵀHy

    It corrects a too small H slowly, so its line search is tight: `c2` defaults to 0.1.
    """

    _method = "DFP"
    _rule = Rule(updates.dfp)
    _default_c2 = 0.1


class BroydenClass(DenseOptimizer):
    """The convex Broyden class.

    B⁺ = (1 − φ) B⁺_BFGS + φ B⁺_DFP

    Args:
        phi: From 0, which is BFGS, to 1, which is DFP. The default `c2` moves with it from
            the one's to the other's.
    """

    _method = "BroydenClass"
    _own_options = ("phi",)

    def __init__(self, params: ParamsT, *args: Any, phi: float = 0.5, **options: Any) -> None:
        if options.get("c2") is None and isinstance(phi, int | float) and 0 <= phi <= 1:
            options["c2"] = (1 - phi) * BFGS._default_c2 + phi * DFP._default_c2
        super().__init__(params, *args, phi=phi, **options)

    def _choose_rule(self, options: Options) -> Rule:
        assert options.phi is not None
        formula = partial(updates.broyden_class, phi=options.phi) if options.phi else updates.bfgs
        return Rule(formula)
