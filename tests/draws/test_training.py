"""Training on a loss that is a random draw, judged by known minima and by held-out data."""

import itertools
import math
from functools import partial

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss
from torch.utils.checkpoint import checkpoint

import torchqn
from tests.helpers import assert_near, closure_of, convex, every_kind, optimizers, parameter

NOISE_LIMIT = torchqn.Status.NOISE_LIMIT


def go_through(optimizer, loss, samples, batch_size, epochs=1):
    """The ordinary loop. Returns the status of each step."""
    statuses = []
    for _ in range(epochs):
        for rows in torch.randperm(samples).split(batch_size):
            optimizer.step(closure_of(loss, rows))
            statuses.append(optimizer.result.status)
    return statuses


def regression(samples=4000, columns=6):
    inputs = torch.randn(samples, columns)
    return inputs, inputs @ torch.randn(columns) + torch.randn(samples)


@every_kind
def test_batches_lead_to_the_least_squares_solution_and_prove_nothing(make):
    inputs, targets = regression()
    x = torch.zeros(6, requires_grad=True)
    statuses = go_through(
        make([x]), lambda rows: mse_loss(inputs[rows] @ x, targets[rows]), 4000, 16
    )
    # One batch's own solution is off by about 0.3 in each entry.
    assert_near(x, torch.linalg.lstsq(inputs, targets).solution, 0.1)
    assert not any(status.success for status in statuses[2:])


def test_noisy_labels_are_not_overfitted():
    inputs = torch.randn(8000, 10)
    labels = inputs[:, :5].argmax(dim=1).where(torch.rand(8000) > 0.2, torch.randint(5, (8000,)))
    model = nn.Sequential(nn.Linear(10, 32), nn.ReLU(), nn.Linear(32, 5))

    def loss(rows):
        return cross_entropy(model(inputs[rows]), labels[rows])

    go_through(torchqn.LBFGS(model.parameters()), loss, 6400, 32)
    assert loss(slice(6400, None)) < 1.0  # chance is 1.61, and the true rule has 0.66


def test_a_large_embedding_does_not_let_the_steps_inflate_the_small_layers():
    tokens = torch.randint(500, (3200,))
    labels = (tokens % 4).where(torch.rand(3200) > 0.5, torch.randint(4, (3200,)))
    model = nn.Sequential(nn.Embedding(500, 16), nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 4))
    optimizer = torchqn.LBFGS(model.parameters())
    head = model[-1].weight
    heads = []

    def loss(rows):
        if optimizer.internals.state.averaging is not None:
            heads.append(head.detach().clone())
        return cross_entropy(model(tokens[rows]), labels[rows])

    go_through(optimizer, loss, 3200, 32)
    changes = [(new - old).norm() / old.norm() for old, new in itertools.pairwise(heads)]
    assert max(changes) < 0.6  # a share of 0.3 over three layers allows one of them 0.52


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-12, 1e12])
@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_solve_finds_the_mean_in_any_unit_and_says_that_noise_ended_it(scale, unit):
    x = torch.zeros(4, requires_grad=True)
    closure = closure_of(lambda: scale * (x / unit - 3 - torch.randn(4)).square().sum())
    result = torchqn.LBFGS([x]).solve(closure)
    assert_near(x / unit, 3, 0.25)
    assert result.status is NOISE_LIMIT
    assert "noise" in result.message
    assert torch.equal(result.x, x)


@pytest.mark.parametrize("tolerance", [{"tolerance_grad": 100}, {"tolerance_change": 1e-3}])
def test_a_tolerance_that_every_draw_meets_is_no_success(tolerance):
    x = parameter(0, 0)
    closure = closure_of(lambda: (x - torch.randn_like(x)).square().sum())
    assert torchqn.LBFGS([x], **tolerance).solve(closure).status is NOISE_LIMIT


@pytest.mark.slow
def test_a_draw_that_comes_twice_by_chance_proves_nothing():
    x = parameter(0)
    closure = closure_of(lambda: (x - torch.randint(2, ())).square().sum())
    assert torchqn.LBFGS([x]).solve(closure).status is NOISE_LIMIT
    assert_near(x, 0.5, 0.1)


@pytest.mark.parametrize("seed", range(4))
def test_a_loss_whose_dropout_is_turned_off_is_minimised_although_its_loader_takes_a_seed(seed):
    torch.manual_seed(seed)
    inputs, targets = regression(200)
    x, dropout = torch.zeros(6, requires_grad=True), nn.Dropout(0.3)
    optimizer = torchqn.LBFGS([x])
    loader = torch.utils.data.DataLoader(torch.arange(200), batch_size=100, shuffle=True)
    closure = torchqn.full_batch_closure(
        optimizer, loader, lambda rows: mse_loss(dropout(inputs[rows]) @ x, targets[rows])
    )
    optimizer.solve(closure, max_iter=80)
    dropout.eval()
    assert optimizer.solve(closure).success
    assert_near(x, torch.linalg.lstsq(inputs, targets).solution, 1e-4)


