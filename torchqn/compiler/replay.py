"""When a call is real, and when it is replayed. Start at `Replay.__call__`.

The first call is real, and is recorded. If its program has been compiled before, the next calls
replay it. A new program must first be recorded again by a second real call, and its kernel must
give that call's result.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchqn.compiler import kernels
from torchqn.compiler.kernels import Kernel, Outputs
from torchqn.compiler.program import (
    SAMPLE_SIZES,
    CompiledProgram,
    UntraceableError,
    for_any_rows,
    for_any_table_size,
)
from torchqn.compiler.tape import Tape
from torchqn.core.checks import check_flag, user_stacklevel

MAX_COMPILATIONS = 4  # for each kind of call, since each takes 10 seconds or more
_MAX_OPERATIONS = 5000  # which take minutes to compile
_FAILURES_BEFORE_BACKOFF = 4  # after so many steps in a row, only the 8th, 16th, … is recorded

# These complete "The function …".
_CHANGES = "changes from call to call, or computes outside torch's operators"
_DRAWS = "draws other random numbers at each call. Draw them beforehand"


class Compiler:
    """Hands out the replays of one optimizer, or of one call of a function such as `minimize`.

    No checkpoint holds it.
    """

    def __init__(self) -> None:
        self._has_warned = False
        self._histories: dict[Any, _CompileHistory] = {}

    @classmethod
    def if_asked(cls, compile: Any) -> "Compiler | None":
        """Check the user's `compile` option, and return a compiler if it is True."""
        return cls() if check_flag("compile", compile) else None

    def replay(self, kind: Any = None, any_rows: bool = False) -> "Replay":
        """Return a new `Replay`, for calls such as those of one step.

        Args:
            kind: Any key for what is computed. Each kind has its own limit on compilations.
            any_rows: Whether the calls may differ in their number of rows.
        """
        history = self._histories.setdefault(kind, _CompileHistory())
        return (RowsReplay if any_rows else Replay)(history, self.warn)

    def warn(self, cause: str) -> None:
        """Warn, only once, that the function runs uncompiled. `cause` follows "the function"."""
        if not self._has_warned:
            self._has_warned = True
            message = f"compile=True has no effect where the function {cause}. It runs uncompiled."
            warnings.warn(message, RuntimeWarning, user_stacklevel())


class Replay:
    """Stands in for a series of calls that are all one function of the varying tensors.

    Attributes:
        has_given_up: Whether it has given up, so that every call is real and none is recorded.
    """

    def __init__(self, history: "_CompileHistory", warn: Callable[[str], None]) -> None:
        self._history = history
        self._warn = warn
        # The first recording of a new program, with copies of the varying tensors.
        self._unconfirmed: tuple[Tape, list[Tensor]] | None = None
        self._ready: tuple[Kernel, Tape] | None = None
        # Recording has a cost, so a function that keeps failing is tried ever more rarely.
        failures = history.n_uncompiled_steps
        is_power_of_two = failures.bit_count() == 1
        self.has_given_up = failures > _FAILURES_BEFORE_BACKOFF and not is_power_of_two
        if self.has_given_up:
            history.n_uncompiled_steps += 1

    @property
    def is_ready(self) -> bool:
        """Whether the next call will be replayed."""
        return self._ready is not None

    def __call__(self, call: Callable[..., Outputs], varying: Sequence[Tensor]) -> Outputs:
        """Return `call(*varying)`, from a replay if one is ready.

        The real call that makes it ready is replayed too, so that it has the same rounding as the
        calls after it.
        """
        if self._ready is None:
            if self.has_given_up:
                return call(*varying)
            recorder = _new_recorder(varying)
            outputs: Outputs = recorder.run(call)
            try:
                with torch.no_grad():
                    self._prepare_from(recorder.tape(outputs), varying, outputs)
            except UntraceableError as error:
                self._give_up(error)
            if self._ready is None:
                return outputs
        kernel, tape = self._ready
        try:
            return kernel(tape, varying)
        except RuntimeError:  # the function may catch it, or raise it as another kind
            return call(*varying)

    def _prepare_from(self, tape: Tape, varying: Sequence[Tensor], real: Outputs) -> None:
        """Find or compile the kernel for a tape, unless that must wait for a second recording."""
        kernel = kernels.cached_kernel(tape.program)
        if kernel is None:
            self._history.check_limits(tape.program)
        needs_confirmation = kernel is None or tape.is_random
        if needs_confirmation and not self._is_confirmed(tape, varying):
            return
        if kernel is None:
            kernel = self._history.compile(tape.program, tape, varying)
            kernel.check(tape, varying, real)
            kernels.cache_kernel(tape.program, kernel)
        self._ready = kernel, tape
        self._unconfirmed = None
        self._history.n_uncompiled_steps = 0

    def _is_confirmed(self, tape: Tape, varying: Sequence[Tensor]) -> bool:
        """Return whether an earlier call, at another point, has recorded the same tape.

        That shows what the recorder cannot see, such as a C extension that reads the parameters.

        Raises:
            UntraceableError: If it has recorded another.
        """
        if self._unconfirmed is None:
            self._unconfirmed = tape.snapshot(varying), [each.clone() for each in varying]
            return False
        first_tape, first_point = self._unconfirmed
        if first_tape.program != tape.program or not first_tape.has_same_data(tape):
            raise UntraceableError(_DRAWS if tape.is_random else _CHANGES)
        return not all(map(torch.equal, first_point, varying))

    def _give_up(self, error: UntraceableError) -> None:
        self.has_given_up = True
        self._unconfirmed = None
        self._history.n_uncompiled_steps += 1
        self._warn(str(error))


