"""A dense method in kn numbers: Gill and Leonard's reduced-Hessian form.

What a full reduced Hessian keeps: the stiffest directions.

The stiffest direction that H does not know limits how long a step it can take in all the others.
So each one that is kept lets γ grow, while a soft direction that is dropped only costs speed
along itself, and the next gradients bring it back.

An orthonormal basis that grows by Gram-Schmidt, and can be turned to keep a part of itself.
"""

from functools import cached_property
from typing import NamedTuple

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
from torchqn.core.device import anywhere, send, to_host, widest_dtype
from torchqn.core.ranks import Copies, Share, own_part
from torchqn.core.start import InitialMatrix
from torchqn.core.vectors import Space, along, combine
from torchqn.curvature.dense import DenseInverseHessian
from torchqn.curvature.updates import Rule

_STRIPS = 64  # a turn rewrites the rows a strip of columns at a time, so as to need no second copy


class Basis:
    """Up to `capacity` rows Z, of which each rank holds a span of the columns.

    Coordinates are in the widest dtype and have one entry more than `capacity`. That last entry
    is always zero, and stands for all that lies outside the basis.
    """

    def __init__(self, space: Space, capacity: int) -> None:
        self._space, self.capacity = space, capacity
        self._span = space.ranks.span(space.n)
        self._buffer = space.empty(capacity, self._span.stop - self._span.start)
        self._wide = widest_dtype(space.device)
        self._finfo = torch.finfo(space.dtype)
        self.count = 0
        # A vector with nothing new in it leaves a row of zeros, since asking would be a wait.
        self.alive = torch.zeros(capacity + 1, dtype=torch.bool, device=space.device)

    @property
    def rows(self) -> Tensor:
        return self._buffer[: self.count]

    def clear(self) -> None:
        self.count = 0
        self.alive.zero_()

    def add(self, vector: Tensor) -> Tensor:
        """Add a row for what is new in a vector, and return the vector's coordinates."""
        ranks, rows, new = self._space.ranks, self.rows, self._buffer[self.count]
        low, high = torch.aminmax(vector)
        size = high.maximum(-low).clamp_(min=self._finfo.tiny)  # keeps the squares in range
        torch.div(vector[self._span], size, out=new)
        first = ranks.sum_(along(rows, new))
        new -= combine(first, rows)
        # The second time removes the rounding of the first. If that was most of it, nothing is new.
        second = ranks.sum_(torch.cat([along(rows, new), new.dot(new)[None]]))
        second, before = second[:-1], second[-1]
        new -= combine(second, rows)
        after = before - second.dot(second)
        alive = after > (before / 4).maximum(self._finfo.eps**2 * 16 * first.dot(first))
        length = after.sqrt().where(alive, 0.0)
        new.mul_(length.reciprocal().where(alive, 0.0))
        self.alive[self.count] = alive
        self.count += 1
        return self._padded(torch.cat([first + second, length[None]])).mul_(size)

    def drop_last_if_empty(self) -> None:
        """This waits on the device."""
        self.count -= not self._space.ranks.read(self.alive[self.count - 1].int())

    def vector(self, coordinates: Tensor) -> Tensor:
        share = combine(coordinates[: self.count].to(self._space.dtype), self.rows)
        return self._space.ranks.join(share, self._space.n)

    def of_axes(self, index: Tensor) -> Tensor:
        """The coordinates of a few unit vectors, as rows."""
        return self._padded(self._space.ranks.sum_(own_columns(self.rows, self._span, index)).T)

    def of_rows(self, vectors: Tensor) -> Tensor:
        """The coordinates of the rows' parts that lie within the basis."""
        return self._padded(self._space.ranks.sum_(vectors[:, self._span] @ self.rows.T))

    def turn(self, kept: Tensor) -> None:
        """Keep only these orthonormal rows of coordinates."""
        mixture = kept[:, : self.count].to(self._space.dtype)
        for strip in self.rows.chunk(_STRIPS if self._buffer.numel() > 2**16 else 1, dim=1):
            strip[: len(kept)] = mixture @ strip
        self.count = len(kept)
        self.alive.zero_()[: self.count] = True

    def share(self) -> Share:
        return Share(self.rows, 1, self._space.n, self._space.ranks)

    def load(self, rows: Tensor | Share, alive: Tensor) -> None:
        own = own_part(rows, 1, self._space.n, self._space.ranks)
        self.count = len(own)
        self.rows.copy_(own)
        self.alive.zero_()[: self.count] = alive[: self.count]

    def _padded(self, values: Tensor) -> Tensor:
        missing = self.capacity + 1 - values.shape[-1]
        return torch.nn.functional.pad(values.to(self._wide), (0, missing))


class Cut(NamedTuple):
    kept: Tensor  # orthonormal rows, in the old coordinates
    matrix: Tensor  # H within them
    gamma: float  # H outside them


