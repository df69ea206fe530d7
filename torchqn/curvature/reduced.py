"""A dense method in kn numbers, for `history_size=k`: Gill and Leonard's reduced-Hessian form.

From H₀ = γI every update stays within the span of the gradients so far. With the rows of Z as an
orthonormal basis of that span,

    H = γI + ZᵀMZ

and the dense update can run on k coordinates. Start with `ReducedHessian.update`. Each gradient
adds a row to the `Basis`, and when that is full, `deflate` keeps the stiffest directions.
"""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchqn.core.curvature import Coupling, Direction, Metric, Secant, State, own_columns
from torchqn.core.device import send, to_host, widest_dtype, with_host_fallback
from torchqn.core.ranks import ReplicatedRanks, Share, local_share
from torchqn.core.start import InitialMatrix
from torchqn.core.vectors import Space, combine_rows, row_products
from torchqn.curvature.dense import DenseInverseHessian, DenseMethod
from torchqn.curvature.updates import Rule
from torchqn.curvature.warm_up import WarmUp

_MAX_ROWS_PER_STEP = 3  # for the new gradient, and under bounds for s and y too
MIN_REDUCED_DIRECTIONS = 6  # a gradient and its direction, one more, and the three rows of a step
_KEPT_SHARE = 0.75  # a deflation costs k²n, so it makes room for k/4 iterations at once

# Gram-Schmidt has found a new direction if its second round leaves more than this share of the
# squared length that the first left, and the length is above this many roundings of the vector.
_MIN_SURVIVING_SHARE = 1 / 4
_MIN_ROUNDINGS = 4

# A basis of over so many numbers is rotated in strips of columns, so as to need no second copy.
_LARGE_BASIS = 2**16
_STRIPS = 64

# Allowances for working memory: in k × k matrices for a deflation, which works in float64, and in
# k × k matrices and vectors of n for `spectrum`.
_DEFLATION_MATRICES = 16
_SPECTRUM_MATRICES = 8
_SPECTRUM_VECTORS = 4


class _LastDirection(NamedTuple):
    """The last gradient g and its direction d, whose coordinates the next update need not find."""

    g: Tensor
    d: Tensor
    g_coordinates: Tensor
    d_coordinates: Tensor


class Deflation(NamedTuple):
    """What remains of H when its basis is cut down."""

    kept: Tensor  # the new basis: orthonormal rows, in the old coordinates
    matrix: Tensor  # H within it
    gamma: float  # H outside it


