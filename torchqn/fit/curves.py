"""Making a model of one curve serve many, without letting one curve into another.

Broadcasting is the quickest way. But under it `g / g.sum()` or `g.cumsum(0)` would mix the curves
in silence. So each way is tried on a few curves, against the model of each by itself.

A model and its data, as a `Function`: of one curve, or of a batch.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchqn.core.checks import broadcasts_to
from torchqn.core.errors import is_of_the_machine
from torchqn.core.vectors import as_real, asymmetric_direction, unflatten, wide_norms
from torchqn.derivatives import (
    GivenFunction,
    Graph,
    OneFunction,
    UserFunction,
    is_pointwise,
    join_values,
)


def require_shape(
    values: Tensor, wanted: Sequence[int], cure: str = "Give them the same shape."
) -> None:
    if values.shape != wanted and not broadcasts_to(values.shape, wanted):
        raise ValueError(
            f"f returned shape {tuple(values.shape)}, and ydata has {tuple(wanted)}. {cure}"
        )


class CurveModel(UserFunction):
    """`f(xdata, *p, *args, *own)`. `x` is xdata as a tensor, unless that is no array."""

    def __init__(
        self,
        f: Callable[..., Any],
        xdata: Any,
        x: Tensor | None,
        args: tuple[Any, ...],
        inputs: Sequence[Any],
        needs_graph: bool = True,
    ) -> None:
        super().__init__(self._in_order, [xdata, *inputs, *args], needs_graph)
        self._f, self._xdata, self._args, self._n = f, xdata, args, 0
        self._shared = () if x is None else (x,)

    def __call__(self, parameters: Sequence[Tensor], own: Sequence[Tensor] = ()) -> Any:
        self._n = len(parameters)
        return self.call(parameters, (*self._shared, *own))

    def _in_order(self, *arguments: Any) -> Any:
        parameters, own = arguments[: self._n], list(arguments[self._n :])
        x = own.pop(0) if self._shared else self._xdata
        if (
            isinstance(x, np.ndarray)
            and getattr(self._xdata, "ndim", 0) == 1
            and hasattr(self._xdata, "to_numpy")
        ):
            x = self._xdata.copy()  # a column of pandas stays one, as in SciPy
        return self._f(x, *parameters, *self._args, *own)


class Curve(OneFunction):
    """`model` maps the parameters to values for y, and `whiten` gives the residuals unit errors."""

    def __init__(
        self,
        model: Callable[[Sequence[Tensor]], Tensor],
        y: Tensor,
        whiten: Callable[[Tensor], Tensor],
        start: Tensor,
        *setting: Any,
    ) -> None:
        row = y[None] if y.ndim == 1 else y  # which spares the graph a reshape

        def residuals(*parameters: Tensor) -> Tensor:
            return whiten(model(parameters) - row)

        super().__init__(lambda p: residuals(*p.unbind()), start, *setting)
        self._residuals, self._like = self.precision.outside(residuals), whiten(y)
        self._size = wide_norms(as_real(self._like).reshape(1, -1))

    def as_returned(self, values: Tensor) -> Tensor:
        return unflatten(values, self._like)

    def data(self, rows: Tensor) -> tuple[float, Tensor]:
        return self.m, self._size

    def _call(self, x: Tensor, rows: Tensor, graph: bool) -> Graph:
        with torch.enable_grad():
            leaf = x[0].clone().requires_grad_(graph)
            parameters = leaf.unbind()
            return Graph(
                join_values(self._residuals(*parameters), x), [leaf], parameters[0].grad_fn
            )

    def _own(self, output: Tensor) -> Tensor:
        return output.detach().to(self.dtype)  # the subtraction has made it ours


class Measured(NamedTuple):
    """The data of many curves, as they were given. Only the rows in hand are ever converted."""

    y: Tensor  # NaN where a point is missing
    sigma: Tensor | None  # with as many dimensions; infinite for such a point too
    own: tuple[Tensor, ...]  # further arguments of the model
    has_gaps: bool


class Curves(GivenFunction):
    """`model` maps parameters and a curve's own arguments, each with a row a curve, to curves."""

    takes_few_rows = True

    def __init__(
        self, model: Callable[..., Tensor], measured: Measured, start: Tensor, *setting: Any
    ) -> None:
        super().__init__(model, start, *setting, rows=len(start))  # type: ignore[misc]
        self._measured = measured

    def __call__(self, x: Tensor, rows: Tensor) -> Tensor:
        return self._residuals(self._parameters(x), rows)

    def data(self, rows: Tensor) -> tuple[Tensor | float, Tensor]:
        y, sigma, present = self._rows_of_data(rows)
        size = wide_norms((y if sigma is None else y / sigma).flatten(1))
        return (self.m if present is None else present.flatten(1).sum(dim=1)), size

    def present(self, rows: Tensor) -> Tensor | None:
        present = self._rows_of_data(rows)[2]
        return None if present is None else present.flatten(1)

    def _call(self, x: Tensor, rows: Tensor, graph: bool) -> Graph:
        with torch.enable_grad():
            leaf = x.detach().clone().requires_grad_(graph)
            parameters = self._parameters(leaf)
            return Graph(self._residuals(parameters, rows), [leaf], parameters[0].grad_fn)

    def _own(self, output: Tensor) -> Tensor:
        return output.detach().to(self.dtype)

    def _parameters(self, x: Tensor) -> tuple[Tensor, ...]:
        return x.view(*x.shape, *[1] * (self._measured.y.ndim - 1)).unbind(1)

    def _residuals(self, parameters: Sequence[Tensor], rows: Tensor) -> Tensor:
        y, sigma, present = self._rows_of_data(rows)
        own = (self._rows_of(values, rows) for values in self._measured.own)
        require_shape(values := self._fun(*parameters, *own), y.shape)
        residuals: Tensor = values - y if sigma is None else (values - y) / sigma
        if present is not None:
            # A curve with no point at all has no fit.
            blank = torch.zeros_like(y[:, :1]).masked_fill_(
                ~present.flatten(1).any(dim=1).view(-1, *[1] * (y.ndim - 1)), torch.nan
            )
            residuals = residuals.where(present, blank)
        return residuals.reshape(len(rows), -1)

    def _rows_of_data(self, rows: Tensor) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """y and sigma, with harmless numbers for the missing points; and which are present."""
        y, sigma, _, has_gaps = self._measured
        y = self._rows_of(y, rows).to(self.start.dtype)
        if sigma is not None:
            sigma = (sigma if len(sigma) == 1 else self._rows_of(sigma, rows)).to(y)
        if not has_gaps:
            return y, sigma, None
        present = y == y if sigma is None else (y == y) & (sigma < torch.inf)
        return y.where(present, 0.0), None if sigma is None else sigma.where(present, 1.0), present

    def _rows_of(self, values: Tensor, rows: Tensor) -> Tensor:
        return values.index_select(0, rows.to(values.device)).to(rows.device)


