"""Turn what a user's function or `jac` returns into tensors, and refuse what makes no sense.

An output may be a tensor, an array, a number, or a list of such blocks. Start with `join_values`.
"""

import warnings
from collections.abc import Iterator
from numbers import Number
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchqn.compiler import unrecorded
from torchqn.core.checks import user_stacklevel
from torchqn.core.device import send, to_host, widest_dtype
from torchqn.core.vectors import as_real

# The test for an accidental broadcast looks at so many rows and columns, to stay cheap.
_SAMPLE_SIZE = 32
# It takes a singular value for zero below so many roundings of the sample's largest entry.
_RANK_ROUNDINGS = 8 * _SAMPLE_SIZE
# Two rows always differ by a multiple of one vector, so a smaller matrix would always be suspect.
_SMALLEST_BROADCAST = 3


def join_values(output: Any, x: Tensor) -> Tensor:
    """Return a function's output for x, of shape (rows, n), as real values of shape (rows, m)."""
    if isinstance(output, list | tuple) and output:
        if not all(isinstance(part, np.floating) for part in output):
            return torch.cat([join_values(part, x) for part in output], dim=1)
        output = np.array(output)
    output = as_tensor(output, x)
    rows = x.shape[0]
    if output.ndim == 2 and output.shape[0] == rows and output.device == x.device:
        return as_real(output).flatten(1) if output.is_complex() else output
    if rows > 1 and output.shape[:1] != (rows,):
        raise ValueError(
            f"fun was given {rows} rows, and returned shape {tuple(output.shape)}. It must return "
            "a row of residuals for each; with batch_args, take every row's data from those."
        )
    return as_real(output).reshape(rows, -1).to(x.device)


def as_tensor(output: Any, x: Tensor) -> Tensor:
    """Return one block of values as a tensor.

    An array or a number goes to the device of x. A number has no dtype, and gets that of x.
    """
    if isinstance(output, Tensor):
        return output
    if hasattr(output, "__array__"):
        refuse_masked(output)
        array = np.asarray(output)
        if array.dtype.char in "fFD":  # float32, complex64 and complex128 stay as they are
            type_code = array.dtype.char
        else:
            type_code = "D" if array.dtype.kind == "c" else "d"
        values = torch.from_numpy(array.astype(type_code, order="C"))
        if widest_dtype(x.device) == torch.float32:
            values = values.to(torch.complex64 if values.is_complex() else torch.float32)
        return values.to(x.device)
    if isinstance(output, Number):
        dtype = x.dtype.to_complex() if isinstance(output, complex) else x.dtype
        return send(output, dtype, x.device)
    raise TypeError(
        f"The function must return a tensor, an array or a list of them, got {output!r}."
    )


def as_matrix(output: Any, m: int, x: Tensor, may_be_complex: bool = False) -> Tensor:
    """Return a copy of what `jac` returned for x, of shape (1, n), as a J of shape (1, m, n)."""
    n = x.shape[1]
    if hasattr(output, "matmat") or hasattr(output, "toarray"):  # it is from scipy.sparse
        output = output @ np.eye(output.shape[1])
    matrix = _stack_nested(output, x)
    has_wrong_layout = min(m, n) > 1 and matrix.ndim <= 2 and matrix.shape != (m, n)
    if matrix.numel() != m * n or has_wrong_layout or (matrix.is_complex() and not may_be_complex):
        raise ValueError(
            f"jac must give real derivatives of shape ({m}, {n}), with a row for each value of the "
            f"function, got {matrix.dtype} of shape {tuple(matrix.shape)}."
        )
    return matrix.detach().to_dense().to(x.device, copy=True).reshape(1, m, n)


def _stack_nested(output: Any, x: Tensor) -> Tensor:
    if isinstance(output, list | tuple):
        return torch.stack([_stack_nested(part, x).squeeze() for part in output])
    return as_tensor(output, x)


def leaves(nested: Any) -> Iterator[Any]:
    """Yield the items of nested lists and tuples, in order."""
    if isinstance(nested, list | tuple):
        for part in nested:
            yield from leaves(part)
    else:
        yield nested


def refuse_masked(output: Any) -> None:
    """Raise ValueError for a NumPy array with masked entries."""
    if np.ma.is_masked(output):
        raise ValueError(
            "The function returned masked values, which have no meaning here. Leave those points "
            "out, as by .compressed(), or give them a value by .filled()."
        )


def warn_of_broadcast(output: Any, x: Tensor) -> None:
    """Warn if a square block of residuals looks like a column minus a row.

    That mistake gives (aᵢ − bⱼ) / σⱼ, whose rows differ by multiples of one vector. So the rank is
    below 2 once the first row is subtracted; or the same holds for the columns.
    """
    for block in leaves(output):
        shape = [size for size in getattr(block, "shape", ()) if size > 1]
        if len(shape) != 2 or shape[0] != shape[1] or shape[0] < _SMALLEST_BROADCAST:
            continue
        with unrecorded():
            stride = -(-shape[0] // _SAMPLE_SIZE)  # rounded up
            sample = as_tensor(block, x).detach().squeeze()[::stride, ::stride].real
            eps = torch.finfo(sample.dtype if sample.is_floating_point() else x.dtype).eps
            matrix = to_host(sample).numpy()
        if not (np.isfinite(matrix).all() and np.ptp(matrix)):
            continue
        rounding = _RANK_ROUNDINGS * eps * abs(matrix).max()
        if any(np.linalg.matrix_rank(rows - rows[0], rounding) < 2 for rows in (matrix, matrix.T)):
            warnings.warn(
                f"The residuals have shape {tuple(block.shape)}, and look like a column minus "
                "a row, which broadcasts to every pair of points. Give the model and the data "
                "the same shape; or if this is meant, flatten the residuals.",
                RuntimeWarning,
                user_stacklevel(),
            )