class ReducedHessian(DenseMethod):
    """H = γI + ZᵀMZ, in the variables in which H₀ = γI.

    γI + M is a small `DenseInverseHessian` that works on coordinates in the basis. Each coordinate
    that is not yet in use has γ on its diagonal.

    Args:
        space: The space of the parameters.
        rule: The update, which must stay within the span of the gradients.
        limit: The most rows that Z may have, k.
    """

    limit: int

    def __init__(self, space: Space, rule: Rule, limit: int) -> None:
        super().__init__(space)
        self.limit = max(limit, MIN_REDUCED_DIRECTIONS)
        self.state_kind = f"{self.limit} directions"
        wide = widest_dtype(space.device)
        coordinates = Space(self.limit + 1, wide, space.device, ReplicatedRanks(space.ranks))
        self._small = WarmUp(DenseInverseHessian(coordinates, rule, stands_for=space))
        self.definite = self._small.definite
        self._metric = Metric(None)
        self._last: _LastDirection | None = None

    @cached_property
    def _basis(self) -> "Basis":
        """Z, which takes its memory only when it is first needed."""
        return Basis(self.space, self.limit)

    @property
    def overshoots(self) -> bool:
        return self._small.overshoots

    @property
    def is_factored(self) -> bool:
        return self._metric.factors is not None

    def begin(self, start: InitialMatrix) -> None:
        self._metric = Metric.from_shape(start.shape)
        self._last = None
        self._basis.clear()
        self._small.begin(start._replace(shape=None, layout=None))  # neither fits coordinates
        self.ready = True

    def begin_in(self, metric: Metric, scale: float) -> None:
        self.begin(InitialMatrix(None, scale, adaptive=False))
        self._metric = metric

    def direction(self, g: Tensor) -> Direction:
        self._last = None  # a checkpoint has none, and a resumed run must deflate alike
        self._make_room(1)
        g_coordinates = self._add_gradient(g)
        self._basis.drop_last_if_zero()  # as it is whenever a step goes on from the last
        return self._expand(g, g_coordinates, self._small.direction(g_coordinates))

    def update(self, secant: Secant, g: Tensor) -> Direction | None:
        # Bounds bend the step, and hide a part of the gradient. Each then takes a row of its own.
        last = self._last
        knows_s = last is not None and secant.direction is last.d
        knows_y = last is not None and secant.before is last.g and secant.after is g
        self._make_room(1 + (0 if knows_s else 1) + (0 if knows_y else 1))
        last = self._last  # whose coordinates a deflation has changed

        if last is not None and knows_s:
            d = last.d_coordinates
        else:
            d = self._basis.add(self._metric.step_in(secant.direction))
        g_coordinates = self._add_gradient(g)
        if last is not None and knows_y:
            before = last.g_coordinates
            after = g_coordinates
        else:
            after = self._add_gradient(secant.after - secant.before)
            before = torch.zeros_like(after)

        chained = secant.chained and knows_y
        small_secant = secant._replace(direction=d, before=before, after=after, chained=chained)
        small_direction = self._small.update(small_secant, g_coordinates)
        self._last = None
        return None if small_direction is None else self._expand(g, g_coordinates, small_direction)

    def _add_gradient(self, gradient: Tensor) -> Tensor:
        """Add a gradient, or a difference of two, to the basis, and return its coordinates."""
        self._metric.support.include(gradient)
        return self._basis.add(self._metric.gradient_in(gradient))

    def _expand(self, g: Tensor, g_coordinates: Tensor, small: Direction) -> Direction:
        """Turn the direction for g from coordinates into a whole vector, and remember both."""
        d = self._metric.step_out(self._basis.vector(small.vector))
        self._last = _LastDirection(g, d, g_coordinates, small.vector)
        self._make_room(1)  # now, while it is known which gradient and direction to keep
        return Direction(d, small.slope)

    def _make_room(self, rows: int) -> None:
        """Deflate H if the basis has no room for this many more rows. That waits once."""
        basis = self._basis
        if basis.count + rows <= self.limit:
            return
        ranks = self.space.ranks
        small_space = self._small.space
        last = self._last

        # The factorisations are small, and every device can leave them to the host.
        vectors = [basis.is_nonzero.to(small_space.dtype)]
        if last is not None:
            vectors += [last.g_coordinates, last.d_coordinates]
        outgoing = torch.cat([self._small.inverse_hessian(), torch.stack(vectors)])
        received = to_host(ranks.broadcast_(outgoing))
        del outgoing
        matrix = received[: small_space.n]
        host_vectors = received[small_space.n :]
        is_nonzero = host_vectors[0] > 0
        deflation = self._choose_deflation(matrix, is_nonzero, needed=host_vectors[1:])

        count = len(deflation.kept)
        rotation = torch.zeros_like(matrix)
        rotation[:count, is_nonzero] = deflation.kept
        matrix.zero_().fill_diagonal_(deflation.gamma)
        matrix[:count, :count] = deflation.matrix
        rotation, matrix = ranks.broadcast_(
            send(torch.stack([rotation, matrix]), small_space.dtype, small_space.device)
        )
        basis.rotate(rotation[:count])
        self._small.begin(InitialMatrix(matrix, 1.0, adaptive=False))
        if last is not None:
            g_coordinates = rotation.mv(last.g_coordinates)
            d_coordinates = rotation.mv(last.d_coordinates)
            self._last = _LastDirection(last.g, last.d, g_coordinates, d_coordinates)
            self._small.direction(g_coordinates)  # a chained update needs the last Hg

    def _choose_deflation(self, matrix: Tensor, is_nonzero: Tensor, needed: Tensor) -> Deflation:
        """Return what to keep of the small H, in the coordinates whose rows of Z are not zero."""
        inside = matrix[is_nonzero][:, is_nonzero]
        gamma = float(matrix[-1, -1])
        count = min(int(_KEPT_SHARE * self.limit), self.limit - _MAX_ROWS_PER_STEP)
        # Dropping the zero rows may be enough. What is not finite is left for the loop to restart.
        if len(inside) > count and bool(inside.isfinite().all() & needed.isfinite().all()):
            return deflate(inside, needed[:, is_nonzero], count)
        identity = torch.eye(len(inside), dtype=inside.dtype, device=inside.device)
        return Deflation(identity[:count], inside[:count, :count], gamma)

    # Parts of H, for bounds, the result and the logger.

    def _gamma_and_m(self) -> tuple[Tensor, Tensor]:
        """Return γ and M, as new tensors."""
        matrix = self._small.inverse_hessian()
        gamma = matrix[-1, -1].clone()
        matrix.diagonal().sub_(gamma)
        return gamma, matrix

    def coupling(self, index: Tensor) -> Coupling | None:
        basis = self._basis
        metric = self._metric
        dtype = self.space.dtype
        if self._small.awaits_first_pair:
            return None
        # The coordinates of the variables' axes, as rows, and the inner products of those axes.
        if metric.is_diagonal:
            units = metric.diagonal_entries(index, dtype)
            axes = basis.coordinates_of_axes(index) * units[:, None]
            gram = units.square().diag()
        else:
            assert metric.root is not None
            rows = metric.root[index]
            axes = basis.coordinates_of_rows(rows)
            gram = rows @ rows.T
        gamma, m = self._gamma_and_m()
        columns = axes @ m

        def times(weights: Tensor) -> Tensor:
            scattered = self.space.zeros(self.space.n).index_copy_(0, index, weights)
            inside = basis.vector(weights.to(columns) @ columns)
            return metric.step_out(inside.addcmul_(metric.gradient_in(scattered), gamma.to(dtype)))

        return Coupling((columns @ axes.T + gamma * gram).to(dtype), times)

    def inverse_hessian(self) -> Tensor:
        metric = self._metric
        gamma, m = self._gamma_and_m()
        rows = self._basis.share().whole().to(self.space.device)
        inner = rows.T @ m[: len(rows), : len(rows)].to(rows) @ rows
        whole = metric.step_out(metric.step_out(inner).T)
        whole.addcmul_(metric.shape_times(self.space.identity()), gamma.to(rows))
        return whole.cpu() if self.split else whole

    def spectrum(self) -> Tensor:
        if not self._has_low_rank_spectrum():
            return super().spectrum()
        matrix = self._small.inverse_hessian()
        count = self._basis.count
        inside = with_host_fallback(torch.linalg.eigvalsh, matrix[:count, :count])
        return torch.cat([inside, matrix[-1, -1].expand(self.space.n - count)]).sort().values

    def spectrum_numbers(self) -> int:
        if not self._has_low_rank_spectrum():
            return super().spectrum_numbers()
        return _SPECTRUM_MATRICES * self.limit**2 + _SPECTRUM_VECTORS * self.space.n

    def _has_low_rank_spectrum(self) -> bool:
        """Return whether `spectrum` can work on the coordinates alone, without forming H."""
        return self._metric.is_identity or self.is_factored

    # Checkpoints.

    def state(self) -> State:
        small = self._small.state()
        small["matrix"]["rows"] = small["matrix"]["rows"].values.clone()  # Z is the one `Share`
        return {
            "rows": self._basis.share(),
            "alive": self._basis.is_nonzero.clone(),
            "small": small,
            **self._metric.state(),
        }

    def load(self, state: State) -> None:
        self._metric = Metric.loaded(self.space, state)
        self._basis.load(state["rows"], state["alive"])
        self._small.load(state["small"])
        self._last = None

    def largest_share(self) -> Share:
        return self.space.blank_share(self.limit, dim=1)


