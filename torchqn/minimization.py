"""`minimize`: the optimizers behind a function call.

One call of `minimize`: choosing who solves the problem, and checking what is found.

The `fun` of `minimize`, as the closure of an optimizer.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchqn.compiler import Compiler
from torchqn.constraints import (
    MOST_VARIABLES,
    SQP_OPTIONS,
    WRONG_GRADIENT,
    Constraint,
    SqpRun,
    describe_point,
    has_wrong_jacobian,
    optimality,
    read_constraints,
    with_values,
)
from torchqn.core.checks import Unnamed, check_count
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
    falls_unseen,
    has_other_slope,
    require_graph,
)
from torchqn.implicit import through_minimum
from torchqn.optimizers import BFGS, METHODS, AugmentedLagrangian, Newton, QuasiNewton
from torchqn.scipy_compat import (
    bounds_of_minimum,
    hook_of,
    method_name,
    plain_name,
    starting_point,
    takes_scipys_arguments,
)

_HOST = torch.empty(0, dtype=torch.float64, device="cpu")  # where any float is a double


class UserLoss(FunctionOfX):
    """As in SciPy, the loss may come in a list of one."""

    def __call__(self, x: Tensor, *rows: Tensor) -> Any:
        output = super().__call__(x, *rows)
        while isinstance(output, list | tuple) and len(output) == 1:
            output = output[0]
        return output


@dataclass
class LossClosure:
    """Leaves the gradient in `x.grad`: the user's own, that by differences, or autograd's."""

    user: FunctionOfX
    x: Tensor
    by_differences: GradientByDifferences
    keeps_graph: bool
    _has_started = False

    def __call__(self) -> Any:
        loss = self._loss()
        if not (self.user.has_derivatives or self.user.is_numpy):
            return self._by_autograd(loss)
        loss, self.x.grad = self._with_gradient(loss)
        return loss

    def followed(self) -> Tensor:
        """The loss with a graph: autograd's own, or else that of its tangent."""
        loss, x = self._loss(), flatten(self.x)
        if not (self.user.has_derivatives or self.user.is_numpy):
            return as_tensor(loss, x) + 0 * x[0]  # a constant, if only feasibility is asked for
        loss, gradient = self._with_gradient(loss)
        return loss.to(x.device, widest_dtype(x.device)) + flatten(gradient) @ (x - x.detach())

    def _loss(self) -> Any:
        return self.user(self.x.detach().clone() if self.user.has_derivatives else self.x)

    def _with_gradient(self, output: Any) -> tuple[Tensor, Tensor]:
        x, is_number = self.x.detach(), isinstance(output, int | float)
        loss = as_tensor(np.float64(output) if is_number else output, _HOST).detach()
        if loss.numel() != 1 or loss.is_complex() or not bool(loss.isfinite()):
            return loss, torch.zeros_like(x)  # the optimizer says what is wrong, or steps back
        if not self.user.has_derivatives:
            return loss, unflatten(self.by_differences.central(x, loss), x)
        return loss, unflatten(as_matrix(self.user.derivatives(x.clone()), 1, flatten(x)[None]), x)

    def _by_autograd(self, loss: Any) -> Any:
        if self._has_started and not getattr(loss, "requires_grad", False):
            return loss  # a constant, by which fun refuses a trial point
        loss, self._has_started = require_graph(loss), True
        if loss.numel() == 1 and not loss.is_complex():  # else the optimizer says what is wrong
            # Unlike backward(), this leaves the gradients of fun's other tensors alone.
            options: dict[str, Any] = {"retain_graph": self.keeps_graph, "allow_unused": True}
            (self.x.grad,) = torch.autograd.grad(loss, self.x, **options)
        return loss


_WRONG_GRADIENT = "The gradient from jac is not that of fun. Check its formulas, or leave it out."
_BLIND = (
    "Autograd does not see through math, float(), .item(), .detach() or torch.tensor([...]): write "
    "fun all in torch operations, or all in NumPy."
)
_HIDDEN_TERM = f"The loss has a slope that its gradient lacks. {_BLIND}"
_UNSEEN = (
    f"The loss falls along a variable whose gradient is zero. {_BLIND} If it is written so, x0 is "
    "a saddle or a maximum: start elsewhere."
)


