"""Classify handwritten digits with a layer whose output z solves z = tanh(Wz + Ux).

`root` finds z for a whole batch, by Anderson mixing. The gradient comes from the equation that z
solves, and not from the solver's iterations, so the memory does not grow with their number.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn

import torchqn


class Equilibrium(nn.Module):
    def __init__(self, inputs: int, width: int) -> None:
        super().__init__()
        self.inject = nn.Linear(inputs, width)
        self.recur = nn.Linear(width, width, bias=False)
        self.iterations = 0  # of the solver, in the last forward pass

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
        self.iterations = found.n_iter
        return found.x


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epochs", type=int, default=10)
    epochs = parser.parse_args().epochs
    torch.manual_seed(0)
    images, labels = map(torch.as_tensor, load_digits(return_X_y=True))
    images = images.float() / 16
    train, test = torch.randperm(len(labels)).split(1400)
    layer = Equilibrium(64, 48)
    model = nn.Sequential(layer, nn.Linear(48, 10))
    adam = torch.optim.Adam(model.parameters(), lr=1e-2)
    accuracies = []
    iterations = []
    for epoch in range(1, epochs + 1):
        for batch in train[torch.randperm(len(train))].split(100):
            adam.zero_grad()
            nn.functional.cross_entropy(model(images[batch]), labels[batch]).backward()
            adam.step()
            iterations.append(layer.iterations)
        with torch.no_grad():
            right = (model(images[test]).argmax(dim=1) == labels[test]).float().mean()
        print(f"epoch {epoch}  test accuracy {right:.3f}")
        accuracies.append(right.item())

    figure, (learning, solving) = plt.subplots(1, 2, figsize=(8.5, 3.2), layout="constrained")
    learning.plot(range(1, epochs + 1), accuracies, "o-")
    learning.set(xlabel="epoch", ylabel="test accuracy")
    solving.plot(iterations, ".")
    solving.set(xlabel="training batch", ylabel="iterations to find z")
    solving.set_ylim(0, max(iterations) + 2)
    Path("runs").mkdir(exist_ok=True)
    figure.savefig("runs/equilibrium_layer.png", dpi=110)
    print("Saved runs/equilibrium_layer.png")


if __name__ == "__main__":
    main()
