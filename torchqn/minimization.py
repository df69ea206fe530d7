"""`minimize`, which puts the optimizers behind one function call.

It reads its arguments, and leaves the run to a `_Minimization`. That tries SQP where this saves
calls, and otherwise, or if SQP fails, runs an optimizer on a `_LossClosure`. Last, it checks the
derivatives against differences, since a wrong gradient can vanish where there is no minimum.
"""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np
import torch
from torch import Tensor

from torchqn.compiler import Compiler
from torchqn.constraints import (
    MOST_SQP_VARIABLES,
    SQP_OPTIONS,
    WRONG_GRADIENT,
    Constraint,
    SqpRun,
    constrained_optimality,
    describe_point,
    has_wrong_jacobian,
    read_constraints,
    with_values,
)
from torchqn.core.checks import DefaultString, check_count, user_stacklevel
from torchqn.core.device import eager, widest_dtype
from torchqn.core.result import ConstrainedResult, Iteration, Result, Status, with_details
from torchqn.core.vectors import Points, flatten, real_size, unflatten
from torchqn.derivatives import (
    FunctionOfX,
    GradientByDifferences,
    MinimumSteps,
    OneFunction,
    as_matrix,
    as_tensor,
    falls_along_unseen_variables,
    gradient_is_wrong,
    require_graph,
)
from torchqn.implicit import through_minimum
from torchqn.optimizers import (
    BFGS,
    METHODS,
    AugmentedLagrangian,
    Newton,
    OptimizerOptions,
    QuasiNewton,
)
from torchqn.scipy_compat import (
    bounds_of_minimum,
    method_name,
    plain_name,
    starting_point,
    takes_scipys_arguments,
    wrap_callback,
)

if TYPE_CHECKING:
    from typing_extensions import Unpack

_OPTIMIZERS: dict[str, Callable[..., QuasiNewton]] = {
    **{name.lower(): optimizer for name, optimizer in METHODS.items()},
    # In one variable the secant condition leaves only H = s/y, which is the secant method.
    "secant": BFGS,
    "newton-cg": partial(Newton, line_search_fn="trust_region"),
}
# If no method is named, it is BFGS up to so many variables, and L-BFGS beyond.
_DEFAULT_METHOD = DefaultString("bfgs")
_MOST_VARIABLES_FOR_BFGS = 1000
# SciPy's methods for constraints name no optimizer of ours, so they leave the choice to us.
_SCIPYS_CONSTRAINED_METHODS = ("slsqp", "trust-constr")
# Without constraints SQP is BFGS, so it may stand in for these methods of SciPy.
_SCIPYS_BFGS_METHODS = ("bfgs", "lbfgsb")
# With constraints, wrong derivatives can bring about these ends as well as a success.
_FAILURES_OF_WRONG_DERIVATIVES = (Status.INFEASIBLE, Status.SEARCH_FAILED)

# For `as_tensor`, so that a loss which is no tensor stays a double on the host.
_HOST_DOUBLE = torch.empty(0, dtype=torch.float64, device="cpu")

_NOT_DIFFERENTIABLE = (
    "differentiable=True does not work with constraints. Write them as bounds, or solve the "
    "equations of the optimum with root, whose solution has a gradient."
)
_INNER_OVER_METHOD = (
    "method={!r} has no effect, since inner names another optimizer. Leave one of the two out."
)
_WRONG_JAC = "The gradient from jac is not that of fun. Check its formulas, or leave it out."
_AUTOGRAD_ADVICE = (
    "Autograd does not see through math, float(), .item(), .detach() or torch.tensor([...]): write "
    "fun all in torch operations, or all in NumPy."
)
_MISSING_TERM = f"The loss has a slope that its gradient lacks. {_AUTOGRAD_ADVICE}"
_MISSING_VARIABLE = (
    f"The loss falls along a variable whose gradient is zero. {_AUTOGRAD_ADVICE} If it is written "
    "so, x0 is a saddle or a maximum: start elsewhere."
)


