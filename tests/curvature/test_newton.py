"""Where Newton's method gets its Hessian from: autograd if that is right, or else differences."""

import math

import pytest
import torch

import torchqn
from tests.helpers import assert_near, parameter, spd, vector
from torchqn.curvature import newton
from torchqn.curvature.newton import hessian_times

both_newtons = pytest.mark.parametrize("search", ["strong_wolfe", "trust_region"])


def keeping_graph(loss):
    def closure():
        value = loss()
        value.backward(retain_graph=True)
        return value

    return closure


@both_newtons
def test_a_hessian_that_autograd_makes_infinite_is_taken_by_differences(search):
    matrix = spd(3)
    x = parameter(0, 2, 3)
    closure = keeping_graph(lambda: (x - 1) @ matrix @ (x - 1) + 1e-6 * x[0].abs() ** 1.5)
    optimizer = torchqn.Newton([x], line_search_fn=search, tolerance_grad=1e-4)
    optimizer.solve(closure, max_iter=1)
    assert optimizer.internals.state.counts.n_restarts == 0
    if search == "strong_wolfe":  # Newton-CG solves its first system only roughly
        assert_near(x, 1, 1e-2)


def test_a_term_that_the_closure_adds_to_the_gradient_is_in_the_hessian():
    matrix = spd(3)
    x = parameter(1, 2, 3)

    def closure():
        loss = x @ matrix @ x / 2
        loss.backward(retain_graph=True)
        x.grad += 50 * x.detach()
        return loss + 25 * x.detach().square().sum()

    torchqn.Newton([x]).solve(closure, max_iter=1)
    assert_near(x, 0, 1e-6)


def test_a_gradient_with_a_graph_needs_no_differences():
    matrix = spd(6)
    x = parameter(1, 2, 3, 4, 5, 6)

    def closure():
        loss = x @ matrix @ x
        (x.grad,) = torch.autograd.grad(loss, x, create_graph=True)
        return loss.item()

    assert torchqn.Newton([x]).solve(closure, max_iter=1).n_eval == 2
    assert_near(x, 0, 1e-9)


def test_differences_do_not_use_a_gradient_from_outside_the_domain():
    matrix = spd(2)
    x = parameter(1, 3)

    def closure():
        loss = (x - 2) @ matrix @ (x - 2) if x[0] >= 1 else 0 * x.sum() + math.inf
        loss.backward()
        return loss

    torchqn.Newton([x]).solve(closure, max_iter=1)
    assert_near(x, vector(2, 2), 1e-4)


def test_a_step_under_autocast_gets_its_hessian_from_autograd():
    matrix = torch.randn(30, 6)
    target = torch.randn(30, 1)
    x = torch.zeros(6, 1, requires_grad=True)

    def loss():
        with torch.autocast(x.device.type, enabled=False):
            return (matrix @ x - target).square().sum()

    with torch.autocast(x.device.type, torch.bfloat16):
        assert torchqn.Newton([x]).solve(keeping_graph(loss), max_iter=1).n_eval <= 5
    assert_near(x, torch.linalg.lstsq(matrix, target).solution, 0.05)


def test_one_call_brings_back_the_graph_after_a_trial_elsewhere(monkeypatch):
    matrix = spd(10)
    x = parameter(*[1] * 10)
    calls = []

    def after_a_trial_elsewhere(objective, point):
        objective.evaluate(2 * point.x)
        calls.append(objective.closure.calls)
        return hessian_times(objective, point)

    monkeypatch.setattr(newton, "hessian_times", after_a_trial_elsewhere)
    optimizer = torchqn.Newton([x], line_search_fn="trust_region")
    result = optimizer.solve(keeping_graph(lambda: x @ matrix @ x), max_iter=1)
    assert result.n_eval == calls[0] + 2  # that call, and the step's one trial
