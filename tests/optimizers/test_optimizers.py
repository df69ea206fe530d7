"""Convergence and the public interface."""

import dataclasses
import math
from functools import partial

import pytest
import torch
from sklearn.linear_model import LogisticRegression

import torchqn
from benchmarks.problems import learning
from tests.helpers import (
    OPTIMIZERS,
    assert_near,
    closure_of,
    convex,
    every_kind,
    every_optimizer,
    iterates,
    optimizers,
    parameter,
    require_dtype,
    rosenbrock,
    spd,
    vector,
)
from torchqn import Status


@pytest.fixture(scope="module")
def reference():
    fit = LogisticRegression(solver="newton-cholesky", tol=1e-14).fit(*learning.breast_cancer())
    return [*fit.coef_[0], *fit.intercept_]


@pytest.mark.parametrize(
    "make",
    [*OPTIMIZERS.values(), partial(torchqn.Greenstadt, weight="identity")],
    ids=[*OPTIMIZERS, "Greenstadt-identity"],
)
def test_logistic_regression_matches_scikit_learn(make, reference):
    model = learning.logistic()
    result = make(model.parameters).solve(closure_of(model.loss))
    assert result.success
    assert_near(result.x, reference, 1e-8)


@every_optimizer
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-10), (torch.float32, 1e-3)])
def test_rosenbrock_on_each_device(make, device, dtype, tolerance):
    require_dtype(dtype, device)
    x = torch.tensor([-1.2, 1], dtype=dtype, device=device, requires_grad=True)
    optimizer = make([x])
    assert optimizer.solve(closure_of(rosenbrock, x)).success
    assert_near(x, 1, tolerance)
    assert optimizer.inverse_hessian().device == optimizer.result.x.device == x.device


@every_optimizer
def test_no_tensor_is_made_on_the_default_device(make):
    x, loss = torch.zeros(130, dtype=torch.float64, requires_grad=True), convex(130, condition=5)
    with torch.device("meta"):
        optimizer = make([x], max_iter=5)
        optimizer.register_iteration_hook(lambda *_: None)
        optimizer.step(closure_of(loss, x))
        optimizer.load_state_dict(optimizer.state_dict())
        assert optimizer.solve(closure_of(loss, x)).success
        assert optimizer.inverse_hessian().device.type == "cpu"
    assert_near(x, 1, 1e-10)


@optimizers("BFGS", "SR1", "SSBroyden", "Newton", "LBFGS")
@pytest.mark.parametrize("search", ["backtracking", None])
def test_other_searches_converge(make, search):
    loss, x = (rosenbrock, parameter(-1.2, 1)) if search else (convex(2), parameter(0, 0))
    assert make([x], line_search_fn=search).solve(closure_of(loss, x), max_iter=500).success
    assert_near(x, 1, 1e-9)


@every_kind
def test_step_returns_the_first_loss_and_reports_the_last(make):
    x, losses = parameter(-1.2, 1), []
    optimizer = make([x], max_iter=3)
    assert optimizer.result is None

    def closure():
        losses.append(closure_of(rosenbrock, x)())
        return losses[-1]

    assert optimizer.step(closure) is losses[0]
    result = optimizer.result
    assert (result.status, result.success, result.n_iter) == (Status.MAX_ITER, False, 3)
    assert (result.n_eval, result.fun) == (len(losses), rosenbrock(x).item())
    assert torch.equal(result.x, x)
    assert torch.equal(result.grad, x.grad)
    shown = dict(optimizer.state[x])
    assert result.fun < shown.pop("prev_loss") < losses[0]
    assert shown == {"n_iter": 3, "func_evals": len(losses)}
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.fun = 0


def test_newton_gets_on_when_its_hessian_takes_all_of_max_eval():
    x = parameter(-1.2, 1)
    optimizer = torchqn.Newton([x], max_eval=4)
    for _ in range(60):
        optimizer.step(closure_of(rosenbrock, x))
    assert_near(x, 1, 1e-9)


@optimizers("BFGS", "SR1-trust", "LBFGS")
@pytest.mark.parametrize("cap", [2, 3, 7])
def test_max_eval_is_a_cap_and_a_loop_of_such_steps_converges(make, cap):
    x = parameter(-1.2, 1)
    optimizer, closure = make([x], max_eval=cap), closure_of(rosenbrock, x)
    optimizer.step(closure)
    assert (optimizer.result.status, optimizer.result.n_eval) == (Status.MAX_EVAL, cap)
    for _ in range(400):
        optimizer.step(closure)
    assert optimizer.result.success
    assert_near(x, 1, 1e-9)


def test_tolerances_mean_what_torch_s_do():
    loss, x0 = convex(20), torch.zeros(20, dtype=torch.float64)
    full = torchqn.minimize(loss, x0)
    by_gradient = torchqn.minimize(loss, x0, tolerance_grad=1e-3)
    by_change = torchqn.minimize(loss, x0, tolerance_change=1e-6)
    assert by_gradient.status is Status.GRADIENT_TOLERANCE
    assert by_gradient.grad.abs().max() <= 1e-3
    assert by_change.status is Status.CHANGE_TOLERANCE
    assert max(by_gradient.n_iter, by_change.n_iter) < full.n_iter


