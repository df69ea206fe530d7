"""Tune a penalty for each feature of a logistic regression, by the gradient of a validation loss.

The data are the Wisconsin breast cancer measurements, with as many columns of noise added.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_breast_cancer
from torch.nn.functional import binary_cross_entropy_with_logits

import torchqn

torch.manual_seed(0)
data = load_breast_cancer()
labels = torch.tensor(data.target, dtype=torch.float64)
real = torch.tensor(data.data)
real = (real - real.mean(dim=0)) / real.std(dim=0)
features = torch.cat([real, torch.randn_like(real)], dim=1)
train, validation, test = torch.randperm(len(labels)).tensor_split([60, 360])
log_penalties = torch.full((60,), -4.0, dtype=torch.float64, requires_grad=True)


def misfit(w: torch.Tensor, rows: torch.Tensor) -> torch.Tensor:
    return binary_cross_entropy_with_logits(features[rows] @ w[1:] + w[0], labels[rows])


def penalised(w: torch.Tensor) -> torch.Tensor:
    return misfit(w, train) + log_penalties.exp() @ w[1:].square() / 2


tuner = torch.optim.Adam([log_penalties], lr=0.3)
w = torch.zeros(61, dtype=torch.float64)
history = []
for step in range(16):
    # Each fit starts from the last. Its result w is differentiable in log_penalties.
    w = torchqn.minimize(penalised, w, differentiable=True).x
    history.append([misfit(w, rows).item() for rows in (validation, test)])
    if step % 5 == 0:
        print(f"step {step:2}  validation {misfit(w, validation):.3f}  test {misfit(w, test):.3f}")
    tuner.zero_grad()
    # Sixty free penalties would overfit the validation set, so their spread is penalised.
    (misfit(w, validation) + 0.01 * log_penalties.var()).backward()
    tuner.step()

measured, noise = log_penalties.detach().exp().split(30)
print(f"median penalty: {measured.median():.2g} on measurements, {noise.median():.2g} on noise")

figure, (losses, penalties) = plt.subplots(1, 2, figsize=(8.5, 3.2), layout="constrained")
losses.plot(history, ".-", label=["validation", "test"])
losses.set(xlabel="tuning step", ylabel="loss", xticks=range(0, 16, 5))
losses.legend(loc="center right")
penalties.semilogy(range(30), measured, "C2o", label="measurements")
penalties.semilogy(range(30, 60), noise, "C3x", label="noise")
penalties.set(xlabel="feature", ylabel="tuned penalty")
penalties.legend()
Path("runs").mkdir(exist_ok=True)
figure.savefig("runs/tune_penalties.png", dpi=110)
print("Saved runs/tune_penalties.png")
