"""The cost ½ f² Σ ρ((r/f)²), with SciPy's choices of ρ."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchqn.core.checks import check_choice
from torchqn.derivatives import UserFunction, as_tensor

_MEDIAN_SIZE = 0.6745  # of a standard normal number
_WIDTH, _QUANTILES = 1.5, 256

# ρ(z), ρ′(z), and the second derivative in r, which is ρ′ + 2zρ″.
_FORMS: dict[str, Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]] = {
    "soft_l1": lambda z: (2 * z / ((1 + z).sqrt() + 1), (1 + z) ** -0.5, (1 + z) ** -1.5),
    "huber": lambda z: (
        z.where(z <= 1, 2 * z.clamp(min=1).sqrt() - 1),
        z.clamp(min=1).rsqrt(),
        (z <= 1).to(z),
    ),
    "cauchy": lambda z: (z.log1p(), 1 / (1 + z), (1 - z) / (1 + z) ** 2),
    "arctan": lambda z: (z.atan(), 1 / (1 + z * z), (1 - 3 * z * z) / (1 + z * z) ** 2),
}


class _GivenForm:
    """A ρ of the user's, which as in SciPy maps a vector z to the rows ρ, ρ′ and ρ″."""

    def __init__(self, loss: Callable[..., Any]) -> None:
        self._loss = UserFunction(loss, [], needs_graph=False)

    def __call__(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        at = z.detach()
        output = self._loss.call([at.flatten()])
        rows = [as_tensor(row, at) for row in output] if hasattr(output, "__len__") else []
        if [row.shape for row in rows] != [(at.numel(),)] * 3:
            raise ValueError(
                f"A function for loss must map {at.numel()} squared residuals z to three rows of "
                "that length: ρ(z), and its first and second derivatives."
            )
        value, slope, bend = (row.detach().to(at).view_as(at) for row in rows)
        if z.requires_grad:  # autograd follows the parabola, whose two derivatives are ρ's
            value = value + (z - at) * (slope + (z - at) * bend / 2)
            slope = slope + (z - at) * bend
        return value, slope, slope + 2 * at * bend


class Spread(NamedTuple):
    """The covariance of a robust fit is `variance` (JᵀW²J)⁻¹."""

    variance: Tensor
    weights: Tensor  # about 1, but less for a point that the fit has ignored
    is_rough: Tensor


class Cost:
    """Of each row of residuals."""

    def __init__(self, loss: Any = "linear", f_scale: Any = 1.0) -> None:
        if not callable(loss):
            check_choice("loss, if not a function,", loss, ("linear", *_FORMS))
        if not (isinstance(f_scale, Real) and 0 < float(f_scale) < math.inf):
            raise ValueError(f"f_scale must be a positive number, got {f_scale!r}.")
        self._form = _GivenForm(loss) if callable(loss) else _FORMS.get(loss)
        self._f2 = float(f_scale) ** 2

    @property
    def is_robust(self) -> bool:
        return self._form is not None

    def __call__(self, residuals: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        residuals = residuals if dtype in (None, residuals.dtype) else residuals.to(dtype)
        if self._form is None and residuals.shape[0] == 1:
            return torch.mv(residuals, residuals[0]).mul_(0.5)
        if self._form is None:
            return (residuals * residuals).sum(dim=1).mul_(0.5)
        # An infinite residual is outside the model's domain, even where ρ is bounded.
        terms = self._form(residuals.square() / self._f2)[0] + 0 * residuals
        return terms.sum(dim=1) * (self._f2 / 2)

    def slopes(self, residuals: Tensor) -> Tensor:
        """The derivative of the cost in each residual."""
        if self._form is None:
            return residuals
        return residuals * self._form((residuals / self._f2**0.5).square())[1]

    def scaled(self, jacobian: Tensor, residuals: Tensor) -> Tensor:
        """So that JᵀJ is Gauss and Newton's Hessian of the cost, which is what SciPy reports."""
        if self._form is None:
            return jacobian
        curvature = self._form(residuals.square() / self._f2)[2]
        return jacobian * curvature.clamp(min=torch.finfo(curvature.dtype).eps).sqrt()[:, :, None]

    def weigh(self, residuals: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor | None]:
        """The r of a sum of squares with the cost's gradient and curvature; and its J's weights.

        An outlier's own curvature is nil or negative. It is given a tenth of what reweighting
        would give it, so that a start where all are outliers still has a model.
        """
        if self._form is None:
            return residuals, None
        residuals = residuals.to(dtype)
        _, slope, curvature = self._form(residuals.square() / self._f2)
        weights = curvature.maximum(slope / 10).clamp_(min=torch.finfo(dtype).tiny).sqrt_()
        return residuals * slope / weights, weights

    def spread(
        self, residuals: Tensor, present: Tensor | None, n: Tensor, is_known: bool
    ) -> Spread:
        """Huber's variance of an M-estimate of n parameters: the mean ψ² over the squared mean ψ′.

        Below the scatter ψ′ rests on a few points, which the fit itself has drawn in. So it is
        taken over a wider stretch, as for a median, and n points at zero are left out.
        """
        present = torch.ones_like(residuals, dtype=torch.bool) if present is None else present
        count, n = present.sum(dim=1, keepdim=True).to(residuals.dtype), n[:, None]
        spare, sizes = count - n, residuals.abs().where(present, torch.inf).sort(dim=1)[0]
        middle = (n + spare / 2).long().clamp(0, sizes.shape[1] - 1)
        scatter = (sizes.gather(1, middle) / _MEDIAN_SIZE).clamp(min=1e-3 * self._f2**0.5)
        inlying = present / (1 + (residuals / (4 * scatter.clamp(min=self._f2**0.5))) ** 4)
        if is_known:
            places = (torch.arange(_QUANTILES).to(residuals) + 0.5) / _QUANTILES
            residuals = (2 * places - 1).erfinv().mul(2**0.5).expand(len(count), -1)
            present, scatter, spare, n = (
                residuals == residuals,
                0 * n + 1,
                0 * n + _QUANTILES,
                0 * n,
            )
        width = _WIDTH * scatter * spare ** (-1 / 3)

        def secant(r: Tensor) -> Tensor:
            return (self.slopes(r + width) - self.slopes(r - width)) / (2 * width)

        slope = (
            (secant(residuals) * present).sum(dim=1, keepdim=True) - n * secant(0 * width)
        ) / spare
        variance = self.slopes(residuals).square().sum(dim=1, keepdim=True) / spare / slope**2
        if not is_known:
            variance = variance * inlying.sum(dim=1, keepdim=True) / count
        # A loss that lets go of a point has a minimum at every chance cluster of a few.
        lets_go = self.slopes(scatter) < 0.8 * self.slopes(scatter / 2)
        return Spread(variance[:, 0], inlying.sqrt(), (lets_go | ~(slope > 0))[:, 0])
