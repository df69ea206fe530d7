"""Watching a real call, and noting each operator that depends on the tensors that vary.

All else that the call computes is a constant. So it may prepare its data in any way it likes, and
a replay has no side effect.

From all the steps of a call to those that its outputs need, so that logging changes nothing.

The ways by which a tensor's value leaves torch's operators, where no replay can follow.

What a recording must know of each of torch's operators.
"""

import dis
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from itertools import takewhile
from traceback import walk_stack
from types import FrameType
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch._ops import HigherOrderOperator
from torch.distributions import Distribution
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchqn.compiler.active import recording
from torchqn.compiler.tape import (
    CHANGES_PARAMETERS,
    Blank,
    CompiledProgram,
    Operation,
    Slots,
    Tape,
    UntraceableError,
    layout,
)
from torchqn.core.checks import calling_modules
from torchqn.core.device import custom_nodes, send, widest_dtype

aten = torch.ops.aten

# With a number as its second argument, each of these can take a tensor there as well.
_ARITHMETIC = {"add", "sub", "rsub", "mul", "div"}
_MASKED = {"index", "index_put", "index_put_", "_index_put_impl_"}
_RATES = "dropout_p", "dropout"


class Traits(NamedTuple):
    operator: Any
    names: tuple[str, ...]  # of its arguments
    writes: tuple[int, ...]  # the places of those that it changes
    with_tensor: Any  # the overload that takes a tensor for its number, if there is one
    is_product: bool  # of matrices
    is_random: bool
    reads_value: bool
    takes_mask: bool
    has_statistics: bool  # BatchNorm's, which it updates although its schema does not say so
    obstacle: str | None  # why it cannot be replayed
    is_collective: bool  # then a rank that replays would leave the others waiting
    is_plain: bool  # none of the above, from `is_random` on, and it writes nothing

    def bind(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
        return dict(zip(self.names, args, strict=False), **kwargs)

    def draws(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
        """Attention and recurrent layers are marked as random even without dropout."""
        if not self.is_random:
            return False
        rates = [name for name in _RATES if name in self.names]
        return not rates or bool(self.bind(args, kwargs).get(rates[0]))


_known: dict[int, Traits] = {}  # by id, since an operator's own hash is written in Python


def traits_of(operator: Any) -> Traits:
    if (traits := _known.get(id(operator))) is None:
        traits = _known[id(operator)] = _traits(operator)
    return traits


def _traits(operator: Any) -> Traits:
    arguments, tags, name = operator._schema.arguments, operator.tags, operator._opname
    writes = tuple(i for i, a in enumerate(arguments) if a.alias_info and a.alias_info.is_write)
    is_arithmetic = name.rstrip("_") in _ARITHMETIC and operator._overloadname in (
        "Tensor",
        "Scalar",
    )
    obstacle = None
    if "c10d" in operator.namespace:
        obstacle = "talks to other ranks, as DistributedDataParallel does"
    elif torch.Tag.dynamic_output_shape in tags and name not in _MASKED:
        obstacle = f"makes a tensor whose shape depends on values, by {name}"
    elif name == "set_":
        obstacle = "gives a tensor other memory"
    special = (
        torch.Tag.nondeterministic_seeded in tags,
        torch.Tag.data_dependent_output in tags,
        name in _MASKED,
        any(a.name == "running_mean" and a.type.kind() == "OptionalType" for a in arguments),
    )
    return Traits(
        operator,
        tuple(a.name for a in arguments),
        writes,
        operator.overloadpacket.Tensor if is_arithmetic else None,
        operator in (aten.mm.default, aten.bmm.default, aten.addmm.default),
        *special,
        obstacle,
        "c10d" in operator.namespace,
        not (writes or obstacle or any(special)),
    )


_COPIES = {"tolist", "numpy", "__array__", "__dlpack__", "__float__", "data_ptr"}
_BUILDERS = {"tensor", "as_tensor", "asarray", "new_tensor"}  # which read a list of tensors
_BACKWARD = {"backward", "grad"}
_PRINTS = {"__repr__", "__format__"}
_WRAPPERS = "torchqn.", "torch._dynamo", "torch._compile", "torch.overrides", "torch._tensor"


class Escapes(TorchFunctionMode):
    """Reports the calls that no operator shows."""

    def __init__(
        self,
        read: Callable[[Any, str], None],
        rebound: Callable[[Tensor, Tensor], None],
        paused: Callable[[], AbstractContextManager[None]],
    ) -> None:
        super().__init__()
        self._read, self._rebound, self._paused = read, rebound, paused

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name = getattr(function, "__name__", "")
        if name in _PRINTS:
            with self._paused():
                return function(*args, **(kwargs or {}))
        if name == "cond" and len(args) == 4:  # which cannot run without torch's own tracing
            test, if_true, if_false, operands = args
            with self:
                return (if_true if test else if_false)(*operands)
        if name in _COPIES:
            to_numpy = name in ("numpy", "__array__")
            self._read(args[0], "passes a tensor to NumPy" if to_numpy else READS)
        elif name in _BUILDERS and args and isinstance(args[-1], list | tuple):
            self._read(args[-1], "builds a tensor from a list of tensors, in place of torch.stack")
        elif name == "__set__" and function.__self__.__name__ == "data":
            self._rebound(*args)
        elif name in _BACKWARD and (nodes := custom_nodes(args[0])):
            with self._inside(nodes):
                return function(*args, **(kwargs or {}))
        return function(*args, **kwargs) if kwargs else function(*args)

    @contextmanager
    def _inside(self, nodes: list[Any]) -> Iterator[None]:
        """A mode is off while it handles a call, and so in a backward pass that is the user's."""
        with ExitStack() as hooks:
            for node in nodes:
                hooks.enter_context(node.register_prehook(self._enter))
                hooks.enter_context(node.register_hook(self._leave))
            yield

    def _enter(self, *_: Any) -> None:
        self.__enter__()  # type: ignore[no-untyped-call]

    def _leave(self, *_: Any) -> None:
        self.__exit__(None, None, None)  # type: ignore[no-untyped-call]


READS = "reads a tensor's value, as for a branch"
VALIDATES = "checks the arguments of a distribution, which validate_args=False leaves out"


def _frames() -> list[FrameType]:
    return [frame for frame, _ in walk_stack(sys._getframe(1))]


def _module(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__", ""))


def users_line() -> str:
    """The innermost line that is not ours, torch's, or in a mode that only passes the call on."""
    for frame in _frames():
        is_in_a_mode = frame.f_code.co_name == "__torch_function__"
        package = _module(frame).partition(".")[0]
        if not is_in_a_mode and package not in ("torch", "torchqn", "contextlib"):
            return f"{frame.f_code.co_filename}, line {frame.f_lineno}"
    return "its backward pass"


def is_checking_arguments() -> bool:
    return Distribution.__module__ in calling_modules()


def may_branch(outermost: FrameType) -> bool:
    """Whether any code that is still to run, in the frames inside this one, has a branch."""
    for frame in takewhile(lambda each: each is not outermost, _frames()):
        if not _module(frame).startswith(_WRAPPERS):
            rest = (
                each for each in dis.get_instructions(frame.f_code) if each.offset >= frame.f_lasti
            )
            if any("_IF_" in each.opname or _goes_back(each) for each in rest):
                return True
    return False


def _goes_back(instruction: dis.Instruction) -> bool:
    return (
        instruction.opcode in dis.hasjrel + dis.hasjabs and instruction.argval < instruction.offset
    )


class _Read(NamedTuple):
    """Of values that vary, by Python."""

    place: int  # of the next step
    slots: list[int]
    cause: str


class Draft:
    """The steps as they came. What else is known of them is kept by their place."""

    def __init__(self) -> None:
        self.steps: list[Operation] = []
        self.is_random = False
        self._written: dict[int, tuple[int, ...]] = {}  # the roots that a step changes
        self._numbers: dict[int, float] = {}
        self._checks: list[Operation] = []
        self._forward: list[int] = []
        self._reads: list[_Read] = []

    def add(
        self, step: Operation, written: tuple[int, ...], number: float | None, is_backward: bool
    ) -> None:
        if step.results is None and not written:
            self._checks.append(step)
            return
        place = len(self.steps)
        self.steps.append(step)
        if written:
            self._written[place] = written
        if number is not None:
            self._numbers[place] = number
        if not is_backward:
            self._forward.append(place)

    def read(self, slots: list[int], cause: str) -> None:
        self._reads.append(_Read(len(self.steps), slots, cause))

    def pruned(self, slots: Slots, given: int, outputs: Sequence[int | None]) -> Tape:
        """The first slots, so many of them, are the tensors that a replay is `given`."""
        wanted = [slot for slot in outputs if slot is not None]
        wanted += [slot for check in self._checks for slot in check.reads]
        places, needed = self._needed(slots.roots, wanted)
        self._require_harmless_reads(places, needed, not slots.inputs.keys().isdisjoint(wanted))
        others = sorted(needed.intersection(slots.inputs).difference(range(given)))
        inputs = [slots.inputs[slot].detach().resolve_conj() for slot in (*range(given), *others)]
        new = {slot: place for place, slot in enumerate((*range(given), *others))}
        steps = []
        for place in places:
            operator, arguments, options, reads, results, dtype, is_thin = self.steps[place]
            reads = tuple([new[slot] for slot in reads])
            if isinstance(results, int):
                results = new.setdefault(results, len(new))
            elif results is not None:
                results = tuple(None if s is None else new.setdefault(s, len(new)) for s in results)
            steps.append(Operation(operator, arguments, options, reads, results, dtype, is_thin))
        numbers = [self._numbers[place] for place in places if place in self._numbers]
        device = inputs[0].device
        return Tape(
            CompiledProgram(
                tuple(map(layout, inputs)), tuple(steps), tuple(new[slot] for slot in wanted)
            ),
            inputs[given:],
            send([*numbers, 0.0], widest_dtype(device), device),
            tuple(slot is not None for slot in outputs),
            tuple(self._checks),
            self.is_random,
        )

    def _require_harmless_reads(self, places: list[int], needed: set[int], is_fed: bool) -> None:
        """One that only logs feeds no later step, and does not choose what is differentiated."""
        last = max(set(places).intersection(self._forward), default=-1) if self._reads else -1
        for place, slots, cause in self._reads:
            may_choose = bool(places) and place <= places[-1] and not needed.issuperset(slots)
            if is_fed or place <= last or may_choose:
                raise UntraceableError(cause)

    def _needed(self, roots: list[int], wanted: list[int]) -> tuple[list[int], set[int]]:
        """The places of the steps that make a slot that is needed, or write to its memory."""
        needed, memories, places = set(wanted), {roots[slot] for slot in wanted}, []
        for place in reversed(range(len(self.steps))):
            reads, results = self.steps[place][3:5]
            if (
                results in needed
                or (type(results) is tuple and not needed.isdisjoint(results))
                or not memories.isdisjoint(self._written.get(place, ()))
            ):
                places.append(place)
                needed.update(reads)
                memories.update([roots[slot] for slot in reads])
        return places[::-1], needed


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
        step = Operation(operator, arguments, options, reads, results, dtype, is_thin)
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
