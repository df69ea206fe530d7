"""Problems with known answers, each of which needs a rule that the textbook's methods lack."""

import numpy as np
import pytest
import torch
from scipy.optimize import rosen

import torchqn
from tests.helpers import assert_near, vector
from torchqn import Constraint, Status

NEVER_ACTIVE = Constraint(torch.sum, lower=-1e9)  # It makes `minimize` choose SQP.
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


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


def test_a_steep_slope_against_a_bound_hides_no_other_variable():
    result = torchqn.minimize(
        lambda x: x[0] ** 0.5 + 100 * (x[2] - x[1] ** 2) ** 2 + (1 - x[1]) ** 2,
        torch.tensor([1, -1.2, 1]),
        bounds=[(1e-30, None), (None, None), (None, None)],
        constraints=NEVER_ACTIVE,
    )
    assert not result.success or result.fun < 1e-6


def test_the_multipliers_leave_a_start_at_the_maximum():
    result = torchqn.minimize(
        lambda x: -((x - 1) ** 2).sum(),
        vector(0, 0),
        "lbfgs",
        bounds=(-3, 3),
        constraints=Constraint(torch.sum, 0, 0),
    )
    assert result.success
    assert result.fun == pytest.approx(-20)


def test_the_multipliers_come_back_from_a_fall_outside_the_constraints():
    result = torchqn.minimize(
        lambda x: x[1] ** 2 - x[0] ** 4,
        torch.tensor([0.5, 1]),
        "lbfgs",
        constraints=Constraint(lambda x: x[0], -2, 2),
    )
    assert result.success
    assert result.fun == pytest.approx(-16, rel=1e-5)


def test_copies_of_a_constraint_share_one_penalty():
    weights = vector(1, 3, 10, 30, 100)

    def solve(copies):
        total = Constraint(lambda x: x.sum().expand(copies), 1, 1)
        return torchqn.minimize(
            lambda x: weights @ (x - 1) ** 2, 0 * weights, "lbfgs", constraints=total
        )

    many = solve(5000)
    assert many.fun == pytest.approx(16 / float((1 / weights).sum()))
    assert many.nfev < 1.25 * solve(1).nfev


def test_the_reported_multipliers_are_more_than_rounding_far_from_the_origin():
    rng = np.random.default_rng(0)
    matrix = torch.tensor(rng.normal(size=(4, 8))).float()
    centre = torch.tensor(rng.normal(size=8)).float() + 300
    result = torchqn.minimize(
        lambda x: ((x - centre) ** 2).sum(),
        centre + 1,
        "lbfgs",
        constraints=Constraint(lambda x: matrix @ (x - centre), 1, 1),
    )
    assert_near(result.multipliers[0], -2 * (matrix @ matrix.T).inverse().sum(1), 7e-4)


@pytest.mark.slow
def test_the_multipliers_take_no_logarithm_for_level():
    result = torchqn.minimize(
        lambda x: -x[0].log(),
        vector(1, 1),
        "lbfgs",
        bounds=[(0.1, None), (None, None)],
        constraints=Constraint(torch.diff, 1, 1),
        max_iter=400,
    )
    assert result.status is Status.UNBOUNDED


def test_a_far_start_does_not_loosen_the_multipliers_test_of_feasibility():
    line = Constraint(lambda x: x[0] + 2 * x[1], 1, 1)
    start = vector(1e12, -1e12 / 3)
    result = torchqn.minimize(lambda x: ((x - 2) ** 4).sum(), start, "lbfgs", constraints=line)
    assert result.success
    assert result.violation < 1e-14


def test_differences_of_a_rounded_loss_do_not_end_the_run_early():
    result = torchqn.minimize(lambda x: np.round((np.asarray(x) - 3) ** 2 @ [1, 5], 9), [1.0, 1])
    assert not result.success or result.fun < 1e-7


def test_differences_keep_their_digits_under_a_large_constant():
    result = torchqn.minimize(lambda x: 1e3 + rosen(np.asarray(x)), [-1.2, 1.0])
    assert_near(result.x, 1, 2e-7)


def test_a_quartic_from_a_far_start_in_float32():
    best = torch.tensor([6.1392517, -12.640788, 65.060623, -1.51711094])
    result = torchqn.minimize(
        lambda x: ((x - best) ** 4 + (x - best) ** 2).sum() + 1,
        torch.tensor([19.694704, 8.338568, 6147.4497, 224050.16]),
        constraints=NEVER_ACTIVE,
    )
    assert result.success
    assert result.fun == pytest.approx(1, rel=1e-3)
