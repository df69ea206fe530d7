"""Checks of plain values that users pass in, with errors that name the cure."""

import math
import sys
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from difflib import get_close_matches
from functools import cache
from inspect import signature
from itertools import takewhile
from numbers import Integral, Real
from traceback import walk_stack
from typing import Any

import numpy as np


class Unnamed(str):
    """A default that can be told from the same value passed by the caller."""


def check_count(name: str, value: Any, least: int) -> int:
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if not whole or isinstance(value, bool) or value < least:
        raise ValueError(f"{name} must be a whole number, {least} or more, got {value!r}.")
    return int(value)


def check_tolerance(name: str, value: Any) -> float:
    """The tolerance as a number, which is 0 if its test is off: by None, or as in torch by -1."""
    if value is not None and (not isinstance(value, Real) or math.isnan(value)):
        raise ValueError(
            f"{name} must be a number, got {value!r}. "
            "Use None to go on while the dtype allows progress."
        )
    return max(float(value or 0), 0.0)


def check_choice(name: str, value: Any, choices: Collection[str | None]) -> None:
    if not (isinstance(value, str | None) and value in choices):
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}, got {value!r}.")


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


def check_memory_limit(max_memory: Any) -> float | None:
    if max_memory is not None and not (isinstance(max_memory, Real) and float(max_memory) > 0):
        raise ValueError(f"max_memory must be a positive number of bytes, got {max_memory!r}.")
    return None if max_memory is None else float(max_memory)


def broadcasts_to(shape: Sequence[int], target: Sequence[int]) -> bool:
    sizes = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(size in (1, wanted) for size, wanted in sizes)


@cache
def options_of(function: Callable[..., Any]) -> tuple[str, ...]:
    """The names of its arguments that have a default."""
    arguments = signature(function).parameters.values()
    return tuple(each.name for each in arguments if each.default is not each.empty)


def accepts(function: Any, count: int, names: Iterable[str] = ()) -> bool:
    """Whether a call may have so many arguments by position, and these by name.

    A function without a signature is taken to accept any.
    """
    try:
        parameters = signature(function, follow_wrapped=False)  # a decorator may add arguments
    except (TypeError, ValueError):
        return True
    try:
        parameters.bind(*[None] * count, **dict.fromkeys(names))
    except TypeError:
        return False
    return True


def refuse_unknown(owner: str, given: Iterable[str], known: Collection[str]) -> None:
    """Raise for the first name that is not known, with the nearest one that is."""
    for name in given:
        if name not in known:
            close = get_close_matches(name, known, n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"It takes {', '.join(known)}."
            raise TypeError(f"{owner} has no option {name!r}. {hint}")


def plain(value: Any) -> Any:
    """A NumPy scalar as a Python one, which mixes with tensors and loads with `weights_only`."""
    return value.item() if isinstance(value, np.generic) else value


def is_true(answer: Any) -> bool:
    """True of Python, NumPy or torch. Other values that a hook happens to return are not."""
    return (answer.item() if getattr(answer, "ndim", None) == 0 else answer) is True


def calling_modules() -> Iterator[str]:
    """The module of each frame on the stack, from this function's caller outwards."""
    return (frame.f_globals.get("__name__", "") for frame, _ in walk_stack(sys._getframe(1)))


def level_of_caller() -> int:
    """The `stacklevel` of the nearest frame that is neither ours nor torch's."""
    ours = takewhile(lambda name: name.partition(".")[0] in ("torch", "torchqn"), calling_modules())
    return len(list(ours))  # this frame stands in for the 1 at which levels start
