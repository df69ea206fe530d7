"""The loss near some points, one a row: all that the tests of a minimum can ask of it."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias
from zlib import crc32

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchqn.core.bounds import Box, inside
from torchqn.core.device import widest_dtype
from torchqn.core.loop import Monitor
from torchqn.core.ranks import Ranks
from torchqn.core.rowwise import as_rows, pick
from torchqn.core.vectors import Points, loss_noise, random_signs

# The losses and the gradients at some rows, of which only the chosen ones matter.
Evaluate: TypeAlias = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]

_BLIND_TRIES = 3
_ALWAYS_AFFORDED = 20  # directions
_MOST_NUMBERS = 2**26  # in the vectors that a test keeps
MOST_DIRECTIONS, MOST_GRADIENTS = 100, 200  # of a Newton model, at three vectors each; of a hull


def hull_size(n: int) -> int:
    """How many gradients are gathered at a kink in n variables."""
    return 6 * n + 8


def rows_at_once(n: int) -> int:
    """How many problems of this size can be examined together, each with all the room it needs."""
    return max(1, _MOST_NUMBERS // (n * min(3 * MOST_DIRECTIONS, hull_size(n))))


class ProbedLoss(NamedTuple):
    evaluate: Evaluate
    eps: float  # of the coarsest dtype among the variables and the loss
    box: Box | None = None
    ranks: Ranks = Ranks()
    inert: Tensor | None = None  # the variables that never get a gradient, which must not move


class Probe(NamedTuple):
    """What a step s changed. It is zero in the rows that are not `valid`."""

    s: Tensor
    y: Tensor
    change: Tensor
    valid: Tensor
    end: Points


class Neighbourhood:
    """Probes around fixed points, in the variables that no bound holds, and keeps the lowest.

    What it returns is in the device's widest dtype, since the tests square tiny numbers.
    """

    def __init__(self, problem: ProbedLoss, centre: Points, monitor: Monitor) -> None:
        self._problem = problem
        self.eps, self.ranks = problem.eps, problem.ranks
        self.centre = self.lowest = centre
        self._wide = widest_dtype(centre.x.device)
        self.x, self.loss, self.g = (values.to(self._wide) for values in centre)
        self.gain = as_rows(monitor.gain, self.loss)
        self.extent = as_rows(monitor.extent, self.loss)
        self.has_grown = as_rows(monitor.reach, self.loss) > 2 * monitor.first_size
        self.has_drifted = as_rows(monitor.drifts, self.loss) > 1
        self.could_go_on = as_rows(monitor.drifting, self.loss) > 0
        # The size of the loss. A constant added to it does not add to what has been gained.
        self.level = self.loss.abs().minimum(self.gain)
        self.free = torch.ones_like(self.x, dtype=torch.bool)
        if (box := problem.box) is not None:
            self.free = box.free(centre.x, centre.grad)
            # A bound is as good as active if the rest of the way there would not show in the loss.
            to_gain = self.g * (self.x - box.lower.where(self.g > 0, box.upper))
            arrived = (self.g != 0) & (to_gain < self.eps * self.level[:, None])
            self.free &= ~arrived
            self.g = self.g * self.free
        if problem.inert is not None:
            self.free &= ~problem.inert

    def any(self, which: Tensor) -> bool:
        return bool(self.ranks.read(which.any().int()))

    def room(self, vectors: int, most: int) -> int:
        """How many directions a test may keep for each problem, at this many vectors each."""
        fitting = _MOST_NUMBERS // (vectors * self.x.shape[1])
        # Each new direction passes over all the others, which for long vectors is most of the time.
        return max(4, min(most, fitting, max(_ALWAYS_AFFORDED, fitting // 8)))

    def random(self, purpose: str, count: int = 0) -> Tensor:
        """A direction without small entries: the same on any device or rank, and in any batch."""
        return random_signs(self.x[0], crc32(purpose.encode(), count), most=1).expand_as(self.x)

    def is_inside(self, step: Tensor) -> Tensor:
        """For each variable, whether the bounds let it take this step."""
        box, x = self._problem.box, self.x + step
        return self.free if box is None else (box.lower <= x) & (x <= box.upper)

    def probe(self, step: Tensor, which: Tensor) -> Probe:
        """One evaluation, as near to x + step as the dtype and the bounds allow."""
        centre, box = self.centre, self._problem.box
        x = (self.x + step.where(self.free, 0.0)).to(centre.x.dtype)
        which = which & x.isfinite().all(dim=1)
        x = pick(which, inside(box, x), centre.x)
        loss, grad = self._problem.evaluate(x, which)
        valid = which & loss.isfinite() & grad.isfinite().all(dim=1)
        end = pick(valid, Points(x, loss, grad), centre)
        self.lowest = pick(end.loss < self.lowest.loss, end, self.lowest)
        y = end.grad.to(self._wide) * self.free - self.g
        return Probe(end.x - self.x, y, end.loss - self.loss, valid, end)

    def probe_both_ways(self, step: Tensor, which: Tensor) -> tuple[Probe, Probe, Tensor]:
        """Two probes, and the part of the gradient's change that is not linear in the step."""
        # Unevenly, or the two ends would round alike.
        ahead, behind = self.probe(step, which), self.probe(-0.6 * step, which)
        return ahead, behind, 0.6 * ahead.y + behind.y

    def loss_error(self, probe: Probe) -> Tensor:
        """How far a short probe's change lies outside what the slopes at its ends allow."""
        ends = torch.stack([vecdot(self.g, probe.s), vecdot(self.g + probe.y, probe.s)])
        return (probe.change - probe.change.clamp(*ends.aminmax(dim=0))).abs()

    def descend(
        self, step: Tensor, which: Tensor, noise: Tensor | None = None, slope: Tensor | None = None
    ) -> tuple[Points, Tensor]:
        """The lowest point along a step, roughly, and which rows have one.

        Where the loss changes by less than its `noise`, the slopes judge a long step. `slope` is
        along the step, where the gradient does not give it.
        """
        slope = vecdot(self.g, step) if slope is None else slope
        best, found, factor = self.centre, torch.zeros_like(which), torch.ones_like(slope)
        for count in range(12):
            if not self.any(which):
                break
            probe = self.probe(factor[:, None] * step, which)
            better = probe.end.loss < best.loss
            if noise is not None and count < _BLIND_TRIES:
                by_slopes = vecdot(self.g + probe.y / 2, probe.s)
                # A constant beyond a wall has no slope to judge by.
                rose = probe.change > loss_noise(self.loss, self.eps)
                walled = rose & ~probe.end.grad.any(dim=1)
                better |= ~found & (probe.change < noise) & (by_slopes < 0) & ~walled
            longer = better & (factor >= 1) & (probe.change < 0.75 * slope * factor)
            best, found = pick(better, probe.end, best), found | better
            visible = (-slope * factor > self.eps * self.loss.abs()) | (count + 1 < _BLIND_TRIES)
            which = which & (longer | (~found & visible))
            factor = torch.where(longer, factor * 4, factor / 4)
        return best, found
