"""DTensor parameters, as `fully_shard` makes them, seen as one flat vector."""

import sys
from collections.abc import Sequence
from typing import Any
from zlib import crc32

import torch
import torch.distributed as dist
from torch import Tensor

from torchqn.core.device import send
from torchqn.core.parameters import FlatParameters, is_sharded
from torchqn.core.ranks import Ranks
from torchqn.distributed.group import Group, world_size


def refuse_flat_shards(parameters: Sequence[Tensor]) -> None:
    """The older wrapper's shards are plain tensors, which would pass for copies of one another."""
    flat_kind = getattr(sys.modules.get("torch.distributed.fsdp"), "FlatParameter", ())
    units: dict[int, list[Any]] = {}  # the views of each flat parameter
    for parameter in parameters:
        # The views that `use_orig_params` gives have no public mark, so `require_alike` backs this.
        if isinstance(parameter, flat_kind) or getattr(parameter, "_fsdp_flattened", False):
            units.setdefault(parameter.untyped_storage().data_ptr(), []).append(parameter)
    if world_size() > 1 and not all(any(map(_is_unsharded, unit)) for unit in units.values()):
        raise ValueError(
            "These parameters are shards of FullyShardedDataParallel, which is not supported. "
            "Use torch.distributed.fsdp.fully_shard, or DistributedDataParallel."
        )


def require_alike(parameters: Sequence[Tensor], ranks: Ranks) -> None:
    """Ranks that hold tensors of other sizes would hang, or mix up unrelated numbers."""
    sizes = crc32(str([parameter.numel() for parameter in parameters]).encode())
    device = parameters[0].device
    if ranks.any(ranks.read(send(sizes, torch.int64, device)) != sizes, device):
        raise ValueError(
            "The ranks hold parameters of different sizes. Give each the same model: whole, "
            "or through torch.distributed.fsdp.fully_shard."
        )


def _is_unsharded(parameter: Any) -> bool:
    """A shard is flat, and shorter than its whole."""
    shape = getattr(parameter, "_unpadded_unsharded_size", None)
    return bool(parameter.ndim > 1 or parameter.shape == shape)


def mesh_ranks(parameter: Any) -> Ranks:
    """The ranks over which a DTensor is spread."""
    mesh = parameter.device_mesh
    if mesh.ndim == 1:
        return Group(mesh.get_group())
    assert dist.group.WORLD is not None
    return Group(dist.group.WORLD)


def _check_layout(parameter: Any, ranks: Ranks) -> None:
    from torch.distributed.tensor import Replicate, Shard

    members = ranks.members if isinstance(ranks, Group) else []
    if sorted(parameter.device_mesh.mesh.flatten().tolist()) != sorted(members):
        raise ValueError(
            "A DTensor parameter is spread over other ranks than those of process_group. "
            "Pass the group that its device mesh covers."
        )
    kinds = [type(placement) for placement in parameter.placements]
    if kinds.count(Shard) > 1 or not set(kinds) <= {Shard, Replicate} or parameter.is_complex():
        raise ValueError(
            f"A {parameter.dtype} DTensor with placements {parameter.placements} is not "
            "supported. Use fully_shard alone, on real parameters, without tensor parallelism."
        )


def _window(parameter: Any) -> tuple[int, int, int, int]:
    """Dimension, start and length of this rank's shard, and the number of distinct shards."""
    mesh = parameter.device_mesh
    for axis, placement in enumerate(parameter.placements):
        if placement.is_shard():
            size, shards = parameter.shape[placement.dim], mesh.size(axis)
            width = -(-size // shards)
            start = min(size, width * mesh.get_local_rank(axis))
            return placement.dim, start, min(width, size - start), shards
    return 0, 0, 0, 1


class ShardedParameters(FlatParameters):
    """Each rank fills in its own shards of the flat vector and leaves the rest zero.

    Shards are weighted so that the mean over the ranks, which the objective takes anyway,
    is the whole vector.
    """

    def __init__(self, parameters: Sequence[Tensor], ranks: Ranks) -> None:
        for parameter in filter(is_sharded, parameters):
            _check_layout(parameter, ranks)
        self._windows = [_window(p) if is_sharded(p) else (0, 0, 0, 1) for p in parameters]
        super().__init__(parameters, ranks)
        self._single = False

    def read(self) -> Tensor:
        flat = self._flatten(self._targets(), self.space.zeros(self.space.n))
        for piece, parameter in zip(self._pieces(flat), self.parameters, strict=True):
            if not self._is_first_holder(parameter):
                piece.zero_()
        return self.space.ranks.sum_(flat)

    def gradient(self, out: Tensor) -> Tensor:
        flat = super().gradient(out.zero_())
        for piece, (*_, shards) in zip(self._pieces(flat), self._windows, strict=True):
            piece.mul_(shards)
        return flat

    def _is_first_holder(self, parameter: Any) -> bool:
        if not is_sharded(parameter):
            return self.space.ranks.rank == 0
        places = zip(parameter.placements, parameter.device_mesh.get_coordinate(), strict=True)
        return all(placement.is_shard() or index == 0 for placement, index in places)

    def _dense_gradient(self, parameter: Any) -> Tensor | None:
        grad = parameter.grad
        if grad is not None and is_sharded(grad) and grad.placements != parameter.placements:
            parameter.grad = grad.redistribute(placements=parameter.placements)
        return super()._dense_gradient(parameter)

    def _local(self, tensor: Any) -> Tensor:
        return super()._local(tensor.to_local() if is_sharded(tensor) else tensor)

    def _pieces(self, flat: Tensor) -> list[Tensor]:
        windows = zip(super()._pieces(flat), self._windows, strict=True)
        return [
            piece.narrow(dim, start, length) if shards > 1 else piece
            for piece, (dim, start, length, shards) in windows
        ]
