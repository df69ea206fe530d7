"""A small constrained problem, whose values and derivatives come to the host as arrays."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchqn.device.transfer import send, to_host
from torchqn.problem.callables import OneFunction
from torchqn.problem.constraints import Evaluation
from torchqn.problem.errors import Visit
from torchqn.problem.gradient import Gradient
from torchqn.problem.jacobians import At
from torchqn.problem.supplied import FunctionOfX


class Values(NamedTuple):
    """The loss and the constraints at x."""

    x: np.ndarray
    loss: float
    constraints: np.ndarray
    parts: list[Tensor]  # as each function gave them, by which it finds their graph

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.loss) and np.isfinite(self.constraints).all())


class Slopes(NamedTuple):
    """The loss's gradient and the constraints' Jacobian."""

    gradient: np.ndarray
    jacobian: np.ndarray
    accuracy: float  # relative

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.gradient).all() and np.isfinite(self.jacobian).all())

    def of_lagrangian(self, multipliers: np.ndarray) -> np.ndarray:
        """Return ∇f + Σ λ∇c."""
        gradient: np.ndarray = self.gradient + multipliers @ self.jacobian
        return gradient

    def error_along(self, d: np.ndarray, multipliers: np.ndarray) -> float:
        """Return the error of the Lagrangian's slope along d, from the size of its terms."""
        terms = abs(self.gradient) + abs(multipliers) @ abs(self.jacobian)
        return float(self.accuracy * terms @ abs(d))


class Program:
    """Minimise a loss, with `lower` ≤ c(x) ≤ `upper` and `least` ≤ x ≤ `most`.

    Attributes:
        n_points: At how many points the functions have been evaluated, differences aside.
        n_slopes: At how many their derivatives have been taken.
    """

    def __init__(
        self,
        loss: OneFunction,
        sign: int,
        constraints: Sequence[OneFunction],
        first: Evaluation | None,
    ) -> None:
        """The loss is minimised with this `sign`. `first` has any constraints' limits."""
        self._functions = [loss, *constraints]
        self._sign = sign
        self._like = loss.x0
        self._gradient: Gradient | None = None
        self.lower = _as_array(first.lower) if first else np.zeros(0)
        self.upper = _as_array(first.upper) if first else np.zeros(0)
        self.start = _as_array(loss.x0[0])
        endless = np.full_like(self.start, np.inf)
        self.least = -endless if loss.box is None else _as_array(loss.box.lower[0])
        self.most = endless if loss.box is None else _as_array(loss.box.upper[0])
        self.n_points = 0
        self.n_slopes = 0

    @property
    def eps(self) -> float:
        """Of the coarsest dtype among the variables and the values."""
        return max(function.eps for function in self._functions)

    @property
    def takes_differences(self) -> bool:
        return not all(f.jacobians.supplied or f.jacobians.ways for f in self._functions)

    @property
    def first_curvatures(self) -> np.ndarray:
        """Of the loss along each variable, where differences have shown it, and otherwise NaN."""
        known = None if self._gradient is None else self._gradient.first_curvatures
        return np.full_like(self.start, np.nan) if known is None else _as_array(known)

    def as_row(self, x: np.ndarray) -> Tensor:
        """Return x as the functions take it."""
        return send(x, self._like.dtype, self._like.device)[None]

    def rounded(self, x: np.ndarray) -> np.ndarray:
        """Return the nearest point within the bounds that the variables' dtype can hold."""
        return torch.from_numpy(x.clip(self.least, self.most)).to(self._like.dtype).double().numpy()

    def violations(self, values: np.ndarray) -> np.ndarray:
        """Return how far each constraint's value lies outside its limits."""
        distances: np.ndarray = abs(values - values.clip(self.lower, self.upper))
        return distances

    def values(self, x: np.ndarray, visit: Visit = Visit.TRIAL) -> Values:
        """Evaluate at x, rounded. Values outside the domain are NaN."""
        self.n_points += 1
        x = self.rounded(x)
        row = self.as_row(x)
        parts = [f.values(row, f.rows, visit=visit, keep=True) for f in self._functions]
        numbers = np.concatenate([_as_array(part[0]) for part in parts])
        return Values(x, self._sign * float(numbers[0]), numbers[1:], parts)

    def slopes(self, at: Values, one_sided: bool = False, is_doubted: bool = False) -> Slopes:
        """Differentiate. Any differences may be `one_sided`, for half the calls and the digits.

        If earlier ones are doubted, their steps are adapted anew.
        """
        self.n_slopes += 1
        row = self.as_row(at.x)
        pairs = zip(self._functions, at.parts, strict=True)
        points = [At(function, row, function.rows, values) for function, values in pairs]
        blocks = [self._jacobian(point, one_sided, is_doubted) for point in points]
        matrix = np.concatenate([_as_array(block) for block in blocks])
        digits = 1.0
        if self.takes_differences:
            digits = 1 / 2 if one_sided else 2 / 3
        return Slopes(self._sign * matrix[0], matrix[1:], self.eps**digits)

    def _jacobian(self, at: At, one_sided: bool, is_doubted: bool) -> Tensor:
        function = at.function
        jacobians = function.jacobians
        user = function.user
        is_loss = function is self._functions[0]
        if is_loss and isinstance(user, FunctionOfX) and user.is_numpy and not jacobians.supplied:
            # A loss has differences of its own, which suit a minimum.
            self._gradient = self._gradient or Gradient(user, function)
            x = self._functions[0].as_given(at.x)
            if one_sided:
                return self._gradient.one_sided(x, at.values)[None]
            return self._gradient.central(x, at.values, keeps_steps=not is_doubted)[None]
        jacobians.is_one_sided = one_sided
        matrix = jacobians.slopes(at).jacobian.matrix
        jacobians.is_one_sided = False
        return jacobians.fill_gaps(at, matrix)[0]


def _as_array(values: Tensor) -> np.ndarray:
    return to_host(values.detach()).numpy()
