"""`full_batch_closure`: one fixed loss over data that does not fit in memory in one pass.

With batches of sizes nᵢ and mean losses fᵢ, the loss is Σ nᵢfᵢ / Σ nᵢ. Its gradient is accumulated
one batch at a time.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchqn.core.ranks import Ranks
from torchqn.optimizers import unwrap

_Batch = TypeVar("_Batch")


def full_batch_closure(
    optimizer: torch.optim.Optimizer,
    batches: Iterable[_Batch],
    batch_loss: Callable[[_Batch], Tensor],
    *,
    batch_size: Callable[[_Batch], int] | None = None,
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

    Examples:
        >>> import torch, torchqn
        >>> mean = torch.zeros((), requires_grad=True)
        >>> optimizer = torchqn.LBFGS([mean])
        >>> batches = torch.arange(5.0).split(2)
        >>> def batch_loss(batch):
        ...     return (batch - mean).square().mean()
        >>> result = optimizer.solve(torchqn.full_batch_closure(optimizer, batches, batch_loss))
        >>> round(mean.item(), 3)
        2.0
    """
    if isinstance(batches, Iterator):
        raise TypeError("batches can be iterated only once. Pass the DataLoader itself, or a list.")
    size_of = batch_size or _length_of_first_tensor
    unwrapped = unwrap(optimizer)
    ranks = Ranks() if unwrapped is None else unwrapped.internals.ranks

    def closure() -> Tensor:
        optimizer.zero_grad()
        losses = []
        sizes = []
        for batch in batches:
            loss = batch_loss(batch)
            size = size_of(batch)
            if not size:
                continue
            sizes.append(size)
            # Weights relative to the first batch keep half-precision gradients in range.
            weighted = loss * (size / sizes[0])
            weighted.backward()  # type: ignore[no-untyped-call]
            losses.append(weighted.detach().to(torch.promote_types(loss.dtype, torch.float32)))
        if not losses:
            raise ValueError("batches is empty. Give every rank at least one sample.")
        total = torch.stack(losses).sum(dim=0)
        n_samples: float = sum(sizes)
        if ranks.size > 1:
            n_samples = ranks.sum_(torch.full((), n_samples, device=total.device)).item()
        # This makes the sum a mean, once the optimizer has averaged it over the ranks.
        scale: float = sizes[0] * ranks.size / n_samples
        # A tied parameter may be listed twice, and must be scaled once.
        grads = {id(p): p.grad for group in optimizer.param_groups for p in group["params"]}
        for grad in grads.values():
            if grad is not None:
                grad.mul_(scale)
        return total * scale

    return closure


def _length_of_first_tensor(batch: Any) -> int:
    """Return the length of a batch's first tensor or array, however deeply that is nested."""
    while isinstance(batch, Mapping | list | tuple) and batch:
        batch = next(iter(batch.values() if isinstance(batch, Mapping) else batch))
    if not getattr(batch, "ndim", 0):
        raise TypeError("The size of a batch is not clear. Pass batch_size=lambda batch: ...")
    return len(batch)
