"""A closure that writes into the same tensors at every call, as one that replays a CUDA graph."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor


class GradientBuffers:
    """The `.grad` tensors that such a closure fills, and that must therefore stay in place.

    Every other `.grad` is cleared by setting it to None, which costs no pass over it.
    """

    def __init__(self) -> None:
        self._buffers: dict[Tensor, Tensor] = {}  # by parameter

    def forget_replaced(self) -> None:
        """Between steps the user may have captured another graph, or moved the model."""
        self._buffers = {
            parameter: buffer
            for parameter, buffer in self._buffers.items()
            if parameter.grad is buffer or parameter.grad is None
            if (buffer.dtype, buffer.device) == (parameter.dtype, parameter.device)
        }

    def clear(self, parameters: Sequence[Tensor]) -> None:
        for parameter in parameters:
            parameter.grad = None
        if self._buffers:
            torch._foreach_zero_(list(self._buffers.values()))
            self.link()

    def link(self) -> None:
        """Make each buffer its parameter's `.grad` again, with the values of any other."""
        for parameter, buffer in self._buffers.items():
            if parameter.grad is not None and parameter.grad is not buffer:
                buffer.copy_(parameter.grad.detach())
            parameter.grad = buffer

    @contextmanager
    def trying(self, grads: dict[Tensor, Tensor]) -> Iterator[None]:
        """Take these for buffers during a call, and keep them if it writes to any.

        Then all are kept, since the gradient of some may be zero for now.
        """
        known, self._buffers = self._buffers, {**self._buffers, **grads}
        try:
            yield
            if grads and bool(torch.stack([grad.any() for grad in grads.values()]).any()):
                known = self._buffers
            else:
                for parameter in grads:
                    parameter.grad = None
        finally:
            self._buffers = known


def could_be_buffer(parameter: Tensor) -> bool:
    grad = parameter.grad
    plain = grad is not None and grad.layout == torch.strided and not grad.requires_grad
    return plain and parameter.requires_grad


def may_overwrite(later: Any, first: Tensor) -> bool:
    """Whether a later call's output may have taken the place of the first's.

    Compiled CUDA graphs reuse the memory under other tensors, so off the CPU it always may.
    """
    same_memory = torch._C._is_alias_of  # type: ignore[attr-defined]
    return not first.is_cpu or (isinstance(later, Tensor) and same_memory(later, first))
