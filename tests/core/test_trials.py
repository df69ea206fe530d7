"""Where a search makes its trials: the first of a run, the first of later searches, and no more."""

from statistics import median

import pytest
import torch

import torchqn
from tests.helpers import (
    assert_near,
    closure_of,
    convex,
    optimizers,
    parameter,
    rosenbrock,
    spd,
    vector,
)


def visits(make, loss, x0, max_iter=1, **options):
    """Return every point at which the loss is evaluated, of shape (calls, n)."""
    x = x0.clone().requires_grad_()
    visited = []

    def recorded():
        visited.append(x.detach().clone())
        return loss(x)

    make([x], **options).solve(closure_of(recorded), max_iter)
    return torch.stack(visited)


def step_sizes(optimizer, closure):
    """Return the step lengths that one `step` accepts."""
    sizes = []
    with optimizer.register_iteration_hook(lambda _, iteration: sizes.append(iteration.step_size)):
        optimizer.step(closure)
    return sizes


@pytest.mark.parametrize(
    ("loss", "options", "expected"),
    [
        pytest.param(lambda x: (x - 3) ** 2 - 9, {}, 1, id="a loss of zero"),
        pytest.param(lambda x: 1e6 * (x - 3) ** 2, {"h0": "identity"}, 1, id="H₀ = I"),
        pytest.param(lambda x: (x - 30) ** 2, {"bounds": (-1e6, 1e6)}, 30, id="a wide box"),
        pytest.param(lambda x: (x - 30) ** 2, {"bounds": (-20, 20)}, 20, id="a narrow box"),
        pytest.param(lambda x: (x - 30) ** 2 - 1e5, {"bounds": (-1e6, 1e6)}, 1, id="below zero"),
    ],
)
def test_the_first_trial_from_zero(loss, options, expected):
    visited = visits(torchqn.LBFGS, lambda x: loss(x).sum(), vector(0), **options)
    assert_near(visited[1], expected, 1e-9)


def test_the_first_trial_moves_variables_with_units_by_a_share_of_their_sizes():
    units = vector(1e-9, 1e-6, 1e-3)
    visited = visits(torchqn.LBFGS, lambda x: (x / units - 1).square().sum() + 1e3, 3 * units)
    shares = 1 - visited[1] / visited[0]
    assert ((shares > 0.1) & (shares <= 0.3)).all()


def test_a_variable_that_starts_at_zero_beside_units_is_not_held_there():
    units = vector(1e-9, 1e-6, 1e-3, 1, 1)
    x0 = units * vector(3, 3, 3, 3, 0)
    visited = visits(torchqn.LBFGS, lambda x: (x / units - 1).square().sum(), x0)
    assert visited[1, -1] > 0.1


def test_a_small_lr_limits_the_step_on_a_new_loss_after_full_steps_on_the_last():
    x = parameter(*[0] * 30)
    loss = convex(30)
    optimizer = torchqn.LBFGS([x], lr=0.01, max_iter=3)
    optimizer.step(closure_of(loss, x))
    assert max(step_sizes(optimizer, closure_of(loss, x))) > 0.1
    assert max(step_sizes(optimizer, closure_of(lambda: loss(x - 0.1)))) <= 0.01


@pytest.mark.parametrize(("search", "lr"), [("backtracking", 0.1), ("strong_wolfe", 0.9)])
def test_lr_is_the_step_unless_the_wolfe_search_finds_it_far_too_short(search, lr):
    x = parameter(*[0] * 10)
    optimizer = torchqn.LBFGS([x], lr=lr, line_search_fn=search, max_iter=6)
    sizes = step_sizes(optimizer, closure_of(convex(10, condition=3), x))
    assert sizes[-3:] == pytest.approx([lr] * 3)


@optimizers("LBFGS", "BFGS")
@pytest.mark.parametrize("options", [{"lr": 1e40}, {"h0": 1e300}], ids=["lr", "h0"])
def test_an_option_beyond_the_range_of_the_dtype_only_costs_trials(make, options):
    x = parameter(0, 0, dtype=torch.float32)
    result = make([x], **options).solve(closure_of(lambda: (x - 0.1).square().sum()))
    assert result.success
    assert_near(x, 0.1, 1e-6)


@optimizers("LBFGS", "BFGS")
def test_a_direction_that_overflows_does_not_reach_the_closure(make):
    visited = visits(make, lambda x: 1e3 * (x - 1).square().sum(), torch.zeros(2), h0=1e38)
    assert visited.isfinite().all()


def test_fixed_steps_need_no_loss():
    x = parameter(0, 0)

    def closure():
        (x - 1).square().sum().backward()
        return 1.0

    torchqn.LBFGS([x], line_search_fn=None, max_iter=5, tolerance_grad=1e-9).step(closure)
    assert_near(x, 1, 1e-9)


