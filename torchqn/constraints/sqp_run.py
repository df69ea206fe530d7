"""`minimize` by SQP: for small problems with constraints, or with a gradient by differences.

`SqpRun.finish` builds the `NonlinearProgram` from the user's functions, drives `SQP` with the
core's loop, and turns its end into a `Result`.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchqn.constraints.constraint import ConstrainedValues, Constraint
from torchqn.constraints.functions import function_of, with_values
from torchqn.constraints.program import NonlinearProgram
from torchqn.constraints.sqp import SQP
from torchqn.core.device import send, to_host
from torchqn.core.errors import CallPurpose
from torchqn.core.loop import TOLERANCES, Limits, Run
from torchqn.core.options import Options
from torchqn.core.result import ConstrainedResult, Result, Status, status_fields, with_details
from torchqn.derivatives import FunctionOfX, OneFunction
from torchqn.fit import Cost, FitSetup
from torchqn.scipy_compat import wrap_callback

# Any other option belongs to an optimizer, and so asks for one.
SQP_OPTIONS = {"bounds", "maximize", "trial_errors", "max_eval", *TOLERANCES}
# Beyond these sizes the dense algebra of an iteration takes a tenth of a second or more.
MOST_SQP_VARIABLES = 200
_MOST_CONSTRAINTS = 500

# The fit that restores feasibility needs only to show whether the violations would stay. So it ends
# after so many iterations, or once the violations are orthogonal to each column of J up to this
# cosine, or once a window of iterations has gained less than this share of their cost.
_MOST_FIT_ITERATIONS = 100
_STATIONARY_COSINE = 1e-4
_LEAST_GAIN = 1e-4
_GAIN_WINDOW = 3


class SqpRun:
    """A run of SQP, which may leave the problem to an optimizer, as it does at a kink.

    Args:
        user: The user's loss.
        given: Holds its start, bounds and other settings.
        constraints: As `read_constraints` returns them. There may be none.
        options: The tolerances, the budget of calls, and `maximize`.

    Attributes:
        x: Where that optimizer is to start, of shape (1, n).
        n_iter: The iterations so far. This and the other counts are not in the result.
        n_eval: The calls of the loss, other than those that its `FunctionOfX` has counted.
        n_slopes: The points at which derivatives have been taken.
    """

    def __init__(
        self, user: FunctionOfX, given: OneFunction, constraints: list[Constraint], options: Options
    ) -> None:
        self._loss = _loss_with_all_digits(user, given)
        self._constraints = constraints
        self._options = options
        self._sign = -1 if options.maximize else 1
        self.x = given.x0
        self.n_iter = 0
        self.n_eval = 0
        self.n_slopes = 0

    @property
    def has_supplied_derivatives(self) -> bool:
        """Whether the user has given a `jac` for the loss or for a constraint."""
        functions = [self._loss, *(function_of(each).function for each in self._constraints)]
        return any(function.jacobians.supplied for function in functions)

    def finish(
        self, max_iter: int, callback: Callable[..., Any] | None, progress: bool
    ) -> Result[float] | None:
        """Return the result with a flat x, or None if SQP cannot start on the problem."""
        loss = self._loss
        first = None
        functions = []
        if self._constraints:
            with torch.enable_grad():
                first = self._constraints_at(loss.x0)
            if len(first.values) > _MOST_CONSTRAINTS:
                return None
            pairs = zip(self._constraints, first.shapes, strict=True)
            functions = [function_of(each).function for each, shape in pairs if shape.numel()]
        program = NonlinearProgram(loss, self._sign, functions, first)

        with torch.no_grad(), loss.precision:
            if first is not None:
                first.require_usable()
            method = self._start(program)
            self.n_eval = loss.calls_with_all_rows
            if method is None:
                return None
            run = Run(method, Limits(max_iter))

            def describe() -> dict[str, Any]:
                return {
                    "fun": self._sign * method.model.point.loss,
                    "constr_violation": float(method.model.violations.max(initial=0.0)),
                    "nit": run.n_iter,
                    "nfev": loss.n_eval,
                }

            hook = wrap_callback(callback, loss, describe)

            def after_iteration() -> bool:
                return hook is not None and hook(program.as_row(method.model.point.x))

            status = run.finish(after_iteration, "SQP" if progress else None)

        self.x = program.as_row(method.best_start)
        self.n_iter = int(run.n_iter)
        self.n_eval = loss.calls_with_all_rows
        self.n_slopes = program.n_derivatives
        return self._result(method, status, first)

    def _constraints_at(self, row: Tensor) -> ConstrainedValues:
        """Evaluate the constraints alone, with a loss of zero."""
        values = with_values(self._constraints, self._loss.shaped_like_start(row))
        return ConstrainedValues.of((row.new_zeros(()), values))

    def _start(self, program: NonlinearProgram) -> SQP | None:
        """Return the method at the start, or None if the loss or a derivative is unusable there.

        The optimizer that then takes over says what is wrong.
        """
        point = program.evaluate(program.start, CallPurpose.START)
        loss_output = point.outputs[0]
        if loss_output.numel() != 1 or not point.is_finite:
            return None
        derivatives = program.differentiate(point)
        if not derivatives.is_finite:
            return None
        fit = partial(self._fit_violations, program)
        return SQP(program, point, derivatives, self._options, fit)

    def _fit_violations(
        self, program: NonlinearProgram, x: np.ndarray, weights: np.ndarray, radius: np.ndarray
    ) -> np.ndarray:
        """Minimise the weighted violations within `radius` of x, by Levenberg-Marquardt."""

        def weighted_violations(row: Tensor) -> Tensor:
            point = self._constraints_at(row)
            excess = point.values - point.values.detach().clamp(point.lower, point.upper)
            is_active = (excess != 0) | (point.lower == point.upper)  # the others get no gradient
            return excess * is_active * send(weights, excess.dtype, excess.device)

        start = program.as_row(x)
        lower = program.as_row(np.maximum(program.x_lower, x - radius))
        upper = program.as_row(np.minimum(program.x_upper, x + radius))
        function = OneFunction(
            weighted_violations, start, (lower, upper), self._loss.trial_errors, widens=True
        )
        method = FitSetup(function, Cost()).start_one()
        costs = []

        def has_levelled_off() -> bool:
            point = method.at
            costs.append(point.cost)
            gradient = abs(method.evaluator.unblocked_gradient(point))
            limits = _STATIONARY_COSINE * point.model.column_norms * (2 * point.cost) ** 0.5
            is_stationary = (gradient <= limits).all()
            is_slow = (
                len(costs) > _GAIN_WINDOW
                and point.cost > (1 - _LEAST_GAIN) * costs[-1 - _GAIN_WINDOW]
            )
            return bool(is_stationary or is_slow)

        Run(method, Limits(_MOST_FIT_ITERATIONS)).finish(has_levelled_off)
        return to_host(method.position()[0]).numpy()

    def _result(
        self, method: SQP, status: Status, first: ConstrainedValues | None
    ) -> Result[float]:
        """Return the result, with the user's sign and counts of zero."""
        model = method.model
        x = model.program.as_row(model.point.x)[0]
        loss = self._sign * model.point.loss
        gradient = self._sign * model.program.as_row(model.derivatives.gradient)[0]
        result = Result(x, loss, gradient, 0, 0, *status_fields(status))
        if first is None:
            return result
        if status is Status.INFEASIBLE:
            worst = int((model.violations * method.restoration.weights).argmax())
            message = f"{first.describe_worst(worst, model.violations[worst])} {status.message}"
            result = replace(result, message=message)
        multipliers = send(self._sign * method.multipliers, first.values.dtype, x.device)
        result = ConstrainedResult(
            **vars(result),
            multipliers=first.split(multipliers),
            violation=float(model.violations.max()),
        )
        return with_details(result, optimality=model.optimality(method.multipliers))


def _loss_with_all_digits(user: FunctionOfX, given: OneFunction) -> OneFunction:
    """Return the user's loss as a function whose values are not rounded to the dtype of x."""

    def call(x: Tensor) -> Any:
        output = user(x)
        return np.float64(output) if isinstance(output, int | float) else output

    loss = OneFunction(call, given.start, given.bounds, given.trial_errors, widens=True)
    loss.user = user
    loss.spacing = given.spacing
    if user.has_derivatives:
        loss.take_derivatives_from(user.derivatives)
    return loss
