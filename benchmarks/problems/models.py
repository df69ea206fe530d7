"""Networks of 100,000 to 10 million parameters, on real data that other packages ship."""

from itertools import pairwise

from torch import Tensor, nn


class _ResidualBlock(nn.Module):
    """Two convolutions with BatchNorm. A block that widens the image also halves its sides."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        stride = 1 if inputs == outputs else 2
        self.body = nn.Sequential(
            *_normalised_convolution(inputs, outputs, 3, stride),
            nn.ReLU(),
            *_normalised_convolution(outputs, outputs, 3, 1),
        )
        shortcut = [] if inputs == outputs else _normalised_convolution(inputs, outputs, 1, stride)
        self.shortcut = nn.Sequential(*shortcut)

    def forward(self, images: Tensor) -> Tensor:
        return (self.body(images) + self.shortcut(images)).relu()


def _normalised_convolution(inputs: int, outputs: int, side: int, stride: int) -> list[nn.Module]:
    convolution = nn.Conv2d(inputs, outputs, side, stride, padding=side // 2, bias=False)
    return [convolution, nn.BatchNorm2d(outputs)]


def resnet18(channels: int, width: int) -> nn.Module:
    """Return a network in the shape of ResNet-18 for ten classes. The original's width is 64."""
    widths = [width * multiple for multiple in (1, 1, 1, 2, 2, 4, 4, 8, 8)]
    return nn.Sequential(
        *_normalised_convolution(channels, width, 7, 2),
        nn.ReLU(),
        nn.MaxPool2d(3, 2, padding=1),
        *(_ResidualBlock(inputs, outputs) for inputs, outputs in pairwise(widths)),
        nn.AdaptiveAvgPool2d(1),
        nn.Flatten(),
        nn.Linear(widths[-1], 10),
    )


def encoder(layers: int, width: int) -> nn.Module:
    """Return a transformer's layers, with four heads and without dropout."""
    options = {"dropout": 0.0, "activation": "gelu", "batch_first": True, "norm_first": True}
    blocks = [nn.TransformerEncoderLayer(width, 4, 4 * width, **options) for _ in range(layers)]
    return nn.Sequential(*blocks, nn.LayerNorm(width))
