"""Why a closure's losses do not follow its gradients: what one watched call can show.

A search notices that the loss changes in a way that the slopes do not allow. Three causes are
common, and each has its own cure: the closure is not repeatable, it returns only part of the loss
that it differentiates, or it computes in fewer digits than its parameters have.
"""

import math
import sys
from collections.abc import Callable
from contextlib import ExitStack
from enum import Enum
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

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
