"""A minimum at a kink has no derivative that its Hessian could give.

The kink lies within Newton's step, over which the gradient then jumps. Rounding makes jumps too,
but it makes them everywhere, and on average they add nothing to the Hessian's slope.

A custom `autograd.Function` without a second derivative drops out of a Hessian in silence.

The equations F(x, θ) = 0 that hold at a solution, for each row.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot
from torch.overrides import TorchFunctionMode

from torchqn.core.bounds import Box
from torchqn.core.device import coarsest_eps
from torchqn.core.rowwise import pick
from torchqn.core.vectors import asymmetric_direction
from torchqn.derivatives import Differences, Graph

_MODULI = ("abs", "absolute", "norm", "linalg_norm", "linalg_vector_norm")
_EXPONENTIALS = ("exp", "expm1", "exp2", "cosh", "sinh", "rpow")


class Condition(NamedTuple):
    """F beside the solution, with its graph."""

    f: Tensor
    x: Tensor
    free: Tensor
    losses: Tensor | None  # of which F is the gradient; None for a root
    nudge: Tensor  # how far x is from the solution: a few roundings

    @property
    def eps(self) -> float:
        parts = self.f, self.x, self.x if self.losses is None else self.losses
        return coarsest_eps(*parts)

    def curvature(self, along: Tensor) -> Tensor:
        """vᵀ(∂F/∂x)v."""
        curvature: Tensor = torch.linalg.vecdot(along, self.graph.pull_back(along))
        return curvature

    @property
    def graph(self) -> Graph:
        return Graph(self.f, [self.x])


def choose_nudge(x: Tensor) -> Tensor:
    """A few roundings of each variable, which takes x off a kink that autograd shows as level."""
    eps, pattern = torch.finfo(x.dtype).eps, asymmetric_direction(x)
    return 4 * eps * x.abs().where(x != 0, eps) * (pattern + pattern.sign())


class Regular(TorchFunctionMode):
    """Steers round the points at which autograd has no second derivative of a smooth model.

    It gives |v|² no curvature at zero. And one 0 · ∞, from a dose of zero under a power or an
    overflow in a far tail, would spoil the whole Hessian, though that point does not move at all.
    """

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name, call = (
            getattr(function, "__name__", "").strip("_"),
            partial(function, **(kwargs or {})),
        )
        is_traced = bool(args) and isinstance(args[0], Tensor) and args[0].requires_grad
        if not is_traced or function.__name__.endswith("_") != function.__name__.startswith("_"):
            return call(*args)  # as is whatever works in place
        first, *others = args
        if name in _MODULI:
            return call(
                first + (first == 0).to(first.dtype) * torch.finfo(first.dtype).eps ** 2, *others
            )
        is_root = name == "sqrt" or (name == "pow" and others and not _is_whole(others[0]))
        if not (is_root or name in _EXPONENTIALS) or first.is_complex():
            return call(*args)
        plain = call(*args).detach()
        is_stuck = plain.isinf() | ((first == 0) & bool(is_root))
        large = torch.finfo(plain.dtype).max ** 0.45  # with room for its square
        return call(first.where(~is_stuck, 1.0), *others).where(
            ~is_stuck, plain.clamp(-large, large)
        )


def _is_whole(exponent: Any) -> bool:
    return isinstance(exponent, int) or (isinstance(exponent, float) and exponent.is_integer())


def check_curvature(condition: Condition, around: Differences) -> None:
    """Compare a product with the Hessian to a difference of gradients."""
    sizes = around.sizes * condition.free
    # Weighted by the sizes, so that no variable's units hide another's slope.
    weighted = around._replace(
        function=lambda *at: around.function(*at) * sizes, values=around.values * sizes
    )
    wrong = weighted.contradict(
        lambda v: condition.graph.pull_back(v) * sizes, sizes * asymmetric_direction(sizes)
    )
    if bool(wrong.any()):
        raise RuntimeError(
            "differentiable=True needs second derivatives, and a custom autograd.Function in fun "
            "gives wrong ones. Compute its backward from its saved inputs by torch operations."
        )


_LEAST_JUMP = 0.25  # a kink that holds the minimum gives 0.5 or more
# Where to look for more jumps, in steps that change the gradient by as much as the first did.
_FARTHER = (16.0, 16.3, 16.8, 17.1, 17.7, 18.2, 18.6, 19.3)
_LEAST_ROUGHNESS = 1 / 32  # eight samples of noise do not all lie this close by chance
_MOST_EXCESS = 4.0  # of jumps on the way there; those of rounding cancel, and kinks add up


def is_short(condition: Condition, step: Tensor) -> Tensor:
    """Whether Newton's step predicts more than any rounding could."""
    assert condition.losses is not None
    sizes = condition.x.detach().to(step).abs().clamp(min=1) * condition.free
    eps, predicted = condition.eps, vecdot(condition.f.detach().to(step), step).abs()
    rounding = 8 * eps**0.5 * condition.losses.abs() + 100 * eps * condition.curvature(sizes).abs()
    short: Tensor = predicted > rounding
    return short


def has_kink(
    condition: Condition, step: Tensor, slopes: Callable[[Tensor], Tensor], box: Box | None
) -> Tensor:
    """`slopes` gives F at other points."""
    nudge, step = condition.nudge, step.nan_to_num(0.0, 0.0, 0.0)
    across = -2 * (step + nudge.copysign(step.where(step != 0, nudge)))
    kinked = _jumps_along(across, condition, slopes, box)
    # The roundings of large variables can drown the jump of a small one.
    unsettled = across * (step.abs() > 2 * nudge.abs())
    if bool((unsettled.any(dim=1) & (unsettled != across).any(dim=1)).any()):
        kinked |= _jumps_along(unsettled, condition, slopes, box)
    return kinked


def _jumps_along(
    across: Tensor, condition: Condition, slopes: Callable[[Tensor], Tensor], box: Box | None
) -> Tensor:
    x, f = condition.x.detach(), condition.f.detach().to(across)
    foreseen = condition.graph.pull_back(across)
    curvature = vecdot(across, foreseen)

    def excess(multiple: Tensor, which: Tensor, shake: float = 0.0) -> Tensor:
        """How much more the slope along `across` has risen than foreseen, in such steps."""
        # Shaking the variables that stay draws their rounding errors anew.
        move = (multiple[:, None] * across).where(across != 0, shake * condition.nudge)
        end = pick(which, (x + move).to(x), x)
        end = box.project(end) if box else end
        rise = vecdot(slopes(end).to(across).where(condition.free, 0.0) - f, across)
        more: Tensor = (rise - vecdot(foreseen, end.to(across) - x)) / curvature
        return more

    jump = excess(torch.ones_like(curvature), curvature > 0)
    if not bool((jumps := jump > _LEAST_JUMP).any()):
        return jumps
    farther = [excess(jump * k, jumps, shake=k - _FARTHER[0]) for k in _FARTHER]
    least, most = torch.stack(farther).aminmax(dim=0)
    spread = most - least
    rounding = (spread > _LEAST_ROUGHNESS * jump) & (least - spread < _MOST_EXCESS * jump)
    return jumps & ~rounding
