"""`Function`, the solvers' one interface to a user's function: its values and its derivatives.

Start with `Function.values`. A method asks for the rows of x that it needs, and gets NaN for those
that lie outside the function's domain. `jacobian_operator` serves the methods that never form J.
Under `compile=True`, `Replays` is asked first, and runs a compiled copy of the call where it can.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchqn.compiler import Compiler, Outputs, Replay, with_rows_innermost
from torchqn.core.bounds import Box, project_onto
from torchqn.core.device import FullPrecision
from torchqn.core.errors import CallPurpose, TrialErrors, call_in_domain, derivative_or_none
from torchqn.core.rowwise import batch_rmatvec, take
from torchqn.core.vectors import norm, random_signs
from torchqn.derivatives.autograd import Graph, operator_of_graph
from torchqn.derivatives.differences import Differences, MinimumSteps
from torchqn.derivatives.jacobians import Jacobians
from torchqn.derivatives.user_function import UserFunction
from torchqn.linalg import Operator, TallMatrices

Compute: TypeAlias = Callable[[Tensor, Tensor], Outputs]  # takes rows of x, and their indices
_Weigh: TypeAlias = Callable[[Tensor], Tensor]  # maps the values f to the weights u in Jᵀu


class Function(ABC):
    """A map from each row of n variables to m real values, which are residuals or one loss.

    A row is one problem of a batch, and a single problem has one row. The methods share these
    arguments: `x` has shape (k, n), and `rows` has the indices of the k problems that it holds.
    `which` is a mask of those that are wanted, or None for all; the others get NaN. `visit` says
    why the point is evaluated, and so what an exception there means.

    Attributes:
        has_scales: Whether each variable may have a scale of its own, unlike a network's weights.
        is_of_one_tensor: Whether one graph, from one leaf, holds all the values.
        is_cheaper_with_fewer_rows: Whether a call costs less with fewer rows.
        x0: The starts of all problems, moved inside the bounds.
        rows: The indices of all problems.
        m: The number of values in a row, or zero before the first call.
        dtype: The dtype in which values and derivatives are returned.
        eps: The machine epsilon of the coarsest dtype among the variables and the values.
        n_calls: The number of calls, with any number of rows.
        calls_with_all_rows: The number of calls with every row.
        user: The wrapper of the user's code, if `_call_user` ends in one.
        spacing: The shortest steps of a difference, if the user has given any.
    """

    has_scales = True
    is_of_one_tensor = True
    is_cheaper_with_fewer_rows = False

    def __init__(
        self, x0: Tensor, eps: float, box: Box | None, trial_errors: TrialErrors, widens: bool
    ) -> None:
        """Results have x0's dtype; or with `widens`, that of the values if that is wider."""
        self.x0 = project_onto(box, x0)
        self.box = box
        self.dtype = x0.dtype
        self.eps = eps
        self.trial_errors = trial_errors
        self.precision = FullPrecision(x0.device)
        self.rows = torch.arange(len(x0), device=x0.device)
        self.m = 0
        self.n_calls = 0
        self.calls_with_all_rows = 0
        self.jacobians = Jacobians()
        self.replays: Replays | None = None
        self.user: UserFunction | None = None
        self.spacing: MinimumSteps | None = None
        self._widens = widens
        self._partial_calls = torch.zeros_like(self.rows)  # for each problem
        self._kept_graph: tuple[Tensor, Graph] | None = None  # the last values, and their graph

    @abstractmethod
    def _call_user(self, x: Tensor, rows: Tensor, graph: bool) -> Graph:
        """Return the values, and if a `graph` is wanted, the leaves that stand for x in it."""

    # Values and derivatives, as the solvers ask for them.

    def values(
        self,
        x: Tensor,
        rows: Tensor,
        which: Tensor | None = None,
        visit: CallPurpose = CallPurpose.TRIAL,
        keep: bool = False,
    ) -> Tensor:
        """Return f, of shape (k, m). With `keep`, its graph serves a J that is asked for next."""
        compute = partial(self._compute_values, visit, keep)
        widths = (self.m or 1,)
        subset = _proper_subset(which, x)
        if subset is None:
            outputs = call_in_domain(
                partial(compute, x, rows), self._purpose(visit), self.trial_errors
            )
            if outputs is not None:
                return outputs[0]
        return self._compute_in_parts(compute, x, rows, subset, visit, widths)[0]

    def pull_back(
        self,
        x: Tensor,
        rows: Tensor,
        weigh: _Weigh,
        which: Tensor | None = None,
        visit: CallPurpose = CallPurpose.TRIAL,
    ) -> tuple[Tensor, ...]:
        """Return f and Jᵀu, where u = weigh(f). For a loss and u = 1, that is its gradient."""
        compute = partial(self._compute_pull_back, visit, weigh)
        widths = (self.m, x.shape[1])
        subset = _proper_subset(which, x)
        if subset is None:
            outputs = call_in_domain(
                partial(compute, x, rows), self._purpose(visit), self.trial_errors
            )
            if outputs is not None:
                return outputs
        return self._compute_in_parts(compute, x, rows, subset, visit, widths)

    def jacobian(self, x: Tensor, rows: Tensor, values: Tensor) -> Tensor:
        """Return J, of shape (k, m, n), at a point where f has these `values`."""
        return self.jacobians.checked_matrix(EvaluatedRows(self, x, rows, values))

    def differences(
        self, x: Tensor, rows: Tensor, values: Tensor, visit: CallPurpose = CallPurpose.TRIAL
    ) -> Differences:
        """Return the finite differences around a point where f has these `values`."""

        def values_at(point: Tensor, wanted: Tensor) -> Tensor:
            return self.values(point, rows, wanted, visit)

        box = take(self.box, rows)
        _, data_norm = self.data(rows)
        return Differences(values_at, x, values, self.eps, box, data_norm, self.spacing)

    def jacobian_by_autograd(self, x: Tensor, rows: Tensor, values: Tensor) -> TallMatrices:
        """Return J by autograd's first way that has not failed. Raise RuntimeError if it does."""
        kept = self._kept_graph
        self._kept_graph = None
        if kept is not None:
            kept_values, graph = kept
            if kept_values is values:
                return self.jacobians.of_graph(graph)
        if len(self.rows) > 1:
            # A row that has raised has NaN for values. Its start is known not to raise.
            x = x.where(values[:, :1] == values[:, :1], self.starts(rows))
        if self.replays:
            replayed = self.replays.jacobian(x, rows)
            if replayed is not None:
                return replayed
        self.count(rows)
        return self.jacobian_from_new_call(x, rows)

    def has_graph(self, x: Tensor, rows: Tensor) -> bool:
        """Call the function again, and return whether autograd can follow it at all."""
        self.count(rows)
        graph = derivative_or_none(partial(self.evaluate, x, rows, True))
        return graph is not None and graph.values.requires_grad

    # What else is known of the problem.

    def starts(self, rows: Tensor) -> Tensor:
        """Return a copy of the starts of these problems."""
        return self.x0.index_select(0, rows)

    def data(self, rows: Tensor) -> tuple[Tensor | float, Tensor | float]:
        """Return how many values of each row count, and the norm of the data subtracted in them."""
        return self.m, 0.0

    def present_values(self, rows: Tensor) -> Tensor | None:
        """Return a mask of the values that count, or None if all do. The others are zero."""
        return None

    def companion(self, fun: Callable[..., Any]) -> UserFunction:
        """Wrap another function of the user's. It is first offered arrays if this one gets them."""
        is_numpy = self.user and self.user.is_numpy
        return UserFunction(fun, [] if is_numpy else [self.x0], needs_graph=False)

    # Counting the calls.

    @property
    def n_eval(self) -> int:
        """The number of calls of the user's code in which every problem has taken part."""
        return self.calls_with_all_rows + (self.user.extra_calls if self.user else 0)

    @property
    def calls(self) -> Tensor:
        """The number of calls in which each problem has taken part."""
        return self._partial_calls + self.n_eval

    def count(self, rows: Tensor) -> None:
        """Count one call with these rows."""
        self.n_calls += 1
        if rows is self.rows or len(rows) == len(self.rows):
            self.calls_with_all_rows += 1
        else:
            self._partial_calls.index_add_(0, rows, torch.ones_like(rows))

    # Compiling.

    def use_compiler(self, compiler: Compiler | None) -> None:
        """Have this compiler serve the calls from now on, if it can."""
        if compiler and self.is_compilable(compiler):
            self.replays = Replays(self, compiler)
        else:
            self.replays = None

    def is_compilable(self, compiler: Compiler) -> bool:
        """Return whether the user's code takes tensors, and warn if it does not."""
        if self.user is None:
            return True
        if not self.user.is_decided:
            # No recording should see the call that decides between tensors and arrays.
            few_rows = self.rows[:2]
            self.count(few_rows)
            self.evaluate(self.starts(few_rows), few_rows, graph=False)
        if self.user.is_numpy:
            compiler.warn("is written for NumPy")
        return not self.user.is_numpy

    def replay(self, replay: Replay, compute: Compute, x: Tensor, rows: Tensor) -> Outputs:
        """Return `compute(x, rows)`, by way of a replay."""
        if self.is_cheaper_with_fewer_rows:
            return replay(compute, [x, rows])
        if len(x) == len(self.x0):
            return replay(lambda x: compute(x, self.rows), with_rows_innermost([x]))
        outputs = self.replay(replay, compute, self.x0.index_copy(0, rows, x), self.rows)
        return [None if output is None else output[rows] for output in outputs]

    # These neither count calls nor catch errors of the domain, so they can be recorded.

    def evaluate(self, x: Tensor, rows: Tensor, graph: bool) -> Graph:
        """Call the function once, and check the number of its values."""
        self._kept_graph = None
        evaluation = self._call_user(x, rows, graph)
        m = evaluation.values.shape[1]
        if not self.m:
            self._adapt_to_first_values(evaluation.values, n=x.shape[1])
        elif m != self.m:
            raise ValueError(
                f"There are {m} residuals, and before there were {self.m}. "
                "Their number must stay the same."
            )
        return evaluation

    def evaluate_with_graph(self, x: Tensor, rows: Tensor) -> Graph:
        """Call the function with a graph, or without one if it raises on that."""
        graph = derivative_or_none(partial(self.evaluate, x, rows, True))
        return graph or self.evaluate(x, rows, graph=False)

    def pull_back_by_autograd(
        self, x: Tensor, rows: Tensor, weigh: _Weigh
    ) -> tuple[Tensor, Tensor]:
        """Return f and Jᵀ weigh(f), from one call and one backward pass."""
        graph = self.evaluate(x, rows, graph=True)
        values = self._detach_output(graph.values)
        if not graph.values.requires_grad:
            return values, torch.zeros_like(x, dtype=self.dtype)
        pull_back = self.precision.with_user_settings(graph.pull_back)
        return values, self._detach_output(pull_back(weigh(values), keep=False))

    def jacobian_from_new_call(self, x: Tensor, rows: Tensor) -> TallMatrices:
        """Return J by autograd, from a new call."""
        return self.jacobians.of_graph(self.evaluate(x, rows, graph=True))

    def _detach_output(self, output: Tensor) -> Tensor:
        """Return a copy in our dtype, since a CUDA graph writes its next outputs over these."""
        return output.detach().to(self.dtype, copy=True)

    def _adapt_to_first_values(self, values: Tensor, n: int) -> None:
        """Take the precision and m from the first call, and plan how to get J."""
        m = values.shape[1]
        if not m:
            raise ValueError("There are no residuals. Return at least one.")
        if values.is_floating_point():
            self.eps = max(self.eps, torch.finfo(values.dtype).eps)
            if self._widens:
                self.dtype = torch.promote_types(self.dtype, values.dtype)
        if self.user and self.user.is_numpy and not self.jacobians.supplied:
            self.jacobians.autograd_ways = []
        self.jacobians.plan(m, n, self.is_of_one_tensor)
        self.m = m

    # The work of `values` and `pull_back`.

    def _compute_values(
        self, purpose: CallPurpose, keep: bool, x: Tensor, rows: Tensor
    ) -> tuple[Tensor]:
        if self.replays:
            replayed = self.replays.values(x, rows, purpose)
            if replayed is not None:
                return (replayed,)
        jacobians = self.jacobians
        wants_graph = (
            keep and self.is_of_one_tensor and jacobians.autograd_ways and not jacobians.supplied
        )
        if wants_graph:
            self.count(rows)
            graph = derivative_or_none(partial(self.evaluate, x, rows, True))
            if graph is not None:
                values = self._detach_output(graph.values)
                if graph.values.requires_grad:
                    self._kept_graph = values, graph
                elif purpose is CallPurpose.START:  # at a trial, f may just return a constant
                    jacobians.autograd_ways = []
                return (values,)
        self.count(rows)
        values = self._detach_output(self.evaluate(x, rows, graph=False).values)
        if wants_graph:  # the function raises on a graph and works without, so autograd is useless
            jacobians.autograd_ways = []
        return (values,)

    def _compute_pull_back(
        self, purpose: CallPurpose, weigh: _Weigh, x: Tensor, rows: Tensor
    ) -> tuple[Tensor, ...]:
        if not self.jacobians.trusts_autograd:
            self.count(rows)
            values = self._detach_output(self.evaluate(x, rows, graph=False).values)
            return values, batch_rmatvec(weigh(values), self.jacobian(x, rows, values))
        if self.replays:
            compute = partial(self.pull_back_by_autograd, weigh=weigh)
            replayed = self.replays.run(weigh, compute, x, rows, purpose)
            if replayed:
                return tuple(replayed)
        self.count(rows)
        return self.pull_back_by_autograd(x, rows, weigh)

    def _purpose(self, purpose: CallPurpose) -> CallPurpose:
        """Return the purpose of a call. The first trial is the start, whose errors are raised."""
        return CallPurpose.START if purpose is CallPurpose.TRIAL and not self.m else purpose

    def _compute_in_parts(
        self,
        compute: Callable[[Tensor, Tensor], tuple[Tensor, ...]],
        x: Tensor,
        rows: Tensor,
        subset: Tensor | None,
        purpose: CallPurpose,
        widths: tuple[int, ...],
    ) -> tuple[Tensor, ...]:
        """Return `compute(x, rows)` for a subset of the rows, with NaN in the others.

        An exception names no row, so the rows that raise are found by bisection, where calls with
        few rows are cheap. A `subset` of None means that a call with all rows has just raised.
        `widths` has the number of columns of each output.
        """
        if subset is None:
            parts = self._halves(self.rows[: len(x)])
        else:
            parts = [subset] if len(subset) else []
        outputs = [x.new_full((len(x), width), torch.nan, dtype=self.dtype) for width in widths]
        while parts:
            part = parts.pop()
            computed = call_in_domain(
                partial(compute, x[part], rows[part]), purpose, self.trial_errors
            )
            if computed is None:
                parts += self._halves(part)
                continue
            for output, values in zip(outputs, computed, strict=True):
                output[part] = values
        return tuple(outputs)

    def _halves(self, part: Tensor) -> list[Tensor]:
        """Return the halves of a part that has raised, or nothing if it is to be given up."""
        return list(part.chunk(2)) if len(part) > 1 and self.is_cheaper_with_fewer_rows else []


