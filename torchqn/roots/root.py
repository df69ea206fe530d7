"""The public function `root`: its arguments, the choice of a method, and its result.

There are n unknowns and m equations, both counted in real numbers. The iteration itself is in
`iteration.py`.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any, TypedDict

import torch
from torch import Tensor

from torchqn.compiler import Compiler
from torchqn.core.checks import (
    DefaultString,
    check_choice,
    check_count,
    check_tolerance,
    options_of,
    refuse_unknown,
)
from torchqn.core.device import eager, fits_in_memory, require_memory
from torchqn.core.errors import TrialErrors
from torchqn.core.loop import Limits, Run
from torchqn.core.result import Result, Status, status_fields, with_details
from torchqn.core.vectors import flatten
from torchqn.derivatives import FunctionOfX, MinimumSteps, OneFunction, as_tensor, join_values
from torchqn.fit import Cost, FitSetup
from torchqn.implicit import through_root
from torchqn.linalg import GMRES_VECTORS, MatrixProduct
from torchqn.roots.iteration import RootIteration, RootStrategy
from torchqn.roots.linear import DenseNewtonSystem, KrylovNewtonSystem
from torchqn.roots.secants import (
    LIMITED_MEMORY_METHODS,
    DenseBroyden,
    LimitedInverse,
    LimitedMemorySecant,
    ResidualPoint,
    SecantMethod,
    broyden1,
    broyden2,
    evaluate_residuals,
)
from torchqn.scipy_compat import (
    NecessaryTolerance,
    method_name,
    plain_name,
    shaped_or_flat,
    starting_point,
    takes_scipys_arguments,
    wrap_callback,
)

if TYPE_CHECKING:
    from typing_extensions import Unpack

_METHODS = "newton", "secant", "broyden1", "broyden2", "anderson", "krylov"
_MINPACK_METHODS = "hybr", "lm"  # These names of SciPy's mean "newton".
# In one variable, both of Broyden's updates are the secant method.
_DENSE_UPDATES = {"secant": broyden2, "broyden1": broyden1, "broyden2": broyden2}
_CHOSEN_BY_SIZE = DefaultString("newton")

_MOST_DENSE = 2500  # With no method named, a square system with more unknowns goes to "krylov".
_MOST_DENSE_FALLBACK = 10_000  # Up to so many, it goes back to a matrix if the Krylov solves fail.
_DENSE_MATRICES = 4  # A dense method is given memory for so many matrices of the Jacobian's size.
_ANDERSON_PAIRS = 20  # This is the default `history_size` of "anderson".
_MOST_FIT_ITERATIONS = 100  # A least-squares fit that finishes a run may take so many.

_KRYLOV_FAILED = (
    "The Krylov method could not solve for a Newton step. If the system has a root, pass a "
    "preconditioner, scale the equations alike, use float64, or try method='newton'."
)


class _ScipyRootKeywords(TypedDict, total=False):
    """The keywords of SciPy's `root`, which `takes_scipys_arguments` translates or drops."""

    options: Mapping[str, Any] | None
    tol: float | None
    maxiter: float | None
    maxfev: float | None
    fatol: float | None
    ftol: float | None
    gtol: float | None
    xtol: float | None
    xatol: float | None
    eps: float | None
    epsfcn: float | None
    disp: int | None
    col_deriv: int | None
    factor: float | None
    diag: Any
    band: Any
    line_search: str | None
    jac_options: Mapping[str, Any] | None


