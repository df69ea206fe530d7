"""One call of `minimize`: choosing who solves the problem, and checking what is found."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor

from torchqn.device.space import Rows, flatten, unflatten
from torchqn.functions import constrained
from torchqn.functions.callbacks import hook_of
from torchqn.functions.loss import LossClosure
from torchqn.functions.sqp import MOST_VARIABLES, Attempt
from torchqn.optimizers.augmented_lagrangian import AugmentedLagrangian
from torchqn.optimizers.quasi_newton import QuasiNewton
from torchqn.problem.callables import OneFunction
from torchqn.problem.constraints import Constraint
from torchqn.problem.gradient import Gradient
from torchqn.problem.supplied import FunctionOfX
from torchqn.problem.unseen import falls_unseen, has_other_slope
from torchqn.result import ConstrainedResult, Iteration, Result, Status

_WRONG_GRADIENT = "The gradient from jac is not that of fun. Check its formulas, or leave it out."
_BLIND = (
    "Autograd does not see through math, float(), .item(), .detach() or torch.tensor([...]): write "
    "fun all in torch operations, or all in NumPy."
)
_HIDDEN_TERM = f"The loss has a slope that its gradient lacks. {_BLIND}"
_UNSEEN = (
    f"The loss falls along a variable whose gradient is zero. {_BLIND} If it is written so, x0 is "
    "a saddle or a maximum: start elsewhere."
)


class Minimization:
    """Tries SQP where that saves calls, and otherwise, or after that, runs the optimizer."""

    def __init__(
        self,
        optimizer: QuasiNewton | AugmentedLagrangian,
        user: FunctionOfX,
        loss_of: OneFunction,
        constraints: list[Constraint],
        callback: Callable[..., Any] | None,
    ) -> None:
        """`user` is the loss as it was given, and `loss_of` has the sign that is minimised."""
        self._optimizer = optimizer
        self._user = user
        self._loss_of = loss_of
        self._constraints = constraints
        self._callback = callback
        options = optimizer.internals.options
        assert options is not None
        self._options = options
        self.sign = -1 if options.maximize else 1
        self._x: Tensor = optimizer.param_groups[0]["params"][0]
        self._attempt = Attempt(user, loss_of, constraints, options)

    def finish(
        self, max_iter: int, progress: bool, may_use_sqp: bool
    ) -> tuple[Result, dict[str, Any]]:
        """Return the result, and the details that SciPy's results have too."""
        attempt = self._attempt
        result = None
        if may_use_sqp and self._suits_sqp():
            result = attempt.finish(max_iter, self._callback, progress)
            self._x.data.copy_(unflatten(attempt.x, self._x))
        if result is None or self._is_worth_another_method(result):
            result = self._by_optimizer(max_iter - attempt.n_iter, progress)
        if (message := self._fault(result)) is not None:
            result = replace(result, status=Status.SEARCH_FAILED, success=False, message=message)
        details: dict[str, Any] = {"njev": result.n_eval + attempt.n_slopes}
        if isinstance(result, ConstrainedResult):
            problem = self._loss_of, self.sign, self._constraints
            details["optimality"] = constrained.optimality(result, *problem)
        assert result.grad is not None
        whole = replace(
            result,
            x=unflatten(result.x, self._x),
            grad=unflatten(result.grad, self._x),
            n_iter=result.n_iter + attempt.n_iter,
            n_eval=result.n_eval + attempt.n_eval + self._loss_of.n_eval,
        )
        return whole, details

    def _suits_sqp(self) -> bool:
        """Without constraints it pays only for differences, since it takes none at a trial."""
        loss_of = self._loss_of
        if loss_of.x0.shape[1] > MOST_VARIABLES:
            return False
        if self._constraints:
            return True
        if self._user.has_derivatives or self._user.has_tensors:
            return False
        self._user(loss_of.as_given(loss_of.x0).requires_grad_())  # which shows its kind
        self._user.extra_calls += 1
        return self._user.is_numpy

    def _is_worth_another_method(self, result: Result) -> bool:
        """An optimizer can settle a kink, but it would fail on a wrong `jac` too, and slowly."""
        if result.status is not Status.SEARCH_FAILED:
            return False
        return not (self._attempt.has_supplied_derivatives and self._fault(result))

    def _by_optimizer(self, max_iter: int, progress: bool) -> Result:
        x = self._x
        gradient = Gradient(self._user, self._loss_of)
        self._register_callback()
        closure: Callable[[], Any]
        if self._constraints:
            loss = LossClosure(self._user, x, gradient, keeps_graph=False).followed

            def closure() -> tuple[Tensor, list[Constraint]]:
                return loss(), constrained.with_values(self._constraints, x)

        else:
            keeps_graph = self._options.starts_from_hessian
            closure = LossClosure(self._user, x, gradient, keeps_graph)
        result = self._optimizer.solve(closure, max_iter, progress)
        x.grad = None
        return result

    def _register_callback(self) -> None:
        x = self._x.detach()
        entries: dict[str, Any] = {}

        def describe() -> dict[str, Any]:
            if self._constraints:
                problem = self._loss_of, self.sign, self._constraints
                entries.update(constrained.describe_point(*problem, x))
            calls = self._optimizer.state[self._x]["func_evals"] + self._attempt.n_eval
            return {**entries, "nfev": calls + self._loss_of.n_eval}

        hook = hook_of(self._callback, self._loss_of, describe)
        if hook is None:
            return

        def after_iteration(_: Any, iteration: Iteration) -> bool:
            entries.update(fun=iteration.loss, nit=self._attempt.n_iter + iteration.n_iter)
            return hook(flatten(x))

        self._optimizer.register_iteration_hook(after_iteration)

    def _fault(self, result: Result) -> str | None:
        """Return what is wrong with the derivatives on which the result's verdict rests."""
        if isinstance(result, ConstrainedResult):
            if not (result.success or result.status in (Status.INFEASIBLE, Status.SEARCH_FAILED)):
                return None
            is_wrong = self._has_wrong_gradient(result)
            if is_wrong or constrained.has_wrong_jacobian(result, self._loss_of, self._constraints):
                return constrained.WRONG_GRADIENT
            return None
        if not result.success or self._optimizer.internals.ranks.size > 1:
            return None
        if self._has_wrong_gradient(result):
            return _WRONG_GRADIENT if self._user.has_derivatives else _HIDDEN_TERM
        is_unseen = falls_unseen(self._loss_of, self._as_rows(result), self._loss_of.rows == 0)
        return _UNSEEN if bool(is_unseen) else None

    def _has_wrong_gradient(self, result: Result) -> bool:
        is_by_differences = self._user.is_numpy and not self._user.has_derivatives
        return not is_by_differences and has_other_slope(self._loss_of, self._as_rows(result))

    def _as_rows(self, result: Result) -> Rows:
        """Return its point, with the sign that is minimised."""
        assert result.grad is not None
        loss = result.x.new_full((1,), self.sign * float(result.fun))
        return Rows(result.x[None], loss, self.sign * result.grad[None])
