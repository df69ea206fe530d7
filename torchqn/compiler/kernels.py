"""Hand a program to torch's compiler, and keep what comes back. Start at `Kernel`.

On CUDA, a compiled program is also captured as a `CudaGraph`, which launches all of it at once. The
graphs of torch's compiler are not used. They share one pool of memory with those of the user's own
compiled functions, whose outputs a replay of ours would then overwrite.
"""

import re
import threading
import warnings
import weakref
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torchqn.compiler.program import CompiledProgram, UntraceableError
from torchqn.compiler.tape import Tape

Outputs: TypeAlias = Sequence[Any]  # tensors, or None
_CompiledFunction: TypeAlias = Callable[..., Sequence[Tensor]]

_CACHE_SIZE = 32  # kernels in a process
# How far a replay may differ from its real call, as a share of the largest output.
_TOLERANCE = 0.02  # far above rounding, and far below a fault
_TOLERATED_ROUNDINGS = 16  # on top of that, which matters in half precision

# Options of torch's compiler, for a program with none of the `_LARGE_PRODUCTS`.
_LARGE_PRODUCTS = ("mm", "addmm", "bmm", "convolution")
_LARGE_LOOPS = {"max_fusion_size": 512, "cpp.max_horizontal_fusion_size": 512}  # for all of JᵀJ
# Where sums follow elementwise work, it is quicker to repeat that work than to store it.
_FEW_STORES = {
    "realize_opcount_threshold": 100,
    "realize_reads_threshold": 32,
    "realize_acc_reads_threshold": 32,
}

DEVICE_TYPE = "cuda"  # on which programs are captured
# Factorisations and solves may wait for the device or work on the host, which no graph can hold.
_USES_THE_HOST = re.compile(
    r"linalg_(?!vector_norm|cross)|cholesky|triangular_solve|lu_unpack|geqrf|ormqr|ctc_loss"
)

# By program and number of threads, with the most recently used last.
_cache: "OrderedDict[tuple[CompiledProgram, int], Kernel]" = OrderedDict()
_cache_lock = threading.Lock()
_compiling_lock = threading.RLock()  # torch compiles and captures one program at a time


class Kernel:
    """A compiled program, which any thread may call. Its outputs are the caller's to keep.

    Attributes:
        capture_failure: Why a program that suits a CUDA graph could not be captured as one, so that
            its parts are launched one by one. Otherwise None.
    """

    def __init__(self, program: CompiledProgram, tape: Tape, varying: Sequence[Tensor]) -> None:
        """Compile a program by a first call, and capture it if it suits a CUDA graph.

        Raises:
            UntraceableError: If torch cannot compile it.
        """
        inputs = [each.detach() for each in (*varying, *tape.constants, tape.numbers)]
        self._graph: CudaGraph | None = None
        self.capture_failure: str | None = None
        with _compiling_lock, _without_autograd_or_autocast(), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the real call has given those that matter
            with _blaming_the_compiler():
                self._compiled = compile_program(program)
                for slot, dim in program.free_dimensions():
                    torch._dynamo.maybe_mark_dynamic(inputs[slot], dim)
                self._compiled(*inputs)
            try:
                if _can_capture(program):
                    self._graph = CudaGraph(self._compiled, inputs)
            except Exception as error:
                self.capture_failure = _summary(error)

    def __call__(self, tape: Tape, varying: Sequence[Tensor]) -> Outputs:
        """Return the outputs of the recorded call, at these varying tensors and a tape's data."""
        with _without_autograd_or_autocast():
            if self._graph is None:
                detached = map(Tensor.detach, varying)
                results = self._compiled(*detached, *tape.constants, tape.numbers)
            else:
                results = self._graph.replay(tape, varying)
        return tape.unpack(results)

    def check(self, tape: Tape, varying: Sequence[Tensor], real: Outputs) -> None:
        """Raise UntraceableError unless a replay gives the outputs of the real call."""
        with _blaming_the_compiler():
            replayed = self(tape, varying)
        if not _agree(real, replayed):
            raise UntraceableError("gives other values once it is compiled, if only by rounding")


def cached_kernel(program: CompiledProgram) -> Kernel | None:
    """Return the kernel of a program for the present number of threads, if it is in the cache."""
    key = (program, torch.get_num_threads())
    with _cache_lock:
        if key in _cache:
            _cache.move_to_end(key)
        return _cache.get(key)


