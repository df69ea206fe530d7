"""Exceptions by which a model says that a point lies outside its domain."""

from traceback import walk_tb
from typing import Any, TypeAlias

import torch

TrialErrors: TypeAlias = tuple[type[Exception], ...] | None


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


def is_outside_domain(error: Exception, kinds: TrialErrors) -> bool:
    if kinds is not None:
        return isinstance(error, kinds)
    if isinstance(error, ValueError):
        # The argument checks have no exception of their own, so they are known by their place.
        *_, (frame, _) = walk_tb(error.__traceback__)
        return frame.f_globals.get("__name__") == torch.distributions.Distribution.__module__
    return isinstance(error, torch.linalg.LinAlgError)  # type: ignore[attr-defined]
