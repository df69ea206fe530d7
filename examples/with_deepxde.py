"""Solve −u″ = π² sin πx, u(±1) = 0, with DeepXDE and a torchqn optimizer."""

import os
from pathlib import Path

os.environ["DDE_BACKEND"] = "pytorch"

import deepxde as dde
import matplotlib.pyplot as plt
import numpy as np
import torch

import torchqn

dde.config.set_default_float("float64")
dde.config.set_random_seed(0)


def residual(x, u):
    return dde.grad.hessian(u, x) + np.pi**2 * torch.sin(np.pi * x)


interval = dde.geometry.Interval(-1, 1)
ends = dde.icbc.DirichletBC(interval, lambda x: 0, lambda x, on_boundary: on_boundary)
data = dde.data.PDE(interval, residual, ends, num_domain=64, num_boundary=2)
net = dde.nn.FNN([1, 16, 16, 1], "tanh", "Glorot uniform")

model = dde.Model(data, net)
# DeepXDE asks for an lr, but does not apply it to an optimizer that is already built.
model.compile(torchqn.SSBroyden(net.parameters(), max_iter=50), lr=1)
model.train(iterations=6, display_every=1)  # each of these is one step of 50 iterations

x = np.linspace(-1, 1, 201)[:, None]
u = model.predict(x)
exact = np.sin(np.pi * x)
print(f"largest error {np.abs(u - exact).max():.1e}")

figure, (solution, error) = plt.subplots(1, 2, figsize=(8.5, 3.2), layout="constrained")
solution.plot(x, u, linewidth=3, label="network")
solution.plot(x, exact, "--", label="exact")
solution.set(xlabel="x", ylabel="u")
solution.legend()
error.plot(x, u - exact)
error.set(xlabel="x", ylabel="network − exact")
Path("runs").mkdir(exist_ok=True)
figure.savefig("runs/with_deepxde.png", dpi=110)
print("Saved runs/with_deepxde.png")
