"""Calling the user's closure: clear the gradients, call it, and check the loss that it returns.

Start at `Closure.__call__`, which is all that an ordinary closure needs. The rest of the file
serves three rarer kinds of closure:

- One that takes random numbers, as dropout does. A line search must compare values of one
  function, so `Draw` gives all its calls the same numbers.
- One that writes its gradients into the same tensors at every call, as the replay of a CUDA graph
  does. `GradientBuffers` finds those tensors, and keeps them attached to the parameters.
- One that is recorded and replayed, under `compile=True`. See `Closure._call_compiled`.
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
from torchqn.core.parameters import gather_if_sharded, is_sharded
from torchqn.core.ranks import Ranks
from torchqn.core.vectors import as_real

REDRAW_CHOICES = ("auto", "never", "call")

_CPU_STATE_SIZE = len(torch.get_rng_state())  # in bytes

_Gradients: TypeAlias = dict[Tensor, Tensor]  # `.grad` tensors, by their parameter
_Output = TypeVar("_Output")


class Closure:
    """The user's closure, for the length of one `step` or `solve`.

    Each call has fresh gradients, and runs under the settings that `step` was called with.

    Args:
        function: The user's closure.
        parameters: The tensors whose `.grad` is cleared before each call.
        buffers: What the optimizer knows of tensors that the closure writes at every call.
        ranks: The processes that must all make the same number of calls.
        draw: The random numbers that the calls are given.
        make_replay: Starts a new recording of the closure. It is None without `compile=True`.
        before_call: Is told, before each call, how many calls have been made so far.

    Attributes:
        calls: How many times the user's closure has been called or replayed.
        first_output: What the first call returned, which `step` returns in its turn.
        precision: The context in which the optimizer's own algebra runs.
    """

    def __init__(
        self,
        function: Callable[[], Any] | None,
        parameters: Sequence[Tensor],
        buffers: "GradientBuffers",
        ranks: Ranks,
        draw: "Draw",
        make_replay: "Callable[[], CompiledCall] | None",
        before_call: Callable[[int], None],
    ) -> None:
        if not callable(function):
            raise TypeError(
                "A quasi-Newton step needs a closure that computes the loss, calls backward() and "
                "returns the loss: optimizer.step(closure). GradScaler.step passes none; drop the "
                "scaler, and use bfloat16 if you need autocast."
            )
        self.parameters = parameters
        self.buffers = buffers
        self.draw = draw
        self.precision = FullPrecision(parameters[0].device)
        self.calls = 0
        self.first_output: Any = None
        self._ranks = ranks
        self._before_call = before_call
        self._bare_function = function
        self._function = self.precision.with_user_settings(function)
        self._first_output_copy: Tensor | None = None  # until a second call shows if it is needed

        self._make_replay = make_replay
        self._replay = make_replay() if make_replay else None
        self._bypasses_replay = False
        self._recorded_output: Any = None  # of a recorded first call; it has the loss's graph

    def __call__(self) -> Tensor | float:
        """Return the loss, as a 0-dimensional tensor or a float. The gradient is in `.grad`."""
        if self.first_output is None:
            return _as_scalar(self._call_first())
        self.buffers.clear(self.parameters)
        output = self._call_function()
        self.buffers.attach()
        if self._first_output_copy is not None:
            self._protect_first_output(output)
        return _as_scalar(output)

    def _call_function(self) -> Any:
        """Count one call of the user's closure, make it, and return its output unchecked."""
        self._before_call(self.calls)
        self.calls += 1
        function = self._function
        if self._replay is not None and not self._bypasses_replay:
            function = self.precision.with_user_settings(self._call_compiled)
        with torch.set_grad_enabled(True):
            return function() if self.draw.has_nothing_to_hold else self.draw.call(function)

    def _call_first(self) -> Any:
        """Make the step's first call, which looks for gradient buffers, and keep its output."""
        output = self.buffers.call_first(self._call_function, self.parameters, self._ranks)
        self.first_output = output if self._recorded_output is None else self._recorded_output
        if isinstance(self.first_output, Tensor):
            with torch.enable_grad():
                self._first_output_copy = self.first_output.clone()
        return output

    def _protect_first_output(self, second_output: Any) -> None:
        """Replace the first output by its copy, if the second call may have written over it."""
        first = self.first_output
        # Compiled CUDA graphs reuse the memory under other tensors, so off the CPU it always may.
        if not first.is_cpu or (
            isinstance(second_output, Tensor) and _share_memory(second_output, first)
        ):
            self.first_output = self._first_output_copy
        self._first_output_copy = None

    def _call_compiled(self) -> Any:
        """Record or replay the closure as a function from the parameters to loss and gradients."""
        assert self._replay is not None

        def output_and_gradients(*_: Tensor) -> list[Any]:
            output = self._bare_function()
            self._recorded_output = output if self.first_output is None else None
            return [output, *(parameter.grad for parameter in self.parameters)]

        output, *gradients = self._replay(output_and_gradients, self.parameters)
        if self.is_replayed:
            for parameter, gradient in zip(self.parameters, gradients, strict=True):
                parameter.grad = gradient
        return output

    @property
    def is_replayed(self) -> bool:
        """Whether calls are replays of a recording, which leave no autograd graph."""
        return self._replay is not None and self._replay.is_ready

    @contextmanager
    def without_replay(self) -> Iterator[None]:
        """Call the closure itself in this context, and not a replay, so that it leaves a graph."""
        self._bypasses_replay = True
        try:
            yield
        finally:
            self._bypasses_replay = False

    def redraw(self, is_compiled: bool) -> None:
        """Let the next call take new random numbers.

        A replay holds the old numbers, so it is dropped. With `is_compiled` a new one is recorded.
        """
        self.draw.renew()
        self._replay = self._make_replay() if self._make_replay and is_compiled else None

    @contextmanager
    def earlier_draw(self, numbers: bytes | None) -> Iterator[None]:
        """Give the calls in this context the random numbers of the draw that had this `start`."""
        present = self.draw
        self.draw = Draw(self.parameters[0].device, is_held=True, start=numbers)
        try:
            with present.preserving_stream(), self.without_replay():
                yield
        finally:
            self.draw = present

    @contextmanager
    def watched_by(
        self, watching: Callable[[Callable[[], Any]], Callable[[], Any]]
    ) -> Iterator[None]:
        """Call `watching(closure)` in this context. It sees the user's operations, and not ours."""
        unwatched = self._function
        self._function = self.precision.with_user_settings(watching(self._bare_function))
        try:
            with self.without_replay():
                yield
        finally:
            self._function = unwatched


