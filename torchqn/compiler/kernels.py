"""Handing a program to torch's compiler, and keeping what comes back."""

import warnings
from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torchqn.compiler.slots import UntraceableError
from torchqn.compiler.tape import Program, Rows, Tape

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


def key_of(program: Program) -> tuple[Program, int]:
    return program, torch.get_num_threads()


def kept(key: tuple[Program, int]) -> "Kernel | None":
    if key in _kept:
        _kept.move_to_end(key)
    return _kept.get(key)


def keep(key: tuple[Program, int], kernel: "Kernel") -> None:
    _kept[key] = kernel
    if len(_kept) > _KEPT:
        _kept.popitem(last=False)


def compiled(program: Program, as_cuda_graph: bool) -> Callable[..., Sequence[Tensor]]:
    names = {step.operator._opname for step in program.steps if not step.is_thin}
    options: dict[str, Any] = {"triton.cudagraphs": as_cuda_graph}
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
    """A compiled program. Its outputs are the caller's to keep."""

    def __init__(self, program: Program, tape: Tape, varying: Sequence[Tensor]) -> None:
        """Compiles it, by a first call. Raises UntraceableError if torch cannot."""
        inputs = [each.detach() for each in (*varying, *tape.constants)]
        free = [
            (tensor, dim)
            for tensor, (shape, *_) in zip(inputs, program.inputs, strict=True)
            for dim, size in enumerate(shape)
            if isinstance(size, Rows)
        ]
        # A CUDA graph is for one set of shapes.
        self._is_cuda_graph = inputs[0].is_cuda and not free
        try:
            self._compiled = compiled(program, self._is_cuda_graph)
            for tensor, dim in free:
                torch._dynamo.maybe_mark_dynamic(tensor, dim)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # the real call has given those that matter
                self._run([*inputs, tape.numbers])
        except Exception as error:  # a missing C++ compiler, say. The real call has succeeded
            reason = str(error).strip().partition("\n")[0]
            raise UntraceableError(
                f"cannot be compiled by torch ({type(error).__name__}: {reason})"
            ) from error

    def __call__(self, tape: Tape, varying: Sequence[Tensor]) -> Outputs:
        inputs = [*map(Tensor.detach, varying), *tape.constants, tape.numbers]
        return tape.unpack(self._run(inputs))

    def check(self, tape: Tape, varying: Sequence[Tensor], real: Outputs) -> None:
        if not _agree(real, self(tape, varying)):
            raise UntraceableError("gives other values once it is compiled, if only by rounding")

    def _run(self, inputs: list[Tensor]) -> Sequence[Tensor]:
        # The program has autograd's and autocast's operators in it already.
        with torch.no_grad(), torch._C._DisableAutocast():
            if not self._is_cuda_graph:
                return self._compiled(*inputs)
            torch.compiler.cudagraph_mark_step_begin()  # type: ignore[no-untyped-call]
            return [each.clone() for each in self._compiled(*inputs)]  # which it will overwrite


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
