"""The starting matrix H₀ = γP of a network, where P has Kronecker factors learnt from the pairs.

The idea. With each y divided by √yᵀs, the sum Σyyᵀ estimates the Hessian at no cost in evaluations.
It is far too large to hold. So each parameter tensor is seen as a matrix, and for that matrix's
part Y of y, the block of the sum is approximated by c L ⊗ R. Here c is the mean curvature, and the
factors L and R are ΣYYᵀ and ΣYᵀY, each over its mean eigenvalue. P is the power −p of this, which
turns the matrix's part G of a gradient into

    P(G) = c⁻ᵖ L⁻ᵖ G R⁻ᵖ

So p = 0 is the identity, and p = 1 trusts the estimate wholly. Three files share the work:

    kronecker.py       when the factors are fitted, which power they get, and what they may move
    factors.py         the arithmetic: the product with P, adding a pair to the sums, and a fit
    factor_layout.py   where the numbers lie in memory

Start with `Kronecker.learn`, which L-BFGS calls for each pair.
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
    quadratic_form,
    quadratic_forms,
    take_components,
)
from torchqn.core.start import InitialMatrix
from torchqn.core.vectors import Space

_FIT_PERIOD = 10  # pairs between two fits, each of which waits on the device
_DECAY = 1 - 1 / _FIT_PERIOD  # of the sums, for each pair, so that they span about one period

_POWERS = np.array([0.25, 0.5, 0.625, 0.75])  # among which the evidence chooses p
_FIRST_POWER = 0.5  # for a network, until there is a fit to judge
# The evidence charges P for directions that the pairs correct anyway, so it errs towards a low p.
_POWER_BONUS = 2 * _POWERS

# The evidence above which the factors come into use, and that above which they stay in use.
# Networks show evidence of 2 to 8. Images, atoms and factorisations show less than 1.
_EVIDENCE_TO_START = 1.2
_EVIDENCE_TO_CONTINUE = 0.5

# Under P the loss changes so quickly that only the pairs of the run's last quarter still hold.
_USEFUL_PAIRS_DIVISOR = 4


@dataclass
class _Record:
    """What the host keeps from pair to pair. The names of the fields are keys of a checkpoint.

    Attributes:
        forced: Whether the factors stay in use whatever the evidence.
        trusted: Whether they are used before there is any evidence.
        due: The count at which they are next fitted.
        count: How many pairs have been seen.
        weight: The weight of the latest pair in the sums. It grows, in place of the sums decaying,
            and is zero while they are empty.
        power: The power p, which is zero while the factors are not in use.
        evidence: A running mean of the evidence for each of the powers.
    """

    forced: bool
    trusted: bool
    due: int
    count: int = 0
    weight: float = 0.0
    power: float = 0.0
    evidence: list[float] = field(default_factory=list)


class FactorSummary(NamedTuple):
    """What the logger shows of one matrix: its mean curvature, and the conditions of L and R."""

    curvature: float
    left_condition: float
    right_condition: float


class Kronecker:
    """The learner of P. While the power is zero it only watches the pairs, and ever more rarely.

    Attributes:
        factors: P, as of the last fit.
        support: The entries that P may move.
        factor_summaries: A summary for each matrix, by where it starts in the flat vector. It is
            empty unless the latest pair led to a fit.
    """

    def __init__(self, factors: Factors, support: "Support", record: _Record) -> None:
        self.factors = factors
        self.support = support
        self._record = record
        self.factor_summaries: dict[int, FactorSummary] = {}

    @classmethod
    def new(cls, space: Space, start: InitialMatrix) -> "Kronecker | None":
        """Return a learner that has seen no pair, or None if the start asks for no factors."""
        if start.layout is None:
            return None
        trusted = start.trusts_factors
        record = _Record(start.forced, trusted, due=1 if trusted else _FIT_PERIOD)
        factors = Factors(space, start.layout.stacks)
        support = Support(torch.zeros(space.n, dtype=torch.bool, device=space.device))
        return cls(factors, support, record)

    @property
    def power(self) -> float:
        """The power p, which is zero while P is the identity."""
        return self._record.power

    @property
    def count(self) -> int:
        """How many pairs have been seen."""
        return self._record.count

    @property
    def useful_pairs(self) -> float:
        """How many of the latest pairs L-BFGS should keep."""
        return max(_FIT_PERIOD, self.count // _USEFUL_PAIRS_DIVISOR) if self.power else math.inf

    def roots(self) -> tuple[Factors, Factors]:
        """Return P^½ and P^−½, as copies that later fits leave alone."""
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
        self.factor_summaries = {}
        record.count += 1
        if record.due - record.count >= _FIT_PERIOD:
            return None  # P is out of use, and this pair would have decayed by the next fit

        # The first weight makes the entries of the sums about 1, in any unit of the loss.
        record.weight = (record.weight or ys / y_max / y_max) / _DECAY
        weight = min(record.weight / ys, torch.finfo(y.dtype).max)
        projections = self.factors.project(y)
        add_to_sums(projections, weight)

        if record.count >= record.due:
            with np.errstate(all="ignore"):  # what is not finite is looked for, and left out
                self._fit(s, projections, power)
            if record.power:  # after 1, 2, 4, 8 and 16 pairs, and then once a period
                record.due += min(record.count, _FIT_PERIOD)
                projections = self.factors.project(y)  # onto the new bases
            else:
                record.due += max(_FIT_PERIOD, record.count // 2)
        return quadratic_form(projections) if record.power else None

    def _fit(self, s: Tensor, y_projections: list[Projection], power: float | None) -> None:
        """Judge the last fit on this pair, and make the next. This overwrites the projections."""
        record = self._record
        factors = self.factors
        mask = self.support.mask
        judges_last_fit = power is None and record.count > _FIT_PERIOD

        # All else that the host needs travels with the fit's own numbers, in the same wait.
        extras = [] if mask is None else [mask.all().to(s.dtype)]
        if judges_last_fit:
            extras += take_components(y_projections)
            extras += take_components(factors.project(s / vector_norm(s, math.inf)))
        fit = FactorFit(factors, extras)

        if mask is not None and fit.extras.take(1).all():
            self.support.mask = None
        if judges_last_fit:
            self._choose_power(fit)
        elif power is not None:
            record.power = power
        elif record.trusted:
            record.power = _FIRST_POWER

        mean = fit.finish(record.power)
        record.weight = record.weight / mean if mean else 0.0
        if record.weight:
            self._summarise(fit.spectra)

    def _choose_power(self, fit: FactorFit) -> None:
        """Set the power by how well the last fit suits a pair that came after it.

        (yᵀPy)(sᵀP⁻¹s) is least if P is a multiple of the inverse Hessian. The evidence for a power
        is the logarithm of the factor by which it lowers that product from its value at p = 0.

        Args:
            fit: An unfinished fit, whose next extras are the components of y and then those of s.
        """
        record = self._record
        space = self.factors.space
        powers = np.append(0.0, _POWERS)
        y_forms = quadratic_forms(fit.spectra, fit.extras, powers)
        s_forms = quadratic_forms(fit.spectra, fit.extras, -powers)
        products = y_forms * s_forms
        evidence = np.log(products[0] / products[1:])
        if space.ranks.size > 1:  # unlike hardware could round it to another choice
            evidence = np.array(space.ranks.read(space.adopt(torch.from_numpy(evidence))))
        if not np.isfinite(evidence).all():
            return
        if record.evidence:
            evidence = (evidence + record.evidence) / 2
        record.evidence = evidence.tolist()

        needed = _EVIDENCE_TO_CONTINUE if record.power else _EVIDENCE_TO_START
        if record.forced or evidence.max() > needed:
            record.power = float(_POWERS[np.argmax(evidence + _POWER_BONUS)])
        else:
            record.power = 0.0

    def _summarise(self, all_spectra: list[Spectra[Array]]) -> None:
        """Fill `factor_summaries` from the spectra of a finished fit."""
        record = self._record
        # A pair's yᵀy/yᵀs is a curvature. That of a matrix is as if all of y were like its part.
        unit = self.factors.space.n * (1 - _DECAY) / (1 - _DECAY**record.count) / record.weight
        for spectra in all_spectra:
            curvatures = spectra.trace / spectra.batch.sizes * unit
            conditions = [levels.max(axis=1) / levels.min(axis=1) for levels in spectra.levels]
            rows = np.stack([curvatures, *conditions], axis=1).tolist()
            for start, row in zip(spectra.batch.starts, rows, strict=True):
                self.factor_summaries[start] = FactorSummary(*row)

    def state(self) -> dict[str, Any]:
        """Return a copy of all that a checkpoint needs."""
        return {**self.factors.state(), **self.support.state(), "record": asdict(self._record)}

    @classmethod
    def loaded(cls, space: Space, state: dict[str, Any]) -> "Kronecker":
        """Return a learner that goes on from what `state` returned."""
        support = Support.loaded(space, state)
        return cls(Factors.loaded(space, state), support, _Record(**state["record"]))


class Support:
    """The entries of the vector that have had a gradient, which are the only ones that P may move.

    The factors mix the entries of a matrix, so P alone moves an entry even if its own gradient is
    always zero: a padding row, a pruned weight, the weight of a blank input. The loss does not see
    such a move, so nothing takes it back. With M the diagonal mask of the support, H₀ is therefore
    γ(MPM + I − M), which is positive definite and keeps the two sets of entries apart.

    Attributes:
        mask: True for each entry that has had a gradient. It only grows, and every rank holds all
            of it. It is None once it is known to be complete, and from then on costs nothing.
    """

    def __init__(self, mask: Tensor | None = None) -> None:
        self.mask = mask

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
