"""`AugmentedLagrangian`: general constraints, around a quasi-Newton optimizer.

This is the method of multipliers (Nocedal and Wright, section 17.4). A *round* lets the inner
optimizer minimise f + Σ d(λ + ρd/2), where d is how far a constraint is from the limit that holds
it. Then λ becomes λ + ρd, and the penalty ρ rises where d has not fallen enough.

`AugmentedLagrangian` fits the method into `torch.optim.Optimizer`, and `Rounds` carries out one
call; start with `Rounds._round`. λ, ρ and their updates are in `constraints.Multipliers`.
docs/methods.md has the rules, under "Constraints".
"""

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import fields, replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT
from typing_extensions import Unpack

from torchqn.constraints import ConstrainedClosure, ConstrainedValues, Constraint, Multipliers
from torchqn.core.bounds import project_gradient
from torchqn.core.checks import check_count
from torchqn.core.device import eager
from torchqn.core.loop import progress_bar
from torchqn.core.options import Options
from torchqn.core.result import FAILURES, INTERRUPTIONS, ConstrainedResult, MaybeNone, Status
from torchqn.core.vectors import asymmetric_direction, loss_noise, magnitudes, norm
from torchqn.draws import HeldClosure
from torchqn.optimizers.base import QuasiNewton
from torchqn.optimizers.checkpoint import intercepting_load, map_leaves, to_fields, to_keys
from torchqn.optimizers.feedback import Feedback, Internals, Runtime, none_if_no_closure
from torchqn.optimizers.groups import OptimizerOptions, box_of
from torchqn.optimizers.lbfgs import LBFGS

_MULTIPLIERS_KEY = "multipliers"  # in checkpoints and pickles

# A round ends when ‖g‖∞ has fallen to this share of what it began with.
_ROUND_TOLERANCE = 0.01
# A round that goes on is reviewed after this many iterations. Each later review waits as long, or
# for the round's length so far over this divisor, and so they come ever more seldom.
_REVIEW_INTERVAL = 50
_REVIEW_DIVISOR = 3
# A run goes back to an earlier point with higher penalties at most this many times in one call.
_MOST_RETREATS = 8
# From this multiple of the start's size on, a success is tested again twice as far out.
_FAR_FROM_START = 1000
# A violation may well double with x, so twice as far out this multiple of it is no worse.
_VIOLATION_GROWTH = 4
# Within ε to this power of a constraint's terms, a violation may be nothing but their rounding.
_ROUNDING_EXPONENT = 2 / 3
# The second attempt begins this share of each variable's size away from the first one's start.
_RESTART_OFFSET = 0.01

# It returns the loss, and the constraints with their values.
ClosureWithConstraints: TypeAlias = Callable[[], tuple[Tensor, Constraint | Sequence[Constraint]]]
_ValueAndGradients: TypeAlias = tuple[Tensor, Sequence[Tensor | None]]


