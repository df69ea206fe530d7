"""TODO."""

from torchqn.curvature import Rule, updates
from torchqn.optimizers.dense import DenseOptimizer


class SSBFGS(DenseOptimizer):
    """Self-scaled BFGS (Al-Baali): H grows before each update that finds it too small.

    H⁺ = BFGS(H/τ), with τ = min(1, yᵀs/sᵀBs)
    """

    _method = "SSBFGS"
    _rule = Rule(updates.self_scaled_bfgs, self_scaled=True)


class SSBroyden(DenseOptimizer):
    """Self-scaled Broyden (Al-Baali and Khalfan): the first choice for small networks.

    Each update chooses both a member of the Broyden class and a scale τ for H.
    """

    _method = "SSBroyden"
    _rule = Rule(updates.self_scaled_broyden, self_scaled=True)
