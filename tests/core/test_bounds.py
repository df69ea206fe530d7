import math
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchqn
from benchmarks import bounds as benchmark
from benchmarks.problems import bounded
from tests.helpers import assert_near, closure_of, optimizers, parameter, rosenbrock, spd, vector
from torchqn.core.bounds import Box, box_for_rows
from torchqn.core.line_search import _direction_in_box
from torchqn.core.ranks import Ranks
from torchqn.core.ray import Ray


def guarded(loss, lower, upper):
    def checked(x):
        assert ((x >= lower) & (x <= upper)).all()
        return loss(x)

    return checked


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lbfgs", "bfgs", "sr1", "ssbroyden", "dfp"])
@given(seed=st.integers(0, 999), n=st.integers(1, 8))
def test_boxed_least_squares_matches_scipy(method, seed, n):
    torch.manual_seed(seed)
    matrix, (target, x0, lower) = spd(n, seed, 10), torch.randn(3, n, dtype=torch.float64) * 2
    upper = lower + torch.rand(n) * 3 + 1e-3
    lower[torch.rand(n) < 0.3] = -math.inf
    loss = guarded(lambda x: (matrix @ x - target).square().sum(), lower, upper)
    result = torchqn.minimize(loss, x0, method, bounds=(lower, upper))
    expected = scipy.optimize.lsq_linear(matrix, target, (lower, upper), "bvls", tol=1e-15).x
    assert result.success
    assert_near(result.x, expected, 1e-8)


@pytest.mark.parametrize("name", bounded.nnls_data())
def test_non_negative_least_squares_on_real_data(name):
    matrix, target = bounded.nnls_data()[name]
    loss = guarded(lambda x: (matrix @ x - target).square().sum(), 0, math.inf)
    result = torchqn.minimize(loss, matrix[0] * 0, "L-BFGS-B", bounds=(0, None))
    assert result.success
    assert result.fun == pytest.approx(scipy.optimize.nnls(matrix, target)[1] ** 2, rel=1e-10)


@pytest.mark.parametrize("search", ["strong_wolfe", "backtracking", None])
@pytest.mark.parametrize(
    "bounds",
    [
        (vector(-1, 2, -math.inf), vector(0.5, 2, math.inf)),
        (np.array([-1, 2, -np.inf]), np.array([0.5, 2, np.inf])),
        ([-1, 2, -math.inf], [0.5, 2, math.inf]),
        scipy.optimize.Bounds([-1, 2, -np.inf], [0.5, 2, np.inf]),
    ],
)
def test_a_start_outside_is_projected_and_equal_bounds_fix_a_variable(bounds, search):
    loss = guarded(lambda x: (x - 1).square().sum(), vector(-1, 2, -9e9), vector(0.5, 2, 9e9))
    options = {"bounds": bounds, "line_search_fn": search, "tolerance_grad": 1e-9}
    result = torchqn.minimize(loss, [-7, 0, 3], "lbfgs", **options)
    assert result.status is torchqn.Status.GRADIENT_TOLERANCE
    assert_near(result.x, [0.5, 2, 1], 1e-9)
    assert_near(result.grad, [-1, 2, 0], 1e-9)


@optimizers("LBFGS", "BFGS")
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_each_group_has_its_own_bounds_which_broadcast(make, dtype, device):
    a, b, c = (torch.zeros(2, 3, dtype=dtype, device=device, requires_grad=True) for _ in "abc")
    rows = torch.tensor([[0.1], [0.7]])
    groups = [{"params": a, "bounds": (None, rows)}, {"params": b}, {"params": c, "bounds": None}]
    optimizer = make(groups, bounds=(3.3, None))
    assert optimizer.solve(closure_of(lambda: (torch.cat([a, b, c]) - 2).square().sum())).success
    assert_near(a, rows.to(dtype).double(), 0)
    assert_near(b, torch.tensor(3.3).to(dtype).double(), 0)
    assert_near(c, 2, 0.02)


def test_bounds_may_be_edited_between_steps_and_need_no_default_device():
    x = parameter(-1.2, 1)
    with torch.device("meta"):
        optimizer = torchqn.LBFGS([x], bounds=(None, 0.5))
        tight = optimizer.solve(closure_of(rosenbrock, x))
        optimizer.param_groups[0]["bounds"] = (-5, 5)
        loose = optimizer.solve(closure_of(rosenbrock, x))
    assert_near(tight.x, [0.5, 0.25], 1e-10)
    assert_near(loose.x, 1, 1e-10)


