"""The tests of a minimum, put directly to points whose nature is known."""

import numpy as np
import pytest
import torch
from torch.nn.functional import binary_cross_entropy_with_logits, softplus

import torchqn
from tests.helpers import assert_near, main_solvers, spd, vector
from torchqn import Status
from torchqn.core.loop import RUNNING, Monitor
from torchqn.core.vectors import Points
from torchqn.optimality.kinks import examine_kink
from torchqn.optimality.neighbourhood import Neighbourhood, ProbedLoss
from torchqn.optimality.newton import NewtonModel, equilibrate, first_steps
from torchqn.optimality.verdict import judge_stalled_rows

YES = torch.tensor([True])
UNITS = vector(1e-4, 1, 1e3, 30, 1e-2)
HESSIAN = spd(5, condition=10) / UNITS / UNITS[:, None]


def situation(loss, x):
    """As after a run that has gained 1."""

    def evaluate(rows, _which):
        gradient, value = torch.func.grad_and_value(loss)(rows[0])
        return value[None], gradient[None]

    centre, size = Points(x[None], *evaluate(x[None], YES)), x.abs().max().item()
    monitor = Monitor.at(centre.loss.item(), 0.0, size)
    monitor.first_loss += 1
    return ProbedLoss(evaluate, torch.finfo(x.dtype).eps), centre, monitor


def bowl(x):
    return 1 + (x - UNITS) @ HESSIAN @ (x - UNITS) / 2


def balanced(near):
    return next(
        found for found in equilibrate(near, first_steps(near), YES) if found.is_balanced
    ).scaling


def test_the_scaling_evens_out_the_curvatures():
    steps = balanced(Neighbourhood(*situation(bowl, 1.1 * UNITS))).steps[0]
    curvatures = HESSIAN.diagonal() * steps**2
    assert curvatures.max() < 1e3 * curvatures.min()


def test_the_newton_model_of_a_quadratic_is_exact():
    near = Neighbourhood(*situation(bowl, 1.1 * UNITS))
    model = NewtonModel(near, balanced(near), torch.zeros_like(near.g))
    while model.can_extend:
        model.extend(YES)
    assert_near(model.step() / UNITS, -0.1, 1e-4)
    assert_near(model.predicted / (bowl(1.1 * UNITS) - 1), 1, 1e-3)


@pytest.mark.parametrize(
    ("loss", "x"),
    [
        pytest.param(bowl, UNITS, id="regular"),
        pytest.param(lambda x: 1 + (x[0] + x[1] - 3) ** 2, vector(1, 2), id="redundant"),
        pytest.param(lambda x: 1 + (x[0] - 1) ** 2, vector(1, 2), id="unused"),
    ],
)
def test_a_minimum_passes(loss, x):
    assert judge_stalled_rows(*situation(loss, x), YES).code == Status.PRECISION_LIMIT.value


@pytest.mark.parametrize(
    ("loss", "x"),
    [
        pytest.param(bowl, 1.001 * UNITS, id="near"),
        pytest.param(lambda x: 1 + x[0] ** 2 - x[1] ** 2 + x[1] ** 4, vector(0, 1e-9), id="saddle"),
        pytest.param(
            lambda x: 1 + (x[0] - x[1]) ** 2 + 1e-12 * (x[0] + x[1] - 1e4) ** 2,
            vector(1, 1),
            id="valley",
        ),
    ],
)
def test_another_point_is_left_for_a_lower_one(loss, x):
    verdict = judge_stalled_rows(*situation(loss, x), YES)
    assert (verdict.code, verdict.moved) == (RUNNING, True)
    assert verdict.point.loss <= loss(x)


@pytest.mark.parametrize(("tilt", "is_minimum"), [(0.5, True), (1.5, False)])
def test_a_kink_is_a_minimum_if_its_gradients_surround_zero(tilt, is_minimum):
    near = Neighbourhood(*situation(lambda x: (x - 1).abs().sum() + tilt * x[0], vector(1, 1)))
    kink = examine_kink(near, first_steps(near), YES)
    assert (kink.exists, kink.is_minimum) == (True, is_minimum)
    assert is_minimum or kink.step[0, 0] < 0


def by_least_squares(loss, x0):
    fit = torchqn.least_squares(loss.residuals, x0)
    return fit.x, fit.status