class MinimizeOptions(OptimizerOptions, total=False):
    """The keywords of `minimize` other than `method` and `constraints`, for type checkers."""

    # Its own.
    args: Any
    jac: Callable[..., Any] | bool | Literal["2-point", "3-point", "cs"] | None
    callback: Callable[..., Any] | None
    progress: bool
    differentiable: bool
    diff_step: Any

    # SciPy's, which `takes_scipys_arguments` translates.
    options: Mapping[str, Any] | None
    maxiter: float | None
    maxfun: float | None
    maxcor: int | None
    tol: float | None
    gtol: float | None
    ftol: float | None
    norm: float | None
    hess_inv0: Any
    disp: int | None
    verbose: int | None
    eps: Any
    finite_diff_rel_step: Any

    # SciPy's that have no effect.
    hess: object
    hessp: object
    xtol: object
    xrtol: object
    maxls: object
    iprint: object
    workers: object
    barrier_tol: object
    initial_trust_radius: object
    max_trust_radius: object
    eta: object
    inexact: object
    subproblem_maxiter: object
    initial_tr_radius: object
    initial_constr_penalty: object
    initial_barrier_parameter: object
    initial_barrier_tolerance: object
    sparse_jacobian: object
    factorization_method: object
    return_all: Literal[False]


# In SciPy's order the third argument is `args`, and more may follow by position.
@overload
def minimize(
    fun: Callable[..., Any],
    x0: Any,
    method: str | tuple[Any, ...] | None = ...,
    *in_scipys_order: Any,
    constraints: tuple[()] | None = ...,
    **options: "Unpack[MinimizeOptions]",
) -> Result[float]: ...


@overload
def minimize(
    fun: Callable[..., Any],
    x0: Any,
    method: str | tuple[Any, ...] | None = ...,
    *in_scipys_order: Any,
    constraints: object,
    **options: "Unpack[MinimizeOptions]",
) -> ConstrainedResult: ...


