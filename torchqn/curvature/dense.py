"""The inverse Hessian as an n × n matrix, under any of the rules in `updates.py`.

Start with `DenseInverseHessian.update`. The time of a dense method goes into passes over its
matrix, and the textbook's iteration makes three: for Hy, for the update and for Hg. This one makes
a single pass, for Hg⁺ with the new gradient g⁺ and the old H. Then Hy = Hg⁺ − Hg, and the next
direction is a combination of a few vectors. The update itself waits in a `DeferredMatrix`, until
there are many to apply at once.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property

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
from torchqn.core.device import send, widest_dtype
from torchqn.core.ranks import Share, local_share
from torchqn.core.start import InitialMatrix
from torchqn.core.vectors import Space, add_combination_, row_products
from torchqn.curvature.updates import Pair, Rule, bfgs

# A dense method starts from up to this multiple of γ. That is because γ = yᵀs/yᵀy reflects the
# stiffest directions, which dominate a gradient, and the updates shrink an H that is too large far
# sooner than they grow one that is too small.
GAMMA_BOOST = 10.0

# The vectors of an update are stacked in this order, and their Gram matrix is indexed likewise.
# The update's term is made of u and v, which are s and Hy, or r and c for a rule with a weight.
_U, _V, _HG, _G, _Y = range(5)
# A rule with a weight adds Hy, and c and y in the units of H₀, where their angle means something.
_HY, _C_IN_UNITS, _Y_IN_UNITS = range(5, 8)

# At most n over this many updates are deferred, which keeps the panels within an eighth of the
# matrix. From n = 6,400 on they are within 5 % of it.
_PANEL_DIVISOR = 32
# A deferred scale is applied once it leaves this range, well before the entries leave the dtype's.
_MIN_DEFERRED_SCALE = 1e-8
_MAX_DEFERRED_SCALE = 1e8


class DenseMethod(LineCurvature):
    """A model that applies a dense update rule, and so cannot change its H₀ once it has begun.

    Attributes:
        limit: How many directions it holds, or None if it holds the whole matrix.
        boost: While the scale of H₀ is a guess, the multiple of yᵀs/yᵀH₀y by which the first pair
            is to rescale it.
        warms_up_for_scale: Whether a `WarmUp` should find that scale instead.
    """

    limit: int | None = None
    boost: float | None = None
    warms_up_for_scale = False

    @abstractmethod
    def begin_in(self, metric: Metric, scale: float) -> None:
        """Start from the H₀ that is this multiple of the identity in the metric's variables."""


