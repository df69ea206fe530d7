"""From a stall to a status or a restart. Start at `judge_stalled_rows`, and read on to `_conclude`.

A point that fails its `Examination` takes the Newton step that was found, and the run starts anew
from that curvature. Where this gains nothing, the point may still be a minimum at a kink. The
guide in __init__.py lists which finding leads to which `Status`.

Two more entries follow. `try_other_scaling` offers the same kind of restart to a run that has not
stalled but is slow, and `examine_point` puts an optimizer's point to one or the other.
"""

from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from torchqn.core.device import FLOAT32_EPS
from torchqn.core.errors import CallPurpose, OutOfEvaluationsError
from torchqn.core.loop import RUNNING, Monitor, counts_as_zero, has_vanished, step_to_zero
from torchqn.core.objective import Objective
from torchqn.core.quasi_newton import Judgement
from torchqn.core.result import Status
from torchqn.core.rowwise import as_rows, max_norm, pick
from torchqn.core.start import InitialMatrix
from torchqn.core.vectors import Move, Point, Points, asymmetric_direction, loss_noise, magnitudes
from torchqn.optimality.kinks import examine_kink
from torchqn.optimality.neighbourhood import Evaluate, Neighbourhood, ProbedLoss
from torchqn.optimality.newton import NewtonModel, equilibrate, first_steps
from torchqn.optimality.smooth import Examination

# The least relative unit is the dtype's least number to this power. Any power below ½ leaves the
# square in range.
_LEAST_UNIT_POWER = 0.4

# The review of a slow run, which takes at most about 50 evaluations.
_REVIEW_ROUNDS = 8  # of equilibration
_REVIEW_DIRECTIONS = 12  # steps of conjugate gradients
_LONG_RUN = 2000  # iterations, beside which a review costs 2 %
_REQUIRED_GAIN = 1.5  # times what the run's last eighth has gained, to be worth losing H for
_UNLIKE_UNITS_RATIO = 10  # between the quartiles of a vector's entries


class Restart(NamedTuple):
    """The inverse Hessian to start anew from: H₀ = U M U, with U = diag(units).

    Attributes:
        is_known: The rows that have one.
        units: A unit for each variable, of shape (rows, n).
        matrix: M, of shape (rows, n, n); or None for the identity, if there was no room for it.
    """

    is_known: Tensor
    units: Tensor
    matrix: Tensor | None

    @classmethod
    def from_model(cls, model: NewtonModel, chosen: Tensor) -> "Restart":
        """Take the curvature of a Newton model, in the chosen rows where it is finite."""
        units = model.scaling.steps / model.scaling.rise.sqrt()[:, None]
        matrix = model.inverse() if model.fits_hessian else None
        is_known = chosen & (units.isfinite() & (units > 0)).all(dim=1)
        if matrix is not None:
            is_known = is_known & matrix.isfinite().all(dim=2).all(dim=1)
        return cls(is_known, units, matrix)

    def relative_units(self, dtype: torch.dtype) -> Tensor:
        """Return the units as shares of the largest, with none too small for `dtype` to square."""
        shares: Tensor = self.units / max_norm(self.units)[:, None]
        return shares.to(dtype).clamp_(min=torch.finfo(dtype).tiny ** _LEAST_UNIT_POWER)

    def definite_matrix(self, dtype: torch.dtype) -> Tensor:
        """Return M with its diagonal raised by 2nε, so that rounding leaves it definite."""
        assert self.matrix is not None
        matrix = self.matrix.to(dtype, copy=True)
        matrix.diagonal(dim1=1, dim2=2).mul_(1 + 2 * matrix.shape[1] * torch.finfo(dtype).eps)
        return matrix


