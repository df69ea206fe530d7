"""The operators of one call, from the tensors that vary to the outputs."""

import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple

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
class Rows:
    """What stands for a size of slope · rows + offset. With no slope, for any size of an input."""

    slope: int
    offset: int


class Step(NamedTuple):
    operator: Any
    arguments: tuple[Any, ...]
    options: tuple[tuple[str, Any], ...]
    reads: tuple[int, ...]  # the slots for its blank tensors
    results: int | tuple[int | None, ...] | None  # the slots that it fills
    dtype: torch.dtype | None = None  # of its result, if it has a blank number
    is_thin: bool = False  # a product of matrices, with only a few terms in each entry


class Program(NamedTuple):
    """Holds no tensor and no factor. Calls with equal programs share their compiled code."""

    inputs: tuple[tuple[Any, ...], ...]  # the layouts of the first slots
    steps: tuple[Step, ...]
    outputs: tuple[int, ...]

    def free_dimensions(self) -> list[tuple[int, int]]:
        """The input and the dimension of each size that may differ from call to call."""
        return [
            (slot, dim)
            for slot, (shape, *_) in enumerate(self.inputs)
            for dim, size in enumerate(shape)
            if isinstance(size, Rows)
        ]

    def graph(self) -> GraphModule:
        """Of the inputs, and then a vector of the numbers."""
        graph = Graph()
        is_by_rows = isinstance(self.inputs[0][0][0], Rows) if self.inputs[0][0] else False
        is_by_rows &= not any(s.results is None or s.operator in _STRIDED for s in self.steps)
        nodes = {slot: graph.placeholder(f"input{slot}") for slot in range(len(self.inputs))}
        numbers, places = graph.placeholder("numbers"), iter(range(len(self.steps)))

        def size(of: Rows) -> Node:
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
    step: Step, tensors: Iterator[Any], number: Any = None, size: Callable[[Rows], Any] = repr
) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Its arguments and options, with these in the blanks."""

    def fill(value: Any) -> Any:
        if type(value) is tuple:
            return [fill(each) for each in value]
        if type(value) is Rows:
            return size(value)
        return (
            next(tensors) if value is Blank.TENSOR else number if value is Blank.NUMBER else value
        )

    return tuple(fill(step.arguments)), {name: fill(value) for name, value in step.options}


def layout(tensor: Tensor) -> tuple[Any, ...]:
    return tuple(tensor.shape), tensor.stride(), tensor.dtype, tensor.device


class Tape(NamedTuple):
    """A program, with what the call that it was taken from gave it."""

    program: Program
    constants: list[Tensor]  # the inputs after those that vary
    numbers: Tensor
    given: tuple[bool, ...]  # which of the call's outputs are not None
    checks: tuple[Step, ...]  # operators that only raise. The program's last outputs are theirs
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
