"""The constraints of `minimize` at one point: their values, and the checks of a result."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchqn.device.space import Rows, flatten, random_signs
from torchqn.problem.box import unblocked
from torchqn.problem.callables import OneFunction
from torchqn.problem.constraints import Constraint, Evaluation
from torchqn.problem.unseen import has_other_slope
from torchqn.result import ConstrainedResult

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
    at = Evaluation.of((loss, with_values(constraints, x)))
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
) -> tuple[OneFunction, Rows]:
    """Return the constraints' weighted sum as a function, and with its gradient at a point."""
    pairs = list(zip(constraints, weights, strict=True))
    total = OneFunction(
        lambda x: sum((each.fun(x) * weight).sum() for each, weight in pairs),
        loss_of.as_given(flat),
        loss_of.bounds,
    )
    value, gradient = total.pull_back(flat[None], total.rows, torch.ones_like)
    return total, Rows(flat[None], value[0], gradient)
