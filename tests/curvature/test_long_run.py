"""The default `LBFGS` takes up self-scaling where that wins, and only there."""

import copy
import io
import math

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy

import torchqn
from benchmarks.counting import MemoryTracker
from tests.helpers import assert_near, closure_of
from torchqn.curvature.long_run import is_due_for_novelty_check, novelty

ITERATIONS = 320  # by which the smooth fit has taken it up


def smooth_fit(width=16, dtype=torch.float64, device="cpu", blank_inputs=0):
    """A network that can fit its data closely. Returns it, and its closure."""
    torch.manual_seed(0)
    layers = nn.Linear(1 + blank_inputs, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh()
    model = nn.Sequential(*layers, nn.Linear(width, 1)).to(device, dtype)
    x = torch.linspace(-1, 1, 64, dtype=dtype)[:, None]
    inputs = nn.functional.pad(x, (0, blank_inputs)).to(device)
    targets = (6 * x).sin().to(device)
    return model, closure_of(lambda: (model(inputs) - targets).square().mean())


def is_self_scaled(optimizer):
    return "self_scaled" in optimizer.state_dict()["state"][0]["curvature"]


def test_novelty_is_the_mean_share_that_gram_schmidt_leaves():
    vectors = torch.randn(12, 15, dtype=torch.float64) * torch.logspace(-5, 5, 12)[:, None]
    shares = torch.linalg.qr(vectors.T).R.diagonal().abs() / vectors.norm(dim=1)
    assert_near(torch.tensor(novelty(vectors @ vectors.T)), shares.log().mean().exp(), 1e-6)
    assert math.isnan(novelty(torch.zeros(3, 3)))


def test_reviews_grow_rarer():
    due = [count for count in range(2000) if is_due_for_novelty_check(count)]
    assert due == [100, 150, 200, 300, 400, 600, 800, 1200, 1600]


@pytest.mark.slow
def test_a_long_smooth_fit_ends_far_below_plain_l_bfgs_on_the_same_factors():
    losses = {}
    for h0 in ("auto", "kronecker"):
        model, closure = smooth_fit()
        optimizer = torchqn.LBFGS(model.parameters(), h0=h0)
        losses[h0] = optimizer.solve(closure, 800).fun
        assert is_self_scaled(optimizer) == (h0 == "auto")
    assert losses["auto"] < losses["kronecker"] / 5


def test_a_classifier_stays_with_l_bfgs():
    inputs, labels = pytest.importorskip("sklearn.datasets").load_digits(return_X_y=True)
    inputs = torch.tensor(inputs[:500] / 16, dtype=torch.float32)
    labels = torch.tensor(labels[:500])
    model = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))

    def loss():
        decay = sum(weight.square().sum() for weight in model.parameters())
        return cross_entropy(model(inputs), labels) + 1e-5 * decay

    optimizer = torchqn.LBFGS(model.parameters())
    optimizer.solve(closure_of(loss), 220)
    assert optimizer.internals.state.curvature.kronecker.count > 200  # three reviews
    assert not is_self_scaled(optimizer)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"h0": "scaled"}, {"line_search_fn": "backtracking"}, {"history_size": None}],
    ids=str,
)
def test_a_method_that_was_asked_for_is_kept(options):
    model, closure = smooth_fit()
    optimizer = torchqn.LBFGS(model.parameters(), **options)
    optimizer.solve(closure, ITERATIONS)
    assert not is_self_scaled(optimizer)