def deflate(matrix: Tensor, needed: Tensor, count: int) -> Deflation:
    """Cut H down to `count` directions: the `needed` rows, and the stiffest of all others.

    The stiffest direction that H does not know limits how long a step it can take in all the
    others. So each one that is kept lets γ grow, while a soft direction that is dropped only costs
    speed along itself, and the next gradients bring it back.

    It is B = H⁻¹ that is projected, so each kept direction keeps its curvature. If g and d are
    among them, then d = −Hg still holds. Negative eigenvalues are replaced by their sizes.
    """
    values, vectors = torch.linalg.eigh(matrix)
    sizes = values.abs().clamp_(min=values.abs().max() * torch.finfo(values.dtype).eps)
    b = vectors / sizes @ vectors.T
    axes = torch.linalg.qr(needed.T, mode="complete").Q
    needed_axes = axes[:, : len(needed)]
    other_axes = axes[:, len(needed) :]
    curvatures, directions = torch.linalg.eigh(other_axes.T @ b @ other_axes)  # the softest first
    dropped = len(matrix) - count
    kept = torch.cat([needed_axes, other_axes @ directions[:, dropped:]], dim=1).T
    factor = torch.linalg.qr((kept @ vectors / sizes.sqrt()).T).R  # of B within them
    inverse = torch.cholesky_inverse(factor, upper=True)
    # What was just dropped is the best sample of all that H does not know.
    geometric_mean = curvatures[:dropped].clamp(min=1 / sizes.max()).log().mean().exp()
    return Deflation(kept, inverse, 1 / float(geometric_mean))