class Verdict:
    """How each row ends, or where and how it goes on.

    Attributes:
        code: The value of a `Status`, or `RUNNING`.
        point: The point to go on from, which is the centre unless the row has moved.
        moved: The rows that are to take that point.
        lacks_rank: The rows in which rounding may hide a whole direction.
        restart: The curvature to go on with.
    """

    def __init__(self, centre: Points) -> None:
        self.code = torch.full_like(centre.loss, RUNNING, dtype=torch.int64)
        no_rows = self.code != RUNNING
        self.point = centre
        self.moved = no_rows
        self.lacks_rank = no_rows
        self.restart = Restart(no_rows, torch.ones_like(centre.x), None)

    def end(self, chosen: Tensor, status: Status) -> None:
        """End the chosen rows where they stand. A row that has a status already keeps it."""
        self.code = self.code.masked_fill(chosen & (self.code == RUNNING), status.value)
        self.moved = self.moved & ~chosen

    def move(self, chosen: Tensor, point: Points) -> None:
        """Move the chosen rows to a point, unless they have ended."""
        chosen = chosen & (self.code == RUNNING)
        self.point = pick(chosen, point, self.point)
        self.moved = self.moved | chosen


def judge_stalled_rows(
    problem: ProbedLoss, centre: Points, monitor: Monitor, chosen: Tensor
) -> Verdict:
    """Decide how the chosen rows go on from a stall, and note the stall in the monitor.

    Args:
        problem: The loss to probe.
        centre: The point at which each row stands.
        monitor: The record of the run, which also counts the restarts that have gained nothing.
        chosen: The rows that have stalled.
    """
    local = Neighbourhood(problem, centre, monitor)
    verdict = Verdict(centre)
    if not local.any(chosen):
        return verdict

    _try_exact_zeros(local, monitor, chosen, verdict)
    has_ended = _end_if_zero_at_infinity(local, monitor, chosen, verdict)
    remaining = chosen & ~has_ended & ~verdict.moved

    restart_failed = as_rows(monitor.failed_restarts, local.loss) > 0
    examination = Examination(local, remaining, restart_failed)
    float32_restart = None
    if local.any(examination.has_float32_errors):
        as_float32 = Neighbourhood(problem._replace(eps=FLOAT32_EPS), centre, monitor)
        second_examination = Examination(as_float32, examination.has_float32_errors, restart_failed)
        _conclude(second_examination, monitor, verdict)
        float32_restart = verdict.restart
    _conclude(examination, monitor, verdict)
    if float32_restart is not None and local.any(float32_restart.is_known):
        verdict.restart = pick(float32_restart.is_known, float32_restart, verdict.restart)
    return verdict


def _try_exact_zeros(
    local: Neighbourhood, monitor: Monitor, chosen: Tensor, verdict: Verdict
) -> None:
    """Where the loss has all but vanished, try zero for the entries of x that have too.

    Floating point has no last digit near zero, so rounding never ends a run that is going there.
    """
    step = step_to_zero(local.x, local.extent[:, None], local.eps) * local.free
    vanished = has_vanished(local.loss.abs(), abs(monitor.first_loss), 0.0, local.extent, local.eps)
    chosen = chosen & vanished & step.any(dim=1)
    if not local.any(chosen):
        return
    probe = local.probe(step, chosen)
    has_moved = chosen & probe.s.any(dim=1)
    # A tie is taken once, since the run may fill the zeros in again without end.
    is_first_tie = has_moved & (probe.change == 0) & (local.loss < monitor.stall_loss)
    verdict.move(is_first_tie | (has_moved & (probe.change < 0)), probe.end)
    if local.any(is_first_tie):
        no_prediction = torch.full_like(local.loss, torch.inf)
        no_failure = torch.zeros_like(is_first_tie)
        monitor.note_stall(is_first_tie, no_failure, local.loss, no_prediction, local.ranks)


