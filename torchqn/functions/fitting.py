"""What `least_squares`, its batch form and `curve_fit` share: run the rows, and report on them."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchqn.checks import level_of_caller
from torchqn.compiler.replay import Compiler
from torchqn.device.precision import widest_dtype
from torchqn.driver import Batch, Limits, Run
from torchqn.functions.arguments import batch_statuses
from torchqn.functions.callbacks import hook_of
from torchqn.implicit.solution import through_minimum
from torchqn.methods.squares.iteration import DampedGaussNewton, Ending
from torchqn.methods.squares.robust import Cost
from torchqn.methods.squares.start import Start
from torchqn.methods.squares.uncertainty import errors_of
from torchqn.problem.box import Box, unblocked
from torchqn.problem.callables import BatchFunction, GivenFunction, OneFunction
from torchqn.problem.differences import Spacing
from torchqn.problem.kinds import UserFunction
from torchqn.problem.supplied import FunctionOfX
from torchqn.result import BatchFit, Fit, ending, with_details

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

    def fit_one(self, user: FunctionOfX, start: Tensor) -> Fit:
        function = OneFunction(user, start, *self.setting)
        if user.has_derivatives:
            function.take_derivatives_from(user.derivatives)
        return self.alone(function, user, is_whole_result=True)

    def fit_rows(self, user: FunctionOfX, start: Tensor, batch_args: Any) -> BatchFit:
        return self.together(BatchFunction(user, start, batch_args, *self.setting), user)

    @property
    def setting(self) -> tuple[Any, Any, bool]:
        return self.bounds, self.trial_errors, True

    def alone(
        self, function: OneFunction, user: UserFunction, is_whole_result: bool = False
    ) -> Fit:
        """Unless it `is_whole_result`, the caller needs the covariance, and not J."""
        cost, limits, bar = self._prepare(function, user)
        with torch.no_grad(), function.precision:
            method = Start(function, cost, self.max_memory, _CURE, is_whole_result).alone()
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
        fit = Fit(*point, run.n_iter, function.n_eval, *ending(status), *found)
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

    def together(self, function: GivenFunction, user: UserFunction) -> BatchFit:
        cost, limits, bar = self._prepare(function, user)
        hook = hook_of(self.callback, function)
        chunks = Start(function, cost, self.max_memory, "Split the batch").chunks()
        with torch.no_grad(), function.precision:
            code, n_iter, found = Batch(chunks, self._conclude, function, limits).finish(hook, bar)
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
        fits = BatchFit(*point, n_iter, function.calls, *statuses, value, spread, errors)
        return through_minimum(function, fits, cost) if self.differentiable else fits

    def _conclude(self, ended: Ending) -> tuple[Tensor, ...]:
        x, residuals, cost, *_ = site = ended.polished()
        spread, errors, rough = errors_of(ended.evaluator, site, self.known_errors)
        found = x, residuals, ended.evaluator.gradient(site), cost, spread, errors
        return *(values.to(x.dtype) for values in found), rough

    def _prepare(
        self, function: GivenFunction, user: UserFunction
    ) -> tuple[Cost, Limits, str | None]:
        function.user, function.spacing = user, Spacing.of(self.diff_step)
        function.compile_by(Compiler.if_asked(self.compile))
        tolerances = self.tolerance_grad, self.tolerance_change, self.tolerance_relative
        bar = "least squares" if self.progress else None
        return Cost(self.loss, self.f_scale), Limits.of(self.max_iter, *tolerances), bar


def _describe(function: OneFunction, method: DampedGaussNewton, run: Run) -> dict[str, Any]:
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
