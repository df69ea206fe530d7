"""A few columns of H: how the model moves the other variables when some are made to stop."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor


class Coupling(NamedTuple):
    """H[:, index], without forming it."""

    block: Tensor  # H[index][:, index]
    times: Callable[[Tensor], Tensor]  # the columns' sum with these weights


def own_columns(share: Tensor, span: slice, index: Tensor) -> Tensor:
    """Columns of a matrix of which this rank holds a span, with zeros for those of other ranks."""
    if not share.shape[1]:
        return share.new_zeros(len(share), len(index))
    local = index - span.start
    inside = local.clamp(0, share.shape[1] - 1)
    return share.index_select(1, inside).mul_(inside == local)
