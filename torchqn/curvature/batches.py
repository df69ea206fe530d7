"""Which matrices share a batch, so that one operation serves them all.

A GPU pays for each operation that it launches, and a CPU for each that it dispatches. Small
matrices are therefore padded with zeros to a common shape, which changes no result.
"""

from typing import NamedTuple

from torchqn.curvature.layout import Stack

# These two fix the size of a saved factor, and so belong to the checkpoint format.
_MOST_EIGENVECTORS = 32  # the spectra fall steeply, and more eigenvectors save no evaluations
_SMALL_BASIS = 2**14  # numbers that a basis may take even if its matrix has fewer

# Two batches are joined if that adds at most so many zeros, which a CPU works through in about the
# time that it takes to dispatch another batch's operations, and besides them so small a share of
# the joined batch that it hardly shows.
_FREE_PADDING = 2**14
_FREE_SHARE = 1 / 16


class Extent(NamedTuple):
    """The dimensions of a factor: its order, and how many of its eigenvectors are kept."""

    size: int
    rank: int


def extents_of(stack: Stack) -> tuple[Extent, Extent]:
    """Return the dimensions of the left and the right factor of a stack's matrices."""

    def extent(size: int, other_size: int) -> Extent:
        if size == 1 or not stack.is_matrix:
            return Extent(size, 0)
        affordable = max(other_size, _SMALL_BASIS // size)
        return Extent(size, min(size, _MOST_EIGENVECTORS, affordable))

    return extent(stack.rows, stack.columns), extent(stack.columns, stack.rows)


class Batch:
    """The matrices of some stacks, each padded to the largest dimensions among them.

    Attributes:
        stacks: The stacks, in the order in which their matrices stand in the batch.
        starts: Where each matrix begins in the flat vector.
        own_extents: For the left and the right side, the dimensions of each matrix's factor.
        extents: For the left and the right side, the padded dimensions.
    """

    def __init__(self, stacks: list[Stack]) -> None:
        self.stacks = stacks
        self.starts = [start for stack in stacks for start in stack.starts]
        self.count = len(self.starts)
        self.is_large = stacks[0].is_large
        pairs = [extents_of(stack) for stack in stacks for _ in stack.starts]
        self.own_extents = [list(side) for side in zip(*pairs, strict=True)]
        self.extents = [
            Extent(max(own.size for own in side), max(own.rank for own in side))
            for side in self.own_extents
        ]
        self.rows = self.extents[0].size
        self.columns = self.extents[1].size
        self.is_padded = any(stack.size < self.rows * self.columns for stack in stacks)


def batches_of(stacks: list[Stack]) -> list[Batch]:
    """Group the stacks, from the largest matrix down, each with those that it fits best.

    Vectors have no eigenvectors, and so stay apart from matrices. Large matrices are copied as
    slices, and so join only others of their own shape.
    """
    large: dict[tuple[int, ...], list[Stack]] = {}
    for stack in stacks:
        if stack.is_large:
            large.setdefault(stack[1:], []).append(stack)
    small = [stack for stack in stacks if not stack.is_large]
    matrices = _join_similar([stack for stack in small if stack.is_matrix])
    vectors = _join_similar([stack for stack in small if not stack.is_matrix])
    return [Batch(group) for group in (*large.values(), *matrices, *vectors)]


class _Group(NamedTuple):
    """Stacks that are to share a batch, and that batch's shape."""

    stacks: list[Stack]
    matrices: int
    rows: int
    columns: int

    @property
    def numbers(self) -> int:
        return self.matrices * self.rows * self.columns

    @property
    def entries(self) -> int:
        return sum(len(stack.starts) * stack.size for stack in self.stacks)

    def joined(self, other: "_Group") -> "_Group":
        rows = max(self.rows, other.rows)
        columns = max(self.columns, other.columns)
        return _Group(self.stacks + other.stacks, self.matrices + other.matrices, rows, columns)


def _join_similar(stacks: list[Stack]) -> list[list[Stack]]:
    groups: list[_Group] = []
    for stack in sorted(stacks, key=lambda stack: -stack.size):
        new = _Group([stack], len(stack.starts), stack.rows, stack.columns)
        costs = [_cost_of_joining(group, new) for group in groups]
        if costs and min(costs) <= 0:
            best = costs.index(min(costs))
            groups[best] = groups[best].joined(new)
        else:
            groups.append(new)
    return [group.stacks for group in groups]


def _cost_of_joining(first: _Group, second: _Group) -> float:
    """Count the zeros in the batch that two groups would form, less those that are free."""
    numbers = first.joined(second).numbers
    padding = numbers - first.entries - second.entries
    return padding - _FREE_PADDING - _FREE_SHARE * numbers
