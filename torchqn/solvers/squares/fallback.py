"""A step can lower the cost and yet land where a variable has no effect, with no way back.

Only the next Jacobian shows that, so each row remembers where it came from.
"""

import torch
from torch import Tensor

_WIPED_OUT = 1e-3  # of a column's norm beside the residuals', in one step
_MOST_RETREATS = 20  # after these, the plateau is where the minimum lies


class Fallback:
    def __init__(self, x: Tensor, cost: Tensor) -> None:
        self._x, self._damping = x.clone(), torch.zeros_like(cost)
        self._effects = torch.zeros_like(x, dtype=cost.dtype)
        self._retreats = torch.zeros_like(cost)

    def note(
        self, rows: Tensor, moved: Tensor, x: Tensor, norms: Tensor, cost: Tensor, damping: Tensor
    ) -> None:
        """Before a step from x. `damping` is for a shorter one."""
        self._x[rows], self._damping[rows] = x, damping
        self._effects[rows] = norms * (moved / cost.sqrt())[:, None]

    def forget(self, rows: Tensor) -> None:
        self._effects[rows] = 0.0

    def is_needed(self, rows: Tensor, norms: Tensor, cost: Tensor) -> Tensor:
        lost = norms < _WIPED_OUT * self._effects[rows] * cost.sqrt()[:, None]
        return lost.any(dim=1) & (self._retreats[rows] < _MOST_RETREATS)

    def take(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The earlier point, and its damping."""
        self.forget(rows)
        self._retreats[rows] += 1
        return self._x[rows], self._damping[rows]
