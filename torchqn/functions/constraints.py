"""The `constraints` of `minimize`, ours or SciPy's, as functions that autograd can follow."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchqn.checks import check_choice, refuse_unknown
from torchqn.device.space import Rows, flatten, random_signs, unflatten
from torchqn.device.transfer import send
from torchqn.optimizers.augmented_lagrangian import AugmentedLagrangian
from torchqn.problem.callables import OneFunction
from torchqn.problem.constraints import Constraint
from torchqn.problem.outputs import join_values
from torchqn.problem.supplied import FunctionOfX, as_matrix
from torchqn.problem.unseen import has_other_slope
from torchqn.result import ConstrainedResult, Status

_WRONG = (
    "The gradient of the loss or of a constraint is not that of its values. Check any jac; and "
    "write each function all in torch operations, or all in NumPy."
)


def read_constraints(
    given: Any, x0: Any, start: Tensor, setting: tuple[Any, ...]
) -> list[Constraint]:
    """`setting` has the bounds, and the errors of a trial."""
    is_many = isinstance(given, Iterable) and not isinstance(given, Mapping | str | Tensor)
    items = given if is_many else [] if given is None else [given]
    return [_read(item, x0, start, setting) for item in items]


def solve_constrained(
    optimizer: AugmentedLagrangian,
    loss: Callable[[], Tensor],
    constraints: list[Constraint],
    loss_of: OneFunction,
    sign: int,
    max_iter: int,
    progress: bool,
) -> ConstrainedResult:
    """For the optimizer's one parameter. `loss_of` is the loss with this `sign`."""
    (x,) = optimizer.param_groups[0]["params"]

    def closure() -> tuple[Tensor, list[Constraint]]:
        return loss(), [replace(each, fun=each.fun(x)) for each in constraints]

    result, x.grad = optimizer.solve(closure, max_iter, progress), None
    assert result.grad is not None
    if result.success or result.status in (Status.INFEASIBLE, Status.SEARCH_FAILED):
        # Unevenly, since where no point is feasible the constraints' gradients cancel.
        weighed = [
            (each, w * random_signs(w.view(-1), place).view_as(w))
            for place, (each, w) in enumerate(zip(constraints, result.multipliers, strict=True))
        ]
        held = OneFunction(
            lambda x: sum((c.fun(x) * w).sum() for c, w in weighed), x.detach(), loss_of.bounds
        )
        row = result.x[None]
        values, slopes = held.pull_back(row, held.rows, torch.ones_like)
        at = Rows(row, row.new_full((1,), sign * float(result.fun)), sign * result.grad[None])
        if has_other_slope(loss_of, at) or has_other_slope(held, Rows(row, values[0], slopes)):
            result = replace(result, status=Status.SEARCH_FAILED, success=False, message=_WRONG)
    assert result.grad is not None
    n_eval = result.n_eval + loss_of.n_eval
    return replace(result, x=x.detach(), grad=unflatten(result.grad, x), n_eval=n_eval)


def _read(item: Any, x0: Any, start: Tensor, setting: tuple[Any, ...]) -> Constraint:
    if np.any(getattr(item, "keep_feasible", False)):
        raise ValueError("keep_feasible is not supported: only bounds hold at every point.")
    if hasattr(item, "A") and hasattr(item, "lb"):
        times = _product_with(item.A, flatten(start))
        return Constraint(lambda x: times(flatten(x)), item.lb, item.ub)
    args, jac = (), None
    if isinstance(item, Mapping):
        refuse_unknown("A constraint", item, ("type", "fun", "jac", "args"))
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
    user = FunctionOfX(item.fun, x0, tuple(args) if isinstance(args, list) else args, jac)
    return replace(item, fun=_Followed(user, OneFunction(user, start, *setting)))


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


class _Followed:
    """Where autograd cannot follow the function, it follows the tangent."""

    def __init__(self, user: FunctionOfX, function: OneFunction) -> None:
        self._user, self._function = user, function
        function.user = user

    def __call__(self, x: Tensor) -> Tensor:
        user, function, row = self._user, self._function, flatten(x)[None]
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
