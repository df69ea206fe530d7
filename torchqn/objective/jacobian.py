"""Jacobians from an ordinary autograd graph, by rows or by columns."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchqn.device.space import as_real

# Each pass of batched autograd holds this many copies of the graph's values, and this many numbers.
_MOST_SEEDS, _MOST_NUMBERS = 32, 2**18


def concatenate(parts: Sequence[Tensor | None], like: Sequence[Tensor], rows: int) -> Tensor:
    """Gradients side by side as real numbers, with zeros for those that are None."""
    pieces = []
    for part, parameter in zip(parts, like, strict=True):
        piece = (
            parameter.new_zeros(parameter.shape).expand(rows, *parameter.shape)
            if part is None
            else part
        )
        pieces.append(as_real(piece).reshape(rows, -1))
    return pieces[0] if len(pieces) == 1 else torch.cat(pieces, dim=1)


def by_rows(outputs: Tensor, inputs: Sequence[Tensor]) -> Tensor:
    """Of shape (batch, m, n), for outputs (batch, m) whose rows depend on separate inputs."""
    batch, m = outputs.shape
    n = sum(as_real(tensor).numel() for tensor in inputs) // batch
    width = max(1, min(_MOST_SEEDS, _MOST_NUMBERS // (batch * max(m, n))))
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
        u, eps = u.detach()[:, None], max(torch.finfo(t.dtype).eps for t in (outputs, *inputs))
        error = ((u @ jacobian)[:, 0] - pulled.detach()).abs()
        if bool((error > eps**0.25 * (u @ jacobian.abs())[:, 0]).any()):
            raise RuntimeError("A backward formula is not differentiable.")
    return jacobian
