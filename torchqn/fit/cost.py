"""The cost ½ f² Σ ρ((r/f)²) of residuals r, with SciPy's choices of the loss ρ.

The plain sum of squares has ρ(z) = z. A robust loss grows more slowly for residuals beyond the
scale f, and enters the method as weights on the rows of J: see `Cost.weigh`.
"""

import math
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchqn.core.checks import check_choice
from torchqn.derivatives import UserFunction, as_tensor

# Maps z = (r/f)² to ρ(z), to ρ′(z), and to the cost's second derivative in r, which is ρ′ + 2zρ″.
_Loss: TypeAlias = Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]

_ROBUST_LOSSES: dict[str, _Loss] = {
    "soft_l1": lambda z: (2 * z / ((1 + z).sqrt() + 1), (1 + z) ** -0.5, (1 + z) ** -1.5),
    "huber": lambda z: (
        z.where(z <= 1, 2 * z.clamp(min=1).sqrt() - 1),
        z.clamp(min=1).rsqrt(),
        (z <= 1).to(z),
    ),
    "cauchy": lambda z: (z.log1p(), 1 / (1 + z), (1 - z) / (1 + z) ** 2),
    "arctan": lambda z: (z.atan(), 1 / (1 + z * z), (1 - 3 * z * z) / (1 + z * z) ** 2),
}
# ρ′ over the least curvature that a residual is given. Plain reweighting would give it ρ′.
_SLOPE_OVER_LEAST_CURVATURE = 10

# The variance of a robust fit.
_NORMAL_MEDIAN_SIZE = 0.6745  # the median of |r| for a standard normal r
_LEAST_SCATTER = 1e-3  # in units of f. It keeps an exact fit from dividing by zero
_OUTLIER_SCATTERS = 4  # the residual, in units of the scatter, at which a point counts half
_NORMAL_QUANTILES = 256  # points that stand for a standard normal distribution
_SECANT_WIDTH = 1.5  # half of the stretch for ψ′, in units of the scatter over ∛m
_REDESCENT = 0.8  # ψ at the scatter over ψ at half of it, below which the loss lets go of points


class RobustVariance(NamedTuple):
    """The parts of a robust fit's covariance, which is `variance` (JᵀW²J)⁻¹.

    Attributes:
        variance: One number for each row.
        weights: The diagonal of W: about 1, but less for a point that the fit has ignored.
        is_unreliable: The rows for which the formula does not hold.
    """

    variance: Tensor
    weights: Tensor
    is_unreliable: Tensor


