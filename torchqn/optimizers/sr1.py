"""`SR1`, with a line search or a trust region (Nocedal and Wright, section 6.2).

`dense.py` has the arguments. The update of H is in curvature/updates.py, and the trust region in
curvature/trust_region.py.
"""

from torchqn.core.curvature import Curvature
from torchqn.core.options import Options
from torchqn.core.vectors import Space
from torchqn.curvature import DirectSR1, Rule, updates
from torchqn.optimizers.dense import DenseOptimizer


class SR1(DenseOptimizer):
    """The symmetric rank-one method, whose estimate may be indefinite.

        H⁺ = H + rrᵀ/yᵀr,    with r = s − Hy

    An update with a tiny denominator is skipped, and a direction that points uphill is reversed.

    It takes the arguments of `BFGS`, and also `line_search_fn="trust_region"`. That keeps B = H⁻¹
    instead, follows its negative curvature, and learns from rejected steps too; `lr` then scales
    the first radius.

    Examples:
        >>> import torch, torchqn
        >>> x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
        >>> def closure():
        ...     loss = (x - 1).cosh().sum()
        ...     loss.backward()
        ...     return loss
        >>> torchqn.SR1([x], line_search_fn="trust_region").solve(closure).success
        True
    """

    _method = "SR1"
    _rule = Rule(updates.sr1, weight=lambda y, hy, r: r)  # Greenstadt's formula, with c = r
    _searches = (*DenseOptimizer._searches, "trust_region")

    def _make_curvature(self, space: Space, options: Options) -> Curvature:
        if options.line_search_fn == "trust_region":
            return DirectSR1(space)
        return super()._make_curvature(space, options)
