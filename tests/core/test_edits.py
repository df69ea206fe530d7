"""Closures that change the parameters in place."""

import pytest
import torch
from scipy.optimize import lsq_linear

import torchqn
from tests.helpers import assert_near, optimizers


def blurred_picture(dtype):
    """A least-squares problem whose free minimum lies far outside [0, 1]."""
    matrix = torch.eye(60, dtype=dtype) + torch.randn(60, 60, dtype=dtype) / 20
    return matrix, matrix @ (0.5 + torch.randn(60, dtype=dtype))


def train(make, matrix, target, edit, steps=10):
    x, calls = torch.full_like(target, 0.5).requires_grad_(), []
    optimizer = make([x])

    def closure():
        calls[-1] += 1
        edit(x)
        optimizer.zero_grad()
        loss = (matrix @ x - target).square().sum()
        loss.backward()
        return loss

    for _ in range(steps):
        calls.append(0)
        optimizer.step(closure)
    edit(x)
    return x.detach(), (matrix @ x - target).square().sum().item(), max(calls)


def clamp_through_data(x):
    x.data.clamp_(0, 1)


@torch.no_grad()
def clamp_in_place(x):
    x.clamp_(0, 1)


def clamp_by_assignment(x):
    x.data = x.data.clamp(0, 1)


@optimizers("LBFGS", "BFGS")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("clamp", [clamp_through_data, clamp_in_place, clamp_by_assignment])
def test_a_clamp_is_followed_to_the_bounded_minimum_with_one_hint(make, dtype, clamp):
    matrix, target = blurred_picture(dtype)
    with pytest.warns(RuntimeWarning, match="pass bounds") as caught:
        x, loss, most_calls = train(make, matrix, target, clamp)
    assert len(caught) == 1
    assert most_calls <= 50
    assert loss <= train(torch.optim.LBFGS, matrix, target, clamp)[1]
    assert_near(x, lsq_linear(matrix.double(), target.double(), (0, 1), "bvls").x, 2e-3)


@pytest.mark.slow
def test_an_edit_that_is_no_clamp_costs_few_calls():
    def normalise(x):
        x.data /= x.data.norm()

    matrix, target = blurred_picture(torch.float32)
    with pytest.warns(RuntimeWarning):
        _, loss, most_calls = train(torchqn.LBFGS, matrix, target, normalise)
    assert most_calls <= 50
    assert loss < (matrix.sum(dim=1) / 60**0.5 - target).square().sum()


@pytest.mark.filterwarnings("ignore:LBFGS")
@pytest.mark.parametrize("seed", [*range(8), 13])
def test_a_clamp_after_backward_gives_no_false_success(seed):
    torch.manual_seed(seed)
    matrix, target = torch.randn(8, 3), 4 * torch.randn(8)
    x = torch.zeros(3, requires_grad=True)
    optimizer, best = torchqn.LBFGS([x]), lsq_linear(matrix, target, (-1, 1), "bvls").x

    def closure():
        loss = (matrix @ x - target).square().sum()
        loss.backward()
        x.data.clamp_(-1, 1)
        return loss

    for _ in range(5):
        optimizer.step(closure)
        if optimizer.result.success:
            assert_near(x, best, 2e-3)
    assert_near(x, best, 2e-3)


@pytest.mark.filterwarnings("ignore:LBFGS")
def test_a_projection_onto_a_simplex_is_not_taken_for_bounds():
    x = torch.tensor([0.5, 0.5], requires_grad=True)
    optimizer = torchqn.LBFGS([x])

    def closure():
        x.data.clamp_(min=0).div_(x.data.sum())
        loss = (x - torch.tensor([1, 0.8])).square().sum()
        loss.backward()
        return loss

    for _ in range(5):
        optimizer.step(closure)
        assert not optimizer.result.success  # nothing can show that it is the minimum
        assert_near(optimizer.result.fun, 0.32, 1e-4)


@pytest.mark.filterwarnings("ignore:LBFGS")
@pytest.mark.parametrize("spacing", [0.25, 1, 2])
@pytest.mark.parametrize("start", [0, 16])
def test_rounding_to_a_grid_is_not_taken_for_bounds(spacing, start):
    x = torch.full((3,), float(start), requires_grad=True)
    optimizer = torchqn.LBFGS([x])

    def closure():
        x.data.div_(spacing).round_().mul_(spacing)
        loss = (x - torch.tensor([40, -24, 80])).square().sum()
        loss.backward()
        return loss

    for _ in range(2):
        optimizer.step(closure)
        assert optimizer.result.fun == 0 or not optimizer.result.success
