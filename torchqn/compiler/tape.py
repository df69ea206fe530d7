"""From the programs of two small samples to one program for any number of rows.

Which of a call's tensors vary, and which are constants that a replay can simply be given.

The operators of one call, from the tensors that vary to the outputs.
"""

import operator
import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor
from torch.fx import Graph, GraphModule, Node

aten = torch.ops.aten
_VIEWS = aten.view.default, aten._unsafe_view.default
# With one of these, or with a write, the program's meaning depends on its tensors' strides.
_STRIDED = aten.as_strided.default, aten.view_as_complex.default, aten.view.dtype


class Blank(Enum):
    """What stands in a step's arguments for a value that a replay supplies."""

    TENSOR = auto()
    NUMBER = auto()


@dataclass(frozen=True)
class RowCount:
    """What stands for a size of slope · rows + offset. With no slope, for any size of an input."""

    slope: int
    offset: int


class Operation(NamedTuple):
    operator: Any
    arguments: tuple[Any, ...]
    options: tuple[tuple[str, Any], ...]
    reads: tuple[int, ...]  # the slots for its blank tensors
    results: int | tuple[int | None, ...] | None  # the slots that it fills
    dtype: torch.dtype | None = None  # of its result, if it has a blank number
    is_thin: bool = False  # a product of matrices, with only a few terms in each entry


class CompiledProgram(NamedTuple):
    """Holds no tensor and no factor. Calls with equal programs share their compiled code."""

    inputs: tuple[tuple[Any, ...], ...]  # the layouts of the first slots
    steps: tuple[Operation, ...]
    outputs: tuple[int, ...]

    def free_dimensions(self) -> list[tuple[int, int]]:
        """The input and the dimension of each size that may differ from call to call."""
        return [
            (slot, dim)
            for slot, (shape, *_) in enumerate(self.inputs)
            for dim, size in enumerate(shape)
            if isinstance(size, RowCount)
        ]

    def graph(self) -> GraphModule:
        """Of the inputs, and then a vector of the numbers."""
        graph = Graph()
        is_by_rows = isinstance(self.inputs[0][0][0], RowCount) if self.inputs[0][0] else False
        is_by_rows &= not any(s.results is None or s.operator in _STRIDED for s in self.steps)
        nodes = {slot: graph.placeholder(f"input{slot}") for slot in range(len(self.inputs))}
        numbers, places = graph.placeholder("numbers"), iter(range(len(self.steps)))

        def size(of: RowCount) -> Node:
            rows = graph.call_function(aten.sym_size.int, (nodes[0], 0))
            scaled = graph.call_function(operator.mul, (rows, of.slope))
            return graph.call_function(operator.add, (scaled, of.offset))

        for step in self.steps:
            number = None
            if step.dtype is not None:
                number = graph.call_function(aten.select.int, (numbers, 0, next(places)))
                number = _cast(graph, number, torch.promote_types(step.dtype, torch.float32))
            arguments, options = filled(step, map(nodes.__getitem__, step.reads), number, size)
            if step.is_thin:
                node = _thin_product(graph, *arguments[::-1])
            elif step.operator is aten.index_select.default:
                node = graph.call_function(_looked_up, arguments)
            elif is_by_rows and step.operator in _VIEWS:
                node = graph.call_function(aten.reshape.default, arguments)
            elif (
                is_by_rows
                and torch.Tag.pointwise in step.operator.tags
                and "memory_format" not in options
            ):
                node = graph.call_function(_rows_last, (step.operator, *arguments), options)
            else:
                node = graph.call_function(step.operator, arguments, options)
            if step.dtype is not None and step.dtype.itemsize < 4 and step.results is not None:
                node = _cast(graph, node, step.dtype)
            if isinstance(step.results, int):
                nodes[step.results] = node
            for place, slot in enumerate(step.results if isinstance(step.results, tuple) else ()):
                if slot is not None:
                    nodes[slot] = graph.call_function(operator.getitem, (node, place))
        graph.output(tuple(nodes[slot] for slot in self.outputs))
        return GraphModule(torch.nn.Module(), graph)


def _thin_product(graph: Graph, right: Node, left: Node, bias: Node | None = None) -> Node:
    """Term by term, which fuses with its neighbours as a call of BLAS does not."""
    call = graph.call_function
    factors = call(aten.unsqueeze.default, (left, -1)), call(aten.unsqueeze.default, (right, -3))
    total = call(aten.sum.dim_IntList, (call(aten.mul.Tensor, factors), [-2]))
    return total if bias is None else call(aten.add.Tensor, (total, bias))


def _rows_last(operator: Any, *arguments: Any, **options: Any) -> Any:
    """An elementwise operator, in the form in which the compiler gives each row a vector's lane."""
    rank = max(each.ndim for each in arguments if isinstance(each, Tensor))
    moved = [
        each[(None,) * (rank - each.ndim)].movedim(0, -1)
        if isinstance(each, Tensor) and each.ndim
        else each
        for each in arguments
    ]
    found = operator(*moved, **options)
    return found.movedim(-1, 0) if rank else found


