"""The states of torch's default random number generators, on the CPU and on one device."""

import ctypes
from functools import cache
from typing import Any

import torch
from torch import Tensor


class Generators:
    """Reads and sets the generators that a closure on this device draws from.

    A state is one string of bytes, the CPU's followed by the device's, so that it can be compared
    and saved as it is. Neither reading nor setting it waits for the device.
    """

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._module = _module_with_generator(device)

    def read(self) -> bytes:
        """Return the present state."""
        state = _as_bytes(torch.get_rng_state())
        if self._module is None:
            return state
        return state + _as_bytes(self._module.get_rng_state(self._device))

    def restore(self, state: bytes) -> None:
        """Set a state that `read` has returned."""
        torch.set_rng_state(_as_tensor(state[:_CPU_STATE_SIZE]))
        if self._module is not None:
            self._module.set_rng_state(_as_tensor(state[_CPU_STATE_SIZE:]), self._device)


@cache
def _module_with_generator(device: torch.device) -> Any:
    """Return the module, such as `torch.cuda`, that has the device's generator, or None."""
    module = getattr(torch, device.type, None)
    return module if hasattr(module, "get_rng_state") else None


def _as_bytes(state: Tensor) -> bytes:
    return ctypes.string_at(state.data_ptr(), state.numel())


def _as_tensor(state: bytes) -> Tensor:
    return torch.frombuffer(bytearray(state), dtype=torch.uint8)


_CPU_STATE_SIZE = len(torch.get_rng_state())
