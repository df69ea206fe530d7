"""TODO."""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchqn.core.ranks import Ranks


class Group(Ranks):
    """The ranks of a process group. Uses only collectives that NCCL and gloo both have."""

    def __init__(self, group: "dist.ProcessGroup") -> None:
        self.group = group
        self.rank = dist.get_rank(group)
        self.size = dist.get_world_size(group)
        self.members: list[int] = dist.get_process_group_ranks(group)
        kinds = [pair.partition(":")[0] for pair in dist.get_backend_config(group).split(",")]
        self._carrier = None if "cpu" in kinds else kinds[0]

    def _carried(self, values: Tensor) -> Tensor:
        """Within the backend's reach. `fully_shard` may offload to a CPU, which NCCL lacks."""
        return values.to(self._carrier) if self._carrier and values.is_cpu else values

    def __deepcopy__(self, memo: dict[int, Any]) -> "Group":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        # A process group does not outlive its processes.
        return Ranks, ()

    def agree_(self, values: Tensor) -> Tensor:
        return self._broadcast_(values, 0)

    def _broadcast_(self, values: Tensor, rank: int) -> Tensor:
        dist.broadcast(carried := self._carried(values), self.members[rank], self.group)
        return values if carried is values else values.copy_(carried)

    def sum_(self, values: Tensor) -> Tensor:
        dist.all_reduce(carried := self._carried(values), group=self.group)
        return values if carried is values else values.copy_(carried)

    def any(self, flag: bool, device: torch.device) -> bool:
        return bool(self.sum_(torch.full((1,), int(flag), device=device)).item())

    def join(self, share: Tensor, n: int) -> Tensor:
        width = -(-n // self.size)
        padded = self._carried(torch.nn.functional.pad(share, (0, width - len(share))))
        whole = padded.new_empty(self.size, width)
        dist.all_gather(list(whole), padded, self.group)
        return whole.view(-1)[:n].to(share.device)

    def collect(self, share: Tensor, n: int, dim: int) -> Tensor:
        shape = list(share.shape)
        shape[dim] = n
        whole = share.new_empty(shape, device="cpu")
        # One share at a time, because the whole may not fit on a device.
        for rank, part in enumerate(torch.split(whole, -(-n // self.size), dim)):
            buffer = share.contiguous() if rank == self.rank else share.new_empty(part.shape)
            if buffer.numel():
                part.copy_(self._broadcast_(buffer, rank))
        return whole


def ranks_of(group: "dist.ProcessGroup | None") -> Ranks:
    """The ranks that a `process_group` argument stands for."""
    if group is None:
        return Ranks()
    if not (dist.is_available() and isinstance(group, dist.ProcessGroup)):
        raise TypeError(
            f"process_group must be a process group that this rank belongs to, got {group!r}. "
            "Call init_process_group, then pass torch.distributed.group.WORLD."
        )
    return Group(group)


def world_size() -> int:
    """How many processes run in this job, whatever group an optimizer was given."""
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1
