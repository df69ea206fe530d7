"""The options `--device`, `--minutes` and `--quick`, and what every test starts with.

A test that takes the `device` fixture places its own tensors, and runs on each device that is
present. Any other test is moved to the device that `--device` names: see `device/placement.py`.
"""

import gc

import pytest
import torch

from tests import packages, quick_tier
from tests.device import simulated
from tests.device.on_host import stays_on_host
from tests.device.placement import Placement
from tests.time_limit import TimeLimit
from torchqn.core.device import widest_dtype

packages.configure_hypothesis()
torch.set_num_threads(1)  # the tests run in parallel, on tiny tensors

PRESENT = {"cpu": True, "cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}
MARKS = [
    "on_device: takes the device fixture",
    "on_host: stays on the host, whichever device is tested",
    "real_compiler: compiles kernels, which takes seconds",
    "slow: is left out of the quick tier",
    "xdist_group: shares a worker with the others of its group",
]


def pytest_addoption(parser):
    kinds = [*PRESENT, "xpu", *simulated.KINDS]
    parser.addoption("--device", default="cpu", choices=kinds, help="the device to test on")
    parser.addoption("--minutes", type=float, help="skip the tests that do not fit in this time")
    parser.addoption("--quick", action="store_true", help="run one case of each fast test")


def pytest_configure(config):
    for mark in MARKS:
        config.addinivalue_line("markers", mark)
    name = config.getoption("device")
    if name in simulated.KINDS:
        simulated.register(simulated.KINDS[name])
    elif not torch.get_device_module(name).is_available():
        raise pytest.UsageError(f"This torch finds no {name} device.")
    if minutes := config.getoption("minutes"):
        config.pluginmanager.register(TimeLimit(minutes))
    if config.getoption("quick"):
        config.pluginmanager.register(quick_tier)


def pytest_pycollect_makemodule(module_path, parent):
    return packages.Module.from_parent(parent, path=module_path)


def pytest_generate_tests(metafunc):
    if "device" in metafunc.fixturenames:
        chosen = _chosen_device(metafunc.config).type
        present = [kind for kind, found in PRESENT.items() if found]
        names = [chosen] if chosen == simulated.NAME else dict.fromkeys([*present, chosen])
        marked = [pytest.param(torch.device(n), id=n, marks=pytest.mark.on_device) for n in names]
        metafunc.parametrize("device", marked)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Mark the tests that will not use the chosen device, so that `-m` can select by that."""
    device = _chosen_device(config)
    # Most tests are written in float64, so a device without it gets only those made for it.
    can_place = device.type != "cpu" and widest_dtype(device) == torch.float64
    for item in items:
        if "device" in item.fixturenames:
            is_on_host = item.callspec.params["device"].type == "cpu"
        else:
            is_on_host = not can_place or stays_on_host(item.nodeid, device)
        if is_on_host:
            item.add_marker(pytest.mark.on_host)


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks all that the test modules have imported


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    try:
        return (yield)
    except ImportError as error:
        packages.skip_if_missing(error, item.originalname)
        raise


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture
def chosen_device(request):
    """The device of `--device` alone, for a test that places its own tensors but is slow."""
    return _chosen_device(request.config)


@pytest.fixture(autouse=True)
def _placement(request, monkeypatch):
    places_itself = not {"device", "chosen_device"}.isdisjoint(request.fixturenames)
    if places_itself or request.node.get_closest_marker("on_host"):
        yield
        return
    placement = Placement(_chosen_device(request.config))
    for name, constant in vars(request.module).items():
        if name.isupper():
            monkeypatch.setattr(request.module, name, placement.moved(constant))
    if case := getattr(request.node, "callspec", None):
        case.params.update(placement.moved(case.params))
    with placement:
        yield


def _chosen_device(config):
    name = config.getoption("device")
    return torch.device(simulated.NAME if name in simulated.KINDS else name)
