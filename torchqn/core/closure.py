"""Calling the user's closure, and checking what it returns.

A closure that writes into the same tensors at every call, as one that replays a CUDA graph.

Giving several calls of a closure the same random numbers.

The states of torch's default random number generators, on the CPU and on one device.
"""

import ctypes
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from itertools import compress
from numbers import Real
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchqn.core.device import FullPrecision
from torchqn.core.parameters import is_sharded, whole
from torchqn.core.ranks import Ranks
from torchqn.core.vectors import as_real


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


_Output = TypeVar("_Output")

REDRAW_CHOICES = ("auto", "never", "call")


class Draw:
    """One draw of the random numbers that a closure takes from torch's generators.

    The first call for a draw takes its numbers from the user's own stream, and so moves that on.
    Each later call is given the same numbers, and leaves the stream where it was. A closure whose
    first call takes no numbers is from then on called as it is.

    Attributes:
        start: The state of the generators from which the numbers come. It is None before the
            first call, and for a closure that takes none.
    """

    def __init__(self, device: torch.device, is_held: bool, start: bytes | None) -> None:
        """Without `is_held`, every call takes new numbers. `start` names an earlier draw."""
        self._generators = Generators(device)
        # A draw that was saved on another kind of device cannot be repeated on this one.
        is_usable = start is not None and len(start) == len(self._generators.read())
        self.start = start if is_usable else None
        self.is_held = is_held
        self._is_seeded = False  # by the closure, which thereby chooses its own numbers
        self._is_drawn = is_usable or not is_held

    @classmethod
    def for_call(cls, device: torch.device, redraw: str, last_start: bytes | None) -> "Draw":
        """Return the draw with which a `step` or `solve` begins. Only "never" keeps the last."""
        return cls(device, redraw != "call", last_start if redraw == "never" else None)

    @property
    def is_random(self) -> bool:
        """Whether the closure has taken random numbers that another draw would change."""
        return self.start is not None and not self._is_seeded

    def call(self, function: Callable[[], _Output]) -> _Output:
        """Call the function with this draw's numbers."""
        if not self._is_drawn:
            return self._call_first(function)
        if self.start is None:
            return function()
        with self.aside():
            self._generators.restore(self.start)
            return function()

    def renew(self) -> None:
        """Let the next call take new numbers from the user's stream."""
        self.start = None
        self._is_drawn = not self.is_held

    @contextmanager
    def aside(self) -> Iterator[None]:
        """Leave the user's stream as it was, whatever is drawn from it in this context."""
        stream = self._generators.read()
        try:
            yield
        finally:
            self._generators.restore(stream)

    def _call_first(self, function: Callable[[], _Output]) -> _Output:
        before = self._generators.read()
        seed = torch.initial_seed()
        output = function()
        self._is_drawn = True
        self._is_seeded = torch.initial_seed() != seed
        if self._generators.read() != before:
            self.start = before
        return output


Buffers: TypeAlias = dict[Tensor, Tensor]  # the `.grad` tensors of one capture, by parameter


def _same_memory(first: Tensor, second: Tensor) -> bool:
    strided = first.layout == second.layout == torch.strided
    return strided and first.untyped_storage() is second.untyped_storage()


