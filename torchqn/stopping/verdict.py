"""Progress has stalled. Is the point a minimum, and if not, how does the run go on?

It is one if a Newton step promises no more than the rounding of the gradient would, and too
little to show in the loss. Neither depends on the units of the variables or on a constant added
to the loss. Otherwise the run takes that step, and starts anew from the curvature it came from.
"""

from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from torchqn.device.space import loss_noise
from torchqn.result import Status
from torchqn.stopping.kinks import examine_kink
from torchqn.stopping.neighbourhood import Neighbourhood, Probe, Problem, Rows, pick
from torchqn.stopping.newton import NewtonModel
from torchqn.stopping.progress import RUNNING, Monitor
from torchqn.stopping.rowwise import Each, largest
from torchqn.stopping.units import Units, balance, first_steps
from torchqn.stopping.zeros import has_vanished, step_to_zero

_ROUNDS = 10  # of balancing
_WIDENINGS = 3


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
        return cls(
            known if matrix is None else known & matrix.isfinite().all(2).all(1), units, matrix
        )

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


class Verdict(NamedTuple):
    code: Tensor  # of a `Status`, or `RUNNING`
    point: Rows  # where to go on from, in the rows that have `moved`
    moved: Tensor
    restart: Restart


def judge(problem: Problem, centre: Rows, monitor: Monitor, which: Tensor) -> Verdict:
    """Judge the chosen rows, and note their stall in the monitor."""
    return _Examination(problem, centre, monitor, which).verdict()


def neighbourhood(problem: Problem, centre: Rows, monitor: Monitor) -> Neighbourhood:
    return Neighbourhood(problem, centre, as_rows(monitor.gain, centre.loss))


def as_rows(value: Each, like: Tensor) -> Tensor:
    return torch.as_tensor(value, dtype=like.dtype, device=like.device).expand_as(like)


