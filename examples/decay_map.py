"""Map decay rates: fit a · exp(−k t) + c to every pixel of a simulated image series at once."""

import time
from pathlib import Path

import matplotlib.pyplot as plt
import torch

import torchqn

SIDE = 72
torch.manual_seed(0)
t = torch.linspace(0, 4, 40, dtype=torch.float64)
u, v = torch.meshgrid(*[torch.linspace(-1, 1, SIDE, dtype=torch.float64)] * 2, indexing="ij")
true_rate = 1.2 + 0.5 * u + 1.0 * ((u - 0.2) ** 2 + v**2 < 0.2)
signal = 2 * torch.exp(-true_rate.reshape(-1, 1) * t) + 0.3
signal += 0.03 * torch.randn_like(signal)
signal[1000] = torch.nan  # a dead pixel disturbs no other


def curves(theta: torch.Tensor) -> torch.Tensor:
    height, rate, floor = theta.T[:, :, None]
    return height * torch.exp(-rate * t) + floor


started = time.perf_counter()
result = torchqn.least_squares_batch(
    lambda theta, measured: curves(theta) - measured,
    t.new_ones(SIDE * SIDE, 3),
    batch_args=(signal,),
)
seconds = time.perf_counter() - started
print(f"{int(result.success.sum())} of {SIDE * SIDE} fits converged in {seconds:.1f} s")
print("The dead pixel:", result.message[1000])
misses = (result.x[:, 1] - true_rate.flatten()).abs() > 2 * result.std_errors[:, 1]
print(f"{misses.double().mean():.1%} of the true rates lie beyond two standard errors")

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
fitted_rate = result.x[:, 1].where(result.success, torch.nan).view(SIDE, SIDE)
for axes, image, title in ((left, true_rate, "true rate"), (middle, fitted_rate, "fitted rate")):
    picture = axes.imshow(image, vmin=0.6, vmax=2.6)
    axes.set(title=title, xticks=[], yticks=[])
figure.colorbar(picture, ax=middle)
for pixel in (0, 3000, 5000):
    (dots,) = right.plot(t, signal[pixel], ".")
    right.plot(t, curves(result.x)[pixel], color=dots.get_color())
right.set(title="three pixels", xlabel="time")
Path("runs").mkdir(exist_ok=True)
figure.savefig("runs/decay_map.png", dpi=100)
print("Saved runs/decay_map.png")
