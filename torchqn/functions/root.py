"""`root`: damped Newton and Broyden iterations on the norm of the residual."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchqn.checks import (
    check_choice,
    check_count,
    check_tolerance,
    options_of,
    refuse_unknown,
)
from torchqn.device.eager import eager
from torchqn.device.memory import require_memory
from torchqn.device.precision import FullPrecision
from torchqn.device.space import flatten
from torchqn.functions.arguments import call_back, extra_arguments, method_name, starting_point
from torchqn.functions.gradients import with_gradient
from torchqn.implicit.solution import through_root
from torchqn.objective.domain import TrialErrors, parse_trial_errors
from torchqn.objective.residuals import join_residuals
from torchqn.objective.system import System
from torchqn.result import Result, Status
from torchqn.solvers.roots.iteration import RootIteration
from torchqn.solvers.roots.models import broyden1, broyden2

# In one variable, both of Broyden's updates are the secant method.
_UPDATES = {"newton": None, "secant": broyden2, "broyden1": broyden1, "broyden2": broyden2}


@eager
def root(
    fun: Callable[..., Any],
    x0: Any,
    method: str = "newton",
    *,
    args: Any = (),
    callback: Callable[[Tensor], Any] | None = None,
    progress: bool = False,
    max_iter: int = 1000,
    tolerance: float | None = None,
    multiplicity: float = 1,
    j0: str | float | None = None,
    max_memory: float | None = None,
    trial_errors: TrialErrors = None,
    differentiable: bool = False,
    **unknown: Any,
) -> Result:
    """Solve `fun(x, *args) = 0`. There may be more or fewer equations than unknowns.

    Steps lower the norm of the residual, and success means that each residual is lost in its own
    rounding. Where there is no root nearby, the run ends at a least-squares point with
    `Status.NO_ROOT`.

    Args:
        fun: Maps a tensor shaped like `x0` to a tensor, or a list, of residuals. Jacobians
            come from autograd, or from differences if `fun` leaves no graph.
        x0: A tensor of any shape, a NumPy array, a list or a number. It is left as it is.
        method: "newton"; "broyden1" or "broyden2", which take O(n²) an iteration and compute
            a Jacobian only when their steps fail; or, for one variable, "secant".
        args: Further arguments for `fun`.
        callback: Called with a copy of x after each iteration. Returning True, or raising
            StopIteration, stops the run.
        progress: Show a progress bar.
        max_iter: The most iterations.
        tolerance: Stop when no residual is larger. None goes on until they are lost in rounding.
        multiplicity: Of the root, for Newton's method in one variable.
        j0: Broyden's first Jacobian: "jacobian" (the default) for the true one, "scaled" for a
            multiple of the identity found with one evaluation, or that multiple itself.
        max_memory: Bytes that the matrices may take, in place of the memory that is free.
        trial_errors: As for `LBFGS`.
        differentiable: As for `minimize`.

    Returns:
        A `Result` whose `x` is shaped like `x0` and whose `fun` holds the residuals.
    """
    refuse_unknown("root", unknown, options_of(root))
    name, x = method_name(method, _UPDATES), starting_point(x0)
    max_iter = check_count("max_iter", max_iter, least=0)
    tolerance = check_tolerance("tolerance", tolerance)
    precision, extra = FullPrecision(x.device), extra_arguments(args)
    callback = callback and precision.outside(callback)
    system = System(precision.outside(fun), x, extra, parse_trial_errors(trial_errors))
    n, k = len(system.start.x), len(system.start.f)
    if j0 is None:
        j0 = "scaled" if name == "secant" else "jacobian"
    _check_method(name, x.numel(), n, k, multiplicity, j0)
    needed, who = 4 * n * k * system.start.x.itemsize, f"root on {k:,} × {n:,} equations"
    require_memory(needed, x.device, max_memory, who, "its Jacobian", "Minimise ‖F‖² with LBFGS")

    with torch.no_grad(), precision, tqdm(desc=name, total=max_iter, disable=not progress) as bar:
        run = RootIteration(system, _UPDATES[name], j0, float(multiplicity), tolerance)
        status = run.verdict()
        while status is None and run.n_iter < max_iter:
            before, status = run.n_iter, run.advance()
            if run.n_iter > before:
                bar.set_postfix_str(f"|F|={run.at.norm:.3g}", refresh=False)
                bar.update()
                if callback is not None and call_back(callback, system.as_input(run.at.x)):
                    status = status or Status.STOPPED
        grad = None if run.jacobian is None else system.as_input(run.at.f @ run.jacobian)
    status = status or Status.MAX_ITER
    x, f = system.as_input(run.at.x), system.as_output(run.at.f)
    result = Result(x, f, grad, run.n_iter, system.calls, status, status.success, status.message)

    def residuals(x: Tensor) -> Tensor:
        return join_residuals(fun(x, *extra), flatten(x)[None])

    return with_gradient(result, through_root, residuals, None) if differentiable else result


def _check_method(name: str, variables: int, n: int, k: int, multiplicity: Any, j0: Any) -> None:
    if name == "secant" and (n, k) != (1, 1):
        raise ValueError("method='secant' is for one real equation in one unknown. Use 'broyden1'.")
    if not (isinstance(multiplicity, Real) and 0 < float(multiplicity) < math.inf):
        raise ValueError(f"multiplicity must be a positive number, got {multiplicity!r}.")
    if multiplicity != 1 and (name != "newton" or variables != 1):
        raise ValueError("multiplicity is for method='newton' in one variable. Leave it out.")
    if not (isinstance(j0, Real) and 0 < abs(float(j0)) < math.inf):
        check_choice("j0, if not a nonzero number,", j0, ("jacobian", "scaled"))
    if j0 != "jacobian" and (name == "newton" or n != k):
        raise ValueError(
            f"j0={j0!r} is for Broyden's methods with as many equations as unknowns. Leave it out."
        )
