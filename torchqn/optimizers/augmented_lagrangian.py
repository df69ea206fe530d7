"""General constraints, around a quasi-Newton optimizer.

One call of `AugmentedLagrangian`: rounds of the inner optimizer, until one ends the run.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import fields, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from torchqn.constraints import ConstrainedClosure, ConstrainedValues, Multipliers
from torchqn.core.bounds import unblocked
from torchqn.core.checks import check_count
from torchqn.core.device import eager
from torchqn.core.loop import progress_bar
from torchqn.core.result import FAILURES, INTERRUPTIONS, ConstrainedResult, Status
from torchqn.core.vectors import asymmetric_direction, loss_noise, magnitudes, norm
from torchqn.draws import HeldClosure
from torchqn.optimizers.base import QuasiNewton
from torchqn.optimizers.checkpoint import loading, map_leaves
from torchqn.optimizers.feedback import Feedback, Internals, Runtime, checks_for_closure
from torchqn.optimizers.groups import box_of
from torchqn.optimizers.lbfgs import LBFGS

_ROUND_TOLERANCE = 0.01  # of the gradient at its start
_REVIEW = 50  # iterations, after which a round that goes on is looked at
_MOST_RUNAWAYS = 8
_FAR_OUT = 1000  # times the size of the start, from which a success is tried twice as far out


class Rounds:
    """A round may last over many calls. `max_iter` is None for a `step`."""

    def __init__(
        self,
        inner: QuasiNewton,
        closure: Callable[[], Any],
        multipliers: Multipliers | None,
        max_iter: int | None,
        has_loss: bool = True,
    ) -> None:
        self._has_loss = has_loss
        options = inner.internals.options
        assert options is not None
        self._inner, flat = inner, inner._flat
        self._options = (
            options if max_iter is None else replace(options, max_iter=max_iter, one_step=False)
        )
        box, sign = box_of(inner.param_groups, flat), -1 if options.maximize else 1
        self._problem = problem = ConstrainedClosure(closure, flat, box, sign)
        self._n_iter = self._runaways = 0
        self._known: tuple[Tensor, Sequence[Tensor | None]] | None = None
        self._start = given = problem.x
        try:
            problem.move_to(given)
            problem.at.require_usable()
            own = multipliers.taken_up(problem) if multipliers else Multipliers.at(problem)
        except BaseException:
            problem.place(given)
            raise
        self.multipliers, self.first_loss = own, sign * problem.at.loss.detach()

    def finish(self) -> ConstrainedResult:
        while (status := self._round()) is None:
            pass
        problem, own, message = self._problem, self.multipliers, status.message
        gradient = problem.gradient(problem.sign, torch.zeros_like(own.values)).to(problem.x)
        at, sign = problem.at, problem.sign
        augmented, estimates = own.augmented(at)
        own.violation, own.left_at = float(at.violations.max()), float(augmented)
        if status.success:
            estimates = problem.refined(estimates, own.scales, norm(gradient))
        if status is Status.INFEASIBLE:
            worst = int((at.violations * own.scales).argmax())
            message = f"{at.describe_worst(worst, float(at.violations[worst]))} {message}"
        run = problem.x, sign * float(at.loss.detach()), gradient, self._n_iter, problem.calls
        found = at.split(sign * estimates), own.violation
        return ConstrainedResult(*run, status, status.success, message, *found)

    def _round(self) -> Status | None:
        """Or the part of one until its review."""
        own, problem, options = self.multipliers, self._problem, self._options
        left, count = options.max_iter - self._n_iter, self._inner._solver_state().counts.n_iter
        calls = options.evaluation_budget - problem.calls
        if not (left and options.lr and calls > 1):
            return Status.MAX_EVAL if left and options.lr else Status.MAX_ITER
        if own.target is None:
            own.target = 0.0 if own.is_last else _ROUND_TOLERANCE * self._slope()
            own.origin, own.begun, own.due, own.seen = problem.x, count, count + _REVIEW, math.inf
        own.violation = float(problem.at.violations.max())
        if count >= own.due and not own.is_last:
            if own.has_settled(problem.at):
                return own.end_round(problem, Status.MAX_ITER, is_final=False)
            own.target = 0.0  # the gradient falls long before d settles
            own.due = count + max(_REVIEW, (count - own.begun) // 3)
            own.is_judged = True  # a network's stall is often one that a restart gets past
            own.review(problem)
        if not math.isfinite(own.augmented(problem.at)[0]):  # a penalty has left the dtype's range
            own.is_last = True
            return Status.SEARCH_FAILED
        calls = options.evaluation_budget - problem.calls
        limits: dict[str, Any] = {
            "max_iter": left if own.is_last else min(left, own.due - count),
            "max_eval": None if calls == math.inf else max(int(calls) - 1, 1),
            "tolerance_grad": max(own.target, options.tolerance_grad),
            "ends_at_stall": not (own.is_last or own.is_judged),
        }
        # The first call is for the point that has just been evaluated, unless it is to be recorded.
        at = problem.spend()
        self._known = None if at is None or self._inner._compile else self._differentiate(at)
        del at
        result = self._inner._run_with(self._augmented, replace(options, **limits))
        self._n_iter, status = self._n_iter + result.n_iter, result.status
        problem.move_to(result.x)
        if status in INTERRUPTIONS:
            return None if status is Status.MAX_ITER else status
        if status is Status.UNBOUNDED:
            return self._go_back(own.origin)
        is_early = status is Status.GRADIENT_TOLERANCE and own.target > options.tolerance_grad
        if not is_early and own.has_plunged(problem) and self._falls_farther_out():
            return self._go_back(self._start)
        is_early |= status is Status.SEARCH_FAILED and bool(limits["ends_at_stall"])
        doubted, ended = own.doubted, own.end_round(problem, status, not is_early)
        if ended is None and own.doubted != doubted:  # the penalties have fallen far
            self._inner.reset()
        if ended is not None and ended.success and self._falls_farther_out():
            return self._go_back(self._start)
        if ended is Status.INFEASIBLE and own.is_second and self._has_loss:
            return self._doubt_infeasibility()
        return None if self._begins_again(ended) else ended

    def _falls_farther_out(self) -> bool:
        """Whether x has only outgrown the constraints' digits, on a way down that goes on."""
        problem = self._problem
        x = problem.x
        if not float(x.abs().max()) > _FAR_OUT * (float(self._start.abs().max()) or 1.0):
            return False
        loss = float(problem.at.loss.detach())
        blur = problem.eps ** (2 / 3) * problem.row_norms(x.abs())
        blur = blur.maximum(4 * problem.at.violations)  # which may well double with x
        there = problem.probe(x - self._start)
        if there is None:
            return False
        is_lower = float(there.loss.detach()) < loss - loss_noise(loss, problem.eps)
        return is_lower and bool((there.violations <= blur).all())

    def _begins_again(self, ended: Status | None) -> bool:
        """Once, beside the start and with a higher penalty.

        A start may be a maximum, of the violation or along the constraints. And under too low a
        penalty a run can pass through a constraint, into a hollow with no way back.
        """
        own, problem, x = self.multipliers, self._problem, self._start
        has_stayed = ended is Status.GRADIENT_TOLERANCE and not self._options.tolerance_grad
        has_stayed = has_stayed and own.doubted == own.first_loss and bool(own.values.any())
        if own.is_second or not (has_stayed or ended is Status.INFEASIBLE):
            return False
        problem.move_to(
            x + 0.01 * magnitudes(x, float(x.abs().max()), problem.eps) * asymmetric_direction(x)
        )
        self._start_afresh(tightenings=0 if has_stayed else 1)
        return True

    def _start_afresh(self, tightenings: int) -> None:
        own = self.multipliers
        kept = {name: getattr(own, name) for name in ("loss_size", "first_loss", "worst_error")}
        vars(own).update(vars(Multipliers.at(self._problem)), **kept, is_second=True)
        for _ in range(tightenings):
            own.tighten()
        own.futile = min(own.futile, 1)
        self._inner.reset()

    def _doubt_infeasibility(self) -> Status | None:
        """The loss may have pulled the run to where a constraint has no slope, as x²y at zero."""
        problem = self._problem
        stuck = problem.x
        problem.move_to(self._start)
        found = self._find_feasible_point()
        if not found.success:
            problem.move_to(stuck)
            return Status.INFEASIBLE
        problem.move_to(found.x)
        self._runaways += 1
        if self._runaways > _MOST_RUNAWAYS:
            return Status.SEARCH_FAILED
        self._start_afresh(tightenings=2 * self._runaways)
        return None

    def _find_feasible_point(self) -> ConstrainedResult:
        """Run rounds without the loss, from the present point."""
        left = self._options.max_iter - self._n_iter
        self._inner.reset()
        found = Rounds(self._inner, self._without_loss, None, left, has_loss=False).finish()
        self._n_iter += found.n_iter
        self._inner.reset()
        return found

    def _go_back(self, origin: Tensor | None) -> Status | None:
        """The loss may have no lower bound only outside the constraints."""
        own, problem, self._runaways = self.multipliers, self._problem, self._runaways + 1
        distance, far = float((problem.at.violations * own.scales).max()), problem.x
        is_feasible = distance <= problem.eps**0.5 * float(far.abs().max())
        if origin is None or origin.shape != far.shape:  # parameters have been added
            return Status.UNBOUNDED
        problem.move_to(origin)
        self._inner.reset()
        if not is_feasible and self._runaways <= _MOST_RUNAWAYS:
            own.tighten()
            return None
        # So far out any violation looks small, so look for a feasible point without the loss.
        found = self._find_feasible_point()
        is_infeasible = found.status is Status.INFEASIBLE
        problem.move_to(found.x if is_infeasible else far)
        own.is_last = True
        return found.status if is_infeasible else Status.UNBOUNDED

    def _without_loss(self) -> tuple[Tensor, Any]:
        self._problem.calls += 1
        loss, constraints = self._problem.closure()
        return torch.zeros_like(loss), constraints

    def _slope(self) -> float:
        problem = self._problem
        gradient = problem.gradient(1.0, self.multipliers.estimates(problem.at))
        gradient = unblocked(problem.box, problem.x, gradient)
        return float(gradient.abs().max().nan_to_num(0.0, 0.0))

    def _augmented(self) -> Tensor:
        problem, known, self._known = self._problem, self._known, None
        value, gradients = known or self._differentiate(problem.evaluate())
        for parameter, gradient in zip(problem.parameters, gradients, strict=True):
            parameter.grad = gradient
        return value

    def _differentiate(self, at: ConstrainedValues) -> tuple[Tensor, Sequence[Tensor | None]]:
        """What is minimised, with the loss's own sign, and its gradient."""
        problem = self._problem
        value, estimates = self.multipliers.augmented(at)
        if problem.sign < 0:
            value = -value
            estimates = -estimates
        seeded = (at.loss, torch.full_like(at.loss, problem.sign)), (at.values, estimates)
        pairs = [(output, seed) for output, seed in seeded if output.requires_grad]
        if not pairs:
            return value, [None] * len(problem.parameters)
        outputs, weights = zip(*pairs, strict=True)
        return value, torch.autograd.grad(outputs, problem.parameters, weights, allow_unused=True)