def test_gradient_digits_are_used_after_the_loss_has_none():
    loss = convex(10)
    result = torchqn.minimize(lambda x: loss(x) + 1e9, torch.zeros(10, dtype=torch.float64))
    assert result.success
    assert_near(result.x, 1, 1e-10)


@every_kind
def test_a_hook_sees_each_iteration_and_can_stop_the_run(make):
    x, seen = parameter(-1.2, 1), []
    optimizer = make([x])

    def hook(owner, iteration):
        assert (owner, iteration.loss) == (optimizer, rosenbrock(x).item())
        assert iteration.grad_norm == pytest.approx(x.grad.norm().item())
        seen.append(iteration.n_iter)
        return torch.tensor(len(seen)) == 4

    handle = optimizer.register_iteration_hook(hook)
    assert optimizer.solve(closure_of(rosenbrock, x)).status is Status.STOPPED
    handle.remove()
    assert optimizer.solve(closure_of(rosenbrock, x)).success
    assert seen == [1, 2, 3, 4]


@optimizers("BFGS", "SR1", "SR1-trust", "Newton", "LBFGS")
def test_inverse_hessian_is_a_copy_that_survives_convergence(make):
    matrix, x = spd(4, condition=10), parameter(3, 0, 2, -1)
    optimizer = make([x], c2=0.01)
    optimizer.solve(closure_of(lambda: (x - 0.3) @ matrix @ (x - 0.3) / 2 + 1))
    optimizer.inverse_hessian().zero_()
    assert_near(optimizer.inverse_hessian() @ matrix, torch.eye(4), 0.15)


@every_kind
@pytest.mark.parametrize("reset", [lambda o: o.reset(), lambda o: o.state.clear()])
def test_reset_forgets_the_curvature(make, reset):
    x = parameter(-1.2, 1)
    optimizer = make([x], max_iter=5)
    optimizer.step(closure_of(rosenbrock, x))
    reset(optimizer)
    assert_near(optimizer.inverse_hessian(), torch.eye(2), 0)
    fresh = iterates(make, rosenbrock, x.detach(), 5)
    optimizer.step(closure_of(rosenbrock, x))
    assert torch.equal(x, fresh[-1])


@optimizers("BFGS", "LBFGS")
def test_a_hook_may_reset(make):
    x = parameter(-1.2, 1)
    optimizer = make([x], max_iter=7)
    optimizer.register_iteration_hook(lambda o, iteration: iteration.n_iter == 4 and o.reset())
    optimizer.step(closure_of(rosenbrock, x))
    fourth = iterates(make, rosenbrock, vector(-1.2, 1), 4)[-1]
    assert torch.equal(x, iterates(make, rosenbrock, fourth, 3)[-1])


def test_progress_shows_a_bar(capsys):
    torchqn.minimize(rosenbrock, [-1.2, 1], progress=True)
    assert "loss=" in capsys.readouterr().err


class TestNewton:
    @pytest.mark.filterwarnings("ignore:Using backward")
    @pytest.mark.parametrize("keep", [{}, {"retain_graph": True}, {"create_graph": True}])
    def test_hessian_from_any_closure(self, keep):
        x, loss = parameter(0.3, -2, 0, 5), convex(4)
        expected = torch.autograd.functional.hessian(loss, x).inverse()

        def closure():
            value = loss(x)
            value.backward(**keep)
            return value

        optimizer = torchqn.Newton([x], max_iter=1)
        optimizer.step(closure)
        assert_near(optimizer.inverse_hessian(), expected, 1e-13 if keep else 1e-5)
        assert optimizer.result.n_eval == (2 if keep else 2 + 2 * 4)

    def test_converges_with_order_two(self):
        errors = iterates(torchqn.Newton, lambda x: (x.exp() - x).sum(), vector(1), 5).abs()
        assert math.log(errors[4] / errors[3]) / math.log(errors[3] / errors[2]) > 1.95

    @pytest.mark.parametrize(
        ("loss", "x0", "lowest"),
        [
            (lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [1, 0.01], 0),  # indefinite
            (lambda x: (x.sum() - 3) ** 2, [0.5, 0.1, 0], 0),  # singular
            (lambda x: x[0] ** 4 + 4 * x[0], [0.0], -3),  # zero
            (lambda x: x[0] * x[1] + (x**4).sum() / 4, [0.0, 0.1], -0.5),  # a zero diagonal
        ],
    )
    def test_safe_where_the_hessian_is_not_definite(self, loss, x0, lowest):
        result = torchqn.minimize(loss, x0, "newton")
        assert result.success
        assert result.fun == pytest.approx(lowest, abs=1e-14)
