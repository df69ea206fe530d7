"""The `fun` that a user passes, as a `Function`: of one problem, or of a batch.

The one interface to the user's function: values and derivatives, for rows of variables.

A function's values and derivatives under `compile=True`. None means: take the plain way.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torchqn.compiler import Compiler, Outputs, Replay, is_recording, laid_out
from torchqn.core.bounds import Box, box_for_rows, inside
from torchqn.core.device import FullPrecision
from torchqn.core.errors import (
    CallPurpose,
    TrialErrors,
    attempt,
    derivative_or_none,
    parse_trial_errors,
)
from torchqn.core.rowwise import mix, take
from torchqn.core.vectors import flatten, unflatten
from torchqn.derivatives.autograd import Graph
from torchqn.derivatives.differences import Differences, MinimumSteps
from torchqn.derivatives.jacobians import EvaluatedRows, Jacobians
from torchqn.derivatives.user_function import (
    UserFunction,
    as_matrix,
    as_tensor,
    join_values,
    warn_of_broadcast,
)
from torchqn.linalg import TallMatrices

Compute: TypeAlias = Callable[[Tensor, Tensor], Outputs]  # of x and its rows


class Replays:
    """Each kind of call is compiled when a method first needs it, and never for a probe."""

    def __init__(self, function: "Function", compiler: Compiler) -> None:
        self._function, self._compiler = function, compiler
        self._replays: dict[Any, Replay] = {}
        # Maps the values and J's columns to all that a method needs of J, in the values' own pass.
        self.summarise: Callable[[Tensor, Sequence[Tensor]], Outputs] | None = None
        self._last: Outputs = (None,)  # the values, and their summary

    def values(self, x: Tensor, rows: Tensor, visit: CallPurpose) -> Tensor | None:
        found = self._run("values", self._values, x, rows, visit)
        self._last = found if found and not self._replays["values"].is_off else (None,)
        return found[0] if found else None

    def summary(self, values: Tensor) -> Outputs | None:
        """Of the last values, if autograd has given their J."""
        is_known = self._last[0] is values and not self._function.jacobians.missed
        return (is_known and self._last[1:]) or None

    def pull_back(
        self, x: Tensor, rows: Tensor, weigh: Callable[[Tensor], Tensor], visit: CallPurpose
    ) -> Outputs | None:
        return self._run(weigh, partial(self._function.pulled_back, weigh=weigh), x, rows, visit)

    def jacobian(self, x: Tensor, rows: Tensor) -> TallMatrices | None:
        """Beside a summary it is needed too rarely to be worth compiling."""
        function = self._function
        if self.summarise is not None:
            return None
        kind = "jacobian", *function.jacobians.ways[:1]
        found = self._run(kind, lambda *at: [function.differentiated(*at).matrix], x, rows)
        return TallMatrices(found[0]) if found else None

    def _values(self, x: Tensor, rows: Tensor) -> Outputs:
        function = self._function
        graph = function.evaluated(x, rows, graph=False) if self.summarise is None else None
        graph = graph or function.traced(x, rows)
        values = graph.values.detach().to(function.dtype, copy=True)
        (values,) = laid_out([values]) if function.takes_few_rows else (values,)
        if self.summarise is None or (jacobian := function.jacobians.any_way(graph)) is None:
            return [values]
        columns = jacobian.columns or jacobian.matrix.unbind(2)
        return [values, *self.summarise(values, [each.to(values.dtype) for each in columns])]

    def _run(
        self,
        kind: Any,
        compute: Compute,
        x: Tensor,
        rows: Tensor,
        visit: CallPurpose = CallPurpose.TRIAL,
    ) -> Outputs | None:
        function = self._function
        if kind not in self._replays and visit is not CallPurpose.PROBE:
            self._replays[kind] = self._compiler.replay(kind, function.takes_few_rows)
        if (replay := self._replays.get(kind)) is None or replay.is_off:
            return None

        def inside(x: Tensor, rows: Tensor) -> Outputs:
            with function.precision, torch.no_grad():
                return compute(x, rows)

        function.count(rows)
        return function.precision.outside(function.replay)(replay, inside, x, rows)


class Function(ABC):
    """Maps each row of n variables to m real values: residuals, or one loss.

    `rows` are the indices of the problems that x holds. Where only some are wanted, by `which`,
    the others get NaN, as do those outside the domain. The first trial is the start, `x0`.
    """

    has_scales = True  # whether the variables may each have a scale of their own
    is_of_one_tensor = True  # whether one graph, from one leaf, holds all the values
    takes_few_rows = False  # whether a call costs less with fewer rows

    def __init__(
        self, x0: Tensor, eps: float, box: Box | None, trial_errors: TrialErrors, widens: bool
    ) -> None:
        """Values and slopes come in x's `dtype`; or if it `widens`, in the function's wider one."""
        self.x0, self.box = inside(box, x0), box
        self.dtype, self._widens = x0.dtype, widens
        self.eps = eps  # of the coarsest dtype among the variables and the values
        self.trial_errors, self.precision = trial_errors, FullPrecision(x0.device)
        self.rows, self.m = torch.arange(len(x0), device=x0.device), 0
        self.whole_calls, self._partial_calls = 0, torch.zeros_like(self.rows)
        self.n_calls = 0  # with any number of rows
        self.jacobians = Jacobians()
        self.replays: Replays | None = None
        self.user: UserFunction | None = None  # if that is what `_call` ends in
        self.spacing: MinimumSteps | None = None  # of differences, if the user has given one
        self._kept: tuple[Tensor, Graph] | None = None  # the last values, and their graph

    @abstractmethod
    def _call(self, x: Tensor, rows: Tensor, graph: bool) -> Graph:
        """The values, and with a `graph` the leaves that stand for x in it."""

    @property
    def calls(self) -> Tensor:
        """In which each problem has taken part."""
        return self._partial_calls + self.n_eval

    @property
    def n_eval(self) -> int:
        """The calls in which all have."""
        return self.whole_calls + (self.user.extra_calls if self.user else 0)

    def compile_by(self, compiler: Compiler | None) -> None:
        self.replays = Replays(self, compiler) if compiler and self.suits(compiler) else None

    def suits(self, compiler: Compiler) -> bool:
        """Warns if not. No recording should see the call that decides the function's kind."""
        if self.user and not self.user.is_decided:
            self._counted(self.starts(self.rows[:2]), self.rows[:2], graph=False)
        if is_numpy := bool(self.user and self.user.is_numpy):
            compiler.warn("is written for NumPy")
        return not is_numpy

    def companion(self, fun: Callable[..., Any]) -> UserFunction:
        """Another function of the user's, which is first offered what this one gets."""
        is_numpy = self.user and self.user.is_numpy
        return UserFunction(fun, [] if is_numpy else [self.x0], needs_graph=False)

    def starts(self, rows: Tensor) -> Tensor:
        return self.x0.index_select(0, rows)

    def data(self, rows: Tensor) -> tuple[Tensor | float, Tensor | float]:
        """How many values of each row count, and the norm of the data that is taken from them."""
        return self.m, 0.0

    def present(self, rows: Tensor) -> Tensor | None:
        """The values that count, unless all do. The others are zero."""
        return None

    def values(
        self,
        x: Tensor,
        rows: Tensor,
        which: Tensor | None = None,
        visit: CallPurpose = CallPurpose.TRIAL,
        keep: bool = False,
    ) -> Tensor:
        """With `keep`, their graph serves a Jacobian that is asked for next."""

        def evaluate(x: Tensor, rows: Tensor) -> tuple[Tensor]:
            if self.replays and (replayed := self.replays.values(x, rows, visit)) is not None:
                return (replayed,)
            tries = keep and self.is_of_one_tensor and bool(self.jacobians.ways)
            tries &= not self.jacobians.supplied
            traced = derivative_or_none(partial(self._counted, x, rows, True)) if tries else None
            values = self._own((traced or self._counted(x, rows, False)).values)
            if traced and traced.values.requires_grad:
                self._kept = values, traced
            elif tries and (
                not traced or visit is CallPurpose.START
            ):  # a trial may return a constant
                self.jacobians.ways = []
            return (values,)

        return self._where_defined(evaluate, x, rows, which, visit, (self.m or 1,))[0]

    def pull_back(
        self,
        x: Tensor,
        rows: Tensor,
        weigh: Callable[[Tensor], Tensor],
        which: Tensor | None = None,
        visit: CallPurpose = CallPurpose.TRIAL,
    ) -> tuple[Tensor, ...]:
        """The values f, and Jᵀ weigh(f): for a loss and weights of 1, its gradient."""

        def evaluate(x: Tensor, rows: Tensor) -> tuple[Tensor, ...]:
            if not self.jacobians.trusts_autograd:
                values = self._own(self._counted(x, rows, graph=False).values)
                return values, mix(weigh(values), self.jacobian(x, rows, values))
            if self.replays and (replayed := self.replays.pull_back(x, rows, weigh, visit)):
                return tuple(replayed)
            self.count(rows)
            return self.pulled_back(x, rows, weigh)

        return self._where_defined(evaluate, x, rows, which, visit, (self.m, x.shape[1]))

    def differences(
        self, x: Tensor, rows: Tensor, values: Tensor, visit: CallPurpose = CallPurpose.TRIAL
    ) -> Differences:
        def function(x: Tensor, which: Tensor) -> Tensor:
            return self.values(x, rows, which, visit)

        setting = self.eps, take(self.box, rows), self.data(rows)[1], self.spacing
        return Differences(function, x, values, *setting)

    def jacobian(self, x: Tensor, rows: Tensor, values: Tensor) -> Tensor:
        """Of shape (rows, m, n)."""
        return self.jacobians.whole(EvaluatedRows(self, x, rows, values))

    def by_autograd(self, x: Tensor, rows: Tensor, values: Tensor) -> TallMatrices:
        """J, in the first way that has not failed. Raises RuntimeError if it now does."""
        kept, self._kept = self._kept, None
        if kept is not None and kept[0] is values:
            return self._in_own_dtype(self.jacobians.of_graph(kept[1]))
        if len(self.rows) > 1:  # a row that has raised has NaN for values, and waits at its start
            x = x.where(values[:, :1] == values[:, :1], self.starts(rows))
        if self.replays and (replayed := self.replays.jacobian(x, rows)):
            return replayed
        self.count(rows)
        return self.differentiated(x, rows)

    def has_graph(self, x: Tensor, rows: Tensor) -> bool:
        graph = derivative_or_none(partial(self._counted, x, rows, graph=True))
        return graph is not None and graph.values.requires_grad

    def count(self, rows: Tensor) -> None:
        self.n_calls += 1
        if rows is self.rows or len(rows) == len(self.rows):
            self.whole_calls += 1
        else:
            self._partial_calls.index_add_(0, rows, torch.ones_like(rows))

    # What follows neither counts nor catches, and so can be recorded and replayed.

    def replay(self, replay: Replay, compute: Compute, x: Tensor, rows: Tensor) -> Outputs:
        """`compute(x, rows)`."""
        if self.takes_few_rows:
            return replay(compute, [x, rows])
        if len(x) == len(self.x0):
            return replay(lambda x: compute(x, self.rows), laid_out([x]))
        found = self.replay(replay, compute, self.x0.index_copy(0, rows, x), self.rows)
        return [None if each is None else each[rows] for each in found]

    def pulled_back(
        self, x: Tensor, rows: Tensor, weigh: Callable[[Tensor], Tensor]
    ) -> tuple[Tensor, Tensor]:
        graph = self.evaluated(x, rows, graph=True)
        values = self._own(graph.values)
        if not graph.values.requires_grad:
            return values, torch.zeros_like(x, dtype=self.dtype)
        pull_back = self.precision.outside(graph.pull_back)
        return values, self._own(pull_back(weigh(values), keep=False))

    def differentiated(self, x: Tensor, rows: Tensor) -> TallMatrices:
        return self._in_own_dtype(self.jacobians.of_graph(self.evaluated(x, rows, graph=True)))

    def traced(self, x: Tensor, rows: Tensor) -> Graph:
        """With a graph, unless the function refuses one."""
        graph = derivative_or_none(partial(self.evaluated, x, rows, True))
        return graph or self.evaluated(x, rows, graph=False)

    def evaluated(self, x: Tensor, rows: Tensor, graph: bool) -> Graph:
        self._kept = None
        found = self._call(x, rows, graph)
        m, n = found.values.shape[1], x.shape[1]
        if not self.m:
            if not m:
                raise ValueError("There are no residuals. Return at least one.")
            if found.values.is_floating_point():
                self.eps = max(self.eps, torch.finfo(found.values.dtype).eps)
                if self._widens:
                    self.dtype = torch.promote_types(self.dtype, found.values.dtype)
            if self.user and self.user.is_numpy and not self.jacobians.supplied:
                self.jacobians.ways = []
            self.jacobians.plan(m, n, self.is_of_one_tensor)
            self.m = m
        elif m != self.m:
            raise ValueError(
                f"There are {m} residuals, and before there were {self.m}. "
                "Their number must stay the same."
            )
        return found

    def _counted(self, x: Tensor, rows: Tensor, graph: bool) -> Graph:
        self.count(rows)
        return self.evaluated(x, rows, graph)

    def _own(self, output: Tensor) -> Tensor:
        """A copy, since a CUDA graph writes its next outputs over these."""
        return output.detach().to(self.dtype, copy=True)

    def _in_own_dtype(self, jacobian: TallMatrices) -> TallMatrices:
        return (
            jacobian
            if jacobian.dtype == self.dtype
            else TallMatrices(jacobian.matrix.to(self.dtype))
        )

    def _where_defined(
        self,
        evaluate: Callable[[Tensor, Tensor], tuple[Tensor, ...]],
        x: Tensor,
        rows: Tensor,
        which: Tensor | None,
        visit: CallPurpose,
        widths: tuple[int, ...],
    ) -> tuple[Tensor, ...]:
        chosen = None if which is None else which.nonzero()[:, 0]
        if chosen is None or len(chosen) == len(x):
            visit = CallPurpose.START if visit is CallPurpose.TRIAL and not self.m else visit
            if found := attempt(partial(evaluate, x, rows), visit, self.trial_errors):
                return found
            parts = self._halves(self.rows[: len(x)])
        else:
            parts = [chosen] if len(chosen) else []
        outputs = [x.new_full((len(x), width), torch.nan, dtype=self.dtype) for width in widths]
        while parts:
            part = parts.pop()
            if found := attempt(partial(evaluate, x[part], rows[part]), visit, self.trial_errors):
                for output, values in zip(outputs, found, strict=True):
                    output[part] = values
            else:
                parts += self._halves(part)
        return tuple(outputs)

    def _halves(self, part: Tensor) -> list[Tensor]:
        """An exception names no row, so bisection finds it, where that is affordable."""
        return list(part.chunk(2)) if len(part) > 1 and self.takes_few_rows else []


