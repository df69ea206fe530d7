"""What the package must know of the device, and of the settings under which torch runs.

Each part can be read alone:

- `send`, `to_host` and `with_host_fallback` move numbers between the host and a device that may
  lack float64, or some operators.
- `FullPrecision` runs our own algebra at the dtype's full precision, and the user's code under
  their settings of autocast and TF32.
- `require_memory` refuses an allocation that would not fit, before it is made.
- `eager` keeps the solvers out of `torch.compile`, and `custom_nodes` looks through a graph.
"""

import os
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.overrides import TorchFunctionMode

from torchqn.core.checks import check_memory_limit

FLOAT32_EPS = torch.finfo(torch.float32).eps

_MATRIX_PRODUCTS = {"matmul", "mm", "bmm", "addmm", "addmm_", "baddbmm", "baddbmm_"}
_VECTOR_PRODUCTS = {"dot", "mv", "addmv", "addmv_"}  # which only a CPU rounds, to bfloat16
_PRODUCTS = _MATRIX_PRODUCTS | _VECTOR_PRODUCTS
_UNROUNDED_SETTINGS = ("none", "ieee")
# A matrix that is updated in place may leave no room for a copy in float64, so it is widened by
# this many rows at a time.
_WIDENED_ROWS = 1024

# Asking the system how much memory is free costs more than an allocation of this many bytes.
_NEGLIGIBLE_BYTES = 2**24
_KIB = 1024
# By a cgroup's controller: the files of its limit and its usage, and the prefix of its statistics.
_CGROUP_FILES = {
    "": ("memory.max", "memory.current", ""),  # version 2, which names no controller
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}

_Arguments = ParamSpec("_Arguments")
_Output = TypeVar("_Output")
_Function = TypeVar("_Function", bound=Callable[..., Any])


# Between the host and the device.


