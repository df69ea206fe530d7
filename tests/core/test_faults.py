"""Closures whose losses do not follow their gradients: each cause is named, with its cure."""

import itertools
import random
import warnings

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.functional import mse_loss

import torchqn
from tests.helpers import assert_near, closure_of, optimizers, parameter, rosenbrock
from torchqn.core import faults

TORCH_TOLERANCES = {"tolerance_grad": 1e-7, "tolerance_change": 1e-9}
with_and_without_tolerances = pytest.mark.parametrize("tolerances", [{}, TORCH_TOLERANCES])


def network():
    inputs = torch.randn(256, 4)
    targets = torch.sin(inputs @ torch.randn(4, 1) / 2) + torch.randn(256, 1) / 10
    return nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 1)), inputs, targets


def steps(optimizer, closure, count):
    """Return the results of so many steps, and the messages of all the warnings."""
    results = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(count):
            optimizer.step(closure)
            results.append(optimizer.result)
    return results, [str(warning.message) for warning in caught]


def _by_numpy():
    generator = np.random.default_rng(0)
    return lambda: torch.from_numpy(generator.integers(256, size=32))


def _by_python():
    generator = random.Random(0)
    return lambda: generator.sample(range(256), 32)


def _by_own_generator():
    generator = torch.Generator().manual_seed(0)
    return lambda: torch.randint(256, (32,), generator=generator, device="cpu")


def _by_next_batch():
    batches = itertools.cycle(torch.arange(256).split(32))
    return lambda: next(batches)


@pytest.mark.parametrize("source", [_by_numpy, _by_python, _by_own_generator, _by_next_batch])
@pytest.mark.parametrize("options", [{}, TORCH_TOLERANCES, {"max_iter": 4, "max_eval": 5}])
def test_randomness_that_cannot_be_replayed_warns_once_and_never_succeeds(source, options):
    (model, inputs, targets), draw = network(), source()
    closure = closure_of(lambda: mse_loss(model(inputs[rows := draw()]), targets[rows]))
    results, messages = steps(torchqn.LBFGS(model.parameters(), **options), closure, 15)
    assert len(messages) == 1
    assert messages[0].startswith("LBFGS: The closure is random in a way that cannot be replayed")
    assert "before step()" in messages[0]
    assert not any(result.success for result in results)


@optimizers("LBFGS", "BFGS", "SR1-trust")
@pytest.mark.parametrize("seed", range(3))
def test_solve_names_that_cause_too(make, seed):
    torch.manual_seed(seed)
    (model, inputs, targets), draw = network(), _by_numpy()
    closure = closure_of(lambda: mse_loss(model(inputs[rows := draw()]), targets[rows]))
    with pytest.warns(RuntimeWarning, match="cannot be replayed"):
        result = make(model.parameters(), **TORCH_TOLERANCES).solve(closure)
    assert result.status is torchqn.Status.SEARCH_FAILED
    assert "cannot be replayed" in result.message


@pytest.mark.parametrize("returned", ["last", "last, before the mean", "sum"])
def test_a_closure_that_returns_its_last_micro_batch_is_told_so(returned):
    model, inputs, targets = network()

    def closure():
        total = 0
        for x, y in zip(inputs.split(64), targets.split(64), strict=True):
            loss = mse_loss(model(x), y)
            (loss / 4).backward()
            total += loss.item() / 4
        return {"last": loss / 4, "last, before the mean": loss, "sum": total}[returned]

    _, messages = steps(torchqn.LBFGS(model.parameters()), closure, 8)
    assert len(messages) == (returned != "sum")
    assert all("only its last micro-batch's loss" in message for message in messages)


def under_autocast(model, inputs, targets, dtype):
    def loss():
        with torch.autocast(inputs.device.type, dtype):
            return mse_loss(model(inputs), targets)

    return closure_of(loss)


