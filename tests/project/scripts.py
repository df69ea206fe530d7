"""Running a script as `python script.py` would, in a process from `tests.processes`."""

import os
import runpy
import sys
from contextlib import redirect_stdout

import pytest
import torch

from benchmarks.packages import missing_package
from tests.processes import run_together


def output_of(script, arguments, folder):
    assert run_together(_main, [(script, arguments, folder)], timeout=300) == [0]
    if (missing := folder / "missing.txt").exists():
        pytest.skip(f"{missing.read_text()} is not installed")
    return (folder / "output.txt").read_text(encoding="utf-8")


def _main(script, arguments, folder):
    os.chdir(folder)
    os.environ["MPLBACKEND"], sys.argv = "agg", [str(script), *arguments]
    torch.set_num_threads(1)
    with open("output.txt", "w", encoding="utf-8") as output, redirect_stdout(output):
        try:
            runpy.run_path(str(script), run_name="__main__")
        except ImportError as error:
            if (package := missing_package(error)) is None:
                raise
            (folder / "missing.txt").write_text(package)
