"""The update formulas of the dense methods (Nocedal and Wright, chapter 6).

Each is H⁺ = H/τ plus a symmetric term of rank two, and satisfies the secant equation H⁺y = s. A
formula maps a few scalars to the coefficients of that term. It touches no vector, so it works as it
is on any device, over several ranks, with bounds and in checkpoints.

To add a rule, write its formula as a function from a `Pair` to an `Update`, and give it to a
subclass of `optimizers.dense.DenseOptimizer`. This is Oren and Luenberger's self-scaled BFGS:

    def oren_luenberger(pair: Pair) -> Update:  # BFGS on H/τ, with τ = yᵀHy/yᵀs
        return Update(s_s=2 / pair.ys, s_hy=-1 / pair.yhy, tau=pair.h)

    class OrenLuenberger(DenseOptimizer):
        _method = "OrenLuenberger"
        _rule = Rule(oren_luenberger)

A rule that may make H indefinite, as `sr1` does, returns a `WeightedUpdate` and has a `weight`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from torch import Tensor

Weight: TypeAlias = Callable[[Tensor, Tensor, Tensor], Tensor]  # from y, Hy and r to c

# Below this `Pair.a`, s and Hy count as parallel, and all members of the Broyden class as the same.
_PARALLEL = 1e-12


class Pair(NamedTuple):
    """The inner products of a step s and its change y in the gradient, which a formula is given.

    Attributes:
        ys: yᵀs.
        yhy: yᵀHy.
        sbs: sᵀBs, with B = H⁻¹. Only a rule without a weight gets it.
        n: The number of variables.
        yr: yᵀr, for the residual r = s − Hy of the secant equation. Only a rule with a weight gets
            this and the next.
        yc: yᵀc, for the c that the rule's weight returns.
    """

    ys: float
    yhy: float
    sbs: float = math.nan
    n: int = 0
    yr: float = math.nan
    yc: float = math.nan

    @property
    def h(self) -> float:
        """yᵀHy/yᵀs, which is above 1 if H is too large along y."""
        return self.yhy / self.ys

    @property
    def b(self) -> float:
        """sᵀBs/yᵀs, which is above 1 if B is too large along s."""
        return self.sbs / self.ys

    @property
    def a(self) -> float:
        """bh − 1, which is zero if s and Hy are parallel. Only rounding could make it negative."""
        return max(self.b * self.h - 1, 0.0)


class Update(NamedTuple):
    """The coefficients in H⁺ = H/tau + s_s ssᵀ + s_hy (s(Hy)ᵀ + Hy sᵀ) + hy_hy Hy(Hy)ᵀ."""

    s_s: float = 0.0
    s_hy: float = 0.0
    hy_hy: float = 0.0
    tau: float = 1.0


class WeightedUpdate(NamedTuple):
    """The coefficients in H⁺ = H/tau + r_r rrᵀ + r_c (rcᵀ + crᵀ) + c_c ccᵀ, with r = s − Hy."""

    r_r: float = 0.0
    r_c: float = 0.0
    c_c: float = 0.0
    tau: float = 1.0


class Rule(NamedTuple):
    """All that defines a dense method.

    Attributes:
        formula: The update. Without a weight it returns an `Update`, must keep H positive definite,
            and is called only when yᵀs and yᵀHy are positive. With a weight it returns a
            `WeightedUpdate`, and is called only when yᵀc is not tiny next to ‖y‖‖c‖.
        weight: The function (y, Hy, r) → c = My, for the weight matrix M of Greenstadt's norm.
        self_scaled: Whether the formula enlarges H by a τ below 1. The unit step then overshoots as
            a rule, and the search starts from a shorter one.
    """

    formula: Callable[[Pair], Update | WeightedUpdate]
    weight: Weight | None = None
    self_scaled: bool = False


def bfgs(pair: Pair) -> Update:
    """Return the BFGS update, H⁺ = H + (1 + yᵀHy/yᵀs) ssᵀ/yᵀs − (s(Hy)ᵀ + Hy sᵀ)/yᵀs."""
    return Update(s_s=(1 + pair.h) / pair.ys, s_hy=-1 / pair.ys)


def dfp(pair: Pair) -> Update:
    """Return the DFP update, H⁺ = H + ssᵀ/yᵀs − Hy(Hy)ᵀ/yᵀHy."""
    return Update(s_s=1 / pair.ys, hy_hy=-1 / pair.yhy)


def broyden_class(pair: Pair, phi: float) -> Update:
    """Return the update whose inverse is B⁺ = (1 − φ) B_BFGS + φ B_DFP."""
    return _scaled_broyden_class(pair, psi=(1 - phi) / (1 + phi * pair.a))


def self_scaled_bfgs(pair: Pair) -> Update:
    """Return the BFGS update of H/τ, with τ = min(1, yᵀs/sᵀBs)."""
    return _scaled_broyden_class(pair, psi=1.0, tau=min(1.0, 1 / pair.b))


def self_scaled_broyden(pair: Pair) -> Update:
    """Return the update with Al-Baali and Khalfan's choice of the member θ and the scale τ.

    θ plays the part of φ in `broyden_class`, and the update is applied to H/τ.
    """
    a = pair.a
    b = pair.b
    if pair.n == 1 or a < _PARALLEL:
        return self_scaled_bfgs(pair)  # θ has no effect
    # h(1 − √(a/(1 + a))), in a form that does not cancel when a is large.
    rho = min(1.0, pair.h / (1 + a) / (1 + math.sqrt(a / (1 + a))))
    theta = max((rho - 1) / a, min(1 / rho, (1 - b) / b))
    sigma = max(1 + theta * a, rho)
    kappa = sigma ** (1 / (1 - pair.n))
    bfgs_tau = min(1.0, 1 / b)
    tau = min(bfgs_tau * kappa, sigma) if theta <= 0 else bfgs_tau * min(kappa, 1 / theta)
    return _scaled_broyden_class(pair, psi=(1 - theta) / sigma, tau=tau)


def _scaled_broyden_class(pair: Pair, psi: float, tau: float = 1.0) -> Update:
    """Return H⁺ = (H − Hy(Hy)ᵀ/yᵀHy + ψ (yᵀHy) vvᵀ)/τ + ssᵀ/yᵀs, with v = s/yᵀs − Hy/yᵀHy.

    With τ = 1, ψ = 1 is BFGS and ψ = 0 is DFP.
    """
    return Update(
        s_s=(1 + psi * pair.h / tau) / pair.ys,
        s_hy=-psi / tau / pair.ys,
        hy_hy=(psi - 1) / tau / pair.yhy,
        tau=tau,
    )


def greenstadt(pair: Pair) -> WeightedUpdate:
    """Return the least change in a weighted norm, H⁺ = H + (rcᵀ + crᵀ)/yᵀc − (yᵀr) ccᵀ/(yᵀc)²."""
    return WeightedUpdate(r_c=1 / pair.yc, c_c=-pair.yr / pair.yc / pair.yc)


def sr1(pair: Pair) -> WeightedUpdate:
    """Return the symmetric rank-one update, H⁺ = H + rrᵀ/yᵀr. Its weight is c = r."""
    return WeightedUpdate(r_r=1 / pair.yr)
