import math

import pytest
import scipy.optimize
import torch

import torchqn
from tests.helpers import assert_near, spd, vector
from torchqn import Status

pytestmark = pytest.mark.parametrize("method", ["bfgs", "lbfgs"])
TIMES = torch.linspace(0, 4, 30, dtype=torch.float64)


def decay(theta):
    return theta[..., :1] * torch.exp(-theta[..., 1:2] * TIMES) + theta[..., 2:]


def misfit(theta, data):
    return (decay(theta) - data).square().sum(dim=-1)


def valleys(x):
    return 100 * (x[:, 1] - x[:, 0] ** 2) ** 2 + (1 - x[:, 0]) ** 2


@pytest.mark.slow
def test_noisy_fits_match_scipy(method):
    data = decay(torch.rand(40, 3).double() * 2 + 0.5) + 0.02 * torch.randn(40, 30)
    x0 = torch.ones(40, 3, dtype=torch.float64)
    with torch.device("meta"):
        result = torchqn.minimize_batch(misfit, x0, method, args=(data,))
    assert result.success.all()
    assert (x0 == 1).all()
    assert torch.equal(result.fun, misfit(result.x, data))
    for x, row in zip(result.x, data, strict=True):
        fit = scipy.optimize.least_squares(
            lambda v, row=row: (decay(torch.tensor(v)) - row).numpy(),
            [1, 1, 1],
            jac="3-point",
            **dict.fromkeys(["xtol", "ftol", "gtol"], 1e-15),
        )
        assert_near(x, fit.x, 1e-7)


def test_many_starts_and_scales_on_each_device(method, device):
    scales = torch.logspace(-10, 10, 50, device=device)
    x0 = torch.randn(50, 2, device=device) * 2
    result = torchqn.minimize_batch(lambda x: scales * valleys(x), x0, method)
    assert result.success.all()
    assert_near(result.x, 1, 1e-3)


@pytest.mark.slow
def test_each_problem_ends_in_its_own_way_and_disturbs_no_other(method):
    def fun(x):
        rows = [valleys(x[:3]), x[3:4].sum(dim=1), (50 * x[4:5] - x[4:5].log()).sum(dim=1)]
        wrong = 2 * valleys(x[5:]).detach() - valleys(x[5:])
        return torch.cat([*rows, wrong])

    x0 = vector([-1.2, 1], [1, 1], [math.nan, 0], [0, 0], [3, 3], [2, 2])
    result = torchqn.minimize_batch(fun, x0, method)
    assert result.success.tolist() == [True, True, False, False, True, False]
    assert result.status[2:4] == (Status.NON_FINITE, Status.UNBOUNDED)
    assert result.status[5] is Status.SEARCH_FAILED
    assert (result.n_iter[1:3].tolist(), result.n_eval[1:3].tolist()) == ([0, 0], [3, 1])
    assert_near(result.x[4], 0.02, 1e-12)

    alone = torchqn.minimize_batch(valleys, x0[:1], method)
    assert_near(alone.x[0], result.x[0], 1e-12)
    assert abs(alone.n_iter[0] - result.n_iter[0]) <= 2


def test_budgets_tolerances_and_callback(method):
    def run(**options):
        return torchqn.minimize_batch(valleys, [[-1.2, 1], [0, 0]], method, **options)

    assert run(max_iter=3).n_iter.tolist() == [3, 3]
    assert run(max_iter=3).status == (Status.MAX_ITER,) * 2
    assert run(tolerance_grad=1e-2).status == (Status.GRADIENT_TOLERANCE,) * 2
    assert run(tolerance_change=1e-6).status == (Status.CHANGE_TOLERANCE,) * 2
    assert run(callback=lambda x: True).status == (Status.STOPPED,) * 2


def test_bad_input(method):
    with pytest.raises(ValueError, match=r"shape \(batch, n\)"):
        torchqn.minimize_batch(valleys, [1.0, 2.0], method)
    with pytest.raises(ValueError, match="one loss a problem"):
        torchqn.minimize_batch(torch.sum, [[1.0, 2.0]], method)
    with pytest.raises(TypeError, match="no option 'c1'"):
        torchqn.minimize_batch(valleys, [[1.0, 2.0]], method, c1=0.1)


def test_inference_mode_is_refused(method):
    with torch.inference_mode(), pytest.raises(RuntimeError, match="no_grad"):
        torchqn.minimize_batch(
            lambda x: (x - 3).square().sum(dim=1) + 1e4, torch.ones(2, 2), method
        )


@pytest.mark.slow
def test_narrow_valleys_that_meet_their_bounds_cost_few_calls(method):
    torch.manual_seed(0)
    matrix, centres = spd(6, 0, 1e4).float(), 2 * torch.randn(100, 6)

    def loss(x, centre):
        return ((x - centre) @ matrix * (x - centre)).sum(dim=1) + 3 * (3 * x).sin().sum(dim=1)

    options = {"batch_args": (centres,), "bounds": (-1, 1)}
    result = torchqn.minimize_batch(loss, torch.rand(100, 6), method, **options)
    # Some builds of torch round a row's product by the number of rows, which fails about 1 in 100.
    assert result.success.sum() >= 97
    assert_near((result.x - result.grad / 1e4).clamp(-1, 1), result.x, 1e-4)
    assert result.n_eval.float().mean() <= 40
