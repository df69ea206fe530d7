"""Steps that need only values of F. Where they have none to offer, the true Jacobian is asked."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchqn.device.space import norm, random_signs
from torchqn.linalg.dense import solve
from torchqn.methods.roots.limited import LimitedInverse
from torchqn.problem.errors import Visit
from torchqn.problem.function import Function

_TRIES = 4
_SLOW_STEPS = 5
_WALL = 10  # a factor on ‖F‖, beyond which a step says nothing of the Jacobian here


class Sample(NamedTuple):
    """F at one point."""

    x: Tensor
    f: Tensor
    norm: float  # ‖F‖₂; NaN if x or F is not finite


def sample(function: Function, x: Tensor, visit: Visit = Visit.TRIAL) -> Sample:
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
