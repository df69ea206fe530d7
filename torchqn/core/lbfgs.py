"""L-BFGS: H as a starting matrix and the last m pairs.

Hg from a list of pairs, one pair at a time. Leading dimensions are batch dimensions.

The last m pairs (s, y), in one ring buffer that grows as it fills.
"""

import math
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchqn.core.curvature import (
    Coupling,
    Direction,
    LineCurvature,
    Metric,
    Secant,
    State,
    own_columns,
)
from torchqn.core.device import anywhere, to_host
from torchqn.core.factors import Factors
from torchqn.core.kronecker import Kronecker, Support
from torchqn.core.ranks import Ranks, Share, own_part
from torchqn.core.start import InitialMatrix
from torchqn.core.vectors import Space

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


# s, y and 1/yᵀs for each pair, oldest first.
Pairs: TypeAlias = Sequence[tuple[Tensor, Tensor, Tensor]]
Product: TypeAlias = Callable[[Tensor], Tensor]  # with H₀
Recursion: TypeAlias = Callable[[Pairs, Product, Tensor], Tensor]


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a @ b)[..., None] if b.ndim == 1 else (a * b).sum(dim=-1, keepdim=True)


def two_loop(pairs: Pairs, h0: Product, g: Tensor) -> Tensor:
    """Nocedal's two-loop recursion."""
    u, alphas = g.clone(), []
    for s, y, rho in reversed(pairs):
        alphas.append(rho * _dot(u, s))
        u.addcmul_(alphas[-1], y, value=-1)
    u = h0(u)
    for s, y, rho in pairs:
        u.addcmul_(alphas.pop() - rho * _dot(u, y), s)
    return u


def recursive(pairs: Pairs, h0: Product, g: Tensor) -> Tensor:
    """L-BFGS-STEP.

    Each level yields where it would call itself, and waits in a list instead of on Python's
    stack, so the history may be longer than the recursion limit.
    """

    def level(k: int, g: Tensor) -> Generator[Tensor, Tensor, None]:
        s, y, rho = pairs[k]
        a = rho * _dot(g, s)
        u = yield g.addcmul_(a, y, value=-1)
        yield u.addcmul_(a - rho * _dot(u, y), s)

    vector, waiting = g.clone(), []
    for k in reversed(range(len(pairs))):
        waiting.append(level(k, vector))
        vector = next(waiting[-1])
    vector = h0(vector)
    while waiting:
        vector = waiting.pop().send(vector)
    return vector


# yᵀs/yᵀy is the least of the scales that a pair suggests, and ‖s‖/‖y‖ their geometric middle.
# A generous γ is the latter, up to this multiple of the former: on a parabola, a step that is at
# most twice too long still does not climb.
_MOST_GENEROSITY = 2.0
# From this many parameters a network's history is lean. Below it 100 pairs take at most 50 MiB in
# float32, and a long run is better served by all of them.
_LARGE_NETWORK = 2**16
_ROWS_AT_ONCE = 4  # that are multiplied by the factors together, which takes memory for each
_EVERY_ENTRY = Support()  # a complete support never changes, so all may share one


class _Stored(NamedTuple):
    slot: int | None  # None if no pairs are kept
    ys: float
    unit: float  # the factor on s and y
    after: Tensor  # the new gradient, in the variables of the pairs


