"""Quasi-Newton optimizers for PyTorch.

The names in `__all__` are the public interface. The modules behind them are private.
"""

from torchqn import optimizers, pickles
from torchqn.functions.curve_fit import curve_fit
from torchqn.functions.full_batch import full_batch_closure
from torchqn.functions.least_squares import least_squares, least_squares_batch
from torchqn.functions.minimize import minimize
from torchqn.functions.minimize_batch import minimize_batch
from torchqn.functions.root import root
from torchqn.objective.samples import per_sample
from torchqn.optimizers.broyden import *
from torchqn.optimizers.lbfgs import *
from torchqn.optimizers.least_change import *
from torchqn.optimizers.levenberg_marquardt import LevenbergMarquardt
from torchqn.optimizers.newton import *
from torchqn.optimizers.self_scaled import *
from torchqn.reporting.tensorboard import TensorBoardLogger
from torchqn.result import BatchResult, Iteration, Result, Status

__version__ = "0.2.0"

__all__ = [
    "BatchResult",
    "Iteration",
    "LevenbergMarquardt",
    "Result",
    "Status",
    "TensorBoardLogger",
    "curve_fit",
    "full_batch_closure",
    "least_squares",
    "least_squares_batch",
    "minimize",
    "minimize_batch",
    "per_sample",
    "root",
]
__all__ += optimizers.METHODS

pickles.keep_released_names()
