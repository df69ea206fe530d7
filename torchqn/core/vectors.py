"""The flat vector space that every part works in, its points and moves, and vector arithmetic.

Start at `Space`, `Point` and `Move`. After them come the conversions to flat real vectors, the
measures of size, the random vectors that probe a function, and the two products that pass over a
large matrix: `row_products` and `add_combination_`.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple
from zlib import crc32

import torch
from torch import Tensor

from torchqn.core.device import rounds_products, send, widest_dtype
from torchqn.core.ranks import Ranks, Share

_PERCENTILE_SAMPLE = 1000  # entries at most, so that the sort is cheap for any n
_DECILES = 10
_MOST_RAISE = 100  # the factor by which a small variable's typical size may exceed its own

# Odd numbers with well-mixed bits: the fractional parts of √2, √5 and √11, times 2³².
_HASH_FACTORS = (0x6A09E667, 0x3C6EF373, 0x510E527F)
_HASH_SHIFT = 15  # folds the high bits of a product, which are the well-mixed ones, into the low
_MOST_SIGNS_AT_ONCE = 2**20  # enough to outweigh the cost of a launch, in only 4 MiB

_HAS_MKL = torch.backends.mkl.is_available()  # type: ignore[no-untyped-call]
_LEAST_BLOCK = 2**17  # numbers; a smaller block of a matrix is not worth waking a thread


class Space(NamedTuple):
    """The vectors of n real numbers in one dtype and on one device, held whole on every rank."""

    n: int
    dtype: torch.dtype
    device: torch.device
    ranks: Ranks

    def empty(self, *shape: int) -> Tensor:
        return torch.empty(shape, dtype=self.dtype, device=self.device)

    def zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=self.dtype, device=self.device)

    def identity(self) -> Tensor:
        return torch.eye(self.n, dtype=self.dtype, device=self.device)

    def adopt(self, values: Tensor) -> Tensor:
        """Return a private, contiguous copy in this space's dtype and on its device."""
        return self.empty(*values.shape).copy_(send(values, self.dtype, self.device))

    def blank_share(self, other: int, dim: int) -> Share:
        """Return this rank's share of a matrix as a shape alone, with no memory behind it.

        The matrix has n entries along `dim`, by which it is split, and `other` across it.
        """
        span = self.ranks.span(self.n)
        shape = [other, other]
        shape[dim] = span.stop - span.start
        return Share(torch.empty(shape, dtype=self.dtype, device="meta"), dim, self.n, self.ranks)


class Point(NamedTuple):
    """An evaluated point. Its tensors, of shape (n,), stay unchanged until the run has left it."""

    x: Tensor
    loss: float
    grad: Tensor
    g: Tensor  # the projected gradient: zero where a bound blocks it; `grad` itself without bounds
    g_max: float  # ‖g‖∞
    x_max: float  # ‖x‖∞
    finite: bool  # whether the loss and g are finite, and x fits the parameters' dtypes


class Points(NamedTuple):
    """Evaluated points, one in each row."""

    x: Tensor  # (rows, n)
    loss: Tensor  # (rows,)
    grad: Tensor  # (rows, n)


class Move(NamedTuple):
    """An accepted step s, from `start.x` to `end.x`."""

    start: Point
    end: Point
    step: float  # the step length α, as a multiple of the search direction
    s_max: float  # ‖s‖∞


# Between tensors and flat real vectors.


def as_real(tensor: Tensor) -> Tensor:
    """Return a real tensor as it is, and a complex one as reals with a last dimension of two."""
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def real_size(parameter: Tensor) -> int:
    """Return how many real numbers a parameter holds."""
    return parameter.numel() * (2 if parameter.is_complex() else 1)


def flatten(tensor: Tensor) -> Tensor:
    """Return a tensor as one vector of real numbers, in float32 at least."""
    real = as_real(tensor)
    return real.reshape(-1).to(torch.promote_types(real.dtype, torch.float32))


