"""The collectives of `core.ranks.Ranks`, for a process group of `torch.distributed`."""

import math
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchqn.core.ranks import Ranks


class Group(Ranks):
    """The ranks of a process group. It uses only collectives that NCCL and gloo both have.

    `Ranks` says what each method does.

    Attributes:
        group: The process group.
        members: The global rank of each of its processes.
    """

    def __init__(self, group: "dist.ProcessGroup") -> None:
        self.group = group
        self.rank = dist.get_rank(group)
        self.size = dist.get_world_size(group)
        self.members: list[int] = dist.get_process_group_ranks(group)
        backends = dist.get_backend_config(group).split(",")  # such as "cpu:gloo,cuda:nccl"
        device_types = [backend.partition(":")[0] for backend in backends]
        self._device_for_cpu_tensors = None if "cpu" in device_types else device_types[0]

    def __deepcopy__(self, memo: dict[int, Any]) -> "Group":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        # A process group does not outlive its processes, so a pickle holds a single process.
        return Ranks, ()

    def broadcast_(self, values: Tensor) -> Tensor:
        return self._broadcast_(values, source=0)

    def sum_(self, values: Tensor) -> Tensor:
        sent = self._on_backend_device(values)
        dist.all_reduce(sent, group=self.group)
        return values if sent is values else values.copy_(sent)

    def any(self, flag: bool, device: torch.device) -> bool:
        return bool(self.sum_(torch.full((1,), int(flag), device=device)).item())

    def join(self, share: Tensor, n: int) -> Tensor:
        width = math.ceil(n / self.size)
        padded = self._on_backend_device(torch.nn.functional.pad(share, (0, width - len(share))))
        whole = padded.new_empty(self.size, width)
        dist.all_gather(list(whole), padded, self.group)
        return whole.view(-1)[:n].to(share.device)

    def collect(self, share: Tensor, n: int, dim: int) -> Tensor:
        shape = list(share.shape)
        shape[dim] = n
        whole = share.new_empty(shape, device="cpu")
        # One share at a time, because the whole may not fit on a device.
        for rank, part in enumerate(torch.split(whole, math.ceil(n / self.size), dim)):
            buffer = share.contiguous() if rank == self.rank else share.new_empty(part.shape)
            if buffer.numel():
                part.copy_(self._broadcast_(buffer, source=rank))
        return whole

    def _broadcast_(self, values: Tensor, source: int) -> Tensor:
        """Overwrite the values with those of the group's rank `source`, and return them."""
        sent = self._on_backend_device(values)
        dist.broadcast(sent, self.members[source], self.group)
        return values if sent is values else values.copy_(sent)

    def _on_backend_device(self, values: Tensor) -> Tensor:
        """Return the values on a device that the backend can send from.

        `fully_shard` may offload the parameters to the CPU, which NCCL does not serve.
        """
        device = self._device_for_cpu_tensors
        return values.to(device) if device and values.is_cpu else values


def ranks_of(group: "dist.ProcessGroup | None") -> Ranks:
    """Return the ranks that a `process_group` argument stands for. None is this process alone."""
    if group is None:
        return Ranks()
    if not (dist.is_available() and isinstance(group, dist.ProcessGroup)):
        raise TypeError(
            f"process_group must be a process group that this rank belongs to, got {group!r}. "
            "Call init_process_group, then pass torch.distributed.group.WORLD."
        )
    return Group(group)


def world_size() -> int:
    """Return how many processes run in this job, whatever group an optimizer was given."""
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1