class Minimization:
    """Tries SQP where that saves calls, and otherwise, or after that, runs the optimizer."""

    def __init__(
        self,
        optimizer: QuasiNewton | AugmentedLagrangian,
        user: FunctionOfX,
        loss_of: OneFunction,
        constraints: list[Constraint],
        callback: Callable[..., Any] | None,
    ) -> None:
        """`user` is the loss as it was given, and `loss_of` has the sign that is minimised."""
        self._optimizer = optimizer
        self._user = user
        self._loss_of = loss_of
        self._constraints = constraints
        self._callback = callback
        options = optimizer.internals.options
        assert options is not None
        self._options = options
        self.sign = -1 if options.maximize else 1
        self._x: Tensor = optimizer.param_groups[0]["params"][0]
        self._attempt = SqpRun(user, loss_of, constraints, options)

    def finish(
        self, max_iter: int, progress: bool, may_use_sqp: bool
    ) -> tuple[Result, dict[str, Any]]:
        """Return the result, and the details that SciPy's results have too."""
        attempt = self._attempt
        result = None
        if may_use_sqp and self._suits_sqp():
            result = attempt.finish(max_iter, self._callback, progress)
            self._x.data.copy_(unflatten(attempt.x, self._x))
        if result is None or self._is_worth_another_method(result):
            result = self._by_optimizer(max_iter - attempt.n_iter, progress)
        if (message := self._fault(result)) is not None:
            result = replace(result, status=Status.SEARCH_FAILED, success=False, message=message)
        details: dict[str, Any] = {"njev": result.n_eval + attempt.n_slopes}
        if isinstance(result, ConstrainedResult):
            problem = self._loss_of, self.sign, self._constraints
            details["optimality"] = optimality(result, *problem)
        assert result.grad is not None
        whole = replace(
            result,
            x=unflatten(result.x, self._x),
            grad=unflatten(result.grad, self._x),
            n_iter=result.n_iter + attempt.n_iter,
            n_eval=result.n_eval + attempt.n_eval + self._loss_of.n_eval,
        )
        return whole, details

    def _suits_sqp(self) -> bool:
        """Without constraints it pays only for differences, since it takes none at a trial."""
        loss_of = self._loss_of
        if loss_of.x0.shape[1] > MOST_VARIABLES:
            return False
        if self._constraints:
            return True
        if self._user.has_derivatives or self._user.has_tensors:
            return False
        self._user(loss_of.as_given(loss_of.x0).requires_grad_())  # which shows its kind
        self._user.extra_calls += 1
        return self._user.is_numpy

    def _is_worth_another_method(self, result: Result) -> bool:
        """An optimizer can settle a kink, but it would fail on a wrong `jac` too, and slowly."""
        if result.status is not Status.SEARCH_FAILED:
            return False
        return not (self._attempt.has_supplied_derivatives and self._fault(result))

    def _by_optimizer(self, max_iter: int, progress: bool) -> Result:
        x = self._x
        gradient = GradientByDifferences(self._user, self._loss_of)
        self._register_callback()
        closure: Callable[[], Any]
        if self._constraints:
            loss = LossClosure(self._user, x, gradient, keeps_graph=False).followed

            def closure() -> tuple[Tensor, list[Constraint]]:
                return loss(), with_values(self._constraints, x)

        else:
            keeps_graph = self._options.starts_from_hessian
            closure = LossClosure(self._user, x, gradient, keeps_graph)
        result = self._optimizer.solve(closure, max_iter, progress)
        x.grad = None
        return result

    def _register_callback(self) -> None:
        x = self._x.detach()
        entries: dict[str, Any] = {}

        def describe() -> dict[str, Any]:
            if self._constraints:
                problem = self._loss_of, self.sign, self._constraints
                entries.update(describe_point(*problem, x))
            calls = self._optimizer.state[self._x]["func_evals"] + self._attempt.n_eval
            return {**entries, "nfev": calls + self._loss_of.n_eval}

        hook = hook_of(self._callback, self._loss_of, describe)
        if hook is None:
            return

        def after_iteration(_: Any, iteration: Iteration) -> bool:
            entries.update(fun=iteration.loss, nit=self._attempt.n_iter + iteration.n_iter)
            return hook(flatten(x))

        self._optimizer.register_iteration_hook(after_iteration)

    def _fault(self, result: Result) -> str | None:
        """Return what is wrong with the derivatives on which the result's verdict rests."""
        if isinstance(result, ConstrainedResult):
            if not (result.success or result.status in (Status.INFEASIBLE, Status.SEARCH_FAILED)):
                return None
            is_wrong = self._has_wrong_gradient(result)
            if is_wrong or has_wrong_jacobian(result, self._loss_of, self._constraints):
                return WRONG_GRADIENT
            return None
        if not result.success or self._optimizer.internals.ranks.size > 1:
            return None
        if self._has_wrong_gradient(result):
            return _WRONG_GRADIENT if self._user.has_derivatives else _HIDDEN_TERM
        is_unseen = falls_unseen(self._loss_of, self._as_rows(result), self._loss_of.rows == 0)
        return _UNSEEN if bool(is_unseen) else None

    def _has_wrong_gradient(self, result: Result) -> bool:
        is_by_differences = self._user.is_numpy and not self._user.has_derivatives
        return not is_by_differences and has_other_slope(self._loss_of, self._as_rows(result))

    def _as_rows(self, result: Result) -> Points:
        """Return its point, with the sign that is minimised."""
        assert result.grad is not None
        loss = result.x.new_full((1,), self.sign * float(result.fun))
        return Points(result.x[None], loss, self.sign * result.grad[None])


