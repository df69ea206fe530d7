"""A function of x as SciPy takes it: with `args`, and perhaps with derivatives of its own.

What a user's function returns, as tensors.

Was a function written for torch, or for NumPy? Its first call decides.

It gets tensors, and keeps them if autograd can follow it. If not it gets arrays, unless it fails
on those.

Where tensors behave otherwise than arrays, so that the same code would mean something else.
"""

import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext, suppress
from itertools import islice
from numbers import Number
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchqn.compiler import is_recording, unrecorded
from torchqn.core.checks import level_of_caller
from torchqn.core.device import send, to_host, widest_dtype
from torchqn.core.errors import is_of_the_machine
from torchqn.core.vectors import as_real

_DIFFER = {"__array__", "std", "var", "repeat", "transpose", "sort", "nonzero"}
_DIFFER_ALONG_AN_AXIS = {"max", "min"}
_READS, _LOOKS = {"__float__", "__complex__"}, {"__getitem__", "__get__", "__format__", "item"}
_CASTS = {"float", "to", "type"}
_UPDATES = {f"{name}_" for name in ("add", "sub", "mul", "div", "pow", "remainder", "floor_divide")}


class NumPyHabit(BaseException):
    """It passes the function's own `except Exception`."""


class Watch(TorchFunctionMode):
    """Ends a call at the first sign of NumPy, unless one of torch has come before it."""

    is_torch = has_read = updates_a_number = False

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if self.is_torch or torch.compiler.is_compiling():
            return function(*args, **kwargs)
        name = getattr(function, "__name__", "")
        if not (name.startswith("__") or "Tensor" in getattr(function, "__qualname__", "")):
            self.is_torch = True
            return function(*args, **kwargs)
        if name in _READS and args[0].requires_grad:
            # As by `math.exp`. A number that is read after the last operation is only logged.
            self.has_read = True
            return function(args[0].detach())
        differs = name in _DIFFER or (name in _DIFFER_ALONG_AN_AXIS and (args[1:] or kwargs))
        if differs or (self.has_read and name not in _LOOKS):
            raise NumPyHabit
        self.updates_a_number |= name in _UPDATES and not args[0].ndim
        result = function(*args, **kwargs)
        # A mask times a float is a double in NumPy.
        if _is_single(result) and not (name in _CASTS or any(map(_is_single, args))):
            raise NumPyHabit
        return result


def _is_single(value: Any) -> bool:
    return isinstance(value, Tensor) and value.dtype == torch.float32


def _rebinding(name: str) -> Any:
    anew, in_place = getattr(Tensor, f"__{name}__"), getattr(Tensor, f"__i{name}__")
    return lambda self, other: (in_place if self.ndim else anew)(self, other)


class Numbers(Tensor):
    """After `fast = rate; fast *= 3`, a float `rate` is what it was. So is one of these."""

    __iadd__, __isub__, __imul__ = _rebinding("add"), _rebinding("sub"), _rebinding("mul")
    __itruediv__, __ipow__, __imod__ = _rebinding("truediv"), _rebinding("pow"), _rebinding("mod")
    __ifloordiv__ = _rebinding("floordiv")


def as_array(values: Tensor) -> Any:
    """A copy in double precision, or a NumPy scalar."""
    values = values.detach().cpu().resolve_conj()
    if values.is_floating_point() or values.is_complex():
        values = values.to(torch.promote_types(values.dtype, torch.float64))
    return values.numpy().copy()[()]


def plain_tensors(output: Any) -> Any:
    if type(output) in (list, tuple):
        return type(output)(map(plain_tensors, output))
    return output.as_subclass(Tensor) if isinstance(output, Numbers) else output


def leaves(nested: Any) -> Iterator[Any]:
    if isinstance(nested, list | tuple):
        for part in nested:
            yield from leaves(part)
    else:
        yield nested


_Way: TypeAlias = Callable[[Tensor], Any]  # what a function gets for a tensor; None is itself
_LOOKED_AT = 100  # entries of a list
_IN_PLACE = re.compile("in-?place")
_WANTS_TENSORS = re.compile(r"numpy\.|Tensor")


def _as_numbers(values: Tensor) -> Tensor:
    return values.clone().as_subclass(Numbers)


def _without_graph(values: Tensor) -> Tensor:
    return _as_numbers(values.detach())


