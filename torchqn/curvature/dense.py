"""The inverse Hessian as a matrix, with one pass over it an iteration."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchqn.curvature.base import Direction, LineCurvature, Secant, State
from torchqn.curvature.matrix import DeferredMatrix
from torchqn.curvature.start import Start
from torchqn.curvature.updates import Pair, Rule
from torchqn.space import Space, widest_dtype

GENEROUS = 30.0


class Dense(LineCurvature):
    """H under any `Rule`.

    The pass computes Hg⁺. Then Hy = Hg⁺ − Hg, and the update and the next direction are
    combinations of a few vectors, whose inner products come to the host in one read.
    """

    def __init__(self, space: Space, rule: Rule) -> None:
        super().__init__(space)
        self._rule = rule
        self.definite = rule.weight is None
        self._finfo = torch.finfo(space.dtype)
        self._boost: float | None = None  # set while the scale of H₀ is still a guess
        self._d = space.empty(0)  # −Hg, for the last g seen

    @cached_property
    def _matrix(self) -> DeferredMatrix:
        return DeferredMatrix(self.space)

    def begin(self, start: Start) -> None:
        self._matrix.assign(start.shape, start.scale)
        self._boost = (GENEROUS if start.generous else 1.0) if start.adaptive else None
        self.ready = True

    def direction(self, g: Tensor) -> Direction:
        self._d = self._matrix.times(g).neg_()
        return Direction(self._d)

    def update(self, secant: Secant, g: Tensor) -> Direction | None:
        weight = self._rule.weight
        if secant.ys <= 0 and (weight is None or self._boost is not None):
            return None
        s, y = secant.direction * secant.step, secant.y
        hg = self._matrix.times(g)
        hy = hg + self._d if secant.chained else self._matrix.times(y)
        if self._boost is not None:
            factor = (self._boost * secant.ys / (y @ hy)).nan_to_num_(1.0, 1.0, 1.0)
            self._matrix.scale_diagonal(factor)
            hg, hy = hg * factor, hy * factor
        if weight is None:
            vectors = [s, hy, hg, g, y]
        else:
            r = s - hy
            vectors = [r, weight(y, hy, r), hg, g, y, hy]
        if self._boost is not None:
            vectors.append(s * factor.rsqrt())  # its length tells the host the factor
        basis = torch.stack(vectors).to(widest_dtype(g.device))
        gram: list[list[float]] = self.space.ranks.read(basis @ basis.T)

        sbs = secant.sbs
        if self._boost is not None:
            sbs *= gram[-1][-1] / gram[0][0] if gram[0][0] else math.nan
            self._boost = None
        if self.definite and gram[4][1] < 0:
            # Rounding has made H indefinite, and no update mends that: offer no way on.
            return Direction(hg, 0.0)
        pair = self._pair(gram, secant.ys, sbs)
        return None if pair is None else self._apply(pair, gram, basis[:3])

    def _pair(self, gram: list[list[float]], ys: float, sbs: float) -> Pair | None:
        """The scalars for the formula, if they are safe to divide by."""
        uu, vv, yy, yu, yv = gram[0][0], gram[1][1], gram[4][4], gram[4][0], gram[4][1]
        if not (0 < uu < math.inf and 0 < vv < math.inf):
            return None
        if self._rule.weight is None:
            safe = yu > 0 and yv > 0 and 0 < sbs / yu < math.inf and 0 < yv / yu < math.inf
            return Pair(yu, yv, sbs, self.space.n) if safe else None
        if abs(yv) <= self._finfo.eps**0.5 * math.sqrt(yy) * math.sqrt(vv):
            return None
        return Pair(ys, gram[4][5], sbs, self.space.n, yr=yu, yc=yv)

    def _apply(self, pair: Pair, gram: list[list[float]], basis: Tensor) -> Direction | None:
        """Update H along u and v, and correct Hg to match. `basis` holds u, v and Hg."""
        u_u, u_v, v_v, tau = self._rule.formula(pair)
        u_norm, v_norm = math.sqrt(gram[0][0]), math.sqrt(gram[1][1])
        gu, gv, ghg = gram[3][:3]
        along_u, along_v = u_u * gu + u_v * gv, u_v * gu + v_v * gv
        size = abs(u_u) * gram[0][0] + abs(u_v) * u_norm * v_norm + abs(v_v) * gram[1][1]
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
        rows = (basis.new_tensor(mixture) @ basis).to(self.space.dtype)
        self._matrix.add(rows[:4].view(2, 2, -1), tau)
        self._d = rows[4]
        return Direction(self._d, -(ghg / tau + along_u * gu + along_v * gv))

    def inverse_hessian(self) -> Tensor:
        return self._matrix.whole()

    def state(self) -> State:
        return {"matrix": self._matrix.state(), "boost": self._boost}

    def load(self, state: State) -> None:
        self._matrix.load(state["matrix"])
        self._boost = state["boost"]
