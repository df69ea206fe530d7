"""Give a solution x a gradient. Where F(x, θ) = 0 holds, dx = −(∂F/∂x)⁻¹ (∂F/∂θ) dθ.

F is evaluated again just beside the solution, and the gradient u of x becomes the gradient −w of
that F, where (∂F/∂x)ᵀw = u. Autograd takes it on to every tensor θ that F used, so none need be
listed. Start with `_attach_gradient`. The second half of the file, from `invert` on, solves that
adjoint system for each row, and notices when it has no trustworthy answer.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchqn.core.bounds import Box
from torchqn.core.device import FullPrecision, custom_nodes, send, widest_dtype, with_host_fallback
from torchqn.core.errors import CallPurpose, call_in_domain, derivative_or_none
from torchqn.core.result import BatchResult, Result, Status
from torchqn.core.rowwise import batch_matvec, batch_rmatvec, max_norm, pick, take
from torchqn.core.vectors import flatten, magnitudes, norm, random_signs
from torchqn.derivatives import Differences, GivenFunction, Graph, operator_of_graph
from torchqn.implicit.condition import (
    AvoidSingularities,
    Condition,
    check_hessian,
    choose_nudge,
    has_kink,
    is_short_of_minimum,
)
from torchqn.linalg import (
    KrylovSolution,
    Operator,
    equilibrating_scales,
    estimate_row_norms,
    is_uneven,
    solve_definite,
)

# Maps some rows of x and their indices to F, and for a minimum to the losses too.
_Equations: TypeAlias = Callable[[Tensor, Tensor], tuple[Tensor, Tensor | None]]
_Result = TypeVar("_Result", bound=Result | BatchResult)

# Hessians are formed up to so many variables, and so many entries in all rows together.
_MOST_DIRECT = 1000
_MOST_ENTRIES = 2**26
# A singular value below so many roundings of the largest is taken for zero.
_RANK_ROUNDINGS = 30
# The most by which the weakest curvature may change, as a share, over the step still to go.
_MOST_DRIFT = 0.1

_EQUILIBRATION_ROUNDS = 4  # of Ruiz's method
# A random right side has about 1/√n of its norm along a null vector, which no solution can remove.
# So a system is regular if the residual can be brought to this share of 1/√n.
_RANDOM_TOLERANCE = 0.01
# Without symmetry, the residual may miss that aim by this factor.
_RANDOM_SLACK = 10
# Newton's step and the weakest direction serve only the tests, so rough solves give them.
_STEP_TOLERANCE = 1e-3
_ROOT_STEP_TOLERANCE = 0.1

_MOST_ROWS_NAMED = 20  # in an error message
_NEEDS_TORCH = "differentiable=True needs a fun that torch operations compute from x."
_SINGULAR = (
    "Its Hessian or Jacobian is singular or curves down, or is too near that for its dtype and for "
    "how far it has converged. Leave tolerances out, remove what fun does not determine, centre "
    "the data, or use float64. If it was found without a matrix, method='newton' is surer."
)
_KINKED = "It lies at a kink, or short of the minimum. Smooth the loss, or leave tolerances out."


def through_minimum(
    function: GivenFunction, result: _Result, loss: Callable[[Tensor], Tensor], sign: int = 1
) -> _Result:
    """Return the result of a minimisation, with an x that autograd can go through.

    Args:
        function: What was minimised.
        result: The result of that run.
        loss: Maps the function's values to one loss for each row.
        sign: −1 if the result's gradient is minus that of this loss, as after `maximize`.
    """

    def gradient_and_losses(x: Tensor, rows: Tensor) -> tuple[Tensor, Tensor | None]:
        with AvoidSingularities():
            losses = loss(function(x, rows)).reshape(-1)
        (gradient,) = torch.autograd.grad(losses.sum(), x, create_graph=True)
        return gradient + 0 * x, losses  # the gradient of a linear loss would have no graph

    return _attach_gradient(gradient_and_losses, function, result, sign)


def through_root(function: GivenFunction, result: _Result, is_matrix_free: bool) -> _Result:
    """Return the result of a search for a root, with an x that autograd can go through."""

    def residuals(x: Tensor, rows: Tensor) -> tuple[Tensor, Tensor | None]:
        with AvoidSingularities():
            return function(x, rows), None

    return _attach_gradient(residuals, function, result, is_matrix_free=is_matrix_free)


def _attach_gradient(
    equations: _Equations,
    function: GivenFunction,
    result: _Result,
    sign: int = 1,
    is_matrix_free: bool = False,
) -> _Result:
    """Evaluate F beside the solution, and make the result's x a function of it in the graph."""
    if not torch.is_grad_enabled():
        return result
    if function.user and function.user.is_numpy:
        raise TypeError(_NEEDS_TORCH)
    x = flatten(result.x).view_as(function.x0)
    statuses = result.status if isinstance(result.status, tuple) else (result.status,)
    converged = [row for row, status in enumerate(statuses) if status.success]
    rows = send(converged, torch.int64, x.device)

    box = function.box
    if box is not None and result.grad is not None:
        free, tie = _split_by_bounds(function, box, x, sign * flatten(result.grad).view_as(x))
    else:
        free = torch.ones_like(x, dtype=torch.bool)
        tie = torch.zeros_like(x)

    # If no row has converged, F must still link x to θ, or autograd.grad would skip our error.
    evaluated = rows if converged else function.rows
    beside = x + choose_nudge(x) * free
    beside = (box.project(beside) if box else beside)[evaluated]
    free = free[evaluated]
    leaf = beside.clone().requires_grad_()
    f, losses = equations(leaf.where(free, beside) + tie[evaluated], evaluated)
    if not f.requires_grad:
        raise TypeError(_NEEDS_TORCH)

    prepared = None
    if converged:
        if losses is not None:
            f = f.where(free, 0.0)  # the gradient need not vanish on a bound
        condition = Condition(f, leaf, free, losses, nudge=beside - x[rows])
        endings = [statuses[row] for row in converged]
        prepared = _prepare_backward(condition, equations, function, endings, rows, is_matrix_free)
    solution = _Solution.apply(f, tie, x, statuses, rows, prepared)  # type: ignore[no-untyped-call]
    return replace(result, x=function.shaped_like_start(solution))


