"""What the recorder writes down during a call, and the `Tape` that is made of it.

`Slots` numbers the tensors, and knows which vary and which are constants that a replay can simply
be given. `Draft` collects the operations. At the end `Draft.to_tape` keeps only those that the
outputs need, so that logging in the user's function changes nothing.

Tensors may share memory. The root of a slot is the first slot that had its memory, and a write to
any slot is a write to all that have the same root.
"""

import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchqn.compiler.program import CompiledProgram, Operation, Placeholder, UntraceableError
from torchqn.core.device import send, widest_dtype

aten = torch.ops.aten

CHANGES_PARAMETERS = "changes the parameters in place"

# A storage, its root, and the root's shape, strides and dtype. With None for those, the root is the
# whole memory as a vector.
_Memory: TypeAlias = tuple["weakref.ref[torch.UntypedStorage]", int, tuple[Any, ...] | None]


class Tape(NamedTuple):
    """A program, with the data of the call from which it was recorded.

    Attributes:
        program: The operators.
        constants: The program's inputs after the varying ones.
        numbers: The value of each `Placeholder.NUMBER` in order, and a zero so that it has entries.
        has_output: For each output of the call, whether it is not None.
        checks: The operators that return nothing and only raise. They run after the kernel, on the
            program's last outputs.
        is_random: Whether the call has drawn random numbers, which are among the constants.
    """

    program: CompiledProgram
    constants: list[Tensor]
    numbers: Tensor
    has_output: tuple[bool, ...]
    checks: tuple[Operation, ...]
    is_random: bool

    def snapshot(self, varying: Sequence[Tensor]) -> "Tape":
        """Return the tape with copies of its constants, except for views of the varying tensors."""
        addresses = {each.untyped_storage().data_ptr() for each in varying}
        copies = [
            each if each.untyped_storage().data_ptr() in addresses else each.clone()
            for each in self.constants
        ]
        return self._replace(constants=copies)

    def has_same_data(self, other: "Tape") -> bool:
        """Return whether another tape of this program has equal data. NaN counts as equal here."""
        pairs = zip((self.numbers, *self.constants), (other.numbers, *other.constants), strict=True)
        return self.has_output == other.has_output and all(
            a.shape == b.shape and bool(((a == b) | ((a != a) & (b != b))).all()) for a, b in pairs
        )

    def unpack(self, results: Sequence[Tensor]) -> list[Tensor | None]:
        """Return the call's outputs from the program's, and run the checks on the rest of those."""
        tensors = iter(results)
        outputs = [next(tensors) if is_present else None for is_present in self.has_output]
        for check in self.checks:
            arguments, options = check.filled(tensors)
            check.operator(*arguments, **options)
        return outputs


