"""One optimizer run by several processes, through `torch.distributed`.

Every rank holds the whole flat vector and takes the same steps, on the mean of the ranks' losses.
The core makes its collectives through `core.ranks.Ranks`, which is a single process. The entry
point is `ranks_of`, which turns the user's `process_group` into a `Ranks` of several.

- `group.py`: `Group`, the collectives of a process group.
- `sharded.py`: parameters that `fully_shard` has spread over the ranks, and the checks that all
  the ranks hold one model.
"""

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
