"""The processes that run one optimizer together, and every read of a tensor that steers them.

All ranks must take the same branches, so a number that decides anything comes to the host through
`Ranks.read`, which gives every rank the value of rank 0. `Ranks` itself is a single process, for
which each collective does nothing; `distributed.Group` overrides them for several.

Vectors are whole on every rank. Only large matrices are split, each rank holding a `Share`.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Ranks:
    """A single process, and the interface of a group of them."""

    rank = 0
    size = 1

    def read(self, values: Tensor) -> Any:
        """Bring a small tensor to the host as Python numbers, the same on every rank."""
        return self.broadcast_(values).tolist()

    def scalars(self, *values: Tensor) -> list[float]:
        """Read several 0-dimensional tensors with one wait on the device."""
        numbers: list[float] = self.read(torch.stack(values))
        return numbers

    def span(self, n: int) -> slice:
        """Return this rank's part of n rows or columns. The last parts may be short, or empty."""
        width = math.ceil(n / self.size)
        return slice(min(n, self.rank * width), min(n, (self.rank + 1) * width))

    def broadcast_(self, values: Tensor) -> Tensor:
        """Overwrite the values with rank 0's, and return them."""
        return values

    def sum_(self, values: Tensor) -> Tensor:
        """Overwrite the values with their sum over the ranks, and return them."""
        return values

    def any(self, flag: bool, device: torch.device) -> bool:
        """Return whether the flag is set on some rank."""
        return flag

    def join(self, share: Tensor, n: int) -> Tensor:
        """Assemble a vector of n from each rank's span of it."""
        return share

    def collect(self, share: Tensor, n: int, dim: int) -> Tensor:
        """Assemble a tensor split along `dim`: in host memory, if there are several ranks."""
        return share


class ReplicatedRanks(Ranks):
    """Ranks that each hold a whole copy of a matrix. They still decide by rank 0's numbers."""

    def __init__(self, ranks: Ranks) -> None:
        self._ranks = ranks

    def broadcast_(self, values: Tensor) -> Tensor:
        return self._ranks.broadcast_(values)


class Share(NamedTuple):
    """One rank's span of a matrix that is split along `dim`, where its size is n."""

    values: Tensor
    dim: int
    n: int
    ranks: Ranks

    @property
    def shape(self) -> torch.Size:
        """The shape of the whole matrix."""
        sizes = enumerate(self.values.shape)
        return torch.Size(self.n if dim == self.dim else size for dim, size in sizes)

    def whole(self) -> Tensor:
        """Gather the whole matrix. Every rank must call this."""
        return self.ranks.collect(self.values, self.n, self.dim)


def local_share(saved: Tensor | Share, dim: int, n: int, ranks: Ranks) -> Tensor:
    """Return this rank's span of a saved matrix, whose size along `dim` must be n.

    Nothing is gathered if the matrix was saved as a share that was split in the same way.
    """
    if isinstance(saved, Share):
        if (saved.n, saved.ranks.rank, saved.ranks.size) == (n, ranks.rank, ranks.size):
            return saved.values
        saved = saved.whole()
    if saved.shape[dim] != n:
        raise IndexError(f"A matrix has {saved.shape[dim]} entries a side in place of {n}.")
    span = ranks.span(n)
    return saved.narrow(dim, span.start, span.stop - span.start)
