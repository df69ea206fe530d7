"""Test torchqn on a device against the CPU, time it beside torch, and print a report."""

import argparse
import platform
import time
import traceback
import warnings
from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor

import torchqn
from torchqn.check import paths, timing
from torchqn.check.paths import Path, Place
from torchqn.device.precision import rounds_products, widest_dtype

_ACCELERATORS = ("cuda", "xpu", "mps")  # in the order in which they are looked for
_REFERENCE = Place(torch.device("cpu"), torch.float64)
_FRAMES_SHOWN = 6  # the innermost of a traceback, which keeps a report short enough to paste


class Report:
    """Prints each check as it ends, so that even a crash leaves the lines before it."""

    def __init__(self) -> None:
        self._count = 0
        self._failures: list[str] = []

    def run(self, name: str, check: Callable[[], str]) -> None:
        """Run a check, which returns what it has found. An error or a warning of ours fails it."""
        self._count += 1
        print(f"{name:<46}", end=" ", flush=True)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", RuntimeWarning)
                finding = check()
        except Exception as error:
            print(f"FAILED  {type(error).__name__}", flush=True)
            self._failures.append(f"{name}\n{traceback.format_exc(limit=-_FRAMES_SHOWN)}")
        else:
            print(f"ok      {finding}", flush=True)

    def conclude(self, seconds: float) -> int:
        """Print the failures in full, and return the exit status."""
        for failure in self._failures:
            print(f"\n{failure}", end="")
        passed = self._count - len(self._failures)
        print(f"\n{passed} of {self._count} checks passed, in {seconds:.0f} s.")
        return 1 if self._failures else 0


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status: 0 only if every check has passed."""
    parser = argparse.ArgumentParser(prog="python -m torchqn.check", description=__doc__)
    parser.add_argument("--device", help="such as cuda:1; by default a GPU, if there is one")
    parser.add_argument("--no-compile", action="store_true", help="leave out the slowest checks")
    options = parser.parse_args(arguments)
    name = options.device or _best_device()
    try:
        device = torch.zeros(1, device=name).device
    except Exception as error:  # its type depends on the backend and on how torch was built
        reason = str(error).partition("\n")[0]
        parser.error(f"torch {torch.__version__} cannot use the device {name!r}: {reason}")

    started = time.perf_counter()
    report = Report()
    dtypes = list(dict.fromkeys([torch.float32, widest_dtype(device)]))
    print(_describe(device))
    print("\nEach result beside that of the CPU in float64, and its largest difference:")
    for path in paths.PLAIN:
        _check_path(report, path, device, dtypes)
    for path in () if options.no_compile else paths.COMPILED:
        _check_path(report, path, device, [torch.float32])
    print(f"\nLBFGS beside torch.optim.LBFGS, for {timing.CALLS} calls of the closure:")
    for width in timing.widths(device):
        report.run(f"Training, {width} units a layer", partial(timing.race, width, device))
    return report.conclude(time.perf_counter() - started)


def _best_device() -> str:
    present = (kind for kind in _ACCELERATORS if torch.get_device_module(kind).is_available())
    return next(present, "cpu")


def _describe(device: torch.device) -> str:
    """The versions, the hardware and the settings that a bug report needs."""
    lines = [
        f"torchqn {torchqn.__version__}, torch {torch.__version__}, NumPy {np.__version__}, "
        f"Python {platform.python_version()}",
        f"{platform.platform()}, CPU threads: {torch.get_num_threads()}",
        f"Device: {device}",
    ]
    if device.type == "cuda":
        card = torch.cuda.get_device_properties(device)
        cudnn = torch.backends.cudnn.version()  # type: ignore[no-untyped-call]
        lines.append(
            f"{card.name}, {card.total_memory / 2**30:.0f} GiB, capability {card.major}."
            f"{card.minor}, CUDA {torch.version.cuda}, cuDNN {cudnn}"
        )
    lines.append(f"Products in TF32 or bfloat16: {'on' if rounds_products() else 'off'}")
    return "\n".join(lines)


def _check_path(
    report: Report, path: Path, device: torch.device, dtypes: Sequence[torch.dtype]
) -> None:
    expected = cache(lambda: _solve(path.reference or path.solve, _REFERENCE))

    def compare(dtype: torch.dtype) -> str:
        found = _solve(path.solve, Place(device, dtype))
        if found.device != device:
            raise AssertionError(f"The result is on {found.device}, and not on {device}.")
        difference = float((found.cpu() - expected()).abs().max())
        tolerance = path.tolerance(dtype)
        if not difference <= tolerance:
            raise AssertionError(f"It differs by {difference:.1e}, where {tolerance:.1e} may pass.")
        return f"{difference:.0e}"

    for dtype in dtypes:
        report.run(f"{path.name}, {str(dtype).removeprefix('torch.')}", partial(compare, dtype))


def _solve(solve: Callable[[Place], Tensor], place: Place) -> Tensor:
    torch.manual_seed(0)
    return solve(place).detach()