def self_scaled_run(**options):
    model, closure = smooth_fit(**options)
    optimizer = torchqn.LBFGS(model.parameters())
    for _ in range(ITERATIONS // 20):
        optimizer.step(closure)
    assert is_self_scaled(optimizer)
    return model, closure, optimizer


def resumed(model, optimizer):
    file = io.BytesIO()
    torch.save(optimizer.state_dict(), file)
    file.seek(0)
    twin, closure = smooth_fit()
    twin.load_state_dict(model.state_dict())
    loaded = torchqn.LBFGS(twin.parameters())
    loaded.load_state_dict(torch.load(file, weights_only=True))
    return closure, loaded


@pytest.mark.slow
def test_a_resumed_run_is_the_unbroken_one():
    model, closure, optimizer = self_scaled_run()
    twin_closure, loaded = resumed(model, optimizer)
    assert torch.equal(loaded.inverse_hessian(), optimizer.inverse_hessian())
    assert torch.equal(loaded.solve(twin_closure, 80).x, optimizer.solve(closure, 80).x)


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [{"history_size": 30}, {"form": "two_loop"}, {"h0": "scaled"}, {"bounds": (-50, 50)}],
    ids=str,
)
def test_options_that_change_later_lead_back_to_l_bfgs(change):
    _, closure, optimizer = self_scaled_run()
    before = optimizer.result.fun
    optimizer.param_groups[0].update(change)
    assert optimizer.solve(closure, 30).fun < before
    assert not is_self_scaled(optimizer)


@pytest.mark.slow
def test_weights_without_a_gradient_stay_and_pruned_ones_stay_zero():
    start = smooth_fit(blank_inputs=2)[0][0].weight[:, 1:]
    model, closure, optimizer = self_scaled_run(blank_inputs=2)
    assert torch.equal(model[0].weight[:, 1:], start)
    weight = model[2].weight
    kept = weight.abs() > weight.abs().median()
    weight.data.mul_(kept)
    weight.register_hook(kept.mul)
    optimizer.step(closure)
    assert not weight[~kept].any()


@pytest.mark.slow
def test_self_scaling_takes_no_more_memory_than_the_pairs():
    peaks = {}
    for h0 in ("auto", "kronecker"):
        model, closure = smooth_fit(width=150)
        optimizer = torchqn.LBFGS(model.parameters(), h0=h0)
        with MemoryTracker() as tracker:
            result = optimizer.solve(closure, ITERATIONS)
        assert result.status is torchqn.Status.MAX_ITER  # the test of a minimum needs more memory
        peaks[h0] = tracker.peak
        assert is_self_scaled(optimizer) == (h0 == "auto")
    assert peaks["auto"] <= peaks["kronecker"]


@pytest.mark.slow
def test_it_is_taken_up_on_the_device(device):
    _, _, optimizer = self_scaled_run(dtype=torch.float32, device=device)
    assert optimizer.result.fun < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("kind", [torchqn.LBFGS, torchqn.SSBroyden])
@pytest.mark.parametrize("in_steps", [False, True])
def test_a_far_larger_loss_is_fitted_as_well_as_by_a_new_optimizer(kind, in_steps):
    model, closure = smooth_fit()
    optimizer = kind(model.parameters())
    optimizer.solve(closure, 500)
    twin = copy.deepcopy(model)
    x = torch.linspace(-1, 1, 64, dtype=torch.float64)[:, None]

    def refit(model, optimizer):
        closure = closure_of(lambda: (model(x) - (7 * x).sin()).square().mean())
        for _ in range(5 * in_steps):
            optimizer.step(closure)
        result = optimizer.result if in_steps else optimizer.solve(closure, 100)
        return result.fun, result.x.abs().max()

    loss, largest_weight = refit(model, optimizer)
    fresh_loss, fresh_weight = refit(twin, kind(twin.parameters()))
    assert loss < 10 * fresh_loss
    assert largest_weight < 2 * fresh_weight


@pytest.mark.slow
@pytest.mark.parametrize("change", [{"h0": "kronecker"}, {"line_search_fn": "backtracking"}])
def test_options_that_rule_it_out_hold_when_they_are_set_later(change):
    model, closure = smooth_fit()
    optimizer = torchqn.LBFGS(model.parameters())
    before = optimizer.solve(closure, ITERATIONS).fun
    assert is_self_scaled(optimizer)
    optimizer.param_groups[0].update(change)
    assert optimizer.solve(closure, 10).fun < before
    assert not is_self_scaled(optimizer)
