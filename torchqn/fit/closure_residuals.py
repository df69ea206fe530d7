"""The residuals that a closure returns, as a function of an optimizer's parameters.

Residuals of a network, one sample at a time, whose Jacobian costs about one backward pass.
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

_CHUNK_NUMBERS = 2**20  # of the Jacobian, on the CPU, where a chunk should stay in the cache
_CHUNK_NUMBERS_ELSEWHERE = 2**26
_HINT = (
    "per_sample calls residual on one sample, with no batch dimension, under vmap. Call "
    "model.eval() to fix dropout and BatchNorm, give BatchNorm a batch by net(x[None])[0], and "
    "take derivatives with torch.func, not torch.autograd."
)


class _Holder(nn.Module):
    """Lets `functional_call` swap the model's parameters for the whole of `residual`."""

    def __init__(self, model: nn.Module, residual: Callable[..., Any]) -> None:
        super().__init__()
        self.model, self._residual = model, [residual]

    def forward(self, *row: Tensor) -> Tensor:
        output = self._residual[0](self.model, *row)
        parts = output if isinstance(output, list | tuple) else [output]
        if not all(isinstance(part, Tensor) for part in parts):
            raise TypeError(f"residual must return a tensor or a list of tensors, got {output!r}.")
        return torch.cat([as_real(part).reshape(-1) for part in parts])


