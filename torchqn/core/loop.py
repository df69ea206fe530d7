"""The one loop. It owns the limits, the hooks, the progress bar and the status.

What the driver asks of a method.

Watching a run's progress, from scalars alone: is it done, stalled, crawling or running away?

Floating point has no last digit near zero, so rounding never ends a run that is going there.

Such a run tries zero itself. Being small proves nothing: a variable may be tiny by nature.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchqn.core.checks import check_count, check_tolerance
from torchqn.core.ranks import Ranks
from torchqn.core.result import Status
from torchqn.core.rowwise import PerProblem, Rowwise, larger, negation, smaller, where
from torchqn.core.vectors import loss_noise


def has_vanished(
    value: PerProblem, first_value: PerProblem, step: PerProblem, extent: PerProblem, eps: float
) -> PerProblem:
    """Whether a loss or a residual, and the last step, are nothing beside what they once were."""
    return (value <= eps**2 * first_value) & (step <= eps * extent)


def counts_as_zero(loss: PerProblem, first_loss: PerProblem, eps: float) -> PerProblem:
    """Whether a loss is under one rounding of its fall. A wild start's fall counts as 1 at most."""
    return abs(loss) <= eps * smaller(first_loss - loss, 1.0)


def step_to_zero(x: Tensor, extent: PerProblem, eps: float) -> Tensor:
    """The step that clears the entries of x which are all but zero."""
    step: Tensor = -x * (x.abs() <= eps ** (2 / 3) * extent)
    return step


RUNNING = 0  # the code of a problem that has no `Status` yet
_FIRST_REVIEW = 160  # iterations; the next review comes after four times as many
_LAST_DIGITS = 8  # a step of so few roundings of x that gains nothing is the last one
_OUTWARDS = 1.01  # a factor on ‖x‖∞ that no polishing of the last digits reaches
_CREEPING = 1.001  # the same at a loss of zero, which an exponential reaches in many equal steps
_DECAY = 0.75  # of the loss, that each of those leaves at most. A network at its floor is slower
REORDERING = 16  # the most by which one sum's rounding errors differ from order to order
_RESTARTS = 2  # in a row that gain nothing