@eager
@takes_scipys_arguments
def root(
    fun: Callable[..., Any],
    x0: Any,
    method: str | None = _CHOSEN_BY_SIZE,
    *,
    args: Any = (),
    jac: Callable[..., Any] | bool | str | None = None,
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
    **unknown: "Unpack[_ScipyRootKeywords]",
) -> Result[Tensor]:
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
        multiplicity: The multiplicity of the root, for Newton's method in one variable.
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

    Examples:
        >>> import torchqn
        >>> result = torchqn.root(lambda x: [x @ x - 25, x[1] - x[0] - 1], [1.0, 1.0])
        >>> result.success, result.x.round(decimals=4).tolist()
        (True, [3.0, 4.0])
    """
    # Read the arguments.
    start = starting_point(x0)
    is_named = not (method is None or method is _CHOSEN_BY_SIZE)
    default_name = "anderson" if history_size else "newton"
    name = method_name(method, _METHODS) if is_named else default_name
    refuse_unknown("root", unknown, options_of(root))
    limits = Limits.of(max_iter)
    success_tolerance = check_tolerance("tolerance", tolerance)
    stop_tolerance = 0.0 if isinstance(tolerance, NecessaryTolerance) else success_tolerance

    make_user_function = partial(FunctionOfX, fun, x0, args, jac, None, differentiable)
    follows_minpack = not is_named or plain_name(method) in _MINPACK_METHODS
    if follows_minpack and start.ndim > 1 and not isinstance(x0, Tensor):
        user, start = shaped_or_flat(make_user_function, start)
    else:
        user = make_user_function()
    function = OneFunction(partial(_joined_residuals, user), start, None, trial_errors)
    function.user = user
    function.spacing = MinimumSteps.of(diff_step)
    if user.has_derivatives:
        function.take_derivatives_from(user.derivatives)
    function.use_compiler(Compiler.if_asked(compile))

    if history_size is None and name == "anderson":
        history_size = _ANDERSON_PAIRS
    if history_size is not None:
        history_size = check_count("history_size", history_size, least=1)
    if j0 is None:
        j0 = "scaled" if name == "secant" or history_size else "jacobian"

    with torch.no_grad(), function.precision:
        first = evaluate_residuals(function, function.x0[0])
        if not math.isfinite(first.norm):
            raise ValueError("fun(x0) or x0 is not finite. Start where the function is defined.")

        # Choose the method, now that the size of the system is known.
        n = len(first.x)
        m = len(first.f)
        if history_size is not None:
            history_size = min(history_size, _most_useful_pairs(name, n, limits.max_iter))
        may_fall_back = False
        if not is_named and name == "newton":
            matrix_fits = fits_in_memory(_bytes_needed(first, None), start.device, max_memory)
            if preconditioner or _is_too_large_for_matrix(function, n, m, matrix_fits):
                name = "krylov"
                may_fall_back = matrix_fits and n * m <= _MOST_DENSE_FALLBACK**2
        _check_method(name, start.numel(), n, m, multiplicity, j0)
        _check_matrix_free_options(name, n == m, history_size, preconditioner, j0)
        _check_memory(name, first, history_size, max_memory)
        is_matrix_free = name == "krylov" or history_size is not None
        krylov = partial(KrylovNewtonSystem, preconditioner=_on_vectors(preconditioner, function))
        strategy = RootStrategy(
            linearise=krylov if is_matrix_free else DenseNewtonSystem,
            fallback=DenseNewtonSystem if may_fall_back else None,
            secant_method=_secant_method(name, function, first, history_size, j0),
            fit=partial(_least_squares_point, function, max_memory if is_matrix_free else math.inf),
            multiplicity=float(multiplicity),
            tolerance=stop_tolerance,
        )

        # Run it.
        solver = RootIteration(function, first, strategy)
        run = Run(solver, limits)

        def describe() -> dict[str, Any]:
            residuals = function.shaped_like_output(solver.point.f)
            return {"fun": residuals, "nit": run.n_iter, "nfev": function.n_eval}

        hook = wrap_callback(callback, function, describe, second="fun")
        status = run.finish(hook and (lambda: hook(solver.point.x)), name if progress else None)
        end = solver.point
        has_gone_past_tolerance = success_tolerance > stop_tolerance
        may_still_succeed = has_gone_past_tolerance and status is not Status.STOPPED
        if may_still_succeed and float(end.f.abs().max()) <= success_tolerance:
            status = Status.ROOT_FOUND
        grad = (
            None if solver.jacobian is None else function.shaped_like_start(end.f @ solver.jacobian)
        )

    x = function.shaped_like_start(end.x)
    residuals = function.shaped_like_output(end.f)
    result = Result(x, residuals, grad, int(run.n_iter), function.n_eval, *status_fields(status))
    if status is Status.SEARCH_FAILED:
        result = replace(result, message=_KRYLOV_FAILED)
    elif status is Status.NO_ROOT and solver.message:
        result = replace(result, message=solver.message)
    if differentiable:
        is_matrix_free = solver.strategy.linearise is not DenseNewtonSystem and n > GMRES_VECTORS
        result = through_root(function, result, is_matrix_free)
    return with_details(result, jacobian=solver.jacobian, njev=function.jacobians.count)


def _joined_residuals(fun: Callable[..., Any], x: Tensor) -> Tensor:
    """Call the user's function, and return its residuals as one tensor.

    A single tensor keeps its shape, and complex residuals stay complex, for the result to be so.
    """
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


def _is_too_large_for_matrix(function: OneFunction, n: int, m: int, matrix_fits: bool) -> bool:
    """Return whether a system for which no method is named should go to "krylov"."""
    if not matrix_fits:
        return n * m > GMRES_VECTORS**2  # a smaller matrix takes no more than the Krylov vectors
    # The user's own Jacobian is a matrix, and differences have no product with its transpose.
    needs_matrix = function.jacobians.supplied or (n != m and not function.jacobians.autograd_ways)
    return n * m > _MOST_DENSE**2 and not needs_matrix


def _most_useful_pairs(name: str, n: int, max_iter: int) -> int:
    """Return the largest `history_size` that a run can use.

    An iteration makes one pair. In Anderson's least squares, more than n are dependent.
    """
    useful = max(n, _ANDERSON_PAIRS) if name == "anderson" else math.inf
    return int(min(max(max_iter, 1), useful))


def _secant_method(
    name: str,
    function: OneFunction,
    first: ResidualPoint,
    history_size: int | None,
    j0: str | float,
) -> SecantMethod | None:
    """Return the secant method of this name, or None for "newton" and "krylov"."""
    if history_size:
        return LimitedMemorySecant(function, first, LimitedInverse(name, history_size, first.x), j0)
    if name in _DENSE_UPDATES:
        return DenseBroyden(function, first, _DENSE_UPDATES[name], j0)
    return None


def _on_vectors(
    preconditioner: Callable[..., Any] | None, function: OneFunction
) -> MatrixProduct | None:
    """Return the user's preconditioner, which takes the shape of x0, as a function of vectors."""
    if preconditioner is None:
        return None
    call = function.precision.with_user_settings(function.companion(preconditioner).call)

    def times(v: Tensor) -> Tensor:
        product = join_values(call([function.shaped_like_start(v)]), v[None])[0]
        if product.shape != v.shape:
            raise ValueError(
                f"The preconditioner returned {len(product)} numbers for {len(v)}. It must return "
                "the shape that it gets."
            )
        return product.detach().to(v.dtype, copy=True)

    return times


