"""Preconditioned stochastic gradient steps, whose iterates are averaged (Polyak and Ruppert).

    z ← z − a P g(z),    x ← x + w (z − x)

The closure is called at the iterate z, and the parameters rest at the average x, which has far less
noise. The step a is a share of the one that minimises a typical draw along its own direction. That
is measured on every few draws, by a second call at the new iterate, so there is no learning rate.
"""

import math
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchqn.device.space import Point, Space
from torchqn.methods.draws.preconditioner import Preconditioner
from torchqn.methods.options import Options
from torchqn.problem.box import inside
from torchqn.problem.closure.objective import Objective

# The curvature is measured on each of the first draws, and later on one draw in this many.
_FIRST_DRAWS = 10
_MEASURING_PERIOD = 6
_CURVATURE_MEMORY = 0.8  # the weight that a measurement keeps at the next one
_FIRST_CURVATURE_MEMORY = 0.4  # during the first draws, while P changes quickly
_FIRST_GAIN_SHARE = 0.1  # of the last fit's gain, at which the very first step aims
_MOST_GROWTH = 4.0  # of the step, that one flat draw can ask for
_BACKTRACKING = 0.25  # the factor on a step that raises its own draw's loss
_MOST_TRIALS = 6
# No move changes a network's weights by more than this share of their norm. Until P is learnt, a
# full step would blow them up in the directions that one draw finds flat.
# The share then falls as the root of the draws, so that noise alone cannot inflate the weights.
_LARGEST_CHANGE = 0.3
_DRAWS_AT_LARGEST_CHANGE = 10

_DIAGONAL_DRAWS = 20  # after the program has changed the parameters, as it may again

# No move is longer, in the metric, than this multiple of a typical draw's full step. Heavy tails
# need the limit, and its bias vanishes as the steps shrink.
_LONGEST_MOVE = 2.0
_NEWEST_SLOPE_WEIGHT = 0.1  # in the typical slope

# Iterate k has a weight of about k to this power, so the average spans the run's last sixth.
_AVERAGING_POWER = 6

# The stationarity is g·(z − x) over a gᵀPg / 2, each as a running mean. It is 1 once the iterates
# only scatter about a minimum (Yaida, 2019), 0 for a random walk, and negative while they drift.
_STATIONARITY_MEMORY = 0.99
_AIMED_STATIONARITY = 0.3  # above it the steps shrink, and below it they grow back
_DRIFTING = -1.0  # below it noise is not what limits progress, and the average lags behind
_SPAN_DECAY = 0.8  # for each draw while it lags, so that a change in the data is soon followed
_ADAPTATION_RATE = 0.02  # of the step's logarithm, for each draw
_FULL_ADAPTATION = 200  # draws, after which the rate falls as 1/k, so the steps as a power of k


@dataclass
class _Scalars:
    """What the host keeps from draw to draw. A slope is gᵀPg, the loss's fall for a step of 1."""

    first_gain: float  # that the first step aims at
    count: int = 0  # of draws
    span: float = 0.0  # the count for the average's weights, which falls while the average lags
    diagonal_until: int = 0  # the count up to which P goes without its factors
    share: float = 1.0  # of the minimising step that is taken
    slope_sum: float = 0.0  # this and the next are decaying sums over the measured draws
    curvature_sum: float = 0.0
    typical_slope: float = 0.0
    restoring_sum: float = 0.0  # this and the next are the two parts of the stationarity
    scattering_sum: float = 0.0
    last_loss: float | None = None
    fall_sum: float = 0.0  # a decaying sum of the falls from one draw's loss to the next one's
    gain_sum: float = 0.0  # the same of the gains that each draw had from its own move


class _Direction(NamedTuple):
    vector: Tensor  # −Pg, divided by a unit of the gradient
    slope: float  # gᵀPg
    restoring: float  # g·(z − x)
    longest_step: float


class Step(NamedTuple):
    """What one averaged step did."""

    average: Tensor
    iterate: Tensor
    share: float  # of the minimising step
    end: Point | None  # the same draw at the new iterate, if it was evaluated


