"""Problems with known answers, each of which needs a rule that the textbook's methods lack."""

import pytest
import torch

import torchqn
from tests.helpers import assert_near, vector
from torchqn import Constraint, Status

NEVER_ACTIVE = Constraint(torch.sum, lower=-1e9)  # It makes `minimize` choose SQP.
CIRCLE = Constraint(lambda x: x @ x, 1, 1)
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def test_one_saddle_after_another():
    depths = vector(1, 3, 9, 27, 81)
    result = torchqn.minimize(
        lambda x: depths @ (x * x - 1) ** 2, 0 * depths, constraints=NEVER_ACTIVE
    )
    assert result.success
    assert_near(result.x.abs(), 1, 1e-6)


@pytest.mark.parametrize("side", [1, -1])
def test_a_saddle_with_one_side_blocked(side):
    result = torchqn.minimize(
        lambda x: (x[0] ** 2 - 1) ** 2 + (x[1] - 2) ** 2,
        vector(0, 0),
        constraints=Constraint(lambda x: side * x[0], lower=0),
    )
    assert result.success
    assert_near(result.x, [side, 2], 1e-6)


def test_a_corner_that_only_two_variables_together_can_leave():
    result = torchqn.minimize(
        lambda x: 1 - x[0] * x[1] + (x[2] - 2) ** 2,
        vector(0, 0, 0),
        bounds=[(0, 1), (0, 1), (None, None)],
        constraints=NEVER_ACTIVE,
    )
    assert result.success
    assert_near(result.x, [1, 1, 2], 1e-6)


def test_a_box_of_no_volume_at_the_start_is_not_unbounded():
    prices = vector(8.6997e-3, 1.8868e-3, 2.3705e-2, 1.9372, 0.64763)
    result = torchqn.minimize(
        prices.dot,
        torch.full_like(prices, 1.1231e-8),
        bounds=(0, None),
        constraints=Constraint(torch.prod, lower=7.8285),
        max_iter=60,
    )
    assert result.status is not Status.UNBOUNDED


def test_a_tiny_utility_in_float32():
    weights = torch.tensor([0.2647, 0.1067, 0.1331, 0.4684, 0.4438])
    result = torchqn.minimize(
        lambda x: weights @ x**-1.549,
        torch.ones(5),
        bounds=(0.052076, None),
        constraints=Constraint(torch.sum, upper=52076),
    )
    shares = weights ** (1 / 2.549)
    assert result.success
    assert_near(result.x / 52076, shares / shares.sum(), 5e-3)


def test_equalities_that_contradict_each_other_are_found_out_soon():
    sides = [Constraint(torch.sum, 1, 1), Constraint(torch.sum, 0, 0)]
    result = torchqn.minimize(lambda x: x @ x, vector(1, 2, 3), constraints=sides)
    assert result.status is Status.INFEASIBLE
    assert result.n_iter < 20


def test_sqp_itself_sees_that_a_linear_program_is_unbounded():
    above = Constraint(torch.diff, lower=0)
    result = torchqn.minimize(lambda x: -x[0], vector(0, 1), constraints=above)
    assert result.status is Status.UNBOUNDED
    assert result.nfev < 100


def test_a_steep_slope_against_a_bound_hides_no_other_variable():
    result = torchqn.minimize(
        lambda x: 1e20 * x[0] + 100 * (x[2] - x[1] ** 2) ** 2 + (1 - x[1]) ** 2,
        vector(0, -1.2, 1),
        bounds=[(0, None), (None, None), (None, None)],
        constraints=NEVER_ACTIVE,
    )
    assert not result.success or result.fun < 1e-10


def test_the_multipliers_leave_a_start_at_the_maximum():
    result = torchqn.minimize(lambda x: x[0], vector(1, 0), "lbfgs", constraints=CIRCLE)
    assert result.success
    assert result.fun == pytest.approx(-1)


def test_the_multipliers_come_back_from_a_fall_outside_the_constraints():
    result = torchqn.minimize(
        lambda x: x[1] ** 2 - x[0] ** 4,
        torch.tensor([0.5, 1]),
        "lbfgs",
        constraints=Constraint(lambda x: x[0], -2, 2),
    )
    assert result.success
    assert result.fun == pytest.approx(-16, rel=1e-5)


def test_the_multipliers_start_where_a_constraint_is_all_but_flat():
    result = torchqn.minimize(
        lambda x: x[0] + 2 * x[1], torch.full((2,), 1e-12), "lbfgs", constraints=CIRCLE
    )
    assert result.success
    assert result.fun == pytest.approx(-(5**0.5), rel=1e-5)
