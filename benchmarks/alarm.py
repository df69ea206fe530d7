"""Interrupting the main thread after a time."""

import signal
from collections.abc import Callable

_RETRY_SECONDS = 1.0  # long enough for the interrupted code to unwind


def set_alarm(seconds: float, interrupt: Callable[[], object] | None = None) -> None:
    """Call `interrupt`, which should raise, after so long and then again until this is cancelled.

    Zero seconds cancel it. On Windows, which has no such alarm, nothing is interrupted.
    """
    if not hasattr(signal, "setitimer"):
        return
    if interrupt is not None:
        signal.signal(signal.SIGALRM, lambda *_: interrupt())
    signal.setitimer(signal.ITIMER_REAL, seconds, _RETRY_SECONDS)
