"""Watching a run's progress, from scalars alone: is it done, stalled or running away?"""

import math
from dataclasses import dataclass

from torchqn.device.space import Move, Point


@dataclass
class Monitor:
    """The record of progress on one loss. It lasts across steps while the loss stays the same."""

    first_loss: float
    first_size: float  # ‖x‖∞ at the start
    reach: float  # the largest ‖x‖∞ so far
    loss: float  # this and the next two identify the latest point
    g_max: float
    x_max: float
    best_loss: float
    best_gradient: float
    iterations: int = 0
    idle: int = 0  # iterations since the loss or the gradient last improved
    stall_loss: float = math.inf
    futile_restarts: int = 0
    settled: bool = False  # converged to the limit of precision

    @classmethod
    def at(cls, point: Point) -> "Monitor":
        loss, g_max, x_max = point.loss, point.g_max, point.x_max
        return cls(loss, x_max, x_max, loss, g_max, x_max, loss, g_max)

    @property
    def extent(self) -> float:
        """The size of x, as `magnitudes` wants it."""
        return max(self.x_max, min(self.reach, 1.0))

    def continues_at(self, point: Point) -> bool:
        """Whether a step starts where the last one ended, on the same loss."""
        return (point.loss, point.g_max, point.x_max) == (self.loss, self.g_max, self.x_max)

    def record(self, move: Move, eps: float, noise: float) -> bool:
        """Take note of a move, and say whether progress has stalled."""
        end = move.end
        self.loss, self.g_max, self.x_max = end.loss, end.g_max, end.x_max
        self.reach = max(self.reach, end.x_max)
        self.iterations += 1
        # A rise beyond rounding, which a fixed step allows, also starts the count anew.
        if (
            end.loss < self.best_loss - 4 * eps * abs(end.loss)
            or end.loss > move.start.loss + noise
        ):
            self.best_loss, self.best_gradient, self.idle = end.loss, end.g_max, 0
            # Towards a zero loss at x = 0, floating point would allow progress until underflow.
            vanished = abs(end.loss) <= eps**2 * abs(self.first_loss)
            return vanished and move.s_max <= eps * self.extent
        if end.g_max < 0.9 * self.best_gradient:
            self.best_gradient, self.idle = end.g_max, 0
        else:
            self.idle += 1
        # A problem that has taken long improves its gradient less regularly.
        patience = min(4 + self.iterations // 10, 50)
        return self.idle >= patience or (self.idle > 0 and move.s_max <= 4 * eps * end.x_max)

    def allows_restart(self, eps: float, noise: float) -> bool:
        """At a stall: restart, unless both scalings have been tried since the last real gain."""
        gained = self.loss < self.stall_loss - max(noise, eps**2 * abs(self.first_loss))
        self.futile_restarts = 0 if gained else self.futile_restarts + 1
        self.stall_loss, self.idle = min(self.stall_loss, self.loss), 0
        return self.futile_restarts < 2

    def has_run_away(self, eps: float, largest: float) -> bool:
        """Whether x or the loss has left every plausible range. `largest` is x's dtype's."""
        too_far = min(max(self.first_size, 1.0) / eps**2, max(largest / 4, self.first_size))
        too_low = -max(abs(self.first_loss), 1.0) / eps**4
        return self.reach > too_far or self.loss < too_low

    def has_plunged(self, eps: float) -> bool:
        """Whether the loss has fallen so far below zero that rounding would stall any run."""
        return bool(self.loss < -max(abs(self.first_loss), 1.0) / eps**0.5)
