"""Nonlinear least squares, by the Levenberg-Marquardt method.

`least_squares` and `curve_fit`, and their batch forms, wrap the user's function and hand it to
`FitSetup`, which starts the method. The `LevenbergMarquardt` optimizer, `root` and SQP enter
through `FitSetup` too. To follow an iteration, read `FitMethod.iterate`.

The same code serves one fit, whose small numbers are NumPy's on the host, and a batch, which keeps
them in tensors with a row for each problem. So a condition is a mask, and a branch is a call of
`core.rowwise.update`. There are m residuals r and n variables x, and J is the Jacobian of r.

The public functions:
    least_squares.py: `least_squares` and `least_squares_batch`, and the making of a result.
    curve_fit.py: `curve_fit` and `curve_fit_batch`.
    data.py: Their data as tensors, without the missing points.
    curves.py: Their model and data as a function that gives residuals.
    closure_residuals.py: An optimizer's closure as such a function, and `per_sample`.

The method:
    start.py: The first evaluation, the check of memory, and the chunks of a batch.
    levenberg_marquardt.py: The iteration, in one form for fits and one for networks.
    step.py: The damped step, its damping and scaling, and the tests of convergence.
    trial.py: Trying a step: its gain ratio, geodesic acceleration, and the guard against plateaus.
    stalls.py: The checks of a fit that has stalled, and of its Jacobian.
    evaluation.py: The residuals, cost and linear model at a point, and their rounding errors.
    cost.py: The sum of squares, and the robust losses.
    linear.py: The linear model r + Jv, and its algebra for few variables.
    large.py: The same for many variables, and for a Jacobian that does not fit in memory.
    uncertainty.py: The covariance of the fitted parameters.
"""

from torchqn.fit.closure_residuals import ClosureResiduals, per_sample
from torchqn.fit.cost import Cost
from torchqn.fit.curve_fit import curve_fit, curve_fit_batch
from torchqn.fit.least_squares import least_squares, least_squares_batch
from torchqn.fit.levenberg_marquardt import LevenbergMarquardtMethod
from torchqn.fit.linear import FEW_VARIABLES
from torchqn.fit.start import FitSetup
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
