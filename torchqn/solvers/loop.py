"""The one loop. It joins an objective to a stepper, and decides when to stop.

When progress stalls, a probe looks at the point. A stationary point ends the run. Otherwise
the curvature is to blame and starts anew, with each of two scalings. If neither helps, a
coarser probe decides between a minimum that rounding has blurred and a failure.
"""

import math
from collections.abc import Callable

import torch
from torch.linalg import vector_norm

from torchqn.curvature.h0 import parse_h0
from torchqn.curvature.interface import Curvature
from torchqn.curvature.start import Start, choose_start
from torchqn.device.space import Move, Point
from torchqn.objective.hessian import hessian, positive_inverse
from torchqn.objective.loss import Objective
from torchqn.result import Iteration, Status
from torchqn.solvers.options import Options
from torchqn.solvers.state import Counts
from torchqn.solvers.steppers import Stepper
from torchqn.stopping.progress import Monitor
from torchqn.stopping.stationarity import is_repeatable, is_stationary

_PROBE_EVALUATIONS = 3


class Loop:
    """One call of `step` or `solve`. `point` is always the last accepted point."""

    def __init__(
        self,
        objective: Objective,
        stepper: Stepper[Curvature],
        options: Options,
        counts: Counts,
        monitor: Monitor,
        point: Point,
    ) -> None:
        self._objective = objective
        self._stepper = stepper
        self._options = options
        self._counts = counts
        self._monitor = monitor
        self._finfo = objective.finfo
        self._other_scaling = False
        self.point = point
        self.n_iter = 0

    def run(self, notify: Callable[[Iteration], bool] | None) -> Status:
        """Iterate until there is a reason to stop. `notify` may give one, by returning True."""
        if self._gradient_is_small():
            return Status.GRADIENT_TOLERANCE
        if self._monitor.settled:
            return Status.PRECISION_LIMIT
        max_iter = self._options.max_iter if self._options.lr > 0 else 0
        while self.n_iter < max_iter:
            status = self._iterate(notify)
            if status is not None:
                return status
            if self._spent() and self.n_iter < max_iter:
                return Status.MAX_EVAL
        return Status.MAX_ITER

    def _iterate(self, notify: Callable[[Iteration], bool] | None) -> Status | None:
        objective, curvature = self._objective, self._stepper.curvature
        calls = objective.closure.calls
        if not (curvature.ready and curvature.lasting):
            self._stepper.begin(self._choose_start(), self.point)
            if not self.n_iter:
                # A Hessian by differences must not leave the step without a search.
                self._stepper.max_eval += objective.closure.calls - calls
        move = self._stepper.advance(self.point)
        if move is None:
            return Status.MAX_EVAL if self._stepper.cut_short else self._after_stall()

        self.point = move.end
        self.n_iter += 1
        self._counts.n_iter += 1
        stalled = self._monitor.record(move, self._finfo.eps, objective.noise(move.end.loss))
        stop = False
        if notify is not None:
            objective.settle(move.end)
            stop = notify(self._describe(move, objective.closure.calls - calls))
        stop = objective.ranks.any(stop, objective.space.device)
        status = self._verdict(move)
        if status is None and stop:
            return Status.STOPPED
        return self._after_stall() if status is None and stalled else status

    def _verdict(self, move: Move) -> Status | None:
        monitor, tolerance = self._monitor, self._options.tolerance_change
        if monitor.has_run_away(self._finfo.eps, self._objective.flat.largest):
            return Status.UNBOUNDED if monitor.loss < monitor.first_loss else Status.SEARCH_FAILED
        if self._gradient_is_small():
            return Status.GRADIENT_TOLERANCE
        gain = abs(move.end.loss - move.start.loss)
        if tolerance and (move.s_max <= tolerance or gain < tolerance):
            return Status.CHANGE_TOLERANCE
        return None

    def _after_stall(self) -> Status | None:
        objective, monitor, point = self._objective, self._monitor, self.point
        if self.n_iter and self._spent(reserve=_PROBE_EVALUATIONS):
            return Status.MAX_EVAL
        if not is_repeatable(objective, point, monitor.extent):
            return self._give_up()
        if not is_stationary(objective, point, monitor.extent, strict=True):
            if monitor.allows_restart(self._finfo.eps, objective.noise(point.loss)):
                self._restart(other_scaling=monitor.futile_restarts > 0)
                return None
            if not is_stationary(objective, point, monitor.extent, strict=False):
                return self._give_up()
        monitor.settled = True
        return Status.PRECISION_LIMIT

    def _give_up(self) -> Status:
        self._restart(other_scaling=False)
        plunged = self._monitor.has_plunged(self._finfo.eps)
        return Status.UNBOUNDED if plunged else Status.SEARCH_FAILED

    def _restart(self, other_scaling: bool) -> None:
        self._stepper.curvature.ready = False
        self._other_scaling = other_scaling
        self._counts.n_restarts += 1

    def _choose_start(self) -> Start:
        objective, h0 = self._objective, parse_h0(self._options.h0)
        other_scaling, self._other_scaling = self._other_scaling, False
        if self._options.starts_from_hessian:
            if not other_scaling:
                inverse = positive_inverse(hessian(objective, self.point, self._monitor.extent))
                if inverse is not None:
                    return Start(inverse, 1.0, adaptive=False)
            h0 = "auto"
        searched = self._options.line_search_fn is not None
        return choose_start(
            h0, self.point, objective.space, searched=searched, other_scaling=other_scaling
        )

    def _gradient_is_small(self) -> bool:
        return self.point.g_max <= max(self._options.tolerance_grad or 0.0, self._finfo.tiny)

    def _spent(self, reserve: int = 1) -> bool:
        return self._objective.closure.calls + reserve > self._options.evaluation_budget

    def _describe(self, move: Move, n_eval: int) -> Iteration:
        start, end, counts = move.start, move.end, self._counts
        unit = max(start.g_max, end.g_max)
        s, y = end.x - start.x, (end.grad - start.grad) / unit
        # Not read through the ranks: a hook may be attached on only some of them.
        norms = [vector_norm(end.g / unit), vector_norm(s), vector_norm(y), y @ s]
        g_norm, s_norm, y_norm, ys = torch.stack(norms).tolist()
        return Iteration(
            n_iter=counts.n_iter,
            loss=end.loss,
            grad_norm=g_norm * unit,
            step_size=move.step,
            step_length=s_norm,
            n_eval=n_eval,
            ys=ys * unit,
            curvature=ys * unit / s_norm / s_norm if s_norm else math.nan,
            scale=ys / unit / y_norm / y_norm if y_norm else math.nan,
            n_skipped=counts.n_skipped,
            n_restarts=counts.n_restarts,
        )
