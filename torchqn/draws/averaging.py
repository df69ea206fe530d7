"""Preconditioned stochastic gradient steps, whose iterates are averaged (Polyak and Ruppert).

    z ← z − a P g(z),    x ← x + w (z − x)

The closure is called at the iterate z, and the parameters rest at the average x, which has far less
noise. `StepSchedule` chooses a and w. It needs the curvature, which a second call at the new
iterate measures on every few draws, so there is no learning rate.

The metric of a step on a noisy gradient: P = DKD.

D is diagonal, and evens out the entries by the root mean square of their recent gradients, so that
D² is RMSprop's scaling. K has the Kronecker factors of the Hessian in those variables. The pairs
of L-BFGS are left out: they hold one draw's curvature, and magnify the noise of the next.

How long the averaged steps are, and how many iterates their average spans. All on the host.

A step of length a moves the iterate z by −aPg. A slope is gᵀPg, the rate at which the draw's loss
falls with a. The full step is the one that minimises a typical draw along its own direction.
"""

import math
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchqn.core.kronecker import Kronecker, Support
from torchqn.core.objective import Objective
from torchqn.core.options import Options
from torchqn.core.parameters import Layout, layout_of
from torchqn.core.start import InitialMatrix
from torchqn.core.vectors import Point, Space

# The curvature is measured on each of the first draws, and later on one draw in this many.
_FIRST_DRAWS = 10
_MEASURING_PERIOD = 6
_CURVATURE_MEMORY = 0.8  # the weight that a measurement keeps at the next one
_FIRST_CURVATURE_MEMORY = 0.4  # during the first draws, while P changes quickly
_MOST_GROWTH = 4.0  # of the full step, that one flat draw can ask for

# No move is longer, in the metric, than this multiple of a typical draw's full step. Heavy tails
# need the limit, and its bias vanishes as the steps shrink.
_LONGEST_MOVE = 2.0
_NEWEST_SLOPE_WEIGHT = 0.1  # in the typical slope

# No move changes a network's layers by more than this share of their norms. Until P is learnt, a
# full step would blow them up in the directions that one draw finds flat. The share then falls as
# the root of the draws, so that noise alone cannot inflate the weights.
_LARGEST_CHANGE = 0.3
_DRAWS_AT_LARGEST_CHANGE = 10

# Iterate k has a weight of about k to this power, so the average spans the run's last sixth.
_AVERAGING_POWER = 6

# The stationarity is g·(z − x) over a gᵀPg / 2, each as a decaying sum. It is 1 once the iterates
# only scatter about a minimum, 0 for a random walk, and negative while they drift.
_MEMORY = 0.99  # of those sums, for each draw
_AIMED_STATIONARITY = 0.3  # above it the steps shrink, and below it they grow back
_DRIFTING = -1.0  # below it noise is not what limits progress, and the average lags behind
_SPAN_DECAY = 0.8  # for each draw while it lags, so that a change in the data is soon followed
_ADAPTATION_RATE = 0.02  # of the step's logarithm, for each draw
_FULL_ADAPTATION = 200  # draws, after which that rate falls as 1/k, and the steps as a power of k


