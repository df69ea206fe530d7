"""Watching a real call, and noting each operator that depends on the tensors that vary.

All else that the call computes is a constant. So it may prepare its data in any way it likes, and
a replay has no side effect.
"""

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch._ops import HigherOrderOperator
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchqn.compiler.active import recording
from torchqn.compiler.escapes import (
    READS,
    VALIDATES,
    Escapes,
    is_checking_arguments,
    may_branch,
    users_line,
)
from torchqn.compiler.operators import Traits, traits_of
from torchqn.compiler.pruning import Draft
from torchqn.compiler.slots import CHANGES_PARAMETERS, Slots, UntraceableError
from torchqn.compiler.tape import Blank, Step, Tape, aten

_Output = TypeVar("_Output")
_DETACH, _ONES_LIKE, _TENSOR = aten.detach.default, aten.ones_like.default, Blank.TENSOR
_FROM_OUTSIDE = aten.lift_fresh.default
_THIN, _WIDE = 4, (torch.float32, torch.float64)
_SEQUENCES, _NUMBERS = (list, tuple), (int, float)
_backward_pass = torch._C._current_graph_task_id  # −1 outside one
_STATISTICS = "running_mean", "running_var"


class Recorder(TorchDispatchMode):
    """Never changes what the call does. At an `obstacle` it only stops taking notes."""

    supports_higher_order_operators = True

    def __init__(self, varying: Sequence[Tensor], counts: Sequence[int] = ()) -> None:
        """What is made with a size that is a multiple of one of the `counts` varies too."""
        super().__init__()  # type: ignore[no-untyped-call]
        self.obstacle: str | None = None
        self._varying, self._counts, self._is_off, self._draft = varying, counts, False, Draft()
        self._reads: dict[Any, int] = {}  # the slots of the numbers that the call has read

    def run(self, call: Callable[..., _Output]) -> _Output:
        self._frame = sys._getframe()
        with self._watching():
            self._slots = Slots(self._varying, self._draft.steps)
        try:
            escapes = Escapes(self._copied, self._rebound, self.paused)
            with recording(self), escapes, self:
                return call(*self._varying)
        finally:
            del self._frame

    def tape(self, outputs: Sequence[Any]) -> Tape:
        """An output may be None, or a number that the call has read from a tensor."""
        if self.obstacle is not None:
            raise UntraceableError(self.obstacle)
        slots = [None if each is None else self._output(each) for each in outputs]
        return self._draft.pruned(self._slots, len(self._varying), slots)

    def __torch_dispatch__(
        self, operator: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs, note = kwargs or {}, None
        if not self._is_off:
            try:
                if isinstance(operator, HigherOrderOperator):
                    raise UntraceableError(f"calls {operator}, which runs a function of its own")
                note = self._before(traits_of(operator), args, kwargs)
            except UntraceableError as error:
                self._stop(error)
        try:
            result = operator(*args, **kwargs)
        except Exception:
            if not self._is_off and _backward_pass() < 0 and self._varies(args):
                self._stop(UntraceableError("catches an error, which is a branch"))
            raise
        if note is not None:
            try:
                note(result)
            except UntraceableError as error:
                self._stop(error)
        return result

    def _before(self, traits: Traits, args: Any, kwargs: Any) -> Callable[[Any], None] | None:
        """Returns what is to be done with the result."""
        slots = self._slots
        if traits.operator is _DETACH:
            slot = slots.find(args[0])
            return None if slot is None else partial(slots.alias, slot=slot)
        if traits.operator is _FROM_OUTSIDE:
            return slots.note_foreign
        varies = self._varies(args) or self._varies(kwargs.values())
        if traits.is_plain:
            is_needed = varies or (self._counts and self._is_sized_by_rows(args))
            return self._noting(traits, args, kwargs, ()) if is_needed else None
        if traits.obstacle and (varies or traits.is_collective):
            raise UntraceableError(traits.obstacle)
        given = traits.bind(args, kwargs)
        targets = tree_leaves([given.get(traits.names[place]) for place in traits.writes])
        roots = [slots.before_write(each, varies) for each in targets if each is not None]
        written = tuple(root for root in roots if root is not None)
        if traits.draws(args, kwargs):
            self._draft.is_random = True
            return self._drawn(traits.operator, args, written) if varies else None
        if not varies:
            return None
        if traits.reads_value:
            self._read([each for each in args if isinstance(each, Tensor)], READS)
            return lambda number: self._reads.update({number: slots.of(args[0])})
        return self._noting(traits, self._replayable(traits, args, given), kwargs, written)

    def _noting(
        self, traits: Traits, args: Any, kwargs: Any, written: tuple[int, ...]
    ) -> Callable[[Any], None]:
        reads: list[int] = []
        arguments = self._blanked(args, reads)
        options = self._blanked(kwargs.items(), reads) if kwargs else ()
        return partial(self._note, traits, args, arguments, options, tuple(reads), written)

    def _blanked(self, values: Any, reads: list[int]) -> tuple[Any, ...]:
        """With a blank for each tensor, whose slot is added to `reads`."""
        blanked: list[Any] = []
        for value in values:
            if isinstance(value, Tensor):
                reads.append(self._slots.of(value))
                blanked.append(_TENSOR)
            elif isinstance(value, _SEQUENCES):
                blanked.append(self._blanked(value, reads))
            else:
                blanked.append(value if value == value else math.nan)  # which, as a key, is itself
        return tuple(blanked)

    def _note(
        self,
        traits: Traits,
        args: Any,
        arguments: tuple[Any, ...],
        options: tuple[Any, ...],
        reads: tuple[int, ...],
        written: tuple[int, ...],
        result: Any,
    ) -> None:
        operator, add = traits.operator, self._slots.add
        results: Any = None
        number, dtype, is_thin = None, None, False
        if isinstance(result, Tensor):
            results = None if written else add(result)
            if traits.is_product:
                is_thin = 0 < args[-2].shape[-1] <= _THIN and result.dtype in _WIDE and not options
            elif traits.with_tensor and type(args[1]) in _NUMBERS and result.is_floating_point():
                operator, number, dtype = traits.with_tensor, args[1], result.dtype
                if len(arguments) > 2:  # alpha, which the tensor's overload takes only by name
                    options = (("alpha", arguments[2]),)
                arguments = arguments[0], Blank.NUMBER
        elif isinstance(result, _SEQUENCES):
            results = tuple([add(each) if isinstance(each, Tensor) else None for each in result])
        elif result is not None:  # a fact about shapes
            return
        step = Step(operator, arguments, options, reads, results, dtype, is_thin)
        self._draft.add(step, written, number, _backward_pass() >= 0 or operator is _ONES_LIKE)

    def _is_sized_by_rows(self, args: Any) -> bool:
        sizes = (size for size in tree_leaves(args) if type(size) is int and size > 0)
        return any(size % count == 0 for size in sizes for count in self._counts)

    def _drawn(
        self, operator: Any, args: Any, written: tuple[int, ...]
    ) -> Callable[[Any], None] | None:
        """Random numbers are constants, if only their shape comes from a tensor that varies."""
        if operator is aten.native_dropout.default:
            return partial(self._note_dropout, *args[:2])
        if self._varies(args[1:]) or not (written or operator._opname.endswith("_like")):
            raise UntraceableError(f"draws random numbers, by {operator._opname}")

        def note_as_copy(drawn: Tensor) -> None:
            self._noting(traits_of(aten.copy_.default), (drawn, drawn.clone()), {}, written)(drawn)

        return note_as_copy if written else None

    def _note_dropout(self, values: Tensor, share: float, results: tuple[Tensor, Tensor]) -> None:
        """Off the CPU one operator draws the mask and applies it. A replay only applies it."""
        output, mask = results
        scale = 1 / (1 - share) if share < 1 else 0.0
        applying = traits_of(aten.native_dropout_backward.default)  # which is values · mask · scale
        self._noting(applying, (values, mask, scale), {}, ())(output)

    def _replayable(self, traits: Traits, args: Any, given: dict[str, Any]) -> Any:
        if traits.has_statistics and given.get("training", given.get("train", True)):
            named = zip(traits.names, args, strict=False)
            return tuple(None if name in _STATISTICS else value for name, value in named)
        if not traits.takes_mask:
            return args
        indices: list[Tensor | None] = []
        for index in args[1]:
            is_mask = index is not None and index.dtype in (torch.bool, torch.uint8) and index.ndim
            if is_mask and not self._varies([index]):
                indices += index.nonzero().unbind(1)
            elif is_mask and (len(args) < 3 or args[2].numel() > 1):
                raise UntraceableError("selects by a mask that varies, in place of torch.where")
            else:
                indices.append(index)
        return args[0], indices, *args[2:]

    def _varies(self, values: Any) -> bool:
        for value in values:
            if isinstance(value, Tensor):
                if self._slots.find(value) is not None:
                    return True
            elif isinstance(value, _SEQUENCES) and self._varies(value):
                return True
        return False

    def _read(self, tensors: list[Tensor], cause: str) -> None:
        """It may only log, unless a branch can follow. A truth value is for one, as in `max`."""
        is_test = (len(tensors) > 1 and cause is READS) or tensors[0].dtype == torch.bool
        if is_test or _backward_pass() >= 0 or may_branch(self._frame):
            raise UntraceableError(VALIDATES if is_checking_arguments() else cause)
        self._draft.read(list(map(self._slots.of, tensors)), f"{cause} ({users_line()})")

    def _copied(self, value: Any, cause: str) -> None:
        if not self._is_off:
            with self._watching():
                leaves = map(_unwrapped, tree_leaves(value))
                if tensors := [each for each in leaves if self._varies([each])]:
                    self._read(tensors, cause)

    def _rebound(self, tensor: Tensor, data: Tensor) -> None:
        if not self._is_off:
            with self._watching():
                if self._varies(map(_unwrapped, (tensor, data))):
                    raise UntraceableError(CHANGES_PARAMETERS)

    def _output(self, value: Any) -> int:
        if isinstance(value, Tensor):
            return self._slots.of(value)
        if isinstance(value, float) and value in self._reads:
            return self._reads[value]
        raise UntraceableError("returns a number that torch has not computed")

    def _stop(self, error: UntraceableError) -> None:
        self.obstacle, self._is_off = f"{error} ({users_line()})", True

    @contextmanager
    def _watching(self) -> Iterator[None]:
        try:
            yield
        except UntraceableError as error:
            self._stop(error)

    @contextmanager
    def paused(self) -> Iterator[None]:
        was_off, self._is_off = self._is_off, True
        try:
            yield
        finally:
            self._is_off = was_off


def _unwrapped(value: Any) -> Any:
    """As the operators see it, under `torch.func`'s transforms."""
    functorch = torch._C._functorch
    while isinstance(value, Tensor) and functorch.is_functorch_wrapped_tensor(value):
        value = functorch.get_unwrapped(value)
    return value
