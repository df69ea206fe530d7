"""The one policy for errors that the user's function raises, or that autograd raises about it.

Start at `call_in_domain`. A long step may leave the function's domain, where a Cholesky
factorisation fails, say. Such an error only means that the step must be shorter; any other is the
user's to see.
"""

import re
from collections.abc import Callable
from enum import Enum, auto
from traceback import walk_tb
from typing import Any, TypeAlias, TypeVar

import numpy as np
import torch

# The exceptions that mean "outside the domain". None stands for those of `_is_domain_error`.
TrialErrors: TypeAlias = tuple[type[Exception], ...] | None
_Output = TypeVar("_Output")

_NUMERICAL_ERRORS = (ArithmeticError, AssertionError, RuntimeError, ValueError)
# Only CUDA's allocator has an exception of its own in every version of torch.
_MACHINE_FAILURE = re.compile(
    r"out of memory|allocate memory|bad_alloc|(CUDA|HIP|NCCL) error", re.I
)
_MATH_DOMAIN_ERROR = re.compile("math domain error|expected a (positive input|nonnegative input)")
_TRIAL_NOTE = (
    "torchqn: this was raised at a trial point, and the parameters are back at the last accepted "
    "one. If it only means that the step was too long, pass trial_errors=({},) to have the step "
    "shortened, or keep the parameters inside their domain with bounds."
)


class OutOfEvaluationsError(Exception):
    """`max_eval` has cut short a search or an examination. The next step begins it again."""


class CallPurpose(Enum):
    """Why a point is evaluated, which decides what an error there means."""

    START = auto()  # the user chose it, so every error is theirs to see
    TRIAL = auto()  # a method needs it, and steps back if it lies outside the domain
    PROBE = auto()  # only our own tests need it, and they must never cost the user a result


def call_in_domain(
    call: Callable[[], _Output], purpose: CallPurpose, kinds: TrialErrors
) -> _Output | None:
    """Return what the call returns, or None if it raises because the point is outside the domain.

    Args:
        call: Evaluates the user's function at some point.
        purpose: Why that point is evaluated.
        kinds: The user's `trial_errors`. An empty tuple lets every exception through.
    """
    try:
        return call()
    except Exception as error:
        if purpose is CallPurpose.START or kinds == () or is_machine_failure(error):
            raise
        if _is_domain_error(error, kinds):
            return None
        if purpose is CallPurpose.PROBE and isinstance(error, _NUMERICAL_ERRORS):
            return None
        # A note shows in the traceback, while the error keeps its type and arguments for handlers.
        note = _TRIAL_NOTE.format(type(error).__name__)
        notes = getattr(error, "__notes__", [])
        if note not in notes:
            vars(error)["__notes__"] = [*notes, note]  # `add_note`, which Python 3.10 lacks
        raise


def _is_domain_error(error: Exception, kinds: TrialErrors) -> bool:
    """Return whether an error means that the point is outside the function's domain.

    Unless the user has named the `kinds`, these are the errors of linear algebra, of the `math`
    module, and of the argument checks in `torch.distributions`.
    """
    if kinds is not None:
        return isinstance(error, kinds)
    if isinstance(error, np.linalg.LinAlgError) or _MATH_DOMAIN_ERROR.match(str(error)):
        return True
    if isinstance(error, ValueError):
        # The argument checks have no exception of their own, so they are known by their place.
        *_, (frame, _) = walk_tb(error.__traceback__)
        return frame.f_globals.get("__name__") == torch.distributions.Distribution.__module__
    # An OverflowError is how `math` says infinity.
    return isinstance(error, torch.linalg.LinAlgError | OverflowError)  # type: ignore[attr-defined]


def is_machine_failure(error: Exception) -> bool:
    """Return whether memory ran out or a device failed, which says nothing of the function."""
    is_memory_error = isinstance(error, torch.OutOfMemoryError | MemoryError)
    return is_memory_error or bool(_MACHINE_FAILURE.search(str(error)))


def parse_trial_errors(given: Any) -> TrialErrors:
    """Check the `trial_errors` argument: None, an exception type, or a collection of them."""
    if given is None:
        return None
    kinds = tuple(given) if isinstance(given, tuple | list | set) else (given,)
    if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in kinds):
        raise TypeError(
            f"trial_errors must be a tuple of exception types, got {given!r}. Pass () to let every "
            "exception through, or None for those of torch.linalg and torch.distributions."
        )
    return kinds


def derivative_or_none(differentiate: Callable[[], _Output]) -> _Output | None:
    """Return what `differentiate` returns, or None if autograd lacks the derivative.

    Autograd has no exception of its own for that, so any plain RuntimeError counts.
    """
    try:
        return differentiate()
    except RuntimeError as error:
        if type(error) not in (RuntimeError, NotImplementedError) or is_machine_failure(error):
            raise
        return None