@pytest.mark.slow
def test_rare_large_draws_count_in_full():
    """Steps that were cut down for such draws would end nearer the median, 0.69, than the mean."""
    x = parameter(*[5] * 4)
    closure = closure_of(lambda: (x - torch.empty_like(x).exponential_()).square().sum())
    torchqn.LBFGS([x]).solve(closure)
    assert_near(x.mean(), 1, 0.1)


def test_bounds_hold_at_every_call_and_maximize_keeps_its_sign():
    x, visited = parameter(0, 0), []

    def gain():
        visited.append(x.detach().clone())
        return -(x - x.new_tensor([3.0, 0.3]) - torch.randn_like(x) / 4).square().sum()

    result = torchqn.LBFGS([x], bounds=(-1, 1), maximize=True).solve(closure_of(gain))
    assert torch.stack(visited).abs().max() <= 1
    assert_near(x, [1, 0.3], 0.06)
    assert result.fun < -1


@pytest.mark.parametrize("first_clamp", [0, 150])
def test_a_random_closure_that_clamps_its_parameters_is_no_success(first_clamp):
    x, calls = parameter(0, 0), itertools.count()

    def loss():
        if next(calls) >= first_clamp:
            x.data.clamp_(max=1)
        return (x - x.new_tensor([3.0, 0.0]) - torch.randn_like(x) / 10).square().sum()

    with pytest.warns(RuntimeWarning, match="changes the parameters in place"):
        result = torchqn.LBFGS([x]).solve(closure_of(loss), max_iter=300)
    assert not result.success
    assert_near(x, [1, 0], 0.4)


def test_a_draw_outside_the_domain_only_shortens_the_steps():
    x = parameter(3, 3)
    closure = closure_of(lambda: (x * torch.empty_like(x).exponential_() - x.log()).sum())
    assert torchqn.LBFGS([x]).solve(closure).status is NOISE_LIMIT
    assert_near(x, 1, 0.25)


def test_a_random_loss_without_a_minimum_is_no_success_and_leaves_finite_parameters():
    x = torch.zeros(2, requires_grad=True)
    result = torchqn.LBFGS([x]).solve(closure_of(lambda: (x * (1 + torch.rand(2))).sum()))
    assert result.status is torchqn.Status.UNBOUNDED
    assert x.isfinite().all()


@pytest.mark.parametrize("failure", [KeyboardInterrupt, math.nan])
def test_a_batch_that_fails_leaves_the_parameters_as_they_were(failure):
    inputs, targets = regression()
    x = torch.zeros(6, requires_grad=True)
    optimizer = torchqn.LBFGS([x])
    go_through(optimizer, lambda rows: mse_loss(inputs[rows] @ x, targets[rows]), 1000, 16)
    before = x.detach().clone()

    def bad():
        if failure is KeyboardInterrupt:
            raise failure
        return failure * x.sum()

    with pytest.raises((KeyboardInterrupt, ValueError)):
        optimizer.step(closure_of(bad))
    assert torch.equal(x, before)


def _dropout_network(middle=nn.Identity):
    layers = nn.Linear(5, 24), middle(24), nn.Tanh(), nn.Dropout(0.2), nn.Linear(24, 2)
    inputs = torch.randn(900, 5)
    return nn.Sequential(*layers), inputs, (inputs[:, 0] * inputs[:, 1] > 0).long()


def test_batch_norm_and_dropout_train_a_model_that_works_in_eval_mode():
    model, inputs, labels = _dropout_network(nn.BatchNorm1d)
    optimizer = torchqn.LBFGS(model.parameters())
    go_through(
        optimizer, lambda rows: cross_entropy(model(inputs[rows]), labels[rows]), 600, 60, 25
    )
    assert (model.eval()(inputs[600:]).argmax(dim=1) == labels[600:]).float().mean() > 0.88


@pytest.mark.parametrize("use_reentrant", [False, True])
def test_activation_checkpointing_changes_no_iterate(use_reentrant):
    def run(is_checkpointed):
        torch.manual_seed(0)
        model, inputs, labels = _dropout_network()
        rest = partial(checkpoint, model[1:], use_reentrant=use_reentrant)
        rest = rest if is_checkpointed else model[1:]
        closure = closure_of(lambda: cross_entropy(rest(model[0](inputs)), labels))
        return torchqn.LBFGS(model.parameters()).solve(closure, max_iter=60).x

    assert torch.equal(run(True), run(False))


