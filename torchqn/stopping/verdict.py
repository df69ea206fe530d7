"""Progress has stalled. Is the point a minimum, and if not, how does the run go on?

A point that fails its `examination` takes the Newton step that was found, and starts anew from
that curvature. Where this gains nothing, the point may still be a minimum at a kink.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchqn.device.rowwise import as_rows, largest
from torchqn.device.space import loss_noise
from torchqn.result import Status
from torchqn.stopping.examination import Examination
from torchqn.stopping.kinks import examine_kink
from torchqn.stopping.neighbourhood import Neighbourhood, Problem, Rows
from torchqn.stopping.newton import NewtonModel
from torchqn.stopping.progress import RUNNING, Monitor
from torchqn.stopping.zeros import has_vanished, step_to_zero


class Restart(NamedTuple):
    """H₀ = U M U for the rows that are `known`, with U = diag(units), and M = I without one."""

    known: Tensor
    units: Tensor
    matrix: Tensor | None

    @classmethod
    def of(cls, model: NewtonModel, known: Tensor) -> "Restart":
        steps, energy, _ = model.units
        units, matrix = steps / energy.sqrt()[:, None], model.inverse() if model.is_small else None
        known = known & (units.isfinite() & (units > 0)).all(dim=1)
        if matrix is not None:
            known = known & matrix.isfinite().all(dim=2).all(dim=1)
        return cls(known, units, matrix)

    def shape(self, dtype: torch.dtype) -> Tensor:
        """The units as shares of the largest, such that the dtype can square them."""
        shares = self.units / largest(self.units)[:, None]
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
        self.restart = Restart(self.moved, torch.ones_like(centre.x), None)

    def end(self, which: Tensor, status: Status) -> None:
        self.code = self.code.masked_fill(which & (self.code == RUNNING), status.value)
        self.moved = self.moved & ~which

    def move(self, which: Tensor, point: Rows) -> None:
        which = which & (self.code == RUNNING)
        self.point, self.moved = point.where(which, self.point), self.moved | which


def judge(problem: Problem, centre: Rows, monitor: Monitor, which: Tensor) -> Verdict:
    """Judge the chosen rows, and note their stall in the monitor."""
    near, verdict = Neighbourhood(problem, centre, monitor), Verdict(centre)
    _try_zero(near, monitor, which, verdict)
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
        verdict.move((probe.change <= 0) & probe.s.any(dim=1), probe.end)


def _conclude(examined: Examination, monitor: Monitor, verdict: Verdict) -> None:
    """Enter what the examination has settled, and try to rescue the rest."""
    verdict.end(examined.is_minimum, Status.PRECISION_LIMIT)
    verdict.end(examined.is_random, Status.SEARCH_FAILED)
    near, model, which = examined.near, examined.model, examined.open
    if model is None or not near.any(which):
        return
    noise, smooth = examined.noise, which & ~examined.is_rough
    point, found = near.descend(model.step(), smooth, noise.of_loss)
    verdict.move(found, point)
    verdict.move(which & noise.is_undercut(), near.lowest)
    verdict.restart = Restart.of(model, smooth)
    promise = model.promise.where(smooth, torch.inf).to(point.loss)
    monitor.note_stall(verdict.point.loss, promise, near.eps, which)
    futile = which & (monitor.futile_restarts > 0)
    # A loss with no digits for what is promised cannot show that a rescue has helped.
    hopeful, kinked = promise < loss_noise(near.loss, near.eps), torch.zeros_like(which)

    if near.any(futile):
        kink = examine_kink(near, noise.units.steps, futile)
        proven = kink.is_minimum & noise.is_harmless(kink.error) & ~noise.is_undercut()
        verdict.end(proven, Status.PRECISION_LIMIT)
        near.descend(kink.step, futile & ~proven, slope=kink.slope)
        lower = futile & (near.lowest.loss < near.loss - noise.of_loss)
        verdict.move(lower, near.lowest)
        verdict.move(kink.is_near, kink.nearer)
        hopeful, kinked = hopeful | lower | kink.is_near, kink.exists
    spent = futile & ~monitor.allows_rescue(hopeful)
    # Far down a slope towards zero, as on separable classes, the gradient loses its digits first.
    verdict.end(spent & (near.loss.abs() <= near.eps**1.5 * near.gain), Status.PRECISION_LIMIT)
    verdict.end(spent & monitor.has_plunged(near.eps), Status.UNBOUNDED)
    blurred = smooth & noise.explains(model.promise, model.noise)  # by rounding, which also jumps
    verdict.end(spent & kinked & ~blurred, Status.NON_SMOOTH)
    verdict.end(spent, Status.SEARCH_FAILED)