@dataclass
class StepSchedule:
    """What the averaged steps have measured, from draw to draw."""

    first_gain: float  # that a step aims at until the curvature has been measured
    count: int = 0  # of draws
    span: float = 0.0  # the count for the average's weights, which falls while the average lags
    share: float = 1.0  # of the full step that is taken
    typical_slope: float = 0.0
    slope_sum: float = 0.0  # this and the next are decaying sums over the measured draws
    curvature_sum: float = 0.0
    restoring_sum: float = 0.0  # this and the next are the two parts of the stationarity
    scattering_sum: float = 0.0
    last_loss: float | None = None
    fall_sum: float = 0.0  # a decaying sum of the falls from one draw's loss to the next one's
    gain_sum: float = 0.0  # the same of the gains that each draw had from its own move

    @property
    def weight(self) -> float:
        """The newest iterate's share in the average."""
        return _AVERAGING_POWER / max(self.span, _AVERAGING_POWER)

    @property
    def largest_change(self) -> float:
        """The share of their norm by which one move may change a network's weights."""
        return _LARGEST_CHANGE / math.sqrt(1 + self.span / _DRAWS_AT_LARGEST_CHANGE)

    @property
    def confirmed(self) -> float | None:
        """The share of the recent moves' gains that has shown in the losses of later draws."""
        return self.fall_sum / self.gain_sum if self.gain_sum else None

    @property
    def is_drifting(self) -> bool:
        return self._stationarity < _DRIFTING

    @property
    def _stationarity(self) -> float:
        return self.restoring_sum / self.scattering_sum if self.scattering_sum else 0.0

    def needs_measuring(self, slope: float) -> bool:
        """Whether a measurement is due, or this slope is too large to go unchecked."""
        is_due = self.count <= _FIRST_DRAWS or self.count % _MEASURING_PERIOD == 0
        return is_due or not self.curvature_sum or slope > self._largest_usual_slope

    @property
    def _largest_usual_slope(self) -> float:
        return (_LONGEST_MOVE / self.share) ** 2 * self.typical_slope

    def full_step(self, slope: float) -> float:
        """Return the step that minimises the recent draws together, each along its own −Pg."""
        if self.curvature_sum:
            return self.slope_sum / self.curvature_sum
        return self.first_gain / slope

    def share_for(self, slope: float) -> float:
        """Enter a draw's slope, and return the share of the full step that it is to get."""
        self.typical_slope = self.typical_slope or slope
        usual = min(slope, self._largest_usual_slope)
        self.typical_slope += _NEWEST_SLOPE_WEIGHT * (usual - self.typical_slope)
        return min(self.share, _LONGEST_MOVE * math.sqrt(self.typical_slope / slope))

    def adapt(self, restoring: float, scattering: float) -> None:
        """Shorten the steps while the iterates only scatter, and the average while it lags."""
        self.restoring_sum = _MEMORY * self.restoring_sum + restoring
        self.scattering_sum = _MEMORY * self.scattering_sum + scattering
        excess = min(max(self._stationarity - _AIMED_STATIONARITY, -1.0), 1.0)
        rate = _ADAPTATION_RATE * _FULL_ADAPTATION / max(self.span, _FULL_ADAPTATION)
        self.scale_steps(math.exp(-rate * excess))
        if self.is_drifting and self.span > _FULL_ADAPTATION:
            self.span *= _SPAN_DECAY

    def scale_steps(self, factor: float) -> None:
        """Change the share. Steps that fell faster than 1/k could stop short of the minimum."""
        self.share = min(max(self.share * factor, 1 / (self.count + 1)), 1.0)

    def scale_full_step(self, factor: float) -> None:
        """Correct a full step that has turned out too far off for any measurement."""
        self.slope_sum *= factor
        self.first_gain *= factor

    def note_curvature(self, slope: float, curvature: float) -> None:
        """Enter the first and the second derivative of one draw's loss along its direction."""
        if not slope > 0:  # the move was lost in the rounding of x
            self.first_gain *= _MOST_GROWTH
            return
        curvature = max(curvature, slope / self.full_step(slope) / _MOST_GROWTH)
        memory = _CURVATURE_MEMORY if self.count > _FIRST_DRAWS else _FIRST_CURVATURE_MEMORY
        self.slope_sum = memory * self.slope_sum + slope
        self.curvature_sum = memory * self.curvature_sum + curvature

    def note_gain(self, loss: float, gain: float) -> None:
        """Enter a draw's first loss, and what its own move has gained on it."""
        fall = 0.0 if self.last_loss is None else self.last_loss - loss
        self.fall_sum = _MEMORY * self.fall_sum + fall
        self.gain_sum = _MEMORY * self.gain_sum + gain
        self.last_loss = loss


