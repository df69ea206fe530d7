"""The state of a batch of problems, and one trial for all of them."""

import math
from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchqn.curvature.batched import BatchCurvature
from torchqn.curvature.start import first_step, is_badly_scaled
from torchqn.device.space import magnitudes
from torchqn.result import Status
from torchqn.solvers.batch.search import BatchSearch

Evaluate: TypeAlias = Callable[[Tensor], tuple[Tensor, Tensor]]

_RUNNING, _STALLED = 0, -1  # codes besides those of `Status`
_PATIENCE = 4


def _largest(rows: Tensor) -> Tensor:
    return rows.abs().amax(dim=1)


class BatchRun:
    """Stalls are handled as `solvers.loop` does, once no problem is still running."""

    def __init__(
        self,
        evaluate: Evaluate,
        x: Tensor,
        curvature: BatchCurvature,
        eps: float,
        max_iter: int,
        tolerances: tuple[float, float],
    ) -> None:
        self._evaluate, self._curvature, self._eps = evaluate, curvature, eps
        self._max_iter = max_iter
        self._tolerance_grad = max(tolerances[0], torch.finfo(x.dtype).tiny)
        self._tolerance_change = tolerances[1]
        self.x = x
        self.loss, self.g = evaluate(x)
        self.code = torch.zeros_like(self.loss, dtype=torch.int64)
        self.n_iter, self.n_eval = self.code.clone(), self.code + 1
        self._idle, self._futile = self.code.clone(), self.code.clone()
        self._first_loss = self._best_loss = self.loss
        self._stall_loss = torch.full_like(self.loss, math.inf)
        self._first_size = self._reach = _largest(x)
        self._best_gradient = _largest(self.g)
        self._units, self._d = torch.ones_like(x), torch.zeros_like(x)
        self._search = BatchSearch(self.loss)

        self._end(~(self.loss + self._reach + self._best_gradient).isfinite(), Status.NON_FINITE)
        self._end(self._best_gradient <= self._tolerance_grad, Status.GRADIENT_TOLERANCE)
        self._end(self.n_iter >= max_iter, Status.MAX_ITER)
        self._begin(self.running)

    @property
    def running(self) -> Tensor:
        return self.code == _RUNNING

    def advance(self) -> int:
        """Make one trial for each running problem, and return how many are unfinished."""
        running, stalled = torch.stack([self.running.sum(), (self.code < 0).sum()]).tolist()
        if running:
            self._try_steps()
        elif stalled:
            self._after_stall()
        return int(running + stalled)

    def stop(self) -> None:
        self.code.masked_fill_(self.code <= _RUNNING, Status.STOPPED.value)

    def _end(self, which: Tensor, status: Status) -> None:
        self.code.masked_fill_(which & self.running, status.value)

    def _extent(self) -> Tensor:
        return _largest(self.x).maximum(self._reach.clamp(max=1))

    def _noise(self) -> Tensor:
        noise: Tensor = self._eps ** (2 / 3) * self.loss.abs()
        return noise

    def _begin(self, which: Tensor) -> None:
        by_size = is_badly_scaled(self.x, self.g) != (self._futile > 0)
        units, length, norm = first_step(self.x, self.g, self.loss, by_size)
        self._units = units.where(which[:, None], self._units)
        self._curvature.begin(which, length / norm)
        self._aim(which)

    def _aim(self, which: Tensor) -> None:
        d = -self._units * self._curvature.times(self._units * self.g)
        slope = vecdot(self.g, d)
        self._d = d.where(which[:, None], self._d)
        resolution = (self.x / d).abs().nan_to_num(math.inf).amin(dim=1) * self._eps
        self._search.begin(which, slope, resolution)
        self.code.masked_fill_(which & self.running & ~((slope < 0) & slope.isfinite()), _STALLED)

    def _try_steps(self) -> None:
        running = self.running
        x = (self.x + self._search.step[:, None] * self._d).where(running[:, None], self.x)
        loss, g = self._evaluate(x)
        self.n_eval += running
        g_max, x_max = _largest(g), _largest(x)
        change = (loss - self.loss).where((loss + g_max + x_max).isfinite(), math.nan)
        accepted, failed = self._search.judge(change, vecdot(g, self._d), self._noise())
        accepted &= running
        s, y = x - self.x, g - self.g
        self._learn(accepted, s / self._units, y * self._units)

        self.x, self.g = x.where(accepted[:, None], self.x), g.where(accepted[:, None], self.g)
        self.loss = loss.where(accepted, self.loss)
        self._reach = self._reach.maximum(x_max).where(accepted, self._reach)
        self.n_iter += accepted
        s_max = _largest(s)
        stalled = failed | (accepted & self._has_stalled(accepted, g_max, s_max, x_max))

        runaway = self._reach > self._first_size.clamp(min=1) / self._eps**2
        runaway |= self.loss < -self._first_loss.abs().clamp(min=1) / self._eps**4
        plunging = failed & self._search.never_turned() & (change < -self.loss.abs())
        self._end(runaway | plunging, Status.UNBOUNDED)
        self._end(accepted & (g_max <= self._tolerance_grad), Status.GRADIENT_TOLERANCE)
        if tolerance := self._tolerance_change:
            small = (s_max <= tolerance) | (change.abs() < tolerance)
            self._end(accepted & small, Status.CHANGE_TOLERANCE)
        self.code.masked_fill_(stalled & self.running, _STALLED)
        self._end(self.n_iter >= self._max_iter, Status.MAX_ITER)
        self._aim(accepted)

    def _learn(self, accepted: Tensor, s: Tensor, y: Tensor) -> None:
        # Dividing both by √yᵀs leaves the update as it is, and keeps it within range.
        unit = vecdot(y, s).rsqrt()[:, None]
        s, y = s * unit, y * unit
        safe = accepted & (vecdot(s, s) + vecdot(y, y)).isfinite()
        self._curvature.update(safe, s.where(safe[:, None], 0.0), y.where(safe[:, None], 0.0))

    def _has_stalled(self, accepted: Tensor, g_max: Tensor, s_max: Tensor, x_max: Tensor) -> Tensor:
        eps = self._eps
        lower = accepted & (self.loss < self._best_loss - 4 * eps * self.loss.abs())
        gained = lower | (g_max < 0.9 * self._best_gradient)
        self._best_loss = self.loss.where(lower, self._best_loss)
        self._best_gradient = g_max.where(accepted & gained, self._best_gradient)
        self._idle = (self._idle + accepted).masked_fill_(accepted & gained, 0)
        vanished = (self.loss.abs() <= eps**2 * self._first_loss.abs()) & (self._futile == 0)
        stalled: Tensor = (self._idle >= _PATIENCE + self.n_iter // 10) | (
            s_max <= eps * self._extent().where(vanished, 4 * x_max * ~gained)
        )
        return stalled

    def _after_stall(self) -> None:
        self._settle(self.code == _STALLED, self._eps**0.75)
        stalled = self.code == _STALLED
        gained = self.loss < self._stall_loss - self._noise()
        self._futile = (self._futile + 1).masked_fill_(gained, 0).where(stalled, self._futile)
        self._stall_loss = self._stall_loss.minimum(self.loss)
        spent = stalled & (self._futile >= 2)
        self._settle(spent, self._eps ** (1 / 3))
        self.code.masked_fill_(spent & (self.code == _STALLED), Status.SEARCH_FAILED.value)
        again = stalled & ~spent
        self.code.masked_fill_(again, _RUNNING)
        self._idle.masked_fill_(again, 0)
        self._end(self.n_iter >= self._max_iter, Status.MAX_ITER)
        self._begin(again)

    def _settle(self, which: Tensor, distance: float) -> None:
        """End the chosen problems that pass the probe of `stopping.stationarity`."""
        if not bool(which.any()):
            return
        sizes = magnitudes(self.x, self._extent()[:, None], self._eps)
        pull = sizes * self.g
        strongest = _largest(pull)
        shift = -sizes * (pull / strongest[:, None])
        _, g = self._evaluate((self.x + distance * shift).where(which[:, None], self.x))
        self.n_eval += which
        stationary = (strongest <= distance**1.5 * self.loss.abs()) | (vecdot(g, shift) >= 0)
        self.code.masked_fill_(which & stationary, Status.PRECISION_LIMIT.value)
