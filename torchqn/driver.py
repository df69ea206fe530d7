"""The one loop. It owns the limits, the hooks, the progress bar and the status."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias, TypeVar

import torch
from torch import Tensor

from torchqn.checks import check_count, check_tolerance
from torchqn.convergence.neighbourhood import rows_at_once
from torchqn.convergence.progress import RUNNING
from torchqn.device.rowwise import Each, Rowwise, any_of, join, larger, negation, take, where
from torchqn.methods.interface import Method, Report
from torchqn.problem.function import Function
from torchqn.result import Status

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
        self.n_iter: Each = 0 * method.monitor.iterations
        self.code: Each = RUNNING + self.n_iter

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

    def advance(self, examine: bool) -> Each:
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

    def end(self, which: Each, status: Status) -> None:
        """The first reason to end is the one that counts."""
        if which is not False:
            self.code = where(which & (self.code == RUNNING), status.value, self.code)

    def _apply_tolerances(self, report: Report, loss: Each) -> None:
        absolute, relative = self._limits.tolerance_change, self._limits.tolerance_relative
        if absolute:
            small = (report.s_max <= absolute) | (abs(loss - self._loss) < absolute)
            self.end(report.moved & small, Status.CHANGE_TOLERANCE)
        if relative:
            small = abs(loss - self._loss) <= relative * larger(abs(loss), abs(self._loss))
            self.end(report.moved & small & negation(report.is_held), Status.CHANGE_TOLERANCE)


class Outcome(NamedTuple):
    """Of a batch."""

    code: Tensor
    n_iter: Tensor
    values: tuple[Tensor, ...]


class _Ended(NamedTuple):
    code: Tensor
    n_iter: Tensor
    rows: Tensor
    state: Any  # the method's `ending`


_Part = TypeVar("_Part", Run, _Ended)


class Batch:
    """Gives a method only the rows that need it, so that those which have ended cost nothing.

    The rows come in chunks, and the last few of each are gathered into one of their own. Rows that
    are due for examination are set aside, since examining many costs little more than one.
    """

    def __init__(
        self,
        chunks: Iterator[Method],
        conclude: Callable[[Any], tuple[Tensor, ...]],
        function: Function,
        limits: Limits,
    ) -> None:
        """`conclude` gives the result of rows that have ended, from the method's `ending`."""
        self._chunks, self._conclude, self._limits = chunks, conclude, limits
        self._x, self._takes_few_rows = function.x0, function.takes_few_rows
        self._function = function
        self._examination_rounds = 0.0  # what the dearest examination has cost, in rounds
        self._calls_a_round = 1
        self._columns: list[Tensor] = []  # of the outcome
        self._running: list[Run] = []
        self._waiting: list[Run] = []
        self._ended: list[_Ended] = []
        self._rounds = self._deadline = self._begun = self._size = 0

    def finish(self, hook: Hook | None = None, bar: str | None = None) -> Outcome:
        """`hook` gets all the rows of x, after each round in which some have moved."""
        self._x = self._x if hook is None else self._x.clone()
        stopped = False
        with progress_bar(bar, len(self._x)) as shown:
            while self._begun < len(self._x) or self._running or self._waiting:
                if self._begun < len(self._x) and self._is_idle():
                    runs = [self._begin()]
                else:
                    runs, stopped = self._advance(hook)
                if stopped:
                    runs += self._running + self._waiting
                    self._running, self._waiting = [], []
                while runs:
                    runs[-1].end(stopped, Status.STOPPED)
                    self._sort(runs.pop())
                if 4 * _count(self._ended) > self._size:
                    self._write()
                if shown is not None:
                    shown.update(self._begun - _count(self._running + self._waiting) - shown.n)
        self._write()
        code, n_iter, *values = self._columns
        return Outcome(code, n_iter, tuple(values))

    def _is_idle(self) -> bool:
        """Whether too few rows are in hand to be worth a round."""
        return 4 * max(_count(self._running), _count(self._waiting)) <= self._size

    def _begin(self) -> Run:
        run = Run(next(self._chunks), self._limits)
        run.begin()
        self._size = len(run.code)
        self._begun += self._size
        return run

    def _advance(self, hook: Hook | None) -> tuple[list[Run], bool]:
        """One round: the rows that took part, and whether the hook has stopped the run."""
        is_due = self._rounds >= self._deadline and self._begun == len(self._x)
        is_due = is_due or 4 * _count(self._waiting) > self._size
        examine = not self._running or bool(self._waiting and is_due)
        runs = self._gather(examine)
        calls_before = self._function.n_calls
        moved = [run.advance(examine) for run in runs]
        calls = self._function.n_calls - calls_before
        if examine:
            self._examination_rounds = max(self._examination_rounds, calls / self._calls_a_round)
            self._set_deadline()
        else:
            self._rounds += 1
            self._calls_a_round = max(calls, 1)
        if hook is None or not any(map(any_of, moved)):
            return runs, False
        for run in runs:
            self._x.index_copy_(0, run.method.rows, run.method.position())
        return runs, hook(self._x)

    def _set_deadline(self) -> None:
        """Say how long stalled rows may wait for others to join them.

        The wait is as long as an examination, so that those take at most half of the calls. It may
        also be a quarter of the rounds so far, or all of them if every call takes the whole batch.
        """
        affordable = self._rounds / 4 if self._takes_few_rows else self._rounds
        self._deadline = self._rounds + int(max(affordable, self._examination_rounds))

    def _gather(self, examine: bool) -> list[Run]:
        """The rows for this round: in order if they are all, and for an examination in chunks."""
        parts = self._waiting if examine else self._running
        run, joined = self._merge(parts)
        rows = run.method.rows
        size = rows_at_once(self._x.shape[1]) if examine else len(rows)
        if len(rows) <= size and not (joined and len(rows) == len(self._x)):
            return [run]
        return [take(run, chunk) for chunk in torch.split(rows.argsort(), size)]

    def _merge(self, runs: list[_Part]) -> tuple[_Part, bool]:
        """Take them out of the list, as one; and say if there were several.

        One of many rows is not copied for the sake of a few, unless each call takes all rows.
        """
        runs.sort(key=lambda run: len(run.code))
        is_alone = self._takes_few_rows and 4 * len(runs[-1].code) > self._size
        parts = [runs.pop()] if is_alone else [runs.pop(0) for _ in range(len(runs))]
        return join(parts), len(parts) > 1

    def _sort(self, run: Run) -> None:
        run.apply_limits()
        ended, due = run.code != RUNNING, run.method.is_due
        counts = torch.stack([ended, ~ended & due, ~(ended | due)]).sum(dim=1).tolist()
        if not self._waiting:
            self._set_deadline()
        # Sorting finds each kind's rows with no further wait.
        kinds = (~ended * (2 - due.to(torch.uint8))) if max(counts) < len(ended) else None
        parts = [None] * 3 if kinds is None else kinds.argsort(stable=True).split(counts)
        places: tuple[list[Any], ...] = self._ended, self._waiting, self._running
        states = _Ended(run.code, run.n_iter, run.method.rows, run.method.ending()), run, run
        for runs, state, count, rows in zip(places, states, counts, parts, strict=True):
            runs += [state if rows is None else take(state, rows)] if count else []

    def _write(self) -> None:
        while self._ended:
            ended, _ = self._merge(self._ended)
            if len(ended.rows) == len(self._x):
                ended = take(ended, ended.rows.argsort())
            parts = ended.code, ended.n_iter, *self._conclude(ended.state)
            if not self._columns:
                self._columns = [part.new_empty(len(self._x), *part.shape[1:]) for part in parts]
            for whole, part in zip(self._columns, parts, strict=True):
                whole.index_copy_(0, ended.rows, part)


def _count(runs: list[_Part]) -> int:
    return sum(len(run.code) for run in runs)