def cache_kernel(program: CompiledProgram, kernel: Kernel) -> None:
    """Keep a kernel for the whole process, in place of the least recently used if need be."""
    with _cache_lock:
        _cache[program, torch.get_num_threads()] = kernel
        if len(_cache) > _CACHE_SIZE:
            _cache.popitem(last=False)


def compile_program(program: CompiledProgram) -> _CompiledFunction:
    """Return a program as a function that torch compiles at its first call."""
    names = {each.operator._opname for each in program.operations if not each.is_thin}
    options: dict[str, Any] = {"triton.cudagraphs": False}  # see the top of this file
    if names.isdisjoint(_LARGE_PRODUCTS):
        options |= _LARGE_LOOPS
        if "sum" in names:
            options |= _FEW_STORES
    distribution = torch.distributions.Distribution
    validates = distribution._validate_args
    try:
        return torch.compile(
            program.graph().forward, fullgraph=True, dynamic=False, options=options
        )
    finally:  # torch turns these checks off for the whole process
        distribution.set_default_validate_args(validates)


@contextmanager
def _without_autograd_or_autocast() -> Iterator[None]:
    """Turn both off, since a program has their operators in it already."""
    with torch.no_grad(), torch._C._DisableAutocast():
        yield


@contextmanager
def _blaming_the_compiler() -> Iterator[None]:
    """Turn any error into an UntraceableError.

    The real call has succeeded, so the error is the compiler's: a missing C++ compiler, say.
    """
    try:
        yield
    except Exception as error:
        raise UntraceableError(f"cannot be compiled by torch ({_summary(error)})") from error


def _summary(error: Exception) -> str:
    first_line = str(error).strip().partition("\n")[0]
    return f"{type(error).__name__}: {first_line}"


def _agree(real: Outputs, replayed: Outputs) -> bool:
    """Return whether the floating-point outputs agree, wherever the real ones are finite.

    They are compared beside the largest of them all, since a small one may be nothing but rounding.
    """
    pairs = [
        (a, b)
        for a, b in zip(real, replayed, strict=True)
        if isinstance(a, Tensor) and a.numel() and (a.is_floating_point() or a.is_complex())
    ]
    size = max((float(a.abs().nan_to_num(0.0, 0.0).max()) for a, _ in pairs), default=0.0)
    for a, b in pairs:
        tolerance = (_TOLERANCE + _TOLERATED_ROUNDINGS * torch.finfo(a.dtype).eps) * size
        if not bool((((a - b).abs() <= tolerance) | ~a.isfinite()).all()):
            return False
    return True


class CudaGraph:
    """A captured call of a compiled program, with the tensors that it reads and writes.

    Any thread may replay it, on any stream, with any tape of the same program.
    """

    def __init__(self, compiled: _CompiledFunction, inputs: Sequence[Tensor]) -> None:
        """Capture a call on copies of these tensors.

        Only one capture may be under way in a process, which the caller must see to.
        """
        self._device = inputs[0].device
        with torch.inference_mode(False):  # or they could be written only in that mode
            buffers = [each.new_empty_strided(each.shape, each.stride()) for each in inputs]
        self._inputs = [_without_repeats(buffer) for buffer in buffers]
        _copy_all(self._inputs, [_without_repeats(each) for each in inputs])
        with torch.cuda.device(self._device):
            compiled(*buffers)  # whatever is compiled, tuned or loaded once must not be captured
            try:
                self._graph, self._outputs = _capture(lambda: compiled(*buffers))
            except Exception:
                # A failed capture can leave torch's random generator in its capturing state, in
                # which every later draw raises. A capture that succeeds takes it out of that state.
                with suppress(Exception):
                    _capture(lambda: [torch.zeros(1, device=DEVICE_TYPE)])
                raise
            self._finished = torch.cuda.Event()  # type: ignore[no-untyped-call]
        self._lock = threading.Lock()
        # The tape whose constants were copied last, known by its tensor of numbers.
        self._loaded: weakref.ref[Tensor] | None = None
        self._versions: list[int | None] = []  # of those constants, when they were copied

    def replay(self, tape: Tape, varying: Sequence[Tensor]) -> list[Tensor]:
        """Run the program. The outputs are copies, since the next replay overwrites its own."""
        with self._lock, torch.cuda.device(self._device):
            stream = torch.cuda.current_stream()
            stream.wait_event(self._finished)  # the last replay may have been on another stream
            self._load(tape, varying)
            self._graph.replay()
            outputs = [torch.empty_like(each) for each in self._outputs]
            _copy_all(outputs, self._outputs)
            self._finished.record(stream)
        return outputs

    def _load(self, tape: Tape, varying: Sequence[Tensor]) -> None:
        """Copy in the varying tensors, and those constants that the graph does not hold yet."""
        constants = [*tape.constants, tape.numbers]
        if self._loaded is not None and self._loaded() is tape.numbers:
            versions = [
                None if version is None else constant._version
                for constant, version in zip(constants, self._versions, strict=True)
            ]
            pairs = zip(versions, self._versions, strict=True)
            are_stale = [now is None or now != then for now, then in pairs]
        else:
            versions = _trusted_versions(constants, varying)
            are_stale = [True] * len(constants)

        targets = []
        sources = []
        needs_copy = [True] * len(varying) + are_stale
        inputs = (*varying, *constants)
        for target, source, is_needed in zip(self._inputs, inputs, needs_copy, strict=True):
            if is_needed:
                targets.append(target)
                sources.append(source if source.shape == target.shape else _without_repeats(source))
        self._loaded = None  # in case the copy is interrupted
        _copy_all(targets, sources)
        self._loaded = weakref.ref(tape.numbers)
        self._versions = versions


