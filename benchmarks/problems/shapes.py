"""Random curves of common shapes, each with a start that a person might guess from its plot."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

POINTS = 120


class Guess(NamedTuple):
    """`model(lib, x, *p)` is written once, for `lib` NumPy or torch."""

    model: Callable[..., np.ndarray | torch.Tensor]
    x: np.ndarray
    y: np.ndarray
    truth: np.ndarray
    start: np.ndarray

    def is_solved_by(self, parameters: np.ndarray) -> bool:
        """Whether these fit the data at least as well as the true ones."""
        found, true = (
            np.sum((self.model(np, self.x, *p) - self.y) ** 2) for p in (parameters, self.truth)
        )
        return bool(found <= true)


def gaussian(lib, x, base, height, centre, width):
    return base + height * lib.exp(-((x - centre) ** 2) / (2 * width**2))


def lorentzian(lib, x, base, height, centre, width):
    return base + height / (1 + ((x - centre) / width) ** 2)


def two_peaks(lib, x, base, *peaks):
    return gaussian(lib, x, base, *peaks[:3]) + gaussian(lib, x, 0, *peaks[3:])


def decay(lib, x, base, height, time):
    return base + height * lib.exp(-x / time)


def two_decays(lib, x, first, first_rate, second, second_rate):
    return first * lib.exp(-first_rate * x) + second * lib.exp(-second_rate * x)


def sine(lib, x, base, height, frequency, phase):
    return base + height * lib.sin(frequency * x + phase)


def ringdown(lib, x, base, height, frequency, phase, time):
    return base + sine(lib, x, 0, height, frequency, phase) * lib.exp(-x / time)


def step(lib, x, base, height, centre, width):
    return base + height * lib.tanh((x - centre) / width)


def _within(rng: np.random.Generator, factor: float) -> float:
    """Return a random multiplier between 1/factor and factor."""
    return float(factor ** rng.uniform(-1, 1))


def _baseline(rng: np.random.Generator) -> list[tuple[float, float]]:
    """Return a baseline and a height, each with its guess. The baseline may be far the larger."""
    base = 10 ** rng.uniform(-1, 3)
    return [(base, base * _within(rng, 10)), (1.0, _within(rng, 3))]


def _place(rng: np.random.Generator, centre: float) -> list[tuple[float, float]]:
    """Return a centre and a width. The centre's guess is off by up to a width."""
    width = rng.uniform(0.2, 0.8)
    return [(centre, centre + width * rng.uniform(-1, 1)), (width, width * _within(rng, 3))]


def _wave(rng: np.random.Generator) -> list[tuple[float, float]]:
    """Return a frequency and a phase. The guess drifts by up to a third of a turn."""
    frequency = rng.uniform(1.5, 5)
    phase = rng.uniform(-1, 1)
    return [(frequency, frequency + rng.uniform(-0.2, 0.2)), (phase, 0.0)]


def _rate(rng: np.random.Generator, typical: float) -> list[tuple[float, float]]:
    value = typical * _within(rng, 2)
    return [(value, value * _within(rng, 4))]


def _dip(rng: np.random.Generator) -> list[tuple[float, float]]:
    base, (_, guess) = _baseline(rng)
    return [base, (-1.0, -guess), *_place(rng, rng.uniform(3, 7))]


# Each gives the pairs (truth, guess) of a model's parameters, for x from 0 to 10.
FAMILIES = {
    "Gaussian peak": (gaussian, lambda rng: _baseline(rng) + _place(rng, rng.uniform(3, 7))),
    "Gaussian dip": (gaussian, _dip),
    "Lorentzian dip": (lorentzian, _dip),
    "two peaks": (
        two_peaks,
        lambda rng: _baseline(rng) + _place(rng, 3.5) + _rate(rng, 1) + _place(rng, 6.5),
    ),
    "step": (step, lambda rng: _baseline(rng) + _place(rng, rng.uniform(3, 7))),
    "decay": (decay, lambda rng: _baseline(rng) + _rate(rng, 2)),
    "two decays": (two_decays, lambda rng: [p for r in (1, 3, 1, 0.2) for p in _rate(rng, r)]),
    "sine": (sine, lambda rng: _baseline(rng) + _wave(rng)),
    "ringdown": (ringdown, lambda rng: _baseline(rng) + _wave(rng) + _rate(rng, 4)),
}


def draw(family: str, seed: int) -> Guess:
    """Return one of a family's curves, with noise of 2 % of its height."""
    rng = np.random.default_rng([seed, *family.encode()])
    model, parameters = FAMILIES[family]
    truth, start = np.array(parameters(rng)).T
    x = np.linspace(0, 10, POINTS)
    y = model(np, x, *truth) + 0.02 * rng.standard_normal(POINTS)
    return Guess(model, x, y, truth, start)
