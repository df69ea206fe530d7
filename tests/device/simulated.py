"""A second device, whose tensors hold CPU tensors. Registering it lasts as long as the process.

Like a GPU it refuses to mix devices. It counts the operations at which a GPU's host would wait,
and it can lack float64 and chosen operators, as MPS does.
"""

import ctypes
from collections import Counter
from dataclasses import dataclass, field
from functools import cache

import torch
from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function_unary
from torch.utils._python_dispatch import return_and_correct_aliasing

NAME = "simulated"
CAN_SIMULATE = hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend")

_COPIES = {"_to_copy", "copy_", "_copy_from", "_foreach_copy_"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
# The host needs a value, the size of the output, or LAPACK's error code.
_WAITING = {"_local_scalar_dense", "equal", "nonzero", "masked_select", "_unique2"}
_WAITING |= {"_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_pinv"}
# These reach the backend with no tensor of ours to dispatch on.
_UNDISPATCHED = ["empty.memory_format", "empty_strided", "_copy_from", "eye", "arange"]
_UNDISPATCHED += ["triu_indices", "_efficientzerotensor", "_local_scalar_dense"]


@dataclass
class Hardware:
    has_float64: bool = True
    missing: frozenset = frozenset()  # the names of operators
    waits: Counter = field(default_factory=Counter)


_FACTORISATIONS = "_linalg_eigh", "_linalg_svd", "linalg_qr", "linalg_pinv", "cholesky_inverse"
KINDS = {
    "simulated-cuda": Hardware(),
    "simulated-mps": Hardware(has_float64=False, missing=frozenset(_FACTORISATIONS)),
}
hardware = Hardware()


class SimulatedTensor(Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        if torch.is_inference_mode_enabled() and not held.is_inference():
            with torch.inference_mode(False):  # a view of an ordinary tensor is ordinary too
                return cls(held)
        _check_dtype(held.dtype)
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        tensor = Tensor._make_wrapper_subclass(
            cls, held.shape, **layout, dtype=held.dtype, device=torch.device(NAME, 0)
        )
        tensor.held = held
        if held.is_conj() or held.is_neg():
            torch._C._set_conj(tensor, held.is_conj())
            torch._C._set_neg(tensor, held.is_neg())
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        output = _run(operator, *args, **(kwargs or {}))
        if torch.Tag.inplace_view in operator.tags:  # such as squeeze_: the wrapper changes shape
            return return_and_correct_aliasing(operator, args, kwargs or {}, output)
        return output

    @property
    def data(self):
        return Tensor.data.__get__(self)

    @data.setter
    def data(self, other):
        Tensor.data.__set__(self, other)
        self.held = other.held

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, *, force=False):
        if has_torch_function_unary(self):  # a mode must see this call, as it sees torch's own
            return handle_torch_function(SimulatedTensor.numpy, (self,), self, force=force)
        if force or self.is_cpu:
            return Tensor.numpy(held(self), force=force)
        raise TypeError(f"can't convert {self.device} device type tensor to numpy.")

    def untyped_storage(self):
        return self.held.untyped_storage()  # which views share, as the wrappers' own do not

    def set_(self, source):
        self.data = SimulatedTensor(self.held.new_empty(0).set_(held(source)))
        return self

    def as_subclass(self, cls):
        with torch._C.DisableTorchFunctionSubclass():
            tensor = torch.ops.aten.alias(self)
        tensor.__class__ = _simulated_subclass(cls)
        return tensor

    def __format__(self, specification):
        return format(self.item(), specification) if self.ndim == 0 else repr(self)

    def __repr__(self):
        return f"{NAME} {self.held!r}"

    def __reduce_ex__(self, protocol):
        return self.cpu().__reduce_ex__(protocol)  # as if loaded with map_location="cpu"


@cache
def _simulated_subclass(cls):
    """A class for the tensors of this class that are on the device."""
    if cls is Tensor:
        return SimulatedTensor
    if issubclass(cls, SimulatedTensor):
        return cls
    subclass = type(cls.__name__, (cls, SimulatedTensor), {})
    # Results keep the class. torch has just turned this off, as for any class that dispatches.
    subclass.__torch_function__ = vars(Tensor)["__torch_function__"]
    return subclass


def _check_dtype(dtype):
    if not hardware.has_float64 and dtype in (torch.float64, torch.complex128):
        raise TypeError(f"The {NAME} device has no {dtype}.")


def map_tensors(function, value):
    """Over the tensors in an operator's arguments. torch's pytrees would double the time."""
    if isinstance(value, Tensor):
        return function(value)
    if type(value) is dict:
        return {key: map_tensors(function, item) for key, item in value.items()}
    if isinstance(value, list | tuple) and not isinstance(value, torch.Size):
        make = getattr(value, "_make", type(value))  # a named tuple's constructor takes no list
        return make([map_tensors(function, item) for item in value])
    return value


def held(tensor):
    """The CPU tensor behind a tensor, which is the tensor itself if it is on the host."""
    return tensor.held if isinstance(tensor, SimulatedTensor) else tensor


def _run(operator, *args, **kwargs):
    name = operator.overloadpacket.__name__
    if name in hardware.missing:
        raise NotImplementedError(f"The {NAME} device has no operator {name}.")
    tensors = []
    inner = map_tensors(lambda tensor: tensors.append(tensor) or held(tensor), (args, kwargs))
    ours = {id(t.held): t for t in tensors if isinstance(t, SimulatedTensor)}
    foreign = [t for t in tensors if not isinstance(t, SimulatedTensor)]
    leaves = kwargs.get("device") is not None and torch.device(kwargs["device"]).type != NAME
    if name in _COPIES:
        _note_copy(name, args, kwargs, tensors, crosses=bool(foreign) or leaves)
    elif name in _INDEXING:
        hardware.waits[name] += bool(foreign) or any(
            t.dtype == torch.bool for t in args[1] if t is not None
        )
    elif any(t.ndim for t in foreign) or (foreign and _writes_to(operator, args, foreign)):
        raise RuntimeError(f"{name} expected all tensors to be on the same device.")
    hardware.waits[name] += name in _WAITING
    args, kwargs = inner
    if name == "_copy_from":
        operator, args = torch.ops.aten.copy_.default, (args[1], args[0])
    if name == "_efficientzerotensor":  # which has no memory to hold
        operator = torch.ops.aten.zeros.default
    if "device" in kwargs:
        kwargs["device"] = torch.device("cpu")
    output = operator(*args, **kwargs)
    if leaves or (name in ("copy_", "_copy_from") and any(output is t for t in foreign)):
        return output
    same = ours if operator._schema.is_mutable else {}
    return map_tensors(lambda t: same[id(t)] if id(t) in same else SimulatedTensor(t), output)


def _writes_to(operator, args, foreign):
    return operator._schema.is_mutable and any(args[0] is tensor for tensor in foreign)


def _note_copy(name, args, kwargs, tensors, crosses):
    if crosses:
        # Neither end may be float64, even if the copy itself would convert it.
        for dtype in {kwargs.get("dtype"), *(tensor.dtype for tensor in tensors)}:
            _check_dtype(dtype)
        hardware.waits[name] += not kwargs.get("non_blocking", len(args) > 2 and args[2])


def _carry_errors_out_of_backward_passes():
    """Return a device guard under which an exception in a backward pass does not abort Python.

    torch asks the guard for its type while the exception is still pending, and cannot survive the
    failure of that call. So the guard takes the exception, and the pass raises it at its end.
    """
    pending = []
    run_backward = torch.autograd._engine_run_backward

    class Guard(torch._C._acc.DeviceGuard):
        def type_(self):
            try:
                ctypes.pythonapi.PyErr_Occurred()  # ctypes raises whatever is pending
            except BaseException as error:
                pending.append(error)
            return torch._C._autograd.DeviceType.PrivateUse1

    def run_backward_and_raise(*args, **kwargs):
        try:
            return run_backward(*args, **kwargs)
        finally:
            if pending:
                raise pending.pop()

    torch.autograd._engine_run_backward = run_backward_and_raise
    return Guard()


def register(kind):
    """Add the device to this process."""
    vars(hardware).update(vars(kind))
    guard = _carry_errors_out_of_backward_passes()
    torch.utils.backend_registration._setup_privateuseone_for_python_backend(
        NAME, device_guard=guard
    )
    module = torch.get_device_module(NAME)
    module.synchronize = lambda device=None: None  # nothing is queued
    module.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
    torch.autograd.set_multithreading_enabled(False)
    register.library = library = torch.library.Library("aten", "IMPL")
    for name in _UNDISPATCHED:
        packet, _, overload = name.partition(".")
        operator = getattr(getattr(torch.ops.aten, packet), overload or "default")
        library.impl(name, lambda *a, _op=operator, **k: _run(_op, *a, **k), "PrivateUse1")
    # Autocast may be entered, and casts nothing.
    register.fallbacks = torch.library.Library("_", "IMPL")
    register.fallbacks.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
    return torch.device(NAME, 0)


def is_registered():
    return hasattr(register, "library")
