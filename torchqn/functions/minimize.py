"""`minimize`: the optimizers behind a function call."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchqn.device.eager import eager
from torchqn.device.space import flatten, unflatten
from torchqn.device.transfer import send
from torchqn.functions.arguments import call_back, extra_arguments, method_name, starting_point
from torchqn.functions.gradients import with_gradient
from torchqn.implicit.solution import through_minimum
from torchqn.objective.bounds import box_for_rows
from torchqn.objective.domain import is_outside_domain, parse_trial_errors
from torchqn.objective.jacobian import require_graph
from torchqn.optimizers import METHODS
from torchqn.optimizers.broyden import BFGS
from torchqn.optimizers.quasi_newton import QuasiNewton
from torchqn.result import Result, Status
from torchqn.stopping.neighbourhood import Rows
from torchqn.stopping.unseen import falls_unseen

_METHODS: dict[str, type[QuasiNewton]] = {
    **{name.lower(): kind for name, kind in METHODS.items()},
    # In one variable the secant condition leaves only H = s/y, which is the secant method.
    "secant": BFGS,
}

_USE_TORCH = (
    "Write fun in torch operations, on tensors: autograd does not see through NumPy, math, "
    "float(), .item(), .detach() or torch.tensor([...])."
)
_OR_MOVE = " If it is written so, x0 is a saddle or a maximum: start elsewhere."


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
    start = flatten(x.detach()).clone()
    optimizer = _METHODS[name]([x], **options)
    chosen = optimizer.internals.options
    keep_graph = chosen is not None and chosen.starts_from_hessian
    started = False

    def closure() -> Tensor:
        nonlocal started
        loss = _call(fun, x, extra)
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
    grad = grad.view(x.shape).to(x.dtype)
    result = replace(result, x=x.detach(), grad=grad)
    bounds, sign = options.get("bounds"), -1 if options.get("maximize") else 1

    def loss(x: Tensor) -> Any:
        return sign * fun(x, *extra)

    if result.success and optimizer.internals.ranks.size == 1:
        result = _confirm(result, loss, sign, start, options)
    if not differentiable:
        return result
    signed = replace(result, grad=sign * grad)
    solution = with_gradient(signed, through_minimum, lambda x: loss(x).reshape(1), bounds).x
    return replace(result, x=solution)


def _call(fun: Callable[..., Tensor], x: Tensor, extra: tuple[Any, ...]) -> Tensor:
    try:
        return fun(x, *extra)
    except RuntimeError as error:
        if "Can't call numpy()" in str(error):  # torch's advice, to detach, would hide the slope
            raise RuntimeError(f"fun passes x to NumPy. {_USE_TORCH}") from error
        raise


def _confirm(
    result: Result, fun: Callable[[Tensor], Any], sign: int, start: Tensor, options: dict[str, Any]
) -> Result:
    """Take back a success that rests on a gradient which hides a slope. `fun` has the `sign`."""
    assert result.grad is not None
    like, calls = result.x, 0

    def losses(row: Tensor, _which: Tensor) -> Tensor:
        nonlocal calls
        calls += 1
        try:
            with torch.enable_grad():
                loss = fun(unflatten(row, like).requires_grad_())
        except Exception as error:
            if not is_outside_domain(error, parse_trial_errors(options.get("trial_errors"))):
                raise
            loss = torch.nan
        return send(loss, row.dtype, row.device).detach().reshape(1)

    x = flatten(like)[None]
    at = Rows(x, x.new_full((1,), sign * float(result.fun)), flatten(result.grad)[None])
    box = box_for_rows(like, options.get("bounds"), rows=1)
    x0 = box.project(start) if box else start
    if bool(falls_unseen(losses, at, x0, torch.finfo(like.dtype).eps, box)):
        message = f"The loss falls along a variable whose gradient is zero. {_USE_TORCH}{_OR_MOVE}"
        result = replace(result, status=Status.SEARCH_FAILED, success=False, message=message)
    return replace(result, n_eval=result.n_eval + calls)
