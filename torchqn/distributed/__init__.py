"""TODO."""

from torchqn.distributed.group import Group, ranks_of, world_size
from torchqn.distributed.sharded import (
    ShardedParameters,
    mesh_ranks,
    refuse_flat_shards,
    require_alike,
)

__all__ = [
    "Group",
    "ShardedParameters",
    "mesh_ranks",
    "ranks_of",
    "refuse_flat_shards",
    "require_alike",
    "world_size",
]
