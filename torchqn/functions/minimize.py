"""`minimize`: the optimizers behind a function call."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchqn.checks import Unnamed
from torchqn.compiler.replay import Compiler
from torchqn.device.eager import eager
from torchqn.device.space import Rows, flatten, real_size, unflatten
from torchqn.functions.arguments import hook_of, method_name, starting_point
from torchqn.functions.bounds import bounds_of_minimum
from torchqn.functions.constraints import read_constraints, solve_constrained
from torchqn.functions.loss import LossClosure
from torchqn.functions.translation import takes_scipys_arguments
from torchqn.implicit.solution import through_minimum
from torchqn.optimizers import BFGS, METHODS, Newton
from torchqn.optimizers.augmented_lagrangian import AugmentedLagrangian
from torchqn.optimizers.quasi_newton import QuasiNewton
from torchqn.problem.callables import OneFunction
from torchqn.problem.differences import Spacing
from torchqn.problem.gradient import Gradient
from torchqn.problem.outputs import as_tensor
from torchqn.problem.supplied import FunctionOfX
from torchqn.problem.unseen import falls_unseen, has_other_slope
from torchqn.result import Result, Status

_METHODS: dict[str, Callable[..., QuasiNewton]] = {
    **{name.lower(): kind for name, kind in METHODS.items()},
    # In one variable the secant condition leaves only H = s/y, which is the secant method.
    "secant": BFGS,
    "newton-cg": partial(Newton, line_search_fn="trust_region"),
}
_FOR_CONSTRAINTS = "slsqp", "trust-constr"
_BY_SIZE, _MOST_DENSE = Unnamed("bfgs"), 1000

_WRONG_GRADIENT = "The gradient from jac is not that of fun. Check its formulas, or leave it out."
_NO_GRADIENT = (
    "differentiable=True does not work with constraints. Write them as bounds, or solve the "
    "equations of the optimum with root, whose solution has a gradient."
)
_BLIND = (
    "Autograd does not see through math, float(), .item(), .detach() or torch.tensor([...]): write "
    "fun all in torch operations, or all in NumPy."
)
_HIDDEN_TERM = f"The loss has a slope that its gradient lacks. {_BLIND}"
_UNSEEN = (
    f"The loss falls along a variable whose gradient is zero. {_BLIND} If it is written so, x0 is "
    "a saddle or a maximum: start elsewhere."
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
    callback: Callable[[Tensor], Any] | None = None,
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
            `NonlinearConstraint`. `method` is then the inner one of `AugmentedLagrangian`.
        callback: Called with a copy of x after each iteration. Returning True, or raising
            StopIteration, stops the run.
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
    if method is None or method is _BY_SIZE or str(method).lower() in _FOR_CONSTRAINTS:
        wants_bfgs = options.get("history_size") or str(options.get("h0")) == "hessian"
        method = "bfgs" if real_size(x) <= _MOST_DENSE or wants_bfgs else "lbfgs"
    name = method_name(method, _METHODS)
    if name == "secant" and (x.numel() != 1 or x.is_complex()):
        raise ValueError("method='secant' is for one real variable. Use 'bfgs' for more.")
    if "bounds" in options:
        options["bounds"] = bounds_of_minimum(options["bounds"], x)
    sign, user = (
        -1 if options.get("maximize") else 1,
        FunctionOfX(fun, x0, args, jac, None, differentiable),
    )
    given = options.get("bounds"), options.get("trial_errors")
    loss_of = OneFunction(
        lambda at: sign * as_tensor(user(at), at.real), x.detach().clone(), *given
    )
    loss_of.user, loss_of.spacing = user, Spacing.of(diff_step)
    if compiler := Compiler.if_asked(options.get("compile", False)):
        options["compile"] = loss_of.suits(compiler)
    hook = hook_of(callback, loss_of)
    if constraints := read_constraints(constraints, x0, x.detach(), given):
        if differentiable:
            raise ValueError(_NO_GRADIENT)
        outer = AugmentedLagrangian([x], _METHODS[name], **options)
        if hook:
            outer.register_iteration_hook(lambda *_: hook(flatten(x.detach())))
        followed = LossClosure(user, x, Gradient(user, loss_of), keeps_graph=False).followed
        return solve_constrained(outer, followed, constraints, loss_of, sign, max_iter, progress)
    optimizer = _METHODS[name]([x], **options)
    chosen = optimizer.internals.options
    closure = LossClosure(
        user, x, Gradient(user, loss_of), bool(chosen and chosen.starts_from_hessian)
    )
    if hook:
        optimizer.register_iteration_hook(lambda *_: hook(flatten(x.detach())))
    result, x.grad = optimizer.solve(closure, max_iter, progress), None
    grad, loss = result.grad, sign * float(result.fun)
    assert grad is not None
    if result.success and optimizer.internals.ranks.size == 1:
        at = Rows(result.x[None], result.x.new_full((1,), loss), grad[None])
        failed = partial(replace, result, status=Status.SEARCH_FAILED, success=False)
        is_exact = user.has_derivatives or not user.is_numpy
        if is_exact and has_other_slope(loss_of, at._replace(grad=sign * at.grad)):
            result = failed(message=_WRONG_GRADIENT if user.has_derivatives else _HIDDEN_TERM)
        elif bool(falls_unseen(loss_of, at, loss_of.rows == 0)):
            result = failed(message=_UNSEEN)
    n_eval = result.n_eval + loss_of.n_eval
    result = replace(result, x=x.detach(), grad=unflatten(grad, x), n_eval=n_eval)
    return through_minimum(loss_of, result, torch.sum, sign) if differentiable else result
