"""Starts and bounds at which a small problem's first scales are wrong by many orders."""

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import torch

import torchqn
from torchqn import Constraint, Status

SUMS_TO_ONE = Constraint(lambda x: x.sum(), 1, 1)
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@pytest.mark.parametrize("floor", [1e-6, 1e-12, 1e-20])
@pytest.mark.parametrize("log", [np.log, torch.log])
def test_a_logarithmic_barrier_from_a_corner_of_the_simplex(log, floor):
    def loss(x):
        logs = log(x)
        return -(logs[0] + 2 * logs[1] + 3 * logs[2])

    result = torchqn.minimize(loss, [0, 0, 1.0], bounds=[(floor, 1)] * 3, constraints=SUMS_TO_ONE)
    assert result.success
    assert np.allclose(result.x, [1 / 6, 1 / 3, 1 / 2], atol=1e-6)


@pytest.mark.parametrize(
    ("loss", "floor", "best"),
    [
        (lambda x: np.sum(np.asarray(x) ** -2.0), 1e-10, 27),
        (lambda x: np.log(x) @ x, 1e-16, -np.log(3)),
        (lambda x: -np.sum(np.asarray(x) ** 0.3), 0, -(3**0.7)),
    ],
)
def test_an_all_but_infinite_slope_at_a_bound(loss, floor, best):
    bounds = [(floor, None)] * 3
    result = torchqn.minimize(loss, [0, 0, 1.0], bounds=bounds, constraints=SUMS_TO_ONE)
    assert result.success
    assert result.fun == pytest.approx(best, rel=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_weibull_s_likelihood_from_a_scale_that_is_far_too_small(seed):
    data = 1000 * np.random.default_rng(seed).weibull(2, 100)

    def loss(p):
        shape, scale = np.asarray(p)
        return -np.sum(
            np.log(shape / scale * (data / scale) ** (shape - 1)) - (data / scale) ** shape
        )

    shape, _, scale = scipy.stats.weibull_min.fit(data, floc=0)
    result = torchqn.minimize(loss, [10, 10], bounds=[(1e-6, None)] * 2)
    assert result.success
    assert np.allclose(result.x, [shape, scale], rtol=1e-4)


@pytest.mark.parametrize(
    ("loss", "start", "constraint", "best"),
    [
        (lambda x: (x[0] - 1) ** 2 - x[1] ** 2, [0.0, 0], lambda x: 2 - x.sum(), -1),
        (lambda x: (x[0] + 0.5) ** 2 + x[1] ** 2, [3.0, 0], lambda x: x @ x - 1, 0.25),
    ],
)
def test_a_saddle_on_a_bound_is_left(loss, start, constraint, best):
    bounds = [(None, None), (0, 1)]
    result = torchqn.minimize(loss, start, bounds=bounds, constraints=Constraint(constraint, 0))
    assert result.success
    assert result.fun == pytest.approx(best, abs=1e-9)


def test_trace_species_meet_the_law_of_mass_action():
    """At equilibrium each species' chemical potential is a sum of its elements' potentials."""
    rng = np.random.default_rng(3)
    elements = torch.tensor(np.c_[np.eye(3), rng.integers(0, 3, (3, 5)) + np.eye(3, 5)])
    energies = torch.tensor(rng.uniform(-12, 4, 8))

    def potentials(x):
        return energies + torch.log(x / x.sum())

    balance = Constraint(lambda x: elements @ x, 1, 1)
    start = torch.full((8,), 0.1, dtype=torch.float64)
    result = torchqn.minimize(
        lambda x: x @ potentials(x), start, bounds=(1e-20, None), constraints=balance
    )
    assert result.success
    excess = potentials(result.x) + result.multipliers[0] @ elements
    assert (result.x * excess).abs().max() < 1e-6
    assert excess[result.x > 1e-6].abs().max() < 1e-3


def test_a_polynomial_in_raw_years_is_not_unbounded():
    years = np.linspace(1990, 2020, 30)
    data = 0.3 * (years - 2000) + np.random.default_rng(0).normal(size=30)
    result = torchqn.minimize(lambda p: np.sum((np.polyval(p, years) - data) ** 2), np.zeros(3))
    least = np.polyfit(years - 2005, data, 2, full=True)[1][0]
    assert result.status is not Status.UNBOUNDED
    assert not result.success or result.fun == pytest.approx(least, rel=1e-4)


def test_a_constant_that_breaks_its_constraint_is_infeasible_at_once():
    constraints = [SUMS_TO_ONE, Constraint(lambda x: np.array([2.0]), 0, 0)]
    result = torchqn.minimize(lambda x: 0, np.full(6, 1 / 6), constraints=constraints)
    assert result.status is Status.INFEASIBLE
    assert result.nfev < 100


def test_a_wrong_jac_is_named_without_a_second_method():
    line = scipy.optimize.NonlinearConstraint(np.sum, 1, 1, jac=lambda x: np.array([[1, 2.0]]))
    result = torchqn.minimize(lambda x: np.sum((x - 1) ** 2), [0.0, 0], constraints=line)
    assert "Check any jac" in result.message
    assert result.nfev < 1000


@pytest.mark.parametrize("seed", [6, 13, 15])
def test_lot_sizes_after_a_wild_step_in_float32(seed):
    rng = np.random.default_rng(seed)
    order_costs = torch.tensor(10 ** rng.uniform(0, 5, 4)).float()
    prices = torch.tensor(10 ** rng.uniform(-1, 2, 4)).float()
    best = (order_costs / prices).sqrt() / 2
    budget = Constraint(prices.dot, upper=float(prices @ best))
    result = torchqn.minimize(
        lambda x: (order_costs / x + prices * x).sum(),
        torch.zeros(4),
        bounds=(1e-6, None),
        constraints=budget,
    )
    assert result.success
    assert torch.allclose(result.x, best, rtol=0.02)


@pytest.mark.parametrize("wealth", [1e4, 1e6])
def test_a_utility_that_is_tiny_is_not_taken_for_zero(wealth):
    weights = np.array([1, 0.9, 0.8])
    budget = Constraint(lambda x: x.sum(), upper=wealth)

    def loss(x):
        return weights @ np.asarray(x) ** -4.0

    result = torchqn.minimize(loss, np.ones(3), bounds=(1e-3, None), constraints=budget)
    assert result.success
    assert np.allclose(result.x / wealth, weights**0.2 / np.sum(weights**0.2), rtol=1e-5)


@pytest.mark.parametrize("method", [None, "lbfgs"])
@pytest.mark.parametrize("volume", [1.4e-3, 2e5])
def test_a_can_whose_radius_reaches_zero_is_not_infeasible(volume, method):
    result = torchqn.minimize(
        lambda x: 2 * np.pi * x[0] * x.sum(),
        [1.0, 1.0],
        method,
        bounds=[(0, None)] * 2,
        constraints=Constraint(lambda x: np.pi * x[0] ** 2 * x[1], volume),
    )
    radius = (volume / 2 / np.pi) ** (1 / 3)
    assert result.success
    assert np.allclose(result.x, [radius, 2 * radius], rtol=1e-5)
