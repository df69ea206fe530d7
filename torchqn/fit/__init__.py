"""TODO."""

from torchqn.fit.closure_residuals import ClosureResiduals, per_sample
from torchqn.fit.cost import Cost
from torchqn.fit.curve_fit import curve_fit, curve_fit_batch
from torchqn.fit.least_squares import least_squares, least_squares_batch
from torchqn.fit.levenberg_marquardt import FitSetup, LevenbergMarquardtMethod
from torchqn.fit.linear import FEW_VARIABLES
from torchqn.fit.step import FIRST_DAMPING

__all__ = [
    "FEW_VARIABLES",
    "FIRST_DAMPING",
    "ClosureResiduals",
    "Cost",
    "FitSetup",
    "LevenbergMarquardtMethod",
    "curve_fit",
    "curve_fit_batch",
    "least_squares",
    "least_squares_batch",
    "per_sample",
]
