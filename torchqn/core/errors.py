"""The one policy for errors that the user's function raises, or that autograd raises about it."""

import re
from collections.abc import Callable
from enum import Enum, auto
from traceback import walk_tb
from typing import Any, TypeAlias, TypeVar

import numpy as np
import torch

TrialErrors: TypeAlias = tuple[type[Exception], ...] | None
_Output = TypeVar("_Output")

_NUMERICAL = ArithmeticError, AssertionError, RuntimeError, ValueError
# Only CUDA's allocator has an exception of its own in every version of torch.
_OF_THE_MACHINE = re.compile(r"out of memory|allocate memory|bad_alloc|(CUDA|HIP|NCCL) error", re.I)
_OUTSIDE_OF_MATH = re.compile("math domain error|expected a (positive input|nonnegative input)")
_AT_A_TRIAL = (
    "torchqn: this was raised at a trial point, and the parameters are back at the last accepted "
    "one. If it only means that the step was too long, pass trial_errors=({},) to have the step "
    "shortened, or keep the parameters inside their domain with bounds."
)


class CallPurpose(Enum):
    """Why a point is evaluated, which decides what an error there means."""

    START = auto()  # the user chose it, so every error is theirs to see
    TRIAL = auto()  # a method needs it, and steps back if it lies outside the domain
    PROBE = auto()  # only our own tests need it, and they must never cost the user a result


def parse_trial_errors(given: Any) -> TrialErrors:
    if given is None:
        return None
    kinds = tuple(given) if isinstance(given, tuple | list | set) else (given,)
    if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in kinds):
        raise TypeError(
            f"trial_errors must be a tuple of exception types, got {given!r}. Pass () to let every "
            "exception through, or None for those of torch.linalg and torch.distributions."
        )
    return kinds


def attempt(call: Callable[[], _Output], visit: CallPurpose, kinds: TrialErrors) -> _Output | None:
    """What the call returns, or None if it raises because the point is outside the domain."""
    try:
        return call()
    except Exception as error:
        if visit is CallPurpose.START or kinds == () or is_of_the_machine(error):
            raise
        if _marks_domain(error, kinds) or (
            visit is CallPurpose.PROBE and isinstance(error, _NUMERICAL)
        ):
            return None
        _add_note(error, _AT_A_TRIAL.format(type(error).__name__))
        raise


def _add_note(error: Exception, note: str) -> None:
    """Add a line to the traceback. The error keeps its type and its arguments, for handlers."""
    notes = getattr(error, "__notes__", [])
    if note not in notes:
        # This is what `add_note` does, which Python 3.10 lacks.
        vars(error)["__notes__"] = [*notes, note]


def _marks_domain(error: Exception, kinds: TrialErrors) -> bool:
    if kinds is not None:
        return isinstance(error, kinds)
    if isinstance(error, np.linalg.LinAlgError) or _OUTSIDE_OF_MATH.match(str(error)):
        return True
    if isinstance(error, ValueError):
        # The argument checks have no exception of their own, so they are known by their place.
        *_, (frame, _) = walk_tb(error.__traceback__)
        return frame.f_globals.get("__name__") == torch.distributions.Distribution.__module__
    # The second is how `math` says infinity.
    return isinstance(error, torch.linalg.LinAlgError | OverflowError)  # type: ignore[attr-defined]


def is_of_the_machine(error: Exception) -> bool:
    """Whether memory ran out or a device failed, which says nothing of the function."""
    own_type = isinstance(error, torch.OutOfMemoryError | MemoryError)
    return own_type or bool(_OF_THE_MACHINE.search(str(error)))


def derivative_or_none(differentiate: Callable[[], _Output]) -> _Output | None:
    """None where autograd lacks the derivative, which it says with no exception of its own."""
    try:
        return differentiate()
    except RuntimeError as error:
        if type(error) not in (RuntimeError, NotImplementedError) or is_of_the_machine(error):
            raise
        return None
