import math

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchqn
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
        ([(0, 1), (2, 3)], "cannot be told apart"),
        (((0, None), (0, None)), "cannot be told apart"),
        ([np.array([0, 1]), np.array([2, 3])], "cannot be told apart"),
        (np.array([[0, 1], [2, 3]]), "must be a tuple"),
        ([(0, 1)] * 3, "must be a tuple"),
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
