"""The method of multipliers (Powell, 1969; Birgin and Martínez, 2014), between its rounds.

A round minimises f + Σ d(λ + ρd/2), where d is how far a constraint is from the limit that holds
it. Then λ becomes λ + ρd, and ρ rises for the constraints that have not improved enough.

The closure of `AugmentedLagrangian`, at the present point and at probes beside it.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchqn.constraints.constraint import ConstrainedValues
from torchqn.core.bounds import Box, inside, unblocked
from torchqn.core.device import coarsest_eps
from torchqn.core.errors import CallPurpose, attempt, derivative_or_none
from torchqn.core.parameters import FlatParameters
from torchqn.core.result import Status
from torchqn.core.vectors import norm, random_signs
from torchqn.linalg import Operator

_NOISE_PROBES = 8
_FIT_TOLERANCE, _FIT_PRODUCTS = 1e-3, 50


class ProbedCurvatures(NamedTuple):
    """Along one random step. With many variables they estimate traces."""

    of_lagrangian: float
    of_slope: float  # that would undo the loss's slope over the variables' own sizes
    of_penalties: Tensor  # of each d²/2

    @property
    def of_loss(self) -> float:
        """The size of the loss's own, even where that is linear."""
        return abs(self.of_lagrangian) + self.of_slope


class ConstrainedClosure:
    """`at` has the values at `x`, with the loss as one to be minimised."""

    def __init__(
        self, closure: Callable[[], Any], flat: FlatParameters, box: Box | None, sign: int
    ) -> None:
        self.closure, self.box, self.sign, self.calls = closure, box, sign, 0
        self.parameters, self._flat = list(flat.parameters), flat
        with torch.no_grad():
            self.x = flat.read()
        self._has_graph = False

    @property
    def eps(self) -> float:
        return coarsest_eps(self.x, self.at.values)

    def evaluate(self) -> ConstrainedValues:
        """Wherever the parameters are."""
        self.calls += 1
        with torch.enable_grad():
            at = ConstrainedValues.of(self.closure())
            return at if self.sign > 0 else at._replace(loss=-at.loss)

    def move_to(self, x: Tensor) -> None:
        self.x = self.place(inside(self.box, x))
        self.at, self._has_graph = self.evaluate(), True

    def place(self, x: Tensor) -> Tensor:
        self.spend()  # writing spoils the graph
        with torch.no_grad():
            self._flat.write(x)
        return x

    def spend(self) -> ConstrainedValues | None:
        """Give up `at` with its graph, if it still has one."""
        if not self._has_graph:
            return None
        at, self._has_graph = self.at, False
        self.at = at._replace(loss=at.loss.detach(), values=at.values.detach())
        return at

    def gradient(self, of_loss: float, weights: Tensor) -> Tensor:
        """Of this multiple of the loss, plus the values with these weights."""
        return self._with_graph().pull_back(self.parameters, of_loss, weights)

    def row_norms(self, sizes: Tensor) -> Tensor:
        return self._with_graph().row_norms(self.parameters, sizes)

    def refined(self, multipliers: Tensor, scales: Tensor, loss_slope: Tensor) -> Tensor:
        """Towards the least-squares multipliers, since λ + ρd has the rounding of d times ρ.

        `loss_slope` is the norm of the loss's gradient.
        """
        at, slope = self._with_graph(), self.gradient(1.0, multipliers)
        left = unblocked(self.box, self.x, slope)
        if bool(norm(left) <= self.eps**0.5 * loss_slope):
            return multipliers
        is_equality, is_free = at.lower == at.upper, left == slope
        weights = scales * (is_equality | (multipliers != 0))

        def correction() -> Tensor:
            transposed = Operator(
                partial(self.gradient, 0.0), at.jacobian_times(self.parameters), len(weights)
            )
            active_part = transposed.weighted(is_free).scaled(weights)
            return active_part.damped(left, 0.0, _FIT_TOLERANCE, _FIT_PRODUCTS).z

        if (z := derivative_or_none(correction)) is None:
            return multipliers
        found = multipliers - weights * z
        found = found.where(is_equality | (found.sign() == multipliers.sign()), 0.0)
        is_better = norm(unblocked(self.box, self.x, self.gradient(1.0, found))) < norm(left)
        return found.where(is_better, multipliers)

    def curvatures(self, multipliers: Tensor, sizes: Tensor, seed: int) -> ProbedCurvatures:
        share, gradient = self.eps ** (2 / 3), self.gradient(1.0, multipliers)
        slopes = self.gradient(1.0, torch.zeros_like(multipliers))
        with self._beside(share * sizes * random_signs(sizes, seed)) as (step, there):
            change = there.pull_back(self.parameters, 1.0, multipliers) - gradient
        both = torch.stack([(step * change).sum(), share * (step * slopes).abs().sum()]).tolist()
        return ProbedCurvatures(both[0], both[1], (there.values - self.at.values).detach().square())

    def noise(self, sizes: Tensor) -> Tensor:
        """In the values, from fourth differences with steps of these sizes (Moré and Wild)."""
        step, values = sizes * random_signs(sizes), [self.at.values.detach()]
        for count in range(1, _NOISE_PROBES + 1):
            with self._beside(count * step) as (_, there):
                values.append(there.values.detach())
        return torch.stack(values).diff(4, 0).abs().amax(0).nan_to_num(0.0, 0.0)

    def probe(self, step: Tensor) -> ConstrainedValues | None:
        """Return the values after a long step, or None if that leaves the domain."""

        def evaluate() -> ConstrainedValues:
            with self._beside(step) as (_, there):
                return there

        return attempt(evaluate, CallPurpose.PROBE, None)

    def _with_graph(self) -> ConstrainedValues:
        if not self._has_graph:
            self.move_to(self.x)
        return self.at

    @contextmanager
    def _beside(self, step: Tensor) -> Iterator[tuple[Tensor, ConstrainedValues]]:
        there = self.place(inside(self.box, self.x + step))
        try:
            yield there - self.x, self.evaluate()
        finally:
            self.place(self.x)