def deflate(matrix: Tensor, needed: Tensor, count: int) -> Cut:
    """Cut H down to `count` directions, which include the `needed` rows.

    It is B = H⁻¹ that is projected, so each kept direction keeps its curvature. If g and d are
    among them, then d = −Hg still holds.
    """
    values, vectors = torch.linalg.eigh(matrix)
    sizes = values.abs().clamp_(min=values.abs().max() * torch.finfo(values.dtype).eps)
    b = vectors / sizes @ vectors.T
    axes = torch.linalg.qr(needed.T, mode="complete").Q
    first, others = axes[:, : len(needed)], axes[:, len(needed) :]
    curvatures, directions = torch.linalg.eigh(others.T @ b @ others)  # the softest first
    dropped = len(matrix) - count
    kept = torch.cat([first, others @ directions[:, dropped:]], dim=1).T
    factor = torch.linalg.qr((kept @ vectors / sizes.sqrt()).T).R  # of B within them
    inverse = torch.cholesky_inverse(factor, upper=True)
    # What was just dropped is the best sample of all that H does not know.
    typical = curvatures[:dropped].clamp(min=1 / sizes.max()).log().mean().exp()
    return Cut(kept, inverse, 1 / float(typical))


LEAST_DIRECTIONS = 6  # a gradient and its direction, one more, and the three of a bounded step
_KEPT_SHARE = 0.75  # a cut costs k²n, so it makes room for k/4 iterations at once


