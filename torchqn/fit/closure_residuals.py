"""The residuals that a closure returns, as a function of an optimizer's parameters.

`ClosureResiduals` is what the `LevenbergMarquardt` optimizer hands to the method. A closure returns
one block of residuals or a list of them. A block is a tensor with a graph, or a `per_sample`, whose
Jacobian is taken one sample at a time under `vmap`, for about the cost of one backward pass.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, grad, jacrev, vmap

from torchqn.compiler import Outputs, Replay, is_recording
from torchqn.core.bounds import Box
from torchqn.core.errors import TrialErrors
from torchqn.core.parameters import FlatParameters
from torchqn.core.vectors import as_real, real_size
from torchqn.derivatives import Compute, Function, Graph, join_values, warn_of_broadcast
from torchqn.linalg import TallMatrices

# The entries of the Jacobian in one chunk of samples. A CPU's should stay in its cache.
_CHUNK_ENTRIES_ON_CPU = 2**20
_CHUNK_ENTRIES_ELSEWHERE = 2**26
_VMAP_HINT = (
    "per_sample calls residual on one sample, with no batch dimension, under vmap. Call "
    "model.eval() to fix dropout and BatchNorm, give BatchNorm a batch by net(x[None])[0], and "
    "take derivatives with torch.func, not torch.autograd."
)


def per_sample(model: nn.Module, residual: Callable[..., Any], *tensors: Tensor) -> "PerSample":
    """Stand for `residual(net, *row)` on every row of the tensors, in a closure of residuals.

    Return it from the closure of `LevenbergMarquardt`. Its Jacobian is taken by `torch.func.vmap`,
    in chunks, at about the cost of one backward pass.

    Args:
        model: The network. It must treat each sample alone: no dropout, and BatchNorm in `eval()`
            and with a batch of one, as `net(x[None])[0]`.
        residual: Gives one sample's residual, or several. `net` is the model as a pure function,
            so take its derivatives with `torch.func`.
        *tensors: Each with a row for each sample.

    Returns:
        A block of residuals, which may be multiplied or divided by a number.

    Examples:
        >>> import torch, torchqn
        >>> model = torch.nn.Linear(1, 1)
        >>> inputs = torch.tensor([[0.0], [1.0], [2.0]])
        >>> targets = 2 * inputs + 1
        >>> def closure():
        ...     return torchqn.per_sample(model, lambda net, x, y: net(x) - y, inputs, targets)
        >>> result = torchqn.LevenbergMarquardt(model.parameters()).solve(closure)
        >>> round(model.weight.item(), 3), round(model.bias.item(), 3)
        (2.0, 1.0)
    """
    if not isinstance(model, nn.Module) or not callable(residual):
        raise TypeError("per_sample takes a torch.nn.Module, a function, and then the tensors.")
    lengths = [len(t) if isinstance(t, Tensor) and t.ndim else None for t in tensors]
    if len(set(lengths)) != 1 or not lengths[0]:
        raise ValueError(
            f"per_sample needs tensors with one row for each sample, got lengths {lengths}. "
            "Let residual close over anything else."
        )
    return PerSample(_Holder(model, residual), tuple(tensor.detach() for tensor in tensors))


class _Holder(nn.Module):
    """Lets `functional_call` swap the model's parameters for the whole of `residual`."""

    def __init__(self, model: nn.Module, residual: Callable[..., Any]) -> None:
        super().__init__()
        self.model = model
        self._residual = [residual]  # in a list, so that a module is not registered as a part

    def forward(self, *row: Tensor) -> Tensor:
        """Return one sample's residuals, as a real vector."""
        output = self._residual[0](self.model, *row)
        parts = output if isinstance(output, list | tuple) else [output]
        if not all(isinstance(part, Tensor) for part in parts):
            raise TypeError(f"residual must return a tensor or a list of tensors, got {output!r}.")
        return torch.cat([as_real(part).reshape(-1) for part in parts])


