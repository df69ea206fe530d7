"""A model and its data, as a function that gives residuals: of one curve, or of a batch.

`CurveModel` calls the user's model. `Curve` and `CurveBatch` are what the method evaluates.
`vectorise_model` makes the model of one curve serve many, without letting one curve into another.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchqn.core.bounds import box_for_rows
from torchqn.core.checks import broadcasts_to
from torchqn.core.errors import is_machine_failure
from torchqn.core.vectors import as_real, asymmetric_direction, unflatten, wide_norms
from torchqn.derivatives import (
    GivenFunction,
    Graph,
    OneFunction,
    UserFunction,
    as_matrix,
    is_pointwise,
    join_values,
)
from torchqn.fit.data import BatchData, Converter, CurveData, whitener

_Model: TypeAlias = Callable[..., Tensor]  # of the parameters, and then of a curve's batch_args

_SAMPLE_CURVES = 3  # the first, the middle and the last, on which a way to vectorise is tested
_PERTURBATION = 30  # times √ε: the share by which equal starts are moved apart, well above rounding
_AGREEMENT_ROUNDINGS = 64  # by which two ways to compute a curve may differ
_ONE_CURVE_CURE = (
    "Give one curve the same shape. All curves share xdata: pass points of their own in batch_args."
)


class CurveModel(UserFunction):
    """The user's `f(xdata, *p, *args, *batch_args)`, called with tensors or arrays as it needs.

    Call it as `model.call(parameters, (*model.x_tensors, *batch_args))`.

    Args:
        f: The model, or its Jacobian.
        n: The number of parameters.
        xdata: As the user gave it.
        x: xdata as a tensor, or None if `f` is to get it as it is.
        args: Further arguments, which `f` gets as they are.
        inputs: The user's other data, whose kind hints at what `f` was written for.
        needs_graph: Whether autograd should be able to follow it.
    """

    def __init__(
        self,
        f: Callable[..., Any],
        n: int,
        xdata: Any,
        x: Tensor | None,
        args: tuple[Any, ...],
        inputs: Sequence[Any],
        needs_graph: bool = True,
    ) -> None:
        super().__init__(self._call_model, [xdata, *inputs, *args], needs_graph)
        self.x_tensors = () if x is None else (x,)
        self._f = f
        self._n = n
        self._xdata = xdata
        self._args = args

    def _call_model(self, *arguments: Any) -> Any:
        """Call `f`, with the converted parameters and data put in the order that it takes."""
        parameters = arguments[: self._n]
        data = list(arguments[self._n :])
        x = data.pop(0) if self.x_tensors else self._xdata
        if (
            isinstance(x, np.ndarray)
            and getattr(self._xdata, "ndim", 0) == 1
            and hasattr(self._xdata, "to_numpy")
        ):
            x = self._xdata.copy()  # a column of pandas stays one, as in SciPy
        return self._f(x, *parameters, *self._args, *data)


class CurveResiduals:
    """The residuals f(xdata, *p) − y of one curve, whitened so that they have unit errors."""

    def __init__(self, model: CurveModel, data: CurveData, convert: Converter) -> None:
        self.y = data.y
        self.whiten = whitener(data.sigma, data.y)
        self._model = model
        self._convert = convert
        self._y_row = data.y[None] if data.y.ndim == 1 else data.y  # spares the graph a reshape
        self._model_shape = data.y.shape if data.kept is None else data.kept.shape
        self._kept_indices = None if data.kept is None else data.kept.flatten().nonzero()[:, 0]

    def evaluate(self, *parameters: Tensor) -> Tensor:
        """Return the residuals at these 0-dimensional parameters."""
        values = self._model.call(parameters, self._model.x_tensors)
        if not isinstance(values, Tensor):
            values = self._convert("f's value", values)
        _require_shape(values, self._model_shape)
        values = self._at_kept_points(values)
        values = values - self._y_row
        return self.whiten(values)

    def jacobian(self, jac: CurveModel, p: Tensor) -> Tensor:
        """Return the real Jacobian of the residuals, from the user's Jacobian of the model."""
        shape = self._model_shape
        matrix = as_matrix(
            jac.call(p.unbind(), jac.x_tensors), shape.numel(), p[None], may_be_complex=True
        )
        columns = matrix[0].T.to(torch.promote_types(self.y.dtype, matrix.dtype))
        whitened = (self.whiten(self._at_kept_points(each.view(shape))) for each in columns)
        return torch.stack([as_real(each).flatten() for each in whitened], 1)

    def _at_kept_points(self, values: Tensor) -> Tensor:
        if self._kept_indices is None:
            return values
        return values.expand(self._model_shape).flatten()[self._kept_indices]


