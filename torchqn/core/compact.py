"""The compact form of L-BFGS, which needs two passes over the history and no loop over it.

Let the columns of S and Y be the pairs, R the upper triangle of SᵀY, and D its diagonal. Byrd,
Nocedal and Schnabel (1994) show that the L-BFGS matrix from H₀ = γI is

    H = γI + [S  γY] ⎡ R⁻ᵀ(D + γYᵀY)R⁻¹   −R⁻ᵀ ⎤ ⎡  Sᵀ ⎤
                     ⎣ −R⁻¹                 0  ⎦ ⎣ γYᵀ ⎦

Nocedal and Wright give the like form of B in section 7.2. A product with H is therefore

    1. Sᵀg and Yᵀg                                      the first pass, `_project`
    2. p = R⁻¹Sᵀg  and  q = R⁻ᵀ((D + γYᵀY)p − γYᵀg)     with m × m tables only
    3. Hg = γg + Sq − γYp                               the second pass, `_combine`

`LimitedMemory` stores the pairs and sets γ. The class here adds the tables R⁻¹ and YᵀY.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchqn.core.curvature import Coupling, Metric, State, own_columns
from torchqn.core.device import to_host
from torchqn.core.lbfgs import LimitedMemory
from torchqn.core.ranks import Ranks
from torchqn.core.vectors import Space, add_combination_, combine_rows, row_products

_ROWS_AT_ONCE = 4  # that `gram_of_changes` multiplies by H₀ together, which takes memory for each


class _PerRow:
    """One number for each row of the history, with views of those for S and of those for Y."""

    def __init__(self, values: Tensor) -> None:
        self.all = values
        self.s = values[0::2]
        self.y = values[1::2]


class CompactLBFGS(LimitedMemory):
    """L-BFGS that computes Hg from the compact form.

    R⁻¹ and YᵀY are kept in the order of the history's slots, padded with zeros. That needs no
    reordering: dropping the oldest pair only clears its row of R⁻¹. Buffers and views are made
    once, since at small n a view costs as much as a product.

    Args:
        space: The space of the parameters.
        limit: The most pairs to keep, m, or None for any number.
        dtype: The dtype of the pairs, or None for that of the space.
        ranks: The ranks over which the pairs are split, by default those of the space.
    """

    def __init__(
        self, space: Space, limit: int | None, dtype: torch.dtype | None, ranks: Ranks | None = None
    ) -> None:
        super().__init__(space, limit, ranks=ranks or space.ranks, dtype=dtype)
        self._has_other_dtype = dtype not in (None, space.dtype)

    # The product with H.

    def _minus_h_times(self, g: Tensor) -> Tensor:
        if not self.history.count:
            return self._h0_times(g).neg_()
        self._project(self.history.local(g), self._with_g)
        return self._combine(g)

    def _project(self, local: Tensor, out: _PerRow) -> None:
        """Write Sᵀv and Yᵀv into `out`, given this rank's columns of a vector v."""
        rows = self.history.rows
        products = self._in_use(out)
        if self._has_other_dtype:
            products.copy_(row_products(rows, local.to(rows.dtype)))
        else:
            row_products(rows, local, out=products)
        self.history.ranks.sum_(products)

    def _combine(self, g: Tensor, out: Tensor | None = None) -> Tensor:
        """Return −Hg = −γg − Sq + γYp, once `_with_g` holds Sᵀg and Yᵀg."""
        p = self._r_inverse.mv(self._with_g.s)
        if self._factors is not None:
            return self._combine_with_factors(g, p, out)
        history = self.history
        gamma = self._gamma
        inner = torch.addmv(self._with_g.y, self._yy, p, alpha=-1)
        inner.mul_(gamma).addcmul_(self.ys, p, value=-1)  # γYᵀg − (D + γYᵀY)p
        torch.mv(self._r_inverse_t, inner, out=self._scratch.s)  # −q
        torch.mul(p, gamma, out=self._scratch.y)  # γp

        rows = history.rows
        g = history.local(g)
        weights = self._in_use(self._scratch)
        if self._has_other_dtype:
            d = combine_rows(weights.to(rows.dtype), rows).to(g.dtype).addcmul_(g, gamma, value=-1)
        else:
            d = add_combination_(torch.mul(g, gamma, out=out), weights, rows, beta=-1)
        return history.ranks.join(d, self.space.n)

    def _in_use(self, numbers: _PerRow) -> Tensor:
        """Return the numbers of the slots that hold a pair."""
        history = self.history
        is_full = history.count == history.capacity
        return numbers.all if is_full else numbers.all[: 2 * history.count]

    # Keeping the tables up to date.

    def _clear(self, metric: Metric, gamma: float, adaptive: bool) -> None:
        super()._clear(metric, gamma, adaptive)
        self._tables = self.space.zeros(2, 0, 0)  # R⁻¹ and YᵀY
        self._with_g = _PerRow(self.space.zeros(0))  # Sᵀg and Yᵀg, for the last g seen

    def _grow(self, extra: int) -> None:
        super()._grow(extra)
        self._tables = pad(self._tables, (0, extra, 0, extra))
        self._r_inverse, self._yy = self._tables
        self._r_inverse_t = self._r_inverse.T
        # For each slot: its row, its column and its diagonal entry in the table.
        self._r_inverse_views, self._yy_views = (
            list(zip(table, table.T, table.diagonal(), strict=True)) for table in self._tables
        )
        self._with_g = _PerRow(pad(self._with_g.all, (0, 2 * extra)))
        self._scratch = _PerRow(torch.zeros_like(self._with_g.all))

    def _register(self, slot: int, ys: float) -> None:
        self._project(self.history.vectors[2 * slot + 1], self._scratch)
        self._extend_tables(slot, ys, with_y=self._scratch)

    def _register_and_descend(
        self, slot: int, ys: float, g: Tensor, scale: float, spare: Tensor
    ) -> Tensor:
        # Since y is a difference of two gradients, Sᵀy and Yᵀy are the differences of their
        # products, which are needed anyway. So the tables cost no pass of their own.
        self._with_g, self._scratch = self._scratch, self._with_g
        self._project(self.history.local(g), self._with_g)
        with_y = self._scratch  # which still holds the products with the last gradient
        torch.sub(self._with_g.all, with_y.all, out=with_y.all)
        if scale != 1:
            with_y.all.mul_(scale)
        self._extend_tables(slot, ys, with_y)
        return self._combine(g, out=self.history.local(spare))

    def _extend_tables(self, slot: int, ys: float, with_y: _PerRow) -> None:
        """Enter the newest pair into R⁻¹ and YᵀY, given Sᵀy and Yᵀy, and update γ."""
        y = self.history.vectors[2 * slot + 1]

        # R gains the column (Sᵀy, yᵀs), so R⁻¹ gains the column (−R⁻¹Sᵀy, 1)/yᵀs.
        row, column, diagonal = self._r_inverse_views[slot]
        row.zero_()
        column.copy_(torch.addmv(row, self._r_inverse, with_y.s, alpha=-1 / ys))
        diagonal.fill_(1 / ys)

        row, column, yy = self._yy_views[slot]
        row.copy_(with_y.y)
        column.copy_(with_y.y)
        if self._has_other_dtype:
            yy.copy_(y.dot(y))
        else:
            torch.dot(y, y, out=yy)
        self.history.ranks.sum_(yy)
        self._update_gamma(self._ys_by_slot[slot], yy)

    # With Kronecker factors, where H₀ = γP.

    def _combine_with_factors(self, g: Tensor, p: Tensor, out: Tensor | None) -> Tensor:
        """Return −Hg for any H₀, by Hg = r + Sq with r = H₀(g − Yp) and q = R⁻ᵀ(Dp − Yᵀr).

        P changes as the run goes on, so no table of YᵀH₀Y is kept. Yᵀr takes half a pass instead.
        """
        history = self.history
        ranks = history.ranks
        count = history.count
        s_rows = history.rows[0::2]
        y_rows = history.rows[1::2]

        local = history.local(g).clone() if out is None else out.copy_(history.local(g))
        self._subtract_combination_(local, p[:count], y_rows)
        r = history.local(self._h0_times(ranks.join(local, self.space.n)))
        inner = self.ys * p
        inner[:count] -= ranks.sum_(row_products(y_rows, r.to(y_rows.dtype)).to(r.dtype))
        q = self._r_inverse_t.mv(inner)
        torch.neg(r, out=local)
        self._subtract_combination_(local, q[:count], s_rows)
        return ranks.join(local, self.space.n)

    def _subtract_combination_(self, total: Tensor, weights: Tensor, rows: Tensor) -> None:
        if self._has_other_dtype:
            total.sub_(combine_rows(weights.to(rows.dtype), rows))
        else:
            add_combination_(total, weights, rows, alpha=-1)

    # Handing over to another model.

    def starting_matrix(self) -> tuple[Metric, float]:
        """Return H₀ as it now is, for another model to start from. This waits on the device.

        Returns:
            The variables in which H₀ is γI, and γ.
        """
        (gamma,) = self.space.ranks.scalars(self._gamma)
        if self._kronecker is not None and self._kronecker.power:
            root, inverse_root = self._kronecker.roots()
            return Metric(self._metric.root, root, inverse_root, self._support), gamma
        return self._metric, gamma

    def as_low_rank_change(self, boost: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Multiply γ by `boost`, and return H as diag(diagonal) + leftᵀ right, for a diagonal H₀.

        Returns:
            The diagonal of shape (n,), and `left` and `right` of shape 2m × n.
        """
        rows = self.history.rows
        metric = self._metric
        self._gamma = self._gamma * boost
        shape = rows.new_ones(self.space.n) if metric.root is None else metric.root.square()
        return shape * self._gamma, metric.step_out(rows), metric.step_out(self._row_weights(rows))

    def gram_of_changes(self) -> Tensor:
        """Return YᵀH₀Y on the host, for the changes y in the gradient. This waits once."""
        history = self.history
        y_rows = history.rows[1::2]
        strips = []
        for local in torch.split(y_rows, _ROWS_AT_ONCE):
            whole = local
            if self.split:
                whole = torch.stack([history.ranks.join(row, self.space.n) for row in local])
            strips.append(history.local(self._h0_times(whole)) @ y_rows.T)
        return to_host(history.ranks.sum_(torch.cat(strips)))

    # A few columns of H, for bounds.

    def coupling(self, index: Tensor) -> Coupling | None:
        history = self.history
        metric = self._metric
        gamma = self._gamma
        if not history.count and metric.is_diagonal:
            return None
        # For the variables' axes V, as columns: the history's products with V, and VᵀV.
        if metric.is_diagonal:
            units = metric.diagonal_entries(index, gamma.dtype)
            if self.split:
                columns = history.ranks.sum_(own_columns(history.rows, history.span, index))
            else:
                columns = history.rows.index_select(1, index)
            products = columns * units
            gram = units.square().diag()
        else:
            axes = self._axes(index)
            products = history.ranks.sum_(history.rows.to(axes) @ history.local(axes).T)
            gram = axes @ axes.T
        row_weights = self._row_weights(products)

        def times(weights: Tensor) -> Tensor:
            local = combine_rows(row_weights.mv(weights).to(history.rows), history.rows).to(weights)
            scattered = self.space.zeros(self.space.n).index_copy_(0, index, weights)
            whole = history.ranks.join(local, self.space.n)
            return metric.step_out(whole.addcmul_(metric.gradient_in(scattered), gamma))

        return Coupling(gram.mul_(gamma).addmm_(products.T, row_weights), times)

    def _row_weights(self, products: Tensor) -> Tensor:
        """Return the weights q and −γp of the history's rows in Hv − γv, for k vectors v at once.

        Args:
            products: The rows' products with the vectors, of shape 2m × k, as the result is.
        """
        count = self.history.count
        gamma = self._gamma
        r_inverse, yy = self._tables[:, :count, :count]
        p = r_inverse.mm(products[0::2])
        inner = torch.addmm(products[1::2], yy, p, beta=-1).mul_(gamma)
        q = r_inverse.T.mm(inner.addcmul_(self.ys[:count, None], p))
        return torch.stack([q, p.mul_(-gamma)], dim=1).flatten(0, 1)

    # Checkpoints. Those of the recursive forms have no tables, and so are replayed.

    def state(self) -> State:
        count = self.history.count
        return {**super().state(), "tables": self._tables[:, :count, :count].clone()}

    def _can_copy_ring(self, state: State) -> bool:
        return "tables" in state and super()._can_copy_ring(state)

    def _copy_ring(self, state: State, rows: Tensor) -> None:
        super()._copy_ring(state, rows)
        count = self.history.count
        self._tables[:, :count, :count] = state["tables"]
