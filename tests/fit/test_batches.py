"""`least_squares_batch`, and the bounds and `batch_args` of both batch functions."""

from functools import partial

import pytest
import scipy.optimize
import torch

import torchqn
from tests.helpers import assert_near
from torchqn import Status

T = torch.linspace(0, 4, 30)


def decays(p, data):
    return p[:, :1] * torch.exp(-p[:, 1:2] * T.to(p)) + p[:, 2:] - data


def draw(count, dtype=torch.float32):
    truth = (torch.rand(count, 3) * torch.tensor([4, 2.5, 1]) + torch.tensor([1, 0.4, 0])).to(dtype)
    return decays(truth, 0.03 * torch.randn(count, 30, dtype=dtype))


def by_squares(method, fun, x0, **options):
    return torchqn.minimize_batch(lambda *a: fun(*a).square().sum(dim=1), x0, method, **options)


SOLVERS = {
    "lm": torchqn.least_squares_batch,
    **{m: partial(by_squares, m) for m in ("bfgs", "lbfgs")},
}
every_solver = pytest.mark.parametrize("solve", SOLVERS.values(), ids=SOLVERS)


@pytest.mark.parametrize("passing", ["args", "batch_args"])
@pytest.mark.parametrize("loss", ["linear", "huber"])
def test_each_row_is_the_fit_that_it_would_be_alone(passing, loss):
    data, options = draw(12, torch.float64), {"loss": loss, "f_scale": 0.03}
    data[5, 3] = torch.nan
    fits = torchqn.least_squares_batch(
        decays, data.new_ones(12, 3), **{passing: (data,)}, **options
    )
    assert (fits.status[5], fits.x[5].tolist()) == (Status.NON_FINITE, [1, 1, 1])
    assert not fits.std_errors[5].isfinite().any()
    assert_near((fits.fun - decays(fits.x, data)).nan_to_num(), 0, 1e-14)
    for row in (0, 4, 11):
        alone = torchqn.least_squares(
            lambda p, y: decays(p[None], y)[0], [1.0] * 3, args=data[row], **options
        )
        assert (fits.status[row], fits.n_iter[row]) == (alone.status, alone.n_iter)
        for name in ("x", "fun", "cost", "covariance", "std_errors"):
            assert_near(getattr(fits, name)[row], getattr(alone, name), 1e-9)


@every_solver
def test_on_each_device(solve, device):
    data, ones = draw(6), torch.ones(6, 3)
    options = {"bounds": (0, torch.tensor([9, 1.5, 9]))}
    fits = solve(decays, ones.to(device), batch_args=(data.to(device),), **options)
    expected = torchqn.least_squares_batch(decays, ones.double(), args=data.double(), **options)
    assert fits.success.all()
    assert_near(fits.x, expected.x, 2e-3)


@every_solver
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_bounds_for_each_row(solve, dtype):
    matrices, targets = torch.rand(40, 12, 5).to(dtype), 2 * torch.randn(40, 12).to(dtype)
    upper = torch.linspace(0, 1, 40).to(dtype)[:, None]

    def fun(x, matrix, target, top):
        assert ((x >= 0) & (x <= top)).all()
        return (matrix @ x[:, :, None])[:, :, 0] - target

    fits = solve(
        fun,
        torch.ones(40, 5, dtype=dtype),
        batch_args=(matrices, targets, upper),
        bounds=(0, upper),
    )
    assert fits.success.all()
    for x, matrix, target, top in zip(
        fits.x[1:], matrices[1:].double(), targets[1:].double(), upper[1:], strict=True
    ):
        expected = scipy.optimize.lsq_linear(matrix, target, (0, top.item()), "bvls").x
        assert_near(x, expected, 10 * torch.finfo(dtype).eps ** 0.5)


@every_solver
def test_a_first_step_does_not_end_on_a_bound_where_the_model_is_flat(solve):
    times = torch.linspace(0.2, 1.5, 100)[:, None]
    data = 0.5 * (-T / times).exp() + 0.01 * torch.randn(100, 30)
    fits = solve(
        lambda p, y: p[:, :1] * (-T / p[:, 1:]).exp() - y,
        torch.ones(100, 2),
        batch_args=data,
        bounds=(1e-3, None),
    )
    assert_near(fits.x[:, 1:] / times, 1, 0.15)


@every_solver
def test_one_slow_problem_does_not_cost_a_whole_batch(solve):
    steepness = torch.ones(100, 1, dtype=torch.float64)
    steepness[17] = 1e2
    start, sizes = torch.tensor([-1.2, 1]).double().repeat(100, 1), []

    def valley(x, steep):
        sizes.append(len(x))
        return torch.cat(
            [steep * (x[:, 1:] - x[:, :1].mul(3).sin()), 1 - x[:, :1], x[:, 1:] / 10], dim=1
        )

    every_row = solve(valley, start, args=steepness)
    assert set(sizes) == {100}
    without, sizes[:] = sum(sizes), []
    running = solve(valley, start, batch_args=steepness)
    assert_near(running.x, every_row.x, 1e-6)
    assert sum(sizes) < without / 2
    assert sum(sizes) == running.n_eval.sum()


@every_solver
@pytest.mark.parametrize("wrong", [torch.ones(3, 30), [1.0, 2.0]])
def test_batch_args_need_a_row_for_each_problem(solve, wrong):
    with pytest.raises(ValueError, match="a row for each of the 2 problems"):
        solve(decays, torch.ones(2, 3), batch_args=(wrong,))


def test_a_callback_stops_the_rows_that_still_run():
    fits = torchqn.least_squares_batch(
        decays, torch.ones(4, 3), args=draw(4), callback=lambda x: x.shape == (4, 3)
    )
    assert set(fits.status) == {Status.STOPPED}
