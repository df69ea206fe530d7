"""The radius of SR1's and of Newton-CG's trust region, on losses that mislead the model."""

import pytest
import torch

import torchqn
from tests.helpers import assert_near, closure_of, convex, parameter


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