class GradientBuffers:
    """Clears the gradients before a call, and afterwards adds what was written to a buffer.

    `.grad` is cleared by setting it to None, which costs no pass. A buffer is filled with −0.0
    instead: that adds nothing, and yet shows whether even a zero has been written over it.
    """

    def __init__(self) -> None:
        self._known: list[Buffers] = []
        self._active: list[Buffers] = []  # those that this step's closure writes
        self._left: list[weakref.ref[Tensor]] = []  # as `.grad`, by the last step

    def call(self, function: Callable[[], Any], parameters: Sequence[Tensor]) -> Any:
        output = _call_cleared(function, parameters, self._active)
        self._link(Tensor.add_)
        return output

    def call_first(
        self, function: Callable[[], Any], parameters: Sequence[Tensor], ranks: Ranks
    ) -> Any:
        """Also find out which buffers this step's closure writes. A new one takes a second call."""
        earlier = self._unknown_gradients(parameters)
        left = {id(reference()) for reference in self._left}
        copies = {p: grad.clone() for p, grad in earlier.items() if id(grad) not in left}
        output = _call_cleared(function, parameters, self._known)
        changed = _changed(earlier, copies)
        suspects = {p: grad for p, grad in earlier.items() if p.grad is None or p in changed}
        if ranks.any(bool(suspects), parameters[0].device):
            output = self._try(suspects, function, parameters, output)
        self._active = [buffers for buffers in self._known if _is_written(buffers)]
        self._link(Tensor.add_)
        return output

    def leave(self, parameters: Sequence[Tensor]) -> None:
        """At the end of a step: the buffers are the `.grad` tensors again, with their values."""
        self._link(Tensor.copy_)
        self._left = [weakref.ref(p.grad) for p in parameters if p.grad is not None]

    def _unknown_gradients(self, parameters: Sequence[Tensor]) -> Buffers:
        known = {id(buffer) for buffers in self._known for buffer in buffers.values()}
        return {
            p: grad
            for p in parameters
            if (grad := p.grad) is not None and id(grad) not in known and p.requires_grad
            if grad.layout == torch.strided and not grad.requires_grad and not is_sharded(grad)
        }

    def _try(
        self,
        suspects: Buffers,
        function: Callable[[], Any],
        parameters: Sequence[Tensor],
        first: Any,
    ) -> Any:
        """Call again with these as buffers. If they are none, all is put back as it was."""
        values = [grad.clone() for grad in suspects.values()]
        grads, written = [parameter.grad for parameter in parameters], False
        try:
            output = _call_cleared(function, parameters, [*self._known, suspects])
            written = _is_written(suspects)
        finally:
            for grad, value in () if written else zip(suspects.values(), values, strict=True):
                grad.copy_(value)
        if written:
            self._known.append(suspects)
            return output
        for parameter, old in zip(parameters, grads, strict=True):
            parameter.grad = old
        return first

    def _link(self, merge: Callable[[Tensor, Tensor], Tensor]) -> None:
        for buffers in self._active:
            for parameter, buffer in buffers.items():
                if parameter.grad is not None and not _same_memory(parameter.grad, buffer):
                    merge(buffer, parameter.grad.detach())
                parameter.grad = buffer


def _call_cleared(
    function: Callable[[], Any], parameters: Sequence[Tensor], sets: list[Buffers]
) -> Any:
    for parameter in parameters:
        parameter.grad = None
    for buffers in sets:
        if tensors := [as_real(buffer) for buffer in buffers.values()]:
            torch._foreach_zero_(tensors)
            torch._foreach_neg_(tensors)
    with torch.set_grad_enabled(True):
        return function()


def _changed(grads: Buffers, copies: Buffers) -> set[Tensor]:
    """In one wait. A tensor that the closure assigns to `.grad` itself needs no help."""
    asked = [p for p in copies if p.grad is not None and not _same_memory(grads[p], p.grad)]
    if not asked:
        return set()
    differ = torch.stack([(grads[p] != copies[p]).any() for p in asked]).tolist()
    return set(compress(asked, differ))


def _is_written(buffers: Buffers) -> bool:
    blank = [((real == 0) & real.signbit()).all() for real in map(as_real, buffers.values())]
    return bool(blank) and not torch.stack(blank).all()


def may_overwrite(later: Any, first: Tensor) -> bool:
    """Whether a later call's output may have taken the place of the first's.

    Compiled CUDA graphs reuse the memory under other tensors, so off the CPU it always may.
    """
    return not first.is_cpu or (isinstance(later, Tensor) and _same_memory(later, first))


class CompiledCall(Protocol):
    """A call that is recorded and then replayed, under compile=True. `compiler.Replay` is one."""

    @property
    def is_on(self) -> bool:
        """Whether calls are being replayed."""

    def __call__(self, call: Callable[..., Any], varying: Sequence[Tensor]) -> Sequence[Any]:
        """Return the outputs of `call(*varying)`."""