class AugmentedLagrangian(Feedback, Optimizer):
    """Minimises a loss under constraints, by rounds of an inner optimizer, in its memory.

    It has the members of the other optimizers, except `inverse_hessian`. Its `result` has the
    `multipliers` and the `violation` too, and a hook's `loss` is the augmented one.

    Args:
        params: Parameters or parameter groups, on one device, in one process.
        inner: `LBFGS`, or another of the quasi-Newton classes.
        **options: For that, such as `max_iter`, `bounds`, `history_size` or `compile`.

    Examples:
        >>> import torch, torchqn
        >>> x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
        >>> def closure():
        ...     return x.square().sum(), [torchqn.Constraint(x.sum(), 1, 1)]
        >>> result = torchqn.AugmentedLagrangian([x], inner=torchqn.BFGS).solve(closure)
        >>> x.round(decimals=6).tolist(), round(result.multipliers[0].item(), 4)
        ([0.5, 0.5], -1.0)
    """

    _method = "AugmentedLagrangian"
    _inner: QuasiNewton
    _multipliers: Multipliers | None  # None before the first call, and after a reset

    def __init__(
        self,
        params: ParamsT,
        inner: Callable[..., QuasiNewton] = LBFGS,
        **options: Unpack[OptimizerOptions],
    ) -> None:
        optimizer = inner(params, **options) if callable(inner) else None
        if not isinstance(optimizer, QuasiNewton):
            raise TypeError(f"inner must be a quasi-Newton class, such as LBFGS, got {inner!r}.")
        if optimizer.internals.ranks.size > 1:
            raise ValueError(f"{self._method} runs in one process. Leave process_group out.")
        # In place of torch's `__init__`, so that the groups and the state are the inner one's.
        self.__setstate__({"_inner": optimizer, _MULTIPLIERS_KEY: None})

    if TYPE_CHECKING:

        @property
        def result(self) -> ConstrainedResult | MaybeNone: ...

    @eager
    @none_if_no_closure
    def step(self, closure: ClosureWithConstraints) -> Tensor:  # type: ignore[override]
        """Make up to `max_iter` iterations, and return the closure's first loss.

        Args:
            closure: Returns `loss, [Constraint(values, lower, upper), …]`, and does not call
                `backward()`. The loss may change between steps, but each constraint must keep its
                meaning, since it keeps its multiplier.
        """
        first_loss, result = self._run(closure, max_iter=None)
        if result.status in (*FAILURES, Status.INFEASIBLE):
            self._warn_once(result.status.message)
        return first_loss

    @eager
    def solve(
        self, closure: ClosureWithConstraints, max_iter: int = 10_000, progress: bool = False
    ) -> ConstrainedResult:
        """Iterate until the run converges at a feasible point, and return how it ended.

        Args:
            closure: As for `step`.
            max_iter: The most iterations, over all rounds. All other options are the optimizer's.
            progress: Show a progress bar.
        """
        _, result = self._run(closure, check_count("max_iter", max_iter, least=0), progress)
        return result

    def reset(self) -> None:
        """Forget the curvature, the multipliers and the penalties. The counts go on."""
        self._inner.reset()
        self._multipliers = None

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a dict with new "params". The curvature starts anew, and the multipliers stay."""
        self._inner.add_param_group(param_group)

    @property
    def internals(self) -> Internals:
        """What the package's own logger and functions read. It is not public, and may change."""
        internals = self._inner.internals
        scalars = self._multipliers.scalars() if self._multipliers else {}
        return internals._replace(scalars={**internals.scalars, **scalars})

    def _run(
        self, closure: Callable[[], Any], max_iter: int | None, progress: bool = False
    ) -> tuple[Tensor, ConstrainedResult]:
        """Carry out a `solve`, or a `step` if `max_iter` is None. Return its first loss too."""
        if not callable(closure):
            raise TypeError(f"{self._method} needs a closure that gives the loss and constraints.")
        inner = self._inner
        self._runtime.result = None
        if not inner.state:  # emptying it is how programs reset torch's optimizers
            self._multipliers = None
        setup = inner._step_setup()
        draws = inner._training_state().draws
        held = HeldClosure(closure, setup.options.redraw, setup.flat.space.device, draws.numbers)
        rounds = Rounds(inner, held, self._multipliers, max_iter)
        self._multipliers = rounds.multipliers
        draws.numbers = held.numbers
        self._report_draw(rounds.first_loss)
        with ExitStack() as stack:
            if self._runtime.hooks:
                call_hooks = partial(self._call_hooks, torch.is_grad_enabled())
                stack.enter_context(inner.register_iteration_hook(lambda _, it: call_hooks(it)))
            if progress:
                bar = stack.enter_context(progress_bar(self._method, max_iter))

                def advance_bar(*_: object) -> None:
                    bar.update()  # this may return True, which from a hook would stop the run

                stack.enter_context(inner.register_iteration_hook(advance_bar))
            is_step = max_iter is None
            result = held.confirm_success(rounds.run(), is_step, _checksum_of_values)
        self._report_result(result)
        return rounds.first_loss, result

    def state_dict(self) -> dict[str, Any]:
        """Return the inner optimizer's checkpoint, with the multipliers under an extra key."""

        def replacement(_: Optimizer, __: dict[str, Any]) -> dict[str, Any]:
            return {**self._inner.state_dict(), _MULTIPLIERS_KEY: self._saved_multipliers()}

        with self.register_state_dict_post_hook(replacement, prepend=True):  # before the user's
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore the options and the state. A checkpoint that is refused changes nothing.

        Args:
            state_dict: What `state_dict()` has returned, for the same inner method and sizes.
        """

        def read(incoming: dict[str, Any]) -> dict[str, Any]:
            inner_checkpoint = dict(incoming)
            saved = inner_checkpoint.pop(_MULTIPLIERS_KEY, None)
            saved = None if saved is None else to_fields(saved)
            device = self._inner._step_setup().flat.space.device
            if saved is not None and saved.keys() != {each.name for each in fields(Multipliers)}:
                raise ValueError("This checkpoint's multipliers are damaged. Load an earlier one.")
            self._inner.load_state_dict(inner_checkpoint)
            if saved is None:
                self._multipliers = None
            else:
                on_device = map_leaves(saved, Tensor, lambda tensor: tensor.to(device))
                self._multipliers = Multipliers(**on_device)
            self._runtime.result = None
            return {"state": {}, "param_groups": incoming["param_groups"]}

        with intercepting_load(self, read, commit=lambda: None):
            super().load_state_dict(state_dict)

    def _saved_multipliers(self) -> dict[str, Any] | None:
        """Return them as a plain dict, so that no saved file depends on where our class stands."""
        return to_keys(vars(self._multipliers)) if self._multipliers else None

    def __getstate__(self) -> dict[str, Any]:
        return {"_inner": self._inner, _MULTIPLIERS_KEY: self._saved_multipliers()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_inner" in state:  # otherwise torch's `load_state_dict` is calling
            saved = state[_MULTIPLIERS_KEY]
            self._inner = state["_inner"]
            self._multipliers = Multipliers(**to_fields(saved)) if saved else None
            self._runtime = Runtime()
        inner = self._inner
        super().__setstate__(
            {"defaults": inner.defaults, "state": inner.state, "param_groups": inner.param_groups}
        )


def _checksum_of_values(output: Any) -> Tensor:
    """Return one number that changes if the closure's loss or one of its constraints does."""
    at_x = ConstrainedValues.of(output)
    return at_x.loss.abs() + at_x.values.abs().sum()


