"""Preconditioned stochastic gradient steps, whose iterates are averaged (Polyak and Ruppert).

    z ← z − a P g(z),    x ← x + w (z − x)

The closure is called at the iterate z, and the parameters rest at the average x, which has far less
noise. Start with `Averaging.step`. It takes P from a `Preconditioner`, and a and w from a
`StepSchedule`. That needs the curvature, which a second call at the new iterate measures on every
few draws, so there is no learning rate.

A draw's *slope* is gᵀPg, the rate at which its loss falls with a. The *full step* is the a that
minimises a typical draw along its own direction. All vectors have shape (n,).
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

# One step.
_FIRST_GAIN_SHARE = 0.1  # of the last fit's gain, at which the very first step aims
_BACKTRACKING = 0.25  # the factor on a step that raises its own draw's loss
_MOST_TRIALS = 6  # of ever shorter steps on one draw
# P stays diagonal this many draws after the program has changed the parameters, as it may again.
_DIAGONAL_DRAWS = 20

# Measuring the curvature: on each of the first draws, and later on one draw in every period.
_FIRST_DRAWS = 10
_MEASURING_PERIOD = 6
_CURVATURE_MEMORY = 0.8  # the weight that a measurement keeps at the next one
_FIRST_CURVATURE_MEMORY = 0.4  # the same during the first draws, while P changes quickly
_MOST_GROWTH = 4.0  # the largest factor on the full step that one flat draw can ask for

# No move is longer, in the metric, than this multiple of a typical draw's full step. Heavy tails
# need the limit, and its bias vanishes as the steps shrink.
_LONGEST_MOVE = 2.0
_NEWEST_SLOPE_WEIGHT = 0.1  # in the typical slope

# No move changes a network's layers by more than this share of their norms. Until P is learnt, a
# full step would blow them up in the directions that one draw finds flat. The share then falls as
# the root of the draws, so that noise alone cannot inflate the weights.
_LARGEST_CHANGE = 0.3
_DRAWS_AT_LARGEST_CHANGE = 10
# A layer counts as at least this share of the network's typical size, since it may start at zero.
_LEAST_LAYER_SIZE = 0.1

# Iterate k has a weight of about k to this power, so the average spans the run's last sixth.
_AVERAGING_POWER = 6

# Steering the step by the stationarity, which `StepSchedule.stationarity` defines.
_SUM_MEMORY = 0.99  # the weight that a decaying sum keeps from one draw to the next
_TARGET_STATIONARITY = 0.3  # above it the steps shrink, and below it they grow back
_DRIFT_STATIONARITY = -1.0  # below it noise is not what limits progress, and the average lags
_SPAN_DECAY = 0.8  # for each draw while it lags, so that a change in the data is soon followed
_ADAPTATION_RATE = 0.02  # of the step's logarithm, for each draw
_DRAWS_AT_FULL_RATE = 200  # after these that rate falls as 1/k, and the steps as a power of k

# The preconditioner.
_NEWEST_GRADIENT_WEIGHT = 0.01  # in the mean of the squares
# A gradient below this many roundings of the mean one may be nothing but rounding, as that of a
# bias before BatchNorm is. It is not scaled up any further.
_FLOOR_IN_ROUNDINGS = 1000
_LARGEST_FLOOR = 1e-2  # as a share of the mean gradient, for dtypes with few digits
_FACTOR_POWER = 0.65  # D has done part of the factors' work, and a higher power adds noise
# Factors from a few pairs take every other direction for flat, and would send the steps there.
# So the power grows with the number of pairs. One draw's pair is too noisy to choose it.
_PAIRS_FOR_HALF_POWER = 10


class AveragedStep(NamedTuple):
    """What one averaged step has done."""

    average: Tensor  # the new x
    iterate: Tensor  # the new z
    share: float  # of the full step
    end: Point | None  # the same draw at the new iterate, if it was evaluated there


class _Direction(NamedTuple):
    """The direction of one step, and what the host knows of it."""

    vector: Tensor  # −Pg / unit
    unit: float  # ‖g‖∞, since products of the gradient itself could leave the dtype's range
    slope: float  # gᵀPg
    restoring: float  # g·(z − x), which is positive if the gradient leads back to the average
    longest_step: float  # that changes a network's layers by no more than is allowed
    has_factors: bool  # whether P includes K


class Averaging:
    """The state of the averaged steps. Its tensors are replaced, and never written to."""

    def __init__(
        self,
        average: Tensor,
        offset: Tensor,
        preconditioner: "Preconditioner",
        schedule: "StepSchedule",
    ) -> None:
        self._average = average  # x, as the last step left it
        self._offset = offset  # z − x
        self._was_changed = offset.new_zeros((), dtype=torch.bool)  # x, by the program, since then
        self._diagonal_until = 0  # the count of draws up to which P goes without its factors
        self._preconditioner = preconditioner
        self.schedule = schedule

    @classmethod
    def new(cls, objective: Objective, start: Point, last_gain: float) -> "Averaging":
        """Begin at a point, after a fit with this gain."""
        space = objective.space
        preconditioner = Preconditioner.new(space, objective.flat.layout)
        schedule = StepSchedule(first_gain=_FIRST_GAIN_SHARE * last_gain)
        return cls(start.x, space.zeros(space.n), preconditioner, schedule)

    def step(
        self,
        objective: Objective,
        start: Point,
        options: Options,
        calls_left: float,
        must_evaluate: bool,
    ) -> AveragedStep:
        """Take one step from the iterate, on the draw that it was evaluated on.

        Args:
            objective: The loss, still on that draw.
            start: The iterate z, with its gradient.
            options: The optimizer's.
            calls_left: How many calls of the closure the step may make. It may always make one.
            must_evaluate: Evaluate the new iterate, even if no measurement of curvature is due.
        """
        schedule = self.schedule
        schedule.count += 1
        direction = self._find_direction(objective, start, options)
        slope = direction.slope
        if not 0 < slope < math.inf:  # this draw is at its minimum
            return self._update_average(objective, start.x, 0.0, None)

        evaluates = must_evaluate or schedule.needs_measuring(slope)
        full_step = schedule.full_step(slope)
        share = schedule.choose_share(slope)
        if options.default_search:  # `lr` limits an iteration, and a step has `max_iter` of them
            share = min(share, options.lr * options.max_iter)
        step = min(share * full_step, direction.longest_step)
        schedule.adapt(direction.restoring, step * slope / 2)
        if evaluates:
            step, end = self._backtrack(objective, start, direction, step, calls_left)
            iterate = end.x
        else:
            end = None
            iterate = _iterate_after(objective, start, direction, step)
        share = step / full_step
        schedule.note_gain(start.loss, step * slope * (1 - share / 2))  # as a parabola would gain
        return self._update_average(objective, iterate, share, end)

    def _find_direction(self, objective: Objective, start: Point, options: Options) -> _Direction:
        """Return −Pg, and what the host needs to know of it. This waits for the device once."""
        schedule = self.schedule
        # Only a diagonal P keeps a step downhill once bounds or the program have clipped it.
        may_be_clipped = objective.box is not None or schedule.count <= self._diagonal_until
        has_factors = (options.may_choose_h0 or options.forces_factors) and not may_be_clipped
        self._preconditioner.note_gradient(start.grad, objective.eps)
        unit = start.g_max or 1.0
        g = start.g / unit
        vector = self._preconditioner.times(g, has_factors).neg_()
        derivative, restoring, relative_length, was_changed = objective.ranks.scalars(
            g.dot(vector),
            g.dot(self._offset),
            _length_relative_to_weights(vector, start.x, objective.flat.layout),
            self._was_changed,
        )
        if was_changed:
            self._diagonal_until = schedule.count + _DIAGONAL_DRAWS
        longest_step = math.inf
        if 0 < relative_length < math.inf:
            longest_step = schedule.largest_change / (relative_length * unit)
        slope = -derivative * unit * unit
        return _Direction(vector, unit, slope, restoring * unit, longest_step, has_factors)

    def _backtrack(
        self,
        objective: Objective,
        start: Point,
        direction: _Direction,
        step: float,
        calls_left: float,
    ) -> tuple[float, Point]:
        """Shorten the step until it does not raise the draw's loss, and return it with its end.

        If no trial passes, the step is zero and ends at the start.
        """
        for _ in range(int(max(1, min(_MOST_TRIALS, calls_left)))):
            if step * direction.unit <= objective.finfo.max:
                end = objective.visit(_iterate_after(objective, start, direction, step))
                if end.finite and end.loss <= start.loss + objective.noise(start.loss):
                    self._measure_curvature(objective, start, end, step, direction.has_factors)
                    return step, end
            step *= _BACKTRACKING
        self.schedule.scale_full_step(_BACKTRACKING)
        return 0.0, start

    def _measure_curvature(
        self, objective: Objective, start: Point, end: Point, step: float, has_factors: bool
    ) -> None:
        """Learn the curvature of this draw along its move. This waits for the device once."""
        unit = max(start.g_max, end.g_max)
        s = end.x - start.x
        y = (end.grad - start.grad).div_(unit)
        gs, ys = objective.ranks.scalars((start.grad / unit).dot(s), y.dot(s))
        self.schedule.note_curvature(-gs * unit / step, ys * unit / step / step)
        if ys > 0 and has_factors:
            self._preconditioner.note_pair(s, y, ys / unit)

    def _update_average(
        self, objective: Objective, iterate: Tensor, share: float, end: Point | None
    ) -> AveragedStep:
        """Move the average towards the new iterate, and the parameters with it."""
        self.schedule.span += 1
        average = self._average.lerp(iterate, self.schedule.weight)
        self._average = objective.place(objective.within_bounds(average))
        self._offset = iterate - self._average
        return AveragedStep(self._average, iterate, share, end)

    def offset_from(self, given: Tensor) -> Tensor:
        """Return z − x, where x is `given`: the parameters as the program has left them.

        A clamp or a projection has taken from x what the last step added to it, which was a share
        w of the offset. So it would have taken 1/w times as much from z, and the offset loses that.
        An entry that has been set to something else altogether, as by pruning, loses all of it.
        """
        offset = self._offset
        change = given - self._average
        corrected = offset.add(change, alpha=1 / self.schedule.weight)
        corrected.clamp_(offset.clamp(max=0), offset.clamp(min=0))
        is_changed = change != 0
        is_overwritten = (change.abs_() > offset.abs()) | (is_changed & (given == 0))
        self._offset = corrected.masked_fill_(is_overwritten, 0.0)
        self._was_changed = is_changed.any()
        self._average = given
        return self._offset

    def retreat(self) -> None:
        """Go on from the average with shorter steps, since the loss is undefined at the iterate."""
        self._offset = torch.zeros_like(self._offset)
        self.schedule.scale_share(1 / 2)

    def state(self) -> dict[str, Any]:
        """Return the entries for a checkpoint."""
        return {
            "average": self._average,
            "offset": self._offset,
            "diagonal_until": self._diagonal_until,
            "pace": asdict(self.schedule),
            **self._preconditioner.state(),
        }

    @classmethod
    def loaded(cls, space: Space, state: dict[str, Any]) -> "Averaging":
        """Rebuild the steps from what `state` has returned, with their vectors in this space."""
        average = space.adopt(state["average"])
        offset = space.adopt(state["offset"])
        preconditioner = Preconditioner.loaded(space, state)
        averaging = cls(average, offset, preconditioner, StepSchedule(**state["pace"]))
        averaging._diagonal_until = state["diagonal_until"]
        return averaging


def _iterate_after(
    objective: Objective, start: Point, direction: _Direction, step: float
) -> Tensor:
    """Return z − aPg for this step a, within the bounds."""
    return objective.within_bounds(start.x.add(direction.vector, alpha=step * direction.unit))


def _length_relative_to_weights(vector: Tensor, x: Tensor, layout: Layout) -> Tensor:
    """Return a vector's norm over that of the weights x, as a root mean square over the layers.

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
    vector_norms, weight_norms = torch.stack(torch._foreach_norm(parts)).view(2, -1)
    ratios: Tensor = vector_norms / weight_norms
    return ratios.square_().mean().sqrt_()


