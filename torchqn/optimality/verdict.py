"""Weights that never get a gradient, such as a padding row or those that have been pruned.

A long run crawls. Would it do better in another scaling?

Progress has stalled. Is the point a minimum, and if not, how does the run go on?

A point that fails its `examination` takes the Newton step that was found, and starts anew from
that curvature. Where this gains nothing, the point may still be a minimum at a kink.
"""

from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from torchqn.core.errors import CallPurpose
from torchqn.core.loop import RUNNING, Monitor, counts_as_zero, has_vanished, step_to_zero
from torchqn.core.objective import Objective
from torchqn.core.quasi_newton import Judgement, OutOfEvaluationsError
from torchqn.core.result import Status
from torchqn.core.rowwise import as_rows, largest, pick
from torchqn.core.start import InitialMatrix
from torchqn.core.vectors import Move, Point, Points, asymmetric_direction, loss_noise, magnitudes
from torchqn.optimality.kinks import examine_kink
from torchqn.optimality.neighbourhood import Evaluate, Neighbourhood, ProbedLoss
from torchqn.optimality.newton import NewtonModel, balance, first_steps
from torchqn.optimality.smooth import Examination


class Restart(NamedTuple):
    """H₀ = U M U for the rows that are `known`, with U = diag(scaling), and M = I without one."""

    known: Tensor
    scaling: Tensor
    matrix: Tensor | None

    @classmethod
    def of(cls, model: NewtonModel, known: Tensor) -> "Restart":
        steps, energy, _ = model.scaling
        scaling = steps / energy.sqrt()[:, None]
        matrix = model.inverse() if model.is_small else None
        known = known & (scaling.isfinite() & (scaling > 0)).all(dim=1)
        if matrix is not None:
            known = known & matrix.isfinite().all(dim=2).all(dim=1)
        return cls(known, scaling, matrix)

    def shape(self, dtype: torch.dtype) -> Tensor:
        """The scales as shares of the largest, such that the dtype can square them."""
        shares: Tensor = self.scaling / largest(self.scaling)[:, None]
        return shares.to(dtype).clamp_(min=torch.finfo(dtype).tiny ** 0.4)

    def definite_matrix(self, dtype: torch.dtype) -> Tensor:
        """M, with so much added to its diagonal that rounding leaves it positive definite."""
        assert self.matrix is not None
        matrix = self.matrix.to(dtype, copy=True)
        matrix.diagonal(dim1=1, dim2=2).mul_(1 + 2 * matrix.shape[1] * torch.finfo(dtype).eps)
        return matrix


class Verdict:
    """For each row: the code of a `Status` or `RUNNING`, and where and how to go on."""

    def __init__(self, centre: Points) -> None:
        self.code = torch.full_like(centre.loss, RUNNING, dtype=torch.int64)
        self.point, self.moved = centre, self.code != RUNNING
        self.lacks_rank = self.moved
        self.restart = Restart(self.moved, torch.ones_like(centre.x), None)

    def end(self, which: Tensor, status: Status) -> None:
        self.code = self.code.masked_fill(which & (self.code == RUNNING), status.value)
        self.moved = self.moved & ~which

    def move(self, which: Tensor, point: Points) -> None:
        which = which & (self.code == RUNNING)
        self.point, self.moved = pick(which, point, self.point), self.moved | which


def judge(problem: ProbedLoss, centre: Points, monitor: Monitor, which: Tensor) -> Verdict:
    """Judge the chosen rows, and note their stall in the monitor."""
    near, verdict = Neighbourhood(problem, centre, monitor), Verdict(centre)
    if not near.any(which):
        return verdict
    _try_zero(near, monitor, which, verdict)
    which = which & ~_has_reached_zero_far_out(near, monitor, which, verdict)
    retried = as_rows(monitor.futile_restarts, near.loss) > 0
    examined = Examination(near, which & ~verdict.moved, retried)
    if near.any(coarse := examined.hides_float32):
        narrow = problem._replace(eps=torch.finfo(torch.float32).eps)
        coarsely = Examination(Neighbourhood(narrow, centre, monitor), coarse, retried)
        _conclude(coarsely, monitor, verdict)
    _conclude(examined, monitor, verdict)
    return verdict


