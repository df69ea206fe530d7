"""Losses that break other optimizers."""

import math
import warnings
from itertools import product

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchqn
from tests.helpers import (
    ONE_OF_EACH_KIND,
    OPTIMIZERS,
    assert_near,
    closure_of,
    convex,
    every_kind,
    every_update,
    parameter,
    rosenbrock,
    vector,
)
from torchqn import Status

DTYPES = pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
SLOW_TO_DIVERGE = [OPTIMIZERS[name] for name in ("Greenstadt", "Newton", "LBFGS-float32")]


def solve(make, loss, *x0, dtype=torch.float64):
    x = parameter(*x0, dtype=dtype)
    return make([x]).solve(closure_of(loss, x), max_iter=800)


@every_update
@DTYPES
@pytest.mark.parametrize(
    ("loss", "x0", "minimum"),
    [
        pytest.param(lambda x: (50 * x - x.log()).sum(), [3], 0.02, id="nan"),
        pytest.param(lambda x: ((40 * x).exp() - 40 * x).sum(), [-30], 0, id="overflow"),
        pytest.param(lambda x: x.abs().sum(), [1.3], 0, id="kink"),
        pytest.param(lambda x: (x - 0.7).abs().sum(), [3.1, -2], 0.7, id="kinks"),
        pytest.param(lambda x: (x.cosh() - 1).sum(), [2, -1], 0, id="cancellation"),
        pytest.param(lambda x: (x**4).sum(), [1.5, -1], 0, id="singular"),
        pytest.param(lambda x: (x - 1).square().sum(), [1e12, -1e11], 1, id="far"),
    ],
)
def test_awkward_losses(make, dtype, loss, x0, minimum):
    result = solve(make, loss, *x0, dtype=dtype)
    assert result.success, result
    assert_near(result.x, minimum, 1e-9 if dtype == torch.float64 else 1e-4)


@every_update
@DTYPES
@pytest.mark.parametrize("scale", [1e-14, 1e14])
def test_the_scale_of_the_loss_does_not_matter(make, dtype, scale):
    result = solve(make, lambda x: scale * rosenbrock(x), -1.2, 1, dtype=dtype)
    assert result.success
    assert_near(result.x, 1, 1e-10 if dtype == torch.float64 else 1e-3)


@pytest.mark.slow
@every_update
def test_single_iterations_in_a_loop_converge_and_then_rest(make):
    x = parameter(-1.2, 1)
    optimizer = make([x], max_iter=1, tolerance_grad=0, tolerance_change=0)
    closure = closure_of(lambda: rosenbrock(x * 3) + 1)
    for _ in range(200):
        optimizer.step(closure)
    assert_near(x, 1 / 3, 1e-10)
    rest = x.detach().clone()
    for _ in range(2000 if make is torchqn.LBFGS else 20):
        optimizer.step(closure)
    assert (optimizer.result.success, optimizer.result.n_eval) == (True, 1)
    assert torch.equal(x, rest)


@every_kind
def test_a_start_at_the_minimum(make):
    result = solve(make, rosenbrock, 1, 1)
    assert (result.success, result.n_iter, result.n_eval) == (True, 0, 1)
    loss = convex(3)
    nearly = solve(make, lambda x: loss(x / 0.3) + 1, 0.1 + 0.2, 0.3, 0.3)
    assert nearly.success
    assert_near(nearly.x, 0.3, 1e-14)


@every_update
@DTYPES
@pytest.mark.parametrize(
    "loss",
    [
        pytest.param(lambda x: x.sum(), id="linear"),
        pytest.param(lambda x: -x @ x, id="concave"),
        pytest.param(lambda x: -x.exp().sum(), id="exponential"),
        pytest.param(lambda x: x[0] + x[1] ** 2, id="valley"),
        pytest.param(lambda x: -x.log().sum(), id="logarithmic"),
    ],
)
def test_a_loss_without_a_lower_bound(make, dtype, loss):
    result = solve(make, loss, 1, 2, dtype=dtype)
    # A method that cannot lengthen its steps fast enough is still on its way.
    on_its_way = make in SLOW_TO_DIVERGE and result.x.abs().max() > 1e15
    assert result.status is Status.UNBOUNDED or (on_its_way and not result.success), result
    assert result.x.isfinite().all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "name"),
    [
        *product(["negated", "shifted", "dropout"], ONE_OF_EACH_KIND),
        *product(["shifted", "dropout"], ["SSBroyden-reduced", "SR1"]),  # these allow some steps
    ],
)
@DTYPES
def test_a_failed_search_has_its_status_and_warns_once(name, dtype, fault):
    make = OPTIMIZERS[name]
    x = torch.linspace(2, 3, 12, dtype=dtype).requires_grad_()

    def closure():
        loss = (torch.dropout(x, 0.3, fault == "dropout") - 1).square().sum()
        loss.backward()
        x.grad = {"negated": -x.grad, "shifted": x.grad + 5}.get(fault, x.grad)
        return loss

    optimizer = make([x], max_iter=500, redraw="call" if fault == "dropout" else "auto")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(3):
            optimizer.step(closure)
            assert optimizer.result.status is Status.SEARCH_FAILED
    cause = "redraw='call'" if fault == "dropout" else "gradient belongs"
    assert [cause in str(warning.message) for warning in caught] == [True]
    assert x.isfinite().all()


