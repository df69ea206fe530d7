"""H₀ = γP, learnt from the pairs: when the Kronecker factors are fitted, and how far they count.

P is the factors' power −p, so p = 0 is the identity and p = 1 trusts them wholly. A fit is judged
on a pair that came after it. (yᵀPy)(sᵀP⁻¹s) is least if P is a multiple of the inverse Hessian,
and the evidence for a power is the logarithm of the factor by which it lowers that product.

The entries of the vector that have had a gradient, which are the only ones that H₀ may move.

Kronecker factors mix the entries of a matrix, so their product P moves an entry even if its own
gradient is always zero: a padding row, a pruned weight, the weight of a blank input. The loss does
not see such a move, so nothing takes it back. With M the diagonal mask of the support, H₀ is
therefore a multiple of MPM + (I − M), which is positive definite and keeps the two sets apart.
"""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchqn.core.device import send
from torchqn.core.factor_layout import Array, Spectra
from torchqn.core.factors import (
    FactorFit,
    Factors,
    Projection,
    add_to_sums,
    matrix_sizes,
    quadratic_form,
    quadratic_forms,
)
from torchqn.core.start import InitialMatrix
from torchqn.core.vectors import Space


class Support:
    """The mask M. It only grows, and every rank holds all of it.

    Attributes:
        mask: True for each entry that has had a gradient. It is None once all of them are known
            to have had one, and from then on the support costs nothing.
    """

    def __init__(self, mask: Tensor | None = None) -> None:
        self.mask = mask

    @classmethod
    def empty(cls, space: Space) -> "Support":
        """Return the support before any gradient has been seen."""
        return cls(torch.zeros(space.n, dtype=torch.bool, device=space.device))

    def include(self, gradient: Tensor) -> None:
        """Add the entries in which a gradient is not zero."""
        if self.mask is not None:
            self.mask.logical_or_(gradient)

    def restrict_(self, vectors: Tensor) -> Tensor:
        """Zero the entries outside the support, in place and along the last dimension."""
        return vectors if self.mask is None else vectors.mul_(self.mask)

    def confined(self, product: Callable[[Tensor], Tensor], vectors: Tensor) -> Tensor:
        """Multiply by MAM + (I − M), where `product` multiplies by A.

        For a vector within the support, `restrict_` of its product gives the same at less cost.
        """
        if self.mask is None:
            return product(vectors)
        return product(vectors * self.mask).where(self.mask, vectors)

    def state(self) -> dict[str, Any]:
        """Return the entry that a checkpoint needs, which is none for a complete support."""
        return {} if self.mask is None else {"support": self.mask.clone()}

    @classmethod
    def loaded(cls, space: Space, state: dict[str, Any]) -> "Support":
        """Read what `state` wrote. Formats up to 4 had no mask, and so a complete support."""
        if "support" not in state:
            return cls()
        return cls(send(state["support"], torch.bool, space.device).reshape(space.n).clone())


_PERIOD = 10  # pairs between two fits, each of which waits on the device
_DECAY = 1 - 1 / _PERIOD  # of the sums, for each pair
_POWERS = np.array([0.25, 0.5, 0.625, 0.75])
_FIRST_POWER = 0.5  # for a network, until there is a fit to judge
# Networks show evidence of 2 to 8. Images, atoms and factorisations show less than 1.
_EVIDENCE_TO_START, _EVIDENCE_TO_GO_ON = 1.2, 0.5
# The evidence charges P for directions that the pairs correct anyway, so it errs towards a low p.
_BONUS = 2 * _POWERS


@dataclass
class _Record:
    """What the host keeps from pair to pair."""

    forced: bool
    trusted: bool  # the factors are used before there is evidence
    due: int  # the pair at which they are next fitted
    count: int = 0  # of pairs
    weight: float = 0.0  # of the latest pair: it grows, in place of the sums decaying
    power: float = 0.0
    evidence: list[float] = field(default_factory=list)  # a running mean for each of the powers


class Finding(NamedTuple):
    """What the factors say of one matrix."""

    curvature: float  # its mean
    left_condition: float
    right_condition: float