def test_a_failed_start_is_not_left_projected():
    x = parameter(-3)
    with pytest.raises(ValueError, match="not finite"):
        torchqn.LBFGS([x], bounds=(0, 1)).step(closure_of(lambda: x.log().sum()))
    assert x.item() == -3


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ((1, 0), "no feasible point"),
        ((vector(0, 2), 1), "no feasible point"),
        ((math.nan, 1), "no feasible point"),
        (([0, None, 0], 1), "use None or an infinity"),
        ([(0, 1)] * 3, "3 pairs of bounds for 2 variables"),
        ((0, 1, 2), "must be a tuple"),
        ((vector(0, 0, 0), None), r"\(3,\) do not broadcast to a parameter of shape \(2,\)"),
        ((torch.zeros(2, 1), None), "do not broadcast"),
    ],
)
def test_bad_bounds(bounds, message):
    with pytest.raises(ValueError, match=message):
        torchqn.minimize(rosenbrock, [0, 0], "lbfgs", bounds=bounds)


@optimizers("Newton", "SR1-trust")
def test_methods_without_bounds_refuse(make):
    with pytest.raises(ValueError, match="Use LBFGS or BFGS"):
        make([parameter(0)], bounds=(0, 1))


def poisson(counts):
    return lambda x: (x - x.new_tensor(counts) * x.log()).sum()


def binomial(p):
    heads = p.new_tensor([4, 0, 1])
    return -(heads * p.log() + (4 - heads) * (1 - p).log()).sum()


def infinite_unless_positive(x):
    return poisson([0, 3])(x) if (x > 0).all() else x.sum() * 0 + math.inf


UNDEFINED_ON_THE_BOUND = {  # the loss, the start, the bounds and the minimum
    "0 log 0": (poisson([0, 3]), [1, 1], (0, None), [0, 3]),
    "upper": (lambda x: poisson([0, 3])(-x), [-1, -1], (None, 0), [0, -3]),
    "shifted": (lambda x: poisson([0, 3])(x - 5), [7, 7], (5, None), [5, 8]),
    "many": (poisson([0, 1, 0, 7, 2] * 20), [1] * 100, (0, None), [0, 1, 0, 7, 2] * 20),
    "both sides": (binomial, [0.5] * 3, (0, 1), [1, 0, 0.25]),
    "sqrt": (lambda x: x[0].sqrt() + (x[1] - 3) ** 2, [1, 1], (0, None), [0, 3]),
    "x log x": (lambda x: (x[1] - 0.5) ** 2 - x[0] * x[0].log(), [0.2, 0.1], (0, 0.9), [0, 0.5]),
    "guarded": (infinite_unless_positive, [1, 1], (0, None), [0, 3]),
    "repelling": (lambda x: (x - 0.2 * x.sqrt()).sum(), [1, 2], (0, None), [0.01, 0.01]),
    "entropy": (lambda x: (x * x.log()).sum(), [3, 2], (0, None), [1 / math.e] * 2),
}


@optimizers("LBFGS", "BFGS", "SR1")
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("name", UNDEFINED_ON_THE_BOUND)
def test_a_loss_that_is_undefined_on_its_bound(make, dtype, name):
    loss, x0, bounds, minimum = UNDEFINED_ON_THE_BOUND[name]
    x, eps = torch.tensor(x0, dtype=dtype, requires_grad=True), torch.finfo(dtype).eps
    optimizer, closure = make([x], bounds=bounds), closure_of(loss, x)
    result = optimizer.solve(closure)
    assert result.success
    assert math.isfinite(result.fun)
    assert_near(x, minimum, 10 * eps**0.5)
    for value, expected in zip(x.tolist(), minimum, strict=True):
        assert expected not in bounds or abs(value - expected) <= max(eps * expected, 1e-30)
    assert optimizer.solve(closure).n_eval == 1


def test_only_the_undefined_variable_stays_off_its_bound():
    result = torchqn.minimize(lambda x: x[0].sqrt() + x[1], [0.1, 0.1], "lbfgs", bounds=(0, None))
    assert 0 < result.x[0] < 1e-290
    assert result.x[1] == 0


def test_a_trial_is_not_repeated_beyond_the_budget():
    for budget in range(2, 6):
        options = {"bounds": (0, None), "max_eval": budget}
        assert torchqn.minimize(poisson([0, 3]), [0.1, 1], "lbfgs", **options).n_eval <= budget


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lbfgs", "bfgs"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@given(seed=st.integers(0, 999))
def test_an_ordinary_loss_ends_exactly_on_its_bounds(method, dtype, seed):
    torch.manual_seed(seed)
    matrix, (lower, minimum) = spd(6, seed).to(dtype), torch.randn(2, 6, dtype=dtype)
    lower[::2], lower[1::2] = minimum[::2], minimum[1::2] - 1
    push = torch.tensor([1, 0] * 3, dtype=dtype)

    def loss(x):
        return (x - minimum) @ matrix @ (x - minimum) + push @ (x - minimum)

    result = torchqn.minimize(loss, minimum + 3, method, bounds=(lower, None))
    assert torch.equal(result.x[::2], lower[::2])


