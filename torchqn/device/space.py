"""The flat vector space that every part works in, and the points and moves in it."""

from collections.abc import Iterator
from typing import Any, NamedTuple
from zlib import crc32

import torch
from torch import Tensor

from torchqn.device.precision import widest_dtype
from torchqn.device.ranks import Ranks, Share
from torchqn.device.transfer import send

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


class Rows(NamedTuple):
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


def size_of(values: Tensor) -> Tensor:
    """The norms along the last dimension, in a dtype in which float32 cannot overflow."""
    norms: Tensor = torch.linalg.vector_norm(values, dim=-1, dtype=widest_dtype(values.device))
    return norms


def uneven(x: Tensor) -> Tensor:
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
