"""Tune a penalty for each feature of a logistic regression, by the gradient of a validation loss.

The data are the Wisconsin breast cancer measurements, with as many columns of noise added.
"""

import torch
from sklearn.datasets import load_breast_cancer
from torch.nn.functional import binary_cross_entropy_with_logits

import torchqn

torch.manual_seed(0)
real, labels = (torch.tensor(a, dtype=torch.float64) for a in load_breast_cancer(return_X_y=True))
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
for step in range(16):
    # Each fit starts from the last. The gradient reaches log_penalties, which it closes over.
    w = torchqn.minimize(penalised, w, differentiable=True).x
    if step % 5 == 0:
        print(f"step {step:2}  validation {misfit(w, validation):.3f}  test {misfit(w, test):.3f}")
    tuner.zero_grad()
    # Sixty free penalties would overfit the validation set in turn, so they are held together.
    (misfit(w, validation) + 0.01 * log_penalties.var()).backward()
    tuner.step()

measured, noise = log_penalties.detach().exp().view(2, 30).median(dim=1).values
print(f"median penalty: {measured:.2g} on the measurements, {noise:.2g} on the noise")