class DenseInverseHessian(DenseMethod):
    """H as a matrix, which a `Rule` updates after each step.

    Args:
        space: The space in which H acts.
        rule: The update.
        stands_for: The problem's own space, if `space` holds coordinates in a part of it.
    """

    state_kind = "H"

    def __init__(self, space: Space, rule: Rule, stands_for: Space | None = None) -> None:
        super().__init__(space)
        problem_space = stands_for or space
        self._n = problem_space.n
        self._finfo = torch.finfo(problem_space.dtype)
        self._wide = widest_dtype(space.device)
        self._rule = rule
        self.definite = rule.weight is None
        # A warm-up makes BFGS updates, so it changes nothing else in BFGS. Self-scaling needs one:
        # it only enlarges H, and so cannot recover from an H₀ that was taken on a plateau.
        self.warms_up_for_scale = rule.self_scaled or rule.formula is bfgs
        self._units: Tensor | None = None  # the roots of H₀'s diagonal, for a rule with a weight
        self._d = space.empty(0)  # −Hg, for the last g seen

    @cached_property
    def _matrix(self) -> "DeferredMatrix":
        """H, which takes its memory only when it is first needed."""
        return DeferredMatrix(self.space)

    @property
    def overshoots(self) -> bool:
        return self._rule.self_scaled

    def begin(self, start: InitialMatrix) -> None:
        shape = start.shape
        self._matrix.assign(shape, start.scale)
        self.boost = None
        if start.adaptive:
            self.boost = GAMMA_BOOST if start.prefers_large_scale else 1.0
        self._units = None
        if shape is not None and not self.definite:
            self._units = (shape if shape.ndim == 1 else shape.diagonal()).sqrt()
        self.ready = True

    def begin_in(self, metric: Metric, scale: float) -> None:
        self._matrix.assign_by_product(lambda rows: metric.shape_times(rows).mul_(scale))
        self.boost = None
        self._units = None

    def begin_from(self, diagonal: Tensor, left: Tensor, right: Tensor) -> None:
        """Set H to diag(diagonal) + leftᵀ right, which is what a warm-up has made of it."""
        self._matrix.assign(diagonal, 1.0)
        self._matrix.add_now(left, right)
        self.boost = None

    def direction(self, g: Tensor) -> Direction:
        self._d = self._matrix.times(g).neg_()
        return Direction(self._d)

    def update(self, secant: Secant, g: Tensor) -> Direction | None:
        rescales_h0 = self.boost is not None
        if secant.ys <= 0 and (self.definite or rescales_h0):
            return None  # the curvature condition fails

        # All that is needed of the vectors comes to the host in one read, as their Gram matrix.
        separate = self._vectors_of_update(secant, g)
        hg = separate[_HG]
        vectors = torch.stack(separate)
        del separate
        if self._wide != self.space.dtype:
            vectors = vectors.to(self._wide)  # squares of float32 numbers can leave its range
        gram: list[list[float]] = self.space.ranks.read(vectors.mm(vectors.t()))

        if not (0 < gram[_U][_U] < math.inf and 0 < gram[_V][_V] < math.inf):
            return None
        if self.definite and gram[_Y][_V] < 0:
            # Rounding has made H indefinite, and no update mends that. A slope of zero leaves the
            # search no way on, whatever the vector.
            return Direction(hg, 0.0)
        sbs = secant.sbs
        if rescales_h0:  # B was divided by a factor f, and the last vector is s/√f
            sbs = sbs * gram[-1][-1] / gram[_U][_U]
        pair = self._safe_pair(gram, secant.ys, sbs)
        return None if pair is None else self._apply_rule(pair, gram, vectors[:_G])

    def _vectors_of_update(self, secant: Secant, g: Tensor) -> list[Tensor]:
        """Make the pass over H, and return the vectors in the order of `_U`, `_V` and the rest.

        If this is the first pair after a guessed H₀, it first rescales H₀ by a factor f. The last
        vector is then s/√f, whose length tells the host how sᵀBs has changed.
        """
        s = secant.direction if secant.step == 1 else secant.direction * secant.step
        y = secant.after - secant.before
        hg = self._matrix.times(g)
        hy = hg + self._d if secant.chained else self._matrix.times(y)
        rescaled_s = []
        if self.boost is not None:
            ratio = (y @ hy).div_(secant.ys).reciprocal_()
            factor = ratio.mul_(self.boost).nan_to_num_(1.0, 1.0, 1.0)
            self._matrix.scale_diagonal(factor)
            self.boost = None
            hg = hg * factor
            hy = hy * factor
            rescaled_s = [s * factor.rsqrt()]

        if self._rule.weight is None:
            return [s, hy, hg, g, y, *rescaled_s]
        r = s - hy
        c = self._rule.weight(y, hy, r)
        in_units = [c, y] if self._units is None else [c / self._units, y * self._units]
        return [r, c, hg, g, y, hy, *in_units, *rescaled_s]

    def _safe_pair(self, gram: list[list[float]], ys: float, sbs: float) -> Pair | None:
        """Return the scalars for the formula, or None if they are not safe to divide by."""
        yu = gram[_Y][_U]
        yv = gram[_Y][_V]
        if self.definite:
            is_safe = yu > 0 and 0 < sbs / yu < math.inf and 0 < yv / yu < math.inf
            return Pair(ys=yu, yhy=yv, sbs=sbs, n=self._n) if is_safe else None
        # Skip the pair unless |yᵀc| > √ε ‖y‖‖c‖, as for SR1 in Nocedal and Wright, section 6.2.
        c_norm = math.sqrt(gram[_C_IN_UNITS][_C_IN_UNITS])
        y_norm = math.sqrt(gram[_Y_IN_UNITS][_Y_IN_UNITS])
        if not abs(yv) > self._finfo.eps**0.5 * c_norm * y_norm:
            return None
        return Pair(ys=ys, yhy=gram[_Y][_HY], n=self._n, yr=yu, yc=yv)

    def _apply_rule(self, pair: Pair, gram: list[list[float]], vectors: Tensor) -> Direction | None:
        """Set H⁺ = H/τ + u_u uuᵀ + u_v (uvᵀ + vuᵀ) + v_v vvᵀ, and return −H⁺g.

        Args:
            pair: The scalars for the formula.
            gram: The inner products of all the update's vectors.
            vectors: The rows u, v and Hg.

        Returns:
            The direction, or None if the update was skipped since H⁺ would near the dtype's limits.
        """
        u_u, u_v, v_v, tau = self._rule.formula(pair)
        u_norm = math.sqrt(gram[_U][_U])
        v_norm = math.sqrt(gram[_V][_V])
        size = abs(u_u) * gram[_U][_U] + abs(u_v) * u_norm * v_norm + abs(v_v) * gram[_V][_V]
        if not (size < self._finfo.max * self._finfo.eps and tau > self._finfo.eps**2):
            return None

        # H⁺g = Hg/τ + along_u u + along_v v.
        gu, gv, ghg = gram[_G][:_G]
        along_u = u_u * gu + u_v * gv
        along_v = u_v * gu + v_v * gv
        # One product makes the two factors of the term leftᵀ right, and the direction. The right
        # factor gets rows of unit length, so that the left is of the size of H itself.
        left = [[u_u * u_norm, u_v * u_norm, 0.0], [u_v * v_norm, v_v * v_norm, 0.0]]
        right = [[1 / u_norm, 0.0, 0.0], [0.0, 1 / v_norm, 0.0]]
        weights = [*left, *right, [-along_u, -along_v, -1 / tau]]
        rows = send(weights, vectors.dtype, vectors.device).mm(vectors)
        if self._wide != self.space.dtype:
            rows = rows.to(self.space.dtype)
        last = len(weights) - 1
        self._matrix.add(rows.narrow(0, 0, last).view(2, 2, -1), tau)
        self._d = rows.select(0, last)
        return Direction(self._d, -(ghg / tau + along_u * gu + along_v * gv))

    def coupling(self, index: Tensor) -> Coupling | None:
        return self._matrix.coupling(index) if self.boost is None else None

    def inverse_hessian(self) -> Tensor:
        return self._matrix.whole()

    def state(self) -> State:
        return {"matrix": self._matrix.state(), "boost": self.boost, "units": self._units}

    def load(self, state: State) -> None:
        self._matrix.load(state["matrix"])
        self.boost = state["boost"]
        self._units = None if state["units"] is None else self.space.adopt(state["units"])


