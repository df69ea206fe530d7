"""`SSBFGS` and `SSBroyden`, which rescale H at each update (Al-Baali; Al-Baali and Khalfan).

Urbán, Stefanou and Pons (2025) apply them to physics-informed networks. `dense.py` has the
arguments, and curvature/updates.py the code of each formula.
"""

from torchqn.curvature import Rule, updates
from torchqn.optimizers.dense import DenseOptimizer


class SSBFGS(DenseOptimizer):
    """Self-scaled BFGS (Al-Baali), in which H grows before each update that finds it too small.

        H⁺ = BFGS(H/τ),    with τ = min(1, yᵀs/sᵀBs) and B = H⁻¹

    It takes the arguments of `BFGS`.

    Examples:
        >>> import torch, torchqn
        >>> x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
        >>> def closure():
        ...     loss = (x - 1).cosh().sum()
        ...     loss.backward()
        ...     return loss
        >>> torchqn.SSBFGS([x]).solve(closure).success
        True
    """

    _method = "SSBFGS"
    _rule = Rule(updates.self_scaled_bfgs, self_scaled=True)


class SSBroyden(DenseOptimizer):
    """The self-scaled Broyden method of Al-Baali and Khalfan, for long runs on small networks.

    Each update chooses both a member of the Broyden class and a scale τ for H. It takes the
    arguments of `BFGS`.

    Examples:
        >>> import torch, torchqn
        >>> x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
        >>> def closure():
        ...     loss = (x - 1).cosh().sum()
        ...     loss.backward()
        ...     return loss
        >>> torchqn.SSBroyden([x]).solve(closure).success
        True
    """

    _method = "SSBroyden"
    _rule = Rule(updates.self_scaled_broyden, self_scaled=True)
