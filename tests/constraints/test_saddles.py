"""SQP at saddles: on limits that have no multiplier, and along variables of an unknown unit."""

import pytest
import torch

import torchqn
from tests.helpers import assert_near, vector
from torchqn import Constraint

NEVER_ACTIVE = Constraint(torch.sum, lower=-1e9)  # It makes `minimize` choose SQP.
both_dtypes = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
as_bounds_or_constraints = pytest.mark.parametrize("kind", ["bounds", "constraints"])


def within(kind, limits):
    """Return the options that hold each variable within its pair of limits."""
    if kind == "bounds":
        return {"bounds": limits, "constraints": NEVER_ACTIVE}
    lower, upper = map(list, zip(*limits, strict=True))
    return {"constraints": Constraint(lambda x: x, lower, upper)}


@both_dtypes
@as_bounds_or_constraints
@pytest.mark.parametrize("side", [1, -1])
def test_a_limit_that_can_be_left_only_if_a_free_variable_follows(dtype, kind, side):
    def loss(x):
        return (x[0] ** 2 - 1) ** 2 + 4 * (x[1] - 0.3 - x[0]) ** 2 + (x[2] - 2) ** 2

    limits = [(0, None) if side > 0 else (None, 0), (None, None), (None, None)]
    start = torch.tensor([0, 0.3, 0], dtype=dtype)
    result = torchqn.minimize(loss, start, **within(kind, limits))
    assert result.success
    assert_near(result.x, [side, side + 0.3, 2], 1e-2)


@both_dtypes
@as_bounds_or_constraints
@pytest.mark.parametrize(
    "corner",
    [
        lambda x, y, z: 1 - x * y + z,
        lambda x, y, z: 1 - x * y + 5 * z**2,
        lambda x, y, z: 1 - x * y + 9 * z * (x + y) + z**2,
    ],
    ids=["two weak limits", "two of three", "the most concave direction is blocked"],
)
def test_a_corner_that_two_variables_must_leave_together(dtype, kind, corner):
    result = torchqn.minimize(
        lambda x: corner(*x[:3]) + (x[3] - 0.5) ** 2,
        torch.zeros(4, dtype=dtype),
        **within(kind, [(0, 1)] * 3 + [(None, None)]),
    )
    assert result.success
    assert_near(result.x, [1, 1, 0, 0.5], 1e-2)


def test_a_corner_without_curvature_that_all_variables_must_leave():
    box = within("bounds", [(0, 1)] * 3)
    result = torchqn.minimize(lambda x: 1 - x.prod(), vector(0, 0, 0), **box)
    assert result.success
    assert_near(result.x, 1, 1e-6)


@as_bounds_or_constraints
def test_a_corner_whose_negative_curvature_is_blocked_is_a_minimum(kind):
    result = torchqn.minimize(
        lambda x: 1 + x @ x + 6 * x[0] * x[1], vector(0, 0), **within(kind, [(0, 1)] * 2)
    )
    assert result.success
    assert_near(result.x, 0, 1e-6)


def test_a_weak_bound_that_a_constraint_repeats():
    result = torchqn.minimize(
        lambda x: (x[0] ** 2 - 1) ** 2 + (x[1] - 2) ** 2,
        vector(0, 0),
        bounds=[(0, None), (None, None)],
        constraints=Constraint(lambda x: 3 * x[0], lower=0),
    )
    assert result.success
    assert_near(result.x, [1, 2], 1e-6)


@pytest.mark.parametrize("unit", [1e-3, 1e3, 1e4])
def test_a_saddle_along_a_variable_in_another_unit(unit):
    result = torchqn.minimize(
        lambda x: ((x[0] / unit) ** 2 - 1) ** 2 + (x[1] - 2) ** 2,
        vector(0, 1),
        constraints=NEVER_ACTIVE,
    )
    assert result.success
    assert_near(result.x.abs() / vector(unit, 2), 1, 1e-6)