def _as_rows(start: Tensor, rows: int) -> Tensor:
    """A start that the rows of a batch share is not copied for each."""
    return start if rows > 1 and start.itemsize >= 4 else flatten(start).view(rows, -1)


class GivenFunction(Function):
    """Called directly, it gives values with their graph, and neither counts nor catches."""

    def __init__(
        self,
        fun: Callable[..., Any],
        start: Tensor,
        bounds: Any,
        trial_errors: Any,
        widens: bool,
        rows: int,
    ) -> None:
        x0, box = _as_rows(start, rows), box_for_rows(start, bounds, rows)
        eps, kinds = torch.finfo(start.dtype).eps, parse_trial_errors(trial_errors)
        super().__init__(x0, eps, box, kinds, widens)
        self._fun = self.precision.outside(fun)
        self.start, self.bounds = start, bounds

    @abstractmethod
    def __call__(self, x: Tensor, rows: Tensor) -> Tensor: ...

    def as_given(self, x: Tensor) -> Tensor:
        """A copy of all the rows, in the shape and dtype of the user's start."""
        return unflatten(x, self.start)

    def _call(self, x: Tensor, rows: Tensor, graph: bool) -> Graph:
        # Gradients stay on, since a value may itself be a derivative.
        with torch.enable_grad():
            leaf = x.detach().requires_grad_(graph)
            return Graph(self(leaf, rows), [leaf])


