"""When a call is real, and when it is replayed."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchqn.compiler import kernels
from torchqn.compiler.kernels import Kernel, Outputs
from torchqn.compiler.tape import (
    COUNTS,
    CompiledProgram,
    Tape,
    UntraceableError,
    generalised,
    laid_out,
    sample,
    with_any_data,
)
from torchqn.core.checks import check_flag, level_of_caller

MOST_COMPILATIONS = 4  # for each kind of call
MOST_STEPS = 5000  # which take minutes to compile
_CHANGES = "changes from call to call, or computes outside torch's operators"
_DRAWS = "draws other random numbers at each call. Draw them beforehand"


class Compiler:
    """Of one optimizer, or one call of a function. No checkpoint holds it."""

    def __init__(self) -> None:
        self._has_warned = False
        self._kinds: dict[Any, _Kind] = {}

    @classmethod
    def if_asked(cls, compile: Any) -> "Compiler | None":
        return cls() if check_flag("compile", compile) else None

    def replay(self, kind: Any = None, any_rows: bool = False) -> "Replay":
        """For calls that are one function of the tensors that vary, as those of a step are."""
        known = self._kinds.setdefault(kind, _Kind())
        return (RowsReplay if any_rows else Replay)(known, self.warn)

    def warn(self, cause: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            message = f"compile=True has no effect where the function {cause}. It runs uncompiled."
            warnings.warn(message, RuntimeWarning, level_of_caller())


class _Kind:
    """What is known from step to step of one kind of call."""

    def __init__(self) -> None:
        self.compilations = 0
        self.plain_steps = 0  # in a row

    def compile(self, program: CompiledProgram, tape: Tape, varying: Sequence[Tensor]) -> Kernel:
        self.compilations += 1
        kernel = Kernel(program, tape, varying)
        if kernel.capture_failure is not None:
            warnings.warn(
                f"compile=True could not capture a CUDA graph ({kernel.capture_failure}). The "
                "function is compiled, but its kernels are launched one by one.",
                RuntimeWarning,
                level_of_caller(),
            )
        return kernel

    def require_room(self, program: CompiledProgram) -> None:
        if len(program.steps) > MOST_STEPS:
            raise UntraceableError(
                f"takes {len(program.steps):,} operations, beyond the limit of {MOST_STEPS:,}"
            )
        if self.compilations >= MOST_COMPILATIONS:
            raise UntraceableError(
                f"has new shapes or operations, after {MOST_COMPILATIONS} compilations. Keep the "
                "shapes fixed, and make a number that changes a tensor"
            )


class Replay:
    """The first call is real. A program that is new must also be that of a second, elsewhere.

    That shows what the recorder cannot see, such as a C extension that reads the parameters.
    """

    def __init__(self, kind: _Kind, warn: Callable[[str], None]) -> None:
        self._kind, self._warn = kind, warn
        self._first: tuple[Tape, list[Tensor]] | None = None  # with copies of what varies
        self._ready: tuple[Kernel, Tape] | None = None
        # Recording has a cost, so a function that keeps failing is tried ever more rarely.
        self.is_off = kind.plain_steps > 4 and kind.plain_steps.bit_count() > 1
        kind.plain_steps += self.is_off

    @property
    def is_on(self) -> bool:
        return self._ready is not None

    def __call__(self, call: Callable[..., Outputs], varying: Sequence[Tensor]) -> Outputs:
        """`call(*varying)`. Once it is compiled, even a real call gets a replay's rounding."""
        if self._ready is None:
            if self.is_off:
                return call(*varying)
            recorder, outputs = _recorded(call, varying)
            try:
                with torch.no_grad():
                    self._adopt(recorder.tape(outputs), varying, outputs)
            except UntraceableError as error:
                self._give_up(error)
            if self._ready is None:
                return outputs
        kernel, tape = self._ready
        try:
            return kernel(tape, varying)
        except RuntimeError:  # the function may catch it, or raise it as another kind
            return call(*varying)

    def _give_up(self, error: UntraceableError) -> None:
        self.is_off, self._first = True, None
        self._kind.plain_steps += 1
        self._warn(str(error))

    def _adopt(self, tape: Tape, varying: Sequence[Tensor], real: Outputs) -> None:
        kernel = kernels.kept(key := kernels.key_of(tape.program))
        if kernel is None:
            self._kind.require_room(tape.program)
        if (kernel is None or tape.is_random) and not self._is_confirmed(tape, varying):
            return
        if kernel is None:
            kernel = self._kind.compile(tape.program, tape, varying)
            kernel.check(tape, varying, real)
            kernels.keep(key, kernel)
        self._ready, self._first, self._kind.plain_steps = (kernel, tape), None, 0

    def _is_confirmed(self, tape: Tape, varying: Sequence[Tensor]) -> bool:
        if self._first is None:
            self._first = tape.frozen(varying), [each.clone() for each in varying]
            return False
        first, point = self._first
        if first.program != tape.program or not first.is_given_as(tape):
            raise UntraceableError(_DRAWS if tape.is_random else _CHANGES)
        return not all(map(torch.equal, point, varying))