class Kronecker:
    """Learns P. Until the power is above zero it only watches, and ever more rarely."""

    def __init__(self, factors: Factors, support: Support, record: _Record) -> None:
        self.factors = factors
        self.support = support
        self._record = record
        # By where each matrix starts in the vector. Only after a pair that led to a fit.
        self.findings: dict[int, Finding] = {}

    @classmethod
    def new(cls, space: Space, start: InitialMatrix) -> "Kronecker | None":
        """Return factors that have seen no pair, or None if the start asks for none."""
        if start.layout is None:
            return None
        trusted = start.trusts_factors
        record = _Record(start.forced, trusted, 1 if trusted else _PERIOD)
        return cls(Factors(space, start.layout.stacks), Support.empty(space), record)

    @property
    def power(self) -> float:
        return self._record.power

    @property
    def count(self) -> int:
        return self._record.count

    @property
    def useful_pairs(self) -> float:
        """Under P the loss changes so quickly that only the run's last quarter still holds."""
        return max(_PERIOD, self.count // 4) if self.power else math.inf

    def roots(self) -> tuple[Factors, Factors]:
        """Return the square root of P and its inverse, as copies that later fits leave alone."""
        half = self.power / 2
        return self.factors.with_power(half), self.factors.with_power(-half)

    def learn(
        self, s: Tensor, y: Tensor, ys: float, y_max: float, power: float | None = None
    ) -> Tensor | None:
        """Add a pair to the sums, and fit the factors if that is due.

        Args:
            s: The step, whose length does not matter.
            y: The change in the gradient.
            ys: yᵀs, for the step at its true length.
            y_max: About ‖y‖∞.
            power: The power that a fit is to take. By default this pair's evidence chooses it.

        Returns:
            yᵀPy for P as it now is, or None while P is the identity.
        """
        record = self._record
        self.findings = {}
        record.count += 1
        if record.due - record.count >= _PERIOD:
            return None  # P is out of use, and this pair would have decayed by the next fit
        record.weight = (record.weight or ys / y_max / y_max) / _DECAY
        weight = min(record.weight / ys, torch.finfo(y.dtype).max)
        projections = self.factors.project(y)
        add_to_sums(projections, weight)
        if record.count >= record.due:
            with np.errstate(all="ignore"):  # what is not finite is looked for, and left out
                self._fit(s, projections, power)
            count = record.count
            record.due += min(count, _PERIOD) if record.power else max(_PERIOD, count // 2)
            projections = self.factors.project(y) if record.power else []
        return quadratic_form(projections) if record.power else None

    def _fit(self, s: Tensor, of_y: list[Projection], power: float | None) -> None:
        """Judge the last fit on this pair, and make the next. This overwrites the projections."""
        record = self._record
        factors = self.factors
        mask = self.support.mask
        is_judged = power is None and record.count > _PERIOD
        extras = [] if mask is None else [mask.all().to(s.dtype)]
        if is_judged:
            extras += _components(of_y)
            extras += _components(factors.project(s / vector_norm(s, math.inf)))
        fit = FactorFit(factors, extras)
        if mask is not None and fit.extras.take(1).all():
            self.support.mask = None
        if is_judged:
            self._judge(fit)
        elif power is not None:
            record.power = power
        elif record.trusted:
            record.power = _FIRST_POWER
        mean = fit.finish(record.power)
        record.weight = record.weight / mean if mean else 0.0
        if record.weight:
            self.findings = _findings(fit.spectra, factors.space.n, record)

    def _judge(self, fit: FactorFit) -> None:
        """Choose the power, from the components of y and then of s among the fit's extras."""
        record = self._record
        space = self.factors.space
        powers = np.append(0.0, _POWERS)
        of_y = quadratic_forms(fit.spectra, fit.extras, powers)
        of_s = quadratic_forms(fit.spectra, fit.extras, -powers)
        errors = of_y * of_s
        evidence = np.log(errors[0] / errors[1:])
        if space.ranks.size > 1:  # unlike hardware could round it to another choice
            evidence = np.array(space.ranks.read(space.adopt(torch.from_numpy(evidence))))
        if not np.isfinite(evidence).all():
            return
        if record.evidence:
            evidence = (evidence + record.evidence) / 2
        record.evidence = evidence.tolist()
        needed = _EVIDENCE_TO_GO_ON if record.power else _EVIDENCE_TO_START
        helps = record.forced or evidence.max() > needed
        record.power = float(_POWERS[np.argmax(evidence + _BONUS)]) if helps else 0.0

    def state(self) -> dict[str, Any]:
        return {**self.factors.state(), **self.support.state(), "record": asdict(self._record)}

    @classmethod
    def loaded(cls, space: Space, state: dict[str, Any]) -> "Kronecker":
        support = Support.loaded(space, state)
        return cls(Factors.loaded(space, state), support, _Record(**state["record"]))


def _components(projections: list[Projection]) -> list[Tensor]:
    """Use up the projections, so that those of the next vector can take their memory."""
    sizes = [part for projection in projections for part in projection.components()]
    projections.clear()
    return sizes


def _findings(all_spectra: list[Spectra[Array]], n: int, record: _Record) -> dict[int, Finding]:
    # A pair's yᵀy/yᵀs is a curvature. That of a matrix is as if all of y were like its part.
    unit = n * (1 - _DECAY) / (1 - _DECAY**record.count) / record.weight
    findings: dict[int, Finding] = {}
    for spectra in all_spectra:
        curvatures = spectra.trace / matrix_sizes(spectra) * unit
        conditions = [levels.max(axis=1) / levels.min(axis=1) for levels in spectra.levels]
        rows = np.stack([curvatures, *conditions], axis=1).tolist()
        findings.update(zip(spectra.batch.starts, map(Finding._make, rows), strict=True))
    return findings
