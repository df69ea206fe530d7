"""`minimize_batch`, which checks its arguments and gives a `BatchLineSearch` to a `Scheduler`."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NoReturn

import torch
from torch import Tensor

from torchqn.batch.line_search import BatchBFGS, BatchCurvature, BatchLBFGS, BatchLineSearch
from torchqn.batch.scheduler import Scheduler
from torchqn.compiler import Compiler
from torchqn.core.checks import check_count, options_of, refuse_unknown
from torchqn.core.device import eager, fits_in_memory, require_memory
from torchqn.core.loop import Limits
from torchqn.core.result import BatchResult, Status
from torchqn.core.vectors import Points
from torchqn.derivatives import (
    BatchFunction,
    as_arguments,
    falls_along_unseen_variables,
    require_graph,
)
from torchqn.implicit import through_minimum
from torchqn.scipy_compat import batch_start, batch_statuses, method_name, succeeded, wrap_callback

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


@eager
def minimize_batch(
    fun: Callable[..., Tensor],
    x0: "Tensor | ArrayLike",
    method: str = "bfgs",
    *,
    args: Any = (),
    batch_args: Tensor | Sequence[Tensor] = (),
    bounds: Any = None,
    callback: Callable[[Tensor], object] | None = None,
    progress: bool = False,
    max_iter: int = 1000,
    tolerance_grad: float | None = None,
    tolerance_change: float | None = None,
    tolerance_relative: float | None = None,
    history_size: int | None = 10,
    max_memory: float | None = None,
    trial_errors: type[Exception] | Sequence[type[Exception]] | None = None,
    differentiable: bool = False,
    compile: bool = False,
    **unknown: NoReturn,  # only there to be refused by name, so no value has its type
) -> BatchResult:
    """Minimise many independent problems at once, each with its own curvature and steps.

    A problem that has ended, or is not finite at its start, stays where it is and does not
    affect the others.

    Args:
        fun: `fun(x, *args, *batch_args)` maps a tensor of shape (rows, n) to one of shape (rows,).
            Entry i must depend on row i alone.
        x0: The starts, of shape (batch, n). It is left as it is.
        method: "bfgs" or "lbfgs".
        args: Further arguments for `fun`, which all the problems share.
        batch_args: Tensors with a row for each problem. With them `fun` gets only the rows that
            still run; without them it gets every row.
        bounds: `(lower, upper)`, each None, a number, or a tensor that broadcasts to `x0`.
        callback: Called with a copy of all the rows after each round in which some have moved.
            Returning True, or raising StopIteration, stops the run.
        progress: Show a bar of the problems that have ended.
        max_iter: The most iterations for any one problem.
        tolerance_grad: End a problem once no entry of its gradient is larger than this.
        tolerance_change: End a problem once a step changes its x or its loss by less than this.
        tolerance_relative: End a problem once a step changes its loss by no more than this share.
            With no tolerance, each problem runs to the precision of its dtype.
        history_size: The pairs that "lbfgs" keeps for each problem. None keeps them all.
        max_memory: Bytes that the matrices of "bfgs" may take, in place of the memory that is free.
        trial_errors: The exceptions that mark a point outside the domain of `fun`, as for `LBFGS`.
            An exception names no row: with `batch_args` bisection finds it, and without them it
            shortens every row's step.
        differentiable: Let gradients flow from the solutions to the tensors that `fun` uses, as
            for `minimize`.
        compile: Compile `fun` and its gradient into one kernel, as for `LBFGS`.

    Returns:
        A `BatchResult`, with an entry for each problem in each field.

    Examples:
        >>> import torch, torchqn
        >>> def loss(x, centre):
        ...     return (x - centre).cosh().sum(dim=1)
        >>> centres = torch.tensor([[1.0, 2.0], [3.0, -1.0]])
        >>> result = torchqn.minimize_batch(loss, torch.zeros(2, 2), batch_args=(centres,))
        >>> result.success.tolist()
        [True, True]
        >>> result.x.round(decimals=2).tolist()
        [[1.0, 2.0], [3.0, -1.0]]
    """
    refuse_unknown("minimize_batch", unknown, options_of(minimize_batch))
    name = method_name(method, ("bfgs", "lbfgs"))
    start = batch_start(x0)
    limits = Limits.of(max_iter, tolerance_grad, tolerance_change, tolerance_relative)
    if history_size is not None:
        check_count("history_size", history_size, least=0)
    losses = BatchFunction(
        partial(_call_and_check, fun, as_arguments(args)), start, batch_args, bounds, trial_errors
    )
    losses.use_compiler(Compiler.if_asked(compile))

    def one_chunk() -> Iterator[BatchLineSearch]:
        # Unlike a list, this does not keep the matrices of all the rows alive as the rows end.
        yield BatchLineSearch(losses, _new_curvature(name, losses.x0, history_size, max_memory))

    with torch.no_grad(), losses.precision:
        scheduler = Scheduler(one_chunk(), tuple, losses, limits)
        hook = wrap_callback(callback, losses)
        code, n_iter, values = scheduler.finish(hook, name if progress else None)
        end = Points(*values)
        # A gradient that misses a slope can be zero where the loss still falls.
        code.masked_fill_(
            falls_along_unseen_variables(losses, end, succeeded(code)), Status.SEARCH_FAILED.value
        )

    x = losses.shaped_like_start(end.x)
    grad = losses.shaped_like_start(end.grad)
    result = BatchResult(x, end.loss, grad, n_iter, losses.calls, *batch_statuses(code))
    return through_minimum(losses, result, torch.ravel) if differentiable else result


def _new_curvature(
    method: str, x: Tensor, history_size: int | None, max_memory: float | None
) -> BatchCurvature:
    """Return the method's model of H for the rows of x, or raise if it cannot fit in memory."""
    if method == "lbfgs":
        return BatchLBFGS(x, history_size)
    rows, n = x.shape
    matrix_bytes = x.nbytes * n
    who = f"BFGS on {rows:,} × {n:,} parameters"
    require_memory(matrix_bytes, x.device, max_memory, who, "its matrices", "Use method='lbfgs'")
    # It holds each matrix in two parts. With room for only one, as many pairs as fit stand in.
    if fits_in_memory(2 * matrix_bytes, x.device, max_memory):
        return BatchBFGS(x)
    return BatchLBFGS(x, (n + 1) // 2)


def _call_and_check(
    fun: Callable[..., Tensor], args: tuple[Any, ...], x: Tensor, *batch_args: Tensor
) -> Tensor:
    """Call the user's function, and raise unless it gives a differentiable loss for each row."""
    losses = fun(x, *args, *batch_args)
    if x.requires_grad or torch.is_inference_mode_enabled():
        require_graph(losses)
    if losses.shape != (len(x),):
        raise ValueError(
            f"fun must return one loss a problem, of shape ({len(x)},), got "
            f"{tuple(losses.shape)}. Reduce over every dimension but the first."
        )
    return losses