class RowsReplay(Replay):
    """For any number of rows, along the first dimension of all that varies.

    The real calls are on two small samples, and a size in which they differ follows the rows.
    """

    def __call__(self, call: Callable[..., Outputs], varying: Sequence[Tensor]) -> Outputs:
        if self._ready is None and not self.is_off:
            try:
                self._prepare(call, varying)
            except UntraceableError as error:
                self._give_up(error)
        if self._ready is None:
            return call(*varying)
        kernel, tape = self._ready
        try:
            if len(varying[0]) > 1:
                return kernel(tape, laid_out(varying))
            doubled = kernel(tape, sample(varying, 2))  # torch would compile again for one
        except RuntimeError:
            return call(*varying)
        return [None if each is None else each[:1] for each in doubled]

    def _prepare(self, call: Callable[..., Outputs], varying: Sequence[Tensor]) -> None:
        def record(count: int) -> tuple[Tape, list[Tensor], Outputs]:
            recorder, outputs = _recorded(call, few := sample(varying, count), COUNTS)
            tape = recorder.tape(outputs)
            return tape._replace(program=with_any_data(tape.program, len(few))), few, outputs

        tape, few, real = record(COUNTS[0])
        if tape.is_random:
            raise UntraceableError(_DRAWS)
        if (kernel := kernels.kept(key := kernels.key_of(tape.program))) is None:
            self._kind.require_room(tape.program)
            first, (second, *_) = tape.frozen(few), record(COUNTS[1])
            program = generalised(tape.program, second.program)
            if not first.is_given_as(second):
                raise UntraceableError(_CHANGES)
            # By the sizes of its first call, torch decides whether to use threads.
            typical = laid_out(varying) if len(varying[0]) > len(few[0]) else few
            kernel = self._kind.compile(program, tape, typical)
            with torch.no_grad():
                kernel.check(tape, few, real)
            kernels.keep(key, kernel)
        self._ready = kernel, tape


_own: dict[Any, Replay] = {}


def fused(compute: Callable[..., Outputs], *given: Tensor) -> Outputs:
    """Our own arithmetic on rows. It uses nothing but these, so one recording serves a process."""
    key = compute, torch.get_num_threads(), *((t.shape[1:], t.dtype, t.device) for t in given)
    if key not in _own:
        _own[key] = RowsReplay(_Kind(), warn=lambda _: None)
    return _own[key](compute, given)


def _recorded(
    call: Callable[..., Outputs], varying: Sequence[Tensor], counts: Sequence[int] = ()
) -> tuple[Any, Outputs]:
    from torchqn.compiler.recorder import Recorder

    recorder = Recorder(varying, counts)
    return recorder, recorder.run(call)
