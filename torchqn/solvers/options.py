"""What a run is told to do."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Options:
    """The values that all groups share, checked. A method's own options default to None."""

    lr: float
    max_iter: int
    max_eval: int | None
    tolerance_grad: float | None
    tolerance_change: float | None
    line_search_fn: str | None
    h0: str | float | Tensor
    c1: float
    c2: float
    history_size: int | None = None
    history_dtype: torch.dtype | None = None
    form: str | None = None
    phi: float | None = None

    @property
    def starts_from_hessian(self) -> bool:
        return isinstance(self.h0, str) and self.h0 == "hessian"

    @property
    def evaluation_budget(self) -> float:
        return math.inf if self.max_eval is None else self.max_eval
