"""The two products that pass over a large matrix, at the speed of the memory.

On AMD processors MKL runs a matrix-vector product on one thread, but gives each product of a batch
its own. So there the matrix is cut into a block for each thread, with the vector as a row on the
left, which is the form that MKL does not repack. The choice rests on the sizes and the number of
threads alone, so a resumed run rounds as an unbroken one does.

The flat vector space that every part works in, and the points and moves in it.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple
from zlib import crc32

import torch
from torch import Tensor

from torchqn.core.device import rounds_products, send, widest_dtype
from torchqn.core.ranks import Ranks, Share

# Odd numbers with well-mixed bits: the fractional parts of √2, √5 and √11, times 2³².
_HASH_FACTORS = (0x6A09E667, 0x3C6EF373, 0x510E527F)
_MOST_SIGNS_AT_ONCE = 2**20  # enough to outweigh the cost of a launch, in only 4 MiB


class Space(NamedTuple):
    """Vectors of n real numbers, held whole on every rank."""

    n: int
    dtype: torch.dtype
    device: torch.device
    ranks: Ranks

    def empty(self, *shape: int) -> Tensor:
        return torch.empty(shape, dtype=self.dtype, device=self.device)

    def zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=self.dtype, device=self.device)

    def adopt(self, values: Tensor) -> Tensor:
        """A private, contiguous copy in this space's dtype and on its device."""
        return self.empty(*values.shape).copy_(send(values, self.dtype, self.device))

    def blank_share(self, other: int, dim: int) -> Share:
        """Of a matrix with n along `dim` and `other` across it, with no memory behind it."""
        span, shape = self.ranks.span(self.n), [other, other]
        shape[dim] = span.stop - span.start
        return Share(torch.empty(shape, dtype=self.dtype, device="meta"), dim, self.n, self.ranks)

    def identity(self) -> Tensor:
        return torch.eye(self.n, dtype=self.dtype, device=self.device)


class Point(NamedTuple):
    """An evaluated point. Its tensors are not written to until the run has left it behind."""

    x: Tensor
    loss: float
    grad: Tensor
    g: Tensor  # the gradient, less what bounds block; `grad` itself without bounds
    g_max: float  # ‖g‖∞
    x_max: float  # ‖x‖∞
    finite: bool


class Points(NamedTuple):
    """Evaluated points, one a row."""

    x: Tensor
    loss: Tensor
    grad: Tensor


class Move(NamedTuple):
    """An accepted step."""

    start: Point
    end: Point
    step: float  # the multiple of the direction
    s_max: float  # ‖s‖∞


def as_real(tensor: Tensor) -> Tensor:
    """A real tensor as it is, and a complex one with a last dimension of two."""
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def real_size(parameter: Tensor) -> int:
    """How many real numbers a parameter holds."""
    return parameter.numel() * (2 if parameter.is_complex() else 1)


def flatten(tensor: Tensor) -> Tensor:
    """As one vector of real numbers, in float32 at least."""
    real = as_real(tensor)
    return real.reshape(-1).to(torch.promote_types(real.dtype, torch.float32))


def unflatten(flat: Tensor, like: Tensor) -> Tensor:
    """A copy in the shape and dtype of `like`."""
    values = torch.view_as_complex(flat.reshape(-1, 2).contiguous()) if like.is_complex() else flat
    return values.to(like.dtype, copy=True).reshape(like.shape)


def norm(vector: Tensor) -> Tensor:
    """The Euclidean norm, without overflow or underflow in the squares."""
    largest = vector.abs().max().clamp(min=torch.finfo(vector.dtype).tiny)
    return largest * (vector / largest).square().sum().sqrt()


def wide_norms(values: Tensor) -> Tensor:
    """The norms along the last dimension, in a dtype in which float32 cannot overflow."""
    norms: Tensor = torch.linalg.vector_norm(values, dim=-1, dtype=widest_dtype(values.device))
    return norms


def asymmetric_direction(x: Tensor) -> Tensor:
    """A fixed direction for x, or each row of it, with no symmetry that a problem may share."""
    return torch.arange(1, x.shape[-1] + 1, dtype=x.dtype, device=x.device).sin()


def random_signs(like: Tensor, seed: int = 0, most: float = 1.5) -> Tensor:
    """A vector with random signs and sizes from ½ to `most`, which no row of a stencil cancels.

    It has the length, dtype and device of `like`. The user's random streams are left alone.
    """
    uniform = _uniform(len(like), seed, like.device)
    signs = torch.full_like(uniform, 0.5).copysign(uniform)
    return signs.add_(uniform, alpha=2 * most - 1).to(like.dtype)


