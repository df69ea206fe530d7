"""Watch a real call, and note each operator that depends on the varying tensors.

All else that the call computes is a constant. So it may prepare its data in any way it likes, and
a replay has no side effect.

Start at `Recorder.__torch_dispatch__`, through which every operator passes. `_Traits` says how each
must be treated. `_EscapeWatcher` sees the ways in which a value leaves torch without an operator,
where no replay can follow.

This is the only file that imports private modules of torch. Import it on demand only.
"""

import dis
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from traceback import walk_stack
from types import FrameType
from typing import Any, NamedTuple, TypeAlias, TypeVar

import torch
from torch import Tensor
from torch._ops import HigherOrderOperator
from torch.distributions import Distribution
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchqn.compiler.active import recording
from torchqn.compiler.program import Operation, Placeholder, UntraceableError
from torchqn.compiler.tape import CHANGES_PARAMETERS, Draft, Slots, Tape
from torchqn.core.checks import calling_modules
from torchqn.core.device import custom_nodes

aten = torch.ops.aten

_Output = TypeVar("_Output")
_ResultHandler: TypeAlias = Callable[[Any], None]  # what is to be done with an operator's result

# These are looked up once, since they are needed for every operator.
_DETACH = aten.detach.default
_ONES_LIKE = aten.ones_like.default  # which begins a backward pass
_FROM_OUTSIDE = aten.lift_fresh.default  # which a tensor from a list or from NumPy passes through
_TENSOR = Placeholder.TENSOR
_SEQUENCES = (list, tuple)
_NUMBERS = (int, float)
_backward_pass_id = torch._C._current_graph_task_id  # −1 outside a backward pass

# A product of matrices is written out as a sum, if it has this few terms and one of these dtypes.
_MAX_THIN_TERMS = 4
_THIN_DTYPES = (torch.float32, torch.float64)

# Names of operators, and of their arguments.
_ARITHMETIC = {"add", "sub", "rsub", "mul", "div"}  # which take a tensor in place of a number
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}  # which may take a mask
_DROPOUT_RATES = ("dropout_p", "dropout")
_RUNNING_STATISTICS = ("running_mean", "running_var")

# Names of torch's Python functions.
_TO_NUMPY = {"numpy", "__array__"}
_EXPORTS = {"tolist", "__dlpack__", "__float__", "data_ptr", *_TO_NUMPY}
_BUILDERS = {"tensor", "as_tensor", "asarray", "new_tensor"}  # which read a list of tensors
_BACKWARD = {"backward", "grad"}
_PRINTS = {"__repr__", "__format__"}
_COND_ARGUMENTS = 4  # a test, two branches and their operands

# Modules that only pass a call on, and whose branches do not depend on the values in it.
_WRAPPERS = ("torchqn.", "torch._dynamo", "torch._compile", "torch.overrides", "torch._tensor")

# These complete "The function …".
_READS = "reads a tensor's value, as for a branch"
_VALIDATES = "checks the arguments of a distribution, which validate_args=False leaves out"
_PASSES_TO_NUMPY = "passes a tensor to NumPy"
_BUILDS = "builds a tensor from a list of tensors, in place of torch.stack"


