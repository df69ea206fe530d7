"""The radius of SR1's and of Newton-CG's trust region, on losses that mislead the model."""

import math

import pytest
import torch

import torchqn
from tests.helpers import assert_near, closure_of, convex, parameter, spd, vector
from torchqn.core.ranks import Ranks
from torchqn.core.start import InitialMatrix
from torchqn.core.vectors import Space
from torchqn.curvature.dense import DeferredMatrix
from torchqn.curvature.trust_region import DirectSR1


def test_sr1_does_not_learn_from_a_step_far_up_a_wall():
    x = parameter(-30)
    optimizer = torchqn.SR1([x], line_search_fn="trust_region")
    result = optimizer.solve(closure_of(lambda: ((40 * x).exp() - 40 * x).sum()))
    assert_near(x, 0, 1e-9)
    assert result.n_eval <= 100


def test_newton_cg_comes_back_from_a_step_that_is_too_long_by_many_orders():
    def loss(x):
        return (x.exp() - x).sum()

    result = torchqn.minimize(loss, torch.tensor([-60.0], dtype=torch.float64), "newton-cg")
    assert result.success
    assert_near(result.x, 0, 1e-9)
    assert result.n_eval <= 60


@pytest.mark.parametrize("max_eval", [4, 7])
def test_products_by_differences_keep_to_max_eval(max_eval):
    x = parameter(*[0] * 8)
    optimizer = torchqn.Newton([x], line_search_fn="trust_region", max_eval=max_eval)
    for _ in range(10):
        optimizer.step(closure_of(convex(8), x))
        assert optimizer.result.n_eval <= max_eval + 2  # a product takes two calls
    assert optimizer.result.fun < convex(8)(x * 0) / 10


def test_newton_cg_leaves_a_start_of_negative_curvature_in_one_trial():
    result = torchqn.minimize(lambda x: x.cos().sum(), vector(0.3, 0.4), "newton-cg", max_iter=1)
    assert result.fun < 1.5
    assert result.n_eval <= 4


def sr1_model(n):
    model = DirectSR1(Space(n, torch.float64, vector(0).device, Ranks()))
    model.begin(InitialMatrix(None, 1.0, adaptive=False))
    return model


def test_one_step_of_sr1_makes_few_passes_over_a_large_matrix(monkeypatch):
    matrix = spd(100, condition=1e8)
    model = sr1_model(100)
    products = []
    monkeypatch.setattr(DeferredMatrix, "times", lambda _, v: products.append(v) or matrix @ v)
    assert model.propose(matrix[0] * 0 + 1).predicted < 0
    assert len(products) <= 50


def test_sr1_s_step_is_newton_s_on_an_ill_conditioned_model(monkeypatch):
    matrix = spd(20, condition=1e6)
    g = matrix[0] * 0 + 1
    monkeypatch.setattr(DeferredMatrix, "times", lambda _, v: matrix @ v)
    assert_near(matrix @ sr1_model(20).propose(g).s, -g, 1e-4)


def test_sr1_proposes_no_step_where_its_scaled_gradient_underflows():
    assert sr1_model(2).propose(vector(0, 0)).predicted == 0


def test_sr1_s_step_stays_finite_where_its_radius_has_overflowed(monkeypatch):
    monkeypatch.setattr(DeferredMatrix, "times", lambda _, v: vector(1, -1) * v)
    step = sr1_model(2).propose(vector(1, 0.1))
    assert step.s.isfinite().all()
    assert -math.inf < step.predicted < 0


def test_newton_cg_does_not_leap_along_a_flat_direction_after_a_good_first_step():
    def loss(x):
        return 50 * x[0] ** 2 + x[1].exp() - x[1]

    result = torchqn.minimize(loss, vector(6, -35), "newton-cg", tolerance_grad=1e-6)
    assert_near(result.x, 0, 1e-5)
    assert result.n_eval <= 20


def test_newton_cg_solves_no_more_exactly_than_the_tolerance_asks():
    x = torch.randn(30, dtype=torch.float64).div(2).requires_grad_()
    optimizer = torchqn.Newton([x], line_search_fn="trust_region", tolerance_grad=1e-4)
    result = optimizer.solve(closure_of(convex(30), x))
    assert 1e-6 < result.grad.abs().max() <= 1e-4


def test_sr1_takes_the_scale_of_its_model_from_the_first_pair():
    weights = torch.linspace(1, 2, 30, dtype=torch.float64)
    options = {"line_search_fn": "trust_region", "tolerance_grad": 1e-6}
    result = torchqn.minimize(lambda x: weights @ (x - 1e4) ** 2, 0 * weights, "sr1", **options)
    assert_near(result.x, 1e4, 1e-6)
    assert result.n_eval <= 40


@pytest.mark.parametrize(("lr", "expected"), [(100, 0.2), (1, 0.1)], ids=["inside", "cut"])
def test_sr1_halves_its_model_after_twice_the_gain_unless_the_radius_cut_the_step(lr, expected):
    x = parameter(1, 0)
    optimizer = torchqn.SR1([x], lr=lr, line_search_fn="trust_region", h0=0.1)
    optimizer.solve(closure_of(lambda: x[1] ** 2 - 2 * x[0] ** 2), max_iter=1)
    assert_near(optimizer.inverse_hessian()[1, 1], expected, 1e-12)