class EvaluatedRows(NamedTuple):
    """A point at which J is wanted: some rows of a function's variables, and its values there."""

    function: Function
    x: Tensor  # of shape (k, n)
    rows: Tensor  # the indices of the k problems
    values: Tensor  # of shape (k, m)

    def differences(self, purpose: CallPurpose) -> Differences:
        """Return the finite differences around this point."""
        return self.function.differences(self.x, self.rows, self.values, purpose)


def jacobian_operator(at: EvaluatedRows) -> Operator:
    """Return J at one row as products: by autograd, or else by differences, which give no Jᵀu."""
    function, x, rows, values = at
    jacobians = function.jacobians
    around = at.differences(CallPurpose.PROBE)
    if jacobians.autograd_ways:
        function.count(rows)
        graph = function.evaluate_with_graph(x, rows)
        operator = derivative_or_none(partial(operator_of_graph, graph, x[0].to(values.dtype)))
        if operator is not None and not jacobians.is_checked:
            times = operator.times
            if bool(around.disagrees_with(lambda v: times(v[0].to(values))[None])):
                jacobians.autograd_ways = []
                operator = None
            jacobians.is_checked = True
        if operator is not None:
            return operator

    def difference(v: Tensor) -> Tensor:
        return around.push_forward(v[None])[0]

    if values.shape != x.shape:
        return Operator(difference, None, x.shape[1])
    # A square J is taken to be symmetric if u·Jv = v·Ju to half of the digits, for a random pair.
    u = random_signs(x[0], seed=1)
    v = random_signs(x[0], seed=2)
    jv = difference(v)
    is_symmetric = (u @ jv - v @ difference(u)).abs() <= function.eps**0.5 * norm(jv)
    return Operator(difference, None, len(v), bool(is_symmetric))


