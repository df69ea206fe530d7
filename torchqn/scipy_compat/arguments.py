"""Read the arguments that the public functions share, in each form that we or SciPy take.

In order, these are the start, the method's name, the bounds, `args` and the callback. Where SciPy
reads an argument in one way and we in another, calls at the start show which is meant. Our reading
is kept wherever the function makes sense of it, so that no working program changes its answer.
"""

import math
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from inspect import signature
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchqn.core.bounds import box_for_rows, might_be_pairs, project_onto
from torchqn.core.checks import accepts, is_true, user_stacklevel
from torchqn.core.device import send, widest_dtype
from torchqn.core.errors import is_machine_failure
from torchqn.core.result import Status
from torchqn.core.vectors import flatten, real_size, unflatten
from torchqn.derivatives import (
    FunctionOfX,
    GivenFunction,
    UserFunction,
    as_scipy_passes,
    join_values,
)

# torch has no long double. The keys are NumPy's codes for it, real and complex.
_FOR_LONG_DOUBLE = {"g": np.dtype(np.float64), "G": np.dtype(np.complex128)}

# Our names for SciPy's methods. All keys here are spelt as `plain_name` gives them.
_OUR_NAMES = {
    "lbfgsb": "lbfgs",
    "hybr": "newton",
    "lm": "newton",
    "newtoncg": "newton-cg",
    "trustncg": "newton-cg",
}
_FOR_CONSTRAINTS = ("cobyla", "cobyqa")
_DERIVATIVE_FREE = ("neldermead", "powell", *_FOR_CONSTRAINTS)
# SciPy's methods that we lack, each with the nearest of ours.
METHODS_NOT_OFFERED = {
    **dict.fromkeys(_DERIVATIVE_FREE, "bfgs"),
    **dict.fromkeys(("cg", "tnc"), "lbfgs"),
    **dict.fromkeys(("dogleg", "trustexact"), "newton"),
    "trustkrylov": "newton-cg",
    **dict.fromkeys(("dfsane", "linearmixing", "excitingmixing", "diagbroyden"), "anderson"),
}

_UNDER_TORCH_FUNC = (
    "A solver branches on values, so it cannot run under torch.func's grad, jacrev, jvp or vmap. "
    "For a gradient, pass differentiable=True and call torch.autograd.grad on the result's x. For "
    "many problems, use minimize_batch or least_squares_batch."
)
_READ_AS_PAIRS = (
    "These bounds are read as a pair (min, max) for each of two variables. Write the "
    "pairs as tuples; or for (lower, upper), pass a tuple of two tensors or arrays."
)
_READ_AS_SIDES = (
    "As in SciPy, these bounds are read as (lower, upper), which fixes a parameter. If they are a "
    "pair (min, max) for each, pass tuple(zip(*bounds)); if not, write the two sides as lists."
)
_AMBIGUOUS_ARGS = (
    "args is not a tuple, so it is passed whole, as one argument. SciPy would unpack it, which "
    "gives the function other values. Pass tuple(args) to unpack it, or (args,) to pass it whole."
)


# The start, and the statuses of a batch.


def starting_point(x0: Any) -> Tensor:
    """Return a copy of x0 as a tensor. What has no floating dtype of its own gets float64."""
    if not isinstance(x0, Tensor):
        if np.ma.is_masked(x0):
            raise ValueError("x0 has masked entries. Give every variable a start.")
        try:
            array = np.array(x0, order="C")
            dtype = _FOR_LONG_DOUBLE.get(array.dtype.char, array.dtype.newbyteorder("="))
            x0 = torch.from_numpy(array.astype(dtype, copy=False))
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(
                f"x0 must be a tensor, a NumPy array, a list of numbers or a number ({error})."
            ) from None
    if not x0.numel():
        raise ValueError("x0 is empty. Give it at least one number.")
    keeps_dtype = x0.is_floating_point() or x0.is_complex()
    x: Tensor = x0.detach().to(
        x0.dtype if keeps_dtype else widest_dtype(x0.device),
        copy=True,
        memory_format=torch.contiguous_format,
    )
    try:
        x.detach().requires_grad_()  # which torch.func's transforms refuse
    except RuntimeError as error:
        if "functorch" in str(error):
            raise RuntimeError(_UNDER_TORCH_FUNC) from error
    return x


