"""`curve_fit`: SciPy's function, for tensors."""

import inspect
import warnings
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchqn.checks import check_choice, level_of_caller, refuse_unknown
from torchqn.device.eager import eager
from torchqn.device.precision import widest_dtype
from torchqn.device.transfer import anywhere, send
from torchqn.functions.arguments import extra_arguments, sides_of
from torchqn.functions.fitting import OPTIONS, Settings
from torchqn.functions.least_squares import fit_one
from torchqn.objective.bounds import box_for_rows, parse_bounds

_WITHOUT_EFFECT = ("ftol", "xtol", "gtol", "x_scale")  # every fit is scaled, and runs to the end
_LIMITS = ("maxfev", "max_nfev")


@eager
def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = None,
    method: str | None = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **options: Any,
) -> tuple[Any, ...]:
    """Fit `ydata ≈ f(xdata, *p)`. The arguments and the return value are SciPy's.

    The fit is on the data's device: in float64, or if all the data are tensors, in their dtype.
    It raises RuntimeError if it does not converge, and warns if an error is infinite.

    Args:
        f: The model, in torch operations. It gets each parameter as a 0-dimensional tensor.
        xdata: A tensor, an array, a list or a pandas column; or a tuple of them. The points lie
            along the last dimension, or for a table along the first.
        ydata: The same, for the values to fit.
        p0: The start. None for all ones, or for a point inside the bounds.
        sigma: The errors of `ydata`: a number, one for each point, or a covariance matrix.
        absolute_sigma: Take `sigma` as it is, and do not rescale it to the scatter of the fit.
        check_finite: False lets infinity and NaN in `xdata` through to `f`.
        bounds: As for `least_squares`.
        method: None, "lm", "trf" or "dogbox", which all mean Levenberg-Marquardt.
        jac: Not used, since autograd gives the Jacobian.
        full_output: Also return `{"nfev", "fvec"}`, the message and the number 1.
        nan_policy: "omit" leaves out the points that have a NaN. None or "raise" names the first.
        **options: For `least_squares`, such as `loss` or `max_iter`. SciPy's `maxfev` and
            `max_nfev` set `max_iter`; its tolerances and `x_scale` have no effect.

    Returns:
        The parameters and their covariance, as tensors.
    """
    refuse_unknown("curve_fit", options, (*OPTIONS, *_LIMITS, *_WITHOUT_EFFECT))
    check_choice("method", method, (None, "lm", "trf", "dogbox"))
    check_choice("nan_policy", nan_policy, (None, "raise", "omit"))
    if check_finite not in (None, True, False):
        raise TypeError(f"check_finite must be True or False, got {check_finite!r}. Name bounds=.")
    convert = _converter(xdata, ydata, *([p0] if isinstance(p0, Tensor) else []))
    x, y = convert("xdata", xdata), convert("ydata", ydata)
    errors = None if sigma is None else convert("sigma", sigma)
    if nan_policy == "omit":
        x, y, errors = _without_nan(x, y, errors)
    if not y.numel():
        raise ValueError("ydata is empty. Give it at least one point.")
    for name, values in (
        ("xdata", None if check_finite is False else x),
        ("ydata", y),
        ("sigma", errors),
    ):
        _require_finite(name, values)
    args, whiten = extra_arguments(options.pop("args", ())), _whitener(errors, y)
    start = _default_start(f, len(args), bounds, y) if p0 is None else convert("p0", p0).flatten()

    def residuals(p: Tensor) -> Tensor:
        found = f(x, *p.unbind(), *args)
        values = found if isinstance(found, Tensor) else convert("f's value", found)
        if not _broadcasts_to(values, y):
            raise ValueError(
                f"f returned shape {tuple(values.shape)}, and ydata has {tuple(y.shape)}. "
                "Give them the same shape."
            )
        return whiten(values - y)

    given = {"max_iter" if name in _LIMITS else name: value for name, value in options.items()}
    given = {name: value for name, value in given.items() if name not in _WITHOUT_EFFECT}
    fit = fit_one(
        residuals, start.clone(), (), bounds, Settings(**given, known_errors=absolute_sigma)
    )
    if not fit.success:
        raise RuntimeError(
            f"Optimal parameters not found. {fit.message} Another p0 may help, and least_squares "
            f"returns the result whatever it is. The last parameters were {fit.x.tolist()}."
        )
    if open_ := fit.std_errors.isinf().nonzero()[:, 0].tolist():
        message = (
            f"The data do not determine the parameters at {open_}, whose covariance is infinite."
        )
        warnings.warn(
            f"{message} Try another p0, or a model with fewer.", RuntimeWarning, level_of_caller()
        )
    details = {"nfev": fit.n_eval, "fvec": fit.fun}, fit.message, 1
    return fit.x, fit.covariance, *(details if full_output else ())


