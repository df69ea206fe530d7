"""Quasi-Newton optimizers for PyTorch.

The names in `__all__` are the public interface. The modules behind them are private.
"""

from torchqn import optimizers, pickles
from torchqn.functions.full_batch import full_batch_closure
from torchqn.functions.minimize import minimize
from torchqn.functions.minimize_batch import minimize_batch
from torchqn.functions.root import root
from torchqn.optimizers.broyden import *
from torchqn.optimizers.lbfgs import *
from torchqn.optimizers.least_change import *
from torchqn.optimizers.newton import *
from torchqn.optimizers.self_scaled import *
from torchqn.reporting.tensorboard import TensorBoardLogger
from torchqn.result import BatchResult, Iteration, Result, Status

__version__ = "0.1.0"

__all__ = [
    "BatchResult",
    "Iteration",
    "Result",
    "Status",
    "TensorBoardLogger",
    "full_batch_closure",
    "minimize",
    "minimize_batch",
    "root",
]
__all__ += optimizers.METHODS

pickles.keep_released_names()