def _can_capture(program: CompiledProgram) -> bool:
    """Return whether a program has fixed shapes, and does all of its work on one CUDA device.

    A graph would repeat no work of the host, and would keep the first value of a tensor there.
    """
    device, *other_devices = (device for *_, device in program.inputs)
    if device.type != DEVICE_TYPE or program.free_dimensions():
        return False
    if any(other != device for other in other_devices):
        return False
    for operation in program.operations:
        target = dict(operation.options).get("device") or device
        is_on_device = target.type == device.type and target.index in (None, device.index)
        is_torchs = operation.operator.namespace == "aten"  # an extension's may do anything
        if not (is_on_device and is_torchs) or _USES_THE_HOST.search(operation.operator._opname):
            return False
    return True


def _capture(call: Callable[[], Sequence[Tensor]]) -> tuple[torch.cuda.CUDAGraph, Sequence[Tensor]]:
    """Return the graph of a call on the current device, and the tensors that hold its results.

    Unlike `torch.cuda.graph`, this restores the thread's stream even if the capture fails.
    """
    graph = torch.cuda.CUDAGraph()
    stream = torch.cuda.Stream()  # type: ignore[no-untyped-call]
    stream.wait_stream(torch.cuda.current_stream())
    try:
        with torch.cuda.stream(stream):
            graph.capture_begin(capture_error_mode="thread_local")  # other threads may work on
            try:
                outputs = call()
            finally:
                graph.capture_end()
    finally:
        torch.cuda.current_stream().wait_stream(stream)
    return graph, outputs


def _trusted_versions(constants: Sequence[Tensor], varying: Sequence[Tensor]) -> list[int | None]:
    """Return torch's count of the writes to each constant, or None if that would miss some.

    It misses those to a parameter of which the constant is a view, as by `.data`. A tensor that
    was made in inference mode has no count.
    """
    addresses = {each.untyped_storage().data_ptr() for each in varying}
    return [
        None
        if each.is_inference() or each.untyped_storage().data_ptr() in addresses
        else each._version
        for each in constants
    ]


def _without_repeats(tensor: Tensor) -> Tensor:
    """Return a view that can be written to, with each expanded dimension cut to its one entry."""
    layout = zip(tensor.shape, tensor.stride(), strict=True)
    shape = [size if stride else min(size, 1) for size, stride in layout]
    return tensor.as_strided(shape, tensor.stride())


def _copy_all(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """Copy with one launch for each dtype, where the tensors' layouts allow that."""
    pairs_by_dtype = defaultdict(list)
    for target, source in zip(targets, sources, strict=True):
        pairs_by_dtype[target.dtype].append((target, source))
    for pairs in pairs_by_dtype.values():
        torch._foreach_copy_([target for target, _ in pairs], [source for _, source in pairs])
