"""A full-batch closure for data that does not fit in one pass."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from torchqn.core.ranks import Ranks
from torchqn.optimizers import unwrap


def full_batch_closure(
    optimizer: torch.optim.Optimizer,
    batches: Iterable[Any],
    batch_loss: Callable[[Any], Tensor],
    *,
    batch_size: Callable[[Any], int] | None = None,
) -> Callable[[], Tensor]:
    """Build a closure for the mean loss over all samples, holding one batch's graph at a time.

    Batches count by their size, so a short last one is exact. If the optimizer has a
    `process_group`, the mean is over the samples of all ranks, however uneven the shards.

    Args:
        optimizer: The optimizer that will call the closure.
        batches: A `DataLoader`, a list, or anything else that yields the same samples each
            time it is iterated.
        batch_loss: Maps a batch to its mean loss. It must not call `backward()`.
        batch_size: Maps a batch to its weight. By default, the length of its first tensor.
    """
    if isinstance(batches, Iterator):
        raise TypeError("batches can be iterated only once. Pass the DataLoader itself, or a list.")
    size_of = batch_size or _first_length
    watched = unwrap(optimizer)
    ranks = Ranks() if watched is None else watched.internals.ranks

    def closure() -> Tensor:
        optimizer.zero_grad()
        losses, sizes = [], []
        for batch in batches:
            loss, size = batch_loss(batch), size_of(batch)
            if not size:
                continue
            sizes.append(size)
            # Relative to the first batch, so that half-precision gradients stay in range.
            weighted = loss * (size / sizes[0])
            weighted.backward()  # type: ignore[no-untyped-call]
            losses.append(weighted.detach().to(torch.promote_types(loss.dtype, torch.float32)))
        if not losses:
            raise ValueError("batches is empty. Give every rank at least one sample.")
        total = torch.stack(losses).sum(dim=0)
        count: float = sum(sizes)
        if ranks.size > 1:
            count = ranks.sum_(torch.full((), count, device=total.device)).item()
        share: float = sizes[0] * ranks.size / count
        grads = {id(p): p.grad for group in optimizer.param_groups for p in group["params"]}
        for grad in grads.values():
            if grad is not None:
                grad.mul_(share)
        return total * share

    return closure


def _first_length(batch: Any) -> int:
    while isinstance(batch, Mapping | list | tuple) and batch:
        batch = next(iter(batch.values() if isinstance(batch, Mapping) else batch))
    if not getattr(batch, "ndim", 0):
        raise TypeError("The size of a batch is not clear. Pass batch_size=lambda batch: ...")
    return len(batch)
