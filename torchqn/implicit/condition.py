"""The equations F(x, θ) = 0 that hold at a solution, and the tests that they are smooth there.

For a root, F is the residuals. For a minimum it is the gradient, so that ∂F/∂x is the Hessian. That
can mislead in three ways, and each has a test: the minimum lies at a kink (`has_kink`), the run has
stopped short of it (`is_short_of_minimum`), or a term has dropped out (`check_hessian`).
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

# F is taken at least so many roundings beside the solution, and at most twice as many.
_NUDGE_ROUNDINGS = 4

# Rounding may explain a predicted gain of so many times √ε of the loss, plus so many times ε of the
# Hessian's quadratic form at the sizes of the variables.
_LOSS_ALLOWANCE = 8
_CURVATURE_ALLOWANCE = 100

# A jump in the slope is measured in rises that the Hessian predicts over the probe's step. A kink
# that holds the minimum gives 0.5 or more.
_LEAST_JUMP = 0.25
# Where to look for more jumps, in steps that change the gradient by as much as the first jump did.
_FARTHER_PROBES = (16.0, 16.3, 16.8, 17.1, 17.7, 18.2, 18.6, 19.3)
# Eight samples of noise do not all lie within this share of a jump by chance.
_LEAST_SPREAD = 1 / 32
# The most jumps that rounding may add on the way there. Its jumps cancel, but kinks add up.
_MOST_NET_JUMPS = 4.0

# The operations that `AvoidSingularities` changes, beside roots.
_MODULI = ("abs", "absolute", "norm", "linalg_norm", "linalg_vector_norm")
_EXPONENTIALS = ("exp", "expm1", "exp2", "cosh", "sinh", "rpow")
# An overflow is replaced by this power of the largest float, which leaves room for its square.
_LARGE_POWER = 0.45


class Condition(NamedTuple):
    """F just beside the solution, with its graph. Each tensor has a row for each problem.

    Attributes:
        f: The values of F.
        x: The leaf that they were computed from.
        free: A mask of the variables that no bound holds.
        losses: The losses of which F is the gradient, or None for a root.
        nudge: How far x is from the solution, which is a few roundings.
    """

    f: Tensor
    x: Tensor
    free: Tensor
    losses: Tensor | None
    nudge: Tensor

    @property
    def eps(self) -> float:
        """The machine epsilon of the coarsest dtype that is involved."""
        return coarsest_eps(self.f, self.x, self.x if self.losses is None else self.losses)

    @property
    def graph(self) -> Graph:
        """F as a function of x, whose `pull_back` gives (∂F/∂x)ᵀu."""
        return Graph(self.f, [self.x])


def choose_nudge(x: Tensor) -> Tensor:
    """Return a few roundings of each variable, to take x off a kink that autograd shows as flat."""
    eps = torch.finfo(x.dtype).eps
    pattern = asymmetric_direction(x)
    return _NUDGE_ROUNDINGS * eps * x.abs().where(x != 0, eps) * (pattern + pattern.sign())


class AvoidSingularities(TorchFunctionMode):
    """A mode that avoids the points at which autograd has no second derivative of a smooth model.

    Autograd gives |v|² no curvature at zero, so a modulus is taken just beside zero. And a single
    0 · ∞, from a dose of zero under a power or an overflow in a far tail, would spoil the whole
    Hessian, though that point does not move at all. So such entries are made constants.
    """

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name = getattr(function, "__name__", "").strip("_")
        call = partial(function, **(kwargs or {}))
        if not (args and isinstance(args[0], Tensor) and args[0].requires_grad):
            return call(*args)
        is_in_place = function.__name__.endswith("_") != function.__name__.startswith("_")
        if is_in_place:
            return call(*args)
        first, *others = args
        if name in _MODULI:
            shift = (first == 0).to(first.dtype) * torch.finfo(first.dtype).eps ** 2
            return call(first + shift, *others)
        is_root = name == "sqrt" or (name == "pow" and others and not _is_whole(others[0]))
        if not (is_root or name in _EXPONENTIALS) or first.is_complex():
            return call(*args)
        constants = call(*args).detach()
        is_singular = constants.isinf() | ((first == 0) & bool(is_root))
        large = torch.finfo(constants.dtype).max ** _LARGE_POWER
        regular = call(first.where(~is_singular, 1.0), *others)
        return regular.where(~is_singular, constants.clamp(-large, large))


def _is_whole(exponent: Any) -> bool:
    return isinstance(exponent, int) or (isinstance(exponent, float) and exponent.is_integer())


def check_hessian(condition: Condition, around: Differences) -> None:
    """Raise RuntimeError if a product with the Hessian disagrees with differences of the gradient.

    A custom `autograd.Function` without a second derivative drops out of a Hessian in silence.
    """
    # The gradient is weighted by the sizes, so that no variable's units hide another's slope.
    sizes = around.sizes * condition.free
    weighted = around._replace(
        function=lambda x, wanted: around.function(x, wanted) * sizes, values=around.values * sizes
    )
    is_wrong = weighted.disagrees_with(lambda v: condition.graph.pull_back(v) * sizes, sizes)
    if bool(is_wrong.any()):
        raise RuntimeError(
            "differentiable=True needs second derivatives, and a custom autograd.Function in fun "
            "gives wrong ones. Compute its backward from its saved inputs by torch operations."
        )


def is_short_of_minimum(condition: Condition, step: Tensor) -> Tensor:
    """Return the rows in which Newton's step predicts more gain than rounding could explain."""
    assert condition.losses is not None
    eps = condition.eps
    predicted_gain = vecdot(condition.f.detach().to(step), step).abs()
    sizes = condition.x.detach().to(step).abs().clamp(min=1) * condition.free
    curvature = vecdot(sizes, condition.graph.pull_back(sizes))
    from_loss = _LOSS_ALLOWANCE * eps**0.5 * condition.losses.abs()
    from_curvature = _CURVATURE_ALLOWANCE * eps * curvature.abs()
    is_short: Tensor = predicted_gain > from_loss + from_curvature
    return is_short