def _end_if_zero_at_infinity(
    local: Neighbourhood, monitor: Monitor, chosen: Tensor, verdict: Verdict
) -> Tensor:
    """End and return the rows whose loss counts as zero, and is at least halved by doubling x.

    That is how separable classes end. Going on would gain nothing, and enlarge x without end.
    """
    has_drifted = as_rows(monitor.drifts, local.loss) > 0
    is_zero = counts_as_zero(local.loss, monitor.first_loss, local.eps)
    # The slope must agree, to half the digits, since a closure may just return a constant zero.
    is_level = (local.g * local.x * local.free).abs().sum(dim=1) <= local.eps**0.5
    ending: Tensor = chosen & has_drifted & is_zero & is_level
    if local.any(ending):
        doubled = local.probe(local.x * local.free, ending)
        is_halved = (doubled.end.loss >= 0) & (2 * doubled.end.loss <= local.loss)
        ending = ending & doubled.valid & is_halved
        verdict.end(ending, Status.PRECISION_LIMIT)
    return ending


def _conclude(examination: Examination, monitor: Monitor, verdict: Verdict) -> None:
    """End the rows that an examination has decided, and restart the rest or give them up."""
    local = examination.local
    model = examination.model

    # 1. What has the examination decided?
    verdict.end(examination.is_minimum, Status.PRECISION_LIMIT)
    verdict.end(examination.is_unrepeatable, Status.SEARCH_FAILED)
    verdict.lacks_rank = verdict.lacks_rank | examination.lacks_rank
    if model is None or not local.any(examination.undecided):
        return

    # 2. Where do the others go on from, and with what curvature?
    is_smooth = examination.undecided & ~examination.is_rough
    new_loss = _take_newton_step(examination, model, is_smooth, verdict)
    going_on = examination.undecided & ~examination.ends_drift
    # At a saddle the Newton step is zero, and only a probe has found the way down.
    verdict.move(going_on & examination.may_be_saddle, model.concave_point)
    verdict.move(going_on & examination.noise.has_lower_probe(), local.lowest)
    verdict.restart = Restart.from_model(model, is_smooth)

    # 3. Has the run gained since its last stall? One that is only drifting has not failed.
    predicted = model.predicted.where(is_smooth, torch.inf).to(new_loss)
    has_gained = monitor.has_gained(new_loss, predicted, local.eps)
    is_stuck = going_on & ~local.is_only_drifting & ~has_gained

    # 4. If not, is it at a kink, and is that a minimum?
    kink = _try_kink(examination, is_stuck, predicted, monitor, verdict)

    # 5. May it restart once more? A probe that is lower by chance, as under a wrong gradient, is
    # no gain by the next stall.
    has_failed = is_stuck & ~kink.has_gained
    monitor.note_stall(going_on, has_failed, verdict.point.loss, predicted, local.ranks)
    # A loss with no digits for what is predicted cannot show that a restart has helped.
    may_gain_unseen = predicted < loss_noise(local.loss, local.eps)
    out_of_restarts = is_stuck & ~monitor.allows_restart(may_gain_unseen | kink.has_moved)

    # 6. If not, why has it failed? Rounding makes the gradient jump too, and that is no kink.
    is_rounding = is_smooth & examination.noise.explains(model.predicted, model.predicted_by_error)
    is_at_kink = kink.exists & ~is_rounding & ~examination.lacks_rank
    _end_without_proof(examination, out_of_restarts, is_at_kink, monitor, verdict)


def _take_newton_step(
    examination: Examination, model: NewtonModel, chosen: Tensor, verdict: Verdict
) -> Tensor:
    """Search along the Newton step, move to what that finds, and return the loss there.

    For a row at the end of a drift this is the last step, and it ends with `PRECISION_LIMIT`.
    """
    point, has_moved = examination.local.search(model.step(), chosen, examination.noise.of_loss)
    verdict.move(has_moved, point)
    # `Verdict.end` would take the move back.
    verdict.code = verdict.code.masked_fill(examination.ends_drift, Status.PRECISION_LIMIT.value)
    return point.loss


class _KinkOutcome(NamedTuple):
    """What came of looking for a kink, in each row."""

    exists: Tensor  # the gradient jumps
    has_moved: Tensor  # to a better point, which is a slight sign of progress
    has_gained: Tensor  # clearly, beside all earlier stalls


