"""Operations that let one rule serve both a single problem and a batch of problems.

The two keep their small numbers in different forms. A batch needs tensors, so that one operation
serves all its problems. A single problem keeps them on the host, since a tensor operation costs
many times as much as one of Python or NumPy. `PerProblem` stands for any entry of this table:

    each problem's    one problem                 a batch
    number            float or np.float64         tensor of shape (rows,)
    condition         bool or np.bool_            bool tensor of shape (rows,)
    vector            NumPy array of shape (n,)   tensor of shape (rows, n)

Arithmetic, comparisons, `abs`, `&` and `|` already work on both forms. For the rest, write

    where(c, a, b)    for  a if c else b, on numbers or entry by entry
    pick(c, a, b)     for  a if c else b, on whole vectors or states
    negation(c)       for  not c, where c may be Python's bool, whose ~ is an integer
    larger, smaller   for  max(a, b) and min(a, b)
    largest, dot      for  ‖v‖∞ and uᵀv
    column(a) * v     for  a number times a vector

For example, this rule shrinks a trust region to half of a step that went badly:

    >>> def next_radius(radius, gain_ratio, step):
    ...     return where(gain_ratio < 0.25, max_norm(step) / 2, radius)

For one problem it is a plain `if`, and touches no tensor:

    >>> float(next_radius(4.0, 0.1, np.array([1.0, -3.0])))
    1.5

For a batch it decides for each row, with no wait for the device:

    >>> steps = torch.tensor([[1.0, -3.0], [2.0, 0.5]])
    >>> next_radius(torch.tensor([4.0, 4.0]), torch.tensor([0.1, 0.9]), steps).tolist()
    [1.5, 4.0]

`where` needs both of its branches computed. A costly branch, such as one that calls the user's
function, goes through `update`, which runs it on just the rows that need it. That works on a
*state*: a tensor with a row for each problem, or a tuple or `Rowwise` object that holds states.
`take` and `join` split and merge states, and `ScalarStorage` converts between the two forms.
"""

from collections import defaultdict
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchqn.core.device import send, widest_dtype

# A number, truth value or vector of one problem, or a tensor of them. A type checker checks each
# use against the tensor, which is the stricter form, and lets the others pass.
PerProblem: TypeAlias = Tensor | Any
_State = TypeVar("_State")


# Choosing, problem by problem.


def where(condition: PerProblem, yes: PerProblem, no: PerProblem) -> PerProblem:
    """Return `yes` where the condition holds and `no` elsewhere, entry by entry."""
    if condition is True:
        return yes
    if condition is False:
        return no
    if type(condition) is np.bool_:
        chosen = yes if condition else no
        # The number stays NumPy's, which overflows in silence as a tensor does.
        return np.float64(chosen) if type(chosen) is float else chosen
    if isinstance(condition, Tensor):
        return torch.where(condition, yes, no)
    return np.where(condition, yes, no)


def pick(condition: PerProblem, yes: _State, no: _State | float) -> _State:
    """Return each problem's whole vector or state: from `yes` if its condition holds, else `no`."""
    if not isinstance(condition, Tensor):
        return yes if condition else no  # type: ignore[return-value]

    def choose(first: Tensor, second: Tensor | float) -> Tensor:
        return torch.where(condition.view(-1, *[1] * (first.ndim - 1)), first, second)

    chosen: _State = _map_tensors(choose, yes, no)
    return chosen


def larger(first: PerProblem, second: PerProblem) -> PerProblem:
    """Return the larger of each pair of numbers; the second, if either is NaN."""
    return where(first > second, first, second)


def smaller(first: PerProblem, second: PerProblem) -> PerProblem:
    """Return the smaller of each pair of numbers; the second, if either is NaN."""
    return where(first < second, first, second)


def negation(condition: PerProblem) -> PerProblem:
    """Return the logical opposite. `not` fails on a batch, and `~` on Python's bool."""
    return condition ^ True


# Asking about all the problems at once.


def any_of(condition: PerProblem) -> bool:
    """Return whether the condition holds for some problem. A batch waits for the device."""
    return bool(condition.any() if isinstance(condition, Tensor) else condition)


def any_of_each(*conditions: PerProblem) -> list[bool]:
    """Return `any_of` for several conditions on the same problems, in one wait."""
    if isinstance(conditions[0], Tensor):
        return torch.stack(conditions).any(dim=1).tolist()
    return [bool(condition) for condition in conditions]


def may_hold(condition: PerProblem) -> bool:
    """Return `any_of`, or True if it would have to wait. It serves to skip needless work."""
    if isinstance(condition, Tensor):
        return not condition.is_cpu or bool(condition.any())
    return bool(condition)