class Curve(OneFunction):
    """The residuals of one curve, as a function of the vector of its parameters."""

    def __init__(
        self, residuals: CurveResiduals, start: Tensor, bounds: Any, trial_errors: Any
    ) -> None:
        evaluate = residuals.evaluate
        super().__init__(lambda p: evaluate(*p.unbind()), start, bounds, trial_errors, widens=True)
        self._curve_residuals = self.precision.with_user_settings(evaluate)
        self._whitened_y = residuals.whiten(residuals.y)
        self._whitened_y_norm = wide_norms(as_real(self._whitened_y).reshape(1, -1))

    def shaped_like_output(self, values: Tensor) -> Tensor:
        """Return the residuals in the shape and dtype of the data."""
        return unflatten(values, self._whitened_y)

    def data(self, rows: Tensor) -> tuple[float, Tensor]:
        """Return the number of residuals, and the norm of the whitened data."""
        return self.m, self._whitened_y_norm

    def _call_user(self, x: Tensor, rows: Tensor, graph: bool) -> Graph:
        with torch.enable_grad():
            leaf = x[0].clone().requires_grad_(graph)
            parameters = leaf.unbind()
            values = join_values(self._curve_residuals(*parameters), x)
            return Graph(values, [leaf], parameters[0].grad_fn)

    def _detach_output(self, output: Tensor) -> Tensor:
        return output.detach().to(self.dtype)  # the subtraction has made a copy already


