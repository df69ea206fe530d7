"""Going on without a package that is not installed, with a line that says so."""

import multiprocessing
import sys
from functools import cache
from importlib.util import find_spec
from pathlib import Path

ROOT = Path(__file__).parents[1]


@cache
def is_installed(package: str, needed_for: str) -> bool:
    """Whether a package can be imported. If not, this says once what is skipped for lack of it."""
    if find_spec(package) is not None:
        return True
    if multiprocessing.parent_process() is None:  # a worker would repeat the line
        print(f"Skipped {needed_for}: {package} is not installed.", flush=True)
    return False


def missing_package(error: BaseException | None) -> str | None:
    """The package whose absence has caused this error, if that is the cause.

    A missing module of this project, or a missing part of an installed package, is a real error.
    """
    while error is not None and not isinstance(error, ModuleNotFoundError):
        error = error.__cause__
    package = (getattr(error, "name", None) or "").partition(".")[0]
    is_missing = package and sys.modules.get(package) is None and not (ROOT / package).is_dir()
    return package if is_missing else None