class OneFunction(GivenFunction):
    """Of a tensor of any shape and dtype."""

    def __init__(
        self,
        fun: Callable[..., Any],
        start: Tensor,
        bounds: Any = None,
        trial_errors: Any = None,
        widens: bool = False,
    ) -> None:
        super().__init__(fun, start, bounds, trial_errors, widens, rows=1)
        self._output: Tensor | None = None

    def __call__(self, x: Tensor, rows: Tensor) -> Tensor:
        output = self._fun(self.as_given(x))
        if not self.m:
            if hasattr(output, "__array__"):
                self._output = as_tensor(output, x).detach()
            if self.start.ndim < 2:  # else the residuals may well be a matrix too
                warn_of_broadcast(output, x)
        return join_values(output, x)

    def take_derivatives_from(self, jac: Callable[[Tensor], Any]) -> None:
        def supplied(x: Tensor) -> Tensor:
            with torch.enable_grad():
                return as_matrix(self.precision.outside(jac)(self.as_given(x)), self.m, x)

        self.jacobians.supplied = supplied

    def as_returned(self, values: Tensor) -> Tensor:
        """In the shape and dtype of the function's own output, if that is a tensor."""
        like = self._output
        return values.flatten().to(self.x0.dtype) if like is None else unflatten(values, like)