class Slots:
    """Numbers the tensors of a call. It keeps no intermediate result alive, so it costs no memory.

    Attributes:
        roots: The root of each slot.
        inputs: The tensor of each slot that no operation fills, which a replay must be given.
    """

    def __init__(self, varying: Sequence[Tensor], operations: list[Operation]) -> None:
        """`operations` are those of the draft. Shared memory sometimes adds one to them."""
        self.roots: list[int] = []
        self.inputs: dict[int, Tensor] = {}
        self._operations = operations
        self._n_varying = len(varying)
        # An id may be used again once its object is gone, which the weak references show.
        self._varying: dict[int, tuple[weakref.ref[Tensor], int]] = {}  # by the id of a tensor
        self._memories: dict[int, _Memory] = {}  # those that vary, by the id of a storage
        self._constants: dict[int, dict[int, int]] = {}  # by the ids of a storage and a tensor
        self._foreign: weakref.WeakSet[torch.UntypedStorage] = weakref.WeakSet()
        for tensor in varying:
            self.inputs[self.add_varying(tensor)] = tensor

    def add_varying(self, tensor: Tensor) -> int:
        """Give a new slot to a tensor that varies."""
        slot = len(self.roots)
        storage = _storage(tensor)
        memory = self._memories.get(id(storage))
        if memory is None or memory[0]() is not storage:
            memory = weakref.ref(storage), slot, _form(tensor)
            self._memories[id(storage)] = memory
        _, root, _ = memory
        self.roots.append(root)
        self._varying[id(tensor)] = weakref.ref(tensor), slot
        return slot

    def alias(self, tensor: Tensor, slot: int) -> None:
        """Let a tensor stand for a slot that exists, as the result of `detach` does."""
        self._varying[id(tensor)] = weakref.ref(tensor), slot

    def note_foreign(self, tensor: Tensor) -> None:
        """Note if a new tensor's memory is not torch's own, so that it is copied when used.

        NumPy may fill that memory again within the call, and no operator would show it.
        """
        if not _storage(tensor).resizable():
            self._foreign.add(_storage(tensor))

    def find_varying(self, tensor: Tensor) -> int | None:
        """Return the slot of a tensor if it varies, and otherwise None."""
        known = self._varying.get(id(tensor))
        if known is not None and known[0]() is tensor:
            return known[1]
        if not _is_ordinary(tensor):
            return None
        storage = tensor.untyped_storage()
        memory = self._memories.get(id(storage))
        if memory is None or memory[0]() is not storage:
            return None
        return self._slot_of_unseen_view(tensor, memory)

    def slot_of(self, tensor: Tensor) -> int:
        """Return the slot of any tensor. A constant that has none yet becomes an input."""
        slot = self.find_varying(tensor)
        if slot is not None:
            return slot
        storage = _storage(tensor)
        slots = self._constants.setdefault(id(storage), {})
        if id(tensor) not in slots:
            is_foreign = storage in self._foreign
            slots[id(tensor)] = self._add_input(tensor.clone() if is_foreign else tensor)
        return slots[id(tensor)]

    def before_write(self, tensor: Tensor, varies: bool) -> int | None:
        """Prepare for a write to a tensor, by copying the constants that it would spoil.

        Args:
            tensor: What is written to.
            varies: Whether any argument of the operator varies.

        Returns:
            The root of the tensor's memory, if that varies after the write.
        """
        slot = self.find_varying(tensor)
        if slot is not None:
            if self.roots[slot] < self._n_varying:
                raise UntraceableError(CHANGES_PARAMETERS)
            return self.roots[slot]
        if not (varies or _is_ordinary(tensor)):
            return None
        storage = _storage(tensor)
        for slot in self._constants.pop(id(storage), {}).values():
            self.inputs[slot] = self.inputs[slot].clone()
        if not varies:
            return None

        # The whole memory varies from now on. A replay writes to a copy of what it held before.
        before = self._add_input(tensor.new_empty(0).set_(storage).clone())
        root = len(self.roots)
        self.roots.append(root)
        copy = Operation(aten.clone.default, (Placeholder.TENSOR,), (), (before,), root)
        self._operations.append(copy)
        self._memories[id(storage)] = weakref.ref(storage), root, None
        return root

    def _add_input(self, tensor: Tensor) -> int:
        slot = len(self.roots)
        self.roots.append(slot)
        self.inputs[slot] = tensor
        return slot

    def _slot_of_unseen_view(self, tensor: Tensor, memory: _Memory) -> int:
        """Return the slot of a tensor in varying memory, which no recorded operator has made."""
        _, root, form = memory
        if form is None:  # part of a constant that has since been written to
            slot = self.add_varying(tensor)
            view = Placeholder.TENSOR, tuple(tensor.shape), tensor.stride(), tensor.storage_offset()
            self._operations.append(Operation(aten.as_strided.default, view, (), (root,), slot))
            return slot
        if root < self._n_varying:  # a view of a parameter, which follows it from call to call
            slot = self.add_varying(tensor)
            self.inputs[slot] = tensor
            return slot
        if form != _form(tensor):
            raise UntraceableError("shares a tensor's memory in a way that torch does not show")
        return root


class _ValueRead(NamedTuple):
    """A place at which Python has read values that vary, as by `item`."""

    place: int  # of the next operation
    slots: list[int]
    cause: str  # for the warning, if the read turns out to matter


