"""`minimize`: the optimizers behind a function call."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchqn.device.eager import eager
from torchqn.functions.arguments import call_back, extra_arguments, method_name, starting_point
from torchqn.functions.gradients import with_gradient
from torchqn.implicit.solution import through_minimum
from torchqn.objective.jacobian import require_graph
from torchqn.optimizers import METHODS
from torchqn.optimizers.broyden import BFGS
from torchqn.optimizers.quasi_newton import QuasiNewton
from torchqn.result import Result

_METHODS: dict[str, type[QuasiNewton]] = {
    **{name.lower(): kind for name, kind in METHODS.items()},
    # In one variable the secant condition leaves only H = s/y, which is the secant method.
    "secant": BFGS,
}


@eager
def minimize(
    fun: Callable[..., Tensor],
    x0: Any,
    method: str = "bfgs",
    *,
    args: Any = (),
    callback: Callable[[Tensor], Any] | None = None,
    progress: bool = False,
    max_iter: int = 10_000,
    differentiable: bool = False,
    **options: Any,
) -> Result:
    """Find a local minimum of `fun(x, *args)`, with gradients by autograd.

    Args:
        fun: Maps a tensor shaped like `x0` to a scalar tensor.
        x0: A tensor of any shape, a NumPy array, a list or a number. It is left as it is.
            Lists, numbers and integers become float64.
        method: An optimizer's name in any letter case, "L-BFGS-B", or for one variable "secant".
        args: Further arguments for `fun`.
        callback: Called with a copy of x after each iteration. Returning True, or raising
            StopIteration, stops the run.
        progress: Show a progress bar.
        max_iter: The most iterations.
        differentiable: Give `x` a gradient with respect to every tensor that `fun` uses, whether
            passed or closed over, and to the bounds.
        **options: For the optimizer, such as `bounds`, `tolerance_grad` or `h0`.

    Returns:
        A `Result` whose `x` and `grad` are tensors shaped like `x0`.
    """
    name, extra = method_name(method, _METHODS), extra_arguments(args)
    x = starting_point(x0).requires_grad_()
    if name == "secant" and (x.numel() != 1 or x.is_complex()):
        raise ValueError("method='secant' is for one real variable. Use 'bfgs' for more.")
    optimizer = _METHODS[name]([x], **options)
    chosen = optimizer.internals.options
    keep_graph = chosen is not None and chosen.starts_from_hessian
    started = False

    def closure() -> Tensor:
        nonlocal started
        loss = fun(x, *extra)
        if started and not getattr(loss, "requires_grad", False):
            return loss  # a constant, by which fun refuses a trial point
        loss, started = require_graph(loss), True
        if loss.numel() == 1 and not loss.is_complex():  # else the optimizer says what is wrong
            # Unlike backward(), this leaves the gradients of fun's other tensors alone.
            (x.grad,) = torch.autograd.grad(loss, x, retain_graph=keep_graph, allow_unused=True)
        return loss

    if callback is not None:
        optimizer.register_iteration_hook(lambda *_: call_back(callback, x.detach().clone()))
    result = optimizer.solve(closure, max_iter, progress)
    assert result.grad is not None
    grad = result.grad
    if x.is_complex():
        grad = torch.view_as_complex(grad.view(-1, 2))
    x.grad = None
    result = replace(result, x=x.detach(), grad=grad.view(x.shape).to(x.dtype))
    if not differentiable:
        return result
    bounds = options.get("bounds")
    return with_gradient(result, through_minimum, lambda x: fun(x, *extra).reshape(1), bounds)
