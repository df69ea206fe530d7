"""The damping λ of each row, which falls after a good step and rises after a bad one."""

import torch
from torch import Tensor

FIRST_DAMPING = 1e-2
# The factor on λ after a step that the model foresaw exactly. A fit soon needs no damping at all,
# while a network always has flatter directions for less damping to let loose.
_RELIEF_OF_FIT, _RELIEF_OF_NETWORK = 0.05, 1 / 3


class Damping:
    """In units in which no column of J is longer than 1."""

    def __init__(self, like: Tensor, first: float, eps: float, has_units: bool) -> None:
        self.value = torch.full_like(like, first)
        self._growth = torch.full_like(like, 2.0)  # at the next rejection
        self._least = eps**2
        self._most_relief = _RELIEF_OF_FIT if has_units else _RELIEF_OF_NETWORK

    def adapt(self, rows: Tensor, agreement: Tensor, accepted: Tensor, curvature: Tensor) -> Tensor:
        """Nielsen's rule. Returns what λ becomes at a rejection.

        `agreement` is the gain over the predicted one, and `curvature` is along the step.
        """
        value, growth = self.value[rows], self._growth[rows]
        relieved = value * (1 - (2 * agreement - 1) ** 3).clamp(min=self._most_relief)
        # Damping far below the curvature would not shorten the step.
        grown = (value * growth).maximum(curvature.nan_to_num(0.0, 0.0) / 4)
        self.value[rows] = relieved.where(accepted, grown).clamp(min=self._least)
        self._growth[rows] = (2 * growth).clamp(max=64).masked_fill_(accepted, 2.0)
        return grown

    def lift(self, rows: Tensor, which: Tensor) -> None:
        """Leave these rows all but undamped."""
        self.value[rows] = self.value[rows].masked_fill_(which, self._least)

    def reset(self, rows: Tensor, which: Tensor) -> None:
        self.value[rows] = self.value[rows].masked_fill_(which, FIRST_DAMPING)

    def is_hopeless(self, rows: Tensor) -> Tensor:
        """Whether no step would be left."""
        return ~(self.value[rows] < 1 / self._least)
