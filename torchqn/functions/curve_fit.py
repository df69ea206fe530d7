"""`curve_fit`: SciPy's function, for tensors."""

import sys
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from inspect import signature
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchqn.checks import (
    accepts,
    check_choice,
    level_of_caller,
    options_of,
    refuse_unknown,
)
from torchqn.device.eager import eager
from torchqn.device.space import as_real
from torchqn.functions.arguments import starting_point
from torchqn.functions.bounds import bounds_of_fit
from torchqn.functions.data import converter, default_start, is_array, whitener
from torchqn.functions.fitting import Fitter
from torchqn.functions.least_squares import least_squares
from torchqn.functions.points import Points
from torchqn.functions.translation import FIT_METHODS, takes_scipys_arguments
from torchqn.problem.curves import Curve, Model, require_shape
from torchqn.problem.supplied import as_arguments, as_matrix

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

    def problem(as_array: bool) -> tuple[Fitter, Curve, Model]:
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
        model = Model(f, *given, needs_graph=not callable(jac))
        if points.y.ndim == 0:  # as in SciPy, one number stands for all of the model's values
            model.extra_calls += 1
            shape = np.shape(model(start.unbind()))
            points = points._replace(y=points.y.expand(shape).contiguous())
        slopes = Model(jac, *given, needs_graph=False) if callable(jac) else None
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
    from torchqn.functions.scipy_warning import CovarianceWarning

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
    model: Model,
    slopes: Model | None,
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

    def jacobian(slopes: Model, p: Tensor) -> Tensor:
        matrix = as_matrix(slopes(p.unbind()), shape.numel(), p[None], may_be_complex=True)
        columns = matrix[0].T.to(torch.promote_types(y.dtype, matrix.dtype))
        whitened = (whiten(at_points(each.view(shape))) for each in columns)
        return torch.stack([as_real(each).flatten() for each in whitened], 1)

    curve = Curve(values, y, whiten, start, *setting)
    if slopes and not start.is_complex():
        curve.take_derivatives_from(partial(jacobian, slopes))
    return curve


def _for_table(
    problem: Callable[[bool], tuple[Fitter, Curve, Model]],
) -> tuple[Fitter, Curve, Model]:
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
