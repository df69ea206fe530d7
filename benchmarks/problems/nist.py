"""NIST's Statistical Reference Datasets for nonlinear regression, read in place."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from math import pi
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, cos, exp, sin

DATA = Path(os.environ.get("TORCHQN_DATA", Path(__file__).parents[3] / "shared" / "data"))
ABSENT = f"Skipped NIST's problems: there are no data in {DATA}. TORCHQN_DATA names their folder."


def _saturation(b: Tensor, x: Tensor) -> Tensor:
    return b[0] * (1 - exp(-b[1] * x))


def _gauss(b: Tensor, x: Tensor) -> Tensor:
    peaks = [b[k] * exp(-((x - b[k + 1]) ** 2) / b[k + 2] ** 2) for k in (2, 5)]
    return b[0] * exp(-b[1] * x) + peaks[0] + peaks[1]


def _lanczos(b: Tensor, x: Tensor) -> Tensor:
    return b[0] * exp(-b[1] * x) + b[2] * exp(-b[3] * x) + b[4] * exp(-b[5] * x)


def _enso(b: Tensor, x: Tensor) -> Tensor:
    waves = [(12, b[1], b[2]), (b[3], b[4], b[5]), (b[6], b[7], b[8])]
    return b[0] + sum(c * cos(2 * pi * x / t) + s * sin(2 * pi * x / t) for t, c, s in waves)


def _hahn(b: Tensor, x: Tensor) -> Tensor:
    return (b[0] + b[1] * x + b[2] * x**2 + b[3] * x**3) / (
        1 + b[4] * x + b[5] * x**2 + b[6] * x**3
    )


MODELS: dict[str, Callable[..., Tensor]] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    "Chwirut2": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _gauss,
    "Gauss3": _gauss,
    "Hahn1": _hahn,
    "Lanczos1": _lanczos,
    "Lanczos3": _lanczos,
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": _saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Nelson": lambda b, x1, x2: b[0] - b[1] * x1 * exp(-b[2] * x2),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
}


@dataclass(frozen=True)
class Case:
    """One data set from one of its two starts."""

    name: str
    residuals: Callable[[Tensor], Tensor]
    x0: Tensor
    certified: Tensor
    errors: Tensor  # the certified standard errors

    def loss(self, b: Tensor) -> Tensor:
        return self.residuals(b).square().sum()

    def is_solved(self, b: Tensor) -> bool:
        """Four digits in every parameter, or the certified residual sum to 1e-7."""
        best = self.loss(self.certified)
        digits = ((b - self.certified).abs() <= 1e-4 * self.certified.abs()).all()
        return bool(digits or (self.loss(b) - best).abs() <= 1e-7 * best)

    def is_stationary(self, b: Tensor) -> bool:
        """Whether the residual is orthogonal to each parameter's effect, or that effect is nil.

        This is MINPACK's gradient test, which no optimizer here uses.
        """
        r = self.residuals(b)
        jacobian = torch.autograd.functional.jacobian(self.residuals, b)
        columns = jacobian.norm(dim=0)
        orthogonal = (r @ jacobian).abs() <= 1e-6 * columns * r.norm()
        return bool((orthogonal | (columns * b.abs() <= 1e-8 * r.norm())).all())


def load_cases(device: str = "cpu") -> list[Case]:
    return [case for name in MODELS for case in _load(name, device)]


def _load(name: str, device: str) -> list[Case]:
    lines = (DATA / "nist" / f"{name}.dat").read_text().splitlines()
    table = [line.split()[2:6] for line in lines[:60] if re.match(r"\s*b\d+\s*=", line)]
    *starts, certified, errors = torch.from_numpy(np.array(table, dtype=float).T.copy()).to(device)
    y, *x = torch.from_numpy(np.loadtxt(lines[60:]).T.copy()).to(device)
    if name == "Nelson":
        y = y.log()
    return [
        Case(f"{name}/{number}", lambda b: MODELS[name](b, *x) - y, start, certified, errors)
        for number, start in enumerate(starts, 1)
    ]
