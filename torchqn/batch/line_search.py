"""BFGS and L-BFGS with a Wolfe line search, for each row of a batch. Start at `BatchLineSearch`.

One round makes one trial in every row, wherever that row is in its own search, so that no row waits
for another. `BatchSearch` holds the searches. `BatchBFGS` and `BatchLBFGS` hold the inverse Hessian
H of each row, by the formulas that a single problem uses.

Vectors have shape (rows, n), and numbers have shape (rows,). The mask `chosen` says which rows a
call is about.
"""

import math
from functools import partial
from typing import TypeAlias

import torch
from torch import Tensor
from torch.linalg import vecdot
from torch.nn.functional import pad

from torchqn.core.bounds import Box, project_gradient
from torchqn.core.errors import CallPurpose
from torchqn.core.lbfgs import two_loop
from torchqn.core.loop import RUNNING, Method, Monitor, Progress
from torchqn.core.rowwise import Rowwise, batch_matvec, max_norm, pick
from torchqn.core.search import DEFAULT_C1, DEFAULT_C2, MAX_TRIALS, is_hidden_by_noise
from torchqn.core.start import first_step, is_badly_scaled
from torchqn.core.vectors import Points, loss_noise
from torchqn.curvature import SCALE_WARM_UP_PAIRS
from torchqn.derivatives import Function
from torchqn.optimality import ProbedLoss, Restart, judge_stalled_rows, try_other_scaling

_EXTRAPOLATION = 4  # the factor by which the step grows until a trial has been too long
# An interpolated step lies between these shares of the bracket, so that the bracket shrinks.
_LEAST_SHARE = 0.1
_MOST_SHARE = 0.5
_MAX_TRIALS_IN_NOISE = 3  # among rounding errors, a search that does not succeed soon never will

BatchCurvature: TypeAlias = "BatchBFGS | BatchLBFGS"


