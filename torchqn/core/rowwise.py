"""Operations on one problem or on each of a batch, so that a rule is written once.

A batch keeps its scalars and vectors as tensors with a row for each problem. One problem keeps
them on the host, as numbers and NumPy arrays, since a tensor operation costs many times as much.
"""

from collections import defaultdict
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchqn.core.device import send, widest_dtype

PerProblem: TypeAlias = Any  # a number, truth value or vector of one problem; or a tensor of them
_State = TypeVar("_State")
_Vectors = TypeVar("_Vectors")


def where(condition: PerProblem, yes: PerProblem, no: PerProblem) -> PerProblem:
    if condition is True:
        return yes
    if condition is False:
        return no
    if type(condition) is np.bool_:  # its numbers stay NumPy's, which overflow in silence
        chosen = yes if condition else no
        return np.float64(chosen) if type(chosen) is float else chosen
    return (torch.where if isinstance(condition, Tensor) else np.where)(condition, yes, no)


def pick(which: PerProblem, yes: _Vectors, no: _Vectors | float) -> _Vectors:
    """`where`, by problems: of their vectors, or of any state with rows."""

    def choose(first: PerProblem, second: PerProblem) -> PerProblem:
        return torch.where(which.view(-1, *[1] * (first.ndim - 1)), first, second)

    if not isinstance(which, Tensor):
        return yes if which else no  # type: ignore[return-value]
    chosen: _Vectors = _map_rows(choose, yes, no)
    return chosen


def larger(first: PerProblem, second: PerProblem) -> PerProblem:
    return where(first > second, first, second)


def smaller(first: PerProblem, second: PerProblem) -> PerProblem:
    return where(first < second, first, second)


def negation(condition: PerProblem) -> PerProblem:
    return condition ^ True


def any_of(which: PerProblem) -> bool:
    return bool(which.any() if isinstance(which, Tensor) else which)


def any_of_each(*conditions: PerProblem) -> list[bool]:
    """`any_of` for several conditions on the same problems, in one wait."""
    if isinstance(conditions[0], Tensor):
        return torch.stack(conditions).any(dim=1).tolist()
    return [bool(condition) for condition in conditions]


def may_hold(which: PerProblem) -> bool:
    """Whether it may be true of some problem, as far as that is known without waiting."""
    return not which.is_cpu or bool(which.any()) if isinstance(which, Tensor) else bool(which)


def largest(vectors: PerProblem) -> PerProblem:
    """‖·‖∞ of each."""
    if type(vectors) is np.ndarray:
        return (sizes := abs(vectors))[sizes.argmax()]  # a third of the time of `max`
    return vectors.abs().amax(dim=-1)


def any_entry(vectors: PerProblem) -> PerProblem:
    """Of each, whether some entry is true."""
    return vectors[vectors.argmax()] if type(vectors) is np.ndarray else vectors.amax(dim=-1)


def column(numbers: PerProblem) -> PerProblem:
    """Each problem's number, in a shape that broadcasts against its vectors."""
    return numbers[:, None] if isinstance(numbers, Tensor) else numbers


def dot(first: PerProblem, second: PerProblem) -> PerProblem:
    return first.dot(second) if type(first) is np.ndarray else (first * second).sum(-1)


def cast(values: PerProblem, like: PerProblem) -> PerProblem:
    if values.dtype == like.dtype:
        return values
    return values.to(like.dtype) if isinstance(values, Tensor) else values.astype(like.dtype)


def as_rows(value: PerProblem, like: Tensor) -> Tensor:
    return send(value, like.dtype, like.device).expand_as(like)


