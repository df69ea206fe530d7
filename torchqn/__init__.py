"""Quasi-Newton optimizers for PyTorch.

The names in `__all__` are the public interface. The modules behind them are private.
"""

from torchqn import pickles
from torchqn.batch import minimize_batch
from torchqn.constraints import Constraint
from torchqn.core.result import (
    BatchFitResult,
    BatchResult,
    ConstrainedResult,
    FitResult,
    Iteration,
    Result,
    Status,
)
from torchqn.fit import curve_fit, curve_fit_batch, least_squares, least_squares_batch, per_sample
from torchqn.full_batch import full_batch_closure
from torchqn.minimization import minimize
from torchqn.optimizers import (
    BFGS,
    DFP,
    LBFGS,
    SR1,
    SSBFGS,
    AugmentedLagrangian,
    BroydenClass,
    Greenstadt,
    LevenbergMarquardt,
    Newton,
    SSBroyden,
)
from torchqn.roots import root
from torchqn.tensorboard import TensorBoardLogger

__version__ = "0.4.0"

__all__ = [
    "BFGS",
    "DFP",
    "LBFGS",
    "SR1",
    "SSBFGS",
    "AugmentedLagrangian",
    "BatchFitResult",
    "BatchResult",
    "BroydenClass",
    "ConstrainedResult",
    "Constraint",
    "FitResult",
    "Greenstadt",
    "Iteration",
    "LevenbergMarquardt",
    "Newton",
    "Result",
    "SSBroyden",
    "Status",
    "TensorBoardLogger",
    "curve_fit",
    "curve_fit_batch",
    "full_batch_closure",
    "least_squares",
    "least_squares_batch",
    "minimize",
    "minimize_batch",
    "per_sample",
    "root",
]

pickles.keep_released_names()
