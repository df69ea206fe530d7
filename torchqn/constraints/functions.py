"""The `constraints` argument of `minimize`: reading it, and checking a result against it.

`read_constraints` turns each constraint, ours or SciPy's, into a `Constraint` whose `fun` is a
`DifferentiableConstraint`. The other functions here take the list that it returns.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torchqn.constraints.constraint import ConstrainedValues, Constraint
from torchqn.core.bounds import project_gradient
from torchqn.core.checks import check_choice
from torchqn.core.device import send
from torchqn.core.result import ConstrainedResult
from torchqn.core.vectors import Points, flatten, random_signs
from torchqn.derivatives import FunctionOfX, OneFunction, as_matrix, gradient_is_wrong, join_values
from torchqn.scipy_compat import bind_or_unpack_args

WRONG_GRADIENT = (
    "The gradient of the loss or of a constraint is not that of its values. Check any jac; and "
    "write each function all in torch operations, or all in NumPy."
)


def read_constraints(
    given: Any, x0: Any, start: Tensor, bounds: Any, trial_errors: Any
) -> list[Constraint]:
    """Return the user's constraints, each with a function that autograd can differentiate.

    Args:
        given: None, one constraint or several. Each is a `Constraint`, or SciPy's dict,
            `LinearConstraint` or `NonlinearConstraint`.
        x0: The start as the user gave it, whose type hints at what the functions are written for.
        start: The start as a tensor.
        bounds: The option of that name, within which differences must stay.
        trial_errors: The option of that name.
    """
    if given is None:
        return []
    is_several = isinstance(given, Iterable) and not isinstance(given, Mapping | str | Tensor)
    items = given if is_several else [given]
    return [_read_one(item, x0, start, bounds, trial_errors) for item in items]


def _read_one(item: Any, x0: Any, start: Tensor, bounds: Any, trial_errors: Any) -> Constraint:
    """Read one constraint. SciPy's classes are known by their attributes, to spare its import."""
    if np.any(getattr(item, "keep_feasible", False)):
        raise ValueError(
            "keep_feasible is not supported: only bounds hold at every point. Leave it out, or "
            "change the variables so that the constraint is a bound."
        )
    args = ()
    jac = None
    if hasattr(item, "A") and hasattr(item, "lb"):  # a LinearConstraint
        times = _product_with(item.A, flatten(start))
        item = Constraint(lambda x: times(flatten(x)), item.lb, item.ub)
        x0 = start  # so that this function of ours gets tensors
    elif isinstance(item, Mapping):
        kind = str(item.get("type")).lower()
        check_choice("A constraint's type", kind, ("eq", "ineq"))
        args = item.get("args", ())
        jac = item.get("jac")
        fun: Any = item.get("fun")
        item = Constraint(fun, 0.0, 0.0 if kind == "eq" else None)
    elif hasattr(item, "lb") and hasattr(item, "fun"):  # a NonlinearConstraint
        jac = item.jac
        item = Constraint(item.fun, item.lb, item.ub)
    if not (isinstance(item, Constraint) and callable(item.fun)):
        raise TypeError(
            "Each constraint must be a Constraint of a function, or SciPy's dict, LinearConstraint "
            f"or NonlinearConstraint, got {item!r}."
        )
    args = tuple(args) if isinstance(args, list) else args
    user = bind_or_unpack_args(item.fun, x0, start, bounds, args, jac)
    function = OneFunction(user, start, bounds, trial_errors)
    return replace(item, fun=DifferentiableConstraint(user, function))


def _product_with(matrix: Any, x: Tensor) -> Callable[[Tensor], Tensor]:
    """Return the function v → Av, for vectors like x. A matrix of scipy.sparse stays sparse."""
    if np.shape(matrix)[-1] != len(x):
        raise ValueError(
            f"A constraint's matrix has shape {np.shape(matrix)}, for {len(x)} variables."
        )
    if not hasattr(matrix, "tocoo"):
        return send(matrix, x.dtype, x.device).mv
    entries = matrix.tocoo()
    rows = send(entries.row, torch.int64, x.device)
    columns = send(entries.col, torch.int64, x.device)
    data = send(entries.data, x.dtype, x.device)
    return lambda v: v.new_zeros(entries.shape[0]).index_add(0, rows, data * v[columns])