def several_random_signs(like: Tensor, count: int) -> Iterator[Tensor]:
    """So many independent vectors of `random_signs`. An accelerator makes several at a time."""
    rows = 1 if like.is_cpu else max(1, _MOST_SIGNS_AT_ONCE // len(like))
    for first in range(0, count, rows):
        block = like[:1].expand(min(rows, count - first) * len(like))
        yield from random_signs(block, seed=first).view(-1, len(like))


def _uniform(count: int, seed: int, device: torch.device) -> Tensor:
    """Numbers between −½ and ½ that are made on the device, and depend only on the seed.

    An accelerator's own generator gives other numbers on another model of it, and ranks must agree.
    So there they are a hash of their index, in integer products that wrap around.
    """
    if device.type == "cpu":
        return torch.rand(count, generator=torch.Generator().manual_seed(seed), device=device) - 0.5
    first = crc32(str(seed).encode()) // 4 - 2**31  # which leaves room for 3·2³⁰ indices
    bits = torch.arange(first, first + count, dtype=torch.int32, device=device)
    bits.mul_(_HASH_FACTORS[0])
    for factor in _HASH_FACTORS[1:]:
        bits.bitwise_xor_(bits >> 15).mul_(factor)
    return bits.float().mul_(2.0**-32)


def lowest_tenth(sizes: Tensor) -> Tensor:
    """The size that nine tenths of these reach. Smaller ones may only be passing through zero."""
    few = sizes[:: len(sizes) // 1000 + 1 | 1]
    return few.sort()[0][len(few) // 10]


def typical_sizes(x: Tensor) -> Tensor:
    """|x|, with the lowest tenth raised to the rest, but by no more than a hundredfold."""
    sizes = x.abs()
    return sizes.maximum(lowest_tenth(sizes).minimum(100 * sizes))


def loss_noise(loss: Any, eps: float) -> Any:
    """The largest change in a loss, or in each of a batch, that is put down to rounding."""
    return eps ** (2 / 3) * abs(loss)


def magnitudes(x: Tensor, extent: float | Tensor, eps: float) -> Tensor:
    """A positive size for each variable: |x|, with a floor for those that pass through zero.

    `extent` is ‖x‖∞. Where x is vanishing it is what ‖x‖∞ once was, but at most 1, so that a
    far start does not coarsen the answer.
    """
    floor: float | Tensor = eps ** (1 / 3) * extent + (extent == 0)
    return x.abs().clamp_(min=floor)


_HAS_MKL = torch.backends.mkl.is_available()  # type: ignore[no-untyped-call]
_LEAST_BLOCK = 2**17  # numbers; a smaller one is not worth waking a thread


def _blocks(rows: Tensor) -> int:
    most = rows.numel() // _LEAST_BLOCK
    if most < 2 or not (_HAS_MKL and rows.is_cpu):
        return 1
    # A product of matrices might be rounded, where one with a vector is not.
    rounded = rows.dtype == torch.float32 and rounds_products()
    return 1 if rounded else min(most, torch.get_num_threads())


def _by_columns(values: Tensor, blocks: int) -> Tensor:
    """A view with the blocks first, of all but the last few columns."""
    width = values.shape[1] // blocks
    return values.as_strided((blocks, len(values), width), (width, values.stride(0), 1))


def along(rows: Tensor, vector: Tensor, out: Tensor | None = None) -> Tensor:
    """Each row's product with a vector."""
    blocks = _blocks(rows)
    if blocks == 1:
        return torch.mv(rows, vector, out=out)
    (count, n), vector = rows.shape, vector.contiguous()
    out = rows.new_empty(count) if out is None else out
    if count % blocks == 0:
        matrices = rows.view(blocks, -1, n).mT
        torch.bmm(vector.expand(blocks, 1, n), matrices, out=out.view(blocks, 1, -1))
        return out
    parts = torch.bmm(_by_columns(vector[None], blocks), _by_columns(rows, blocks).mT)
    torch.sum(parts, dim=(0, 1), out=out)
    done = n - n % blocks
    return out if done == n else out.addmv_(rows[:, done:], vector[done:])


def add_combination_(
    total: Tensor, weights: Tensor, rows: Tensor, beta: float = 1, alpha: float = 1
) -> Tensor:
    """total ← β total + α (the sum of the rows with these weights). With β = 0 it is not read."""
    blocks = _blocks(rows)
    if blocks == 1:
        return total.addmv_(rows.t(), weights, beta=beta, alpha=alpha)
    left = weights.contiguous().expand(blocks, 1, -1)
    _by_columns(total[None], blocks).baddbmm_(
        left, _by_columns(rows, blocks), beta=beta, alpha=alpha
    )
    if rest := len(total) % blocks:
        total[-rest:].addmv_(rows[:, -rest:].t(), weights, beta=beta, alpha=alpha)
    return total


def combine(weights: Tensor, rows: Tensor) -> Tensor:
    """The sum of the rows with these weights."""
    if not len(rows):
        return rows.new_zeros(rows.shape[1])
    return add_combination_(rows.new_empty(rows.shape[1]), weights, rows, beta=0)