def batch_start(x0: Any) -> Tensor:
    """Return `starting_point(x0)`, which must be real and have a row for each problem."""
    start = starting_point(x0)
    if start.ndim != 2 or start.is_complex():
        raise ValueError(
            f"x0 must be real and of shape (batch, n), got {start.dtype} of shape "
            f"{tuple(start.shape)}. For one variable a problem, pass x0[:, None]."
        )
    return start


def succeeded(code: Tensor) -> Tensor:
    """Return a mask of the problems that succeeded, given the value of each one's `Status`."""
    successes = send([status.value for status in Status if status.success], code.dtype, code.device)
    return (code[:, None] == successes).any(dim=1)


def batch_statuses(code: Tensor) -> tuple[tuple[Status, ...], Tensor, tuple[str, ...]]:
    """Return a `BatchResult`'s `status`, `success` and `message`, given each `Status`'s value."""
    values = code.cpu().numpy()
    statuses = np.array([None, *Status], object)  # indexed by their values, which count from 1
    messages = np.array([None, *(status.message for status in Status)], object)
    return tuple(statuses[values]), succeeded(code), tuple(messages[values])


# The method's name.


def plain_name(method: Any) -> str:
    """Return a method's name in lower case, without hyphens and underscores."""
    return str(method).lower().replace("-", "").replace("_", "")


def method_name(method: Any, known: Collection[str]) -> str:
    """Return the known name that `method` spells, in our way or SciPy's, or raise ValueError."""
    name = plain_name(method)
    if _OUR_NAMES.get(name) in known:
        return _OUR_NAMES[name]
    if name in known:
        return name
    choices = f"Choose from {', '.join(map(repr, known))}."
    if callable(method):
        raise ValueError(f"method must be a name. Call a solver of your own directly. {choices}")
    nearest = METHODS_NOT_OFFERED.get(name)
    if nearest not in known:
        raise ValueError(f"Unknown method {method!r}. {choices}")
    advice = f"The nearest to SciPy's is {nearest!r}"
    if name in _DERIVATIVE_FREE:
        advice += ", which needs a smooth function"
    if name in _FOR_CONSTRAINTS:
        advice += "; or with constraints, 'SLSQP'"
    raise ValueError(f"Unknown method {method!r}. {advice}. {choices}")


# The bounds. They come as two sides, (lower, upper), or as a pair (min, max) for each variable.


def bounds_of_minimum(bounds: Any, start: Tensor) -> Any:
    """Return the bounds of `minimize` as (lower, upper).

    Two entries of two could be either layout. They are pairs, unless they are a tuple of arrays.
    """
    if isinstance(bounds, Iterator):  # as from zip
        bounds = list(bounds)
    if not _has_only_pairs(bounds):
        return bounds
    if isinstance(bounds, tuple | list) and len(bounds) == 2:
        if not might_be_pairs(bounds):
            return bounds
        if not all(isinstance(pair, (tuple, type(bounds))) for pair in bounds):
            warnings.warn(_READ_AS_PAIRS, RuntimeWarning, user_stacklevel())
    return _sides_from_pairs(bounds, start)


def bounds_of_fit(bounds: Any, start: Tensor) -> Any:
    """Return the bounds of a fit as (lower, upper). As in SciPy, any two entries are those."""
    if isinstance(bounds, np.ndarray) and bounds.shape[:1] == (2,):
        bounds = tuple(bounds)
    if _has_only_pairs(bounds):
        if len(bounds) != 2:
            return _sides_from_pairs(bounds, start)
        look_like_pairs = all(type(pair) is tuple and pair[0] != pair[1] for pair in bounds)
        if look_like_pairs and any(lower == upper for lower, upper in zip(*bounds, strict=True)):
            warnings.warn(_READ_AS_SIDES, RuntimeWarning, user_stacklevel())
    return sides_as_arrays(bounds)