class RowsReplay(Replay):
    """A replay for any number of rows, along the first dimension of all the varying tensors.

    The real calls are on two small samples of the rows. A size in which their programs differ is
    taken to follow the number of rows.
    """

    def __call__(self, call: Callable[..., Outputs], varying: Sequence[Tensor]) -> Outputs:
        if self._ready is None and not self.has_given_up:
            try:
                self._prepare_from_samples(call, varying)
            except UntraceableError as error:
                self._give_up(error)
        if self._ready is None:
            return call(*varying)
        kernel, tape = self._ready
        try:
            if len(varying[0]) > 1:
                return kernel(tape, with_rows_innermost(varying))
            doubled = kernel(tape, _sample_rows(varying, 2))  # torch would compile again for one
        except RuntimeError:
            return call(*varying)
        return [None if each is None else each[:1] for each in doubled]

    def _prepare_from_samples(
        self, call: Callable[..., Outputs], varying: Sequence[Tensor]
    ) -> None:
        """Record a sample, and find its kernel; or record a second, and compile one."""
        first_size, second_size = SAMPLE_SIZES
        sample = _sample_rows(varying, first_size)
        tape, real = _record_sample(call, sample)
        if tape.is_random:
            raise UntraceableError(_DRAWS)
        kernel = kernels.cached_kernel(tape.program)
        if kernel is None:
            self._history.check_limits(tape.program)
            first_tape = tape.snapshot(sample)
            second_tape, _ = _record_sample(call, _sample_rows(varying, second_size))
            program = for_any_rows(tape.program, second_tape.program)
            if not first_tape.has_same_data(second_tape):
                raise UntraceableError(_CHANGES)
            # By the sizes of its first call, torch decides whether to use threads.
            typical = with_rows_innermost(varying) if len(varying[0]) > first_size else sample
            kernel = self._history.compile(program, tape, typical)
            with torch.no_grad():
                kernel.check(tape, sample, real)
            kernels.cache_kernel(tape.program, kernel)
        self._ready = kernel, tape


class _CompileHistory:
    """What is remembered from step to step about one kind of call."""

    def __init__(self) -> None:
        self.n_compilations = 0
        self.n_uncompiled_steps = 0  # in a row

    def check_limits(self, program: CompiledProgram) -> None:
        """Raise UntraceableError if a new program is too long, or one too many, to compile."""
        length = len(program.operations)
        if length > _MAX_OPERATIONS:
            raise UntraceableError(
                f"takes {length:,} operations, beyond the limit of {_MAX_OPERATIONS:,}"
            )
        if self.n_compilations >= MAX_COMPILATIONS:
            raise UntraceableError(
                f"has new shapes or operations, after {MAX_COMPILATIONS} compilations. Keep the "
                "shapes fixed, and make a number that changes a tensor"
            )

    def compile(self, program: CompiledProgram, tape: Tape, varying: Sequence[Tensor]) -> Kernel:
        """Compile a program and count that. Warn if it could not be captured as a CUDA graph."""
        self.n_compilations += 1
        kernel = Kernel(program, tape, varying)
        if kernel.capture_failure is not None:
            warnings.warn(
                f"compile=True could not capture a CUDA graph ({kernel.capture_failure}). The "
                "function is compiled, but its kernels are launched one by one.",
                RuntimeWarning,
                user_stacklevel(),
            )
        return kernel


_fused_replays: dict[Any, Replay] = {}


def run_as_one_kernel(compute: Callable[..., Outputs], *given: Tensor) -> Outputs:
    """Return `compute(*given)` from one kernel, for a function of this package that works on rows.

    It must use no tensors but those given, so that one recording serves the whole process. If it
    cannot be compiled it runs as it is, with no warning.
    """
    forms = ((tensor.shape[1:], tensor.dtype, tensor.device) for tensor in given)
    key = (compute, torch.get_num_threads(), *forms)
    if key not in _fused_replays:
        _fused_replays[key] = RowsReplay(_CompileHistory(), warn=lambda _: None)
    return _fused_replays[key](compute, given)


def with_rows_innermost(varying: Sequence[Tensor]) -> list[Tensor]:
    """Return the tensors with their first dimension innermost in memory.

    Each row then has a lane of the processor's vector unit.
    """
    moved = (each.movedim(0, -1) for each in varying)
    # A view gives even a dimension of size 1 its usual stride, which torch's guards ask for.
    return [each.contiguous().view(-1).view(each.shape).movedim(-1, 0) for each in moved]


def _sample_rows(varying: Sequence[Tensor], count: int) -> list[Tensor]:
    """Return `count` evenly spread rows of each tensor. They repeat if there are fewer."""
    rows = torch.arange(count, device=varying[0].device) * len(varying[0]) // count
    return with_rows_innermost([each.index_select(0, rows) for each in varying])


def _record_sample(call: Callable[..., Outputs], sample: Sequence[Tensor]) -> tuple[Tape, Outputs]:
    """Make a real call on a sample of the rows, and return its tape and its outputs."""
    recorder = _new_recorder(sample, SAMPLE_SIZES)
    outputs = recorder.run(call)
    tape = recorder.tape(outputs)
    return tape._replace(program=for_any_table_size(tape.program, len(sample))), outputs


def _new_recorder(varying: Sequence[Tensor], sample_sizes: Sequence[int] = ()) -> Any:
    # Imported here, so that `import torchqn` works even if torch's private modules change.
    from torchqn.compiler.recorder import Recorder

    return Recorder(varying, sample_sizes)
