"""The data of `curve_fit` and `curve_fit_batch`, as tensors.

`converter_for` chooses the dtype and the device of a fit. `read_curve` converts one curve, and
leaves out its missing points. `read_batch` only checks a batch, which may be too large to copy.
"""

import cmath
import warnings
from collections.abc import Callable
from functools import partial, reduce
from numbers import Number
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchqn.core.checks import broadcasts_to, user_stacklevel
from torchqn.core.device import send, widest_dtype, with_host_fallback

Converter: TypeAlias = Callable[[str, Any], Tensor]  # of an argument's name, and its values

_SHAREABLE_DTYPES = "bBhHilfd"  # NumPy's codes of the real dtypes that torch can index
_NOT_A_TIME = float(np.iinfo(np.int64).min)  # what NumPy and pandas make of NaT
_STACKED_BY_TORCH = Tensor, np.ma.MaskedArray  # of which NumPy would lose the graph, or the mask
_LARGEST_FLOAT32_INTEGER = 2**24  # up to which float32 holds every whole number
_HARMLESS_ROUNDING = 1e-6  # of the range of integer data. A coarser rounding gets a warning
_ROWS_AT_ONCE = 2**14  # of a check that should make no mask the size of the data


class CurveData(NamedTuple):
    """The points of one curve, less those that are missing.

    Attributes:
        xdata: As it was given, or for pandas without the rows that are left out.
        x: The same as a tensor, unless it is no array.
        y: The values to fit.
        sigma: Their errors or their covariance matrix, if any.
        kept: If the model computes more values than there are in y, a mask of those that count.
    """

    xdata: Any
    x: Tensor | None
    y: Tensor
    sigma: Tensor | None
    kept: Tensor | None = None


class BatchData(NamedTuple):
    """The data of many curves, as they were given. Only the rows in hand are ever converted.

    Attributes:
        y: The values, with a row for each curve, and NaN where a point is missing.
        sigma: Their errors, with as many dimensions. Infinity marks a missing point too.
        batch_args: Further arguments of the model, with a row for each curve.
        has_missing: Whether any point is missing.
    """

    y: Tensor
    sigma: Tensor | None
    batch_args: tuple[Tensor, ...]
    has_missing: bool


def converter_for(xdata: Any, ydata: Any, p0: Any) -> Converter:
    """Return a function that makes data into tensors of the fit's dtype, on the fit's device.

    `xdata` is None unless it is an array. `p0` has a say only if it is a tensor.
    """
    parts: list[Any] = []
    if xdata is not None:
        parts += xdata if isinstance(xdata, tuple) else [xdata]
    parts += ydata if isinstance(ydata, tuple) else [ydata]
    if isinstance(p0, Tensor):
        parts.append(p0)
    tensors = [part for part in parts if isinstance(part, Tensor)]
    device = next((t.device for t in tensors if not t.is_cpu), torch.device("cpu"))
    dtypes = [t.dtype.to_real() for t in tensors if t.is_floating_point() or t.is_complex()]
    # Other data may be raw dates, which rounding to the tensors' dtype would ruin.
    if dtypes and len(tensors) == len(parts) and not any(map(_outgrows_float32, tensors)):
        dtype = reduce(torch.promote_types, dtypes, torch.float32)
    else:
        dtype = widest_dtype(device)

    def convert(name: str, values: Any) -> Tensor:
        if isinstance(values, tuple | list) and any(isinstance(part, Tensor) for part in values):
            return torch.stack([convert(name, part) for part in values])
        _warn_of_lost_digits(name, values, dtype)
        values = _to_tensor(name, values)
        target = dtype.to_complex() if values.is_complex() else dtype
        return send(values.detach(), target, device).contiguous()

    return convert


def read_curve(
    xdata: Any, ydata: Any, sigma: Any, convert: Converter, converts_x: bool, omits_nan: bool
) -> CurveData:
    """Convert one curve. Points that are masked or have an infinite sigma are left out.

    Args:
        xdata: As for `curve_fit`.
        ydata: As for `curve_fit`.
        sigma: As for `curve_fit`.
        convert: Makes each into a tensor.
        converts_x: Whether xdata is to be made into one too.
        omits_nan: Whether points that have a NaN are left out too.
    """
    x = convert("xdata", xdata) if converts_x else None
    y = convert("ydata", ydata)
    errors = None if sigma is None else convert("sigma", sigma)
    data = CurveData(xdata, x, y, errors)

    masks = []  # of missing points. What was masked is NaN by now
    if omits_nan or _has_mask(ydata):
        masks.append(y.isnan())
    if errors is not None and broadcasts_to(errors.shape, y.shape):
        lacks_error = errors.isnan() & (omits_nan or _has_mask(sigma))
        masks.append((lacks_error | errors.isposinf()).expand(y.shape))
    if x is not None and (omits_nan or _has_mask(xdata)):
        masks.append(_points_with_nan(x, y))
    if masks:
        missing = torch.stack(masks).any(dim=0)
        if missing.any():
            data = _keep_points(data, ~missing, omits_nan)

    if not data.y.numel():
        raise ValueError("ydata is empty, or every point is left out. Give it at least one.")
    return data


