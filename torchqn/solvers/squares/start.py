"""Refusing a least-squares problem before its first Jacobian."""

from torchqn.device.memory import require_memory
from torchqn.objective.residuals import Residuals
from torchqn.solvers.squares.linear import FEW_VARIABLES


def check_start(function: Residuals, max_memory: float | None, cure: str, alone: bool) -> None:
    """In a batch, a row that is not finite only gets its status."""
    first, (batch, n), m = function.first, function.x0.shape, function.first.shape[1]
    # The Jacobian and a weighted copy, and the square matrices.
    numbers = batch * (2 * m * n + 4 * (n if n <= FEW_VARIABLES else min(m, n)) ** 2)
    who = f"Least squares on {batch * m:,} residuals and {batch * n:,} parameters"
    require_memory(numbers * first.itemsize, first.device, max_memory, who, "its Jacobian", cure)
    if alone and not bool(function.x0.isfinite().all() & first.square().sum().isfinite()):
        raise ValueError(
            f"The start or its cost is not finite. {int((~first.isfinite()).sum()):,} of the {m:,} "
            "residuals are NaN or infinite. Check the data, and start where the model is defined."
        )
