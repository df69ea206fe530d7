"""Keeping the solvers out of `torch.compile`."""

import sys
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from torch._compile import _disable_dynamo

_Function = TypeVar("_Function", bound=Callable[..., Any])


def eager(function: _Function) -> _Function:
    """Never traced: it branches on values, and writes through views. What it calls may be."""
    untraced = _disable_dynamo(function)

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        # Importing the compiler takes a second, and nothing can be tracing without it.
        return (untraced if "torch._dynamo" in sys.modules else function)(*args, **kwargs)

    return cast(_Function, call)
