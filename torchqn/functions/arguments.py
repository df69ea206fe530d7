"""The arguments and results that the functions have in common."""

from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchqn.device.precision import widest_dtype
from torchqn.device.transfer import send
from torchqn.result import Status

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
