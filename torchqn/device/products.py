"""The two products that pass over a large matrix."""

from torch import Tensor


def along(rows: Tensor, vector: Tensor) -> Tensor:
    """Each row's product with a vector."""
    return rows.mv(vector)


def combine(weights: Tensor, rows: Tensor) -> Tensor:
    """The sum of the rows with these weights."""
    return weights @ rows