@dataclass(frozen=True)
class PerSample:
    """What `per_sample` returns. It may be multiplied or divided by a number."""

    holder: _Holder
    tensors: tuple[Tensor, ...]
    weight: float = 1.0

    def __mul__(self, factor: float) -> "PerSample":
        return replace(self, weight=self.weight * float(factor))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "PerSample":
        return self * (1 / float(divisor))

    def values(self, swapped: dict[int, Tensor] | None = None, rows: int | None = None) -> Tensor:
        """Of shape (samples, residuals of one): of the first few, and with other parameters."""
        tensors = [tensor[:rows] for tensor in self.tensors]
        try:
            found: Tensor = vmap(lambda *row: self._of_sample(swapped or {}, row))(*tensors)
        except (RuntimeError, ValueError) as error:
            if len(error.args) == 1:  # its type and place stay, which `trial_errors` goes by
                error.args = (f"{error}\n{_HINT}",)
            raise
        return found

    def detached(self, parameters: Sequence[Tensor]) -> dict[int, Tensor]:
        """Those of these parameters that are the model's, by their id."""
        own = set(map(id, self.holder.parameters()))
        return {id(p): p.detach() for p in parameters if id(p) in own}

    def jacobian_chunks(
        self, parameters: Sequence[Tensor], width: int
    ) -> Iterator[list[Tensor | None]]:
        """For each chunk of samples and each parameter of the model, a block of the Jacobian."""
        swapped = self.detached(parameters)
        of_one = jacrev(self._of_sample) if width > 1 else grad(lambda *a: self._of_sample(*a)[0])
        is_cached = parameters[0].is_cpu and not is_recording()  # each chunk would be compiled
        numbers = _CHUNK_NUMBERS if is_cached else _CHUNK_NUMBERS_ELSEWHERE
        size = max(1, numbers // (width * sum(p.numel() for p in parameters)))
        for chunk in zip(*(torch.split(tensor, size) for tensor in self.tensors), strict=True):
            blocks = vmap(of_one, in_dims=(None, 0))(swapped, chunk) if swapped else {}
            yield [blocks.get(id(p)) for p in parameters]

    def _of_sample(self, swapped: dict[int, Tensor], row: tuple[Tensor, ...]) -> Tensor:
        # Each module once: torch would fail to put back the parameters of one that it swaps twice.
        places = {
            f"{prefix}.{name}": swapped[id(p)]
            for prefix, module in self.holder.named_modules()
            for name, p in module.named_parameters(recurse=False, remove_duplicate=False)
            if id(p) in swapped
        }
        found: Tensor = functional_call(self.holder, places, row, tie_weights=False)
        return found * self.weight


def per_sample(model: nn.Module, residual: Callable[..., Any], *tensors: Tensor) -> PerSample:
    """`residual(net, *row)` on every row of the tensors, for `LevenbergMarquardt`'s closure.

    Its Jacobian is taken by `torch.func.vmap`, in chunks, at about the cost of one backward pass.

    Args:
        model: The network. It must treat each sample alone: no dropout, and BatchNorm in `eval()`
            and with a batch of one, as `net(x[None])[0]`.
        residual: Gives one sample's residual, or several. `net` is the model as a pure function,
            so take its derivatives with `torch.func`.
        *tensors: Each with a row for each sample.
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


class ClosureResiduals(Function):
    """One problem. Each block that the closure returns gets its Jacobian in its own way."""

    is_of_one_tensor = False

    def __init__(
        self,
        closure: Callable[[], Any],
        flat: FlatParameters,
        box: Box | None,
        trial_errors: TrialErrors,
        has_scales: bool,
    ) -> None:
        box = box and Box(*(side[None] for side in box))
        with torch.no_grad():
            x0 = flat.read()[None]
        super().__init__(x0, flat.eps, box, trial_errors, widens=True)
        self._closure, self._flat, self._outside = closure, flat, self.precision.outside
        self.has_scales = has_scales
        self._written: Tensor | None = None

    def _blocks(self, x: Tensor) -> list[Any]:
        if x is not self._written:
            self._flat.write(x[0])
        with torch.enable_grad():
            output = self._outside(self._closure)()
        if output is None or (isinstance(output, Tensor) and not output.ndim and x.shape[1] > 1):
            raise TypeError(
                "The closure must return the residuals, such as model(inputs) - targets, or a list "
                "of them. It must not square or sum them, nor call backward()."
            )
        return list(output) if isinstance(output, list | tuple) else [output]

    def _values(self, block: Any) -> Any:
        return self._outside(block.values)() if isinstance(block, PerSample) else block

    def _call(self, x: Tensor, rows: Tensor, graph: bool) -> Graph:
        blocks = self._blocks(x)
        with torch.set_grad_enabled(graph):
            values = list(map(self._values, blocks))
            if not self.m:
                warn_of_broadcast([each for each in blocks if isinstance(each, Tensor)], x)
            return Graph(join_values(values, x), self._flat.parameters)

    def replay(self, replay: Replay, compute: Compute, x: Tensor, rows: Tensor) -> Outputs:
        self._flat.write(x[0])
        self._written = x = x.detach()  # a recording may not write it again
        return replay(lambda *_: compute(x, rows), self._flat.parameters)

    def differentiated(self, x: Tensor, rows: Tensor) -> TallMatrices:
        like = self._flat.parameters[0]
        matrix, start = like.new_empty(1, self.m, x.shape[1], dtype=self.dtype), 0
        for block in self._blocks(x):
            values = self._values(block)
            with torch.enable_grad():
                residuals = join_values(values, x)
            own = matrix[0, start : (start := start + residuals.shape[1])]
            if isinstance(block, PerSample):
                self._outside(self._by_samples)(block, values.shape[1], own)
            elif residuals.requires_grad or len(own) == self.m:
                own.copy_(self._by_graph(residuals, self._flat.parameters))
            else:
                own.zero_()
        return TallMatrices(matrix)

    def _by_graph(self, output: Tensor, parameters: Sequence[Tensor]) -> Tensor:
        graph, few = Graph(output, parameters), output.shape[1] <= sum(map(real_size, parameters))
        return (graph.by_rows() if few else self.jacobians.of_graph(graph).matrix)[0]

    def _by_samples(self, block: PerSample, width: int, matrix: Tensor) -> None:
        parameters, start = self._flat.parameters, 0
        columns = torch.split(matrix, [real_size(p) for p in parameters], dim=1)
        for parts in block.jacobian_chunks(parameters, width):
            count = next((len(part) * width for part in parts if part is not None), len(matrix))
            for own, part in zip(columns, parts, strict=True):
                own[start : start + count] = 0 if part is None else as_real(part).reshape(count, -1)
            start += count
        # `residual` may close over a parameter, such as the coefficient of an inverse problem.
        with torch.enable_grad():
            swapped = block.detached(parameters)
            if not (first := block.values(swapped, rows=1)).requires_grad:
                return
            slopes = torch.autograd.grad(first.sum(), parameters, allow_unused=True)
            output = block.values(swapped).reshape(1, -1)
        for own, parameter, slope in zip(columns, parameters, slopes, strict=True):
            if slope is not None:
                own += self._by_graph(output, [parameter])