class BatchFunction(GivenFunction):
    """With `batch_args`, `fun` gets only the rows that are asked for; without, every row."""

    def __init__(
        self,
        fun: Callable[..., Any],
        start: Tensor,
        batch_args: Any,
        bounds: Any,
        trial_errors: Any,
        widens: bool = False,
    ) -> None:
        super().__init__(fun, start, bounds, trial_errors, widens, rows=len(start))
        self._batch_args = _parse_batch_args(batch_args, start)
        self.takes_few_rows = bool(self._batch_args)

    def __call__(self, x: Tensor, rows: Tensor) -> Tensor:
        """If they are all the `rows`, they ascend."""
        if len(x) < len(self.x0) and not self.takes_few_rows:
            # The others wait at their start, where fun is known not to raise.
            return self(self.x0.index_copy(0, rows, x), self.rows)[rows]
        given = x.to(self.start.dtype, copy=True, memory_format=torch.contiguous_format)
        whole = len(x) == len(self.x0) and not is_recording()
        own = (
            values if whole else values.index_select(0, rows.to(values.device))
            for values in self._batch_args
        )
        return join_values(self._fun(given, *own), x)


def _parse_batch_args(batch_args: Any, start: Tensor) -> tuple[Tensor, ...]:
    given = tuple(batch_args) if isinstance(batch_args, tuple | list) else (batch_args,)
    for place, argument in enumerate(given):
        if not isinstance(argument, Tensor) or argument.shape[:1] != start.shape[:1]:
            kind = type(argument).__name__
            found = tuple(argument.shape) if isinstance(argument, Tensor) else kind
            raise ValueError(
                f"batch_args must be tensors with a row for each of the {len(start)} problems, but "
                f"number {place} is {found}. Pass what all problems share in args."
            )
    return given