def dots(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Av for each problem. With the vector on the left, a CPU takes a third of the time."""
    return (vectors[:, None] @ matrices.mT)[:, 0]


def mix(weights: Tensor, matrices: Tensor) -> Tensor:
    """Aᵀw for each problem: the sum of its matrix's rows with these weights."""
    return (weights[:, None] @ matrices)[:, 0]


class ScalarStorage:
    """Where small numbers are kept: those of one problem on the host, and a batch's in tensors."""

    def __init__(self, device: torch.device, dtype: torch.dtype, is_host: bool) -> None:
        """`dtype` is that of sums and products on the device."""
        self._device, self.dtype, self.is_host = device, dtype, is_host
        self._is_cpu = device.type == "cpu"
        self.eps = torch.finfo(dtype).eps

    def keep(self, rows: Tensor) -> PerProblem:
        return (rows if self._is_cpu else rows.cpu()).numpy()[0] if self.is_host else rows

    def each(self, value: Tensor | float, count: int) -> PerProblem:
        """A number for each of so many problems, from one that they share or one of their own."""
        if isinstance(value, Tensor):
            return self.keep(value.to(self.dtype))
        if self.is_host:
            return np.float64(value)
        return torch.full((count,), value, dtype=self.dtype, device=self._device)

    def rows(self, kept: PerProblem) -> Tensor:
        """The inverse of `keep`."""
        rows: Tensor = torch.from_numpy(kept[None]) if self.is_host else kept
        if self.is_host and not self._is_cpu:
            dtype = widest_dtype(self._device) if rows.dtype == torch.float64 else rows.dtype
            return send(rows, dtype, self._device)
        return rows


class Rowwise:
    """State in which every tensor has a row for each problem, for `take` and `join` to find."""


def take(state: _State, rows: Tensor) -> _State:
    """A copy with only these rows."""

    def select(tensor: Tensor) -> Tensor:
        if tensor.is_contiguous():
            return tensor.index_select(0, rows)
        # In the order of its memory, or torch would first copy all the rows.
        order = sorted(range(tensor.ndim), key=tensor.stride, reverse=True)
        laid, dim = tensor.permute(order), order.index(0)
        if dim < tensor.ndim - 1 and laid.is_contiguous():
            part = laid.index_select(dim, rows)
        else:
            shape = [-1 if each == dim else 1 for each in range(tensor.ndim)]
            part = laid.gather(
                dim, rows.view(shape).expand(*laid.shape[:dim], -1, *laid.shape[dim + 1 :])
            )
        return part.movedim(tuple(range(tensor.ndim)), order)

    selected = {} if rows.is_cpu else _select_numbers(state, rows)
    part: _State = _map_rows(
        lambda tensor: selected[id(tensor)] if id(tensor) in selected else select(tensor), state
    )
    return part


def _select_numbers(state: Any, rows: Tensor) -> dict[int, Tensor]:
    """These rows of the tensors that hold one number a problem, by each tensor's id.

    A run's state has dozens of them, and an accelerator takes all of one dtype in two launches.
    """
    groups = defaultdict(list)

    def collect(tensor: Tensor) -> Tensor:
        if tensor.ndim == 1 and not tensor.requires_grad:
            groups[tensor.dtype, len(tensor)].append(tensor)
        return tensor

    _map_rows(collect, state)
    selected: dict[int, Tensor] = {}
    for group in groups.values():
        if len(group) > 2:  # or the two launches save nothing
            parts = torch.stack(group).index_select(1, rows)
            selected.update(zip(map(id, group), parts.unbind(), strict=True))
    return selected


def update(
    state: _State,
    which: PerProblem,
    compute: Callable[..., _State],
    *arguments: Any,
    owned: bool = False,
) -> _State:
    """`compute` the state anew for the chosen problems, from their part of the arguments alone.

    A state whose tensors are `owned` by the caller alone is overwritten.
    """
    if type(which) is np.bool_ or not isinstance(which, Tensor):
        return compute(*arguments) if which else state
    rows = which.nonzero()[:, 0]
    if len(rows) in (0, len(which)):
        return compute(*arguments) if len(rows) else state

    def write(whole: Tensor, new: Tensor) -> Tensor:
        return (whole if owned else whole.clone()).index_put_((rows,), new)

    merged: _State = _map_rows(write, state, compute(*take(arguments, rows)))
    return merged


def join(states: list[_State]) -> _State:
    """One state with the rows of all. A history that is shorter than another is padded."""

    def concatenate(*tensors: Tensor) -> Tensor:
        shapes = {tensor.shape[1:] for tensor in tensors}
        if len(shapes) == 1:
            return torch.cat(tensors)
        shape = max(shapes)
        whole, start = tensors[0].new_zeros(sum(map(len, tensors)), *shape), 0
        for tensor in tensors:
            rows = slice(start, start := start + len(tensor))
            whole[(rows, *map(slice, tensor.shape[1:]))] = tensor
        return whole

    return states[0] if len(states) == 1 else _map_rows(concatenate, *states)


def _map_rows(function: Callable[..., Tensor], *states: Any) -> Any:
    done: dict[tuple[int, ...], Tensor] = {}  # a tensor may stand in several places

    def walk(*parts: Any) -> Any:
        first = parts[0]
        if first is None or parts[-1] is None:  # a cache that some lack
            return None
        if isinstance(first, Tensor):
            if (key := tuple(map(id, parts))) not in done:
                done[key] = function(*parts) if all(p is not None for p in parts) else None  # type: ignore[assignment]
            return done[key]
        if isinstance(first, tuple):
            mapped = map(walk, *parts)
            return type(first)(*mapped) if hasattr(first, "_fields") else tuple(mapped)
        if not isinstance(first, Rowwise):
            return first
        state = object.__new__(type(first))
        for name in vars(first):
            setattr(state, name, walk(*[getattr(part, name) for part in parts]))
        return state

    try:
        return walk(*states)
    finally:
        done.clear()  # `walk` refers to itself, and would hold these until the next collection