class Draft:
    """All the operations of a call, as they came. What else is known of one is kept by its place.

    Attributes:
        operations: Those that make or write to a tensor.
        is_random: Whether the call has drawn random numbers.
    """

    def __init__(self) -> None:
        self.operations: list[Operation] = []
        self.is_random = False
        self._written_roots: dict[int, tuple[int, ...]] = {}
        self._numbers: dict[int, float] = {}
        self._forward_places: list[int] = []
        self._checks: list[Operation] = []
        self._value_reads: list[_ValueRead] = []

    def add(
        self,
        operation: Operation,
        written_roots: tuple[int, ...],
        number: float | None,
        is_backward: bool,
    ) -> None:
        """Note an operation, the memory that it writes to, and the value of its number."""
        if operation.results is None and not written_roots:
            self._checks.append(operation)
            return
        place = len(self.operations)
        self.operations.append(operation)
        if written_roots:
            self._written_roots[place] = written_roots
        if number is not None:
            self._numbers[place] = number
        if not is_backward:
            self._forward_places.append(place)

    def add_value_read(self, slots: list[int], cause: str) -> None:
        """Note that Python has read these slots. Whether that only logs is decided at the end."""
        self._value_reads.append(_ValueRead(len(self.operations), slots, cause))

    def to_tape(self, slots: Slots, n_varying: int, outputs: Sequence[int | None]) -> Tape:
        """Keep the operations that the outputs and the checks need, and number their slots anew.

        Args:
            slots: The call's slots.
            n_varying: How many of the first slots are the tensors that a replay is called with.
            outputs: The slot of each output, or None.

        Raises:
            UntraceableError: If a value that Python has read may have affected the outputs.
        """
        wanted = [slot for slot in outputs if slot is not None]
        wanted += [slot for check in self._checks for slot in check.reads]
        places, needed = self._find_needed(slots.roots, wanted)
        returns_an_input = not slots.inputs.keys().isdisjoint(wanted)
        self._check_value_reads(places, needed, returns_an_input)

        constant_slots = sorted(needed.intersection(slots.inputs).difference(range(n_varying)))
        input_slots = [*range(n_varying), *constant_slots]
        inputs = [slots.inputs[slot].detach().resolve_conj() for slot in input_slots]
        layouts = tuple((tuple(x.shape), x.stride(), x.dtype, x.device) for x in inputs)

        new_slots = {slot: place for place, slot in enumerate(input_slots)}
        operations = tuple([_renumber(self.operations[place], new_slots) for place in places])
        program = CompiledProgram(layouts, operations, tuple(new_slots[slot] for slot in wanted))

        numbers = [self._numbers[place] for place in places if place in self._numbers]
        device = inputs[0].device
        return Tape(
            program,
            constants=inputs[n_varying:],
            numbers=send([*numbers, 0.0], widest_dtype(device), device),
            has_output=tuple(slot is not None for slot in outputs),
            checks=tuple(self._checks),
            is_random=self.is_random,
        )

    def _find_needed(self, roots: list[int], wanted: list[int]) -> tuple[list[int], set[int]]:
        """Return the places of the operations that the wanted slots need, and all the slots needed.

        Going backwards, an operation is needed if it fills a needed slot or writes to its memory.
        """
        needed = set(wanted)
        needed_roots = {roots[slot] for slot in wanted}
        places = []
        for place in reversed(range(len(self.operations))):
            operation = self.operations[place]
            results = operation.results
            if (
                results in needed
                or (type(results) is tuple and not needed.isdisjoint(results))
                or not needed_roots.isdisjoint(self._written_roots.get(place, ()))
            ):
                places.append(place)
                needed.update(operation.reads)
                needed_roots.update([roots[slot] for slot in operation.reads])
        return places[::-1], needed

    def _check_value_reads(
        self, places: list[int], needed: set[int], returns_an_input: bool
    ) -> None:
        """Raise UntraceableError unless every value that Python has read can only have been logged.

        Such a value might have fed a later operation of the forward pass, or an output that no
        operation has made. Or it might have chosen which of several losses is differentiated.
        """
        if not self._value_reads:
            return
        last_place = places[-1] if places else -1
        last_forward_place = max(set(places).intersection(self._forward_places), default=-1)
        for read in self._value_reads:
            may_feed = returns_an_input or read.place <= last_forward_place
            may_choose = read.place <= last_place and not needed.issuperset(read.slots)
            if may_feed or may_choose:
                raise UntraceableError(read.cause)


def _renumber(operation: Operation, new_slots: dict[int, int]) -> Operation:
    """Return an operation in the new slots. Its results get the next ones, in `new_slots` too."""
    operator, arguments, options, reads, results, dtype, is_thin = operation
    reads = tuple([new_slots[slot] for slot in reads])
    if isinstance(results, int):
        results = new_slots.setdefault(results, len(new_slots))
    elif results is not None:
        results = tuple(
            None if slot is None else new_slots.setdefault(slot, len(new_slots)) for slot in results
        )
    return Operation(operator, arguments, options, reads, results, dtype, is_thin)


def _form(tensor: Tensor) -> tuple[Any, ...]:
    return tensor.shape, tensor.stride(), tensor.dtype


def _is_ordinary(tensor: Tensor) -> bool:
    """Return whether a tensor is dense, and leaves its operators to torch."""
    kind: Any = type(tensor)
    is_plain = kind is Tensor or kind.__torch_dispatch__ is Tensor.__torch_dispatch__
    return is_plain and tensor.layout is torch.strided and not tensor.is_nested


def _storage(tensor: Tensor) -> torch.UntypedStorage:
    """Return a tensor's storage, or raise UntraceableError if it is of a kind that has none."""
    if not _is_ordinary(tensor):
        raise UntraceableError("uses a tensor that is sparse, sharded, or of another special kind")
    return tensor.untyped_storage()
