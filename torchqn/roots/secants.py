"""Secant methods for F(x) = 0, whose steps need only values of F.

Each keeps an estimate K of the inverse Jacobian from the steps s and the changes y in F, and offers
the step −KF. Where it has none to offer, the iteration takes the true Jacobian.

`DenseBroyden` keeps K as a matrix (Nocedal and Wright, section 11.1). `LimitedMemorySecant` keeps
the last few pairs, as the columns of S and Y. With K₀ taken into Y and F, Broyden's two updates and
Anderson mixing are then all

    K = I + (S − Y) M⁻¹ Cᵀ

(Byrd, Nocedal and Schnabel, 1994; Fang and Saad, 2009). They differ in the small matrix M, and in
whether C is S or Y.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchqn.core.device import send, to_host
from torchqn.core.errors import CallPurpose
from torchqn.core.vectors import add_combination_, norm, random_signs
from torchqn.derivatives import Function
from torchqn.linalg import solve

LIMITED_MEMORY_METHODS = "broyden1", "broyden2", "anderson"

_MOST_TRIALS = 4  # After so many for one step, the true Jacobian is asked.
_MOST_RISE = 10  # A step that multiplies ‖F‖ by more says nothing of the Jacobian here.

_LONGEST_STEP = 100  # A dense step is at most this multiple of the largest ‖x‖∞ so far, or of 1.
_LEAST_X_SIZE = 1e-3  # For the length of its first difference, a smaller ‖x‖∞ counts as this.

_CLEAR_FALL = 0.9  # The watchdog counts the steps since ‖F‖ last fell below this share of itself.
_EXTRA_PATIENCE = 20  # It allows so many, beyond two for each pair that is kept.
# Where ‖F‖ is within this multiple of its rounding, as at the end of a PDE, it allows only a few.
_NEAR_ROUNDING = 10
_PATIENCE_NEAR_ROUNDING = 5
_BACKTRACK = 0.25  # A limited-memory step that is rejected is shortened to this share.
_RANK_ROUNDINGS = 4  # A singular value of M under so many roundings of the largest counts as zero.


class ResidualPoint(NamedTuple):
    """A point x of shape (n,), and the residuals f = F(x) of shape (m,)."""

    x: Tensor
    f: Tensor
    norm: float  # ‖F‖₂, or NaN if x or F is not finite


def evaluate_residuals(
    function: Function, x: Tensor, purpose: CallPurpose = CallPurpose.TRIAL
) -> ResidualPoint:
    f = function.values(x[None], function.rows, visit=purpose)[0]
    return ResidualPoint(x, f, float(norm(f).where(x.isfinite().all(), math.nan)))


class SecantMethod(ABC):
    """What the iteration asks of a secant method.

    Attributes:
        inverse_norm: A lower bound on ‖J⁻¹‖ that its steps have shown, or zero.
    """

    inverse_norm = 0.0

    @abstractmethod
    def advance(self, point: ResidualPoint, largest_x: float) -> ResidualPoint | None:
        """Return the next point, or None if it has none. `largest_x` is the most ‖x‖∞ has been."""

    def restart_from(self, jacobian: Tensor, f: Tensor) -> Tensor | None:
        """Make K the inverse of the true Jacobian and return Newton's step, if K is a matrix."""
        return None

    def update(self, start: ResidualPoint, end: ResidualPoint) -> None:  # noqa: B027
        """Learn from a step, which may have been found in another way, if K is a matrix."""


class DenseBroyden(SecantMethod):
    """Broyden's method, with the inverse Jacobian as a matrix of shape (n, m).

    Args:
        function: F.
        start: The first point.
        formula: `broyden1` or `broyden2`.
        j0: The first Jacobian, as `root` takes it.
    """

    def __init__(
        self,
        function: Function,
        start: ResidualPoint,
        formula: Callable[[Tensor, Tensor, Tensor], None],
        j0: str | float,
    ) -> None:
        self._function = function
        self._formula = formula
        self._inverse: Tensor | None = None  # without which the true Jacobian comes first
        x = start.x
        if j0 == "scaled":
            length = function.eps**0.5 * max(float(x.abs().max()), _LEAST_X_SIZE)
            j0 = _scalar_jacobian(function, start, start.f / start.norm * length)
        if not isinstance(j0, str) and 0 < abs(j0) < math.inf:
            self._inverse = torch.eye(len(x), dtype=x.dtype, device=x.device).div_(j0)

    def advance(self, point: ResidualPoint, largest_x: float) -> ResidualPoint | None:
        if self._inverse is None:
            return None
        radius = _LONGEST_STEP * max(largest_x, 1.0)
        for _ in range(_MOST_TRIALS):
            s = -(self._inverse @ point.f)
            length = float(s.abs().max())
            if not 0 < length < math.inf:
                break
            trial = evaluate_residuals(self._function, point.x + s * min(1.0, radius / length))
            if trial.norm < _MOST_RISE * point.norm:  # a rejected step teaches as well
                self.update(point, trial)
            if trial.norm < point.norm:
                return trial
            radius = min(length, radius) / 2
        return None

    def restart_from(self, jacobian: Tensor, f: Tensor) -> Tensor:
        self._inverse = solve(jacobian, torch.eye(len(f), dtype=f.dtype, device=f.device))
        return -(self._inverse @ f)

    def update(self, start: ResidualPoint, end: ResidualPoint) -> None:
        if self._inverse is not None:
            self._formula(self._inverse, end.x - start.x, end.f - start.f)


