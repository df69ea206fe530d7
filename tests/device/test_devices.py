"""Every optimizer and function, in float32, on each device that is present or simulated."""

import io
import re
import subprocess
import sys
from itertools import product
from pathlib import Path

import pytest
import torch

import torchqn
from tests.device import simulated
from tests.helpers import (
    OPTIMIZERS,
    assert_near,
    closure_of,
    every_optimizer,
    optimizers,
    rosenbrock,
    spd,
)


@pytest.mark.slow
@pytest.mark.skipif(not simulated.CAN_SIMULATE, reason="this torch has no devices in Python")
@pytest.mark.parametrize("kind", simulated.KINDS)
def test_all_tests_that_take_a_device_pass_on_a_simulated_one(kind):
    """So do some of the compiler's tests, which stand for all those that are moved there."""
    command = [sys.executable, "-m", "pytest", "-q", "-x", "--device", kind]
    command += ["-m", "not on_host", "-k", "on_device or test_what_is_replayed or random_numbers"]
    tests = Path(__file__).parents[1]
    # Importing the other files would take a fifth of the time.
    files = {
        path for path in tests.rglob("test_*.py") if re.search(rb"\bdevice[,)]", path.read_bytes())
    }
    files.add(tests / "compiler" / "test_closures.py")
    if not simulated.KINDS[kind].has_float64:
        files.remove(tests / "device" / "test_waits.py")  # the waits are counted on the other
    done = subprocess.run(
        [*command, *sorted(files)], cwd=tests.parent, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout[-5000:]


def bowl(device, n=5):
    """Its minimum is 1, at all ones."""
    matrix = spd(n, condition=30).float().to(device)
    return lambda x: 1 + (x - 1) @ matrix @ (x - 1) / 2 + ((x - 1) ** 4).sum() / 4


def zeros(device, *shape):
    return torch.zeros(shape, device=device, requires_grad=True)


@every_optimizer
def test_a_logged_run_resumes_from_a_file_and_converges(make, device, tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    a, b, loss, file = zeros(device, 2), zeros(device, 6), bowl(device, 8), io.BytesIO()
    optimizer, closure = make([a, b], max_iter=2), closure_of(lambda: loss(torch.cat([a, b])))
    with torchqn.TensorBoardLogger(optimizer, tmp_path, spectrum_every=1):
        optimizer.step(closure)
    events = EventAccumulator(str(tmp_path)).Reload()
    assert len(events.Scalars("curvature/condition_number")) == 2

    torch.save(optimizer.state_dict(), file)
    file.seek(0)
    resumed = make([a, b])
    resumed.load_state_dict(torch.load(file, map_location="cpu", weights_only=True))
    assert_near(resumed.inverse_hessian(), optimizer.inverse_hessian(), 0)
    result = resumed.solve(closure)
    assert result.success
    assert result.x.device == a.device
    assert_near(result.x, 1, 1e-3)


@pytest.mark.parametrize(
    ("place", "name"),
    [
        *product(["number", "host", "device"], ["LBFGS", "BFGS"]),
        *product(["device"], ["LBFGS-two_loop", "SSBroyden", "SR1"]),
    ],
)
def test_bounds_may_be_anywhere(name, place, device):
    make = OPTIMIZERS[name]
    upper = torch.full((5,), 0.5, dtype=torch.float64)
    upper = {"number": 0.5, "host": upper, "device": upper.float().to(device)}[place]
    found, expected = (zeros(where, 5) for where in (device, "cpu"))
    assert make([found], bounds=(-1, upper)).solve(closure_of(bowl(device), found)).success
    torchqn.BFGS([expected], bounds=(-1, 0.5)).solve(closure_of(bowl("cpu"), expected))
    assert_near(found, expected, 1e-3)


@optimizers("LBFGS", "BFGS", "SR1-trust")
@pytest.mark.parametrize("on_host", [False, True])
def test_a_starting_matrix_may_be_anywhere(make, on_host, device):
    x, h0 = zeros(device, 5), spd(5, seed=1, condition=3) / 30
    optimizer = make([x], h0=h0 if on_host else h0.float().to(device))
    assert optimizer.solve(closure_of(bowl(device), x)).success
    assert_near(x, 1, 1e-3)


@pytest.mark.parametrize("method", ["bfgs", "lbfgs", "newton"])
def test_minimize_leaves_a_saddle(method, device):
    def saddled(x):
        return 1e3 * (x[0] ** 2 - 2) ** 2 + (x[1] ** 2 - 1) ** 2 + 1

    start = torch.tensor([1.0, 0.0], device=device)
    result = torchqn.minimize(saddled, start, method)
    assert result.success
    assert_near(result.x.abs(), [2**0.5, 1], 1e-3)


def test_a_minimum_at_a_kink(device):
    result = torchqn.minimize(lambda x: (x - 0.3).abs().sum() + 1, torch.ones(1, device=device))
    assert result.success
    assert_near(result.x, 0.3, 1e-4)


def test_integers_become_the_widest_dtype_of_the_device(device):
    result = torchqn.minimize(rosenbrock, torch.zeros(2, dtype=torch.int64, device=device))
    assert_near(result.x, 1, 1e-3)


@pytest.mark.parametrize("method", ["newton", "broyden1", "broyden2"])
def test_root_finds_one_or_says_that_there_is_none(method, device):
    start = torch.tensor([3.0, 0.0], device=device)
    assert_near(torchqn.root(lambda p: [p @ p - 2, p[0] - p[1]], start, method).x, 1, 1e-6)
    assert torchqn.root(lambda p: p * p + 1, start, method).status is torchqn.Status.NO_ROOT


def test_a_loss_on_the_host_and_an_accumulating_closure(device):
    x, batches = zeros(device, 1), torch.arange(5.0, device=device).split(2)
    optimizer = torchqn.LBFGS([x])
    closure = torchqn.full_batch_closure(optimizer, batches, lambda b: (x - b).square().mean())
    assert optimizer.solve(lambda: closure().cpu().double()).success
    assert_near(x, 2, 1e-3)