class Trend:
    """A polynomial in raw calendar years, in float32."""

    def __init__(self, degree, seed, signal_to_noise=10):
        torch.manual_seed(seed)
        self.t = torch.linspace(1990, 2020, 31)
        u = (self.t - 2005) / 9
        self.y = 10 + torch.vander(u, degree + 1).sum(dim=1) + torch.randn(31) / signal_to_noise
        self.least = np.polyfit(u.double(), self.y.double(), degree, full=True)[1][0]

    def residuals(self, p):
        return sum(c * self.t.to(p) ** k for k, c in enumerate(p)) - self.y

    def __call__(self, p):
        return self.residuals(p).square().sum()


def check_trend(solve, degree, start):
    x, status = solve(Trend(degree, seed=degree), torch.full((degree + 1,), start))
    assert status is Status.SEARCH_FAILED, x


@pytest.mark.slow
@main_solvers
@pytest.mark.parametrize(("degree", "start"), [(3, 0.0), (3, 1.0), (4, 0.0)])
def test_rounding_that_exceeds_the_signal_is_no_success(solve, degree, start):
    check_trend(solve, degree, start)


@pytest.mark.slow
@pytest.mark.parametrize(("degree", "start"), [(3, 0.0), (3, 1.0), (4, 0.0)])
def test_nor_is_it_for_least_squares(degree, start):
    check_trend(by_least_squares, degree, start)


@main_solvers
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_flat_direction_is_followed_only_while_the_loss_shows_it(solve, dtype):
    def loss(p):
        visited.append(p.detach().abs())
        scale = softplus(p[2])
        return (p[:2] - 1).cosh().sum() - 1.5 + (1 + p[0] ** 2) / (1 + scale * scale)

    visited = []
    x, status = solve(loss, torch.zeros(3, dtype=dtype))
    eps, farthest = torch.finfo(dtype).eps, torch.stack(visited).amax(dim=0)
    assert status.success
    assert_near(loss(x), 0.5, 20 * eps)
    assert farthest[2] < 100 / eps**0.5
    assert farthest[:2].max() < 10


@main_solvers
@pytest.mark.parametrize("seed", range(3))
def test_a_separated_group_leaves_the_other_coefficients_accurate(solve, seed):
    torch.manual_seed(seed)
    x = torch.randn(60)
    y, group = ((x + torch.randn(60) > 0) | (x > 1)).float(), x > 1

    def loss(p, rows=slice(None)):
        logits = (p[0] + p[1] * x + p[2] * group)[rows]
        return binary_cross_entropy_with_logits(logits, y[rows].to(logits), reduction="sum") / 60

    found, status = solve(loss, torch.zeros(3))
    others = torchqn.minimize(loss, torch.zeros(3), args=(~group,))
    assert status.success
    assert_near(found[:2], others.x[:2], 1e-3)


@main_solvers
def test_a_narrow_peak_far_from_the_origin_is_not_taken_for_noise(solve):
    t, truth = torch.linspace(6550, 6575, 40), torch.tensor([1e-3, 6563, 2, 1e-2])

    def line(p):
        return p[0] * torch.exp(-((t - p[1]) ** 2) / 2 / p[2] ** 2) + p[3]

    start = torch.tensor([2e-3, 6561, 3, 0])
    x, status = solve(lambda p: (line(p) - line(truth)).square().mean(), start)
    assert status.success
    assert_near(x.abs() / truth, 1, 1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_a_quadratic_in_calendar_years_is_within_float32(seed):
    # With half this noise, rounding is at the limit of a success, and one seed in four fails.
    trend = Trend(2, seed, signal_to_noise=5)
    trend.y = 30 * trend.y
    fit = torchqn.least_squares(trend.residuals, torch.ones(3))
    assert fit.success
    assert_near(trend(fit.x.double()) / (900 * trend.least), 1, 1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_run_ends_though_only_the_gradient_can_tell_its_minimum_from_zero(seed):
    torch.manual_seed(seed)
    a, b = torch.randn(9, 3).double(), 1e-12 * torch.randn(9).double()

    def loss(x):
        return (x[0] - 1) ** 2 + ((1 + (a @ x[1:] - b).square().sum()) - 1)

    found = torchqn.minimize(loss, torch.zeros(4).double(), method="lbfgs", max_iter=100)
    assert found.success
    assert (found.x[1:] - a.pinverse() @ b).abs().max() < 1e-12