def _as_scalar(output: Any) -> Tensor | float:
    """Return the closure's output as a 0-dimensional tensor or a float, or say what is wrong."""
    if isinstance(output, Tensor):
        if output.numel() != 1:
            raise ValueError(
                f"The loss must be a scalar, but it has shape {tuple(output.shape)}. "
                "Reduce it with .sum() or .mean()."
            )
        if output.is_complex():
            raise TypeError("The loss must be real, but it is complex. Use .abs() or .real.")
        loss = gather_if_sharded(output)
        return loss.reshape(()) if loss.ndim else loss
    if isinstance(output, np.ndarray) and output.size == 1:
        output = output.item()
    if isinstance(output, Real):
        return float(output)
    returned = "None" if output is None else f"a {type(output).__name__}"
    raise TypeError(f"The closure returned {returned}. It must return the loss, as a scalar.")


class CompiledCall(Protocol):
    """A call that is recorded and then replayed, under compile=True. `compiler.Replay` is one."""

    @property
    def is_ready(self) -> bool:
        """Whether calls are being replayed."""

    def __call__(self, call: Callable[..., Any], varying: Sequence[Tensor], /) -> Sequence[Any]:
        """Return the outputs of `call(*varying)`."""


class Draw:
    """One draw of the random numbers that a closure takes from torch's default generators.

    The first call for a draw takes its numbers from the user's own stream, and so moves that on.
    Each later call is given the same numbers, and leaves the stream where it was. A closure whose
    first call takes no numbers is from then on called as it is.

    Args:
        device: Its generator is held, along with the CPU's.
        is_held: If this is false, every call takes new numbers.
        start: The `start` of an earlier draw that is to be repeated, or None for a new draw.

    Attributes:
        start: The state of the generators from which the numbers come. It is None before the
            first call, and for a closure that takes none.
    """

    def __init__(self, device: torch.device, is_held: bool, start: bytes | None) -> None:
        # A draw that was saved on another kind of device cannot be repeated on this one.
        is_repeatable = start is not None and len(start) == len(_generator_state(device))
        self.start = start if is_repeatable else None
        self.is_held = is_held
        self._device = device
        self._awaits_first_call = is_held and not is_repeatable
        self._closure_sets_seed = False  # and thereby chooses its own numbers

    @classmethod
    def for_call(cls, device: torch.device, redraw: str, last_start: bytes | None) -> "Draw":
        """Return the draw with which a `step` or `solve` begins. Only "never" keeps the last."""
        start = last_start if redraw == "never" else None
        return cls(device, is_held=redraw != "call", start=start)

    @property
    def is_random(self) -> bool:
        """Whether the closure has taken random numbers that another draw would change."""
        return self.start is not None and not self._closure_sets_seed

    @property
    def has_nothing_to_hold(self) -> bool:
        """Whether the closure is known to take no numbers, or is meant to take new ones."""
        return self.start is None and not self._awaits_first_call

    def call(self, function: Callable[[], _Output]) -> _Output:
        """Call the function with this draw's numbers."""
        if self._awaits_first_call:
            return self._call_first(function)
        if self.start is None:
            return function()
        with self.preserving_stream():
            _set_generator_state(self._device, self.start)
            return function()

    def renew(self) -> None:
        """Let the next call take new numbers from the user's stream."""
        self.start = None
        self._awaits_first_call = self.is_held

    @contextmanager
    def preserving_stream(self) -> Iterator[None]:
        """Leave the user's stream as it was, whatever is drawn from it in this context."""
        stream = _generator_state(self._device)
        try:
            yield
        finally:
            _set_generator_state(self._device, stream)

    def _call_first(self, function: Callable[[], _Output]) -> _Output:
        """Call the function on the user's stream, and note where its numbers began, if any."""
        state_before = _generator_state(self._device)
        seed_before = torch.initial_seed()
        output = function()
        self._awaits_first_call = False
        self._closure_sets_seed = torch.initial_seed() != seed_before
        if _generator_state(self._device) != state_before:
            self.start = state_before
        return output