def _split_by_bounds(
    function: GivenFunction, box: Box, x: Tensor, gradient: Tensor
) -> tuple[Tensor, Tensor]:
    """Return a mask of the variables that no bound holds, and a tie for the others.

    The tie is all zeros, with a graph by which each such variable moves as its bound does.
    """
    free = torch.ones_like(x, dtype=torch.bool)
    tie = torch.zeros_like(x)
    sides = function.bounds if isinstance(function.bounds, tuple | list) else (None, None)
    at_lower = x <= box.inner_lower
    at_upper = x >= box.inner_upper
    at_lower &= ~(at_upper & (gradient < 0))  # the gradient tells which of two equal bounds holds
    for side, at_side in zip(sides, (at_lower, at_upper), strict=True):
        if isinstance(side, Tensor) and side.requires_grad:
            bound = side.to(x).expand(function.start.shape).reshape(x.shape)
            bound = bound.where(at_side & free, 0.0)
            tie = tie + (bound - bound.detach())
        free = free & ~at_side
    return free, tie


class _Prepared(NamedTuple):
    """All that the backward pass needs, for the rows that converged."""

    inverse: "Inverse"
    is_kinked: Tensor  # or short of the minimum
    dtype: torch.dtype  # of F


def _prepare_backward(
    condition: Condition,
    equations: _Equations,
    function: GivenFunction,
    statuses: Sequence[Status],
    rows: Tensor,
    is_matrix_free: bool,
) -> _Prepared:
    """Do all that calls the function again now, since by `backward` it may have become another."""
    box = take(function.box, rows)

    @function.precision.with_user_settings
    def gradient_at(x: Tensor, _wanted: Tensor | None = None) -> Tensor:
        with torch.enable_grad():
            call = partial(equations, x.detach().requires_grad_(), rows)
            outputs = call_in_domain(call, CallPurpose.PROBE, function.trial_errors)
        return torch.full_like(x, torch.nan) if outputs is None else outputs[0].detach()

    with torch.no_grad(), function.precision:
        if condition.losses is not None and custom_nodes(condition.losses):
            x = condition.x.detach()
            around = Differences(gradient_at, x, condition.f.detach(), condition.eps, box)
            check_hessian(condition, around)
        inverse = invert(condition, is_matrix_free)
        if condition.losses is None:
            return _Prepared(inverse, torch.zeros_like(inverse.singular), condition.f.dtype)
        step = pick(inverse.singular, torch.zeros_like(inverse.step), inverse.step)
        # Whoever has set a tolerance on the gradient has said how near is near enough.
        may_be_short = [status is not Status.GRADIENT_TOLERANCE for status in statuses]
        is_short = send(may_be_short, torch.bool, rows.device) & is_short_of_minimum(
            condition, step
        )
        is_kinked = is_short | has_kink(condition, step, gradient_at, box)
    return _Prepared(inverse, is_kinked, condition.f.dtype)


