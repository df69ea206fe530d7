import copy
import io
import pickle

import pytest
import torch
import torch.distributed.checkpoint as dcp
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.func import grad

import torchqn
from tests.helpers import assert_near, parameter
from torchqn import LevenbergMarquardt, Status, per_sample

X = torch.linspace(-1, 1, 40, dtype=torch.float64)[:, None]
Y = (3 * X).sin()


def network(width=8, outputs=1, dtype=torch.float64):
    torch.manual_seed(0)
    layers = nn.Linear(1, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh()
    return nn.Sequential(*layers, nn.Linear(width, outputs)).to(dtype)


def misfit(net, x, y):
    return net(x) - y


def test_a_linear_model_on_raw_data_in_float32(device):
    inputs = torch.randn(200, 3) * torch.tensor([1e3, 1, 1e-3]) + torch.tensor([2e3, 0, 0])
    targets = inputs @ torch.tensor([[1e-3], [2], [5e2]]) + torch.randn(200, 1)
    design = torch.cat([inputs, torch.ones(200, 1)], dim=1).double()
    expected = torch.linalg.lstsq(design, targets.double()).solution[:, 0]
    model, inputs, targets = nn.Linear(3, 1).to(device), inputs.to(device), targets.to(device)
    optimizer = LevenbergMarquardt(model.parameters())
    first = (model(inputs) - targets).square().sum() / 2
    assert_near(optimizer.step(lambda: model(inputs) - targets) / first, 1, 1e-5)
    assert optimizer.result.success
    assert_near(optimizer.result.x.cpu() / expected, 1, 1e-3)
    assert_near(model.weight[0], optimizer.result.x[:3], 0)


@pytest.mark.parametrize(
    ("width", "samples"), [(8, 40), (16, 40), (16, 400)], ids=["small", "wide", "tall"]
)
@pytest.mark.parametrize("outputs", [1, 2])
def test_per_sample_takes_the_steps_of_the_plain_closure(width, samples, outputs):
    x = torch.linspace(-1, 1, samples, dtype=torch.float64)[:, None]
    y, ends = torch.cat([(3 * x).sin(), x.abs()], dim=1)[:, :outputs], []
    for closure in (
        lambda m: 2 * (m(x) - y),
        lambda m: [2 * per_sample(m, misfit, x[1:], y[1:]), 2 * (m(x[0]) - y[0])],
    ):
        model = network(width, outputs)
        model[0].bias.requires_grad_(False)
        optimizer = LevenbergMarquardt(model.parameters(), max_iter=4)
        first = optimizer.step(lambda closure=closure, model=model: closure(model))
        assert optimizer.result.fun < first / 2
        ends.append(optimizer.result.x)
    assert_near(*ends, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "error", "place"),
    [(torch.float64, 1e-5, "outside"), (torch.float32, 1e-3, "in the model")],
)
def test_an_inverse_problem_finds_the_coefficient_that_the_residual_closes_over(
    dtype, error, place
):
    model, rate = network(16, dtype=dtype), nn.Parameter(torch.ones((), dtype=dtype))
    if place == "in the model":
        model.rate = rate
    x, ends = X.to(dtype), X[[0, -1]].to(dtype)

    def equation(net, x):
        return grad(lambda x: net(x)[0])(x) + rate * net(x)

    optimizer = LevenbergMarquardt(list(dict.fromkeys([*model.parameters(), rate])))
    optimizer.solve(
        lambda: [per_sample(model, equation, x), model(ends) - (-1.5 * ends).exp()], 150
    )
    assert_near(rate, 1.5, error)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["state_dict", "pickle", "dcp"])
@pytest.mark.parametrize("width", [8, 16])
@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_a_resumed_run_is_the_unbroken_one(way, width, tmp_path):
    model = network(width)
    optimizer = LevenbergMarquardt(model.parameters(), max_iter=3, loss="soft_l1")
    optimizer.step(lambda: model(X) - Y)
    twin, file = copy.deepcopy(model), io.BytesIO()
    resumed = LevenbergMarquardt(twin.parameters())
    if way == "pickle":
        twin, resumed = pickle.loads(pickle.dumps((model, optimizer)))
    elif way == "dcp":
        dcp.save({"optimizer": optimizer}, checkpoint_id=tmp_path)
        dcp.load({"optimizer": resumed}, checkpoint_id=tmp_path)
    else:
        torch.save(optimizer.state_dict(), file)
        resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    optimizer.step(lambda: model(X) - Y)
    resumed.step(lambda: twin(X) - Y)
    assert torch.equal(resumed.result.x, optimizer.result.x)
    assert resumed.state_dict()["state"][0]["n_iter"] == 6


@pytest.mark.slow
def test_a_layer_that_is_used_twice_and_a_weight_that_is_tied():
    ends = []
    for closure in (lambda m: m(X) - Y, lambda m: per_sample(m, misfit, X, Y)):
        first, _, twice, _, last = network()
        tied = nn.Linear(8, 8).double()
        tied.weight = weight = twice.weight
        model = nn.Sequential(first, twice, nn.Tanh(), twice, nn.Tanh(), tied, last)
        optimizer = LevenbergMarquardt(model.parameters(), max_iter=3)
        optimizer.step(lambda closure=closure, model=model: closure(model))
        assert twice.weight is tied.weight is weight
        ends.append(optimizer.result.x)
    assert_near(*ends, 1e-7)


