"""The points of one curve, less those that are missing.

The data of `curve_fit`: as tensors, without gaps, and with errors of one size.
"""

import cmath
import inspect
import warnings
from collections.abc import Callable
from functools import partial, reduce
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchqn.core.bounds import box_for_rows
from torchqn.core.checks import broadcasts_to, level_of_caller
from torchqn.core.device import anywhere, send, widest_dtype
from torchqn.scipy_compat import bounds_of_fit, sides_of

_SHARED = "bBhHilfd"  # NumPy's codes of the real dtypes that torch can index
_NOT_A_TIME = float(np.iinfo(np.int64).min)  # what NumPy and pandas make of NaT
_STACKED = Tensor, np.ma.MaskedArray  # of which NumPy would lose the graph, or the mask


def as_given(name: str, values: Any) -> Tensor:
    """As a tensor, with NaN for what is masked or NaT. An array of numbers is not copied."""
    if isinstance(values, Tensor):
        return values
    if isinstance(values, tuple | list) and any(isinstance(part, _STACKED) for part in values):
        parts = [as_given(name, part) for part in values]
        if len({part.shape for part in parts}) > 1:
            raise TypeError(f"{name} must be numbers in a regular shape, but its rows differ.")
        return torch.stack(parts)
    if _can_share(values):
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


def is_array(values: Any) -> bool:
    """Of numbers or dates. A table counts, but None, a dict and ragged lists do not."""
    if isinstance(values, Tensor) or _can_share(values):
        return True
    if not (isinstance(values, tuple | list | range | Number) or hasattr(values, "__array__")):
        return False
    try:
        as_given("", values)
    except TypeError:
        return False
    return True


def _can_share(values: Any) -> bool:
    if type(values) not in (np.ndarray, np.memmap) or values.dtype.char not in _SHARED:
        return False
    return bool(values.dtype.isnative and values.flags.behaved and min((0, *values.strides)) == 0)


def converter(*data: Any) -> Callable[[str, Any], Tensor]:
    """Makes real data into tensors of one dtype, on one device."""
    parts = [part for item in data for part in (item if isinstance(item, tuple) else (item,))]
    tensors = [part for part in parts if isinstance(part, Tensor)]
    device = next((t.device for t in tensors if not t.is_cpu), torch.device("cpu"))
    dtypes = [t.dtype.to_real() for t in tensors if t.is_floating_point() or t.is_complex()]
    all_tensors = dtypes and len(tensors) == len(parts)  # else rounding could ruin raw dates
    widest_given = reduce(torch.promote_types, dtypes, torch.float32)
    all_tensors = all_tensors and not any(map(_outgrows_float32, tensors))
    dtype = widest_given if all_tensors else widest_dtype(device)

    def convert(name: str, values: Any) -> Tensor:
        if isinstance(values, tuple | list) and any(isinstance(part, Tensor) for part in values):
            return torch.stack([convert(name, part) for part in values])
        _warn_of_lost_digits(name, values, dtype)
        values = as_given(name, values)
        kind = dtype.to_complex() if values.is_complex() else dtype
        return send(values.detach(), kind, device).contiguous()

    return convert


def _warn_of_lost_digits(name: str, values: Any, dtype: torch.dtype) -> None:
    """Nanoseconds since 1970 are beyond even float64."""
    if (
        "int64" not in str(getattr(values, "dtype", ""))
        or 0 in values.shape
        or np.ma.is_masked(values)
    ):
        return
    low, high = (int(end) for end in (values.min(), values.max()))
    rounding = max(-low, high) * torch.finfo(dtype).eps
    if rounding > max(2, 1e-6 * (high - low)):
        warnings.warn(
            f"{name} has int64 values that {dtype} rounds by up to {rounding / 2:.3g}, in a "
            f"range of {high - low}. Subtract an origin from the integers first.",
            RuntimeWarning,
            level_of_caller(),
        )


def _outgrows_float32(values: Tensor) -> bool:
    """As whole timestamps do."""
    if values.dtype not in (torch.int32, torch.int64) or not values.numel():
        return False
    return max(-int(values.min()), int(values.max())) > 2**24


def require_finite(name: str, values: Tensor | None) -> None:
    if values is None or cmath.isfinite(values.sum().item()):
        return
    if len(places := (~values.isfinite()).nonzero()):
        first = places[0].tolist()
        raise ValueError(
            f"{name}{first} is {values[tuple(first)].item()}, and {len(places)} of its values are "
            "not finite in all. Remove those points; nan_policy='omit' does that for NaN and NaT."
        )


def whitener(errors: Tensor | None, y: Tensor) -> Callable[[Tensor], Tensor]:
    """Makes the residuals' errors independent, and of unit size."""
    if errors is None:
        return lambda residuals: residuals
    if broadcasts_to(errors.shape, y.shape) and bool((errors > 0).all()):
        return lambda residuals: residuals / errors
    if errors.shape == (y.numel(), y.numel()):
        factor, failed = anywhere(torch.linalg.cholesky_ex, errors)
        if not failed:
            solve = partial(torch.linalg.solve_triangular, upper=False)
            return lambda residuals: solve(factor.to(residuals), residuals.reshape(-1, 1))[:, 0]
    raise ValueError(
        f"sigma must be positive, for each of the {y.numel()} points or for all, or a positive "
        f"definite matrix of that size. It has shape {tuple(errors.shape)} and "
        f"a least entry of {errors.min().item()}."
    )


