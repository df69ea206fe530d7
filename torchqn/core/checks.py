"""Checks of the plain values and functions that users pass in, with errors that name the cure.

Each `check_*` function takes an argument's value, and raises unless it is valid. Most return it as
a plain Python value. `user_stacklevel`, at the end, points a warning at the user's own line.
"""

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


class DefaultString(str):
    """A default string, which `isinstance` can tell from the same string passed by the caller."""


def check_count(name: str, value: Any, least: int) -> int:
    """Return the value as an int. It must be a whole number, such as 3 or 1e4, and not a bool."""
    is_whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if not is_whole or isinstance(value, bool) or value < least:
        raise ValueError(f"{name} must be a whole number, {least} or more, got {value!r}.")
    return int(value)


def check_tolerance(name: str, value: Any) -> float:
    """Return a tolerance as a float. It is 0 if its test is off: by None, or as in torch by −1."""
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
    """Return `max_memory` as a number of bytes, or None if the user has set no limit."""
    if max_memory is None:
        return None
    if not (isinstance(max_memory, Real) and float(max_memory) > 0):
        raise ValueError(f"max_memory must be a positive number of bytes, got {max_memory!r}.")
    return float(max_memory)


def broadcasts_to(shape: Sequence[int], target: Sequence[int]) -> bool:
    """Return whether a tensor of this shape can be expanded to the target shape."""
    sizes = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(size in (1, wanted) for size, wanted in sizes)


@cache
def options_of(function: Callable[..., Any]) -> tuple[str, ...]:
    """Return the names of the function's arguments that have a default."""
    arguments = signature(function).parameters.values()
    return tuple(argument.name for argument in arguments if argument.default is not argument.empty)


def given_options(function: Callable[..., Any], variables: dict[str, Any]) -> dict[str, Any]:
    """Return the values of a function's `options_of`, from its `locals()` as it begins."""
    return {name: variables[name] for name in options_of(function)}


def accepts(function: Any, count: int, names: Iterable[str] = ()) -> bool:
    """Return whether the function can be called with `count` arguments and these keywords.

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
    """Raise for the first option that `owner` does not know, and suggest the nearest known one."""
    for name in given:
        if name not in known:
            close = get_close_matches(name, known, n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"It takes {', '.join(known)}."
            raise TypeError(f"{owner} has no option {name!r}. {hint}")


def as_python_scalar(value: Any) -> Any:
    """Return a NumPy scalar as a Python one, and any other value as it is.

    A Python scalar mixes with tensors, and loads from a checkpoint with `weights_only`.
    """
    return value.item() if isinstance(value, np.generic) else value


def is_true(answer: Any) -> bool:
    """Return whether a hook's answer is the True of Python, NumPy or torch.

    Any other value that a hook happens to return, such as a loss, counts as false.
    """
    if getattr(answer, "ndim", None) == 0:
        answer = answer.item()
    return answer is True


def calling_modules() -> Iterator[str]:
    """Return the module name of each frame on the stack, from this function's caller outwards."""
    return (frame.f_globals.get("__name__", "") for frame, _ in walk_stack(sys._getframe(1)))


def user_stacklevel() -> int:
    """Return the `stacklevel` that points a warning at the nearest frame of the user's code."""
    library_frames = takewhile(
        lambda module: module.partition(".")[0] in ("torch", "torchqn"), calling_modules()
    )
    # The count includes this function's own frame, which makes up for levels starting at 1.
    return len(list(library_frames))