def _looked_up(table: Tensor, dim: int, index: Tensor) -> Tensor:
    """In a loop of its own, which the strides force, or each entry's index would be checked."""
    found = table.index_select(dim, index)
    return found.as_strided(found.shape, found.stride())


def _cast(graph: Graph, node: Node, dtype: torch.dtype) -> Node:
    return graph.call_function(aten._to_copy.default, (node,), {"dtype": dtype})


def filled(
    step: Operation,
    tensors: Iterator[Any],
    number: Any = None,
    size: Callable[[RowCount], Any] = repr,
) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Its arguments and options, with these in the blanks."""

    def fill(value: Any) -> Any:
        if type(value) is tuple:
            return [fill(each) for each in value]
        if type(value) is RowCount:
            return size(value)
        return (
            next(tensors) if value is Blank.TENSOR else number if value is Blank.NUMBER else value
        )

    return tuple(fill(step.arguments)), {name: fill(value) for name, value in step.options}


def layout(tensor: Tensor) -> tuple[Any, ...]:
    return tuple(tensor.shape), tensor.stride(), tensor.dtype, tensor.device


class Tape(NamedTuple):
    """A program, with what the call that it was taken from gave it."""

    program: CompiledProgram
    constants: list[Tensor]  # the inputs after those that vary
    numbers: Tensor
    given: tuple[bool, ...]  # which of the call's outputs are not None
    checks: tuple[
        Operation, ...
    ]  # operators that only raise. The program's last outputs are theirs
    is_random: bool

    def frozen(self, varying: Sequence[Tensor]) -> "Tape":
        """With copies of the constants, except those that are views of the tensors that vary."""
        live = {each.untyped_storage().data_ptr() for each in varying}
        copies = (
            c if c.untyped_storage().data_ptr() in live else c.clone() for c in self.constants
        )
        return self._replace(constants=list(copies))

    def is_given_as(self, other: "Tape") -> bool:
        """Whether the same program has been given the same."""
        pairs = zip((self.numbers, *self.constants), (other.numbers, *other.constants), strict=True)
        return self.given == other.given and all(
            a.shape == b.shape and bool(((a == b) | ((a != a) & (b != b))).all()) for a, b in pairs
        )

    def unpack(self, found: Sequence[Tensor]) -> list[Tensor | None]:
        """The call's outputs, from the program's."""
        tensors = iter(found)
        outputs = [next(tensors) if is_given else None for is_given in self.given]
        for check in self.checks:
            arguments, options = filled(check, tensors)
            check.operator(*arguments, **options)
        return outputs


class UntraceableError(Exception):
    """Its text completes "The function …". It never reaches the user's code."""


# A storage, the slot that was first to have it, and that slot's shape, strides and dtype. Without
# those, the slot is the whole memory as a vector.
_Memory: TypeAlias = tuple["weakref.ref[torch.UntypedStorage]", int, tuple[Any, ...] | None]


class Slots:
    """Numbers the tensors. Those that vary are not kept alive, so a recording needs no memory."""

    def __init__(self, varying: Sequence[Tensor], steps: list[Operation]) -> None:
        self.roots: list[int] = []  # of each slot's memory
        self.inputs: dict[int, Tensor] = {}
        self._steps, self._given = steps, len(varying)
        self._varying: dict[int, tuple[weakref.ref[Tensor], int]] = {}
        self._memories: dict[int, _Memory] = {}
        self._constants: dict[int, dict[int, int]] = {}  # by the ids of a storage and a tensor
        self._foreign: weakref.WeakSet[torch.UntypedStorage] = weakref.WeakSet()
        for tensor in varying:
            self.inputs[self.add(tensor)] = tensor

    def add(self, tensor: Tensor) -> int:
        """A tensor that varies."""
        slot, storage = len(self.roots), _storage(tensor)
        memory = self._memories.get(id(storage))
        if memory is None or memory[0]() is not storage:
            memory = self._memories[id(storage)] = weakref.ref(storage), slot, _form(tensor)
        self.roots.append(memory[1])
        self._varying[id(tensor)] = weakref.ref(tensor), slot
        return slot

    def alias(self, tensor: Tensor, slot: int) -> None:
        self._varying[id(tensor)] = weakref.ref(tensor), slot

    def note_foreign(self, tensor: Tensor) -> None:
        """NumPy may fill its memory again within the call, and no operator would show that."""
        if not _storage(tensor).resizable():
            self._foreign.add(_storage(tensor))

    def find(self, tensor: Tensor) -> int | None:
        """Its slot, if it varies."""
        known = self._varying.get(id(tensor))
        if known is not None and known[0]() is tensor:
            return known[1]
        if not _is_ordinary(tensor):
            return None
        memory = self._memories.get(id(storage := tensor.untyped_storage()))
        return self._view(tensor, memory) if memory and memory[0]() is storage else None

    def of(self, tensor: Tensor) -> int:
        if (slot := self.find(tensor)) is not None:
            return slot
        used = self._constants.setdefault(id(_storage(tensor)), {})
        if id(tensor) not in used:
            used[id(tensor)] = self._input(
                tensor.clone() if _storage(tensor) in self._foreign else tensor
            )
        return used[id(tensor)]

    def before_write(self, tensor: Tensor, varies: bool) -> int | None:
        """Keep what is about to be lost. Returns the root, if the memory is to vary."""
        if (slot := self.find(tensor)) is not None:
            if self.roots[slot] < self._given:
                raise UntraceableError(CHANGES_PARAMETERS)
            return self.roots[slot]
        if not (varies or _is_ordinary(tensor)):
            return None
        storage = _storage(tensor)
        for slot in self._constants.pop(id(storage), {}).values():
            self.inputs[slot] = self.inputs[slot].clone()
        if not varies:
            return None
        before, root = self._input(tensor.new_empty(0).set_(storage).clone()), len(self.roots)
        self.roots.append(root)
        self._steps.append(Operation(aten.clone.default, (Blank.TENSOR,), (), (before,), root))
        self._memories[id(storage)] = weakref.ref(storage), root, None
        return root

    def _input(self, tensor: Tensor) -> int:
        self.roots.append(slot := len(self.roots))
        self.inputs[slot] = tensor
        return slot

    def _view(self, tensor: Tensor, memory: _Memory) -> int:
        """One that no recorded operator has made."""
        _, root, form = memory
        if form is not None and root >= self._given:
            if form != _form(tensor):
                raise UntraceableError("shares a tensor's memory in a way that torch does not show")
            return root
        slot = self.add(tensor)
        if form is None:
            place = Blank.TENSOR, tuple(tensor.shape), tensor.stride(), tensor.storage_offset()
            self._steps.append(Operation(aten.as_strided.default, place, (), (root,), slot))
        else:
            self.inputs[slot] = tensor
        return slot