def has_kink(
    condition: Condition, step: Tensor, gradient_at: Callable[[Tensor], Tensor], box: Box | None
) -> Tensor:
    """Return the rows whose minimum is at a kink, where the Hessian gives no true derivative.

    Such a kink lies within Newton's step, so the gradient jumps on the way to twice that step.

    Args:
        condition: F beside the solution.
        step: H⁻¹F, which is minus Newton's step.
        gradient_at: Gives F at other points.
        box: The bounds of these rows.
    """
    nudge = condition.nudge
    step = step.nan_to_num(0.0, 0.0, 0.0)
    across = -2 * (step + nudge.copysign(step.where(step != 0, nudge)))
    is_kinked = _jumps_along(across, condition, gradient_at, box)
    # The roundings of large variables can drown the jump of a small one. So look again, along only
    # the variables whose step is more than a rounding.
    unsettled = across * (step.abs() > 2 * nudge.abs())
    if bool((unsettled.any(dim=1) & (unsettled != across).any(dim=1)).any()):
        is_kinked |= _jumps_along(unsettled, condition, gradient_at, box)
    return is_kinked


def _jumps_along(
    across: Tensor, condition: Condition, gradient_at: Callable[[Tensor], Tensor], box: Box | None
) -> Tensor:
    """Return the rows whose gradient jumps within the step `across`, and not just by rounding.

    Rounding makes jumps too. But it makes them everywhere, and on average they add nothing to the
    rise that the Hessian predicts. So probes farther on can tell the two apart.
    """
    x = condition.x.detach()
    f = condition.f.detach().to(across)
    predicted = condition.graph.pull_back(across)
    curvature = vecdot(across, predicted)

    def excess_rise(multiple: Tensor, wanted: Tensor, jitter: float = 0.0) -> Tensor:
        """Return the unpredicted rise in the slope over a multiple of the step, in `curvature`s."""
        # Jitter in the variables that would stay draws their rounding errors anew.
        move = (multiple[:, None] * across).where(across != 0, jitter * condition.nudge)
        end = pick(wanted, (x + move).to(x), x)
        end = box.project(end) if box else end
        rise = vecdot(gradient_at(end).to(across).where(condition.free, 0.0) - f, across)
        excess: Tensor = (rise - vecdot(predicted, end.to(across) - x)) / curvature
        return excess

    jump = excess_rise(torch.ones_like(curvature), curvature > 0)
    has_jump = jump > _LEAST_JUMP
    if not bool(has_jump.any()):
        return has_jump
    farther = [excess_rise(jump * k, has_jump, k - _FARTHER_PROBES[0]) for k in _FARTHER_PROBES]
    least, most = torch.stack(farther).aminmax(dim=0)
    spread = most - least
    is_rough_there = spread > _LEAST_SPREAD * jump
    follows_hessian = least - spread < _MOST_NET_JUMPS * jump
    return has_jump & ~(is_rough_there & follows_hessian)
