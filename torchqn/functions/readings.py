"""Arguments that SciPy reads in one way and we in another. Calls at the start show which is meant.

Ours is kept wherever the function makes sense of it, so that no working program changes its answer.
"""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchqn.checks import accepts, level_of_caller
from torchqn.device.space import flatten, real_size, unflatten
from torchqn.problem.bounds import box_for_rows
from torchqn.problem.box import inside
from torchqn.problem.errors import is_of_the_machine
from torchqn.problem.outputs import join_values
from torchqn.problem.supplied import FunctionOfX

_TWO_MEANINGS = (
    "args is not a tuple, so it is passed whole, as one argument. SciPy would unpack it, which "
    "gives the function other values. Pass tuple(args) to unpack it, or (args,) to pass it whole."
)


def with_sequence_of_arguments(
    fun: Callable[..., Any],
    x0: Any,
    start: Tensor,
    bounds: Any,
    args: Any,
    jac: Any,
    kwargs: Mapping[str, Any] | None = None,
    differentiable: bool = False,
) -> FunctionOfX:
    """SciPy's `least_squares` and its constraints unpack any sequence, and not only a tuple."""
    whole = FunctionOfX(fun, x0, args, jac, kwargs, differentiable)
    is_sequence = isinstance(args, list | range) or (isinstance(args, np.ndarray) and args.ndim)
    if not (is_sequence and accepts(fun, 1 + len(args), kwargs or ())):
        return whole
    unpacked = FunctionOfX(fun, x0, tuple(args), jac, kwargs, differentiable)
    if not accepts(fun, 2, kwargs or ()):
        return unpacked
    first = unflatten(inside(box_for_rows(start, bounds, rows=1), flatten(start)[None]), start)
    ours = _values_at(whole, first)
    theirs = _values_at(unpacked, first)
    if ours is None and theirs is not None:
        return _with_calls_of(whole, unpacked)
    if ours is not None and theirs is not None and not _are_equal(ours, theirs):
        warnings.warn(_TWO_MEANINGS, RuntimeWarning, level_of_caller())
    return _with_calls_of(unpacked, whole)


def shaped_or_flat(
    function_of_x: Callable[[], FunctionOfX], start: Tensor
) -> tuple[FunctionOfX, Tensor]:
    """Return the function of a system, and its start in the shape that the function needs.

    MINPACK's methods flatten the start. A function that counts on this either fails on the shape,
    or broadcasts a column against its vectors and so has more equations than unknowns.
    """
    shaped = function_of_x()
    ours = _values_at(shaped, start)
    is_vector = start.squeeze().ndim <= 1
    if ours is not None and (len(ours) <= real_size(start) or not is_vector):
        return shaped, start
    flat = function_of_x()
    theirs = _values_at(flat, start.flatten())
    if theirs is not None and (ours is None or len(theirs) == real_size(start)):
        return _with_calls_of(shaped, flat), start.flatten()
    return _with_calls_of(flat, shaped), start


def _values_at(user: FunctionOfX, x: Tensor) -> Tensor | None:
    """Return the values as a vector, or None if the function or its `jac` fails."""
    user.extra_calls += 1
    try:
        with torch.enable_grad():
            values = join_values(user(x.clone()), flatten(x)[None])
            if user.has_derivatives:
                user.derivatives(x.clone())
    except Exception as error:
        if is_of_the_machine(error):
            raise
        return None
    return values[0].detach()


def _are_equal(first: Tensor, second: Tensor) -> bool:
    """Half the digits must agree, since the two calls may round in different ways."""
    if first.shape != second.shape or first.dtype != second.dtype:
        return False
    half_the_digits = torch.finfo(torch.result_type(first, 1.0)).eps ** 0.5
    return not bool((first - second).abs().sum() > half_the_digits * first.abs().sum())


def _with_calls_of(dropped: FunctionOfX, kept: FunctionOfX) -> FunctionOfX:
    kept.extra_calls += dropped.extra_calls
    return kept
