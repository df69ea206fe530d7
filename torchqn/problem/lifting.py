"""Making a model of one curve serve many, without letting one curve into another.

Broadcasting is the quickest way. But under it `g / g.sum()` or `g.cumsum(0)` would mix the curves
in silence. So each way is tried on a few curves, against the model of each by itself.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchqn.device.space import uneven
from torchqn.problem.curves import require_shape
from torchqn.problem.errors import is_of_the_machine
from torchqn.problem.pointwise import is_pointwise

Model: TypeAlias = Callable[..., Tensor]  # of the parameters, and then a curve's own arguments
_SAMPLE = 3  # curves
_ONE_CURVE = (
    "Give one curve the same shape. All curves share xdata: pass points of their own in batch_args."
)


def lift(model: Model, starts: Tensor, own: Sequence[Tensor], shape: Sequence[int]) -> Model:
    """For arguments with a row a curve, and parameters that broadcast against curves of a `shape`.

    `starts` has a few curves' parameters, as they are and then spread out. `own` is theirs too.
    """
    (_, rows, n), ones = starts.shape, [1] * len(shape)
    middle = rows // 2

    def broadcast(*arguments: Tensor) -> Tensor:
        return model(*(each.view(-1, *ones) if each.ndim == 1 else each for each in arguments))

    def of_one(*arguments: Tensor) -> Tensor:
        values = model(*(p.reshape(()) for p in arguments[:n]), *arguments[n:])
        require_shape(values, shape, _ONE_CURVE)
        return values.expand(*shape)

    def one_by_one(*arguments: Tensor) -> Tensor:
        return torch.stack([of_one(*row) for row in zip(*arguments, strict=True)])

    def call(way: Model, x: Tensor) -> Tensor:
        return way(*x.view(rows, n, *ones).unbind(1), *own).expand(rows, *shape)

    def outcome(way: Model, x: Tensor) -> Tensor | None:
        try:
            return call(way, x)
        except Exception as error:  # the way that is chosen raises it again, if it is a real one
            if is_of_the_machine(error):
                raise
            return None

    def keeps_apart(way: Model) -> bool:
        agreements = []
        for alone, x in zip(expected, starts, strict=True):
            if alone is None:
                continue
            if (together := outcome(way, x)) is None:
                return False
            agreements.append(_agrees(alone, together))
        # NaN in its neighbours reaches a curve whatever the origins and units are.
        only_middle = torch.full_like(starts[0], torch.nan)
        only_middle[middle] = starts[0, middle]
        if (among_nan := outcome(way, only_middle)) is not None:
            agreements.append(_agrees(first[middle], among_nan[middle]))
        return not agreements or bool(torch.stack(agreements).all())

    with torch.enable_grad(), np.errstate(all="ignore"):
        expected = [outcome(one_by_one, x) for x in starts]
        if expected[0] is None and outcome(broadcast, starts[0]) is not None:
            return broadcast  # it was written for many
        first = call(one_by_one, starts[0]) if expected[0] is None else expected[0]
        may_broadcast, leaf = keeps_apart(broadcast), starts[0].clone().requires_grad_()
        traced = outcome(broadcast, leaf) if may_broadcast else None
        if traced is not None and is_pointwise(traced, leaf):
            return broadcast
        mapped: Model = torch.func.vmap(of_one)
        if keeps_apart(mapped):
            return mapped
    return broadcast if may_broadcast else one_by_one


def sample_rows(starts: Tensor) -> Tensor:
    """The indices of a few rows, on the device of the starts. Those are finite, if any are."""
    rows = torch.arange(_SAMPLE, device=starts.device) * (len(starts) - 1) // (_SAMPLE - 1)
    if not bool(starts[rows].isfinite().all()):
        finite = starts.isfinite().all(dim=1).nonzero()[:, 0]
        rows = finite[rows * len(finite) // len(starts)] if len(finite) else rows
    return rows


def spread_out(starts: Tensor) -> Tensor:
    """A few starts as they are, and then each moved a little in its own way."""
    share = 30 * math.sqrt(torch.finfo(starts.dtype).eps) * uneven(starts.flatten()).view_as(starts)
    return torch.stack([starts, starts + share * starts.abs().where(starts != 0, 1.0)])


def _agrees(expected: Tensor, found: Tensor) -> Tensor:
    """Whether they are equal up to rounding, as a tensor, so that several checks share one wait."""
    size = expected.detach().abs().nan_to_num(0.0, 0.0).max()
    rounding = 64 * torch.finfo(expected.dtype).eps * size
    return (((found - expected).abs() <= rounding) | ~expected.isfinite()).all()
