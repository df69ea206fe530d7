"""Was a function written for torch, or for NumPy? Its first call decides.

It gets tensors, and keeps them if autograd can follow it. If not it gets arrays, unless it fails
on those.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext, suppress
from itertools import islice
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchqn.compiler.active import is_recording
from torchqn.problem.errors import is_of_the_machine
from torchqn.problem.habits import Numbers, NumPyHabit, Watch, as_array, leaves, plain_tensors

_Way: TypeAlias = Callable[[Tensor], Any]  # what a function gets for a tensor; None is itself
_LOOKED_AT = 100  # entries of a list
_IN_PLACE = re.compile("in-?place")
_WANTS_TENSORS = re.compile(r"numpy\.|Tensor")


def _as_numbers(values: Tensor) -> Tensor:
    return values.clone().as_subclass(Numbers)


def _without_graph(values: Tensor) -> Tensor:
    return _as_numbers(values.detach())


class _Outcome(NamedTuple):
    way: _Way | None
    output: Any = None
    error: BaseException | None = None
    watch: Watch | None = None

    @property
    def tensors(self) -> list[bool]:
        """Whether each part of the output is one."""
        return [isinstance(part, Tensor) for part in leaves(self.output)]

    def differs_from(self, other: "_Outcome") -> bool:
        if self.error or other.error or not list(leaves(self.output)):
            return False
        ours, theirs = (
            np.hstack([np.ravel(as_array(p) if isinstance(p, Tensor) else p) for p in leaves(each)])
            for each in (self.output, other.output)
        )
        is_numeric = ours.dtype != object and theirs.dtype != object and ours.shape == theirs.shape
        return is_numeric and not np.allclose(ours, theirs, 1e-3, 0, equal_nan=True)


class UserFunction:
    """Takes tensors, and calls `fun` with what it was written for."""

    def __init__(
        self, fun: Callable[..., Any], inputs: Sequence[Any], needs_graph: bool = True
    ) -> None:
        """`inputs` are the start and the data, as the user gave them."""
        self.fun, self._needs_graph = fun, needs_graph
        parts = (part for each in inputs for part in islice(leaves(each), _LOOKED_AT))
        self.has_tensors = any(isinstance(part, Tensor) for part in parts)
        self._way: _Way | None = None
        self.is_decided = False
        self._is_watched = False  # it shows no sign of either kind, but another branch may
        self.extra_calls = 0  # of `fun`, beyond one for each call of this

    @property
    def is_numpy(self) -> bool:
        return self._way is as_array

    def call(self, variables: Sequence[Tensor], data: Sequence[Tensor] = ()) -> Any:
        """`fun(*variables, *data)`."""
        if not self.is_decided:
            self.extra_calls -= 1
        elif not self._is_watched or is_recording():
            return self._run(self._way, [*variables, *data])
        else:
            with suppress(NumPyHabit), Watch() as watch:
                output = self._run(self._way, [*variables, *data])
                if not watch.has_read or all(_Outcome(None, output).tensors):
                    return output
        self._way, output, _, seen = self._decide(variables, data)
        self.is_decided, self._is_watched = True, seen is not None and not seen.is_torch
        return output

    def _run(self, way: _Way | None, arguments: Sequence[Tensor]) -> Any:
        if way is None:
            return self.fun(*arguments)
        return plain_tensors(self.fun(*map(way, arguments)))

    def _decide(self, variables: Sequence[Tensor], data: Sequence[Tensor]) -> _Outcome:
        failures = []
        for outcome in self._outcomes(variables, data):
            if outcome.error is None:
                return outcome
            failures.append(outcome.error)
        on_tensors, on_arrays, *_ = failures
        if isinstance(on_arrays, TypeError | AttributeError):
            is_torch = bool(_WANTS_TENSORS.search(str(on_arrays)))
        else:
            is_torch = self.has_tensors and "numpy" not in str(on_tensors).lower()
        raise on_tensors if is_torch else on_arrays

    def _outcomes(self, variables: Sequence[Tensor], data: Sequence[Tensor]) -> Iterator[_Outcome]:
        """In the order of preference. None is computed before it is needed."""
        first = None
        if self._needs_graph or self.has_tensors:
            first = self._on_tensors(variables, data, watched=not self.has_tensors)
            if first.error is None and self._is_followed(first):
                yield first
        on_arrays = self._try(as_array, [*variables, *data])
        # Whoever has passed tensors means what they do, where arrays would do otherwise.
        is_settled = self.has_tensors and first is not None and first.differs_from(on_arrays)
        if on_arrays.error is None and not (any(on_arrays.tensors) or is_settled):
            yield on_arrays
        if first is None or isinstance(first.error, NumPyHabit):
            first = self._on_tensors(variables, data, watched=False)
        yield from (first, on_arrays)
        yield self._try(_without_graph, [*variables, *data])  # as `x.numpy()` needs them

    def _is_followed(self, outcome: _Outcome) -> bool:
        if not self._needs_graph or torch.is_inference_mode_enabled():
            return True
        if outcome.watch and outcome.watch.has_read and not all(outcome.tensors):
            return False
        return any(getattr(part, "requires_grad", False) for part in leaves(outcome.output))

    def _on_tensors(
        self, variables: Sequence[Tensor], data: Sequence[Tensor], watched: bool
    ) -> _Outcome:
        given = [*map(self._traced, variables), *data]
        # A leaf guards itself, and a clamp under no_grad is meant to reach it.
        own = [each if each.is_leaf and each.requires_grad else each.clone() for each in given]
        outcome = self._try(None, own, watched)
        is_refused = isinstance(outcome.error, RuntimeError) and _IN_PLACE.search(
            str(outcome.error)
        )
        copies = (a for a, b in zip(own, given, strict=True) if a is not b and not a.is_inference())
        rebinds = outcome.watch and outcome.watch.updates_a_number
        if is_refused or rebinds or any(each._version for each in copies):
            return self._try(_as_numbers, given, watched)
        return outcome

    def _traced(self, values: Tensor) -> Tensor:
        if values.requires_grad or not self._needs_graph or torch.is_inference_mode_enabled():
            return values
        return values.detach().clone().requires_grad_().clone()

    def _try(
        self, way: _Way | None, arguments: Sequence[Tensor], watched: bool = False
    ) -> _Outcome:
        self.extra_calls += 1
        given = arguments if way is None else list(map(way, arguments))
        watch = Watch() if watched else None
        try:
            with watch or nullcontext():
                output = self.fun(*given)
        except (Exception, NumPyHabit) as error:
            if isinstance(error, Exception) and is_of_the_machine(error):
                raise
            return _Outcome(way, error=error)
        return _Outcome(way, plain_tensors(output), None, watch)
