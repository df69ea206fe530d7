"""A classifier of handwritten digits whose one layer is an equilibrium, z = tanh(Wz + Ux).

Anderson mixing finds z for a whole batch, and the gradient comes from the implicit function
theorem. So the memory does not grow with the number of iterations.
"""

import argparse

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn

import torchqn


class Equilibrium(nn.Module):
    def __init__(self, inputs: int, width: int) -> None:
        super().__init__()
        self.inject = nn.Linear(inputs, width)
        self.recur = nn.Linear(width, width, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        # With a norm below 1 the map contracts, and has exactly one fixed point.
        size = torch.linalg.matrix_norm(self.recur.weight, 2)
        weight = self.recur.weight * (0.9 / size).clamp(max=1)
        source = self.inject(x)
        found = torchqn.root(
            lambda z: torch.tanh(z @ weight.T + source) - z,
            torch.zeros_like(source),
            "anderson",
            tolerance=1e-5,
            differentiable=True,
        )
        return found.x


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epochs", type=int, default=10)
    epochs = parser.parse_args().epochs
    torch.manual_seed(0)
    images, labels = map(torch.as_tensor, load_digits(return_X_y=True))
    images = images.float() / 16
    train, test = torch.randperm(len(labels)).split(1400)
    model = nn.Sequential(Equilibrium(64, 48), nn.Linear(48, 10))
    adam = torch.optim.Adam(model.parameters(), lr=1e-2)
    for epoch in range(1, epochs + 1):
        for batch in train[torch.randperm(len(train))].split(100):
            adam.zero_grad()
            nn.functional.cross_entropy(model(images[batch]), labels[batch]).backward()
            adam.step()
        with torch.no_grad():
            right = (model(images[test]).argmax(dim=1) == labels[test]).float().mean()
        print(f"epoch {epoch}  test accuracy {right:.3f}")


if __name__ == "__main__":
    main()
