"""Call a user's code with what it was written for: tensors, or NumPy arrays.

The first call decides, in `UserFunction._decide`. The code is given tensors, and keeps them if
autograd can follow it. If not it gets arrays, unless it fails on those.

Some code runs on both, and means something else on each: `x.std()` divides by n in NumPy and by
n − 1 in torch. If the user has passed no tensor anywhere, NumPy's meaning is the one intended, and
`_NumPyDetector` watches the call for such operations.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext, suppress
from itertools import islice
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchqn.compiler import is_recording
from torchqn.core.errors import is_machine_failure
from torchqn.derivatives.outputs import leaves

_Convert: TypeAlias = Callable[[Tensor], Any]  # turns a tensor into what the user's code gets

# A list among the user's inputs may be long, so only its first entries are searched for a tensor.
_MOST_ENTRIES_SEARCHED = 100
# Outputs on tensors and on arrays that differ by more than this share differ in meaning, and not
# only in rounding.
_AGREEMENT_TOLERANCE = 1e-3
# What an error says if a leaf was changed in place, or if a torch operation was given an array.
_IN_PLACE_ERROR = re.compile("in-?place")
_WANTS_TENSORS_ERROR = re.compile(r"numpy\.|Tensor")
# SciPy's values of `jac` that ask for differences.
_JAC_WITHOUT_DERIVATIVES = (None, "2-point", "3-point", "cs")

# The methods of a tensor that `_NumPyDetector` looks for.
_DIFFER_FROM_NUMPY = {"__array__", "std", "var", "repeat", "transpose", "sort", "nonzero"}
_DIFFER_ALONG_AN_AXIS = {"max", "min"}
_CONVERT_TO_A_NUMBER = {"__float__", "__complex__"}
_COMPUTE_NOTHING = {"__getitem__", "__get__", "__format__", "item"}
_CASTS = {"float", "to", "type"}
_UPDATE_IN_PLACE = {"add_", "sub_", "mul_", "div_", "pow_", "remainder_", "floor_divide_"}


class UserFunction:
    """A wrapper that takes tensors, and calls the user's code with tensors or with arrays.

    Attributes:
        fun: The user's code.
        has_tensors: Whether the user has passed a tensor, and so presumably writes for torch.
        is_decided: Whether a call has yet decided between tensors and arrays.
        extra_calls: The number of calls of `fun` beyond one for each `call`.
    """

    def __init__(
        self, fun: Callable[..., Any], inputs: Sequence[Any], needs_graph: bool = True
    ) -> None:
        """Wrap the code, without calling it.

        Args:
            fun: The user's code.
            inputs: The start and the data, as the user gave them.
            needs_graph: Whether autograd is to differentiate the output.
        """
        self.fun = fun
        entries = (part for each in inputs for part in islice(leaves(each), _MOST_ENTRIES_SEARCHED))
        self.has_tensors = any(isinstance(entry, Tensor) for entry in entries)
        self.is_decided = False
        self.extra_calls = 0
        self._needs_graph = needs_graph
        self._convert: _Convert | None = None  # None passes the tensors themselves
        # The code has shown no sign of torch or of NumPy so far, but another branch of it may.
        self._is_watched = False

    @property
    def is_numpy(self) -> bool:
        """Whether the code gets NumPy arrays."""
        return self._convert is _as_array

    def call(self, variables: Sequence[Tensor], data: Sequence[Tensor] = ()) -> Any:
        """Return `fun(*variables, *data)`. Only the variables need derivatives."""
        convert = self._convert
        if not self.is_decided:
            self.extra_calls -= 1  # `_decide` counts every call as an extra one
        elif not self._is_watched or is_recording():
            if convert is None:
                return self.fun(*variables, *data)
            return _plain_tensors(self.fun(*map(convert, (*variables, *data))))
        else:
            with suppress(_NumPyDetected), _NumPyDetector() as detector:
                if convert is None:
                    output = self.fun(*variables, *data)
                else:
                    output = _plain_tensors(self.fun(*map(convert, (*variables, *data))))
                if not detector.has_left_torch(output):
                    return output
        # This is the first call, or the first that has taken a branch written for NumPy.
        chosen = self._decide(variables, data)
        self._convert = chosen.convert
        self._is_watched = chosen.detector is not None and not chosen.detector.saw_torch
        self.is_decided = True
        return chosen.output

    def _decide(self, variables: Sequence[Tensor], data: Sequence[Tensor]) -> "_Outcome":
        """Try the kinds of argument in the order of preference, and return the first that suits."""
        # 1. Tensors, if autograd can follow the code.
        on_tensors = None
        if self._needs_graph or self.has_tensors:
            on_tensors = self._try_tensors(variables, data, watched=not self.has_tensors)
            if on_tensors.error is None and self._is_followed_by_autograd(on_tensors):
                return on_tensors

        # 2. Arrays. But whoever has passed tensors means what tensors do, where the two differ.
        on_arrays = self._try_converted(_as_array, [*variables, *data])
        means_tensors = (
            self.has_tensors and on_tensors is not None and _outputs_differ(on_tensors, on_arrays)
        )
        returns_tensor = any(isinstance(part, Tensor) for part in leaves(on_arrays.output))
        if on_arrays.error is None and not (returns_tensor or means_tensors):
            return on_arrays

        # 3. Whichever of the two runs at all.
        if on_tensors is None or isinstance(on_tensors.error, _NumPyDetected):
            on_tensors = self._try_tensors(variables, data, watched=False)
        if on_tensors.error is None:
            return on_tensors
        if on_arrays.error is None:
            return on_arrays

        # 4. Tensors without a graph, as `x.numpy()` needs them.
        detached = self._try_converted(lambda x: _as_scalar_safe(x.detach()), [*variables, *data])
        if detached.error is None:
            return detached

        # Nothing works. Raise the error from the kind that the code seems to be written for.
        if isinstance(on_arrays.error, TypeError | AttributeError):
            is_torch = bool(_WANTS_TENSORS_ERROR.search(str(on_arrays.error)))
        else:
            is_torch = self.has_tensors and "numpy" not in str(on_tensors.error).lower()
        raise on_tensors.error if is_torch else on_arrays.error

    def _is_followed_by_autograd(self, outcome: "_Outcome") -> bool:
        if not self._needs_graph or torch.is_inference_mode_enabled():
            return True
        if outcome.detector and outcome.detector.has_left_torch(outcome.output):
            return False
        return any(getattr(part, "requires_grad", False) for part in leaves(outcome.output))

    def _try_tensors(
        self, variables: Sequence[Tensor], data: Sequence[Tensor], watched: bool
    ) -> "_Outcome":
        """Call the code with tensors. If it changes them in place, call it again with safe ones."""
        wants_graph = self._needs_graph and not torch.is_inference_mode_enabled()
        arguments = [
            x.detach().clone().requires_grad_().clone()
            if wants_graph and not x.requires_grad
            else x
            for x in variables
        ]
        arguments += data
        # A leaf is not copied: it guards itself, and a clamp under no_grad is meant to reach it.
        passed = [x if x.is_leaf and x.requires_grad else x.clone() for x in arguments]
        outcome = self._try_converted(None, passed, watched)
        error = outcome.error
        writes_to_leaf = isinstance(error, RuntimeError) and _IN_PLACE_ERROR.search(str(error))
        updates_scalar = outcome.detector and outcome.detector.saw_scalar_update
        written_copies = (
            copy is not original and not copy.is_inference() and copy._version
            for copy, original in zip(passed, arguments, strict=True)
        )
        if writes_to_leaf or updates_scalar or any(written_copies):
            return self._try_converted(_as_scalar_safe, arguments, watched)
        return outcome

    def _try_converted(
        self, convert: _Convert | None, arguments: Sequence[Tensor], watched: bool = False
    ) -> "_Outcome":
        """Call the code once with the converted arguments, and catch what it raises."""
        self.extra_calls += 1
        converted = arguments if convert is None else list(map(convert, arguments))
        detector = _NumPyDetector() if watched else None
        try:
            with detector or nullcontext():
                output = self.fun(*converted)
        except (Exception, _NumPyDetected) as error:
            if isinstance(error, Exception) and is_machine_failure(error):
                raise
            return _Outcome(convert, error=error)
        return _Outcome(convert, _plain_tensors(output), detector=detector)


class FunctionOfX(UserFunction):
    """A function as SciPy takes it: `fun(x, *args, **kwargs)`, perhaps with its derivatives.

    Attributes:
        has_derivatives: Whether the user supplies the derivatives.
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        x0: Any,
        args: Any = (),
        jac: Any = None,
        kwargs: Mapping[str, Any] | None = None,
        differentiable: bool = False,
        is_loss: bool = False,
    ) -> None:
        """Wrap the code, without calling it.

        Args:
            fun: The user's code.
            x0: The start, as the user gave it.
            args: Further arguments for `fun` and `jac`.
            jac: A function, or True if `fun` returns both its values and their derivatives.
            kwargs: Further keywords for `fun` and `jac`.
            differentiable: Whether a gradient through the solution is wanted. Only users of torch
                ask for that, so it counts as having passed a tensor.
            is_loss: Whether the value is one number, which as in SciPy may come in a list of one.
        """
        arguments = as_arguments(args)
        keywords = kwargs or {}

        def bind(function: Callable[..., Any]) -> Callable[..., Any]:
            return lambda x, *rows: function(as_scipy_passes(x), *arguments, *rows, **keywords)

        self.has_derivatives = _supplies_derivatives(jac)
        inputs = [x0, *arguments, *keywords.values()]
        if differentiable:
            inputs.append(torch.empty(0))
        super().__init__(bind(fun), inputs, needs_graph=not self.has_derivatives)
        self._jac = UserFunction(bind(jac), inputs, needs_graph=False) if callable(jac) else None
        self._is_loss = is_loss
        # With jac=True, the last x and the derivatives that came with its values.
        self._last_x: Tensor | None = None
        self._last_derivatives: Any = None

    def __call__(self, x: Tensor, *rows: Tensor) -> Any:
        """Return the values at x. In a batch, `rows` are the rows of `batch_args` for x."""
        if self._jac or not self.has_derivatives:
            output = self.call([x], rows)
        else:
            x_before_call = x.detach().clone()
            pair = self.call([x])
            if not (isinstance(pair, tuple | list) and len(pair) == 2):
                raise TypeError("With jac=True, fun must return its value and its derivatives.")
            self._last_x = x_before_call
            output, self._last_derivatives = pair
        while self._is_loss and isinstance(output, list | tuple) and len(output) == 1:
            output = output[0]
        return output

    def derivatives(self, x: Tensor) -> Any:
        """Return the user's derivatives at x, in whatever form they come."""
        if self._jac:
            return self._jac.call([x])
        if self._last_x is None or not torch.equal(self._last_x, x):
            self.extra_calls += 1
            self(x)
        return self._last_derivatives


