"""`minimize_batch`: many problems of one shape, behind a function call."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchqn.checks import check_count, check_tolerance, refuse_unknown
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
    require_graph,
)
from torchqn.functions.gradients import with_gradients
from torchqn.implicit.solution import through_minimum
from torchqn.objective.bounds import box_for_rows, parse_bounds
from torchqn.objective.domain import TrialErrors, is_outside_domain, parse_trial_errors
from torchqn.objective.rows import RowFunction, parse_batch_args
from torchqn.result import BatchResult
from torchqn.solvers.batch.run import BatchRun
from torchqn.stopping.neighbourhood import Rows

_OPTIONS = (
    *("args", "callback", "progress", "max_iter", "tolerance_grad", "tolerance_change"),
    *("batch_args", "bounds", "history_size", "max_memory", "trial_errors", "differentiable"),
)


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
    refuse_unknown("minimize_batch", unknown, _OPTIONS)
    name, start = method_name(method, ("bfgs", "lbfgs")), batch_start(x0)
    kinds = parse_trial_errors(trial_errors)
    max_iter = check_count("max_iter", max_iter, least=0)
    tolerances = (
        check_tolerance("tolerance_grad", tolerance_grad),
        check_tolerance("tolerance_change", tolerance_change),
    )
    if history_size is not None:
        check_count("history_size", history_size, least=0)
    x, extra = start.to(torch.promote_types(start.dtype, torch.float32)), extra_arguments(args)
    own = parse_batch_args(batch_args, start)
    box = box_for_rows(start, parse_bounds(bounds), len(x))
    x = x if box is None else box.project(x)
    function = RowFunction(fun, extra, own, x.to(start.dtype))
    if name == "bfgs":
        needed, who = x.nbytes * x.shape[1], f"BFGS on {len(x):,} × {x.shape[1]:,} parameters"
        require_memory(needed, x.device, max_memory, who, "its matrices", "Use method='lbfgs'")

    precision, epsilons = FullPrecision(x.device), {torch.finfo(start.dtype).eps}
    callback = callback and precision.outside(callback)

    @precision.outside
    def evaluate(rows: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            leaf = rows.detach().to(start.dtype).requires_grad_()
            losses = require_graph(function(leaf, index))
            if losses.shape != (len(rows),):
                raise ValueError(
                    f"fun must return one loss a problem, of shape ({len(rows)},), got "
                    f"{tuple(losses.shape)}. Reduce over every dimension but the first."
                )
            (gradients,) = torch.autograd.grad(losses, leaf, torch.ones_like(losses))
        epsilons.add(torch.finfo(losses.dtype).eps)
        # Copies, since a CUDA graph writes the next outputs over these.
        return losses.detach().to(x.dtype, copy=True), gradients.to(x.dtype, copy=True)

    everyone = torch.arange(len(x), device=x.device)

    def try_out(rows: Tensor, which: Tensor) -> tuple[Tensor, Tensor]:
        index = which.nonzero()[:, 0] if own else everyone
        losses, gradients = rows.new_full(rows.shape[:1], math.nan), torch.zeros_like(rows)
        try:
            if len(index) == len(rows):
                return evaluate(rows, index)
            if len(index):
                losses[index], gradients[index] = evaluate(rows[index], index)
        except Exception as error:
            if not is_outside_domain(error, kinds):
                raise
        return losses, gradients

    with torch.no_grad(), precision, tqdm(desc=name, total=len(x), disable=not progress) as bar:
        curvature = BatchBFGS(x) if name == "bfgs" else BatchLBFGS(x, history_size)
        first, eps = Rows(x, *evaluate(x, everyone)), max(epsilons)
        run = BatchRun(try_out, first, curvature, box, eps, max_iter, tolerances)
        while unfinished := run.advance():
            bar.update(len(x) - unfinished - bar.n)
            if callback is not None and call_back(callback, run.at.x.to(start.dtype, copy=True)):
                run.stop()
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
