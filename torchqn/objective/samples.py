"""Residuals of a network, one sample at a time, whose Jacobian costs about one backward pass."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, grad, jacrev, vmap

from torchqn.device.space import as_real

_CHUNK_NUMBERS = 2**20  # of the Jacobian, on the CPU, where a chunk should stay in the cache
_CHUNK_NUMBERS_ELSEWHERE = 2**26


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

    def values(self, swapped: dict[str, Tensor] | None = None, rows: int | None = None) -> Tensor:
        """Of shape (samples, residuals of one): of the first few, and with other parameters."""
        tensors = [tensor[:rows] for tensor in self.tensors]
        found: Tensor = vmap(lambda *row: functional_call(self.holder, swapped or {}, row))(
            *tensors
        )
        return found * self.weight

    def detached(self, parameters: Sequence[Tensor]) -> dict[str, Tensor]:
        """Those of these parameters that are the model's, by name."""
        wanted = set(map(id, parameters))
        return {name: p.detach() for name, p in self.holder.named_parameters() if id(p) in wanted}

    def jacobian_chunks(
        self, parameters: Sequence[Tensor], width: int
    ) -> Iterator[list[Tensor | None]]:
        """For each chunk of samples and each parameter of the model, a block of the Jacobian."""
        swapped = self.detached(parameters)
        names = {id(p): name for name, p in self.holder.named_parameters()}

        def of_sample(values: dict[str, Tensor], row: tuple[Tensor, ...]) -> Tensor:
            found: Tensor = functional_call(self.holder, values, row) * self.weight
            return found[0] if width == 1 else found

        derivative = vmap(grad(of_sample) if width == 1 else jacrev(of_sample), in_dims=(None, 0))
        numbers = _CHUNK_NUMBERS if parameters[0].is_cpu else _CHUNK_NUMBERS_ELSEWHERE
        size = max(1, numbers // (width * sum(p.numel() for p in parameters)))
        for chunk in zip(*(torch.split(tensor, size) for tensor in self.tensors), strict=True):
            blocks = derivative(swapped, chunk)
            yield [blocks.get(names.get(id(p))) for p in parameters]


def per_sample(model: nn.Module, residual: Callable[..., Any], *tensors: Tensor) -> PerSample:
    """`residual(net, *row)` on every row of the tensors, for `LevenbergMarquardt`'s closure.

    Its Jacobian is taken by `torch.func.vmap`, in chunks, at about the cost of one backward pass.

    Args:
        model: The network. It must treat each sample alone: no dropout, and BatchNorm in `eval()`.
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