class _Solution(torch.autograd.Function):
    """Returns x. Its gradient u goes to F as −(∂F/∂x)⁻ᵀu, and to the bounds' tie as it is."""

    @staticmethod
    def forward(
        context: Any,
        f: Tensor,
        tie: Tensor,
        x: Tensor,
        statuses: Sequence[Status],
        rows: Tensor,
        prepared: _Prepared | None,
    ) -> Tensor:
        context.statuses = statuses
        context.rows = rows
        context.prepared = prepared
        return x.clone()

    @staticmethod
    def backward(context: Any, u: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "A solution has only a first derivative here. Call backward() or autograd.grad "
                "without create_graph=True."
            )
        rows = context.rows
        prepared = context.prepared
        # A row without a derivative is an error only if a gradient reaches it.
        is_reached = (u != 0).any(dim=1)
        unconverged = is_reached.index_fill(0, rows, False).nonzero()[:, 0].tolist()
        if unconverged:
            message = context.statuses[unconverged[0]].message
            raise _no_gradient(unconverged, len(u), f", which did not converge. {message}")
        if prepared is None:
            return None, None, None, None, None, None
        with FullPrecision(u.device):
            w, is_solved = prepared.inverse.adjoint(u[rows])
        is_singular = prepared.inverse.singular | ~is_solved
        for has_fault, cause in ((is_singular, _SINGULAR), (prepared.is_kinked, _KINKED)):
            faulty = rows[has_fault & is_reached[rows]].tolist()
            if faulty:
                raise _no_gradient(faulty, len(u), f". {cause}")
        w = w.where(is_reached[rows, None], 0.0).to(prepared.dtype)
        return -w, u, None, None, None, None


def _no_gradient(rows: list[int], batch: int, reason: str) -> RuntimeError:
    """Return the error for these rows of a batch. The reason begins with its own punctuation."""
    if batch == 1:
        return RuntimeError(f"There is no gradient through this solution{reason}")
    names = "rows " if len(rows) > 1 else "row "
    names += ", ".join(map(str, rows[:_MOST_ROWS_NAMED]))
    if len(rows) > _MOST_ROWS_NAMED:
        names += f" and {len(rows) - _MOST_ROWS_NAMED} more"
    return RuntimeError(
        f"There is no gradient through {names}{reason} Or leave such rows out of the loss."
    )


class Inverse(NamedTuple):
    """The inverse of ∂F/∂x in each row, and what shows whether it can be trusted.

    Attributes:
        adjoint: Maps u to the w of (∂F/∂x)ᵀw = u, and to a mask of the rows that it has solved.
        step: (∂F/∂x)⁻¹F, which is minus the Newton step that is still to go.
        weakest_right: Roughly the direction in x that changes F least.
        weakest_left: The weights on F in which that change shows.
        singular: A mask of the rows that have no trustworthy inverse.
    """

    adjoint: Callable[[Tensor], tuple[Tensor, Tensor]]
    step: Tensor
    weakest_right: Tensor
    weakest_left: Tensor
    singular: Tensor


def invert(condition: Condition, is_matrix_free: bool = False) -> Inverse:
    """Return the inverse of ∂F/∂x: from the whole matrix where that is affordable, or products."""
    batch, n = condition.x.shape
    f = condition.f.detach().to(widest_dtype(condition.x.device))
    is_root = condition.losses is None
    if is_matrix_free:
        inverse = _invert_jacobian_by_products(condition, f)
    elif is_root or (n <= _MOST_DIRECT and batch * n * n <= _MOST_ENTRIES):
        inverse = _invert_by_svd(condition, f)
    else:
        inverse = _invert_hessian_by_products(condition, f)
    step = inverse.step
    singular = inverse.singular | _curvature_drifts(
        condition, inverse.weakest_left, inverse.weakest_right, step
    )
    singular |= _curvature_drifts(condition, f if is_root else step, step, step)
    return inverse._replace(singular=singular)


