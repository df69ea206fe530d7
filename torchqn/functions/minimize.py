"""`minimize`: the optimizers behind a function call."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from torchqn.checks import Unnamed, check_count
from torchqn.compiler.replay import Compiler
from torchqn.device.eager import eager
from torchqn.device.space import real_size
from torchqn.functions.arguments import method_name, plain_name, starting_point
from torchqn.functions.bounds import bounds_of_minimum
from torchqn.functions.constraints import read_constraints
from torchqn.functions.loss import UserLoss
from torchqn.functions.minimization import Minimization
from torchqn.functions.sqp import SQP_OPTIONS
from torchqn.functions.translation import takes_scipys_arguments
from torchqn.implicit.solution import through_minimum
from torchqn.optimizers import BFGS, METHODS, Newton
from torchqn.optimizers.augmented_lagrangian import AugmentedLagrangian
from torchqn.optimizers.quasi_newton import QuasiNewton
from torchqn.problem.callables import OneFunction
from torchqn.problem.differences import Spacing
from torchqn.problem.outputs import as_tensor
from torchqn.result import Result, with_details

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
    loss_of.user, loss_of.spacing = user, Spacing.of(diff_step)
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
