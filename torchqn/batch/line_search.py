"""One trial for each problem, wherever it is in its own line search.

A Wolfe line search for each problem.

A curvature for each problem, by the formulas that a single problem uses.
"""

import math
from functools import partial
from typing import Protocol

import torch
from torch import Tensor
from torch.linalg import vecdot
from torch.nn.functional import pad

from torchqn.core.bounds import Box, unblocked
from torchqn.core.errors import CallPurpose
from torchqn.core.lbfgs import two_loop
from torchqn.core.loop import RUNNING, Method, Monitor, Progress
from torchqn.core.result import Status
from torchqn.core.rowwise import Rowwise, dots, largest, pick
from torchqn.core.search import MAX_TRIALS
from torchqn.core.start import first_step, is_badly_scaled
from torchqn.core.vectors import Points, loss_noise
from torchqn.curvature import OPENING_PAIRS
from torchqn.derivatives import Function
from torchqn.optimality import ProbedLoss, Restart, judge, try_other_scaling


class BatchCurvature(Protocol):
    """H for each row, in variables in which H₀ is a multiple γ of the identity."""

    def begin(self, which: Tensor, gamma: Tensor, matrix: Tensor | None = None) -> None:
        """Start the chosen rows from γI, or from γ times a matrix if this kind can hold one."""

    def update(self, which: Tensor, s: Tensor, y: Tensor) -> None:
        """Learn from the chosen rows, whose yᵀs is 1. The other rows of s and y are zero."""

    def times(self, g: Tensor) -> Tensor: ...


class BatchBFGS(Rowwise):
    """H = γA + B, where A is what the updates have left of the identity and B what they added.

    One pair is poor evidence for γ, so it follows the newest for as long as it does in the
    `Opening` of a single problem.
    """

    def __init__(self, x: Tensor) -> None:
        self._parts = x.new_zeros(len(x), 2, x.shape[1], x.shape[1])
        self._gamma, self._pairs = x.new_ones(len(x)), x.new_zeros(len(x))

    def begin(self, which: Tensor, gamma: Tensor, matrix: Tensor | None = None) -> None:
        self._parts.masked_fill_(which[:, None, None, None], 0.0)
        first = self._parts[:, 0]
        if matrix is None:
            first.diagonal(dim1=1, dim2=2).add_(which[:, None])
        else:
            first.copy_(pick(which, matrix, first))
        self._gamma = gamma.where(which, self._gamma)
        self._pairs.masked_fill_(which, 0 if matrix is None else OPENING_PAIRS)

    def update(self, which: Tensor, s: Tensor, y: Tensor) -> None:
        is_open = which & (self._pairs < OPENING_PAIRS)
        self._gamma = vecdot(y, y).reciprocal().where(is_open, self._gamma)
        self._pairs += which
        # (I − syᵀ) M (I − ysᵀ) of each part, and ssᵀ more for B.
        my, s = self._each_times(y), s[:, None].expand(-1, 2, -1)
        along_s = vecdot(my, y[:, None])
        along_s[:, 1] += 1
        left = torch.stack([along_s[:, :, None] * s - my, -s], dim=3)
        self._parts.flatten(0, 1).baddbmm_(
            left.flatten(0, 1), torch.stack([s, my], dim=2).flatten(0, 1)
        )

    def times(self, g: Tensor) -> Tensor:
        ag, bg = self._each_times(g).unbind(dim=1)
        return bg.addcmul(ag, self._gamma[:, None])

    def _each_times(self, v: Tensor) -> Tensor:
        return dots(self._parts.flatten(1, 2), v).view(len(v), 2, -1)


class BatchLBFGS(Rowwise):
    def __init__(self, x: Tensor, limit: int | None) -> None:
        self._limit = limit
        self._pairs = x.new_zeros(
            len(x), 0, 2, x.shape[1]
        )  # newest first; zero where there are fewer
        self._gamma = x.new_ones(len(x), 1)

    def begin(self, which: Tensor, gamma: Tensor, matrix: Tensor | None = None) -> None:
        self._pairs.masked_fill_(which[:, None, None, None], 0.0)
        self._gamma = pick(which, gamma[:, None], self._gamma)

    def update(self, which: Tensor, s: Tensor, y: Tensor) -> None:
        self._gamma = pick(which, vecdot(y, y)[:, None].reciprocal(), self._gamma)
        new = torch.stack([s, y], dim=1)[:, None]
        # For the other rows the new pair is zero, and goes last.
        pushed, padded = torch.cat([new, self._pairs], dim=1), torch.cat([self._pairs, new], dim=1)
        self._pairs = pick(which, pushed[:, : self._limit], padded[:, : self._limit])

    def times(self, g: Tensor) -> Tensor:
        one = g.new_ones(())
        pairs = [(*pair.unbind(dim=1), one) for pair in reversed(self._pairs.unbind(dim=1))]
        return two_loop(pairs, self._gamma.mul, g)  # type: ignore[arg-type]


_C1, _C2 = 1e-4, 0.9


