"""Map decay rates and their errors: fit a · exp(−k t) + c to every pixel of an image series."""

import time
from pathlib import Path

import matplotlib.pyplot as plt
import torch

import torchqn


def decay(t, height, rate, floor):  # written as for a single curve
    return height * torch.exp(-rate * t) + floor


SIDE = 128
torch.manual_seed(0)
t = torch.linspace(0, 4, 40)
axis = torch.linspace(-1, 1, SIDE)
u, v = torch.meshgrid(axis, axis, indexing="ij")
true_rate = 1.2 + 0.5 * u + 1.0 * ((u - 0.2) ** 2 + v**2 < 0.2)
series = decay(t, 2 + v[..., None], true_rate[..., None], 0.3) + 0.03 * torch.randn(SIDE, SIDE, 40)
series[:, :40, 1:4] = torch.nan  # NaN marks missing data: here, a part of three frames
series[20, 100] = torch.nan  # a dead pixel, whose failed fit disturbs no other

started = time.perf_counter()
fits = torchqn.curve_fit_batch(decay, t, series.view(-1, len(t)))
seconds = time.perf_counter() - started
print(f"{int(fits.success.sum())} of {SIDE * SIDE} fits converged in {seconds:.1f} s")
print("The dead pixel:", fits.message[20 * SIDE + 100])
rate = fits.x[:, 1].where(fits.success, torch.nan).view(SIDE, SIDE)
error = fits.std_errors[:, 1].where(fits.success, torch.nan).view(SIDE, SIDE)
misses = (rate - true_rate).abs() > 2 * error
print(f"{misses.float().mean():.1%} of the true rates lie beyond two standard errors")

figure, panels = plt.subplots(1, 3, figsize=(11, 3), layout="constrained")
maps = {"true rate": true_rate, "fitted rate": rate, "its standard error": error}
for axes, (title, image) in zip(panels, maps.items(), strict=True):
    style = {"cmap": "magma"} if image is error else {"vmin": 0.6, "vmax": 2.6}
    figure.colorbar(axes.imshow(image, **style))
    axes.set(title=title, xticks=[], yticks=[])
Path("runs").mkdir(exist_ok=True)
figure.savefig("runs/decay_map.png", dpi=100)
print("Saved runs/decay_map.png")