class Rounds:
    """One call of `step` or `solve`: rounds of the inner optimizer, until one ends the run.

    A round may last over many calls, so its state is kept in the multipliers. The methods that
    return `Status | None` give the status with which the call ends, or None if it goes on.

    Args:
        inner: The optimizer that minimises the augmented Lagrangian.
        closure: Returns the loss and the constraints.
        multipliers: Those that the last call has left, if any.
        max_iter: The most iterations of a `solve`, or None for a `step`.
        has_loss: False if the loss is zero, and only a feasible point is sought.

    Attributes:
        multipliers: λ, ρ and the state of the round, for the next call to take up.
        first_loss: The closure's loss at the start.
    """

    def __init__(
        self,
        inner: QuasiNewton,
        closure: Callable[[], Any],
        multipliers: Multipliers | None,
        max_iter: int | None,
        has_loss: bool = True,
    ) -> None:
        setup = inner._step_setup()
        options = setup.options
        if max_iter is not None:
            options = replace(options, max_iter=max_iter, one_step=False)
        sign = -1 if options.maximize else 1
        box = box_of(inner.param_groups, setup.flat)
        problem = ConstrainedClosure(closure, setup.flat, box, sign)
        self._inner = inner
        self._options = options
        self._problem = problem
        self._has_loss = has_loss
        self._start = problem.x
        self._n_iter = 0
        self._retreats = 0
        self._infeasible_end: tuple[Tensor, Tensor] | None = None  # x and its violations
        self._first_evaluation: _ValueAndGradients | None = None  # kept for the inner optimizer
        try:
            problem.move_to(self._start)
            problem.at.require_usable()
            multipliers = (
                multipliers.resumed_for(problem) if multipliers else Multipliers.at(problem)
            )
        except BaseException:
            problem.place(self._start)
            raise
        self.multipliers = multipliers
        self.first_loss = sign * problem.at.loss.detach()

    def run(self) -> ConstrainedResult:
        """Run rounds until one ends the call, and return the result."""
        status = None
        while status is None:
            status = self._round()
        problem = self._problem
        multipliers = self.multipliers
        sign = problem.sign
        loss_gradient = problem.gradient(sign, torch.zeros_like(multipliers.values)).to(problem.x)
        end = problem.at
        augmented, estimates = multipliers.augmented_lagrangian(end)
        multipliers.violation = float(end.violations.max())
        multipliers.last_value = float(augmented)
        if status.success:
            estimates = problem.refine_multipliers(
                estimates, multipliers.scales, norm(loss_gradient)
            )
        message = status.message
        if status is Status.INFEASIBLE:
            worst = int((end.violations * multipliers.scales).argmax())
            message = f"{end.describe_worst(worst, float(end.violations[worst]))} {message}"
        return ConstrainedResult(
            x=problem.x,
            fun=sign * float(end.loss.detach()),
            grad=loss_gradient,
            n_iter=self._n_iter,
            n_eval=problem.calls,
            status=status,
            success=status.success,
            message=message,
            multipliers=end.split(sign * estimates),
            violation=multipliers.violation,
        )

    def _round(self) -> Status | None:
        """Run one round, or the part of one until its next review."""
        problem = self._problem
        multipliers = self.multipliers
        iteration = self._inner._training_state().counts.n_iter  # over the optimizer's life
        if not (self._iterations_left and self._options.lr):
            return Status.MAX_ITER
        if self._calls_left <= 1:  # one is kept for evaluating the end of the round
            return Status.MAX_EVAL

        if multipliers.target is None:
            self._begin_round(iteration)
        multipliers.violation = float(problem.at.violations.max())
        if iteration >= multipliers.review_at and not multipliers.is_last:
            if multipliers.has_settled(problem.at):
                return multipliers.end_round(problem, Status.MAX_ITER, is_final=False)
            self._prolong_round(iteration)
        if self._has_overflowed():
            multipliers.is_last = True
            return Status.SEARCH_FAILED

        options = self._options_of_round(iteration)
        status = self._minimise(options)
        if status is Status.MAX_ITER:  # a review is due, or the call has used up its iterations
            return None
        if status in INTERRUPTIONS:
            return status
        if status is Status.UNBOUNDED:
            return self._retreat_to(multipliers.origin)
        return self._end_round(status, options.ends_at_stall)

    # The steps of a round.

    @property
    def _iterations_left(self) -> int:
        return self._options.max_iter - self._n_iter

    @property
    def _calls_left(self) -> float:
        return self._options.evaluation_budget - self._problem.calls

    def _begin_round(self, iteration: int) -> None:
        """Set the round's tolerance for ‖g‖∞ and its first review, and note where it begins."""
        problem = self._problem
        multipliers = self.multipliers
        if multipliers.is_last:  # it must prove a minimum
            multipliers.target = 0.0
        else:
            gradient = problem.gradient(1.0, multipliers.estimates(problem.at))
            gradient = project_gradient(problem.box, problem.x, gradient)
            multipliers.target = _ROUND_TOLERANCE * float(gradient.abs().max().nan_to_num(0.0, 0.0))
        multipliers.origin = problem.x
        multipliers.round_start = iteration
        multipliers.review_at = iteration + _REVIEW_INTERVAL
        multipliers.reviewed_value = math.inf

    def _prolong_round(self, iteration: int) -> None:
        """Review a round that is still gaining, as a network's does, and set its next review."""
        multipliers = self.multipliers
        length = iteration - multipliers.round_start
        multipliers.target = 0.0  # the gradient falls long before d settles
        multipliers.review_at = iteration + max(_REVIEW_INTERVAL, length // _REVIEW_DIVISOR)
        multipliers.examines_stalls = True  # a restart often gets a network past its stall
        multipliers.review(self._problem)

    def _has_overflowed(self) -> bool:
        """Return whether a penalty has taken the augmented Lagrangian out of the dtype's range."""
        value, _ = self.multipliers.augmented_lagrangian(self._problem.at)
        return not math.isfinite(value)

    def _options_of_round(self, iteration: int) -> Options:
        """Return the inner optimizer's options, with limits that stop it at the next review."""
        multipliers = self.multipliers
        assert multipliers.target is not None
        max_iter = self._iterations_left
        if not multipliers.is_last:
            max_iter = min(max_iter, multipliers.review_at - iteration)
        calls = self._calls_left
        return replace(
            self._options,
            max_iter=max_iter,
            max_eval=None if calls == math.inf else max(int(calls) - 1, 1),
            tolerance_grad=max(multipliers.target, self._options.tolerance_grad),
            ends_at_stall=not (multipliers.is_last or multipliers.examines_stalls),
            redraw="call",  # a `HeldClosure` already holds the random numbers
            inspects_closure=False,
        )

    def _minimise(self, options: Options) -> Status:
        """Run the inner optimizer on the augmented Lagrangian, and evaluate where it ends."""
        inner = self._inner
        # Its first call is for the point that has just been evaluated, so that evaluation is
        # reused, unless the compiler must record the call.
        at_start = self._problem.release_graph()
        if at_start is None or inner._compile:
            self._first_evaluation = None
        else:
            self._first_evaluation = self._differentiate(at_start)
        del at_start  # which frees its graph
        result = inner._run(self._inner_closure, inner._step_setup(), options)[1]
        self._n_iter += result.n_iter
        self._problem.move_to(result.x)
        return result.status

    def _inner_closure(self) -> Tensor:
        """Return the augmented Lagrangian at the parameters, and leave its gradient in `.grad`."""
        problem = self._problem
        evaluation = self._first_evaluation
        self._first_evaluation = None
        value, gradients = evaluation or self._differentiate(problem.evaluate())
        for parameter, gradient in zip(problem.parameters, gradients, strict=True):
            parameter.grad = gradient
        return value

    def _differentiate(self, at_x: ConstrainedValues) -> _ValueAndGradients:
        """Return the augmented Lagrangian with the loss's sign, and each parameter's gradient."""
        problem = self._problem
        value, estimates = self.multipliers.augmented_lagrangian(at_x)
        if problem.sign < 0:
            value = -value
            estimates = -estimates
        # The gradient is that of the Lagrangian, ∇f + Σ λ∇c, with the estimates λ + ρd for λ.
        terms = [(at_x.loss, torch.full_like(at_x.loss, problem.sign)), (at_x.values, estimates)]
        terms = [(output, weight) for output, weight in terms if output.requires_grad]
        if not terms:
            return value, [None] * len(problem.parameters)
        outputs, weights = zip(*terms, strict=True)
        return value, torch.autograd.grad(outputs, problem.parameters, weights, allow_unused=True)

    def _end_round(self, inner_status: Status, ends_at_stall: bool) -> Status | None:
        """Update the multipliers after a round, and check any end of the run that they propose."""
        problem = self._problem
        multipliers = self.multipliers
        assert multipliers.target is not None
        has_met_loose_tolerance = (
            inner_status is Status.GRADIENT_TOLERANCE
            and multipliers.target > self._options.tolerance_grad
        )
        # From a tiny start any fall is a plunge, so a round that was only cut short is not judged.
        has_plunged = not has_met_loose_tolerance and multipliers.has_plunged(problem)
        # An infeasible linear program falls for ever, and no round of it ever ends the run.
        if has_plunged and self._falls_farther_out():
            return self._retreat_to(self._start)

        has_stopped_at_stall = inner_status is Status.SEARCH_FAILED and ends_at_stall
        could_go_further = has_met_loose_tolerance or has_stopped_at_stall
        last_feasible_end = multipliers.feasible_loss
        status = multipliers.end_round(problem, inner_status, not could_go_further)
        if status is None:
            # An end that was not accepted has lowered the penalties far, and H knows the old ones.
            if multipliers.feasible_loss != last_feasible_end:
                self._inner.reset()
            return None

        status = self._better_of_attempts(status)
        if status.success and self._falls_farther_out():
            return self._retreat_to(self._start)
        if status is Status.INFEASIBLE and multipliers.is_second_start and self._has_loss:
            return self._confirm_infeasibility()
        if self._deserves_second_attempt(status):
            self._begin_second_attempt(status)
            return None
        return status

    # Recovering from a run that has gone off to infinity, or has ended where it perhaps should not.

    def _falls_farther_out(self) -> bool:
        """Return whether a point far from the start has a lower, as feasible one twice as far.

        Then x has only outgrown the constraints' digits, on a way down that goes on.
        """
        problem = self._problem
        x = problem.x
        if not float(x.abs().max()) > _FAR_FROM_START * (float(self._start.abs().max()) or 1.0):
            return False  # near the start, a lower point is only another local minimum
        loss = float(problem.at.loss.detach())
        tolerance = problem.eps**_ROUNDING_EXPONENT * problem.row_norms(x.abs())
        tolerance = tolerance.maximum(_VIOLATION_GROWTH * problem.at.violations)
        farther = problem.probe(x - self._start)
        if farther is None:
            return False
        is_lower = float(farther.loss.detach()) < loss - loss_noise(loss, problem.eps)
        return is_lower and bool((farther.violations <= tolerance).all())

    def _retreat_to(self, origin: Tensor | None) -> Status | None:
        """Go back from a runaway, with higher penalties, or else end the run as unbounded.

        A loss such as −x⁴ with |x| ≤ 2 has no lower bound, but only outside the constraints.
        """
        problem = self._problem
        multipliers = self.multipliers
        self._retreats += 1
        runaway_x = problem.x
        distance = float((problem.at.violations * multipliers.scales).max())
        is_feasible = distance <= problem.eps**0.5 * float(runaway_x.abs().max())
        if origin is None or origin.shape != runaway_x.shape:  # parameters have been added
            return Status.UNBOUNDED
        problem.move_to(origin)
        self._inner.reset()
        if not is_feasible and self._retreats <= _MOST_RETREATS:
            multipliers.tighten()
            return None
        # So far out any violation looks small, so look for a feasible point without the loss.
        search = self._find_feasible_point()
        is_infeasible = search.status is Status.INFEASIBLE
        problem.move_to(search.x if is_infeasible else runaway_x)
        multipliers.is_last = True
        return Status.INFEASIBLE if is_infeasible else Status.UNBOUNDED

    def _deserves_second_attempt(self, status: Status) -> bool:
        """Return whether a run that would end with this status should begin again, once.

        Its start may be a maximum, of the violation or along the constraints. And under too low a
        penalty a run can pass through a constraint, into a hollow with no way back.
        """
        multipliers = self.multipliers
        has_stayed_at_start = (
            status is Status.GRADIENT_TOLERANCE
            and not self._options.tolerance_grad
            and multipliers.feasible_loss == multipliers.first_loss
            and bool(multipliers.values.any())
        )
        may_blame_start = has_stayed_at_start or status is Status.INFEASIBLE
        return may_blame_start and not multipliers.is_second_start

    def _begin_second_attempt(self, status: Status) -> None:
        """Begin again beside the start, and with higher penalties if the end was infeasible."""
        problem = self._problem
        if status is Status.INFEASIBLE:
            self._infeasible_end = (problem.x, problem.at.violations)
        x = self._start
        x_max = float(x.abs().max())
        x = x + _RESTART_OFFSET * magnitudes(x, x_max, problem.eps) * asymmetric_direction(x)
        problem.move_to(x)
        self._restart_multipliers(tightenings=1 if status is Status.INFEASIBLE else 0)

    def _better_of_attempts(self, status: Status) -> Status:
        """Go back to a first attempt's infeasible end, unless this end has halved its violation.

        Between contradictory linear constraints a run can drift along them, until x is so large
        that the same violation passes for rounding.
        """
        if self._infeasible_end is None or status is Status.INFEASIBLE:
            return status
        x, violations = self._infeasible_end
        scales = self.multipliers.scales
        if bool((self._problem.at.violations * scales).max() < (violations * scales).max() / 2):
            return status
        self._problem.move_to(x)
        self.multipliers.is_last = True
        return Status.INFEASIBLE

    def _confirm_infeasibility(self) -> Status | None:
        """Look for a feasible point without the loss, and go on from it if there is one.

        The loss may have pulled the run to where a constraint has no slope, as x²y at zero.
        """
        problem = self._problem
        infeasible_x = problem.x
        problem.move_to(self._start)
        search = self._find_feasible_point()
        if not search.success:
            problem.move_to(infeasible_x)
            return Status.INFEASIBLE
        problem.move_to(search.x)
        self._retreats += 1
        if self._retreats > _MOST_RETREATS:
            return Status.SEARCH_FAILED
        self._restart_multipliers(tightenings=2 * self._retreats)
        return None

    def _restart_multipliers(self, tightenings: int) -> None:
        """Choose λ and ρ anew for the present point, and then raise ρ this many times."""
        multipliers = self.multipliers
        # In place, since the optimizer holds this object.
        vars(multipliers).update(
            vars(Multipliers.at(self._problem)),
            loss_size=multipliers.loss_size,
            first_loss=multipliers.first_loss,
            worst_error=multipliers.worst_error,
            is_second_start=True,
        )
        for _ in range(tightenings):
            multipliers.tighten()
        # The tightenings count as one failed round.
        multipliers.failed_rounds = min(multipliers.failed_rounds, 1)
        self._inner.reset()

    def _find_feasible_point(self) -> ConstrainedResult:
        """Run rounds without the loss, from the present point."""
        problem = self._problem

        def without_loss() -> tuple[Tensor, Any]:
            problem.calls += 1
            loss, constraints = problem.closure()
            return torch.zeros_like(loss), constraints

        self._inner.reset()
        rounds = Rounds(self._inner, without_loss, None, self._iterations_left, has_loss=False)
        result = rounds.run()
        self._n_iter += result.n_iter
        self._inner.reset()
        return result