class Basis:
    """Up to `capacity` orthonormal rows Z, of which each rank holds a span of the columns.

    Coordinates are in the widest dtype and have one entry more than `capacity`. That last entry
    is always zero, and stands for all that lies outside the basis.

    Attributes:
        count: How many rows are in use.
        is_nonzero: For each coordinate, whether its row is a direction. A vector with nothing new
            in it leaves a row of zeros, since to ask the device about that would be a wait.
    """

    def __init__(self, space: Space, capacity: int) -> None:
        self._space = space
        self.capacity = capacity
        self._span = space.ranks.span(space.n)
        self._buffer = space.empty(capacity, self._span.stop - self._span.start)
        self._wide = widest_dtype(space.device)
        self._finfo = torch.finfo(space.dtype)
        self.count = 0
        self.is_nonzero = torch.zeros(capacity + 1, dtype=torch.bool, device=space.device)

    @property
    def rows(self) -> Tensor:
        """This rank's columns of the rows that are in use."""
        return self._buffer[: self.count]

    def clear(self) -> None:
        self.count = 0
        self.is_nonzero.zero_()

    def add(self, vector: Tensor) -> Tensor:
        """Add a row for what is new in a vector, and return the vector's coordinates.

        This is Gram-Schmidt, done twice. The second round removes the rounding errors of the first.
        If those were most of what the first left, nothing is new.
        """
        ranks = self._space.ranks
        rows = self.rows
        new = self._buffer[self.count]
        low, high = torch.aminmax(vector)
        size = high.maximum(-low).clamp_(min=self._finfo.tiny)  # keeps the squares in range
        torch.div(vector[self._span], size, out=new)

        first = ranks.sum_(row_products(rows, new))
        new -= combine_rows(first, rows)
        sums = ranks.sum_(
            torch.cat([row_products(rows, new), new.dot(new)[None]])
        )  # in one collective
        second = sums[:-1]
        squares_after_first = sums[-1]
        new -= combine_rows(second, rows)
        squares = squares_after_first - second.dot(second)

        rounding = (_MIN_ROUNDINGS * self._finfo.eps) ** 2 * first.dot(first)
        is_new = squares > (squares_after_first * _MIN_SURVIVING_SHARE).maximum(rounding)
        length = squares.sqrt().where(is_new, 0.0)
        new.mul_(length.reciprocal().where(is_new, 0.0))
        self.is_nonzero[self.count] = is_new
        self.count += 1
        return self._padded(torch.cat([first + second, length[None]])).mul_(size)

    def drop_last_if_zero(self) -> None:
        """Give back the last row if it is zero. This waits on the device."""
        if not self._space.ranks.read(self.is_nonzero[self.count - 1].int()):
            self.count -= 1

    def vector(self, coordinates: Tensor) -> Tensor:
        """Return the whole vector that has these coordinates."""
        local = combine_rows(coordinates[: self.count].to(self._space.dtype), self.rows)
        return self._space.ranks.join(local, self._space.n)

    def coordinates_of_axes(self, index: Tensor) -> Tensor:
        """Return the coordinates of a few unit vectors, as rows."""
        return self._padded(self._space.ranks.sum_(own_columns(self.rows, self._span, index)).T)

    def coordinates_of_rows(self, vectors: Tensor) -> Tensor:
        """Return the coordinates of the part of each row that lies within the basis."""
        return self._padded(self._space.ranks.sum_(vectors[:, self._span] @ self.rows.T))

    def rotate(self, kept: Tensor) -> None:
        """Replace the basis by the vectors that have these orthonormal rows of coordinates."""
        weights = kept[:, : self.count].to(self._space.dtype)
        strips = _STRIPS if self._buffer.numel() > _LARGE_BASIS else 1
        for strip in self.rows.chunk(strips, dim=1):
            strip[: len(kept)] = weights @ strip
        self.count = len(kept)
        self.is_nonzero.zero_()[: self.count] = True

    def share(self) -> Share:
        """Return the rows as this rank's share of the whole basis."""
        return Share(self.rows, 1, self._space.n, self._space.ranks)

    def load(self, rows: Tensor | Share, is_nonzero: Tensor) -> None:
        """Copy a saved `share` and `is_nonzero`."""
        local = local_share(rows, 1, self._space.n, self._space.ranks)
        self.count = len(local)
        self.rows.copy_(local)
        self.is_nonzero.zero_()[: self.count] = is_nonzero[: self.count]

    def _padded(self, values: Tensor) -> Tensor:
        """Return products with the rows as coordinates: widened, and with zeros for the rest."""
        missing = self.capacity + 1 - values.shape[-1]
        return torch.nn.functional.pad(values.to(self._wide), (0, missing))


def reduced_numbers(space: Space, limit: int) -> int:
    """Return how many numbers a `ReducedHessian` holds at most on one rank."""
    columns_per_rank = math.ceil(space.n / space.ranks.size)
    return max(limit, MIN_REDUCED_DIRECTIONS) * (columns_per_rank + _DEFLATION_MATRICES * limit)