class _Examination:
    """`_open` are the rows without a verdict so far."""

    def __init__(self, problem: Problem, centre: Rows, monitor: Monitor, which: Tensor) -> None:
        self._near = near = neighbourhood(problem, centre, monitor)
        self._monitor, self._eps = monitor, problem.eps
        self._open = which.clone()
        self._code = torch.full_like(which, RUNNING, dtype=torch.int64)
        self._point, self._moved = centre, torch.zeros_like(which)
        self._extent = as_rows(monitor.extent, near.loss)
        self._futile = as_rows(monitor.futile_restarts, near.loss) > 0
        zeros = torch.zeros_like(near.loss)
        self._units = Units(first_steps(near, self._extent), zeros, zeros)
        self._repeated = torch.zeros_like(which)
        self._probes: list[Probe] = []
        self._rough = torch.zeros_like(which)  # the gradient jumps, however wide the probes
        self._gradient_error, self._loss_error = torch.zeros_like(near.g), zeros
        # Less than this could be a real gain only along a direction too flat for the dtype.
        self._least_pull = self._eps**1.7 * near.level

    def verdict(self) -> Verdict:
        near = self._near
        self._try_zero()
        self._balance(self._open, _ROUNDS)
        self._measure_noise()
        restart = Restart(torch.zeros_like(self._open), self._units.steps, None)
        if near.any(self._open):
            model = self._ask_newton()
            known = self._open & ~self._rough
            if near.any(self._open):
                self._rescue(model)
                restart = Restart.of(model, known)
        return Verdict(self._code, self._point, self._moved, restart)

    def _close(self, which: Tensor, status: Status | None) -> None:
        self._code.masked_fill_(which & self._open, RUNNING if status is None else status.value)
        self._open &= ~which

    def _move(self, which: Tensor, point: Rows) -> None:
        self._point, self._moved = point.where(which, self._point), self._moved | which

    def _try_zero(self) -> None:
        near, eps = self._near, self._eps
        step = step_to_zero(near.x, self._extent[:, None], eps) * near.free
        first = as_rows(self._monitor.first_loss, near.loss).abs()
        which = self._open & has_vanished(near.loss.abs(), first, 0.0, self._extent, eps)
        which &= step.any(dim=1)
        if near.any(which):
            probe = near.probe(step, which)
            lower = probe.valid & (probe.change <= 0) & probe.s.any(dim=1)
            self._move(lower, probe.end)
            self._close(lower, None)

    def _check_repeatable(self) -> None:
        """Where the probes' losses do not follow their slopes, see if a second call agrees."""
        near = self._near
        size = near.loss.abs() + (near.x * near.g).abs().sum(dim=1)
        noise = loss_noise(size, self._eps) + self._rounding()
        errors = torch.stack([near.loss_error(probe) for probe in self._probes]).amax(dim=0)
        which = self._open & (errors > noise) & ~self._repeated
        if near.any(which):
            self._repeated |= which
            again = near.probe(torch.zeros_like(near.x), which)
            self._close(
                which & ~(again.valid & (again.change.abs() <= noise)), Status.SEARCH_FAILED
            )

    def _balance(self, which: Tensor, rounds: int, energy: Tensor | None = None) -> None:
        """Find the units. Most minima show in the first round, and need no more."""
        near, which = self._near, which.clone()
        if not near.any(which):
            return
        for found in islice(balance(near, self._units.steps, which, energy), rounds):
            units = found.units
            if energy is not None:
                units = units._replace(size=self._units.size)
            pairs = zip(units, self._units, strict=True)
            self._units = Units(*(pick(which, new, old) for new, old in pairs))
            self._probes = found.probes
            self._check_repeatable()
            # A loss that has fallen to zero, up to rounding, does not stall there by chance.
            exact = near.loss.abs() <= self._rounding().minimum(self._eps * near.gain)
            level = (found.pull <= self._least_pull) | (found.balanced & exact)
            self._close(which & level & ~self._sees_lower(), Status.PRECISION_LIMIT)
            which &= self._open & ~found.balanced
            if not near.any(which):
                break

    def _measure_noise(self) -> None:
        """Sample the gradient's and the loss's errors, and widen the probes until they are small.

        A gradient that is no larger than rounding x would make it needs no such excuse.
        """
        near, eps = self._near, self._eps
        which = self._open & (self._is_sloping().any(dim=1) | self._futile)
        for widenings in range(_WIDENINGS + 1):
            if not near.any(which):
                return
            steps, energy, _ = self._units
            step = steps * near.random()
            step = step * (near.is_inside(step) & near.is_inside(-step))
            # Unevenly, or the two ends would round alike.
            ahead, behind = near.probe(step, which), near.probe(-0.6 * step, which)
            error = 0.6 * ahead.y + behind.y
            self._gradient_error = pick(which, error, self._gradient_error)
            seen = near.loss_error(ahead).maximum(near.loss_error(behind))
            seen = seen.minimum(eps ** (1 / 3) * near.loss.abs() + energy)
            self._loss_error = self._loss_error.maximum(seen)
            jumps = (
                (steps * error).abs() > 0.1 * largest(steps * ahead.y)[:, None]
            ) & self._is_sloping()
            self._rough = which & jumps.any(dim=1) | (self._rough & ~which)
            which = which & self._rough & (steps.amin(dim=1) < 0.01 * self._extent)
            if widenings < _WIDENINGS:
                self._units = self._units._replace(steps=pick(which, steps / eps ** (1 / 6), steps))
                self._balance(which, 1, energy / eps ** (1 / 3))
                which &= self._open

    def _is_sloping(self) -> Tensor:
        steps, energy, _ = self._units
        sloping: Tensor = (steps * self._near.g).abs() > 8 * self._eps ** (1 / 3) * energy[:, None]
        return sloping

    def _ask_newton(self) -> NewtonModel:
        near, eps = self._near, self._eps
        model = NewtonModel(near, self._units, self._gradient_error)
        smooth = self._open & ~self._rough
        for probe in self._probes:
            model.reuse(probe._replace(valid=probe.valid & smooth))
        while model.count < model.capacity:
            # A rescue is worth the whole Hessian, where there is room for it.
            unknown = (model.pull > self._least_pull) | (~self._is_noise(model) & model.is_small)
            unknown &= smooth & ~model.is_whole
            if not near.any(unknown):
                break
            model.extend(unknown)
        # The directions may run out first. Then a rescue must have failed as well.
        complete = (model.pull <= self._least_pull) | model.is_whole | self._futile
        sharp = self._is_sharp(model.promise + model.noise / 4)
        passed = smooth & self._is_noise(model) & complete & sharp & ~self._sees_lower()
        self._close(passed, Status.PRECISION_LIMIT)
        return model

    def _is_sharp(self, blur: Tensor) -> Tensor:
        """In a dtype that is too coarse for the problem, even the noise hides a real gain."""
        near, eps = self._near, self._eps
        small = blur <= max(eps**0.5, 1e-4) * near.loss.abs() + eps**1.5 * near.gain
        # A loss that has reached zero, or has never moved, has no size to compare with.
        sharp: Tensor = (
            small | (near.loss.abs() <= eps * near.gain) | (near.gain <= self._loss_noise())
        )
        return sharp

    def _is_noise(self, model: NewtonModel) -> Tensor:
        promise = model.promise
        foreseen = promise <= self._rounding() + self._eps**1.5 * self._near.level
        return foreseen | ((promise <= 30 * model.noise) & (promise <= self._loss_noise()))

    def _rounding(self) -> Tensor:
        """How much the last digits of x can raise the loss at a minimum."""
        near, (steps, energy, size) = self._near, self._units
        sizes = ((near.x / steps).square() * energy[:, None]).minimum(size[:, None])
        return 16 * self._eps**2 * (sizes * near.free).sum(dim=1)

    def _loss_noise(self) -> Tensor:
        loss, rounding = self._near.loss.abs(), self._rounding()
        return (
            8 * (self._eps * loss).maximum(self._loss_error) + (rounding * loss).sqrt() + rounding
        )

    def _sees_lower(self) -> Tensor:
        near = self._near
        margin = self._loss_noise().maximum(loss_noise(near.loss, self._eps))
        return near.lowest.loss < near.loss - margin

    def _rescue(self, model: NewtonModel) -> None:
        near, monitor, smooth = self._near, self._monitor, self._open & ~self._rough
        point, found = near.descend(model.step(), smooth, self._loss_noise())
        self._move(found, point)
        self._move(self._open & self._sees_lower(), near.lowest)
        promise = model.promise.where(smooth, torch.inf).to(point.loss)
        monitor.note_stall(self._point.loss, promise, self._eps, self._open)
        # A loss with no digits for what is promised cannot show that a rescue has helped.
        blind = promise < loss_noise(near.loss, self._eps)
        doubtful = self._open & (monitor.futile_restarts > 0)
        if not near.any(doubtful):
            return
        hull = examine_kink(near, self._units.steps, doubtful)
        proven = hull.holds_zero & self._is_sharp(hull.error) & ~self._sees_lower()
        self._close(proven, Status.PRECISION_LIMIT)
        near.descend(hull.step, doubtful & self._open, slope=hull.slope)
        lower = doubtful & self._open & (near.lowest.loss < near.loss - self._loss_noise())
        self._move(lower, near.lowest)
        spent = doubtful & ~monitor.allows_rescue(lower | blind)
        self._close(spent & (hull.jumps | self._rough), Status.NON_SMOOTH)
        self._close(spent, Status.SEARCH_FAILED)
        plunged = ~(self._code == Status.PRECISION_LIMIT.value) & monitor.has_plunged(self._eps)
        self._code.masked_fill_(plunged & (self._code != RUNNING), Status.UNBOUNDED.value)
        self._moved &= self._code == RUNNING
