import math

import numpy as np
import pytest
import torch

import torchqn
from tests.helpers import assert_near, rosenbrock, vector

NAMES = "BFGS dfp Sr1 BroydenClass greenstadt SSBFGS ssbroyden Newton lbfgs L-BFGS-B l-bfgs"


@pytest.mark.parametrize("method", NAMES.split())
def test_every_method_by_any_spelling(method):
    x0 = vector(-1.2, 1)
    result = torchqn.minimize(rosenbrock, x0, method=method)
    assert result.success
    assert_near(result.x, 1, 1e-10)
    assert torch.equal(x0, vector(-1.2, 1))


@pytest.mark.parametrize(
    ("x0", "dtype"),
    [
        (3, torch.float64),
        ([[1, 2], [3, 4]], torch.float64),
        (np.arange(6.0).reshape(2, 3)[::-1], torch.float64),
        (np.ones(2, dtype=np.float32), torch.float32),
        (torch.ones(2, 1, 3, requires_grad=True) * 2, torch.float32),
        (torch.arange(3), torch.float64),
        (1 + 2j, torch.complex128),
    ],
)
def test_any_kind_of_start(x0, dtype):
    result = torchqn.minimize(lambda x, c: (x - c).abs().square().sum(), x0, args=0.5)
    shape = x0.shape if torch.is_tensor(x0) else np.shape(x0)
    assert (result.x.shape, result.grad.shape, result.x.dtype) == (shape, shape, dtype)
    assert not result.x.requires_grad
    assert_near(result.x, 0.5, 1e-6)


def test_other_tensors_keep_their_gradients_and_no_grad_is_no_obstacle():
    centre = vector(2, 3).requires_grad_()
    with torch.no_grad():
        result = torchqn.minimize(lambda x: (x - centre).square().sum(), [0, 0])
    assert_near(result.x, centre, 1e-12)
    assert centre.grad is None


@pytest.mark.parametrize("stop", [lambda: np.True_, iter(()).__next__])
def test_a_callback_gets_copies_and_can_stop(stop):
    seen = []

    def callback(x):
        seen.append(x)
        return stop() if len(seen) == 3 else len(seen)

    result = torchqn.minimize(rosenbrock, [-1.2, 1], callback=callback)
    assert (result.status, result.n_iter) == (torchqn.Status.STOPPED, 3)
    assert rosenbrock(seen[0]) > rosenbrock(seen[1]) > rosenbrock(seen[2]) == result.fun


def test_secant_converges_with_the_golden_order():
    seen = []
    torchqn.minimize(lambda x: x.exp() - x, 1.7, "secant", callback=seen.append)
    a, b, c = [abs(float(x)) for x in seen if abs(x) > 1e-14][-3:]
    assert math.log(c / b) / math.log(b / a) == pytest.approx(1.618, abs=0.08)


@pytest.mark.parametrize(
    ("fun", "x0", "options", "message"),
    [
        (rosenbrock, [0, 0], {"method": "nelder-mead"}, "Unknown method.*'bfgs'"),
        (rosenbrock, [0, 0], {"method": "secant"}, "one real variable"),
        (rosenbrock, [0, 0], {"max_iters": 3}, "Did you mean 'max_iter'"),
        (rosenbrock, [], {}, "x0 is empty"),
        (rosenbrock, "abc", {}, "x0 must be"),
        (rosenbrock, [math.nan, 0], {}, "parameter is not finite"),
        (lambda x: x**2, [1, 2], {}, "must be a scalar"),
        (lambda x: rosenbrock(x.detach()).item(), [1, 2], {}, "by torch operations, got float"),
    ],
)
def test_bad_input(fun, x0, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        torchqn.minimize(fun, x0, **options)


HIDING = {
    "math": lambda v: math.exp(v.item()),
    "a new tensor": lambda v: torch.tensor([v.item()]).exp()[0],
    "detach": lambda v: v.detach().exp(),
}


@pytest.mark.parametrize("exp", HIDING.values(), ids=HIDING)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("options", [{}, {"bounds": (0, None)}, {"maximize": True}], ids=str)
def test_a_variable_that_autograd_does_not_see_is_no_success(exp, dtype, options):
    def loss(p):
        return ((p[0] - 1e3) ** 2 + (exp(p[1]) - 3) ** 2) * (-1 if "maximize" in options else 1)

    result = torchqn.minimize(loss, torch.zeros(2, dtype=dtype), **options)
    assert not result.success
    assert "torch operations" in result.message


def test_in_a_batch_only_the_rows_with_a_hidden_slope_fail():
    def losses(p, target):
        return (p[:, 0] - 1) ** 2 + (p[:, 1].detach() - target) ** 2

    result = torchqn.minimize_batch(
        losses, torch.zeros(3, 2), batch_args=torch.tensor([2.0, 0, -2])
    )
    assert result.success.tolist() == [False, True, False]


def test_a_variable_without_effect_or_at_its_best_is_a_success():
    result = torchqn.minimize(lambda p: (p[0] - 1) ** 2 + p[1] ** 2 + p[2].relu() + 5, [0.0] * 4)
    assert result.success


@pytest.mark.filterwarnings("ignore:Converting a tensor")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("hidden", [math.exp, lambda x: x.detach().exp()])
def test_a_term_that_autograd_does_not_see_is_no_success(dtype, hidden):
    start = torch.tensor([3.0], dtype=dtype)
    found = torchqn.minimize(lambda x: (x[0] - 1) ** 2 + hidden(x[0]), start)
    assert not found.success


def test_a_wrong_jac_is_checked_only_once():
    points = []

    def loss(x):
        points.append(tuple(x.tolist()))
        return ((x - 1) ** 2).sum()

    result = torchqn.minimize(
        loss,
        vector(3, 2),
        jac=lambda x: -2 * (x - 1),
        constraints=torchqn.Constraint(torch.sum, upper=10),
    )
    assert "Check any jac" in result.message
    assert result.n_eval == len(points)
    assert len(set(points[-12:])) > 6  # a check takes six calls


@pytest.mark.filterwarnings("error::UserWarning")
def test_an_inner_optimizer_that_overrides_the_method_is_announced():
    def solve(method):
        budget = torchqn.Constraint(torch.sum, upper=2)
        return torchqn.minimize(
            lambda x: ((x - vector(1, 2)) ** 2).sum(),
            vector(0, 0),
            method,
            constraints=budget,
            inner=torchqn.LBFGS,
        )

    with pytest.warns(UserWarning, match="method='bfgs' has no effect"):
        overridden = solve("bfgs")
    assert_near(overridden.x, [0.5, 1.5], 1e-7)
    assert torch.equal(overridden.x, solve(None).x)
    assert torch.equal(overridden.x, solve("lbfgs").x)