_NEWEST_GRADIENT_WEIGHT = 0.01  # in the mean of the squares
# A gradient below this many roundings of the mean one may be nothing but rounding, as that of a
# bias before BatchNorm is. It is not scaled up any further.
_LEAST_ROUNDINGS = 1000
_LARGEST_FLOOR = 1e-2  # of the mean gradient, for dtypes with few digits
_POWER = 0.65  # of the factors. D has done part of their work, and a higher power adds noise
# Factors from a few pairs take every other direction for flat, and would send the steps there.
# So the power grows with the number of pairs. One draw's pair is too noisy to choose it.
_PAIRS_FOR_HALF_POWER = 10


class Preconditioner:
    """Learns P from gradients and pairs. An entry without a gradient in this draw gets no step."""

    def __init__(self, sizes: Tensor, count: int, factors: Kronecker) -> None:
        self._sizes = sizes  # the root mean square of each entry of the gradient
        self._count = count  # of gradients
        self._factors = factors
        self._diagonal = sizes  # D; `note_gradient` sets it before any use

    @classmethod
    def new(cls, space: Space, layout: Layout) -> "Preconditioner":
        if not layout.has_matrices:  # then the whole vector, as one row, has one factor
            layout = layout_of([torch.empty(1, space.n, device="meta")])
        factors = Kronecker.new(space, InitialMatrix(None, 1.0, True, layout=layout, forced=True))
        assert factors is not None
        factors.support = Support()  # D already masks the entries that have no gradient
        return cls(space.zeros(space.n), 0, factors)

    def note_gradient(self, gradient: Tensor, eps: float) -> None:
        """Bring D up to date. `eps` is that of the gradient's arithmetic."""
        self._count += 1
        weight = max(1 / self._count, _NEWEST_GRADIENT_WEIGHT)
        # Squares of the entries themselves could leave the dtype's range.
        self._sizes = torch.hypot(self._sizes * math.sqrt(1 - weight), gradient * math.sqrt(weight))
        floor = min(_LEAST_ROUNDINGS * eps, _LARGEST_FLOOR)
        relative = self._sizes / self._sizes.mean()
        self._diagonal = relative.add_(floor).rsqrt_().where(gradient != 0, 0.0)

    def times(self, vector: Tensor, with_factors: bool) -> Tensor:
        """Multiply by P, or without its factors by D²."""
        scaled = vector * self._diagonal
        if with_factors and self._factors.power:
            scaled = self._factors.factors.times(scaled)
        return scaled.mul_(self._diagonal)

    def note_pair(self, s: Tensor, y: Tensor, ys: float) -> None:
        """Teach the factors a pair from one draw, whose y has entries of about 1 at most."""
        pairs = self._factors.count + 1
        power = _POWER * pairs / (pairs + _PAIRS_FOR_HALF_POWER)
        self._factors.learn(s, y * self._diagonal, ys, 1.0, power)

    def state(self) -> dict[str, Any]:
        return {"sizes": self._sizes, "count": self._count, "kronecker": self._factors.state()}

    @classmethod
    def loaded(cls, space: Space, state: dict[str, Any]) -> "Preconditioner":
        factors = Kronecker.loaded(space, state["kronecker"])
        return cls(space.adopt(state["sizes"]), state["count"], factors)


_FIRST_GAIN_SHARE = 0.1  # of the last fit's gain, at which the very first step aims
_BACKTRACKING = 0.25  # the factor on a step that raises its own draw's loss
_MOST_TRIALS = 6
_DIAGONAL_DRAWS = 20  # after the program has changed the parameters, as it may again
# A layer counts as at least this share of the network's typical size, since it may start at zero.
_LEAST_LAYER_SIZE = 0.1


class _Direction(NamedTuple):
    vector: Tensor  # −Pg / unit
    unit: float  # ‖g‖∞, since products of the gradient itself could leave the dtype's range
    slope: float  # gᵀPg
    restoring: float  # g·(z − x)
    longest_step: float
    has_factors: bool


class AveragedStep(NamedTuple):
    """What one averaged step did."""

    average: Tensor
    iterate: Tensor
    share: float  # of the full step
    end: Point | None  # the same draw at the new iterate, if it was evaluated


