"""Measure torchqn beside its peers. On the CPU, this rewrites the tables and plots in docs/."""

import argparse
import importlib
import math
import sys
import time
import traceback
from collections.abc import Sequence
from enum import Enum
from pathlib import Path

import torch

from benchmarks import report
from benchmarks.alarm import set_alarm
from benchmarks.packages import ROOT, missing_package

# Under a time limit the first come first, so these are in the order of what they say about a GPU.
SUITES = ["speed", "training", "models", "compiling", "curves", "precision", "draws", "libraries"]
SUITES += ["large", "memory", "batch", "squares", "pinn", "reduced", "matrices", "cold"]
SUITES += ["minibatch", "constraints", "bounds", "accuracy", "fits", "ranks", "papers"]
SUITES += ["first_order"]
# Under a time limit, a suite may take this share of it, or an equal share of what is left.
_LARGEST_SHARE = 1 / 3


class Ending(Enum):
    FINISHED = "Finished"
    SKIPPED = "Skipped"
    OUT_OF_TIME = "Out of time"
    FAILED = "Failed"


class OutOfTime(BaseException):
    """Ends a suite. It passes the handlers with which the solvers shorten a step."""


def run_suite(suite: str, device: str, repeats: int, seconds: float) -> Ending:
    """Run one suite for at most so long. Whatever happens to it, the next can still run."""

    def interrupt() -> None:
        raise OutOfTime

    if seconds <= 0:
        return Ending.OUT_OF_TIME
    print(f"## {suite}", flush=True)
    threads = torch.get_num_threads()
    try:
        try:
            set_alarm(seconds if seconds < math.inf else 0, interrupt)
            importlib.import_module(f"benchmarks.{suite}").main(device, repeats)
        finally:
            set_alarm(0)
            torch.set_num_threads(threads)
    except OutOfTime:
        print(f"Stopped {suite} after {seconds:.0f} s.", flush=True)
        return Ending.OUT_OF_TIME
    except Exception as error:
        if package := missing_package(error):
            print(f"Skipped the rest of {suite}: {package} is not installed.", flush=True)
            return Ending.SKIPPED
        traceback.print_exc()
        return Ending.FAILED
    return Ending.FINISHED


def _parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)}; all by default")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--repeats", type=int, help="3 by default, and 1 under a time limit")
    parser.add_argument("--minutes", type=float, default=math.inf, help="a limit for all suites")
    parser.add_argument("--output", type=Path, help="a folder for the tables and plots")
    options = parser.parse_args(arguments)
    if unknown := set(options.suites) - set(SUITES):
        parser.error(f"no suite {', '.join(unknown)}; choose from {', '.join(SUITES)}")
    if not torch.get_device_module(options.device).is_available():
        parser.error(f"this torch finds no {options.device} device")
    return options


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the suites, and return the exit status: 1 if any has failed."""
    options = _parse(arguments)
    is_limited = options.minutes < math.inf
    repeats = options.repeats or (1 if is_limited else 3)
    if options.output or is_limited or options.device != "cpu":  # no figures for the manual
        report.write_to(options.output or ROOT / "runs" / f"benchmarks-{options.device}")
    suites = options.suites or SUITES
    limit = 60 * options.minutes
    end = time.monotonic() + limit
    endings = {}
    for done, suite in enumerate(suites):
        left = end - time.monotonic()
        seconds = min(left, max(_LARGEST_SHARE * limit, left / (len(suites) - done)))
        endings[suite] = run_suite(suite, options.device, repeats, seconds)
    for ending in Ending:
        if names := [suite for suite in endings if endings[suite] is ending]:
            print(f"{ending.value}: {' '.join(names)}")
    if Ending.OUT_OF_TIME in endings.values():
        print("To give a suite all of the time, name it alone.")
    print(f"The tables are in {report.DOCS / 'benchmarks.md'}.")
    return int(Ending.FAILED in endings.values())


if __name__ == "__main__":
    sys.exit(main())