class Recorder(TorchDispatchMode):
    """Records one call. Use `run`, and then `tape`.

    It never changes what the call does. At something that cannot be replayed it only stops taking
    notes, and `tape` raises afterwards.

    Args:
        varying: The arguments of the call.
        sample_sizes: The numbers of rows that the call may have. A tensor that is made with a
            multiple of one of these among its sizes varies too.
    """

    supports_higher_order_operators = True

    def __init__(self, varying: Sequence[Tensor], sample_sizes: Sequence[int] = ()) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self._varying = varying
        self._sample_sizes = sample_sizes
        self._draft = Draft()
        self._is_off = False
        self._obstacle: str | None = None  # why the call cannot be replayed
        self._slots_of_numbers: dict[Any, int] = {}  # those that the call has read from tensors

    def run(self, call: Callable[..., _Output]) -> _Output:
        """Call a function on the varying tensors, and return its result."""
        self._frame = sys._getframe()
        with self._stopping_at_obstacle():
            self._slots = Slots(self._varying, self._draft.operations)
        try:
            with recording(self), _EscapeWatcher(self), self:
                return call(*self._varying)
        finally:
            del self._frame

    def tape(self, outputs: Sequence[Any]) -> Tape:
        """Return the tape for these outputs: tensors, None, or numbers read from tensors.

        Raises:
            UntraceableError: If the call cannot be replayed.
        """
        if self._obstacle is not None:
            raise UntraceableError(self._obstacle)
        slots = [None if each is None else self._slot_of_output(each) for each in outputs]
        return self._draft.to_tape(self._slots, len(self._varying), slots)

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Take no notes for a while."""
        was_off = self._is_off
        self._is_off = True
        try:
            yield
        finally:
            self._is_off = was_off

    def __torch_dispatch__(
        self, operator: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        """Look at an operator's arguments, run it as it is, and note its result."""
        kwargs = kwargs or {}
        handle_result = None
        if not self._is_off:
            try:
                if isinstance(operator, HigherOrderOperator):
                    raise UntraceableError(f"calls {operator}, which runs a function of its own")
                handle_result = self._inspect(_traits_of(operator), args, kwargs)
            except UntraceableError as error:
                self._stop(error)
        try:
            result = operator(*args, **kwargs)
        except Exception:
            # This matters only if the call goes on to return, and so has caught the error.
            if not self._is_off and _backward_pass_id() < 0 and self._any_varies(args):
                self._stop(UntraceableError("catches an error, which is a branch"))
            raise
        if handle_result is not None:
            try:
                handle_result(result)
            except UntraceableError as error:
                self._stop(error)
        return result

    def _inspect(self, traits: "_Traits", args: Any, kwargs: Any) -> _ResultHandler | None:
        """Decide, before an operator runs, what is to be done with its result, if anything."""
        slots = self._slots
        if traits.operator is _DETACH:
            slot = slots.find_varying(args[0])
            return None if slot is None else partial(slots.alias, slot=slot)
        if traits.operator is _FROM_OUTSIDE:
            return slots.note_foreign

        varies = self._any_varies(args) or self._any_varies(kwargs.values())
        if traits.is_plain:
            is_needed = varies or (self._sample_sizes and self._is_sized_by_rows(args))
            return self._handler(traits, args, kwargs, ()) if is_needed else None
        if traits.obstacle and (varies or traits.is_collective):
            raise UntraceableError(traits.obstacle)

        named = traits.bind(args, kwargs)
        targets = tree_leaves([named.get(name) for name in traits.written_names])
        roots = [slots.before_write(each, varies) for each in targets if each is not None]
        written_roots = tuple(root for root in roots if root is not None)
        if traits.draws_numbers(named):
            self._draft.is_random = True
            return self._handler_of_draw(traits.operator, args, written_roots) if varies else None
        if not varies:
            return None
        if traits.reads_value:
            self._note_value_read([each for each in args if isinstance(each, Tensor)], _READS)
            return lambda number: self._slots_of_numbers.update({number: slots.slot_of(args[0])})

        if traits.has_statistics and named.get("training", named.get("train", True)):
            # A replay has no side effect, so it leaves the running statistics alone.
            pairs = zip(traits.names, args, strict=False)
            args = tuple(None if name in _RUNNING_STATISTICS else value for name, value in pairs)
        elif traits.takes_mask:
            args = self._without_constant_masks(args)
        return self._handler(traits, args, kwargs, written_roots)

    def _handler(
        self, traits: "_Traits", args: Any, kwargs: Any, written_roots: tuple[int, ...]
    ) -> _ResultHandler:
        """Look up the arguments' slots now, and return what notes the operation once it has run."""
        reads: list[int] = []
        arguments = self._with_placeholders(args, reads)
        options = self._with_placeholders(kwargs.items(), reads) if kwargs else ()
        return partial(self._note, traits, args, arguments, options, tuple(reads), written_roots)

    def _with_placeholders(self, values: Any, reads: list[int]) -> tuple[Any, ...]:
        """Return nested values with a placeholder for each tensor, and add its slot to `reads`."""
        replaced: list[Any] = []
        for value in values:
            if isinstance(value, Tensor):
                reads.append(self._slots.slot_of(value))
                replaced.append(_TENSOR)
            elif isinstance(value, _SEQUENCES):
                replaced.append(self._with_placeholders(value, reads))
            else:
                # Tuples with a NaN are equal only if it is the same object.
                replaced.append(value if value == value else math.nan)
        return tuple(replaced)

    def _note(
        self,
        traits: "_Traits",
        args: Any,
        arguments: tuple[Any, ...],
        options: tuple[Any, ...],
        reads: tuple[int, ...],
        written_roots: tuple[int, ...],
        result: Any,
    ) -> None:
        """Add an operation to the draft. `arguments` are the real `args`, with placeholders."""
        operator = traits.operator
        add_slot = self._slots.add_varying
        results: Any = None
        number = None
        dtype = None
        is_thin = False
        if isinstance(result, Tensor):
            results = None if written_roots else add_slot(result)
            if traits.is_product:
                has_few_terms = 0 < args[-2].shape[-1] <= _MAX_THIN_TERMS
                is_thin = has_few_terms and result.dtype in _THIN_DTYPES and not options
            elif traits.with_tensor and type(args[1]) in _NUMBERS and result.is_floating_point():
                # The number becomes an input, so that another value needs no new compilation.
                operator = traits.with_tensor
                number = args[1]
                dtype = result.dtype
                if len(arguments) > 2:  # alpha, which the tensor's overload takes only by name
                    options = (("alpha", arguments[2]),)
                arguments = (arguments[0], Placeholder.NUMBER)
        elif isinstance(result, _SEQUENCES):
            results = tuple([add_slot(x) if isinstance(x, Tensor) else None for x in result])
        elif result is not None:  # a fact about shapes
            return
        operation = Operation(operator, arguments, options, reads, results, dtype, is_thin)
        is_backward = _backward_pass_id() >= 0 or operator is _ONES_LIKE
        self._draft.add(operation, written_roots, number, is_backward)

    def _any_varies(self, values: Any) -> bool:
        """Return whether there is a varying tensor among some nested values."""
        for value in values:
            if isinstance(value, Tensor):
                if self._slots.find_varying(value) is not None:
                    return True
            elif isinstance(value, _SEQUENCES) and self._any_varies(value):
                return True
        return False

    def _is_sized_by_rows(self, args: Any) -> bool:
        sizes = (size for size in tree_leaves(args) if type(size) is int and size > 0)
        return any(size % rows == 0 for size in sizes for rows in self._sample_sizes)

    def _without_constant_masks(self, args: Any) -> tuple[Any, ...]:
        """Return the arguments of an indexing operator, with indices for each constant mask.

        A mask that varies would make shapes vary, unless it only says where one value is written.
        """
        tensor, indices, *rest = args
        replaced: list[Tensor | None] = []
        for index in indices:
            is_mask = index is not None and index.dtype in (torch.bool, torch.uint8) and index.ndim
            if is_mask and not self._any_varies([index]):
                replaced += index.nonzero().unbind(1)
            elif is_mask and (not rest or rest[0].numel() > 1):
                raise UntraceableError("selects by a mask that varies, in place of torch.where")
            else:
                replaced.append(index)
        return tensor, replaced, *rest

    def _handler_of_draw(
        self, operator: Any, args: Any, written_roots: tuple[int, ...]
    ) -> _ResultHandler | None:
        """Treat random numbers as constants, if a varying tensor gives them only their shape."""
        if operator is aten.native_dropout.default:
            return partial(self._note_dropout, *args[:2])
        takes_only_shape = written_roots or operator._opname.endswith("_like")
        if self._any_varies(args[1:]) or not takes_only_shape:
            raise UntraceableError(f"draws random numbers, by {operator._opname}")

        def note_as_copy(drawn: Tensor) -> None:
            copy = _traits_of(aten.copy_.default)
            self._handler(copy, (drawn, drawn.clone()), {}, written_roots)(drawn)

        return note_as_copy if written_roots else None

    def _note_dropout(self, values: Tensor, rate: float, results: tuple[Tensor, Tensor]) -> None:
        """Note only the applying of a mask, which off the CPU the same operator has also drawn."""
        output, mask = results
        scale = 1 / (1 - rate) if rate < 1 else 0.0
        apply_mask = _traits_of(aten.native_dropout_backward.default)  # values · mask · scale
        self._handler(apply_mask, (values, mask, scale), {}, ())(output)

    def _note_value_read(self, tensors: list[Tensor], cause: str) -> None:
        """Note that Python reads varying tensors, which may be harmless if it only logs them.

        It is refused at once in a backward pass, or if a branch can follow. A truth value is always
        for a branch, if only for one inside a built-in function such as `max`.
        """
        is_comparison = len(tensors) > 1 and cause is _READS
        is_truth_value = is_comparison or tensors[0].dtype == torch.bool
        if is_truth_value or _backward_pass_id() >= 0 or _may_branch(self._frame):
            is_validating = Distribution.__module__ in calling_modules()
            raise UntraceableError(_VALIDATES if is_validating else cause)
        slots = [self._slots.slot_of(tensor) for tensor in tensors]
        self._draft.add_value_read(slots, f"{cause} ({_users_line()})")

    def note_export(self, value: Any, cause: str) -> None:
        """Note that the tensors in a nested value are read without an operator."""
        if not self._is_off:
            with self._stopping_at_obstacle():
                leaves = map(_unwrapped, tree_leaves(value))
                tensors = [each for each in leaves if self._any_varies([each])]
                if tensors:
                    self._note_value_read(tensors, cause)

    def note_new_data(self, tensor: Tensor, data: Tensor) -> None:
        """Note the assignment `tensor.data = data`, which is an obstacle if either varies."""
        if not self._is_off:
            with self._stopping_at_obstacle():
                if self._any_varies(map(_unwrapped, (tensor, data))):
                    raise UntraceableError(CHANGES_PARAMETERS)

    def _slot_of_output(self, value: Any) -> int:
        if isinstance(value, Tensor):
            return self._slots.slot_of(value)
        if isinstance(value, float) and value in self._slots_of_numbers:
            return self._slots_of_numbers[value]
        raise UntraceableError("returns a number that torch has not computed")

    def _stop(self, error: UntraceableError) -> None:
        """Take no more notes, and remember why, with the user's line that is to blame."""
        self._obstacle = f"{error} ({_users_line()})"
        self._is_off = True

    @contextmanager
    def _stopping_at_obstacle(self) -> Iterator[None]:
        try:
            yield
        except UntraceableError as error:
            self._stop(error)


