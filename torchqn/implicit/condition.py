"""The equations F(x, θ) = 0 that hold at a solution, for each row."""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchqn.device.precision import coarsest_eps
from torchqn.device.space import uneven
from torchqn.problem.graph import Graph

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
    eps, pattern = torch.finfo(x.dtype).eps, uneven(x)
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
