"""A function of x as SciPy takes it: with `args`, and perhaps with derivatives of its own."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchqn.problem.kinds import UserFunction
from torchqn.problem.outputs import as_tensor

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
