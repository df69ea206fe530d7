"""DTensor parameters, as `fully_shard` makes them, seen as one flat vector.

Start at `ShardedParameters`. The checks at the end refuse models whose ranks cannot form a vector.
"""

import math
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple
from zlib import crc32

import torch
import torch.distributed as dist
from torch import Tensor

from torchqn.core.device import send
from torchqn.core.parameters import FlatParameters, is_sharded
from torchqn.core.ranks import Ranks
from torchqn.distributed.group import Group, world_size


class ShardedParameters(FlatParameters):
    """Flat parameters of which each rank holds a shard. The flat vector is still whole on each.

    A rank fills in its own shards of a flat vector and leaves the rest zero, so that a sum over
    the ranks gives the whole.
    """

    def __init__(self, parameters: Sequence[Tensor], ranks: Ranks) -> None:
        for parameter in filter(is_sharded, parameters):
            _check_placements(parameter, ranks)
        self._shards = [_local_shard(parameter) for parameter in parameters]
        super().__init__(parameters, ranks)
        self._is_one_plain_tensor = False

    def read(self) -> Tensor:
        """Return a new flat vector of the values, each from the first rank that holds it."""
        flat = self._flatten(self._local_parameters(), self.space.zeros(self.space.n))
        for piece, parameter in zip(self._pieces(flat), self.parameters, strict=True):
            if not self._is_first_holder(parameter):
                piece.zero_()
        return self.space.ranks.sum_(flat)

    def gradient(self, out: Tensor) -> Tensor:
        """Copy this rank's shards of the gradient into a flat vector, and zeros elsewhere.

        They are weighted so that the mean over the ranks, which the objective takes anyway, is
        the whole gradient.
        """
        flat = super().gradient(out.zero_())
        for piece, shard in zip(self._pieces(flat), self._shards, strict=True):
            piece.mul_(shard.parts)
        return flat

    def _is_first_holder(self, parameter: Any) -> bool:
        """Return whether this rank is the first of those that hold copies of its shard."""
        if not is_sharded(parameter):
            return self.space.ranks.rank == 0
        axes = zip(parameter.placements, parameter.device_mesh.get_coordinate(), strict=True)
        return all(placement.is_shard() or index == 0 for placement, index in axes)

    def _dense_gradient(self, parameter: Any) -> Tensor | None:
        grad = parameter.grad
        if grad is not None and is_sharded(grad) and grad.placements != parameter.placements:
            parameter.grad = grad.redistribute(placements=parameter.placements)
        return super()._dense_gradient(parameter)

    def _local(self, tensor: Any) -> Tensor:
        return super()._local(tensor.to_local() if is_sharded(tensor) else tensor)

    def _pieces(self, flat: Tensor) -> list[Tensor]:
        return [
            piece.narrow(shard.dim, shard.start, shard.length) if shard.parts > 1 else piece
            for piece, shard in zip(super()._pieces(flat), self._shards, strict=True)
        ]


class _Shard(NamedTuple):
    """The slice of a parameter that this rank holds. The defaults stand for the whole of it."""

    dim: int = 0
    start: int = 0
    length: int = 0
    parts: int = 1  # the number of distinct shards


def _local_shard(parameter: Any) -> _Shard:
    """Return the slice that this rank holds of a DTensor, or of a plain tensor."""
    if not is_sharded(parameter):
        return _Shard()
    mesh = parameter.device_mesh
    for axis, placement in enumerate(parameter.placements):
        if placement.is_shard():
            size = parameter.shape[placement.dim]
            parts = mesh.size(axis)
            width = math.ceil(size / parts)
            start = min(size, width * mesh.get_local_rank(axis))
            return _Shard(placement.dim, start, min(width, size - start), parts)
    return _Shard()


def mesh_ranks(parameter: Any) -> Ranks:
    """Return the ranks over which a DTensor is spread: all, if its mesh has several dimensions."""
    mesh = parameter.device_mesh
    if mesh.ndim == 1:
        return Group(mesh.get_group())
    assert dist.group.WORLD is not None
    return Group(dist.group.WORLD)


def _check_placements(parameter: Any, ranks: Ranks) -> None:
    """Refuse a DTensor unless it is real, on just these ranks, and sharded at most once."""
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


def require_alike(parameters: Sequence[Tensor], ranks: Ranks) -> None:
    """Refuse ranks whose tensors differ in size, which would hang or mix up unrelated numbers."""
    checksum = crc32(str([parameter.numel() for parameter in parameters]).encode())
    device = parameters[0].device
    checksum_of_rank_0 = ranks.read(send(checksum, torch.int64, device))
    if ranks.any(checksum != checksum_of_rank_0, device):
        raise ValueError(
            "The ranks hold parameters of different sizes. Give each the same model: whole, "
            "or through torch.distributed.fsdp.fully_shard."
        )


def refuse_flat_shards(parameters: Sequence[Tensor]) -> None:
    """Refuse the shards of the older wrapper, `FullyShardedDataParallel`.

    They are plain tensors, so the ranks' different shards would pass for copies of one another.
    """
    flat_type = getattr(sys.modules.get("torch.distributed.fsdp"), "FlatParameter", ())
    views: dict[int, list[Any]] = {}  # of each flat parameter, by the address of its storage
    for parameter in parameters:
        # The views that `use_orig_params` gives have no public mark, so `require_alike` backs this.
        if isinstance(parameter, flat_type) or getattr(parameter, "_fsdp_flattened", False):
            views.setdefault(parameter.untyped_storage().data_ptr(), []).append(parameter)
    if world_size() > 1 and not all(any(map(_is_unsharded, group)) for group in views.values()):
        raise ValueError(
            "These parameters are shards of FullyShardedDataParallel, which is not supported. "
            "Use torch.distributed.fsdp.fully_shard, or DistributedDataParallel."
        )


def _is_unsharded(parameter: Any) -> bool:
    """Return whether a parameter of the older wrapper is whole. A shard is flat, and shorter."""
    whole_shape = getattr(parameter, "_unpadded_unsharded_size", None)
    return bool(parameter.ndim > 1 or parameter.shape == whole_shape)
