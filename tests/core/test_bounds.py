import math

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


def guarded(loss, lower, upper):
    def checked(x):
        assert ((x >= lower) & (x <= upper)).all()
        return loss(x)

    return checked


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