@dataclass
class Monitor(Rowwise):
    """The record of progress on one loss. It lasts across steps while the loss stays the same.

    Each field is a number for one problem, and a tensor for a batch. `which` chooses the problems
    that a call is about.
    """

    first_loss: PerProblem
    first_size: PerProblem  # ‖x‖∞ at the start
    reach: PerProblem  # the largest ‖x‖∞ so far
    loss: PerProblem  # this and the next two identify the latest point
    g_max: PerProblem
    x_max: PerProblem
    best_loss: PerProblem
    best_gradient: PerProblem
    iterations: PerProblem = 0
    idle: PerProblem = 0  # iterations since the loss or the gradient last improved
    stalled: PerProblem = False  # the point is to be judged before the run goes on
    drifts: PerProblem = 0  # steps that carried x outwards, with no gain that the loss could show
    drifting: PerProblem = False  # `stalled` only because of those, so the run could well go on
    stall_loss: PerProblem = math.inf  # the lowest loss at a stall
    stall_prediction: PerProblem = math.inf  # the least that a Newton step predicted at a stall
    futile_restarts: PerProblem = 0
    examination_calls: PerProblem = (
        0  # of the closure, that an optimizer has spent on judging points
    )
    verdict: PerProblem = RUNNING  # the code of the `Status` that the point was given
    next_review: PerProblem = _FIRST_REVIEW  # the iteration at which to ask whether the run crawls
    halfway_gradient: PerProblem = math.nan  # after half of those iterations
    late_loss: PerProblem = math.nan  # after seven eighths of them

    @classmethod
    def at(cls, loss: PerProblem, g_max: PerProblem, x_max: PerProblem) -> "Monitor":
        return cls(loss, x_max, x_max, loss, g_max, x_max, loss, g_max)

    def for_rows(self, like: Tensor) -> "Monitor":
        """The same, with a tensor like this one in every field."""
        kinds = {bool: torch.bool, int: torch.int64, float: like.dtype}

        def spread(value: PerProblem) -> Tensor:
            if isinstance(value, Tensor):
                return value.clone()
            return torch.full_like(like, value, dtype=kinds[type(value)])

        return Monitor(*map(spread, vars(self).values()))

    @property
    def extent(self) -> PerProblem:
        return extent(self.x_max, self.reach)

    @property
    def gain(self) -> PerProblem:
        return larger(self.first_loss - self.loss, 0.0)

    def continues_at(self, loss: float, g_max: float, x_max: float, eps: float) -> bool:
        """Whether a step starts where the last one ended, on the same loss as far as scalars tell.

        A GPU adds in another order each time. That changes the last digits of a loss, and all
        those of a gradient at a minimum, but not its size.
        """
        rounding = REORDERING * eps * (abs(loss) + eps * self.gain)
        alike = abs(loss - self.loss) <= rounding and g_max <= REORDERING * self.g_max
        return bool(alike and x_max == self.x_max)

    def is_exactly_at(self, loss: float, g_max: float) -> bool:
        return (loss, g_max) == (self.loss, self.g_max)

    def has_changed(self, loss: float, g_max: float, eps: float) -> bool:
        """Whether a step starts on another loss, by more than a sum in another order explains."""
        if loss == self.loss == 0:  # as on any two batches that are fitted
            return bool(g_max != self.g_max)
        return bool(abs(loss - self.loss) > loss_noise(loss, eps))

    def record(
        self,
        loss: PerProblem,
        g_max: PerProblem,
        x_max: PerProblem,
        s_max: PerProblem,
        eps: float,
        coarse_eps: float,
        which: PerProblem = True,
    ) -> None:
        """Take note of a move by s to a point, and of whether progress has stalled.

        `eps` is the vector's, and `coarse_eps` that of the coarsest parameter or loss.
        """
        if which is False:
            return
        # A rise beyond rounding, which a fixed step allows, also starts the count anew.
        rose = loss > self.loss + loss_noise(loss, coarse_eps)
        changed = (loss < self.best_loss - 4 * eps * abs(loss)) | rose
        improved, unchanged = changed | (g_max < 0.9 * self.best_gradient), negation(changed)
        count, idle = self.iterations + 1, where(improved, 0, self.idle + 1)
        # A constant that hides most of what was gained may hide what is still to gain.
        shows_gains = self.first_loss - loss > 16 * eps ** (1 / 3) * abs(loss)
        drift = unchanged & (x_max > _OUTWARDS * self.reach) & shows_gains
        was_zero = counts_as_zero(self.loss, self.first_loss, eps)
        is_decaying = (loss <= _DECAY * self.loss) & (x_max > _CREEPING * self.reach)
        drift = drift | (was_zero & is_decaying)
        drifts = self.drifts + drift
        # A problem that has taken long improves its gradient less regularly.
        idles = (idle >= 4 + count // 10) | (idle >= 50)
        at_rest = unchanged & (s_max <= _LAST_DIGITS * eps * x_max)
        reach = larger(self.reach, x_max)
        fading = has_vanished(abs(loss), abs(self.first_loss), s_max, extent(x_max, reach), eps)
        stalled = idles | at_rest | fading
        drifting = drift & (drifts & self.drifts == 0) & negation(stalled)  # the 1st, 2nd, 4th, …
        noted = {
            "loss": loss,
            "g_max": g_max,
            "x_max": x_max,
            "reach": reach,
            "best_loss": where(changed, loss, self.best_loss),
            "best_gradient": where(improved, g_max, self.best_gradient),
            "iterations": count,
            "idle": idle,
            "drifts": drifts,
            "drifting": drifting,
            "stalled": stalled | drifting,
            "halfway_gradient": where(2 * count == self.next_review, g_max, self.halfway_gradient),
            "late_loss": where(count == self.next_review * 7 // 8, loss, self.late_loss),
        }
        if which is not True:
            noted = {name: where(which, new, getattr(self, name)) for name, new in noted.items()}
        vars(self).update(noted)

    def has_run_away(self, eps: float, largest: float) -> PerProblem:
        """Whether x or the loss has left every plausible range. `largest` is x's dtype's."""
        size, far = self.first_size, eps**-2
        too_far = smaller(larger(size, 1.0) * far, larger(size, largest / 4))
        return (self.reach > too_far) | (self.loss < -larger(abs(self.first_loss), 1.0) * far * far)

    def has_plunged(self, eps: float) -> PerProblem:
        """Whether the loss has fallen so far below zero that rounding would stall any run."""
        return self.loss < -larger(abs(self.first_loss), 1.0) / eps**0.5

    def has_gained(self, loss: PerProblem, predicted: PerProblem, eps: float) -> PerProblem:
        """Whether either is clearly lower than at every earlier stall."""
        lower = loss < self.stall_loss - loss_noise(loss, eps)
        return lower | (predicted < self.stall_prediction / 4)

    def note_stall(
        self, which: Tensor, futile: Tensor, loss: Tensor, predicted: Tensor, ranks: Ranks
    ) -> None:
        """Count the restarts in a row that were `futile`."""
        count = (self.futile_restarts + 1) * futile
        self.futile_restarts = where(which, count, self.futile_restarts)
        self.stall_loss = where(which, smaller(loss, self.stall_loss), self.stall_loss)
        least = smaller(predicted, self.stall_prediction)
        self.stall_prediction = where(which, least, self.stall_prediction)
        if not isinstance(self.loss, Tensor):  # one problem's numbers stay on the host
            for name in ("futile_restarts", "stall_loss", "stall_prediction"):
                setattr(self, name, ranks.read(getattr(self, name))[0])

    def allows_restart(self, hopeful: PerProblem) -> PerProblem:
        """Whether to try once more. With a sign of progress too slight to count, more often."""
        return self.futile_restarts < where(hopeful, 4 * _RESTARTS, _RESTARTS)

    def go_on(self, which: PerProblem = True) -> None:
        """After a stall has been judged."""
        self.idle = where(which & negation(self.drifting), 0, self.idle)
        self.stalled, self.drifting = (
            flag & negation(which) for flag in (self.stalled, self.drifting)
        )

    @property
    def is_due_for_review(self) -> PerProblem:
        return self.iterations >= self.next_review

    @property
    def is_crawling(self) -> PerProblem:
        """At a review: whether the run's second half has not gained two digits in the gradient."""
        return self.g_max > self.halfway_gradient / 100

    def put_off_review(self, which: PerProblem = True) -> None:
        self.next_review = where(which, 4 * self.iterations, self.next_review)


def extent(x_max: PerProblem, reach: PerProblem) -> PerProblem:
    """The size of x. Where x is vanishing it is what it once was, but at most 1."""
    return larger(x_max, smaller(reach, 1.0))


class Progress(NamedTuple):
    """What one call of a method did to each problem."""

    moved: PerProblem = False  # which counts as an iteration
    s_max: PerProblem = 0.0  # ‖s‖∞
    stalled: PerProblem = False  # it has no step to offer, and wants its point examined
    code: PerProblem = RUNNING  # of a `Status` that only the method can know
    is_held: PerProblem = (
        False  # back, by damping, so that a small gain says nothing of what is left
    )


class Method(Rowwise, ABC):
    """Holds a point, or one for each row of a batch, and knows how to find the next."""

    monitor: Monitor
    rows: Tensor  # of a batch: the indices of the problems that it holds
    eps: float  # of the flat vector
    coarse_eps: float  # of the coarsest dtype among the variables and the function's values
    zero_gradient = -1.0  # a gradient this small ends the run, whatever the tolerance
    largest: float | None = None  # of the variables' dtype, if the run can leave for infinity
    sign = 1  # of the user's loss in the one that is minimised

    @abstractmethod
    def sizes(self) -> tuple[PerProblem, PerProblem, PerProblem]:
        """The loss, ‖g‖∞ and ‖x‖∞ at the point."""

    @abstractmethod
    def iterate(self, is_last: PerProblem) -> Progress:
        """One iteration; or in a batch one trial, so that no row waits for another's search."""

    def examine(self) -> Progress:
        """Judge a point that `is_due`, and restart from it if it is no solution."""
        raise NotImplementedError

    @property
    def is_due(self) -> PerProblem:
        return self.monitor.stalled

    @property
    def calls_left(self) -> float:
        return math.inf

    def ending(self) -> Any:
        """Of a batch: the part of the state that its result needs."""
        raise NotImplementedError

    def position(self) -> Tensor:
        """Of a batch: x."""
        raise NotImplementedError


TOLERANCES = "tolerance_grad", "tolerance_change", "tolerance_relative"
Hook: TypeAlias = Callable[..., bool]  # stops the run by returning True


def progress_bar(title: str | None, total: int | None) -> AbstractContextManager[Any]:
    """A context that gives a bar, or None if there is no title. Only a bar needs tqdm."""
    if title is None:
        return nullcontext()
    from tqdm.auto import tqdm

    return tqdm(desc=title, total=total)


@dataclass(frozen=True)
class Limits:
    """A tolerance of zero is off."""

    max_iter: int
    tolerance_grad: float = 0.0
    tolerance_change: float = 0.0
    tolerance_relative: float = 0.0

    @classmethod
    def of(cls, max_iter: Any, *tolerances: Any) -> "Limits":
        """From what the user gave."""
        checked = map(check_tolerance, TOLERANCES, tolerances)
        return cls(check_count("max_iter", max_iter, least=0), *checked)


class Run(Rowwise):
    """A method, and how far it has come. `code` is that of a `Status`, or `RUNNING`."""

    def __init__(self, method: Method, limits: Limits) -> None:
        self.method, self._limits = method, limits
        self._least_gradient = max(limits.tolerance_grad or -1.0, method.zero_gradient)
        self.n_iter: PerProblem = 0 * method.monitor.iterations
        self.code: PerProblem = RUNNING + self.n_iter

    def finish(self, hook: Hook | None = None, bar: str | None = None) -> Status:
        """Take one problem to its end. `hook` hears of each move, and `bar` names a bar."""
        method = self.method
        self.begin()
        with progress_bar(bar, self._limits.max_iter) as shown:
            while self.code == RUNNING:
                if self.advance(method.is_due):
                    if shown is not None:
                        loss, g_max = method.sign * self._loss, method.monitor.g_max
                        shown.set_postfix_str(f"loss={loss:.6g}, |g|={g_max:.2g}", refresh=False)
                        shown.update()
                    self.end(hook is not None and hook(), Status.STOPPED)
                self.apply_limits()
                # A step that has not moved may exceed its budget to judge the point.
                if method.calls_left <= 0 and (self.n_iter or not method.monitor.stalled):
                    self.end(True, Status.MAX_EVAL)
        return Status(self.code)

    def begin(self) -> None:
        """Some problems have ended before they start."""
        self._loss, g_max, x_max = self.method.sizes()
        self.code = RUNNING + 0 * self.n_iter
        finite = abs(self._loss) + g_max + x_max < math.inf
        self.end(negation(finite), Status.NON_FINITE)
        self.end(g_max <= self._least_gradient, Status.GRADIENT_TOLERANCE)
        self.code = where(self.code == RUNNING, self.method.monitor.verdict, self.code)
        self.apply_limits()

    def advance(self, examine: bool) -> PerProblem:
        """Call the method once, and say which problems it has moved."""
        method = self.method
        is_last = self.n_iter + 1 == self._limits.max_iter
        report = method.examine() if examine else method.iterate(is_last)
        loss, g_max, x_max = method.sizes()
        monitor, moved = method.monitor, report.moved
        monitor.record(loss, g_max, x_max, report.s_max, method.eps, method.coarse_eps, moved)
        monitor.stalled = monitor.stalled | report.stalled
        self.n_iter, self.code = self.n_iter + moved, self.code + report.code
        if method.largest is not None:
            gone = moved & monitor.has_run_away(method.eps, method.largest)
            self.end(gone & (loss < monitor.first_loss), Status.UNBOUNDED)
            self.end(gone, Status.SEARCH_FAILED)
        self.end(g_max <= self._least_gradient, Status.GRADIENT_TOLERANCE)
        self._apply_tolerances(report, loss)
        self._loss = loss
        return moved

    def apply_limits(self) -> None:
        self.end(self.n_iter >= self._limits.max_iter, Status.MAX_ITER)

    def end(self, which: PerProblem, status: Status) -> None:
        """The first reason to end is the one that counts."""
        if which is not False:
            self.code = where(which & (self.code == RUNNING), status.value, self.code)

    def _apply_tolerances(self, report: Progress, loss: PerProblem) -> None:
        absolute, relative = self._limits.tolerance_change, self._limits.tolerance_relative
        if absolute:
            small = (report.s_max <= absolute) | (abs(loss - self._loss) < absolute)
            self.end(report.moved & small, Status.CHANGE_TOLERANCE)
        if relative:
            small = abs(loss - self._loss) <= relative * larger(abs(loss), abs(self._loss))
            self.end(report.moved & small & negation(report.is_held), Status.CHANGE_TOLERANCE)