Model: TypeAlias = Callable[..., Tensor]  # of the parameters, and then a curve's own arguments
_SAMPLE = 3  # curves
_ONE_CURVE = (
    "Give one curve the same shape. All curves share xdata: pass points of their own in batch_args."
)


def lift(model: Model, starts: Tensor, own: Sequence[Tensor], shape: Sequence[int]) -> Model:
    """For arguments with a row a curve, and parameters that broadcast against curves of a `shape`.

    `starts` has a few curves' parameters, as they are and then spread out. `own` is theirs too.
    """
    (_, rows, n), ones = starts.shape, [1] * len(shape)
    middle = rows // 2

    def broadcast(*arguments: Tensor) -> Tensor:
        return model(*(each.view(-1, *ones) if each.ndim == 1 else each for each in arguments))

    def of_one(*arguments: Tensor) -> Tensor:
        values = model(*(p.reshape(()) for p in arguments[:n]), *arguments[n:])
        require_shape(values, shape, _ONE_CURVE)
        return values.expand(*shape)

    def one_by_one(*arguments: Tensor) -> Tensor:
        return torch.stack([of_one(*row) for row in zip(*arguments, strict=True)])

    def call(way: Model, x: Tensor) -> Tensor:
        return way(*x.view(rows, n, *ones).unbind(1), *own).expand(rows, *shape)

    def outcome(way: Model, x: Tensor) -> Tensor | None:
        try:
            return call(way, x)
        except Exception as error:  # the way that is chosen raises it again, if it is a real one
            if is_of_the_machine(error):
                raise
            return None

    def keeps_apart(way: Model) -> bool:
        agreements = []
        for alone, x in zip(expected, starts, strict=True):
            if alone is None:
                continue
            if (together := outcome(way, x)) is None:
                return False
            agreements.append(_agrees(alone, together))
        # NaN in its neighbours reaches a curve whatever the origins and units are.
        only_middle = torch.full_like(starts[0], torch.nan)
        only_middle[middle] = starts[0, middle]
        if (among_nan := outcome(way, only_middle)) is not None:
            agreements.append(_agrees(first[middle], among_nan[middle]))
        return not agreements or bool(torch.stack(agreements).all())

    with torch.enable_grad(), np.errstate(all="ignore"):
        expected = [outcome(one_by_one, x) for x in starts]
        if expected[0] is None and outcome(broadcast, starts[0]) is not None:
            return broadcast  # it was written for many
        first = call(one_by_one, starts[0]) if expected[0] is None else expected[0]
        may_broadcast, leaf = keeps_apart(broadcast), starts[0].clone().requires_grad_()
        traced = outcome(broadcast, leaf) if may_broadcast else None
        if traced is not None and is_pointwise(traced, leaf):
            return broadcast
        mapped: Model = torch.func.vmap(of_one)
        if keeps_apart(mapped):
            return mapped
    return broadcast if may_broadcast else one_by_one


def sample_rows(starts: Tensor) -> Tensor:
    """The indices of a few rows, on the device of the starts. Those are finite, if any are."""
    rows = torch.arange(_SAMPLE, device=starts.device) * (len(starts) - 1) // (_SAMPLE - 1)
    if not bool(starts[rows].isfinite().all()):
        finite = starts.isfinite().all(dim=1).nonzero()[:, 0]
        rows = finite[rows * len(finite) // len(starts)] if len(finite) else rows
    return rows


def spread_out(starts: Tensor) -> Tensor:
    """A few starts as they are, and then each moved a little in its own way."""
    share = (
        30
        * math.sqrt(torch.finfo(starts.dtype).eps)
        * asymmetric_direction(starts.flatten()).view_as(starts)
    )
    return torch.stack([starts, starts + share * starts.abs().where(starts != 0, 1.0)])


def _agrees(expected: Tensor, found: Tensor) -> Tensor:
    """Whether they are equal up to rounding, as a tensor, so that several checks share one wait."""
    size = expected.detach().abs().nan_to_num(0.0, 0.0).max()
    rounding = 64 * torch.finfo(expected.dtype).eps * size
    return (((found - expected).abs() <= rounding) | ~expected.isfinite()).all()
