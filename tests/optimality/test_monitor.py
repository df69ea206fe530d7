"""When the record of a run asks for an examination, and when it does not."""

import pytest
import torch

import torchqn
from tests.helpers import closure_of, parameter, spd
from torchqn import Status
from torchqn.core.device import FLOAT32_EPS as EPS
from torchqn.core.loop import Monitor


def first_stall(points, start=(100.0, 1.0, 1.0)):
    """The index of the first (loss, ‖g‖∞, ‖x‖∞) that a float32 run has examined, or None."""
    monitor = Monitor.at(*start)
    for index, point in enumerate(points):
        monitor.record(*point, s_max=0.01, eps=EPS, coarse_eps=EPS)
        if monitor.stalled:
            return index
    return None


def test_steps_that_wander_on_a_level_loss_are_a_stall():
    assert first_stall([(1.0, 1.0, 1.0)] * 10) is not None


@pytest.mark.parametrize(
    "points",
    [
        pytest.param([(1.0, 0.5**k, 1.0) for k in range(20)], id="only the gradient falls"),
        pytest.param(
            [(1.0, 1.0, 1.0)] + [(50.0 - k, 1.0, 1.0) for k in range(20)],
            id="the way back after a fixed step has overshot",
        ),
        pytest.param(
            [(99.0 - k / 10, 1.0, 1.0) for k in range(200)] + [(70.0, 1.0, 1.0)] * 15,
            id="a pause in a long run",
        ),
        pytest.param(
            [(99.99, 0.5**k, 1.1**k) for k in range(20)], id="x grows under a large constant"
        ),
        pytest.param(
            [(1e-8 * 0.99**k, 1.0, 1.01**k) for k in range(20)],
            id="a network's weights grow at its floor",
        ),
    ],
)
def test_progress_is_no_stall(points):
    assert first_stall(points) is None


@pytest.mark.parametrize(("gradient", "is_crawling"), [(0.1, True), (1e-3, False)])
def test_a_run_crawls_unless_its_second_half_has_gained_two_digits(gradient, is_crawling):
    monitor = Monitor.at(1.0, gradient, 1.0)
    monitor.halfway_gradient = 1.0
    assert monitor.is_crawling == is_crawling


def test_a_sum_in_another_order_may_change_every_digit_of_a_loss_that_has_vanished():
    monitor = Monitor.at(1.0, 1.0, 1.0)
    monitor.record(1e-14, 1e-7, 1.0, 0.01, EPS, EPS)
    assert monitor.continues_at(3e-14, 2e-7, 1.0, EPS)


def test_the_gradient_tells_two_losses_of_the_same_value_apart():
    monitor = Monitor.at(0.0, 1e-9, 1.0)
    assert not monitor.continues_at(0.0, 1.0, 1.0, EPS)
    assert monitor.has_changed(0.0, 2e-9, EPS)
    assert not monitor.has_changed(0.0, 1e-9, EPS)


def test_fixed_steps_that_diverge_uphill_are_not_unbounded():
    x = parameter(1, 2)
    optimizer = torchqn.LBFGS([x], lr=1e6, line_search_fn=None)
    result = optimizer.solve(closure_of(lambda: x @ spd(2) @ x))
    assert result.status is Status.SEARCH_FAILED


@pytest.mark.parametrize(
    ("loss", "dtype"),
    [
        pytest.param(lambda x: -x.float().sum(), torch.float16, id="x"),
        pytest.param(lambda x: -x.exp().sum(), torch.float32, id="the loss"),
    ],
)
def test_a_run_is_unbounded_as_soon_as_it_nears_overflow(loss, dtype):
    x = parameter(1, 2, dtype=dtype)
    result = torchqn.LBFGS([x]).solve(closure_of(loss, x))
    assert result.status is Status.UNBOUNDED
    assert result.n_eval < 100


def test_a_search_that_fails_on_the_last_call_still_has_its_point_judged():
    def step_with(max_eval):
        x = parameter(0.5, 0.5, dtype=torch.float32)
        optimizer = torchqn.LBFGS([x], max_eval=max_eval, tolerance_grad=0, tolerance_change=0)
        optimizer.step(closure_of(lambda: 1 + (x - 0.5 - 1e-8).cosh().sum()))
        return optimizer.result

    calls_before_probes = step_with(100).n_eval - 2  # one for each variable
    assert step_with(calls_before_probes).success


def test_a_weight_whose_gradient_is_zero_by_symmetry_is_still_a_variable():
    w = torch.tensor([[0.0, 3.0]], dtype=torch.float64, requires_grad=True)
    closure = closure_of(lambda: w[0, 0].cos() + w[0, 1].exp() - 3.3 * w[0, 1] + w[0, 1] ** 2)
    assert torchqn.LBFGS([w]).solve(closure).success
    assert w[0, 0].cos() < -0.999
