"""The `fun` that a user passes, as a `Function`: of one problem, or of a batch.

The solvers work on flat, real rows in float32 or wider. These classes give `fun` its argument in
the shape and dtype of the user's start, and flatten what it returns.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchqn.compiler import is_recording
from torchqn.core.bounds import box_for_rows
from torchqn.core.errors import parse_trial_errors
from torchqn.core.vectors import flatten, unflatten
from torchqn.derivatives.autograd import Graph
from torchqn.derivatives.function import Function
from torchqn.derivatives.outputs import as_matrix, as_tensor, join_values, warn_of_broadcast


class GivenFunction(Function):
    """A `Function` that is made from the arguments of a public function, such as `root`.

    Attributes:
        start: The user's start, in its own shape and dtype.
        bounds: The user's bounds, as (lower, upper).
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        start: Tensor,
        bounds: Any,
        trial_errors: Any,
        widens: bool,
        rows: int,
    ) -> None:
        """`rows` is the number of problems that the start holds."""
        # A batch is used as it is, so that a start which all rows share is not copied for each.
        is_usable = rows > 1 and start.itemsize >= torch.float32.itemsize
        x0 = start if is_usable else flatten(start).view(rows, -1)
        box = box_for_rows(start, bounds, rows)
        eps = torch.finfo(start.dtype).eps
        super().__init__(x0, eps, box, parse_trial_errors(trial_errors), widens)
        self._fun = self.precision.with_user_settings(fun)
        self.start = start
        self.bounds = bounds

    @abstractmethod
    def __call__(self, x: Tensor, rows: Tensor) -> Tensor:
        """Return the values with their graph. This neither counts the call nor catches errors."""

    def shaped_like_start(self, x: Tensor) -> Tensor:
        """Return a copy of all the rows, in the shape and dtype of the user's start."""
        return unflatten(x, self.start)

    def _call_user(self, x: Tensor, rows: Tensor, graph: bool) -> Graph:
        # Gradients stay on even without a graph, since a value may itself be a derivative.
        with torch.enable_grad():
            leaf = x.detach().requires_grad_(graph)
            return Graph(self(leaf, rows), [leaf])


class OneFunction(GivenFunction):
    """One problem, whose variables are a tensor of any shape and dtype."""

    def __init__(
        self,
        fun: Callable[..., Any],
        start: Tensor,
        bounds: Any = None,
        trial_errors: Any = None,
        widens: bool = False,
    ) -> None:
        super().__init__(fun, start, bounds, trial_errors, widens, rows=1)
        self._first_output: Tensor | None = None

    def __call__(self, x: Tensor, rows: Tensor) -> Tensor:
        output = self._fun(self.shaped_like_start(x))
        if not self.m:  # this is the first call
            if hasattr(output, "__array__"):
                self._first_output = as_tensor(output, x).detach()
            if self.start.ndim < 2:  # or else the residuals may well be a matrix too
                warn_of_broadcast(output, x)
        return join_values(output, x)

    def take_derivatives_from(self, jac: Callable[[Tensor], Any]) -> None:
        """Use the user's `jac` in place of autograd."""

        def supplied(x: Tensor) -> Tensor:
            with torch.enable_grad():
                return as_matrix(
                    self.precision.with_user_settings(jac)(self.shaped_like_start(x)), self.m, x
                )

        self.jacobians.supplied = supplied

    def shaped_like_output(self, values: Tensor) -> Tensor:
        """Return values in the shape and dtype of the function's output, or flat if it has none."""
        if self._first_output is None:
            return values.flatten().to(self.x0.dtype)
        return unflatten(values, self._first_output)


class BatchFunction(GivenFunction):
    """A batch of problems, with a row of the start for each.

    With `batch_args`, `fun` gets only the rows that are asked for, and their rows of those
    arguments. Without, it may close over data for every row, and so always gets them all.
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        start: Tensor,
        batch_args: Any,
        bounds: Any,
        trial_errors: Any,
        widens: bool = False,
    ) -> None:
        super().__init__(fun, start, bounds, trial_errors, widens, rows=len(start))
        self._batch_args = _parse_batch_args(batch_args, start)
        self.is_cheaper_with_fewer_rows = bool(self._batch_args)

    def __call__(self, x: Tensor, rows: Tensor) -> Tensor:
        """Return the values of these rows. If they are all the rows, they must be in order."""
        if len(x) < len(self.x0) and not self.is_cheaper_with_fewer_rows:
            # The other rows are put at their start, where fun is known not to raise.
            return self(self.x0.index_copy(0, rows, x), self.rows)[rows]
        variables = x.to(self.start.dtype, copy=True, memory_format=torch.contiguous_format)
        has_all_rows = len(x) == len(self.x0) and not is_recording()
        arguments = (
            argument if has_all_rows else argument.index_select(0, rows.to(argument.device))
            for argument in self._batch_args
        )
        return join_values(self._fun(variables, *arguments), x)


def _parse_batch_args(batch_args: Any, start: Tensor) -> tuple[Tensor, ...]:
    arguments = tuple(batch_args) if isinstance(batch_args, tuple | list) else (batch_args,)
    for place, argument in enumerate(arguments):
        is_tensor = isinstance(argument, Tensor)
        if not is_tensor or argument.shape[:1] != start.shape[:1]:
            actual = tuple(argument.shape) if is_tensor else type(argument).__name__
            raise ValueError(
                f"batch_args must be tensors with a row for each of the {len(start)} problems, but "
                f"number {place} is {actual}. Pass what all problems share in args."
            )
    return arguments
