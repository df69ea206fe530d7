"""TODO."""

from torchqn.scipy_compat.arguments import (
    batch_start,
    batch_statuses,
    bounds_of_fit,
    bounds_of_minimum,
    method_name,
    plain_name,
    shaped_or_flat,
    sides_of,
    starting_point,
    succeeded,
    with_sequence_of_arguments,
)
from torchqn.scipy_compat.options import (
    FIT_METHODS,
    NecessaryTolerance,
    hook_of,
    takes_scipys_arguments,
)

__all__ = [
    "FIT_METHODS",
    "NecessaryTolerance",
    "batch_start",
    "batch_statuses",
    "bounds_of_fit",
    "bounds_of_minimum",
    "hook_of",
    "method_name",
    "plain_name",
    "shaped_or_flat",
    "sides_of",
    "starting_point",
    "succeeded",
    "takes_scipys_arguments",
    "with_sequence_of_arguments",
]