def _try_kink(
    examination: Examination, chosen: Tensor, predicted: Tensor, monitor: Monitor, verdict: Verdict
) -> _KinkOutcome:
    """End the chosen rows that are at a minimum at a kink, and move the others downhill."""
    local = examination.local
    noise = examination.noise
    if not local.any(chosen):
        no_rows = torch.zeros_like(chosen)
        return _KinkOutcome(no_rows, no_rows, no_rows)

    kink = examine_kink(local, noise.scaling.steps, chosen)
    # The rounding of an ill-conditioned fit surrounds zero too. Its error then matters, or it hides
    # a whole direction, as for a cubic in calendar years.
    is_minimum = kink.is_minimum & noise.is_harmless(kink.error) & ~noise.has_lower_probe()
    is_minimum &= ~examination.lacks_rank
    verdict.end(is_minimum, Status.PRECISION_LIMIT)

    downhill, _ = local.search(kink.step, chosen & ~is_minimum, slope=kink.slope)
    is_lower = chosen & (local.lowest.loss < local.loss - noise.of_loss)
    has_gained = is_lower & monitor.has_gained(downhill.loss, predicted, local.eps)
    verdict.move(is_lower, local.lowest)
    verdict.move(kink.has_closer_point, kink.closer_point)
    return _KinkOutcome(kink.exists, is_lower | kink.has_closer_point, has_gained)


def _end_without_proof(
    examination: Examination, chosen: Tensor, is_at_kink: Tensor, monitor: Monitor, verdict: Verdict
) -> None:
    """End the rows that have run out of restarts, with the first status that applies."""
    local = examination.local
    # Far down a slope towards zero, as on separable classes, the gradient loses its digits first.
    # The comparison is strict, so that a loss which was zero from the start has no such excuse.
    is_negligible = local.loss.abs() < examination.noise.negligible_loss
    verdict.end(chosen & is_negligible, Status.PRECISION_LIMIT)
    verdict.end(chosen & monitor.has_plunged(local.eps), Status.UNBOUNDED)
    verdict.end(chosen & is_at_kink, Status.NON_SMOOTH)
    verdict.end(chosen, Status.SEARCH_FAILED)


def try_other_scaling(
    problem: ProbedLoss, centre: Points, monitor: Monitor, chosen: Tensor
) -> Verdict:
    """See whether the chosen rows, which progress slowly, would do better in other units.

    A short trial finds units and takes a few steps of conjugate gradients in them. A row moves and
    restarts only if that clearly beats the last eighth of its run. No row ends here. The arguments
    are those of `judge_stalled_rows`.
    """
    local = Neighbourhood(problem, centre, monitor)
    verdict = Verdict(centre)
    # A network's gradient may span decades too, but its weights do not. It is tried only once the
    # trial is a small part of the run.
    is_worth_trying = _spans_decades(local.x) | (monitor.iterations > _LONG_RUN)
    chosen = chosen & _spans_decades(local.g) & is_worth_trying
    if not local.any(chosen):
        return verdict

    for latest in islice(equilibrate(local, first_steps(local), chosen), _REVIEW_ROUNDS):
        if not local.any(chosen & ~latest.is_balanced):
            break
    model = NewtonModel(local, latest.scaling, torch.zeros_like(local.g), _REVIEW_DIRECTIONS)
    while local.any(chosen & model.can_extend):
        model.extend(chosen & model.can_extend)

    point, _ = local.search(model.step(), chosen)
    recent_gain = monitor.late_loss - local.loss
    verdict.move(chosen & (local.loss - point.loss > _REQUIRED_GAIN * recent_gain), point)
    verdict.restart = Restart.from_model(model, verdict.moved)
    return verdict