class _Outcome(NamedTuple):
    way: _Way | None
    output: Any = None
    error: BaseException | None = None
    watch: Watch | None = None

    @property
    def tensors(self) -> list[bool]:
        """Whether each part of the output is one."""
        return [isinstance(part, Tensor) for part in leaves(self.output)]

    def differs_from(self, other: "_Outcome") -> bool:
        if self.error or other.error or not list(leaves(self.output)):
            return False
        ours, theirs = (
            np.hstack([np.ravel(as_array(p) if isinstance(p, Tensor) else p) for p in leaves(each)])
            for each in (self.output, other.output)
        )
        is_numeric = ours.dtype != object and theirs.dtype != object and ours.shape == theirs.shape
        return is_numeric and not np.allclose(ours, theirs, 1e-3, 0, equal_nan=True)


class UserFunction:
    """Takes tensors, and calls `fun` with what it was written for."""

    def __init__(
        self, fun: Callable[..., Any], inputs: Sequence[Any], needs_graph: bool = True
    ) -> None:
        """`inputs` are the start and the data, as the user gave them."""
        self.fun, self._needs_graph = fun, needs_graph
        parts = (part for each in inputs for part in islice(leaves(each), _LOOKED_AT))
        self.has_tensors = any(isinstance(part, Tensor) for part in parts)
        self._way: _Way | None = None
        self.is_decided = False
        self._is_watched = False  # it shows no sign of either kind, but another branch may
        self.extra_calls = 0  # of `fun`, beyond one for each call of this

    @property
    def is_numpy(self) -> bool:
        return self._way is as_array

    def call(self, variables: Sequence[Tensor], data: Sequence[Tensor] = ()) -> Any:
        """`fun(*variables, *data)`."""
        if not self.is_decided:
            self.extra_calls -= 1
        elif not self._is_watched or is_recording():
            return self._run(self._way, [*variables, *data])
        else:
            with suppress(NumPyHabit), Watch() as watch:
                output = self._run(self._way, [*variables, *data])
                if not watch.has_read or all(_Outcome(None, output).tensors):
                    return output
        self._way, output, _, seen = self._decide(variables, data)
        self.is_decided, self._is_watched = True, seen is not None and not seen.is_torch
        return output

    def _run(self, way: _Way | None, arguments: Sequence[Tensor]) -> Any:
        if way is None:
            return self.fun(*arguments)
        return plain_tensors(self.fun(*map(way, arguments)))

    def _decide(self, variables: Sequence[Tensor], data: Sequence[Tensor]) -> _Outcome:
        failures = []
        for outcome in self._outcomes(variables, data):
            if outcome.error is None:
                return outcome
            failures.append(outcome.error)
        on_tensors, on_arrays, *_ = failures
        if isinstance(on_arrays, TypeError | AttributeError):
            is_torch = bool(_WANTS_TENSORS.search(str(on_arrays)))
        else:
            is_torch = self.has_tensors and "numpy" not in str(on_tensors).lower()
        raise on_tensors if is_torch else on_arrays

    def _outcomes(self, variables: Sequence[Tensor], data: Sequence[Tensor]) -> Iterator[_Outcome]:
        """In the order of preference. None is computed before it is needed."""
        first = None
        if self._needs_graph or self.has_tensors:
            first = self._on_tensors(variables, data, watched=not self.has_tensors)
            if first.error is None and self._is_followed(first):
                yield first
        on_arrays = self._try(as_array, [*variables, *data])
        # Whoever has passed tensors means what they do, where arrays would do otherwise.
        is_settled = self.has_tensors and first is not None and first.differs_from(on_arrays)
        if on_arrays.error is None and not (any(on_arrays.tensors) or is_settled):
            yield on_arrays
        if first is None or isinstance(first.error, NumPyHabit):
            first = self._on_tensors(variables, data, watched=False)
        yield from (first, on_arrays)
        yield self._try(_without_graph, [*variables, *data])  # as `x.numpy()` needs them

    def _is_followed(self, outcome: _Outcome) -> bool:
        if not self._needs_graph or torch.is_inference_mode_enabled():
            return True
        if outcome.watch and outcome.watch.has_read and not all(outcome.tensors):
            return False
        return any(getattr(part, "requires_grad", False) for part in leaves(outcome.output))

    def _on_tensors(
        self, variables: Sequence[Tensor], data: Sequence[Tensor], watched: bool
    ) -> _Outcome:
        given = [*map(self._traced, variables), *data]
        # A leaf guards itself, and a clamp under no_grad is meant to reach it.
        own = [each if each.is_leaf and each.requires_grad else each.clone() for each in given]
        outcome = self._try(None, own, watched)
        is_refused = isinstance(outcome.error, RuntimeError) and _IN_PLACE.search(
            str(outcome.error)
        )
        copies = (a for a, b in zip(own, given, strict=True) if a is not b and not a.is_inference())
        rebinds = outcome.watch and outcome.watch.updates_a_number
        if is_refused or rebinds or any(each._version for each in copies):
            return self._try(_as_numbers, given, watched)
        return outcome

    def _traced(self, values: Tensor) -> Tensor:
        if values.requires_grad or not self._needs_graph or torch.is_inference_mode_enabled():
            return values
        return values.detach().clone().requires_grad_().clone()

    def _try(
        self, way: _Way | None, arguments: Sequence[Tensor], watched: bool = False
    ) -> _Outcome:
        self.extra_calls += 1
        given = arguments if way is None else list(map(way, arguments))
        watch = Watch() if watched else None
        try:
            with watch or nullcontext():
                output = self.fun(*given)
        except (Exception, NumPyHabit) as error:
            if isinstance(error, Exception) and is_of_the_machine(error):
                raise
            return _Outcome(way, error=error)
        return _Outcome(way, plain_tensors(output), None, watch)


