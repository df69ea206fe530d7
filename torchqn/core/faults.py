"""Noticing that a closure's losses do not follow its gradients, and finding out why.

A trial of a search *misfits* if its loss has changed by more than the slopes at its two ends allow.
Three causes are common, and each has its own cure: the closure is not repeatable, it returns only
part of the loss that it differentiates, or it computes in fewer digits than its parameters have.

1. `MisfitRecord` counts the misfits, and estimates the noise of the loss from their sizes.
2. `Inspector` decides when they call for an inspection.
3. `find_fault` inspects: it calls the closure again, under a `_Watcher`, and names the `Fault`.
4. `Inspector.explain` corrects the status and the message with which the run ended.
"""

import math
import sys
from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass
from enum import Enum
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from torchqn.core.device import FLOAT32_EPS
from torchqn.core.errors import CallPurpose
from torchqn.core.objective import Objective
from torchqn.core.options import Options
from torchqn.core.result import INTERRUPTIONS, Status
from torchqn.core.vectors import Move, Point, loss_noise

# A search may step over a hill now and then, while noise gives misfits in nearly every trial.
_FIRST_INSPECTION = 3  # misfits
_INSPECTION_BACKOFF = 4  # so that a loss which is merely rough pays for few inspections
_NEWEST_MISFIT_WEIGHT = 0.3  # in the running geometric mean of their sizes
_NOISE_MARGIN = 2.0  # few misfits exceed this multiple of their mean
_CANCELLATION_DECAY = 0.98  # for each trial that fits, so that a small hill is soon forgotten
# No search finds a gain below this share of the noise. Larger ones do not show in the loss either,
# but the slopes find them.
_UNREACHABLE_SHARE = 0.01

# Noise can end a run in these ways after a single misfit.
_SIGNS_OF_NOISE = (Status.SEARCH_FAILED, Status.NON_SMOOTH)

_FLOAT16_BITS = 11  # of precision; bfloat16 has fewer
_HALF_DTYPES = (torch.bfloat16, torch.float16)

# The operations that torch may run in TF32 or bfloat16, grouped by the setting that rules them.
_PRODUCTS = {"linear", "matmul", "__matmul__", "mm", "bmm", "addmm", "baddbmm", "einsum"}
_PRODUCTS |= {"multi_head_attention_forward", "scaled_dot_product_attention"}
_CONVOLUTIONS = {f"conv{kind}{rank}d" for kind in ("", "_transpose") for rank in (1, 2, 3)}
_RECURRENT = {"lstm", "gru", "rnn_tanh", "rnn_relu"}

_NEEDS_FLOAT32 = 1 + 2**-13  # float32 holds this exactly, while TF32 and bfloat16 round it to 1
_TEST_WIDTH = 64  # smaller operations may not be sent to the units that round
_TEST_IMAGE_HEIGHT = 8  # makes square images of `_TEST_WIDTH` pixels
_SAME_LOSS = 1e-5  # the share by which a returned loss may differ from one that it was made from

_DIVERGED = (
    "Fixed steps have diverged: the run has come to rest at a loss above the one that it began "
    "with. Lower lr, or use a line search, which needs a gradient that is not clipped."
)
_FLOAT32_FLOOR = (
    "Converged: no step could gain more than the rounding of float32. A loss that is near zero "
    "would go further in float64: cast the model and the data with double(), and run again."
)


