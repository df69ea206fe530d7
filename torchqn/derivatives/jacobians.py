"""A function's Jacobian at one point, as products: by autograd, or else by differences.

How a function's Jacobian is taken: by autograd where it can be, and by differences elsewhere.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from torch import Tensor

from torchqn.core.checks import level_of_caller
from torchqn.core.device import coarsest_eps
from torchqn.core.errors import CallPurpose, derivative_or_none
from torchqn.core.rowwise import dots
from torchqn.core.vectors import asymmetric_direction, norm, random_signs, wide_norms
from torchqn.derivatives.autograd import Graph
from torchqn.derivatives.differences import LEAST_MISS, AdaptedSteps, DifferenceEstimate
from torchqn.linalg import Operator, TallMatrices

if TYPE_CHECKING:
    from torchqn.derivatives.function import Function


_MOST_ROWS_A_COLUMN = 100  # beyond it, differences beat a backward pass for each value
_NO_JACOBIAN = (
    "Autograd could not give the Jacobian, so it is taken by differences, which are slower and "
    "have two thirds of the digits. fun needs a backward pass that can be repeated and "
    "differentiated: pass it without torch.compile, and write custom ones in torch operations."
)
_WRONG_JACOBIAN = (
    "jac disagrees with differences of the function in the columns {}, so differences are used "
    "for those. Check its formulas and their order."
)


class EvaluatedRows(NamedTuple):
    """Some rows of a function's variables, with their indices and their values."""

    function: "Function"
    x: Tensor
    rows: Tensor
    values: Tensor


class JacobianEstimate(NamedTuple):
    jacobian: TallMatrices
    accuracy: Tensor | float  # of its columns, for each row or for all