def unflatten(flat: Tensor, like: Tensor) -> Tensor:
    """Return a copy of a flat vector in the shape and dtype of `like`."""
    values = torch.view_as_complex(flat.reshape(-1, 2).contiguous()) if like.is_complex() else flat
    return values.to(like.dtype, copy=True).reshape(like.shape)


# Sizes.


def norm(vector: Tensor) -> Tensor:
    """Return the Euclidean norm, without overflow or underflow in the squares."""
    largest = vector.abs().max().clamp(min=torch.finfo(vector.dtype).tiny)
    return largest * (vector / largest).square().sum().sqrt()


def wide_norms(values: Tensor) -> Tensor:
    """Return the norms along the last dimension, in float64 if possible so that none overflows."""
    norms: Tensor = torch.linalg.vector_norm(values, dim=-1, dtype=widest_dtype(values.device))
    return norms


def magnitudes(x: Tensor, extent: float | Tensor, eps: float) -> Tensor:
    """Return a positive size for each variable: max(|x|, ε^⅓ extent), or max(|x|, 1) at extent 0.

    The floor is for variables that pass through zero.

    Args:
        x: The variables.
        extent: ‖x‖∞. Where x is vanishing it is what ‖x‖∞ once was, but at most 1, so that a far
            start does not coarsen the answer.
        eps: The ε of the dtype.
    """
    # An `if` would have to wait for an extent that is a tensor.
    floor: float | Tensor = eps ** (1 / 3) * extent + (extent == 0)
    return x.abs().clamp_(min=floor)