def _generator_state(device: torch.device) -> bytes:
    """Return the state of the CPU's default generator, followed by that of the device's.

    As bytes it can be compared and saved. Neither reading nor setting it waits for the device.
    """
    states = [torch.get_rng_state()]
    module = _module_with_generator(device)
    if module is not None:
        states.append(module.get_rng_state(device))
    return b"".join([ctypes.string_at(state.data_ptr(), state.numel()) for state in states])


def _set_generator_state(device: torch.device, state: bytes) -> None:
    """Put the generators back in a state that `_generator_state` has returned."""
    cpu_state = bytearray(state[:_CPU_STATE_SIZE])
    torch.set_rng_state(torch.frombuffer(cpu_state, dtype=torch.uint8))
    module = _module_with_generator(device)
    if module is not None:
        device_state = bytearray(state[_CPU_STATE_SIZE:])
        module.set_rng_state(torch.frombuffer(device_state, dtype=torch.uint8), device)


@cache
def _module_with_generator(device: torch.device) -> Any:
    """Return the module, such as `torch.cuda`, that has the device's generator, or None."""
    module = getattr(torch, device.type, None)
    return module if hasattr(module, "get_rng_state") else None


class GradientBuffers:
    """Clears the gradients before a call, and afterwards finds those that went into a buffer.

    An ordinary `.grad` is cleared by setting it to None, which costs no pass. But the replay of a
    CUDA graph never looks at `.grad`: it writes to the tensors that were `.grad` when it was
    captured. Those are its buffers. A buffer is cleared by filling it with −0.0, which adds
    nothing, and yet shows whether even a zero has been written over it.

    For an ordinary closure all the lists of buffers stay empty.
    """

    def __init__(self) -> None:
        self._known: list[_Gradients] = []  # the buffers of each capture that has been seen
        self._active: list[_Gradients] = []  # those of them that this step's closure writes
        self._left_by_last_step: list[weakref.ref[Tensor]] = []  # as `.grad`

    def clear(self, parameters: Sequence[Tensor], captures: list[_Gradients] | None = None) -> None:
        """Clear each `.grad`, and the buffers of these captures: by default, the active ones."""
        for parameter in parameters:
            parameter.grad = None
        for buffers in self._active if captures is None else captures:
            tensors = [as_real(buffer) for buffer in buffers.values()]
            if tensors:
                torch._foreach_zero_(tensors)
                torch._foreach_neg_(tensors)

    def attach(self, merge: Callable[[Tensor, Tensor], Tensor] = Tensor.add_) -> None:
        """Make each active buffer its parameter's `.grad`, after merging any other `.grad` in."""
        for buffers in self._active:
            for parameter, buffer in buffers.items():
                if parameter.grad is not None and not _share_memory(parameter.grad, buffer):
                    merge(buffer, parameter.grad.detach())
                parameter.grad = buffer

    def call_first(
        self, function: Callable[[], Any], parameters: Sequence[Tensor], ranks: Ranks
    ) -> Any:
        """Make a step's first call, find out which buffers it writes, and return its output.

        A tensor that was `.grad` before the call may be a new buffer if the call changes its
        values, or leaves its parameter without a gradient. It takes a second call to be sure.
        """
        earlier = self._unknown_gradients(parameters)
        left_by_us = {id(reference()) for reference in self._left_by_last_step}
        copies = {p: grad.clone() for p, grad in earlier.items() if id(grad) not in left_by_us}
        self.clear(parameters, self._known)
        output = function()
        changed = _with_changed_gradient(earlier, copies)
        candidates = {p: grad for p, grad in earlier.items() if p.grad is None or p in changed}
        if ranks.any(bool(candidates), parameters[0].device):
            output = self._test_candidates(candidates, function, parameters, output)
        self._active = [buffers for buffers in self._known if _were_written(buffers)]
        self.attach()
        return output

    def end_step(self, parameters: Sequence[Tensor]) -> None:
        """End a step: the buffers become the `.grad` tensors again, and take over their values."""
        self.attach(merge=Tensor.copy_)
        self._left_by_last_step = [weakref.ref(p.grad) for p in parameters if p.grad is not None]

    def _unknown_gradients(self, parameters: Sequence[Tensor]) -> _Gradients:
        """Return the `.grad` tensors that could be buffers, and are not yet known to be."""
        known = {id(buffer) for buffers in self._known for buffer in buffers.values()}
        unknown = {}
        for parameter in parameters:
            grad = parameter.grad
            if grad is None or id(grad) in known or not parameter.requires_grad:
                continue
            if grad.layout == torch.strided and not grad.requires_grad and not is_sharded(grad):
                unknown[parameter] = grad
        return unknown

    def _test_candidates(
        self,
        candidates: _Gradients,
        function: Callable[[], Any],
        parameters: Sequence[Tensor],
        first_output: Any,
    ) -> Any:
        """Call again with the candidates cleared as buffers, and return the output that counts.

        If the call does not write to them, everything is put back as the first call left it.
        """
        old_values = [grad.clone() for grad in candidates.values()]
        first_gradients = [parameter.grad for parameter in parameters]
        are_buffers = False
        try:
            self.clear(parameters, [*self._known, candidates])
            output = function()
            are_buffers = _were_written(candidates)
        finally:
            if not are_buffers:
                for candidate, values in zip(candidates.values(), old_values, strict=True):
                    candidate.copy_(values)
        if are_buffers:
            self._known.append(candidates)
            return output
        for parameter, gradient in zip(parameters, first_gradients, strict=True):
            parameter.grad = gradient
        return first_output


def _with_changed_gradient(earlier: _Gradients, copies: _Gradients) -> set[Tensor]:
    """Return the parameters whose earlier `.grad` no longer equals its copy, in one wait.

    A tensor that the closure itself assigns to `.grad` needs no help, and is left out.
    """
    detached = [p for p in copies if p.grad is not None and not _share_memory(earlier[p], p.grad)]
    if not detached:
        return set()
    differs = torch.stack([(earlier[p] != copies[p]).any() for p in detached]).tolist()
    return set(compress(detached, differs))


def _were_written(buffers: _Gradients) -> bool:
    """Return whether any of these buffers holds something other than the −0.0 that cleared it."""
    is_clear = [((real == 0) & real.signbit()).all() for real in map(as_real, buffers.values())]
    return bool(is_clear) and not torch.stack(is_clear).all()


def _share_memory(first: Tensor, second: Tensor) -> bool:
    are_dense = first.layout == second.layout == torch.strided
    return are_dense and first.untyped_storage() is second.untyped_storage()