@dataclass(frozen=True)
class PerSample:
    """The block of residuals that `per_sample` returns. Nothing is computed until it is asked for.

    Attributes:
        holder: The model, with the function that gives one sample's residuals.
        tensors: That function's arguments, each with a row for each sample.
        weight: A factor on all the residuals.
    """

    holder: _Holder
    tensors: tuple[Tensor, ...]
    weight: float = 1.0

    def __mul__(self, factor: float) -> "PerSample":
        return replace(self, weight=self.weight * float(factor))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "PerSample":
        return self * (1 / float(divisor))

    def values(self, swapped: dict[int, Tensor] | None = None, rows: int | None = None) -> Tensor:
        """Return the residuals, with shape (samples, residuals of one sample).

        Args:
            swapped: Tensors to use in place of the model's parameters, by the `id` of those.
            rows: The number of samples to take from the front, or None for all.
        """
        tensors = [tensor[:rows] for tensor in self.tensors]
        try:
            values: Tensor = vmap(lambda *row: self._sample_residuals(swapped or {}, row))(*tensors)
        except (RuntimeError, ValueError) as error:
            if len(error.args) == 1:  # its type and place stay, which `trial_errors` goes by
                error.args = (f"{error}\n{_VMAP_HINT}",)
            raise
        return values

    def detached(self, parameters: Sequence[Tensor]) -> dict[int, Tensor]:
        """Return those of these parameters that are the model's, detached, by their `id`."""
        in_model = set(map(id, self.holder.parameters()))
        return {id(p): p.detach() for p in parameters if id(p) in in_model}

    def jacobian_chunks(
        self, parameters: Sequence[Tensor], width: int
    ) -> Iterator[list[Tensor | None]]:
        """Yield the Jacobian for a chunk of samples at a time, each with `width` residuals.

        A chunk has a block for each parameter, or None for one that is not the model's.
        """
        swapped = self.detached(parameters)
        if width > 1:
            sample_jacobian = jacrev(self._sample_residuals)
        else:
            sample_jacobian = grad(lambda swapped, row: self._sample_residuals(swapped, row)[0])
        suits_cache = parameters[0].is_cpu and not is_recording()  # each chunk would be compiled
        entries = _CHUNK_ENTRIES_ON_CPU if suits_cache else _CHUNK_ENTRIES_ELSEWHERE
        samples = max(1, entries // (width * sum(p.numel() for p in parameters)))
        for chunk in zip(*(torch.split(tensor, samples) for tensor in self.tensors), strict=True):
            blocks = vmap(sample_jacobian, in_dims=(None, 0))(swapped, chunk) if swapped else {}
            yield [blocks.get(id(p)) for p in parameters]

    def _sample_residuals(self, swapped: dict[int, Tensor], row: tuple[Tensor, ...]) -> Tensor:
        # Each module once: torch would fail to put back the parameters of one that it swaps twice.
        by_name = {
            f"{prefix}.{name}": swapped[id(p)]
            for prefix, module in self.holder.named_modules()
            for name, p in module.named_parameters(recurse=False, remove_duplicate=False)
            if id(p) in swapped
        }
        residuals: Tensor = functional_call(self.holder, by_name, row, tie_weights=False)
        return residuals * self.weight


class ClosureResiduals(Function):
    """A closure's residuals, as one problem. Each block gets its Jacobian in its own way.

    Args:
        closure: Returns the blocks of residuals.
        flat: The parameters, to which x is written before each call.
        box: Their bounds, if any.
        trial_errors: The exceptions that mark a trial point as outside the domain.
        has_scales: Whether each parameter has a scale of its own, as a network's weights have not.
    """

    is_of_one_tensor = False

    def __init__(
        self,
        closure: Callable[[], Any],
        flat: FlatParameters,
        box: Box | None,
        trial_errors: TrialErrors,
        has_scales: bool,
    ) -> None:
        if box is not None:
            box = Box(*(side[None] for side in box))
        with torch.no_grad():
            x0 = flat.read()[None]
        super().__init__(x0, flat.eps, box, trial_errors, widens=True)
        self.has_scales = has_scales
        self._closure = closure
        self._flat = flat
        self._written_x: Tensor | None = None  # which a replay has put in the parameters already

    def replay(self, replay: Replay, compute: Compute, x: Tensor, rows: Tensor) -> Outputs:
        """Write x to the parameters, and replay `compute` as a function of those."""
        self._flat.write(x[0])
        x = x.detach()
        self._written_x = x  # a recording may not write it again
        return replay(lambda *_: compute(x, rows), self._flat.parameters)

    def jacobian_from_new_call(self, x: Tensor, rows: Tensor) -> TallMatrices:
        """Return the Jacobian at x, which is filled in a block of rows at a time."""
        parameters = self._flat.parameters
        matrix = parameters[0].new_empty(1, self.m, x.shape[1], dtype=self.dtype)
        first_row = 0
        for block in self._call_closure(x):
            values = self._block_values(block)
            with torch.enable_grad():
                residuals = join_values(values, x)
            part = matrix[0, first_row : first_row + residuals.shape[1]]
            first_row += residuals.shape[1]
            if isinstance(block, PerSample):
                self.precision.with_user_settings(self._fill_by_samples)(
                    block, values.shape[1], part
                )
            elif residuals.requires_grad or len(part) == self.m:
                part.copy_(self._jacobian_by_graph(residuals, parameters))
            else:  # a constant, beside other blocks
                part.zero_()
        return TallMatrices(matrix)

    def _call_user(self, x: Tensor, rows: Tensor, graph: bool) -> Graph:
        blocks = self._call_closure(x)
        with torch.set_grad_enabled(graph):
            values = [self._block_values(block) for block in blocks]
            if not self.m:  # this is the first call
                warn_of_broadcast([block for block in blocks if isinstance(block, Tensor)], x)
            return Graph(join_values(values, x), self._flat.parameters)

    def _call_closure(self, x: Tensor) -> list[Any]:
        """Return the blocks that the closure gives at x."""
        if x is not self._written_x:
            self._flat.write(x[0])
        with torch.enable_grad():
            output = self.precision.with_user_settings(self._closure)()
        is_loss = isinstance(output, Tensor) and not output.ndim and x.shape[1] > 1
        if output is None or is_loss:
            raise TypeError(
                "The closure must return the residuals, such as model(inputs) - targets, or a list "
                "of them. It must not square or sum them, nor call backward()."
            )
        return list(output) if isinstance(output, list | tuple) else [output]

    def _block_values(self, block: Any) -> Any:
        return (
            self.precision.with_user_settings(block.values)()
            if isinstance(block, PerSample)
            else block
        )

    def _jacobian_by_graph(self, output: Tensor, parameters: Sequence[Tensor]) -> Tensor:
        """Return the Jacobian of an output of shape (1, m) in these parameters, as (m, n)."""
        graph = Graph(output, parameters)
        if output.shape[1] <= sum(map(real_size, parameters)):
            return graph.by_rows()[0]
        return self.jacobians.of_graph(graph).matrix[0]

    def _fill_by_samples(self, block: PerSample, width: int, matrix: Tensor) -> None:
        """Write to `matrix` the Jacobian of a block whose samples have `width` residuals each."""
        parameters = self._flat.parameters
        targets = torch.split(matrix, [real_size(p) for p in parameters], dim=1)
        first_row = 0
        for parts in block.jacobian_chunks(parameters, width):
            count = next((len(part) * width for part in parts if part is not None), len(matrix))
            rows = slice(first_row, first_row + count)
            first_row += count
            for target, part in zip(targets, parts, strict=True):
                target[rows] = 0 if part is None else as_real(part).reshape(count, -1)

        # `residual` may close over a parameter, such as the coefficient of an inverse problem.
        with torch.enable_grad():
            swapped = block.detached(parameters)
            first_sample = block.values(swapped, rows=1)
            if not first_sample.requires_grad:
                return
            slopes = torch.autograd.grad(first_sample.sum(), parameters, allow_unused=True)
            output = block.values(swapped).reshape(1, -1)
        for target, parameter, slope in zip(targets, parameters, slopes, strict=True):
            if slope is not None:
                target += self._jacobian_by_graph(output, [parameter])
