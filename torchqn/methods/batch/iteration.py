"""One trial for each problem, wherever it is in its own line search."""

import math
from functools import partial

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchqn.convergence.crawl import try_other_scaling
from torchqn.convergence.neighbourhood import Problem
from torchqn.convergence.progress import RUNNING, Monitor
from torchqn.convergence.verdict import Restart, judge
from torchqn.curvature.batched import BatchCurvature
from torchqn.curvature.start import first_step, is_badly_scaled
from torchqn.device.rowwise import largest, pick
from torchqn.device.space import Rows, loss_noise
from torchqn.methods.batch.search import BatchSearch
from torchqn.methods.interface import Method, Report
from torchqn.problem.box import Box, unblocked
from torchqn.problem.errors import Visit
from torchqn.problem.function import Function
from torchqn.result import Status


class BatchLineSearch(Method):
    def __init__(self, losses: Function, curvature: BatchCurvature) -> None:
        self._losses, self._curvature = losses, curvature
        self.rows, self._box = losses.rows, losses.box
        self.at = at = Rows(losses.x0, *self._evaluate(losses.x0))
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

    def ending(self) -> Rows:
        return self.at

    def position(self) -> Tensor:
        return self.at.x

    @property
    def is_due(self) -> Tensor:
        due: Tensor = self.monitor.stalled | self.monitor.is_due_for_review
        return due

    def iterate(self, is_last: Tensor) -> Report:
        at, search = self.at, self._search
        x = at.x + search.step[:, None] * self._d
        if self._box is not None:
            x, landed = self._box.approached(at.x, self._active).land(x, self._d)
        loss, g = self._evaluate(x, visit=Visit.PROBE if self.monitor.drifts.any() else Visit.TRIAL)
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
        self.at = pick(accepted, Rows(x, loss, g), at)
        stalled = failed | self._aim(accepted)
        return Report(accepted, largest(s), stalled, endless * Status.UNBOUNDED.value)

    def examine(self) -> Report:
        at, monitor, stalled = self.at, self.monitor, self.monitor.stalled
        problem = Problem(partial(self._evaluate, visit=Visit.PROBE), self.eps, self._box)
        review = try_other_scaling(problem, at, monitor, ~stalled & monitor.is_crawling)
        monitor.put_off_review(~stalled)
        verdict = judge(problem, at, monitor, stalled)
        failed = stalled & ~monitor.drifting
        monitor.go_on(stalled)
        self.at = pick(review.moved, review.point, pick(verdict.moved, verdict.point, at))
        self._restart(review.restart, review.moved)
        self._restart(verdict.restart, (failed | verdict.moved) & (verdict.code == RUNNING))
        stuck = self._aim(torch.ones_like(stalled))
        return Report(review.moved | verdict.moved, largest(self.at.x - at.x), stuck, verdict.code)

    @property
    def _g(self) -> Tensor:
        """The gradient, less what the bounds block."""
        x, _, gradient = self.at
        return unblocked(self._box, x, gradient)

    def _evaluate(
        self, x: Tensor, which: Tensor | None = None, visit: Visit = Visit.TRIAL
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