_METHODS: dict[str, Callable[..., QuasiNewton]] = {
    **{name.lower(): kind for name, kind in METHODS.items()},
    # In one variable the secant condition leaves only H = s/y, which is the secant method.
    "secant": BFGS,
    "newton-cg": partial(Newton, line_search_fn="trust_region"),
}
_FOR_CONSTRAINTS = "slsqp", "trust-constr"
_OF_SCIPY = "bfgs", "lbfgsb"
_BY_SIZE, _MOST_DENSE = Unnamed("bfgs"), 1000

_NO_GRADIENT = (
    "differentiable=True does not work with constraints. Write them as bounds, or solve the "
    "equations of the optimum with root, whose solution has a gradient."
)


@eager
@takes_scipys_arguments
def minimize(
    fun: Callable[..., Any],
    x0: Any,
    method: str | None = _BY_SIZE,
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
) -> Result:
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
        A `Result` whose `x` and `grad` are tensors shaped like `x0`. With constraints it has
        the `multipliers` and the `violation` too.
    """
    x = starting_point(x0).requires_grad_()
    is_named = not (method is None or method is _BY_SIZE or str(method).lower() in _FOR_CONSTRAINTS)
    if not is_named:
        wants_bfgs = options.get("history_size") or str(options.get("h0")) == "hessian"
        method = "bfgs" if real_size(x) <= _MOST_DENSE or wants_bfgs else "lbfgs"
    name = method_name(method, _METHODS)
    if name == "secant" and (x.numel() != 1 or x.is_complex()):
        raise ValueError("method='secant' is for one real variable. Use 'bfgs' for more.")
    if "bounds" in options:
        options["bounds"] = bounds_of_minimum(options["bounds"], x)
    sign = -1 if options.get("maximize") else 1
    user = UserLoss(fun, x0, args, jac, None, differentiable)
    given = options.get("bounds"), options.get("trial_errors")
    loss_of = OneFunction(
        lambda at: sign * as_tensor(user(at), at.real), x.detach().clone(), *given
    )
    loss_of.user, loss_of.spacing = user, MinimumSteps.of(diff_step)
    if compiler := Compiler.if_asked(options.get("compile", False)):
        options["compile"] = loss_of.suits(compiler)
    constraints = read_constraints(constraints, x0, x.detach(), given)
    if constraints and differentiable:
        raise ValueError(_NO_GRADIENT)
    kind = partial(AugmentedLagrangian, inner=_METHODS[name]) if constraints else _METHODS[name]
    run = Minimization(kind([x], **options), user, loss_of, constraints, callback)
    # With constraints a named method is the inner one, and without them SQP is BFGS.
    is_open = not is_named or (not constraints and plain_name(method) in _OF_SCIPY)
    may_use_sqp = is_open and options.keys() <= SQP_OPTIONS
    result, details = run.finish(check_count("max_iter", max_iter, least=0), progress, may_use_sqp)
    if differentiable:
        result = through_minimum(loss_of, result, torch.sum, sign)
    return with_details(result, **details)
