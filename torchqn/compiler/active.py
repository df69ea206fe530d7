"""Whether this thread is recording a call, for code that runs inside the user's function.

Such code must not read a tensor's value during a recording, since no replay could follow that.
"""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import torch


class _ForceEager:
    """A context in which `torch.compile` has no effect, and which threads may leave in any order.

    Under a recorder torch would give up the user's own compiled code for good. The setting belongs
    to the whole process, so the first thread to enter changes it and the last to leave restores it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._n_inside = 0
        self._stance = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._n_inside:
                self._stance.enter_context(torch.compiler.set_stance("force_eager"))
            self._n_inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._n_inside -= 1
            if not self._n_inside:
                self._stance.close()


_this_thread = threading.local()
_force_eager = _ForceEager()


def is_recording() -> bool:
    """Return whether this thread is inside a call that is being recorded."""
    return getattr(_this_thread, "recorder", None) is not None


def unrecorded() -> AbstractContextManager[None]:
    """Return a context that the recorder does not see, and in which values may be read.

    It is for a check that holds for every replay if it holds for the real call.
    """
    return _this_thread.recorder.paused() if is_recording() else nullcontext()


@contextmanager
def recording(recorder: Any) -> Iterator[None]:
    """Make this the thread's recorder for a while, and turn `torch.compile` off meanwhile."""
    outer = getattr(_this_thread, "recorder", None)
    _this_thread.recorder = recorder
    try:
        with _force_eager:
            yield
    finally:
        _this_thread.recorder = outer
