"""Noticing that a closure's losses do not follow its gradients, and finding out why.

Why a closure's losses do not follow its gradients: what one watched call can show.

A search notices that the loss changes in a way that the slopes do not allow. Three causes are
common, and each has its own cure: the closure is not repeatable, it returns only part of the loss
that it differentiates, or it computes in fewer digits than its parameters have.
"""

import math
import sys
from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass
from enum import Enum
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from torchqn.core.errors import CallPurpose
from torchqn.core.objective import Objective
from torchqn.core.vectors import Move, Point, loss_noise

_HALF_DTYPES = (torch.bfloat16, torch.float16)
_PRODUCTS = {"linear", "matmul", "__matmul__", "mm", "bmm", "addmm", "baddbmm", "einsum"}
_PRODUCTS |= {"multi_head_attention_forward", "scaled_dot_product_attention"}
_CONVOLUTIONS = {f"conv{kind}{rank}d" for kind in ("", "_transpose") for rank in (1, 2, 3)}
_RECURRENT = {"lstm", "gru", "rnn_tanh", "rnn_relu"}

# float32 holds this number exactly, while TF32 and bfloat16 round it to 1.
_NEEDS_FLOAT32 = 1 + 2**-13
_TEST_WIDTH = 64  # smaller operations may not be sent to the units that round
# The share by which a returned loss may differ from a loss that it was computed from.
_SAME_LOSS = 1e-5


class Fault(Enum):
    """A cause, whose value is the message that names it and its cure."""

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


