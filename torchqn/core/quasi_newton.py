"""What the quasi-Newton methods for one problem share: the start and the restarts.

A loss that changes between steps, as it does with a new batch or with redrawn points.

What was learnt on the last loss may not hold on this one, and a trial that lands far out does
harm even if it is rejected: a BatchNorm layer keeps its statistics.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from torch import Tensor

from torchqn.core.curvature import Curvature
from torchqn.core.errors import CallPurpose
from torchqn.core.inspector import Inspector
from torchqn.core.loop import RUNNING, Method, Monitor, Progress
from torchqn.core.objective import Objective
from torchqn.core.options import Options
from torchqn.core.ray import Ray
from torchqn.core.result import Status
from torchqn.core.start import InitialMatrix, choose_start, parse_h0
from torchqn.core.state import SolverState
from torchqn.core.vectors import Move, Point

_NEWEST_WEIGHT = 0.3


def is_overfitted(predicted: float, loss: float) -> bool:
    """Whether old curvature predicts a reduction of more than the whole loss.

    A batch that has been fitted closely is flat, and teaches steps far too long for the next.
    """
    return predicted > abs(loss)


def next_stride(stride: float, move: Move) -> float:
    """A running geometric mean of the steps that worked."""
    if not (move.s_max > 0 and move.end.loss < move.start.loss):
        return stride
    if stride == math.inf:
        return move.s_max
    return float(stride * (move.s_max / stride) ** _NEWEST_WEIGHT)


Kind = TypeVar("Kind", bound=Curvature, covariant=True)

# On a network, examinations may take this many calls, and this many more for each iteration. The
# searches near a floor take about one and a half, which makes two in all.
_FREE_EXAMINATION_CALLS = 100
_EXAMINATION_SHARE = 0.25


class OutOfEvaluationsError(Exception):
    """`max_eval` has ended a search or an examination. The next step begins it again."""


class Judgement(NamedTuple):
    """What the examination of a point has found."""

    code: int  # of the `Status` that ends the run, or `RUNNING`
    move: Move | None  # to a lower point
    start: InitialMatrix | None  # with which to restart


class Services(NamedTuple):
    """The two rare jobs that a method leaves to code outside the core.

    Attributes:
        examine: `optimality.examine_point`, which judges a point at which progress has stalled.
        invert_hessian: `curvature.invert_hessian`, which serves h0="hessian".
    """

    examine: Callable[[Objective, Point, Monitor, float], Judgement]
    invert_hessian: Callable[[Objective, Point], Tensor | None]


class QuasiNewtonMethod(Method, Generic[Kind]):
    """Lives for one call of `step` or `solve`. `point` is always the last accepted point."""

    def __init__(
        self,
        objective: Objective,
        curvature: Kind,
        options: Options,
        state: SolverState,
        at: Point,
        services: Services,
    ) -> None:
        self._services = services
        self.objective, self._curvature = objective, curvature
        self._options, self._state = options, state
        self.eps, self.zero_gradient = objective.finfo.eps, objective.finfo.tiny
        self.coarse_eps, self.largest = objective.eps, objective.flat.largest
        self.sign = objective.sign
        self.inspector = Inspector(objective, options, state)
        self.move: Move | None = None  # the latest
        self.move_calls = self._earlier_calls = 0  # of the closure: for that move, and before it
        self._has_moved = self._other_scaling = False
        self._examination_budget = math.inf
        self.start_at(at)

    @abstractmethod
    def _begin(self, start: InitialMatrix, point: Point) -> None:
        """Start the curvature anew."""

    @abstractmethod
    def _step(self, is_last: bool) -> Move | None:
        """Find the next point and teach the curvature. None if no step is acceptable."""

    def start_at(self, point: Point) -> None:
        state, options = self._state, self._options
        if state.monitor is None or not self._continues(state.monitor, point):
            state.monitor = Monitor.at(point.loss, point.g_max, point.x_max)
            state.roughness = state.roughness.for_new_loss(point.loss)
        self.monitor, self.point = state.monitor, point
        if self.monitor.stalled and not options.one_step:
            self.monitor.verdict = RUNNING  # a step has passed over this stall
        if self._curvature.is_factored and not self._may_factor():
            self._curvature.ready = False  # bounds or another `h0` have been given since
        state.prev_loss = self.sign * point.loss
        self._budget = self._search_budget = options.evaluation_budget
        if state.edited:  # a restart would not hold
            self._budget = self._search_budget = self._examination_budget = options.modest_budget

    def start_again(self) -> None:
        """The closure has been seen to change the parameters, so nothing learnt holds."""
        self._state.edited, self._state.monitor, self._curvature.ready = True, None, False
        self.objective.move_to(self.point.x)
        self.start_at(self.objective.start())

    def _continues(self, monitor: Monitor, point: Point) -> bool:
        """A verdict outlasts a change in the last digits only if the closure is seen to vary so."""
        if not monitor.continues_at(point.loss, point.g_max, point.x_max, self.coarse_eps):
            return False
        if monitor.verdict == RUNNING or monitor.is_exactly_at(point.loss, point.g_max):
            return True
        state = self._state
        state.varies = state.varies or self.objective.varies_at(point)
        return state.varies

    def sizes(self) -> tuple[float, float, float]:
        return self.point.loss, self.point.g_max, self.point.x_max

    @property
    def is_due(self) -> bool:
        return bool(self.monitor.stalled or self.monitor.is_due_for_review)

    @property
    def calls_left(self) -> float:
        return self._budget - self.objective.closure.calls

    def iterate(self, is_last: bool) -> Progress:
        closure, curvature = self.objective.closure, self._curvature
        self._earlier_calls = closure.calls
        self.inspector.inspect_if_due(self.point, spare_calls=1)
        if self.monitor.drifts:  # what is left to gain is ours to want, and not worth an error
            self.objective.trial = CallPurpose.PROBE
        if self.move is not None:
            self.objective.recycle(self.move)
            self.move = None
        if not (curvature.ready and curvature.lasting):
            self._begin_from(self._choose_start(), self.point)
            if not self._has_moved:  # a Hessian by differences must leave the step its search
                self._search_budget += closure.calls - self._earlier_calls
        try:
            move = self._step(is_last)
        except OutOfEvaluationsError:
            return Progress(code=Status.MAX_EVAL.value)
        return Progress(stalled=True) if move is None else self._accept(move)

    def examine(self) -> Progress:
        monitor, stalled = self.monitor, self.monitor.stalled
        self._earlier_calls = self.objective.closure.calls
        if not (stalled or (monitor.is_crawling and self._options.leaves_scale_open)):
            monitor.put_off_review()
            return Progress()
        self.inspector.inspect_if_due(self.point, spare_calls=0)
        if stalled and self._options.ends_at_stall and not monitor.drifting:
            return Progress(code=Status.SEARCH_FAILED.value)
        if self._state.roughness.fault is not None:
            return Progress(code=self.inspector.judge_stall(self.point, monitor))
        if stalled and (report := self._pass_over_stall()):
            return report
        # A step that has not moved may exceed its budget, or no step would ever judge the point.
        budget = min(self._examination_budget, self._budget if self._has_moved else math.inf)
        try:
            code, move, start = self._services.examine(self.objective, self.point, monitor, budget)
        except OutOfEvaluationsError:
            return Progress(code=Status.MAX_EVAL.value)
        finally:
            monitor.examination_calls += self.objective.closure.calls - self._earlier_calls
        failed = stalled and not monitor.drifting
        if stalled:
            monitor.go_on()
            monitor.verdict = code
            futile = failed and code == RUNNING and monitor.futile_restarts > 0
            self._other_scaling = futile and not start
        else:
            monitor.put_off_review()
        if (failed or move is not None) and code != Status.PRECISION_LIMIT.value:
            self._state.counts.n_restarts += 1
            self._curvature.ready = False
            if start is not None and code == RUNNING and self._curvature.lasting:
                self._begin_from(start, move.end if move else self.point)
        return (Progress() if move is None else self._accept(move))._replace(code=code)

    def _pass_over_stall(self) -> Progress | None:
        """Deal with a network's stall without examining it, if examinations have had their share.

        One costs a hundred calls or more, and a network near its floor stalls often. A run that is
        still gaining only needs a restart. One that is not gets its verdict from `solve`, while
        `step` ends without one. Returns None if the point is to be examined after all.
        """
        monitor = self.monitor
        allowance = _FREE_EXAMINATION_CALLS + _EXAMINATION_SHARE * monitor.iterations
        is_spent = self.objective.flat.layout.layered and monitor.examination_calls > allowance
        if not is_spent or monitor.drifting:
            return None
        if monitor.has_gained(self.point.loss, math.inf, self.coarse_eps):
            monitor.stall_loss = self.point.loss
            self._state.counts.n_restarts += 1
            self._curvature.ready = False
            monitor.go_on()
            return Progress()
        if not self._options.one_step:
            return None
        monitor.verdict = Status.SEARCH_FAILED.value  # and it stays stalled, for a later `solve`
        return Progress(code=monitor.verdict)

    def _ray(self, d: Tensor, slope: float | Tensor) -> Ray:
        """The loss along a direction from the point."""
        roughness = self._state.roughness
        search = self._options.line_search_fn
        return Ray(self.objective, self.point, d, slope, self._search_budget, roughness, search)

    def _accept(self, move: Move) -> Progress:
        state, self.move, self.point, self._has_moved = self._state, move, move.end, True
        self.move_calls = self.objective.closure.calls - self._earlier_calls
        state.counts.n_iter += 1
        state.prev_loss = self.sign * move.start.loss
        state.stride = next_stride(state.stride, move)
        state.roughness.note_move(move, self.monitor.extent, self.coarse_eps)
        return Progress(True, move.s_max)

    def _begin_from(self, start: InitialMatrix, point: Point) -> None:
        if start.adaptive and self._may_factor():
            layout, forced = self.objective.flat.layout, self._options.forces_factors
            may_self_scale = self._options.allows_self_scaling(layout)
            start = start._replace(layout=layout, forced=forced, may_self_scale=may_self_scale)
        self._begin(start, point)

    def _may_factor(self) -> bool:
        objective = self.objective
        return objective.box is None and self._options.learns_factors(objective.flat.layout)

    def _choose_start(self) -> InitialMatrix:
        objective, h0 = self.objective, parse_h0(self._options.h0)
        other, self._other_scaling = self._other_scaling, False
        if self._options.starts_from_hessian:
            has_matrix = not (other or self._options.is_matrix_free)
            inverse = self._services.invert_hessian(objective, self.point) if has_matrix else None
            if inverse is not None:
                return InitialMatrix(inverse, 1.0, adaptive=False)
            h0 = "auto"
        searched = self._options.line_search_fn is not None
        return choose_start(h0, self.point, objective.space, searched=searched, other_scaling=other)