CHANGES_PARAMETERS = "changes the parameters in place"


def _form(tensor: Tensor) -> tuple[Any, ...]:
    return tensor.shape, tensor.stride(), tensor.dtype


def _is_ordinary(tensor: Tensor) -> bool:
    kind: Any = type(tensor)
    is_plain = kind is Tensor or kind.__torch_dispatch__ is Tensor.__torch_dispatch__
    return is_plain and tensor.layout is torch.strided and not tensor.is_nested


def _storage(tensor: Tensor) -> torch.UntypedStorage:
    if not _is_ordinary(tensor):
        raise UntraceableError("uses a tensor that is sparse, sharded, or of another special kind")
    return tensor.untyped_storage()


COUNTS = 11, 13  # primes, of which few other sizes are multiples
_BY_COUNT = "depends on the number of rows, or computes outside torch's operators"


def sample(varying: Sequence[Tensor], count: int) -> list[Tensor]:
    """So many rows, evenly spread. They repeat if there are fewer."""
    rows = torch.arange(count, device=varying[0].device) * len(varying[0]) // count
    return laid_out([each.index_select(0, rows) for each in varying])


def laid_out(varying: Sequence[Tensor]) -> list[Tensor]:
    """With the rows along the memory, so that each has a lane of the vector unit."""
    moved = (each.movedim(0, -1) for each in varying)
    # A view gives even a dimension of size 1 its usual stride, which torch's guards ask for.
    return [each.contiguous().view(-1).view(each.shape).movedim(-1, 0) for each in moved]


def with_any_data(program: CompiledProgram, given: int) -> CompiledProgram:
    """A constant from which rows are only looked up may have any number of them."""
    uses = [
        (slot, step.operator is aten.index_select.default and not (place or step.arguments[1]))
        for step in program.steps
        for place, slot in enumerate(step.reads)
    ]
    tables = {slot for slot, is_lookup in uses if is_lookup}
    tables -= {slot for slot, is_lookup in uses if not is_lookup}.union(program.outputs)
    inputs = (
        ((RowCount(0, 0), *shape[1:]), *rest)
        if slot in tables and slot >= given and shape[0] > 1
        else (shape, *rest)
        for slot, (shape, *rest) in enumerate(program.inputs)
    )
    return program._replace(inputs=tuple(inputs))


def generalised(first: CompiledProgram, second: CompiledProgram) -> CompiledProgram:
    """Each size in which they differ becomes a linear function of the number of rows."""

    def merge(one: Any, other: Any) -> Any:
        if one == other:
            return one
        if type(one) is int and type(other) is int:
            slope, rest = divmod(other - one, COUNTS[1] - COUNTS[0])
            if not rest and abs(offset := one - slope * COUNTS[0]) <= abs(slope):
                return RowCount(slope, offset)
        if isinstance(one, tuple) and isinstance(other, tuple) and len(one) == len(other):
            return tuple(map(merge, one, other))
        raise UntraceableError(_BY_COUNT)

    outlines = (
        ([step._replace(arguments=(), options=()) for step in program.steps], program.outputs)
        for program in (first, second)
    )
    if next(outlines) != next(outlines):
        raise UntraceableError(_BY_COUNT)
    steps = (
        one._replace(
            arguments=merge(one.arguments, other.arguments),
            options=merge(one.options, other.options),
        )
        for one, other in zip(first.steps, second.steps, strict=True)
    )
    return CompiledProgram(merge(first.inputs, second.inputs), tuple(steps), first.outputs)
