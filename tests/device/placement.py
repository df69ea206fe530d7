"""Running a test that was written for the CPU on another device.

`torch.set_default_device` would also move the tensors that the library makes, and so hide the very
mistakes that these runs are for. `Placement` changes only the calls that test code makes. The
library gets what a user with a GPU would give it, and is forgiven nothing.
"""

import sys
from functools import partial

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._device import _device_constructors

from tests.device.simulated import map_tensors
from torchqn.scipy_compat.arguments import starting_point

# These draw on the host, so that a seeded test has the same data on every device.
_DRAWS = {"rand", "randn", "randint", "randperm", "rand_like", "randn_like", "randint_like"}
_DRAWS |= {"bernoulli", "multinomial", "normal", "poisson"}
_DRAWS_IN_PLACE = {"uniform_", "normal_", "kaiming_uniform_"}
_WRITES = {"__setitem__", "__iadd__", "__isub__", "__imul__", "__itruediv__"}
# These take tensors of two devices on purpose, or must see the very tensors that they were given.
_UNCHANGED = {"to", "copy_", "backward", "grad", "__set__", "_has_compatible_shallow_copy_type"}
_PASSING_ON = ("__torch_function__", "numpy")  # a mode, and the simulated tensors' own method
_TEST_CODE = ("tests.", "benchmarks.")


class Placement(TorchFunctionMode):
    """While this is active, test code works on `device`.

    - A tensor that it makes without naming a device is made there.
    - A tensor on the host, such as one from NumPy, is moved there when it meets one that is.
    - The start of `minimize`, `root` and the like is moved there, even if it is a list or an array.
    - NumPy may read a tensor that is there, except in a function that the library is calling.
    """

    def __init__(self, device):
        super().__init__()
        self.device = torch.device(device)

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if not torch.compiler.is_compiling():
            function = self._adapted(function, args, kwargs)
        # The recorder of compile=True takes any branch after this call for the test's own.
        return function(*args, **kwargs)

    def moved(self, value):
        """A test's argument or a module's constant, with each tensor in it on the device."""

        def move(tensor):
            if not tensor.is_cpu:
                return tensor
            return tensor.detach().to(self.device).requires_grad_(tensor.requires_grad)

        tensors = []
        map_tensors(tensors.append, value)
        return map_tensors(move, value) if tensors else value

    def _adapted(self, function, args, kwargs):
        """The function to call in place of this one."""
        name = getattr(function, "__name__", "")
        frames = _own_frames()
        caller = next(frames, None)
        if caller is None or name in _UNCHANGED:
            return function
        if not _is_test_code(caller):
            is_start = name == "detach" and _is_copying_a_start(caller)
            return partial(self._on_device, function) if is_start else function
        if name == "numpy" or (name == "__array__" and all(map(_is_test_code, frames))):
            return partial(_on_host, function)
        if name in _DRAWS_IN_PLACE:
            return partial(_draw_in_place, function)
        makes_a_tensor = name in _DRAWS or function in _device_constructors()
        if makes_a_tensor and kwargs.get("device") is None and not _is_made_for_torch(caller):
            return partial(self._draw if name in _DRAWS else self._construct, function)
        if not _mixes_devices(args, kwargs):
            return function
        is_write = name in _WRITES or (name.endswith("_") and not name.endswith("__"))
        writes_to_host = is_write and isinstance(args[0], Tensor) and args[0].is_cpu
        return partial(_on_host if writes_to_host else self._on_device, function)

    def _construct(self, function, *args, **kwargs):
        return function(*args, **{**kwargs, "device": self.device})

    def _draw(self, function, *args, requires_grad=False, **kwargs):
        drawn = _on_host(function, *args, **kwargs).to(self.device)
        return drawn.requires_grad_() if requires_grad else drawn

    def _on_device(self, function, *args, **kwargs):
        args, kwargs = map_tensors(lambda tensor: tensor.to(self.device), (args, kwargs))
        return function(*args, **kwargs)


def _on_host(function, *args, **kwargs):
    args, kwargs = map_tensors(Tensor.cpu, (args, kwargs))
    return function(*args, **kwargs)


def _draw_in_place(function, *args, **kwargs):
    target = args[0] if args else kwargs["tensor"]
    with torch.no_grad():
        return target.copy_(_on_host(function, *args, **kwargs))


def _mixes_devices(args, kwargs):
    tensors = []
    map_tensors(tensors.append, (args, kwargs))
    return len({tensor.is_cpu for tensor in tensors}) > 1


def _own_frames():
    """This project's frames on the stack, innermost first, but for those that pass a call on."""
    frame = sys._getframe(2)
    while frame is not None:
        is_own = frame.f_globals.get("__name__", "").startswith((*_TEST_CODE, "torchqn."))
        if is_own and frame.f_code.co_name not in _PASSING_ON:
            yield frame
        frame = frame.f_back


def _is_test_code(frame):
    module = frame.f_globals["__name__"]
    return module.startswith(_TEST_CODE) and module != "tests.device.simulated"


def _is_made_for_torch(caller):
    """Whether a part of torch wants the tensor, as a sampler does. A layer's are the test's own."""
    frame = sys._getframe(2)
    while frame is not caller:
        module = frame.f_globals.get("__name__", "")
        is_torchs = module.startswith("torch.") and frame.f_code.co_name not in _PASSING_ON
        if is_torchs and not module.startswith("torch.nn."):
            return True
        frame = frame.f_back
    return False


def _is_copying_a_start(frame):
    """The start of `curve_fit` does not count, since it must stay with the data."""
    is_curve_fit = frame.f_back.f_globals["__name__"].endswith(".curve_fit")
    return frame.f_code is starting_point.__code__ and not is_curve_fit
