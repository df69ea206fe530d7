"""Steps that need only values of F. Where they have none to offer, the true Jacobian is asked.

Broyden's updates and Anderson mixing, from the last few steps s and changes y in F.

With K₀ taken into Y and F, all three inverse Jacobians are K = I + (S − Y) M⁻¹ Cᵀ (Byrd, Nocedal
and Schnabel, 1994; Fang and Saad, 2009). They differ in the small matrix M, and in C.

Linear models of F: the true Jacobian J, and Broyden's updates of its inverse K.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchqn.core.device import send, to_host
from torchqn.core.errors import CallPurpose
from torchqn.core.vectors import add_combination_, norm, random_signs
from torchqn.derivatives import Function
from torchqn.linalg import solve


def broyden1(inverse: Tensor, s: Tensor, y: Tensor) -> bool:
    """K⁺ = K + (s − Ky) sᵀK / sᵀKy, in place. False if the update was skipped as unsafe."""
    return _rank_one(inverse, s, y, (s / norm(s)) @ inverse)


def broyden2(inverse: Tensor, s: Tensor, y: Tensor) -> bool:
    """K⁺ = K + (s − Ky) yᵀ / yᵀy, in place. False if the update was skipped as unsafe."""
    return _rank_one(inverse, s, y, y)


def _rank_one(inverse: Tensor, s: Tensor, y: Tensor, c: Tensor) -> bool:
    c = c / norm(c)
    cy, error = c @ y, s - inverse @ y
    safe = (cy.abs() > torch.finfo(y.dtype).eps * norm(y)) & (error / cy).isfinite().all()
    if not bool(safe):
        return False
    inverse.addr_(error / cy, c)
    return True


# From the products of [S Y] with [S Y F]: M, and CᵀF.
Mixture: TypeAlias = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def limited_broyden1(s: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return s[:, len(s) : -1] - np.tril(s[:, : len(s)], -1), s[:, -1]


def limited_broyden2(s: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.triu(y[:, len(y) : -1]), y[:, -1]


def anderson(s: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return y[:, len(y) : -1], y[:, -1]


MIXTURES: dict[str, Mixture] = {
    "limited_broyden1": limited_broyden1,
    "limited_broyden2": limited_broyden2,
    "anderson": anderson,
}


class LimitedInverse:
    """A step takes two passes over the history, and one wait."""

    def __init__(self, mixture: Mixture, size: int, like: Tensor) -> None:
        self._mixture, self.size = mixture, size
        self._pairs = like.new_zeros(size, 2, len(like))
        self._gram = np.zeros((2 * size, 2 * size))
        self._count = 0
        self.amplification = 0.0  # the most that ‖s‖/‖y‖ has been

    def forget(self) -> None:
        self._count = 0

    def step(self, f: Tensor, pair: tuple[Tensor, Tensor] | None) -> Tensor:
        """−Kf, once K has learnt this pair. Each is divided by a size, so no square underflows."""
        tiny, place = torch.finfo(f.dtype).tiny, self._count % self.size
        if pair is not None:
            new = torch.stack(pair, out=self._pairs[place])
            new.div_(pair[1].abs().max().clamp(min=tiny))
            self._count += 1
        if not (used := min(self._count, self.size)):
            return -f
        rows, size = self._pairs[:used].flatten(0, 1), f.abs().max().clamp(min=tiny)
        place, f = (self._count - 1) % self.size, f / size
        products = to_host(torch.cat([self._pairs[place], f[None]]) @ rows.T).numpy()
        own = slice(2 * place, 2 * place + 2)
        self._gram[own, : 2 * used], self._gram[: 2 * used, own] = products[:2], products[:2].T
        weights = self._weights(products[2], used, torch.finfo(f.dtype).eps)
        return add_combination_(f, send(weights, f.dtype, f.device), rows).mul_(-size)

    def _weights(self, with_f: np.ndarray, used: int, eps: float) -> np.ndarray:
        """Of the rows, in Kf − f."""
        by_age = 2 * (np.arange(self._count - used, self._count) % self.size)
        order, weights = np.concatenate([by_age, by_age + 1]), np.zeros(2 * used)
        table = np.column_stack([self._gram[np.ix_(order, order)], with_f[order]])
        with np.errstate(all="ignore"):
            squares = table.diagonal()
            ratios = np.nan_to_num(squares[:used] / squares[used:], posinf=0)
            self.amplification = max(self.amplification, ratios.max() ** 0.5)
            matrix, right = self._mixture(table[:used], table[used:])
            units = np.nan_to_num(abs(matrix.diagonal()) ** -0.5, posinf=0)
            matrix = matrix * units * units[:, None]
        if np.isfinite(matrix).all() and np.isfinite(right).all():
            found = units * np.linalg.lstsq(matrix, units * right, rcond=4 * eps)[0]
            weights[by_age], weights[by_age + 1] = found, -found
        return weights


_TRIES = 4
_SLOW_STEPS = 5
_WALL = 10  # a factor on ‖F‖, beyond which a step says nothing of the Jacobian here


class Sample(NamedTuple):
    """F at one point."""

    x: Tensor
    f: Tensor
    norm: float  # ‖F‖₂; NaN if x or F is not finite


def sample(function: Function, x: Tensor, visit: CallPurpose = CallPurpose.TRIAL) -> Sample:
    f = function.values(x[None], function.rows, visit=visit)[0]
    return Sample(x, f, float(norm(f).where(x.isfinite().all(), math.nan)))


def _slope_along(function: Function, at: Sample, s: Tensor) -> float:
    """The multiple of the identity that is most like the Jacobian in this direction."""
    y = sample(function, at.x + s).f - at.f if at.norm else at.f
    return math.copysign(float(norm(y) / norm(s)), float(y @ s))


class Secants(ABC):
    amplification = 0.0  # a lower bound on ‖J⁻¹‖

    @abstractmethod
    def advance(self, at: Sample, reach: float) -> Sample | None:
        """`reach` is the largest ‖x‖∞ so far."""

    def newton_step(self, jacobian: Tensor, f: Tensor) -> Tensor | None:
        """Start anew from the true Jacobian, if that is of use."""
        return None

    def learn(self, start: Sample, end: Sample) -> None:  # noqa: B027
        """From a step that was found in another way."""


class Broyden(Secants):
    """Keeps the inverse Jacobian as a matrix."""

    def __init__(
        self, function: Function, start: Sample, update: Callable[..., bool], j0: str | float
    ) -> None:
        self._function, self._update = function, update
        self._slow = 0  # steps in a row that gained little
        self._inverse: Tensor | None = None
        x, f, size = start
        if j0 == "scaled":
            length = function.eps**0.5 * max(float(x.abs().max()), 1e-3)
            j0 = _slope_along(function, start, f / size * length)
        if not isinstance(j0, str) and 0 < abs(j0) < math.inf:
            self._inverse = torch.eye(len(x), dtype=x.dtype, device=x.device).div_(j0)

    def advance(self, at: Sample, reach: float) -> Sample | None:
        if self._inverse is None or self._slow >= _SLOW_STEPS:
            return None
        limit = 100 * max(reach, 1.0)
        for _ in range(_TRIES):
            s = -(self._inverse @ at.f)
            length = float(s.abs().max())
            if not 0 < length < math.inf:
                break
            trial = sample(self._function, at.x + s * min(1.0, limit / length))
            if trial.norm < _WALL * at.norm:  # a rejected step teaches as well
                self.learn(at, trial)
            if trial.norm < at.norm:
                self._slow = self._slow + 1 if trial.norm > 0.99 * at.norm else 0
                return trial
            limit = min(length, limit) / 2
        return None

    def newton_step(self, jacobian: Tensor, f: Tensor) -> Tensor:
        self._inverse = solve(jacobian, torch.eye(len(f), dtype=f.dtype, device=f.device))
        self._slow = 0
        return -(self._inverse @ f)

    def learn(self, start: Sample, end: Sample) -> None:
        if self._inverse is not None:
            self._update(self._inverse, end.x - start.x, end.f - start.f)


class Mixing(Secants):
    """Keeps a few pairs. These methods need to let ‖F‖ rise, so a watchdog keeps the best point."""

    def __init__(
        self, function: Function, start: Sample, inverse: LimitedInverse, j0: str | float
    ) -> None:
        self._function, self._inverse = function, inverse
        if isinstance(j0, str):
            # F itself often points along the slowest direction, whose scale would fling the rest.
            sizes = start.x.abs().mean() + ~start.x.any()
            j0 = _slope_along(
                function, start, function.eps ** (1 / 3) * sizes * random_signs(start.x)
            )
        self._j0 = j0
        self._before: Sample | None = None
        self._best, self._to_beat = start, start.norm
        self._idle = 0  # steps since ‖F‖ last fell clearly
        self._pause, self._next_pause = 0, 1  # steps that are left to Newton's method

    def advance(self, at: Sample, reach: float) -> Sample | None:
        j0, before = self._j0, self._before
        rounding = self._function.eps * abs(j0) * float(norm(at.x))
        if self._pause or not 0 < abs(j0) < math.inf or at.norm <= rounding / 2:
            self._pause, self._before, self._best = max(0, self._pause - 1), None, at
            return None
        self._best = min(self._best, at, key=lambda each: each.norm)
        is_lower = at.norm < 0.9 * self._to_beat
        self._idle, self._to_beat = (0, at.norm) if is_lower else (self._idle + 1, self._to_beat)
        patience = _SLOW_STEPS if at.norm < _WALL * rounding else 2 * self._inverse.size + 20
        if self._idle <= patience:
            s = self._inverse.step(at.f / j0, before and (at.x - before.x, (at.f - before.f) / j0))
            self.amplification = self._inverse.amplification / abs(j0)
            for count in range(_TRIES):
                trial = sample(self._function, at.x.add(s, alpha=0.25**count))
                if trial.norm < _WALL * self._best.norm:
                    self._before = at
                    return trial
        return self._give_way(at)

    def _give_way(self, at: Sample) -> Sample | None:
        self._inverse.forget()
        self._before, self._idle = None, 0
        self._pause, self._next_pause = self._next_pause, 2 * self._next_pause
        return None if self._best is at else self._best
