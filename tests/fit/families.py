"""Families of curves, each written once for NumPy and for torch."""

from typing import NamedTuple

import numpy as np

WIDE, TIMES = np.linspace(-5, 5, 50), np.linspace(0, 5, 40)
GRID = np.stack([a.ravel() for a in np.meshgrid(np.arange(11.0), np.arange(11.0))])


def rotated(lib, x, height, cx, cy, wx, wy, angle, floor):
    u = (x[0] - cx) * lib.cos(angle) + (x[1] - cy) * lib.sin(angle)
    v = (x[1] - cy) * lib.cos(angle) - (x[0] - cx) * lib.sin(angle)
    return height * lib.exp(-((u / wx) ** 2) / 2 - (v / wy) ** 2 / 2) + floor


class Family(NamedTuple):
    x: np.ndarray
    model: object
    truth: tuple
    start: tuple

    def data(self, seed, rows=()):
        noise = np.random.default_rng(seed).normal(size=(*rows, self.x.shape[-1]))
        return self.model(np, self.x, *self.truth) + 0.04 * noise


FAMILIES = {
    "line": Family(TIMES, lambda _, x, a, b: a * x + b, (2, -1), (0, 0)),
    "peak": Family(
        WIDE,
        lambda lib, x, a, c, w, b: a * lib.exp(-(((x - c) / w) ** 2) / 2) + b,
        (3, 0.3, 0.8, 0.5),
        (2, 0, 1.2, 0),
    ),
    "resonance": Family(
        WIDE, lambda _, x, a, c, w: a / (1 + ((x - c) / w) ** 2), (3, 0, 0.6), (0.2, 0.4, 1)
    ),
    "step": Family(
        WIDE,
        lambda lib, x, a, c, w, b: a / (1 + lib.exp((c - x) / w)) + b,
        (2, 0.4, 0.7, 0.5),
        (1, -0.5, 1, 0),
    ),
    "decay": Family(
        TIMES, lambda lib, x, a, k, b: a * lib.exp(-k * x) + b, (3, 1.3, 0.5), (0, 1, 0)
    ),
    "two decays": Family(
        TIMES,
        lambda lib, x, a, k, b, q: a * lib.exp(-k * x) + b * lib.exp(-q * x),
        (3, 3, 2, 0.4),
        (2, 2, 1, 0.6),
    ),
    "ringing": Family(
        TIMES,
        lambda lib, x, a, k, w, phase: a * lib.exp(-k * x) * lib.cos(w * x + phase),
        (3, 0.4, 4, 0.5),
        (2, 0.3, 4.2, 0),
    ),
    "power": Family(TIMES + 0.2, lambda _, x, a, p, b: a * x**p + b, (0.4, 1.7, 1), (1, 1, 0)),
    "dose": Family(
        np.r_[0, np.logspace(-2, 2, 20)],
        lambda _, x, low, high, half, p: low + high / (1 + (x / half) ** p),
        (0.5, 3, 2, 0.8),
        (0, 2, 1, 1),
    ),
    "rotated": Family(GRID, rotated, (4, 5.4, 4.7, 2.4, 1.3, -0.6, 0.5), (3, 5, 5, 2, 2, 0, 0)),
}
