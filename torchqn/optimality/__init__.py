"""TODO."""

from torchqn.optimality.neighbourhood import ProbedLoss, rows_at_once
from torchqn.optimality.smooth import harmless_share
from torchqn.optimality.verdict import (
    Restart,
    Verdict,
    examine_point,
    find_inert,
    judge,
    try_other_scaling,
)

__all__ = [
    "ProbedLoss",
    "Restart",
    "Verdict",
    "examine_point",
    "find_inert",
    "harmless_share",
    "judge",
    "rows_at_once",
    "try_other_scaling",
]
