"""A stand-in for CUDA's graphs and streams, on the CPU or the simulated device.

As on CUDA, a capture computes nothing, and a replay repeats the captured operators on the very
tensors that they had, without the Python that called them.
"""

import threading
from contextlib import contextmanager, nullcontext

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from tests.device.simulated import map_tensors
from torchqn.compiler import kernels


class Stream:
    def wait_stream(self, other):
        assert isinstance(other, Stream)

    def wait_event(self, event):
        event.awaited_by.append(self)


class Event:
    def __init__(self):
        self.awaited_by = []
        self.recorded_on = []

    def record(self, stream):
        self.recorded_on.append(stream)


class Graph(TorchDispatchMode):
    def __init__(self, cuda):
        super().__init__()
        self._cuda = cuda
        self._calls = []
        self.replays = 0

    def capture_begin(self, capture_error_mode):
        assert self._cuda.current_stream() is not self._cuda.default_stream
        self._cuda.generator_is_capturing = True
        self.__enter__()

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        results = operator(*args, **(kwargs or {}))
        if torch.Tag.inplace_view not in operator.tags:  # which launches nothing
            # Aliases keep the shapes of this moment.
            call = map_tensors(torch.ops.aten.alias, (args, kwargs or {}, results))
            self._calls.append((operator, *call))
        return results

    def capture_end(self):
        self.__exit__(None, None, None)
        if self._cuda.capture_errors:
            raise self._cuda.capture_errors.pop()
        for operator, *_, results in self._calls:
            for tensor in _new_tensors(operator, results):
                tensor.zero_()
        self._cuda.generator_is_capturing = False
        self._cuda.graphs.append(self)

    def replay(self):
        self.replays += 1
        self._cuda.before_replay()
        for operator, args, kwargs, results in self._calls:
            found = operator(*args, **kwargs)
            for kept, new in zip(_new_tensors(operator, results), tree_leaves(found), strict=False):
                kept.copy_(new)


def _new_tensors(operator, results):
    if operator.is_view or operator._schema.is_mutable or operator._opname == "_unsafe_view":
        return []
    return [each for each in tree_leaves(results) if isinstance(each, torch.Tensor)]


class FakeCuda:
    """Takes the place of `torch.cuda`'s graphs, so that programs on `device` are captured."""

    def __init__(self, device, monkeypatch):
        self.graphs = []  # those that were captured
        self.capture_errors = []  # which the next captures raise
        self.before_replay = lambda: None
        self.generator_is_capturing = False
        self.default_stream = Stream()
        self._thread = threading.local()
        monkeypatch.setattr(kernels, "DEVICE_TYPE", device.type)
        monkeypatch.setattr(kernels, "torch", _TorchWith(self))

    Stream = Stream
    Event = Event

    def CUDAGraph(self):
        return Graph(self)

    def device(self, device):
        return nullcontext()

    def current_stream(self):
        return getattr(self._thread, "stream", self.default_stream)

    @contextmanager
    def stream(self, stream):
        outer = self.current_stream()
        self._thread.stream = stream
        try:
            yield
        finally:
            self._thread.stream = outer


class _TorchWith:
    """torch with another `cuda`, for one module alone."""

    def __init__(self, cuda):
        self.cuda = cuda

    def __getattr__(self, name):
        return getattr(torch, name)
