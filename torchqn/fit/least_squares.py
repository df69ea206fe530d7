"""`least_squares` and `least_squares_batch`: Levenberg-Marquardt behind a function call.

They wrap the user's function, and hand it to a `Fitter`, as `curve_fit` and `curve_fit_batch` do.
That runs the method to its end, estimates the errors, and makes the result.
"""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypedDict

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Unpack

from torchqn.batch import Scheduler
from torchqn.compiler import Compiler
from torchqn.core.bounds import Box, project_gradient
from torchqn.core.checks import options_of, refuse_unknown, user_stacklevel
from torchqn.core.device import eager, widest_dtype
from torchqn.core.errors import TrialErrors
from torchqn.core.loop import Limits, Run
from torchqn.core.result import BatchFitResult, FitResult, with_details
from torchqn.core.rowwise import PerProblem, update
from torchqn.derivatives import (
    BatchFunction,
    FunctionOfX,
    GivenFunction,
    MinimumSteps,
    OneFunction,
    UserFunction,
)
from torchqn.fit.cost import Cost
from torchqn.fit.evaluation import Evaluator
from torchqn.fit.levenberg_marquardt import FinalState
from torchqn.fit.start import FitSetup
from torchqn.fit.uncertainty import estimate_errors
from torchqn.implicit import through_minimum
from torchqn.scipy_compat import (
    batch_start,
    batch_statuses,
    bind_or_unpack_args,
    bounds_of_fit,
    sides_as_arrays,
    starting_point,
    takes_scipys_arguments,
    wrap_callback,
)

# A batch warns if more than one row in so many has unreliable errors. A few may by chance.
_ROWS_PER_UNRELIABLE_ROW = 10

_MEMORY_CURE = (
    "Use LBFGS on the squares; or, in place of curve_fit, least_squares with a torch function"
)
_UNRELIABLE_ERRORS = (
    "The standard errors are unreliable, because f_scale is too far below the scatter of the "
    "residuals for this loss. Raise f_scale to that scatter, or use loss='huber'."
)


class ScipyFitOptions(TypedDict, total=False):
    """The keywords of SciPy that `least_squares` and `curve_fit` both accept."""

    col_deriv: bool | int
    epsfcn: float | None
    ftol: float | None
    gtol: float | None
    jac_sparsity: Any
    max_nfev: float | None
    options: Mapping[str, Any] | None
    tr_options: Mapping[str, Any] | None
    tr_solver: str | None
    verbose: int | None
    workers: Any
    x_scale: Any
    xtol: float | None


class _ScipyLeastSquaresOptions(ScipyFitOptions, total=False):
    method: str | None


