"""The tests and the benchmarks on a machine that lacks packages, a network and time."""

import os
import shutil
import signal
import subprocess
import sys
from types import SimpleNamespace

import pytest

from benchmarks import __main__ as benchmarks
from benchmarks import peers, report
from benchmarks.packages import ROOT, missing_package
from tests.time_limit import TimeLimit


def dry_run(*arguments):
    """The commands that `make` would run on a fresh checkout."""
    if shutil.which("make") is None:
        pytest.skip("make is not installed")
    command = ["make", "--dry-run", "--always-make", "--no-print-directory", *arguments]
    # An outer make would pass on its own variables.
    return subprocess.check_output(command, cwd=ROOT, env={"PATH": os.environ["PATH"]}, text=True)


@pytest.mark.parametrize("target", ["test", "bench"])
def test_make_installs_nothing_for_a_device_if_python_has_torch(target):
    (command,) = dry_run(target, "DEVICE=cuda", f"PYTHON={sys.executable}").splitlines()
    assert command.startswith(f"{sys.executable} -m ")
    assert "--device cuda --minutes 9" in command


@pytest.mark.parametrize(
    "arguments",
    [["test"], ["demo"], ["bench"], ["test", "DEVICE=cuda", "TORCH=2.6.0"]],
    ids=" ".join,
)
def test_otherwise_make_sets_up_an_environment(arguments):
    assert "pip install -q torch==" in dry_run(*arguments, f"PYTHON={sys.executable}")


@pytest.mark.parametrize(
    ("module", "expected"),
    [("no_such_peer.part", "no_such_peer"), ("torch.no_such_part", None), ("torchqn.gone", None)],
)
def test_only_a_whole_package_of_others_may_be_missing(module, expected):
    with pytest.raises(ModuleNotFoundError) as caught:
        __import__(module)
    assert missing_package(caught.value) == expected


def test_a_missing_peer_is_left_out_with_one_line(monkeypatch, capsys):
    monkeypatch.setitem(peers.PACKAGES, "Rival", "no_such_rival")
    for _ in range(2):
        assert peers.installed({"torch": 1, "Rival": 2}) == {"torch": 1}
    assert capsys.readouterr().out == "Skipped Rival: no_such_rival is not installed.\n"


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="this system has no alarm")
def test_the_suites_go_on_whatever_happens_to_one(monkeypatch, tmp_path, capsys):
    suites = {
        "speed": lambda *_: __import__("no_such_peer"),
        "memory": lambda *_: 1 / 0,
        "fits": lambda *_: signal.raise_signal(signal.SIGALRM),
        "batch": lambda _, repeats: report.publish("batch", ["repeats"], [[repeats]]),
    }
    for name, main in suites.items():
        monkeypatch.setitem(sys.modules, f"benchmarks.{name}", SimpleNamespace(main=main))
    monkeypatch.setattr(report, "DOCS", report.DOCS)  # to be put back afterwards
    assert benchmarks.main([*suites, "--minutes", "60", "--output", str(tmp_path)]) == 1
    output = capsys.readouterr().out
    assert "no_such_peer is not installed" in output
    assert "Finished: batch\nSkipped: speed\nOut of time: fits\nFailed: memory\n" in output
    assert "| repeats |\n| --- |\n| 1 |" in (tmp_path / "benchmarks.md").read_text()


class Case:
    """As much of a pytest item as the order depends on."""

    path = "test_file.py"

    def __init__(self, name):
        self.name = name
        self.originalname = name[0]

    def get_closest_marker(self, _):
        return "on_host" if self.name.endswith("host") else None


def test_under_a_time_limit_every_test_has_a_case_before_any_has_two():
    cases = [Case(name) for name in ("a host", "a1", "a2", "a3", "b1", "b2", "c host", "d1")]
    TimeLimit(9).pytest_collection_modifyitems(cases)
    expected = ["a1", "b1", "d1", "a2", "b2", "a3", "a host", "c host"]
    assert [case.name for case in cases] == expected


def test_after_the_time_limit_tests_are_skipped():
    limit = TimeLimit(9, clock=iter([0, 541]).__next__)
    with pytest.raises(pytest.skip.Exception, match="not reached"):
        limit.pytest_runtest_setup()