class Fault(Enum):
    """A cause of misfits. Its value is the message that names it and its cure.

    Where several are found, the first in this order is reported. Checkpoints hold the names.
    """

    UNREPEATABLE = (
        "The closure is random in a way that cannot be replayed: it gives different losses for the "
        "same parameters. Only torch's default generators are replayed, and not with "
        "redraw='call'. If the closure uses NumPy's or Python's random numbers, a Generator of "
        "its own, or next(loader), draw those numbers or that batch before step() and outside "
        "the closure, or use torch.rand and its kin without a generator."
    )
    LAST_MICRO_BATCH = (
        "The closure returns only its last micro-batch's loss, while its gradient is the sum over "
        "all its calls of backward(). Add up the losses on which you call backward() and return "
        "that sum, or use torchqn.full_batch_closure."
    )
    HALF_PRECISION = (
        "Rounding in the closure hides any further gain, since it computes in bfloat16 or float16. "
        "The point is as good as that precision allows, but is no proven minimum. To go further, "
        "turn autocast off for the rest of the run."
    )
    ROUNDED_PRODUCTS = (
        "Rounding in the closure hides any further gain, since its float32 matrix products run in "
        "TF32 or bfloat16. The point is no proven minimum. To go further, turn that off with "
        "torch.set_float32_matmul_precision('highest')."
    )
    ROUNDED_LAYERS = (
        "Rounding in the closure hides any further gain, since its convolutions or recurrent "
        "layers run in TF32 or bfloat16, as cuDNN's do by default. The point is no proven minimum. "
        "To go further, set torch.backends.cudnn.allow_tf32 = False, or on a CPU "
        "torch.backends.mkldnn.fp32_precision = 'ieee'."
    )

    @property
    def is_rounding(self) -> bool:
        """Whether the closure is right, and only less precise than its parameters."""
        return self not in (Fault.UNREPEATABLE, Fault.LAST_MICRO_BATCH)


@dataclass
class MisfitRecord:
    """The record of the misfits on one loss. The names of its fields are keys of a checkpoint.

    Attributes:
        first_loss: The loss at the start.
        misfits: How many trials have misfitted.
        next_inspection: The count of misfits at which the closure is next inspected.
        noise: A running geometric mean of the misfits' sizes.
        fault: What the latest inspection found.
        cancellation: The largest recent misfit that the dtype's own rounding may explain.
        lowest_loss: The lowest loss from which a search has begun.
        is_above_start: Whether a fixed step has raised the loss above `first_loss`, for now.
    """

    first_loss: float = 0.0
    misfits: int = 0
    next_inspection: int = _FIRST_INSPECTION
    noise: float = 0.0
    fault: Fault | None = None
    cancellation: float = 0.0
    lowest_loss: float = math.inf
    is_above_start: bool = False

    def note_trial(
        self, change: float, start_change: float, end_change: float, loss: float, eps: float
    ) -> None:
        """Count a trial as a misfit if its change lies well outside what its two slopes predict.

        Args:
            change: φ(α) − φ(0). If φ′ is monotonic, it lies between the next two.
            start_change: αφ′(0).
            end_change: αφ′(α).
            loss: φ(0).
            eps: The machine epsilon of the coarsest dtype among the parameters and the loss.
        """
        self.lowest_loss = min(self.lowest_loss, loss)
        misfit = max(change - max(start_change, end_change), min(start_change, end_change) - change)
        is_large = misfit > max(abs(start_change), abs(end_change)) / 2
        if is_large and misfit > self.plain_rounding(loss, eps):
            self.misfits += 1
            noise = self.noise or misfit
            self.noise = noise * (misfit / noise) ** _NEWEST_MISFIT_WEIGHT
            if misfit <= self._max_cancellation(loss, eps):
                self.cancellation = max(self.cancellation, misfit)
        else:
            self.cancellation *= _CANCELLATION_DECAY

    def note_move(self, move: Move, extent: float, eps: float) -> None:
        """Update `is_above_start` after an accepted step. `extent` is the size of x.

        A start that is already a minimum may rise by a rounding of x, so the rise must have begun
        with a step longer than √ε of x.
        """
        is_higher = move.end.loss > self.first_loss + loss_noise(self.first_loss, eps)
        is_long = move.s_max > eps**0.5 * extent
        self.is_above_start = bool(is_higher and (is_long or self.is_above_start))

    def for_new_loss(self, loss: float) -> "MisfitRecord":
        """Return the record for a new loss, which keeps the misfits that are not yet explained.

        A random closure seems a new loss at every step, and would otherwise never be inspected.
        One that was found to be wrong is inspected again at once, before it can meet a tolerance.
        """
        if self.fault is not None and not self.fault.is_rounding:
            return MisfitRecord(first_loss=loss, misfits=_FIRST_INSPECTION)
        return MisfitRecord(first_loss=loss, misfits=0 if self.was_inspected else self.misfits)

    @property
    def was_inspected(self) -> bool:
        return self.next_inspection > _FIRST_INSPECTION

    @property
    def is_due(self) -> bool:
        """Whether there have been enough misfits for an inspection, and no fault is known."""
        return self.fault is None and self.misfits >= self.next_inspection

    @property
    def is_rounding(self) -> bool:
        """Whether the closure was found to round more coarsely than its parameters."""
        return self.fault is not None and self.fault.is_rounding

    @property
    def closure_noise(self) -> float:
        """The change in the loss that such coarse rounding explains, or zero if there is none."""
        return _NOISE_MARGIN * self.noise if self.is_rounding else 0.0

    def is_lost_in_noise(self, change: float) -> bool:
        """Return whether a change in the loss is too far below `closure_noise` to search for."""
        return abs(change) < _UNREACHABLE_SHARE * self.closure_noise

    def cancellation_noise(self, loss: float, eps: float) -> float:
        """Return the change in the loss that cancellation in a faultless closure may explain.

        A wrong gradient misfits too. So the slopes may lead no farther above the lowest loss so
        far than the noise explains.
        """
        if self.fault is not None or not self.cancellation:
            return 0.0
        noise = min(_NOISE_MARGIN * self.cancellation, self._max_cancellation(loss, eps))
        return max(noise - (loss - self.lowest_loss), 0.0)

    def _max_cancellation(self, loss: float, eps: float) -> float:
        """Return the largest misfit that may be rounding, and not the loss's own shape.

        A small residual keeps the rounding of the large terms that cancel in it, so a sum of
        squares is far noisier than its size suggests. The loss's fall stands for those terms.
        The limit is the larger of ε^⅔ √(|loss| · fall) and ε^⅓ min(|loss|, fall).
        """
        fall = max(self.first_loss - loss, 0.0)
        rounding_of_terms = float(loss_noise(math.sqrt(abs(loss) * fall), eps))
        return max(eps ** (1 / 3) * min(abs(loss), fall), rounding_of_terms)

    def plain_rounding(self, loss: float, eps: float) -> float:
        """Return the change in the loss that is put down to rounding without any evidence.

        A loss that has fallen to zero keeps the rounding of terms as large as it once was.
        """
        return float(loss_noise(abs(loss) + eps * abs(self.first_loss - loss), eps))

    def state(self) -> dict[str, Any]:
        """Return the fields as plain values, for a checkpoint."""
        return {**vars(self), "fault": None if self.fault is None else self.fault.name}

    @classmethod
    def loaded(cls, state: dict[str, Any]) -> "MisfitRecord":
        """Return the record whose `state` this is."""
        fault = None if state["fault"] is None else Fault[state["fault"]]
        return cls(**{**state, "fault": fault})