def read_batch(ydata: Any, sigma: Any, batch_args: tuple[Any, ...], omits_nan: bool) -> BatchData:
    """Check the data of `curve_fit_batch`, and return them as tensors in their own dtypes."""
    y = _to_tensor("ydata", ydata)
    if y.ndim < 2 or not y.numel() or y.is_complex():
        raise ValueError(
            f"ydata must have a row of real numbers for each curve, got {y.dtype} of shape "
            f"{tuple(y.shape)}. Use curve_fit for one curve, and view_as_real for complex ones."
        )
    has_missing = y.is_floating_point() and bool(y.detach().max().isnan())

    errors = None
    if sigma is not None:
        errors = _to_tensor("sigma", sigma)
        if not broadcasts_to(errors.shape, y.shape):
            raise ValueError(
                f"sigma's shape {tuple(errors.shape)} must broadcast to ydata's {tuple(y.shape)}. "
                "For one error a curve, pass sigma[:, None]."
            )
        _require_positive(errors)
        errors = errors[(None,) * (y.ndim - errors.ndim)]
        has_missing |= errors.is_floating_point() and not bool(errors.max() < torch.inf)
    if not omits_nan:
        require_finite("ydata", y)
        require_finite("sigma", None if errors is None else errors.where(errors != torch.inf, 1))

    tensors = tuple(_to_tensor("batch_args", each) for each in batch_args)
    for place, argument in enumerate(tensors):
        if argument.shape[:1] != y.shape[:1]:
            raise ValueError(
                f"batch_args must have a row for each of the {len(y)} curves, but number {place} "
                f"has shape {tuple(argument.shape)}. Pass what all curves share in args."
            )
    return BatchData(y, errors, tensors, has_missing)


def whitener(sigma: Tensor | None, y: Tensor) -> Callable[[Tensor], Tensor]:
    """Return a function that makes the errors of y's residuals independent, and of unit size.

    It divides by sigma, or for a covariance matrix LLᵀ multiplies by L⁻¹.
    """
    if sigma is None:
        return lambda residuals: residuals
    if broadcasts_to(sigma.shape, y.shape) and bool((sigma > 0).all()):
        return lambda residuals: residuals / sigma
    if sigma.shape == (y.numel(), y.numel()):
        factor, failed = with_host_fallback(torch.linalg.cholesky_ex, sigma)
        if not failed:
            solve = partial(torch.linalg.solve_triangular, upper=False)
            return lambda residuals: solve(factor.to(residuals), residuals.reshape(-1, 1))[:, 0]
    raise ValueError(
        f"sigma must be positive, for each of the {y.numel()} points or for all, or a positive "
        f"definite matrix of that size. It has shape {tuple(sigma.shape)} and "
        f"a least entry of {sigma.min().item()}."
    )


def is_array(values: Any) -> bool:
    """Return whether these are numbers or dates in a regular shape, as in a table, but no dict."""
    if isinstance(values, Tensor) or _can_share_memory(values):
        return True
    if not (isinstance(values, tuple | list | range | Number) or hasattr(values, "__array__")):
        return False
    try:
        _to_tensor("", values)
    except TypeError:
        return False
    return True


def require_finite(name: str, values: Tensor | None) -> None:
    """Raise a ValueError that names the first of these values that is not finite, if any."""
    if values is None or cmath.isfinite(values.sum().item()):
        return
    places = (~values.isfinite()).nonzero()
    if len(places):  # or else only the sum has overflowed
        first = places[0].tolist()
        raise ValueError(
            f"{name}{first} is {values[tuple(first)].item()}, and {len(places)} of its values are "
            "not finite in all. Remove those points; nan_policy='omit' does that for NaN and NaT."
        )


def _require_positive(sigma: Tensor) -> None:
    """Raise a ValueError that names the first error that is zero or negative. NaN passes."""
    parts = torch.split(sigma, _ROWS_AT_ONCE) if sigma.ndim else [sigma]
    is_signed = sigma.is_signed()  # torch has no order for most unsigned types
    if any(bool((part <= 0 if is_signed else part == 0).any()) for part in parts):
        first = (sigma.cpu().double() <= 0).nonzero()[0].tolist()
        raise ValueError(
            f"sigma must be positive, but sigma{first} is {sigma[tuple(first)].item()}. "
            "To leave a point out, give it infinity."
        )


