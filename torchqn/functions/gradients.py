"""`differentiable=True`: a result whose x is part of autograd's graph."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

from torch import Tensor

from torchqn.device.space import flatten, unflatten
from torchqn.implicit.solution import Solved
from torchqn.objective.bounds import box_for_rows
from torchqn.result import BatchResult, Result

Through = Callable[[Callable[[Tensor, Tensor], Tensor], Solved], Tensor]
_One = TypeVar("_One", bound=Result)
_Many = TypeVar("_Many", bound=BatchResult)


def with_gradient(
    result: _One, through: Through, fun: Callable[[Tensor], Tensor], bounds: Any
) -> _One:
    """`fun` takes x in its own shape, and returns one row."""
    like, slopes = result.x, None if result.grad is None else flatten(result.grad)
    box = box_for_rows(like, bounds, rows=1)
    solved = Solved(flatten(like)[None], [result.status], box, bounds, like.shape, slopes)
    x = through(lambda row, _: fun(unflatten(row, like)), solved)
    return replace(result, x=unflatten(x, like))


def with_gradients(
    result: _Many, through: Through, fun: Callable[[Tensor, Tensor], Tensor], bounds: Any
) -> _Many:
    like = result.x
    box = box_for_rows(like, bounds, rows=len(like))
    solved = Solved(
        flatten(like).view(like.shape), result.status, box, bounds, like.shape, result.grad
    )
    x = through(lambda x, rows: fun(x.to(like.dtype), rows), solved)
    return replace(result, x=x.to(like.dtype))
