"""Models that raise outside their domain."""

import copy

import pytest
import torch
from torch.distributions import Normal
from torch.nn.functional import softplus

import torchqn
from tests.helpers import assert_near, closure_of, every_kind, main_solvers, parameter

Y = torch.linspace(500, 1500, 101)


class OutsideError(Exception):
    pass


def barrier(x, error=None):
    """Least at 0.02. A first step from 3 overshoots to below zero."""
    if error is not None and x.min() <= 0:
        raise error
    return 50 * x.sum() - 2 * torch.linalg.cholesky(x.diag()).diagonal().log().sum()


@main_solvers
def test_the_checks_of_a_distribution_shorten_the_step(solve):
    x, status = solve(lambda p: -Normal(p[0], softplus(p[1])).log_prob(Y).mean(), torch.zeros(2))
    assert status.success
    assert_near(x, [Y.mean(), Y.std(correction=0)], 0.02)


@every_kind
def test_so_does_a_failed_factorisation(make):
    x = parameter(3, 1)
    result = make([x]).solve(closure_of(barrier, x))
    assert result.success
    assert_near(x, 0.02, 1e-12)
    assert torch.equal(x.grad, result.grad)


@main_solvers
def test_trial_errors_replaces_the_default(solve):
    x0 = torch.tensor([3.0])
    x, _ = solve(lambda x: barrier(x, OutsideError), x0, trial_errors=(OutsideError,))
    assert_near(x, 0.02, 1e-6)
    for kinds in ((), OutsideError):
        with pytest.raises(torch.linalg.LinAlgError):
            solve(barrier, x0, trial_errors=kinds)
    with pytest.raises(ValueError, match="of the user's own"):
        solve(lambda x: barrier(x, ValueError("of the user's own")), x0)


@main_solvers
def test_the_first_point_always_raises(solve):
    with pytest.raises(torch.linalg.LinAlgError):
        solve(barrier, torch.tensor([-1.0]))


def test_root_shortens_its_step_too():
    def fun(x):
        return torch.linalg.cholesky(x.diag())[0] - 0.1

    assert_near(torchqn.root(fun, [30.0]).x, 0.01, 1e-15)
    with pytest.raises(torch.linalg.LinAlgError):
        torchqn.root(fun, [30.0], trial_errors=())


def test_a_copy_keeps_the_option_and_a_wrong_one_is_refused():
    x = parameter(3)
    x, optimizer = copy.deepcopy((x, torchqn.BFGS([x], trial_errors=[OutsideError])))
    assert optimizer.solve(closure_of(barrier, x, OutsideError)).success
    with pytest.raises(TypeError, match="tuple of exception types"):
        torchqn.LBFGS([x], trial_errors=("ValueError",))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("wall", [1e3, 1e10])
def test_a_wall_with_a_zero_gradient_does_not_pass_for_a_kink(dtype, wall):
    def loss(x):
        return 0 * x.sum() + wall if (x <= 0).any() else (x[0] + 1) ** 2 + (x[1] - 3) ** 2

    result = torchqn.minimize(loss, torch.ones(2, dtype=dtype), "lbfgs", max_iter=100)
    assert result.status in (torchqn.Status.SEARCH_FAILED, torchqn.Status.NON_SMOOTH)