_SAMPLE = 32  # rows and columns


def refuse_masked(output: Any) -> None:
    if np.ma.is_masked(output):
        raise ValueError(
            "The function returned masked values, which have no meaning here. Leave those points "
            "out, as by .compressed(), or give them a value by .filled()."
        )


def as_tensor(output: Any, x: Tensor) -> Tensor:
    """One block of values. A plain number has no dtype of its own, and gets that of x."""
    if isinstance(output, Tensor):
        return output
    if hasattr(output, "__array__"):
        refuse_masked(output)
        array = np.asarray(output)
        is_kept = array.dtype.char in "fFD"
        kind = array.dtype.char if is_kept else "D" if array.dtype.kind == "c" else "d"
        values = torch.from_numpy(array.astype(kind, order="C"))
        if widest_dtype(x.device) == torch.float32:
            values = values.to(torch.complex64 if values.is_complex() else torch.float32)
        return values.to(x.device)
    if isinstance(output, Number):
        dtype = x.dtype.to_complex() if isinstance(output, complex) else x.dtype
        return send(output, dtype, x.device)
    raise TypeError(
        f"The function must return a tensor, an array or a list of them, got {output!r}."
    )


def join_values(output: Any, x: Tensor) -> Tensor:
    """What a function returned for the rows of x, as real numbers with a row for each."""
    if isinstance(output, list | tuple) and output:
        if not all(isinstance(part, np.floating) for part in output):
            return torch.cat([join_values(part, x) for part in output], dim=1)
        output = np.array(output)
    output, rows = as_tensor(output, x), x.shape[0]
    if output.ndim == 2 and output.shape[0] == rows and output.device == x.device:
        return as_real(output).flatten(1) if output.is_complex() else output
    if rows > 1 and output.shape[:1] != (rows,):
        raise ValueError(
            f"fun was given {rows} rows, and returned shape {tuple(output.shape)}. It must return "
            "a row of residuals for each; with batch_args, take every row's data from those."
        )
    return as_real(output).reshape(rows, -1).to(x.device)