@pytest.mark.slow
def test_raw_targets_do_not_saturate_a_small_network():
    model, targets = network(6, dtype=torch.float32), 1e4 * Y.float() + 1e5
    result = LevenbergMarquardt(model.parameters()).solve(lambda: model(X.float()) - targets, 200)
    assert 2 * result.fun < 0.01 * len(X) * targets.var()


def test_dropout_in_per_sample_is_told_what_to_do():
    model = nn.Sequential(network(), nn.Dropout())
    with pytest.raises(RuntimeError, match=r"model\.eval"):
        LevenbergMarquardt(model.parameters()).step(lambda: per_sample(model, misfit, X, Y))


def test_other_checkpoints_are_refused():
    x = parameter(1, 2)
    for other, message in [
        (torchqn.BFGS([x]), "saved by BFGS"),
        (torch.optim.Adam([x]), "not saved by"),
        (LevenbergMarquardt([parameter(1)]), "other sizes"),
    ]:
        with pytest.raises(ValueError, match=message):
            LevenbergMarquardt([x]).load_state_dict(other.state_dict())


def test_loading_a_checkpoint_drops_the_result_unless_it_is_refused():
    x = parameter(1, 2)
    optimizer = LevenbergMarquardt([x])
    saved = copy.deepcopy(optimizer.state_dict())
    result = optimizer.solve(lambda: x - 3)
    with pytest.raises(ValueError, match="saved by BFGS"):
        optimizer.load_state_dict(torchqn.BFGS([x]).state_dict())
    assert optimizer.result is result
    optimizer.load_state_dict(saved)
    assert optimizer.result is None


def test_hooks_and_the_logger_see_the_accepted_point(tmp_path):
    model, seen = network(), []
    optimizer = LevenbergMarquardt(model.parameters())

    def hook(_, iteration):
        cost = (model(X) - Y).square().sum() / 2
        norm = torch.cat(
            [g.flatten() for g in torch.autograd.grad(cost, model.parameters())]
        ).norm()
        assert_near([iteration.loss, iteration.grad_norm], [cost.item(), norm.item()], 1e-10)
        seen.append(iteration.n_iter)
        return iteration.n_iter == 3

    optimizer.register_iteration_hook(hook)
    with torchqn.TensorBoardLogger(optimizer, tmp_path, spectrum_every=1):
        assert optimizer.solve(lambda: model(X) - Y).status is Status.STOPPED
    events = EventAccumulator(str(tmp_path)).Reload()
    assert seen == [e.step for e in events.Scalars("curvature/damping")] == [1, 2, 3]


def test_each_group_has_its_bounds():
    a, b = parameter(5), parameter(5)
    optimizer = LevenbergMarquardt([{"params": [a], "bounds": (2, 3)}, {"params": [b]}])
    assert optimizer.solve(lambda: [a - 1, b - a]).success
    assert_near(torch.cat([a, b]), 2, 1e-12)


def test_a_misspelt_key_in_a_group_is_refused_and_the_user_s_own_is_kept():
    a, b = parameter(5), parameter(5)
    with pytest.raises(ValueError, match="Did you mean 'bounds'"):
        LevenbergMarquardt([{"params": [a], "bound": (2, 3)}])
    optimizer = LevenbergMarquardt([{"params": [a], "name": "first"}])
    with pytest.raises(ValueError, match="Did you mean 'f_scale'"):
        optimizer.add_param_group({"params": [b], "fscale": 2.0})
    assert [group["name"] for group in optimizer.param_groups] == ["first"]


@pytest.mark.parametrize("calls", range(1, 9))
def test_an_exception_leaves_the_last_accepted_point(calls):
    x, left = parameter(-1.2, 1), iter(range(calls))
    optimizer, accepted = LevenbergMarquardt([x]), [x.tolist()]
    optimizer.register_iteration_hook(lambda *_: accepted.append(x.tolist()))

    def closure():
        if next(left, None) is None:
            raise KeyboardInterrupt
        return [10 * (x[1] - x[0] ** 2), 1 - x[0]]

    with pytest.raises(KeyboardInterrupt):
        optimizer.step(closure)
    cost = [100 * (p[1] - p[0] ** 2) ** 2 + (1 - p[0]) ** 2 for p in (x.tolist(), accepted[-1])]
    assert cost[0] <= cost[1]
    left = iter(range(10**6))
    assert_near(optimizer.solve(closure).x, 1, 1e-10)


def test_bad_input_changes_nothing():
    model = network()
    before = copy.deepcopy(model.state_dict())
    for options, closure, error, message in [
        ({}, lambda: (model(X) - Y).square().sum(), TypeError, "must not square"),
        ({}, None, TypeError, "needs a closure"),
        ({"bounds": (0, 1)}, lambda: model(X) / 0, ValueError, "not finite"),
        ({"max_memory": 1e4}, lambda: model(X) - Y, MemoryError, "fewer samples"),
        ({}, lambda: per_sample(model, misfit, X, Y[1:]), ValueError, "one row for each"),
    ]:
        with pytest.raises(error, match=message):
            LevenbergMarquardt(model.parameters(), **options).step(closure)
    assert all(torch.equal(value, before[name]) for name, value in model.state_dict().items())
