"""`minimize_batch`: many problems of one shape, behind a function call."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchqn.checks import check_count, options_of, refuse_unknown
from torchqn.curvature.batched import BatchBFGS, BatchLBFGS
from torchqn.device.eager import eager
from torchqn.device.memory import require_memory
from torchqn.device.precision import FullPrecision
from torchqn.functions.arguments import (
    batch_outcome,
    batch_start,
    call_back,
    extra_arguments,
    method_name,
)
from torchqn.functions.gradients import with_gradients
from torchqn.implicit.solution import through_minimum
from torchqn.objective.bounds import box_for_rows
from torchqn.objective.domain import TrialErrors, parse_trial_errors
from torchqn.objective.rows import RowFunction, RowLosses, parse_batch_args
from torchqn.result import BatchResult
from torchqn.solvers.batch.run import BatchRun
from torchqn.solvers.rows import Limits
from torchqn.stopping.neighbourhood import Rows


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
    history_size: int | None = 10,
    max_memory: float | None = None,
    trial_errors: TrialErrors = None,
    differentiable: bool = False,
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
        callback: Called with a copy of all the rows after each round of trials. Returning
            True, or raising StopIteration, stops the run.
        progress: Show a bar of the problems that have ended.
        max_iter: The most iterations for any one problem.
        tolerance_grad: As for `LBFGS`, problem by problem.
        tolerance_change: As for `LBFGS`, problem by problem.
        history_size: The pairs that "lbfgs" keeps for each problem.
        max_memory: Bytes that the matrices of "bfgs" may take, in place of the memory that is free.
        trial_errors: As for `LBFGS`. An exception names no row, so it shortens every row's step.
        differentiable: As for `minimize`.
    """
    refuse_unknown("minimize_batch", unknown, options_of(minimize_batch))
    name, start = method_name(method, ("bfgs", "lbfgs")), batch_start(x0)
    limits = Limits.of(max_iter, tolerance_grad, tolerance_change)
    if history_size is not None:
        check_count("history_size", history_size, least=0)
    x, extra = start.to(torch.promote_types(start.dtype, torch.float32)), extra_arguments(args)
    own = parse_batch_args(batch_args, start)
    box = box_for_rows(start, bounds, len(x))
    x = x if box is None else box.project(x)
    function = RowFunction(fun, extra, own, x.to(start.dtype))
    if name == "bfgs":
        needed, who = x.nbytes * x.shape[1], f"BFGS on {len(x):,} × {x.shape[1]:,} parameters"
        require_memory(needed, x.device, max_memory, who, "its matrices", "Use method='lbfgs'")

    precision = FullPrecision(x.device)
    losses = RowLosses(function, start.dtype, precision, parse_trial_errors(trial_errors))
    callback = callback and precision.outside(callback)
    with torch.no_grad(), precision, tqdm(desc=name, total=len(x), disable=not progress) as bar:
        curvature = BatchBFGS(x) if name == "bfgs" else BatchLBFGS(x, history_size)
        first = Rows(x, *losses.at_start(x))
        run = BatchRun(losses.at_trial, first, curvature, box, losses.eps, limits)
        while unfinished := run.advance():
            bar.update(len(x) - unfinished - bar.n)
            if callback is not None and call_back(callback, run.at.x.to(start.dtype, copy=True)):
                run.stop()
        run.confirm()
        bar.update(len(x) - bar.n)

    result = BatchResult(
        x=run.at.x.to(start.dtype),
        fun=run.at.loss,
        grad=run.at.grad.to(start.dtype),
        n_iter=run.n_iter,
        n_eval=run.n_eval,
        **batch_outcome(run.code),
    )
    return with_gradients(result, through_minimum, function, bounds) if differentiable else result