def _spans_decades(vectors: Tensor) -> Tensor:
    """Return whether the quartiles of each row's nonzero sizes differ as unlike units make them."""
    sizes = vectors.abs().sort(dim=1).values
    n_zeros = (sizes == 0).sum(dim=1, keepdim=True)
    last = vectors.shape[1] - 1
    quarter = (last - n_zeros).clamp(min=0) // 4
    places = torch.cat([n_zeros + quarter, last - quarter], dim=1).clamp(max=last)
    lower_quartile, upper_quartile = sizes.gather(1, places).unbind(dim=1)
    return upper_quartile > _UNLIKE_UNITS_RATIO * lower_quartile


def examine_point(objective: Objective, point: Point, monitor: Monitor, budget: float) -> Judgement:
    """Judge an optimizer's point if the run has stalled there, and otherwise review its scaling.

    The point is examined as a batch of one row, and the verdict is read back to the host.

    Raises:
        OutOfEvaluationsError: If the closure has been called `budget` times.
    """

    def evaluate(x: Tensor, _chosen: Tensor) -> tuple[Tensor, Tensor]:
        if objective.closure.calls >= budget:
            raise OutOfEvaluationsError
        loss, gradient = objective.evaluate(x[0], CallPurpose.PROBE)
        return loss.detach()[None], gradient[None]

    test = judge_stalled_rows if monitor.stalled else try_other_scaling
    unused = _find_unused_weights(objective, point, evaluate)
    problem = ProbedLoss(evaluate, objective.eps, objective.box, objective.ranks, unused)
    centre = Points(point.x[None], point.x.new_full((1,), point.loss), point.grad[None])
    verdict = test(problem, centre, monitor, point.x.new_ones(1, dtype=torch.bool))

    findings = torch.cat([verdict.code, verdict.moved, verdict.restart.is_known])
    code, has_moved, has_restart = objective.ranks.read(findings)
    move = _as_move(objective, point, verdict.point) if has_moved else None
    start = _as_initial_matrix(objective, verdict.restart, point.x.dtype) if has_restart else None
    return Judgement(code, move, start)


def _find_unused_weights(objective: Objective, point: Point, evaluate: Evaluate) -> Tensor | None:
    """Find the weights whose gradient is zero at a point, and still is once all have been nudged.

    Such are a padding row, or weights that have been pruned. They are no variables of the problem,
    and the test of a minimum must not move them. A gradient that is zero only by chance or by
    symmetry does not stay so.

    Returns:
        A mask of shape (1, n), or None if no gradient is zero or no parameter is a matrix.
    """
    if all(parameter.ndim < 2 for parameter in objective.flat.parameters):
        return None
    is_zero = point.grad == 0
    if not objective.ranks.read(is_zero.any().int()):
        return None
    nudge = magnitudes(point.x, point.x_max, objective.eps) * asymmetric_direction(point.x)
    nudged = objective.within_bounds(point.x.add(nudge, alpha=objective.eps ** (1 / 3)))
    _, gradient = evaluate(nudged[None], is_zero.new_ones(1))
    return is_zero & (gradient == 0)


def _as_move(objective: Objective, start: Point, row: Points) -> Move | None:
    """Return the move from `start` to the point in a batch of one row; None if it is not finite."""
    x = row.x[0]
    end, (s_max,) = objective.measure(x, row.loss[0], row.grad[0], (x - start.x).abs().max())
    return Move(start, end, 1.0, s_max) if end.finite else None


def _as_initial_matrix(
    objective: Objective, restart: Restart, dtype: torch.dtype
) -> InitialMatrix | None:
    """Return the restart of a batch of one row as an H₀; None if its scale is out of range."""
    units = restart.relative_units(dtype)[0]
    (largest_unit,) = objective.ranks.scalars(restart.units.max())
    scale = largest_unit * largest_unit
    if not objective.finfo.tiny < scale < objective.finfo.max:
        return None
    if restart.matrix is None:
        return InitialMatrix(units.square(), scale, adaptive=True)
    matrix = restart.definite_matrix(dtype)[0] * units * units[:, None]
    return InitialMatrix(matrix, scale, adaptive=False)