class DeferredMatrix:
    """A symmetric n × n matrix that takes low-rank changes without a pass over itself.

    It stands for scale · (rows + leftᵀ right). Changes gather in the thin panels `left` and
    `right`, and one in-place matrix product folds them into the rows when the panels are full. Each
    rank holds a span of the rows, and the whole panels.
    """

    def __init__(self, space: Space) -> None:
        self._space = space
        self._span = space.ranks.span(space.n)
        self._rows = space.empty(self._span.stop - self._span.start, space.n)
        self._panels = space.empty(2, panel_rows(space.n), space.n)
        self._pending = 0  # how many rows of each panel are in use
        self._scale = 1.0
        self._views: dict[int, tuple[Tensor, Tensor]] = {}  # of `_pending_terms`, by `_pending`

    def assign(self, shape: Tensor | None, scale: float) -> None:
        """Set the matrix to a multiple of a diagonal, of a matrix, or of the identity for None."""
        self._pending = 0
        self._scale = 1.0
        if shape is None:
            self._rows.zero_().diagonal(self._span.start).fill_(scale)
        elif shape.ndim == 1:
            self._rows.zero_().diagonal(self._span.start).copy_(shape[self._span] * scale)
        else:
            self._rows.copy_(shape[self._span]).mul_(scale)

    def assign_by_product(self, times: Callable[[Tensor], Tensor]) -> None:
        """Set the matrix to the one by which `times` multiplies each row that it is given.

        It works on a strip of the identity at a time, so as to need no second copy.
        """
        self.assign(None, 1.0)
        height = panel_rows(self._space.n) // 2
        for first in range(0, len(self._rows), height):
            strip = self._rows[first : first + height]
            strip.copy_(times(strip))

    def scale_diagonal(self, factor: Tensor | float) -> None:
        """Multiply a matrix that is still diagonal by a number."""
        self._rows.diagonal(self._span.start).mul_(factor)

    def times(self, vector: Tensor) -> Tensor:
        """Return the product with a vector, which takes one pass over the rows."""
        product = row_products(self._rows, vector)
        if self._pending:
            left, right = self._pending_terms()
            add_combination_(product, row_products(right, vector), left.T, self._scale, self._scale)
        return self._space.ranks.join(product, self._space.n)

    def add(self, terms: Tensor, tau: float = 1.0) -> None:
        """Divide the matrix by τ and add terms[0]ᵀ terms[1], for terms of shape 2 × rank × n."""
        rank = terms.shape[1]
        self._scale /= tau
        added = self._panels.narrow(1, self._pending, rank).copy_(terms)
        if self._scale != 1:
            added[0].div_(self._scale)
        self._pending += rank

        has_room = self._pending + rank <= self._panels.shape[1]
        if not (has_room and _MIN_DEFERRED_SCALE < self._scale < _MAX_DEFERRED_SCALE):
            left, right = self._pending_terms()
            self._rows.addmm_(left, right, beta=self._scale, alpha=self._scale)
            self._pending = 0
            self._scale = 1.0

    def add_now(self, left: Tensor, right: Tensor) -> None:
        """Add leftᵀ right, of any rank, in one pass."""
        self._rows.addmm_(left[:, self._span].T, right, alpha=1 / self._scale)

    def coupling(self, index: Tensor) -> Coupling:
        """Return a few columns, with no pass over the rows."""
        ranks = self._space.ranks
        left, right = self._pending_terms()
        columns = self._rows.index_select(1, index)
        columns.addmm_(left, right.index_select(1, index), beta=self._scale, alpha=self._scale)
        block = ranks.sum_(own_columns(columns.T, self._span, index))
        return Coupling(block, lambda weights: ranks.join(columns.mv(weights), self._space.n))

    def whole(self) -> Tensor:
        """Return the matrix as a new tensor. Nothing is folded, so later iterates are unchanged."""
        left, right = self._pending_terms()
        rows = self._rows.addmm(left, right, beta=self._scale, alpha=self._scale)
        return self._space.ranks.collect(rows, self._space.n, dim=0)

    def state(self) -> State:
        """Return what a checkpoint needs, with the rows as a `Share` of this object's memory."""
        return {
            "rows": Share(self._rows, 0, self._space.n, self._space.ranks),
            "panels": self._panels[:, : self._pending].clone(),
            "scale": self._scale,
        }

    def load(self, state: State) -> None:
        """Copy what `state` returned."""
        space = self._space
        self._rows.copy_(local_share(state["rows"], 0, space.n, space.ranks).view(self._rows.shape))
        self._scale = state["scale"]
        panels = state["panels"]
        if panels.shape[1] < self._panels.shape[1]:
            self._pending = panels.shape[1]
            self._panels[:, : self._pending] = panels
        else:  # the size of the panels is no part of the format, so saved ones may not fit
            self._pending = 0
            left, right = space.adopt(panels)
            self._rows.addmm_(left[:, self._span].T, right)

    def _pending_terms(self) -> tuple[Tensor, Tensor]:
        """Return this rank's rows of leftᵀ, and `right`, as views that are made only once."""
        if self._pending not in self._views:
            left, right = self._panels[:, : self._pending]
            self._views[self._pending] = left[:, self._span].T, right
        return self._views[self._pending]


def panel_rows(n: int) -> int:
    """Return how many rows each panel of a `DeferredMatrix` has: two for each of k updates.

    For each update the folds cost n²/k and the panels kn, so k is about √n.
    """
    return 2 * max(1, min(math.isqrt(n), n // _PANEL_DIVISOR))


def matrix_numbers(space: Space) -> int:
    """Return how many numbers a `DeferredMatrix` holds on the rank that holds most."""
    rows_per_rank = math.ceil(space.n / space.ranks.size)
    return (rows_per_rank + 2 * panel_rows(space.n)) * space.n