def as_arguments(args: Any) -> tuple[Any, ...]:
    """Return `args` as a tuple. As in SciPy, anything but a tuple is one argument."""
    return args if isinstance(args, tuple) else (args,)


def as_scipy_passes(x: Any) -> Any:
    """Return x, with a single NumPy variable made a vector."""
    return np.atleast_1d(x) if isinstance(x, np.generic) else x


def _supplies_derivatives(jac: Any) -> bool:
    if callable(jac):
        return True
    if isinstance(jac, int | np.bool_) and jac in (0, 1):
        return bool(jac)
    if isinstance(jac, str | None) and jac in _JAC_WITHOUT_DERIVATIVES:
        return False
    raise ValueError(
        f"jac must be a function, True or one of {_JAC_WITHOUT_DERIVATIVES}, got {jac!r}."
    )


class _Outcome(NamedTuple):
    """What came of calling the user's code with one kind of argument."""

    convert: _Convert | None
    output: Any = None
    error: BaseException | None = None
    detector: "_NumPyDetector | None" = None  # if the call was watched, and did not raise


def _outputs_differ(first: _Outcome, second: _Outcome) -> bool:
    """Return whether both calls gave as many numbers, and those are clearly not the same."""
    if first.error or second.error or not list(leaves(first.output)):
        return False

    def as_vector(output: Any) -> Any:
        parts = (_as_array(part) if isinstance(part, Tensor) else part for part in leaves(output))
        return np.hstack([np.ravel(part) for part in parts])

    a = as_vector(first.output)
    b = as_vector(second.output)
    if a.dtype == object or b.dtype == object or a.shape != b.shape:
        return False
    return not np.allclose(a, b, rtol=_AGREEMENT_TOLERANCE, atol=0, equal_nan=True)


