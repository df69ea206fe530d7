"""A user's function of x, with its values and derivatives: by autograd, or else by differences.

The solvers see only a `Function`, so start with function.py. Two wrappers lie between a solver and
the user's code, and each has one job:

- A `Function` faces the solver. It maps flat rows of variables, of shape (rows, n), to rows of
  values, of shape (rows, m). It counts the calls, gives NaN where the code raises outside its
  domain, and takes derivatives. Its subclasses only say how a row becomes the user's argument:
  `OneFunction` for one problem and `BatchFunction` for many, which share `GivenFunction`.
- A `UserFunction` faces the user's code. It finds out whether that was written for tensors or for
  NumPy arrays, and passes it those. Its subclass `FunctionOfX` adds SciPy's `args` and `jac`.

So an evaluation goes from `Function.values` to `Function.evaluate`, through the subclass's
`_call_user` to `UserFunction.call`, and from there to the user's code.

Autograd misses a slope that passes through `float` or `math.exp`, and a user's `jac` may be wrong.
`Differences.disagrees_with` is the test of that, for a gradient, a Jacobian, its products and a
Hessian alike. `Jacobians.find_missed_columns` then names the columns at fault.

Files:
    function.py: `Function`, its Jacobian as products, and its compiled calls.
    given.py: The `Function` of a user's `fun`, for one problem or for a batch.
    user_function.py: `UserFunction` and `FunctionOfX`: tensors or NumPy arrays?
    outputs.py: Turning what the user's code returns into tensors.
    jacobians.py: Choosing between autograd and differences for J, and checking the result.
    autograd.py: Jᵀu, Jv and J from the graph of one evaluation.
    differences.py: Jv and J by finite differences, with a step adapted to each variable.
    gradient.py: The gradient of a NumPy loss by differences, and the checks of a gradient.
"""

from torchqn.derivatives.autograd import (
    Graph,
    concatenate,
    is_pointwise,
    operator_of_graph,
    require_graph,
)
from torchqn.derivatives.differences import LEAST_MISS, Differences, MinimumSteps
from torchqn.derivatives.function import Compute, EvaluatedRows, Function, jacobian_operator
from torchqn.derivatives.given import BatchFunction, GivenFunction, OneFunction
from torchqn.derivatives.gradient import (
    GradientByDifferences,
    falls_along_unseen_variables,
    gradient_is_wrong,
)
from torchqn.derivatives.outputs import as_matrix, as_tensor, join_values, warn_of_broadcast
from torchqn.derivatives.user_function import (
    FunctionOfX,
    UserFunction,
    as_arguments,
    as_scipy_passes,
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
    "falls_along_unseen_variables",
    "gradient_is_wrong",
    "is_pointwise",
    "jacobian_operator",
    "join_values",
    "operator_of_graph",
    "require_graph",
    "warn_of_broadcast",
]
