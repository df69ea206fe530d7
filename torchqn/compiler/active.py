"""The recordings that are under way. Our own code may not read a value inside one."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import torch


class _Uncompiled:
    """A context in which `torch.compile` has no effect, and which threads may leave in any order.

    Under a recorder torch would give up the user's own compiled code for good. The setting belongs
    to the whole process, so the first thread to enter changes it and the last to leave restores it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._entries = 0
        self._stance = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._entries:
                self._stance.enter_context(torch.compiler.set_stance("force_eager"))
            self._entries += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._entries -= 1
            if not self._entries:
                self._stance.close()


_local = threading.local()
_uncompiled = _Uncompiled()


def is_recording() -> bool:
    return getattr(_local, "recorder", None) is not None


def unrecorded() -> AbstractContextManager[None]:
    """For a check that holds for every replay if it holds for the real call."""
    return _local.recorder.paused() if is_recording() else nullcontext()


@contextmanager
def recording(recorder: Any) -> Iterator[None]:
    outer, _local.recorder = getattr(_local, "recorder", None), recorder
    try:
        with _uncompiled:
            yield
    finally:
        _local.recorder = outer
