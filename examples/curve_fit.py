"""Fit Michaelis-Menten kinetics with standard errors, and compare with SciPy's `curve_fit`.

The data are Treloar's (1974) reaction rates of an enzyme treated with puromycin.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import torch
from scipy.optimize import curve_fit

import torchqn

concentration = torch.tensor([0.02, 0.06, 0.11, 0.22, 0.56, 1.10], dtype=torch.float64)
concentration = concentration.repeat_interleave(2)
rate = concentration.new_tensor([76, 47, 97, 107, 123, 139, 159, 152, 191, 201, 207, 200])


def model(c, top_rate, half_point):
    return top_rate * c / (half_point + c)


ours, covariance = torchqn.curve_fit(model, concentration, rate, p0=[100, 1])
theirs, their_covariance = curve_fit(model, concentration.numpy(), rate.numpy(), p0=[200, 0.1])
for k, name in enumerate(["top rate", "half point"]):
    found = f"{ours[k]:.5g} ± {covariance[k, k].sqrt():.3g}"
    print(f"{name:11} {found:20} SciPy: {theirs[k]:.5g} ± {their_covariance[k, k] ** 0.5:.3g}")

c = torch.linspace(0, 1.2, 200, dtype=torch.float64)
top = ours[0].item()
top_error = covariance[0, 0].sqrt().item()
figure, axes = plt.subplots(figsize=(7, 3.8), layout="constrained")
axes.plot(concentration, rate, "ko", label="measured")
axes.plot(c, model(c, *ours), linewidth=3, label="torchqn's fit")
axes.plot(c, model(c, *theirs), "--", label="SciPy's fit")
axes.axhspan(top - top_error, top + top_error, alpha=0.2, label="top rate ± its error")
axes.set(xlabel="concentration (ppm)", ylabel="reaction rate (counts/min²)")
axes.legend(loc="lower right")
Path("runs").mkdir(exist_ok=True)
figure.savefig("runs/curve_fit.png", dpi=110)
print("Saved runs/curve_fit.png")