@optimizers("LBFGS", "BFGS")
def test_a_pinned_step_is_the_minimum_of_the_model_on_the_bound(make):
    matrix, x = spd(3), parameter(1, 1, 1)
    lower = vector(0.5, -math.inf, -math.inf)
    optimizer = make([x], h0=matrix.inverse(), bounds=(lower, None))
    expected = -matrix[1:, 1:].inverse() @ matrix[1:, 0] * 0.5
    optimizer.solve(closure_of(lambda: x @ matrix @ x / 2), max_iter=1)
    assert x[0] == 0.5
    assert_near(x[1:], expected, 1e-12)


@pytest.mark.parametrize("name", ["HS2", "HS45", "penalty", "logistic"])
def test_no_more_evaluations_than_scipy(name):
    (problem,) = (problem for problem in bounded.classic() if problem.name == name)
    counts = benchmark._evaluations(problem)
    assert counts["ours 10"] <= counts["SciPy 10"]


@pytest.mark.parametrize("method", ["bfgs", "lbfgs"])
def test_pinned_steps_do_not_jam_short_of_the_minimum(method):
    found = torchqn.minimize(
        rosenbrock, [0, 0, 0], method, bounds=(0, 0.5), tolerance_relative=1e-14
    )
    assert found.x.tolist() == pytest.approx([0.5, 26 / 101, (26 / 101) ** 2], abs=1e-6)
    assert found.n_eval < 40


@pytest.mark.parametrize(
    ("loss", "minimum", "most_calls"),
    [
        pytest.param(lambda x: (50 * x - x.log()).sum(), 0.02, 32, id="infinite gradient"),
        pytest.param(
            lambda x: (50 * x - x.log()).sum() if (x > 0).all() else x.sum() * 0 + math.inf,
            0.02,
            60,
            id="no gradient",
        ),
    ],
)
def test_a_barrier_is_not_approached_to_the_last_digit(loss, minimum, most_calls):
    x = parameter(1, 2, dtype=torch.float32)
    result = torchqn.LBFGS([x], bounds=(0, None)).solve(closure_of(loss, x))
    assert_near(x, minimum, 1e-6)
    assert result.n_eval <= most_calls


def test_bounds_that_are_met_in_raw_units_cost_few_calls():
    matrix, target = bounded.nnls_data()["diabetes, raw units"]
    x = (matrix[0] * 0).requires_grad_()
    optimizer = torchqn.LBFGS([x], bounds=(0, None), history_size=10, max_eval=22)
    result = optimizer.solve(closure_of(lambda: (matrix @ x - target).square().sum()))
    assert result.fun == pytest.approx(scipy.optimize.nnls(matrix, target)[1] ** 2, rel=1e-7)


def test_the_inner_bound_beside_zero_leaves_room_for_a_steep_gradient():
    x = parameter(1, 1, dtype=torch.float32)
    optimizer = torchqn.LBFGS([x], bounds=(0, None))
    assert optimizer.solve(closure_of(lambda: x[0] ** 0.1 + (x[1] - 3) ** 2), 50).success
    assert x[0] < 1e-30
    assert_near(x[1], 3, 1e-3)


def test_a_variable_on_its_inner_bound_has_no_projected_gradient():
    options = {"bounds": (0, None), "tolerance_grad": 1e-6}
    result = torchqn.minimize(lambda x: x[0].sqrt() + (x[1] - 3) ** 2, [1, 1], "lbfgs", **options)
    assert result.status is torchqn.Status.GRADIENT_TOLERANCE
    assert_near(result.x, [0, 3], 1e-6)


def test_a_box_that_is_narrower_than_its_inner_bounds_is_not_left():
    upper = vector(1e-300, 9)
    box = box_for_rows(upper, (0, upper), rows=1)
    inside = box.step_inside(box.lower, box.lower == 0)
    assert ((inside >= 0) & (inside <= upper)).all()


def test_a_fixed_variable_is_not_free_even_without_a_gradient():
    x = vector(2, 2)
    box = box_for_rows(x, (vector(2, 0), vector(2, 9)), rows=1)
    assert box.free(x, 0 * x).tolist() == [[False, True]]


