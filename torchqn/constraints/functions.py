"""The constraints of `minimize` at one point: their values, and the checks of a result.

The `constraints` of `minimize`, ours or SciPy's, as functions that autograd can follow.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchqn.constraints.constraint import ConstrainedValues, Constraint
from torchqn.core.bounds import unblocked
from torchqn.core.checks import check_choice
from torchqn.core.device import send
from torchqn.core.result import ConstrainedResult
from torchqn.core.vectors import Points, flatten, random_signs
from torchqn.derivatives import FunctionOfX, OneFunction, as_matrix, has_other_slope, join_values
from torchqn.scipy_compat import with_sequence_of_arguments


def read_constraints(
    given: Any, x0: Any, start: Tensor, setting: tuple[Any, ...]
) -> list[Constraint]:
    """`setting` has the bounds, and the errors of a trial."""
    is_many = isinstance(given, Iterable) and not isinstance(given, Mapping | str | Tensor)
    items = given if is_many else [] if given is None else [given]
    return [_read(item, x0, start, setting) for item in items]


def _read(item: Any, x0: Any, start: Tensor, setting: tuple[Any, ...]) -> Constraint:
    if np.any(getattr(item, "keep_feasible", False)):
        raise ValueError(
            "keep_feasible is not supported: only bounds hold at every point. Leave it out, or "
            "change the variables so that the constraint is a bound."
        )
    if hasattr(item, "A") and hasattr(item, "lb"):
        times = _product_with(item.A, flatten(start))
        item = Constraint(lambda x: times(flatten(x)), item.lb, item.ub)
        x0 = start  # so that this function of ours gets tensors
    args, jac = (), None
    if isinstance(item, Mapping):
        check_choice("A constraint's type", kind := str(item.get("type")).lower(), ("eq", "ineq"))
        args, jac = item.get("args", ()), item.get("jac")
        item = Constraint(item.get("fun"), 0.0, 0.0 if kind == "eq" else None)
    elif hasattr(item, "lb") and hasattr(item, "fun"):
        jac, item = item.jac, Constraint(item.fun, item.lb, item.ub)
    if not (isinstance(item, Constraint) and callable(item.fun)):
        raise TypeError(
            "Each constraint must be a Constraint of a function, or SciPy's dict, LinearConstraint "
            f"or NonlinearConstraint, got {item!r}."
        )
    args = tuple(args) if isinstance(args, list) else args
    bounds, _ = setting
    user = with_sequence_of_arguments(item.fun, x0, start, bounds, args, jac)
    return replace(item, fun=DifferentiableConstraint(user, OneFunction(user, start, *setting)))


def _product_with(matrix: Any, x: Tensor) -> Callable[[Tensor], Tensor]:
    """One of scipy.sparse stays sparse."""
    if np.shape(matrix)[-1] != len(x):
        raise ValueError(
            f"A constraint's matrix has shape {np.shape(matrix)}, for {len(x)} variables."
        )
    if not hasattr(matrix, "tocoo"):
        return send(matrix, x.dtype, x.device).mv
    entries = matrix.tocoo()
    rows, columns = (send(index, torch.int64, x.device) for index in (entries.row, entries.col))
    data = send(entries.data, x.dtype, x.device)
    return lambda v: v.new_zeros(entries.shape[0]).index_add(0, rows, data * v[columns])


class DifferentiableConstraint:
    """A constraint's function. Where autograd cannot follow that, it follows the tangent."""

    def __init__(self, user: FunctionOfX, function: OneFunction) -> None:
        self._user = user
        self.function = function
        function.user = user
        if user.has_derivatives:
            function.take_derivatives_from(user.derivatives)

    def __call__(self, x: Tensor) -> Tensor:
        user, function, row = self._user, self.function, flatten(x)[None]
        output = user(x.detach().clone() if user.has_derivatives else x)
        if isinstance(output, bool) or "bool" in str(getattr(output, "dtype", "")):
            raise TypeError("A constraint must return numbers, and no comparison. Give it limits.")
        values = output if isinstance(output, Tensor) else join_values(output, row)[0]
        if not (x.requires_grad and values.numel()):
            return values
        if not values.is_floating_point() or (values.requires_grad and not user.has_derivatives):
            return values
        at, flat = (
            row.detach(),
            values.detach().to(torch.promote_types(values.dtype, row.dtype)).reshape(1, -1),
        )
        if not bool(flat.isfinite().all()):
            return values + 0 * row.sum()
        if user.has_derivatives:
            matrix = user.derivatives(x.detach().clone())
            matrix = (
                matrix if hasattr(matrix, "tocoo") else as_matrix(matrix, values.numel(), at)[0]
            )
        else:
            function.jacobians.ways, function.m = [], values.numel()
            with torch.no_grad():
                matrix = function.jacobian(at, function.rows, flat.to(function.dtype))[0]
        return values.detach() + _product_with(matrix, at[0])((row - at)[0]).view(values.shape)


WRONG_GRADIENT = (
    "The gradient of the loss or of a constraint is not that of its values. Check any jac; and "
    "write each function all in torch operations, or all in NumPy."
)


def with_values(constraints: list[Constraint], x: Tensor) -> list[Constraint]:
    """Return the constraints with their values at x, as `AugmentedLagrangian` takes them."""
    return [replace(each, fun=each.fun(x)) for each in constraints]


def describe_point(
    loss_of: OneFunction, sign: int, constraints: list[Constraint], x: Tensor
) -> dict[str, Any]:
    """Evaluate for a callback, since the optimizer knows only the augmented loss."""
    loss = loss_of.values(flatten(x)[None], loss_of.rows)
    at = ConstrainedValues.of((loss, with_values(constraints, x)))
    return {"fun": sign * float(loss), "constr_violation": float(at.violations.max())}


def optimality(
    result: ConstrainedResult, loss_of: OneFunction, sign: int, constraints: list[Constraint]
) -> float:
    """Return the largest entry of the Lagrangian's gradient that no bound blocks. x is flat."""
    _, at = _weighted_sum(loss_of, constraints, result.multipliers, result.x)
    assert result.grad is not None
    return float(unblocked(loss_of.box, at.x, sign * (result.grad + at.grad)).abs().max())


def has_wrong_jacobian(
    result: ConstrainedResult, loss_of: OneFunction, constraints: list[Constraint]
) -> bool:
    """Whether the constraints with multipliers have other slopes than is claimed. x is flat."""
    # Unevenly, since where no point is feasible the constraints' gradients cancel.
    weights = tuple(
        each * random_signs(each.view(-1), place).view_as(each)
        for place, each in enumerate(result.multipliers)
    )
    return has_other_slope(*_weighted_sum(loss_of, constraints, weights, result.x))


def _weighted_sum(
    loss_of: OneFunction, constraints: list[Constraint], weights: tuple[Tensor, ...], flat: Tensor
) -> tuple[OneFunction, Points]:
    """Return the constraints' weighted sum as a function, and with its gradient at a point."""
    pairs = list(zip(constraints, weights, strict=True))
    total = OneFunction(
        lambda x: sum((each.fun(x) * weight).sum() for each, weight in pairs),
        loss_of.as_given(flat),
        loss_of.bounds,
    )
    value, gradient = total.pull_back(flat[None], total.rows, torch.ones_like)
    return total, Points(flat[None], value[0], gradient)