class LimitedMemory(LineCurvature):
    """Keeps the pairs, and walks through them with a recursion.

    Pairs are stored in the variables in which H₀ is γI, or γP with Kronecker factors. Those of a
    very large or small gradient are divided by its size, which leaves H as it is and keeps yᵀy
    within the range of float32.
    """

    keeps = "pairs"

    def __init__(
        self,
        space: Space,
        limit: int | None,
        recursion: Recursion = two_loop,
        ranks: Ranks | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(space)
        self._recursion = recursion
        self._history = History(space._replace(dtype=dtype or space.dtype), limit, ranks or Ranks())
        self.split = self._history.ranks.size > 1
        self._finfo = torch.finfo(dtype or space.dtype)
        self._clear(Metric(None), 1.0, adaptive=False)
        self._kronecker: Kronecker | None = None

    @property
    def kronecker(self) -> Kronecker | None:
        return self._kronecker

    @property
    def is_factored(self) -> bool:
        return self._kronecker is not None

    @property
    def limit(self) -> int | None:
        """The most pairs that the user allows."""
        return self._history.limit

    @property
    def most_vectors(self) -> float:
        """How many vectors a full history holds."""
        return math.inf if self._history.most is None else 2 * self._history.most

    @property
    def _factors(self) -> Factors | None:
        """P, unless it is the identity."""
        return self.kronecker.factors if self.kronecker and self.kronecker.power else None

    @property
    def _support(self) -> Support:
        """The entries that the factors may move. Without factors nothing needs to be masked."""
        return _EVERY_ENTRY if self._kronecker is None else self._kronecker.support

    def _h0(self, vectors: Tensor) -> Tensor:
        """Multiply a combination of gradients by H₀, in the variables of the pairs."""
        factors = self._factors
        if factors is None:
            return vectors * self._gamma
        return self._support.restrict_(factors.times(vectors)).mul_(self._gamma)

    def _h0_of_any(self, vectors: Tensor) -> Tensor:
        """Multiply by H₀ vectors that may reach outside the support of the gradients."""
        factors = self._factors
        if factors is None:
            return vectors * self._gamma
        return self._support.confined(factors.times, vectors).mul_(self._gamma)

    def _clear(self, metric: Metric, gamma: float, adaptive: bool) -> None:
        self._history.clear()
        self._metric, self._adaptive = metric, adaptive
        self._gamma = self.space.empty().fill_(gamma)
        self._ys = self.space.zeros(0)  # by slot
        self._ss: Tensor | None = None  # sᵀs of the newest pair, if it is generous

    def begin(self, start: InitialMatrix) -> None:
        self._clear(Metric.of(start.shape), start.scale, start.adaptive)
        self._kronecker = Kronecker.new(self.space, start)
        self._history.is_lean = start.trusts_factors and self.space.n >= _LARGE_NETWORK
        self.ready = True

    def starting_matrix(self) -> tuple[Metric, float]:
        """H₀ as it now is: the variables in which it is γI, and γ. This waits on the device."""
        metric, (gamma,) = self._metric, self.space.ranks.scalars(self._gamma)
        if self._kronecker is not None and self._kronecker.power:
            metric = Metric(metric.root, *self._kronecker.roots(), self._support)
        return metric, gamma

    def gram_of_changes(self) -> Tensor:
        """Return YᵀH₀Y on the host, for the changes y in the gradient. This waits once."""
        history = self._history
        changes = history.rows[1::2]
        parts = []
        for some in torch.split(changes, _ROWS_AT_ONCE):
            whole = some
            if self.split:
                whole = torch.stack([history.ranks.join(row, self.space.n) for row in some])
            parts.append(history.local(self._h0(whole)) @ changes.T)
        return to_host(history.ranks.sum_(torch.cat(parts)))

    def shed_detail(self) -> None:
        gamma = self._gamma
        self._clear(self._metric, 1.0, self._adaptive)
        self._gamma = gamma

    def drop_factors(self) -> None:
        self._kronecker = None

    def direction(self, g: Tensor) -> Direction:
        self._support.include(g)
        return Direction(self._metric.step_out(self._descend(self._metric.gradient_in(g))))

    def coupling(self, index: Tensor) -> Coupling | None:
        if self._is_diagonal():
            return None
        axes = self._axes(index)
        columns = two_loop(self._pairs(self._history.rows), self._h0_of_any, axes)
        return Coupling(columns @ axes.T, lambda weights: self._metric.step_out(weights @ columns))

    def _is_diagonal(self) -> bool:
        return not self._history.count and self._metric.is_diagonal

    def _axes(self, index: Tensor) -> Tensor:
        """The gradients of these variables, as rows, in the variables of the pairs."""
        rows = self.space.zeros(len(index), self.space.n).scatter_(1, index[:, None], 1.0)
        return self._metric.gradient_in(rows)

    def update(self, secant: Secant, g: Tensor) -> Direction | None:
        if (stored := self._store(secant)) is None:
            return None
        slot, ys, unit, after = stored
        if g is secant.after:
            g = after
        else:
            self._support.include(g)
            g = self._metric.gradient_in(g)
        if slot is not None and secant.chained:
            d = self._follow(slot, ys, g, unit, secant.direction)
        else:
            if slot is not None:
                self._absorb(slot, ys)
            d = self._descend(g)
        return Direction(self._metric.step_out(d))

    def learn(self, secant: Secant, g: Tensor) -> bool:
        stored = self._store(secant)
        if stored is not None and stored.slot is not None:
            self._absorb(stored.slot, stored.ys)
        return stored is not None

    def _store(self, secant: Secant) -> _Stored | None:
        """None if the pair is unsafe."""
        unit = 1.0 if 1e-4 < secant.g_max < 1e4 else 1 / secant.g_max
        ys = secant.ys * unit * unit
        if not self._finfo.tiny < ys < 1 / self._finfo.tiny:
            return None
        if not max(unit, secant.step * unit) < self._finfo.max:
            return None
        metric, history = self._metric, self._history
        before, after = metric.gradient_in(secant.before), metric.gradient_in(secant.after)
        direction = metric.step_in(secant.direction)
        if self._kronecker is not None:
            self._support.include(after)
            if not secant.chained:
                self._support.include(before)
            y = after - before if unit == 1 else (after - before).mul_(unit)
            y_p_y = self._kronecker.learn(direction, y, ys, secant.g_max * unit)
            if y_p_y is not None:
                self._gamma = y_p_y.reciprocal_().mul_(ys)
        if history.limit == 0:
            y = (after - before).mul_(unit)
            self._rescale(y.new_full((), ys), y.dot(y))
            return _Stored(None, ys, unit, after)
        slot, s, y = self._claim(ys)
        torch.mul(history.local(direction), secant.step * unit, out=s)
        if unit == 1:
            torch.sub(history.local(after), history.local(before), out=y)
        else:
            torch.mul(history.local(after - before), unit, out=y)
        self._ss = self._history.ranks.sum_(s.dot(s)) if secant.generous else None
        return _Stored(slot, ys, unit, after)

    def _claim(self, ys: float) -> tuple[int, Tensor, Tensor]:
        """A slot for a new pair, and its rows for s and y."""
        history = self._history
        slot = history.claim(self.kronecker.useful_pairs if self.kronecker else math.inf)
        if self._ys.shape[0] < history.capacity:
            self._grow(history.capacity - self._ys.shape[0])
        self._ys_by_slot[slot].fill_(ys)
        return slot, history.vectors[2 * slot], history.vectors[2 * slot + 1]

    def _grow(self, extra: int) -> None:
        self._ys = torch.nn.functional.pad(self._ys, (0, extra))
        self._ys_by_slot = self._ys.unbind()

    def _rescale(self, ys: Tensor, yy: Tensor) -> None:
        if self._adaptive and self._factors is None:
            self._gamma = ys / yy
            if self._ss is not None:
                middle = (self._ss / yy).sqrt_()
                self._gamma = middle.clamp_(self._gamma, _MOST_GENEROSITY * self._gamma)

    def _absorb(self, slot: int, ys: float) -> None:
        """Take account of a stored pair."""
        y = self._history.vectors[2 * slot + 1]
        self._rescale(self._ys_by_slot[slot], y.dot(y))

    def _follow(self, slot: int, ys: float, g: Tensor, unit: float, spare: Tensor) -> Tensor:
        """Absorb a pair whose y is `unit` times g less the last gradient seen, and return −Hg."""
        self._absorb(slot, ys)
        return self._descend(g)

    def _descend(self, g: Tensor) -> Tensor:
        return self._recursion(self._pairs(self._history.rows), self._h0, g).neg_()

    def _pairs(self, rows: Tensor) -> Pairs:
        vectors, rhos = rows.unbind(), self._ys.reciprocal().unbind()
        return [(vectors[2 * k], vectors[2 * k + 1], rhos[k]) for k in self._history.slots()]

    def inverse_hessian(self) -> Tensor:
        pairs = self._pairs(self._history.share().whole().to(self._gamma))
        inner = self._metric.gradient_in(self.space.identity())
        return self._metric.step_out(two_loop(pairs, self._h0_of_any, inner))

    def _is_low_rank(self) -> bool:
        """Whether `spectrum` can work in the span of the pairs."""
        if self._factors is not None:
            return True
        return self._metric.is_identity and 2 * self._history.count < self.space.n

    def spectrum_numbers(self) -> int:
        if not self._is_low_rank():
            return super().spectrum_numbers()
        pairs = 2 * self._history.count * self.space.n
        working = 3 * pairs  # a basis of their span, and two copies of it in the recursion
        if self._factors is None:
            return working
        # The pairs are also held in the factors' variables. Each root of P is a copy of the
        # factors, and its indices take about as much again.
        return working + pairs + 4 * len(self._factors.buffer.numbers)

    def spectrum(self) -> Tensor:
        if not self._is_low_rank():
            return super().spectrum()
        rows = self._history.share().whole().to(self._gamma)
        if self._kronecker is not None and self._kronecker.power and len(rows):
            root, inverse_root = self._kronecker.roots()
            steps = inverse_root.times(rows[0::2])
            changes = root.times(rows[1::2])
            rows = torch.stack([steps, changes], dim=1).flatten(0, 1)
            del steps, changes
        # In these variables H is γI outside the span of the pairs.
        basis = anywhere(torch.linalg.qr, rows.T)[0].T
        small = two_loop(self._pairs(rows), self._gamma.mul, basis) @ basis.T
        inside = anywhere(torch.linalg.eigvalsh, small)
        return torch.cat([inside, self._gamma.expand(self.space.n - len(inside))]).sort().values

    def state(self) -> State:
        learnt = {} if self._kronecker is None else {"kronecker": self._kronecker.state()}
        return {
            "rows": self._history.share(),
            "oldest": self._history.oldest,
            "limit": self._history.limit,
            "lean": self._history.is_lean,
            "ys": self._ys[: self._history.count].clone(),
            "gamma": self._gamma.clone(),
            "adaptive": self._adaptive,
            **self._metric.state(),
            **learnt,
        }

    def largest_share(self) -> Share | None:
        return self._history.largest_share()

    def load(self, state: State) -> None:
        self._clear(Metric.loaded(self.space, state), 1.0, state["adaptive"])
        self._history.is_lean = bool(state.get("lean"))  # formats up to 4 have no such entry
        rows = own_part(state["rows"], 1, self.space.n, self._history.ranks)
        oldest, count = state["oldest"], len(state["ys"])
        if self._can_copy(state):
            self._history.load(rows, oldest)
            self._grow(self._history.capacity)
            self._ys[:count] = state["ys"]
            self._load_tables(state)
        else:
            ys = state["ys"].tolist()
            slots = [*range(oldest, count), *range(oldest)]
            self._replay((rows[2 * k], rows[2 * k + 1], ys[k]) for k in slots)
        self._gamma = self.space.adopt(state["gamma"])
        if "kronecker" in state:
            self._kronecker = Kronecker.loaded(self.space, state["kronecker"])

    def _can_copy(self, state: State) -> bool:
        """Whether the saved ring is a valid ring for this history size."""
        count = len(state["ys"])
        most = self._history.most
        # Under Kronecker factors a ring turns before it is full.
        may_grow = state["oldest"] == 0 or state.get("limit", -1) == self._history.limit
        return count == most or (may_grow and (most is None or count < most))

    def _load_tables(self, state: State) -> None:
        """The recursions derive nothing from the pairs."""

    def _replay(self, pairs: Iterable[tuple[Tensor, Tensor, float]]) -> None:
        if self._history.limit == 0:
            return
        for s, y, ys in pairs:
            slot, s_row, y_row = self._claim(ys)
            s_row.copy_(s)
            y_row.copy_(y)
            self._absorb(slot, ys)
