"""Looking through autograd's graph.

Keeping the solvers out of `torch.compile`.

Refusing an allocation that would not fit, before it is made.

Our own algebra runs at the dtype's full precision, and the user's code under their settings.

Moving numbers between the host and a device that may lack float64, or some operators.
"""

import os
import sys
from collections.abc import Callable, Sequence
from functools import cache, partial, wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.overrides import TorchFunctionMode

from torchqn.core.checks import check_memory_limit


def send(values: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    """A tensor, or lists of numbers, on a device. The host does not wait for the copy."""
    if not isinstance(values, Tensor):
        values = torch.from_numpy(np.array(values))  # quicker than torch.tensor for nested lists
    tensor: Tensor = values
    if not tensor.is_cpu:
        return tensor.to(device).to(dtype)
    # CUDA stages a pageable source before it returns. A pinned one, or any for MPS, is read later.
    staged = device.type not in ("cpu", "mps") and not (
        device.type == "cuda" and tensor.is_pinned()
    )
    return tensor.to(dtype).to(device, non_blocking=staged)


def to_host(values: Tensor) -> Tensor:
    """In float64. It takes two steps, since in one the device would have to convert."""
    return values.cpu().double()


def anywhere(operator: Callable[..., Any], *tensors: Tensor, **options: Any) -> Any:
    """Call a function of `torch.linalg`, on the host if the device does not have it."""
    try:
        return operator(*tensors, **options)
    except NotImplementedError:
        output = operator(*(tensor.cpu() for tensor in tensors), **options)
    device = tensors[0].device
    return output.to(device) if isinstance(output, Tensor) else [t.to(device) for t in output]


_Arguments = ParamSpec("_Arguments")
_Output = TypeVar("_Output")

_PRODUCTS = {"matmul", "mm", "bmm", "addmm", "addmm_", "baddbmm", "baddbmm_"}
_PRODUCTS |= {"dot", "mv", "addmv", "addmv_"}  # which only a CPU rounds, to bfloat16
_STRIP = 1024  # rows of a matrix that is changed in place, and has no room for a wider copy


@cache
def widest_dtype(device: torch.device) -> torch.dtype:
    """The most precise real dtype that a device has. MPS and some XPUs lack float64."""
    try:
        torch.zeros(1, dtype=torch.float64, device=device).add_(1)
    except (TypeError, RuntimeError) as error:
        if isinstance(error, torch.OutOfMemoryError):
            raise
        return torch.float32
    return torch.float64


def _by_attribute(backend: str, operation: str) -> str:
    if not hasattr(torch.backends, "fp32_precision"):  # before torch 2.9, one setting for all
        names = {"highest": "ieee", "high": "tf32", "medium": "bf16"}
        return names[torch.get_float32_matmul_precision()]
    return str(getattr(getattr(torch.backends, backend), operation).fp32_precision)


# What the attributes call, at a fifth of the cost, which each evaluation pays.
_setting: Callable[[str, str], str] = getattr(torch._C, "_get_fp32_precision_getter", _by_attribute)
_FULL = "none", "ieee"


def rounds_products() -> bool:
    """Whether torch may round the factors of a float32 product, to TF32 or to bfloat16."""
    return _setting("cuda", "matmul") not in _FULL or _setting("mkldnn", "matmul") not in _FULL


class _InFloat64(TorchFunctionMode):
    """Takes this thread's products in float64. The setting itself belongs to the whole process."""

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name = getattr(function, "__name__", "")
        if name not in _PRODUCTS or not _is_rounded(args[-1]):
            return function(*args, **kwargs) if kwargs else function(*args)
        options = dict(kwargs or {})
        out, widened = options.pop("out", None), partial(_in_float64, function, options)
        if name == "addmm_":
            for total, left in zip(args[0].split(_STRIP), args[1].split(_STRIP), strict=True):
                total.copy_(widened(total, left, args[2]))
            return args[0]
        out = args[0] if name.endswith("_") else out
        return widened(*args).float() if out is None else out.copy_(widened(*args))


def _is_rounded(factor: Tensor) -> bool:
    if factor.dtype != torch.float32 or widest_dtype(factor.device) == torch.float32:
        return False
    return factor.ndim > 1 or (factor.is_cpu and _setting("mkldnn", "matmul") == "bf16")


def _in_float64(function: Callable[..., Tensor], options: Any, *tensors: Tensor) -> Tensor:
    return function(*map(Tensor.double, tensors), **options)


class FullPrecision:
    """A context without autocast and TF32, from which the user's code is called with `outside`."""

    def __init__(self, device: torch.device) -> None:
        self._kind = device.type
        self._has_autocast = torch.amp.is_autocast_available(self._kind)
        self._autocast = self._inside = False
        self._mode: Any = None

    def __enter__(self) -> "FullPrecision":
        self._inside = True
        self._autocast = self._has_autocast and torch.is_autocast_enabled(self._kind)
        if self._autocast:
            torch.set_autocast_enabled(self._kind, False)
        self._mode = _InFloat64() if rounds_products() else None
        if self._mode is not None:
            self._mode.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        self._inside = False
        if self._mode is not None:
            self._mode.__exit__(None, None, None)
        if self._autocast:
            torch.set_autocast_enabled(self._kind, True)
        torch.clear_autocast_cache()  # its casts are of weights that have moved since

    def outside(self, function: Callable[_Arguments, _Output]) -> Callable[_Arguments, _Output]:
        """The function, made to run under the settings of whoever entered this context."""

        def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Output:
            if not (self._inside and (self._autocast or self._mode is not None)):
                torch.clear_autocast_cache()  # even a disabled autocast around us keeps it
                return function(*args, **kwargs)
            self.__exit__()
            try:
                return function(*args, **kwargs)
            finally:
                self.__enter__()

        return call


def coarsest_eps(*tensors: torch.Tensor) -> float:
    return max(torch.finfo(each.dtype).eps for each in tensors)


# Asking the system costs more than an allocation of this size.
_NEGLIGIBLE = 2**24


def require_memory(
    needed: int, device: torch.device, max_memory: float | None, who: str, what: str, cure: str
) -> None:
    """Raise MemoryError unless `needed` bytes fit; `max_memory` replaces the measured limit."""
    if not fits_in_memory(needed, device, max_memory):
        limit = max_memory or free_memory(device) or 0
        have = "{} are free" if max_memory is None else "max_memory is {}"
        raise MemoryError(
            f"{who} needs {_format_bytes(needed)} for {what} and "
            f"{have.format(_format_bytes(limit))}. {cure}, or raise max_memory."
        )


def fits_in_memory(needed: int, device: torch.device, max_memory: float | None) -> bool:
    if max_memory is None and needed < _NEGLIGIBLE:
        return True
    limit = check_memory_limit(max_memory) or free_memory(device)
    return limit is None or needed <= limit


def free_memory(device: torch.device) -> int | None:
    """The bytes that can still be allocated on a device, or None if that is unknown."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    if device.type == "mps":
        return torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory()
    return free_host_memory(Path("/")) if device.type == "cpu" else None


def free_host_memory(root: Path) -> int | None:
    """The least of what the system has available and what each enclosing cgroup allows."""
    available = _field(root / "proc/meminfo", "MemAvailable:")
    limits = [_physical_memory() if available is None else available * 1024, *_cgroup_room(root)]
    return min((limit for limit in limits if limit is not None), default=None)


def _physical_memory() -> int | None:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):
        return None


def _cgroup_room(root: Path) -> list[int]:
    layouts = {  # by controller: version 2 has none
        "": ("memory.max", "memory.current", ""),
        "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    }
    rooms = []
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controller, path = line.split(":", 2)
        if controller not in layouts:
            continue
        limit_file, usage_file, prefix = layouts[controller]
        own = Path(path.lstrip("/"))
        for group in (own, *own.parents):
            folder = root / "sys/fs/cgroup" / controller / group
            limit, usage = _text(folder / limit_file), _text(folder / usage_file)
            if limit.isdigit() and usage.isdigit():
                # The kernel gives up file cache before it refuses memory, recently used or not.
                kinds = f"{prefix}inactive_file", f"{prefix}active_file"
                cache = sum(_field(folder / "memory.stat", kind) or 0 for kind in kinds)
                rooms.append(max(0, int(limit) - int(usage) + cache))
    return rooms


def _text(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def _field(path: Path, name: str) -> int | None:
    rows = (line.split() for line in _text(path).splitlines())
    return next((int(row[1]) for row in rows if row[0] == name), None)


def _format_bytes(count: float) -> str:
    for unit in ("bytes", "KiB", "MiB", "GiB"):
        if count < 1024:
            return f"{count:.0f} {unit}" if count >= 10 else f"{count:.2g} {unit}"
        count /= 1024
    return f"{count:,.1f} TiB"


_Function = TypeVar("_Function", bound=Callable[..., Any])


def eager(function: _Function) -> _Function:
    """Never traced: it branches on values, and writes through views. What it calls may be."""
    untraced: list[Callable[..., Any]] = []

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        # Importing the compiler takes a second, and nothing can be tracing without it.
        if "torch._dynamo" not in sys.modules:
            return function(*args, **kwargs)
        if not untraced:
            untraced.append(torch.compiler.disable(function))  # type: ignore[no-untyped-call]
        return untraced[0](*args, **kwargs)

    return cast(_Function, call)


def custom_nodes(outputs: Tensor | Sequence[Tensor]) -> list[Any]:
    """Those of an `autograd.Function`, whose backward pass is somebody's Python."""
    tensors = [outputs] if isinstance(outputs, Tensor) else outputs
    waiting, seen = [getattr(each, "grad_fn", None) for each in tensors], set()
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            waiting += [parent for parent, _ in node.next_functions]
    return [node for node in seen if isinstance(node, BackwardCFunction)]
