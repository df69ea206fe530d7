"""`redraw` for the optimizers that take one draw of the random numbers for a whole call."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchqn.methods.draws.record import AGREEMENTS_FOR_SUCCESS
from torchqn.problem.closure.draw import Draw
from torchqn.result import Result, Status

_Result = TypeVar("_Result", bound=Result)

_ONE_DRAW = (
    "The closure is random, and this point is the best for one draw of its random numbers, which "
    "proves nothing of the others. Call step() in a loop to go through many draws, or pass "
    "redraw='never' if one draw is the loss that you mean."
)


class HeldClosure:
    """A closure whose calls all see one draw, unless `redraw` is "call"."""

    def __init__(
        self, function: Callable[[], Any], redraw: str, device: torch.device, numbers: bytes | None
    ) -> None:
        """`numbers` are those of the last call, which only `redraw="never"` takes up again."""
        self._function = function
        self._redraw = redraw
        self._draw = Draw.for_call(device, redraw, numbers)

    def __call__(self) -> Any:
        return self._draw.call(self._function)

    @property
    def numbers(self) -> bytes | None:
        """What must be kept for the next call."""
        return self._draw.start if self._redraw == "never" else None

    def qualify(self, result: _Result, is_step: bool, size_of: Callable[[Any], Tensor]) -> _Result:
        """Withdraw a success if other draws differ. `size_of` sums up what the closure returns."""
        if not (result.success and self._redraw == "auto" and self._draw.is_random):
            return result
        sizes = []
        for _ in range(1 + AGREEMENTS_FOR_SUCCESS):
            with torch.enable_grad():
                sizes.append(size_of(self()).detach())
            self._draw.renew()
            tolerance = torch.finfo(sizes[0].dtype).eps ** 0.5
            if not torch.allclose(sizes[0], sizes[-1], rtol=tolerance, atol=0.0):
                status = Status.MAX_ITER if is_step else Status.NOISE_LIMIT
                result = replace(result, status=status, success=False, message=_ONE_DRAW)
                break
        return replace(result, n_eval=result.n_eval + len(sizes))
