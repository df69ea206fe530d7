"""Training networks with the factored H₀, and leaving other problems as they were."""

import copy
import io
import pickle
from functools import partial

import pytest
import torch
from torch import nn

import torchqn
from benchmarks import peers
from benchmarks.counting import MemoryTracker
from benchmarks.peers import Meter
from benchmarks.problems import matrices, networks
from benchmarks.problems.networks import perceptron
from tests.helpers import OPTIMIZERS, assert_near, closure_of, optimizers

KINDS = {
    "LBFGS": torchqn.LBFGS,
    "LBFGS-two_loop": OPTIMIZERS["LBFGS-two_loop"],
    "SSBroyden": torchqn.SSBroyden,
    "SSBroyden-reduced": partial(torchqn.SSBroyden, history_size=24),
}
every_kind = pytest.mark.parametrize("make", KINDS.values(), ids=KINDS)


def regression(dtype=torch.float64, device="cpu", width=10):
    torch.manual_seed(0)
    model, inputs = perceptron(2, width, width, 1).to(device, dtype), torch.randn(100, 2)
    inputs, targets = (t.to(device, dtype) for t in (inputs, inputs.sin().prod(1, keepdim=True)))
    return list(model.parameters()), lambda: (model(inputs) - targets).square().mean()


def trained(make, iterations, problem=regression, **options):
    parameters, loss, *_ = problem()
    optimizer = make(parameters, **options)
    optimizer.solve(closure_of(loss), iterations)
    return optimizer


def power_of(optimizer):
    return optimizer.internals.scalars.get("kronecker/power")


@pytest.mark.slow
@pytest.mark.parametrize("task", ["tanh regression", "oscillator PINN"])
def test_half_of_torch_s_calls_reach_a_lower_loss(task):
    def lowest(peer, calls):
        torch.manual_seed(0)
        model = {**networks.TUNED_ON, **networks.HELD_OUT}[task]("cpu")
        return min(Meter.of(model, lambda m: len(m.losses) >= calls).run(peer, 100).losses)

    assert lowest(peers.ours, 100) < lowest(peers.torch_lbfgs, 200)


@pytest.mark.parametrize("name", ["inpainting", "Lennard-Jones atoms", "matrix completion"])
def test_other_matrices_keep_their_iterates(name):
    def problem():
        torch.manual_seed(0)
        return matrices.PROBLEMS[name]()

    auto, scaled = (trained(torchqn.LBFGS, 50, problem, h0=h0) for h0 in ("auto", "scaled"))
    assert power_of(auto) == 0
    assert torch.equal(auto.result.x, scaled.result.x)


def test_a_lone_matrix_gets_the_factors_once_the_pairs_call_for_them():
    def problem():
        torch.manual_seed(0)
        mixing = torch.logspace(-2, 0, 20)[:, None] * torch.randn(20, 20)
        inputs, weight = torch.randn(200, 20) @ mixing, torch.zeros(20, 15, requires_grad=True)
        outputs = torch.logspace(-1, 0, 15)[:, None] * torch.randn(15, 30)
        targets = inputs @ torch.randn(20, 15) @ outputs
        return [weight], lambda: (inputs @ weight @ outputs - targets).square().mean()

    auto, scaled = (trained(torchqn.LBFGS, 150, problem, h0=h0) for h0 in ("auto", "scaled"))
    assert auto.result.fun < scaled.result.fun / 10


@pytest.mark.parametrize(
    "options", [{"h0": "scaled"}, {"line_search_fn": None, "lr": 0.1}, {"bounds": (-9, 9)}], ids=str
)
@optimizers("LBFGS", "BFGS")
def test_these_options_see_only_a_vector(make, options):
    def as_a_vector():
        parameters, loss = regression()
        x = nn.utils.parameters_to_vector(parameters).detach().requires_grad_()

        def closure():
            nn.utils.vector_to_parameters(x.detach(), parameters)
            x.grad = nn.utils.parameters_to_vector(torch.autograd.grad(value := loss(), parameters))
            return value

        return make([x], **options).solve(closure, 25).x

    assert_near(trained(make, 25, **options).result.x, as_a_vector(), 1e-9)


@optimizers("LBFGS-two_loop", "LBFGS-recursive", "LBFGS-float32")
def test_the_forms_agree(make):
    assert_near(trained(make, 18).result.x, trained(torchqn.LBFGS, 18).result.x, 1e-2)
    assert power_of(trained(make, 18)) > 0


@every_kind
@pytest.mark.parametrize("iterations", [3, 55, 110])
def test_the_inverse_hessian_is_the_one_that_gives_the_steps(make, iterations):
    parameters, loss = regression()
    optimizer, sizes = make(parameters), []
    first = optimizer.solve(closure_of(loss), iterations)
    h = optimizer.inverse_hessian()
    optimizer.register_iteration_hook(lambda _, iteration: sizes.append(iteration.step_size))
    second = optimizer.solve(closure_of(loss), 1)
    s, y = second.x - first.x, second.grad - first.grad
    assert_near(s, -sizes[0] * h @ first.grad, 1e-6 * s.abs().max())
    assert_near(optimizer.inverse_hessian() @ y, s, 1e-6 * s.abs().max())
    assert_near(h, h.T, 1e-9 * h.max())
    assert torch.linalg.eigvalsh(h)[0] > 0


@every_kind
@pytest.mark.parametrize("stop", [1, 13, 100, 117])
def test_a_resumed_run_is_the_unbroken_one(make, stop, device):
    def start():
        parameters, loss = regression(torch.float32, device, width=34 if stop == 13 else 6)
        return parameters, closure_of(loss), make(parameters)

    (parameters, closure, optimizer), file = start(), io.BytesIO()
    optimizer.solve(closure, stop)
    torch.save(([p.detach() for p in parameters], optimizer.state_dict()), file)
    expected = optimizer.solve(closure, 15).x
    file.seek(0)
    values, saved = torch.load(file, weights_only=True)
    parameters, closure, resumed = start()
    with torch.no_grad():
        for parameter, value in zip(parameters, values, strict=True):
            parameter.copy_(value)
    resumed.load_state_dict(saved)
    assert_near(resumed.solve(closure, 15).x, expected, 0)


