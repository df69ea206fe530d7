"""The `fun` of `minimize`, as the closure of an optimizer."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchqn.device.precision import widest_dtype
from torchqn.device.space import flatten, unflatten
from torchqn.problem.gradient import Gradient
from torchqn.problem.graph import require_graph
from torchqn.problem.outputs import as_tensor
from torchqn.problem.supplied import FunctionOfX, as_matrix

_HOST = torch.empty(0, dtype=torch.float64, device="cpu")  # where any float is a double


class UserLoss(FunctionOfX):
    """As in SciPy, the loss may come in a list of one."""

    def __call__(self, x: Tensor, *rows: Tensor) -> Any:
        output = super().__call__(x, *rows)
        while isinstance(output, list | tuple) and len(output) == 1:
            output = output[0]
        return output


@dataclass
class LossClosure:
    """Leaves the gradient in `x.grad`: the user's own, that by differences, or autograd's."""

    user: FunctionOfX
    x: Tensor
    by_differences: Gradient
    keeps_graph: bool
    _has_started = False

    def __call__(self) -> Any:
        loss = self._loss()
        if not (self.user.has_derivatives or self.user.is_numpy):
            return self._by_autograd(loss)
        loss, self.x.grad = self._with_gradient(loss)
        return loss

    def followed(self) -> Tensor:
        """The loss with a graph: autograd's own, or else that of its tangent."""
        loss, x = self._loss(), flatten(self.x)
        if not (self.user.has_derivatives or self.user.is_numpy):
            return as_tensor(loss, x) + 0 * x[0]  # a constant, if only feasibility is asked for
        loss, gradient = self._with_gradient(loss)
        return loss.to(x.device, widest_dtype(x.device)) + flatten(gradient) @ (x - x.detach())

    def _loss(self) -> Any:
        return self.user(self.x.detach().clone() if self.user.has_derivatives else self.x)

    def _with_gradient(self, output: Any) -> tuple[Tensor, Tensor]:
        x, is_number = self.x.detach(), isinstance(output, int | float)
        loss = as_tensor(np.float64(output) if is_number else output, _HOST).detach()
        if loss.numel() != 1 or loss.is_complex() or not bool(loss.isfinite()):
            return loss, torch.zeros_like(x)  # the optimizer says what is wrong, or steps back
        if not self.user.has_derivatives:
            return loss, unflatten(self.by_differences.central(x, loss), x)
        return loss, unflatten(as_matrix(self.user.derivatives(x.clone()), 1, flatten(x)[None]), x)

    def _by_autograd(self, loss: Any) -> Any:
        if self._has_started and not getattr(loss, "requires_grad", False):
            return loss  # a constant, by which fun refuses a trial point
        loss, self._has_started = require_graph(loss), True
        if loss.numel() == 1 and not loss.is_complex():  # else the optimizer says what is wrong
            # Unlike backward(), this leaves the gradients of fun's other tensors alone.
            options: dict[str, Any] = {"retain_graph": self.keeps_graph, "allow_unused": True}
            (self.x.grad,) = torch.autograd.grad(loss, self.x, **options)
        return loss