class _NoOptions(TypedDict):
    """Tells a type checker that further keywords are only taken in order to be refused."""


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
    **unknown: Unpack[_ScipyLeastSquaresOptions],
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

    Examples:
        >>> import torch, torchqn
        >>> t = torch.tensor([0.0, 1.0, 2.0, 3.0])
        >>> y = torch.tensor([1.1, 2.9, 4.9, 7.1])
        >>> fit = torchqn.least_squares(lambda x: x[0] + x[1] * t - y, torch.zeros(2))
        >>> fit.success, [round(value, 3) for value in fit.x.tolist()]
        (True, [1.0, 2.0])
    """
    refuse_unknown("least_squares", unknown, options_of(least_squares))
    start = starting_point(x0)
    bounds = bounds_of_fit(bounds, start)
    user = bind_or_unpack_args(fun, x0, start, bounds, args, jac, kwargs, differentiable)
    function = OneFunction(user, start, bounds, trial_errors, widens=True)
    if user.has_derivatives:
        function.take_derivatives_from(user.derivatives)
    fitter = Fitter(
        loss=loss,
        f_scale=f_scale,
        callback=callback,
        progress=progress,
        max_iter=max_iter,
        tolerance_grad=tolerance_grad,
        tolerance_change=tolerance_change,
        tolerance_relative=tolerance_relative,
        max_memory=max_memory,
        differentiable=differentiable,
        compile=compile,
        diff_step=diff_step,
    )
    return fitter.fit_one(function, user, needs_covariance=False)


@eager
def least_squares_batch(
    fun: Callable[..., Any],
    x0: Any,
    *,
    args: Any = (),
    batch_args: Any = (),
    bounds: Any = None,
    loss: str | Callable[..., Any] = "linear",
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
    **unknown: Unpack[_NoOptions],
) -> BatchFitResult:
    """Fit many independent problems at once, each with its own damping, status and errors.

    A problem that is not finite at its start stays there, and does not affect the others.

    Args:
        fun: `fun(x, *args, *batch_args)` maps (rows, n) to the residuals, (rows, m). Each row of
            them must depend on its own row of x alone.
        x0: The starts, of shape (batch, n). It is left as it is.
        args: Further arguments for `fun`, which all problems share.
        batch_args: Tensors with a row for each problem. With them `fun` gets only the rows that
            still run; without them it gets every row.
        bounds: `(lower, upper)`, each None, a number, or a tensor that broadcasts to `x0`.
        loss: As for `least_squares`.
        f_scale: As for `least_squares`.
        callback: Called with a copy of all the rows after each round in which some have moved.
        progress: Show a progress bar.
        max_iter: The most iterations of each problem.
        tolerance_grad: As for `least_squares`.
        tolerance_change: As for `least_squares`.
        tolerance_relative: As for `least_squares`.
        max_memory: Bytes that the matrices may take, in place of the memory that is free.
        trial_errors: As for `least_squares`.
        differentiable: As for `least_squares`.
        compile: As for `least_squares`.

    Returns:
        A `BatchResult` whose `fun` holds the residuals, with `cost`, `covariance` and `std_errors`.

    Examples:
        >>> import torch, torchqn
        >>> t = torch.tensor([1.0, 2.0, 3.0])
        >>> y = torch.tensor([[2.1, 4.1, 5.9], [3.1, 6.1, 8.9]])
        >>> starts = torch.ones(2, 1)
        >>> fits = torchqn.least_squares_batch(lambda x, y: x * t - y, starts, batch_args=(y,))
        >>> [round(slope, 3) for slope in fits.x[:, 0].tolist()]
        [2.0, 3.0]
    """
    refuse_unknown("least_squares_batch", unknown, options_of(least_squares_batch))
    start = batch_start(x0)
    user = FunctionOfX(fun, x0, args, differentiable=differentiable)
    function = BatchFunction(
        user, start, batch_args, sides_as_arrays(bounds), trial_errors, widens=True
    )
    fitter = Fitter(
        loss=loss,
        f_scale=f_scale,
        callback=callback,
        progress=progress,
        max_iter=max_iter,
        tolerance_grad=tolerance_grad,
        tolerance_change=tolerance_change,
        tolerance_relative=tolerance_relative,
        max_memory=max_memory,
        differentiable=differentiable,
        compile=compile,
    )
    return fitter.fit_batch(function, user)


class Fitter(NamedTuple):
    """Runs fits with these options, which are those of `least_squares`, as the user gave them.

    With `known_errors` the residuals have unit variance, which then need not be estimated.
    """

    loss: Any = "linear"
    f_scale: Any = 1.0
    callback: Callable[..., Any] | None = None
    progress: bool = False
    max_iter: Any = 1000
    tolerance_grad: Any = None
    tolerance_change: Any = None
    tolerance_relative: Any = None
    max_memory: float | None = None
    differentiable: bool = False
    compile: Any = False
    diff_step: Any = None
    known_errors: bool = False

    def fit_one(
        self, function: OneFunction, user: UserFunction, needs_covariance: bool
    ) -> FitResult:
        """Fit one problem.

        Args:
            function: Gives its residuals.
            user: The user's own function, which `function` calls.
            needs_covariance: Whether the caller wants the covariance, and not J. A Jacobian that
                does not fit in memory is then refused, since its products would give none.
        """
        cost, limits, bar = self._prepare(function, user)
        with torch.no_grad(), function.precision:
            method = FitSetup(
                function, cost, self.max_memory, _MEMORY_CURE, may_use_products=not needs_covariance
            ).start_one()
            run = Run(method, limits)

            def describe() -> dict[str, Any]:
                """Return what SciPy's `least_squares` tells a callback."""
                return {
                    "fun": function.shaped_like_output(method.at.residuals),
                    "cost": float(method.at.cost),
                    "nit": run.n_iter,
                    "nfev": function.n_eval,
                }

            hook = wrap_callback(self.callback, function, describe)
            status = run.finish(hook and (lambda: hook(method.position())), bar)
            evaluator = method.evaluator
            point = method.at
            errors = estimate_errors(evaluator, point, self.known_errors)
            x = method.position()
            gradient = evaluator.gradient(point)

        if errors.are_unreliable and status.success:
            warnings.warn(_UNRELIABLE_ERRORS, RuntimeWarning, user_stacklevel())
        n = x.shape[1]
        covariance = evaluator.storage.rows(errors.covariance)[0]
        fit = FitResult(
            x=function.shaped_like_start(x),
            fun=function.shaped_like_output(point.residuals),
            grad=function.shaped_like_start(gradient),
            n_iter=int(run.n_iter),
            n_eval=function.n_eval,
            status=status,
            success=status.success,
            message=status.message,
            cost=float(point.cost),
            covariance=covariance.to(_dtype_for_covariance(errors.covariance, x)).expand(n, n),
            std_errors=function.shaped_like_start(evaluator.storage.rows(errors.std_errors)),
        )
        if self.differentiable:
            fit = through_minimum(function, fit, cost)

        jacobian = None
        if not (needs_covariance or evaluator.is_fused or evaluator.is_matrix_free):
            jacobian = cost.scale_jacobian(point.model.jacobian.matrix, point.residuals)[0]
        return with_details(
            fit,
            jacobian=jacobian,
            njev=function.jacobians.count,
            optimality=float(project_gradient(function.box, x, gradient).abs().max()),
            active_mask=_active_mask(function.box, x)[0],
        )

    def fit_batch(self, function: GivenFunction, user: UserFunction) -> BatchFitResult:
        """Fit every row of a function, which calls the `user`'s own."""
        cost, limits, bar = self._prepare(function, user)
        hook = wrap_callback(self.callback, function)
        chunks = FitSetup(function, cost, self.max_memory, "Split the batch").chunks()
        with torch.no_grad(), function.precision:
            outcome = Scheduler(chunks, self._conclude_rows, function, limits).finish(hook, bar)
        code, n_iter, columns = outcome
        x, residuals, gradient, costs, covariance, std_errors, are_unreliable = columns
        status, success, message = batch_statuses(code)

        if cost.is_robust:
            misleads = are_unreliable & success & std_errors.isfinite().any(dim=1)
            if _ROWS_PER_UNRELIABLE_ROW * misleads.sum() > len(misleads):
                warnings.warn(_UNRELIABLE_ERRORS, RuntimeWarning, user_stacklevel())
        fits = BatchFitResult(
            x=x.to(function.start.dtype),
            fun=residuals,
            grad=gradient,
            n_iter=n_iter,
            n_eval=function.calls,
            status=status,
            success=success,
            message=message,
            cost=costs,
            covariance=covariance.expand(*x.shape, x.shape[1]),
            std_errors=std_errors,
        )
        return through_minimum(function, fits, cost) if self.differentiable else fits

    def _prepare(
        self, function: GivenFunction, user: UserFunction
    ) -> tuple[Cost, Limits, str | None]:
        """Give the function its options. Return the cost, the limits, and the title of any bar."""
        function.user = user
        function.spacing = MinimumSteps.of(self.diff_step)
        function.use_compiler(Compiler.if_asked(self.compile))
        cost = Cost(self.loss, self.f_scale)
        limits = Limits.of(
            self.max_iter, self.tolerance_grad, self.tolerance_change, self.tolerance_relative
        )
        return cost, limits, "least squares" if self.progress else None

    def _conclude_rows(self, state: FinalState) -> tuple[Tensor, ...]:
        """Take the last step of rows that have ended, and return their part of the result."""
        evaluator, point, v, noise, has_converged = state
        point = update(
            point, has_converged, Evaluator.take_last_step, evaluator, point, v, noise, owned=True
        )
        covariance, std_errors, unreliable = estimate_errors(evaluator, point, self.known_errors)
        gradient = evaluator.gradient(point)
        columns = point.x, point.residuals, gradient, point.cost, covariance, std_errors
        return *(values.to(point.x.dtype) for values in columns), unreliable


def _dtype_for_covariance(covariance: PerProblem, x: Tensor) -> torch.dtype:
    """Return x's dtype, unless a variance is out of its range, as the square of an error may be."""
    variances = covariance.diagonal()
    finite = variances[(variances > 0) & (variances < np.inf)]
    finfo = torch.finfo(x.dtype)
    is_in_range = ((finite >= finfo.tiny) & (finite <= finfo.max)).all()
    return x.dtype if is_in_range else widest_dtype(x.device)


def _active_mask(box: Box | None, x: Tensor) -> Tensor:
    """Return −1 for each variable at its lower bound, 1 for one at its upper, and otherwise 0."""
    if box is None:
        return torch.zeros_like(x, dtype=torch.int64)
    at_upper = (x >= box.inner_upper).long()
    return at_upper.masked_fill_(x <= box.inner_lower, -1)
