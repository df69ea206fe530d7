"""How a function's Jacobian is taken: by autograd where it can be, and by differences elsewhere.

Start with `Jacobians.slopes`. Autograd can fall short in three ways, and each has its remedy:

- It raises, or there is no graph. Its next way is tried, and after the last, differences.
- It gives entries that are not finite, as from 0 · ∞ in a far tail. These "gaps" are filled by
  differences.
- It silently misses a slope, as after `float` or `math.exp`. A check against differences finds
  such columns, and from then on they are taken by differences. A user's `jac` is checked alike.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchqn.core.checks import user_stacklevel
from torchqn.core.errors import CallPurpose, derivative_or_none
from torchqn.core.rowwise import batch_matvec
from torchqn.core.vectors import wide_norms
from torchqn.derivatives.autograd import Graph
from torchqn.derivatives.differences import (
    LEAST_MISS,
    DifferenceEstimate,
    Differences,
    StepMemory,
)
from torchqn.linalg import TallMatrices

# With more values than this for each variable, differences beat a backward pass for each value.
_MOST_ROWS_PER_COLUMN = 100
# The estimated error of a difference is generous, so the accuracy of J is taken as this much finer.
_ERROR_OVERESTIMATE = 8
# It is never reported as worse than this: a column without a digit says nothing of the others.
_WORST_ACCURACY = 1e-3

_NO_JACOBIAN = (
    "Autograd could not give the Jacobian, so it is taken by differences, which are slower and "
    "have two thirds of the digits. fun needs a backward pass that can be repeated and "
    "differentiated: pass it without torch.compile, and write custom ones in torch operations."
)
_WRONG_JACOBIAN = (
    "jac disagrees with differences of the function in the columns {}, so differences are used "
    "for those. Check its formulas and their order."
)


# function.py builds on this file. These two protocols are all that is needed in return.
class _Function(Protocol):
    """The part of a `Function` that its Jacobian is taken from. That class describes each name."""

    x0: Tensor
    rows: Tensor
    dtype: torch.dtype
    eps: float
    has_scales: bool

    def jacobian_by_autograd(self, x: Tensor, rows: Tensor, values: Tensor) -> TallMatrices: ...
    def has_graph(self, x: Tensor, rows: Tensor) -> bool: ...


class _Point(Protocol):
    """An `EvaluatedRows`: some rows of a function's variables, and its values there."""

    @property
    def function(self) -> _Function: ...
    @property
    def x(self) -> Tensor: ...
    @property
    def rows(self) -> Tensor: ...
    @property
    def values(self) -> Tensor: ...
    def differences(self, purpose: CallPurpose) -> Differences: ...


class JacobianEstimate(NamedTuple):
    """J, with the relative accuracy of its columns: for each row, or for all."""

    jacobian: TallMatrices
    accuracy: Tensor | float