class Jacobians:
    """What has been learnt of one function's derivatives."""

    def __init__(self) -> None:
        self.ways = ["columns", "rows"]  # of autograd, that have not failed
        self.supplied: Callable[[Tensor], Tensor] | None = None  # J at x, which stands in for those
        self.missed: list[int] = []  # the columns that it lacks, as after `float` or `math.exp`
        self.is_checked = False  # and that it lacks no others
        self.count = 0  # of the points at which a method has asked for J
        self._last_way, self.has_gaps = "", False
        self._steps: Tensor | None = None  # of the last differences
        self.is_one_sided = False  # whether half of the digits will do, for one problem
        self._suited: AdaptedSteps | None = None  # by the last central differences of all columns

    def plan(self, m: int, n: int, may_be_pointwise: bool) -> None:
        """Order the ways by their cost."""
        ways = {
            "points": m > n and may_be_pointwise,
            "columns": m > n,
            "rows": m <= _MOST_ROWS_A_COLUMN * n,
        }
        self.ways = [way for way, pays in ways.items() if pays and self.ways]

    @property
    def trusts_autograd(self) -> bool:
        return bool(self.ways) and not (self.missed or self.has_gaps or self.supplied)

    def slopes(self, at: EvaluatedRows) -> JacobianEstimate:
        """J, with any gaps that autograd leaves."""
        found = self._by_autograd(at)
        if found is None or self.missed:
            return self.by_differences(at, found and found.matrix)
        return JacobianEstimate(found, at.function.eps)

    def whole(self, at: EvaluatedRows) -> Tensor:
        """J, with no gaps. The first is checked, as is one that has a column of zeros."""
        matrix = self.fill_gaps(at, self.slopes(at).jacobian.matrix)
        if not (self.ways and at.function.has_scales):
            return matrix
        silent = ~matrix.any(dim=1)
        groups = [silent] * bool(silent.any()) + [silent | True] * (not self.is_checked)
        self.is_checked, around = True, at.function.differences(*at[1:], CallPurpose.PROBE)
        for group in groups:  # the others could drown those without any slope
            v = at.x.abs().where(at.x != 0, around.sizes) * asymmetric_direction(at.x) * group
            doubted = around.contradict(lambda v: dots(matrix, v.to(matrix)), v)[:, None] & group
            if self.finds_missed(at, matrix, doubted, far=False):
                return self.by_differences(at, matrix).jacobian.matrix
        return matrix

    def fill_gaps(self, at: EvaluatedRows, matrix: Tensor) -> Tensor:
        """Take differences for the entries that are not finite, as from 0 · ∞ in a far tail."""
        gaps = ~matrix.isfinite()
        which = gaps.any(dim=1) & at.values.isfinite().all(dim=1, keepdim=True)
        if indices := which.any(dim=0).nonzero()[:, 0].tolist():
            self.has_gaps, known = True, wide_norms(matrix.masked_fill_(gaps, 0.0).mT)
            found = self._estimate(at, indices, which[:, indices], known, far=False)
            matrix[:, :, indices] += found.slopes.mT * gaps[:, :, indices]
        return matrix

    def finds_missed(self, at: EvaluatedRows, matrix: Tensor, doubted: Tensor, far: bool) -> bool:
        """Whether one of these columns, of some row, differs clearly from its own difference."""
        if not (indices := doubted.any(dim=0).nonzero()[:, 0].tolist()):
            return False
        around = at.function.differences(*at[1:], CallPurpose.PROBE)
        found = around.estimate(indices, doubted[:, indices], wide_norms(matrix.mT), far=far)
        columns = matrix.mT[:, indices]
        miss = wide_norms(found.slopes - columns)
        differs = miss > wide_norms(found.slopes) * (LEAST_MISS + 2 * found.doubt)
        # A difference that no step has suited shows that there is a slope, but not its size.
        is_evidence = (found.step > 0) | ~columns.any(dim=2)
        is_missed = (differs & is_evidence).any(dim=0)
        new = {index for index, lost in zip(indices, is_missed.tolist(), strict=True) if lost}
        if self.supplied and new and not self.missed:
            warnings.warn(_WRONG_JACOBIAN.format(sorted(new)), RuntimeWarning, level_of_caller())
        self.missed = sorted(new.union(self.missed))
        if len(indices) == matrix.shape[2]:
            self.is_checked |= bool(found.doubt.isfinite().all(dim=1).any())
        return bool(new)

    def by_differences(
        self, at: EvaluatedRows, matrix: Tensor | None, far: bool = False
    ) -> JacobianEstimate:
        """All of J; or the matrix, with the columns that autograd misses."""
        indices = list(range(at.x.shape[1])) if matrix is None else self.missed
        suited = self._suited if self.is_one_sided and matrix is None and not far else None
        if suited is not None and not suited.is_rough(at.function.eps):
            columns = at.function.differences(*at[1:]).one_sided(indices, suited)
            if bool(columns.isfinite().all()):
                return JacobianEstimate(TallMatrices(columns.mT), at.function.eps**0.5)
        found = self._estimate(
            at, indices, None, None if matrix is None else wide_norms(matrix.mT), far
        )
        if matrix is None and len(at.function.rows) == 1:
            self._suited = AdaptedSteps(at.x.clone(), found.step, found.error)
        if matrix is not None:
            matrix[:, :, indices] = found.slopes.mT
        # The estimate is generous, and a column without a digit says nothing of the others.
        least = at.function.eps ** (2 / 3)
        accuracy = (found.error.amax(dim=1) / 8).clamp(least, max(least, 1e-3))
        return JacobianEstimate(
            TallMatrices(found.slopes.mT if matrix is None else matrix), accuracy
        )

    def any_way(self, graph: Graph) -> TallMatrices | None:
        """By the first that works, with no other given up."""
        ways = self.ways if graph.values.requires_grad else []
        found = (derivative_or_none(partial(self.of_graph, graph, way)) for way in ways)
        return next(filter(None, found), None)

    def of_graph(self, graph: Graph, way: str | None = None) -> TallMatrices:
        way = way or self.ways[0]
        if way == "points":
            return graph.by_points(isolate=self.has_gaps)
        matrix = graph.by_rows() if way == "rows" else graph.by_columns(check=way != self._last_way)
        self._last_way = way
        return TallMatrices(matrix)

    def _estimate(
        self,
        at: EvaluatedRows,
        indices: list[int],
        which: Tensor | None,
        known: Tensor | None,
        far: bool,
    ) -> DifferenceEstimate:
        """Each variable starts from the step that suited it last."""
        function, x, rows, values = at
        if self._steps is None:
            self._steps = function.x0.new_zeros(function.x0.shape)
        steps = self._steps[rows]
        around = function.differences(
            x, rows, values, CallPurpose.PROBE if far else CallPurpose.TRIAL
        )
        found = around.estimate(indices, which, known, steps, far)
        steps[:, indices] = found.step.to(steps.dtype)
        self._steps[rows] = steps
        return found

    def _by_autograd(self, at: EvaluatedRows) -> TallMatrices | None:
        if self.supplied:
            return TallMatrices(self.supplied(at.x).to(at.function.dtype))
        function, differentiate = at.function, partial(at.function.by_autograd, *at[1:])
        while self.ways:
            if not function.has_scales and len(self.ways) == 1:
                return differentiate()  # differences would take a call for every weight
            if (found := derivative_or_none(differentiate)) is not None:
                return found
            if self.ways.pop(0) == "points":
                continue
            # NumPy inside, say, leaves no graph and is meant to. A real fault is raised again.
            if not function.has_graph(at.x, at.rows):
                self.ways = []
            elif not self.ways:
                warnings.warn(_NO_JACOBIAN, RuntimeWarning, level_of_caller())
        return None


