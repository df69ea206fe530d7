"""`pytest --minutes`: test as widely as a time limit allows, and end with a report inside it."""

import sys
import time
from collections import Counter
from traceback import walk_stack

import pytest

from benchmarks.alarm import set_alarm

# No single test may take more of the limit than this, so that a slow one cannot starve the rest.
_LARGEST_SHARE = 0.2


class TimeLimit:
    """A plugin that puts the most telling tests first, and skips those that find no time."""

    def __init__(self, minutes, clock=time.monotonic):
        self._clock = clock
        self._end = clock() + 60 * minutes
        self._longest = _LARGEST_SHARE * 60 * minutes

    @pytest.hookimpl(trylast=True)
    def pytest_collection_modifyitems(self, items):
        """Run one case of every test before a second of any, and those that use no device last."""
        cases_so_far = Counter()
        places = {}
        for item in items:
            is_on_host = item.get_closest_marker("on_host") is not None
            test = (is_on_host, item.path, item.originalname)
            places[item] = (is_on_host, cases_so_far[test])
            cases_so_far[test] += 1
        items.sort(key=places.__getitem__)

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_setup(self):
        seconds_left = self._end - self._clock()
        if seconds_left <= 0:
            pytest.skip("not reached within the time limit")
        set_alarm(min(seconds_left, self._longest), _interrupt)

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_makereport(self, call):
        if call.when == "call" or call.excinfo is not None:
            set_alarm(0)


def _interrupt():
    # An exception in the simulated device's guard would abort the process. The alarm rings again.
    if all(frame.f_code.co_name != "type_" for frame, _ in walk_stack(sys._getframe())):
        pytest.skip("interrupted by the time limit")
