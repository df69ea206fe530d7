"""L-BFGS: H as a starting matrix and the last m pairs."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchqn.curvature.base import Direction, LineCurvature, Secant, State
from torchqn.curvature.history import History
from torchqn.curvature.recursions import Pairs, Recursion, two_loop
from torchqn.curvature.start import Metric, Start
from torchqn.ranks import Ranks
from torchqn.space import Space


class Limited(LineCurvature):
    """Keeps the pairs, and walks through them with a recursion.

    Pairs are stored in the variables in which H₀ = γI. They are also divided by the size of
    the gradient, which leaves H as it is and keeps yᵀy within the range of float32.
    """

    def __init__(
        self,
        space: Space,
        limit: int | None,
        recursion: Recursion = two_loop,
        ranks: Ranks | None = None,
    ) -> None:
        super().__init__(space)
        self._recursion = recursion
        self._history = History(space, limit, ranks or Ranks())
        self._finfo = torch.finfo(space.dtype)
        self._clear(Metric(None), 1.0, adaptive=False)

    def _clear(self, metric: Metric, gamma: float, adaptive: bool) -> None:
        self._history.clear()
        self._metric, self._adaptive = metric, adaptive
        self._gamma = self.space.empty().fill_(min(gamma, self._finfo.max))
        self._ys = self.space.zeros(0)  # by slot

    def begin(self, start: Start) -> None:
        self._clear(Metric.of(start.shape), start.scale, start.adaptive)
        self.ready = True

    def direction(self, g: Tensor) -> Direction:
        return Direction(self._metric.step_out(self._descend(self._metric.gradient_in(g))))

    def update(self, secant: Secant, g: Tensor) -> Direction | None:
        unit = 1 / secant.g_max
        ys = secant.ys * unit * unit
        if not (self._finfo.tiny < ys < 1 / self._finfo.tiny):
            return None
        if not (unit < self._finfo.max and secant.step * unit < self._finfo.max):
            return None
        s, y = self._metric.step_in(secant.direction), self._metric.gradient_in(secant.y)
        if self._history.limit == 0:
            self._rescale(ys, (y * unit).square().sum())
            return self.direction(g)
        slot = self._store(s, secant.step * unit, y, unit, ys)
        chain = unit if secant.chained else None
        d = self._absorb(slot, ys, self._metric.gradient_in(g), chain)
        return Direction(self._metric.step_out(d))

    def _store(self, s: Tensor, s_factor: float, y: Tensor, y_factor: float, ys: float) -> int:
        slot = self._history.push(s, s_factor, y, y_factor)
        if len(self._ys) < self._history.capacity:
            self._grow(self._history.capacity - len(self._ys))
        self._ys[slot].fill_(ys)
        return slot

    def _grow(self, extra: int) -> None:
        self._ys = torch.nn.functional.pad(self._ys, (0, extra))

    def _rescale(self, ys: float, yy: Tensor) -> None:
        if self._adaptive:
            self._gamma = ys / yy

    def _absorb(self, slot: int, ys: float, g: Tensor, chain: float | None) -> Tensor:
        """Take account of a stored pair, and return −Hg.

        If `chain` is given, the stored y is that multiple of g less the last gradient seen.
        """
        y = self._history.rows[2 * slot + 1]
        self._rescale(ys, y @ y)
        return self._descend(g)

    def _descend(self, g: Tensor) -> Tensor:
        return self._recursion(self._pairs(self._history.rows), self._gamma, g).neg_()

    def _pairs(self, rows: Tensor) -> Pairs:
        vectors, rhos = rows.unbind(), self._ys.reciprocal().unbind()
        return [(vectors[2 * k], vectors[2 * k + 1], rhos[k]) for k in self._history.slots()]

    def inverse_hessian(self) -> Tensor:
        pairs = self._pairs(self._history.whole().to(self.space.device))
        inner = self._metric.gradient_in(self.space.identity())
        return self._metric.step_out(two_loop(pairs, self._gamma, inner))

    def _is_low_rank(self) -> bool:
        return self._metric.root is None and 2 * self._history.count < self.space.n

    def spectrum_numbers(self) -> int:
        low_rank = 6 * self._history.count * self.space.n
        return low_rank if self._is_low_rank() else super().spectrum_numbers()

    def spectrum(self) -> Tensor:
        if not self._is_low_rank():
            return super().spectrum()
        # H is γI outside the span of the pairs, so no n × n matrix is needed.
        rows = self._history.whole().to(self.space.device)
        basis = torch.linalg.qr(rows.T).Q.T
        inside = torch.linalg.eigvalsh(two_loop(self._pairs(rows), self._gamma, basis) @ basis.T)
        return torch.cat([inside, self._gamma.expand(self.space.n - len(inside))]).sort().values

    def state(self) -> State:
        return {
            "rows": self._history.whole(),
            "oldest": self._history.oldest,
            "ys": self._ys[: self._history.count].clone(),
            "gamma": self._gamma.clone(),
            "adaptive": self._adaptive,
            "root": self._metric.root,
        }

    def load(self, state: State) -> None:
        root = None if state["root"] is None else self.space.adopt(state["root"])
        self._clear(Metric(root), 1.0, state["adaptive"])
        rows, oldest, count = state["rows"], state["oldest"], len(state["ys"])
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

    def _can_copy(self, state: State) -> bool:
        """Whether the saved ring is a valid ring for this history size."""
        count, limit = len(state["ys"]), self._history.limit
        return count == limit or (state["oldest"] == 0 and (limit is None or count < limit))

    def _load_tables(self, state: State) -> None:
        """The recursions derive nothing from the pairs."""

    def _replay(self, pairs: Iterable[tuple[Tensor, Tensor, float]]) -> None:
        if self._history.limit == 0:
            return
        zero = self.space.zeros(self.space.n)
        for s, y, ys in pairs:
            slot = self._store(self.space.adopt(s), 1.0, self.space.adopt(y), 1.0, ys)
            self._absorb(slot, ys, zero, chain=None)
