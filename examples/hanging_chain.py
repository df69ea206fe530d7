"""Find the shape of a chain of rigid links, hanging free and then over a round table.

The chain takes the shape of least energy in which each link keeps its length. The Lagrange
multiplier of each length constraint is the tension in that link.
"""

import argparse
import math
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from matplotlib.patches import Circle
from torch import Tensor

import torchqn
from torchqn import Constraint

LINKS = 40
LENGTH = 3.0
ENDS = torch.tensor([[-1.0, 0.0], [1.0, 0.0]], dtype=torch.float64)
CENTRE = (0.3, -1.1)
RADIUS = 0.45


def with_ends(joints: Tensor) -> Tensor:
    return torch.cat([ENDS[:1], joints, ENDS[1:]])


def energy(joints: Tensor) -> Tensor:
    return joints[:, 1].sum()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, default=Path("runs/hanging_chain.png"))
    path = parser.parse_args().plot
    link = LENGTH / LINKS
    rigid = Constraint(lambda joints: with_ends(joints).diff(dim=0).norm(dim=1), link, link)
    table = Constraint(lambda joints: (joints - joints.new_tensor(CENTRE)).norm(dim=1), RADIUS)
    x = torch.linspace(-1, 1, LINKS + 1, dtype=torch.float64)[1:-1]
    start = torch.stack([x, (x * x - 1) / 2], dim=1)

    free = torchqn.minimize(energy, start, constraints=rigid)
    # A smooth chain hangs in a catenary, a·cosh(x/a), where a follows from the length.
    a = torchqn.root(lambda a: 2 * a * torch.sinh(1 / a) - LENGTH, 0.5).x.item()
    catenary = a * ((free.x[:, 0] / a).cosh() - math.cosh(1 / a))
    print(f"free: {(free.x[:, 1] - catenary).abs().max():.1e} from the catenary")
    draped = torchqn.minimize(energy, start, constraints=[rigid, table])
    print(f"over the table: {draped.message} Violation {draped.violation:.1e}")

    figure, (shape, forces) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    for name, result in (("free", free), ("over the table", draped)):
        shape.plot(*with_ends(result.x).T, ".-", label=name)
        forces.plot(result.multipliers[0], ".-")
    shape.add_patch(Circle(CENTRE, RADIUS, color="0.85"))
    shape.set(aspect="equal", xlabel="x", ylabel="height", title="Shape")
    shape.legend()
    forces.set(xlabel="link", ylabel="multiplier, in weights of a joint", title="Tension")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"Saved {path}")


if __name__ == "__main__":
    main()