def test_entries_without_a_gradient_stay_and_late_ones_train():
    table, head = nn.Embedding(12, 4, padding_idx=0), nn.Linear(4, 1)
    before = table.weight.detach().clone()
    optimizer = torchqn.LBFGS([*table.parameters(), *head.parameters()])

    def loss(tokens, noise):
        return mse_loss(head(table(tokens))[:, 0], tokens.clamp(max=1) * tokens.sin() + noise)

    for step in range(200):
        tokens = torch.randint(6 if step < 80 else 10, (16,))
        optimizer.step(closure_of(loss, tokens, torch.randn(16) / 5))
    assert optimizer.internals.state.averaging is not None
    assert torch.equal(table.weight[[0, 10, 11]], before[[0, 10, 11]])
    assert loss(torch.arange(10), 0) < 0.01


@pytest.mark.parametrize("by", ["steps", "one long step", "solve"])
def test_a_full_batch_after_small_ones_is_minimised(by):
    inputs, targets = regression()
    x = torch.zeros(6, requires_grad=True)
    optimizer = torchqn.LBFGS([x])

    def loss(rows):
        return mse_loss(inputs[rows] @ x, targets[rows])

    go_through(optimizer, loss, 1600, 16)
    closure = closure_of(loss, slice(None))
    optimizer.param_groups[0]["max_iter"] = 500 if by == "one long step" else 20
    for _ in range(20 if by == "steps" else 1):
        optimizer.solve(closure) if by == "solve" else optimizer.step(closure)
    assert optimizer.result.success
    assert_near(x, torch.linalg.lstsq(inputs, targets).solution, 1e-4)


def _growing_penalty(x, step):
    return convex(len(x))(x) + 3.0**step * (x.sum() - 1) ** 2


def _moving_target(x, step):
    return convex(len(x))(x - math.sin(step / 3))


def _one_change(x, step):
    return convex(len(x))(x + 5 * (step > 0))


