"""The operators of one call, from the varying tensors to the outputs. Start at `CompiledProgram`.

Its `graph` is what torch's compiler is given. `for_any_rows` makes one program for any number of
rows from those of two small samples.
"""

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.fx import Graph, GraphModule, Node

aten = torch.ops.aten

SAMPLE_SIZES = (11, 13)  # rows. They are primes, of which few other sizes are multiples
_VIEWS = (aten.view.default, aten._unsafe_view.default)
# With one of these, or with a write, a program's meaning depends on its tensors' strides.
_STRIDED = (aten.as_strided.default, aten.view_as_complex.default, aten.view.dtype)
_DEPENDS_ON_ROWS = "depends on the number of rows, or computes outside torch's operators"


class UntraceableError(Exception):
    """A call cannot be replayed. The text completes "The function …", and becomes a warning.

    The error itself never reaches the user's code.
    """


class Placeholder(Enum):
    """Stands in an operation's arguments for a value that a replay supplies."""

    TENSOR = auto()
    NUMBER = auto()


@dataclass(frozen=True)
class RowCount:
    """Stands for a size of slope · rows + offset. With a slope of 0, for any size of an input."""

    slope: int
    offset: int


class Operation(NamedTuple):
    """One call of an operator of torch.

    Attributes:
        operator: An overload, such as `aten.add.Tensor`.
        arguments: Its positional arguments, with placeholders, and with tuples for lists.
        options: Its keyword arguments likewise, as pairs.
        reads: The slot for each `Placeholder.TENSOR`, in order.
        results: The slot or slots that it fills. None if it only writes in place, or only checks.
        dtype: That of its result, if it has a `Placeholder.NUMBER`.
        is_thin: Whether it is a product of matrices with only a few terms in each entry.
    """

    operator: Any
    arguments: tuple[Any, ...]
    options: tuple[tuple[str, Any], ...]
    reads: tuple[int, ...]
    results: int | tuple[int | None, ...] | None
    dtype: torch.dtype | None = None
    is_thin: bool = False

    def filled(
        self, tensors: Iterator[Any], number: Any = None, size: Callable[[RowCount], Any] = repr
    ) -> tuple[tuple[Any, ...], dict[str, Any]]:
        """Return the arguments and the options, with these values for the placeholders."""

        def fill(value: Any) -> Any:
            if type(value) is tuple:
                return [fill(each) for each in value]
            if type(value) is RowCount:
                return size(value)
            if value is Placeholder.TENSOR:
                return next(tensors)
            return number if value is Placeholder.NUMBER else value

        return tuple(fill(self.arguments)), {name: fill(value) for name, value in self.options}


class CompiledProgram(NamedTuple):
    """The operators of a call, without its data. Calls with equal programs share a kernel.

    It holds no tensor, and no Python number of a sum, difference, product or quotient.

    Attributes:
        inputs: The shape, strides, dtype and device of each of the first slots. The varying
            tensors come first, and then the constants.
        operations: In the order in which they ran.
        outputs: The slots that it returns.
    """

    inputs: tuple[tuple[Any, ...], ...]
    operations: tuple[Operation, ...]
    outputs: tuple[int, ...]

    def free_dimensions(self) -> list[tuple[int, int]]:
        """Return the input and the dimension of each size that may differ from call to call."""
        return [
            (slot, dim)
            for slot, (shape, *_) in enumerate(self.inputs)
            for dim, size in enumerate(shape)
            if isinstance(size, RowCount)
        ]

    def graph(self) -> GraphModule:
        """Return the program as a module that takes the inputs, and then a vector of numbers."""
        graph = Graph()
        nodes = {slot: graph.placeholder(f"input{slot}") for slot in range(len(self.inputs))}
        numbers = graph.placeholder("numbers")
        n_numbers = 0
        rows_last = self._may_put_rows_last()

        def size_node(size: RowCount) -> Node:
            rows = graph.call_function(aten.sym_size.int, (nodes[0], 0))
            scaled = graph.call_function(operator.mul, (rows, size.slope))
            return graph.call_function(operator.add, (scaled, size.offset))

        for operation in self.operations:
            # An operator works on a Python number in float32 at least, and so does its replay.
            dtype = operation.dtype
            number = None
            if dtype is not None:
                number = graph.call_function(aten.select.int, (numbers, 0, n_numbers))
                number = _cast(graph, number, torch.promote_types(dtype, torch.float32))
                n_numbers += 1
            tensors = (nodes[slot] for slot in operation.reads)
            arguments, options = operation.filled(tensors, number, size_node)
            node = _add_node(graph, operation, arguments, options, rows_last)
            has_result = operation.results is not None
            if has_result and dtype is not None and dtype.itemsize < torch.float32.itemsize:
                node = _cast(graph, node, dtype)

            if isinstance(operation.results, int):
                nodes[operation.results] = node
            elif operation.results is not None:
                for place, slot in enumerate(operation.results):
                    if slot is not None:
                        nodes[slot] = graph.call_function(operator.getitem, (node, place))
        graph.output(tuple(nodes[slot] for slot in self.outputs))
        return GraphModule(torch.nn.Module(), graph)

    def _may_put_rows_last(self) -> bool:
        """Return whether the program is for any number of rows, and may change its strides."""
        first_shape, *_ = self.inputs[0]
        if not first_shape or not isinstance(first_shape[0], RowCount):
            return False
        return not any(
            operation.results is None or operation.operator in _STRIDED
            for operation in self.operations
        )


