"""What a run does about a faulty closure: when it looks for the fault, and how it then ends."""

import math

import torch

from torchqn.core.loop import RUNNING, Monitor
from torchqn.core.objective import Objective
from torchqn.core.options import Options
from torchqn.core.result import INTERRUPTIONS, Status
from torchqn.core.state import SolverState
from torchqn.core.vectors import Point

# Noise can end a run in these ways after a single misfit.
_SIGNS_OF_NOISE = (Status.CHANGE_TOLERANCE, Status.SEARCH_FAILED, Status.NON_SMOOTH)
_WORTH_A_RESTART = 10  # times the closure's noise, gained since the last stall
_FLOAT32_EPS = torch.finfo(torch.float32).eps
_FLOAT16_BITS = 11  # of precision; bfloat16 has fewer

_DIVERGED = (
    "Fixed steps have diverged: the run has come to rest at a loss above the one that it began "
    "with. Lower lr, or use a line search, which needs a gradient that is not clipped."
)
_FLOAT32_FLOOR = (
    "Converged: no step could gain more than the rounding of float32. A loss that is near zero "
    "would go further in float64: cast the model and the data with double(), and run again."
)


class Inspector:
    """Acts on the `Roughness` that the searches of one run record."""

    def __init__(self, objective: Objective, options: Options, state: SolverState) -> None:
        self._objective = objective
        self._options = options
        self._state = state

    def inspect_if_due(self, at: Point, spare_calls: int) -> None:
        if self._state.roughness.is_due:
            self._inspect(at, spare_calls)

    def _inspect(self, at: Point, spare_calls: int) -> bool:
        """Look for a fault. False if `max_eval` has no room for that beside the spare calls."""
        options = self._options
        if not options.inspects_closure or options.line_search_fn is None:
            return True
        calls = options.evaluation_budget - self._objective.closure.calls - spare_calls
        if calls > 0:
            self._state.roughness.inspect(self._objective, at, calls)
        return calls > 0

    def judge_stall(self, at: Point, monitor: Monitor) -> int:
        """Stand in for the test of a minimum, which does not hold on a faulty closure.

        A closure that only rounds is restarted for as long as that gains. Returns the code of a
        status, which `explain` makes precise, or `RUNNING`.
        """
        state = self._state
        if not monitor.stalled:
            monitor.put_off_review()
            return RUNNING
        could_go_on = monitor.drifting
        monitor.go_on()
        if could_go_on:
            return RUNNING
        has_gained = at.loss < monitor.stall_loss - _WORTH_A_RESTART * state.roughness.noise
        monitor.stall_loss = min(monitor.stall_loss, at.loss)
        if state.roughness.is_rounding and has_gained and state.curvature is not None:
            state.counts.n_restarts += 1
            state.curvature.ready = False
            return RUNNING
        monitor.verdict = Status.SEARCH_FAILED.value
        return Status.SEARCH_FAILED.value

    def explain(self, status: Status, at: Point) -> tuple[Status, str | None]:
        """Correct the status with which a run ended for any fault of the closure, and name that.

        Noise can meet a tolerance by chance, and half precision can round a gradient to zero.
        """
        roughness = self._state.roughness
        if status.success and roughness.is_above_start and self._options.line_search_fn is None:
            return Status.SEARCH_FAILED, _DIVERGED
        if status not in INTERRUPTIONS and roughness.fault is None:
            may_be_noise = roughness.is_unexplained and status in _SIGNS_OF_NOISE
            is_new_success = status.success and not roughness.was_inspected
            may_be_rounded = is_new_success and self._looks_like_half_precision(at)
            is_doubtful = roughness.is_due or may_be_noise or may_be_rounded
            if is_doubtful and not self._inspect(at, spare_calls=0):
                return Status.MAX_EVAL, None
        fault = roughness.fault
        self._state.found_fault = fault or self._state.found_fault
        if fault is None and status is Status.PRECISION_LIMIT and self._is_float32_network:
            return status, _FLOAT32_FLOOR
        if fault is None or status in INTERRUPTIONS:
            return status, None
        if not fault.is_rounding:
            return Status.SEARCH_FAILED, fault.value
        if status is Status.UNBOUNDED or self._has_met_tolerance(status, at):
            return status, None
        return Status.NOISE_LIMIT, fault.value

    @property
    def _is_float32_network(self) -> bool:
        flat = self._objective.flat
        return flat.layout.layered and flat.eps == _FLOAT32_EPS

    def _has_met_tolerance(self, status: Status, at: Point) -> bool:
        """Whether a tolerance has ended the run which the closure's rounding cannot have met."""
        if status is Status.GRADIENT_TOLERANCE:
            return at.g_max > 0
        options = self._options
        tolerance = max(options.tolerance_change, options.tolerance_relative * abs(at.loss))
        return status is Status.CHANGE_TOLERANCE and tolerance > self._state.roughness.closure_noise

    def _looks_like_half_precision(self, at: Point) -> bool:
        """Whether float32 weights have a loss in half precision, or a gradient with as few digits.

        Such a run can stall without any misfit. Its gradient may even have been rounded to zero.
        """
        objective = self._objective
        if objective.flat.eps != _FLOAT32_EPS:
            return False
        if objective.eps > _FLOAT32_EPS:
            return True
        has_matrix = any(parameter.ndim > 1 for parameter in objective.flat.parameters)
        has_few_digits = math.ldexp(math.frexp(at.g_max)[0], _FLOAT16_BITS).is_integer()
        return has_matrix and has_few_digits and at.loss != 0 and objective.box is None