_KEY = "multipliers"


class AugmentedLagrangian(Feedback, Optimizer):
    """Minimises a loss under constraints, by rounds of an inner optimizer, in its memory.

    It has the members of the other optimizers, except `inverse_hessian`. Its `result` has the
    `multipliers` and the `violation` too, and a hook's `loss` is the augmented one.

    Args:
        params: Parameters or parameter groups, on one device, in one process.
        inner: `LBFGS`, or another of the quasi-Newton classes.
        **options: For that, such as `max_iter`, `bounds`, `history_size` or `compile`.
    """

    _method = "AugmentedLagrangian"

    def __init__(self, params: ParamsT, inner: Callable[..., Any] = LBFGS, **options: Any) -> None:
        made = inner(params, **options) if callable(inner) else inner
        if not (callable(inner) and isinstance(made, QuasiNewton)):
            raise TypeError(f"inner must be a quasi-Newton class, such as LBFGS, got {inner!r}.")
        if made.internals.ranks.size > 1:
            raise ValueError(f"{self._method} runs in one process. Leave process_group out.")
        self.__setstate__({"_inner": made, _KEY: None})

    def __getstate__(self) -> dict[str, Any]:
        return {"_inner": self._inner, _KEY: self._saved_multipliers()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_inner" in state:  # else torch's `load_state_dict` is calling
            self._inner: QuasiNewton = state["_inner"]
            self._multipliers = Multipliers(**state[_KEY]) if state[_KEY] else None
            self._runtime = Runtime()
        inner = self._inner
        shared = {"defaults": inner.defaults, "state": inner.state}
        super().__setstate__({**shared, "param_groups": inner.param_groups})

    @property
    def internals(self) -> Internals:
        """For the package's own logger and functions. It is not public, and may change."""
        internals, own = self._inner.internals, self._multipliers
        return internals._replace(scalars={**internals.scalars, **(own.scalars() if own else {})})

    @eager
    @checks_for_closure
    def step(self, closure: Callable[[], Any]) -> Tensor:  # type: ignore[override]
        """Make up to `max_iter` iterations, and return the closure's first loss.

        The closure returns `loss, [Constraint(values, lower, upper), …]`, and does not call
        `backward()`. The loss may change between steps, but each constraint must keep its meaning,
        since it keeps its multiplier.
        """
        first, result = self._run(closure, None)
        if result.status in (*FAILURES, Status.INFEASIBLE):
            self._warn_once(result.status.message)
        return first

    @eager
    def solve(
        self, closure: Callable[[], Any], max_iter: int = 10_000, progress: bool = False
    ) -> ConstrainedResult:
        """Iterate until feasible and converged, or for at most `max_iter` iterations."""
        return self._run(closure, check_count("max_iter", max_iter, least=0), progress)[1]

    def reset(self) -> None:
        """Forget the curvature, the multipliers and the penalties. The counts go on."""
        self._inner.reset()
        self._multipliers = None

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters. The curvature then starts anew, and the multipliers stay."""
        self._inner.add_param_group(param_group)

    def state_dict(self) -> dict[str, Any]:
        """The inner optimizer's checkpoint, with the multipliers under a key of their own."""

        def fill(_: Optimizer, __: dict[str, Any]) -> dict[str, Any]:
            return {**self._inner.state_dict(), _KEY: self._saved_multipliers()}

        with self.register_state_dict_post_hook(fill, prepend=True):  # before the user's hooks
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore the options and the state. A checkpoint that is refused changes nothing."""

        def take(incoming: dict[str, Any]) -> dict[str, Any]:
            saved, device = incoming.get(_KEY), self._inner._flat.space.device
            if saved is not None and saved.keys() != {each.name for each in fields(Multipliers)}:
                raise ValueError("This checkpoint's multipliers are damaged. Load an earlier one.")
            self._inner.load_state_dict({k: v for k, v in incoming.items() if k != _KEY})
            moved = saved and map_leaves(saved, Tensor, lambda each: each.to(device))
            self._multipliers, self._runtime.result = Multipliers(**moved) if moved else None, None
            return {"state": {}, "param_groups": incoming["param_groups"]}

        with loading(self, take, lambda: None):
            super().load_state_dict(state_dict)

    def _saved_multipliers(self) -> dict[str, Any] | None:
        """With no class of ours, whose place may change."""
        return dict(vars(self._multipliers)) if self._multipliers else None

    def _run(
        self, closure: Callable[[], Any], max_iter: int | None, progress: bool = False
    ) -> tuple[Tensor, ConstrainedResult]:
        if not callable(closure):
            raise TypeError(f"{self._method} needs a closure that gives the loss and constraints.")
        inner, self._runtime.result = self._inner, None
        if not inner.state:  # which is how programs reset torch's optimizers
            self._multipliers = None
        options = inner._plan().options
        draws = inner._solver_state().draws
        held = HeldClosure(closure, options.redraw, inner._flat.space.device, draws.numbers)
        rounds = Rounds(inner, held, self._multipliers, max_iter)
        self._multipliers = rounds.multipliers
        draws.numbers = held.numbers
        self._tell_draw(rounds.first_loss)
        with ExitStack() as watching:
            if self._runtime.hooks:
                tell = partial(self._call_hooks, torch.is_grad_enabled())
                watching.enter_context(inner.register_iteration_hook(lambda _, each: tell(each)))
            if progress:
                bar = watching.enter_context(progress_bar(self._method, max_iter))

                def count(*_: Any) -> None:
                    bar.update()

                watching.enter_context(inner.register_iteration_hook(count))
            result = held.qualify(rounds.finish(), max_iter is None, _size_of)
        self._finish_with(result)
        return rounds.first_loss, result


def _size_of(output: Any) -> Tensor:
    """One number that changes if the loss or a constraint does."""
    at = ConstrainedValues.of(output)
    return at.loss.abs() + at.values.abs().sum()