def reduced_numbers(space: Space, limit: int) -> int:
    """How many numbers a rank holds at most. A cut needs some small matrices in float64."""
    return max(limit, LEAST_DIRECTIONS) * (-(-space.n // space.ranks.size) + 16 * limit)


class ReducedHessian(LineCurvature):
    """H = γI + ZᵀMZ, in the variables in which H₀ = γI.

    The rows of Z span the gradients so far, and every update stays within that span. So it is a
    `DenseInverseHessian` that works on coordinates, where each one not yet in use has γ on the
    diagonal.
    """

    def __init__(self, space: Space, rule: Rule, limit: int) -> None:
        super().__init__(space)
        self.limit = max(limit, LEAST_DIRECTIONS)
        self.keeps = f"{self.limit} directions"
        wide = widest_dtype(space.device)
        coordinates = Space(self.limit + 1, wide, space.device, Copies(space.ranks))
        self._small = DenseInverseHessian(coordinates, rule, stands_for=space)
        self.definite = self._small.definite
        self._metric = Metric(None)
        self._last: list[tuple[Tensor, Tensor]] = []  # g and d, each with its coordinates

    @cached_property
    def _basis(self) -> Basis:
        return Basis(self.space, self.limit)

    def begin(self, start: InitialMatrix) -> None:
        self._metric, self._last = Metric.of(start.shape), []
        self._basis.clear()
        self._small.begin(start._replace(shape=None))
        self.ready = True

    def begin_in(self, metric: Metric, scale: float) -> None:
        """Start from the H₀ that is this multiple of the identity in the metric's variables."""
        self.begin(InitialMatrix(None, scale, adaptive=False))
        self._metric = metric

    @property
    def overshoots(self) -> bool:
        return self._small.overshoots

    @property
    def is_factored(self) -> bool:
        return self._metric.factors is not None

    def direction(self, g: Tensor) -> Direction:
        self._last = []  # a checkpoint has none, and a resumed run must cut alike
        self._make_room(1)
        self._metric.support.include(g)
        c = self._basis.add(self._metric.gradient_in(g))
        self._basis.drop_last_if_empty()  # as it is whenever a step goes on from the last
        return self._follow(g, c, self._small.direction(c))

    def update(self, secant: Secant, g: Tensor) -> Direction | None:
        basis, metric = self._basis, self._metric
        known = [vector for vector, _ in self._last]
        plain = bool(known) and secant.before is known[0] and secant.after is g
        straight = bool(known) and secant.direction is known[1]
        # Bounds bend the step, and hide a part of the gradient. Each takes a row of its own.
        self._make_room(3 - plain - straight)
        d = self._last[1][1] if straight else basis.add(metric.step_in(secant.direction))
        metric.support.include(g)
        c = basis.add(metric.gradient_in(g))
        if plain:
            before, after = self._last[0][1], c
        else:
            y = secant.after - secant.before
            metric.support.include(y)
            after = basis.add(metric.gradient_in(y))
            before = torch.zeros_like(after)
        chained = secant.chained and plain
        small = secant._replace(direction=d, before=before, after=after, chained=chained)
        following, self._last = self._small.update(small, c), []
        return None if following is None else self._follow(g, c, following)

    def _follow(self, g: Tensor, c: Tensor, small: Direction) -> Direction:
        d = self._metric.step_out(self._basis.vector(small.vector))
        self._last = [(g, c), (d, small.vector)]
        self._make_room(1)  # now, while it is known which gradient and direction to keep
        return Direction(d, small.slope)

    def _make_room(self, rows: int) -> None:
        basis, ranks = self._basis, self.space.ranks
        if basis.count + rows <= self.limit:
            return
        _, wide, device, _ = self._small.space
        known = [basis.alive.to(wide), *(coordinates for _, coordinates in self._last)]
        # One wait. The factorisations are small, and every device can leave them to the host.
        both = to_host(ranks.agree_(torch.cat([self._small.inverse_hessian(), torch.stack(known)])))
        matrix, rest = both[: self.limit + 1], both[self.limit + 1 :]
        alive = rest[0] > 0
        cut = self._choose_cut(matrix, alive, needed=rest[1:])
        count = len(cut.kept)
        turn, matrix = torch.zeros_like(matrix), matrix.zero_().fill_diagonal_(cut.gamma)
        turn[:count, alive], matrix[:count, :count] = cut.kept, cut.matrix
        turn, matrix = ranks.agree_(send(torch.stack([turn, matrix]), wide, device))
        basis.turn(turn[:count])
        self._small.begin(InitialMatrix(matrix, 1.0, adaptive=False))
        self._last = [(vector, turn.mv(coordinates)) for vector, coordinates in self._last]
        if self._last:
            self._small.direction(self._last[0][1])  # which the next update takes for granted

    def _choose_cut(self, matrix: Tensor, alive: Tensor, needed: Tensor) -> Cut:
        """Of the coordinates that are alive."""
        inside, gamma = matrix[alive][:, alive], float(matrix[-1, -1])
        count = min(int(_KEPT_SHARE * self.limit), self.limit - 3)
        # Dropping the empty rows may be enough. What is not finite is left for the loop to restart.
        if len(inside) > count and bool(inside.isfinite().all() & needed.isfinite().all()):
            return deflate(inside, needed[:, alive], count)
        everything = torch.eye(len(inside), dtype=inside.dtype, device=inside.device)
        return Cut(everything[:count], inside[:count, :count], gamma)

    def _parts(self) -> tuple[Tensor, Tensor]:
        """γ and M."""
        matrix = self._small.inverse_hessian()
        gamma = matrix[-1, -1].clone()
        matrix.diagonal().sub_(gamma)
        return gamma, matrix

    def coupling(self, index: Tensor) -> Coupling | None:
        basis, metric, dtype = self._basis, self._metric, self.space.dtype
        if self._small.is_fresh:
            return None
        if metric.is_diagonal:
            units = metric.units(index, dtype)
            axes, shape = basis.of_axes(index) * units[:, None], units.square().diag()
        else:
            assert metric.root is not None
            rows = metric.root[index]
            axes, shape = basis.of_rows(rows), rows @ rows.T
        gamma, matrix = self._parts()
        columns = axes @ matrix

        def times(weights: Tensor) -> Tensor:
            spread = self.space.zeros(self.space.n).index_copy_(0, index, weights)
            inside = basis.vector(weights.to(columns) @ columns)
            return metric.step_out(inside.addcmul_(metric.gradient_in(spread), gamma.to(dtype)))

        return Coupling((columns @ axes.T + gamma * shape).to(dtype), times)

    def inverse_hessian(self) -> Tensor:
        gamma, matrix = self._parts()
        rows, metric = self._basis.share().whole().to(self.space.device), self._metric
        inner = rows.T @ matrix[: len(rows), : len(rows)].to(rows) @ rows
        whole = metric.step_out(metric.step_out(inner).T)
        whole.addcmul_(metric.shape_times(self.space.identity()), gamma.to(rows))
        return whole.cpu() if self.split else whole

    def _is_low_rank(self) -> bool:
        """Whether `spectrum` can work on the coordinates alone."""
        return self._metric.is_identity or self.is_factored

    def spectrum_numbers(self) -> int:
        small = 8 * self.limit**2 + 4 * self.space.n
        return small if self._is_low_rank() else super().spectrum_numbers()

    def spectrum(self) -> Tensor:
        if not self._is_low_rank():
            return super().spectrum()
        matrix, count = self._small.inverse_hessian(), self._basis.count
        inside = anywhere(torch.linalg.eigvalsh, matrix[:count, :count])
        return torch.cat([inside, matrix[-1, -1].expand(self.space.n - count)]).sort().values

    def state(self) -> State:
        small = self._small.state()
        small["matrix"]["rows"] = small["matrix"]["rows"].values.clone()
        basis = self._basis
        return {
            "rows": basis.share(),
            "alive": basis.alive.clone(),
            "small": small,
            **self._metric.state(),
        }

    def load(self, state: State) -> None:
        self._metric = Metric.loaded(self.space, state)
        self._basis.load(state["rows"], state["alive"])
        self._small.load(state["small"])
        self._last = []

    def largest_share(self) -> Share:
        return self.space.blank_share(self.limit, dim=1)
