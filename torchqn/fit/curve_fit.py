"""`curve_fit_batch`: one model, fitted to each of many curves.

`curve_fit`: SciPy's function, for tensors.
"""

import sys
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from inspect import signature
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchqn.core.bounds import box_for_rows
from torchqn.core.checks import (
    accepts,
    broadcasts_to,
    check_choice,
    level_of_caller,
    options_of,
    refuse_unknown,
)
from torchqn.core.device import eager
from torchqn.core.result import BatchFitResult
from torchqn.core.vectors import as_real
from torchqn.derivatives import as_arguments, as_matrix
from torchqn.fit.curves import (
    Curve,
    CurveModel,
    Curves,
    Measured,
    lift,
    require_shape,
    sample_rows,
    spread_out,
)
from torchqn.fit.data import (
    Points,
    as_given,
    converter,
    default_start,
    is_array,
    require_finite,
    whitener,
)
from torchqn.fit.least_squares import Fitter, least_squares, least_squares_batch
from torchqn.scipy_compat import (
    FIT_METHODS,
    bounds_of_fit,
    sides_of,
    starting_point,
    takes_scipys_arguments,
)

_OPTIONS = tuple(name for name in options_of(least_squares) if name != "differentiable")


@eager
@takes_scipys_arguments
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
        f: The model. In torch it gets each parameter as a 0-dimensional tensor. One written for
            NumPy [gets NumPy](migrating.md#functions-written-for-numpy).
        xdata: A tensor, an array, a list or a pandas column; or a tuple of them. The points lie
            along the last dimension, or for a table along the first. Anything else, such as None,
            a dict or a DataFrame, reaches `f` as it is.
        ydata: The values to fit, or one number for all. Points that are masked, here or in `xdata`,
            are left out.
        p0: The start. None for all ones, or for a point inside the bounds.
        sigma: The errors of `ydata`: a number, one for each point, or a covariance matrix.
            Infinity leaves a point out.
        absolute_sigma: Take `sigma` as it is, and do not rescale it to the scatter of the fit.
        check_finite: False lets infinity and NaN in `xdata` through to `f`.
        bounds: As for `least_squares`.
        method: None, "lm", "trf" or "dogbox", which all mean Levenberg-Marquardt.
        jac: `jac(xdata, *p)` gives the derivatives of `f`, with a column for each parameter.
        full_output: Also return `{"nfev", "fvec"}`, the message and the number 1.
        nan_policy: "omit" leaves out the points that have a NaN. None or "raise" names the first.
        **options: For `least_squares`, such as `loss` or `compile`, but not `differentiable`; and
            [SciPy's](migrating.md#scipys-arguments).

    Returns:
        The parameters and their covariance, as tensors.
    """
    refuse_unknown("curve_fit", options, _OPTIONS)
    check_choice("method", method, FIT_METHODS)
    check_choice("nan_policy", nan_policy, (None, "raise", "omit"))
    if check_finite not in (None, True, False):
        raise TypeError(f"check_finite must be True or False, got {check_finite!r}. Name bounds=.")
    args, named = as_arguments(options.pop("args", ())), options.pop("kwargs", None)
    f, jac = (partial(each, **named) if named and callable(each) else each for each in (f, jac))
    has_array = is_array(xdata)
    convert = converter(*[xdata] * has_array, ydata, *[p0] * isinstance(p0, Tensor))

    def problem(as_array: bool) -> tuple[Fitter, Curve, CurveModel]:
        omit = nan_policy == "omit"
        points = Points.of((xdata, ydata, sigma), convert, as_array or (has_array and omit), omit)
        points = points if as_array else points._replace(x=None)
        points.require_finite(of_x=check_finite is not False)
        like = points.y.flatten()[:1]
        start = default_start(f, len(args), bounds, like)[0] if p0 is None else convert("p0", p0)
        _check_parameter_count(f, start, len(args))
        start = starting_point(start.flatten())
        fitter = Fitter(bounds_of_fit(bounds, start), **options, known_errors=absolute_sigma)
        given = points.xdata, points.x, args, (ydata, p0)
        model = CurveModel(f, *given, needs_graph=not callable(jac))
        if points.y.ndim == 0:  # as in SciPy, one number stands for all of the model's values
            model.extra_calls += 1
            shape = np.shape(model(start.unbind()))
            points = points._replace(y=points.y.expand(shape).contiguous())
        slopes = CurveModel(jac, *given, needs_graph=False) if callable(jac) else None
        return fitter, _curve(model, slopes, points, convert, start, fitter.setting), model

    is_table = has_array and hasattr(xdata, "columns")
    fitter, curve, model = _for_table(problem) if is_table else problem(has_array)
    fit = fitter.alone(curve, model)
    if not fit.success:
        raise RuntimeError(
            f"Optimal parameters not found. {fit.message} Another p0 may help, and least_squares "
            f"returns the result whatever it is. The last parameters were {fit.x.tolist()}."
        )
    if open_ := fit.std_errors.isinf().nonzero()[:, 0].tolist():
        warnings.warn(
            f"The data do not determine the parameters at {open_}, whose covariance is infinite. "
            "Centre xdata, use float64, or try another p0 or a model with fewer parameters.",
            _covariance_warning(),
            level_of_caller(),
        )
    details = {"nfev": fit.n_eval, "fvec": fit.fun}, fit.message, 1
    return fit.x, fit.covariance, *(details if full_output else ())


def _covariance_warning() -> type[Warning]:
    """Programs written for SciPy find a failed fit by a filter on its `OptimizeWarning`."""
    if sys.modules.get("scipy.optimize") is None:
        return RuntimeWarning
    from torchqn.scipy_compat.warning import CovarianceWarning

    return CovarianceWarning


def _check_parameter_count(f: Callable[..., Any], start: Tensor, extra: int) -> None:
    if accepts(f, 1 + start.numel() + extra):
        return
    cure = "Give p0 one number for each parameter of f."
    if start.ndim > 1:
        cure += " To fit many curves, each from a row of p0, use curve_fit_batch."
    elif accepts(f, 2 + extra):
        cure += " If f takes them as one vector, pass `lambda x, *p: f(x, p)`."
    raise TypeError(
        f"p0 has shape {tuple(start.shape)}, but f{signature(f)} cannot be called with xdata and "
        f"{start.numel()} parameters. {cure}"
    )


def _curve(
    model: CurveModel,
    slopes: CurveModel | None,
    points: Points,
    convert: Callable[[str, Any], Tensor],
    start: Tensor,
    setting: tuple[Any, ...],
) -> Curve:
    *_, y, errors, kept = points
    whiten, shape = whitener(errors, y), (y if kept is None else kept).shape
    places = None if kept is None else kept.flatten().nonzero()[:, 0]

    def at_points(values: Tensor) -> Tensor:
        return values if places is None else values.expand(shape).flatten()[places]

    def values(parameters: Sequence[Tensor]) -> Tensor:
        found = model(parameters)
        found = found if isinstance(found, Tensor) else convert("f's value", found)
        require_shape(found, shape)
        return at_points(found)

    def jacobian(slopes: CurveModel, p: Tensor) -> Tensor:
        matrix = as_matrix(slopes(p.unbind()), shape.numel(), p[None], may_be_complex=True)
        columns = matrix[0].T.to(torch.promote_types(y.dtype, matrix.dtype))
        whitened = (whiten(at_points(each.view(shape))) for each in columns)
        return torch.stack([as_real(each).flatten() for each in whitened], 1)

    curve = Curve(values, y, whiten, start, *setting)
    if slopes and not start.is_complex():
        curve.take_derivatives_from(partial(jacobian, slopes))
    return curve


def _for_table(
    problem: Callable[[bool], tuple[Fitter, Curve, CurveModel]],
) -> tuple[Fitter, Curve, CurveModel]:
    """A DataFrame is passed as it is, unless the model takes it only as a matrix."""
    errors = []
    for as_array in (False, True):
        _, curve, _ = found = problem(as_array)
        try:
            curve.values(curve.x0, curve.rows)
        except Exception as error:
            errors.append(error)
        else:
            return found
    raise errors[0]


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
) -> BatchFitResult:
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
    user = CurveModel(f, xdata, x, args, (ydata, p0, *own))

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
