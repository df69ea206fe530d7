"""Handing a program to torch's compiler, and keeping what comes back.

Launching all the kernels of a compiled program at once, as a CUDA graph of our own.

The graphs of torch's compiler are not used. They share one pool of memory with those of the user's
own compiled functions, whose outputs a replay of ours would then overwrite.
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

from torchqn.compiler.tape import CompiledProgram, Operation, Tape, UntraceableError

Compiled: TypeAlias = Callable[..., Sequence[Tensor]]

DEVICE_TYPE = "cuda"
# Factorisations and solves may wait for the device or work on the host, which no graph can hold.
_USES_THE_HOST = re.compile(
    r"linalg_(?!vector_norm|cross)|cholesky|triangular_solve|lu_unpack|geqrf|ormqr|ctc_loss"
)


def can_capture(program: CompiledProgram) -> bool:
    """Whether the program has fixed shapes, and does all of its work on one CUDA device.

    A graph would repeat no work of the host, and would keep the first value of a tensor there.
    """
    device = program.inputs[0][-1]
    return (
        device.type == DEVICE_TYPE
        and not program.free_dimensions()
        and all(layout[-1] == device for layout in program.inputs)
        and all(_stays_on(device, step) for step in program.steps)
    )


def _stays_on(device: torch.device, step: Operation) -> bool:
    target = dict(step.options).get("device") or device
    is_torchs = step.operator.namespace == "aten"  # an extension's operator may do anything
    is_here = target.type == device.type and target.index in (None, device.index)
    return is_here and is_torchs and not _USES_THE_HOST.search(step.operator._opname)


class CudaGraph:
    """A captured call of a compiled program, with the tensors that it reads and writes.

    Any thread may replay it, on any stream, with any tape of the same program.
    """

    def __init__(self, compiled: Compiled, inputs: Sequence[Tensor]) -> None:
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
            self._graph, self._outputs = _capture(lambda: compiled(*buffers))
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
        """Copy in the tensors that vary, and those constants that the graph does not hold yet."""
        constants = [*tape.constants, tape.numbers]
        if self._loaded is not None and self._loaded() is tape.numbers:
            versions = [
                None if version is None else constant._version
                for constant, version in zip(constants, self._versions, strict=True)
            ]
            pairs = zip(versions, self._versions, strict=True)
            stale = [now is None or now != then for now, then in pairs]
        else:
            versions = _first_versions(constants, varying)
            stale = [True] * len(constants)
        sources = [*varying, *constants]
        places = [place for place, is_stale in enumerate(stale, len(varying)) if is_stale]
        places = [*range(len(varying)), *places]
        self._loaded = None  # in case the copy is interrupted
        _copy_all(
            [self._inputs[place] for place in places],
            [_cut_like(sources[place], self._inputs[place]) for place in places],
        )
        self._loaded = weakref.ref(tape.numbers)
        self._versions = versions


def _first_versions(constants: Sequence[Tensor], varying: Sequence[Tensor]) -> list[int | None]:
    """Each constant's count of writes, or None if that count would miss some.

    It misses those to a parameter of which the constant is a view, as by `.data`. A tensor that
    was made in inference mode has no count.
    """
    changing = {each.untyped_storage().data_ptr() for each in varying}
    return [
        None
        if each.is_inference() or each.untyped_storage().data_ptr() in changing
        else each._version
        for each in constants
    ]


def _capture(
    call: Callable[[], Sequence[Tensor]],
) -> tuple[torch.cuda.CUDAGraph, Sequence[Tensor]]:
    """The graph of a call on the current device, and the tensors that hold its results."""
    try:
        return _capture_on_a_new_stream(call)
    except Exception:
        # A failed capture can leave torch's random generator in its capturing state, in which
        # every later draw raises. A capture that succeeds takes it out of that state.
        with suppress(Exception):
            _capture_on_a_new_stream(lambda: [torch.zeros(1, device=DEVICE_TYPE)])
        raise


def _capture_on_a_new_stream(
    call: Callable[[], Sequence[Tensor]],
) -> tuple[torch.cuda.CUDAGraph, Sequence[Tensor]]:
    """Unlike `torch.cuda.graph`, this restores the thread's stream even if the capture fails."""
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


def _without_repeats(tensor: Tensor) -> Tensor:
    """A view that can be written to: an expanded dimension is cut to its one real entry."""
    layout = zip(tensor.shape, tensor.stride(), strict=True)
    shape = [size if stride else min(size, 1) for size, stride in layout]
    return tensor.as_strided(shape, tensor.stride())


def _cut_like(source: Tensor, target: Tensor) -> Tensor:
    return source if source.shape == target.shape else _without_repeats(source)


def _copy_all(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """Copy with one launch for each dtype, where the tensors' layouts allow that."""
    pairs_by_dtype = defaultdict(list)
    for target, source in zip(targets, sources, strict=True):
        pairs_by_dtype[target.dtype].append((target, source))
    for pairs in pairs_by_dtype.values():
        torch._foreach_copy_([target for target, _ in pairs], [source for _, source in pairs])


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
_kept: "OrderedDict[tuple[CompiledProgram, int], Kernel]" = OrderedDict()
_kept_lock = threading.Lock()
_compiling_lock = threading.RLock()  # torch compiles and captures one program at a time


def key_of(program: CompiledProgram) -> tuple[CompiledProgram, int]:
    return program, torch.get_num_threads()


def kept(key: tuple[CompiledProgram, int]) -> "Kernel | None":
    with _kept_lock:
        if key in _kept:
            _kept.move_to_end(key)
        return _kept.get(key)


def keep(key: tuple[CompiledProgram, int], kernel: "Kernel") -> None:
    with _kept_lock:
        _kept[key] = kernel
        if len(_kept) > _KEPT:
            _kept.popitem(last=False)


def compiled(program: CompiledProgram) -> Compiled:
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

    def __init__(self, program: CompiledProgram, tape: Tape, varying: Sequence[Tensor]) -> None:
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