class Jacobians:
    """Takes the Jacobians of one function, and remembers what it has learnt about them.

    Attributes:
        autograd_ways: Autograd's ways to J that have not failed, cheapest first: "points",
            "columns" and "rows", as `Graph` has them. With none left, J comes from differences.
        supplied: The user's own J as a function of x, which stands in for autograd.
        missed_columns: The indices of the columns in which autograd, or the user's J, was found
            wrong.
        is_checked: Whether a check has shown that no other column is wrong.
        has_gaps: Whether some J has had entries that were not finite.
        count: The number of points at which a solver has asked for J. The solver keeps it.
    """

    def __init__(self) -> None:
        self.autograd_ways = ["columns", "rows"]
        self.supplied: Callable[[Tensor], Tensor] | None = None
        self.missed_columns: list[int] = []
        self.is_checked = False
        self.has_gaps = False
        self.count = 0
        self._last_way = ""
        self._memory: StepMemory | None = None  # until the first differences

    @property
    def trusts_autograd(self) -> bool:
        """Whether a backward pass can be used as it is, with nothing to add or replace."""
        return bool(self.autograd_ways) and not (
            self.missed_columns or self.has_gaps or self.supplied
        )

    def plan(self, m: int, n: int, may_be_pointwise: bool) -> None:
        """Choose autograd's ways for m values and n variables, unless it is already given up."""
        if not self.autograd_ways:
            return
        self.autograd_ways = []
        if m > n and may_be_pointwise:
            self.autograd_ways.append("points")
        if m > n:
            self.autograd_ways.append("columns")
        if m <= _MOST_ROWS_PER_COLUMN * n:
            self.autograd_ways.append("rows")

    def slopes(self, at: _Point, one_sided: bool = False) -> JacobianEstimate:
        """Return J, unchecked, and with any gaps that autograd leaves.

        With `one_sided`, differences with half of the digits will do for a single problem.
        """
        function = at.function
        jacobian = TallMatrices(self.supplied(at.x)) if self.supplied else None
        differentiate = partial(function.jacobian_by_autograd, at.x, at.rows, at.values)
        while jacobian is None and self.autograd_ways:
            if function.has_scales or len(self.autograd_ways) > 1:
                jacobian = derivative_or_none(differentiate)
            else:  # let it raise, since differences would take a call for each weight
                jacobian = differentiate()
            if jacobian is None:
                self._give_up_first_way(at)
        if jacobian is None:
            return self.by_differences(at, None, one_sided=one_sided)
        if jacobian.dtype != function.dtype:
            jacobian = TallMatrices(jacobian.matrix.to(function.dtype))
        if self.missed_columns:
            return self.by_differences(at, jacobian.matrix)
        return JacobianEstimate(jacobian, function.eps)

    def checked_matrix(self, at: _Point) -> Tensor:
        """Return J without gaps. The first is checked, and so is any with a column of zeros."""
        matrix = self.fill_gaps(at, self.slopes(at).jacobian.matrix)
        if not (self.autograd_ways and at.function.has_scales):
            return matrix
        # The columns of zeros are checked by themselves, since the others could drown them.
        is_zero = ~matrix.any(dim=1)
        groups = [is_zero] if bool(is_zero.any()) else []
        if not self.is_checked:
            groups.append(torch.ones_like(is_zero))
        self.is_checked = True
        around = at.differences(CallPurpose.PROBE)
        for group in groups:
            sizes = at.x.abs().where(at.x != 0, around.sizes) * group
            disagrees = around.disagrees_with(lambda v: batch_matvec(matrix, v.to(matrix)), sizes)
            if self.find_missed_columns(at, matrix, disagrees[:, None] & group, far=False):
                return self.by_differences(at, matrix).jacobian.matrix
        return matrix

    def fill_gaps(self, at: _Point, matrix: Tensor) -> Tensor:
        """Replace the entries of J that are not finite by differences, in place, and return it."""
        gaps = ~matrix.isfinite()
        wanted = gaps.any(dim=1) & at.values.isfinite().all(dim=1, keepdim=True)
        indices = wanted.any(dim=0).nonzero()[:, 0].tolist()
        if indices:
            self.has_gaps = True
            known_norms = wide_norms(matrix.masked_fill_(gaps, 0.0).mT)
            estimate = self._central(at, indices, wanted[:, indices], known_norms, far=False)
            matrix[:, :, indices] += estimate.slopes.mT * gaps[:, :, indices]
        return matrix

    def find_missed_columns(self, at: _Point, matrix: Tensor, doubted: Tensor, far: bool) -> bool:
        """Compare columns of J with differences, and note in `missed_columns` those that differ.

        Args:
            at: The point.
            matrix: J there.
            doubted: A mask of the columns to compare in each row, of shape (k, n).
            far: Whether to look far for the effect of a variable that shows none nearby.

        Returns:
            Whether any column differs, in any row.
        """
        indices = doubted.any(dim=0).nonzero()[:, 0].tolist()
        if not indices:
            return False
        around = at.differences(CallPurpose.PROBE)
        estimate = around.estimate(indices, doubted[:, indices], wide_norms(matrix.mT), far=far)
        columns = matrix.mT[:, indices]
        miss = wide_norms(estimate.slopes - columns)
        differs = miss > wide_norms(estimate.slopes) * (LEAST_MISS + 2 * estimate.worst_error)
        # A difference that no step has suited shows that there is a slope, but not its size.
        is_evidence = (estimate.step > 0) | ~columns.any(dim=2)
        is_missed = (differs & is_evidence).any(dim=0).tolist()
        wrong = {index for index, is_wrong in zip(indices, is_missed, strict=True) if is_wrong}
        if self.supplied and wrong and not self.missed_columns:
            warnings.warn(_WRONG_JACOBIAN.format(sorted(wrong)), RuntimeWarning, user_stacklevel())
        self.missed_columns = sorted(wrong.union(self.missed_columns))
        if len(indices) == matrix.shape[2]:
            # The check is complete if in some row every variable has shown an effect.
            self.is_checked |= bool(estimate.worst_error.isfinite().all(dim=1).any())
        return bool(wrong)

    def by_differences(
        self, at: _Point, matrix: Tensor | None, far: bool = False, one_sided: bool = False
    ) -> JacobianEstimate:
        """Return all of J by differences; or a given matrix, with its missed columns replaced."""
        eps = at.function.eps
        if matrix is not None:
            estimate = self._central(at, self.missed_columns, None, wide_norms(matrix.mT), far)
            matrix[:, :, self.missed_columns] = estimate.slopes.mT
        else:
            indices = list(range(at.x.shape[1]))
            memory = self._memory
            if one_sided and memory and memory.allows_one_sided(eps):
                columns = at.differences(CallPurpose.TRIAL).one_sided(indices, memory)
                if columns is not None:
                    return JacobianEstimate(TallMatrices(columns.mT), eps**0.5)
            estimate = self._central(at, indices, None, None, far)
            matrix = estimate.slopes.mT
        best = eps ** (2 / 3)
        accuracy = estimate.error.amax(dim=1) / _ERROR_OVERESTIMATE
        accuracy = accuracy.clamp(best, max(best, _WORST_ACCURACY))
        return JacobianEstimate(TallMatrices(matrix), accuracy)

    def of_graph(self, graph: Graph, way: str | None = None) -> TallMatrices:
        """Return J from a graph in this way, or else the first. Raise RuntimeError if it fails."""
        way = way or self.autograd_ways[0]
        if way == "points":
            return graph.by_points(isolate=self.has_gaps)
        matrix = graph.by_rows() if way == "rows" else graph.by_columns(check=way != self._last_way)
        self._last_way = way
        return TallMatrices(matrix)

    def try_every_way(self, graph: Graph) -> TallMatrices | None:
        """Return J from a graph in the first way that works, or None. No way is given up."""
        if not graph.values.requires_grad:
            return None
        for way in self.autograd_ways:
            jacobian = derivative_or_none(partial(self.of_graph, graph, way))
            if jacobian is not None:
                return jacobian
        return None

    def _give_up_first_way(self, at: _Point) -> None:
        """Drop the way of autograd that has just failed, or all of them if there is no graph."""
        if self.autograd_ways.pop(0) == "points":
            return
        # NumPy inside, say, leaves no graph and is meant to. A real fault is raised again.
        if not at.function.has_graph(at.x, at.rows):
            self.autograd_ways = []
        elif not self.autograd_ways:
            warnings.warn(_NO_JACOBIAN, RuntimeWarning, user_stacklevel())

    def _central(
        self,
        at: _Point,
        indices: list[int],
        wanted: Tensor | None,
        known_norms: Tensor | None,
        far: bool,
    ) -> DifferenceEstimate:
        """Return `Differences.estimate`, with each variable starting from its last good step."""
        memory = self._memory or StepMemory(at.function.x0)
        self._memory = memory
        steps = memory.central[at.rows]
        around = at.differences(CallPurpose.PROBE if far else CallPurpose.TRIAL)
        estimate = around.estimate(indices, wanted, known_norms, steps, far)
        steps[:, indices] = estimate.step.to(steps.dtype)
        memory.central[at.rows] = steps
        if memory.central.shape == (1, len(indices)):  # all the columns of a single problem
            memory.adapt_one_sided(at.x, estimate, torch.ones_like(steps, dtype=torch.bool))
        return estimate