class Averaging:
    """The state of the averaged steps. Its tensors are replaced, and never written to."""

    def __init__(
        self, average: Tensor, offset: Tensor, preconditioner: Preconditioner, pace: StepSchedule
    ) -> None:
        self._average = average  # x, as the last step left it
        self._offset = offset  # z − x
        self._was_changed = offset.new_zeros((), dtype=torch.bool)  # by the program, since then
        self._diagonal_until = 0  # the count of draws up to which P goes without its factors
        self._preconditioner = preconditioner
        self.pace = pace

    @classmethod
    def new(cls, objective: Objective, at: Point, last_gain: float) -> "Averaging":
        """Begin at a point, after a fit with this gain."""
        space = objective.space
        preconditioner = Preconditioner.new(space, objective.flat.layout)
        pace = StepSchedule(first_gain=_FIRST_GAIN_SHARE * last_gain)
        return cls(at.x, space.zeros(space.n), preconditioner, pace)

    def offset_from(self, given: Tensor) -> Tensor:
        """Return z − x, for the parameters as the program has left them between two steps.

        A clamp or a projection has taken from x what the last step added to it, which was a share
        w of the offset. So it would have taken 1/w times as much from z, and the offset loses that.
        An entry that has been set to something else altogether, as by pruning, loses all of it.
        """
        offset = self._offset
        change = given - self._average
        corrected = offset.add(change, alpha=1 / self.pace.weight)
        corrected.clamp_(offset.clamp(max=0), offset.clamp(min=0))
        is_changed = change != 0
        is_set = (change.abs_() > offset.abs()) | (is_changed & (given == 0))
        self._offset = corrected.masked_fill_(is_set, 0.0)
        self._was_changed = is_changed.any()
        self._average = given
        return self._offset

    def retreat(self) -> None:
        """Go on from the average with shorter steps, since the loss is undefined at the iterate."""
        self._offset = torch.zeros_like(self._offset)
        self.pace.scale_steps(1 / 2)

    def step(
        self, objective: Objective, at: Point, options: Options, calls: float, measure: bool
    ) -> AveragedStep:
        """Take one step from the iterate `at`, on the draw that it was evaluated on.

        Args:
            objective: The loss, still on that draw.
            at: The iterate, with its gradient.
            options: The optimizer's.
            calls: How many calls of the closure the step may make. It may always make one.
            measure: Evaluate the new iterate, even if the curvature is not due to be measured.
        """
        pace = self.pace
        pace.count += 1
        direction = self._direction(objective, at, options)
        slope = direction.slope
        if not 0 < slope < math.inf:  # this draw is at its minimum
            return self._move_to(objective, at.x, 0.0, None)

        measure = measure or pace.needs_measuring(slope)
        full_step = pace.full_step(slope)
        share = pace.share_for(slope)
        if options.default_search:  # `lr` limits an iteration, and a step has `max_iter` of them
            share = min(share, options.lr * options.max_iter)
        step = min(share * full_step, direction.longest_step)
        pace.adapt(direction.restoring, step * slope / 2)
        end = None
        if measure:
            step, end = self._search(objective, at, direction, step, calls)
        iterate = _along(objective, at, direction, step) if end is None else end.x
        share = step / full_step
        pace.note_gain(at.loss, step * slope * (1 - share / 2))
        return self._move_to(objective, iterate, share, end)

    def _direction(self, objective: Objective, at: Point, options: Options) -> _Direction:
        """Find −Pg, and what the host needs to know of it. This waits once."""
        # Only a diagonal P keeps a step downhill once bounds or the program have clipped it.
        may_be_clipped = objective.box is not None or self.pace.count <= self._diagonal_until
        has_factors = (options.leaves_scale_open or options.forces_factors) and not may_be_clipped
        self._preconditioner.note_gradient(at.grad, objective.eps)
        unit = at.g_max or 1.0
        g = at.g / unit
        vector = self._preconditioner.times(g, has_factors).neg_()
        along, restoring, relative_length, was_changed = objective.ranks.scalars(
            g.dot(vector),
            g.dot(self._offset),
            _length_beside_weights(vector, at.x, objective.flat.layout),
            self._was_changed,
        )
        if was_changed:
            self._diagonal_until = self.pace.count + _DIAGONAL_DRAWS
        longest_step = math.inf
        if 0 < relative_length < math.inf:
            longest_step = self.pace.largest_change / (relative_length * unit)
        slope = -along * unit * unit
        return _Direction(vector, unit, slope, restoring * unit, longest_step, has_factors)

    def _search(
        self, objective: Objective, at: Point, direction: _Direction, step: float, calls: float
    ) -> tuple[float, Point]:
        """Shorten the step until it does not raise the draw's loss. If none will, stay."""
        for _ in range(int(max(1, min(_MOST_TRIALS, calls)))):
            if step * direction.unit <= objective.finfo.max:
                end = objective.visit(_along(objective, at, direction, step))
                if end.finite and end.loss <= at.loss + objective.noise(at.loss):
                    self._measure(objective, at, end, step, direction.has_factors)
                    return step, end
            step *= _BACKTRACKING
        self.pace.scale_full_step(_BACKTRACKING)
        return 0.0, at

    def _measure(
        self, objective: Objective, at: Point, end: Point, step: float, has_factors: bool
    ) -> None:
        """Learn the curvature of this draw along its move. This waits once."""
        unit = max(at.g_max, end.g_max)
        s = end.x - at.x
        y = (end.grad - at.grad).div_(unit)
        gs, ys = objective.ranks.scalars((at.grad / unit).dot(s), y.dot(s))
        self.pace.note_curvature(-gs * unit / step, ys * unit / step / step)
        if ys > 0 and has_factors:
            self._preconditioner.note_pair(s, y, ys / unit)

    def _move_to(
        self, objective: Objective, iterate: Tensor, share: float, end: Point | None
    ) -> AveragedStep:
        """Move the average towards the new iterate, and the parameters with it."""
        self.pace.span += 1
        average = self._average.lerp(iterate, self.pace.weight)
        self._average = objective.place(objective.within_bounds(average))
        self._offset = iterate - self._average
        return AveragedStep(self._average, iterate, share, end)

    def state(self) -> dict[str, Any]:
        return {
            "average": self._average,
            "offset": self._offset,
            "diagonal_until": self._diagonal_until,
            "pace": asdict(self.pace),
            **self._preconditioner.state(),
        }

    @classmethod
    def loaded(cls, space: Space, state: dict[str, Any]) -> "Averaging":
        average = space.adopt(state["average"])
        offset = space.adopt(state["offset"])
        averaging = cls(
            average, offset, Preconditioner.loaded(space, state), StepSchedule(**state["pace"])
        )
        averaging._diagonal_until = state["diagonal_until"]
        return averaging


def _length_beside_weights(vector: Tensor, x: Tensor, layout: Layout) -> Tensor:
    """Return a vector's size over that of the weights, as a root mean square over the layers.

    One norm for all would let a large embedding excuse any change to the small layers after it.
    Parameters that are no network's have no natural size, and give zero.
    """
    if not layout.layered:
        return x.new_zeros(())
    matrices = [stack for stack in layout.stacks if stack.is_matrix]
    layers = [slice(start, start + stack.size) for stack in matrices for start in stack.starts]
    floor = vector_norm(x) * (_LEAST_LAYER_SIZE / math.sqrt(len(x)))
    weights = torch.hypot(x, floor)
    parts = [whole[layer] for whole in (vector, weights) for layer in layers]
    lengths, sizes = torch.stack(torch._foreach_norm(parts)).view(2, -1)
    shares: Tensor = lengths / sizes
    return shares.square_().mean().sqrt_()


def _along(objective: Objective, at: Point, direction: _Direction, step: float) -> Tensor:
    """Return z − aPg for this step a, within the bounds."""
    return objective.within_bounds(at.x.add(direction.vector, alpha=step * direction.unit))
