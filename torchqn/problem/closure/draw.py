"""Giving several calls of a closure the same random numbers."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import torch

from torchqn.device.generators import Generators

_Output = TypeVar("_Output")

REDRAW_CHOICES = ("auto", "never", "call")


class Draw:
    """One draw of the random numbers that a closure takes from torch's generators.

    The first call for a draw takes its numbers from the user's own stream, and so moves that on.
    Each later call is given the same numbers, and leaves the stream where it was. A closure whose
    first call takes no numbers is from then on called as it is.

    Attributes:
        start: The state of the generators from which the numbers come. It is None before the
            first call, and for a closure that takes none.
    """

    def __init__(self, device: torch.device, is_held: bool, start: bytes | None) -> None:
        """Without `is_held`, every call takes new numbers. `start` names an earlier draw."""
        self._generators = Generators(device)
        # A draw that was saved on another kind of device cannot be repeated on this one.
        is_usable = start is not None and len(start) == len(self._generators.read())
        self.start = start if is_usable else None
        self.is_held = is_held
        self._is_seeded = False  # by the closure, which thereby chooses its own numbers
        self._is_drawn = is_usable or not is_held

    @classmethod
    def for_call(cls, device: torch.device, redraw: str, last_start: bytes | None) -> "Draw":
        """Return the draw with which a `step` or `solve` begins. Only "never" keeps the last."""
        return cls(device, redraw != "call", last_start if redraw == "never" else None)

    @property
    def is_random(self) -> bool:
        """Whether the closure has taken random numbers that another draw would change."""
        return self.start is not None and not self._is_seeded

    def call(self, function: Callable[[], _Output]) -> _Output:
        """Call the function with this draw's numbers."""
        if not self._is_drawn:
            return self._call_first(function)
        if self.start is None:
            return function()
        with self.aside():
            self._generators.restore(self.start)
            return function()

    def renew(self) -> None:
        """Let the next call take new numbers from the user's stream."""
        self.start = None
        self._is_drawn = not self.is_held

    @contextmanager
    def aside(self) -> Iterator[None]:
        """Leave the user's stream as it was, whatever is drawn from it in this context."""
        stream = self._generators.read()
        try:
            yield
        finally:
            self._generators.restore(stream)

    def _call_first(self, function: Callable[[], _Output]) -> _Output:
        before = self._generators.read()
        seed = torch.initial_seed()
        output = function()
        self._is_drawn = True
        self._is_seeded = torch.initial_seed() != seed
        if self._generators.read() != before:
            self.start = before
        return output
