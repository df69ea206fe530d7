"""The linear system behind a gradient through a solution, against a direct solve."""

import pytest
import torch

from tests.helpers import assert_near, spd
from torchqn.implicit import solution
from torchqn.implicit.condition import Condition, choose_nudge, has_kink

N = 12
UNITS = torch.logspace(-3, 3, N, dtype=torch.float64)


def slopes_of(loss, x, graph=False):
    return torch.autograd.grad(loss(x[0]), x, create_graph=graph)[0]


def condition_at(loss, x):
    leaf = (x + (nudge := choose_nudge(x)))[None].requires_grad_()
    slopes = slopes_of(loss, leaf, graph=True)
    return Condition(
        slopes, leaf, torch.ones(1, len(x), dtype=bool), loss(leaf[0])[None], nudge[None]
    )


@pytest.fixture(params=["matrix", "products"])
def invert(request, monkeypatch):
    monkeypatch.setattr(solution, "_MOST_DIRECT", N if request.param == "matrix" else 0)
    return solution.invert


def test_the_adjoint_is_the_inverse_hessian_in_any_units(invert):
    matrix, u = spd(N), torch.randn(N, dtype=torch.float64)
    inverse = invert(condition_at(lambda x: (x / UNITS - 1) @ matrix @ (x / UNITS - 1) / 2, UNITS))
    weights, solved = inverse.adjoint((u / UNITS)[None])
    assert (solved, inverse.singular) == (True, False)
    assert_near(weights / UNITS, torch.linalg.solve(matrix, u), 1e-8)


@pytest.mark.parametrize(
    "loss",
    [
        pytest.param(lambda x: (x - 1).diff().square().sum(), id="flat"),
        pytest.param(lambda x: (x[1:] - 1).square().sum() - (x[0] - 1) ** 2, id="saddle"),
        pytest.param(lambda x: ((x - 1.0001) ** 4).sum(), id="quartic"),
    ],
)
def test_a_point_without_a_derivative_is_singular(invert, loss):
    assert invert(condition_at(loss, torch.ones(N, dtype=torch.float64))).singular


@pytest.mark.parametrize("penalty", [0.0, 1.0])
def test_a_kink_is_told_from_a_smooth_minimum(penalty):
    def loss(x):
        return (x - 1).square().sum() + penalty * (x[0] - 1).abs()

    condition = condition_at(loss, torch.ones(3, dtype=torch.float64))
    step = solution.invert(condition).step
    assert has_kink(condition, step, lambda x: slopes_of(loss, x.requires_grad_()), None) == penalty
