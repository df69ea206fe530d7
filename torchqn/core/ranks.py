"""Every host read and every collective. `Ranks` is one process; `Group` is several."""

from typing import Any, NamedTuple

import torch
from torch import Tensor


class Ranks:
    """A single process, for which each collective is the identity."""

    rank = 0
    size = 1

    def read(self, values: Tensor) -> Any:
        """Bring a small tensor to the host as Python numbers, the same on every rank."""
        return self.agree_(values).tolist()

    def scalars(self, *values: Tensor) -> list[float]:
        """Read several 0-dimensional tensors with one wait on the device."""
        numbers: list[float] = self.read(torch.stack(values))
        return numbers

    def span(self, n: int) -> slice:
        """This rank's share of n rows or columns."""
        width = -(-n // self.size)
        return slice(min(n, self.rank * width), min(n, (self.rank + 1) * width))

    def agree_(self, values: Tensor) -> Tensor:
        """Overwrite the values with rank 0's."""
        return values

    def sum_(self, values: Tensor) -> Tensor:
        """Overwrite the values with their sum over the ranks."""
        return values

    def any(self, flag: bool, device: torch.device) -> bool:
        """Whether the flag is set on some rank."""
        return flag

    def join(self, share: Tensor, n: int) -> Tensor:
        """Assemble a vector of n from each rank's span of it."""
        return share

    def collect(self, share: Tensor, n: int, dim: int) -> Tensor:
        """Assemble a tensor split along `dim`: in host memory, if there are several ranks."""
        return share


class Copies(Ranks):
    """For what every rank holds whole: nothing is split, but all decide by rank 0's numbers."""

    def __init__(self, ranks: Ranks) -> None:
        self._ranks = ranks

    def agree_(self, values: Tensor) -> Tensor:
        return self._ranks.agree_(values)


class Share(NamedTuple):
    """One rank's span of a matrix that is split along `dim`, where its size is n."""

    values: Tensor
    dim: int
    n: int
    ranks: Ranks

    @property
    def shape(self) -> torch.Size:
        """Of the whole."""
        return torch.Size(
            self.n if k == self.dim else size for k, size in enumerate(self.values.shape)
        )

    def whole(self) -> Tensor:
        return self.ranks.collect(self.values, self.n, self.dim)


def own_part(saved: Tensor | Share, dim: int, n: int, ranks: Ranks) -> Tensor:
    """This rank's span of a saved matrix. Nothing is gathered if it was split in the same way."""
    if isinstance(saved, Share):
        if (saved.n, saved.ranks.rank, saved.ranks.size) == (n, ranks.rank, ranks.size):
            return saved.values
        saved = saved.whole()
    if saved.shape[dim] != n:
        raise IndexError(f"A matrix has {saved.shape[dim]} entries a side in place of {n}.")
    span = ranks.span(n)
    return saved.narrow(dim, span.start, span.stop - span.start)
