"""What random probes and batches of fits cost an accelerator, in operations, waits and copies."""

from functools import partial

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchqn
from tests.device import simulated
from tests.fit.families import FAMILIES
from torchqn.core.rowwise import take
from torchqn.core.vectors import random_signs, several_random_signs
from torchqn.fit import start


class Traffic(TorchDispatchMode):
    """Counts the operations on the device, views aside, and the numbers that are sent to it."""

    operations = 0
    numbers_sent = 0

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        output = operator(*args, **(kwargs or {}))
        if isinstance(output, torch.Tensor) and not (output.is_cpu or operator.is_view):
            self.operations += 1
            if operator is torch.ops.aten._to_copy.default and args[0].is_cpu:
                self.numbers_sent += output.numel()
        return output


@pytest.fixture
def accelerator(device):
    if device.type == "cpu":
        pytest.skip("the host is this device")
    return device


@pytest.mark.parametrize("most", [1.0, 1.5])
def test_random_signs_are_even_and_independent(most, device):
    like = torch.zeros(20_000, device=device)
    state = torch.get_rng_state()
    draws = torch.stack([random_signs(like, seed, most) for seed in (0, 1, 2, 2**32 - 1)]).cpu()
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.equal(random_signs(like, 1, most).cpu(), draws[1])
    assert 0.5 <= draws.abs().min() < 0.501
    assert most - 0.001 < draws.abs().max() <= most
    # Each bound is about four standard errors.
    assert draws.mean(dim=1).abs().max() < 0.03
    assert (draws.abs().mean(dim=1) - (0.5 + most) / 2).abs().max() < 0.008
    shifted = [draws[0].roll(lag) for lag in (1, 2, 3, 16, 256)]
    assert torch.stack([*draws, *shifted]).corrcoef().triu(1).abs().max() < 0.03


def test_several_vectors_of_signs_differ(device):
    draws = torch.stack(list(several_random_signs(torch.zeros(5000, device=device), 8))).cpu()
    assert draws.shape == (8, 5000)
    assert draws.corrcoef().triu(1).abs().max() < 0.06


def test_random_signs_are_made_on_the_device_and_many_at_once(accelerator):
    like = torch.zeros(1000, device=accelerator)
    with Traffic() as one:
        random_signs(like)
    with Traffic() as many:
        list(several_random_signs(like, 32))
    assert one.numbers_sent == many.numbers_sent == 0
    assert one.operations == many.operations <= 13


def test_the_numbers_of_a_state_are_cut_together(accelerator):
    state = tuple(torch.randn(30, 9).to(accelerator))
    rows = torch.tensor([7, 2], device=accelerator)
    with Traffic() as traffic:
        part = take(state, rows)
    assert traffic.operations == 2
    assert torch.equal(torch.stack(part), torch.stack(state)[:, rows])


def fit_peaks(device, count):
    family = FAMILIES["peak"]
    given = (family.x, family.data(0, (count,)), family.start)
    x, y, first = (torch.tensor(each, dtype=torch.float32).to(device) for each in given)
    simulated.hardware.waits.clear()
    with Traffic() as traffic:
        fits = torchqn.curve_fit_batch(partial(family.model, torch), x, y, first)
    waits = simulated.hardware.waits.total()
    assert fits.success.all()
    return traffic.operations, waits, int(fits.n_iter.max())


def test_a_chunk_of_fits_waits_twice_an_iteration_and_ten_times_besides(device):
    if device.type != simulated.NAME or not simulated.hardware.has_float64:
        pytest.skip("the waits are counted on the simulated CUDA device")
    _, waits, iterations = fit_peaks(device, 300)
    assert waits <= 2 * iterations + 10


def test_a_batch_that_fits_in_memory_is_one_chunk(accelerator, monkeypatch):
    whole, *_ = fit_peaks(accelerator, 60)
    monkeypatch.setattr(start, "_FIRST_ROWS", 20)
    after_a_first_look, *_ = fit_peaks(accelerator, 60)
    assert after_a_first_look <= whole + 30  # one more call of the model
