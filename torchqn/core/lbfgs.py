"""L-BFGS: H as a starting matrix H₀ and the last m pairs (Nocedal and Wright, section 7.2).

H is what the BFGS update makes of H₀, when it is applied for each pair (s, y) from the oldest on:

    H ← (I − ρsyᵀ) H (I − ρysᵀ) + ρssᵀ,    ρ = 1/yᵀs

H₀ is γI, with γ = yᵀs/yᵀy from the newest pair. Read `two_loop`, which computes Hg, and then
`LimitedMemory.update`, which stores a pair in the `History`. By default `LBFGS` uses the subclass
in `compact.py`, which gets the same Hg from a few matrix products.

On a network H₀ is γP instead, with γ = yᵀs/yᵀPy and a matrix P that `kronecker.py` learns. That
changes the product with H₀ and nothing else in the method, so a first reading can skip it.
"""

import math
from collections.abc import Callable, Generator, Sequence
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchqn.core.curvature import Coupling, Direction, LineCurvature, Metric, Secant, State
from torchqn.core.device import with_host_fallback
from torchqn.core.factors import Factors
from torchqn.core.kronecker import Kronecker, Support
from torchqn.core.ranks import Ranks, Share, local_share
from torchqn.core.start import InitialMatrix
from torchqn.core.vectors import Space

Pairs: TypeAlias = Sequence[tuple[Tensor, Tensor, Tensor]]  # s, y and ρ for each, oldest first
Product: TypeAlias = Callable[[Tensor], Tensor]  # with H₀
Recursion: TypeAlias = Callable[[Pairs, Product, Tensor], Tensor]

# A pair whose ‖g‖∞ is outside this range is divided by it. That leaves H as it is, and keeps yᵀy
# within the range of float32.
_SMALL_GRADIENT = 1e-4
_LARGE_GRADIENT = 1e4

# yᵀs/yᵀy is the least of the scales that a pair suggests, and ‖s‖/‖y‖ their geometric mean. A
# `Secant.prefers_large_scale` γ is the latter, up to this multiple of the former: on a parabola, a
# step that is at most twice too long still does not climb.
_MAX_GAMMA_RATIO = 2.0

# From this many parameters a network's history is lean, since its pairs are most of the optimizer's
# memory. Below it 100 pairs take at most 50 MiB in float32, and a long run gains from all of them.
_LARGE_NETWORK = 2**16
# A lean history keeps this share of its limit, so that even while it is copied to grow it takes
# less memory than a full one would.
_LEAN_SHARE = 5 / 8
_MIN_LEAN_PAIRS = 25  # a history is not cut below this, since each of so few pairs counts for much

# The history's capacity doubles from the first up to its limit over the divisor, and then takes all
# that it may. The old buffer lives while it is copied, so a last doubling would need 3m vectors.
_FIRST_CAPACITY = 4
_DOUBLING_DIVISOR = 8
_LEAN_DOUBLING_DIVISOR = 4

_FULL_SUPPORT = Support()  # masks nothing and never changes, so all models may share it


def two_loop(pairs: Pairs, h0: Product, g: Tensor) -> Tensor:
    """Return Hg by the two-loop recursion (Nocedal and Wright, algorithm 7.4).

    Leading dimensions of g, and of the pairs, are batch dimensions.
    """
    q = g.clone()
    alphas = []
    for s, y, rho in reversed(pairs):
        alpha = rho * _dot(q, s)
        q.addcmul_(alpha, y, value=-1)
        alphas.append(alpha)
    r = h0(q)
    del q
    for s, y, rho in pairs:
        beta = rho * _dot(r, y)
        r.addcmul_(alphas.pop() - beta, s)
    return r


def recursive(pairs: Pairs, h0: Product, g: Tensor) -> Tensor:
    """Return Hg by the recursion L-BFGS-STEP, which does the arithmetic of `two_loop`.

    With α = ρsᵀg for the k-th pair, Hₖg = r + (α − ρyᵀr)s, where r = Hₖ₋₁(g − αy). Each level
    yields where it would call itself, and waits in a list instead of on Python's stack, so the
    history may be longer than the recursion limit.
    """

    def level(k: int, g: Tensor) -> Generator[Tensor, Tensor, None]:
        s, y, rho = pairs[k]
        alpha = rho * _dot(g, s)
        r = yield g.addcmul_(alpha, y, value=-1)
        yield r.addcmul_(alpha - rho * _dot(r, y), s)

    vector = g.clone()
    waiting = []
    for k in reversed(range(len(pairs))):
        waiting.append(level(k, vector))
        vector = next(waiting[-1])
    vector = h0(vector)
    while waiting:
        vector = waiting.pop().send(vector)
    return vector


