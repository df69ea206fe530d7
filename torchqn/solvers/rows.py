"""What the loops over a batch have in common: their limits, and a status for each problem."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchqn.checks import check_count, check_tolerance
from torchqn.device.transfer import send
from torchqn.result import Status
from torchqn.stopping.progress import RUNNING, Monitor


class Limits(NamedTuple):
    max_iter: int
    tolerance_grad: float
    tolerance_change: float

    @classmethod
    def of(cls, max_iter: Any, on_gradient: Any, on_change: Any) -> "Limits":
        """From what the user gave."""
        return cls(
            check_count("max_iter", max_iter, least=0),
            check_tolerance("tolerance_grad", on_gradient),
            check_tolerance("tolerance_change", on_change),
        )


def succeeded(code: Tensor) -> Tensor:
    successes = send([status.value for status in Status if status.success], code.dtype, code.device)
    return (code[:, None] == successes).any(dim=1)


class RowsRun(ABC):
    """`code` holds the value of each row's `Status`, or `RUNNING`."""

    def __init__(self, loss: Tensor, g_max: Tensor, x_max: Tensor) -> None:
        self.code = torch.full_like(loss, RUNNING, dtype=torch.int64)
        self._monitor = Monitor.at(loss, g_max, x_max).for_rows(loss)

    @abstractmethod
    def advance(self) -> int:
        """Make one trial for each running row, and return how many were unfinished."""

    def stop(self) -> None:
        self._end(self._unfinished, Status.STOPPED)

    @property
    def n_iter(self) -> Tensor:
        iterations: Tensor = self._monitor.iterations
        return iterations

    @property
    def _unfinished(self) -> Tensor:
        return self.code == RUNNING

    def _end(self, which: Tensor, status: Status) -> None:
        self.code.masked_fill_(which & self._unfinished, status.value)
