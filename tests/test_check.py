"""`python -m torchqn.check`, on the CPU or on the device under test."""

import re

import pytest
import torch

from torchqn import check
from torchqn.check import Case
from torchqn.core.device import widest_dtype


@pytest.fixture
def run(capsys, monkeypatch):
    """Runs the command, with a short race. Returns its exit status and its report."""
    monkeypatch.setattr(check, "timed_widths", lambda _: (4,))
    monkeypatch.setattr(check, "_TIMED_CALLS", 10)
    monkeypatch.setattr(check, "_WARM_UP_CALLS", 2)

    def run_(*arguments):
        status = check.main([*arguments])
        return status, capsys.readouterr().out

    return run_


@pytest.mark.slow
def test_every_plain_path_passes(chosen_device, run):
    status, report = run("--no-compile", "--device", chosen_device.type)
    assert status == 0, report
    assert f"torch {torch.__version__}" in report
    dtypes = {torch.float32, widest_dtype(chosen_device)}
    assert len(re.findall(r"float\d\d +ok", report)) == len(dtypes) * len(check.PLAIN_CASES)
    assert re.search(r"torchqn: .* ms a call.*\n +torch: .* ms a call", report)


@pytest.mark.on_host
def test_it_goes_on_after_each_kind_of_failure(run, monkeypatch):
    def raises(place):
        raise RuntimeError("no kernel image")

    def ones(place):
        return place.put(torch.ones(2))

    broken = [
        Case("Raises", raises),
        Case("Differs", lambda place: 1.1 * ones(place), reference=ones),
        Case("Undefined", lambda place: torch.nan * ones(place), reference=ones),
        Case("Right", ones),
    ]
    monkeypatch.setattr(check, "PLAIN_CASES", broken)
    status, report = run("--no-compile", "--device", "cpu")
    assert status == 1
    assert re.findall(r"(\w+), float32 +FAILED", report) == ["Raises", "Differs", "Undefined"]
    assert "RuntimeError: no kernel image" in report
    assert "differs by 1.0e-01" in report
    assert "3 of 9 checks passed" in report


@pytest.mark.on_host
def test_a_compiler_that_does_not_work_is_a_failure(run, monkeypatch):
    def fail(_):
        raise RuntimeError("Cannot find a working triton installation")

    monkeypatch.setattr("torchqn.compiler.kernels.compile_program", fail)
    monkeypatch.setattr("torchqn.compiler.kernels.cached_kernel", lambda _: None)
    monkeypatch.setattr(check, "PLAIN_CASES", [])
    status, report = run("--device", "cpu")
    assert status == 1
    assert len(re.findall("compile=True, float32 +FAILED", report)) == len(check.COMPILED_CASES)
    assert "working triton" in report


def test_a_device_that_is_not_there_is_named(run, capsys):
    with pytest.raises(SystemExit, match="2"):
        run("--device", "cuda:99")
    assert "cannot use the device 'cuda:99'" in capsys.readouterr().err
