"""The last m pairs (s, y), in one ring buffer that grows as it fills."""

import math

from torch import Tensor

from torchqn.curvature.coupling import own_columns
from torchqn.device.ranks import Ranks, Share
from torchqn.device.space import Space

# On a large network the pairs are most of the optimizer's memory. A lean history keeps this share
# of its limit, so that even while it is copied to grow it takes less than a full one would.
_LEAN_SHARE = 5 / 8
_SHORT = 25  # pairs, below which a history is not cut: each of so few counts for much


class History:
    """Pairs as rows s₀, y₀, s₁, y₁, … of which each rank holds a span of the columns.

    Attributes:
        limit: The most pairs that the user allows, or None for any number.
        is_lean: Whether to keep fewer than that, and to take the memory for them late. It suits a
            factored H₀, under which the history fills slowly. Set it only while this is empty.
    """

    def __init__(self, space: Space, limit: int | None, ranks: Ranks) -> None:
        self._space = space
        self.limit = limit
        self.is_lean = False
        self.ranks = ranks
        self._span = ranks.span(space.n)
        self.clear()

    @property
    def most(self) -> int | None:
        """The most pairs that will be kept."""
        if self.limit is None or not self.is_lean:
            return self.limit
        return min(self.limit, max(_SHORT, int(_LEAN_SHARE * self.limit)))

    def clear(self) -> None:
        self.count = self.capacity = self.oldest = 0
        self.rows = self._buffer = self._space.empty(0, self._span.stop - self._span.start)
        self.vectors: tuple[Tensor, ...] = ()  # the rows one by one

    def local(self, vector: Tensor) -> Tensor:
        """This rank's columns of a whole vector."""
        return vector if self.ranks.size == 1 else vector[..., self._span]

    def columns(self, index: Tensor) -> Tensor:
        """A few columns of the whole history, on every rank."""
        if self.ranks.size == 1:
            return self.rows.index_select(1, index)
        return self.ranks.sum_(own_columns(self.rows, self._span, index))

    def claim(self, enough: float = math.inf) -> int:
        """The slot for a new pair: the oldest one's, once the ring is full or has `enough`.

        A ring that has begun to turn can grow again only when it has come round.
        """
        if self.count == self.most or self.count >= enough or self.oldest:
            slot, self.oldest = self.oldest, (self.oldest + 1) % self.count
            return slot
        self._resize(self.count + 1)
        return self.count - 1

    def slots(self) -> list[int]:
        """Oldest first."""
        return [*range(self.oldest, self.count), *range(self.oldest)]

    def share(self) -> Share:
        return Share(self.rows, 1, self._space.n, self.ranks)

    def largest_share(self) -> Share | None:
        if not self.limit:
            return None
        return self._space._replace(ranks=self.ranks).blank_share(2 * self.limit, dim=1)

    def load(self, rows: Tensor, oldest: int) -> None:
        """`rows` has this rank's columns."""
        self.clear()
        self._resize(len(rows) // 2)
        self.rows.copy_(rows)
        self.oldest = oldest

    def _resize(self, count: int) -> None:
        if count > self.capacity:
            try:
                self._grow(self._capacity_for(count))
            except RuntimeError:  # the whole history does not fit, but this run may not need it
                self._grow(min(2 * count, self.most or 2 * count))
        self.count, self.rows = count, self._buffer[: 2 * count]

    def _grow(self, capacity: int) -> None:
        buffer = self._space.empty(2 * capacity, self._buffer.shape[1])
        buffer[: len(self.rows)] = self.rows
        self.capacity, self._buffer, self.vectors = capacity, buffer, buffer.unbind()

    def _capacity_for(self, count: int) -> int:
        """Doubles up to an eighth of the limit, or a quarter if lean, and then takes all it may.

        The old buffer lives while it is copied, so a last doubling would need 3m vectors.
        """
        doubled = max(4, 1 << (count - 1).bit_length())
        if self.limit is None or self.most is None:
            return doubled
        last_step = self.limit // (4 if self.is_lean else 8)
        return min(doubled, last_step) if max(count, 4) <= last_step else self.most