@with_and_without_tolerances
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@optimizers("LBFGS", "BFGS")
def test_autocast_ends_at_its_noise_and_says_what_to_turn_off(make, dtype, tolerances):
    inputs = torch.randn(256, 6)
    targets = inputs @ torch.randn(6, 1) + torch.randn(256, 1) / 10
    model = nn.Linear(6, 1, bias=False)
    optimizer = make(model.parameters(), **tolerances)
    results, messages = steps(optimizer, under_autocast(model, inputs, targets, dtype), 10)
    best = torch.linalg.lstsq(inputs, targets).solution.T
    assert_near(model.weight, best, 3 * torch.finfo(dtype).eps)
    assert not any(result.success for result in results)
    assert results[-1].status is torchqn.Status.NOISE_LIMIT
    assert results[-1].n_eval == 1
    assert sum(result.n_eval for result in results) < 160  # 55 to 125, as roundings fall
    assert len(messages) == 1
    assert "turn autocast off" in messages[0]

    assert optimizer.solve(closure_of(lambda: mse_loss(model(inputs), targets))).success
    assert_near(model.weight, best, 1e-4)


@pytest.mark.slow
def test_a_network_under_autocast_gets_further_than_with_torch_in_no_more_calls():
    ends = []
    for make in (torchqn.LBFGS, torch.optim.LBFGS):
        torch.manual_seed(0)
        model, inputs, targets = network()
        optimizer = make(model.parameters(), line_search_fn="strong_wolfe")
        closure = under_autocast(model, inputs, targets, torch.bfloat16)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for _ in range(40):
                optimizer.step(lambda: (model.zero_grad(), closure())[1])  # noqa: B023
        calls = optimizer.state[model[0].weight]["func_evals"]
        ends.append((mse_loss(model(inputs), targets).item(), calls))
    (loss, calls), (torch_loss, torch_calls) = ends
    assert loss < torch_loss
    assert calls < torch_calls


def test_a_tolerance_that_is_wider_than_the_rounding_is_still_met():
    model, inputs, targets = network()
    optimizer = torchqn.LBFGS(model.parameters(), tolerance_relative=0.05)
    assert optimizer.solve(under_autocast(model, inputs, targets, torch.bfloat16)).success


def test_a_gradient_that_float16_rounds_to_zero_is_no_minimum():
    model, inputs, targets = network()

    def loss():
        with torch.autocast(inputs.device.type, torch.float16):
            return 1e-9 * mse_loss(model(inputs), targets)

    result = torchqn.LBFGS(model.parameters()).solve(closure_of(loss))
    assert result.status is torchqn.Status.NOISE_LIMIT


def _as_tf32(values):
    """Keep ten bits of each number, and pass the gradient straight through."""
    rounded = (values.detach().view(torch.int32) + 0x1000 & -0x2000).view(torch.float32)
    return values + (rounded - values.detach())


@with_and_without_tolerances
@pytest.mark.parametrize(
    ("name", "shape", "cure"),
    [("conv2d", (1, 3, 2, 2), "cudnn.allow_tf32 = False"), ("mm", (12, 1), "matmul_precision")],
)
def test_tf32_is_named_by_the_operation_that_it_rounds(name, shape, cure, tolerances, monkeypatch):
    """The operation is replaced by one that rounds its factors, as a GPU's does."""
    owner = faults.functional if name == "conv2d" else torch
    exact = getattr(owner, name)
    inputs = torch.randn(40, 3, 2, 2) if name == "conv2d" else torch.randn(40, 12)
    targets = exact(inputs, torch.randn(shape)).flatten() + torch.randn(40) / 100
    monkeypatch.setattr(owner, name, lambda *factors: exact(*map(_as_tf32, factors)))
    weight = torch.zeros(shape, requires_grad=True)
    closure = closure_of(lambda: mse_loss(getattr(owner, name)(inputs, weight).flatten(), targets))
    result = torchqn.LBFGS([weight], **tolerances).solve(closure)
    assert result.status is torchqn.Status.NOISE_LIMIT
    assert cure in result.message
    assert result.fun < 2e-4
    assert result.n_eval < 150  # chance in the rounding gives anything from 40 to 120


@pytest.mark.parametrize("multiply", [faults._convolve, faults._recur, torch.mm])
def test_operations_in_full_precision_are_not_blamed(multiply):
    assert not faults._rounds(multiply, torch.device("cpu"))