_FIRST_PENALTY = 10.0  # times the loss's own curvature, as far as the start shows it
_BALANCE = 2.0  # the same, in a long round
_GROWTH = 10.0
_ENOUGH = 0.25  # of the error, that a round may leave without a higher penalty
_SETTLED = 0.03  # of the penalty, that a round may gain between reviews and be near its end
_ROUNDINGS = 8
_MOST_FUTILE = 24  # rounds in a row


@dataclass
class Multipliers:
    """All that the rounds carry, and so all that a checkpoint holds of them."""

    values: Tensor  # λ
    penalties: Tensor  # ρ
    scales: Tensor  # turn each constraint into a distance
    loss_size: float  # by how much the loss may be expected to change
    first_loss: float
    reach: Tensor  # the largest |x| between rounds, up to 1 or to the present ‖x‖∞
    worst_error: float  # the largest scaled d, at the start or after any round
    error: float = math.inf  # after the last round
    violation: float = math.nan
    left_at: float | None = None  # what is minimised, as the last call left it
    doubted: float = math.inf  # the loss at the last end that had to be found again
    target: float | None = None  # for ‖g‖∞ in this round, once it has begun
    origin: Tensor | None = None  # x at its start
    begun: int = 0  # the count of iterations then
    due: int = 0  # and at its next review
    seen: float = math.inf  # what is minimised, after its last review
    is_last: bool = False  # it is to prove a minimum
    is_judged: bool = False  # a stall is examined, since it may be why the error stays
    is_second: bool = False  # the run has begun again
    futile: int = 0  # rounds in a row that have not halved the error

    @classmethod
    def at(cls, problem: ConstrainedClosure) -> "Multipliers":
        """Each constraint is scaled by its gradient, and the penalty by the loss's."""
        start, x = problem.at, problem.x
        violations, zeros = start.violations, torch.zeros_like(start.values)
        loss, extent = float(start.loss.detach()), float(norm(x))
        slope = float(norm(problem.gradient(1.0, zeros)))
        norms = problem.row_norms(torch.ones_like(x))
        start.require_slopes(slope, norms)
        # A gradient that all but vanishes says nothing of the distance.
        is_level = norms * (1e4 * extent or math.inf) <= violations
        norms = (violations / (extent or 1.0)).where(is_level | (norms == 0), norms)
        scales = norms.where(norms > 0, norms.max() + (norms.max() == 0)).reciprocal()
        distances = violations * scales
        own = min(2 * abs(loss) / slope if slope else 0.0, extent or math.inf)
        length = max(float(distances.max()), own) or extent or 1.0
        size = slope * length or abs(loss) or 1.0
        # Constraints that say much the same share one penalty.
        sides = (start.values.detach() - start.lower).sign()
        pull = problem.gradient(0.0, scales * distances * sides)
        overlap = float((norm(pull) / norm(distances)).nan_to_num(1.0).clamp(min=1)) ** 2
        penalties = _FIRST_PENALTY * size / overlap * (scales / length).square()
        return cls(
            zeros, penalties, scales, size, loss, x.abs().clamp(max=1), float(distances.max())
        )

    def taken_up(self, problem: ConstrainedClosure) -> "Multipliers":
        """For a further call. What the rounds of another problem have needed is no guide."""
        if self.values.shape != problem.at.values.shape:
            return self.at(problem)
        now, before, self.left_at = float(self.augmented(problem.at)[0]), self.left_at, None
        if before is None or math.isclose(now, before, rel_tol=problem.eps ** (2 / 3)):
            return self
        if not self.is_last:
            self.error, self.futile = math.inf, 0
            return self
        fresh = self.at(problem)
        fresh.values = self.values if self.doubted < math.inf else fresh.values  # if feasible
        return fresh

    def distances(self, at: ConstrainedValues) -> tuple[Tensor, Tensor]:
        """d, and the d that takes λ to zero. They are equal where no limit holds."""
        values, released = at.values.detach(), (self.values / self.penalties).neg_()
        return released.clamp(values - at.upper, values - at.lower), released

    def augmented(self, at: ConstrainedValues) -> tuple[Tensor, Tensor]:
        """What is minimised, and the λ for which the Lagrangian has its gradient."""
        d, released = self.distances(at)
        estimates = (d - released).mul_(self.penalties)
        added = (self.values + estimates).mul_(d).sum().to(at.loss.dtype)
        return at.loss.detach().add(added, alpha=0.5), estimates

    def estimates(self, at: ConstrainedValues) -> Tensor:
        return self.augmented(at)[1]

    def end_round(
        self, problem: ConstrainedClosure, ended: Status, is_final: bool
    ) -> Status | None:
        """Learn from it, or say how the run ends. One that `is_final` could go no further."""
        at, eps, sizes = problem.at, problem.eps, self._sizes(problem)
        if self.futile or self.is_last:
            # A variable that is held at zero keeps the rounding of those that it is tied to.
            sizes = sizes.maximum(self.reach)
        terms = problem.row_norms(sizes) + at.values.detach().abs()
        d = self.distances(at)[0].abs()
        blur, errors = _ROUNDINGS * eps * terms, d * self.scales
        error = float((errors * (d > blur)).max())
        self.futile = self.futile + 1 if error > self.error / 2 else 0
        self.worst_error = max(self.worst_error, error)
        is_near = bool((d <= eps ** (2 / 3) * terms).all())
        if is_near and self.futile > 1:
            # What is left may be rounding that `terms` does not show. But far from the origin a
            # real violation is near too, so it must be measured, or small beside what has gone.
            gone = eps ** (2 / 3) * self.worst_error * (self.futile > 3)
            blur = (gone / self.scales).clamp(2 * blur, 32 * blur)
            if not bool((d <= blur).all()):
                steps = 4 * sizes * (d / terms).nan_to_num(0.0).max()  # longer than one rounding
                blur = blur.maximum(2 * problem.noise(steps))
        is_feasible = bool((d <= blur).all())
        estimates, loss = self.estimates(at), float(at.loss.detach())
        if is_final and is_feasible:
            margin = float((estimates.abs() * blur).sum()) + _ROUNDINGS * eps * abs(loss)
            is_far_above = loss > self.doubted + self.loss_size  # the end that it was to confirm
            is_new_end = is_far_above or loss < self.doubted - margin
            if not (is_new_end and self._doubts(problem)):
                return ended
            return Status.SEARCH_FAILED if is_far_above else None
        charge = float((estimates.abs() * at.violations).sum())
        outweighs = eps ** (2 / 3) * charge > self.loss_size + abs(loss - self.first_loss)
        is_stuck = self.futile > 1 and outweighs and not is_feasible
        if is_stuck and is_final:
            return Status.INFEASIBLE
        if self.futile > _MOST_FUTILE:
            self.is_last = True
            return Status.SEARCH_FAILED
        lags = (d > blur) & (errors > _ENOUGH * self.error)
        self.penalties = self.penalties.where(~lags, _GROWTH * self.penalties)
        self.values, self.error, self.target = estimates, error or self.error, None
        self.is_last = is_feasible or is_stuck
        self.is_judged = self.futile.bit_count() == 1 and not is_near  # ever more seldom
        return None

    def has_plunged(self, problem: ConstrainedClosure) -> bool:
        """Whether the loss has fallen so far that the expected fall is lost in half its digits."""
        fall = self.first_loss - float(problem.at.loss.detach())
        return bool(fall * problem.eps**0.5 > self.loss_size)

    def has_settled(self, at: ConstrainedValues) -> bool:
        """Since the last review. Until then d is so rough that it may only shrink λ."""
        penalty = float((self.penalties * self.distances(at)[0].square()).sum()) / 2
        return self.seen - float(self.augmented(at)[0]) < _SETTLED * penalty

    def review(self, problem: ConstrainedClosure) -> None:
        """In a long round, as a network's are: less curvature than the loss's slows nothing."""
        estimates = self.estimates(problem.at)
        sizes = self._sizes(problem)
        found, held = self._curvatures(problem, sizes)
        is_stiff = not self.futile and bool(_are_stiff(found, held, problem.eps).any())
        if is_stiff:
            # The loss's own variables may not have left zero yet, as a trajectory's controls.
            alike = self._curvatures(problem, sizes.max().expand_as(sizes))
            is_stiff = bool(_are_stiff(*alike, problem.eps).any())
        if is_stiff:
            self._soften(found, held, problem.eps)
        else:
            even = self.scales.square()
            total = float((held / self.penalties * even).sum()) or math.inf
            wanted = _BALANCE * found.of_lagrangian / total * even / self.penalties
            # Half the way, since one probe is rough.
            self.penalties = self.penalties * wanted.nan_to_num(1.0).clamp(1, _GROWTH**2).sqrt()
        # λ shrinks as a whole. Entry by entry, what stayed would be the part that is hard to fit.
        shift = self.values / self.penalties
        confirmed = (shift * estimates).sum() / (shift * self.values).sum()
        self.values = self.values * confirmed.nan_to_num(0.0).clamp(0, 1)
        self.seen = float(self.augmented(problem.at)[0])

    def tighten(self) -> None:
        """After a round that has run away from the constraints."""
        self.penalties, self.futile = self.penalties * _GROWTH**2, self.futile + 1
        self.target = None

    def scalars(self) -> dict[str, float]:
        """For the logger."""
        sizes = self.values.abs().max(), self.penalties.max()
        multiplier, penalty = torch.stack(sizes).tolist()
        found = {"violation": self.violation, "multiplier": multiplier, "penalty": penalty}
        return {f"constraints/{name}": value for name, value in found.items()}

    def _doubts(self, problem: ConstrainedClosure) -> bool:
        """In too narrow a valley any point passes for a minimum. It must hold in a wider one."""
        self.doubted = float(problem.at.loss.detach())
        found, held = self._curvatures(problem, self._sizes(problem))
        if not bool(_are_stiff(found, held, problem.eps).any()):
            return False
        self._soften(found, held, problem.eps)
        self.target, self.is_last, self.is_judged = None, False, False
        self.error, self.futile = math.inf, 0
        return True

    def _soften(self, found: ProbedCurvatures, held: Tensor, eps: float) -> None:
        """Lower the stiff penalties, until they cost a sixth of the digits."""
        softer = self.penalties * (eps ** (-1 / 6) * found.of_loss / held)
        self.penalties = softer.where(_are_stiff(found, held, eps), self.penalties)

    def _curvatures(
        self, problem: ConstrainedClosure, sizes: Tensor
    ) -> tuple[ProbedCurvatures, Tensor]:
        """And those of the penalties that act here, or close by."""
        found = problem.curvatures(self.values, sizes, self.due)
        at, close = problem.at, found.of_penalties.sqrt() / problem.eps ** (1 / 3)
        room = (at.values - at.lower).minimum(at.upper - at.values).detach()
        is_idle = torch.eq(*self.distances(at)) & (room > close)
        return found, (self.penalties * found.of_penalties).masked_fill(is_idle, 0)

    def _sizes(self, problem: ConstrainedClosure) -> Tensor:
        """Of the variables. Zero has no last digit, so what each has been sets a floor."""
        x = problem.x.abs()
        known = self.reach if self.reach.shape == x.shape else torch.zeros_like(x)
        # A wild start says nothing of a variable's scale.
        self.reach = known.maximum(x).minimum(x.max().clamp(min=1))
        return x.maximum(problem.eps ** (1 / 3) * self.reach)


def _are_stiff(found: ProbedCurvatures, held: Tensor, eps: float) -> Tensor:
    """Return the penalties whose curvatures, `held`, would cost a third of the digits."""
    stiff: Tensor = held > eps ** (-1 / 3) * (found.of_loss or math.inf)
    return stiff