def broyden1(inverse: Tensor, s: Tensor, y: Tensor) -> None:
    """Set K to K + (s − Ky) sᵀK / sᵀKy, in place."""
    _rank_one_update(inverse, s, y, (s / norm(s)) @ inverse)


def broyden2(inverse: Tensor, s: Tensor, y: Tensor) -> None:
    """Set K to K + (s − Ky) yᵀ / yᵀy, in place."""
    _rank_one_update(inverse, s, y, y)


def _rank_one_update(inverse: Tensor, s: Tensor, y: Tensor, c: Tensor) -> None:
    """Add (s − Ky) cᵀ / cᵀy to K, unless cᵀy is mere rounding or the term is not finite."""
    c = c / norm(c)
    cy = c @ y
    error = s - inverse @ y
    is_safe = (cy.abs() > torch.finfo(y.dtype).eps * norm(y)) & (error / cy).isfinite().all()
    if bool(is_safe):
        inverse.addr_(error / cy, c)


def _scalar_jacobian(function: Function, point: ResidualPoint, s: Tensor) -> float:
    """Return the multiple of the identity that is most like the Jacobian along the step s."""
    y = evaluate_residuals(function, point.x + s).f - point.f if point.norm else point.f
    return math.copysign(float(norm(y) / norm(s)), float(y @ s))


class LimitedMemorySecant(SecantMethod):
    """Anderson mixing or Broyden's method, from a few pairs and K₀ = I / j0.

    These methods need to let ‖F‖ rise, so a watchdog keeps the best point. If they stall, the run
    goes back there and pauses them, each time for twice as many of Newton's steps.
    """

    def __init__(
        self, function: Function, start: ResidualPoint, inverse: "LimitedInverse", j0: str | float
    ) -> None:
        self._function = function
        self._inverse = inverse
        if isinstance(j0, str):
            # The direction is random, since F itself often points along the slowest one, whose
            # scale would make the steps along the others far too long.
            size = start.x.abs().mean() + ~start.x.any()  # which is 1 if x is zero
            s = function.eps ** (1 / 3) * size * random_signs(start.x)
            j0 = _scalar_jacobian(function, start, s)
        self._j0 = j0
        self._previous: ResidualPoint | None = None  # from which the last step was taken
        self._best = start
        self._reference_norm = start.norm  # ‖F‖ when it last fell clearly
        self._steps_without_fall = 0
        self._pause = 0  # the steps that are still left to Newton's method
        self._next_pause = 1

    def advance(self, point: ResidualPoint, largest_x: float) -> ResidualPoint | None:
        j0 = self._j0
        rounding = self._function.eps * abs(j0) * float(norm(point.x))
        if self._pause or not 0 < abs(j0) < math.inf or point.norm <= rounding / 2:
            self._pause = max(0, self._pause - 1)
            self._previous = None
            self._best = point
            return None
        self._record_progress(point)
        if point.norm < _NEAR_ROUNDING * rounding:
            patience = _PATIENCE_NEAR_ROUNDING
        else:
            patience = 2 * self._inverse.size + _EXTRA_PATIENCE
        trial = self._try_step(point) if self._steps_without_fall <= patience else None
        return trial or self._pause_at_best_point(point)

    def _record_progress(self, point: ResidualPoint) -> None:
        if point.norm < self._best.norm:
            self._best = point
        if point.norm < _CLEAR_FALL * self._reference_norm:
            self._reference_norm = point.norm
            self._steps_without_fall = 0
        else:
            self._steps_without_fall += 1

    def _try_step(self, point: ResidualPoint) -> ResidualPoint | None:
        """Learn the last pair, and backtrack along −KF until ‖F‖ is not far above the best."""
        j0 = self._j0
        previous = self._previous
        # The pair has no name here, so that its two vectors are freed before F is called.
        s = self._inverse.step(
            point.f / j0,
            None if previous is None else (point.x - previous.x, (point.f - previous.f) / j0),
        )
        self.inverse_norm = self._inverse.largest_ratio / abs(j0)
        for count in range(_MOST_TRIALS):
            trial = evaluate_residuals(self._function, point.x.add(s, alpha=_BACKTRACK**count))
            if trial.norm < _MOST_RISE * self._best.norm:
                self._previous = point
                return trial
        return None

    def _pause_at_best_point(self, point: ResidualPoint) -> ResidualPoint | None:
        """Forget the pairs and begin a pause. Return the best point, unless it is this one."""
        self._inverse.count = 0
        self._previous = None
        self._steps_without_fall = 0
        self._pause = self._next_pause
        self._next_pause *= 2
        return None if self._best is point else self._best


