"""`curve_fit`, which is SciPy's function for tensors, and `curve_fit_batch` for many curves.

Each reads the data (`data.py`), joins them with the model into a function that gives the residuals
(f(xdata, *p) − ydata) / sigma (`curves.py`), and hands that to a `Fitter` (`least_squares.py`).
"""

import inspect
import sys
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Literal, TypeAlias, TypedDict, overload

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Unpack

from torchqn.core.bounds import box_for_rows
from torchqn.core.checks import accepts, check_choice, options_of, refuse_unknown, user_stacklevel
from torchqn.core.device import eager
from torchqn.core.errors import TrialErrors
from torchqn.core.result import BatchFitResult
from torchqn.derivatives import as_arguments
from torchqn.fit.curves import Curve, CurveBatch, CurveModel, CurveResiduals, vectorise_model
from torchqn.fit.data import converter_for, is_array, read_batch, read_curve, require_finite
from torchqn.fit.least_squares import Fitter, ScipyFitOptions, least_squares, least_squares_batch
from torchqn.scipy_compat import (
    FIT_METHODS,
    bounds_of_fit,
    sides_as_arrays,
    starting_point,
    takes_scipys_arguments,
)

_CURVE_FIT_OPTIONS = tuple(name for name in options_of(least_squares) if name != "differentiable")
_NAN_POLICIES = None, "raise", "omit"
_SCIPY_SUCCESS = 1  # the `ier` of a fit that has converged


class _SharedOptions(TypedDict, total=False):
    """The keywords that both functions pass on."""

    args: Any
    callback: Callable[..., Any] | None
    compile: bool
    f_scale: float
    loss: str | Callable[..., Any]
    max_iter: int
    max_memory: float | None
    progress: bool
    tolerance_change: float | None
    tolerance_grad: float | None
    tolerance_relative: float | None
    trial_errors: TrialErrors


class _CurveFitOptions(_SharedOptions, ScipyFitOptions, total=False):
    diff_step: Any
    kwargs: Mapping[str, Any] | None
    # Those of SciPy's `leastsq`.
    diag: Any
    factor: float | None
    maxfev: float | None


class _CurveFitBatchOptions(_SharedOptions, total=False):
    differentiable: bool


_FullOutput: TypeAlias = tuple[Tensor, Tensor, dict[str, Any], str, int]


@overload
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
    full_output: Literal[False] = False,
    nan_policy: str | None = None,
    **options: Unpack[_CurveFitOptions],
) -> tuple[Tensor, Tensor]: ...


@overload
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
    full_output: Literal[True],
    nan_policy: str | None = None,
    **options: Unpack[_CurveFitOptions],
) -> _FullOutput: ...