def warn_of_broadcast(output: Any, x: Tensor) -> None:
    """A column minus a row gives (aᵢ − bⱼ) / σⱼ, whose rows differ by multiples of one vector."""
    for block in leaves(output):
        shape = [size for size in getattr(block, "shape", ()) if size > 1]
        if len(shape) != 2 or shape[0] != shape[1] or shape[0] < 3:
            continue
        with unrecorded():
            stride = -(-shape[0] // _SAMPLE)
            sample = as_tensor(block, x).detach().squeeze()[::stride, ::stride].real
            eps = torch.finfo(sample.dtype if sample.is_floating_point() else x.dtype).eps
            matrix = to_host(sample).numpy()
        if np.isfinite(matrix).all() and np.ptp(matrix):
            rounding = 8 * _SAMPLE * eps * abs(matrix).max()
            if any(np.linalg.matrix_rank(m - m[0], rounding) < 2 for m in (matrix, matrix.T)):
                warnings.warn(
                    f"The residuals have shape {tuple(block.shape)}, and look like a column minus "
                    "a row, which broadcasts to every pair of points. Give the model and the data "
                    "the same shape; or if this is meant, flatten the residuals.",
                    RuntimeWarning,
                    level_of_caller(),
                )


_WITHOUT_DERIVATIVES = (None, "2-point", "3-point", "cs")


def as_arguments(args: Any) -> tuple[Any, ...]:
    """As in SciPy, anything but a tuple is one argument."""
    return args if isinstance(args, tuple) else (args,)


def as_scipy_passes(x: Any) -> Any:
    """A single NumPy variable is a vector."""
    return np.atleast_1d(x) if isinstance(x, np.generic) else x


def supplies_derivatives(jac: Any) -> bool:
    if callable(jac) or (isinstance(jac, int | np.bool_) and jac in (0, 1)):
        return bool(callable(jac) or jac)
    if isinstance(jac, str | None) and jac in _WITHOUT_DERIVATIVES:
        return False
    raise ValueError(f"jac must be a function, True or one of {_WITHOUT_DERIVATIVES}, got {jac!r}.")


def as_matrix(output: Any, m: int, x: Tensor, may_be_complex: bool = False) -> Tensor:
    """What `jac` returned, as a private J of shape (1, m, n). x has shape (1, n)."""
    n = x.shape[1]
    if hasattr(output, "matmat") or hasattr(output, "toarray"):  # of scipy.sparse
        output = output @ np.eye(output.shape[1])
    matrix = _stacked(output, x)
    is_transposed = min(m, n) > 1 and matrix.ndim < 3 and matrix.shape != (m, n)
    if matrix.numel() != m * n or is_transposed or (matrix.is_complex() and not may_be_complex):
        raise ValueError(
            f"jac must give real derivatives of shape ({m}, {n}), with a row for each value of the "
            f"function, got {matrix.dtype} of shape {tuple(matrix.shape)}."
        )
    return matrix.detach().to_dense().to(x.device, copy=True).reshape(1, m, n)


def _stacked(output: Any, x: Tensor) -> Tensor:
    if isinstance(output, list | tuple):
        return torch.stack([_stacked(part, x).squeeze() for part in output])
    return as_tensor(output, x)


class FunctionOfX(UserFunction):
    """`jac` is a function, or True if `fun` returns its values and their derivatives."""

    def __init__(
        self,
        fun: Callable[..., Any],
        x0: Any,
        args: Any = (),
        jac: Any = None,
        kwargs: Mapping[str, Any] | None = None,
        differentiable: bool = False,
    ) -> None:
        extra, named = as_arguments(args), kwargs or {}

        def bound(function: Callable[..., Any]) -> Callable[..., Any]:
            def call(x: Any, *rows: Any) -> Any:
                return function(as_scipy_passes(x), *extra, *rows, **named)

            return call

        self.has_derivatives, inputs = supplies_derivatives(jac), [x0, *extra, *named.values()]
        inputs += [torch.empty(0)] * bool(differentiable)  # which only torch's users ask for
        super().__init__(bound(fun), inputs, needs_graph=not self.has_derivatives)
        self._jac = UserFunction(bound(jac), inputs, needs_graph=False) if callable(jac) else None
        self._last: tuple[Tensor, Any] | None = None  # x, and the derivatives that came with fun

    def __call__(self, x: Tensor, *rows: Tensor) -> Any:
        if self._jac or not self.has_derivatives:
            return self.call([x], rows)
        at, output = x.detach().clone(), self.call([x])
        if not (isinstance(output, tuple | list) and len(output) == 2):
            raise TypeError("With jac=True, fun must return its value and its derivatives.")
        self._last = at, output[1]
        return output[0]

    def derivatives(self, x: Tensor) -> Any:
        if self._jac:
            return self._jac.call([x])
        if self._last is None or not torch.equal(self._last[0], x):
            self.extra_calls += 1
            self(x)
        return self._last and self._last[1]
