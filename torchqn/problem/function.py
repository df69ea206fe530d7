"""The one interface to the user's function: values and derivatives, for rows of variables."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchqn.compiler.kernels import Outputs
from torchqn.compiler.replay import Compiler, Replay
from torchqn.compiler.rows import laid_out
from torchqn.device.precision import FullPrecision
from torchqn.device.rowwise import mix, take
from torchqn.linalg.columns import Tall
from torchqn.problem.box import Box, inside
from torchqn.problem.differences import Differences, Spacing
from torchqn.problem.errors import TrialErrors, Visit, attempt, derivative_or_none
from torchqn.problem.graph import Graph
from torchqn.problem.jacobians import At, Jacobians
from torchqn.problem.kinds import UserFunction
from torchqn.problem.replays import Compute, Replays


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
        self.spacing: Spacing | None = None  # of differences, if the user has given one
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
        visit: Visit = Visit.TRIAL,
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
            elif tries and (not traced or visit is Visit.START):  # a trial may return a constant
                self.jacobians.ways = []
            return (values,)

        return self._where_defined(evaluate, x, rows, which, visit, (self.m or 1,))[0]

    def pull_back(
        self,
        x: Tensor,
        rows: Tensor,
        weigh: Callable[[Tensor], Tensor],
        which: Tensor | None = None,
        visit: Visit = Visit.TRIAL,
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
        self, x: Tensor, rows: Tensor, values: Tensor, visit: Visit = Visit.TRIAL
    ) -> Differences:
        def function(x: Tensor, which: Tensor) -> Tensor:
            return self.values(x, rows, which, visit)

        setting = self.eps, take(self.box, rows), self.data(rows)[1], self.spacing
        return Differences(function, x, values, *setting)

    def jacobian(self, x: Tensor, rows: Tensor, values: Tensor) -> Tensor:
        """Of shape (rows, m, n)."""
        return self.jacobians.whole(At(self, x, rows, values))

    def by_autograd(self, x: Tensor, rows: Tensor, values: Tensor) -> Tall:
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

    def differentiated(self, x: Tensor, rows: Tensor) -> Tall:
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

    def _in_own_dtype(self, jacobian: Tall) -> Tall:
        return jacobian if jacobian.dtype == self.dtype else Tall(jacobian.matrix.to(self.dtype))

    def _where_defined(
        self,
        evaluate: Callable[[Tensor, Tensor], tuple[Tensor, ...]],
        x: Tensor,
        rows: Tensor,
        which: Tensor | None,
        visit: Visit,
        widths: tuple[int, ...],
    ) -> tuple[Tensor, ...]:
        chosen = None if which is None else which.nonzero()[:, 0]
        if chosen is None or len(chosen) == len(x):
            visit = Visit.START if visit is Visit.TRIAL and not self.m else visit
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