class _NumPyDetected(BaseException):
    """Ends a watched call. As a BaseException it passes the code's own `except Exception`."""


class _NumPyDetector(TorchFunctionMode):
    """Ends a call at the first sign of NumPy, unless a sign of torch has come before it.

    Attributes:
        saw_torch: Whether the code has called a function of torch, and not only tensors' methods.
        saw_conversion: Whether it has turned a variable into a Python number, as `math.exp` does.
        saw_scalar_update: Whether it has changed a tensor with no dimensions in place.
    """

    saw_torch = False
    saw_conversion = False
    saw_scalar_update = False

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if self.saw_torch or torch.compiler.is_compiling():
            return function(*args, **kwargs)
        name = getattr(function, "__name__", "")
        is_method = name.startswith("__") or "Tensor" in getattr(function, "__qualname__", "")
        if not is_method:
            self.saw_torch = True
            return function(*args, **kwargs)
        if name in _CONVERT_TO_A_NUMBER and args[0].requires_grad:
            # This is no sign yet: a number that is read after the last operation is only logged.
            self.saw_conversion = True
            return function(args[0].detach())
        if name in _DIFFER_FROM_NUMPY or (name in _DIFFER_ALONG_AN_AXIS and (args[1:] or kwargs)):
            raise _NumPyDetected
        if self.saw_conversion and name not in _COMPUTE_NOTHING:
            raise _NumPyDetected
        if name in _UPDATE_IN_PLACE and not args[0].ndim:
            self.saw_scalar_update = True
        result = function(*args, **kwargs)
        # A mask times a float is float32 in torch, and a double in NumPy.
        if _is_float32(result) and not (name in _CASTS or any(map(_is_float32, args))):
            raise _NumPyDetected
        return result

    def has_left_torch(self, output: Any) -> bool:
        """Return whether part of the output may have been computed from a converted variable."""
        return self.saw_conversion and not all(isinstance(part, Tensor) for part in leaves(output))


