"""Quasi-Newton optimizers for PyTorch.

The names in `__all__` are the public interface. The modules behind them are private.
"""

from torchqn import pickles
from torchqn.functions.curve_fit import curve_fit
from torchqn.functions.curve_fit_batch import curve_fit_batch
from torchqn.functions.full_batch import full_batch_closure
from torchqn.functions.least_squares import least_squares, least_squares_batch
from torchqn.functions.minimize import minimize
from torchqn.functions.minimize_batch import minimize_batch
from torchqn.functions.root import root
from torchqn.optimizers import (
    BFGS,
    DFP,
    LBFGS,
    SR1,
    SSBFGS,
    BroydenClass,
    Greenstadt,
    Newton,
    SSBroyden,
)
from torchqn.optimizers.augmented_lagrangian import AugmentedLagrangian
from torchqn.optimizers.levenberg_marquardt import LevenbergMarquardt
from torchqn.problem.closure.samples import per_sample
from torchqn.problem.constraints import Constraint
from torchqn.reporting.tensorboard import TensorBoardLogger
from torchqn.result import BatchResult, Iteration, Result, Status

__version__ = "0.3.0"

__all__ = [
    "BFGS",
    "DFP",
    "LBFGS",
    "SR1",
    "SSBFGS",
    "AugmentedLagrangian",
    "BatchResult",
    "BroydenClass",
    "Constraint",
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