class _FaultState(Protocol):
    """The two fields of `state.SolverState` that an `Inspector` uses."""

    misfit_record: MisfitRecord
    latest_fault: Fault | None


class Inspector:
    """Inspects the closure of one run when its misfits call for that, and explains the ending."""

    def __init__(self, objective: Objective, options: Options, state: _FaultState) -> None:
        self._objective = objective
        self._options = options
        self._state = state

    def inspect_if_due(self, point: Point, spare_calls: int) -> None:
        """Look for a fault if enough trials have misfitted, leaving `spare_calls` of `max_eval`."""
        if self._state.misfit_record.is_due:
            self._inspect(point, spare_calls)

    def explain(self, status: Status, point: Point) -> tuple[Status, str | None]:
        """Correct the status with which a run ended at this point, for any fault of the closure.

        Returns:
            The status to report, and a message to replace the status's own, or None to keep that.
        """
        record = self._state.misfit_record
        if status.success and record.is_above_start and self._options.line_search_fn is None:
            return Status.SEARCH_FAILED, _DIVERGED

        if self._needs_last_inspection(status, point) and not self._inspect(point, spare_calls=0):
            return Status.MAX_EVAL, None

        fault = record.fault
        if fault is None:
            flat = self._objective.flat
            if status is Status.PRECISION_LIMIT and flat.layout.layered and flat.eps == FLOAT32_EPS:
                return status, _FLOAT32_FLOOR
            return status, None

        self._state.latest_fault = fault
        if status in INTERRUPTIONS:
            return status, None
        if not fault.is_rounding:
            return Status.SEARCH_FAILED, fault.value
        if status is Status.UNBOUNDED or self._has_truly_met_tolerance(status, point):
            return status, None
        return Status.NOISE_LIMIT, fault.value

    def _inspect(self, point: Point, spare_calls: int) -> bool:
        """Look for a fault, and record it. Return False if `max_eval` leaves no room to look."""
        options = self._options
        objective = self._objective
        if not options.inspects_closure or options.line_search_fn is None:
            return True
        calls = options.evaluation_budget - objective.closure.calls - spare_calls
        if calls <= 0:
            return False
        record = self._state.misfit_record
        record.next_inspection = _INSPECTION_BACKOFF * max(record.misfits, 1)
        rounding = record.plain_rounding(point.loss, objective.eps)
        record.fault = find_fault(objective, point, rounding, calls)
        return True

    def _needs_last_inspection(self, status: Status, point: Point) -> bool:
        """Return whether a fault that has not been found could be why the run ended.

        Noise can meet a tolerance by chance, and half precision can round a gradient to zero.
        """
        record = self._state.misfit_record
        if status in INTERRUPTIONS or record.fault is not None:
            return False
        if record.is_due:  # a random gradient may have met `tolerance_grad` since the last look
            return True
        if record.was_inspected:
            return False
        # Two random losses can agree within a tolerance before any trial has misfitted.
        if status is Status.CHANGE_TOLERANCE:
            return True
        if record.misfits > 0 and status in _SIGNS_OF_NOISE:
            return True
        return status.success and self._looks_like_half_precision(point)

    def _looks_like_half_precision(self, point: Point) -> bool:
        """Return whether float32 weights have a half-precision loss, or a gradient as coarse.

        Such a run can stall without any misfit. Its gradient may even have been rounded to zero.
        """
        objective = self._objective
        if objective.flat.eps != FLOAT32_EPS:
            return False
        if objective.eps > FLOAT32_EPS:
            return True
        has_matrix = any(parameter.ndim > 1 for parameter in objective.flat.parameters)
        mantissa, _ = math.frexp(point.g_max)
        has_few_digits = math.ldexp(mantissa, _FLOAT16_BITS).is_integer()
        return has_matrix and has_few_digits and point.loss != 0 and objective.box is None

    def _has_truly_met_tolerance(self, status: Status, point: Point) -> bool:
        """Return whether the run met a tolerance that the closure's rounding cannot have met."""
        if status is Status.GRADIENT_TOLERANCE:
            return point.g_max > 0
        options = self._options
        tolerance = max(options.tolerance_change, options.tolerance_relative * abs(point.loss))
        return (
            status is Status.CHANGE_TOLERANCE
            and tolerance > self._state.misfit_record.closure_noise
        )


