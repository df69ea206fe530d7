"""The `torch.optim` classes. Each only chooses its parts.

They stand here because saved files know them by this module's name. Start with `quasi_newton`,
which has `step` and `solve`. It builds on `saving`, and that on `configured`. May import `driver`,
`reporting` and the folders below them.
"""

from torchqn.optimizers.augmented_lagrangian import AugmentedLagrangian
from torchqn.optimizers.base import QuasiNewton
from torchqn.optimizers.bfgs import BFGS, DFP, BroydenClass
from torchqn.optimizers.feedback import Internals, ObservableOptimizer, unwrap
from torchqn.optimizers.greenstadt import Greenstadt
from torchqn.optimizers.lbfgs import LBFGS
from torchqn.optimizers.levenberg_marquardt import LevenbergMarquardt
from torchqn.optimizers.newton import Newton
from torchqn.optimizers.self_scaled import SSBFGS, SSBroyden
from torchqn.optimizers.sr1 import SR1

# `minimize`, the API reference and the tests of all optimizers follow this list.
METHODS: dict[str, type[QuasiNewton]] = {
    kind.__name__: kind
    for kind in (LBFGS, BFGS, DFP, BroydenClass, SR1, Greenstadt, SSBFGS, SSBroyden, Newton)
}

__all__ = [
    "BFGS",
    "DFP",
    "LBFGS",
    "METHODS",
    "SR1",
    "SSBFGS",
    "AugmentedLagrangian",
    "BroydenClass",
    "Greenstadt",
    "Internals",
    "LevenbergMarquardt",
    "Newton",
    "ObservableOptimizer",
    "QuasiNewton",
    "SSBroyden",
    "unwrap",
]