def sides_as_arrays(bounds: Any) -> Any:
    """Return (lower, upper) with arrays for lists, so that nothing takes the sides for pairs."""
    if not (isinstance(bounds, tuple | list) and len(bounds) == 2):
        return bounds
    return tuple(_side_as_array(s) if isinstance(s, tuple | list) else s for s in bounds)


def _has_only_pairs(bounds: Any) -> bool:
    """Return whether the bounds have entries, and each of those has two."""
    if isinstance(bounds, np.ndarray):
        return bool(bounds.shape[1:] == (2,))
    if not (isinstance(bounds, tuple | list) and bounds):
        return False
    return all(
        len(entry) == 2 if isinstance(entry, tuple | list) else np.shape(entry) == (2,)
        for entry in bounds
    )


def _sides_from_pairs(pairs: Any, start: Tensor) -> Any:
    """Return (lower, upper), given one pair for all variables or one for each. None is no bound."""
    if len(pairs) not in (1, start.numel()):
        raise ValueError(
            f"There are {len(pairs)} pairs of bounds for {start.numel()} variables. Give a pair "
            "(min, max) for each, or (lower, upper) as a tuple of two tensors or arrays."
        )
    shape = start.shape if len(pairs) > 1 else ()
    sides = []
    for entries, no_bound in zip(zip(*pairs, strict=True), (-math.inf, math.inf), strict=True):
        limits = (no_bound if entry is None else entry for entry in entries)
        numbers = [limit.item() if isinstance(limit, np.ndarray) else limit for limit in limits]
        sides.append(_side_as_array(numbers).reshape(shape))
    return tuple(sides)


def _side_as_array(side: Sequence[Any]) -> Any:
    """Return an array; or a tensor if some entry is one, so that a gradient can reach that."""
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


# What the function expects: its `args`, and the shape of x.


def bind_or_unpack_args(
    fun: Callable[..., Any],
    x0: Any,
    start: Tensor,
    bounds: Any,
    args: Any,
    jac: Any,
    kwargs: Mapping[str, Any] | None = None,
    differentiable: bool = False,
) -> FunctionOfX:
    """Return `fun` as a `FunctionOfX`, with `args` passed whole or unpacked, as it needs them.

    SciPy's `least_squares` and its constraints unpack any sequence, and we only a tuple. If the
    signature allows both, each is tried at the start, moved inside the bounds.
    """
    whole = FunctionOfX(fun, x0, args, jac, kwargs, differentiable)
    is_sequence = isinstance(args, list | range) or (isinstance(args, np.ndarray) and args.ndim)
    if not (is_sequence and accepts(fun, 1 + len(args), kwargs or ())):
        return whole
    unpacked = FunctionOfX(fun, x0, tuple(args), jac, kwargs, differentiable)
    if not accepts(fun, 2, kwargs or ()):
        return unpacked
    x = unflatten(project_onto(box_for_rows(start, bounds, rows=1), flatten(start)[None]), start)
    if_whole = _try_values(whole, x)
    if_unpacked = _try_values(unpacked, x)
    if if_unpacked is not None:
        if if_whole is None:
            unpacked.extra_calls += whole.extra_calls
            return unpacked
        if not _are_nearly_equal(if_whole, if_unpacked):
            warnings.warn(_AMBIGUOUS_ARGS, RuntimeWarning, user_stacklevel())
    whole.extra_calls += unpacked.extra_calls
    return whole


