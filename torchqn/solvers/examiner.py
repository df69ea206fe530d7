"""Puts one problem to the tests of `stopping`, which take a batch, as a batch of one."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchqn.curvature.start import Start
from torchqn.device.space import Move, Point
from torchqn.objective.loss import Objective
from torchqn.result import Status
from torchqn.stopping.neighbourhood import Problem, Rows
from torchqn.stopping.progress import RUNNING, Monitor
from torchqn.stopping.verdict import Restart, Verdict

Test: TypeAlias = Callable[[Problem, Rows, Monitor, Tensor], Verdict]


class OutOfEvaluationsError(Exception):
    """`max_eval` ended a test. The next step begins it again."""


class Finding(NamedTuple):
    status: Status | None = None
    move: Move | None = None
    start: Start | None = None


class Examiner:
    def __init__(self, objective: Objective, point: Point, monitor: Monitor, budget: float) -> None:
        self._objective, self._point, self._monitor = objective, point, monitor
        self._budget = budget

    def ask(self, test: Test) -> Finding:
        objective, point, read = self._objective, self._point, self._objective.ranks.read
        problem = Problem(self._evaluate, objective.eps, objective.box, objective.ranks)
        centre = Rows(point.x[None], point.x.new_full((1,), point.loss), point.grad[None])
        try:
            verdict = test(problem, centre, self._monitor, point.x.new_ones(1, dtype=torch.bool))
        finally:
            for name, value in vars(self._monitor).items():
                if isinstance(value, Tensor):
                    setattr(self._monitor, name, read(value)[0])
        code, moved, known = read(torch.cat([verdict.code, verdict.moved, verdict.restart.known]))
        return Finding(
            None if code == RUNNING else Status(code),
            self._move_to(verdict.point) if moved else None,
            self._start_from(verdict.restart) if known else None,
        )

    def _evaluate(self, rows: Tensor, _which: Tensor) -> tuple[Tensor, Tensor]:
        if self._objective.closure.calls >= self._budget:
            raise OutOfEvaluationsError
        loss, gradient = self._objective.evaluate(rows[0])
        return loss.detach()[None], gradient[None]

    def _move_to(self, rows: Rows) -> Move | None:
        x, loss, gradient = (values[0] for values in rows)
        length = (x - self._point.x).abs().max()
        end, (s_max,) = self._objective.measure(x, loss, gradient, length)
        return Move(self._point, end, 1.0, s_max) if end.finite else None

    def _start_from(self, restart: Restart) -> Start | None:
        finfo, dtype = self._objective.finfo, self._point.x.dtype
        units = restart.shape(dtype)[0]
        (largest,) = self._objective.ranks.scalars(restart.units.max())
        if not finfo.tiny < largest * largest < finfo.max:
            return None
        if restart.matrix is None:
            return Start(units.square(), largest * largest, adaptive=True)
        matrix = restart.definite_matrix(dtype)[0] * units * units[:, None]
        return Start(matrix, largest * largest, adaptive=False)