def _fit_under_autocast(inputs, targets, dtype, loss_dtype):
    model = nn.Linear(inputs.shape[1], 1, bias=False)

    def closure():
        with torch.autocast("cpu", dtype):
            outputs = model(inputs)
        loss = (outputs.to(loss_dtype) - targets.to(loss_dtype)).square().mean()
        loss.backward()
        return loss

    return torchqn.LBFGS(model.parameters()).solve(closure)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("dtype", "loss_dtype", "unit"),
    [
        (torch.bfloat16, torch.bfloat16, 1),
        (torch.float16, torch.float16, 1e-5),
        (torch.float16, torch.float32, 1e-5),
    ],
)
def test_a_rounded_loss_or_an_underflowing_gradient_proves_nothing(dtype, loss_dtype, unit, seed):
    torch.manual_seed(seed)
    inputs = torch.randn(200, 6) + torch.tensor([30.0, 0, 0, 0, 0, 0])
    targets = inputs[:, 1:2] + torch.randn(200, 1)
    result = _fit_under_autocast(unit * inputs, unit * targets, dtype, loss_dtype)
    assert result.status is torchqn.Status.NOISE_LIMIT


def test_a_disabled_autocast_around_a_run_does_not_keep_stale_weights():
    inputs = torch.randn(200, 6)
    with torch.autocast("cpu", enabled=False):
        result = _fit_under_autocast(inputs, 2 * inputs[:, :1], torch.bfloat16, torch.float32)
    assert result.fun < 1e-3


@pytest.mark.parametrize("seed", range(2))
def test_a_random_gradient_that_meets_a_loose_tolerance_by_chance_is_no_success(seed):
    torch.manual_seed(seed)
    (model, inputs, targets), draw = network(), _by_numpy()
    closure = closure_of(lambda: mse_loss(model(inputs[rows := draw()]), targets[rows]))
    results, _ = steps(torchqn.LBFGS(model.parameters(), tolerance_grad=0.1), closure, 15)
    assert not any(result.success for result in results)


@pytest.mark.parametrize("seed", [9, 10, 19])
def test_nor_is_a_random_loss_that_repeats_itself_by_chance(seed):
    torch.manual_seed(seed)
    (model, inputs, targets), draw = network(), _by_numpy()
    closure = closure_of(lambda: mse_loss(model(inputs[rows := draw()]), targets[rows]))
    with pytest.warns(RuntimeWarning, match="cannot be replayed"):
        assert not torchqn.LBFGS(model.parameters(), tolerance_change=1e-2).solve(closure).success


def test_no_search_is_made_for_a_gain_far_below_the_noise_of_autocast():
    calls = 0
    for seed in range(4):
        torch.manual_seed(seed)
        inputs = torch.randn(256, 6)
        targets = inputs @ torch.randn(6, 1) + torch.randn(256, 1) / 10
        model = nn.Linear(6, 1)
        closure = under_autocast(model, inputs, targets, torch.bfloat16)
        calls += torchqn.LBFGS(model.parameters()).solve(closure).n_eval
        assert_near(model.weight, torch.linalg.lstsq(inputs, targets).solution.T, 0.05)
    assert calls <= 260


def test_a_fixed_step_from_a_minimum_may_rise_by_a_rounding():
    torch.manual_seed(0)
    matrix, solution = torch.randn(20, 4), torch.randn(4)
    target = (matrix.double() @ solution.double()).float()
    x = solution.clone().requires_grad_()
    optimizer = torchqn.LBFGS([x], line_search_fn=None, tolerance_change=1e-9)
    assert optimizer.solve(closure_of(lambda: (matrix @ x - target).square().sum())).success
    assert_near(x, solution, 1e-4)


@pytest.mark.filterwarnings("ignore:LBFGS")
def test_backtracking_does_not_follow_a_gradient_that_lacks_a_term_to_its_zero():
    torch.manual_seed(2)
    matrix = torch.randn(20, 5)
    target = matrix @ torch.randn(5)
    x = torch.zeros(5, requires_grad=True)
    closure = closure_of(lambda: (matrix @ x - target).square().sum() + x.detach().square().sum())
    assert not torchqn.LBFGS([x], line_search_fn="backtracking").solve(closure, 150).success


@pytest.mark.parametrize("seed", [0, 7, 8, 12])
@pytest.mark.parametrize("noise", [0.03, 1])
def test_a_random_loss_that_meets_a_tolerance_before_any_misfit_is_no_success(noise, seed):
    generator = np.random.default_rng(seed)
    x = parameter(-1.2, 1)
    closure = closure_of(lambda: rosenbrock(x) + noise * generator.normal())
    with pytest.warns(RuntimeWarning, match="cannot be replayed"):
        assert not torchqn.LBFGS([x], tolerance_change=1e-2).solve(closure).success
