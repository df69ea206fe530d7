"""How often the host waits for the device: reads, and copies that block."""

from functools import partial

import pytest
import torch

import torchqn
from benchmarks.counting import count_on_device
from benchmarks.problems.models import encoder, resnet18
from benchmarks.problems.networks import perceptron
from tests.device import simulated
from tests.fit.families import FAMILIES
from tests.helpers import OPTIMIZERS, closure_of
from torchqn.core.device import widest_dtype


@pytest.fixture
def waits(device):
    if device.type != simulated.NAME:
        pytest.skip("only the simulated device counts")
    return simulated.hardware.waits


def waits_an_iteration(make, device, waits, tensors=1):
    """In a step of 20 iterations. An evaluation beyond an iteration's first has one of its own."""
    weights = torch.logspace(0, 2, 200).to(device)
    targets = torch.linspace(-0.1, 1, 200)[torch.randperm(200)].to(device)
    parts = [torch.full((200 // tensors,), 0.5, device=device) for _ in range(tensors)]
    optimizer = make([part.requires_grad_() for part in parts], max_iter=3)

    def closure():
        loss = weights @ (torch.cat(parts) - targets).square()
        loss.backward()
        return loss

    optimizer.step(closure)
    optimizer.param_groups[0]["max_iter"] = 20
    waits.clear()
    optimizer.step(closure)
    result = optimizer.result
    assert result.n_iter == 20
    return (waits.total() - (result.n_eval - 21)) / 20


def test_the_device_counts_waits_and_refuses_to_mix(device, waits):
    values = torch.ones(2, device=device)
    waits.clear()
    values.new_tensor([1, 2]), values.tolist(), values.sum().item(), values[values > 0]
    torch.ones(2).to(device, non_blocking=True)
    assert waits.total() == 4
    with pytest.raises(RuntimeError, match="same device"):
        values + torch.ones(2)


@pytest.mark.parametrize(
    ("name", "most"), [("LBFGS", 1.2), ("BFGS", 2.2), ("SSBroyden", 2.2), ("SR1-trust", 6)]
)
def test_waits_an_iteration(name, most, device, waits):
    assert waits_an_iteration(OPTIMIZERS[name], device, waits) <= most


@pytest.mark.parametrize("limit", [20, 100])
def test_history_size_keeps_the_dense_count_but_for_a_wait_at_each_cut(limit, device, waits):
    reduced = partial(torchqn.SSBroyden, history_size=limit)
    assert waits_an_iteration(reduced, device, waits) <= 2.2


@pytest.mark.parametrize(
    ("make", "most"),
    [
        (torchqn.LBFGS, 2.2),
        (torchqn.SSBroyden, 3.2),
        (partial(torchqn.SSBroyden, history_size=100), 3.2),
    ],
)
@pytest.mark.parametrize("tensors", [1, 20])
@pytest.mark.parametrize("as_tensor", [False, True])
def test_bounds_add_one_wait_and_none_for_a_tensor(make, most, tensors, as_tensor, device, waits):
    bounded = partial(make, bounds=(torch.zeros(1, device=device) if as_tensor else 0, None))
    assert waits_an_iteration(bounded, device, waits, tensors) <= most


@pytest.mark.parametrize("layers", [2, 30])
def test_the_factors_of_h0_add_a_wait_for_each_fit_whatever_the_layers(layers, device, waits):
    model = torch.nn.ModuleList(perceptron(3, 16 + k % 5, 1) for k in range(layers // 2)).to(device)
    inputs = torch.randn(50, 3).to(device)
    targets = inputs.sin().prod(dim=1, keepdim=True)
    optimizer = torchqn.LBFGS(model.parameters())
    closure = closure_of(lambda: (sum(part(inputs) for part in model) - targets).square().mean())
    waits.clear()
    result = optimizer.solve(closure, 40)
    assert optimizer.internals.scalars["kronecker/power"] > 0
    assert waits.total() - (result.n_eval - 41) <= 1.3 * 40


def language_model():
    return torch.nn.Sequential(
        torch.nn.Embedding(100, 64), encoder(6, 64), torch.nn.Linear(64, 100)
    )


@pytest.mark.parametrize(
    ("network", "operations", "numbers"),
    [
        pytest.param(partial(perceptron, 2, 64, 64, 64, 1), 70, 4_000, id="four layers"),
        pytest.param(partial(resnet18, 3, 16), 200, 30_000, id="ResNet-18"),
        pytest.param(language_model, 150, 30_000, id="transformer"),
    ],
)
def test_what_an_iteration_on_a_network_asks_of_the_device(network, operations, numbers, device):
    """The ten iterations that are counted hold one fit, as any ten do after the first few."""
    if device.type == "cpu" or widest_dtype(device) != torch.float64:
        pytest.skip("the host does a part of this device's work")
    shapes = [parameter.shape for parameter in network().parameters()]
    make = partial(torchqn.LBFGS, h0="kronecker")  # the factors stay in use, which costs most
    counts = count_on_device(make, shapes, device, warm_up=9, iterations=10)
    assert counts.calls >= 10
    assert 33 * 10 < counts.operations <= operations * 10
    assert 1000 < counts.crossing <= numbers * 10


@pytest.mark.parametrize("rows", [None, 300])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_fit_waits_twice_for_a_trial_and_needs_no_qr(rows, dtype, device, waits, monkeypatch):
    hardware, family = simulated.hardware, FAMILIES["peak"]
    if dtype == torch.float64 and not hardware.has_float64:
        pytest.skip("the device has no float64")
    for name in ("qr", "svd", "svdvals", "eigh", "lstsq", "pinv"):
        monkeypatch.delattr(torch.linalg, name)
    given = family.x, family.data(0, (rows or 1,)), family.start
    x, y, start = (torch.tensor(each, dtype=dtype).to(device) for each in given)

    def count(max_iter):
        waits.clear()
        if rows:
            torchqn.curve_fit_batch(partial(family.model, torch), x, y, start, max_iter=max_iter)
        else:
            misfit = partial(family.model, torch, x)
            torchqn.least_squares(lambda p: misfit(*p) - y[0], start, max_iter=max_iter)
        return waits.total()

    # Without a wider dtype for JᵀJ, a batch must ask which of its rows have lost digits.
    asks = bool(rows) and (dtype == torch.float64 or not hardware.has_float64)
    assert 0 < count(3) - count(1) <= 2 * (2 + asks)
