"""Fit a logistic regression with many methods of `minimize`, and compare with scikit-learn.

The data are the Wisconsin breast cancer measurements.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import scale

import torchqn

METHODS: list[tuple[str, dict]] = [
    *[(name, {}) for name in ("BFGS", "LBFGS", "SSBFGS", "SSBroyden", "BroydenClass", "DFP")],
    ("SR1", {}),
    ("SR1", {"line_search_fn": "trust_region"}),
    ("Greenstadt", {"weight": "inverse_hessian"}),
    ("Greenstadt", {"weight": "identity"}),
    ("Newton", {}),
]

measurements, diagnoses = load_breast_cancer(return_X_y=True)
features = torch.tensor(scale(measurements))
labels = torch.tensor(diagnoses, dtype=torch.float64)


def loss(theta: torch.Tensor) -> torch.Tensor:
    weights = theta[:-1]
    intercept = theta[-1]
    misfit = torch.nn.functional.binary_cross_entropy_with_logits(
        features @ weights + intercept, labels, reduction="sum"
    )
    return misfit + weights @ weights / 2


reference = LogisticRegression(solver="newton-cholesky", tol=1e-14).fit(features, labels)
expected = torch.tensor([*reference.coef_[0], *reference.intercept_])

figure, axes = plt.subplots(figsize=(8.5, 4), layout="constrained")
axes.set_prop_cycle(color=list("bgrcmk") * 2, linestyle=["-"] * 6 + ["--"] * 6)
print(f"{'method':28} iterations  evaluations  distance from scikit-learn")
for method, options in METHODS:
    path = [torch.zeros_like(expected)]  # the start, and then the point after each iteration
    result = torchqn.minimize(loss, path[0], method, callback=path.append, **options)
    label = " ".join([method, *options.values()])
    distance = (result.x - expected).abs().max()
    print(f"{label:28} {result.n_iter:10} {result.n_eval:12}  {distance:.0e}  {result.status.name}")
    axes.semilogy((torch.stack(path) - expected).abs().amax(dim=1), label=label)

axes.set(xlabel="iteration", ylabel="distance from scikit-learn's weights", xlim=(0, 120))
figure.legend(loc="outside right upper")
Path("runs").mkdir(exist_ok=True)
figure.savefig("runs/logistic_regression.png", dpi=110)
print("Saved runs/logistic_regression.png")
