"""TODO."""

from torchqn.constraints.constraint import ConstrainedValues, Constraint
from torchqn.constraints.functions import (
    WRONG_GRADIENT,
    describe_point,
    has_wrong_jacobian,
    optimality,
    read_constraints,
    with_values,
)
from torchqn.constraints.multipliers import ConstrainedClosure, Multipliers
from torchqn.constraints.sqp_run import MOST_VARIABLES, SQP_OPTIONS, SqpRun

__all__ = [
    "MOST_VARIABLES",
    "SQP_OPTIONS",
    "WRONG_GRADIENT",
    "ConstrainedClosure",
    "ConstrainedValues",
    "Constraint",
    "Multipliers",
    "SqpRun",
    "describe_point",
    "has_wrong_jacobian",
    "optimality",
    "read_constraints",
    "with_values",
]
