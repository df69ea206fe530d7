"""Checkpoints that share the optimizer's tensors, and stay valid while somebody holds them."""

import weakref
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchqn.curvature.interface import State

Leaf = TypeVar("Leaf")


class Snapshots:
    """Remembers what has been lent, so that the run can move to copies before it writes."""

    def __init__(self) -> None:
        self._lent: list[weakref.ref[Tensor]] = []

    @property
    def held(self) -> bool:
        return any(reference() is not None for reference in self._lent)

    def lend(self, saved: State) -> State:
        """The state, with new tensor objects on the same memory."""
        saved = map_leaves(saved, Tensor, torch.detach)
        self._lent = [reference for reference in self._lent if reference() is not None]
        self._lent += map(weakref.ref, _tensors_in(saved))
        return saved

    def give_away(self) -> None:
        """The run no longer uses the memory that was lent."""
        self._lent.clear()


def map_leaves(state: State, kind: type[Leaf], function: Callable[[Leaf], Any]) -> State:
    """A copy of nested dicts with the function applied to each value of this kind."""

    def convert(value: Any) -> Any:
        if isinstance(value, dict):
            return map_leaves(value, kind, function)
        return function(value) if isinstance(value, kind) else value

    return {key: convert(value) for key, value in state.items()}


def _tensors_in(state: Any) -> Iterator[Tensor]:
    if isinstance(state, dict):
        for value in state.values():
            yield from _tensors_in(value)
    elif isinstance(state, Tensor):
        yield state
