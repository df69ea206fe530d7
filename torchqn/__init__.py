"""Quasi-Newton optimizers for PyTorch.

The names in `__all__` are the public interface. The modules behind them are private.
"""

from torchqn.accumulate import full_batch_closure
from torchqn.batch import BatchResult, minimize_batch
from torchqn.minimizer import minimize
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
from torchqn.result import Iteration, Result, Status
from torchqn.roots import root
from torchqn.tensorboard import TensorBoardLogger

__version__ = "0.1.0"

__all__ = [
    "BFGS",
    "DFP",
    "LBFGS",
    "SR1",
    "SSBFGS",
    "BatchResult",
    "BroydenClass",
    "Greenstadt",
    "Iteration",
    "Newton",
    "Result",
    "SSBroyden",
    "Status",
    "TensorBoardLogger",
    "full_batch_closure",
    "minimize",
    "minimize_batch",
    "root",
]