class DifferentiableConstraint:
    """A constraint's function, whose values have an autograd graph whenever x has one.

    A function in NumPy, or one with a `jac`, gets the graph of its tangent c + J(x − x̄), where x̄
    is x without its graph. That has the right values and first derivatives.

    Attributes:
        function: The same function, in the form from which SQP takes values and Jacobians.
    """

    def __init__(self, user: FunctionOfX, function: OneFunction) -> None:
        self._user = user
        self.function = function
        function.user = user
        if user.has_derivatives:
            function.take_derivatives_from(user.derivatives)

    def __call__(self, x: Tensor) -> Tensor:
        user = self._user
        row = flatten(x)[None]
        output = user(x.detach().clone() if user.has_derivatives else x)
        if isinstance(output, bool) or "bool" in str(getattr(output, "dtype", "")):
            raise TypeError("A constraint must return numbers, and no comparison. Give it limits.")
        values = output if isinstance(output, Tensor) else join_values(output, row)[0]
        needs_graph = x.requires_grad and values.numel() and values.is_floating_point()
        has_graph = values.requires_grad and not user.has_derivatives
        if has_graph or not needs_graph:
            return values
        return self._with_tangent(x, row, values)

    def _with_tangent(self, x: Tensor, row: Tensor, values: Tensor) -> Tensor:
        """Return the values with the graph of their tangent. `row` is x in the shape (1, n)."""
        function = self.function
        point = row.detach()
        flat = values.detach().to(torch.promote_types(values.dtype, row.dtype)).reshape(1, -1)
        if not bool(flat.isfinite().all()):
            return values + 0 * row.sum()  # outside the domain there is no tangent
        if self._user.has_derivatives:
            jacobian = self._user.derivatives(x.detach().clone())
            if not hasattr(jacobian, "tocoo"):
                jacobian = as_matrix(jacobian, values.numel(), point)[0]
        else:
            function.jacobians.autograd_ways = []  # of autograd, which leaves differences
            function.m = values.numel()
            with torch.no_grad():
                jacobian = function.jacobian(point, function.rows, flat.to(function.dtype))[0]
        times = _product_with(jacobian, point[0])
        return values.detach() + times((row - point)[0]).view(values.shape)


def function_of(constraint: Constraint) -> DifferentiableConstraint:
    """Return the function of a constraint that `read_constraints` has made."""
    return cast(DifferentiableConstraint, constraint.fun)


def with_values(constraints: list[Constraint], x: Tensor) -> list[Constraint]:
    """Return the constraints with their values at x, as `AugmentedLagrangian` takes them."""
    return [replace(each, fun=function_of(each)(x)) for each in constraints]


def describe_point(
    loss_of: OneFunction, sign: int, constraints: list[Constraint], x: Tensor
) -> dict[str, Any]:
    """Return the loss and the violation at x, for a callback.

    This takes a call, since the optimizer knows only the augmented Lagrangian. `loss_of` is the
    user's loss times `sign`, which is −1 if that is maximised.
    """
    loss = loss_of.values(flatten(x)[None], loss_of.rows)
    point = ConstrainedValues.of((loss, with_values(constraints, x)))
    return {"fun": sign * float(loss), "constr_violation": float(point.violations.max())}


def constrained_optimality(
    result: ConstrainedResult, loss_of: OneFunction, sign: int, constraints: list[Constraint]
) -> float:
    """Return the largest entry of ∇f + Σ λ∇c that no bound blocks. The result's x is flat."""
    if result.optimality is not None:  # SQP has had the Jacobian at hand
        return result.optimality
    _, point = _weighted_sum(loss_of, constraints, result.multipliers, result.x)
    assert result.grad is not None
    gradient = sign * (result.grad + point.grad)
    return float(project_gradient(loss_of.box, point.x, gradient).abs().max())


def has_wrong_jacobian(
    result: ConstrainedResult, loss_of: OneFunction, constraints: list[Constraint]
) -> bool:
    """Return whether differences contradict the gradient of a constraint that has a multiplier.

    The result's x is flat.
    """
    # Where no point is feasible the terms of Σ λ∇c cancel, so each gets a random factor.
    weights = tuple(
        multipliers * random_signs(multipliers.view(-1), number).view_as(multipliers)
        for number, multipliers in enumerate(result.multipliers)
    )
    total, point = _weighted_sum(loss_of, constraints, weights, result.x)
    return gradient_is_wrong(total, point)


def _weighted_sum(
    loss_of: OneFunction, constraints: list[Constraint], weights: tuple[Tensor, ...], flat: Tensor
) -> tuple[OneFunction, Points]:
    """Return the function Σ weight·c, and its value and gradient at the point `flat`."""
    pairs = list(zip(constraints, weights, strict=True))
    total = OneFunction(
        lambda x: sum((function_of(each)(x) * weight).sum() for each, weight in pairs),
        loss_of.shaped_like_start(flat),
        loss_of.bounds,
    )
    value, gradient = total.pull_back(flat[None], total.rows, torch.ones_like)
    return total, Points(flat[None], value[0], gradient)
