"""TODO."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchqn.core.loop import RUNNING, Hook, Limits, Method, Run, progress_bar
from torchqn.core.result import Status
from torchqn.core.rowwise import any_of, join, take
from torchqn.derivatives import Function
from torchqn.optimality import rows_at_once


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


class Scheduler:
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