def find_fault(objective: Objective, point: Point, rounding: float, calls: float) -> Fault | None:
    """Call the closure once or twice more at a point, and return its fault, if it has one.

    Every rank gets the same answer.

    Args:
        objective: The loss.
        point: A point that has been evaluated.
        rounding: Losses that differ by no more than this count as the same.
        calls: How many calls are allowed. A single one shows only whether the closure repeats.
    """
    closure = objective.closure
    device = objective.space.device
    watcher = _Watcher()
    faults: set[Fault | None] = set()
    with closure.draw.preserving_stream():
        with closure.watched_by(watcher.watching) if calls > 1 else nullcontext():
            repeated = objective.revisit(point.x, CallPurpose.PROBE)
        if repeated.finite and watcher.returned_last_micro_batch(float(objective.raw_loss)):
            faults.add(Fault.LAST_MICRO_BATCH)
        # Watching makes compiled code run uncompiled, which may round differently.
        if calls > 1 and not abs(repeated.loss - point.loss) <= rounding:
            repeated = objective.revisit(point.x, CallPurpose.PROBE)
    if not abs(repeated.loss - point.loss) <= rounding:
        faults.add(Fault.UNREPEATABLE)
    if objective.flat.eps <= FLOAT32_EPS:  # or else the parameters are as coarse as any rounding
        faults.add(closure.precision.with_user_settings(watcher.rounding_fault)(device))

    for fault in Fault:
        if objective.ranks.any(fault in faults, device):
            return fault
    return None


