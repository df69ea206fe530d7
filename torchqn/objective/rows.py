"""A function of a batch, called for some of its rows."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchqn.device.precision import FullPrecision
from torchqn.objective.domain import TrialErrors, is_outside_domain
from torchqn.objective.jacobian import require_graph


def parse_batch_args(batch_args: Any, start: Tensor) -> tuple[Tensor, ...]:
    given = tuple(batch_args) if isinstance(batch_args, tuple | list) else (batch_args,)
    for place, argument in enumerate(given):
        if not isinstance(argument, Tensor) or argument.shape[:1] != start.shape[:1]:
            kind = type(argument).__name__
            found = tuple(argument.shape) if isinstance(argument, Tensor) else kind
            raise ValueError(
                f"batch_args must be tensors with a row for each of the {len(start)} problems, but "
                f"number {place} is {found}. Pass what all problems share in args."
            )
    return given


class RowFunction:
    """With `batch_args`, `fun` gets only the rows that are asked for; without, every row."""

    def __init__(
        self,
        fun: Callable[..., Any],
        args: tuple[Any, ...],
        batch_args: tuple[Tensor, ...],
        start: Tensor,
    ) -> None:
        self._fun, self._args, self._batch_args, self._start = fun, args, batch_args, start
        self.takes_few_rows = bool(batch_args)

    def __call__(self, x: Tensor, rows: Tensor) -> Any:
        """`rows` are ascending indices, and x has the values of those rows."""
        if len(x) == len(self._start):
            return self._fun(x, *self._args, *self._batch_args)
        if self._batch_args:
            own = (values[rows.to(values.device)] for values in self._batch_args)
            return self._fun(x, *self._args, *own)
        # The others wait at their start, where fun is known not to raise.
        output = self._fun(self._start.index_copy(0, rows, x), *self._args)
        return [part[rows] for part in output] if isinstance(output, list | tuple) else output[rows]


class RowLosses:
    """The loss and the gradient of each row of x, from a `RowFunction` that takes `dtype`."""

    def __init__(
        self,
        function: RowFunction,
        dtype: torch.dtype,
        precision: FullPrecision,
        trial_errors: TrialErrors,
    ) -> None:
        self._function, self._dtype, self._trial_errors = function, dtype, trial_errors
        self._evaluate = precision.outside(self._differentiate)
        self.eps = torch.finfo(dtype).eps  # or the losses', if that is coarser

    def at_start(self, x: Tensor) -> tuple[Tensor, Tensor]:
        self._everyone = torch.arange(len(x), device=x.device)
        return self._evaluate(x, self._everyone)

    def at_trial(self, x: Tensor, which: Tensor) -> tuple[Tensor, Tensor]:
        """Only the chosen rows matter. Outside the function's domain, the losses are NaN."""
        rows = which.nonzero()[:, 0] if self._function.takes_few_rows else self._everyone
        found = None
        try:
            if len(rows) == len(x):
                return self._evaluate(x, rows)
            if len(rows):
                found = self._evaluate(x[rows], rows)
        except Exception as error:
            if not is_outside_domain(error, self._trial_errors):
                raise
        losses, gradients = x.new_full(x.shape[:1], torch.nan), torch.zeros_like(x)
        if found is not None:
            losses[rows], gradients[rows] = found
        return losses, gradients

    def _differentiate(self, x: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            leaf = x.detach().to(self._dtype).requires_grad_()
            losses = require_graph(self._function(leaf, rows))
            if losses.shape != (len(x),):
                raise ValueError(
                    f"fun must return one loss a problem, of shape ({len(x)},), got "
                    f"{tuple(losses.shape)}. Reduce over every dimension but the first."
                )
            (gradients,) = torch.autograd.grad(losses, leaf, torch.ones_like(losses))
        self.eps = max(self.eps, torch.finfo(losses.dtype).eps)
        # Copies, since a CUDA graph writes the next outputs over these.
        return losses.detach().to(x.dtype, copy=True), gradients.to(x.dtype, copy=True)
