"""TODO."""

from torchqn.core.curvature import Curvature
from torchqn.core.options import Options
from torchqn.core.vectors import Space
from torchqn.curvature import DirectSR1, Rule, updates
from torchqn.optimizers.dense import DenseOptimizer


class SR1(DenseOptimizer):
    """The symmetric rank-one method, whose estimate may be indefinite.

    H⁺ = H + rrᵀ/yᵀr, with r = s − Hy

    An update with a tiny denominator is skipped, and a direction that points uphill is
    reversed. `line_search_fn="trust_region"` keeps B = H⁻¹ instead, follows its negative
    curvature, and learns from rejected steps too; `lr` then scales the first radius.
    """

    _method = "SR1"
    _rule = Rule(updates.sr1, weight=lambda y, hy, r: r)
    _searches = (*DenseOptimizer._searches, "trust_region")

    def _make_curvature(self, space: Space, options: Options) -> Curvature:
        if options.line_search_fn == "trust_region":
            return DirectSR1(space)
        return super()._make_curvature(space, options)