def _is_float32(value: Any) -> bool:
    return isinstance(value, Tensor) and value.dtype == torch.float32


def _rebinding_operator(name: str) -> Any:
    """Return an operator such as `*=`, which makes a new tensor if there are no dimensions."""
    out_of_place = getattr(Tensor, f"__{name}__")
    in_place = getattr(Tensor, f"__i{name}__")
    return lambda self, other: (in_place if self.ndim else out_of_place)(self, other)


class _ScalarSafeTensor(Tensor):
    """A tensor whose scalars act as floats do: `fast = rate; fast *= 3` leaves `rate` as it was."""

    __iadd__ = _rebinding_operator("add")
    __isub__ = _rebinding_operator("sub")
    __imul__ = _rebinding_operator("mul")
    __itruediv__ = _rebinding_operator("truediv")
    __ifloordiv__ = _rebinding_operator("floordiv")
    __ipow__ = _rebinding_operator("pow")
    __imod__ = _rebinding_operator("mod")


def _as_scalar_safe(values: Tensor) -> Tensor:
    """Return a copy that the user's code may change in place."""
    return values.clone().as_subclass(_ScalarSafeTensor)


def _as_array(values: Tensor) -> Any:
    """Return a copy as a NumPy array or scalar, in double precision."""
    values = values.detach().cpu().resolve_conj()
    if values.is_floating_point() or values.is_complex():
        values = values.to(torch.promote_types(values.dtype, torch.float64))
    return values.numpy().copy()[()]


def _plain_tensors(output: Any) -> Any:
    """Return the output, with each `_ScalarSafeTensor` in it made an ordinary tensor."""
    if type(output) in (list, tuple):
        return type(output)(map(_plain_tensors, output))
    return output.as_subclass(Tensor) if isinstance(output, _ScalarSafeTensor) else output