def _dot(a: Tensor, b: Tensor) -> Tensor:
    """Return the inner products along the last dimension, which stays with a length of one."""
    return (a @ b)[..., None] if b.ndim == 1 else (a * b).sum(dim=-1, keepdim=True)


class _StoredPair(NamedTuple):
    """A pair that has just been written into the history."""

    slot: int | None  # None if the history keeps no pairs
    ys: float  # yᵀs, of the pair as it is stored
    scale: float  # by which s and y were multiplied
    after: Tensor  # the gradient at the end of the step, in the metric's variables


class LimitedMemory(LineCurvature):
    """L-BFGS that computes Hg by a recursion over its pairs.

    An H₀ that is a diagonal or a matrix is handled as a change of variables (see `Metric`). The
    pairs are stored in those variables, and the private methods work in them.

    Args:
        space: The space of the parameters.
        limit: The most pairs to keep, m, or None for any number.
        recursion: `two_loop` or `recursive`.
        ranks: The ranks over which the pairs are split. By default each rank holds all of them.
        dtype: The dtype of the pairs, by default that of the space.
    """

    state_kind = "pairs"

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
        self.history = History(space._replace(dtype=dtype or space.dtype), limit, ranks or Ranks())
        self.split = self.history.ranks.size > 1
        self._finfo = torch.finfo(dtype or space.dtype)
        self._clear(Metric(None), 1.0, adaptive=False)
        self._kronecker: Kronecker | None = None

    def begin(self, start: InitialMatrix) -> None:
        self._clear(Metric.from_shape(start.shape), start.scale, start.adaptive)
        self._kronecker = Kronecker.new(self.space, start)
        self.history.is_lean = start.trusts_factors and self.space.n >= _LARGE_NETWORK
        self.ready = True

    def direction(self, g: Tensor) -> Direction:
        self._support.include(g)
        return Direction(self._metric.step_out(self._minus_h_times(self._metric.gradient_in(g))))

    def update(self, secant: Secant, g: Tensor) -> Direction | None:
        pair = self._store(secant)
        if pair is None:
            return None
        if g is secant.after:
            g = pair.after
        else:  # bounds block a part of the gradient
            self._support.include(g)
            g = self._metric.gradient_in(g)
        if pair.slot is not None and secant.chained:
            d = self._register_and_descend(pair.slot, pair.ys, g, pair.scale, secant.direction)
        else:
            if pair.slot is not None:
                self._register(pair.slot, pair.ys)
            d = self._minus_h_times(g)
        return Direction(self._metric.step_out(d))

    def learn(self, secant: Secant, g: Tensor) -> bool:
        pair = self._store(secant)
        if pair is not None and pair.slot is not None:
            self._register(pair.slot, pair.ys)
        return pair is not None

    def _clear(self, metric: Metric, gamma: float, adaptive: bool) -> None:
        """Drop all pairs and set H₀. If `adaptive`, γ will follow the newest pair."""
        self.history.clear()
        self._metric = metric
        self._adaptive = adaptive
        self._gamma: Tensor = self.space.empty().fill_(gamma)
        self.ys = self.space.zeros(0)  # yᵀs for each slot of the history
        self._newest_ss: Tensor | None = None  # sᵀs of the newest pair, if it prefers a large scale

    def forget_pairs(self) -> None:
        gamma = self._gamma
        self._clear(self._metric, 1.0, self._adaptive)
        self._gamma = gamma

    def _store(self, secant: Secant) -> _StoredPair | None:
        """Write a pair into the history, or return None if it is unsafe.

        It is unsafe if it fails the curvature condition yᵀs > 0, or leaves the dtype's range.
        """
        scale = 1.0 if _SMALL_GRADIENT < secant.g_max < _LARGE_GRADIENT else 1 / secant.g_max
        ys = secant.ys * scale * scale
        if not self._finfo.tiny < ys < 1 / self._finfo.tiny:
            return None
        if not max(scale, secant.step * scale) < self._finfo.max:
            return None

        before = self._metric.gradient_in(secant.before)
        after = self._metric.gradient_in(secant.after)
        direction = self._metric.step_in(secant.direction)
        if self._kronecker is not None:
            self._update_factors(secant, direction, before, after, ys, scale)

        history = self.history
        if history.limit == 0:  # H is H₀, and the pair only sets γ
            y = (after - before).mul_(scale)
            self._update_gamma(y.new_full((), ys), y.dot(y))
            return _StoredPair(None, ys, scale, after)
        slot, s, y = self._take_slot(ys)
        torch.mul(history.local(direction), secant.step * scale, out=s)
        if scale == 1:
            torch.sub(history.local(after), history.local(before), out=y)
        else:
            torch.mul(history.local(after - before), scale, out=y)
        self._newest_ss = history.ranks.sum_(s.dot(s)) if secant.prefers_large_scale else None
        return _StoredPair(slot, ys, scale, after)

    def _take_slot(self, ys: float) -> tuple[int, Tensor, Tensor]:
        """Note a new pair's yᵀs, and return its slot and the rows into which to write s and y."""
        history = self.history
        slot = history.next_slot(self._kronecker.useful_pairs if self._kronecker else math.inf)
        if self.ys.shape[0] < history.capacity:
            self._grow(history.capacity - self.ys.shape[0])
        self._ys_by_slot[slot].fill_(ys)
        return slot, history.vectors[2 * slot], history.vectors[2 * slot + 1]

    def _grow(self, extra: int) -> None:
        """Add this many slots to all that is kept beside the history."""
        self.ys = torch.nn.functional.pad(self.ys, (0, extra))
        self._ys_by_slot = self.ys.unbind()

    def _register(self, slot: int, ys: float) -> None:
        """Update all that is derived from the pairs, for one that has just been stored."""
        y = self.history.vectors[2 * slot + 1]
        self._update_gamma(self._ys_by_slot[slot], y.dot(y))

    def _register_and_descend(
        self, slot: int, ys: float, g: Tensor, scale: float, spare: Tensor
    ) -> Tensor:
        """Register a pair and return −Hg, which the compact form does faster as one step.

        The pair's y must be `scale` times g less the last gradient seen. The result may be written
        over `spare`.
        """
        self._register(slot, ys)
        return self._minus_h_times(g)

    def _update_gamma(self, ys: Tensor, yy: Tensor) -> None:
        """Set γ = yᵀs/yᵀy, unless it is fixed or follows the Kronecker factors."""
        if self._adaptive and self._factors is None:
            self._gamma = ys / yy
            if self._newest_ss is not None:
                length_ratio = (self._newest_ss / yy).sqrt_()
                self._gamma = length_ratio.clamp_(self._gamma, _MAX_GAMMA_RATIO * self._gamma)

    def _minus_h_times(self, g: Tensor) -> Tensor:
        return self._recursion(self._pairs(self.history.rows), self._h0_times, g).neg_()

    def _pairs(self, rows: Tensor) -> Pairs:
        """Return the pairs for a recursion, from rows that are laid out as the history's are."""
        vectors = rows.unbind()
        rhos = self.ys.reciprocal().unbind()
        slots = _oldest_first(self.history.oldest, self.history.count)
        return [(vectors[2 * slot], vectors[2 * slot + 1], rhos[slot]) for slot in slots]

    # H₀ = γP. Without Kronecker factors P is the identity, and the support masks nothing.

    @property
    def kronecker(self) -> Kronecker | None:
        return self._kronecker

    @property
    def is_factored(self) -> bool:
        return self._kronecker is not None

    @property
    def _factors(self) -> Factors | None:
        """P, or None while it is the identity."""
        return self._kronecker.factors if self._kronecker and self._kronecker.power else None

    @property
    def _support(self) -> Support:
        """The entries that have had a gradient, which are the only ones that P may move."""
        return _FULL_SUPPORT if self._kronecker is None else self._kronecker.support

    def drop_factors(self) -> None:
        self._kronecker = None

    def _h0_times(self, vectors: Tensor) -> Tensor:
        """Multiply by H₀ vectors that lie within the support, as combinations of gradients do."""
        factors = self._factors
        if factors is None:
            return vectors * self._gamma
        return self._support.restrict_(factors.times(vectors)).mul_(self._gamma)

    def _h0_times_any(self, vectors: Tensor) -> Tensor:
        """Multiply by H₀ vectors that may reach outside the support."""
        factors = self._factors
        if factors is None:
            return vectors * self._gamma
        return self._support.confined(factors.times, vectors).mul_(self._gamma)

    def _update_factors(
        self, secant: Secant, d: Tensor, before: Tensor, after: Tensor, ys: float, scale: float
    ) -> None:
        """Show the Kronecker factors the pair of `_store`, and set γ = yᵀs/yᵀPy if P is in use."""
        kronecker = self._kronecker
        assert kronecker is not None
        kronecker.support.include(after)
        if not secant.chained:
            kronecker.support.include(before)
        y = after - before if scale == 1 else (after - before).mul_(scale)
        y_p_y = kronecker.learn(d, y, ys, secant.g_max * scale)
        if y_p_y is not None:
            self._gamma = y_p_y.reciprocal_().mul_(ys)

    # Parts of H, for bounds, the result and the logger.

    def coupling(self, index: Tensor) -> Coupling | None:
        if not self.history.count and self._metric.is_diagonal:
            return None
        axes = self._axes(index)
        columns = two_loop(self._pairs(self.history.rows), self._h0_times_any, axes)
        return Coupling(columns @ axes.T, lambda weights: self._metric.step_out(weights @ columns))

    def _axes(self, index: Tensor) -> Tensor:
        """Return the unit vectors of a few variables as rows, brought in as gradients are."""
        rows = self.space.zeros(len(index), self.space.n).scatter_(1, index[:, None], 1.0)
        return self._metric.gradient_in(rows)

    def inverse_hessian(self) -> Tensor:
        pairs = self._pairs(self.history.share().whole().to(self._gamma))
        axes = self._metric.gradient_in(self.space.identity())
        return self._metric.step_out(two_loop(pairs, self._h0_times_any, axes))

    def spectrum(self) -> Tensor:
        if not self._has_low_rank_spectrum():
            return super().spectrum()
        rows = self.history.share().whole().to(self._gamma)
        if self._kronecker is not None and self._kronecker.power and len(rows):
            root, inverse_root = self._kronecker.roots()
            steps = inverse_root.times(rows[0::2])
            changes = root.times(rows[1::2])
            rows = torch.stack([steps, changes], dim=1).flatten(0, 1)
            del steps, changes
        # In these variables H is γI outside the span of the pairs.
        basis = with_host_fallback(torch.linalg.qr, rows.T)[0].T
        projected = two_loop(self._pairs(rows), self._gamma.mul, basis) @ basis.T
        inside = with_host_fallback(torch.linalg.eigvalsh, projected)
        return torch.cat([inside, self._gamma.expand(self.space.n - len(inside))]).sort().values

    def spectrum_numbers(self) -> int:
        if not self._has_low_rank_spectrum():
            return super().spectrum_numbers()
        pairs = 2 * self.history.count * self.space.n
        working = 3 * pairs  # a basis of their span, and two copies of it in the recursion
        if self._factors is None:
            return working
        # The pairs are also held in the factors' variables. Each of P's two roots is a copy of the
        # factors, and its indices take about as much again.
        per_root = 2 * len(self._factors.numbers)
        return working + pairs + 2 * per_root

    def _has_low_rank_spectrum(self) -> bool:
        """Return whether `spectrum` can work in the span of the pairs, without forming H."""
        if self._factors is not None:
            return True
        return self._metric.is_identity and 2 * self.history.count < self.space.n

    # Checkpoints.

    def state(self) -> State:
        state = {
            "rows": self.history.share(),
            "oldest": self.history.oldest,
            "limit": self.history.limit,
            "lean": self.history.is_lean,
            "ys": self.ys[: self.history.count].clone(),
            "gamma": self._gamma.clone(),
            "adaptive": self._adaptive,
            **self._metric.state(),
        }
        if self._kronecker is not None:
            state["kronecker"] = self._kronecker.state()
        return state

    def largest_share(self) -> Share | None:
        history = self.history
        if not history.limit:
            return None
        return history.space._replace(ranks=history.ranks).blank_share(2 * history.limit, dim=1)

    def load(self, state: State) -> None:
        self._clear(Metric.loaded(self.space, state), 1.0, state["adaptive"])
        self.history.is_lean = bool(state.get("lean"))  # formats up to 4 have no such entry
        rows = local_share(state["rows"], 1, self.space.n, self.history.ranks)
        if self._can_copy_ring(state):
            self._copy_ring(state, rows)
        else:
            self._replay_pairs(state, rows)
        self._gamma = self.space.adopt(state["gamma"])
        if "kronecker" in state:
            self._kronecker = Kronecker.loaded(self.space, state["kronecker"])

    def _can_copy_ring(self, state: State) -> bool:
        """Return whether the saved ring buffer is a valid one for this history's size."""
        count = len(state["ys"])
        most = self.history.max_pairs
        # Under Kronecker factors a ring wraps around before it is full.
        may_grow = state["oldest"] == 0 or state.get("limit", -1) == self.history.limit
        return count == most or (may_grow and (most is None or count < most))

    def _copy_ring(self, state: State, rows: Tensor) -> None:
        """Put each saved pair back into the slot that it had."""
        history = self.history
        history.resize(len(rows) // 2)
        history.rows.copy_(rows)
        history.oldest = state["oldest"]
        self._grow(history.capacity)
        self.ys[: len(state["ys"])] = state["ys"]

    def _replay_pairs(self, state: State, rows: Tensor) -> None:
        """Store the saved pairs one by one, so that the newest of them remain."""
        saved_ys = state["ys"].tolist()
        if self.history.limit == 0:
            return
        for saved_slot in _oldest_first(state["oldest"], len(saved_ys)):
            slot, s, y = self._take_slot(saved_ys[saved_slot])
            s.copy_(rows[2 * saved_slot])
            y.copy_(rows[2 * saved_slot + 1])
            self._register(slot, saved_ys[saved_slot])


class History:
    """The pairs, in a ring buffer that grows as it fills. Each rank holds a span of its columns.

    Attributes:
        limit: The most pairs that the user allows, or None for any number.
        is_lean: Whether to keep fewer than that, and to take the memory for them late. It suits a
            factored H₀, under which the history fills slowly. Set it only while this is empty.
        count: How many pairs are held.
        capacity: How many pairs the buffer has room for.
        oldest: The slot of the oldest pair.
        rows: The 2 × count rows s₀, y₀, s₁, y₁, …, in the order of the slots.
        vectors: Views of the buffer's rows, one by one.
    """

    def __init__(self, space: Space, limit: int | None, ranks: Ranks) -> None:
        self.space = space
        self.limit = limit
        self.is_lean = False
        self.ranks = ranks
        self.span = ranks.span(space.n)
        self.clear()

    @property
    def max_pairs(self) -> int | None:
        """The most pairs that will be kept, or None for any number."""
        if self.limit is None or not self.is_lean:
            return self.limit
        return min(self.limit, max(_MIN_LEAN_PAIRS, int(_LEAN_SHARE * self.limit)))

    def clear(self) -> None:
        """Drop all pairs, and free their memory."""
        self.count = 0
        self.capacity = 0
        self.oldest = 0
        self._buffer = self.space.empty(0, self.span.stop - self.span.start)
        self.rows = self._buffer
        self.vectors: tuple[Tensor, ...] = ()

    def local(self, vector: Tensor) -> Tensor:
        """Return this rank's columns of a whole vector."""
        return vector if self.ranks.size == 1 else vector[..., self.span]

    def share(self) -> Share:
        """Return the rows as this rank's share of the whole history."""
        return Share(self.rows, 1, self.space.n, self.ranks)

    def next_slot(self, enough: float) -> int:
        """Return the slot for a new pair: the oldest one's, once the ring is full or has `enough`.

        A ring that has begun to overwrite can grow again only when it has come round to slot 0.
        """
        if self.count == self.max_pairs or self.count >= enough or self.oldest:
            slot = self.oldest
            self.oldest = (slot + 1) % self.count
            return slot
        self.resize(self.count + 1)
        return self.count - 1

    def resize(self, count: int) -> None:
        """Hold this many pairs. The rows of the new ones are left to be written."""
        if count > self.capacity:
            try:
                self._reallocate(self._capacity_for(count))
            except RuntimeError:  # the whole history does not fit, but this run may not need it
                self._reallocate(min(2 * count, self.max_pairs or 2 * count))
        self.count = count
        self.rows = self._buffer[: 2 * count]

    def _capacity_for(self, count: int) -> int:
        """Return the next power of two while that is far below the limit, and then `max_pairs`."""
        doubled = max(_FIRST_CAPACITY, 1 << (count - 1).bit_length())
        if self.limit is None or self.max_pairs is None:
            return doubled
        doubling_end = self.limit // (_LEAN_DOUBLING_DIVISOR if self.is_lean else _DOUBLING_DIVISOR)
        if max(count, _FIRST_CAPACITY) <= doubling_end:
            return min(doubled, doubling_end)
        return self.max_pairs

    def _reallocate(self, capacity: int) -> None:
        buffer = self.space.empty(2 * capacity, self._buffer.shape[1])
        buffer[: len(self.rows)] = self.rows
        self.vectors = buffer.unbind()
        self._buffer = buffer
        self.capacity = capacity


def _oldest_first(oldest: int, count: int) -> list[int]:
    """Return the slots of a ring buffer, from the oldest pair's to the newest's."""
    return [*range(oldest, count), *range(oldest)]