def _try_zero(near: Neighbourhood, monitor: Monitor, which: Tensor, verdict: Verdict) -> None:
    step = step_to_zero(near.x, near.extent[:, None], near.eps) * near.free
    vanished = has_vanished(near.loss.abs(), abs(monitor.first_loss), 0.0, near.extent, near.eps)
    if near.any(which := which & vanished & step.any(dim=1)):
        probe = near.probe(step, which)
        moves = which & probe.s.any(dim=1)
        # A tie is taken once, since the run may fill the zeros in again without end.
        tied = moves & (probe.change == 0) & (near.loss < monitor.stall_loss)
        verdict.move(tied | moves & (probe.change < 0), probe.end)
        if near.any(tied):
            no_prediction = torch.full_like(near.loss, torch.inf)
            is_futile = torch.zeros_like(tied)
            monitor.note_stall(tied, is_futile, near.loss, no_prediction, near.ranks)


def _has_reached_zero_far_out(
    near: Neighbourhood, monitor: Monitor, which: Tensor, verdict: Verdict
) -> Tensor:
    """End the rows whose loss counts as zero, and only comes nearer to zero if x is doubled.

    That is how separable classes end. Going on would gain nothing, and enlarge x without end.
    """
    has_drifted = as_rows(monitor.drifts, near.loss) > 0
    is_zero: Tensor = counts_as_zero(near.loss, monitor.first_loss, near.eps)
    which = which & has_drifted & is_zero
    if near.any(which):
        doubled = near.probe(near.x * near.free, which)
        is_nearer = (doubled.end.loss >= 0) & (2 * doubled.end.loss <= near.loss)
        which = which & doubled.valid & is_nearer
        verdict.end(which, Status.PRECISION_LIMIT)
    return which


def _conclude(examined: Examination, monitor: Monitor, verdict: Verdict) -> None:
    """Enter what the examination has settled, and try to restart the rest."""
    verdict.end(examined.is_minimum, Status.PRECISION_LIMIT)
    verdict.lacks_rank = verdict.lacks_rank | examined.lacks_rank
    verdict.end(examined.is_random, Status.SEARCH_FAILED)
    near, model, which = examined.near, examined.model, examined.open
    if model is None or not near.any(which):
        return
    noise, smooth = examined.noise, which & ~examined.is_rough
    point, found = near.descend(model.step(), smooth, noise.of_loss)
    verdict.move(found, point)
    verdict.code = verdict.code.masked_fill(examined.has_arrived, Status.PRECISION_LIMIT.value)
    which = which & ~examined.has_arrived
    verdict.move(which & noise.is_undercut(), near.lowest)
    verdict.restart = Restart.of(model, smooth)
    predicted = model.predicted.where(smooth, torch.inf).to(point.loss)
    which = which & (smooth | ~near.could_go_on)  # such a run has not failed
    futile = which & ~near.could_go_on & ~monitor.has_gained(point.loss, predicted, near.eps)
    # A loss with no digits for what is predicted cannot show that a restart has helped.
    hopeful, kinked = predicted < loss_noise(near.loss, near.eps), torch.zeros_like(which)
    gained = torch.zeros_like(which)
    # Terms that cancel make the gradient jump as a kink does, and can hide a whole direction.
    hidden = examined.lacks_rank & (noise.scaling.size > 100 * near.loss.abs())
    if near.any(futile):
        kink = examine_kink(near, noise.scaling.steps, futile)
        proven = kink.is_minimum & noise.is_harmless(kink.error) & ~noise.is_undercut()
        proven &= ~hidden
        verdict.end(proven, Status.PRECISION_LIMIT)
        beyond, _ = near.descend(kink.step, futile & ~proven, slope=kink.slope)
        lower = futile & (near.lowest.loss < near.loss - noise.of_loss)
        gained = lower & monitor.has_gained(beyond.loss, predicted, near.eps)
        verdict.move(lower, near.lowest)
        verdict.move(kink.is_near, kink.nearer)
        hopeful, kinked = hopeful | lower | kink.is_near, kink.exists
    # A probe that is lower by chance, as under a wrong gradient, is no gain by the next stall.
    monitor.note_stall(which, futile & ~gained, verdict.point.loss, predicted, near.ranks)
    spent = futile & ~monitor.allows_restart(hopeful)
    # Far down a slope towards zero, as on separable classes, the gradient loses its digits first.
    verdict.end(spent & (near.loss.abs() <= noise.negligible), Status.PRECISION_LIMIT)
    verdict.end(spent & monitor.has_plunged(near.eps), Status.UNBOUNDED)
    blurred = smooth & noise.explains(model.predicted, model.noise)  # by rounding, which also jumps
    verdict.end(spent & kinked & ~blurred & ~hidden, Status.NON_SMOOTH)
    verdict.end(spent, Status.SEARCH_FAILED)


_ROUNDS = 8  # of balancing
_DIRECTIONS = 12
_LONG = 2000  # iterations