@eager  # type: ignore[misc]  # it is the decorator below that takes SciPy's arguments
@takes_scipys_arguments
def minimize(
    fun: Callable[..., Any],
    x0: Any,
    method: str | None = _DEFAULT_METHOD,
    *,
    args: Any = (),
    jac: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    progress: bool = False,
    max_iter: int = 10_000,
    differentiable: bool = False,
    diff_step: Any = None,
    **options: Any,
) -> Result[float]:
    """Find a local minimum of `fun(x, *args)`.

    It also takes [SciPy's arguments](migrating.md#scipys-arguments).

    Args:
        fun: Maps x, shaped like `x0`, to a scalar. One written for NumPy
            [gets NumPy](migrating.md#functions-written-for-numpy).
        x0: A tensor of any shape, a NumPy array, a list or a number. It is left as it is.
            Lists, numbers and integers become float64.
        method: An optimizer's name in any letter case, "L-BFGS-B", "newton-cg", or for one
            variable "secant". If none is named it is "bfgs", and beyond 1,000 variables "lbfgs".
        args: Further arguments for `fun` and `jac`.
        jac: A function that gives the gradient, or True if `fun` returns it too. By default it
            comes from autograd, or for NumPy from differences.
        constraints: A `Constraint` or a list of them; or SciPy's dicts, `LinearConstraint` and
            `NonlinearConstraint`. A small problem is [solved by SQP](constraints.md). A named
            `method` is the inner one of `AugmentedLagrangian`.
        callback: Called with a copy of x after each iteration. Returning True, or raising
            StopIteration, stops the run. As in SciPy, one whose argument is named
            `intermediate_result` gets an object with `x`, `fun`, `nit` and `nfev`, and one that
            needs two arguments gets x and that object.
        progress: Show a progress bar.
        max_iter: The most iterations.
        differentiable: Give `x` a gradient with respect to every tensor that `fun` uses, whether
            passed or closed over, and to the bounds.
        diff_step: The shortest step of a difference, as a share of its variable. By default each
            step is adapted to the function and its noise.
        **options: For the optimizer, such as `bounds`, `tolerance_grad`, `h0` or `compile`. The
            bounds may also be a list with a pair (min, max) for each variable.

    Returns:
        A `Result` whose `x` and `grad` are tensors shaped like `x0`. With constraints it is a
        `ConstrainedResult`, which has the `multipliers` and the `violation` too.

    Examples:
        >>> import torchqn
        >>> def loss(x):
        ...     return (x[0] - 1) ** 2 + (x[1] - 2) ** 2
        >>> result = torchqn.minimize(loss, [0.0, 0.0])
        >>> result.success, result.x.round(decimals=4).tolist()
        (True, [1.0, 2.0])
        >>> budget = torchqn.Constraint(lambda x: x.sum(), upper=2)
        >>> result = torchqn.minimize(loss, [0.0, 0.0], constraints=budget)
        >>> result.x.round(decimals=4).tolist(), round(result.multipliers[0].item(), 4)
        ([0.5, 1.5], 1.0)
    """
    x = starting_point(x0).requires_grad_()
    is_named = not (
        method is None
        or method is _DEFAULT_METHOD
        or str(method).lower() in _SCIPYS_CONSTRAINED_METHODS
    )
    if not is_named:
        wants_bfgs = options.get("history_size") or str(options.get("h0")) == "hessian"
        method = "bfgs" if real_size(x) <= _MOST_VARIABLES_FOR_BFGS or wants_bfgs else "lbfgs"
    name = method_name(method, _OPTIMIZERS)
    if name == "secant" and (x.numel() != 1 or x.is_complex()):
        raise ValueError("method='secant' is for one real variable. Use 'bfgs' for more.")
    if "bounds" in options:
        options["bounds"] = bounds_of_minimum(options["bounds"], x)
    bounds = options.get("bounds")
    trial_errors = options.get("trial_errors")

    sign = -1 if options.get("maximize") else 1
    user = FunctionOfX(fun, x0, args, jac, differentiable=differentiable, is_loss=True)

    def signed_loss(point: Tensor) -> Tensor:
        return sign * as_tensor(user(point), point.real)

    loss = OneFunction(signed_loss, x.detach().clone(), bounds, trial_errors)
    loss.user = user
    loss.spacing = MinimumSteps.of(diff_step)
    compiler = Compiler.if_asked(options.get("compile", False))
    if compiler:
        options["compile"] = loss.is_compilable(compiler)

    constraints = read_constraints(constraints, x0, x.detach(), bounds, trial_errors)
    if constraints and differentiable:
        raise ValueError(_NOT_DIFFERENTIABLE)
    optimizer: QuasiNewton | AugmentedLagrangian
    if constraints:
        inner = _OPTIMIZERS[name]
        if is_named and options.get("inner", inner) is not inner:
            warnings.warn(_INNER_OVER_METHOD.format(method), UserWarning, user_stacklevel())
        optimizer = AugmentedLagrangian([x], **{"inner": inner, **options})
    else:
        optimizer = _OPTIMIZERS[name]([x], **options)
    # With constraints, a named method is meant as the inner one, and so rules out SQP.
    sqp_may_stand_in = not constraints and plain_name(method) in _SCIPYS_BFGS_METHODS
    may_use_sqp = (not is_named or sqp_may_stand_in) and options.keys() <= SQP_OPTIONS

    run = _Minimization(optimizer, user, loss, constraints, callback)
    result, details = run.finish(check_count("max_iter", max_iter, least=0), progress, may_use_sqp)
    if differentiable:
        result = through_minimum(loss, result, torch.sum, sign)
    return with_details(result, **details)


