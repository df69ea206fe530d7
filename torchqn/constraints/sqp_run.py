"""`minimize` by SQP: for small problems with constraints, or with a gradient by differences."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torchqn.constraints.constraint import ConstrainedValues, Constraint
from torchqn.constraints.functions import DifferentiableConstraint, with_values
from torchqn.constraints.program import NonlinearProgram
from torchqn.constraints.sqp import SQP
from torchqn.constraints.sqp_stopping import Tolerances
from torchqn.core.device import send, to_host
from torchqn.core.errors import CallPurpose
from torchqn.core.loop import TOLERANCES, Limits, Run
from torchqn.core.options import Options
from torchqn.core.result import ConstrainedResult, Result, Status, ending
from torchqn.derivatives import FunctionOfX, OneFunction
from torchqn.fit import Cost, FitSetup
from torchqn.scipy_compat import hook_of

# Any other option belongs to an optimizer, and so asks for one.
SQP_OPTIONS = {"bounds", "maximize", "trial_errors", "max_eval", *TOLERANCES}
# Beyond these sizes the dense algebra of an iteration takes a tenth of a second or more.
MOST_VARIABLES = 200
_MOST_CONSTRAINTS = 500
_RESTORING_ITERATIONS = 100
_LEVEL = 1e-4  # as a cosine of the violations with a column of J, or as a share of their cost
_WINDOW = 3  # iterations, in which that share is to be gained


class SqpRun:
    """A run of SQP, which may leave the problem to an optimizer, as it does at a kink.

    Attributes:
        x: Where that optimizer is to start, as a row.
        n_iter: The iterations so far. This and the other counts are not in the result.
        n_eval: The calls of the loss, other than those that its `FunctionOfX` has counted.
        n_slopes: The gradients.
    """

    def __init__(
        self, user: FunctionOfX, given: OneFunction, constraints: list[Constraint], options: Options
    ) -> None:
        """`user` is the loss, and `given` has its start, bounds and other settings."""
        self._loss = _wide_loss(user, given)
        self._constraints = constraints
        self._options = options
        self._sign = -1 if options.maximize else 1
        self.x = given.x0
        self.n_iter = 0
        self.n_eval = 0
        self.n_slopes = 0

    def finish(
        self, max_iter: int, callback: Callable[..., Any] | None, progress: bool
    ) -> Result | None:
        """Return the result with a flat x, or None if SQP cannot start on the problem."""
        loss = self._loss
        with torch.enable_grad():
            first = self._constraints_at(loss.x0) if self._constraints else None
        if first is not None and len(first.values) > _MOST_CONSTRAINTS:
            return None
        program = NonlinearProgram(loss, self._sign, self._functions(first), first)
        with torch.no_grad(), loss.precision:
            method = self._start(program, first)
            self.n_eval = loss.whole_calls
            if method is None:
                return None
            run = Run(method, Limits(max_iter))
            hook = hook_of(callback, loss, lambda: self._describe(method, run))

            def after_iteration() -> bool:
                return hook is not None and hook(program.as_row(method.model.at.x))

            status = run.finish(after_iteration, "SQP" if progress else None)
        self.x = program.as_row(method.best_start)
        self.n_iter = run.n_iter
        self.n_eval = loss.whole_calls
        self.n_slopes = program.n_slopes
        return self._result(method, status, first)

    @property
    def has_supplied_derivatives(self) -> bool:
        """Whether the user has given a `jac` for the loss or for a constraint."""
        functions = [
            self._loss,
            *(cast(DifferentiableConstraint, each.fun).function for each in self._constraints),
        ]
        return any(function.jacobians.supplied for function in functions)

    def _constraints_at(self, row: Tensor) -> ConstrainedValues:
        values = with_values(self._constraints, self._loss.as_given(row))
        return ConstrainedValues.of((row.new_zeros(()), values))

    def _functions(self, first: ConstrainedValues | None) -> list[OneFunction]:
        """Return those of the constraints that have any values."""
        pairs = zip(self._constraints, first.shapes if first else (), strict=True)
        return [
            cast(DifferentiableConstraint, each.fun).function
            for each, shape in pairs
            if shape.numel()
        ]

    def _start(self, program: NonlinearProgram, first: ConstrainedValues | None) -> SQP | None:
        """Return None for a loss that is of no use, since the optimizer can say what is wrong."""
        if first is not None:
            first.require_usable()
        at = program.values(program.start, CallPurpose.START)
        if at.parts[0].numel() != 1 or not at.is_finite:
            return None
        slopes = program.slopes(at)
        if not slopes.is_finite:
            return None
        options = self._options
        tolerances = Tolerances(
            options.tolerance_grad,
            options.tolerance_change,
            options.tolerance_relative,
            options.evaluation_budget,
        )

        def restore(x: np.ndarray, weights: np.ndarray, radius: np.ndarray) -> np.ndarray:
            sides = np.maximum(program.least, x - radius), np.minimum(program.most, x + radius)
            found = self._least_violation(program.as_row(x), weights, *map(program.as_row, sides))
            return to_host(found).numpy()

        return SQP(program, at, slopes, tolerances, restore)

    def _least_violation(self, start: Tensor, weights: np.ndarray, *bounds: Tensor) -> Tensor:
        """Return the point that Levenberg-Marquardt finds for the weighted violations."""

        def violations(row: Tensor) -> Tensor:
            at = self._constraints_at(row)
            excess = at.values - at.values.detach().clamp(at.lower, at.upper)
            is_held = (excess != 0) | (at.lower == at.upper)
            return excess * is_held * send(weights, excess.dtype, excess.device)

        function = OneFunction(violations, start, bounds, self._loss.trial_errors, widens=True)
        method = FitSetup(function, Cost()).alone()
        costs = []

        def is_level() -> bool:
            """Whether what is left would stay, which takes no digits of the point to see."""
            at = method.at
            costs.append(at.cost)
            pull = abs(method.evaluator.downhill_part(at))
            is_orthogonal = (pull <= _LEVEL * at.model.column_norms * (2 * at.cost) ** 0.5).all()
            is_slow = len(costs) > _WINDOW and at.cost > (1 - _LEVEL) * costs[-1 - _WINDOW]
            return bool(is_orthogonal or is_slow)

        Run(method, Limits(_RESTORING_ITERATIONS)).finish(is_level)
        return method.position()[0]

    def _describe(self, method: SQP, run: Run) -> dict[str, Any]:
        """Return what a callback may ask to be told."""
        return {
            "fun": self._sign * method.model.at.loss,
            "constr_violation": float(method.model.violations.max(initial=0.0)),
            "nit": run.n_iter,
            "nfev": self._loss.n_eval,
        }

    def _result(self, method: SQP, status: Status, first: ConstrainedValues | None) -> Result:
        model = method.model
        x, gradient = (model.program.as_row(v)[0] for v in (model.at.x, model.slopes.gradient))
        point = x, self._sign * model.at.loss, self._sign * gradient
        result = Result(*point, 0, 0, *ending(status))
        if first is None:
            return result
        if status is Status.INFEASIBLE:
            worst = int((model.violations * method.restoration.weights).argmax())
            message = f"{first.describe_worst(worst, model.violations[worst])} {status.message}"
            result = replace(result, message=message)
        flat = send(self._sign * method.multipliers, first.values.dtype, x.device)
        multipliers = first.split(flat)
        return ConstrainedResult(
            **vars(result), multipliers=multipliers, violation=float(model.violations.max())
        )


def _wide_loss(user: FunctionOfX, given: OneFunction) -> OneFunction:
    """Return the user's loss as a function that keeps all of its digits."""

    def call(x: Tensor) -> Any:
        output = user(x)
        return np.float64(output) if isinstance(output, int | float) else output

    loss = OneFunction(call, given.start, given.bounds, given.trial_errors, widens=True)
    loss.user = user
    loss.spacing = given.spacing
    if user.has_derivatives:
        loss.take_derivatives_from(user.derivatives)
    return loss
