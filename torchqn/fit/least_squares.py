"""`least_squares` and `least_squares_batch`: Levenberg-Marquardt behind a function call.

What `least_squares`, its batch form and `curve_fit` share: run the rows, and report on them.
"""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchqn.batch import Scheduler
from torchqn.compiler import Compiler
from torchqn.core.bounds import Box, unblocked
from torchqn.core.checks import level_of_caller, options_of, refuse_unknown
from torchqn.core.device import eager, widest_dtype
from torchqn.core.errors import TrialErrors
from torchqn.core.loop import Limits, Run
from torchqn.core.result import BatchFitResult, FitResult, ending, with_details
from torchqn.derivatives import (
    BatchFunction,
    FunctionOfX,
    GivenFunction,
    MinimumSteps,
    OneFunction,
    UserFunction,
)
from torchqn.fit.cost import Cost
from torchqn.fit.levenberg_marquardt import Ending, FitSetup, LevenbergMarquardtMethod
from torchqn.fit.uncertainty import errors_of
from torchqn.implicit import through_minimum
from torchqn.scipy_compat import (
    batch_start,
    batch_statuses,
    bounds_of_fit,
    hook_of,
    sides_of,
    starting_point,
    takes_scipys_arguments,
    with_sequence_of_arguments,
)

_CURE = "Use LBFGS on the squares; or, in place of curve_fit, least_squares with a torch function"


class Fitter(NamedTuple):
    """The options, as the user gave them."""

    bounds: Any = None
    loss: Any = "linear"
    f_scale: Any = 1.0
    callback: Callable[..., Any] | None = None
    progress: bool = False
    max_iter: Any = 1000
    tolerance_grad: Any = None
    tolerance_change: Any = None
    tolerance_relative: Any = None
    max_memory: float | None = None
    trial_errors: Any = None
    differentiable: bool = False
    compile: Any = False
    diff_step: Any = None
    known_errors: bool = False  # the residuals have unit variance, which need not be estimated

    def fit_one(self, user: FunctionOfX, start: Tensor) -> FitResult:
        function = OneFunction(user, start, *self.setting)
        if user.has_derivatives:
            function.take_derivatives_from(user.derivatives)
        return self.alone(function, user, is_whole_result=True)

    def fit_rows(self, user: FunctionOfX, start: Tensor, batch_args: Any) -> BatchFitResult:
        return self.together(BatchFunction(user, start, batch_args, *self.setting), user)

    @property
    def setting(self) -> tuple[Any, Any, bool]:
        return self.bounds, self.trial_errors, True

    def alone(
        self, function: OneFunction, user: UserFunction, is_whole_result: bool = False
    ) -> FitResult:
        """Unless it `is_whole_result`, the caller needs the covariance, and not J."""
        cost, limits, bar = self._prepare(function, user)
        with torch.no_grad(), function.precision:
            method = FitSetup(function, cost, self.max_memory, _CURE, is_whole_result).alone()
            run = Run(method, limits)
            hook = hook_of(self.callback, function, partial(_describe, function, method, run))
            status = run.finish(hook and (lambda: hook(method.position())), bar)
            evaluator, site = method.evaluator, method.at
            spread, errors, rough = errors_of(evaluator, site, self.known_errors)
            x, gradient, rows = method.position(), evaluator.gradient(site), evaluator.home.rows
        _warn_if(rough and status.success)
        point = (
            function.as_given(x),
            function.as_returned(site.residuals),
            function.as_given(gradient),
        )
        covariance = rows(spread)[0].to(
            x.dtype if _holds(x.dtype, spread) else widest_dtype(x.device)
        )
        found = (
            float(site.cost),
            covariance.expand(*[x.shape[1]] * 2),
            function.as_given(rows(errors)),
        )
        fit = FitResult(*point, run.n_iter, function.n_eval, *ending(status), *found)
        fit = through_minimum(function, fit, cost) if self.differentiable else fit
        is_stored = is_whole_result and not (evaluator.is_fused or evaluator.is_matrix_free)
        jacobian = cost.scaled(site.model.jacobian.matrix, site.residuals)[0] if is_stored else None
        return with_details(
            fit,
            jacobian=jacobian,
            njev=function.jacobians.count,
            optimality=float(unblocked(function.box, x, gradient).abs().max()),
            active_mask=_active_mask(function.box, x)[0],
        )

    def together(self, function: GivenFunction, user: UserFunction) -> BatchFitResult:
        cost, limits, bar = self._prepare(function, user)
        hook = hook_of(self.callback, function)
        chunks = FitSetup(function, cost, self.max_memory, "Split the batch").chunks()
        with torch.no_grad(), function.precision:
            code, n_iter, found = Scheduler(chunks, self._conclude, function, limits).finish(
                hook, bar
            )
        x, residuals, gradient, value, spread, errors, rough = found
        statuses = batch_statuses(code)
        _warn_if(
            cost.is_robust
            and bool(10 * (rough & statuses[1] & errors.isfinite().any(dim=1)).sum() > len(rough))
        )
        point, spread = (
            (x.to(function.start.dtype), residuals, gradient),
            spread.expand(*x.shape, x.shape[1]),
        )
        fits = BatchFitResult(*point, n_iter, function.calls, *statuses, value, spread, errors)
        return through_minimum(function, fits, cost) if self.differentiable else fits

    def _conclude(self, ended: Ending) -> tuple[Tensor, ...]:
        x, residuals, cost, *_ = site = ended.polished()
        spread, errors, rough = errors_of(ended.evaluator, site, self.known_errors)
        found = x, residuals, ended.evaluator.gradient(site), cost, spread, errors
        return *(values.to(x.dtype) for values in found), rough

    def _prepare(
        self, function: GivenFunction, user: UserFunction
    ) -> tuple[Cost, Limits, str | None]:
        function.user, function.spacing = user, MinimumSteps.of(self.diff_step)
        function.compile_by(Compiler.if_asked(self.compile))
        tolerances = self.tolerance_grad, self.tolerance_change, self.tolerance_relative
        bar = "least squares" if self.progress else None
        return Cost(self.loss, self.f_scale), Limits.of(self.max_iter, *tolerances), bar


def _describe(function: OneFunction, method: LevenbergMarquardtMethod, run: Run) -> dict[str, Any]:
    """Return what SciPy's `least_squares` tells a callback."""
    residuals = function.as_returned(method.at.residuals)
    cost = float(method.at.cost)
    return {"fun": residuals, "cost": cost, "nit": run.n_iter, "nfev": function.n_eval}


def _active_mask(box: Box | None, x: Tensor) -> Tensor:
    if box is None:
        return torch.zeros_like(x, dtype=torch.int64)
    at_upper = (x >= box.inner_upper).long()
    return at_upper.masked_fill_(x <= box.inner_lower, -1)


def _holds(dtype: torch.dtype, covariance: np.ndarray) -> bool:
    """Whether these variances are in its range, which their roots may well be without them."""
    variances, finfo = covariance.diagonal(), torch.finfo(dtype)
    finite = variances[(variances > 0) & (variances < np.inf)]
    return bool(((finite >= finfo.tiny) & (finite <= finfo.max)).all())


def _warn_if(are_rough: bool) -> None:
    if are_rough:
        warnings.warn(
            "The standard errors are unreliable, because f_scale is too far below the scatter of "
            "the residuals for this loss. Raise f_scale to that scatter, or use loss='huber'.",
            RuntimeWarning,
            level_of_caller(),
        )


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
) -> FitResult:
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
) -> BatchFitResult:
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