@dataclass
class StepSchedule:
    """Chooses the step a and the weight w, from numbers on the host.

    The names of the fields are keys in checkpoints, and so must stay.

    Attributes:
        first_gain: The gain that a step aims at until the curvature has been measured.
        count: The draws so far.
        span: The count that sets w. It falls while the average lags behind the iterates.
        share: The share of the full step that is taken.
        typical_slope: A running mean of the slopes, each capped.
        slope_sum: A decaying sum of the slopes of the measured draws.
        curvature_sum: The same of their second derivatives in a.
        restoring_sum: A decaying sum of g·(z − x).
        scattering_sum: A decaying sum of a gᵀPg / 2.
        last_loss: The first loss of the latest draw.
        fall_sum: A decaying sum of the falls from one draw's first loss to the next one's.
        gain_sum: The same of the gains that each draw had from its own move.
    """

    first_gain: float
    count: int = 0
    span: float = 0.0
    share: float = 1.0
    typical_slope: float = 0.0
    slope_sum: float = 0.0
    curvature_sum: float = 0.0
    restoring_sum: float = 0.0
    scattering_sum: float = 0.0
    last_loss: float | None = None
    fall_sum: float = 0.0
    gain_sum: float = 0.0

    @property
    def weight(self) -> float:
        """The newest iterate's share w in the average."""
        return _AVERAGING_POWER / max(self.span, _AVERAGING_POWER)

    @property
    def largest_change(self) -> float:
        """The share of their norm by which one move may change a network's weights."""
        return _LARGEST_CHANGE / math.sqrt(1 + self.span / _DRAWS_AT_LARGEST_CHANGE)

    @property
    def confirmed_share(self) -> float | None:
        """The share of the recent moves' gains that has shown in the losses of later draws."""
        return self.fall_sum / self.gain_sum if self.gain_sum else None

    @property
    def stationarity(self) -> float:
        """The ratio of g·(z − x) to a gᵀPg / 2, each as a decaying sum.

        It is 1 once the iterates only scatter about a minimum, 0 for a random walk, and negative
        while they drift.
        """
        return self.restoring_sum / self.scattering_sum if self.scattering_sum else 0.0

    @property
    def is_drifting(self) -> bool:
        """Whether the iterates keep going one way, so that noise is not what limits progress."""
        return self.stationarity < _DRIFT_STATIONARITY

    @property
    def _largest_usual_slope(self) -> float:
        """The slope at which the present share makes the longest move that is allowed."""
        return (_LONGEST_MOVE / self.share) ** 2 * self.typical_slope

    def needs_measuring(self, slope: float) -> bool:
        """Return whether a measurement is due, or this slope is too large to go unchecked."""
        is_due = self.count <= _FIRST_DRAWS or self.count % _MEASURING_PERIOD == 0
        return is_due or not self.curvature_sum or slope > self._largest_usual_slope

    def full_step(self, slope: float) -> float:
        """Return the step that minimises the recent draws together, each along its own −Pg."""
        if self.curvature_sum:
            return self.slope_sum / self.curvature_sum
        return self.first_gain / slope

    def choose_share(self, slope: float) -> float:
        """Record a draw's slope, and return the share of the full step that the draw is to get."""
        self.typical_slope = self.typical_slope or slope
        capped_slope = min(slope, self._largest_usual_slope)
        self.typical_slope += _NEWEST_SLOPE_WEIGHT * (capped_slope - self.typical_slope)
        return min(self.share, _LONGEST_MOVE * math.sqrt(self.typical_slope / slope))

    def adapt(self, restoring: float, scattering: float) -> None:
        """Shorten the steps while the iterates only scatter, and the average while it lags.

        The arguments are one draw's g·(z − x) and a gᵀPg / 2.
        """
        self.restoring_sum = _SUM_MEMORY * self.restoring_sum + restoring
        self.scattering_sum = _SUM_MEMORY * self.scattering_sum + scattering
        excess = min(max(self.stationarity - _TARGET_STATIONARITY, -1.0), 1.0)
        rate = _ADAPTATION_RATE * _DRAWS_AT_FULL_RATE / max(self.span, _DRAWS_AT_FULL_RATE)
        self.scale_share(math.exp(-rate * excess))
        if self.is_drifting and self.span > _DRAWS_AT_FULL_RATE:
            self.span *= _SPAN_DECAY

    def scale_share(self, factor: float) -> None:
        """Change the share. Steps that fell faster than 1/k could stop short of the minimum."""
        self.share = min(max(self.share * factor, 1 / (self.count + 1)), 1.0)

    def scale_full_step(self, factor: float) -> None:
        """Correct a full step that has turned out too far off for any measurement."""
        self.slope_sum *= factor
        self.first_gain *= factor

    def note_curvature(self, slope: float, curvature: float) -> None:
        """Record the slope and the second derivative of one draw's loss along its direction."""
        if not slope > 0:  # the move was lost in the rounding of x
            self.first_gain *= _MOST_GROWTH
            return
        curvature = max(curvature, slope / self.full_step(slope) / _MOST_GROWTH)
        memory = _CURVATURE_MEMORY if self.count > _FIRST_DRAWS else _FIRST_CURVATURE_MEMORY
        self.slope_sum = memory * self.slope_sum + slope
        self.curvature_sum = memory * self.curvature_sum + curvature

    def note_gain(self, loss: float, gain: float) -> None:
        """Record a draw's first loss, and what its own move has gained on it."""
        fall = 0.0 if self.last_loss is None else self.last_loss - loss
        self.fall_sum = _SUM_MEMORY * self.fall_sum + fall
        self.gain_sum = _SUM_MEMORY * self.gain_sum + gain
        self.last_loss = loss