class BatchLineSearch(Method):
    """A quasi-Newton method with a line search, in each row of a batch.

    Each row has its own units U for the variables. Its curvature works in those, where H₀ is a
    multiple γ of the identity, and the direction is d = −U H U g.
    """

    def __init__(self, losses: Function, curvature: BatchCurvature) -> None:
        self._losses = losses
        self._curvature = curvature
        self._box = losses.box
        self.rows = losses.rows
        self._point = Points(losses.x0, *self._evaluate(losses.x0))
        x, loss, _ = self._point

        finfo = torch.finfo(x.dtype)
        self.eps = losses.eps
        self.coarse_eps = losses.eps
        self.zero_gradient = finfo.tiny
        self.largest = finfo.max
        self.monitor = Monitor.at(*self.sizes()).for_rows(loss)

        self._units = torch.ones_like(x)
        self._direction = torch.zeros_like(x)
        self._was_stopped = torch.zeros_like(x, dtype=torch.bool)  # by the box, in the last step
        self._search = BatchSearch(loss)
        all_rows = torch.ones_like(self.monitor.stalled)
        self._reset_curvature(all_rows)
        self.monitor.stalled = self._begin_searches(all_rows)

    def sizes(self) -> tuple[Tensor, Tensor, Tensor]:
        return self._point.loss, max_norm(self._projected_gradient), max_norm(self._point.x)

    def final_state(self) -> Points:
        return self._point

    def position(self) -> Tensor:
        return self._point.x

    @property
    def needs_examination(self) -> Tensor:
        """The rows to examine, since they have stalled or may be progressing slowly."""
        is_due: Tensor = self.monitor.stalled | self.monitor.is_due_for_review
        return is_due

    def iterate(self, is_last: Tensor) -> Progress:
        """Make one trial in every row. Where it is accepted, update H and begin the next search."""
        start = self._point
        search = self._search

        x = start.x + search.step[:, None] * self._direction
        if self._box is not None:
            step_box = self._box.fraction_to_boundary(start.x, self._was_stopped)
            x, is_stopped = step_box.snap_to_bounds(x, self._direction)
        # Once x drifts outwards, what is left to gain is not worth an error to the user.
        purpose = CallPurpose.PROBE if self.monitor.drifts.any() else CallPurpose.TRIAL
        loss, g = self._evaluate(x, purpose=purpose)

        change = (loss - start.loss).where((loss + max_norm(g) + max_norm(x)).isfinite(), math.nan)
        s = x - start.x
        y = g - start.grad
        slope = vecdot(g, self._direction)
        noise = loss_noise(start.loss, self.eps)
        if self._box is None:
            accepted, failed = search.judge(change, slope, noise)
        else:
            accepted, failed = search.judge_in_box(
                change, slope, noise, is_stopped.any(dim=1), vecdot(start.grad, s), vecdot(g, s)
            )
            self._was_stopped = pick(accepted, is_stopped, self._was_stopped)
            # Leave out the variables that a bound held, so that H learns the others' own curvature.
            y *= s.logical_or(self._projected_gradient)

        self._update_curvature(accepted, s / self._units, y * self._units)
        self._point = pick(accepted, Points(x, loss, g), start)
        stalled = failed | self._begin_searches(accepted)
        return Progress(accepted, max_norm(s), stalled)

    def examine(self) -> Progress:
        """Review the scaling of the slow rows, and judge the stalled ones. Restart where needed."""
        start = self._point
        monitor = self.monitor
        stalled = monitor.stalled
        evaluate = partial(self._evaluate, purpose=CallPurpose.PROBE)
        problem = ProbedLoss(evaluate, self.eps, self._box)

        review = try_other_scaling(problem, start, monitor, ~stalled & monitor.is_crawling)
        monitor.schedule_next_review(~stalled)
        verdict = judge_stalled_rows(problem, start, monitor, stalled)
        failed = stalled & ~monitor.drifting  # a row that only drifts keeps its H, unless it moves
        monitor.clear_stall(stalled)

        self._point = pick(review.moved, review.point, pick(verdict.moved, verdict.point, start))
        self._restart(review.restart, review.moved)
        self._restart(verdict.restart, (failed | verdict.moved) & (verdict.code == RUNNING))
        has_no_descent = self._begin_searches(torch.ones_like(stalled))
        moved = review.moved | verdict.moved
        return Progress(moved, max_norm(self._point.x - start.x), has_no_descent, verdict.code)

    @property
    def _projected_gradient(self) -> Tensor:
        """The gradient, with zeros for the variables that a bound holds."""
        return project_gradient(self._box, self._point.x, self._point.grad)

    def _evaluate(
        self, x: Tensor, chosen: Tensor | None = None, purpose: CallPurpose = CallPurpose.TRIAL
    ) -> tuple[Tensor, Tensor]:
        """Return the losses and the gradients at x. Only those of the chosen rows matter."""
        losses, gradients = self._losses.pull_back(x, self.rows, torch.ones_like, chosen, purpose)
        return losses[:, 0], gradients

    def _begin_searches(self, chosen: Tensor) -> Tensor:
        """Begin a search along −Hg in the chosen rows. Return those where it is not downhill."""
        g = self._projected_gradient
        direction = -self._times_h(g)
        if self._box is not None:
            direction = self._direction_in_box(self._box, direction)
        slope = vecdot(g, direction)
        self._direction = pick(chosen, direction, self._direction)
        resolution = (self._point.x / direction).abs().nan_to_num(math.inf).amin(dim=1) * self.eps
        self._search.begin(chosen, slope, resolution)
        is_downhill: Tensor = (slope < 0) & slope.isfinite()
        return chosen & ~is_downhill

    def _times_h(self, vector: Tensor) -> Tensor:
        return self._units * self._curvature.times(self._units * vector)

    def _direction_in_box(self, box: Box, direction: Tensor) -> Tensor:
        """Pin the variable that the box stops soonest, and put the others at the model's minimum.

        In a narrow valley, cutting that variable alone would lead up the wall. If variable i
        overshoots by e, that is d − H[:, i] · e / Hᵢᵢ. Where it is not downhill, d is only cleared
        of the entries that point out of the box.
        """
        x, _, gradient = self._point
        feasible = box.feasible_part(x, gradient, direction)
        step_box = box.fraction_to_boundary(x, self._was_stopped)
        overshoot = feasible - step_box.clip_direction(x, feasible, 1.0)
        first = (overshoot / direction).nan_to_num(0.0).argmax(dim=1, keepdim=True)
        axis = torch.zeros_like(direction).scatter_(1, first, 1.0)
        column = self._times_h(axis)
        pinned = direction - column * (overshoot.gather(1, first) / column.gather(1, first))
        pinned = box.feasible_part(x, gradient, pinned)
        return pick(vecdot(gradient, pinned) < 0, pinned, feasible)

    def _update_curvature(self, accepted: Tensor, s: Tensor, y: Tensor) -> None:
        """Update H in the rows whose trial was accepted, unless yᵀs is not safely positive."""
        # Dividing both by √yᵀs leaves the update as it is, and keeps it within range.
        factor = vecdot(y, s).rsqrt()[:, None]
        s = s * factor
        y = y * factor
        is_safe = accepted & (vecdot(s, s) + vecdot(y, y)).isfinite()
        self._curvature.update(is_safe, pick(is_safe, s, 0.0), pick(is_safe, y, 0.0))

    def _reset_curvature(self, chosen: Tensor) -> None:
        """Choose units and γ from x and g alone, as at the start of a run."""
        x = self._point.x
        g = self._projected_gradient
        # Once a restart has gained nothing, as at a kink, the other choice of units is tried.
        by_size = is_badly_scaled(x, g) != (self.monitor.failed_restarts > 0)
        units, length, g_norm = first_step(x, g, self._point.loss, by_size)
        self._units = pick(chosen, units, self._units)
        self._curvature.reset(chosen, length / g_norm)

    def _restart(self, restart: Restart, chosen: Tensor) -> None:
        """Start H anew in the chosen rows, from the measured curvature where that is known."""
        if not bool(chosen.any()):
            return
        self._reset_curvature(chosen & ~restart.is_known)
        known = chosen & restart.is_known
        dtype = self._units.dtype
        self._units = pick(known, restart.relative_units(dtype), self._units)
        matrix = None if restart.matrix is None else restart.definite_matrix(dtype)
        self._curvature.reset(known, max_norm(restart.units).square().to(dtype), matrix)