class _Minimization:
    """One call of `minimize`: it chooses who solves the problem, and checks what is found."""

    def __init__(
        self,
        optimizer: QuasiNewton | AugmentedLagrangian,
        user: FunctionOfX,
        loss: OneFunction,
        constraints: list[Constraint],
        callback: Callable[..., Any] | None,
    ) -> None:
        """`user` is the loss as it was given, and `loss` has the sign that is minimised."""
        options = optimizer.internals.options
        assert options is not None
        self._optimizer = optimizer
        self._options = options
        self._user = user
        self._loss = loss
        self._constraints = constraints
        self._callback = callback
        self._sign = -1 if options.maximize else 1
        self._x: Tensor = optimizer.param_groups[0]["params"][0]
        # Its counts stay zero if it never runs.
        self._sqp = SqpRun(user, loss, constraints, options)

    def finish(
        self, max_iter: int, progress: bool, may_use_sqp: bool
    ) -> tuple[Result[float], dict[str, Any]]:
        """Run to the end. Return the result, and the details that SciPy's results have too."""
        sqp = self._sqp
        result = None
        if may_use_sqp and self._suits_sqp():
            result = sqp.finish(max_iter, self._callback, progress)
            self._x.data.copy_(unflatten(sqp.x, self._x))
        # Where SQP has failed, an optimizer can settle a kink. But it would fail on a wrong `jac`
        # too, and slowly.
        fault = None
        if result is None or result.status is Status.SEARCH_FAILED:
            if result is not None and sqp.has_supplied_derivatives:
                fault = self._fault_in_derivatives(result)
            if result is None or fault is None:
                result = self._run_optimizer(max_iter - sqp.n_iter, progress)
        fault = fault or self._fault_in_derivatives(result)
        if fault is not None:
            result = replace(result, status=Status.SEARCH_FAILED, success=False, message=fault)

        details: dict[str, Any] = {"njev": result.n_eval + sqp.n_slopes}
        if isinstance(result, ConstrainedResult):
            details["optimality"] = constrained_optimality(
                result, self._loss, self._sign, self._constraints
            )
        assert result.grad is not None
        result = replace(
            result,
            x=unflatten(result.x, self._x),
            grad=unflatten(result.grad, self._x),
            n_iter=result.n_iter + sqp.n_iter,
            n_eval=result.n_eval + sqp.n_eval + self._loss.n_eval,
        )
        return result, details

    def _suits_sqp(self) -> bool:
        """Return whether the problem is small, and has constraints or needs differences.

        SQP takes no gradient at a trial point, which saves many calls of a NumPy function.
        """
        if self._loss.x0.shape[1] > MOST_SQP_VARIABLES:
            return False
        if self._constraints:
            return True
        if self._user.has_derivatives or self._user.has_tensors:
            return False
        # One call shows whether it is written for NumPy.
        self._user(self._loss.shaped_like_start(self._loss.x0).requires_grad_())
        self._user.extra_calls += 1
        return self._user.is_numpy

    def _run_optimizer(self, max_iter: int, progress: bool) -> Result[float]:
        x = self._x
        keeps_graph = not self._constraints and self._options.starts_from_hessian
        differences = GradientByDifferences(self._user, self._loss)
        closure = _LossClosure(self._user, x, differences, keeps_graph)

        def loss_and_constraints() -> tuple[Tensor, list[Constraint]]:
            return closure.loss_with_graph(), with_values(self._constraints, x)

        self._register_callback()
        chosen: Callable[[], Any] = loss_and_constraints if self._constraints else closure
        result = self._optimizer.solve(chosen, max_iter, progress)
        x.grad = None
        return result

    def _register_callback(self) -> None:
        """Have the optimizer call the user's callback, with counts that include those of SQP."""
        x = self._x.detach()
        entries: dict[str, Any] = {}

        def describe() -> dict[str, Any]:
            if self._constraints:
                entries.update(describe_point(self._loss, self._sign, self._constraints, x))
            calls = self._optimizer.state[self._x]["func_evals"] + self._sqp.n_eval
            return {**entries, "nfev": calls + self._loss.n_eval}

        hook = wrap_callback(self._callback, self._loss, describe)
        if hook is None:
            return

        def after_iteration(_: Any, iteration: Iteration) -> bool:
            entries.update(fun=iteration.loss, nit=self._sqp.n_iter + iteration.n_iter)
            return hook(flatten(x))

        self._optimizer.register_iteration_hook(after_iteration)

    def _fault_in_derivatives(self, result: Result[float]) -> str | None:
        """Return a message if the derivatives on which the result's status rests are wrong."""
        user = self._user
        loss = self._loss
        if isinstance(result, ConstrainedResult):
            needs_check = result.success or result.status in _FAILURES_OF_WRONG_DERIVATIVES
        else:
            needs_check = result.success and self._optimizer.internals.ranks.size == 1
        if not needs_check:
            return None

        assert result.grad is not None
        value = result.x.new_full((1,), self._sign * float(result.fun))
        end = Points(result.x[None], value, self._sign * result.grad[None])
        is_by_differences = user.is_numpy and not user.has_derivatives
        is_wrong = not is_by_differences and gradient_is_wrong(loss, end)
        if isinstance(result, ConstrainedResult):
            is_wrong = is_wrong or has_wrong_jacobian(result, loss, self._constraints)
            return WRONG_GRADIENT if is_wrong else None
        if is_wrong:
            return _WRONG_JAC if user.has_derivatives else _MISSING_TERM
        every_row = loss.rows == 0
        if bool(falls_along_unseen_variables(loss, end, every_row)):
            return _MISSING_VARIABLE
        return None