class CurveBatch(GivenFunction):
    """The residuals of many curves, with zeros for the missing points.

    Its `model` maps parameters and batch_args, each with a row for each curve, to the curves.
    """

    is_cheaper_with_fewer_rows = True

    def __init__(
        self, model: _Model, data: BatchData, start: Tensor, bounds: Any, trial_errors: Any
    ) -> None:
        super().__init__(model, start, bounds, trial_errors, widens=True, rows=len(start))
        self._batch_data = data

    def __call__(self, x: Tensor, rows: Tensor) -> Tensor:
        return self._curve_residuals(self._split_parameters(x), rows)

    def data(self, rows: Tensor) -> tuple[Tensor | float, Tensor]:
        """Return each row's number of points, and the norm of its data over sigma."""
        y, sigma, present = self._data_of_rows(rows)
        norms = wide_norms((y if sigma is None else y / sigma).flatten(1))
        count = self.m if present is None else present.flatten(1).sum(dim=1)
        return count, norms

    def present_values(self, rows: Tensor) -> Tensor | None:
        """Return a mask of the points that are not missing, or None if the batch lacks none."""
        _, _, present = self._data_of_rows(rows)
        return None if present is None else present.flatten(1)

    def _call_user(self, x: Tensor, rows: Tensor, graph: bool) -> Graph:
        with torch.enable_grad():
            leaf = x.detach().clone().requires_grad_(graph)
            parameters = self._split_parameters(leaf)
            return Graph(self._curve_residuals(parameters, rows), [leaf], parameters[0].grad_fn)

    def _detach_output(self, output: Tensor) -> Tensor:
        return output.detach().to(self.dtype)  # the subtraction has made a copy already

    def _split_parameters(self, x: Tensor) -> tuple[Tensor, ...]:
        """Return each column of x, in a shape that broadcasts against the curves."""
        return x.view(*x.shape, *[1] * (self._batch_data.y.ndim - 1)).unbind(1)

    def _curve_residuals(self, parameters: Sequence[Tensor], rows: Tensor) -> Tensor:
        y, sigma, present = self._data_of_rows(rows)
        batch_args = (_select_rows(values, rows) for values in self._batch_data.batch_args)
        values = self._fun(*parameters, *batch_args)
        _require_shape(values, y.shape)
        residuals: Tensor = values - y if sigma is None else (values - y) / sigma
        if present is not None:
            # A missing point gets zero, but a curve with no point at all has no fit, and gets NaN.
            is_empty = ~present.flatten(1).any(dim=1).view(-1, *[1] * (y.ndim - 1))
            filler = torch.zeros_like(y[:, :1]).masked_fill_(is_empty, torch.nan)
            residuals = residuals.where(present, filler)
        return residuals.reshape(len(rows), -1)

    def _data_of_rows(self, rows: Tensor) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """Return y and sigma, with harmless numbers for missing points, and the points present."""
        y, sigma, _, has_missing = self._batch_data
        y = _select_rows(y, rows).to(self.start.dtype)
        if sigma is not None:
            sigma = (sigma if len(sigma) == 1 else _select_rows(sigma, rows)).to(y)
        if not has_missing:
            return y, sigma, None
        if sigma is None:
            present = y == y
            return y.where(present, 0.0), None, present
        present = (y == y) & (sigma < torch.inf)
        return y.where(present, 0.0), sigma.where(present, 1.0), present


def vectorise_model(model: _Model, start: Tensor, bounds: Any, data: BatchData) -> _Model:
    """Return the quickest form of a model of one curve that serves many and keeps them apart.

    Broadcasting is the quickest way. But under it `g / g.sum()` or `g.cumsum(0)` would mix the
    curves in silence. So each way is tested on a few curves, against the model of each by itself.

    Args:
        model: Maps the parameters and batch_args of one curve to its values.
        start: The parameters of all curves, with shape (curves, n).
        bounds: Their `(lower, upper)`, or None.
        data: The curves.

    Returns:
        A function of parameters that broadcast against the curves, and of their batch_args.
    """
    n = start.shape[1]
    shape = data.y.shape[1:]
    ones = [1] * len(shape)

    def broadcast(*arguments: Tensor) -> Tensor:
        return model(*(each.view(-1, *ones) if each.ndim == 1 else each for each in arguments))

    def one_curve(*arguments: Tensor) -> Tensor:
        values = model(*(p.reshape(()) for p in arguments[:n]), *arguments[n:])
        _require_shape(values, shape, _ONE_CURVE_CURE)
        return values.expand(*shape)

    def one_by_one(*arguments: Tensor) -> Tensor:
        return torch.stack([one_curve(*row) for row in zip(*arguments, strict=True)])

    sample = _CurveSample(start, bounds, data)
    first_start = sample.starts[0]
    with torch.enable_grad(), np.errstate(all="ignore"):
        expected, expected_apart = (sample.attempt(one_by_one, x) for x in sample.starts)
        if expected is None:
            if sample.attempt(broadcast, first_start) is not None:
                return broadcast  # it was written for many curves
            expected = sample.evaluate(one_by_one, first_start)  # to raise the model's own error

        may_broadcast = sample.keeps_apart(broadcast, expected, expected_apart)
        if may_broadcast:
            leaf = first_start.clone().requires_grad_()
            traced = sample.attempt(broadcast, leaf)
            if traced is not None and is_pointwise(traced, leaf):
                return broadcast
        mapped: _Model = torch.func.vmap(one_curve)
        if sample.keeps_apart(mapped, expected, expected_apart):
            return mapped
    return broadcast if may_broadcast else one_by_one


