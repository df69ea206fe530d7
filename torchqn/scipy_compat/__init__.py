"""SciPy's names, options and habits, translated where a public function is entered.

The solvers know nothing of SciPy. Each public function that has a namesake there is decorated with
`takes_scipys_arguments`, and reads its start, bounds, `args` and callback with the helpers here.
docs/migrating.md has the user's view of it all.

Files:
    options.py: That decorator, and the tables of what each of SciPy's options means to us.
    arguments.py: The start, the method's name, the bounds, `args` and the callback; and the
        statuses of a batch.
    warning.py: A warning that SciPy's filters match. It imports SciPy, so it is not imported here.
"""

from torchqn.scipy_compat.arguments import (
    batch_start,
    batch_statuses,
    bind_or_unpack_args,
    bounds_of_fit,
    bounds_of_minimum,
    method_name,
    plain_name,
    shaped_or_flat,
    sides_as_arrays,
    starting_point,
    succeeded,
    wrap_callback,
)
from torchqn.scipy_compat.options import FIT_METHODS, NecessaryTolerance, takes_scipys_arguments

__all__ = [
    "FIT_METHODS",
    "NecessaryTolerance",
    "batch_start",
    "batch_statuses",
    "bind_or_unpack_args",
    "bounds_of_fit",
    "bounds_of_minimum",
    "method_name",
    "plain_name",
    "shaped_or_flat",
    "sides_as_arrays",
    "starting_point",
    "succeeded",
    "takes_scipys_arguments",
    "wrap_callback",
]
