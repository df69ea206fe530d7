"""Solving (∂F/∂x)ᵀw = u for each row, and noticing when that has no trustworthy answer."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchqn.device.precision import widest_dtype
from torchqn.device.rowwise import dots, largest, mix
from torchqn.device.space import magnitudes, norm, random_signs
from torchqn.device.transfer import anywhere
from torchqn.implicit.condition import Condition
from torchqn.linalg.krylov import Solved, solve_definite
from torchqn.linalg.operator import Operator, evening, is_uneven, norms_by
from torchqn.problem.errors import derivative_or_none
from torchqn.problem.graph import Graph
from torchqn.problem.products import operator_of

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

    def solve_transposed(u: Tensor, tolerance: float) -> Solved:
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