class Closure:
    """Calls a closure with fresh gradients, under the settings that `step` was called with."""

    def __init__(
        self,
        function: Callable[[], Any] | None,
        parameters: Sequence[Tensor],
        buffers: GradientBuffers,
        ranks: Ranks,
        draw: Draw,
        make_replay: Callable[[], CompiledCall] | None,
        before_call: Callable[[int], None],
    ) -> None:
        """`before_call` is told how many calls have been made so far."""
        if not callable(function):
            raise TypeError(
                "A quasi-Newton step needs a closure that computes the loss, calls backward() and "
                "returns the loss: optimizer.step(closure). GradScaler.step passes none; drop the "
                "scaler, and use bfloat16 if you need autocast."
            )
        self.precision = FullPrecision(parameters[0].device)
        self.draw = draw
        self._before_call = before_call
        self._make_replay = make_replay
        self._replay = make_replay() if make_replay else None
        self._real = function
        self._outside = self.precision.outside(function)
        self._is_real = False
        self._real_output: Any = None
        self.parameters, self.buffers, self._ranks = parameters, buffers, ranks
        self.calls = 0
        self.first_output: Any = None
        self._first_copy: Tensor | None = None  # until the next call shows whether it is needed

    def __call__(self) -> Tensor | float:
        """The loss, as a 0-dimensional tensor or a float."""
        if self.first_output is None:
            return _as_scalar(self._call_first())
        output = self.buffers.call(self._function, self.parameters)
        if self._first_copy is not None and may_overwrite(output, self.first_output):
            self.first_output = self._first_copy
        self._first_copy = None
        return _as_scalar(output)

    @property
    def left_gradient(self) -> bool:
        return any(parameter.grad is not None for parameter in self.parameters)

    @property
    def is_replayed(self) -> bool:
        return self._replay is not None and self._replay.is_on

    @contextmanager
    def for_real(self) -> Iterator[None]:
        """A replay leaves no graph."""
        self._is_real = True
        try:
            yield
        finally:
            self._is_real = False

    def redraw(self, is_compiled: bool) -> None:
        """Take new random numbers. A replay holds the old ones, and so must be recorded anew."""
        self.draw.renew()
        self._replay = self._make_replay() if self._make_replay and is_compiled else None

    @contextmanager
    def earlier_draw(self, numbers: bytes | None) -> Iterator[None]:
        """Call the closure with the random numbers of an earlier draw."""
        present = self.draw
        self.draw = Draw(self.parameters[0].device, is_held=True, start=numbers)
        try:
            with present.aside(), self.for_real():
                yield
        finally:
            self.draw = present

    @contextmanager
    def watched_by(
        self, watching: Callable[[Callable[[], Any]], Callable[[], Any]]
    ) -> Iterator[None]:
        """Let this wrapper see the user's own operations, and none of ours."""
        unwatched = self._outside
        self._outside = self.precision.outside(watching(self._real))
        try:
            with self.for_real():
                yield
        finally:
            self._outside = unwatched

    def _replayed(self) -> Any:
        assert self._replay is not None

        def call(*_: Tensor) -> list[Any]:
            output = self._real()
            self._real_output = output if self.first_output is None else None
            return [output, *(parameter.grad for parameter in self.parameters)]

        output, *gradients = self._replay(call, self.parameters)
        if self.is_replayed:
            for parameter, gradient in zip(self.parameters, gradients, strict=True):
                parameter.grad = gradient
        return output

    def _function(self) -> Any:
        self._before_call(self.calls)
        self.calls += 1
        if self._is_real or self._replay is None:
            return self.draw.call(self._outside)
        return self.draw.call(self.precision.outside(self._replayed))

    def _call_first(self) -> Any:
        output = self.buffers.call_first(self._function, self.parameters, self._ranks)
        self.first_output = output if self._real_output is None else self._real_output
        if isinstance(self.first_output, Tensor):
            with torch.enable_grad():
                self._first_copy = self.first_output.clone()
        return output


def _as_scalar(output: Any) -> Tensor | float:
    if isinstance(output, Tensor):
        if output.numel() != 1:
            raise ValueError(
                f"The loss must be a scalar, but it has shape {tuple(output.shape)}. "
                "Reduce it with .sum() or .mean()."
            )
        if output.is_complex():
            raise TypeError("The loss must be real, but it is complex. Use .abs() or .real.")
        loss = whole(output)
        return loss.reshape(()) if loss.ndim else loss
    if isinstance(output, np.ndarray) and output.size == 1:
        output = output.item()
    if isinstance(output, Real):
        return float(output)
    found = "None" if output is None else f"a {type(output).__name__}"
    raise TypeError(f"The closure returned {found}. It must return the loss, as a scalar.")