class _Watcher(TorchFunctionMode):
    """Notes which losses a closure differentiates, and which operations it runs in which dtype."""

    def __init__(self) -> None:
        super().__init__()
        self._differentiated: list[Tensor] = []
        self._has_half_precision = False
        self._float32_operations: set[str] = set()

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name = getattr(function, "__name__", "")
        if name == "backward" and isinstance(args[0], Tensor) and args[0].numel() == 1:
            self._differentiated.append(args[0].detach().clone())
        output = function(*args, **(kwargs or {}))
        first = output[0] if isinstance(output, tuple) and output else output
        # What does not depend on the parameters is rounded alike in every call, and is no noise.
        if isinstance(first, Tensor) and first.requires_grad:
            if first.dtype in _HALF_DTYPES:
                self._has_half_precision = True
            elif first.dtype == torch.float32:
                self._float32_operations.add(name)
        return output

    def watching(self, closure: Callable[[], Any]) -> Callable[[], Any]:
        """Return the closure, made to run under watch. Compiled code then runs uncompiled."""

        def watched() -> Any:
            with ExitStack() as stack:
                if "torch._dynamo" in sys.modules:
                    stack.enter_context(torch.compiler.set_stance("force_eager"))
                stack.enter_context(self)
                return closure()

        return watched

    def returned_last_micro_batch(self, returned: float) -> bool:
        """Return whether this is the loss of the last `backward()` alone, or that before a mean."""
        losses = [float(loss) for loss in self._differentiated]
        if len(losses) < 2 or math.isclose(returned, sum(losses), rel_tol=_SAME_LOSS):
            return False
        candidates = (losses[-1], losses[-1] * len(losses))
        return any(math.isclose(returned, each, rel_tol=_SAME_LOSS) for each in candidates)

    def rounding_fault(self, device: torch.device) -> Fault | None:
        """Return what has rounded the closure's float32 numbers, under the settings now in force.

        Whether a setting has any effect depends on the hardware, so a small operation is tried.
        """
        if self._has_half_precision:
            return Fault.HALF_PRECISION
        tests = (
            (_CONVOLUTIONS, _convolve, Fault.ROUNDED_LAYERS),
            (_RECURRENT, _recur, Fault.ROUNDED_LAYERS),
            (_PRODUCTS, torch.mm, Fault.ROUNDED_PRODUCTS),
        )
        for names, multiply, fault in tests:
            if names & self._float32_operations and _rounds(multiply, device):
                return fault
        return None


def _rounds(multiply: Callable[[Tensor, Tensor], Tensor], device: torch.device) -> bool:
    """Return whether a product with the identity loses the last digits of a float32 matrix."""
    identity = torch.eye(_TEST_WIDTH, dtype=torch.float32, device=device)
    product = multiply(torch.full_like(identity, _NEEDS_FLOAT32), identity)
    return bool(product.min() < (1 + _NEEDS_FLOAT32) / 2)


def _convolve(inputs: Tensor, weight: Tensor) -> Tensor:
    """Multiply two matrices by a 1 × 1 convolution, with each row of `inputs` as a channel."""
    images = inputs.view(_TEST_WIDTH, _TEST_IMAGE_HEIGHT, -1).expand(2, -1, -1, -1)
    return functional.conv2d(images, weight[:, :, None, None])


def _recur(inputs: Tensor, weight: Tensor) -> Tensor:
    """Multiply two matrices by one time step of a recurrent ReLU layer, from a state of zero."""
    state = torch.zeros_like(inputs)[None]
    weights = list(torch.stack([weight, weight]))  # cuDNN wants them in one block of memory
    # No biases, one layer, no dropout, not training, one direction, and time first.
    output, _ = torch.rnn_relu(inputs[None], state, weights, False, 1, 0.0, False, False, False)
    return output
