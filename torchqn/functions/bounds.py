"""The two layouts of `bounds`: (lower, upper), or a pair (min, max) for each variable."""

import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchqn.checks import level_of_caller
from torchqn.device.precision import widest_dtype
from torchqn.device.transfer import send
from torchqn.problem.bounds import might_be_pairs

_NOT_PAIRS = (
    "As in SciPy, these bounds are read as (lower, upper), which fixes a parameter. If they are a "
    "pair (min, max) for each, pass tuple(zip(*bounds)); if not, write the two sides as lists."
)


def bounds_of_minimum(bounds: Any, start: Tensor) -> Any:
    """As (lower, upper). Two pairs are for two variables, unless they are a tuple of arrays."""
    bounds = list(bounds) if isinstance(bounds, Iterator) else bounds  # as from zip
    if not _is_table(bounds):
        return bounds
    if isinstance(bounds, tuple | list) and len(bounds) == 2:
        if not might_be_pairs(bounds):
            return bounds
        if not all(isinstance(pair, (tuple, type(bounds))) for pair in bounds):
            warnings.warn(
                "These bounds are read as a pair (min, max) for each of two variables. Write the "
                "pairs as tuples; or for (lower, upper), pass a tuple of two tensors or arrays.",
                RuntimeWarning,
                level_of_caller(),
            )
    return _from_pairs(bounds, start)


def bounds_of_fit(bounds: Any, start: Tensor) -> Any:
    """As (lower, upper), which is what any two entries are."""
    if isinstance(bounds, np.ndarray) and bounds.shape[:1] == (2,):
        bounds = tuple(bounds)
    if _is_table(bounds) and len(bounds) != 2:
        return _from_pairs(bounds, start)
    like_pairs = _is_table(bounds) and all(type(p) is tuple and p[0] != p[1] for p in bounds)
    if like_pairs and any(low == high for low, high in zip(*bounds, strict=True)):
        warnings.warn(_NOT_PAIRS, RuntimeWarning, level_of_caller())
    return sides_of(bounds)


def sides_of(bounds: Any) -> Any:
    """SciPy's least squares know only (lower, upper), so two lists of two are not in doubt."""
    if not (isinstance(bounds, tuple | list) and len(bounds) == 2):
        return bounds
    return tuple(_as_array(side) if isinstance(side, tuple | list) else side for side in bounds)


def _as_array(side: Sequence[Any]) -> Any:
    """A tensor if the entries have one among them, so that a gradient can reach it."""
    like = next((entry for entry in side if isinstance(entry, Tensor)), None)
    if like is None:
        return np.array(side, float)
    try:
        return torch.stack([send(entry, widest_dtype(like.device), like.device) for entry in side])
    except (TypeError, RuntimeError):
        raise ValueError(
            f"The bounds {side} must each be a number or a tensor, all of one shape. "
            "Use an infinity for an open side."
        ) from None


def _is_table(bounds: Any) -> bool:
    if isinstance(bounds, np.ndarray):
        return bool(bounds.shape[1:] == (2,))
    return isinstance(bounds, tuple | list) and bool(bounds) and all(map(_is_pair, bounds))


def _is_pair(entry: Any) -> bool:
    return len(entry) == 2 if isinstance(entry, tuple | list) else np.shape(entry) == (2,)


def _from_pairs(pairs: Any, start: Tensor) -> Any:
    if len(pairs) not in (1, start.numel()):
        raise ValueError(
            f"There are {len(pairs)} pairs of bounds for {start.numel()} variables. Give a pair "
            "(min, max) for each, or (lower, upper) as a tuple of two tensors or arrays."
        )
    sides = (
        _as_array([open_ if entry is None else _number(entry) for entry in side])
        for side, open_ in zip(zip(*pairs, strict=True), (-math.inf, math.inf), strict=True)
    )
    return tuple(side.reshape(start.shape if len(pairs) > 1 else ()) for side in sides)


def _number(entry: Any) -> Any:
    return entry.item() if isinstance(entry, np.ndarray) else entry