class _Traits(NamedTuple):
    """What a recording must know of one of torch's operators.

    Attributes:
        operator: The overload.
        names: Those of its arguments.
        written_names: Those of the arguments that it writes to.
        with_tensor: The overload that takes a tensor in place of its number, if there is one.
        is_product: Whether it multiplies matrices.
        is_random: Whether torch marks it as drawing random numbers.
        reads_value: Whether it gives Python a value, as `item` does.
        takes_mask: Whether it indexes, which may be by a mask.
        has_statistics: Whether it updates those of BatchNorm, which its schema does not say.
        obstacle: Why it cannot be replayed, if it cannot.
        is_collective: Whether it talks to other ranks, which a replay would leave waiting.
        is_plain: Whether it writes nothing, and none of the above from `is_random` on applies.
    """

    operator: Any
    names: tuple[str, ...]
    written_names: tuple[str, ...]
    with_tensor: Any
    is_product: bool
    is_random: bool
    reads_value: bool
    takes_mask: bool
    has_statistics: bool
    obstacle: str | None
    is_collective: bool
    is_plain: bool

    def bind(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
        """Return the arguments of a call by their names."""
        return dict(zip(self.names, args, strict=False), **kwargs)

    def draws_numbers(self, named: dict[str, Any]) -> bool:
        """Return whether a call with these arguments really draws random numbers.

        Attention and recurrent layers are marked as random even without dropout.
        """
        if not self.is_random:
            return False
        rates = [name for name in _DROPOUT_RATES if name in self.names]
        return not rates or bool(named.get(rates[0]))


_known_traits: dict[int, _Traits] = {}  # by id, since an operator's own hash is written in Python


def _traits_of(operator: Any) -> _Traits:
    """Return an operator's traits, which are read from its schema and its tags only once."""
    traits = _known_traits.get(id(operator))
    if traits is not None:
        return traits

    arguments = operator._schema.arguments
    name = operator._opname
    written_names = tuple(a.name for a in arguments if a.alias_info and a.alias_info.is_write)
    is_arithmetic = name.rstrip("_") in _ARITHMETIC
    has_tensor_overload = is_arithmetic and operator._overloadname in ("Tensor", "Scalar")
    is_random = torch.Tag.nondeterministic_seeded in operator.tags
    reads_value = torch.Tag.data_dependent_output in operator.tags
    takes_mask = name in _INDEXING
    has_statistics = any(
        a.name == "running_mean" and a.type.kind() == "OptionalType" for a in arguments
    )
    is_collective = "c10d" in operator.namespace

    obstacle = None
    if is_collective:
        obstacle = "talks to other ranks, as DistributedDataParallel does"
    elif torch.Tag.dynamic_output_shape in operator.tags and not takes_mask:
        obstacle = f"makes a tensor whose shape depends on values, by {name}"
    elif name == "set_":
        obstacle = "gives a tensor other memory"

    is_special = is_random or reads_value or takes_mask or has_statistics
    traits = _Traits(
        operator=operator,
        names=tuple(a.name for a in arguments),
        written_names=written_names,
        with_tensor=operator.overloadpacket.Tensor if has_tensor_overload else None,
        is_product=operator in (aten.mm.default, aten.bmm.default, aten.addmm.default),
        is_random=is_random,
        reads_value=reads_value,
        takes_mask=takes_mask,
        has_statistics=has_statistics,
        obstacle=obstacle,
        is_collective=is_collective,
        is_plain=not (written_names or obstacle or is_special),
    )
    _known_traits[id(operator)] = traits
    return traits


class _EscapeWatcher(TorchFunctionMode):
    """Tells a recorder of the calls of torch's Python functions that no operator would show."""

    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self._recorder = recorder

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name = getattr(function, "__name__", "")
        if name in _PRINTS:
            with self._recorder.paused():
                return function(*args, **(kwargs or {}))
        if name == "cond" and len(args) == _COND_ARGUMENTS:
            # It cannot run without torch's own tracing, so it is run as the branch that it is.
            test, if_true, if_false, operands = args
            with self:
                return (if_true if test else if_false)(*operands)

        if name in _EXPORTS:
            self._recorder.note_export(args[0], _PASSES_TO_NUMPY if name in _TO_NUMPY else _READS)
        elif name in _BUILDERS and args and isinstance(args[-1], _SEQUENCES):
            self._recorder.note_export(args[-1], _BUILDS)
        elif name == "__set__" and function.__self__.__name__ == "data":
            self._recorder.note_new_data(*args)
        elif name in _BACKWARD:
            nodes = custom_nodes(args[0])
            if nodes:
                with self._watching_inside(nodes):
                    return function(*args, **(kwargs or {}))
        return function(*args, **kwargs) if kwargs else function(*args)

    @contextmanager
    def _watching_inside(self, nodes: list[Any]) -> Iterator[None]:
        """Turn this mode on inside the `backward` of the user's own autograd functions.

        A mode is off while it handles a call, and so it would be for the whole backward pass.
        """

        def enter(*_: Any) -> None:
            self.__enter__()  # type: ignore[no-untyped-call]

        def leave(*_: Any) -> None:
            self.__exit__(None, None, None)  # type: ignore[no-untyped-call]

        with ExitStack() as hooks:
            for node in nodes:
                hooks.enter_context(node.register_prehook(enter))
                hooks.enter_context(node.register_hook(leave))
            yield


def _unwrapped(value: Any) -> Any:
    """Return a tensor as the operators see it, without the wrappers of `torch.func`."""
    functorch = torch._C._functorch
    while isinstance(value, Tensor) and functorch.is_functorch_wrapped_tensor(value):
        value = functorch.get_unwrapped(value)
    return value


def _frames() -> Iterator[tuple[FrameType, str]]:
    """Return each frame on the stack with the name of its module, from the caller outwards."""
    stack = [frame for frame, _ in walk_stack(sys._getframe(1))]
    return ((frame, str(frame.f_globals.get("__name__", ""))) for frame in stack)


def _users_line() -> str:
    """Name the innermost line that is not ours, torch's, or in a mode that passes the call on."""
    for frame, module in _frames():
        is_in_a_mode = frame.f_code.co_name == "__torch_function__"
        package = module.partition(".")[0]
        if not is_in_a_mode and package not in ("torch", "torchqn", "contextlib"):
            return f"{frame.f_code.co_filename}, line {frame.f_lineno}"
    return "its backward pass"


def _may_branch(outermost: FrameType) -> bool:
    """Return whether the code still to run, in the frames inside this one, has a branch or loop."""
    for frame, module in _frames():
        if frame is outermost:
            break
        if module.startswith(_WRAPPERS):
            continue
        for instruction in dis.get_instructions(frame.f_code):
            if instruction.offset >= frame.f_lasti:
                is_jump = instruction.opcode in dis.hasjrel + dis.hasjabs
                is_loop = is_jump and instruction.argval < instruction.offset
                if "_IF_" in instruction.opname or is_loop:
                    return True
    return False
