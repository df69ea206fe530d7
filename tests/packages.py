"""Skipping the tests that need a package which is not installed, with a line that names it."""

import sys
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from unittest.mock import Mock

import pytest

from benchmarks.packages import missing_package


def require(*packages):
    """Skip the test unless all of these can be imported, as by another process that it starts."""
    for package in packages:
        if find_spec(package) is None:
            pytest.skip(f"{package} is not installed")


def skip_if_missing(error, needed_by):
    """Skip the test or the file if this error comes from a package that is not installed."""
    if package := missing_package(error):
        pytest.skip(f"{needed_by} needs {package}, which is not installed", allow_module_level=True)


def configure_hypothesis():
    """Seed it. Without it, the tests that it would drive are skipped, and their neighbours run."""
    if find_spec("hypothesis") is None:
        skip = pytest.mark.skip(reason="hypothesis is not installed")
        absent = Mock(__spec__=ModuleSpec("hypothesis", None), given=lambda *_, **__: skip)
        sys.modules["hypothesis"] = absent
        return
    from hypothesis import settings
    from hypothesis.internal.conjecture import providers

    settings.register_profile(
        "seeded", derandomize=True, deadline=None, max_examples=25, database=None
    )
    settings.load_profile("seeded")
    # Hypothesis also draws the constants of whichever modules are loaded, which no seed fixes.
    providers._get_local_constants = lambda: providers._local_constants


class Module(pytest.Module):
    """A test file that is skipped as a whole if it imports a package that is not installed."""

    def collect(self):
        try:
            return super().collect()
        except self.CollectError as error:
            skip_if_missing(error, self.nodeid)
            raise