def send(values: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return a tensor, a number or lists of numbers on a device, with no wait where it is safe."""
    if not isinstance(values, Tensor):
        values = torch.from_numpy(np.array(values))  # quicker than torch.tensor for nested lists
    tensor: Tensor = values
    if not tensor.is_cpu:
        return tensor.to(device).to(dtype)
    # CUDA copies a pageable source aside before it returns, so the source may change at once.
    # A pinned source, or any source for MPS, is read later, and so must be waited for.
    is_read_later = device.type == "mps" or (device.type == "cuda" and tensor.is_pinned())
    return tensor.to(dtype).to(device, non_blocking=device.type != "cpu" and not is_read_later)


def to_host(values: Tensor) -> Tensor:
    """Return the values on the CPU in float64. They move first, as the device may lack it."""
    return values.cpu().double()


def with_host_fallback(operator: Callable[..., Any], *tensors: Tensor, **options: Any) -> Any:
    """Call a function of `torch.linalg`, on the host if the device does not have it."""
    try:
        return operator(*tensors, **options)
    except NotImplementedError:
        output = operator(*(tensor.cpu() for tensor in tensors), **options)
    device = tensors[0].device
    if isinstance(output, Tensor):
        return output.to(device)
    return [part.to(device) for part in output]


@cache
def widest_dtype(device: torch.device) -> torch.dtype:
    """Return the most precise real dtype that a device has. MPS and some XPUs lack float64."""
    try:
        torch.zeros(1, dtype=torch.float64, device=device).add_(1)
    except (TypeError, RuntimeError) as error:
        if isinstance(error, torch.OutOfMemoryError):
            raise
        return torch.float32
    return torch.float64


def coarsest_eps(*tensors: Tensor) -> float:
    """Return the ε of the least precise dtype among these tensors."""
    return max(torch.finfo(tensor.dtype).eps for tensor in tensors)


# Precision.


class FullPrecision:
    """A context without autocast and TF32. `with_user_settings` restores them for the user's code.

    Autocast is simply turned off. The setting for TF32 belongs to the whole process, so it is left
    alone, and this thread's float32 products are taken in float64 instead.
    """

    def __init__(self, device: torch.device) -> None:
        self._device_type = device.type
        self._has_autocast = torch.amp.is_autocast_available(device.type)
        self._is_entered = False
        self._autocast_was_on = False
        self._float64_mode: Any = None

    def __enter__(self) -> "FullPrecision":
        self._is_entered = True
        self._autocast_was_on = self._has_autocast and torch.is_autocast_enabled(self._device_type)
        if self._autocast_was_on:
            torch.set_autocast_enabled(self._device_type, False)
        self._float64_mode = _ProductsInFloat64() if rounds_products() else None
        if self._float64_mode is not None:
            self._float64_mode.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        self._is_entered = False
        if self._float64_mode is not None:
            self._float64_mode.__exit__(None, None, None)
        if self._autocast_was_on:
            torch.set_autocast_enabled(self._device_type, True)
        torch.clear_autocast_cache()  # its casts are of weights that have moved since

    def with_user_settings(
        self, function: Callable[_Arguments, _Output]
    ) -> Callable[_Arguments, _Output]:
        """Return the function, made to run under the settings of whoever entered this context."""

        def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Output:
            changes_settings = self._autocast_was_on or self._float64_mode is not None
            if not (self._is_entered and changes_settings):
                torch.clear_autocast_cache()  # even a disabled autocast around us keeps it
                return function(*args, **kwargs)
            self.__exit__()
            try:
                return function(*args, **kwargs)
            finally:
                self.__enter__()

        return call


def _public_fp32_precision(backend: str, operation: str) -> str:
    """Return the precision, such as "ieee" or "tf32", in which a backend runs float32."""
    if not hasattr(torch.backends, "fp32_precision"):  # before torch 2.9, one setting for all
        names = {"highest": "ieee", "high": "tf32", "medium": "bf16"}
        return names[torch.get_float32_matmul_precision()]
    return str(getattr(getattr(torch.backends, backend), operation).fp32_precision)


# The getter behind the public attributes has a fifth of their cost, which each evaluation pays.
_fp32_precision: Callable[[str, str], str] = getattr(
    torch._C, "_get_fp32_precision_getter", _public_fp32_precision
)


def rounds_products() -> bool:
    """Return whether torch may round the factors of a float32 product, to TF32 or to bfloat16."""
    return (
        _fp32_precision("cuda", "matmul") not in _UNROUNDED_SETTINGS
        or _fp32_precision("mkldnn", "matmul") not in _UNROUNDED_SETTINGS
    )


class _ProductsInFloat64(TorchFunctionMode):
    """Takes in float64 those of this thread's float32 products that torch would round."""

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name = getattr(function, "__name__", "")
        if name not in _PRODUCTS or not _would_be_rounded(args[-1]):
            return function(*args, **kwargs) if kwargs else function(*args)
        options = dict(kwargs or {})
        out = options.pop("out", None)
        if name == "addmm_":
            total, left, right = args
            strips = zip(total.split(_WIDENED_ROWS), left.split(_WIDENED_ROWS), strict=True)
            for rows, left_rows in strips:
                rows.copy_(function(rows.double(), left_rows.double(), right.double(), **options))
            return total
        if name.endswith("_"):
            out = args[0]
        product = function(*map(Tensor.double, args), **options)
        return product.float() if out is None else out.copy_(product)


def _would_be_rounded(factor: Tensor) -> bool:
    """Return whether a product with this last factor is rounded, where float64 can prevent it."""
    if factor.dtype != torch.float32 or widest_dtype(factor.device) == torch.float32:
        return False
    return factor.ndim > 1 or (factor.is_cpu and _fp32_precision("mkldnn", "matmul") == "bf16")


# Memory.


def require_memory(
    needed: int, device: torch.device, max_memory: float | None, who: str, what: str, cure: str
) -> None:
    """Raise MemoryError unless an allocation would fit.

    Args:
        needed: Its size in bytes.
        device: Where it would be made.
        max_memory: The user's limit in bytes, which replaces the measured one; or None.
        who: For the message, such as "BFGS on 120,000 parameters".
        what: For the message, such as "its inverse Hessian".
        cure: For the message, such as "Use LBFGS".
    """
    if fits_in_memory(needed, device, max_memory):
        return
    limit = _format_bytes(max_memory or free_memory(device) or 0)
    available = f"{limit} are free" if max_memory is None else f"max_memory is {limit}"
    raise MemoryError(
        f"{who} needs {_format_bytes(needed)} for {what} and {available}. "
        f"{cure}, or raise max_memory."
    )


def fits_in_memory(needed: int, device: torch.device, max_memory: float | None) -> bool:
    """Return whether so many bytes fit in `max_memory`, or else in what is known to be free."""
    if max_memory is None and needed < _NEGLIGIBLE_BYTES:
        return True
    limit = check_memory_limit(max_memory) or free_memory(device)
    return limit is None or needed <= limit


def free_memory(device: torch.device) -> int | None:
    """Return the bytes that can still be allocated on a device, or None if that is unknown."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        free, _ = torch.cuda.mem_get_info(device)
        return free + cached
    if device.type == "mps":
        return torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory()
    return free_host_memory(Path("/")) if device.type == "cpu" else None


def free_host_memory(root: Path) -> int | None:
    """Return the least of what the system has available and what each enclosing cgroup allows.

    `root` is the folder that holds Linux's `proc` and `sys`. Without them, the limit is the size
    of the physical memory, or None if that too is unknown.
    """
    limits = _free_in_cgroups(root)
    available_kib = _read_field(root / "proc/meminfo", "MemAvailable:")
    if available_kib is not None:
        limits.append(available_kib * _KIB)
    else:
        with suppress(AttributeError, ValueError):  # not every system has these
            limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min(limits, default=None)


def _free_in_cgroups(root: Path) -> list[int]:
    """Return the bytes that are left under the limit of each cgroup around this process."""
    free = []
    for line in _read_text(root / "proc/self/cgroup").splitlines():
        _, controller, path = line.split(":", 2)
        if controller not in _CGROUP_FILES:
            continue
        limit_file, usage_file, prefix = _CGROUP_FILES[controller]
        innermost = Path(path.lstrip("/"))
        for group in (innermost, *innermost.parents):
            folder = root / "sys/fs/cgroup" / controller / group
            limit = _read_text(folder / limit_file)
            usage = _read_text(folder / usage_file)
            if limit.isdigit() and usage.isdigit():
                # The kernel gives up file cache before it refuses memory, recently used or not.
                fields = (f"{prefix}inactive_file", f"{prefix}active_file")
                file_cache = sum(_read_field(folder / "memory.stat", name) or 0 for name in fields)
                free.append(max(0, int(limit) - int(usage) + file_cache))
    return free


def _read_text(path: Path) -> str:
    """Return the text of a file, which is empty if it cannot be read."""
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def _read_field(path: Path, name: str) -> int | None:
    """Return the number that follows this name at the start of a line, or None if none does."""
    rows = (line.split() for line in _read_text(path).splitlines())
    return next((int(row[1]) for row in rows if row[0] == name), None)


def _format_bytes(count: float) -> str:
    """Return a size with its unit and at least two digits, such as "1.5 MiB" or "107 GiB"."""
    for unit in ("bytes", "KiB", "MiB", "GiB"):
        if count < _KIB:
            return f"{count:.0f} {unit}" if count >= 10 else f"{count:.2g} {unit}"
        count /= _KIB
    return f"{count:,.1f} TiB"


# torch's compiler and autograd.


def eager(function: _Function) -> _Function:
    """Decorate a function that `torch.compile` must not trace. What it calls may be compiled.

    The solvers need this because they branch on values, and write through views.
    """
    untraced: list[Callable[..., Any]] = []  # filled on first need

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
    """Return the nodes in the outputs' graph that come from an `autograd.Function`.

    Their backward pass is somebody's Python, and not one of torch's own formulas.
    """
    tensors = [outputs] if isinstance(outputs, Tensor) else outputs
    waiting = [getattr(tensor, "grad_fn", None) for tensor in tensors]
    seen = set()
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            seen.add(node)
            waiting += [parent for parent, _ in node.next_functions]
    return [node for node in seen if isinstance(node, BackwardCFunction)]
