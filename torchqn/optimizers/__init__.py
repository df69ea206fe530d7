"""The `torch.optim` classes. Each chooses a model of the curvature, and `core` does the iterating.

Start with `lbfgs.py`, which has the update and lists the files that a step passes through.

The classes that users import:
    lbfgs.py: `LBFGS`.
    bfgs.py: `BFGS`, `DFP` and `BroydenClass`.
    self_scaled.py: `SSBFGS` and `SSBroyden`.
    sr1.py, greenstadt.py, newton.py: `SR1`, `Greenstadt` and `Newton`.
    levenberg_marquardt.py: `LevenbergMarquardt`, for a closure that returns residuals.
    augmented_lagrangian.py: `AugmentedLagrangian`, for a closure that returns constraints too.

What they share:
    base.py: `QuasiNewton`, the base of all but the last two. It has `step` and `solve`.
    dense.py: `DenseOptimizer`, the base of those that keep H as a matrix.
    groups.py: The options' types, and reading options, parameters and bounds from `param_groups`.
    checkpoint.py: The format of `state_dict()`, and reading its older versions.
    feedback.py: The result, hooks and warnings of every optimizer, and what a logger may read.

Saved files know the classes by the name of this module, so it must go on exporting them.
"""

from torchqn.optimizers.augmented_lagrangian import AugmentedLagrangian
from torchqn.optimizers.base import QuasiNewton
from torchqn.optimizers.bfgs import BFGS, DFP, BroydenClass
from torchqn.optimizers.feedback import Internals, ObservableOptimizer, unwrap
from torchqn.optimizers.greenstadt import Greenstadt
from torchqn.optimizers.groups import CommonOptions, DenseOptions, OptimizerOptions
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
    "CommonOptions",
    "DenseOptions",
    "Greenstadt",
    "Internals",
    "LevenbergMarquardt",
    "Newton",
    "ObservableOptimizer",
    "OptimizerOptions",
    "QuasiNewton",
    "SSBroyden",
    "unwrap",
]
