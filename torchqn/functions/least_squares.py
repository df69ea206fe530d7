"""`least_squares` and `least_squares_batch`: Levenberg-Marquardt behind a function call."""

from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor

from torchqn.checks import options_of, refuse_unknown
from torchqn.device.eager import eager
from torchqn.functions.arguments import batch_start, starting_point
from torchqn.functions.bounds import bounds_of_fit, sides_of
from torchqn.functions.fitting import Fitter
from torchqn.functions.readings import with_sequence_of_arguments
from torchqn.functions.translation import takes_scipys_arguments
from torchqn.problem.errors import TrialErrors
from torchqn.problem.supplied import FunctionOfX
from torchqn.result import BatchFit, Fit


@eager
@takes_scipys_arguments
def least_squares(
    fun: Callable[..., Any],
    x0: Any,
    jac: Any = None,
    bounds: Any = None,
    *,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    loss: str | Callable[..., Any] = "linear",
    f_scale: float = 1.0,
    callback: Callable[..., Any] | None = None,
    progress: bool = False,
    max_iter: int = 1000,
    tolerance_grad: float | None = None,
    tolerance_change: float | None = None,
    tolerance_relative: float | None = None,
    max_memory: float | None = None,
    trial_errors: TrialErrors = None,
    differentiable: bool = False,
    compile: bool = False,
    diff_step: Any = None,
    **unknown: Any,
) -> Fit:
    """Minimise the cost ½ Σ `fun(x, *args)`², and estimate the errors of x.

    It also takes [SciPy's arguments](migrating.md#scipys-arguments).

    Args:
        fun: Maps x, shaped like `x0`, to residuals or a list of them, in torch or in NumPy.
        x0: A tensor of any shape, a NumPy array, a list or a number. It is left as it is.
        jac: A function that gives the Jacobian, of shape (m, n), or True if `fun` returns it too.
            By default it comes from autograd, or from differences where that cannot follow `fun`.
        bounds: `(lower, upper)`, each None, a number, or a sequence or tensor like `x0`.
        args: Further arguments for `fun` and `jac`.
        kwargs: The same, by name.
        loss: "linear", or to resist outliers "soft_l1", "huber", "cauchy" or "arctan", as in SciPy.
            Or a function that maps the squared residuals z to the three rows ρ(z), ρ′(z) and ρ″(z).
        f_scale: The size from which such a loss takes a residual for an outlier.
        callback: As for `minimize`. Its `intermediate_result` has the `cost` too.
        progress: Show a progress bar.
        max_iter: The most iterations.
        tolerance_grad: As for `LBFGS`, on the cost.
        tolerance_change: As for `LBFGS`, on the cost.
        tolerance_relative: As for `LBFGS`, on the cost.
        max_memory: Bytes that the matrices may take, in place of the memory that is free. If J
            does not fit, the fit uses its products, and the errors are NaN.
        trial_errors: As for `LBFGS`.
        differentiable: As for `minimize`, by the cost's true Hessian.
        compile: As for `LBFGS`. With up to 12 variables, J is then never stored.
        diff_step: As for `minimize`.

    Returns:
        A `Result` whose `fun` holds the residuals, with `cost`, `covariance` and `std_errors`.
    """
    refuse_unknown("least_squares", unknown, options_of(least_squares))
    limits = max_iter, tolerance_grad, tolerance_change, tolerance_relative, max_memory
    start = starting_point(x0)
    bounds = bounds_of_fit(bounds, start)
    user = with_sequence_of_arguments(fun, x0, start, bounds, args, jac, kwargs, differentiable)
    options = loss, f_scale, callback, progress, *limits, trial_errors, differentiable, compile
    return Fitter(bounds, *options, diff_step).fit_one(user, start)


@eager
def least_squares_batch(
    fun: Callable[..., Any],
    x0: Any,
    *,
    args: Any = (),
    batch_args: Any = (),
    bounds: Any = None,
    loss: str = "linear",
    f_scale: float = 1.0,
    callback: Callable[[Tensor], Any] | None = None,
    progress: bool = False,
    max_iter: int = 1000,
    tolerance_grad: float | None = None,
    tolerance_change: float | None = None,
    tolerance_relative: float | None = None,
    max_memory: float | None = None,
    trial_errors: TrialErrors = None,
    differentiable: bool = False,
    compile: bool = False,
    **unknown: Any,
) -> BatchFit:
    """Fit many independent problems at once, each with its own damping, status and errors.

    The other arguments are those of `least_squares`. A problem that is not finite at its start
    stays there, and does not affect the others.

    Args:
        fun: `fun(x, *args, *batch_args)` maps (rows, n) to the residuals, (rows, m). Each row of
            them must depend on its own row of x alone.
        x0: The starts, of shape (batch, n). It is left as it is.
        batch_args: Tensors with a row for each problem. With them `fun` gets only the rows that
            still run; without them it gets every row.
        bounds: `(lower, upper)`, each None, a number, or a tensor that broadcasts to `x0`.
        callback: Called with a copy of all the rows after each round in which some have moved.

    Returns:
        A `BatchResult` whose `fun` holds the residuals, with `cost`, `covariance` and `std_errors`.
    """
    refuse_unknown("least_squares_batch", unknown, options_of(least_squares_batch))
    limits = max_iter, tolerance_grad, tolerance_change, tolerance_relative, max_memory
    start, user = batch_start(x0), FunctionOfX(fun, x0, args, differentiable=differentiable)
    options = loss, f_scale, callback, progress, *limits, trial_errors, differentiable, compile
    return Fitter(sides_of(bounds), *options).fit_rows(user, start, batch_args)