def _curvature_drifts(condition: Condition, left: Tensor, right: Tensor, step: Tensor) -> Tensor:
    """Return the rows in which leftᵀ(∂F/∂x)right is owed to not quite having arrived, as for x⁴.

    Such a Hessian looks regular, but would be another one at the solution itself. Its own
    derivative, along the step that is still to go and along the nudge, shows that.
    """
    left = (left / max_norm(left)[:, None]).nan_to_num(0.0)
    right = (right / max_norm(right)[:, None]).nan_to_num(0.0)

    def curvature_and_gradient() -> tuple[Tensor, Tensor]:
        product = Graph(condition.graph.pull_back(left, graph=True), [condition.x])
        return vecdot(product.values, right), product.pull_back(right)

    derivatives = derivative_or_none(curvature_and_gradient)
    if derivatives is None:  # the curvature is constant, or torch lacks its derivative
        return torch.zeros_like(condition.free[:, 0])
    curvature, gradient = derivatives
    changes = torch.stack([vecdot(gradient, move.to(step)) for move in (step, condition.nudge)])
    drifts: Tensor = changes.abs().amax(dim=0) > _MOST_DRIFT * curvature.abs()
    return drifts


def _invert_by_svd(condition: Condition, f: Tensor) -> Inverse:
    """Invert the whole matrix, which is equilibrated so that no units decide its rank."""
    matrix = condition.graph.by_rows().to(f.dtype)
    _, m, n = matrix.shape
    if condition.losses is None:
        column_scales = _reciprocal(matrix.abs().amax(dim=1))
        row_scales = _reciprocal((matrix * column_scales[:, None]).abs().amax(dim=2))
        if m != n:  # weights on the equations would change a least-squares answer
            row_scales = torch.ones_like(row_scales)
    else:
        matrix = matrix + (~condition.free).to(matrix).diag_embed()
        column_scales = _reciprocal(matrix.diagonal(dim1=1, dim2=2).abs()).sqrt()
        row_scales = column_scales
    matrix = matrix * row_scales[:, :, None] * column_scales[:, None]
    is_finite = matrix.isfinite().all(dim=2).all(dim=1)
    matrix = matrix.nan_to_num(0.0, 0.0, 0.0)

    left, sigma, right = with_host_fallback(
        torch.linalg.svd, matrix, full_matrices=False
    )  # U, Σ and Vᵀ
    inverse = (
        column_scales[:, :, None] * (right.mT / sigma[:, None]) @ (left.mT * row_scales[:, None])
    )
    has_full_rank = sigma[:, -1] > _RANK_ROUNDINGS * condition.eps * sigma[:, 0]
    singular = ~is_finite | (m < n) | ~has_full_rank
    if condition.losses is not None:
        # The two singular vectors of a negative eigenvalue are opposite.
        singular |= (vecdot(left.mT, right) < -0.5).any(dim=1)

    def adjoint(u: Tensor) -> tuple[Tensor, Tensor]:
        return batch_rmatvec(u.to(f) * condition.free, inverse), ~singular

    return Inverse(
        adjoint,
        step=batch_matvec(inverse, f),
        weakest_right=column_scales * right[:, -1],
        weakest_left=row_scales * left[:, :, -1],
        singular=singular,
    )


def _reciprocal(sizes: Tensor) -> Tensor:
    return sizes.reciprocal().where(sizes > 0, 1.0)