def default_start(f: Callable[..., Any], extra: int, bounds: Any, like: Tensor) -> Tensor:
    """As in SciPy: ones, or the middle of two bounds, or one away from a single bound.

    It has a row for each number in `like`.
    """
    kinds = [parameter.kind for parameter in inspect.signature(f).parameters.values()]
    count = sum(kind <= inspect.Parameter.POSITIONAL_OR_KEYWORD for kind in kinds) - 1 - extra
    if count < 1:
        raise ValueError("The number of parameters is not clear from f's signature. Pass p0.")
    ones = torch.ones(count, dtype=like.dtype.to_real(), device=like.device).expand(len(like), -1)
    box = box_for_rows(
        ones, bounds_of_fit(bounds, ones[0]) if len(like) == 1 else sides_of(bounds), rows=len(like)
    )
    if box is None:
        return ones
    for guess in (box.upper - 1, box.lower + 1, (box.lower + box.upper) / 2):
        ones = guess.where(guess.isfinite(), ones)
    return ones


class Points(NamedTuple):
    xdata: Any  # as it was given
    x: Tensor | None  # unless it is no array
    y: Tensor
    errors: Tensor | None
    kept: Tensor | None = None  # of the model's values, if it computes more than there are in y

    @classmethod
    def of(
        cls,
        given: tuple[Any, Any, Any],
        convert: Callable[[str, Any], Tensor],
        is_array: bool,
        omit: bool,
    ) -> "Points":
        """From xdata, ydata and sigma. What is masked is left out, and with `omit` any NaN."""
        xdata, ydata, sigma = given
        x, y = convert("xdata", xdata) if is_array else None, convert("ydata", ydata)
        errors = None if sigma is None else convert("sigma", sigma)
        points, missing = cls(xdata, x, y, errors), []
        if omit or _has_mask(ydata):
            missing.append(y.isnan())
        if errors is not None and broadcasts_to(errors.shape, y.shape):
            is_lost = errors.isnan() & (omit or _has_mask(sigma))
            missing.append((is_lost | errors.isposinf()).expand(y.shape))
        if x is not None and (omit or _has_mask(xdata)):
            missing.append(_at_points(x.isnan(), y))
        if not missing or not bool((gaps := torch.stack(missing).any(dim=0)).any()):
            return points
        # A model such as a convolution needs all of x, so it loses only what it cannot take.
        is_cut = omit and y.ndim == 1 and x is not None and len(y) in (*x.shape[:1], *x.shape[-1:])
        if is_cut or (x is not None and bool(x.isnan().any())):
            points = points._without_rows(~gaps)
        else:
            points = points._replace(kept=~gaps)
        return points._replace(y=y[~gaps], errors=_errors_of(~gaps, errors))

    def require_finite(self, of_x: bool) -> None:
        if not self.y.numel():
            raise ValueError("ydata is empty, or every point is left out. Give it at least one.")
        require_finite("xdata", self.x if of_x else None)
        require_finite("ydata", self.y)
        require_finite("sigma", self.errors)

    def _without_rows(self, keep: Tensor) -> "Points":
        assert self.x is not None
        x, xdata, axis = self.x, self.xdata, _axis_of_points(self.x, keep)
        if hasattr(xdata, "to_numpy"):  # of pandas
            xdata = xdata[keep.cpu().numpy()]
        return self._replace(xdata=xdata, x=x.movedim(axis, 0)[keep].movedim(0, axis))


def _has_mask(values: Any) -> bool:
    rows = values if isinstance(values, tuple | list) else [values]
    return any(isinstance(row, np.ma.MaskedArray) for row in rows)


def _axis_of_points(x: Tensor, y: Tensor) -> int:
    axis = -1 if x.shape[-1:] == y.shape else 0
    if y.ndim != 1 or x.shape[axis:][:1] != y.shape:
        raise ValueError(
            "Leaving points out of xdata, by nan_policy='omit' or a mask, needs one entry of it "
            f"for each of ydata, got shapes {tuple(x.shape)} and {tuple(y.shape)}. Flatten the "
            "points into one dimension."
        )
    return axis


def _at_points(which: Tensor, y: Tensor) -> Tensor:
    """The points that have one of these entries of x."""
    if not bool(which.any()):
        return torch.zeros_like(y, dtype=torch.bool)
    return which.movedim(_axis_of_points(which, y), 0).reshape(len(y), -1).any(dim=1)


def _errors_of(keep: Tensor, errors: Tensor | None) -> Tensor | None:
    if errors is not None and broadcasts_to(errors.shape, keep.shape):
        return errors.expand(keep.shape)[keep]
    if errors is not None and errors.shape == (keep.numel(),) * 2:
        return errors[keep.flatten()][:, keep.flatten()]
    return errors
