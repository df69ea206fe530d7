"""The method of multipliers between its rounds: the update of λ and ρ, and the tests of an end.

A round minimises the augmented Lagrangian f + Σ d(λ + ρd/2) within the bounds. Here d is the signed
distance of a constraint from the limit that holds it, or −λ/ρ if none does. Then λ becomes λ + ρd,
and the penalty ρ rises for each constraint that has not improved enough (Powell, 1969; Birgin and
Martínez, 2014; Nocedal and Wright, chapter 17).

`Multipliers.at` chooses the first penalties, and `Multipliers.end_round` is the outer iteration.
The rounds themselves are run by `optimizers/augmented_lagrangian.py`.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchqn.constraints.closure import ConstrainedClosure, ProbedCurvatures
from torchqn.constraints.constraint import ConstrainedValues, distance_to_solution
from torchqn.core.result import Status
from torchqn.core.vectors import norm

# The penalties' curvature is this multiple of the loss's own, as far as the start shows that.
_FIRST_PENALTY = 10.0
_REVIEWED_PENALTY = 2.0  # The review of a long round raises it towards this multiple.
_PENALTY_GROWTH = 10.0  # A penalty is multiplied by this after a round that gained too little.
_REQUIRED_DECREASE = 0.25  # A round may leave this share of the error without a higher penalty.
_SETTLED_GAIN = 0.03  # A round is near its end if it gains under this share of its penalty term.
# A gradient that puts a constraint's limit so many times ‖x‖ away says nothing of the distance.
_IMPLAUSIBLE_DISTANCE = 1e4
_MOST_FAILED_ROUNDS = 24  # The run fails after so many in a row that have not halved the error.

# A constraint is met if |d| is within so many roundings of its terms.
_ROUNDINGS = 8
# Once a small d stops falling, that tolerance is widened by a factor between these two.
_LEAST_WIDENING = 2
_MOST_WIDENING = 32
_PATIENT_ROUNDS = 3  # After more failed rounds than these, d is compared with the worst error too.
_NOISE_STEP = 4  # A probe of the noise changes c by this multiple of d, and so by over a rounding.


class _RoundErrors(NamedTuple):
    """How far a round has left the m constraints from their limits.

    Attributes:
        distances: |d|, of shape (m,).
        scaled: |d| as distances in x.
        largest: The largest of `scaled`, among those that are more than rounding.
        rounding: The part of each |d| that rounding explains.
        term_sizes: The size of the terms that each constraint is a sum of.
        variable_sizes: The sizes from which those were estimated, of shape (n,).
        are_small: Whether each |d| is within ε^⅔ of its terms.
    """

    distances: Tensor
    scaled: Tensor
    largest: float
    rounding: Tensor
    term_sizes: Tensor
    variable_sizes: Tensor
    are_small: bool


@dataclass
class Multipliers:
    """All that one round hands to the next. A checkpoint holds all of its fields.

    The error of a point is its largest |d|, scaled to a distance in x.

    Attributes:
        values: λ, of shape (m,).
        penalties: ρ, of shape (m,).
        scales: The factors that turn each constraint into a distance in x, of shape (m,).
        loss_size: By how much the loss may be expected to change.
        first_loss: The loss at the start.
        reach: The largest |x| between rounds, but at most 1 or the present ‖x‖∞, of shape (n,).
        worst_error: The largest error at the start or after any round.
        error: The error after the last round.
        violation: The largest violation of a constraint, for the logger and the result.
        last_value: The augmented Lagrangian as the last call left it.
        feasible_loss: The loss at the last feasible end, which may have to be found again under
            lower penalties. It is infinite until there is one.
        target: The ‖g‖∞ at which this round ends, or None between rounds.
        origin: x at the start of this round.
        round_start: The count of iterations at the start of this round.
        review_at: The count of iterations at which this round is next reviewed.
        reviewed_value: The augmented Lagrangian after this round's last review.
        is_last: Whether this round is to prove a minimum, and so runs to full precision.
        examines_stalls: Whether this round's stalls are examined, since one may hold up the error.
        is_second_start: Whether the run has begun again beside its start.
        failed_rounds: The count of rounds in a row that have not halved the error.
    """

    values: Tensor
    penalties: Tensor
    scales: Tensor
    loss_size: float
    first_loss: float
    reach: Tensor
    worst_error: float
    error: float = math.inf
    violation: float = math.nan
    last_value: float | None = None
    feasible_loss: float = math.inf
    target: float | None = None
    origin: Tensor | None = None
    round_start: int = 0
    review_at: int = 0
    reviewed_value: float = math.inf
    is_last: bool = False
    examines_stalls: bool = False
    is_second_start: bool = False
    failed_rounds: int = 0

    @classmethod
    def at(cls, problem: ConstrainedClosure) -> "Multipliers":
        """Start at the problem's point, with λ = 0 and penalties that depend on no units.

        Each constraint is scaled by its gradient, and the penalties by that of the loss.
        """
        start = problem.at
        x = problem.x
        violations = start.violations
        zeros = torch.zeros_like(start.values)
        loss = float(start.loss.detach())
        x_norm = float(norm(x))
        gradient_norm = float(norm(problem.gradient(1.0, zeros)))
        row_norms = problem.row_norms(torch.ones_like(x))
        start.require_finite_gradients(gradient_norm, row_norms)

        scales = _constraint_scales(row_norms, violations, x_norm)
        distances = violations * scales
        length = distance_to_solution(float(distances.max()), loss, gradient_norm, x_norm)
        loss_size = gradient_norm * length or abs(loss) or 1.0
        redundancy = _redundancy(problem, start, scales, distances)
        return cls(
            values=zeros,
            penalties=_FIRST_PENALTY * loss_size / redundancy * (scales / length).square(),
            scales=scales,
            loss_size=loss_size,
            first_loss=loss,
            reach=x.abs().clamp(max=1),
            worst_error=float(distances.max()),
        )

    def resumed_for(self, problem: ConstrainedClosure) -> "Multipliers":
        """Return the state with which a further call goes on, whose closure may have changed."""
        if self.values.shape != problem.at.values.shape:
            return self.at(problem)
        now = float(self.augmented_lagrangian(problem.at)[0])
        before = self.last_value
        self.last_value = None
        if before is None or math.isclose(now, before, rel_tol=problem.eps ** (2 / 3)):
            return self
        # This is another problem, so what the earlier rounds have needed is no guide.
        if not self.is_last:
            self.error = math.inf
            self.failed_rounds = 0
            return self
        fresh = self.at(problem)
        if self.feasible_loss < math.inf:  # λ belongs to a feasible end, and so is worth keeping
            fresh.values = self.values
        return fresh

    def augmented_lagrangian(self, point: ConstrainedValues) -> tuple[Tensor, Tensor]:
        """Return the augmented Lagrangian, and the estimates λ + ρd.

        Its gradient is that of the plain Lagrangian with those estimates for multipliers.
        """
        d, d_if_inactive = self._distances(point)
        estimates = (d - d_if_inactive).mul_(self.penalties)
        twice_added = (self.values + estimates).mul_(d).sum().to(point.loss.dtype)
        return point.loss.detach().add(twice_added, alpha=0.5), estimates

    def estimates(self, point: ConstrainedValues) -> Tensor:
        """Return the first-order estimates λ + ρd of the multipliers."""
        return self.augmented_lagrangian(point)[1]

    def scalars(self) -> dict[str, float]:
        """Return the numbers that the logger shows."""
        multiplier, penalty = torch.stack([self.values.abs().max(), self.penalties.max()]).tolist()
        return {
            "constraints/violation": self.violation,
            "constraints/multiplier": multiplier,
            "constraints/penalty": penalty,
        }

    def _distances(self, point: ConstrainedValues) -> tuple[Tensor, Tensor]:
        """Return d, and the −λ/ρ that would take λ to zero. They are equal where no limit holds."""
        values = point.values.detach()
        d_if_inactive = (self.values / self.penalties).neg_()
        return d_if_inactive.clamp(values - point.upper, values - point.lower), d_if_inactive

    def _variable_sizes(self, problem: ConstrainedClosure) -> Tensor:
        """Update `reach`, and return |x| with a floor from it, since zero has no last digit."""
        x = problem.x.abs()
        earlier = self.reach if self.reach.shape == x.shape else torch.zeros_like(x)
        # A start that was far out says nothing of a variable's scale, and would excuse violations.
        self.reach = earlier.maximum(x).minimum(x.max().clamp(min=1))
        return x.maximum(problem.eps ** (1 / 3) * self.reach)

    # At the end of a round.

    def end_round(
        self, problem: ConstrainedClosure, ended: Status, is_final: bool
    ) -> Status | None:
        """Return how the run ends; or update λ and ρ for another round, and return None.

        Args:
            problem: The closure, at the round's last point.
            ended: Why the inner optimizer stopped.
            is_final: Whether it could go no further. Only such a round can prove anything.
        """
        point = problem.at
        errors = self._measure_errors(problem, point)
        self.failed_rounds = self.failed_rounds + 1 if errors.largest > self.error / 2 else 0
        self.worst_error = max(self.worst_error, errors.largest)

        tolerances = self._feasibility_tolerances(problem, errors)
        is_feasible = bool((errors.distances <= tolerances).all())
        estimates = self.estimates(point)
        loss = float(point.loss.detach())
        if is_final and is_feasible:
            return self._confirm_end(problem, ended, loss, estimates.abs() * tolerances)

        penalty_dominates = self._penalty_dominates(problem, loss, estimates, point.violations)
        seems_infeasible = penalty_dominates and self.failed_rounds > 1 and not is_feasible
        if is_final and seems_infeasible:
            return Status.INFEASIBLE
        if self.failed_rounds > _MOST_FAILED_ROUNDS:
            self.is_last = True
            return Status.SEARCH_FAILED

        self._raise_lagging_penalties(errors, tolerances)
        self.values = estimates
        self.error = errors.largest or self.error  # no later round could halve an error of zero
        self.target = None
        self.is_last = is_feasible or seems_infeasible
        # A stall may be why the error stays, as in a long trajectory. Examining it is costly, and
        # so is done ever more seldom: after 1, 2, 4, … failed rounds, and never for what may be
        # rounding, which large problems meet in their last rounds.
        self.examines_stalls = self.failed_rounds.bit_count() == 1 and not errors.are_small
        return None

    def _measure_errors(
        self, problem: ConstrainedClosure, point: ConstrainedValues
    ) -> _RoundErrors:
        """Compare each |d| with the terms of its constraint, which are about |J||x| + |c|."""
        eps = problem.eps
        variable_sizes = self._variable_sizes(problem)
        if self.failed_rounds or self.is_last:
            # A variable that is held at zero, as a trajectory's first position, keeps the rounding
            # of those that it is tied to.
            variable_sizes = variable_sizes.maximum(self.reach)
        term_sizes = problem.row_norms(variable_sizes) + point.values.detach().abs()
        distances = self._distances(point)[0].abs()
        rounding = _ROUNDINGS * eps * term_sizes
        scaled = distances * self.scales
        return _RoundErrors(
            distances=distances,
            scaled=scaled,
            largest=float((scaled * (distances > rounding)).max()),
            rounding=rounding,
            term_sizes=term_sizes,
            variable_sizes=variable_sizes,
            are_small=bool((distances <= eps ** (2 / 3) * term_sizes).all()),
        )

    def _feasibility_tolerances(self, problem: ConstrainedClosure, errors: _RoundErrors) -> Tensor:
        """Return the largest |d| with which each constraint counts as met.

        A small d that has stopped falling may be rounding that the terms do not show. But far from
        the origin a real violation is small beside the terms too. So d must also be small beside
        the error that has been removed, or within the noise that probes measure.
        """
        if not (errors.are_small and self.failed_rounds > 1):
            return errors.rounding
        share = problem.eps ** (2 / 3) if self.failed_rounds > _PATIENT_ROUNDS else 0.0
        tolerances = (share * self.worst_error / self.scales).clamp(
            _LEAST_WIDENING * errors.rounding, _MOST_WIDENING * errors.rounding
        )
        if bool((errors.distances <= tolerances).all()):
            return tolerances
        relative_error = (errors.distances / errors.term_sizes).nan_to_num(0.0).max()
        noise = problem.measure_noise(_NOISE_STEP * errors.variable_sizes * relative_error)
        return tolerances.maximum(2 * noise)

    def _confirm_end(
        self, problem: ConstrainedClosure, ended: Status, loss: float, loss_errors: Tensor
    ) -> Status | None:
        """Accept a feasible end, or return None if it must be found again under lower penalties.

        Too stiff a penalty makes a valley so narrow that any point in it passes for a minimum, as
        on a parabola along which the loss falls for ever.
        `loss_errors` is what each constraint's tolerance is worth in the loss.
        """
        margin = float(loss_errors.sum()) + _ROUNDINGS * problem.eps * abs(loss)
        is_far_above_last_end = loss > self.feasible_loss + self.loss_size
        is_below_last_end = loss < self.feasible_loss - margin
        if not (is_far_above_last_end or is_below_last_end):
            return ended

        self.feasible_loss = float(problem.at.loss.detach())
        probe, curvatures = self._penalty_curvatures(problem, self._variable_sizes(problem))
        if not bool(_are_stiff(probe, curvatures, problem.eps).any()):
            return ended
        self._lower_stiff_penalties(probe, curvatures, problem.eps)
        self.target = None
        self.is_last = False
        self.examines_stalls = False
        self.error = math.inf
        self.failed_rounds = 0
        return Status.SEARCH_FAILED if is_far_above_last_end else None

    def _penalty_dominates(
        self, problem: ConstrainedClosure, loss: float, estimates: Tensor, violations: Tensor
    ) -> bool:
        """Return whether the violations cost ε^−⅔ times any change in the loss.

        A round then minimises the violations alone, in effect.
        """
        cost = float((estimates.abs() * violations).sum())
        loss_change = self.loss_size + abs(loss - self.first_loss)
        return bool(problem.eps ** (2 / 3) * cost > loss_change)

    def _raise_lagging_penalties(self, errors: _RoundErrors, tolerances: Tensor) -> None:
        """Raise ρ for each constraint that is not met, and has not improved enough."""
        lags = (errors.distances > tolerances) & (errors.scaled > _REQUIRED_DECREASE * self.error)
        self.penalties = self.penalties.where(~lags, _PENALTY_GROWTH * self.penalties)

    # After a round that has run away from the constraints.

    def has_plunged(self, problem: ConstrainedClosure) -> bool:
        """Return whether the loss has fallen by ε^−½ times the fall that was expected."""
        fall = self.first_loss - float(problem.at.loss.detach())
        return bool(fall * problem.eps**0.5 > self.loss_size)

    def tighten(self) -> None:
        """Count the round as failed, and raise every penalty for the one that repeats it."""
        self.penalties = self.penalties * _PENALTY_GROWTH**2
        self.failed_rounds += 1
        self.target = None

    # In a long round, as a network's are.

    def has_settled(self, point: ConstrainedValues) -> bool:
        """Return whether the round has gained little since its last review.

        Until then d is too rough for the update λ + ρd, and may only shrink λ.
        """
        penalty = float((self.penalties * self._distances(point)[0].square()).sum()) / 2
        gain = self.reviewed_value - float(self.augmented_lagrangian(point)[0])
        return gain < _SETTLED_GAIN * penalty

    def review(self, problem: ConstrainedClosure) -> None:
        """Balance the penalties against the curvature of the loss, and shrink λ if d says so."""
        estimates = self.estimates(problem.at)
        sizes = self._variable_sizes(problem)
        probe, curvatures = self._penalty_curvatures(problem, sizes)
        # A penalty that failed rounds have raised is needed, however stiff it is.
        is_stiff = not self.failed_rounds and bool(_are_stiff(probe, curvatures, problem.eps).any())
        if is_stiff:
            # The loss's own variables may not have left zero yet, as a trajectory's controls.
            equal_sizes = sizes.max().expand_as(sizes)
            even_probe, even_curvatures = self._penalty_curvatures(problem, equal_sizes)
            is_stiff = bool(_are_stiff(even_probe, even_curvatures, problem.eps).any())
        if is_stiff:
            self._lower_stiff_penalties(probe, curvatures, problem.eps)
        else:
            self._raise_soft_penalties(probe, curvatures)

        # λ shrinks as a whole, to its multiple that is nearest λ + ρd. Entry by entry, what stayed
        # would be the part that is hard to fit.
        shifts = self.values / self.penalties
        multiple = (shifts * estimates).sum() / (shifts * self.values).sum()
        self.values = self.values * multiple.nan_to_num(0.0).clamp(0, 1)
        self.reviewed_value = float(self.augmented_lagrangian(problem.at)[0])

    def _penalty_curvatures(
        self, problem: ConstrainedClosure, sizes: Tensor
    ) -> tuple[ProbedCurvatures, Tensor]:
        """Return a probe, and along it the curvature of each penalty that acts here or close by."""
        probe = problem.probe_curvatures(self.values, sizes, self.review_at)
        point = problem.at
        close_by = probe.of_penalties.sqrt() / problem.eps ** (1 / 3)
        to_limits = (point.values - point.lower).minimum(point.upper - point.values).detach()
        d, d_if_inactive = self._distances(point)
        is_inactive = torch.eq(d, d_if_inactive) & (to_limits > close_by)
        return probe, (self.penalties * probe.of_penalties).masked_fill(is_inactive, 0)

    def _raise_soft_penalties(self, probe: ProbedCurvatures, curvatures: Tensor) -> None:
        """Raise the penalties towards the curvature of the loss, below which they slow nothing."""
        weights = self.scales.square()  # under which all constraints count alike
        total = float((curvatures / self.penalties * weights).sum()) or math.inf
        factors = _REVIEWED_PENALTY * probe.of_lagrangian / total * weights / self.penalties
        factors = factors.nan_to_num(1.0).clamp(1, _PENALTY_GROWTH**2)
        self.penalties = self.penalties * factors.sqrt()  # half the way, since one probe is rough

    def _lower_stiff_penalties(
        self, probe: ProbedCurvatures, curvatures: Tensor, eps: float
    ) -> None:
        """Lower the stiff penalties, until their conditioning costs a sixth of the digits."""
        lowered = self.penalties * (eps ** (-1 / 6) * probe.of_loss / curvatures)
        self.penalties = lowered.where(_are_stiff(probe, curvatures, eps), self.penalties)


def _are_stiff(probe: ProbedCurvatures, curvatures: Tensor, eps: float) -> Tensor:
    """Return a mask of the penalties whose `curvatures` would cost a third of the digits."""
    are_stiff: Tensor = curvatures > eps ** (-1 / 3) * (probe.of_loss or math.inf)
    return are_stiff


def _constraint_scales(row_norms: Tensor, violations: Tensor, x_norm: float) -> Tensor:
    """Return 1/‖∇c‖ for each constraint, with a stand-in where that gradient all but vanishes."""
    is_flat = row_norms * (_IMPLAUSIBLE_DISTANCE * x_norm or math.inf) <= violations
    # A product of small variables is such a constraint. Its limit is taken to be ‖x‖ away.
    norms = (violations / (x_norm or 1.0)).where(is_flat | (row_norms == 0), row_norms)
    # If it is met, it gets the largest of the other norms, or 1 if they are all zero.
    return norms.where(norms > 0, norms.max() + (norms.max() == 0)).reciprocal()


def _redundancy(
    problem: ConstrainedClosure, start: ConstrainedValues, scales: Tensor, distances: Tensor
) -> float:
    """Return roughly how many violated constraints say the same, and so should share one penalty.

    It is 1 if their gradients are orthogonal, and k for k copies of one constraint.
    """
    sides = (start.values.detach() - start.lower).sign()
    gradient = problem.gradient(0.0, scales * distances * sides)  # of half the squared distances
    return float((norm(gradient) / norm(distances)).nan_to_num(1.0).clamp(min=1)) ** 2
