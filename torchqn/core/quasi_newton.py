"""The part of a quasi-Newton iteration that line searches and trust regions share.

`QuasiNewtonMethod.iterate` is the common path: it starts the curvature if need be, asks a subclass
for a step, and accepts it. For `LBFGS` that subclass is `line_search.LineSearch`.

`QuasiNewtonMethod.examine` is the rare path, taken when progress has stalled. It ends the run with
a status, or restarts the curvature. The test of a minimum itself is in `torchqn.optimality`.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from torch import Tensor

from torchqn.core.curvature import Curvature
from torchqn.core.errors import CallPurpose, OutOfEvaluationsError
from torchqn.core.faults import Inspector
from torchqn.core.loop import RUNNING, Method, Monitor, Progress
from torchqn.core.objective import Objective
from torchqn.core.options import Options
from torchqn.core.ray import Ray
from torchqn.core.result import Status
from torchqn.core.rowwise import PerProblem
from torchqn.core.start import InitialMatrix, choose_start, parse_h0
from torchqn.core.state import SolverState
from torchqn.core.vectors import Move, Point

_CurvatureT = TypeVar("_CurvatureT", bound=Curvature, covariant=True)

# On a network, examinations may take this many calls, and this many more for each iteration. The
# searches near a floor take about one and a half, which makes two in all.
_FREE_EXAMINATION_CALLS = 100
_EXAMINATION_CALLS_PER_ITERATION = 0.25

# A closure that rounds coarsely is restarted if it has gained this many times its noise since the
# last stall. The margin separates a true gain from a lucky rounding.
_GAIN_OVER_NOISE = 10

_NEWEST_STEP_WEIGHT = 0.3  # in the running mean `SolverState.stride`


class Judgement(NamedTuple):
    """What the examination of a point has found.

    Attributes:
        code: The value of the `Status` that ends the run, or `RUNNING`.
        move: A step to a lower point, if one was found.
        start: The H₀ with which to restart, if one was measured.
    """

    code: int
    move: Move | None
    start: InitialMatrix | None


class Services(NamedTuple):
    """The two rare jobs that a method leaves to code outside the core.

    Attributes:
        examine: `optimality.examine_point`, which judges a point at which progress has stalled.
        invert_hessian: `curvature.invert_hessian`, which serves h0="hessian".
    """

    examine: Callable[[Objective, Point, Monitor, float], Judgement]
    invert_hessian: Callable[[Objective, Point], Tensor | None]


class QuasiNewtonMethod(Method, Generic[_CurvatureT]):
    """A quasi-Newton method for one problem. A subclass supplies `_begin` and `_step`.

    It lives for one call of `step` or `solve`. What must last longer is in the `SolverState`.

    A budget is the number of calls of the closure, counted from the start of the call, at which
    something must stop. There is one for the run, one for searches and one for examinations.

    Attributes:
        point: The last accepted point.
        move: The latest accepted step, until the next iteration reuses its memory.
        move_calls: The calls of the closure that this step took.
        inspector: Looks for faults in the closure.
    """

    def __init__(
        self,
        objective: Objective,
        curvature: _CurvatureT,
        options: Options,
        state: SolverState,
        point: Point,
        services: Services,
    ) -> None:
        self.objective = objective
        self._curvature = curvature
        self._options = options
        self._state = state
        self._services = services
        self.inspector = Inspector(objective, options, state)

        self.eps = objective.finfo.eps
        self.coarse_eps = objective.eps
        self.zero_gradient = objective.finfo.tiny
        self.largest = objective.flat.largest
        self.sign = objective.sign

        self.move: Move | None = None
        self.move_calls = 0
        self._calls_before_move = 0
        self._has_moved = False
        self._try_other_scaling = False  # at the next restart, since the last one gained nothing
        self._examination_budget = math.inf
        self._start_at(point)

    @abstractmethod
    def _begin(self, start: InitialMatrix, point: Point) -> None:
        """Start the curvature anew from this H₀."""

    @abstractmethod
    def _step(self, is_last: bool) -> Move | None:
        """Find the next point and update the curvature. Return None if no step is acceptable."""

    def sizes(self) -> tuple[float, float, float]:
        return self.point.loss, self.point.g_max, self.point.x_max

    @property
    def needs_examination(self) -> bool:
        return bool(self.monitor.stalled or self.monitor.is_due_for_review)

    @property
    def calls_left(self) -> float:
        return self._budget - self.objective.closure.calls

    # An ordinary iteration.

    def iterate(self, is_last: PerProblem) -> Progress:
        """Take one step from `point`, or report a stall if no step is acceptable."""
        closure = self.objective.closure
        self._calls_before_move = closure.calls
        self.inspector.inspect_if_due(self.point, spare_calls=1)
        if self.monitor.drifts:
            # So little is left to gain that an error at a trial must not cost the user a result.
            self.objective.trial = CallPurpose.PROBE
        if self.move is not None:
            self.objective.recycle(self.move)
            self.move = None

        if not (self._curvature.ready and self._curvature.carries_over):
            self._begin_curvature(self._choose_initial_matrix(), self.point)
            if not self._has_moved:  # a Hessian by differences must leave the step its search
                self._search_budget += closure.calls - self._calls_before_move

        try:
            move = self._step(bool(is_last))
        except OutOfEvaluationsError:
            return Progress(code=Status.MAX_EVAL.value)
        if move is None:
            return Progress(stalled=True)
        return self._accept(move)

    def _ray(self, d: Tensor, slope: float | Tensor) -> Ray:
        """Return the loss along the direction d from `point`, where its slope is gᵀd."""
        misfits = self._state.misfit_record
        search = self._options.line_search_fn
        return Ray(self.objective, self.point, d, slope, self._search_budget, misfits, search)

    def _accept(self, move: Move) -> Progress:
        """Make the end of this step the current point, and count the iteration."""
        self.move = move
        self.point = move.end
        self._has_moved = True
        self.move_calls = self.objective.closure.calls - self._calls_before_move

        state = self._state
        state.counts.n_iter += 1
        state.prev_loss = self.sign * move.start.loss
        if move.s_max > 0 and move.end.loss < move.start.loss:
            if state.stride == math.inf:
                state.stride = move.s_max
            else:
                growth = (move.s_max / state.stride) ** _NEWEST_STEP_WEIGHT
                state.stride = float(state.stride * growth)
        state.misfit_record.note_move(move, float(self.monitor.extent), self.coarse_eps)
        return Progress(True, move.s_max)

    # The start of a run, and of the curvature.

    def _start_at(self, point: Point) -> None:
        """Take up the last step's record if it applies at this point, and set the budgets."""
        state = self._state
        options = self._options
        if state.monitor is None or not self._is_same_problem(state.monitor, point):
            state.monitor = Monitor.at(point.loss, point.g_max, point.x_max)
            state.misfit_record = state.misfit_record.for_new_loss(point.loss)
        self.monitor = state.monitor
        self.point = point
        state.prev_loss = self.sign * point.loss

        if self.monitor.stalled and not options.one_step:
            self.monitor.verdict = RUNNING  # `solve` examines a stall that a `step` passed over
        if self._curvature.is_factored and not self._may_use_factors():
            self._curvature.ready = False  # bounds or another `h0` have been given since

        self._budget = options.evaluation_budget
        if state.edited:  # the closure changes the parameters, so a restart would not hold
            self._budget = options.modest_budget
            self._examination_budget = self._budget
        self._search_budget = self._budget

    def restart_after_edit(self) -> None:
        """Discard all that was learnt, because the closure was seen to change the parameters."""
        self._state.edited = True
        self._state.monitor = None
        self._curvature.ready = False
        self.objective.move_to(self.point.x)
        self._start_at(self.objective.start())

    def _is_same_problem(self, monitor: Monitor, point: Point) -> bool:
        """Return whether the record is of this loss, and ends at this point.

        A verdict outlasts a change in the last digits only if the closure is seen to vary so.
        """
        if not monitor.continues_at(point.loss, point.g_max, point.x_max, self.coarse_eps):
            return False
        is_identical = point.loss == monitor.loss and point.g_max == monitor.g_max
        if monitor.verdict == RUNNING or is_identical:
            return True
        state = self._state
        state.varies = state.varies or self.objective.varies_at(point)
        return state.varies

    def _choose_initial_matrix(self) -> InitialMatrix:
        """Return the H₀ that the `h0` option asks for at `point`."""
        options = self._options
        h0 = parse_h0(options.h0)
        other_scaling = self._try_other_scaling
        self._try_other_scaling = False
        if options.starts_from_hessian:
            if not (other_scaling or options.is_matrix_free):
                inverse = self._services.invert_hessian(self.objective, self.point)
                if inverse is not None:
                    return InitialMatrix(inverse, 1.0, adaptive=False)
            h0 = "auto"
        has_search = options.line_search_fn is not None
        return choose_start(
            h0, self.point, self.objective.space, has_search=has_search, other_scaling=other_scaling
        )

    def _begin_curvature(self, start: InitialMatrix, point: Point) -> None:
        """Start the curvature from H₀, and let it learn Kronecker factors where they may serve."""
        if start.adaptive and self._may_use_factors():
            layout = self.objective.flat.layout
            start = start._replace(
                layout=layout,
                forced=self._options.forces_factors,
                may_self_scale=self._options.allows_self_scaling(layout),
            )
        self._begin(start, point)

    def _may_use_factors(self) -> bool:
        """Return whether the options and the absence of bounds allow Kronecker factors in H₀."""
        objective = self.objective
        return objective.box is None and self._options.learns_factors(objective.flat.layout)

    # A stall, or the review of a long run.

    def examine(self) -> Progress:
        """Decide whether the run ends at `point`, and if it does not, how it goes on.

        The loop calls this at a stall, at a drift outwards, and when a review is due. Each of the
        first four steps may settle the matter without the costly test of the fifth.
        """
        monitor = self.monitor
        options = self._options
        self._calls_before_move = self.objective.closure.calls
        is_stuck = monitor.stalled and not monitor.drifting

        # 1. A review concerns only a run that crawls, and whose scaling is ours to choose.
        if not (monitor.stalled or (monitor.is_crawling and options.may_choose_h0)):
            monitor.schedule_next_review()
            return Progress()
        self.inspector.inspect_if_due(self.point, spare_calls=0)

        # 2. A loss that is about to change is not worth a verdict.
        if is_stuck and options.ends_at_stall:
            return Progress(code=Status.SEARCH_FAILED.value)

        # 3. The test of a minimum does not hold on a faulty closure.
        if self._state.misfit_record.fault is not None:
            return self._judge_with_faulty_closure()

        # 4. A network that has had its share of examinations gets only a restart while it gains.
        # Once it does not, `step` ends without a test, and `solve` goes on to one.
        if is_stuck and self._has_used_up_examinations():
            if monitor.has_gained(self.point.loss, math.inf, self.coarse_eps):
                monitor.stall_loss = self.point.loss
                monitor.clear_stall()
                self._restart()
                return Progress()
            if options.one_step:
                monitor.verdict = Status.SEARCH_FAILED.value  # it stays stalled, for a `solve`
                return Progress(code=monitor.verdict)

        # 5. Test the point, and act on the outcome.
        try:
            judgement = self._test_point()
        except OutOfEvaluationsError:
            return Progress(code=Status.MAX_EVAL.value)
        return self._apply_judgement(judgement, bool(is_stuck))

    def _judge_with_faulty_closure(self) -> Progress:
        """Restart a closure that only rounds for as long as that gains, and otherwise end the run.

        The status is `SEARCH_FAILED`, which `Inspector.explain` later makes precise.
        """
        monitor = self.monitor
        if not monitor.stalled:
            monitor.schedule_next_review()
            return Progress()
        was_drifting = monitor.drifting
        monitor.clear_stall()
        if was_drifting:
            return Progress()

        misfits = self._state.misfit_record
        has_gained = self.point.loss < monitor.stall_loss - _GAIN_OVER_NOISE * misfits.noise
        monitor.stall_loss = min(monitor.stall_loss, self.point.loss)
        if misfits.is_rounding and has_gained and self._state.curvature is not None:
            self._restart()
            return Progress()
        monitor.verdict = Status.SEARCH_FAILED.value
        return Progress(code=monitor.verdict)

    def _has_used_up_examinations(self) -> bool:
        """Return whether this is a network whose examinations have had their share of the calls.

        One examination costs a hundred calls or more, and a network near its floor stalls often.
        """
        monitor = self.monitor
        allowance = _FREE_EXAMINATION_CALLS + _EXAMINATION_CALLS_PER_ITERATION * monitor.iterations
        return bool(self.objective.flat.layout.layered and monitor.examination_calls > allowance)

    def _test_point(self) -> Judgement:
        """Test whether `point` is a minimum; or at a review, try another scaling there."""
        # A step that has not moved may exceed its budget, or no step would ever judge the point.
        budget = min(self._examination_budget, self._budget if self._has_moved else math.inf)
        try:
            return self._services.examine(self.objective, self.point, self.monitor, budget)
        finally:
            self.monitor.examination_calls += self.objective.closure.calls - self._calls_before_move

    def _apply_judgement(self, judgement: Judgement, was_stuck: bool) -> Progress:
        """Record the verdict, restart the curvature if it has failed, and take any step found."""
        code, move, start = judgement
        monitor = self.monitor
        if monitor.stalled:
            monitor.clear_stall()
            monitor.verdict = code
            has_failed = bool(monitor.failed_restarts > 0)
            last_restart_failed = was_stuck and code == RUNNING and has_failed
            self._try_other_scaling = last_restart_failed and start is None
        else:
            monitor.schedule_next_review()

        if (was_stuck or move is not None) and code != Status.PRECISION_LIMIT.value:
            self._restart()
            if start is not None and code == RUNNING and self._curvature.carries_over:
                self._begin_curvature(start, self.point if move is None else move.end)

        if move is None:
            return Progress(code=code)
        return self._accept(move)._replace(code=code)

    def _restart(self) -> None:
        """Discard the curvature, which the next iteration then starts anew."""
        self._state.counts.n_restarts += 1
        self._curvature.ready = False
