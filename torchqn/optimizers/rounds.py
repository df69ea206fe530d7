"""One call of `AugmentedLagrangian`: rounds of the inner optimizer, until one ends the run."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchqn.device.space import loss_noise, magnitudes, norm, uneven
from torchqn.methods.multipliers import Multipliers
from torchqn.optimizers.groups import box_of
from torchqn.optimizers.quasi_newton import QuasiNewton
from torchqn.problem.box import unblocked
from torchqn.problem.closure.constrained import Constrained
from torchqn.problem.constraints import Evaluation
from torchqn.result import INTERRUPTIONS, ConstrainedResult, Status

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
        self._problem = problem = Constrained(closure, flat, box, sign)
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
        problem.move_to(x + 0.01 * magnitudes(x, float(x.abs().max()), problem.eps) * uneven(x))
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

    def _differentiate(self, at: Evaluation) -> tuple[Tensor, Sequence[Tensor | None]]:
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
