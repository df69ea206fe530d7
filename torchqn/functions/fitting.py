"""What `least_squares`, its batch form and `curve_fit` share: run the rows, and report on them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchqn.device.precision import FullPrecision, widest_dtype
from torchqn.device.space import flatten, unflatten
from torchqn.functions.arguments import batch_outcome, call_back, sides_of
from torchqn.objective.bounds import box_for_rows
from torchqn.objective.box import Box
from torchqn.objective.domain import parse_trial_errors
from torchqn.objective.residuals import FunctionResiduals, Residuals
from torchqn.result import BatchFit, Fit
from torchqn.solvers.rows import Limits
from torchqn.solvers.squares.robust import Cost
from torchqn.solvers.squares.run import SquaresRun
from torchqn.solvers.squares.start import check_start
from torchqn.solvers.squares.uncertainty import covariance, has_no_effect


class Settings(NamedTuple):
    """As the user gave them."""

    loss: Any = "linear"
    f_scale: Any = 1.0
    callback: Callable[[Tensor], Any] | None = None
    progress: bool = False
    max_iter: Any = 1000
    tolerance_grad: Any = None
    tolerance_change: Any = None
    max_memory: float | None = None
    trial_errors: Any = None
    takes_few_rows: bool = False  # fun's cost falls with the number of rows that it is given
    known_errors: bool = False  # the residuals have unit variance, which need not be estimated


def fit_one(
    fun: Callable[..., Any], start: Tensor, args: tuple[Any, ...], bounds: Any, settings: Settings
) -> Fit:
    outputs: list[Any] = []

    def of_row(x: Tensor, _rows: Tensor) -> Any:
        output = fun(unflatten(x, start), *args)
        if not outputs:
            outputs.append(output.detach() if isinstance(output, Tensor) else None)
        return output

    if (callback := settings.callback) is not None:
        settings = settings._replace(callback=lambda x: callback(unflatten(x, start)))
    box = box_for_rows(start, sides_of(bounds), rows=1)
    eps = torch.finfo(start.dtype).eps
    fits = fit_rows(of_row, flatten(start)[None], eps, box, settings, alone=True)
    (status,), like = fits.status, outputs[0]
    return Fit(
        x=unflatten(fits.x, start),
        fun=fits.fun[0] if like is None else unflatten(fits.fun, like),
        grad=unflatten(fits.grad, start),
        n_iter=int(fits.n_iter),
        n_eval=int(fits.n_eval),
        status=status,
        success=status.success,
        message=status.message,
        cost=float(fits.cost),
        covariance=fits.covariance[0],
        std_errors=unflatten(fits.std_errors, start),
    )


def fit_rows(
    fun: Callable[[Tensor, Tensor], Any],
    x: Tensor,
    eps: float,
    box: Box | None,
    settings: Settings,
    alone: bool,
) -> BatchFit:
    """`alone` says that the one row is the user's whole problem."""
    cost, kinds = Cost(settings.loss, settings.f_scale), parse_trial_errors(settings.trial_errors)
    limits = Limits.of(settings.max_iter, settings.tolerance_grad, settings.tolerance_change)
    x, precision = x if box is None else box.project(x), FullPrecision(x.device)
    callback = settings.callback and precision.outside(settings.callback)
    total = limits.max_iter if alone else len(x)
    with torch.no_grad(), precision:
        function = FunctionResiduals(
            precision.outside(fun), x, eps, widest_dtype(x.device), kinds, settings.takes_few_rows
        )
        cure = "Minimise the squares with LBFGS" if alone else "Split the batch"
        check_start(function, settings.max_memory, cure, alone)
        run, moves = SquaresRun(function, cost, box, limits), 0
        with tqdm(desc="least squares", total=total, disable=not settings.progress) as bar:
            while unfinished := run.advance():
                before, moves = moves, int(run.n_iter.sum())
                bar.update((moves if alone else len(x) - unfinished) - bar.n)
                if callback and moves > before and call_back(callback, run.x.clone()):
                    run.stop()
            bar.update(0 if alone else len(x) - bar.n)
        residuals, gradient, spread = _at_the_end(run, function, cost, settings.known_errors)
    spread = spread.to(x.dtype).expand(*x.shape, x.shape[1])
    return BatchFit(
        x=run.x,
        fun=residuals.to(x.dtype),
        grad=gradient.to(x.dtype),
        n_iter=run.n_iter,
        n_eval=function.calls,
        **batch_outcome(run.code),
        cost=run.cost if alone else run.cost.to(x.dtype),
        covariance=spread,
        std_errors=spread.diagonal(dim1=1, dim2=2).sqrt(),
    )


def _at_the_end(
    run: SquaresRun, function: Residuals, cost: Cost, known_errors: bool
) -> tuple[Tensor, ...]:
    """The residuals, the gradient and the covariance. A row that is not finite gets NaN."""
    batch, m = len(run.x), function.first.shape[1]
    rows = (run.cost + run.x.sum(dim=1)).isfinite().nonzero()[:, 0]
    x, box = run.x[rows], run.box and run.box.take(rows)
    free = box.lower < box.upper if box else torch.ones_like(x, dtype=torch.bool)
    spare = m - free.sum(dim=1)  # degrees of freedom
    if not len(rows):
        found = function.first[:0], x, x[:, :, None]
    elif known_errors or bool((spare > 0).any()):
        residuals, jacobian = function.linearise(x, rows, box)
        model, _ = cost.model(jacobian, residuals, least=function.eps)
        scatter = (2 * run.cost[rows] / spare).where(spare > 0, torch.inf)
        faint = has_no_effect(x, function.x0[rows], model.column_norms, function.eps)
        spread = covariance(
            model, free, faint, function.accuracy, None if known_errors else scatter
        )
        found = residuals, model.gradient, spread
    else:  # one number, since n × n of them may not fit
        found = *function.pull_back(x, rows, cost.slopes), x.new_full((len(x), 1, 1), torch.inf)
    if len(rows) == batch:
        return found
    return tuple(
        part.new_full((batch, *part.shape[1:]), torch.nan).index_copy_(0, rows, part)
        for part in found
    )
