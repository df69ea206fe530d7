"""Problems whose variables are matrices, but no network's weights.

Their data are drawn on the host, so that a seed gives the same problem on every device.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import conv2d, pad, pdist

from benchmarks.problems.learning import Model


def _model(device: str, loss: Callable[..., Tensor], *starts: Tensor) -> Model:
    parameters = [start.to(device, torch.float64, copy=True).requires_grad_() for start in starts]
    return Model(parameters, lambda: loss(*parameters))


def _picture(size: int) -> Tensor:
    """Discs on a ramp."""
    y, x = torch.meshgrid(*2 * [torch.linspace(0, 1, size, dtype=torch.float64)], indexing="ij")
    discs = [((x - a) ** 2 + (y - b) ** 2 < (r / 4) ** 2) * h for a, b, r, h in torch.rand(8, 4)]
    return sum(discs) + x / 4


def _variation(image: Tensor) -> Tensor:
    return (image.diff(dim=0)[:, 1:] ** 2 + image.diff(dim=1)[1:] ** 2 + 1e-4).sqrt().sum()


def deblurring(device: str = "cpu") -> Model:
    bell = torch.exp(-(torch.arange(-3.0, 4, dtype=torch.float64) ** 2) / 4)
    kernel = (bell[:, None] * bell / bell.sum() ** 2)[None, None].to(device)

    def blur(image: Tensor) -> Tensor:
        return conv2d(image[None], kernel, padding=3)[0]

    seen = blur(_picture(48).to(device)) + 0.01 * torch.randn(48, 48).to(device)
    return _model(device, lambda x: (blur(x) - seen).square().sum() + 0.005 * _variation(x), seen)


def inpainting(device: str = "cpu") -> Model:
    picture = _picture(64).to(device)
    known = torch.rand(64, 64).to(device) < 0.3
    return _model(
        device,
        lambda x: ((x - picture) * known).square().sum() + 0.02 * _variation(x),
        picture * known,
    )


def minimal_surface(device: str = "cpu") -> Model:
    frame = (_picture(42) + torch.linspace(0, 6, 42).sin() / 2).to(device)
    frame[1:-1, 1:-1] = 0

    def area(inside: Tensor) -> Tensor:
        heights = 41 * (frame + pad(inside, (1, 1, 1, 1)))
        return (1 + heights.diff(dim=0)[:, 1:] ** 2 + heights.diff(dim=1)[1:] ** 2).sqrt().mean()

    return _model(device, area, torch.zeros(40, 40))


def atoms(device: str = "cpu") -> Model:
    """A rattled cluster of 108 Lennard-Jones atoms."""
    grid = torch.cartesian_prod(*3 * [torch.arange(6.0)])
    sites = grid[grid.sum(dim=1) % 2 == 0] * 1.1 / 2**0.5

    def energy(positions: Tensor) -> Tensor:
        attraction = pdist(positions) ** -6
        return 4 * (attraction * attraction - attraction).sum()

    return _model(device, energy, sites + 0.08 * torch.randn_like(sites))


def charges(device: str = "cpu") -> Model:
    """Thomson's problem: 100 charges on a sphere."""
    return _model(
        device,
        lambda x: pdist(x / x.norm(dim=1, keepdim=True)).reciprocal().sum(),
        torch.randn(100, 3),
    )


def scaling(device: str = "cpu") -> Model:
    """Places 150 points in the plane so as to keep their distances in five dimensions."""
    distances = pdist(torch.randn(150, 5) * torch.linspace(2, 0.5, 5)).to(device)
    return _model(device, lambda x: (pdist(x) - distances).square().mean(), torch.randn(150, 2))


def factorisation(device: str = "cpu") -> Model:
    matrix = torch.randn(100, 8) @ torch.randn(8, 80) + 0.3 * torch.randn(100, 80)
    matrix = matrix.to(device)
    starts = 0.1 * torch.randn(100, 8), 0.1 * torch.randn(80, 8)
    return _model(device, lambda u, v: (u @ v.T - matrix).square().mean(), *starts)


def completion(device: str = "cpu") -> Model:
    """A factorisation of which a quarter is seen, with singular values that differ."""
    matrix = torch.randn(120, 6) * torch.logspace(0, -1, 6) @ torch.randn(6, 90)
    matrix = matrix.to(device)
    known = torch.rand(120, 90).to(device) < 0.25

    def loss(u: Tensor, v: Tensor) -> Tensor:
        penalty = u.square().sum() + v.square().sum()
        return ((u @ v.T - matrix) * known).square().sum() + 0.05 * penalty

    return _model(device, loss, 0.3 * torch.randn(120, 6), 0.3 * torch.randn(90, 6))


PROBLEMS: dict[str, Callable[..., Model]] = {
    "deblurring": deblurring,
    "inpainting": inpainting,
    "minimal surface": minimal_surface,
    "Lennard-Jones atoms": atoms,
    "charges on a sphere": charges,
    "multidimensional scaling": scaling,
    "matrix factorisation": factorisation,
    "matrix completion": completion,
}
