"""A new batch, or new points, for every step."""

from functools import partial
from statistics import median

import pytest
import torch

import torchqn
from benchmarks.problems.minibatch import TASKS, train
from tests.helpers import assert_near, closure_of, convex, parameter, spd


def outcomes(task, make, **options):
    return [train(TASKS[task], partial(make, **options), seed) for seed in range(3)]


@pytest.mark.slow
def test_batch_norm_survives_new_batches():
    runs = outcomes("digits, BatchNorm", torchqn.LBFGS)
    assert min(run.accuracy for run in runs) > 0.95


@pytest.mark.slow
def test_a_small_lr_is_as_good_as_torch_s():
    ours, theirs = (
        median(run.loss for run in outcomes("digits, ReLU", make, lr=0.01))
        for make in (torchqn.LBFGS, torch.optim.LBFGS)
    )
    assert ours <= theirs


@pytest.mark.parametrize(
    ("options", "shift", "limited"),
    [({}, 0.1, True), ({}, 0.0, False), ({"line_search_fn": "strong_wolfe"}, 0.1, False)],
)
def test_a_small_lr_limits_the_step_only_on_a_new_loss_and_with_no_search_named(
    options, shift, limited
):
    x, sizes = parameter(*[0] * 30), []
    optimizer = torchqn.LBFGS([x], lr=0.01, max_iter=3, **options)
    optimizer.step(closure_of(convex(30), x))
    optimizer.register_iteration_hook(lambda _, iteration: sizes.append(iteration.step_size))
    optimizer.step(closure_of(lambda: convex(30)(x - shift)))
    assert (max(sizes) <= 0.01) == limited


def test_curvature_that_still_holds_is_kept():
    def second_step(keep):
        x, loss = parameter(*[0] * 20), convex(20, condition=1e3)
        optimizer = torchqn.LBFGS([x], max_iter=60)
        optimizer.step(closure_of(lambda: loss(x) + 1))
        if not keep:
            optimizer.reset()
        optimizer.param_groups[0]["max_iter"] = 5
        optimizer.step(closure_of(lambda: loss(x - 0.01) + 1))
        return optimizer.result.fun - 1

    assert second_step(keep=True) < second_step(keep=False) / 100


@pytest.mark.parametrize("make", [torchqn.LBFGS, torchqn.BFGS, torchqn.SSBroyden])
def test_curvature_from_a_flat_loss_sends_no_trial_far_out(make):
    x, visited = parameter(0, 0), []
    optimizer = make([x], max_iter=3)

    def loss(weight, centre):
        visited.append(x.detach().clone())
        return weight * (x - centre).cosh().sum()

    optimizer.step(closure_of(loss, 1e-6, 1))
    optimizer.step(closure_of(loss, 1, 2))
    assert_near(torch.stack(visited), 1, 5)


@pytest.mark.slow
def test_the_factors_of_h0_gain_on_new_batches_too():
    auto, scaled = (outcomes("digits, ReLU", torchqn.LBFGS, h0=h0) for h0 in ("auto", "scaled"))
    assert max(run.loss for run in auto) < min(run.loss for run in scaled) / 10


def test_steps_that_lr_cuts_short_take_up_no_factors():
    make, task = partial(torchqn.LBFGS, lr=0.01), TASKS["raw digits, linear"]
    assert train(task, make, 0) == train(task, partial(make, h0="scaled"), 0)


@pytest.mark.slow
def test_a_batch_that_is_already_fitted_sends_no_small_lr_far_out():
    torch.manual_seed(0)
    model, inputs = torch.nn.Linear(6, 3), torch.randn(200, 6)
    labels = inputs[:, :3].argmax(dim=1)
    optimizer = torchqn.LBFGS(model.parameters(), lr=0.1, max_iter=60)

    def loss(rows):
        return torch.nn.functional.cross_entropy(model(inputs[rows]), labels[rows])

    optimizer.step(closure_of(loss, slice(None)))
    first = optimizer.result.x
    for rows in torch.arange(200).split(4):
        optimizer.step(closure_of(loss, rows))
    assert optimizer.internals.state.counts.n_restarts == 0
    assert (optimizer.result.x - first).abs().max() < first.abs().max()


def test_pairs_from_a_flat_loss_send_no_later_trial_far_out():
    matrix = spd(8, condition=10)
    x = parameter(*[0] * 8)
    optimizer = torchqn.LBFGS([x], max_iter=12)
    visited = []

    def loss(weight, centre):
        visited.append(x.detach().clone())
        return weight * (x - centre) @ matrix @ (x - centre)

    optimizer.step(closure_of(loss, 1e-6, torch.randn(8)))
    optimizer.step(closure_of(loss, 1, torch.randn(8)))
    assert_near(torch.stack(visited), 0, 20)


def test_a_network_keeps_its_self_scaled_curvature_when_the_loss_hardly_changes():
    def gradient_left(keep):
        torch.manual_seed(0)
        layers = torch.nn.Linear(1, 4), torch.nn.Tanh(), torch.nn.Linear(4, 1)
        model = torch.nn.Sequential(*layers).double()
        inputs = torch.linspace(-2, 2, 30, dtype=torch.float64)[:, None]

        def loss(amplitude):
            decay = sum(weight.square().sum() for weight in model.parameters())
            return (model(inputs) - amplitude * (2 * inputs).sin()).square().mean() + decay / 100

        optimizer = torchqn.SSBroyden(model.parameters(), h0="scaled", redraw="call")
        optimizer.solve(closure_of(loss, 1), max_iter=100)
        if not keep:
            optimizer.reset()
        return optimizer.solve(closure_of(loss, 1.001), max_iter=6).grad.norm()

    assert gradient_left(keep=True) < gradient_left(keep=False) / 3
