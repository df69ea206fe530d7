"""The state of a batch of problems, and one trial for all of them."""

import math

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchqn.curvature.batched import BatchCurvature
from torchqn.curvature.start import first_step, is_badly_scaled
from torchqn.device.rowwise import largest
from torchqn.device.space import loss_noise
from torchqn.objective.box import Box
from torchqn.result import Status
from torchqn.solvers.batch.search import BatchSearch
from torchqn.solvers.rows import Limits, RowsRun, succeeded
from torchqn.stopping.crawl import try_other_units
from torchqn.stopping.neighbourhood import Evaluate, Problem, Rows
from torchqn.stopping.unseen import falls_unseen
from torchqn.stopping.verdict import Restart, Verdict, judge


class BatchRun(RowsRun):
    """A problem that stalls or crawls waits, and all that wait are examined together."""

    def __init__(
        self,
        evaluate: Evaluate,
        start: Rows,
        curvature: BatchCurvature,
        box: Box | None,
        eps: float,
        limits: Limits,
    ) -> None:
        self._function, self._curvature, self._eps = evaluate, curvature, eps
        self._max_iter, self._finfo = limits.max_iter, torch.finfo(start.x.dtype)
        self._tolerances = max(limits.tolerance_grad, self._finfo.tiny), limits.tolerance_change
        self.at, self._x0, self._box = start, start.x, box
        x, loss, g = start.x, start.loss, self._downhill_part(start)
        super().__init__(loss, largest(g), largest(x))
        self.n_eval, monitor = torch.ones_like(self.code), self._monitor
        self._units, self._d = torch.ones_like(x), torch.zeros_like(x)
        self._pressing = torch.zeros_like(x, dtype=torch.bool)  # stopped in the last step
        self._search = BatchSearch(loss)

        self._end(~(loss + monitor.x_max + monitor.g_max).isfinite(), Status.NON_FINITE)
        self._end(monitor.g_max <= self._tolerances[0], Status.GRADIENT_TOLERANCE)
        self._end(self.n_iter >= self._max_iter, Status.MAX_ITER)
        self._begin(self._unfinished)

    def advance(self) -> int:
        unfinished, monitor = self._unfinished, self._monitor
        running = unfinished & ~monitor.stalled & ~monitor.is_due_for_review
        count, searching = torch.stack([unfinished.sum(), running.sum()]).tolist()
        if searching:
            self._try_steps(running)
        elif count:
            self._examine()
        return int(count)

    def confirm(self) -> None:
        """At the end, take back the successes that rest on a gradient which hides a slope."""
        at = self.at._replace(loss=self.at.loss.where(succeeded(self.code), math.nan))
        falls = falls_unseen(lambda *x: self._evaluate(*x)[0], at, self._x0, self._eps, self._box)
        self.code.masked_fill_(falls, Status.SEARCH_FAILED.value)

    def _evaluate(self, x: Tensor, which: Tensor) -> tuple[Tensor, Tensor]:
        self.n_eval += which
        return self._function(x, which)

    def _downhill_part(self, at: Rows) -> Tensor:
        """The gradient, less what the bounds block."""
        return at.grad if self._box is None else self._box.projected_gradient(at.x, at.grad)

    def _begin(self, which: Tensor) -> None:
        x, loss, g = self.at.x, self.at.loss, self._downhill_part(self.at)
        by_size = is_badly_scaled(x, g) != (self._monitor.futile_restarts > 0)
        units, length, norm = first_step(x, g, loss, by_size)
        self._units = units.where(which[:, None], self._units)
        self._curvature.begin(which, length / norm)
        self._aim(which)

    def _begin_from(self, restart: Restart, which: Tensor) -> None:
        dtype = self._units.dtype
        self._units = restart.shape(dtype).where(which[:, None], self._units)
        matrix = None if restart.matrix is None else restart.definite_matrix(dtype)
        self._curvature.begin(which, largest(restart.units).square().to(dtype), matrix)
        self._aim(which)

    def _aim(self, which: Tensor) -> None:
        x, g = self.at.x, self._downhill_part(self.at)
        d = -self._units * self._curvature.times(self._units * g)
        if self._box is not None:
            d = self._box.feasible_part(x, self.at.grad, d)
        slope = vecdot(g, d)
        self._d = d.where(which[:, None], self._d)
        resolution = (x / d).abs().nan_to_num(math.inf).amin(dim=1) * self._eps
        self._search.begin(which, slope, resolution)
        self._monitor.stalled |= which & ~((slope < 0) & slope.isfinite())

    def _try_steps(self, running: Tensor) -> None:
        at = self.at
        x = (at.x + self._search.step[:, None] * self._d).where(running[:, None], at.x)
        bent = None
        if self._box is not None:
            inside, landed = self._box.approached(at.x, self._pressing).land(x, self._d)
            x, bent = inside.where(running[:, None], at.x), landed.any(dim=1)
        loss, g = self._evaluate(x, running)
        change = (loss - at.loss).where((loss + largest(g) + largest(x)).isfinite(), math.nan)
        noise = loss_noise(at.loss, self._eps)
        s, y, slope = x - at.x, g - at.grad, vecdot(g, self._d)
        if bent is None:
            accepted, failed = self._search.judge(change, slope, noise)
        else:
            chord = vecdot(at.grad, s), vecdot(g, s)
            accepted, failed = self._search.judge_in_box(change, slope, noise, bent, chord)
            self._pressing = landed.where((accepted & running)[:, None], self._pressing)
            y *= s.logical_or(self._downhill_part(at))  # H learns the free variables' own curvature
        accepted, failed = accepted & running, failed & running
        self._learn(accepted, s / self._units, y * self._units)
        endless = failed & self._search.never_turned() & (change < -at.loss.abs())
        self._end(endless, Status.UNBOUNDED)
        self._accept(accepted, Rows(x, loss, g))
        self._monitor.stalled |= failed
        self._aim(accepted)

    def _accept(self, which: Tensor, end: Rows) -> None:
        monitor, finfo = self._monitor, self._finfo
        s_max, change = largest(end.x - self.at.x), end.loss - self.at.loss
        self.at = end.where(which, self.at)
        sizes = largest(self._downhill_part(end)), largest(end.x), s_max
        monitor.record(end.loss, *sizes, self._eps, self._eps, which)
        code = monitor.status(s_max, change, self._tolerances, finfo.eps, finfo.max)
        self.code = code.where(which & self._unfinished, self.code)
        self._end(self.n_iter >= self._max_iter, Status.MAX_ITER)

    def _learn(self, accepted: Tensor, s: Tensor, y: Tensor) -> None:
        # Dividing both by √yᵀs leaves the update as it is, and keeps it within range.
        unit = vecdot(y, s).rsqrt()[:, None]
        s, y = s * unit, y * unit
        safe = accepted & (vecdot(s, s) + vecdot(y, y)).isfinite()
        self._curvature.update(safe, s.where(safe[:, None], 0.0), y.where(safe[:, None], 0.0))

    def _examine(self) -> None:
        monitor, problem = self._monitor, Problem(self._evaluate, self._eps, self._box)
        due = self._unfinished & ~monitor.stalled
        if bool(due.any()):
            monitor.put_off_review(due)
            verdict = try_other_units(problem, self.at, monitor, due & monitor.is_crawling)
            self._aim(due)
            self._follow(verdict, verdict.moved)
        else:
            stalled = self._unfinished
            verdict = judge(problem, self.at, monitor, stalled)
            self.code = verdict.code.where(stalled, self.code)
            monitor.go_on(stalled)
            self._follow(verdict, self._unfinished)

    def _follow(self, verdict: Verdict, restarting: Tensor) -> None:
        self._accept(verdict.moved, verdict.point)
        self._begin(restarting & ~verdict.restart.known)
        self._begin_from(verdict.restart, restarting & verdict.restart.known)