@overload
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
    full_output: bool,
    nan_policy: str | None = None,
    **options: Unpack[_CurveFitOptions],
) -> tuple[Tensor, Tensor] | _FullOutput: ...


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
) -> tuple[Tensor, Tensor] | _FullOutput:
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

    Examples:
        >>> import torch, torchqn
        >>> def decay(t, height, rate):
        ...     return height * torch.exp(-rate * t)
        >>> p, covariance = torchqn.curve_fit(decay, [0, 1, 2, 3], [2.0, 1.22, 0.73, 0.45])
        >>> [round(value, 2) for value in p.tolist()]
        [2.0, 0.5]
    """
    refuse_unknown("curve_fit", options, _CURVE_FIT_OPTIONS)
    check_choice("method", method, FIT_METHODS)
    check_choice("nan_policy", nan_policy, _NAN_POLICIES)
    if check_finite not in (None, True, False):
        raise TypeError(
            f"check_finite must be True or False, got {check_finite!r}. If these are the bounds, "
            "pass them by name, as bounds=."
        )
    args = as_arguments(options.pop("args", ()))
    trial_errors = options.pop("trial_errors", None)
    kwargs = options.pop("kwargs", None)
    if kwargs and callable(f):
        f = partial(f, **kwargs)
    if kwargs and callable(jac):
        jac = partial(jac, **kwargs)
    x_is_array = is_array(xdata)
    omits_nan = nan_policy == "omit"
    convert = converter_for(xdata if x_is_array else None, ydata, p0)

    def build_curve(passes_array: bool) -> tuple[Curve, CurveModel]:
        """Return the residuals and the model, which gets xdata as an array or else as it is."""
        converts_x = passes_array or (x_is_array and omits_nan)
        data = read_curve(xdata, ydata, sigma, convert, converts_x, omits_nan)
        x = data.x if passes_array else None
        if check_finite is not False:
            require_finite("xdata", x)
        require_finite("ydata", data.y)
        require_finite("sigma", data.sigma)

        if p0 is None:
            start = _default_start(f, len(args), bounds, like=data.y.flatten()[:1])[0]
        else:
            start = convert("p0", p0)
        _check_parameter_count(f, start, len(args))
        start = starting_point(start.flatten())
        sides = bounds_of_fit(bounds, start)

        wrap = partial(CurveModel, n=len(start), xdata=data.xdata, x=x, args=args)
        model = wrap(f, inputs=(ydata, p0), needs_graph=not callable(jac))
        if data.y.ndim == 0:  # as in SciPy, one number stands for all of the model's values
            model.extra_calls += 1
            shape = np.shape(model.call(start.unbind(), model.x_tensors))
            data = data._replace(y=data.y.expand(shape).contiguous())
        residuals = CurveResiduals(model, data, convert)
        curve = Curve(residuals, start, sides, trial_errors)
        if callable(jac) and not start.is_complex():
            jac_model = wrap(jac, inputs=(ydata, p0), needs_graph=False)
            curve.take_derivatives_from(partial(residuals.jacobian, jac_model))
        return curve, model

    is_table = x_is_array and hasattr(xdata, "columns")
    curve, model = _build_for_table(build_curve) if is_table else build_curve(x_is_array)
    fitter = Fitter(**options, known_errors=absolute_sigma)
    fit = fitter.fit_one(curve, model, needs_covariance=True)
    if not fit.success:
        raise RuntimeError(
            f"Optimal parameters not found. {fit.message} Another p0 may help, and least_squares "
            f"returns the result whatever it is. The last parameters were {fit.x.tolist()}."
        )
    _warn_of_undetermined(fit.std_errors)
    if full_output:
        details = {"nfev": fit.n_eval, "fvec": fit.fun}
        return fit.x, fit.covariance, details, fit.message, _SCIPY_SUCCESS
    return fit.x, fit.covariance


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
    **options: Unpack[_CurveFitBatchOptions],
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

    Examples:
        >>> import torchqn
        >>> curves = [[2.1, 4.1, 5.9], [3.1, 6.1, 8.9]]
        >>> fits = torchqn.curve_fit_batch(lambda t, slope: slope * t, [1, 2, 3], curves)
        >>> [round(slope, 3) for slope in fits.x[:, 0].tolist()]
        [2.0, 3.0]
    """
    refuse_unknown("curve_fit_batch", options, options_of(least_squares_batch))
    check_choice("nan_policy", nan_policy, _NAN_POLICIES)
    fit_options: dict[str, Any] = dict(options)
    args = as_arguments(fit_options.pop("args", ()))
    trial_errors = fit_options.pop("trial_errors", None)

    x_is_array = is_array(xdata) and not hasattr(xdata, "columns")
    convert = converter_for(xdata if x_is_array else None, ydata, p0)
    x = convert("xdata", xdata) if x_is_array else None
    require_finite("xdata", x)
    are_several = isinstance(batch_args, tuple | list) and not any(map(np.isscalar, batch_args))
    batch_args = tuple(batch_args) if are_several else (batch_args,)
    data = read_batch(ydata, sigma, batch_args, omits_nan=nan_policy == "omit")

    count = len(data.y)
    like = convert("p0", 0.0).expand(count)
    if p0 is None:
        start = _default_start(f, len(args) + len(batch_args), bounds, like)
    else:
        start = convert("p0", p0)
    start = _start_for_each_curve(start, count)
    n = start.shape[1]
    bounds = sides_as_arrays(bounds)
    user = CurveModel(f, n, xdata, x, args, inputs=(ydata, p0, *batch_args))

    def model(*arguments: Tensor) -> Tensor:
        """Map n parameters, and then the curves' own arguments, to the model's values."""
        # Arrays are converted as xdata is, since torch would divide their integers in float32.
        converted = (
            each if isinstance(given, Tensor) or each.is_complex() else each.to(start.dtype)
            for each, given in zip(arguments[n:], batch_args, strict=True)
        )
        values = user.call(arguments[:n], (*user.x_tensors, *converted))
        return values if isinstance(values, Tensor) else convert("f's value", values)

    vectorised = vectorise_model(model, start, bounds, data)
    user.extra_calls = 0  # those were on a sample
    curves = CurveBatch(vectorised, data, start, bounds, trial_errors)
    return Fitter(**fit_options, known_errors=absolute_sigma).fit_batch(curves, user)


