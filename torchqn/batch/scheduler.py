"""Which rows of a batch take part in each round. Start at `Scheduler.finish`.

A `Run` holds the state of some rows, and can be split by `take` and put together by `join`. After
each round the scheduler splits it into three queues: the rows that are running, those that wait to
be examined, and those that have ended and wait to be written to the outcome.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchqn.core.loop import RUNNING, Hook, Limits, Method, Run, progress_bar
from torchqn.core.result import Status
from torchqn.core.rowwise import any_of, join, take
from torchqn.derivatives import Function
from torchqn.optimality import rows_at_once

# More than this share of a chunk's rows are worth handling by themselves. Fewer wait for others.
_MANY_ROWS = 0.25
_WAITING_SHARE = 0.25  # of the rounds so far, for which stalled rows may wait for others


class BatchOutcome(NamedTuple):
    """How a batch has ended. Each tensor has a row for each problem, in the user's order."""

    code: Tensor  # the value of a `Status`
    n_iter: Tensor
    values: tuple[Tensor, ...]  # what `conclude` gave


class _EndedRows(NamedTuple):
    """All that is kept of rows that have ended."""

    code: Tensor
    n_iter: Tensor
    rows: Tensor  # their indices in the batch
    state: Any  # the method's `final_state`


_Part = TypeVar("_Part", Run, _EndedRows)