# Each problem's vectors.


def max_norm(vectors: PerProblem) -> PerProblem:
    """Return ‖v‖∞ of each problem's vector."""
    if type(vectors) is np.ndarray:
        sizes = abs(vectors)
        return sizes[sizes.argmax()]  # a third of the time of `max`
    return vectors.abs().amax(dim=-1)


def any_entry(vectors: PerProblem) -> PerProblem:
    """Return whether some entry is true, for each problem's vector of truth values."""
    return vectors[vectors.argmax()] if type(vectors) is np.ndarray else vectors.amax(dim=-1)


def column(numbers: PerProblem) -> PerProblem:
    """Return each problem's number in a shape that broadcasts against its vectors."""
    return numbers[:, None] if isinstance(numbers, Tensor) else numbers


def dot(first: PerProblem, second: PerProblem) -> PerProblem:
    """Return the inner product of each problem's two vectors."""
    return first.dot(second) if type(first) is np.ndarray else (first * second).sum(-1)


def cast(values: PerProblem, like: PerProblem) -> PerProblem:
    """Return the values in the dtype of `like`. Both are NumPy's, or both are tensors."""
    if values.dtype == like.dtype:
        return values
    return values.to(like.dtype) if isinstance(values, Tensor) else values.astype(like.dtype)


def as_rows(value: PerProblem, like: Tensor) -> Tensor:
    """Return numbers of either form as a tensor with the shape, dtype and device of `like`."""
    return send(value, like.dtype, like.device).expand_as(like)


