"""A function of a batch, called for some of its rows."""

from collections.abc import Callable
from typing import Any

from torch import Tensor


def parse_batch_args(batch_args: Any, start: Tensor) -> tuple[Tensor, ...]:
    given = tuple(batch_args) if isinstance(batch_args, tuple | list) else (batch_args,)
    for place, argument in enumerate(given):
        if not isinstance(argument, Tensor) or argument.shape[:1] != start.shape[:1]:
            found = (
                tuple(argument.shape) if isinstance(argument, Tensor) else type(argument).__name__
            )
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