@every_kind
def test_copies_and_held_checkpoints_keep_the_factors(make):
    parameters, loss = regression()
    optimizer = make(parameters)
    optimizer.solve(closure_of(loss), 30)
    h, held = optimizer.inverse_hessian(), optimizer.state_dict()
    copies = copy.deepcopy(optimizer), pickle.loads(pickle.dumps(optimizer))
    optimizer.solve(closure_of(loss), 12)
    optimizer.load_state_dict(held)
    assert all(torch.equal(each.inverse_hessian(), h) for each in (optimizer, *copies))


class Odd(nn.Module):
    """A sparse embedding, a layer that starts at zero, and weights that are frozen or unused."""

    def __init__(self):
        super().__init__()
        self.embedding, self.unused = nn.Embedding(3000, 12, sparse=True), nn.Linear(4, 4)
        self.body, self.head = perceptron(12, 9, 9), nn.Linear(9, 1)
        self.body[0].bias.requires_grad_(False)
        nn.init.zeros_(self.head.weight)

    def forward(self, inputs):
        return self.head(self.body(self.embedding(torch.arange(len(inputs)) * 7)))


@pytest.mark.parametrize(
    ("model", "dtype", "gain"),
    [
        (Odd, torch.float32, 1e-6),
        (partial(perceptron, 2, 12, 1), torch.complex64, 1e-2),
        (partial(perceptron, 2, 12, 1), torch.bfloat16, 5e-2),
        (partial(perceptron, 2, 12, 1), torch.float16, 5e-2),
    ],
)
@pytest.mark.filterwarnings("ignore:Complex modules")
def test_any_tensor_trains(model, dtype, gain):
    model, inputs = model().to(dtype), (torch.randn(60, 2) / 2).to(dtype)

    def loss():
        return (model(inputs) - inputs.prod(dim=1, keepdim=True)).abs().float().square().mean()

    first, optimizer = loss().item(), torchqn.LBFGS(model.parameters())
    optimizer.solve(closure_of(loss), 8)
    assert power_of(optimizer) == 0.5
    assert optimizer.solve(closure_of(loss), 80).fun < gain * first


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_unit_of_the_loss_does_not_matter(scale):
    def problem():
        parameters, loss = regression(torch.float32)
        return parameters, lambda: scale * loss()

    plain = trained(torchqn.LBFGS, 100, partial(regression, torch.float32), h0="scaled")
    assert trained(torchqn.LBFGS, 100, problem).result.fun / scale < plain.result.fun / 3


@pytest.mark.parametrize("size", [0, 1, None])
def test_any_history_size_gains(size):
    auto, scaled = (trained(torchqn.LBFGS, 80, history_size=size, h0=h) for h in ("auto", "scaled"))
    assert auto.result.fun < scaled.result.fun


@every_kind
@pytest.mark.parametrize("iterations", [20, 110])
def test_bounds_that_come_later_end_the_factors(make, iterations):
    parameters, loss = regression()
    optimizer = make(parameters)
    optimizer.solve(closure_of(loss), iterations)
    optimizer.param_groups[0]["bounds"] = (-0.8, 0.8)
    first = optimizer.solve(closure_of(loss), 0).fun
    result = optimizer.solve(closure_of(loss), 60)
    assert result.x.abs().max() <= 0.8
    assert result.fun < first / 3
    assert power_of(optimizer) is None


@pytest.mark.parametrize("options", [{"bounds": (0, 1)}, {"line_search_fn": "trust_region"}])
def test_forcing_the_factors_where_they_cannot_serve_is_refused(options):
    with pytest.raises(ValueError, match="Use h0='auto'"):
        torchqn.SR1(regression()[0], h0="kronecker", **options)


@optimizers("LBFGS", "BFGS", "SSBroyden", "SSBroyden-reduced", "SR1", "DFP", "Greenstadt")
def test_forced_factors_reach_a_known_minimum(make):
    inputs, targets = torch.randn(50, 8).double() * torch.logspace(-1, 1, 8), torch.randn(50, 3)
    weight = torch.zeros(8, 3, dtype=torch.float64, requires_grad=True)
    closure = closure_of(lambda: (inputs @ weight - targets).square().sum())
    assert make([weight], h0="kronecker").solve(closure).success
    assert_near(weight, torch.linalg.lstsq(inputs, targets.double()).solution, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "options"),
    [
        (torchqn.SSBroyden, {}),
        (torchqn.SSBroyden, {"history_size": 100}),
        (torchqn.SSBroyden, {"bounds": (-1e3, 1e3)}),  # which rule the factors out
        (torchqn.SSBFGS, {"bounds": (-1e3, 1e3)}),
    ],
)
def test_self_scaling_is_safe_from_a_cold_start(make, options):
    torch.manual_seed(0)
    parameters, loss, _ = networks.poisson("cpu", points=200)
    assert loss() > 1000
    result = make(parameters, **options).solve(closure_of(loss), 200)
    assert result.fun < 1
    assert result.x.abs().max() < 40


def test_a_large_network_takes_few_vectors_besides_its_pairs():
    parameters, loss = regression(torch.float32, width=600)
    with MemoryTracker() as tracker:
        torchqn.LBFGS(parameters, history_size=5).solve(closure_of(loss), 20)
    assert tracker.peak < (10 + 15) * sum(p.nbytes for p in parameters)