def tenth_percentile(sizes: Tensor) -> Tensor:
    """Return the tenth percentile of a vector of sizes, from an evenly spaced sample of them.

    Sizes below it may belong to variables that are only passing through zero.
    """
    odd_stride = (len(sizes) // _PERCENTILE_SAMPLE + 1) | 1
    sample = sizes[::odd_stride]
    return sample.sort().values[len(sample) // _DECILES]


def typical_sizes(x: Tensor) -> Tensor:
    """Return |x|, with its lowest tenth raised to the rest, but by no more than a hundredfold."""
    sizes = x.abs()
    return sizes.maximum(tenth_percentile(sizes).minimum(_MOST_RAISE * sizes))


def loss_noise(loss: Any, eps: float) -> Any:
    """Return ε^⅔ |loss|, the largest change that is put down to rounding. It takes a batch too."""
    return eps ** (2 / 3) * abs(loss)


# Directions along which to probe a function.


def asymmetric_direction(x: Tensor) -> Tensor:
    """Return (sin 1, …, sin n): a direction for x or its rows that shares no problem's symmetry."""
    return torch.arange(1, x.shape[-1] + 1, dtype=x.dtype, device=x.device).sin()


def random_signs(like: Tensor, seed: int = 0, most: float = 1.5) -> Tensor:
    """Return a vector with random signs, and random sizes from ½ to `most`.

    The sizes vary so that no row of a stencil cancels the vector. It has the length, dtype and
    device of `like`, and is the same for the same seed. The user's random streams are left alone.
    """
    uniform = _uniform(len(like), seed, like.device)
    signs = torch.full_like(uniform, 0.5).copysign(uniform)
    return signs.add_(uniform, alpha=2 * most - 1).to(like.dtype)


def several_random_signs(like: Tensor, count: int) -> Iterator[Tensor]:
    """Yield `count` independent vectors of `random_signs`. An accelerator makes several at once."""
    at_once = 1 if like.is_cpu else max(1, _MOST_SIGNS_AT_ONCE // len(like))
    for first in range(0, count, at_once):
        block = like[:1].expand(min(at_once, count - first) * len(like))
        yield from random_signs(block, seed=first).view(-1, len(like))


def _uniform(count: int, seed: int, device: torch.device) -> Tensor:
    """Return numbers between −½ and ½ that are made on the device, and depend only on the seed.

    An accelerator's own generator gives other numbers on another model of it, and ranks must agree.
    So there they are a hash of their index, in int32 products that wrap around.
    """
    if device.type == "cpu":
        return torch.rand(count, generator=torch.Generator().manual_seed(seed), device=device) - 0.5
    # The first index is in the lowest quarter of int32, which leaves room for 3·2³⁰ more.
    first = crc32(str(seed).encode()) // 4 - 2**31
    bits = torch.arange(first, first + count, dtype=torch.int32, device=device)
    bits.mul_(_HASH_FACTORS[0])
    for factor in _HASH_FACTORS[1:]:
        bits.bitwise_xor_(bits >> _HASH_SHIFT).mul_(factor)
    return bits.float().mul_(2.0**-32)


# The two products that pass over a large matrix, at the speed of the memory.
#
# On AMD processors MKL runs a matrix-vector product on one thread, but gives each product of a
# batch its own. So there the matrix is cut into a block for each thread, with the vector as a row
# on the left, which is the form that MKL does not repack. The choice rests on the sizes and the
# number of threads alone, so a resumed run rounds as an unbroken one does.


def row_products(rows: Tensor, vector: Tensor, out: Tensor | None = None) -> Tensor:
    """Return Av, of shape (k,), for the matrix A of `rows`, (k, n), and a vector v, (n,)."""
    blocks = _block_count(rows)
    if blocks == 1:
        return torch.mv(rows, vector, out=out)
    count, n = rows.shape
    vector = vector.contiguous()
    if out is None:
        out = rows.new_empty(count)
    if count % blocks == 0:  # each thread takes whole rows
        matrices = rows.view(blocks, -1, n).mT
        torch.bmm(vector.expand(blocks, 1, n), matrices, out=out.view(blocks, 1, -1))
        return out
    parts = torch.bmm(_column_blocks(vector[None], blocks), _column_blocks(rows, blocks).mT)
    torch.sum(parts, dim=(0, 1), out=out)
    covered = n - n % blocks
    return out if covered == n else out.addmv_(rows[:, covered:], vector[covered:])


def add_combination_(
    total: Tensor, weights: Tensor, rows: Tensor, beta: float = 1, alpha: float = 1
) -> Tensor:
    """Set total ← β total + α Aᵀw, for the matrix A of `rows`, (k, n), and the weights w, (k,).

    With β = 0 the total is not read, and so may be uninitialised.
    """
    blocks = _block_count(rows)
    if blocks == 1:
        return total.addmv_(rows.t(), weights, beta=beta, alpha=alpha)
    left = weights.contiguous().expand(blocks, 1, -1)
    _column_blocks(total[None], blocks).baddbmm_(
        left, _column_blocks(rows, blocks), beta=beta, alpha=alpha
    )
    rest = len(total) % blocks
    if rest:
        total[-rest:].addmv_(rows[:, -rest:].t(), weights, beta=beta, alpha=alpha)
    return total


def combine_rows(weights: Tensor, rows: Tensor) -> Tensor:
    """Return Aᵀw, the sum of the rows with these weights. Without any rows it is zero."""
    if not len(rows):
        return rows.new_zeros(rows.shape[1])
    return add_combination_(rows.new_empty(rows.shape[1]), weights, rows, beta=0)


def _block_count(rows: Tensor) -> int:
    """Return into how many blocks, one for each thread, a matrix is cut for a product."""
    most = rows.numel() // _LEAST_BLOCK
    if most < 2 or not (_HAS_MKL and rows.is_cpu):
        return 1
    # A product of matrices might be rounded, where one with a vector is not.
    if rows.dtype == torch.float32 and rounds_products():
        return 1
    return min(most, torch.get_num_threads())


def _column_blocks(matrix: Tensor, blocks: int) -> Tensor:
    """View a (k, n) matrix as (blocks, k, n // blocks), without its last n % blocks columns."""
    width = matrix.shape[1] // blocks
    return matrix.as_strided((blocks, len(matrix), width), (width, matrix.stride(0), 1))
