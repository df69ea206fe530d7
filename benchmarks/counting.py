"""Counting an optimizer's tensor operations, host reads and memory. The counts are exact."""

import weakref
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from unittest.mock import patch

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

_READS = ("_local_scalar_dense", "_linalg_check_errors", "equal", "nonzero", "masked_select")


@dataclass
class Counts:
    calls: int = 0  # of the closure
    operations: int = 0  # views aside
    reads: int = 0  # and other waits on the device
    crossing: int = 0  # numbers that are copied between the host and another device
    passes: int = 0  # operations on a tensor of n² numbers
    largest_new: int = 0  # numbers in the largest tensor that an operation made


class _Counter(TorchDispatchMode):
    def __init__(self, n: int) -> None:
        super().__init__()
        self.counts, self.paused, self._n = Counts(), False, n

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        output = func(*args, **(kwargs or {}))
        if not (self.paused or func.is_view or func.namespace == "profiler"):
            counts, tensors = self.counts, [a for a in args if isinstance(a, Tensor)]
            counts.operations += 1
            counts.reads += func.overloadpacket.__name__ in _READS
            counts.passes += any(tensor.numel() >= self._n**2 for tensor in tensors)
            if isinstance(output, Tensor) and not func._schema.is_mutable:
                counts.largest_new = max(counts.largest_new, output.numel())
        return output

    def reading(self, method: Callable) -> Callable:
        def counted(tensor, *args, **kwargs):
            self.counts.reads += not self.paused
            return method(tensor, *args, **kwargs)

        return counted

    def making(self, function: Callable) -> Callable:
        """A tensor made from host numbers, for whatever device, is a copy that the host awaits."""

        def counted(*args, **kwargs):
            self.counts.reads += not self.paused and isinstance(kwargs.get("device"), torch.device)
            return function(*args, **kwargs)

        return counted


def count_step(
    make: Callable[..., torch.optim.Optimizer],
    n: int = 600,
    tensors: int = 1,
    dtype: torch.dtype = torch.float64,
    warm_up: int = 0,
    **options,
) -> Counts:
    """One step of 20 iterations on an ill-conditioned quadratic, after `warm_up` iterations."""
    weights = torch.logspace(0, 4, n, dtype=dtype)
    parameters = [part.clone().requires_grad_() for part in torch.ones_like(weights).chunk(tensors)]
    optimizer = make(parameters, max_eval=10_000, tolerance_grad=0, tolerance_change=0, **options)
    counter = _Counter(n)

    def closure() -> Tensor:
        counter.paused = True
        counter.counts.calls += 1
        optimizer.zero_grad()
        loss = weights @ torch.cat(parameters).square()
        loss.backward()
        loss = loss.detach()
        counter.paused = False
        return loss

    if warm_up:
        optimizer.param_groups[0]["max_iter"] = warm_up
        optimizer.step(closure)
    optimizer.param_groups[0]["max_iter"] = 20
    counter.counts = Counts()
    with ExitStack() as stack:
        for name in ("tolist", "numpy", "new_tensor"):
            stack.enter_context(patch.object(Tensor, name, counter.reading(getattr(Tensor, name))))
        for name in ("tensor", "as_tensor"):
            stack.enter_context(patch.object(torch, name, counter.making(getattr(torch, name))))
        stack.enter_context(counter)
        optimizer.step(closure)
    return counter.counts


class _DeviceCounter(TorchDispatchMode):
    """Counts the operations that involve a device other than the CPU, and what they copy."""

    def __init__(self) -> None:
        super().__init__()
        self.counts = Counts()
        self.paused = True

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        output = func(*args, **(kwargs or {}))
        if self.paused or func.is_view:
            return output
        tensors = [leaf for leaf in tree_leaves((args, output)) if isinstance(leaf, Tensor)]
        on_host = [tensor for tensor in tensors if tensor.is_cpu]
        if len(on_host) < len(tensors):
            self.counts.operations += 1
            self.counts.crossing += max((tensor.numel() for tensor in on_host), default=0)
        return output


def count_on_device(
    make: Callable[..., torch.optim.Optimizer],
    shapes: list[torch.Size],
    device: torch.device,
    warm_up: int,
    iterations: int,
) -> Counts:
    """Count what some iterations in the middle of a `solve` ask of a device, closure left out.

    The loss is an ill-conditioned quadratic in parameters of these shapes.
    """
    sizes = [shape.numel() for shape in shapes]
    curvatures = torch.cat([torch.logspace(-4, 0, size) for size in sizes]).to(device)
    x = torch.randn(sum(sizes)).to(device)
    gradient = torch.zeros_like(x)

    def pieces(flat: Tensor) -> list[Tensor]:
        return [part.view(shape) for part, shape in zip(flat.split(sizes), shapes, strict=True)]

    parameters = [piece.detach().requires_grad_() for piece in pieces(x)]
    gradients = pieces(gradient)
    optimizer = make(parameters)
    progress = optimizer.internals.state.counts
    counter = _DeviceCounter()

    def closure() -> Tensor:
        counter.paused = True
        torch.mul(curvatures, x, out=gradient)
        for parameter, piece in zip(parameters, gradients, strict=True):
            parameter.grad = piece
        loss = gradient.dot(x) / 2
        counter.paused = not warm_up <= progress.n_iter < warm_up + iterations
        counter.counts.calls += not counter.paused
        return loss

    with counter:
        optimizer.solve(closure, warm_up + iterations + 1)
    return counter.counts


class MemoryTracker(TorchDispatchMode):
    """The bytes of the tensors made while it is active: alive now, and at the peak."""

    def __init__(self) -> None:
        super().__init__()
        self.alive = self.peak = 0
        self._seen: set[int] = set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        output = func(*args, **(kwargs or {}))
        if not (func.is_view or func._schema.is_mutable):
            for tensor in output if isinstance(output, tuple | list) else [output]:
                if isinstance(tensor, Tensor):
                    self._track(tensor.untyped_storage())
        return output

    def _track(self, storage: torch.UntypedStorage) -> None:
        if id(storage) not in self._seen:
            self._seen.add(id(storage))
            self.alive += storage.nbytes()
            self.peak = max(self.peak, self.alive)
            weakref.finalize(storage, self._release, id(storage), storage.nbytes())

    def _release(self, key: int, size: int) -> None:
        self._seen.discard(key)
        self.alive -= size
