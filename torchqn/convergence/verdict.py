"""Progress has stalled. Is the point a minimum, and if not, how does the run go on?

A point that fails its `examination` takes the Newton step that was found, and starts anew from
that curvature. Where this gains nothing, the point may still be a minimum at a kink.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchqn.convergence.examination import Examination
from torchqn.convergence.kinks import examine_kink
from torchqn.convergence.neighbourhood import Neighbourhood, Problem
from torchqn.convergence.newton import NewtonModel
from torchqn.convergence.progress import RUNNING, Monitor
from torchqn.convergence.zeros import counts_as_zero, has_vanished, step_to_zero
from torchqn.device.rowwise import as_rows, largest, pick
from torchqn.device.space import Rows, loss_noise
from torchqn.result import Status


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

    def __init__(self, centre: Rows) -> None:
        self.code = torch.full_like(centre.loss, RUNNING, dtype=torch.int64)
        self.point, self.moved = centre, self.code != RUNNING
        self.lacks_rank = self.moved
        self.restart = Restart(self.moved, torch.ones_like(centre.x), None)

    def end(self, which: Tensor, status: Status) -> None:
        self.code = self.code.masked_fill(which & (self.code == RUNNING), status.value)
        self.moved = self.moved & ~which

    def move(self, which: Tensor, point: Rows) -> None:
        which = which & (self.code == RUNNING)
        self.point, self.moved = pick(which, point, self.point), self.moved | which


def judge(problem: Problem, centre: Rows, monitor: Monitor, which: Tensor) -> Verdict:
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
