"""H₀ = γP, learnt from the pairs: when the Kronecker factors are fitted, and how far they count.

P is the factors' power −p, so p = 0 is the identity and p = 1 trusts them wholly. A fit is judged
on a pair that came after it. (yᵀPy)(sᵀP⁻¹s) is least if P is a multiple of the inverse Hessian,
and the evidence for a power is the logarithm of the factor by which it lowers that product.
"""

import math
from dataclasses import asdict, dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchqn.curvature.blocks import Array, Block, carve, quadratic_forms, refit, set_power
from torchqn.curvature.factors import Factors
from torchqn.curvature.interface import State
from torchqn.curvature.layout import Layout
from torchqn.curvature.support import Support
from torchqn.device.space import Space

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
    def new(cls, space: Space, layout: Layout, forced: bool) -> "Kronecker":
        trusted = forced or layout.layered
        record = _Record(forced, trusted, 1 if trusted else _PERIOD)
        return cls(Factors(space, layout.stacks), Support.empty(space), record)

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

    def learn(self, s: Tensor, y: Tensor, ys: float, y_max: float) -> None:
        """Take a pair. The length of s does not matter, and `y_max` is about ‖y‖∞."""
        record, self.findings = self._record, {}
        record.count += 1
        if record.due - record.count < _PERIOD:
            record.weight = (record.weight or ys / y_max / y_max) / _DECAY
            self.factors.add(y, min(record.weight / ys, torch.finfo(y.dtype).max))
        if record.count >= record.due:
            with np.errstate(all="ignore"):  # what is not finite is looked for, and left out
                self._fit(s, y)
            count = record.count
            record.due += min(count, _PERIOD) if record.power else max(_PERIOD, count // 2)

    def _fit(self, s: Tensor, y: Tensor) -> None:
        record, factors = self._record, self.factors
        judged = [y, s / s.abs().max()] if record.count > _PERIOD else []
        extras = [table for vector in judged for table in factors.components(vector)]
        if self.support.mask is not None:
            extras.append(self.support.mask.all().to(y.dtype))
        numbers, *tables = factors.fetch(*extras)
        if self.support.mask is not None and tables.pop():
            self.support.mask = None
        blocks = carve(numbers, factors.stacks)
        if judged:
            self._judge(blocks, of_y=tables[: len(blocks)], of_s=tables[len(blocks) :])
        elif record.trusted:
            record.power = _FIRST_POWER
        mean = refit(blocks)
        record.weight = record.weight / mean if mean else 0.0
        set_power(blocks, record.power)
        factors.store(numbers)
        if record.weight:
            self.findings = _findings(blocks, self.factors.space.n, record)

    def _judge(self, blocks: list[Block[Array]], of_y: list[Array], of_s: list[Array]) -> None:
        """Choose the power."""
        record, space, powers = self._record, self.factors.space, np.append(0.0, _POWERS)
        errors = quadratic_forms(blocks, of_y, powers) * quadratic_forms(blocks, of_s, -powers)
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

    def state(self) -> State:
        return {**self.factors.state(), **self.support.state(), "record": asdict(self._record)}

    @classmethod
    def loaded(cls, space: Space, state: State) -> "Kronecker":
        support = Support.loaded(space, state)
        return cls(Factors.loaded(space, state), support, _Record(**state["record"]))


def _findings(blocks: list[Block[Array]], n: int, record: _Record) -> dict[int, Finding]:
    # A pair's yᵀy/yᵀs is a curvature. That of a matrix is as if all of y were like its part.
    unit = n * (1 - _DECAY) / (1 - _DECAY**record.count) / record.weight
    findings: dict[int, Finding] = {}
    for block in blocks:
        conditions = (
            s.levels.max(axis=1) / s.levels.min(axis=1) for s in (block.left, block.right)
        )
        rows = np.stack([block.trace / block.stack.size * unit, *conditions], axis=1).tolist()
        findings.update(zip(block.stack.starts, map(Finding._make, rows), strict=True))
    return findings
