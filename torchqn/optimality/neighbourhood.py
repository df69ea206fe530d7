"""Probes of the loss around a stalled point, which are all that the tests of a minimum can see.

Start at `Neighbourhood.probe`. The limits on the memory that the tests may use are here too.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias
from zlib import crc32

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchqn.core.bounds import Box, project_onto
from torchqn.core.device import widest_dtype
from torchqn.core.loop import Monitor
from torchqn.core.ranks import Ranks
from torchqn.core.rowwise import as_rows, pick
from torchqn.core.vectors import Points, loss_noise, random_signs

# Maps x and a mask of rows to the losses and the gradients. Only the rows in the mask matter.
Evaluate: TypeAlias = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]

# Limits on what a test keeps.
MAX_DIRECTIONS = 100  # of a Newton model, which is therefore exact for up to so many variables
VECTORS_PER_DIRECTION = 3  # the step, the change of the gradient, and a vector of a basis
_MAX_GRADIENTS = 200  # in the convex hull at a kink
_GRADIENTS_PER_VARIABLE = 6  # n + 1 gradients can surround zero; the rest allow for finding them
_SPARE_GRADIENTS = 8
_MAX_NUMBERS = 2**26  # in all the vectors of a test, which is 512 MiB in float64
_MIN_DIRECTIONS = 4  # however long the vectors are
# Each new direction passes over all the others, which for long vectors is most of the time. So a
# test with more than `_CHEAP_DIRECTIONS` may use only one part in `_TIME_DIVISOR` of its memory.
_CHEAP_DIRECTIONS = 20
_TIME_DIVISOR = 8

# The backward probe of a pair is this much shorter, or the two ends would round alike.
_BACKWARD_SHARE = 0.6

# The line search.
_MAX_TRIALS = 12
_TRIALS_BY_SLOPE = 3  # so many are made even where the loss is too coarse to show their gain
_STEP_FACTOR = 4  # by which a trial is longer or shorter than the last
# A parabola that gains this share of what its first slope predicts has its minimum twice as far.
_NEARLY_LINEAR = 0.75


class ProbedLoss(NamedTuple):
    """The problem whose points are examined.

    Attributes:
        evaluate: Gives the losses and the gradients.
        eps: The machine epsilon of the coarsest dtype among the variables and the loss.
        box: The bounds, if there are any.
        ranks: The processes that must all take the same branches.
        unused: A mask of the variables that never get a gradient, which no probe may move.
    """

    evaluate: Evaluate
    eps: float
    box: Box | None = None
    ranks: Ranks = Ranks()
    unused: Tensor | None = None


class Probe(NamedTuple):
    """One evaluation close to the centre.

    Attributes:
        s: The step that was taken, after rounding and bounds.
        y: The change of the gradient in the free variables.
        change: The change of the loss.
        valid: The rows that were chosen and gave finite values. The others stay at the centre, so
            their s, y and change are zero.
        end: The point that was reached.
    """

    s: Tensor
    y: Tensor
    change: Tensor
    valid: Tensor
    end: Points


class Neighbourhood:
    """Probes around a fixed point in each row, and remembers the lowest point that it has seen.

    Its numbers are in the device's widest dtype, since the tests square tiny ones.

    Attributes:
        centre: The points under test, in their own dtype.
        lowest: The lowest point so far, among the centre and all probes.
        x: The centre's variables.
        loss: The centre's loss.
        g: The centre's gradient, with zeros where a bound is active.
        free: A mask of the variables that probes move, of shape (rows, n).
        gain: How far the loss has fallen in the run.
        loss_scale: min(|loss|, gain), a size of the loss that an added constant does not inflate.
        extent: ‖x‖∞; or where x is vanishing, what that once was.
        x_has_grown: Whether ‖x‖∞ has more than doubled in the run.
        has_drifted_twice: Whether two steps or more have carried x outwards with no visible gain.
        is_only_drifting: Whether such a step is the only reason for this examination. Such a run
            has not failed, and could go on as it is.
    """

    def __init__(self, problem: ProbedLoss, centre: Points, monitor: Monitor) -> None:
        self._problem = problem
        self.eps = problem.eps
        self.ranks = problem.ranks
        self.centre = centre
        self.lowest = centre
        self._dtype = widest_dtype(centre.x.device)
        self.x = centre.x.to(self._dtype)
        self.loss = centre.loss.to(self._dtype)
        self.g = centre.grad.to(self._dtype)

        self.gain = as_rows(monitor.gain, self.loss)
        self.extent = as_rows(monitor.extent, self.loss)
        self.x_has_grown = as_rows(monitor.reach, self.loss) > 2 * monitor.first_size
        self.has_drifted_twice = as_rows(monitor.drifts, self.loss) > 1
        self.is_only_drifting = as_rows(monitor.drifting, self.loss) > 0
        self.loss_scale = self.loss.abs().minimum(self.gain)

        self.free = torch.ones_like(self.x, dtype=torch.bool)
        box = problem.box
        if box is not None:
            self.free = box.free(centre.x, centre.grad)
            # A bound is as good as active if the rest of the way there would not show in the loss.
            # A float32 fit may creep up to one and never reach it.
            gain_to_bound = self.g * (self.x - box.lower.where(self.g > 0, box.upper))
            nearly_active = (self.g != 0) & (gain_to_bound < self.eps * self.loss_scale[:, None])
            self.free &= ~nearly_active
            self.g = self.g * self.free
        if problem.unused is not None:
            self.free &= ~problem.unused

    def probe(self, step: Tensor, chosen: Tensor) -> Probe:
        """Evaluate the chosen rows once, as close to x + step as the dtype and the bounds allow."""
        centre = self.centre
        x = (self.x + step.where(self.free, 0.0)).to(centre.x.dtype)
        chosen = chosen & x.isfinite().all(dim=1)
        x = pick(chosen, project_onto(self._problem.box, x), centre.x)
        loss, grad = self._problem.evaluate(x, chosen)
        valid = chosen & loss.isfinite() & grad.isfinite().all(dim=1)
        end = pick(valid, Points(x, loss, grad), centre)
        self.lowest = pick(end.loss < self.lowest.loss, end, self.lowest)
        y = end.grad.to(self._dtype) * self.free - self.g
        return Probe(end.x - self.x, y, end.loss - self.loss, valid, end)

    def probe_both_ways(self, step: Tensor, chosen: Tensor) -> tuple[Probe, Probe, Tensor]:
        """Probe along a step and against it.

        Returns:
            The two probes, and the part of the gradient's change that is not linear in the step.
            Over a short step that is rounding, or the jump at a kink.
        """
        forward = self.probe(step, chosen)
        backward = self.probe(-_BACKWARD_SHARE * step, chosen)
        return forward, backward, _BACKWARD_SHARE * forward.y + backward.y

    def loss_error(self, probe: Probe) -> Tensor:
        """Return how far a short probe's change of the loss lies outside [gᵀs, (g + y)ᵀs].

        By the mean value theorem it lies inside, if the slope is monotonic and nothing is rounded.
        """
        slopes = torch.stack([vecdot(self.g, probe.s), vecdot(self.g + probe.y, probe.s)])
        return (probe.change - probe.change.clamp(*slopes.aminmax(dim=0))).abs()

    def search(
        self, step: Tensor, chosen: Tensor, noise: Tensor | None = None, slope: Tensor | None = None
    ) -> tuple[Points, Tensor]:
        """Search roughly for the lowest point along a step, by lengthening or shortening it.

        Args:
            step: The first trial, from the centre.
            chosen: The rows that search.
            noise: The rounding error of the loss. If it is given, one of the first trials may be
                accepted by its slopes, provided that the loss rises by less than this. A loss
                that is mostly a constant has no other way to its minimum.
            slope: The derivative along the step, where gᵀstep is not that, as at a kink.

        Returns:
            The best point, and the rows in which that is not the centre.
        """
        if slope is None:
            slope = vecdot(self.g, step)
        best = self.centre
        has_moved = torch.zeros_like(chosen)
        length = torch.ones_like(slope)
        searching = chosen
        for trial in range(_MAX_TRIALS):
            if not self.any(searching):
                break
            probe = self.probe(length[:, None] * step, searching)
            is_better = probe.end.loss < best.loss
            if noise is not None and trial < _TRIALS_BY_SLOPE:
                change_by_slopes = vecdot(self.g + probe.y / 2, probe.s)
                # A loss that jumps up to a constant, as a penalty does, has no slope to judge by.
                has_risen = probe.change > loss_noise(self.loss, self.eps)
                is_on_plateau = has_risen & ~probe.end.grad.any(dim=1)
                is_within_noise = probe.change < noise
                is_better |= ~has_moved & is_within_noise & (change_by_slopes < 0) & ~is_on_plateau
            is_nearly_linear = probe.change < _NEARLY_LINEAR * slope * length
            goes_further = is_better & (length >= 1) & is_nearly_linear
            best = pick(is_better, probe.end, best)
            has_moved = has_moved | is_better
            gain_would_show = -slope * length > self.eps * self.loss.abs()
            may_shorten = gain_would_show | (trial + 1 < _TRIALS_BY_SLOPE)
            searching = searching & (goes_further | (~has_moved & may_shorten))
            length = torch.where(goes_further, length * _STEP_FACTOR, length / _STEP_FACTOR)
        return best, has_moved

    def any(self, mask: Tensor) -> bool:
        """Return whether a mask has a true entry. This is a host read, on which all ranks agree."""
        return bool(self.ranks.read(mask.any().int()))

    def is_inside(self, step: Tensor) -> Tensor:
        """Return, for each variable, whether its bounds let it take this step."""
        box = self._problem.box
        x = self.x + step
        return self.free if box is None else (box.lower <= x) & (x <= box.upper)

    def random_direction(self, seed: str, count: int = 0) -> Tensor:
        """Return a direction with random signs, and with entries from ½ to 1 in size.

        It is a fixed function of `seed` and `count`, and so the same on every rank and in any
        batch. Renaming a seed changes the iterates.
        """
        return random_signs(self.x[0], crc32(seed.encode(), count), most=1).expand_as(self.x)

    def affordable_directions(self, vectors_each: int, wanted: int) -> int:
        """Return how many of the wanted directions a test may keep for each problem."""
        by_memory = _MAX_NUMBERS // (vectors_each * self.x.shape[1])
        by_time = max(_CHEAP_DIRECTIONS, by_memory // _TIME_DIVISOR)
        return max(_MIN_DIRECTIONS, min(wanted, by_memory, by_time))


def hull_size(n: int, most: int = _MAX_GRADIENTS) -> int:
    """Return how many gradients are gathered at a kink in n variables."""
    return min(most, _GRADIENTS_PER_VARIABLE * n + _SPARE_GRADIENTS)


def rows_at_once(n: int) -> int:
    """Return how many problems in n variables can be examined together within the memory limit."""
    # A hull takes more vectors than a Newton model does, until the model has reached its limit.
    vectors = hull_size(n, most=VECTORS_PER_DIRECTION * MAX_DIRECTIONS)
    return max(1, _MAX_NUMBERS // (n * vectors))
