"""Where F(x, θ) = 0 holds, dx = −(∂F/∂x)⁻¹ (∂F/∂θ) dθ.

F is evaluated again beside the solution, and the gradient u of x becomes the gradient
−(∂F/∂x)⁻ᵀu of that F. Autograd takes it on to every tensor that F used, so none need be listed.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchqn.device.precision import FullPrecision
from torchqn.device.rowwise import pick
from torchqn.device.transfer import send
from torchqn.implicit.adjoint import Inverse, invert
from torchqn.implicit.condition import Condition, OffZero, choose_nudge
from torchqn.implicit.custom import check_curvature, has_custom_function
from torchqn.implicit.kinks import has_kink, is_short
from torchqn.objective.box import Box
from torchqn.objective.domain import is_outside_domain
from torchqn.result import Status

# From some rows and their indices: F, and for a minimum the losses.
_Vanishing: TypeAlias = Callable[[Tensor, Tensor], tuple[Tensor, Tensor | None]]


class Solved(NamedTuple):
    """A row for each problem."""

    x: Tensor
    status: Sequence[Status]
    box: Box | None
    bounds: Any  # as the user gave them, since they too may need gradients
    shape: Sequence[int]  # to which those broadcast
    slopes: Tensor | None  # of the loss, which tell which of two equal bounds holds


def through_minimum(loss: Callable[[Tensor, Tensor], Tensor], solved: Solved) -> Tensor:
    """x with a gradient. `loss` maps some rows and their indices to a value for each."""

    def slopes(x: Tensor, rows: Tensor) -> tuple[Tensor, Tensor | None]:
        with OffZero():
            values = loss(x, rows)
        (gradient,) = torch.autograd.grad(values.sum(), x, create_graph=True)
        return gradient + 0 * x, values  # that of a linear loss would have no graph

    return _attach(slopes, solved)


def through_root(residuals: Callable[[Tensor, Tensor], Tensor], solved: Solved) -> Tensor:
    return _attach(lambda x, rows: (residuals(x, rows), None), solved)


class _Backward(NamedTuple):
    """For the rows that converged."""

    inverse: Inverse
    kinked: Tensor
    dtype: torch.dtype  # of F


def _attach(vanishing: _Vanishing, solved: Solved) -> Tensor:
    x, box = solved.x.detach(), solved.box
    if not torch.is_grad_enabled():
        return x
    good = [row for row, status in enumerate(solved.status) if status.success]
    rows = send(good, torch.int64, x.device)
    free, held = _bound_part(solved)
    beside = x + choose_nudge(x) * free
    # With no good row, F still ties x to the tensors, or autograd.grad would skip the error.
    asked = rows if good else torch.arange(len(x), device=x.device)
    beside, free = (box.project(beside) if box else beside)[asked], free[asked]
    leaf = beside.clone().requires_grad_()
    f, losses = vanishing(leaf.where(free, beside) + held[asked], asked)
    if not f.requires_grad:
        raise TypeError("differentiable=True needs a fun that torch operations compute from x.")
    backward = None
    if good:
        f = f if losses is None else f.where(free, 0.0)
        condition = Condition(f, leaf, free, losses, beside - x[rows])
        backward = _prepare(condition, vanishing, solved, good, rows)
    attached: Tensor = _Implicit.apply(f, held, x, solved.status, rows, backward)  # type: ignore[no-untyped-call]
    return attached


def _prepare(
    condition: Condition, vanishing: _Vanishing, solved: Solved, good: list[int], rows: Tensor
) -> _Backward:
    """All that calls the function again, since by `backward` it may have become another."""
    precision, box = FullPrecision(rows.device), solved.box and solved.box.take(rows)

    @precision.outside
    def slopes(x: Tensor) -> Tensor:
        try:
            with torch.enable_grad():
                return vanishing(x.detach().requires_grad_(), rows)[0].detach()
        except Exception as error:
            if not is_outside_domain(error, None):
                raise
            return torch.full_like(x, torch.nan)

    with torch.no_grad(), precision:
        if condition.losses is not None and has_custom_function(condition.losses):
            check_curvature(condition, slopes, box)
        inverse = invert(condition)
        kinked = torch.zeros_like(inverse.singular)
        if condition.losses is not None:
            step = pick(inverse.singular, torch.zeros_like(inverse.step), inverse.step)
            # Whoever set a tolerance on the gradient has said how near is near enough.
            unproven = [solved.status[row] is not Status.GRADIENT_TOLERANCE for row in good]
            kinked = send(unproven, torch.bool, rows.device) & is_short(condition, step)
            kinked |= has_kink(condition, step, slopes, box)
    return _Backward(inverse, kinked, condition.f.dtype)


def _bound_part(solved: Solved) -> tuple[Tensor, Tensor]:
    """The variables that no bound holds; and zeros that move with the bounds of the others."""
    x, box = solved.x.detach(), solved.box
    free, held = torch.ones_like(x, dtype=torch.bool), torch.zeros_like(x)
    if box is None:
        return free, held
    sides = solved.bounds if isinstance(solved.bounds, tuple | list) else (None, None)
    low, high = x <= box.inner_lower, x >= box.inner_upper
    if solved.slopes is not None:
        low &= ~(high & (solved.slopes.view(x.shape) < 0))
    for side, on_it in zip(sides, (low, high), strict=True):
        if isinstance(side, Tensor) and side.requires_grad:
            values = side.to(x).expand(tuple(solved.shape)).reshape(x.shape)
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


_SINGULAR = (
    "Its Hessian or Jacobian is singular or curves down, or is too near that for its dtype and for "
    "how far it has converged. Remove what fun does not determine, centre the data, or use float64."
)
_KINKED = "It lies at a kink, or short of the minimum. Smooth the loss, or leave tolerances out."
_MASK = " Or leave such rows out of the loss."
_MOST_NAMED = 20


def _name(rows: list[int], batch: int) -> str:
    if batch == 1:
        return "this solution"
    more = f" and {len(rows) - _MOST_NAMED} more" if len(rows) > _MOST_NAMED else ""
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:_MOST_NAMED]))}{more}"