def _proper_subset(mask: Tensor | None, x: Tensor) -> Tensor | None:
    """Return the indices of the rows of x that a mask selects, or None if that is all of them."""
    if mask is None:
        return None
    indices = mask.nonzero()[:, 0]
    return None if len(indices) == len(x) else indices


class Replays:
    """The compiled calls of a `Function`. Where a method returns None, make a plain call instead.

    Each kind of call is compiled when a solver first needs it, and never for a probe.

    Attributes:
        summarise: If a solver sets it, it maps the values and the columns of J to all that the
            solver needs of J. It is then compiled together with the values.
    """

    def __init__(self, function: Function, compiler: Compiler) -> None:
        self.summarise: Callable[[Tensor, Sequence[Tensor]], Outputs] | None = None
        self._function = function
        self._compiler = compiler
        self._by_kind: dict[Any, Replay] = {}
        self._last_outputs: Outputs = (None,)  # the last values, followed by their summary

    def values(self, x: Tensor, rows: Tensor, purpose: CallPurpose) -> Tensor | None:
        """Return f, and keep its summary."""
        outputs = self.run("values", self._values_and_summary, x, rows, purpose)
        if outputs and not self._by_kind["values"].has_given_up:
            self._last_outputs = outputs
        else:
            self._last_outputs = (None,)
        return outputs[0] if outputs else None

    def summary(self, values: Tensor) -> Outputs | None:
        """Return the summary of these values, if they are the last and autograd gave all of J."""
        if self._last_outputs[0] is not values or self._function.jacobians.missed_columns:
            return None
        return self._last_outputs[1:] or None

    def jacobian(self, x: Tensor, rows: Tensor) -> TallMatrices | None:
        """Return J, unless there are summaries: then it is needed too rarely to be compiled."""
        if self.summarise is not None:
            return None
        function = self._function
        kind = ("jacobian", *function.jacobians.autograd_ways[:1])
        outputs = self.run(
            kind, lambda x, rows: [function.jacobian_from_new_call(x, rows).matrix], x, rows
        )
        return TallMatrices(outputs[0]) if outputs else None

    def run(
        self,
        kind: Any,
        compute: Compute,
        x: Tensor,
        rows: Tensor,
        purpose: CallPurpose = CallPurpose.TRIAL,
    ) -> Outputs | None:
        """Return `compute(x, rows)` by the replay for this kind of call, and count the call."""
        function = self._function
        if kind not in self._by_kind and purpose is not CallPurpose.PROBE:
            self._by_kind[kind] = self._compiler.replay(kind, function.is_cheaper_with_fewer_rows)
        replay = self._by_kind.get(kind)
        if replay is None or replay.has_given_up:
            return None

        def at_full_precision(x: Tensor, rows: Tensor) -> Outputs:
            with function.precision, torch.no_grad():
                return compute(x, rows)

        function.count(rows)
        return function.precision.with_user_settings(function.replay)(
            replay, at_full_precision, x, rows
        )

    def _values_and_summary(self, x: Tensor, rows: Tensor) -> Outputs:
        function = self._function
        if self.summarise is None:
            graph = function.evaluate(x, rows, graph=False)
        else:
            graph = function.evaluate_with_graph(x, rows)
        values = graph.values.detach().to(function.dtype, copy=True)
        if function.is_cheaper_with_fewer_rows:
            (values,) = with_rows_innermost([values])
        if self.summarise is None:
            return [values]
        jacobian = function.jacobians.try_every_way(graph)
        if jacobian is None:
            return [values]
        columns = jacobian.columns or jacobian.matrix.unbind(2)
        return [values, *self.summarise(values, [column.to(values.dtype) for column in columns])]