class BatchSearch(Rowwise):
    """Brackets a step that meets the weak Wolfe conditions, which keep yᵀs positive."""

    def __init__(self, like: Tensor) -> None:
        self.step = torch.ones_like(like)
        self._first_slope = torch.zeros_like(like)
        self._resolution = torch.zeros_like(like)
        self._count = torch.zeros_like(like)
        self._low = like.new_zeros(len(like), 3)  # step, change and slope: still too short
        self._high = like.new_zeros(len(like), 2)  # step and change: too long

    def begin(self, which: Tensor, slope: Tensor, resolution: Tensor) -> None:
        """Start the chosen searches. Steps closer than `resolution` give the same point."""
        self._resolution = resolution.where(which, self._resolution)
        self._first_slope = slope.where(which, self._first_slope)
        self.step = self.step.masked_fill(which, 1.0)
        self._count.masked_fill_(which, 0.0)
        self._low = pick(which, pad(slope[:, None], (2, 0)), self._low)
        self._high.masked_fill_(which[:, None], math.inf)

    def judge(self, change: Tensor, slope: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Which trials are accepted, and which searches have failed. The rest get a new step.

        `change` is NaN where the trial is not finite.
        """
        step, first = self.step, self._first_slope
        estimate = step * (first + slope) / 2
        flat = (change.abs() <= noise) & ((change == 0) | (estimate.abs() <= noise))
        change = estimate.where(flat, change)  # the approximate Wolfe test
        lower = change <= _C1 * step * first
        accepted = lower & (slope >= _C2 * first)

        self._low = pick(lower, torch.stack([step, change, slope], dim=1), self._low)
        self._high = pick(lower, self._high, torch.stack([step, change], dim=1))
        self._count += 1
        (low, low_change, low_slope), (high, high_change) = self._low.T, self._high.T
        width, fall = high - low, -low_slope * (high - low)
        by_parabola = (fall / (2 * (high_change - low_change + fall))).nan_to_num(0.0, 0.0, 0.0)
        inside = low + width * by_parabola.clamp(0.1, 0.5)
        self.step = inside.where(width.isfinite(), step * 4)
        # Among rounding errors, a search that does not succeed soon never will.
        hopeless = width.isfinite() & ((flat & (self._count >= 3)) | (width <= self._resolution))
        return accepted, ~accepted & (hopeless | (self._count >= MAX_TRIALS))

    def judge_in_box(
        self,
        change: Tensor,
        slope: Tensor,
        noise: Tensor,
        bent: Tensor,
        chord: tuple[Tensor, Tensor],
    ) -> tuple[Tensor, Tensor]:
        """Where a bound has `bent` the path, a fall along the chord is enough.

        `chord` has the products of the step with the gradients at its two ends.
        """
        before, after = chord
        estimate = (before + after) / 2
        fall = estimate.where((change.abs() <= noise) & (estimate.abs() <= noise), change)
        gained = bent & (before < 0) & (fall <= _C1 * before)
        straight = change.masked_fill(bent & (change <= 0), math.nan)
        accepted, failed = self.judge(straight, slope, noise)
        return accepted.where(~bent, gained), failed & ~gained

    def never_turned(self) -> Tensor:
        """Where the loss has kept falling, however long the step."""
        return self._high[:, 0].isinf() & (self._count >= MAX_TRIALS)


class BatchLineSearch(Method):
    def __init__(self, losses: Function, curvature: BatchCurvature) -> None:
        self._losses, self._curvature = losses, curvature
        self.rows, self._box = losses.rows, losses.box
        self.at = at = Points(losses.x0, *self._evaluate(losses.x0))
        finfo = torch.finfo(at.x.dtype)
        self.eps = self.coarse_eps = losses.eps
        self.zero_gradient, self.largest = finfo.tiny, finfo.max
        self.monitor = Monitor.at(*self.sizes()).for_rows(at.loss)
        self._scaling, self._d = torch.ones_like(at.x), torch.zeros_like(at.x)
        self._active = torch.zeros_like(at.x, dtype=torch.bool)  # stopped in the last step
        self._search = BatchSearch(at.loss)
        everyone = torch.ones_like(self.monitor.stalled)
        self._begin(everyone)
        self.monitor.stalled = self._aim(everyone)

    def sizes(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.at.loss, largest(self._g), largest(self.at.x)

    def ending(self) -> Points:
        return self.at

    def position(self) -> Tensor:
        return self.at.x

    @property
    def is_due(self) -> Tensor:
        due: Tensor = self.monitor.stalled | self.monitor.is_due_for_review
        return due

    def iterate(self, is_last: Tensor) -> Progress:
        at, search = self.at, self._search
        x = at.x + search.step[:, None] * self._d
        if self._box is not None:
            x, landed = self._box.approached(at.x, self._active).land(x, self._d)
        loss, g = self._evaluate(
            x, visit=CallPurpose.PROBE if self.monitor.drifts.any() else CallPurpose.TRIAL
        )
        change = (loss - at.loss).where((loss + largest(g) + largest(x)).isfinite(), math.nan)
        s, y, slope = x - at.x, g - at.grad, vecdot(g, self._d)
        noise = loss_noise(at.loss, self.eps)
        if self._box is None:
            accepted, failed = search.judge(change, slope, noise)
        else:
            chord = vecdot(at.grad, s), vecdot(g, s)
            accepted, failed = search.judge_in_box(change, slope, noise, landed.any(dim=1), chord)
            self._active = pick(accepted, landed, self._active)
            y *= s.logical_or(self._g)  # H learns the free variables' own curvature
        endless = failed & search.never_turned() & (change < -at.loss.abs())
        self._learn(accepted, s / self._scaling, y * self._scaling)
        self.at = pick(accepted, Points(x, loss, g), at)
        stalled = failed | self._aim(accepted)
        return Progress(accepted, largest(s), stalled, endless * Status.UNBOUNDED.value)

    def examine(self) -> Progress:
        at, monitor, stalled = self.at, self.monitor, self.monitor.stalled
        problem = ProbedLoss(partial(self._evaluate, visit=CallPurpose.PROBE), self.eps, self._box)
        review = try_other_scaling(problem, at, monitor, ~stalled & monitor.is_crawling)
        monitor.put_off_review(~stalled)
        verdict = judge(problem, at, monitor, stalled)
        failed = stalled & ~monitor.drifting
        monitor.go_on(stalled)
        self.at = pick(review.moved, review.point, pick(verdict.moved, verdict.point, at))
        self._restart(review.restart, review.moved)
        self._restart(verdict.restart, (failed | verdict.moved) & (verdict.code == RUNNING))
        stuck = self._aim(torch.ones_like(stalled))
        return Progress(
            review.moved | verdict.moved, largest(self.at.x - at.x), stuck, verdict.code
        )

    @property
    def _g(self) -> Tensor:
        """The gradient, less what the bounds block."""
        x, _, gradient = self.at
        return unblocked(self._box, x, gradient)

    def _evaluate(
        self, x: Tensor, which: Tensor | None = None, visit: CallPurpose = CallPurpose.TRIAL
    ) -> tuple[Tensor, Tensor]:
        losses, gradients = self._losses.pull_back(x, self.rows, torch.ones_like, which, visit)
        return losses[:, 0], gradients

    def _begin(self, which: Tensor) -> None:
        x, loss, g = self.at.x, self.at.loss, self._g
        by_size = is_badly_scaled(x, g) != (self.monitor.futile_restarts > 0)
        scaling, length, norm = first_step(x, g, loss, by_size)
        self._scaling = pick(which, scaling, self._scaling)
        self._curvature.begin(which, length / norm)

    def _restart(self, restart: Restart, which: Tensor) -> None:
        if not bool(which.any()):
            return
        self._begin(which & ~restart.known)
        which, dtype = which & restart.known, self._scaling.dtype
        self._scaling = pick(which, restart.shape(dtype), self._scaling)
        matrix = None if restart.matrix is None else restart.definite_matrix(dtype)
        self._curvature.begin(which, largest(restart.scaling).square().to(dtype), matrix)

    def _aim(self, which: Tensor) -> Tensor:
        """Begin a search along −Hg for the chosen rows, and return those where that is uphill."""
        x, g = self.at.x, self._g
        d = -self._times(g)
        if self._box is not None:
            d = self._within(self._box, d)
        slope = vecdot(g, d)
        self._d = pick(which, d, self._d)
        resolution = (x / d).abs().nan_to_num(math.inf).amin(dim=1) * self.eps
        self._search.begin(which, slope, resolution)
        uphill: Tensor = ~((slope < 0) & slope.isfinite())
        return which & uphill

    def _times(self, g: Tensor) -> Tensor:
        return self._scaling * self._curvature.times(self._scaling * g)

    def _within(self, box: Box, d: Tensor) -> Tensor:
        """Pin the variable that the box stops soonest, with the others at the model's minimum."""
        x, _, gradient = self.at
        feasible = box.feasible_part(x, gradient, d)
        excess = feasible - box.approached(x, self._active).allowed(x, feasible, 1.0)
        first = (excess / d).nan_to_num(0.0).argmax(dim=1, keepdim=True)
        axis = torch.zeros_like(d).scatter_(1, first, 1.0)
        column = self._times(axis)
        pinned = d - column * (excess.gather(1, first) / column.gather(1, first))
        pinned = box.feasible_part(x, gradient, pinned)
        return pick(vecdot(gradient, pinned) < 0, pinned, feasible)

    def _learn(self, accepted: Tensor, s: Tensor, y: Tensor) -> None:
        # Dividing both by √yᵀs leaves the update as it is, and keeps it within range.
        unit = vecdot(y, s).rsqrt()[:, None]
        s, y = s * unit, y * unit
        safe = accepted & (vecdot(s, s) + vecdot(y, y)).isfinite()
        self._curvature.update(safe, pick(safe, s, 0.0), pick(safe, y, 0.0))