def test_a_bound_that_the_parameter_cannot_hold_is_still_active_in_the_next_step():
    x = parameter(0, dtype=torch.bfloat16)
    optimizer = torchqn.LBFGS([x], bounds=(None, 3.3))
    closure = closure_of(lambda: (x - 5).square().sum())
    assert optimizer.solve(closure).success
    again = optimizer.solve(closure)
    assert (again.success, again.n_iter, again.n_eval) == (True, 0, 1)


def test_no_large_system_is_solved_where_a_step_meets_many_bounds(monkeypatch):
    sizes = [0]
    solve = torch.linalg.solve_ex

    def recorded(matrix, right):
        sizes.append(len(matrix))
        return solve(matrix, right)

    monkeypatch.setattr(torch.linalg, "solve_ex", recorded)
    target = torch.linspace(-3, 3, 300, dtype=torch.float64)
    weights = torch.linspace(1, 5, 300, dtype=torch.float64)
    result = torchqn.minimize(
        lambda x: weights @ (x - target) ** 2, 0 * target, "lbfgs", bounds=(-1, 1)
    )
    assert_near(result.x, target.clamp(-1, 1), 1e-6)
    assert max(sizes) <= 32


def test_a_pair_that_is_scaled_to_the_curvature_at_its_end_saves_calls():
    (problem,) = (problem for problem in bounded.classic() if problem.name == "penalty")
    options = {"bounds": (problem.lower, problem.upper), "tolerance_grad": 1e-6}
    result = torchqn.minimize(problem.loss, problem.x0, "lbfgs", **options)
    assert result.success
    assert result.n_iter <= 14


def test_a_trial_past_the_corners_of_its_path_casts_no_doubt_on_the_closure():
    x = parameter(0, 0)
    optimizer = torchqn.LBFGS([x], h0=1.0, bounds=(None, vector(0.1, 0.5)))
    optimizer.solve(closure_of(lambda: 100 * (x[0] - x[1]) ** 2 - x.sum()), max_iter=1)
    assert optimizer.internals.state.misfit_record.misfits == 0


def positive_orthant(n):
    zeros = torch.zeros(n, dtype=torch.float64)
    return Box(*(side[0] for side in box_for_rows(zeros, (0, None), rows=1)))


def test_rounding_leaves_no_step_to_a_bound_just_short_of_it():
    box = positive_orthant(1)
    objective = SimpleNamespace(box=box, ranks=Ranks(), finfo=torch.finfo(torch.float64))
    for x, speed in torch.rand(100, 2, 1, dtype=torch.float64):
        d = -100 * speed
        ray = Ray(objective, SimpleNamespace(x=x), d, -1.0, math.inf, None, None)
        assert x + ray.first_corner * d <= 0
        assert x + 7 * box.clip_direction(x, d - 1, step=7) <= 0


@pytest.mark.parametrize("shift", [0, -5], ids=["definite", "indefinite"])
def test_a_pinned_direction_stays_in_the_box_and_leads_downhill(shift):
    box = positive_orthant(5)
    inverse = spd(5, condition=30) + shift * torch.eye(5)

    def coupling(indices):
        columns = inverse[:, indices]
        return SimpleNamespace(block=columns[indices], times=columns.mv)

    curvature = SimpleNamespace(space=SimpleNamespace(ranks=Ranks()), coupling=coupling)
    for x, gradient in torch.randn(200, 2, 5, dtype=torch.float64):
        x.clamp_(min=0)
        g = box.projected_gradient(x, gradient)
        d = -inverse @ g
        point = SimpleNamespace(x=x, g=g, grad=gradient)
        direction, slope = _direction_in_box(curvature, box, point, d, 1.0)
        assert (direction[x == 0] >= 0).all()
        assert slope < 0 or torch.equal(direction, box.feasible_part(x, gradient, d))


def test_sr1_pins_its_steps_too():
    calls = 0
    for seed in range(10):
        torch.manual_seed(seed)
        matrix = spd(6, seed, 1e2)
        target = matrix @ (2 * torch.randn(6, dtype=torch.float64))
        x = parameter(*[0] * 6)
        closure = closure_of(lambda x, a, b: (a @ x - b).square().sum(), x, matrix, target)
        calls += torchqn.SR1([x], bounds=(-1, 1), tolerance_grad=1e-5).solve(closure).n_eval
        assert_near(x, scipy.optimize.lsq_linear(matrix, target, (-1, 1), "bvls").x, 1e-4)
    assert calls <= 88
