"""The searches and restarts of a batch, on rows that need more than the textbook's."""

from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch

import torchqn
from tests.helpers import assert_near, spd, vector
from torchqn.batch.line_search import BatchBFGS, BatchLineSearch, BatchSearch
from torchqn.core.bounds import box_for_rows
from torchqn.core.loop import Monitor


def bowl(matrix, units):
    """Return a quadratic loss with its minimum of 1 at `units`."""
    return lambda x: 1 + ((x / units - 1) @ matrix * (x / units - 1)).sum(dim=1)


def test_a_trial_at_minus_infinity_only_shortens_the_step():
    def loss(x):
        return ((x - 0.6).square() + 9).masked_fill(x > 0.9, -torch.inf).sum(dim=1)

    result = torchqn.minimize_batch(loss, vector([0]))
    assert result.success.all()
    assert_near(result.x, 0.6, 1e-9)


def test_an_error_far_out_on_the_way_to_a_minimum_at_infinity_costs_no_result():
    def loss(x):
        if x.max() > 35.5:  # the loss is level from about 34 on
            raise ValueError("out of range")
        return 1 + (-x).exp().sum(dim=1)

    assert_near(torchqn.minimize_batch(loss, vector([0]), max_iter=52).fun, 1, 1e-12)


def test_a_minimum_beyond_the_reach_of_one_search_is_not_taken_for_none():
    result = torchqn.minimize_batch(lambda x: (x * x / 2e30 - x).sum(dim=1), vector([0]))
    assert result.success.all()
    assert_near(result.x / 1e30, 1, 1e-6)


def test_rows_in_unlike_units_reach_the_last_digits_in_few_calls():
    units = torch.logspace(-4, 4, 4)
    x0 = units * (2 + torch.rand(30, 4))
    result = torchqn.minimize_batch(bowl(spd(4).float(), units), x0, "lbfgs")
    assert result.success.all()
    assert_near(result.x / units, 1, 1e-4)
    assert result.n_eval.float().mean() <= 31


def test_rows_whose_start_hides_their_units_restart_from_the_measured_curvature():
    units = torch.logspace(-4, 4, 4)
    result = torchqn.minimize_batch(bowl(spd(4).float(), units), torch.rand(40, 4) / 1e4)
    assert result.n_eval.float().mean() <= 60
    assert result.success.all()
    assert_near(result.x / units, 1, 1e-3)


def test_a_pair_that_agrees_with_a_measured_curvature_leaves_it_as_it_is():
    hessian = spd(3)
    s, g = torch.randn(2, 1, 3, dtype=torch.float64)
    s /= (s @ hessian @ s.T).sqrt()
    every_row = g[:, 0].isfinite()
    curvature = BatchBFGS(s)
    curvature.reset(every_row, vector(1), hessian.inverse()[None])
    curvature.update(every_row, s, s @ hessian)
    assert_near(curvature.times(g), g @ hessian.inverse(), 1e-12)


@pytest.mark.slow
def test_a_row_that_crawls_finds_its_units():
    # Units that span only four decades do not always show in x and the gradient.
    units = torch.logspace(-3, 3, 20, dtype=torch.float64)
    loss = bowl(spd(20, condition=10), units)
    result = torchqn.minimize_batch(loss, 0 * units[None], "lbfgs", history_size=3, max_iter=200)
    assert_near(result.x / units, 1, 1e-3)


def test_a_search_among_rounding_errors_is_given_up_soon():
    zero = vector(0)
    search = BatchSearch(zero)
    search.begin(zero == 0, zero - 1e-20, zero)
    for _ in range(5):
        _, failed = search.judge(change=zero, slope=zero + 1e-19, noise=zero + 1e-10)
    assert failed


@pytest.mark.parametrize(("constant", "size"), [(1e3, 1e-5), (1e6, 1e-2)])
def test_a_step_onto_a_bound_goes_by_its_slopes_where_a_constant_hides_its_gain(constant, size):
    def loss(x):
        return (x + 1).square().sum(dim=1) + constant

    result = torchqn.minimize_batch(loss, size * torch.rand(4, 3), bounds=(0, None))
    assert_near(result.x, 0, 0)
    assert result.n_eval.max() <= 15


def test_a_first_step_does_not_land_on_bounds_at_which_the_factors_switch_each_other_off():
    x0 = 0.3 + torch.rand(8, 2, dtype=torch.float64) / 4
    result = torchqn.minimize_batch(lambda x: (x.prod(dim=1) - 0.01) ** 2 + 1, x0, bounds=(0, None))
    assert_near(result.x.prod(dim=1), 0.01, 1e-6)


def test_a_search_is_given_up_once_its_steps_no_longer_change_x():
    zero = vector(0)
    search = BatchSearch(zero)
    search.begin(zero == 0, slope=zero - 1, resolution=zero + 2)
    _, failed = search.judge(change=zero + 1, slope=zero + 5, noise=zero)
    assert failed


@pytest.mark.parametrize(("failed_restarts", "expected"), [(0, 1.0), (1, 0.25)])
def test_a_row_tries_the_other_units_after_a_failed_restart(failed_restarts, expected, monkeypatch):
    at = Monitor.at
    monkeypatch.setattr(
        Monitor, "at", lambda *sizes: replace(at(*sizes), failed_restarts=failed_restarts)
    )
    x0 = vector([1, 2])
    result = torchqn.minimize_batch(lambda x: (x - x0 - 3).square().sum(dim=1), x0, max_iter=1)
    first, second = (result.x - x0)[0]
    assert_near(first / second, expected, 1e-9)


def test_a_bent_step_that_leads_uphill_is_not_accepted_for_rising_less_than_predicted():
    zero = vector(0)
    search = BatchSearch(zero)
    search.begin(zero == 0, slope=zero - 1, resolution=zero)
    slopes = {"slope": zero - 1, "start_slope": zero + 1, "end_slope": zero - 1}
    accepted, _ = search.judge_in_box(change=zero + 1e-5, noise=zero, is_bent=zero == 0, **slopes)
    assert not accepted


def directions_above_zero(x, gradient, inverse):
    """Return the directions of rows with this inverse Hessian, whose steps may go to zero."""
    box = box_for_rows(x, (0, None), rows=len(x))
    method = SimpleNamespace(
        _point=(x, None, gradient), _was_stopped=x >= 0, _times_h=lambda v: v @ inverse
    )
    direction = -box.projected_gradient(x, gradient) @ inverse
    return BatchLineSearch._direction_in_box(method, box, direction)


def test_a_pinned_step_is_the_minimum_of_the_model_on_the_bound():
    hessian = vector([1, 0.9], [0.9, 1])
    x = vector([1, 9])
    gradient = (x - vector(-1, 5)) @ hessian
    assert_near(x + directions_above_zero(x, gradient, hessian.inverse()), [[0, 4.1]], 1e-12)


def test_a_pinned_step_that_would_lead_uphill_is_not_taken():
    inverse = vector([1, 3], [3, 6])  # indefinite, as rounding can leave an ill-conditioned H
    gradient = vector([-1, 1])
    direction = directions_above_zero(vector([0.1, 99]), gradient, inverse)
    assert (gradient * direction).sum() < 0
