"""Handing a program to torch's compiler, and keeping what comes back."""

import threading
import warnings
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torchqn.compiler.cuda_graph import Compiled, CudaGraph, can_capture
from torchqn.compiler.slots import UntraceableError
from torchqn.compiler.tape import Program, Tape

_LARGE_LOOPS = {"max_fusion_size": 512, "cpp.max_horizontal_fusion_size": 512}  # for all of JᵀJ
# Where sums follow elementwise work, it is quicker to repeat that work than to store it.
_FEW_STORES = {
    "realize_opcount_threshold": 100,
    "realize_reads_threshold": 32,
    "realize_acc_reads_threshold": 32,
}
_KEPT = 32  # kernels in a process
_TOLERANCE = 0.02  # of a replay against its real call: far above rounding, and far below a fault

Outputs: TypeAlias = Sequence[Any]  # tensors, or None
_kept: "OrderedDict[tuple[Program, int], Kernel]" = OrderedDict()
_kept_lock = threading.Lock()
_compiling_lock = threading.RLock()  # torch compiles and captures one program at a time


def key_of(program: Program) -> tuple[Program, int]:
    return program, torch.get_num_threads()


def kept(key: tuple[Program, int]) -> "Kernel | None":
    with _kept_lock:
        if key in _kept:
            _kept.move_to_end(key)
        return _kept.get(key)


def keep(key: tuple[Program, int], kernel: "Kernel") -> None:
    with _kept_lock:
        _kept[key] = kernel
        if len(_kept) > _KEPT:
            _kept.popitem(last=False)


def compiled(program: Program) -> Compiled:
    names = {step.operator._opname for step in program.steps if not step.is_thin}
    options: dict[str, Any] = {"triton.cudagraphs": False}  # see `cuda_graph`
    if names.isdisjoint(("mm", "addmm", "bmm", "convolution")):
        options |= _LARGE_LOOPS | (_FEW_STORES if "sum" in names else {})
    distribution = torch.distributions.Distribution
    validates = distribution._validate_args
    try:
        return torch.compile(
            program.graph().forward, fullgraph=True, dynamic=False, options=options
        )
    finally:  # torch turns these checks off for the whole process
        distribution.set_default_validate_args(validates)


class Kernel:
    """A compiled program, which any thread may call. Its outputs are the caller's to keep."""

    def __init__(self, program: Program, tape: Tape, varying: Sequence[Tensor]) -> None:
        """Compile it by a first call, and capture it if it suits a CUDA graph.

        Raises UntraceableError if torch cannot compile it. If only the capture fails, the kernels
        are launched one by one, and `capture_failure` says why.
        """
        inputs = [each.detach() for each in (*varying, *tape.constants, tape.numbers)]
        self._graph: CudaGraph | None = None
        self.capture_failure: str | None = None
        with _compiling_lock, _as_recorded(), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the real call has given those that matter
            with _as_untraceable():
                self._compiled = compiled(program)
                for slot, dim in program.free_dimensions():
                    torch._dynamo.maybe_mark_dynamic(inputs[slot], dim)
                self._compiled(*inputs)
            try:
                self._graph = CudaGraph(self._compiled, inputs) if can_capture(program) else None
            except Exception as error:
                self.capture_failure = _summary(error)

    def __call__(self, tape: Tape, varying: Sequence[Tensor]) -> Outputs:
        with _as_recorded():
            if self._graph is None:
                found = self._compiled(*map(Tensor.detach, varying), *tape.constants, tape.numbers)
            else:
                found = self._graph.replay(tape, varying)
        return tape.unpack(found)

    def check(self, tape: Tape, varying: Sequence[Tensor], real: Outputs) -> None:
        """Raise UntraceableError unless a replay gives the outputs of the real call."""
        with _as_untraceable():
            replayed = self(tape, varying)
        if not _agree(real, replayed):
            raise UntraceableError("gives other values once it is compiled, if only by rounding")


@contextmanager
def _as_recorded() -> Iterator[None]:
    """Turn autograd and autocast off, since a program has their operators in it already."""
    with torch.no_grad(), torch._C._DisableAutocast():
        yield


@contextmanager
def _as_untraceable() -> Iterator[None]:
    """The real call has succeeded, so any error is the compiler's: a missing C++ compiler, say."""
    try:
        yield
    except Exception as error:
        raise UntraceableError(f"cannot be compiled by torch ({_summary(error)})") from error


def _summary(error: Exception) -> str:
    first_line = str(error).strip().partition("\n")[0]
    return f"{type(error).__name__}: {first_line}"


def _agree(real: Outputs, replayed: Outputs) -> bool:
    """Beside the largest of them all, since a small output may be nothing but rounding."""
    pairs = [(a, b) for a, b in zip(real, replayed, strict=True) if isinstance(a, Tensor)]
    pairs = [(a, b) for a, b in pairs if a.numel() and (a.is_floating_point() or a.is_complex())]
    sizes = (float(a.abs().nan_to_num(0.0, 0.0).max()) for a, _ in pairs)
    most = max(sizes, default=0.0)

    def is_close(a: Tensor, b: Tensor) -> bool:
        tolerance = (_TOLERANCE + 16 * torch.finfo(a.dtype).eps) * most
        return bool((((a - b).abs() <= tolerance) | ~a.isfinite()).all())

    return all(is_close(a, b) for a, b in pairs)
