"""Where F(x, θ) = 0 holds, dx = −(∂F/∂x)⁻¹ (∂F/∂θ) dθ.

F is evaluated again beside the solution, and the gradient u of x becomes the gradient
−(∂F/∂x)⁻ᵀu of that F. Autograd takes it on to every tensor that F used, so none need be listed.

Solving (∂F/∂x)ᵀw = u for each row, and noticing when that has no trustworthy answer.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchqn.core.bounds import Box
from torchqn.core.device import FullPrecision, anywhere, custom_nodes, send, widest_dtype
from torchqn.core.errors import CallPurpose, attempt, derivative_or_none
from torchqn.core.result import BatchResult, Result, Status
from torchqn.core.rowwise import dots, largest, mix, pick, take
from torchqn.core.vectors import flatten, magnitudes, norm, random_signs
from torchqn.derivatives import Differences, GivenFunction, Graph, operator_of
from torchqn.implicit.condition import (
    Condition,
    Regular,
    check_curvature,
    choose_nudge,
    has_kink,
    is_short,
)
from torchqn.linalg import KrylovSolution, Operator, evening, is_uneven, norms_by, solve_definite

_MOST_DIRECT, _MOST_NUMBERS = 1000, 2**26  # variables, and entries of all the rows' Hessians
_ROUNDS = 4
_MOST_DRIFT = 0.1  # of the weakest curvature, over the Newton step that is still to go


class Inverse(NamedTuple):
    """Of ∂F/∂x."""

    adjoint: Callable[[Tensor], tuple[Tensor, Tensor]]  # from u: w, and the rows that it solves
    step: Tensor  # Newton's, which is still to go, with the sign of F
    weakest: Tensor  # roughly the direction in x that changes F least
    seen_in: Tensor  # and the weights on F that show that change
    singular: Tensor


def invert(condition: Condition, is_matrix_free: bool = False) -> Inverse:
    (batch, n), f = condition.x.shape, condition.f.detach().to(widest_dtype(condition.x.device))
    direct = condition.losses is None or (n <= _MOST_DIRECT and batch * n * n <= _MOST_NUMBERS)
    way = _by_operator if is_matrix_free else _by_matrix if direct else _by_products
    found = way(condition, f)
    singular = found.singular | _drifts(condition, found.seen_in, found.weakest, found.step)
    seen_in = f if condition.losses is None else found.step
    singular |= _drifts(condition, seen_in, found.step, found.step)
    return found._replace(singular=singular)


def _drifts(condition: Condition, seen_in: Tensor, along: Tensor, step: Tensor) -> Tensor:
    """Whether a curvature is owed to not quite having arrived, as for x⁴.

    Such a Hessian looks regular, but would be another one at the solution itself.
    """
    seen_in, along = ((v / largest(v)[:, None]).nan_to_num(0.0) for v in (seen_in, along))

    def differentiate() -> tuple[Tensor, Tensor]:
        product = Graph(condition.graph.pull_back(seen_in, graph=True), [condition.x])
        return vecdot(product.values, along), product.pull_back(along)

    if (found := derivative_or_none(differentiate)) is None:  # it is constant, or torch lacks it
        return torch.zeros_like(condition.free[:, 0])
    curvature, slope = found
    change = torch.stack([vecdot(slope, v.to(step)) for v in (step, condition.nudge)])
    drifts: Tensor = change.abs().amax(dim=0) > _MOST_DRIFT * curvature.abs()
    return drifts


def _by_matrix(condition: Condition, f: Tensor) -> Inverse:
    matrix = condition.graph.by_rows().to(f.dtype)
    _, k, n = matrix.shape
    # Equilibrated, so that the units of the variables and the equations do not decide the rank.
    if condition.losses is None:
        right = _reciprocal(matrix.abs().amax(dim=1))
        left = _reciprocal((matrix * right[:, None]).abs().amax(dim=2))
        if k != n:  # weights would change a least-squares answer
            left = torch.ones_like(left)
    else:
        matrix = matrix + (~condition.free).to(matrix).diag_embed()
        left = right = _reciprocal(matrix.diagonal(dim1=1, dim2=2).abs()).sqrt()
    matrix = matrix * left[:, :, None] * right[:, None]
    broken = ~matrix.isfinite().all(dim=2).all(dim=1)
    matrix = matrix.nan_to_num(0.0, 0.0, 0.0)
    outer, sigma, inner = anywhere(torch.linalg.svd, matrix, full_matrices=False)
    inverse = right[:, :, None] * (inner.mT / sigma[:, None]) @ (outer.mT * left[:, None])
    singular = broken | (k < n) | ~(sigma[:, -1] > 30 * condition.eps * sigma[:, 0])
    if condition.losses is not None:
        singular |= (vecdot(outer.mT, inner) < -0.5).any(dim=1)  # a negative eigenvalue

    def adjoint(u: Tensor) -> tuple[Tensor, Tensor]:
        return mix(u.to(f) * condition.free, inverse), ~singular

    return Inverse(
        adjoint, dots(inverse, f), right * inner[:, -1], left * outer[:, :, -1], singular
    )


def _reciprocal(sizes: Tensor) -> Tensor:
    return sizes.reciprocal().where(sizes > 0, 1.0)


def _by_products(condition: Condition, f: Tensor) -> Inverse:
    """A random right side shows a singular Hessian even where u does not."""
    eps, units, ones = condition.eps, condition.free.to(f), torch.ones_like(f[0])

    def times(z: Tensor) -> Tensor:
        return units * condition.graph.pull_back(units * z)

    for _ in range(_ROUNDS):  # Ruiz's equilibration, with the rows' norms from a few products
        units = units * _reciprocal(norms_by(lambda v: times(v.expand_as(f)), ones)).sqrt()
    solve = partial(solve_definite, times, eps=eps)
    weakest, regular = solve(random_signs(ones) * condition.free, 0.01 / f.shape[1] ** 0.5)
    step, _ = solve(units * f * regular[:, None], 1e-3)

    def adjoint(u: Tensor) -> tuple[Tensor, Tensor]:
        # To the last digit, since a stiff variable's part of u is tiny in these units.
        weights, solved = solve(units * u.to(f) * regular[:, None], eps)
        return units * weights, solved

    return Inverse(adjoint, units * step, units * weakest, units * weakest, ~regular)


def _by_operator(condition: Condition, f: Tensor, by_size: bool = False) -> Inverse:
    """For one root. Its random right side serves as that of `_by_products` does.

    If that is not solved, it tries again with the sizes of x for its units.
    """
    graph, x, eps = condition.graph, condition.x.detach()[0], condition.eps
    known = derivative_or_none(partial(operator_of, graph, x))
    operator = known or Operator(torch.zeros_like, lambda u: graph.pull_back(u[None])[0], len(x))
    left_scales, scales = f.new_ones(f.shape[1]).to(x), torch.ones_like(x)
    if known and f.shape[1] == len(x) and operator.pull_back:
        # Equilibrated as a matrix would be, unless that only costs its symmetry.
        sizes = magnitudes(x, x.abs().max(), eps**3) if by_size else scales
        rows = evening(norms_by(operator.times, sizes))
        columns = sizes if by_size else evening(norms_by(operator.transposed().times, rows))
        if by_size or is_uneven(rows) or is_uneven(columns):
            operator, left_scales, scales = operator.weighted(rows).scaled(columns), rows, columns

    def solve_transposed(u: Tensor, tolerance: float) -> KrylovSolution:
        if f.shape[1] == len(x):
            return operator.transposed().solve(u, tolerance)
        assert operator.pull_back is not None
        found = Operator(operator.pull_back, operator.times, f.shape[1]).solve(u, tolerance**0.5)
        return found._replace(left=float(norm(operator.pull_back(found.z) - u) / norm(u)))

    tolerance = 0.01 / len(x) ** 0.5
    seen_in, left = solve_transposed(random_signs(x), tolerance)
    if (is_singular := not left <= 10 * tolerance) and not by_size:
        return _by_operator(condition, f, by_size=True)
    weakest, step = (operator.solve(right.to(x), 0.1).z for right in (seen_in, left_scales * f[0]))
    weakest, step, seen_in = scales * weakest, scales * step, left_scales * seen_in

    def adjoint(u: Tensor) -> tuple[Tensor, Tensor]:
        weights, left = solve_transposed(scales * u[0].to(x), eps ** (2 / 3))
        weights = weights.where(u.isfinite().all(), torch.nan)  # as a matrix would pass it on
        return (left_scales * weights)[None], torch.full_like(singular, not left > eps ** (1 / 3))

    singular = torch.full_like(condition.free[:, 0], is_singular)
    return Inverse(adjoint, step[None].to(f), weakest[None].to(f), seen_in[None].to(f), singular)


# From some rows and their indices: F, and for a minimum the losses.
_Vanishing: TypeAlias = Callable[[Tensor, Tensor], tuple[Tensor, Tensor | None]]
_Result = TypeVar("_Result", bound=Result | BatchResult)


def through_minimum(
    function: GivenFunction, result: _Result, loss: Callable[[Tensor], Tensor], sign: int = 1
) -> _Result:
    """The result with a gradient for x. `loss` maps the function's values to one for each row.

    `sign` is that of the result's gradient in the gradient of that loss.
    """

    def slopes(x: Tensor, rows: Tensor) -> tuple[Tensor, Tensor | None]:
        with Regular():
            values = loss(function(x, rows)).reshape(-1)
        (gradient,) = torch.autograd.grad(values.sum(), x, create_graph=True)
        return gradient + 0 * x, values  # that of a linear loss would have no graph

    return _attach(slopes, function, result, sign)


def through_root(function: GivenFunction, result: _Result, is_matrix_free: bool) -> _Result:
    def residuals(x: Tensor, rows: Tensor) -> tuple[Tensor, Tensor | None]:
        with Regular():
            return function(x, rows), None

    return _attach(residuals, function, result, 1, is_matrix_free)


class _Backward(NamedTuple):
    """For the rows that converged."""

    inverse: Inverse
    kinked: Tensor
    dtype: torch.dtype  # of F


def _attach(
    vanishing: _Vanishing,
    function: GivenFunction,
    result: _Result,
    sign: int,
    is_matrix_free: bool = False,
) -> _Result:
    if not torch.is_grad_enabled():
        return result
    if function.user and function.user.is_numpy:
        raise TypeError(_NEEDS_TORCH)
    x, box = flatten(result.x).view_as(function.x0), function.box
    status = result.status if isinstance(result.status, tuple) else (result.status,)
    good = [row for row, each in enumerate(status) if each.success]
    rows = send(good, torch.int64, x.device)
    free, held = torch.ones_like(x, dtype=torch.bool), torch.zeros_like(x)
    if box is not None and result.grad is not None:
        free, held = _bound_part(function, box, x, sign * flatten(result.grad).view_as(x))
    beside = x + choose_nudge(x) * free
    # With no good row, F still ties x to the tensors, or autograd.grad would skip the error.
    asked = rows if good else function.rows
    beside, free = (box.project(beside) if box else beside)[asked], free[asked]
    leaf = beside.clone().requires_grad_()
    f, losses = vanishing(leaf.where(free, beside) + held[asked], asked)
    if not f.requires_grad:
        raise TypeError(_NEEDS_TORCH)
    backward = None
    if good:
        f = f if losses is None else f.where(free, 0.0)
        condition = Condition(f, leaf, free, losses, beside - x[rows])
        ended = [status[row] for row in good]
        backward = _prepare(condition, vanishing, function, ended, rows, is_matrix_free)
    attached = _Implicit.apply(f, held, x, status, rows, backward)  # type: ignore[no-untyped-call]
    return replace(result, x=function.as_given(attached))


def _prepare(
    condition: Condition,
    vanishing: _Vanishing,
    function: GivenFunction,
    status: Sequence[Status],
    rows: Tensor,
    is_matrix_free: bool,
) -> _Backward:
    """All that calls the function again, since by `backward` it may have become another."""
    box = take(function.box, rows)

    @function.precision.outside
    def slopes(x: Tensor, _which: Tensor | None = None) -> Tensor:
        with torch.enable_grad():
            call = partial(vanishing, x.detach().requires_grad_(), rows)
            found = attempt(call, CallPurpose.PROBE, function.trial_errors)
        return torch.full_like(x, torch.nan) if found is None else found[0].detach()

    with torch.no_grad(), function.precision:
        if condition.losses is not None and custom_nodes(condition.losses):
            at = condition.x.detach(), condition.f.detach()
            check_curvature(condition, Differences(slopes, *at, condition.eps, box))
        inverse = invert(condition, is_matrix_free)
        kinked = torch.zeros_like(inverse.singular)
        if condition.losses is not None:
            step = pick(inverse.singular, torch.zeros_like(inverse.step), inverse.step)
            # Whoever set a tolerance on the gradient has said how near is near enough.
            unproven = [each is not Status.GRADIENT_TOLERANCE for each in status]
            kinked = send(unproven, torch.bool, rows.device) & is_short(condition, step)
            kinked |= has_kink(condition, step, slopes, box)
    return _Backward(inverse, kinked, condition.f.dtype)


def _bound_part(function: GivenFunction, box: Box, x: Tensor, g: Tensor) -> tuple[Tensor, Tensor]:
    """The variables that no bound holds; and zeros that move with the bounds of the others."""
    free, held = torch.ones_like(x, dtype=torch.bool), torch.zeros_like(x)
    sides = function.bounds if isinstance(function.bounds, tuple | list) else (None, None)
    low, high = x <= box.inner_lower, x >= box.inner_upper
    low &= ~(high & (g < 0))  # the gradient tells which of two equal bounds holds
    for side, on_it in zip(sides, (low, high), strict=True):
        if isinstance(side, Tensor) and side.requires_grad:
            values = side.to(x).expand(function.start.shape).reshape(x.shape)
            values = values.where(on_it & free, 0.0)
            held = held + (values - values.detach())
        free = free & ~on_it
    return free, held


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any,
        f: Tensor,
        held: Tensor,
        x: Tensor,
        status: Sequence[Status],
        rows: Tensor,
        backward: _Backward | None,
    ) -> Tensor:
        context.parts = status, rows, backward
        return x.clone()

    @staticmethod
    def backward(context: Any, u: Tensor) -> tuple[Tensor | None, ...]:
        status, rows, backward = context.parts
        if torch.is_grad_enabled():
            raise RuntimeError(
                "A solution has only a first derivative here. Call backward() or autograd.grad "
                "without create_graph=True."
            )
        reached = (u != 0).any(dim=1)
        if unsolved := reached.index_fill(0, rows, False).nonzero()[:, 0].tolist():
            raise RuntimeError(
                f"There is no gradient through {_name(unsolved, len(u))}, which did not converge. "
                f"{status[unsolved[0]].message}{_MASK if len(u) > 1 else ''}"
            )
        if backward is None:
            return (None,) * 6
        with FullPrecision(u.device):
            weights, solved = backward.inverse.adjoint(u[rows])
        singular = backward.inverse.singular | ~solved
        for fault, cause in ((singular, _SINGULAR), (backward.kinked, _KINKED)):
            if faulty := rows[fault & reached[rows]].tolist():
                where = _name(faulty, len(u))
                raise RuntimeError(
                    f"There is no gradient through {where}. {cause}{_MASK if len(u) > 1 else ''}"
                )
        weights = weights.where(reached[rows, None], 0.0).to(backward.dtype)
        return -weights, u, None, None, None, None


_NEEDS_TORCH = "differentiable=True needs a fun that torch operations compute from x."
_SINGULAR = (
    "Its Hessian or Jacobian is singular or curves down, or is too near that for its dtype and for "
    "how far it has converged. Remove what fun does not determine, centre the data, or use float64."
    " If it was found without a matrix, method='newton' is surer."
)
_KINKED = "It lies at a kink, or short of the minimum. Smooth the loss, or leave tolerances out."
_MASK = " Or leave such rows out of the loss."
_MOST_NAMED = 20


def _name(rows: list[int], batch: int) -> str:
    if batch == 1:
        return "this solution"
    more = f" and {len(rows) - _MOST_NAMED} more" if len(rows) > _MOST_NAMED else ""
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:_MOST_NAMED]))}{more}"
