"""Our own algebra runs at the dtype's full precision, and the user's code under their settings."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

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