class _LossClosure:
    """The user's `fun` as the closure of an optimizer, whose one parameter is x.

    The gradient is the user's own, or for NumPy that by differences, or else autograd's.
    """

    def __init__(
        self, user: FunctionOfX, x: Tensor, differences: GradientByDifferences, keeps_graph: bool
    ) -> None:
        """With `keeps_graph`, the optimizer can take second derivatives of the loss."""
        self._user = user
        self._x = x
        self._differences = differences
        self._keeps_graph = keeps_graph
        self._has_started = False

    def __call__(self) -> Any:
        """Return the loss, and leave its gradient in `x.grad`."""
        user = self._user
        x = self._x
        loss = user(x.detach().clone() if user.has_derivatives else x)
        if user.has_derivatives or user.is_numpy:
            loss, x.grad = self._gradient_without_autograd(loss)
            return loss
        if self._has_started and not getattr(loss, "requires_grad", False):
            return loss  # a constant, by which fun refuses a trial point
        require_graph(loss)
        self._has_started = True
        if loss.numel() == 1 and not loss.is_complex():  # or else the optimizer says what is wrong
            # Unlike backward(), this leaves the gradients of fun's other tensors alone.
            (x.grad,) = torch.autograd.grad(
                loss, x, retain_graph=self._keeps_graph, allow_unused=True
            )
        return loss

    def loss_with_graph(self) -> Tensor:
        """Return the loss for `AugmentedLagrangian`: with autograd's graph, or its tangent's."""
        user = self._user
        loss = user(self._x.detach().clone() if user.has_derivatives else self._x)
        x = flatten(self._x)
        if not (user.has_derivatives or user.is_numpy):
            # The loss is a constant, with no graph, if only a feasible point is asked for.
            return as_tensor(loss, x) + 0 * x[0]
        value, gradient = self._gradient_without_autograd(loss)
        return value.to(x.device, widest_dtype(x.device)) + flatten(gradient) @ (x - x.detach())

    def _gradient_without_autograd(self, output: Any) -> tuple[Tensor, Tensor]:
        """Return fun's output as a tensor, and the gradient from `jac` or from differences."""
        x = self._x.detach()
        if isinstance(output, int | float):
            output = np.float64(output)
        loss = as_tensor(output, _HOST_DOUBLE).detach()
        if loss.numel() != 1 or loss.is_complex() or not bool(loss.isfinite()):
            return loss, torch.zeros_like(x)  # the optimizer says what is wrong, or steps back
        if self._user.has_derivatives:
            gradient = as_matrix(self._user.derivatives(x.clone()), 1, flatten(x)[None])
        else:
            gradient = self._differences.central(x, loss)
        return loss, unflatten(gradient, x)