class _CurveSample:
    """A few curves of a batch, on which the ways to vectorise a model are tested.

    Attributes:
        starts: Their parameters, with shape (2, curves, n): as they were given, and then each moved
            a little in its own way, since equal starts could hide that the curves are mixed.
    """

    def __init__(self, start: Tensor, bounds: Any, data: BatchData) -> None:
        count = len(start)
        places = torch.arange(_SAMPLE_CURVES, device=start.device)
        rows = places * (count - 1) // (_SAMPLE_CURVES - 1)
        if not start[rows].isfinite().all():  # take finite starts, if there are any
            finite = start.isfinite().all(dim=1).nonzero()[:, 0]
            if len(finite):
                rows = finite[rows * len(finite) // count]

        given = start[rows]
        direction = asymmetric_direction(given.flatten()).view_as(given)
        shares = _PERTURBATION * math.sqrt(torch.finfo(given.dtype).eps) * direction
        self.starts = torch.stack([given, given + shares * given.abs().where(given != 0, 1.0)])
        box = box_for_rows(start, bounds, count)
        if box is not None:
            self.starts = self.starts.clamp(box.lower[rows], box.upper[rows])
        self._batch_args = [each[rows.to(each.device)].to(start.device) for each in data.batch_args]
        self._shape = data.y.shape[1:]

    def evaluate(self, way: _Model, x: Tensor) -> Tensor:
        """Return the curves that a way gives at the parameters x, of shape (curves, n)."""
        parameters = x.view(*x.shape, *[1] * len(self._shape)).unbind(1)
        return way(*parameters, *self._batch_args).expand(len(x), *self._shape)

    def attempt(self, way: _Model, x: Tensor) -> Tensor | None:
        """Return what `evaluate` does, or None if the model raises."""
        try:
            return self.evaluate(way, x)
        except Exception as error:  # the way that is chosen raises it again, if it is a real one
            if is_machine_failure(error):
                raise
            return None

    def keeps_apart(self, way: _Model, expected: Tensor, expected_apart: Tensor | None) -> bool:
        """Return whether a way gives the curves that are expected at each of the two `starts`."""
        agreements = []
        for alone, x in zip((expected, expected_apart), self.starts, strict=True):
            if alone is None:
                continue
            together = self.attempt(way, x)
            if together is None:
                return False
            agreements.append(_agrees(alone, together))

        # NaN in its neighbours reaches a curve whatever the origins and units are.
        middle = _SAMPLE_CURVES // 2
        only_middle = torch.full_like(self.starts[0], torch.nan)
        only_middle[middle] = self.starts[0, middle]
        among_nan = self.attempt(way, only_middle)
        if among_nan is not None:
            agreements.append(_agrees(expected[middle], among_nan[middle]))
        return bool(torch.stack(agreements).all())


def _agrees(expected: Tensor, actual: Tensor) -> Tensor:
    """Return whether they are equal up to rounding, as a tensor, so that checks share one wait."""
    size = expected.detach().abs().nan_to_num(0.0, 0.0).max()
    rounding = _AGREEMENT_ROUNDINGS * torch.finfo(expected.dtype).eps * size
    return (((actual - expected).abs() <= rounding) | ~expected.isfinite()).all()


def _select_rows(values: Tensor, rows: Tensor) -> Tensor:
    """Return these rows of data that may be on another device, on the device of the indices."""
    return values.index_select(0, rows.to(values.device)).to(rows.device)


def _require_shape(
    values: Tensor, wanted: Sequence[int], cure: str = "Give them the same shape."
) -> None:
    if values.shape != wanted and not broadcasts_to(values.shape, wanted):
        raise ValueError(
            f"f returned shape {tuple(values.shape)}, and ydata has {tuple(wanted)}. {cure}"
        )