def _a_change_every_third_step(x, step):
    return convex(len(x))(x - (-1) ** (step // 3))


@optimizers("LBFGS", "BFGS")
@pytest.mark.parametrize("max_iter", [3, 20])
@pytest.mark.parametrize(
    "loss", [_growing_penalty, _moving_target, _one_change, _a_change_every_third_step]
)
def test_a_loss_that_is_changed_on_purpose_keeps_its_iterates(make, max_iter, loss):
    def run(redraw):
        x = parameter(*[0] * 10)
        optimizer = make([x], max_iter=max_iter, redraw=redraw)
        for step in range(12):
            optimizer.step(closure_of(loss, x, step))
        return x, optimizer.state[x]["func_evals"]

    (x, calls), (expected, plain_calls) = run("auto"), run("call")
    assert torch.equal(x, expected)
    assert calls <= 1.15 * plain_calls


def _solve_unrelated_problems(optimizer, x, reset_start=False):
    """One for each step. Returns the largest error."""
    errors = []
    for _ in range(30):
        target = torch.randn_like(x)
        if reset_start:
            x.data.zero_()
        optimizer.step(closure_of(lambda target=target: (x - target).square().sum()))
        errors.append((x - target).abs().max())
    return max(errors)


@pytest.mark.parametrize("max_iter", [50, 200])
def test_long_steps_each_minimise_their_own_loss_and_say_so(max_iter):
    x = parameter(*[0] * 8)
    with pytest.warns(RuntimeWarning, match="each step still minimises its own loss"):
        assert _solve_unrelated_problems(torchqn.LBFGS([x], max_iter=max_iter), x) < 1e-9


def test_short_steps_on_unrelated_problems_are_taken_for_batches_and_say_so():
    x = parameter(*[0] * 8)
    with pytest.warns(RuntimeWarning, match="taken for mini-batches.*redraw='call'"):
        _solve_unrelated_problems(torchqn.LBFGS([x]), x)
    assert _solve_unrelated_problems(torchqn.LBFGS([x], redraw="call"), x) < 1e-9
    assert _solve_unrelated_problems(torchqn.LBFGS([x]), x, reset_start=True) < 1e-9


@pytest.mark.parametrize("seed", range(5))
def test_batches_that_mostly_have_no_loss_prove_nothing(seed):
    torch.manual_seed(seed)
    limits = torch.zeros(100).index_fill_(0, torch.arange(2), 1.0)
    x = torch.full((1,), 0.5, requires_grad=True)
    closure = closure_of(lambda: (limits[torch.randint(100, (8,))] - x).relu().square().sum())
    result = torchqn.LBFGS([x]).solve(closure, max_iter=200)
    assert x > 0.99
    assert not result.success


@pytest.mark.filterwarnings("ignore:LBFGS. The loss changes")
def test_a_clamp_between_steps_leads_to_the_clamped_minimum():
    inputs = torch.randn(2000, 4) + torch.randn(2000, 1)
    targets = inputs @ torch.tensor([2.0, -1, 2, -1]) + torch.randn(2000)
    x = torch.zeros(4, requires_grad=True)
    optimizer = torchqn.LBFGS([x])
    for rows in torch.randint(2000, (400, 32)):
        optimizer.step(closure_of(lambda rows=rows: mse_loss(inputs[rows] @ x, targets[rows])))
        x.data.clamp_(min=0)
    assert_near(x[::2], torch.linalg.lstsq(inputs[:, ::2], targets).solution, 0.15)
    assert_near(x[1::2], 0, 0.05)


@pytest.mark.parametrize("batch_size", [32, 600])
def test_weights_that_are_pruned_in_mid_run_stay_zero(batch_size):
    model, inputs, labels = _dropout_network()
    optimizer, weight = torchqn.LBFGS(model.eval().parameters()), model[0].weight

    def train():
        def loss(rows):
            return cross_entropy(model(inputs[rows]), labels[rows], label_smoothing=0.2)

        go_through(optimizer, loss, 600, batch_size, epochs=3)

    train()
    kept = weight.abs() > weight.abs().median()
    weight.data.mul_(kept)
    weight.register_hook(lambda gradient: gradient * kept)
    train()
    assert not weight[~kept].any()


@pytest.mark.parametrize("pruned_at", [1, 2, 3, 4])
def test_taking_back_the_first_fits_does_not_undo_pruning(pruned_at):
    model, inputs, labels = _dropout_network()
    optimizer = torchqn.LBFGS(model.eval().parameters())
    weight = model[0].weight
    for step, rows in enumerate(torch.arange(600).split(32)):
        if step == pruned_at:
            kept = weight.abs() > weight.abs().median()
            weight.data.mul_(kept)
            weight.register_hook(kept.mul)
        optimizer.step(closure_of(lambda r: cross_entropy(model(inputs[r]), labels[r]), rows))
    assert optimizer.internals.state.averaging is not None
    assert not weight[~kept].any()


def test_a_large_constant_does_not_hide_that_the_batches_differ():
    inputs, targets = regression()
    x = torch.zeros(6, requires_grad=True)
    optimizer = torchqn.LBFGS([x])
    go_through(optimizer, lambda rows: 1e4 + mse_loss(inputs[rows] @ x, targets[rows]), 4000, 16)
    assert_near(x, torch.linalg.lstsq(inputs, targets).solution, 0.1)


def test_parameters_that_the_program_sets_between_steps_are_no_new_draw():
    x = parameter(0, 0, 0)
    optimizer = torchqn.LBFGS([x], max_iter=60)
    for _ in range(10):
        x.data = 3 * torch.randn_like(x)
        optimizer.step(closure_of(convex(3), x))
        assert_near(x, 1, 1e-6)


def test_resampled_points_are_fitted_to_many_digits():
    model = nn.Sequential(nn.Linear(1, 12), nn.Tanh(), nn.Linear(12, 1))

    def loss():  # u′ = cos 3t with u(0) = 0
        t = torch.rand(64, 1, requires_grad=True)
        (slope,) = torch.autograd.grad((t * model(t)).sum(), t, create_graph=True)
        return mse_loss(slope, torch.cos(3 * t.detach()))

    torchqn.LBFGS(model.parameters()).solve(closure_of(loss), max_iter=200)
    t = torch.linspace(0, 1, 50)[:, None]
    assert_near(t * model(t), torch.sin(3 * t) / 3, 1e-4)


@pytest.mark.slow
def test_parameters_that_are_frozen_or_cast_in_mid_run_start_it_anew():
    model, inputs, labels = _dropout_network()
    optimizer = torchqn.LBFGS(model.parameters())
    closure = closure_of(lambda: cross_entropy(model(inputs.to(model[0].weight)), labels))
    optimizer.solve(closure, max_iter=100)
    frozen = model[0].weight.requires_grad_(False).clone()
    optimizer.solve(closure, max_iter=60)
    model.double()
    assert optimizer.solve(closure, max_iter=60).fun < 0.5
    assert torch.equal(model[0].weight, frozen.double())


def test_a_random_loss_trains_on_the_device(device):
    x = torch.zeros(2, 3, device=device, requires_grad=True)
    closure = closure_of(lambda: (x - 3 - torch.randn(2, 3).to(device)).square().sum())
    torchqn.LBFGS([x]).solve(closure, max_iter=150)
    assert_near(x, 3, 0.5)