def batch_matvec(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Return Av for each problem, from the shapes (rows, m, n) and (rows, n)."""
    # With the vector on the left, a CPU takes a third of the time.
    return (vectors[:, None] @ matrices.mT)[:, 0]


def batch_rmatvec(weights: Tensor, matrices: Tensor) -> Tensor:
    """Return Aᵀw for each problem, from the shapes (rows, m) and (rows, m, n)."""
    return (weights[:, None] @ matrices)[:, 0]


class ScalarStorage:
    """Where a run keeps its small numbers: on the host for one problem, in tensors for a batch.

    The user's function always works on tensors with a row for each problem, even if there is only
    one. `keep` converts such a tensor to the form of this run, and `rows` converts it back.

    Attributes:
        dtype: That of sums and products on the device.
        eps: The ε of that dtype.
        is_host: Whether there is one problem, whose numbers are NumPy's.
    """

    def __init__(self, device: torch.device, dtype: torch.dtype, is_host: bool) -> None:
        self.dtype = dtype
        self.eps = torch.finfo(dtype).eps
        self.is_host = is_host
        self._device = device
        self._is_cpu = device.type == "cpu"

    def keep(self, rows: Tensor) -> PerProblem:
        """Return a batch's tensor as it is, and the only row of a single problem in NumPy."""
        if not self.is_host:
            return rows
        return (rows if self._is_cpu else rows.cpu()).numpy()[0]

    def rows(self, kept: PerProblem) -> Tensor:
        """Return kept numbers as a tensor on the device, with a row for each problem."""
        rows: Tensor = torch.from_numpy(kept[None]) if self.is_host else kept
        if self.is_host and not self._is_cpu:
            dtype = widest_dtype(self._device) if rows.dtype == torch.float64 else rows.dtype
            return send(rows, dtype, self._device)
        return rows

    def each(self, value: Tensor | float, count: int) -> PerProblem:
        """Return a number for each of `count` problems, from one they share or a tensor of them."""
        if isinstance(value, Tensor):
            return self.keep(value.to(self.dtype))
        if self.is_host:
            return np.float64(value)
        return torch.full((count,), value, dtype=self.dtype, device=self._device)


# States, in which every tensor has a row for each problem.


class Rowwise:
    """Marks a class as a state: every tensor among its attributes has a row for each problem.

    `pick`, `update`, `take` and `join` look inside such objects, and inside tuples. Any other
    object is taken to be shared by all the problems, and is passed on as it is.
    """


def update(
    state: _State,
    condition: PerProblem,
    compute: Callable[..., _State],
    *arguments: Any,
    owned: bool = False,
) -> _State:
    """Return `compute(*arguments) if condition else state`, problem by problem.

    A batch waits for the device, to learn which rows are chosen.

    Args:
        state: What the problems keep whose condition is false.
        condition: Chooses the problems whose state is computed anew.
        compute: Returns a state of the same structure. It sees the chosen rows alone.
        *arguments: The states and shared values that `compute` takes.
        owned: Whether nothing else uses the tensors of `state`, so that they may be overwritten
            rather than copied.

    Examples:
        >>> x = torch.tensor([4.0, -1.0, 9.0])
        >>> update(x, x > 0, torch.sqrt, x).tolist()
        [2.0, -1.0, 3.0]
    """
    # The first test is only a quick way to the second, for one problem.
    if type(condition) is np.bool_ or not isinstance(condition, Tensor):
        return compute(*arguments) if condition else state
    rows = condition.nonzero()[:, 0]
    if len(rows) == 0:
        return state
    if len(rows) == len(condition):
        return compute(*arguments)

    overwritten: set[int] = set()

    def write(old: Tensor, new_rows: Tensor) -> Tensor:
        # A tensor that stands in two places may get other rows in each, and then needs a copy.
        may_overwrite = owned and id(old) not in overwritten
        overwritten.add(id(old))
        return (old if may_overwrite else old.clone()).index_put_((rows,), new_rows)

    merged: _State = _map_tensors(write, state, compute(*take(arguments, rows)))
    return merged


def take(state: _State, rows: Tensor) -> _State:
    """Return a copy of a state with only the rows that have these indices."""
    selected = {} if rows.is_cpu else _select_numbers_together(state, rows)

    def select(tensor: Tensor) -> Tensor:
        if id(tensor) in selected:
            return selected[id(tensor)]
        if tensor.is_contiguous():
            return tensor.index_select(0, rows)
        return _select_in_memory_order(tensor, rows)

    part: _State = _map_tensors(select, state)
    return part


def _select_in_memory_order(tensor: Tensor, rows: Tensor) -> Tensor:
    """Return some rows of a tensor that is not contiguous, where torch would first copy all."""
    order = sorted(range(tensor.ndim), key=tensor.stride, reverse=True)
    permuted = tensor.permute(order)
    dim = order.index(0)  # where the rows now are
    if dim < tensor.ndim - 1 and permuted.is_contiguous():
        part = permuted.index_select(dim, rows)
    else:
        index_shape = [1] * tensor.ndim
        index_shape[dim] = -1
        part_shape = list(permuted.shape)
        part_shape[dim] = -1
        part = permuted.gather(dim, rows.view(index_shape).expand(*part_shape))
    return part.movedim(tuple(range(tensor.ndim)), order)


def _select_numbers_together(state: Any, rows: Tensor) -> dict[int, Tensor]:
    """Return these rows of the tensors that hold one number a problem, by each tensor's id.

    A run's state has dozens of them, and an accelerator takes all of one dtype in two launches.
    """
    groups = defaultdict(list)

    def collect(tensor: Tensor) -> Tensor:
        if tensor.ndim == 1 and not tensor.requires_grad:
            groups[tensor.dtype, len(tensor)].append(tensor)
        return tensor

    _map_tensors(collect, state)
    selected: dict[int, Tensor] = {}
    for group in groups.values():
        if len(group) > 2:  # or the two launches save nothing
            parts = torch.stack(group).index_select(1, rows)
            selected.update(zip(map(id, group), parts.unbind(), strict=True))
    return selected


def join(states: list[_State]) -> _State:
    """Return one state with the rows of all. A history shorter than another is padded with 0."""

    def concatenate(*tensors: Tensor) -> Tensor:
        shapes = {tensor.shape[1:] for tensor in tensors}
        if len(shapes) == 1:
            return torch.cat(tensors)
        padded = tensors[0].new_zeros(sum(map(len, tensors)), *max(shapes))
        start = 0
        for tensor in tensors:
            rows = slice(start, start + len(tensor))
            padded[(rows, *map(slice, tensor.shape[1:]))] = tensor
            start = rows.stop
        return padded

    return states[0] if len(states) == 1 else _map_tensors(concatenate, *states)


def _map_tensors(function: Callable[..., Tensor], *states: Any) -> Any:
    """Return a state whose every tensor is `function` of the tensors in that place of the states.

    The states have the same structure. What is not a tensor is taken from the first of them.
    A place that some state leaves None, as a cache that it lacks, is None in the result.
    """
    # The same tensors may stand in several places, and then so does their result.
    results: dict[tuple[int, ...], Tensor | None] = {}

    def walk(*parts: Any) -> Any:
        first = parts[0]
        if first is None or parts[-1] is None:
            return None
        if isinstance(first, Tensor):
            key = tuple(map(id, parts))
            if key not in results:
                results[key] = function(*parts) if all(p is not None for p in parts) else None
            return results[key]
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
        results.clear()  # `walk` refers to itself, and would hold these until the next collection
