"""Derivatives by autograd, from the graph of one evaluation."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchqn.compiler.active import unrecorded
from torchqn.device.precision import coarsest_eps
from torchqn.device.rowwise import mix
from torchqn.device.space import as_real, real_size
from torchqn.linalg.columns import Tall
from torchqn.problem.errors import derivative_or_none
from torchqn.problem.pointwise import pointwise_jacobian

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
            "Avoid NumPy, float(), .item(), .detach() and torch.tensor([...]) on x; or for "
            "minimize, write all of fun in NumPy, or pass jac."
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


class Graph(NamedTuple):
    """Values of shape (rows, m), of which each row depends on n numbers of its own in `inputs`."""

    values: Tensor
    inputs: Sequence[Tensor]
    columns: Any = None  # the node that has unbound a single input into its variables

    def pull_back(self, u: Tensor, graph: bool = False, keep: bool = True) -> Tensor:
        """Jᵀu, with a `graph` of its own if asked. For the graph of a gradient, that is Hu."""
        values, seed = self.values, u.to(self.values.dtype)
        parts = torch.autograd.grad(values, self.inputs, seed, keep, graph, allow_unused=True)
        with torch.set_grad_enabled(graph):
            return concatenate(parts, self.inputs, 1).reshape(len(values), -1).to(u.dtype)

    def by_points(self, isolate: bool = False) -> Tall:
        """J in one pass. Raises RuntimeError unless it is pointwise."""
        return pointwise_jacobian(self.values, self.inputs[0], self.columns, isolate)

    def by_rows(self) -> Tensor:
        """J, of shape (rows, m, n), in m passes: many at once, if `vmap` can follow them."""
        matrix = derivative_or_none(lambda: self._by_rows(_MOST_SEEDS))
        return self._by_rows(1) if matrix is None else matrix

    def by_columns(self, check: bool) -> Tensor:
        """J in n passes. Raises RuntimeError if some backward formula cannot be differentiated.

        One that is computed outside autograd only drops out, which a `check` shows.
        """
        pulled, (u,), _ = transposed = self.transposed()
        matrix = transposed.by_rows().mT
        if check:
            u, eps = u.detach(), coarsest_eps(self.values, *self.inputs)
            with unrecorded():
                error = (mix(u, matrix) - pulled.detach()).abs()
                if bool((error > eps ** (1 / 3) * mix(u, matrix.abs())).any()):
                    raise RuntimeError("A backward formula is not differentiable.")
        return matrix

    def transposed(self) -> "Graph":
        """Jᵀu is linear in u, so its own Jacobian in u is Jᵀ."""
        values = self.values
        ramp = torch.linspace(1, 2, values.shape[1], dtype=values.dtype, device=values.device)
        u = ramp.expand_as(values).requires_grad_()
        return Graph(self.pull_back(u, graph=True), [u])

    def _by_rows(self, most: int) -> Tensor:
        values, inputs, _ = self
        (batch, m), n = values.shape, sum(map(real_size, inputs)) // len(values)
        width = max(1, min(most, _MOST_NUMBERS // (batch * max(m, n))))
        matrix, columns = values.new_empty(batch, m, n), torch.arange(m, device=values.device)
        for start in range(0, m, width):
            chosen = columns[start : start + width]
            seeds = (chosen[:, None, None] == columns).to(values.dtype).expand(-1, batch, -1)
            several = len(chosen) > 1
            options = {"retain_graph": True, "allow_unused": True, "is_grads_batched": several}
            parts = torch.autograd.grad(values, inputs, seeds if several else seeds[0], **options)
            block = concatenate(parts, inputs, len(chosen)).view(len(chosen), batch, n)
            matrix[:, start : start + width] = block.transpose(0, 1)
        return matrix