def try_other_scaling(
    problem: ProbedLoss, centre: Points, monitor: Monitor, which: Tensor
) -> Verdict:
    """Move and restart the rows where a short trial clearly beats the run's last eighth."""
    near, verdict = Neighbourhood(problem, centre, monitor), Verdict(centre)
    # A network's gradient may span decades too, but its weights do not. It is tried only once the
    # trial is a small part of the run.
    which = which & _spans_decades(near.g) & (_spans_decades(near.x) | (monitor.iterations > _LONG))
    if not near.any(which):
        return verdict
    for found in islice(balance(near, first_steps(near), which), _ROUNDS):
        if not near.any(which & ~found.balanced):
            break
    model = NewtonModel(near, found.scaling, torch.zeros_like(near.g), _DIRECTIONS)
    while near.any(which & model.has_room):
        model.extend(which & model.has_room)
    point, _ = near.descend(model.step(), which)
    verdict.move(which & (near.loss - point.loss > 1.5 * (monitor.late_loss - near.loss)), point)
    verdict.restart = Restart.of(model, verdict.moved)
    return verdict


def _spans_decades(rows: Tensor) -> Tensor:
    """Whether the middle half of each row's entries differ as different units make them."""
    sizes = rows.abs().sort(dim=1).values
    zeros, last = (sizes == 0).sum(dim=1, keepdim=True), rows.shape[1] - 1
    quarter = (last - zeros).clamp(min=0) // 4
    places = torch.cat([zeros + quarter, last - quarter], dim=1).clamp(max=last)
    low, high = sizes.gather(1, places).unbind(dim=1)
    return high > 10 * low


def find_inert(objective: Objective, at: Point, evaluate: Evaluate) -> Tensor | None:
    """Find the weights whose gradient is zero at a point, and still is once all have been nudged.

    They are no variables of the problem, and the test of a minimum must not move them. A gradient
    that is zero only by chance or by symmetry does not stay so.

    Returns:
        A mask of shape (1, n), or None if no gradient is zero or no parameter is a matrix.
    """
    if all(parameter.ndim < 2 for parameter in objective.flat.parameters):
        return None
    is_zero = at.grad == 0
    if not objective.ranks.read(is_zero.any().int()):
        return None
    nudge = magnitudes(at.x, at.x_max, objective.eps) * asymmetric_direction(at.x)
    nudged = objective.within_bounds(at.x.add(nudge, alpha=objective.eps ** (1 / 3)))
    _, gradient = evaluate(nudged[None], is_zero.new_ones(1))
    return is_zero & (gradient == 0)


def examine_point(objective: Objective, point: Point, monitor: Monitor, budget: float) -> Judgement:
    """Judge an optimizer's point if the run has stalled there, and otherwise review its scaling.

    Raises:
        OutOfEvaluationsError: If the closure has been called `budget` times.
    """

    def evaluate(rows: Tensor, _which: Tensor) -> tuple[Tensor, Tensor]:
        if objective.closure.calls >= budget:
            raise OutOfEvaluationsError
        loss, gradient = objective.evaluate(rows[0], CallPurpose.PROBE)
        return loss.detach()[None], gradient[None]

    test = judge if monitor.stalled else try_other_scaling
    inert = find_inert(objective, point, evaluate)
    problem = ProbedLoss(evaluate, objective.eps, objective.box, objective.ranks, inert)
    centre = Points(point.x[None], point.x.new_full((1,), point.loss), point.grad[None])
    verdict = test(problem, centre, monitor, point.x.new_ones(1, dtype=torch.bool))
    findings = torch.cat([verdict.code, verdict.moved, verdict.restart.known])
    code, has_moved, has_restart = objective.ranks.read(findings)
    move = _move_to(verdict.point, objective, point) if has_moved else None
    start = _initial_matrix(verdict.restart, objective, point) if has_restart else None
    return Judgement(code, move, start)


def _move_to(rows: Points, objective: Objective, point: Point) -> Move | None:
    x, loss, gradient = (values[0] for values in rows)
    end, (s_max,) = objective.measure(x, loss, gradient, (x - point.x).abs().max())
    return Move(point, end, 1.0, s_max) if end.finite else None


def _initial_matrix(restart: Restart, objective: Objective, point: Point) -> InitialMatrix | None:
    dtype = point.x.dtype
    shape = restart.shape(dtype)[0]
    (scale,) = objective.ranks.scalars(restart.scaling.max())
    if not objective.finfo.tiny < scale * scale < objective.finfo.max:
        return None
    if restart.matrix is None:
        return InitialMatrix(shape.square(), scale * scale, adaptive=True)
    matrix = restart.definite_matrix(dtype)[0] * shape * shape[:, None]
    return InitialMatrix(matrix, scale * scale, adaptive=False)
