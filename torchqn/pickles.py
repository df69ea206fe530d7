import sys
from types import ModuleType
from typing import Any

from torch.serialization import add_safe_globals

from torchqn import optimizers
from torchqn.batch import minimize_batch
from torchqn.constraints import Constraint
from torchqn.core import result
from torchqn.core.ranks import Ranks
from torchqn.fit import curve_fit, curve_fit_batch, least_squares, least_squares_batch
from torchqn.fit.closure_residuals import PerSample, _Holder, per_sample
from torchqn.full_batch import full_batch_closure
from torchqn.minimization import minimize
from torchqn.roots import root

_RELEASED_IN: dict[str, list[Any]] = {
    "torchqn.accumulate": [full_batch_closure],
    "torchqn.batch.solver": [result.BatchResult, minimize_batch],
    "torchqn.functions.curve_fit": [curve_fit],
    "torchqn.functions.curve_fit_batch": [curve_fit_batch],
    "torchqn.functions.least_squares": [least_squares, least_squares_batch],
    "torchqn.minimizer": [minimize],
    "torchqn.objective.samples": [per_sample, PerSample, _Holder],
    "torchqn.problem.constraints": [Constraint],
    "torchqn.ranks": [Ranks],  # every pickled optimizer holds one
    "torchqn.result": [
        result.BatchFitResult,
        result.ConstrainedResult,
        result.FitResult,
        result.Iteration,
        result.Result,
        result.Status,
    ],
    "torchqn.roots.solver": [root],
}
_FORMER_NAMES = {result.FitResult: "Fit", result.BatchFitResult: "BatchFit"}


def keep_released_names() -> None:
    """Give each public class and function the name that saved files know it by."""
    for name, items in _RELEASED_IN.items():
        module = _module(name)
        for item in items:
            if isinstance(item, type):
                # `inspect` looks for a class in its module's file.
                module.__file__ = sys.modules[item.__module__].__file__
            item.__module__ = name
            setattr(module, item.__name__, item)
            setattr(module, _FORMER_NAMES.get(item, item.__name__), item)
    # These share one released module but no longer one file, so they keep their true module. The
    # package still exports them, and torch is told of their released names.
    add_safe_globals(
        [(kind, f"torchqn.optimizers.{name}") for name, kind in optimizers.METHODS.items()]
    )


def _module(name: str) -> ModuleType:
    """Return the module of this name, or an empty stand-in for one that no longer exists."""
    if name not in sys.modules:
        parent, _, child = name.rpartition(".")
        sys.modules[name] = ModuleType(name)
        setattr(_module(parent), child, sys.modules[name])
    return sys.modules[name]