class LimitedInverse:
    """K = I + (S − Y) M⁻¹ Cᵀ. A step takes two passes over the pairs, and one wait for the device.

    Args:
        method: One of `LIMITED_MEMORY_METHODS`.
        size: The most pairs that are kept. A new one takes the slot of the oldest.
        like: A vector with the length, dtype and device of x.

    Attributes:
        count: The pairs that have been learnt. Setting it to zero forgets them.
        largest_ratio: The most that ‖s‖/‖y‖ has been.
    """

    def __init__(self, method: str, size: int, like: Tensor) -> None:
        self._method = method
        self.size = size
        self.count = 0
        self.largest_ratio = 0.0
        self._pairs = like.new_zeros(size, 2, len(like))  # s and y, for each slot
        self._gram = np.zeros((2 * size, 2 * size))  # the products of those rows with each other

    def step(self, f: Tensor, pair: tuple[Tensor, Tensor] | None) -> Tensor:
        """Learn the pair (s, y), if there is one, and return −Kf.

        The pair is divided by ‖y‖∞ and f by ‖f‖∞, so that no square underflows.
        """
        finfo = torch.finfo(f.dtype)
        if pair is not None:
            _, y = pair
            stored = torch.stack(pair, out=self._pairs[self.count % self.size])
            stored.div_(y.abs().max().clamp(min=finfo.tiny))
            self.count += 1
        used = min(self.count, self.size)
        if not used:
            return -f
        rows = self._pairs[:used].flatten(0, 1)
        f_max = f.abs().max().clamp(min=finfo.tiny)
        f = f / f_max

        # One pass gives the products of all rows with the newest s, the newest y, and f.
        newest = (self.count - 1) % self.size
        products = to_host(torch.cat([self._pairs[newest], f[None]]) @ rows.T).numpy()
        newest_rows = slice(2 * newest, 2 * newest + 2)
        self._gram[newest_rows, : 2 * used] = products[:2]
        self._gram[: 2 * used, newest_rows] = products[:2].T
        weights = self._row_weights(products[2], used, finfo.eps)
        return add_combination_(f, send(weights, f.dtype, f.device), rows).mul_(-f_max)

    def _row_weights(self, with_f: np.ndarray, used: int, eps: float) -> np.ndarray:
        """Return the weights of the stored rows in Kf − f, given their products with f."""
        s_rows = 2 * (np.arange(self.count - used, self.count) % self.size)  # the oldest first
        y_rows = s_rows + 1
        order = np.concatenate([s_rows, y_rows])
        products = np.column_stack([self._gram[np.ix_(order, order)], with_f[order]])
        with np.errstate(all="ignore"):
            squares = products.diagonal()
            ratios = np.nan_to_num(squares[:used] / squares[used:], posinf=0)
            self.largest_ratio = max(self.largest_ratio, ratios.max() ** 0.5)
            matrix, right = self._small_system(products[:used], products[used:])
            scales = np.nan_to_num(abs(matrix.diagonal()) ** -0.5, posinf=0)
            matrix = matrix * scales * scales[:, None]
        weights = np.zeros(2 * used)
        if np.isfinite(matrix).all() and np.isfinite(right).all():
            scaled = np.linalg.lstsq(matrix, scales * right, rcond=_RANK_ROUNDINGS * eps)[0]
            coefficients = scales * scaled
            weights[s_rows] = coefficients
            weights[y_rows] = -coefficients
        return weights

    def _small_system(self, of_s: np.ndarray, of_y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return M and Cᵀf, from the products Sᵀ[S Y f] and Yᵀ[S Y f]."""
        used = len(of_s)
        if self._method == "broyden1":
            return of_s[:, used:-1] - np.tril(of_s[:, :used], -1), of_s[:, -1]
        if self._method == "broyden2":
            return np.triu(of_y[:, used:-1]), of_y[:, -1]
        return of_y[:, used:-1], of_y[:, -1]