def _default_start(f: Callable[..., Any], n_args: int, bounds: Any, like: Tensor) -> Tensor:
    """Return SciPy's start: ones, or the middle of two bounds, or one away from a single bound.

    It has a row for each number in `like`. `f` takes `n_args` arguments after its parameters.
    """
    kinds = [parameter.kind for parameter in inspect.signature(f).parameters.values()]
    n = sum(kind <= inspect.Parameter.POSITIONAL_OR_KEYWORD for kind in kinds) - 1 - n_args
    if n < 1:
        raise ValueError("The number of parameters is not clear from f's signature. Pass p0.")
    rows = len(like)
    start = torch.ones(n, dtype=like.dtype.to_real(), device=like.device).expand(rows, -1)
    sides = bounds_of_fit(bounds, start[0]) if rows == 1 else sides_as_arrays(bounds)
    box = box_for_rows(start, sides, rows=rows)
    if box is None:
        return start
    for guess in (box.upper - 1, box.lower + 1, (box.lower + box.upper) / 2):
        start = guess.where(guess.isfinite(), start)
    return start


def _start_for_each_curve(start: Tensor, count: int) -> Tensor:
    """Return a view of the start with shape (count, n)."""
    if start.ndim == 0:
        start = start.reshape(1)
    if start.ndim > 2 or (start.ndim == 2 and len(start) not in (1, count)) or not start.numel():
        raise ValueError(
            f"p0 must be one start, or one for each of the {count} curves, got shape "
            f"{tuple(start.shape)}. Give it the shape (parameters,) or ({count}, parameters)."
        )
    return start.expand(count, start.shape[-1])


def _check_parameter_count(f: Callable[..., Any], start: Tensor, n_args: int) -> None:
    """Raise TypeError unless `f` takes xdata, these parameters, and `n_args` more arguments."""
    if accepts(f, 1 + start.numel() + n_args):
        return
    cure = "Give p0 one number for each parameter of f."
    if start.ndim > 1:
        cure += " To fit many curves, each from a row of p0, use curve_fit_batch."
    elif accepts(f, 2 + n_args):
        cure += " If f takes them as one vector, pass `lambda x, *p: f(x, p)`."
    raise TypeError(
        f"p0 has shape {tuple(start.shape)}, but f{inspect.signature(f)} cannot be called with "
        f"xdata and {start.numel()} parameters. {cure}"
    )


def _build_for_table(
    build_curve: Callable[[bool], tuple[Curve, CurveModel]],
) -> tuple[Curve, CurveModel]:
    """Pass a DataFrame to the model as it is, unless the model takes it only as a matrix."""
    errors = []
    for passes_array in (False, True):
        curve, model = build_curve(passes_array)
        try:
            curve.values(curve.x0, curve.rows)
        except Exception as error:
            errors.append(error)
        else:
            return curve, model
    raise errors[0]


def _warn_of_undetermined(std_errors: Tensor) -> None:
    """Warn if some parameters have infinite errors."""
    indices = std_errors.isinf().nonzero()[:, 0].tolist()
    if not indices:
        return
    category: type[Warning] = RuntimeWarning
    # Programs written for SciPy find a failed fit by a filter on its `OptimizeWarning`.
    if sys.modules.get("scipy.optimize") is not None:
        from torchqn.scipy_compat.warning import CovarianceWarning

        category = CovarianceWarning
    warnings.warn(
        f"The data do not determine the parameters at {indices}, whose covariance is infinite. "
        "Centre xdata, use float64, or try another p0 or a model with fewer parameters.",
        category,
        user_stacklevel(),
    )
