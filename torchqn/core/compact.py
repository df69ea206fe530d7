"""The compact form of L-BFGS: two passes over the history, and no loop over it."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchqn.core.curvature import Coupling, Metric, State
from torchqn.core.lbfgs import LimitedMemory
from torchqn.core.ranks import Ranks
from torchqn.core.vectors import Space, add_combination_, along, combine


class _Products:
    """One number for each row of the history, with views of those for S and for Y."""

    def __init__(self, values: Tensor) -> None:
        self.all = values
        self.s, self.y = values[0::2], values[1::2]


class CompactLBFGS(LimitedMemory):
    """Hg = γg + Sq − γYp, with p = R⁻¹Sᵀg and q = R⁻ᵀ((D + γYᵀY)p − γYᵀg).

    R is the upper triangle of SᵀY and D its diagonal (Byrd, Nocedal and Schnabel, 1994).
    R⁻¹ and YᵀY are kept in the order of the ring's slots, padded with zeros. That needs no
    reordering: dropping the oldest pair only clears its row of R⁻¹.

    Buffers and views are made once, since at small n a view costs as much as a product.
    """

    def __init__(
        self, space: Space, limit: int | None, dtype: torch.dtype | None, ranks: Ranks | None = None
    ) -> None:
        """The pairs are split over `ranks`, by default those of the space."""
        super().__init__(space, limit, ranks=ranks or space.ranks, dtype=dtype)
        self._narrow = dtype not in (None, space.dtype)

    def _clear(self, metric: Metric, gamma: float, adaptive: bool) -> None:
        super()._clear(metric, gamma, adaptive)
        self._tables = self.space.zeros(2, 0, 0)  # R⁻¹ and YᵀY
        self._with_g = _Products(self.space.zeros(0))  # for the last g seen

    def _grow(self, extra: int) -> None:
        super()._grow(extra)
        self._tables = pad(self._tables, (0, extra, 0, extra))
        self._r_inverse, self._yy = self._tables
        self._r_inverse_t = self._r_inverse.T
        self._crosses = [  # by slot: its row, column and diagonal entry in each table
            list(zip(table, table.T, table.diagonal(), strict=True)) for table in self._tables
        ]
        self._with_g = _Products(pad(self._with_g.all, (0, 2 * extra)))
        self._spare = _Products(torch.zeros_like(self._with_g.all))

    def _descend(self, g: Tensor) -> Tensor:
        if not self._history.count:
            return self._h0(g).neg_()
        self._project(self._history.local(g), self._with_g)
        return self._combine(g)

    def _absorb(self, slot: int, ys: float) -> None:
        self._project(self._history.vectors[2 * slot + 1], self._spare)
        self._extend_tables(slot, ys, with_y=self._spare)

    def _follow(self, slot: int, ys: float, g: Tensor, unit: float, spare: Tensor) -> Tensor:
        # The new columns of SᵀY and YᵀY follow from products that are needed anyway.
        self._with_g, self._spare = self._spare, self._with_g
        self._project(self._history.local(g), self._with_g)
        with_y = self._spare
        torch.sub(self._with_g.all, with_y.all, out=with_y.all)
        if unit != 1:
            with_y.all.mul_(unit)
        self._extend_tables(slot, ys, with_y)
        return self._combine(g, out=self._history.local(spare))

    def _extend_tables(self, slot: int, ys: float, with_y: _Products) -> None:
        y = self._history.vectors[2 * slot + 1]
        row, column, own = self._crosses[0][slot]
        row.zero_()
        column.copy_(torch.addmv(row, self._r_inverse, with_y.s, alpha=-1 / ys))
        own.fill_(1 / ys)
        row, column, own = self._crosses[1][slot]
        row.copy_(with_y.y)
        column.copy_(with_y.y)
        self._history.ranks.sum_(own.copy_(y.dot(y)) if self._narrow else torch.dot(y, y, out=own))
        self._rescale(self._ys_by_slot[slot], own)

    def _filled(self, products: _Products) -> Tensor:
        history = self._history
        full = history.count == history.capacity
        return products.all if full else products.all[: 2 * history.count]

    def _project(self, share: Tensor, out: _Products) -> None:
        """Sᵀv and Yᵀv: the first pass."""
        rows, products = self._history.rows, self._filled(out)
        if self._narrow:
            products.copy_(along(rows, share.to(rows.dtype)))
        else:
            along(rows, share, out=products)
        self._history.ranks.sum_(products)

    def _combine(self, g: Tensor, out: Tensor | None = None) -> Tensor:
        """−Hg from the products with g: the second pass."""
        history, gamma, weights = self._history, self._gamma, self._spare
        p = self._r_inverse.mv(self._with_g.s)
        if self._factors is not None:
            return self._combine_around_h0(g, p, out)
        inner = torch.addmv(self._with_g.y, self._yy, p, alpha=-1)
        inner.mul_(gamma).addcmul_(self._ys, p, value=-1)
        torch.mv(self._r_inverse_t, inner, out=weights.s)
        torch.mul(p, gamma, out=weights.y)
        rows, g, mixture = history.rows, history.local(g), self._filled(weights)
        if self._narrow:
            d = combine(mixture.to(rows.dtype), rows).to(g.dtype).addcmul_(g, gamma, value=-1)
        else:
            d = add_combination_(torch.mul(g, gamma, out=out), mixture, rows, beta=-1)
        return history.ranks.join(d, self.space.n)

    def _combine_around_h0(self, g: Tensor, p: Tensor, out: Tensor | None) -> Tensor:
        """Hg = r + Sq for any H₀, with r = H₀(g − Yp) and q = R⁻ᵀ(Dp − Yᵀr)."""
        history, n, count = self._history, self.space.n, self._history.count
        ranks, s_rows, y_rows = history.ranks, history.rows[0::2], history.rows[1::2]
        share = history.local(g).clone() if out is None else out.copy_(history.local(g))
        r = history.local(self._h0(ranks.join(self._less(share, p[:count], y_rows), n)))
        inner = self._ys * p
        inner[:count] -= ranks.sum_(along(y_rows, r.to(y_rows.dtype)).to(r.dtype))
        q = self._r_inverse_t.mv(inner)
        return ranks.join(self._less(torch.neg(r, out=share), q[:count], s_rows), n)

    def _less(self, total: Tensor, weights: Tensor, rows: Tensor) -> Tensor:
        """Subtract a combination of the rows, in place."""
        if self._narrow:
            return total.sub_(combine(weights.to(rows.dtype), rows))
        return add_combination_(total, weights, rows, alpha=-1)

    def coupling(self, index: Tensor) -> Coupling | None:
        history, metric, gamma = self._history, self._metric, self._gamma
        if self._is_diagonal():
            return None
        if metric.is_diagonal:
            units = metric.units(index, gamma.dtype)
            products, shape = history.columns(index) * units, units.square().diag()
        else:
            axes = self._axes(index)
            products = history.ranks.sum_(history.rows.to(axes) @ history.local(axes).T)
            shape = axes @ axes.T
        mixture = self._mixture(products)

        def times(weights: Tensor) -> Tensor:
            share = combine(mixture.mv(weights).to(history.rows), history.rows).to(weights)
            spread = self.space.zeros(self.space.n).index_copy_(0, index, weights)
            whole = history.ranks.join(share, self.space.n)
            return metric.step_out(whole.addcmul_(metric.gradient_in(spread), gamma))

        return Coupling(shape.mul_(gamma).addmm_(products.T, mixture), times)

    def _mixture(self, products: Tensor) -> Tensor:
        """The weights of the history's rows in Hv − γv, for each column of products with a v."""
        count, gamma = self._history.count, self._gamma
        r_inverse, yy = self._tables[:, :count, :count]
        p = r_inverse.mm(products[0::2])
        inner = torch.addmm(products[1::2], yy, p, beta=-1).mul_(gamma)
        q = r_inverse.T.mm(inner.addcmul_(self._ys[:count, None], p))
        return torch.stack([q, p.mul_(-gamma)], dim=1).flatten(0, 1)

    def state(self) -> State:
        count = self._history.count
        return {**super().state(), "tables": self._tables[:, :count, :count].clone()}

    def _can_copy(self, state: State) -> bool:
        return "tables" in state and super()._can_copy(state)

    def _load_tables(self, state: State) -> None:
        count = self._history.count
        self._tables[:, :count, :count] = state["tables"]
