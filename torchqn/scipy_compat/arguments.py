"""Arguments that SciPy reads in one way and we in another. Calls at the start show which is meant.

Ours is kept wherever the function makes sense of it, so that no working program changes its answer.

The two layouts of `bounds`: (lower, upper), or a pair (min, max) for each variable.

The arguments and results that the functions have in common.
"""

import math
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchqn.core.bounds import box_for_rows, inside, might_be_pairs
from torchqn.core.checks import accepts, level_of_caller
from torchqn.core.device import send, widest_dtype
from torchqn.core.errors import is_of_the_machine
from torchqn.core.result import Status
from torchqn.core.vectors import flatten, real_size, unflatten
from torchqn.derivatives import FunctionOfX, join_values

_UNDER_FUNC = (
    "A solver branches on values, so it cannot run under torch.func's grad, jacrev, jvp or vmap. "
    "For a gradient, pass differentiable=True and call torch.autograd.grad on the result's x. For "
    "many problems, use minimize_batch or least_squares_batch."
)
_NARROWER = {"g": np.dtype(np.float64), "G": np.dtype(np.complex128)}  # torch has no long double
_OTHER_NAMES = {"lbfgsb": "lbfgs", "hybr": "newton", "lm": "newton"}
_OTHER_NAMES |= dict.fromkeys(("newtoncg", "trustncg"), "newton-cg")
# What comes nearest to the methods of SciPy that are not offered.
_WITH_CONSTRAINTS = ("cobyla", "cobyqa")
_WITHOUT_DERIVATIVES = ("neldermead", "powell", *_WITH_CONSTRAINTS)
_NEAREST = {
    **dict.fromkeys(_WITHOUT_DERIVATIVES, "bfgs"),
    **dict.fromkeys(("cg", "tnc"), "lbfgs"),
    **dict.fromkeys(("dogleg", "trustexact"), "newton"),
    "trustkrylov": "newton-cg",
    **dict.fromkeys(("dfsane", "linearmixing", "excitingmixing", "diagbroyden"), "anderson"),
}


def starting_point(x0: Any) -> Tensor:
    """A private copy of x0 as a tensor. What has no floating dtype of its own gets float64."""
    if not isinstance(x0, Tensor):
        if np.ma.is_masked(x0):
            raise ValueError("x0 has masked entries. Give every variable a start.")
        try:
            array = np.array(x0, order="C")
            dtype = _NARROWER.get(array.dtype.char, array.dtype.newbyteorder("="))
            x0 = torch.from_numpy(array.astype(dtype, copy=False))
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(
                f"x0 must be a tensor, a NumPy array, a list of numbers or a number ({error})."
            ) from None
    if not x0.numel():
        raise ValueError("x0 is empty. Give it at least one number.")
    inexact = x0.is_floating_point() or x0.is_complex()
    x: Tensor = x0.detach().to(
        x0.dtype if inexact else widest_dtype(x0.device),
        copy=True,
        memory_format=torch.contiguous_format,
    )
    try:
        x.detach().requires_grad_()
    except RuntimeError as error:
        if "functorch" in str(error):
            raise RuntimeError(_UNDER_FUNC) from error
    return x


def batch_start(x0: Any) -> Tensor:
    start = starting_point(x0)
    if start.ndim != 2 or start.is_complex():
        raise ValueError(
            f"x0 must be real and of shape (batch, n), got {start.dtype} of shape "
            f"{tuple(start.shape)}. For one variable a problem, pass x0[:, None]."
        )
    return start


def succeeded(code: Tensor) -> Tensor:
    successes = send([status.value for status in Status if status.success], code.dtype, code.device)
    return (code[:, None] == successes).any(dim=1)


def batch_statuses(code: Tensor) -> tuple[tuple[Status, ...], Tensor, tuple[str, ...]]:
    """The last three fields of a `BatchResult`."""
    members, places = [None, *Status], code.cpu().numpy()  # by their values, which count from 1
    messages = [member and member.message for member in members]
    status, message = (tuple(np.array(each, object)[places]) for each in (members, messages))
    return status, succeeded(code), message


def plain_name(method: Any) -> str:
    """Return a method's name in lower case, without hyphens and underscores."""
    return str(method).lower().replace("-", "").replace("_", "")


def is_not_offered(method: Any) -> bool:
    """Whether this is one of SciPy's methods that we lack."""
    return plain_name(method) in _NEAREST


def method_name(method: Any, known: Collection[str]) -> str:
    """The known name that `method` spells, in any letter case and with any hyphens."""
    name = plain_name(method)
    name = _OTHER_NAMES[name] if _OTHER_NAMES.get(name) in known else name
    if name in known:
        return name
    choices = f"Choose from {', '.join(map(repr, known))}."
    if callable(method):
        raise ValueError(f"method must be a name. Call a solver of your own directly. {choices}")
    if _NEAREST.get(name) not in known:
        raise ValueError(f"Unknown method {method!r}. {choices}")
    caution = ", which needs a smooth function" if name in _WITHOUT_DERIVATIVES else ""
    if name in _WITH_CONSTRAINTS:
        caution += "; or with constraints, 'SLSQP'"
    raise ValueError(
        f"Unknown method {method!r}. The nearest to SciPy's is {_NEAREST[name]!r}{caution}. "
        + choices
    )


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