def _converter(*data: Any) -> Callable[[str, Any], Tensor]:
    """Makes real data into tensors of one dtype, on one device."""
    parts = [part for item in data for part in (item if isinstance(item, tuple) else (item,))]
    tensors = [part for part in parts if isinstance(part, Tensor)]
    device = next((t.device for t in tensors if not t.is_cpu), torch.device("cpu"))
    dtypes = [t.dtype.to_real() for t in tensors if t.is_floating_point() or t.is_complex()]
    all_tensors = dtypes and len(tensors) == len(parts)  # else rounding could ruin raw dates
    dtype = (
        reduce(torch.promote_types, dtypes, torch.float32) if all_tensors else widest_dtype(device)
    )

    def convert(name: str, values: Any) -> Tensor:
        if isinstance(values, tuple | list) and any(isinstance(part, Tensor) for part in values):
            return torch.stack([convert(name, part) for part in values])
        if not isinstance(values, Tensor):
            try:
                kind = complex if np.iscomplexobj(values) else float
                values = torch.from_numpy(np.array(values, dtype=kind, order="C"))
            except (TypeError, ValueError) as error:
                raise TypeError(f"{name} must be numbers in a regular shape ({error}).") from None
        return send(values.detach(), dtype.to_complex() if values.is_complex() else dtype, device)

    return convert


def _without_nan(
    x: Tensor, y: Tensor, errors: Tensor | None
) -> tuple[Tensor, Tensor, Tensor | None]:
    axis = -1 if x.shape[-1:] == y.shape else 0
    if y.ndim != 1 or x.shape[axis:][:1] != y.shape:
        raise ValueError(
            f"nan_policy='omit' needs one entry of xdata for each of ydata, got shapes "
            f"{tuple(x.shape)} and {tuple(y.shape)}. Flatten the points into one dimension."
        )
    keep = ~(y.isnan() | x.movedim(axis, 0).reshape(len(y), -1).isnan().any(dim=1))
    if errors is not None and errors.shape == y.shape:
        keep &= ~errors.isnan()
        errors = errors[keep]
    elif errors is not None and errors.shape == (len(y), len(y)):
        errors = errors[keep][:, keep]
    return x.movedim(axis, 0)[keep].movedim(0, axis), y[keep], errors


def _require_finite(name: str, values: Tensor | None) -> None:
    if values is not None and len(places := (~values.isfinite()).nonzero()):
        first = places[0].tolist()
        raise ValueError(
            f"{name}{first} is {values[tuple(first)].item()}, and {len(places)} of its values are "
            "not finite in all. Remove those points; nan_policy='omit' does that for NaN."
        )


def _broadcasts_to(values: Tensor, y: Tensor) -> bool:
    pairs = zip(reversed(values.shape), reversed(y.shape), strict=False)
    return values.ndim <= y.ndim and all(size in (1, wanted) for size, wanted in pairs)


def _whitener(errors: Tensor | None, y: Tensor) -> Callable[[Tensor], Tensor]:
    """Makes the residuals' errors independent, and of unit size."""
    if errors is None:
        return lambda residuals: residuals
    if _broadcasts_to(errors, y) and bool((errors > 0).all()):
        return lambda residuals: residuals / errors
    if errors.shape == (y.numel(), y.numel()):
        factor, failed = anywhere(torch.linalg.cholesky_ex, errors)
        if not failed:
            solve = torch.linalg.solve_triangular
            return lambda residuals: solve(
                factor.to(residuals), residuals.reshape(-1, 1), upper=False
            )[:, 0]
    raise ValueError(
        f"sigma must be positive, for each of the {y.numel()} points or for all, or a positive "
        f"definite matrix of that size. It has shape {tuple(errors.shape)} and "
        f"a least entry of {errors.min().item()}."
    )


def _default_start(f: Callable[..., Any], extra: int, bounds: Any, y: Tensor) -> Tensor:
    """As in SciPy: ones, or the middle of two bounds, or one away from a single bound."""
    kinds = [parameter.kind for parameter in inspect.signature(f).parameters.values()]
    count = sum(kind <= inspect.Parameter.POSITIONAL_OR_KEYWORD for kind in kinds) - 1 - extra
    if count < 1:
        raise ValueError("The number of parameters is not clear from f's signature. Pass p0.")
    ones = torch.ones(count, dtype=y.dtype.to_real(), device=y.device)
    box = box_for_rows(ones, parse_bounds(sides_of(bounds)), rows=1)
    if box is None:
        return ones
    lower, upper = box.lower[0], box.upper[0]
    for guess in (upper - 1, lower + 1, (lower + upper) / 2):
        ones = guess.where(guess.isfinite(), ones)
    return ones
