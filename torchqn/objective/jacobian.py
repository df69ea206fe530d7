"""Jacobians: from an ordinary autograd graph, by rows or by columns, or else by differences."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchqn.device.rowwise import mix
from torchqn.device.space import as_real
from torchqn.objective.box import Box

# Each pass of batched autograd holds this many copies of the graph's values, and this many numbers.
_MOST_SEEDS, _MOST_NUMBERS = 32, 2**18


def require_graph(output: Any) -> Tensor:
    """Check that `fun` returned something that autograd can trace back."""
    if not isinstance(output, Tensor) or not output.requires_grad:
        if torch.is_inference_mode_enabled():
            raise RuntimeError("Gradients are off in inference_mode. Use torch.no_grad() instead.")
        found = "a tensor without a graph" if isinstance(output, Tensor) else type(output).__name__
        raise TypeError(
            f"fun must return a tensor computed from x by torch operations, got {found}. "
            "Avoid NumPy, float(), .item(), .detach() and torch.tensor([...]) on x."
        )
    return output


def concatenate(parts: Sequence[Tensor | None], like: Sequence[Tensor], rows: int) -> Tensor:
    """Gradients side by side as real numbers, with zeros for those that are None."""
    pieces = []
    for part, parameter in zip(parts, like, strict=True):
        if part is None:
            part = parameter.new_zeros(parameter.shape).expand(rows, *parameter.shape)
        pieces.append(as_real(part).reshape(rows, -1))
    return pieces[0] if len(pieces) == 1 else torch.cat(pieces, dim=1)


def by_rows(outputs: Tensor, inputs: Sequence[Tensor], most: int = _MOST_SEEDS) -> Tensor:
    """Of shape (batch, m, n), for outputs (batch, m) whose rows depend on separate inputs."""
    batch, m = outputs.shape
    n = sum(as_real(tensor).numel() for tensor in inputs) // batch
    width = max(1, min(most, _MOST_NUMBERS // (batch * max(m, n))))
    jacobian, columns = outputs.new_empty(batch, m, n), torch.arange(m, device=outputs.device)
    for start in range(0, m, width):
        chosen = columns[start : start + width]
        seeds = (chosen[:, None, None] == columns).to(outputs.dtype).expand(-1, batch, -1)
        several = len(chosen) > 1
        parts = torch.autograd.grad(
            outputs,
            inputs,
            seeds if several else seeds[0],
            retain_graph=True,
            allow_unused=True,
            is_grads_batched=several,
        )
        block = concatenate(parts, inputs, len(chosen)).view(len(chosen), batch, n)
        jacobian[:, start : start + width] = block.transpose(0, 1)
    return jacobian


def by_columns(outputs: Tensor, inputs: Sequence[Tensor], check: bool) -> Tensor:
    """The same in n passes. Jᵀu is linear in u, so its own Jacobian in u is Jᵀ.

    Raises RuntimeError if some backward formula cannot be differentiated. One that is computed
    outside autograd only drops out, which a `check` shows.
    """
    batch, m = outputs.shape
    u = torch.linspace(1, 2, m, dtype=outputs.dtype, device=outputs.device).expand(batch, m)
    with torch.enable_grad():
        u = u.requires_grad_()
        parts = torch.autograd.grad(outputs, inputs, u, create_graph=True, allow_unused=True)
        pulled = concatenate(parts, inputs, 1).reshape(batch, -1).to(outputs.dtype)
    jacobian = by_rows(pulled, [u]).mT
    if check:
        u, eps = u.detach(), max(torch.finfo(t.dtype).eps for t in (outputs, *inputs))
        error = (mix(u, jacobian) - pulled.detach()).abs()
        if bool((error > eps**0.25 * mix(u, jacobian.abs())).any()):
            raise RuntimeError("A backward formula is not differentiable.")
    return jacobian


def by_differences(
    function: Callable[[Tensor], Tensor],
    x: Tensor,
    values: Tensor,
    steps: Tensor,
    box: Box | None = None,
) -> Tensor:
    """Central, or one-sided where a bound is near or the function is not finite.

    It maps rows of x to rows of values, and has given these `values` at x itself.
    """
    columns = values.new_empty(len(x), x.shape[1], values.shape[1])

    def shifted(column: int, sign: int) -> tuple[Tensor, Tensor]:
        end = x.clone()
        end[:, column] += sign * steps[:, column]
        end = box.project(end) if box else end
        found = function(end)
        valid = found.isfinite().all(dim=1, keepdim=True)
        return end.where(valid, x)[:, column, None], found.where(valid, values)

    for column in range(x.shape[1]):
        (ahead, f_ahead), (behind, f_behind) = shifted(column, 1), shifted(column, -1)
        columns[:, column] = (f_ahead - f_behind) / (ahead - behind)
    return columns.nan_to_num_(0.0, 0.0, 0.0).mT
