"""`minimize_batch`: many problems of one shape, behind a function call."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchqn.batch.line_search import BatchBFGS, BatchCurvature, BatchLBFGS, BatchLineSearch
from torchqn.batch.scheduler import Scheduler
from torchqn.compiler import Compiler
from torchqn.core.checks import check_count, options_of, refuse_unknown
from torchqn.core.device import eager, fits_in_memory, require_memory
from torchqn.core.errors import TrialErrors
from torchqn.core.loop import Limits
from torchqn.core.result import BatchResult, Status
from torchqn.core.vectors import Points
from torchqn.derivatives import BatchFunction, as_arguments, falls_unseen, require_graph
from torchqn.implicit import through_minimum
from torchqn.scipy_compat import batch_start, batch_statuses, hook_of, method_name, succeeded


@eager
def minimize_batch(
    fun: Callable[..., Tensor],
    x0: Any,
    method: str = "bfgs",
    *,
    args: Any = (),
    batch_args: Any = (),
    bounds: Any = None,
    callback: Callable[[Tensor], Any] | None = None,
    progress: bool = False,
    max_iter: int = 1000,
    tolerance_grad: float | None = None,
    tolerance_change: float | None = None,
    tolerance_relative: float | None = None,
    history_size: int | None = 10,
    max_memory: float | None = None,
    trial_errors: TrialErrors = None,
    differentiable: bool = False,
    compile: bool = False,
    **unknown: Any,
) -> BatchResult:
    """Minimise many independent problems at once, each with its own curvature and steps.

    A problem that has ended, or is not finite at its start, stays where it is and does not
    affect the others.

    Args:
        fun: `fun(x, *args, *batch_args)` maps a tensor of shape (rows, n) to one of shape (rows,).
            Entry i must depend on row i alone.
        x0: The starts, of shape (batch, n). It is left as it is.
        method: "bfgs" or "lbfgs".
        args: Further arguments for `fun`.
        batch_args: Tensors with a row for each problem. With them `fun` gets only the rows that
            still run; without them it gets every row.
        bounds: `(lower, upper)`, each None, a number, or a tensor that broadcasts to `x0`.
        callback: Called with a copy of all the rows after each round in which some have moved.
            Returning True, or raising StopIteration, stops the run.
        progress: Show a bar of the problems that have ended.
        max_iter: The most iterations for any one problem.
        tolerance_grad: As for `LBFGS`, problem by problem.
        tolerance_change: As for `LBFGS`, problem by problem.
        tolerance_relative: As for `LBFGS`, problem by problem.
        history_size: The pairs that "lbfgs" keeps for each problem.
        max_memory: Bytes that the matrices of "bfgs" may take, in place of the memory that is free.
        trial_errors: As for `LBFGS`. An exception names no row: with `batch_args` bisection finds
            it, and without them it shortens every row's step.
        differentiable: As for `minimize`.
        compile: As for `LBFGS`.
    """
    refuse_unknown("minimize_batch", unknown, options_of(minimize_batch))
    name, start = method_name(method, ("bfgs", "lbfgs")), batch_start(x0)
    limits = Limits.of(max_iter, tolerance_grad, tolerance_change, tolerance_relative)
    if history_size is not None:
        check_count("history_size", history_size, least=0)
    losses = BatchFunction(
        partial(_checked, fun, as_arguments(args)), start, batch_args, bounds, trial_errors
    )
    losses.compile_by(Compiler.if_asked(compile))
    with torch.no_grad(), losses.precision:
        sizes = losses.x0, history_size, max_memory
        methods = (BatchLineSearch(losses, _curvature(name, *sizes)) for _ in range(1))
        batch = Scheduler(methods, tuple, losses, limits)
        code, n_iter, found = batch.finish(hook_of(callback, losses), name if progress else None)
        at = Points(*found)
        code.masked_fill_(falls_unseen(losses, at, succeeded(code)), Status.SEARCH_FAILED.value)
    x, grad = losses.as_given(at.x), losses.as_given(at.grad)
    result = BatchResult(x, at.loss, grad, n_iter, losses.calls, *batch_statuses(code))
    return through_minimum(losses, result, torch.ravel) if differentiable else result


def _curvature(name: str, x: Tensor, pairs: int | None, max_memory: float | None) -> BatchCurvature:
    if name == "lbfgs":
        return BatchLBFGS(x, pairs)
    needed, who = x.nbytes * x.shape[1], f"BFGS on {len(x):,} × {x.shape[1]:,} parameters"
    require_memory(needed, x.device, max_memory, who, "its matrices", "Use method='lbfgs'")
    # It holds each matrix in two parts. With room for only one, as many pairs as fit stand in.
    roomy = fits_in_memory(2 * needed, x.device, max_memory)
    return BatchBFGS(x) if roomy else BatchLBFGS(x, (x.shape[1] + 1) // 2)


def _checked(fun: Callable[..., Tensor], args: tuple[Any, ...], x: Tensor, *own: Tensor) -> Tensor:
    losses = fun(x, *args, *own)
    if x.requires_grad or torch.is_inference_mode_enabled():
        require_graph(losses)
    if losses.shape != (len(x),):
        raise ValueError(
            f"fun must return one loss a problem, of shape ({len(x)},), got "
            f"{tuple(losses.shape)}. Reduce over every dimension but the first."
        )
    return losses
