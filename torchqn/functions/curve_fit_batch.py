"""`curve_fit_batch`: one model, fitted to each of many curves."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchqn.checks import broadcasts_to, check_choice, options_of, refuse_unknown
from torchqn.device.eager import eager
from torchqn.functions.bounds import sides_of
from torchqn.functions.data import as_given, converter, default_start, is_array, require_finite
from torchqn.functions.fitting import Fitter
from torchqn.functions.least_squares import least_squares_batch
from torchqn.problem.bounds import box_for_rows
from torchqn.problem.curves import Curves, Measured, Model
from torchqn.problem.lifting import lift, sample_rows, spread_out
from torchqn.problem.supplied import as_arguments
from torchqn.result import BatchFit


@eager
def curve_fit_batch(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    bounds: Any = None,
    *,
    batch_args: Any = (),
    nan_policy: str | None = "omit",
    **options: Any,
) -> BatchFit:
    """Fit `f(xdata, *p)` to each row of `ydata`, with its own steps, status and errors.

    The dtype and the device are chosen as by `curve_fit`. The rows are fitted in chunks, so the
    memory beyond the data and the result does not grow with their number.

    Args:
        f: The model of one curve, as for `curve_fit`: `f(xdata, *p, *args, *batch_args)`. It gets
            each parameter in a shape that broadcasts against the curves, if that gives the same.
        xdata: As for `curve_fit`. All curves share it.
        ydata: Real values with a row for each curve, which may be an image or any other shape.
            Only the first dimension counts curves: reshape a stack (H, W, T) to (H·W, T).
        p0: One start for all, or a row for each curve. None is as for `curve_fit`.
        sigma: The errors of `ydata`, in a shape that broadcasts to it. Infinity leaves a point out.
        absolute_sigma: As for `curve_fit`.
        bounds: `(lower, upper)`, each None, a number, one for each parameter, or a row of those
            for each curve.
        batch_args: Data with a row, or a number, for each curve. Arrays and lists get the fit's
            dtype, and tensors keep their own, as an index must.
        nan_policy: "omit" leaves out the points at which `ydata` or `sigma` is NaN or masked.
            None or "raise" names the first.
        **options: For `least_squares_batch`, such as `loss`, `f_scale`, `progress` or `compile`.

    Returns:
        What `least_squares_batch` returns. `fun` has each curve's residuals over `sigma` as a flat
        row, with zeros for the missing points.
    """
    refuse_unknown("curve_fit_batch", options, options_of(least_squares_batch))
    check_choice("nan_policy", nan_policy, (None, "raise", "omit"))
    has_array = is_array(xdata) and not hasattr(xdata, "columns")
    convert = converter(*[xdata] * has_array, ydata, *[p0] * isinstance(p0, Tensor))
    x, args = convert("xdata", xdata) if has_array else None, as_arguments(options.pop("args", ()))
    require_finite("xdata", x)
    is_several = isinstance(batch_args, tuple | list) and not any(map(np.isscalar, batch_args))
    own = tuple(batch_args) if is_several else (batch_args,)
    measured = _measured(ydata, sigma, own, nan_policy != "omit")
    (count, *shape), extra = measured.y.shape, len(args) + len(measured.own)
    like = convert("p0", 0.0).expand(count)
    start = default_start(f, extra, bounds, like) if p0 is None else convert("p0", p0)
    start = start.reshape(1) if not start.ndim else start
    if start.ndim > 2 or (start.ndim == 2 and len(start) not in (1, count)) or not start.numel():
        raise ValueError(
            f"p0 must be one start, or one for each of the {count} curves, got shape "
            f"{tuple(start.shape)}. Give it the shape (parameters,) or ({count}, parameters)."
        )
    n, fitter = start.shape[-1], Fitter(sides_of(bounds), **options, known_errors=absolute_sigma)
    user = Model(f, xdata, x, args, (ydata, p0, *own))

    def model(*arguments: Tensor) -> Tensor:
        # As for xdata, since torch would divide an array's integers in float32.
        rows = (
            each if isinstance(given, Tensor) or each.is_complex() else each.to(start.dtype)
            for each, given in zip(arguments[n:], own, strict=True)
        )
        found = user(arguments[:n], tuple(rows))
        return found if isinstance(found, Tensor) else convert("f's value", found)

    some = sample_rows(start := start.expand(count, n))
    sample, box = spread_out(start[some]), box_for_rows(start, fitter.setting[0], count)
    sample = sample if box is None else sample.clamp(box.lower[some], box.upper[some])
    own_sample = [each[some.to(each.device)].to(start.device) for each in measured.own]
    lifted = lift(model, sample, own_sample, shape)
    user.extra_calls = 0  # those were on a sample
    return fitter.together(Curves(lifted, measured, start, *fitter.setting), user)


def _measured(ydata: Any, sigma: Any, batch_args: tuple[Any, ...], strict: bool) -> Measured:
    y = as_given("ydata", ydata)
    if y.ndim < 2 or not y.numel() or y.is_complex():
        raise ValueError(
            f"ydata must have a row of real numbers for each curve, got {y.dtype} of shape "
            f"{tuple(y.shape)}. Use curve_fit for one curve, and view_as_real for complex ones."
        )
    errors, has_gaps = None, y.is_floating_point() and bool(y.detach().max().isnan())
    if sigma is not None:
        errors = as_given("sigma", sigma)
        if not broadcasts_to(errors.shape, y.shape):
            raise ValueError(
                f"sigma's shape {tuple(errors.shape)} must broadcast to ydata's {tuple(y.shape)}. "
                "For one error a curve, pass sigma[:, None]."
            )
        if not _is_positive(errors):
            first = (errors.cpu().double() <= 0).nonzero()[0].tolist()
            raise ValueError(
                f"sigma must be positive, but sigma{first} is {errors[tuple(first)].item()}. "
                "To leave a point out, give it infinity."
            )
        errors = errors[(None,) * (y.ndim - errors.ndim)]
        has_gaps |= errors.is_floating_point() and not bool(errors.max() < torch.inf)
    if strict:
        require_finite("ydata", y)
        require_finite("sigma", None if errors is None else errors.where(errors != torch.inf, 1))
    own = tuple(as_given("batch_args", each) for each in batch_args)
    for place, argument in enumerate(own):
        if argument.shape[:1] != y.shape[:1]:
            raise ValueError(
                f"batch_args must have a row for each of the {len(y)} curves, but number {place} "
                f"has shape {tuple(argument.shape)}. Pass what all curves share in args."
            )
    return Measured(y, errors, own, has_gaps)


def _is_positive(values: Tensor) -> bool:
    """Or NaN. It makes no mask the size of the data."""
    parts = torch.split(values, 2**14) if values.ndim else [values]
    signed = values.is_signed()  # torch has no order for most unsigned types
    return not any(bool((part <= 0 if signed else part == 0).any()) for part in parts)
