"""General constraints, lower ≤ c(x) ≤ upper, and the two methods that solve for them.

Users state a `Constraint`. `minimize` gives a small problem to sequential quadratic programming
(SQP; Nocedal and Wright, chapter 18), whose entry point is `SqpRun`. Any other goes to the method
of multipliers (chapter 17), whose rounds are run by `optimizers/augmented_lagrangian.py`.

For both methods:
    constraint.py       `Constraint`, and the loss with all the constraints' values at one point.
    functions.py        Reading the `constraints` of `minimize`, and checking its result.

The method of multipliers, which works on the device and forms no Jacobian:
    multipliers.py      The multipliers and penalties, and how a round changes them.
    closure.py          The user's closure, with its gradients and the probes beside the point.

SQP, which works on the host with dense NumPy arrays:
    sqp_run.py          Setting a run up, and making its result.
    sqp.py              One iteration. Start here to read the method.
    program.py          The problem, its linearisation at a point, and the scales of its variables.
    quadratic.py        The solver of the quadratic subproblems.
    sqp_search.py       Finding the next point: the line search, and feasibility restoration.
    sqp_curvature.py    The Hessian of the Lagrangian: its BFGS estimate, and measurements of it.
    sqp_stopping.py     The tests that let a run end.
    sqp_weak_limits.py  One more such test, for a saddle on limits that have no multiplier.
"""

from torchqn.constraints.closure import ConstrainedClosure
from torchqn.constraints.constraint import ConstrainedValues, Constraint
from torchqn.constraints.functions import (
    WRONG_GRADIENT,
    constrained_optimality,
    describe_point,
    has_wrong_jacobian,
    read_constraints,
    with_values,
)
from torchqn.constraints.multipliers import Multipliers
from torchqn.constraints.sqp_run import MOST_SQP_VARIABLES, SQP_OPTIONS, SqpRun

__all__ = [
    "MOST_SQP_VARIABLES",
    "SQP_OPTIONS",
    "WRONG_GRADIENT",
    "ConstrainedClosure",
    "ConstrainedValues",
    "Constraint",
    "Multipliers",
    "SqpRun",
    "constrained_optimality",
    "describe_point",
    "has_wrong_jacobian",
    "read_constraints",
    "with_values",
]