class BatchSearch(Rowwise):
    """A line search in each row, for a step that meets the weak Wolfe conditions.

    Those are f(α) − f(0) ≤ c₁ α f'(0) and f'(α) ≥ c₂ f'(0), and the second keeps yᵀs positive. The
    step grows until one is too long, and a parabola then narrows the bracket.

    Attributes:
        step: The α that each row is to try next.
    """

    def __init__(self, like: Tensor) -> None:
        self.step = torch.ones_like(like)
        self._first_slope = torch.zeros_like(like)
        self._resolution = torch.zeros_like(like)
        self._n_trials = torch.zeros_like(like)
        # The ends of the bracket. The step, change of the loss and slope of one that is too short;
        # and the step and change of one that is too long, which are infinite until there is one.
        self._low = like.new_zeros(len(like), 3)
        self._high = like.new_zeros(len(like), 2)

    def begin(self, chosen: Tensor, slope: Tensor, resolution: Tensor) -> None:
        """Start the chosen searches. Steps closer together than `resolution` give the same x."""
        self._resolution = resolution.where(chosen, self._resolution)
        self._first_slope = slope.where(chosen, self._first_slope)
        self.step = self.step.masked_fill(chosen, 1.0)
        self._n_trials.masked_fill_(chosen, 0.0)
        self._low = pick(chosen, pad(slope[:, None], (2, 0)), self._low)
        self._high.masked_fill_(chosen[:, None], math.inf)

    def judge(self, change: Tensor, slope: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Judge each row's trial, and choose its next step.

        Args:
            change: f(α) − f(0), or NaN where the trial is not finite.
            slope: f'(α).
            noise: The largest change of the loss that is put down to rounding.

        Returns:
            The rows whose trial is accepted, and those whose search has failed.
        """
        step = self.step
        first_slope = self._first_slope

        # Where rounding hides the change, the slopes give it: the approximate Wolfe conditions.
        by_slopes = step * (first_slope + slope) / 2
        is_in_noise = is_hidden_by_noise(change, by_slopes, noise)
        change = by_slopes.where(is_in_noise, change)
        decreases = change <= DEFAULT_C1 * step * first_slope
        accepted = decreases & (slope >= DEFAULT_C2 * first_slope)

        self._low = pick(decreases, torch.stack([step, change, slope], dim=1), self._low)
        self._high = pick(decreases, self._high, torch.stack([step, change], dim=1))
        self._n_trials += 1

        # The minimum of the parabola with both ends' losses and the low end's slope.
        low, low_change, low_slope = self._low.T
        high, high_change = self._high.T
        width = high - low
        fall = -low_slope * width
        share = (fall / (2 * (high_change - low_change + fall))).nan_to_num(0.0, 0.0, 0.0)
        interpolated = low + width * share.clamp(_LEAST_SHARE, _MOST_SHARE)
        is_bracketed = width.isfinite()
        self.step = interpolated.where(is_bracketed, step * _EXTRAPOLATION)

        is_lost_in_noise = is_in_noise & (self._n_trials >= _MAX_TRIALS_IN_NOISE)
        cannot_narrow = is_bracketed & (is_lost_in_noise | (width <= self._resolution))
        # A loss that falls through all the trials is not called unbounded: it may turn farther out.
        return accepted, ~accepted & (cannot_narrow | (self._n_trials >= MAX_TRIALS))

    def judge_in_box(
        self,
        change: Tensor,
        slope: Tensor,
        noise: Tensor,
        is_bent: Tensor,
        start_slope: Tensor,
        end_slope: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """Judge as `judge` does; but where a bound has bent the path, only ask for a decrease.

        `start_slope` and `end_slope` are gᵀs at the two ends of the step s that was really taken.
        """
        by_slopes = (start_slope + end_slope) / 2
        is_in_noise = is_hidden_by_noise(change, by_slopes, noise)
        decreases = by_slopes.where(is_in_noise, change) <= DEFAULT_C1 * start_slope
        bent_is_accepted = is_bent & (start_slope < 0) & decreases
        accepted, failed = self.judge(change, slope, noise)
        return accepted.where(~is_bent, bent_is_accepted), failed & ~bent_is_accepted


class BatchBFGS(Rowwise):
    """A dense inverse Hessian for each row, kept in two parts so that γ can still change.

    H = γA + B, where A is what the updates have left of the identity, and B is what they have
    added. One pair is poor evidence for γ. So γ = yᵀs / yᵀy follows the newest pair for the first
    `SCALE_WARM_UP_PAIRS`, as it does for a single problem.
    """

    def __init__(self, x: Tensor) -> None:
        rows, n = x.shape
        self._parts = x.new_zeros(rows, 2, n, n)  # A and B
        self._gamma = x.new_ones(rows)
        self._n_pairs = x.new_zeros(rows)

    def reset(self, chosen: Tensor, gamma: Tensor, matrix: Tensor | None = None) -> None:
        """Start the chosen rows from γI; or from γ times a matrix, in which case γ stays fixed."""
        self._parts.masked_fill_(chosen[:, None, None, None], 0.0)
        a = self._parts[:, 0]
        if matrix is None:
            a.diagonal(dim1=1, dim2=2).add_(chosen[:, None])
        else:
            a.copy_(pick(chosen, matrix, a))
        self._gamma = gamma.where(chosen, self._gamma)
        self._n_pairs.masked_fill_(chosen, 0 if matrix is None else SCALE_WARM_UP_PAIRS)

    def update(self, chosen: Tensor, s: Tensor, y: Tensor) -> None:
        """Apply the BFGS update. In the chosen rows yᵀs must be 1, and in the others s and y zero.

        Each part M becomes (I − syᵀ) M (I − ysᵀ), and B gets ssᵀ besides. That is the change of
        rank two, M + (cs − My) sᵀ − s (My)ᵀ, with c = yᵀMy for A and 1 more for B.
        """
        gamma_follows = chosen & (self._n_pairs < SCALE_WARM_UP_PAIRS)
        self._gamma = vecdot(y, y).reciprocal().where(gamma_follows, self._gamma)
        self._n_pairs += chosen
        m_y = self._parts_times(y)
        s = s[:, None].expand(-1, 2, -1)
        c = vecdot(m_y, y[:, None])
        c[:, 1] += 1
        left = torch.stack([c[:, :, None] * s - m_y, -s], dim=3)
        right = torch.stack([s, m_y], dim=2)
        self._parts.flatten(0, 1).baddbmm_(left.flatten(0, 1), right.flatten(0, 1))

    def times(self, g: Tensor) -> Tensor:
        """Return Hg for each row."""
        a_g, b_g = self._parts_times(g).unbind(dim=1)
        return b_g.addcmul(a_g, self._gamma[:, None])

    def _parts_times(self, v: Tensor) -> Tensor:
        """Return Av and Bv, of shape (rows, 2, n)."""
        return batch_matvec(self._parts.flatten(1, 2), v).view(len(v), 2, -1)


class BatchLBFGS(Rowwise):
    """The newest pairs (s, y) of each row, with H₀ = γI and γ = yᵀs / yᵀy of the newest."""

    def __init__(self, x: Tensor, history_size: int | None) -> None:
        rows, n = x.shape
        self._history_size = history_size
        # Of shape (rows, pairs, 2, n), newest first. A row with fewer has zeros, which do nothing.
        self._pairs = x.new_zeros(rows, 0, 2, n)
        self._gamma = x.new_ones(rows, 1)

    def reset(self, chosen: Tensor, gamma: Tensor, matrix: Tensor | None = None) -> None:
        """Start the chosen rows from γI. There is no room for a matrix, so that is ignored."""
        self._pairs.masked_fill_(chosen[:, None, None, None], 0.0)
        self._gamma = pick(chosen, gamma[:, None], self._gamma)

    def update(self, chosen: Tensor, s: Tensor, y: Tensor) -> None:
        """Add a pair. In the chosen rows yᵀs must be 1, and in the others s and y zero."""
        self._gamma = pick(chosen, vecdot(y, y)[:, None].reciprocal(), self._gamma)
        new = torch.stack([s, y], dim=1)[:, None]
        new_first = torch.cat([new, self._pairs], dim=1)[:, : self._history_size]
        zero_last = torch.cat([self._pairs, new], dim=1)[:, : self._history_size]
        self._pairs = pick(chosen, new_first, zero_last)

    def times(self, g: Tensor) -> Tensor:
        """Return Hg for each row, by the two-loop recursion."""
        rho = g.new_ones(())  # 1 / yᵀs
        pairs = [(*pair.unbind(dim=1), rho) for pair in reversed(self._pairs.unbind(dim=1))]
        return two_loop(pairs, self._gamma.mul, g)  # type: ignore[arg-type]
