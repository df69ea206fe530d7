"""Runs near the limit of their precision spend their calls on progress."""

import warnings
from statistics import geometric_mean

import pytest
import torch
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits

import torchqn
from tests.helpers import closure_of


def run_steps(optimizer, loss, steps):
    """The loop that torch's users write. Returns the closure calls and the iterations."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for _ in range(steps):
            optimizer.step(closure_of(loss))
    counts = optimizer.state[optimizer.param_groups[0]["params"][0]]
    return counts["func_evals"], counts["n_iter"]


def close_fit(seed):
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 1))
    inputs = torch.randn(200, 2)
    targets = inputs[:, :1].sin() * inputs[:, 1:]
    return model, lambda: (model(inputs) - targets).square().mean()


@pytest.mark.slow
def test_a_float32_network_goes_on_through_the_noise_of_its_residuals():
    floors = []
    for seed in range(3):
        model, loss = close_fit(seed)
        calls, iterations = run_steps(torchqn.LBFGS(model.parameters()), loss, 70)
        assert calls <= 2.2 * iterations
        floors.append(loss().item())
    assert geometric_mean(floors) < 2e-8  # a search that trusts the losses ends near 5e-8


@pytest.mark.slow
def test_a_float32_floor_says_that_float64_goes_further_and_it_does():
    model = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1))
    inputs = torch.linspace(-1, 1, 10)[:, None]
    closure = closure_of(lambda: (model(inputs) - inputs.square()).square().mean())
    optimizer = torchqn.LBFGS(model.parameters())
    floor = optimizer.solve(closure, 5000)
    assert "float64" in floor.message
    model.double()
    inputs = inputs.double()
    assert optimizer.solve(closure, 1000).fun < floor.fun / 10


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_gradient_that_lacks_a_term_is_not_taken_for_noise(seed):
    model, loss = close_fit(seed)
    losses = []

    def closure():
        misfit = loss()
        misfit.backward()
        decay = sum(weight.detach().square().sum() for weight in model.parameters())
        losses.append(float(misfit.detach() + 1e-3 * decay))
        return losses[-1]

    result = torchqn.LBFGS(model.parameters()).solve(closure, 1000)
    assert not result.success
    assert result.fun <= 1.02 * min(losses)


@pytest.mark.slow
def test_solve_examines_a_stall_that_steps_have_passed_over():
    model, loss = close_fit(0)
    optimizer = torchqn.LBFGS(model.parameters(), max_iter=200)
    run_steps(optimizer, loss, 1)
    optimizer.internals.state.monitor.examination_calls = 10**6
    run_steps(optimizer, loss, 100)
    assert optimizer.result.status is torchqn.Status.SEARCH_FAILED
    assert optimizer.result.n_eval == 1
    assert optimizer.solve(closure_of(loss), 5000).n_eval > 1


@pytest.mark.parametrize("lr", [0.3, 0.01])
@pytest.mark.parametrize("make", [torchqn.LBFGS, torchqn.BFGS, torchqn.SSBroyden])
def test_a_small_lr_does_not_make_the_wolfe_search_creep(make, lr):
    inputs = torch.randn(100, 3, dtype=torch.float64)
    labels = (inputs[:, :1] + torch.randn(100, 1) > 0).double()

    def calls_with(lr):
        torch.manual_seed(0)
        model = nn.Linear(3, 1).double()
        optimizer = make(model.parameters(), lr=lr, line_search_fn="strong_wolfe")
        calls, _ = run_steps(
            optimizer, lambda: binary_cross_entropy_with_logits(model(inputs), labels), 10
        )
        assert optimizer.result.success
        return calls

    assert calls_with(lr) <= 1.5 * calls_with(1)