@every_kind
@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
@pytest.mark.parametrize("fatal_call", [1, 2, 9, 10])
def test_an_exception_leaves_the_last_accepted_point(make, error, fatal_call):
    x, calls = parameter(-1.2, 1), iter(range(1, 10**6))
    optimizer, accepted = make([x]), [x.detach().clone()]
    optimizer.register_iteration_hook(lambda *_: accepted.append(x.detach().clone()))

    def closure():
        if next(calls) == fatal_call:
            raise error
        return closure_of(rosenbrock, x)()

    with pytest.raises(error):
        optimizer.step(closure)
    assert torch.equal(x, accepted[-1])
    assert optimizer.solve(closure).success
    assert_near(x, 1, 1e-10)


@every_kind
def test_ctrl_c_may_strike_before_the_closures_grad_mode_is_undone(make, monkeypatch):
    x, losses = parameter(-1.2, 1), []
    undo_grad_mode = torch.set_grad_enabled.__exit__

    def interrupt_after_second_call(*arguments):
        if len(losses) == 2:
            monkeypatch.undo()
            raise KeyboardInterrupt
        undo_grad_mode(*arguments)

    def closure():
        losses.append(closure_of(rosenbrock, x)())
        return losses[-1]

    monkeypatch.setattr(torch.set_grad_enabled, "__exit__", interrupt_after_second_call)
    with pytest.raises(KeyboardInterrupt):
        make([x]).step(closure)
    assert_near(x, vector(-1.2, 1), 0)


@every_kind
def test_the_loss_and_the_parameters_may_change_between_steps(make):
    x, loss = torch.zeros(5, dtype=torch.float64, requires_grad=True), convex(5)
    optimizer = make([x], max_iter=200)
    for centre in (0.0, 3.0, -2.0):
        optimizer.step(closure_of(lambda centre=centre: loss(x - centre)))
        assert_near(x, centre + 1, 1e-10)
    with torch.no_grad():
        x += vector(5, 0, 0, -1, 0)
    optimizer.step(closure_of(lambda: loss(x + 2)))
    assert_near(x, -1, 1e-10)


@every_kind
def test_no_pair_spans_two_batches(make):
    # Every batch has the Hessian 4, so only a pair that mixed two could teach anything else.
    x = parameter(0)
    optimizer = make([x], max_iter=1, redraw="call")
    for centre in torch.randn(10, dtype=torch.float64) * 10:
        optimizer.step(closure_of(lambda centre=centre: 2 * (x - centre).square().sum()))
        assert_near(optimizer.inverse_hessian(), 0.25, 1e-6)


@every_kind
def test_a_first_step_beyond_the_range_of_the_dtype(make):
    x = parameter(1e30, -1e30, dtype=torch.float32)

    def closure():
        x.grad = torch.full_like(x, 1e-30)
        return 1.0

    make([x]).solve(closure, max_iter=5)
    assert x.isfinite().all()


ANY_NUMBER = st.one_of(st.floats(), st.floats(-3, 3), st.sampled_from([0.0, 1e-40, 1e38, 6e4]))


@pytest.mark.slow
@every_update
@given(
    script=st.lists(st.tuples(ANY_NUMBER, ANY_NUMBER, ANY_NUMBER), min_size=1, max_size=12),
    dtype=st.sampled_from([torch.float64, torch.float32, torch.float16]),
    search=st.sampled_from([{}, {"line_search_fn": "backtracking"}, {"line_search_fn": None}]),
    falling=st.booleans(),
)
def test_whatever_a_closure_returns_the_step_ends_finite(make, script, dtype, search, falling):
    x, calls = parameter(1, -2, dtype=dtype), iter(range(5000))
    script = [(1.0, 1.0, -1.0), *script]

    def closure():
        call = next(calls)
        loss, *gradient = script[call % len(script)]
        x.grad = vector(*gradient).to(dtype)
        return loss - falling * call * abs(loss)

    optimizer = make([x], **search)
    result = optimizer.solve(closure, max_iter=8)
    assert x.isfinite().all()
    assert math.isfinite(result.fun)
    assert result.grad.isfinite().all()