class Scheduler:
    """Gives a method only the rows that need it, so that those which have ended cost nothing.

    The rows come in chunks, and the last few of each are gathered into one of their own. Rows that
    are due for examination are set aside, since examining many costs little more than one.

    Args:
        chunks: Yields a method for each chunk of rows, when that is about to begin.
        conclude: Gives the results of rows that have ended, from the method's `final_state`.
        function: What the methods call.
        limits: The limits and tolerances of each row.
    """

    def __init__(
        self,
        chunks: Iterator[Method],
        conclude: Callable[[Any], tuple[Tensor, ...]],
        function: Function,
        limits: Limits,
    ) -> None:
        self._chunks = chunks
        self._conclude = conclude
        self._function = function
        self._limits = limits
        self._x = function.x0  # kept up to date only for a hook
        self._n_rows = len(function.x0)
        # If this is false, every call evaluates the whole batch.
        self._takes_few_rows = function.is_cheaper_with_fewer_rows

        self._running: list[Run] = []
        self._waiting: list[Run] = []
        self._ended: list[_EndedRows] = []
        self._outcome: list[Tensor] = []  # the codes, the iterations, and then the values

        self._n_begun = 0  # rows
        self._chunk_size = 0  # of the latest chunk
        self._n_rounds = 0  # not counting examinations
        self._calls_per_round = 1
        self._examination_cost = 0.0  # of the dearest so far, in rounds
        self._deadline = 0  # the round at which the waiting rows are examined

    def finish(self, hook: Hook | None = None, bar: str | None = None) -> BatchOutcome:
        """Take every row to its end.

        Args:
            hook: Gets all the rows of x after each round in which some have moved, and stops the
                run by returning True.
            bar: The title of a progress bar, if one is wanted.
        """
        if hook is not None:
            self._x = self._x.clone()
        is_stopped = False
        with progress_bar(bar, self._n_rows) as shown:
            while self._n_begun < self._n_rows or self._running or self._waiting:
                if self._needs_chunk():
                    runs = [self._begin_chunk()]
                else:
                    runs, is_stopped = self._do_round(hook)
                if is_stopped:
                    runs += self._running + self._waiting
                    self._running = []
                    self._waiting = []
                while runs:  # a loop variable would keep a run's memory alive after it is split
                    runs[-1].end(is_stopped, Status.STOPPED)
                    self._enqueue(runs.pop())
                if self._are_many(_count_rows(self._ended)):
                    self._write_ended_rows()
                if shown is not None:
                    n_ended = self._n_begun - _count_rows(self._running + self._waiting)
                    shown.update(n_ended - shown.n)
        self._write_ended_rows()
        code, n_iter, *values = self._outcome
        return BatchOutcome(code, n_iter, tuple(values))

    def _are_many(self, n_rows: int) -> bool:
        return n_rows > _MANY_ROWS * self._chunk_size

    def _needs_chunk(self) -> bool:
        """Return whether a chunk is left, and too few rows are in hand to be worth a round."""
        if self._n_begun >= self._n_rows:
            return False
        return not self._are_many(max(_count_rows(self._running), _count_rows(self._waiting)))

    def _begin_chunk(self) -> Run:
        run = Run(next(self._chunks), self._limits)
        run.begin()
        self._chunk_size = len(run.code)
        self._n_begun += self._chunk_size
        return run

    def _do_round(self, hook: Hook | None) -> tuple[list[Run], bool]:
        """Advance the running rows by one trial, or examine the waiting ones.

        Returns:
            The rows that took part, and whether the hook has stopped the run.
        """
        is_overdue = self._n_rounds >= self._deadline and self._n_begun == self._n_rows
        is_due = is_overdue or self._are_many(_count_rows(self._waiting))
        examine = not self._running or bool(self._waiting and is_due)

        runs = self._rows_for_round(examine)
        calls_before = self._function.n_calls
        moved = [run.advance(examine) for run in runs]
        calls = self._function.n_calls - calls_before
        if examine:
            self._examination_cost = max(self._examination_cost, calls / self._calls_per_round)
            self._set_deadline()
        else:
            self._n_rounds += 1
            self._calls_per_round = max(calls, 1)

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
        affordable = self._n_rounds * _WAITING_SHARE if self._takes_few_rows else self._n_rounds
        self._deadline = self._n_rounds + int(max(affordable, self._examination_cost))

    def _rows_for_round(self, examine: bool) -> list[Run]:
        """Take this round's rows from their queue, in pieces that an examination has room for."""
        run, was_joined = self._dequeue(self._waiting if examine else self._running)
        rows = run.method.rows
        size = rows_at_once(self._x.shape[1]) if examine else len(rows)
        # A call with all the rows must have them in the user's order.
        needs_sorting = was_joined and len(rows) == self._n_rows
        if len(rows) <= size and not needs_sorting:
            return [run]
        return [take(run, piece) for piece in torch.split(rows.argsort(), size)]

    def _dequeue(self, queue: list[_Part]) -> tuple[_Part, bool]:
        """Take the parts out of a queue and join them. Return also whether there were several.

        A part with many rows is taken alone, since copying it is not worth a few more; unless each
        call evaluates the whole batch anyway.
        """
        queue.sort(key=lambda part: len(part.code))
        if self._takes_few_rows and self._are_many(len(queue[-1].code)):
            return queue.pop(), False
        parts = queue.copy()
        queue.clear()
        return join(parts), len(parts) > 1

    def _enqueue(self, run: Run) -> None:
        """Put each row of a run in its queue, with one host read."""
        run.apply_max_iter()
        has_ended = run.code != RUNNING
        is_due = run.method.needs_examination
        masks = torch.stack([has_ended, ~has_ended & is_due, ~(has_ended | is_due)])
        counts = masks.sum(dim=1).tolist()
        if not self._waiting:
            self._set_deadline()

        ended = _EndedRows(run.code, run.n_iter, run.method.rows, run.method.final_state())
        queues: tuple[list[Any], ...] = (self._ended, self._waiting, self._running)
        states = (ended, run, run)
        if max(counts) == len(has_ended):  # all go to one queue, and need no copy
            place = counts.index(len(has_ended))
            queues[place].append(states[place])
            return
        # Sorting by the place of each row's queue, 0, 1 or 2, finds the rows with no further read.
        places = ~has_ended * (2 - is_due.to(torch.uint8))
        rows_by_queue = places.argsort(stable=True).split(counts)
        for queue, state, rows in zip(queues, states, rows_by_queue, strict=True):
            if len(rows):
                queue.append(take(state, rows))

    def _write_ended_rows(self) -> None:
        """Conclude the rows that have ended, and copy their results to the outcome."""
        while self._ended:
            ended, _ = self._dequeue(self._ended)
            if len(ended.rows) == self._n_rows:  # `conclude` may call the function with them all
                ended = take(ended, ended.rows.argsort())
            parts = (ended.code, ended.n_iter, *self._conclude(ended.state))
            if not self._outcome:
                self._outcome = [part.new_empty(self._n_rows, *part.shape[1:]) for part in parts]
            for whole, part in zip(self._outcome, parts, strict=True):
                whole.index_copy_(0, ended.rows, part)


def _count_rows(queue: list[_Part]) -> int:
    return sum(len(part.code) for part in queue)