def test_a_search_ends_once_its_steps_no_longer_change_x():
    def with_wrong_sign(x):
        loss = (x - 1e9).square().sum()
        return 2 * loss.detach() - loss

    visited = visits(torchqn.LBFGS, with_wrong_sign, vector(1e9 + 1), max_eval=20)
    assert (visited == visited[0]).sum() <= 6


def test_a_tiny_variable_is_searched_below_the_rounding_of_a_large_one():
    x = parameter(1e9, 1e-9)
    optimizer = torchqn.LBFGS([x], h0=1e-17)
    result = optimizer.solve(closure_of(lambda: (x[0] - 1e9) ** 2 + (1e9 * x[1] - 2) ** 2), 1)
    assert result.fun < 1e-6
    assert result.n_eval <= 4


def test_a_search_that_max_eval_ends_takes_its_lowest_trial_without_another_call():
    def loss(x):
        return (-x).where(x < 2, 1e3 * (x - 2) - 2).sum()

    visited = visits(torchqn.LBFGS, loss, vector(0), max_eval=3)
    assert_near(visited[:, 0], [0, 1, 5], 1e-9)


@optimizers("BFGS", "DFP", "SR1")
def test_a_step_that_barely_changes_the_gradient_still_meets_the_secant_condition(make):
    matrix = spd(5, condition=10)
    x = parameter(*[0] * 5)
    optimizer = make([x], lr=1e-13, line_search_fn=None, h0=0.1)
    points = []
    optimizer.register_iteration_hook(lambda *_: points.append(torch.stack([x.detach(), x.grad])))
    optimizer.solve(closure_of(lambda: (x - 1) @ matrix @ (x - 1)), max_iter=3)
    s, y = points[-1] - points[-2]
    assert_near(optimizer.inverse_hessian() @ y, s, 1e-9 * s.norm())


def solve_from_seeds(make, loss, n, seeds, **options):
    """Return the results of converged runs from random starts."""
    results = []
    for seed in seeds:
        torch.manual_seed(seed)
        x = torch.randn(n, dtype=torch.float64).requires_grad_()
        results.append(make([x], **options).solve(closure_of(loss, x)))
    assert all(result.success for result in results)
    return results


def test_sr1_goes_the_other_way_where_its_direction_leads_uphill():
    results = solve_from_seeds(torchqn.SR1, rosenbrock, 4, range(8), tolerance_grad=1e-6)
    assert sum(result.n_eval for result in results) <= 520


def test_a_self_scaled_method_seldom_needs_a_second_trial():
    results = solve_from_seeds(torchqn.SSBroyden, rosenbrock, 10, range(4), tolerance_grad=1e-6)
    calls = sum(result.n_eval for result in results)
    iterations = sum(result.n_iter for result in results)
    assert calls <= 1.3 * iterations


def test_one_very_short_step_does_not_hold_back_a_self_scaled_method():
    options = {"h0": 1e8, "tolerance_grad": 1e-9}
    results = solve_from_seeds(torchqn.SSBroyden, convex(5, 1, 10), 5, range(3), **options)
    assert sum(result.n_eval for result in results) <= 128


def test_a_self_scaled_method_ends_with_full_steps():
    x = parameter(*[0] * 5)
    optimizer = torchqn.SSBroyden([x], h0=1.0, tolerance_grad=1e-11, max_iter=50)
    sizes = step_sizes(optimizer, closure_of(convex(5, condition=10), x))
    assert min(sizes) < 0.8
    assert sizes[-2:] == [1, 1]


def test_newton_keeps_a_step_length_that_has_had_to_grow():
    result = torchqn.minimize(lambda x: x[0] + x[1] ** 2, vector(1, 2), "newton", max_iter=20)
    assert result.status is torchqn.Status.UNBOUNDED


def with_rounding(loss, size):
    """Return the loss with a repeatable error of this size in its value, but not its gradient."""
    return lambda x: loss(x) + size * (1e12 * x.detach().double()).sin().mean().to(x)


def test_the_slopes_lead_on_through_the_rounding_of_terms_that_cancel():
    loss = with_rounding(convex(10), 1e-6)
    options = {"tolerance_grad": 1e-9, "max_eval": 300}
    results = solve_from_seeds(torchqn.LBFGS, lambda x: loss(x) + 1, 10, range(3), **options)
    for result in results:
        assert_near(result.x, 1, 1e-8)
    assert sum(result.n_eval for result in results) <= 180


def test_the_slopes_lead_on_through_the_rounding_of_half_precision():
    exact = convex(10)
    loss = with_rounding(exact, 1.0)
    left = []
    for seed in range(5):
        torch.manual_seed(seed)
        x = (10 * torch.randn(10)).requires_grad_()
        torchqn.LBFGS([x]).solve(closure_of(lambda x: loss(x) + 0 * x.bfloat16().sum(), x))
        left.append(exact(x).item())
    assert median(left) < 0.02