class Watcher(TorchFunctionMode):
    """Notes what a closure differentiates, and in which operations."""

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
            self._has_half_precision |= first.dtype in _HALF_DTYPES
            if first.dtype == torch.float32:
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
        """Whether this loss is that of the last `backward()` alone, as it is or before a mean."""
        losses = [float(loss) for loss in self._differentiated]
        if len(losses) < 2 or math.isclose(returned, sum(losses), rel_tol=_SAME_LOSS):
            return False
        candidates = (losses[-1], losses[-1] * len(losses))
        return any(math.isclose(returned, each, rel_tol=_SAME_LOSS) for each in candidates)

    def rounding(self, device: torch.device) -> Fault | None:
        """Name what has rounded the closure's float32 numbers, under the settings now in force.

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
    """Whether a product with the identity loses the last digits of a float32 matrix."""
    identity = torch.eye(_TEST_WIDTH, dtype=torch.float32, device=device)
    product = multiply(torch.full_like(identity, _NEEDS_FLOAT32), identity)
    return bool(product.min() < (1 + _NEEDS_FLOAT32) / 2)


def _convolve(inputs: Tensor, weight: Tensor) -> Tensor:
    images = inputs.view(_TEST_WIDTH, 8, -1).expand(2, -1, -1, -1)
    return functional.conv2d(images, weight[:, :, None, None])


def _recur(inputs: Tensor, weight: Tensor) -> Tensor:
    """One time step of a recurrent layer with ReLU, from a state of zero."""
    state = torch.zeros_like(inputs)[None]
    weights = list(torch.stack([weight, weight]))  # cuDNN wants them in one block of memory
    return torch.rnn_relu(inputs[None], state, weights, False, 1, 0.0, False, False, False)[0]


# A search may step over a hill now and then, while noise gives misfits in nearly every trial.
_FIRST_INSPECTION = 3  # misfits
_INSPECTION_BACKOFF = 4  # so that a loss which is merely rough pays for few inspections
_NEWEST_MISFIT_WEIGHT = 0.3
_NOISE_MARGIN = 2.0  # few misfits exceed this multiple of their mean
_CANCELLATION_DECAY = 0.98  # for each trial that fits, so that a small hill is soon forgotten
_HOPELESS_SHARE = 0.01  # of the noise. Larger gains do not show either, but the slopes find them


@dataclass
class MisfitRecord:
    """The trials on one loss whose change was more than the slopes at their ends allow."""

    first_loss: float = 0.0
    misfits: int = 0
    next_inspection: int = _FIRST_INSPECTION
    noise: float = 0.0  # a running geometric mean of the misfits' sizes
    fault: Fault | None = None  # what the latest inspection found
    cancellation: float = 0.0  # the largest recent misfit that the dtype's own rounding may explain
    lowest_loss: float = math.inf  # from which a search has begun
    is_above_start: bool = False  # a fixed step has raised the loss above `first_loss`, for now

    def for_new_loss(self, loss: float) -> "MisfitRecord":
        """Start again, with the doubts that are open. A random closure seems new at every step."""
        if self.fault is not None and not self.fault.is_rounding:
            return MisfitRecord(loss, _FIRST_INSPECTION)
        return MisfitRecord(loss, self.misfits if self.is_unexplained else 0)

    @property
    def was_inspected(self) -> bool:
        return self.next_inspection > _FIRST_INSPECTION

    @property
    def is_unexplained(self) -> bool:
        """Whether there have been misfits, and no inspection yet."""
        return self.misfits > 0 and not self.was_inspected

    @property
    def is_due(self) -> bool:
        return self.fault is None and self.misfits >= self.next_inspection

    @property
    def is_rounding(self) -> bool:
        return self.fault is not None and self.fault.is_rounding

    @property
    def closure_noise(self) -> float:
        """The change in the loss that the closure's own rounding explains, if it is that coarse."""
        return _NOISE_MARGIN * self.noise if self.is_rounding else 0.0

    def cancellation_noise(self, loss: float, eps: float) -> float:
        """Return the change in the loss that cancellation in a faultless closure may explain.

        A wrong gradient misfits too. So the slopes may lead no farther above the lowest loss so
        far than the noise explains.
        """
        if self.fault is not None or not self.cancellation:
            return 0.0
        noise = min(_NOISE_MARGIN * self.cancellation, self._most_rounding(loss, eps))
        return max(noise - (loss - self.lowest_loss), 0.0)

    def _most_rounding(self, loss: float, eps: float) -> float:
        """Return the largest misfit that may be rounding, and not the loss's own shape.

        A small residual keeps the rounding of the large terms that cancel in it, so a sum of
        squares is far noisier than its size suggests. The loss's fall stands for those terms.
        """
        fall = max(self.first_loss - loss, 0.0)
        of_terms = float(loss_noise(math.sqrt(abs(loss) * fall), eps))
        return max(eps ** (1 / 3) * min(abs(loss), fall), of_terms)

    def hides(self, change: float) -> bool:
        """Whether a change in the loss is so far below the closure's noise that no search helps."""
        return abs(change) < _HOPELESS_SHARE * self.closure_noise

    def _rounding(self, loss: float, eps: float) -> float:
        """A loss that has fallen to zero keeps the rounding of terms as large as it once was."""
        return float(loss_noise(abs(loss) + eps * abs(self.first_loss - loss), eps))

    def note_trial(self, change: float, first: float, last: float, loss: float, eps: float) -> None:
        """Check a trial's change from `loss` against the changes that its two slopes predict."""
        self.lowest_loss = min(self.lowest_loss, loss)
        misfit = max(change - max(first, last), min(first, last) - change)
        if misfit > max(abs(first), abs(last)) / 2 and misfit > self._rounding(loss, eps):
            self.misfits += 1
            noise = self.noise or misfit
            self.noise = noise * (misfit / noise) ** _NEWEST_MISFIT_WEIGHT
            if misfit <= self._most_rounding(loss, eps):
                self.cancellation = max(self.cancellation, misfit)
        else:
            self.cancellation *= _CANCELLATION_DECAY

    def note_move(self, move: Move, extent: float, eps: float) -> None:
        """Keep `is_above_start`. A start that is already a minimum may rise by a rounding of x."""
        is_higher = move.end.loss > self.first_loss + loss_noise(self.first_loss, eps)
        is_long = move.s_max > eps**0.5 * extent
        self.is_above_start = bool(is_higher and (is_long or self.is_above_start))

    def inspect(self, objective: Objective, at: Point, calls: float) -> None:
        self.next_inspection = _INSPECTION_BACKOFF * max(self.misfits, 1)
        self.fault = find_fault(objective, at, self._rounding(at.loss, objective.eps), calls)

    def state(self) -> dict[str, Any]:
        return {**vars(self), "fault": None if self.fault is None else self.fault.name}

    @classmethod
    def loaded(cls, state: dict[str, Any]) -> "MisfitRecord":
        return cls(**{**state, "fault": None if state["fault"] is None else Fault[state["fault"]]})


def find_fault(objective: Objective, at: Point, rounding: float, calls: float) -> Fault | None:
    """Call the closure once or twice more at a point, and name what is wrong with it, if anything.

    Losses that differ by no more than `rounding` count as the same. Every rank gets one answer.
    If `calls` allows only one, that one shows only whether the closure can be repeated.
    """
    closure = objective.closure
    device = objective.space.device
    watcher = Watcher()
    with closure.draw.aside():
        with closure.watched_by(watcher.watching) if calls > 1 else nullcontext():
            again = objective.revisit(at.x, CallPurpose.PROBE)
        is_partial = again.finite and watcher.returned_last_micro_batch(float(objective.raw_loss))
        # Watching makes compiled code run uncompiled, which may round differently.
        if calls > 1 and not abs(again.loss - at.loss) <= rounding:
            again = objective.revisit(at.x, CallPurpose.PROBE)

    coarse = None
    if objective.flat.eps <= torch.finfo(torch.float32).eps:  # else the parameters are as coarse
        coarse = closure.precision.outside(watcher.rounding)(device)
    found = {Fault.LAST_MICRO_BATCH if is_partial else None, coarse}
    if not abs(again.loss - at.loss) <= rounding:
        found.add(Fault.UNREPEATABLE)
    return next((fault for fault in Fault if objective.ranks.any(fault in found, device)), None)