def shaped_or_flat(
    function_of_x: Callable[[], FunctionOfX], start: Tensor
) -> tuple[FunctionOfX, Tensor]:
    """Return the function of a system, and its start in the shape that the function needs.

    MINPACK's methods flatten the start. A function that counts on this either fails on the shape,
    or broadcasts a column against its vectors and so has more equations than unknowns.

    Args:
        function_of_x: Makes a new wrapper of the function for each shape that is tried.
        start: The start, in the shape that the user gave it.
    """
    shaped = function_of_x()
    if_shaped = _try_values(shaped, start)
    is_vector = start.squeeze().ndim <= 1
    if if_shaped is not None and (len(if_shaped) <= real_size(start) or not is_vector):
        return shaped, start
    flat = function_of_x()
    if_flat = _try_values(flat, start.flatten())
    if if_flat is not None and (if_shaped is None or len(if_flat) == real_size(start)):
        flat.extra_calls += shaped.extra_calls
        return flat, start.flatten()
    shaped.extra_calls += flat.extra_calls
    return shaped, start


def _try_values(user: FunctionOfX, x: Tensor) -> Tensor | None:
    """Return the values as a vector, or None if the function or its `jac` fails."""
    user.extra_calls += 1
    try:
        with torch.enable_grad():
            values = join_values(user(x.clone()), flatten(x)[None])
            if user.has_derivatives:
                user.derivatives(x.clone())
    except Exception as error:
        if is_machine_failure(error):
            raise
        return None
    return values[0].detach()


def _are_nearly_equal(first: Tensor, second: Tensor) -> bool:
    """Return whether half of the digits agree, since two calls may round in different ways."""
    if first.shape != second.shape or first.dtype != second.dtype:
        return False
    tolerance = torch.finfo(torch.result_type(first, 1.0)).eps ** 0.5
    return not bool((first - second).abs().sum() > tolerance * first.abs().sum())


# The callback.


class IntermediateResult(dict[str, Any]):
    """The state of a run after an iteration. As in SciPy, each entry is an attribute too."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"A run in progress has no {name!r}. It has {', '.join(self)}.")
        return self[name]


def wrap_callback(
    callback: Callable[..., Any] | None,
    function: GivenFunction,
    describe: Callable[[], dict[str, Any]] = dict,
    second: str | None = None,
) -> Callable[[Tensor], bool] | None:
    """Return a function of rows of x, which calls the callback and says whether to stop.

    The callback stops a run by returning True or, as in SciPy, by raising StopIteration.

    Args:
        callback: The user's function of x, of `intermediate_result`, or of x and a second
            argument. For None, None is returned.
        function: What is being solved. The callback is first offered arrays if this gets them.
        describe: Gives the entries of an `IntermediateResult` other than x.
        second: The entry that is a callback's second argument. By default that is the whole.
    """
    if callback is None:
        return None
    try:
        takes_result = list(signature(callback).parameters) == ["intermediate_result"]
    except (TypeError, ValueError):  # some built-in functions have no signature
        takes_result = False
    takes_two = accepts(callback, 2) and not accepts(callback, 1)
    entries: dict[str, Any] = {}  # of the latest iteration
    tensor_names: list[str] = []  # the entries that are converted as x is
    user: UserFunction | None = None

    def asks_to_stop(x: Any, *converted: Any) -> bool:
        x = as_scipy_passes(x)
        result = IntermediateResult(entries, **dict(zip(tensor_names, converted, strict=True)), x=x)
        try:
            if takes_result:
                return is_true(callback(intermediate_result=result))
            if takes_two:
                return is_true(callback(x, result[second] if second else result))
            return is_true(callback(x))
        except StopIteration:
            return True

    def hook(x: Tensor) -> bool:
        nonlocal user
        if takes_result or takes_two:
            entries.update(describe())
        tensor_names[:] = [name for name, value in entries.items() if isinstance(value, Tensor)]
        copies = [entries[name].clone() for name in tensor_names]
        if user is None:  # only now is it known whether the function takes arrays
            user = function.companion(asks_to_stop)
        return bool(user.call([function.shaped_like_start(x)], copies))

    return function.precision.with_user_settings(hook)
