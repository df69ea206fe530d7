"""The compact form of L-BFGS: two passes over the history, and no loop over it."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchqn.curvature.base import State
from torchqn.curvature.limited import Limited
from torchqn.curvature.start import Metric
from torchqn.space import Space


class Compact(Limited):
    """Hg = γg + Sq − γYp, with p = R⁻¹Sᵀg and q = R⁻ᵀ((D + γYᵀY)p − γYᵀg).

    R is the upper triangle of SᵀY and D its diagonal (Byrd, Nocedal and Schnabel, 1994).
    R⁻¹ and YᵀY are kept in the order of the ring's slots, padded with zeros. That needs no
    reordering: dropping the oldest pair only clears its row of R⁻¹.
    """

    def __init__(self, space: Space, limit: int | None) -> None:
        super().__init__(space, limit, ranks=space.ranks)

    def _clear(self, metric: Metric, gamma: float, adaptive: bool) -> None:
        super()._clear(metric, gamma, adaptive)
        self._r_inverse = self.space.zeros(0, 0)
        self._yy = self.space.zeros(0, 0)
        self._products = self.space.zeros(0, 2)  # Sᵀg and Yᵀg, for the last g seen

    def _grow(self, extra: int) -> None:
        super()._grow(extra)
        self._r_inverse = pad(self._r_inverse, (0, extra, 0, extra))
        self._yy = pad(self._yy, (0, extra, 0, extra))
        self._products = pad(self._products, (0, 0, 0, extra))

    def _descend(self, g: Tensor) -> Tensor:
        if not self._history.count:
            return g * -self._gamma
        self._products = self._project(self._history.local(g))
        return self._combine(g)

    def _absorb(self, slot: int, ys: float, g: Tensor, chain: float | None) -> Tensor:
        y = self._history.rows[2 * slot + 1]
        previous, self._products = self._products, self._project(self._history.local(g))
        # The new columns of SᵀY and YᵀY follow from products that are needed anyway.
        column = self._project(y) if chain is None else (self._products - previous).mul_(chain)
        sy, yy = column.unbind(dim=1)
        own = self._history.ranks.sum_(y @ y)
        yy[slot] = own
        self._yy[slot] = yy
        self._yy[:, slot] = yy
        self._r_inverse[slot].zero_()
        inverse_column = self._r_inverse.mv(sy).mul_(-1 / ys)
        inverse_column[slot].fill_(1 / ys)
        self._r_inverse[:, slot] = inverse_column
        self._rescale(ys, own)
        return self._combine(g)

    def _project(self, share: Tensor) -> Tensor:
        """Sᵀv and Yᵀv, side by side: the first pass."""
        rows = self._history.rows
        products = self._history.ranks.sum_(rows.mv(share))
        missing = 2 * self._history.capacity - len(rows)
        return (pad(products, (0, missing)) if missing else products).view(-1, 2)

    def _combine(self, g: Tensor) -> Tensor:
        """−Hg from the products with g: the second pass."""
        rows, gamma = self._history.rows, self._gamma
        sg, yg = self._products.unbind(dim=1)
        p = self._r_inverse.mv(sg)
        inner = torch.addmv(yg, self._yy, p, alpha=-1).mul_(gamma).addcmul_(self._ys, p, value=-1)
        weights = torch.stack([inner @ self._r_inverse, p.mul_(gamma)], dim=1).view(-1)
        d = (self._history.local(g) * gamma).addmv_(rows.T, weights[: len(rows)], beta=-1)
        return self._history.ranks.join(d, self.space.n)

    def state(self) -> State:
        count = self._history.count
        tables = torch.stack([self._r_inverse[:count, :count], self._yy[:count, :count]])
        return {**super().state(), "tables": tables}

    def _can_copy(self, state: State) -> bool:
        return "tables" in state and super()._can_copy(state)

    def _load_tables(self, state: State) -> None:
        count = self._history.count
        self._r_inverse[:count, :count], self._yy[:count, :count] = state["tables"]