def _add_node(
    graph: Graph,
    operation: Operation,
    arguments: tuple[Any, ...],
    options: dict[str, Any],
    rows_last: bool,
) -> Node:
    """Add an operation to a graph, in the form that compiles to the quickest code."""
    target = operation.operator
    if operation.is_thin:
        return _add_thin_product(graph, arguments)
    if target is aten.index_select.default:
        return graph.call_function(_look_up, arguments)
    if rows_last and target in _VIEWS:  # which the new strides may not allow
        return graph.call_function(aten.reshape.default, arguments)
    if rows_last and torch.Tag.pointwise in target.tags and "memory_format" not in options:
        return graph.call_function(_with_rows_last, (target, *arguments), options)
    return graph.call_function(target, arguments, options)


def _add_thin_product(graph: Graph, arguments: tuple[Node, ...]) -> Node:
    """Add mm, bmm or addmm as a sum of terms, which fuses with its neighbours as BLAS does not."""
    *bias, left, right = arguments
    left = graph.call_function(aten.unsqueeze.default, (left, -1))
    right = graph.call_function(aten.unsqueeze.default, (right, -3))
    terms = graph.call_function(aten.mul.Tensor, (left, right))
    total = graph.call_function(aten.sum.dim_IntList, (terms, [-2]))
    return graph.call_function(aten.add.Tensor, (total, *bias)) if bias else total


def _with_rows_last(pointwise: Any, *arguments: Any, **options: Any) -> Any:
    """Apply an elementwise operator with the rows last, so that each gets a lane of a vector."""
    rank = max(each.ndim for each in arguments if isinstance(each, Tensor))
    moved = [
        each[(None,) * (rank - each.ndim)].movedim(0, -1)
        if isinstance(each, Tensor) and each.ndim
        else each
        for each in arguments
    ]
    result = pointwise(*moved, **options)
    return result.movedim(-1, 0) if rank else result


def _look_up(table: Tensor, dim: int, index: Tensor) -> Tensor:
    """Do `index_select` in a loop of its own, which fixing the strides forces.

    Fused with other work, it would check the index again for each entry.
    """
    selected = table.index_select(dim, index)
    return selected.as_strided(selected.shape, selected.stride())


def _cast(graph: Graph, node: Node, dtype: torch.dtype) -> Node:
    return graph.call_function(aten._to_copy.default, (node,), {"dtype": dtype})


def for_any_table_size(program: CompiledProgram, n_varying: int) -> CompiledProgram:
    """Let each constant from which rows are only looked up have any number of them."""
    looked_up = set()
    used_otherwise = set(program.outputs)
    for operation in program.operations:
        reads = operation.reads
        if operation.operator is aten.index_select.default:
            _table, dim, _index = operation.arguments
            if dim == 0:
                looked_up.add(reads[0])
                reads = reads[1:]
        used_otherwise.update(reads)

    inputs = list(program.inputs)
    for slot in range(n_varying, len(inputs)):
        shape, *rest = inputs[slot]
        if slot in looked_up and slot not in used_otherwise and shape[0] > 1:
            inputs[slot] = ((RowCount(0, 0), *shape[1:]), *rest)
    return program._replace(inputs=tuple(inputs))


def for_any_rows(first: CompiledProgram, second: CompiledProgram) -> CompiledProgram:
    """Return one program for any number of rows, from those of the two `SAMPLE_SIZES`.

    Each size in which they differ becomes a linear function of the number of rows.

    Raises:
        UntraceableError: If they differ in any other way.
    """
    first_outline, second_outline = (
        [operation._replace(arguments=(), options=()) for operation in program.operations]
        for program in (first, second)
    )
    if first_outline != second_outline or first.outputs != second.outputs:
        raise UntraceableError(_DEPENDS_ON_ROWS)
    inputs = _merge_sizes(first.inputs, second.inputs)
    operations = tuple(
        one._replace(
            arguments=_merge_sizes(one.arguments, other.arguments),
            options=_merge_sizes(one.options, other.options),
        )
        for one, other in zip(first.operations, second.operations, strict=True)
    )
    return CompiledProgram(inputs, operations, first.outputs)


def _merge_sizes(first: Any, second: Any) -> Any:
    """Return what two nested tuples share, with a `RowCount` for each integer that differs."""
    if first == second:
        return first
    if type(first) is int and type(second) is int:
        first_rows, second_rows = SAMPLE_SIZES
        slope, remainder = divmod(second - first, second_rows - first_rows)
        offset = first - slope * first_rows
        # Any two sizes lie on a line. One that is more than a row off is taken for chance.
        if not remainder and abs(offset) <= abs(slope):
            return RowCount(slope, offset)
    if isinstance(first, tuple) and isinstance(second, tuple) and len(first) == len(second):
        return tuple(map(_merge_sizes, first, second))
    raise UntraceableError(_DEPENDS_ON_ROWS)