def _invert_hessian_by_products(condition: Condition, f: Tensor) -> Inverse:
    """Invert large Hessians by conjugate gradients.

    It first solves for a random right side, which shows a singular Hessian even where u would not.
    The solution of that is dominated by the weakest direction.
    """
    eps = condition.eps
    scales = condition.free.to(f)
    ones = torch.ones_like(f[0])

    def times(z: Tensor) -> Tensor:
        return scales * condition.graph.pull_back(scales * z)

    # Ruiz's equilibration, with the norms of the Hessian's rows estimated from a few products.
    for _ in range(_EQUILIBRATION_ROUNDS):
        scales = (
            scales * _reciprocal(estimate_row_norms(lambda v: times(v.expand_as(f)), ones)).sqrt()
        )
    solve = partial(solve_definite, times, eps=eps)
    tolerance = _RANDOM_TOLERANCE / f.shape[1] ** 0.5
    weakest, is_regular = solve(random_signs(ones) * condition.free, tolerance)
    step, _ = solve(scales * f * is_regular[:, None], _STEP_TOLERANCE)

    def adjoint(u: Tensor) -> tuple[Tensor, Tensor]:
        # Solved to the last digit, since a stiff variable's part of u is tiny in these units.
        w, is_solved = solve(scales * u.to(f) * is_regular[:, None], eps)
        return scales * w, is_solved

    weakest = scales * weakest
    return Inverse(adjoint, scales * step, weakest, weakest, ~is_regular)


def _invert_jacobian_by_products(
    condition: Condition, f: Tensor, scales_from_x: bool = False
) -> Inverse:
    """Invert the Jacobian of one root by a Krylov method.

    As for a Hessian, a random right side tests the rank. If that is not solved, it tries once more
    with `scales_from_x`, which takes the sizes of the variables for their units.
    """
    x = condition.x.detach()[0]
    eps = condition.eps
    m = f.shape[1]
    operator, row_scales, column_scales = _equilibrated_jacobian(condition, f, scales_from_x)

    def solve_transposed(u: Tensor, tolerance: float) -> KrylovSolution:
        if m == len(x):
            return operator.transposed().solve(u, tolerance)
        assert operator.pull_back is not None
        solution = Operator(operator.pull_back, operator.times, m).solve(u, tolerance**0.5)
        residual = norm(operator.pull_back(solution.z) - u) / norm(u)
        return solution._replace(left=float(residual))

    tolerance = _RANDOM_TOLERANCE / len(x) ** 0.5
    weakest_left, residual = solve_transposed(random_signs(x), tolerance)
    is_singular = not residual <= _RANDOM_SLACK * tolerance
    if is_singular and not scales_from_x:
        return _invert_jacobian_by_products(condition, f, scales_from_x=True)
    weakest_right = operator.solve(weakest_left.to(x), _ROOT_STEP_TOLERANCE).z
    step = operator.solve((row_scales * f[0]).to(x), _ROOT_STEP_TOLERANCE).z
    singular = torch.full_like(condition.free[:, 0], is_singular)

    def adjoint(u: Tensor) -> tuple[Tensor, Tensor]:
        # It aims at two thirds of the digits, and accepts one third.
        w, residual = solve_transposed(column_scales * u[0].to(x), eps ** (2 / 3))
        w = w.where(u.isfinite().all(), torch.nan)  # as a matrix would pass it on
        return (row_scales * w)[None], torch.full_like(singular, not residual > eps ** (1 / 3))

    return Inverse(
        adjoint,
        step=(column_scales * step)[None].to(f),
        weakest_right=(column_scales * weakest_right)[None].to(f),
        weakest_left=(row_scales * weakest_left)[None].to(f),
        singular=singular,
    )


def _equilibrated_jacobian(
    condition: Condition, f: Tensor, scales_from_x: bool
) -> tuple[Operator, Tensor, Tensor]:
    """Return the products with RJC for one root, and the diagonals of the scales R and C."""
    graph = condition.graph
    x = condition.x.detach()[0]
    operator = derivative_or_none(partial(operator_of_graph, graph, x))
    row_ones = f.new_ones(f.shape[1]).to(x)
    column_ones = torch.ones_like(x)
    if operator is None:  # autograd has no Jv, but the adjoint system needs only Jᵀu
        operator = Operator(torch.zeros_like, lambda u: graph.pull_back(u[None])[0], len(x))
    elif f.shape[1] == len(x) and operator.pull_back:
        sizes = magnitudes(x, x.abs().max(), condition.eps**3) if scales_from_x else column_ones
        rows = equilibrating_scales(estimate_row_norms(operator.times, sizes))
        columns = (
            sizes
            if scales_from_x
            else equilibrating_scales(estimate_row_norms(operator.transposed().times, rows))
        )
        # Scales that are nearly even would only cost the operator its symmetry.
        if scales_from_x or is_uneven(rows) or is_uneven(columns):
            return operator.weighted(rows).scaled(columns), rows, columns
    return operator, row_ones, column_ones