class Preconditioner:
    """The metric P = DKD of a step on a noisy gradient, learnt from gradients and pairs.

    D is diagonal, and evens out the entries by the root mean square of their recent gradients, so
    that D² is RMSprop's scaling. An entry without a gradient in this draw gets no step. K has the
    Kronecker factors of the Hessian in those variables. The pairs of L-BFGS are left out: they hold
    one draw's curvature, and magnify the noise of the next.
    """

    def __init__(self, gradient_rms: Tensor, count: int, kronecker: Kronecker) -> None:
        self._gradient_rms = gradient_rms  # of each entry
        self._count = count  # of gradients
        self._kronecker = kronecker
        self._diagonal = gradient_rms  # a stand-in for D, which `note_gradient` sets before any use

    @classmethod
    def new(cls, space: Space, layout: Layout) -> "Preconditioner":
        """Return one that has learnt nothing yet."""
        if not layout.has_matrices:  # then the whole vector, as one row, has one factor
            layout = layout_of([torch.empty(1, space.n, device="meta")])
        kronecker = Kronecker.new(space, InitialMatrix(None, 1.0, True, layout=layout, forced=True))
        assert kronecker is not None
        kronecker.support = Support()  # D already masks the entries that have no gradient
        return cls(space.zeros(space.n), 0, kronecker)

    def note_gradient(self, gradient: Tensor, eps: float) -> None:
        """Bring D up to date. `eps` is that of the gradient's arithmetic."""
        self._count += 1
        weight = max(1 / self._count, _NEWEST_GRADIENT_WEIGHT)
        # Squares of the entries themselves could leave the dtype's range.
        self._gradient_rms = torch.hypot(
            self._gradient_rms * math.sqrt(1 - weight), gradient * math.sqrt(weight)
        )
        floor = min(_FLOOR_IN_ROUNDINGS * eps, _LARGEST_FLOOR)
        relative_rms = self._gradient_rms / self._gradient_rms.mean()
        self._diagonal = relative_rms.add_(floor).rsqrt_().where(gradient != 0, 0.0)

    def times(self, vector: Tensor, with_factors: bool) -> Tensor:
        """Return P times the vector, or without the factors D² times it."""
        scaled = vector * self._diagonal
        if with_factors and self._kronecker.power:
            scaled = self._kronecker.factors.times(scaled)
        return scaled.mul_(self._diagonal)

    def note_pair(self, s: Tensor, y: Tensor, ys: float) -> None:
        """Teach the factors a pair from one draw, whose y has entries of about 1 at most."""
        pairs = self._kronecker.count + 1
        power = _FACTOR_POWER * pairs / (pairs + _PAIRS_FOR_HALF_POWER)
        self._kronecker.learn(s, y * self._diagonal, ys, 1.0, power)

    def state(self) -> dict[str, Any]:
        """Return the entries for a checkpoint."""
        return {
            "sizes": self._gradient_rms,
            "count": self._count,
            "kronecker": self._kronecker.state(),
        }

    @classmethod
    def loaded(cls, space: Space, state: dict[str, Any]) -> "Preconditioner":
        """Rebuild one from what `state` has returned, with its tensors in this space."""
        kronecker = Kronecker.loaded(space, state["kronecker"])
        return cls(space.adopt(state["sizes"]), state["count"], kronecker)
