"""Newton's method: a curvature that learns nothing and begins anew at every point.

The inverse Hessian as a matrix, with one pass over it an iteration.

The first iterations of BFGS and the self-scaled methods, while the scale of H₀ is open.

One pair is poor evidence for that scale, since a first gradient shows only the stiffest
directions, and a matrix cannot take the choice back. Pairs can: while they are kept as they are,
H is their BFGS update of any γH₀, and γ follows the newest.

A symmetric n × n matrix that takes low-rank changes without a pass over itself.
"""

import math
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchqn.core.compact import CompactLBFGS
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
from torchqn.core.ranks import Ranks, Share, own_part
from torchqn.core.start import InitialMatrix
from torchqn.core.vectors import Space, add_combination_, along
from torchqn.curvature.updates import Pair, Rule, bfgs


def panel_rows(n: int) -> int:
    """Two an update. Folds cost n²/k an update and the panels kn, so k is about √n.

    The panels stay within an eighth of the matrix, and within 5 % of it from n = 6,400 on.
    """
    return 2 * max(1, min(math.isqrt(n), n // 32))


def matrix_numbers(space: Space) -> int:
    """How many numbers a `DeferredMatrix` holds on the rank that holds most."""
    return (-(-space.n // space.ranks.size) + 2 * panel_rows(space.n)) * space.n


class DeferredMatrix:
    """scale · (rows + leftᵀ right), of which each rank holds a span of the rows.

    Changes gather in the thin panels `left` and `right`, and one in-place matrix product
    folds them in when the panels are full.
    """

    def __init__(self, space: Space) -> None:
        self._space = space
        self._span = space.ranks.span(space.n)
        self._rows = space.empty(self._span.stop - self._span.start, space.n)
        self._panels = space.empty(2, panel_rows(space.n), space.n)
        self._pending = 0
        self._scale = 1.0
        self._views: dict[int, tuple[Tensor, Tensor]] = {}  # by the number of pending rows

    def assign(self, shape: Tensor | None, scale: float) -> None:
        """Become scale times the identity, a diagonal or a matrix."""
        self._pending, self._scale = 0, 1.0
        if shape is None:
            self._rows.zero_().diagonal(self._span.start).fill_(scale)
        elif shape.ndim == 1:
            self._rows.zero_().diagonal(self._span.start).copy_(shape[self._span] * scale)
        else:
            self._rows.copy_(shape[self._span]).mul_(scale)

    def assign_rows(self, times: Callable[[Tensor], Tensor]) -> None:
        """Become the matrix with this product, a strip at a time so as to need no second copy."""
        self.assign(None, 1.0)
        height = panel_rows(self._space.n) // 2
        for first in range(0, len(self._rows), height):
            strip = self._rows[first : first + height]
            strip.copy_(times(strip))

    def scale_diagonal(self, factor: Tensor | float) -> None:
        """Multiply a matrix that is still diagonal."""
        self._rows.diagonal(self._span.start).mul_(factor)

    def times(self, vector: Tensor) -> Tensor:
        """The product with a vector: one pass over the rows."""
        product = along(self._rows, vector)
        if self._pending:
            left, right = self._pending_terms()
            add_combination_(product, along(right, vector), left.T, self._scale, self._scale)
        return self._space.ranks.join(product, self._space.n)

    def coupling(self, index: Tensor) -> Coupling:
        """A few columns, with no pass over the rows."""
        ranks, (left, right) = self._space.ranks, self._pending_terms()
        share = self._rows.index_select(1, index)
        share.addmm_(left, right.index_select(1, index), beta=self._scale, alpha=self._scale)
        block = ranks.sum_(own_columns(share.T, self._span, index))
        return Coupling(block, lambda weights: ranks.join(share.mv(weights), self._space.n))

    def add(self, terms: Tensor, tau: float = 1.0) -> None:
        """Become self/τ + terms[0]ᵀ terms[1], for `terms` of shape (2, rank, n)."""
        self._scale /= tau
        end = self._pending + terms.shape[1]
        added = self._panels.narrow(1, self._pending, terms.shape[1]).copy_(terms)
        if self._scale != 1:
            added[0].div_(self._scale)
        self._pending = end
        if end + terms.shape[1] > self._panels.shape[1] or not 1e-8 < self._scale < 1e8:
            self._fold()

    def add_now(self, left: Tensor, right: Tensor) -> None:
        """Add leftᵀ right, of any rank, in one pass."""
        self._rows.addmm_(left[:, self._span].T, right, alpha=1 / self._scale)

    def whole(self) -> Tensor:
        """The full matrix as a new tensor. Nothing is folded, so later iterates are unchanged."""
        left, right = self._pending_terms()
        rows = self._rows.addmm(left, right, beta=self._scale, alpha=self._scale)
        return self._space.ranks.collect(rows, self._space.n, dim=0)

    def state(self) -> State:
        return {
            "rows": Share(self._rows, 0, self._space.n, self._space.ranks),
            "panels": self._panels[:, : self._pending].clone(),
            "scale": self._scale,
        }

    def load(self, state: State) -> None:
        n, _, _, ranks = self._space
        self._rows.copy_(own_part(state["rows"], 0, n, ranks).view(self._rows.shape))
        panels, self._pending, self._scale = state["panels"], 0, state["scale"]
        if panels.shape[1] < self._panels.shape[1]:
            self._pending = panels.shape[1]
            self._panels[:, : self._pending] = panels
        else:  # the width of the panels is no part of the format
            left, right = self._space.adopt(panels)
            self._rows.addmm_(left[:, self._span].T, right)

    def _pending_terms(self) -> tuple[Tensor, Tensor]:
        if self._pending not in self._views:
            left, right = self._panels[:, : self._pending]
            self._views[self._pending] = left[:, self._span].T, right
        return self._views[self._pending]

    def _fold(self) -> None:
        left, right = self._pending_terms()
        self._rows.addmm_(left, right, beta=self._scale, alpha=self._scale)
        self._pending, self._scale = 0, 1.0


OPENING_PAIRS = 20  # enough to reach past the stiffest directions, and little next to a matrix


class Opening(CompactLBFGS):
    """Every pair so far, whole on each rank."""

    def __init__(self, space: Space) -> None:
        super().__init__(space._replace(ranks=Ranks()), OPENING_PAIRS, None)

    @property
    def full(self) -> bool:
        return self._history.count == OPENING_PAIRS

    @property
    def is_empty(self) -> bool:
        return not self._history.count

    def state(self) -> State:
        return {**super().state(), "rows": self._history.rows}

    def write(self, matrix: DeferredMatrix, most_boost: float) -> None:
        """Set the matrix to the BFGS update of H₀ by every pair.

        γ is about the inverse of the middle of the curvatures seen, half the stiffest. For all
        that is yet unseen their geometric middle is the safer guess, so H₀ grows by half the root
        of their ratio: hardly at all if the problem is well conditioned.
        """
        rows, metric = self._history.rows, self._metric
        squares = vecdot(rows, rows)
        softest, stiffest = (self._ys / squares[0::2]).min(), (squares[1::2] / self._ys).max()
        boost = (stiffest / softest).sqrt_().div_(2).nan_to_num_(1.0).clamp_(1.0, most_boost)
        self._gamma = self._gamma * boost
        shape = rows.new_ones(self.space.n) if metric.root is None else metric.root.square()
        matrix.assign(shape * self._gamma, 1.0)
        matrix.add_now(metric.step_out(rows), metric.step_out(self._mixture(rows)))


# yᵀs/yᵀy reflects the stiffest directions, which dominate a gradient, and the updates
# shrink an H that is too large far sooner than they grow one that is too small.
GENEROSITY = 10.0

# Rows of the basis: the update's two vectors (s and Hy, or r and c), then Hg, g and y.
_U, _V, _HG, _G, _Y = range(5)
# A weighted rule adds Hy, and c and y in the units of H₀, where their angle means something.
_HY, _C_IN_UNITS, _Y_IN_UNITS = range(5, 8)


class DenseInverseHessian(LineCurvature):
    """H under any `Rule`.

    The pass computes Hg⁺. Then Hy = Hg⁺ − Hg, and the update and the next direction are
    combinations of a few vectors, whose inner products come to the host in one read.

    From a generous start some rules keep their first pairs in an `Opening`, then write the matrix.
    """

    keeps = "H"

    def __init__(self, space: Space, rule: Rule, stands_for: Space | None = None) -> None:
        """`stands_for` is the problem's own space, if these are coordinates in a part of it."""
        super().__init__(space)
        self._n, dtype, *_ = stands_for or space
        self._rule = rule
        self.definite = rule.weight is None
        self._finfo = torch.finfo(dtype)
        self._wide = widest_dtype(space.device)
        self._boost: float | None = None  # set while the scale of H₀ is still a guess
        self._units: Tensor | None = None
        self._opening: Opening | None = None  # stands in for the matrix while it lasts
        self._d = space.empty(0)  # −Hg, for the last g seen

    @cached_property
    def _matrix(self) -> DeferredMatrix:
        return DeferredMatrix(self.space)

    @property
    def overshoots(self) -> bool:
        return self._rule.self_scaled and self._opening is None

    @property
    def is_fresh(self) -> bool:
        """Whether no pair has been learnt since a start whose scale is a guess."""
        return self._boost is not None if self._opening is None else self._opening.is_empty

    def begin(self, start: InitialMatrix) -> None:
        shape = start.shape
        self._matrix.assign(shape, start.scale)
        self._boost = (GENEROSITY if start.generous else 1.0) if start.adaptive else None
        if shape is None or self.definite:
            self._units = None
        else:
            self._units = (shape if shape.ndim == 1 else shape.diagonal()).sqrt()
        self._opening = None
        if start.generous and self.lasting and self._rule.has_opening:
            self._opening = Opening(self.space)
            self._opening.begin(start)
        self.ready = True

    def begin_in(self, metric: Metric, scale: float) -> None:
        """Start from the H₀ that is this multiple of the identity in the metric's variables."""
        self._matrix.assign_rows(lambda rows: metric.shape_times(rows).mul_(scale))
        self._boost = self._opening = self._units = None

    def direction(self, g: Tensor) -> Direction:
        if self._opening is not None:
            return self._opening.direction(g)
        self._d = self._matrix.times(g).neg_()
        return Direction(self._d)

    def coupling(self, index: Tensor) -> Coupling | None:
        if self._opening is not None:
            return self._opening.coupling(index)
        return self._matrix.coupling(index) if self._boost is None else None

    def update(self, secant: Secant, g: Tensor) -> Direction | None:
        if self._opening is not None:
            following = self._opening.update(secant, g)
            if not self._opening.full:
                return following
            self._opening.write(self._matrix, GENEROSITY)
            self._opening = self._boost = None
            return self.direction(g)
        if secant.ys <= 0 and (self.definite or self._boost is not None):
            return None
        s = secant.direction if secant.step == 1 else secant.direction * secant.step
        y = secant.after - secant.before
        hg = self._matrix.times(g)
        hy = hg + self._d if secant.chained else self._matrix.times(y)
        witness = []
        if self._boost is not None:
            ratio = (y @ hy).div_(secant.ys).reciprocal_()
            factor = ratio.mul_(self._boost).nan_to_num_(1.0, 1.0, 1.0)
            self._matrix.scale_diagonal(factor)
            hg, hy, self._boost = hg * factor, hy * factor, None
            witness = [s * factor.rsqrt()]  # its length tells the host how sᵀBs has changed
        basis = torch.stack(self._vectors(s, y, hy, hg, g) + witness)
        if self._wide != self.space.dtype:
            basis = basis.to(self._wide)  # squares of float32 numbers can leave its range
        gram: list[list[float]] = self.space.ranks.read(basis.mm(basis.t()))

        if not (0 < gram[_U][_U] < math.inf and 0 < gram[_V][_V] < math.inf):
            return None
        if self.definite and gram[_Y][_V] < 0:
            # Rounding has made H indefinite, and no update mends that: offer no way on.
            return Direction(hg, 0.0)
        sbs = secant.sbs * gram[-1][-1] / gram[_U][_U] if witness else secant.sbs
        pair = self._safe_pair(gram, secant.ys, sbs)
        return None if pair is None else self._apply(pair, gram, basis[:_G])

    def _vectors(self, s: Tensor, y: Tensor, hy: Tensor, hg: Tensor, g: Tensor) -> list[Tensor]:
        if self._rule.weight is None:
            return [s, hy, hg, g, y]
        r = s - hy
        c = self._rule.weight(y, hy, r)
        in_units = [c, y] if self._units is None else [c / self._units, y * self._units]
        return [r, c, hg, g, y, hy, *in_units]

    def _safe_pair(self, gram: list[list[float]], ys: float, sbs: float) -> Pair | None:
        """The scalars for the formula, if they are safe to divide by."""
        yu, yv = gram[_Y][_U], gram[_Y][_V]
        if self.definite:
            safe = yu > 0 and 0 < sbs / yu < math.inf and 0 < yv / yu < math.inf
            return Pair(yu, yv, sbs, self._n) if safe else None
        c_norm, y_norm = (math.sqrt(gram[k][k]) for k in (_C_IN_UNITS, _Y_IN_UNITS))
        if not abs(yv) > self._finfo.eps**0.5 * c_norm * y_norm:
            return None
        return Pair(ys, gram[_Y][_HY], n=self._n, yr=yu, yc=yv)

    def _apply(self, pair: Pair, gram: list[list[float]], basis: Tensor) -> Direction | None:
        """Update H along u and v, and correct Hg to match. `basis` holds u, v and Hg."""
        u_u, u_v, v_v, tau = self._rule.formula(pair)
        u_norm, v_norm = math.sqrt(gram[_U][_U]), math.sqrt(gram[_V][_V])
        gu, gv, ghg = gram[_G][:_G]
        along_u, along_v = u_u * gu + u_v * gv, u_v * gu + v_v * gv
        size = abs(u_u) * gram[_U][_U] + abs(u_v) * u_norm * v_norm + abs(v_v) * gram[_V][_V]
        if not (size < self._finfo.max * self._finfo.eps and tau > self._finfo.eps**2):
            return None
        # The right factor gets rows of unit length, so the left is of the size of H itself.
        mixture = [
            [u_u * u_norm, u_v * u_norm, 0.0],
            [u_v * v_norm, v_v * v_norm, 0.0],
            [1 / u_norm, 0.0, 0.0],
            [0.0, 1 / v_norm, 0.0],
            [-along_u, -along_v, -1 / tau],
        ]
        rows = send(mixture, basis.dtype, basis.device).mm(basis)
        if self._wide != self.space.dtype:
            rows = rows.to(self.space.dtype)
        self._matrix.add(rows.narrow(0, 0, 4).view(2, 2, -1), tau)
        self._d = rows.select(0, 4)
        return Direction(self._d, -(ghg / tau + along_u * gu + along_v * gv))

    def inverse_hessian(self) -> Tensor:
        if self._opening is None:
            return self._matrix.whole()
        whole = self._opening.inverse_hessian()
        return whole.cpu() if self.split else whole

    def state(self) -> State:
        state = {"matrix": self._matrix.state(), "boost": self._boost, "units": self._units}
        return state if self._opening is None else {**state, "opening": self._opening.state()}

    def load(self, state: State) -> None:
        self._matrix.load(state["matrix"])
        self._boost = state["boost"]
        self._units = None if state["units"] is None else self.space.adopt(state["units"])
        self._opening = None
        if "opening" in state:
            self._opening = Opening(self.space)
            self._opening.load(state["opening"])


class ExactHessian(DenseInverseHessian):
    """Holds the starting matrix, which is the inverse of the true Hessian, for one step."""

    lasting = False

    def __init__(self, space: Space) -> None:
        super().__init__(space, Rule(bfgs))

    def update(self, secant: Secant, g: Tensor) -> Direction | None:
        return None
