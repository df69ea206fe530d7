"""Preconditioned stochastic gradient steps, whose iterates are averaged (Polyak and Ruppert).

    z ← z − a P g(z),    x ← x + w (z − x)

The closure is called at the iterate z, and the parameters rest at the average x, which has far less
noise. `Pace` chooses a and w. It needs the curvature, which a second call at the new iterate
measures on every few draws, so there is no learning rate.
"""

import math
from dataclasses import asdict
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchqn.curvature.layout import Layout
from torchqn.device.space import Point, Space
from torchqn.methods.draws.pace import Pace
from torchqn.methods.draws.preconditioner import Preconditioner
from torchqn.methods.options import Options
from torchqn.problem.closure.objective import Objective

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


class Step(NamedTuple):
    """What one averaged step did."""

    average: Tensor
    iterate: Tensor
    share: float  # of the full step
    end: Point | None  # the same draw at the new iterate, if it was evaluated


class Averaging:
    """The state of the averaged steps. Its tensors are replaced, and never written to."""

    def __init__(
        self, average: Tensor, offset: Tensor, preconditioner: Preconditioner, pace: Pace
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
        pace = Pace(first_gain=_FIRST_GAIN_SHARE * last_gain)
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
    ) -> Step:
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
    ) -> Step:
        """Move the average towards the new iterate, and the parameters with it."""
        self.pace.span += 1
        average = self._average.lerp(iterate, self.pace.weight)
        self._average = objective.place(objective.within_bounds(average))
        self._offset = iterate - self._average
        return Step(self._average, iterate, share, end)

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
        averaging = cls(average, offset, Preconditioner.loaded(space, state), Pace(**state["pace"]))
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