class Averaging:
    """The state of the averaged steps. Its tensors are replaced, and never written to."""

    def __init__(
        self, average: Tensor, offset: Tensor, preconditioner: Preconditioner, scalars: _Scalars
    ) -> None:
        self._mean = average  # x, as the last step left it
        self._offset = offset  # z − x
        self._was_changed = offset.new_zeros((), dtype=torch.bool)  # by the program, since then
        self._preconditioner = preconditioner
        self._scalars = scalars

    @classmethod
    def new(cls, objective: Objective, at: Point, last_gain: float) -> "Averaging":
        space = objective.space
        preconditioner = Preconditioner.new(space, objective.flat.layout)
        return cls(
            at.x, space.zeros(space.n), preconditioner, _Scalars(_FIRST_GAIN_SHARE * last_gain)
        )

    @property
    def count(self) -> int:
        return self._scalars.count

    @property
    def confirmed(self) -> float | None:
        """The share of the recent moves' gains that has shown in the losses of later draws."""
        own = self._scalars
        return own.fall_sum / own.gain_sum if own.gain_sum else None

    @property
    def is_drifting(self) -> bool:
        return self._stationarity < _DRIFTING

    @property
    def _stationarity(self) -> float:
        own = self._scalars
        return own.restoring_sum / own.scattering_sum if own.scattering_sum else 0.0

    def offset_from(self, given: Tensor) -> Tensor:
        """Return z − x, for the parameters as the program has left them between two steps.

        A clamp or a projection has taken from x what the last step added to it, which was a share
        w of the offset. So it would have taken 1/w times as much from z, and the offset loses that.
        An entry that has been set to something else altogether, as by pruning, loses all of it.
        """
        offset = self._offset
        change = given - self._mean
        least, most = offset.clamp(max=0), offset.clamp(min=0)
        corrected = offset.add(change, alpha=1 / self._weight).clamp_(least, most)
        is_changed = change != 0
        is_set = (change.abs_() > offset.abs()) | (is_changed & (given == 0))
        self._offset = corrected.masked_fill_(is_set, 0.0)
        self._was_changed = is_changed.any()
        self._mean = given
        return self._offset

    @property
    def _weight(self) -> float:
        """w, the newest iterate's share in the average."""
        return _AVERAGING_POWER / max(self._scalars.span, _AVERAGING_POWER)

    def retreat(self) -> None:
        """Go on from the average with shorter steps, since the loss is undefined at the iterate."""
        self._offset = torch.zeros_like(self._offset)
        self._scalars.share /= 2

    def step(
        self, objective: Objective, at: Point, options: Options, calls: float, measure: bool
    ) -> Step:
        """Take one step from the iterate `at`, on the draw that it was evaluated on.

        Args:
            objective: The loss, still on that draw.
            at: The iterate, with its gradient.
            options: The optimizer's.
            calls: How many calls of the closure the step may make. It may always make one.
            measure: Evaluate the new iterate, even if the curvature is not due to be measured.
        """
        own = self._scalars
        own.count += 1
        # Only a diagonal P keeps a step downhill once bounds or the program have clipped it.
        may_be_clipped = objective.box is not None or own.count <= own.diagonal_until
        with_factors = (options.leaves_scale_open or options.forces_factors) and not may_be_clipped
        # Where `lr` limits each iteration, a step could move at most `max_iter` times as far.
        longest_share = options.lr * options.max_iter if options.default_search else math.inf
        unit = at.g_max or 1.0  # products of the gradient itself could leave the dtype's range
        direction, slope, restoring, longest_step = self._direction(
            objective, at, unit, with_factors
        )
        if not 0 < slope < math.inf:  # this draw is at its minimum
            return self._average(objective, at.x, 0.0, None)

        is_unusual = self._note_slope(slope)
        full_step = self._minimising_step(slope)
        longest = _LONGEST_MOVE * math.sqrt(own.typical_slope / slope)
        share = min(own.share, longest_share, longest)
        step = min(share * full_step, longest_step)
        self._adapt(restoring, step * slope / 2)
        is_due = own.count <= _FIRST_DRAWS or own.count % _MEASURING_PERIOD == 0
        if measure or is_due or is_unusual or not own.curvature_sum:
            step, end = self._search(objective, at, direction, step * unit, calls)
            step /= unit
            self._measure(objective, at, end, step, full_step, with_factors)
            iterate = end.x
        else:
            end = None
            iterate = inside(objective.box, at.x.add(direction, alpha=step * unit))
        self._note_gain(at.loss, step * slope * (1 - step / full_step / 2))
        return self._average(objective, iterate, step / full_step, end)

    def _direction(
        self, objective: Objective, at: Point, unit: float, with_factors: bool
    ) -> _Direction:
        """Find −Pg, and what the host needs to know of it. This waits once."""
        self._preconditioner.note_gradient(at.grad, objective.eps)
        g = at.g / unit
        vector = self._preconditioner.times(g, with_factors).neg_()
        products = g.dot(vector), g.dot(self._offset), vector_norm(vector), vector_norm(at.x)
        along, restoring, length, size, was_changed = objective.ranks.scalars(
            *products, self._was_changed
        )
        if was_changed:
            self._scalars.diagonal_until = self._scalars.count + _DIAGONAL_DRAWS
        longest_step = math.inf
        if objective.flat.layout.layered and size > 0 and length > 0:
            change = _LARGEST_CHANGE / math.sqrt(1 + self._scalars.span / _DRAWS_AT_LARGEST_CHANGE)
            longest_step = change * size / (length * unit)
        return _Direction(vector, -along * unit * unit, restoring * unit, longest_step)

    def _note_slope(self, slope: float) -> bool:
        """Update the typical slope, and say whether this one is so large that it needs a check."""
        own = self._scalars
        typical = own.typical_slope or slope
        limit = (_LONGEST_MOVE / own.share) ** 2 * typical
        own.typical_slope = typical + _NEWEST_SLOPE_WEIGHT * (min(slope, limit) - typical)
        return slope > limit

    def _minimising_step(self, slope: float) -> float:
        """Return the step that minimises the recent draws together, each along its own −Pg."""
        own = self._scalars
        if own.curvature_sum:
            return own.slope_sum / own.curvature_sum
        return own.first_gain / slope

    def _adapt(self, restoring: float, scattering: float) -> None:
        """Shorten the steps while the iterates only scatter, and the average while it lags."""
        own = self._scalars
        own.restoring_sum = _STATIONARITY_MEMORY * own.restoring_sum + restoring
        own.scattering_sum = _STATIONARITY_MEMORY * own.scattering_sum + scattering
        excess = min(max(self._stationarity - _AIMED_STATIONARITY, -1.0), 1.0)
        rate = _ADAPTATION_RATE * _FULL_ADAPTATION / max(own.span, _FULL_ADAPTATION)
        own.share = min(own.share * math.exp(-rate * excess), 1.0)
        if self.is_drifting and own.span > _FULL_ADAPTATION:
            own.span *= _SPAN_DECAY

    def _search(
        self, objective: Objective, at: Point, direction: Tensor, step: float, calls: float
    ) -> tuple[float, Point]:
        """Shorten the step until it does not raise the draw's loss. If none will, stay."""
        for _ in range(int(max(1, min(_MOST_TRIALS, calls)))):
            if step <= objective.finfo.max:
                end = objective.visit(inside(objective.box, at.x.add(direction, alpha=step)))
                if end.finite and end.loss <= at.loss + objective.noise(at.loss):
                    return step, end
            step *= _BACKTRACKING
        own = self._scalars
        own.slope_sum *= _BACKTRACKING
        own.first_gain *= _BACKTRACKING
        return 0.0, at

    def _measure(
        self,
        objective: Objective,
        at: Point,
        end: Point,
        step: float,
        full_step: float,
        with_factors: bool,
    ) -> None:
        """Learn the curvature of this draw along its move. This waits once."""
        if end is at:
            return
        own = self._scalars
        unit = max(at.g_max, end.g_max)
        s = end.x - at.x
        y = (end.grad - at.grad).div_(unit)
        gs, ys = objective.ranks.scalars((at.grad / unit).dot(s), y.dot(s))
        slope = -gs * unit / step
        if not slope > 0:  # the move was lost in the rounding of x
            own.first_gain *= _MOST_GROWTH
            return
        curvature = max(ys * unit / step / step, slope / full_step / _MOST_GROWTH)
        memory = _CURVATURE_MEMORY if own.count > _FIRST_DRAWS else _FIRST_CURVATURE_MEMORY
        own.slope_sum = memory * own.slope_sum + slope
        own.curvature_sum = memory * own.curvature_sum + curvature
        if ys > 0 and with_factors:
            self._preconditioner.note_pair(s, y, ys / unit)

    def _note_gain(self, loss: float, gain: float) -> None:
        own = self._scalars
        fall = 0.0 if own.last_loss is None else own.last_loss - loss
        own.fall_sum = _STATIONARITY_MEMORY * own.fall_sum + fall
        own.gain_sum = _STATIONARITY_MEMORY * own.gain_sum + gain
        own.last_loss = loss

    def _average(
        self, objective: Objective, iterate: Tensor, share: float, end: Point | None
    ) -> Step:
        """Move the average towards the new iterate, and the parameters with it."""
        self._scalars.span += 1
        average = self._mean.lerp(iterate, self._weight)
        self._mean = objective.place(inside(objective.box, average))
        self._offset = iterate - self._mean
        return Step(self._mean, iterate, share, end)

    def state(self) -> dict[str, Any]:
        own = {"average": self._mean, "offset": self._offset, "scalars": asdict(self._scalars)}
        return {**own, **self._preconditioner.state()}

    @classmethod
    def loaded(cls, space: Space, state: dict[str, Any]) -> "Averaging":
        preconditioner = Preconditioner.loaded(space, state)
        average = space.adopt(state["average"])
        return cls(
            average, space.adopt(state["offset"]), preconditioner, _Scalars(**state["scalars"])
        )