def _to_tensor(name: str, values: Any) -> Tensor:
    """Return a tensor, with NaN for what is masked or NaT. An array of numbers is not copied."""
    if isinstance(values, Tensor):
        return values
    is_sequence = isinstance(values, tuple | list)
    if is_sequence and any(isinstance(part, _STACKED_BY_TORCH) for part in values):
        parts = [_to_tensor(name, part) for part in values]
        if len({part.shape for part in parts}) > 1:
            raise TypeError(f"{name} must be numbers in a regular shape, but its rows differ.")
        return torch.stack(parts)
    if _can_share_memory(values):
        return torch.from_numpy(values)
    try:
        kind = complex if np.iscomplexobj(values) else float
        numbers = np.array(values, dtype=kind, order="C")
        if isinstance(values, np.ma.MaskedArray):
            numbers[np.ma.getmaskarray(values)] = np.nan
        numbers[numbers == _NOT_A_TIME] = np.nan
        return torch.from_numpy(numbers)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be numbers in a regular shape ({error}).") from None


def _can_share_memory(values: Any) -> bool:
    """Return whether this is a NumPy array that torch can use without a copy."""
    if type(values) not in (np.ndarray, np.memmap) or values.dtype.char not in _SHAREABLE_DTYPES:
        return False
    runs_forwards = all(stride >= 0 for stride in values.strides)
    return bool(values.dtype.isnative and values.flags.behaved and runs_forwards)


def _outgrows_float32(values: Tensor) -> bool:
    """Return whether these are integers that float32 would round, as whole timestamps are."""
    if values.dtype not in (torch.int32, torch.int64) or not values.numel():
        return False
    return max(-int(values.min()), int(values.max())) > _LARGEST_FLOAT32_INTEGER


def _warn_of_lost_digits(name: str, values: Any, dtype: torch.dtype) -> None:
    """Warn of integers that the dtype rounds. Nanoseconds since 1970 are beyond even float64."""
    is_int64 = "int64" in str(getattr(values, "dtype", ""))
    if not is_int64 or 0 in values.shape or np.ma.is_masked(values):
        return
    low = int(values.min())
    high = int(values.max())
    spacing = max(-low, high) * torch.finfo(dtype).eps
    if spacing > max(2, _HARMLESS_ROUNDING * (high - low)):
        warnings.warn(
            f"{name} has int64 values that {dtype} rounds by up to {spacing / 2:.3g}, in a "
            f"range of {high - low}. Subtract an origin from the integers first.",
            RuntimeWarning,
            user_stacklevel(),
        )


def _has_mask(values: Any) -> bool:
    rows = values if isinstance(values, tuple | list) else [values]
    return any(isinstance(row, np.ma.MaskedArray) for row in rows)


def _points_with_nan(x: Tensor, y: Tensor) -> Tensor:
    """Return a mask, shaped like y, of the points that have a NaN in x."""
    is_nan = x.isnan()
    if not is_nan.any():
        return torch.zeros_like(y, dtype=torch.bool)
    return is_nan.movedim(_axis_of_points(x, y), 0).reshape(len(y), -1).any(dim=1)


def _keep_points(data: CurveData, keep: Tensor, omits_nan: bool) -> CurveData:
    """Return the data of the points to `keep`.

    A model such as a convolution needs all of x. So x is cut only if it has a NaN, or under
    `nan_policy="omit"` if it has an entry for each point. Otherwise the model's values are cut.
    """
    xdata, x, y, sigma, _ = data
    if sigma is not None and broadcasts_to(sigma.shape, keep.shape):
        sigma = sigma.expand(keep.shape)[keep]
    elif sigma is not None and sigma.shape == (keep.numel(), keep.numel()):
        sigma = sigma[keep.flatten()][:, keep.flatten()]

    if x is not None:
        has_entry_for_each = y.ndim == 1 and len(y) in (*x.shape[:1], *x.shape[-1:])
        if (omits_nan and has_entry_for_each) or x.isnan().any():
            axis = _axis_of_points(x, keep)
            if hasattr(xdata, "to_numpy"):  # of pandas
                xdata = xdata[keep.cpu().numpy()]
            return CurveData(xdata, x.movedim(axis, 0)[keep].movedim(0, axis), y[keep], sigma)
    return CurveData(xdata, x, y[keep], sigma, kept=keep)


def _axis_of_points(x: Tensor, y: Tensor) -> int:
    """Return the dimension of x that has an entry for each point of y: the last, or the first."""
    axis = -1 if x.shape[-1:] == y.shape else 0
    if y.ndim != 1 or x.shape[axis:][:1] != y.shape:
        raise ValueError(
            "Leaving points out of xdata, by nan_policy='omit' or a mask, needs one entry of it "
            f"for each of ydata, got shapes {tuple(x.shape)} and {tuple(y.shape)}. Flatten the "
            "points into one dimension."
        )
    return axis
