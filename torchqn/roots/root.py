"""`root`: Newton's method, and secant methods that fall back on it."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torchqn.compiler import Compiler
from torchqn.core.checks import (
    Unnamed,
    check_choice,
    check_count,
    check_tolerance,
    options_of,
    refuse_unknown,
)
from torchqn.core.device import eager, fits_in_memory, require_memory
from torchqn.core.errors import TrialErrors
from torchqn.core.loop import Limits, Run
from torchqn.core.result import Result, Status, ending, with_details
from torchqn.core.vectors import flatten
from torchqn.derivatives import FunctionOfX, MinimumSteps, OneFunction, as_tensor, join_values
from torchqn.fit import Cost, FitSetup
from torchqn.implicit import through_root
from torchqn.linalg import GMRES_VECTORS, MatrixProduct
from torchqn.roots.iteration import RootIteration, Setting
from torchqn.roots.linear import ByProducts, Whole
from torchqn.roots.secants import (
    MIXTURES,
    Broyden,
    LimitedInverse,
    Mixing,
    Sample,
    Secants,
    broyden1,
    broyden2,
    sample,
)
from torchqn.scipy_compat import (
    NecessaryTolerance,
    hook_of,
    method_name,
    plain_name,
    shaped_or_flat,
    starting_point,
    takes_scipys_arguments,
)

_METHODS = "newton", "secant", "broyden1", "broyden2", "anderson", "krylov"
_OF_MINPACK = "hybr", "lm"
# In one variable, both of Broyden's updates are the secant method.
_UPDATES = {"secant": broyden2, "broyden1": broyden1, "broyden2": broyden2}
_BY_SIZE, _MOST_DENSE = Unnamed("newton"), 2500
_MOST_AT_NEED = 10_000
_ANDERSONS_PAIRS = 20
_FIT_ITERATIONS = 100
_UNSOLVED = (
    "The Krylov method could not solve for a Newton step. If the system has a root, pass a "
    "preconditioner, scale the equations alike, use float64, or try method='newton'."
)


@eager
@takes_scipys_arguments
def root(
    fun: Callable[..., Any],
    x0: Any,
    method: str | None = _BY_SIZE,
    *,
    args: Any = (),
    jac: Any = None,
    callback: Callable[..., Any] | None = None,
    progress: bool = False,
    max_iter: int = 1000,
    tolerance: float | None = None,
    multiplicity: float = 1,
    j0: str | float | None = None,
    history_size: int | None = None,
    preconditioner: Callable[..., Any] | None = None,
    max_memory: float | None = None,
    trial_errors: TrialErrors = None,
    differentiable: bool = False,
    compile: bool = False,
    diff_step: Any = None,
    **unknown: Any,
) -> Result:
    """Solve `fun(x, *args) = 0`. There may be more or fewer equations than unknowns.

    Steps lower the norm of the residual, and success means that each residual is lost in its own
    rounding. Where there is no root nearby, the run ends at a least-squares point with
    `Status.NO_ROOT`. It also takes [SciPy's arguments](migrating.md#scipys-arguments).

    Args:
        fun: Maps x, shaped like `x0`, to residuals or a list of them, in torch or in NumPy.
        x0: A tensor of any shape, a NumPy array, a list or a number. It is left as it is.
        method: "newton"; "broyden1" or "broyden2", which take O(n²) an iteration and compute
            a Jacobian only when their steps fail; or, for one variable, "secant". With no
            matrix: "krylov", which is Newton's method on products, and "anderson". If none is
            named it is "newton", and "krylov" beyond 2,500 unknowns or the memory.
        args: Further arguments for `fun` and `jac`.
        jac: As for `least_squares`.
        callback: As for `minimize`. One that needs two arguments gets x and the residuals.
        progress: Show a progress bar.
        max_iter: The most iterations.
        tolerance: Stop when no residual is larger. None goes on until they are lost in rounding.
        multiplicity: Of the root, for Newton's method in one variable.
        j0: Broyden's first Jacobian: "jacobian" (the default) for the true one, "scaled" for a
            multiple of the identity found with one evaluation, or that multiple itself. With a
            `history_size` the default is "scaled".
        history_size: The pairs that "anderson" keeps, by default 20. Broyden's methods too then
            keep so many in place of a matrix.
        preconditioner: For "krylov", a function that maps residuals r to roughly J⁻¹r. It gets
            and returns the shape of `x0`.
        max_memory: Bytes that the matrices may take, in place of the memory that is free.
        trial_errors: As for `LBFGS`.
        differentiable: As for `minimize`.
        compile: As for `LBFGS`.
        diff_step: As for `minimize`.

    Returns:
        A `Result` whose `x` is shaped like `x0` and whose `fun` holds the residuals.
    """
    start, is_named = starting_point(x0), not (method is None or method is _BY_SIZE)
    name = method_name(method, _METHODS) if is_named else "anderson" if history_size else "newton"
    refuse_unknown("root", unknown, options_of(root))
    limits = Limits.of(max_iter)
    enough = check_tolerance("tolerance", tolerance)
    stops_at = 0.0 if isinstance(tolerance, NecessaryTolerance) else enough
    function_of_x = partial(FunctionOfX, fun, x0, args, jac, None, differentiable)
    is_of_minpack = not is_named or plain_name(method) in _OF_MINPACK
    if is_of_minpack and start.ndim > 1 and not isinstance(x0, Tensor):
        user, start = shaped_or_flat(function_of_x, start)
    else:
        user = function_of_x()
    function = OneFunction(partial(_in_one_piece, user), start, None, trial_errors)
    function.user, function.spacing = user, MinimumSteps.of(diff_step)
    if user.has_derivatives:
        function.take_derivatives_from(user.derivatives)
    function.compile_by(Compiler.if_asked(compile))
    if history_size is not None or name == "anderson":
        given = _ANDERSONS_PAIRS if history_size is None else history_size
        history_size = check_count("history_size", given, least=1)
    if j0 is None:
        j0 = "scaled" if name == "secant" or history_size else "jacobian"
    with torch.no_grad(), function.precision:
        first = sample(function, function.x0[0])
        if not math.isfinite(first.norm):
            raise ValueError("fun(x0) or x0 is not finite. Start where the function is defined.")
        n, k = len(first.x), len(first.f)
        if history_size is not None:
            history_size = min(history_size, _most_useful_pairs(name, n, limits.max_iter))
        may_switch = not is_named and name == "newton"
        has_room = may_switch and fits_in_memory(_bytes(first, None), start.device, max_memory)
        is_large = n * k > (_MOST_DENSE**2 if has_room else GMRES_VECTORS**2)
        if may_switch and (
            preconditioner or (is_large and not (has_room and _needs_matrix(function, n, k)))
        ):
            name = "krylov"
        _check_method(name, start.numel(), n, k, multiplicity, j0)
        _check_size(name, first, history_size, preconditioner, j0, max_memory)
        is_matrix_free = name == "krylov" or history_size is not None
        by_products = partial(ByProducts, preconditioner=_flat(preconditioner, function))
        secants = _secants(name, function, first, history_size, j0)
        fit = partial(_fit, function, max_memory if is_matrix_free else math.inf)
        linearise = by_products if is_matrix_free else Whole
        last_resort = Whole if has_room and is_matrix_free and n * k <= _MOST_AT_NEED**2 else None
        setting = Setting(linearise, secants, float(multiplicity), stops_at, fit, last_resort)
        solver = RootIteration(function, first, setting)
        run = Run(solver, limits)
        hook = hook_of(callback, function, partial(_describe, function, solver, run), second="fun")
        status = run.finish(hook and (lambda: hook(solver.at.x)), name if progress else None)
        x, f, _ = solver.at
        if enough > stops_at and status is not Status.STOPPED and float(f.abs().max()) <= enough:
            status = Status.ROOT_FOUND
        grad = None if solver.jacobian is None else function.as_given(f @ solver.jacobian)
    point = function.as_given(x), function.as_returned(f), grad
    result = Result(*point, run.n_iter, function.n_eval, *ending(status))
    if status is Status.SEARCH_FAILED:
        result = replace(result, message=_UNSOLVED)
    elif status is Status.NO_ROOT and solver.message:
        result = replace(result, message=solver.message)
    if differentiable:
        is_matrix_free = solver.setting.linearise is not Whole and n > GMRES_VECTORS
        result = through_root(function, result, is_matrix_free)
    return with_details(result, jacobian=solver.jacobian, njev=function.jacobians.count)


def _describe(function: OneFunction, solver: RootIteration, run: Run) -> dict[str, Any]:
    """Return what a callback may ask to be told."""
    return {"fun": function.as_returned(solver.at.f), "nit": run.n_iter, "nfev": function.n_eval}


def _needs_matrix(function: OneFunction, n: int, k: int) -> bool:
    """The user's own Jacobian is one, and differences have no product with its transpose."""
    return bool(function.jacobians.supplied or (n != k and not function.jacobians.ways))


def _most_useful_pairs(name: str, n: int, max_iter: int) -> int:
    """An iteration makes one pair. In Anderson's least squares, more than n are dependent."""
    useful = max(n, _ANDERSONS_PAIRS) if name == "anderson" else math.inf
    return int(min(max(max_iter, 1), useful))


def _secants(
    name: str, function: OneFunction, first: Sample, history_size: int | None, j0: Any
) -> Secants | None:
    if history_size:
        return Mixing(function, first, LimitedInverse(MIXTURES[name], history_size, first.x), j0)
    return Broyden(function, first, _UPDATES[name], j0) if name in _UPDATES else None


def _flat(preconditioner: Any, function: OneFunction) -> MatrixProduct | None:
    """For vectors."""
    if preconditioner is None:
        return None
    call = function.precision.outside(function.companion(preconditioner).call)

    def times(v: Tensor) -> Tensor:
        found = join_values(call([function.as_given(v)]), v[None])[0]
        if found.shape != v.shape:
            raise ValueError(
                f"The preconditioner returned {len(found)} numbers for {len(v)}. It must return "
                "the shape that it gets."
            )
        return found.detach().to(v.dtype, copy=True)

    return times


def _in_one_piece(fun: Callable[..., Any], x: Tensor) -> Tensor:
    """A tensor keeps its shape, and complex residuals their dtype, for the result to have them."""
    like = flatten(x)

    def join(output: Any) -> Tensor:
        if isinstance(output, list | tuple) and output:
            return torch.cat([join(part).reshape(-1) for part in output])
        values = as_tensor(output, like)
        if not isinstance(output, Tensor):
            return values.to(like.dtype.to_complex() if values.is_complex() else like.dtype)
        if not values.numel():
            raise TypeError(f"fun must return a tensor of one or more residuals, got {output!r}.")
        return values

    return join(fun(x))


def _fit(function: OneFunction, max_memory: float | None, x: Tensor) -> Tensor:
    """The least-squares point near x."""
    wide = OneFunction(
        lambda x: function(x[None], function.rows), x, None, function.trial_errors, True
    )
    wide.spacing, wide.jacobians.supplied = function.spacing, function.jacobians.supplied
    method = FitSetup(wide, Cost(), max_memory, may_use_products=True).alone()
    Run(method, Limits(_FIT_ITERATIONS)).finish()
    function.whole_calls += wide.whole_calls
    function.jacobians.count += wide.jacobians.count
    return method.position()[0]


def _check_method(name: str, variables: int, n: int, k: int, multiplicity: Any, j0: Any) -> None:
    if name == "secant" and (n, k) != (1, 1):
        raise ValueError("method='secant' is for one real equation in one unknown. Use 'broyden1'.")
    if not (isinstance(multiplicity, Real) and 0 < float(multiplicity) < math.inf):
        raise ValueError(f"multiplicity must be a positive number, got {multiplicity!r}.")
    if multiplicity != 1 and (name != "newton" or variables != 1):
        raise ValueError("multiplicity is for method='newton' in one variable. Leave it out.")
    if not (isinstance(j0, Real) and 0 < abs(float(j0)) < math.inf):
        check_choice("j0, if not a nonzero number,", j0, ("jacobian", "scaled"))
    if name == "anderson" and n != k:
        raise ValueError("method='anderson' needs as many equations as unknowns. Use 'newton'.")
    if j0 != "jacobian" and (name in ("newton", "krylov") or n != k):
        raise ValueError(
            f"j0={j0!r} and history_size are for Broyden's and Anderson's methods, with as many "
            "equations as unknowns. Leave them out."
        )


def _check_size(
    name: str, first: Sample, pairs: int | None, preconditioner: Any, j0: Any, max_memory: Any
) -> None:
    n, k = len(first.x), len(first.f)
    if pairs and (name not in MIXTURES or j0 == "jacobian"):
        raise ValueError(
            "history_size is for 'anderson', 'broyden1' and 'broyden2', which then start from a "
            "multiple of the identity. Name one of those, and leave j0='jacobian' out."
        )
    if preconditioner is not None and not (
        name == "krylov" and n == k and callable(preconditioner)
    ):
        raise ValueError(
            "preconditioner must be a function, for method='krylov' on a square system."
        )
    who, needed = (
        f"root on {k:,} × {n:,} equations",
        _bytes(first, 0 if name == "krylov" else pairs),
    )
    what, cure = "its Jacobian", "Use method='krylov' or 'anderson'"
    if pairs or name == "krylov":
        what, cure = "its vectors", "Lower history_size" if pairs else "Solve fewer"
    require_memory(needed, first.x.device, max_memory, who, what, cure)


def _bytes(first: Sample, pairs: int | None) -> int:
    """With a matrix, if there is no number of `pairs`."""
    n, k = len(first.x), len(first.f)
    if pairs is None:
        return 4 * n * k * first.x.itemsize
    vectors = (2 * pairs + GMRES_VECTORS) * max(n, k) * first.x.itemsize
    inner_products = (2 * pairs) ** 2 * torch.float64.itemsize
    return vectors + inner_products