def _least_squares_point(function: OneFunction, max_memory: float | None, x: Tensor) -> Tensor:
    """Minimise ‖F‖ from x by Levenberg-Marquardt, and add the calls to the function's counts."""
    residuals = OneFunction(
        lambda x: function(x[None], function.rows), x, None, function.trial_errors, widens=True
    )
    residuals.spacing = function.spacing
    residuals.jacobians.supplied = function.jacobians.supplied
    method = FitSetup(residuals, Cost(), max_memory, may_use_products=True).start_one()
    Run(method, Limits(_MOST_FIT_ITERATIONS)).finish()
    function.calls_with_all_rows += residuals.calls_with_all_rows
    function.jacobians.count += residuals.jacobians.count
    return method.position()[0]


def _check_method(name: str, variables: int, n: int, m: int, multiplicity: Any, j0: Any) -> None:
    """Refuse a method, `multiplicity` or `j0` that does not suit. A complex variable has n = 2."""
    if name == "secant" and (n, m) != (1, 1):
        raise ValueError("method='secant' is for one real equation in one unknown. Use 'broyden1'.")
    if not (isinstance(multiplicity, Real) and 0 < float(multiplicity) < math.inf):
        raise ValueError(f"multiplicity must be a positive number, got {multiplicity!r}.")
    if multiplicity != 1 and (name != "newton" or variables != 1):
        raise ValueError("multiplicity is for method='newton' in one variable. Leave it out.")
    if not (isinstance(j0, Real) and 0 < abs(float(j0)) < math.inf):
        check_choice("j0, if not a nonzero number,", j0, ("jacobian", "scaled"))
    if name == "anderson" and n != m:
        raise ValueError("method='anderson' needs as many equations as unknowns. Use 'newton'.")
    if j0 != "jacobian" and (name in ("newton", "krylov") or n != m):
        raise ValueError(
            f"j0={j0!r} and history_size are for Broyden's and Anderson's methods, with as many "
            "equations as unknowns. Leave them out."
        )


def _check_matrix_free_options(
    name: str, is_square: bool, history_size: int | None, preconditioner: Any, j0: Any
) -> None:
    """Refuse a `history_size` or a `preconditioner` that the method cannot use."""
    if history_size and (name not in LIMITED_MEMORY_METHODS or j0 == "jacobian"):
        raise ValueError(
            "history_size is for 'anderson', 'broyden1' and 'broyden2', which then start from a "
            "multiple of the identity. Name one of those, and leave j0='jacobian' out."
        )
    is_usable = name == "krylov" and is_square and callable(preconditioner)
    if preconditioner is not None and not is_usable:
        raise ValueError(
            "preconditioner must be a function, for method='krylov' on a square system."
        )


def _check_memory(
    name: str, first: ResidualPoint, history_size: int | None, max_memory: float | None
) -> None:
    """Raise MemoryError unless the method's matrices or vectors fit."""
    needed = _bytes_needed(first, 0 if name == "krylov" else history_size)
    who = f"root on {len(first.f):,} × {len(first.x):,} equations"
    if history_size or name == "krylov":
        what = "its vectors"
        cure = "Lower history_size" if history_size else "Solve fewer"
    else:
        what = "its Jacobian"
        cure = "Use method='krylov' or 'anderson'"
    require_memory(needed, first.x.device, max_memory, who, what, cure)


def _bytes_needed(first: ResidualPoint, pairs: int | None) -> int:
    """Return the memory of a matrix-free method with so many pairs, or for None of a dense one."""
    n = len(first.x)
    m = len(first.f)
    if pairs is None:
        return _DENSE_MATRICES * n * m * first.x.itemsize
    vectors = (2 * pairs + GMRES_VECTORS) * max(n, m) * first.x.itemsize
    inner_products = (2 * pairs) ** 2 * torch.float64.itemsize
    return vectors + inner_products
