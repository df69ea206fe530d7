"""Solve −u″ = π² sin πx, u(±1) = 0, with DeepXDE and an optimizer instance."""

import os

os.environ["DDE_BACKEND"] = "pytorch"

import deepxde as dde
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
# DeepXDE asks for an lr, but leaves the instance's own in place.
model.compile(torchqn.SSBroyden(net.parameters(), max_iter=50), lr=1)
model.train(iterations=6, display_every=1)  # each of these is one step of 50 iterations

x = np.linspace(-1, 1, 201)[:, None]
print(f"largest error {np.abs(model.predict(x) - np.sin(np.pi * x)).max():.1e}")
