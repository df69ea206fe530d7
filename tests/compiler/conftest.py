import warnings
from collections import OrderedDict

import pytest
import torch

from tests.compiler.fake_cuda import FakeCuda
from tests.device import simulated
from torchqn.compiler import kernels, replay, tape


@pytest.fixture(autouse=True)
def compiled(request, monkeypatch):
    """The programs that have been compiled. Unless a test asks for the real compiler, they run as
    they are. A warning that a test does not expect fails it."""
    programs = []
    real = kernels.compile_program
    is_real = request.node.get_closest_marker("real_compiler") and not simulated.is_registered()

    def compile_(program):
        programs.append(program)
        return real(program) if is_real else program.graph().forward

    monkeypatch.setattr(kernels, "compile_program", compile_)
    monkeypatch.setattr(kernels, "_cache", OrderedDict())
    monkeypatch.setattr(replay, "_fused_replays", {})
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "compile=True")
        yield programs


@pytest.fixture(autouse=True)
def _simulated_graphs(monkeypatch):
    """Let the recorder take the simulated device's tensors, and capture its programs as CUDA's."""
    if simulated.is_registered():
        is_ordinary = tape._is_ordinary
        monkeypatch.setattr(tape, "_is_ordinary", lambda each: is_ordinary(simulated.held(each)))
        FakeCuda(torch.device(simulated.NAME), monkeypatch)
