"""Fit Michaelis-Menten kinetics with standard errors, and compare with SciPy's `curve_fit`.

The data are Treloar's (1974) reaction rates of an enzyme treated with puromycin.
"""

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
