"""TODO."""

from torchqn.derivatives.autograd import Graph, concatenate, is_pointwise, require_graph
from torchqn.derivatives.differences import LEAST_MISS, Differences, MinimumSteps
from torchqn.derivatives.function import (
    BatchFunction,
    Compute,
    Function,
    GivenFunction,
    OneFunction,
)
from torchqn.derivatives.gradient import GradientByDifferences, falls_unseen, has_other_slope
from torchqn.derivatives.jacobians import EvaluatedRows, operator_of, products_at
from torchqn.derivatives.user_function import (
    FunctionOfX,
    UserFunction,
    as_arguments,
    as_matrix,
    as_scipy_passes,
    as_tensor,
    join_values,
    warn_of_broadcast,
)

__all__ = [
    "LEAST_MISS",
    "BatchFunction",
    "Compute",
    "Differences",
    "EvaluatedRows",
    "Function",
    "FunctionOfX",
    "GivenFunction",
    "GradientByDifferences",
    "Graph",
    "MinimumSteps",
    "OneFunction",
    "UserFunction",
    "as_arguments",
    "as_matrix",
    "as_scipy_passes",
    "as_tensor",
    "concatenate",
    "falls_unseen",
    "has_other_slope",
    "is_pointwise",
    "join_values",
    "operator_of",
    "products_at",
    "require_graph",
    "warn_of_broadcast",
]