def operator_of(graph: Graph, like: Tensor) -> Operator:
    """For one row, shaped `like` this. Raises RuntimeError if autograd cannot give Jv."""
    transposed = graph.transposed()
    operator = Operator(
        lambda v: transposed.pull_back(v[None])[0], lambda u: graph.pull_back(u[None])[0], len(like)
    )
    v, u = random_signs(like), transposed.inputs[0].detach()[0]
    jv, pulled = operator.times(v), transposed.values.detach()[0].to(v)
    eps = coarsest_eps(like, u)
    # A backward formula that is computed outside autograd only drops out.
    error, size = (u.to(jv) @ jv - pulled @ v).abs(), norm(jv) + norm(pulled)
    if not bool(error <= eps ** (1 / 3) * size):
        raise RuntimeError("A backward formula is not differentiable.")
    pull_back = operator.pull_back
    if pull_back and len(jv) == len(v) and bool(norm(pull_back(v) - jv) <= 16 * eps * norm(jv)):
        return Operator(pull_back, pull_back, len(v), is_symmetric=True)  # which is the cheaper one
    return operator


def products_at(at: EvaluatedRows) -> Operator:
    """By differences there is no Jᵀu."""
    function, x, rows, values = at
    jacobians, around = function.jacobians, function.differences(x, rows, values, CallPurpose.PROBE)
    if jacobians.ways:
        function.count(rows)
        graph = function.traced(x, rows)
        found = derivative_or_none(partial(operator_of, graph, x[0].to(values.dtype)))
        if found is not None and not jacobians.is_checked:
            times, v = found.times, around.sizes * random_signs(x[0])
            if bool(around.contradict(lambda v: times(v[0].to(values))[None], v)):
                jacobians.ways, found = [], None
            jacobians.is_checked = True
        if found is not None:
            return found

    def difference(v: Tensor) -> Tensor:
        return around.push_forward(v[None])[0]

    if values.shape != x.shape:
        return Operator(difference, None, x.shape[1])
    u, v = random_signs(x[0], 1), random_signs(x[0], 2)
    jv = difference(v)
    is_symmetric = (u @ jv - v @ difference(u)).abs() <= function.eps**0.5 * norm(jv)
    return Operator(difference, None, len(v), bool(is_symmetric))
