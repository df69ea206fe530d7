"""Our own algebra runs at the dtype's full precision, and the user's code under their settings."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple, ParamSpec, TypeVar

import torch

_Arguments = ParamSpec("_Arguments")
_Output = TypeVar("_Output")

# torch 2.9 added a setting for each backend, beside the older one for all.
_BACKENDS: list[Any] = (
    [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]
    if hasattr(torch.backends, "fp32_precision")
    else []
)
_FULL = "none", "ieee"
# What the backends' attributes call, at a fifth of the cost, which each evaluation pays.
_precision_of: Any = getattr(torch._C, "_get_fp32_precision_getter", None)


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


class _Products(NamedTuple):
    """How torch may round the factors of a float32 matrix product: to TF32, or to bfloat16."""

    overall: str
    by_backend: list[str]

    @classmethod
    def suspend(cls) -> "_Products | None":
        """Allow no rounding. Returns what was allowed, or None if nothing had to change."""
        if _BACKENDS:
            if (
                _precision_of("cuda", "matmul") in _FULL
                and _precision_of("mkldnn", "matmul") in _FULL
            ):
                return None
        elif torch.get_float32_matmul_precision() == "highest":
            return None
        by_backend = [_take_setting(backend) for backend in _BACKENDS]
        # Only now: torch refuses to tell the older setting while a backend contradicts it.
        overall = torch.get_float32_matmul_precision()
        torch.set_float32_matmul_precision("highest")
        return cls(overall, by_backend)

    def restore(self) -> None:
        torch.set_float32_matmul_precision(self.overall)
        for backend, setting in zip(_BACKENDS, self.by_backend, strict=True):
            backend.fp32_precision = setting


def _take_setting(backend: Any) -> str:
    """Set a backend to full precision, and return its setting: "none" if that was inherited."""
    setting: str = backend.fp32_precision
    backend.fp32_precision = "none"
    inherited, backend.fp32_precision = backend.fp32_precision, "ieee"
    return "none" if setting == inherited else setting


class FullPrecision:
    """A context without autocast and TF32, from which the user's code is called with `outside`."""

    def __init__(self, device: torch.device) -> None:
        self._kind = device.type
        self._has_autocast = torch.amp.is_autocast_available(device.type)
        self._autocast = self._inside = False
        self._products: _Products | None = None

    def __enter__(self) -> "FullPrecision":
        self._inside = True
        self._autocast = self._has_autocast and torch.is_autocast_enabled(self._kind)
        if self._autocast:
            torch.set_autocast_enabled(self._kind, False)
        self._products = _Products.suspend()
        return self

    def __exit__(self, *_: object) -> None:
        self._inside = False
        if self._products is not None:
            self._products.restore()
        if self._autocast:
            torch.set_autocast_enabled(self._kind, True)
            torch.clear_autocast_cache()  # its casts are of weights that have moved since

    def outside(self, function: Callable[_Arguments, _Output]) -> Callable[_Arguments, _Output]:
        """The function, made to run under the settings of whoever entered this context."""

        def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Output:
            if not self._inside:
                return function(*args, **kwargs)
            self.__exit__()
            try:
                return function(*args, **kwargs)
            finally:
                self.__enter__()

        return call