class Cost:
    """Maps residuals of shape (rows, m) to a cost for each row.

    Args:
        loss: "linear", the name of a robust loss, or a function as `least_squares` takes it.
        f_scale: The size f from which a robust loss takes a residual for an outlier.
    """

    def __init__(self, loss: Any = "linear", f_scale: Any = 1.0) -> None:
        if not callable(loss):
            check_choice("loss, if not a function,", loss, ("linear", *_ROBUST_LOSSES))
        if not (isinstance(f_scale, Real) and 0 < float(f_scale) < math.inf):
            raise ValueError(f"f_scale must be a positive number, got {f_scale!r}.")
        self._loss: _Loss | None
        if callable(loss):
            self._loss = partial(_call_users_loss, UserFunction(loss, [], needs_graph=False))
        else:
            self._loss = _ROBUST_LOSSES.get(loss)
        self._squared_scale = float(f_scale) ** 2
        self.is_robust = self._loss is not None

    def __call__(self, residuals: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """Return the cost of each row, summed in `dtype` if that is given."""
        if dtype not in (None, residuals.dtype):
            residuals = residuals.to(dtype)
        if self._loss is None and residuals.shape[0] == 1:
            return torch.mv(residuals, residuals[0]).mul_(0.5)
        if self._loss is None:
            return (residuals * residuals).sum(dim=1).mul_(0.5)
        # An infinite residual is outside the model's domain, even where ρ is bounded.
        terms = self._loss(residuals.square() / self._squared_scale)[0] + 0 * residuals
        return terms.sum(dim=1) * (self._squared_scale / 2)

    def slopes(self, residuals: Tensor) -> Tensor:
        """Return ψ(r), the derivative of the cost in each residual."""
        if self._loss is None:
            return residuals
        _, slope, _ = self._loss((residuals / self._squared_scale**0.5).square())
        return residuals * slope

    def weigh(self, residuals: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor | None]:
        """Return the r of a sum of squares with the cost's gradient and curvature, and J's weights.

        An outlier's own curvature is nil or negative. It is given a tenth of what reweighting
        would give it, so that a start where all are outliers still has a model.
        """
        if self._loss is None:
            return residuals, None
        residuals = residuals.to(dtype)
        _, slope, curvature = self._loss(residuals.square() / self._squared_scale)
        weights = curvature.maximum(slope / _SLOPE_OVER_LEAST_CURVATURE)
        weights.clamp_(min=torch.finfo(dtype).tiny).sqrt_()
        return residuals * slope / weights, weights

    def scale_jacobian(self, jacobian: Tensor, residuals: Tensor) -> Tensor:
        """Return J as SciPy reports it: scaled so that JᵀJ is the cost's Gauss-Newton Hessian."""
        if self._loss is None:
            return jacobian
        curvature = self._loss(residuals.square() / self._squared_scale)[2]
        return jacobian * curvature.clamp(min=torch.finfo(curvature.dtype).eps).sqrt()[:, :, None]

    def robust_variance(
        self, residuals: Tensor, present: Tensor | None, n: Tensor, is_known: bool
    ) -> RobustVariance:
        """Return Huber's variance of an M-estimate: the mean ψ² over the squared mean ψ′.

        If f is below the scatter, ψ′ rests on a few points, which the fit itself has drawn in. So
        it is taken over a wider stretch, as for a median, and n points at zero are left out.

        Args:
            residuals: Those at the end of the fit, with shape (rows, m).
            present: Those that are not missing, or None for all.
            n: The number of fitted parameters in each row.
            is_known: Whether the residuals' errors are known to be standard normal.
        """
        if present is None:
            present = torch.ones_like(residuals, dtype=torch.bool)
        scale = self._squared_scale**0.5
        count = present.sum(dim=1, keepdim=True).to(residuals.dtype)
        n = n[:, None]
        freedom = count - n

        # The scatter is from the median size, without the n smallest.
        sizes = residuals.abs().where(present, torch.inf).sort(dim=1)[0]
        middle = (n + freedom / 2).long().clamp(0, sizes.shape[1] - 1)
        scatter = (sizes.gather(1, middle) / _NORMAL_MEDIAN_SIZE).clamp(min=_LEAST_SCATTER * scale)
        outlier_size = _OUTLIER_SCATTERS * scatter.clamp(min=scale)
        inlier_share = present / (1 + (residuals / outlier_size) ** 4)

        if is_known:  # the means are then over the normal distribution, and not over the data
            levels = (torch.arange(_NORMAL_QUANTILES).to(residuals) + 0.5) / _NORMAL_QUANTILES
            residuals = (2 * levels - 1).erfinv().mul(2**0.5).expand(len(count), -1)
            present = residuals == residuals
            n = 0 * n
            scatter = n + 1
            freedom = n + _NORMAL_QUANTILES
        width = _SECANT_WIDTH * scatter * freedom ** (-1 / 3)

        def secant(r: Tensor) -> Tensor:
            return (self.slopes(r + width) - self.slopes(r - width)) / (2 * width)

        secant_sum = (secant(residuals) * present).sum(dim=1, keepdim=True)
        mean_secant = (secant_sum - n * secant(0 * width)) / freedom
        mean_square = self.slopes(residuals).square().sum(dim=1, keepdim=True) / freedom
        variance = mean_square / mean_secant**2
        if not is_known:
            variance = variance * inlier_share.sum(dim=1, keepdim=True) / count

        # A loss that lets go of a point has a minimum at every chance cluster of a few.
        lets_go = self.slopes(scatter) < _REDESCENT * self.slopes(scatter / 2)
        is_unreliable = lets_go | ~(mean_secant > 0)
        return RobustVariance(variance[:, 0], inlier_share.sqrt(), is_unreliable[:, 0])


def _call_users_loss(loss: UserFunction, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Make a `_Loss` of a function that, as in SciPy, maps a vector z to the rows ρ, ρ′ and ρ″."""
    z0 = z.detach()
    output = loss.call([z0.flatten()])
    rows = [as_tensor(row, z0) for row in output] if hasattr(output, "__len__") else []
    if [row.shape for row in rows] != [(z0.numel(),)] * 3:
        raise ValueError(
            f"A function for loss must map {z0.numel()} squared residuals z to three rows of "
            "that length: ρ(z), and its first and second derivatives."
        )
    value, slope, second = (row.detach().to(z0).view_as(z0) for row in rows)
    if z.requires_grad:  # autograd follows the parabola, whose two derivatives are ρ's
        value = value + (z - z0) * (slope + (z - z0) * second / 2)
        slope = slope + (z - z0) * second
    return value, slope, slope + 2 * z0 * second
