"""A variable that autograd does not see, as after `float` or `math.exp`, looks converged.

The gradient of a loss that is written for NumPy, by differences.

One-sided differences serve far from a minimum, and central ones for its last digits. There the
slope vanishes and the bend does not, so no step is short enough for a straight line. A second
pair of points takes the bend out, and the step need only suit a parabola.
"""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchqn.core.bounds import Box, inside
from torchqn.core.device import send, to_host
from torchqn.core.errors import CallPurpose, attempt
from torchqn.core.vectors import Points, asymmetric_direction, flatten, loss_noise
from torchqn.derivatives.differences import AdaptedSteps, DifferenceColumns, Differences
from torchqn.derivatives.function import Function
from torchqn.derivatives.user_function import UserFunction, refuse_masked

_STRAIGHT = 0.01  # a bend, as a share of the change, for which one pair of points is enough
_HIGHEST = 100  # times the loss, that a step should climb
_FAR_LEAPS = (-1e4, 1e12)  # times a safe step, at which a variable must show some effect
_CLEAR_BEND = 100  # roundings of the loss, from which a bend is a curvature
_STIFFENING = 30  # of the curvature, up to which a step that has suited is kept unexamined


class _OfLoss(Differences):
    """Its function maps a variable's index and new value to the loss."""

    def pairs(self, indices: Sequence[int], steps: Tensor, which: Tensor) -> DifferenceColumns:
        """Return plain central differences."""
        return self._without_rounding(super()._parabolas(indices, steps, which))

    def _without_rounding(self, columns: DifferenceColumns) -> DifferenceColumns:
        """Clear the slopes that are lost in rounding, so that a minimum has a gradient of zero."""
        rise = columns.slopes[:, :, 0].abs() * columns.step
        is_rounding = rise <= 4 * self.eps * (self.values.abs() + columns.change)
        return columns._replace(slopes=columns.slopes.masked_fill(is_rounding[:, :, None], 0.0))

    def _parabolas(self, indices: Sequence[int], steps: Tensor, which: Tensor) -> DifferenceColumns:
        slopes, step, change, bend = super()._parabolas(indices, steps, which)
        # What a parabola leaves of the change is taken to shrink as its own share did.
        misfit = (bend * bend / change).where(change > 0, bend)
        if bool((is_bent := which & (bend > _STRAIGHT * change)).any()):
            wide = super()._parabolas(indices, 2 * steps, is_bent)
            error = (wide.slopes - slopes)[:, :, 0] / 3  # Richardson's
            measured = error.abs() * step + (wide.bend / 4 - bend).abs()
            is_bent &= measured.isfinite()
            slopes = slopes - error.where(is_bent, 0.0)[:, :, None]
            misfit = measured.where(is_bent, misfit)
        size, rise = self.values.abs(), slopes[:, :, 0].abs() * step
        # Even on a true parabola, the rounding of far higher values would bury the slope.
        excess = (change / (_HIGHEST * (size + rise))).nan_to_num(0.0)
        misfit = misfit + change * (self.eps**0.5 * excess).sqrt().clamp(max=0.1)
        return self._without_rounding(DifferenceColumns(slopes, step, change, misfit))

    def _moved(self, indices: Sequence[int], ends: Tensor, moving: Tensor) -> Tensor:
        there = ends[0].tolist()
        values = np.full(len(indices), np.nan)
        loss: Callable[[int, float], float] = self.function  # type: ignore[assignment]
        for place in moving[0].numpy().nonzero()[0].tolist():
            values[place] = loss(indices[place], there[indices[place]])
        return torch.from_numpy(values)[None, :, None]


class GradientByDifferences:
    """In float64 on the host, whatever x is. Each variable keeps the step that suited it last."""

    def __init__(self, user: UserFunction, function: Function) -> None:
        self._user = user
        self._function = function
        self._box = function.box and Box(*map(to_host, function.box))
        self.first_curvatures: Tensor | None = None  # along each variable; NaN where none shows
        self._steps: Tensor | None = None  # of central differences
        self._suited: AdaptedSteps | None = None  # from which one-sided ones take theirs
        self._curvatures = torch.empty(0)  # where each step was last examined
        self._was_accurate = torch.empty(0)  # whether it then gave half of the digits or more
        self._is_unused = torch.empty(0)  # the variables on which the loss has not depended

    @np.errstate(all="ignore")
    def one_sided(self, x: Tensor, loss: Tensor) -> Tensor:
        """Return the flat gradient with half of the digits, from one call a variable."""
        if self._suited is None or self._suited.is_rough(torch.finfo(loss.dtype).eps):
            return self.central(x, loss)
        around = self._around(x, loss)
        used = self._used(x, around)
        slopes = torch.zeros_like(around.x)
        slopes[:, used] = around.one_sided(used, self._suited)[:, :, 0]
        return _like(x, slopes) if bool(slopes.isfinite().all()) else self.central(x, loss)

    @np.errstate(all="ignore")
    def central(self, x: Tensor, loss: Tensor, keeps_steps: bool = False) -> Tensor:
        """Return it with nearly every digit, from two to four calls a variable.

        If it `keeps_steps`, a step is examined only where the curvature has grown since it last
        was. That mostly takes two calls, and leaves two thirds of the digits.
        """
        around = self._around(x, loss)
        steps = around.first_steps(self._steps)
        if self._steps is None:
            return _like(x, self._first_slopes(x, around, steps))
        self._used(x, around)
        pairs = around.pairs(range(steps.shape[1]), steps, ~self._is_unused)
        rounding = around.rounding(pairs.slopes[:, :, 0].nan_to_num(0.0, 0.0, 0.0))
        is_short = pairs.bend <= _STIFFENING * (self._curvatures * pairs.step**2 + rounding)
        is_long = pairs.change * around.eps ** (1 / 6) > rounding
        has_suited = self._was_accurate & is_short & is_long & keeps_steps
        return _like(x, self._adapt(around, pairs, ~has_suited & ~self._is_unused, far=False))

    def _first_slopes(self, x: Tensor, around: _OfLoss, steps: Tensor) -> Tensor:
        """Nothing is known of the units yet, so a variable without effect is moved far."""
        pairs = around.pairs(range(steps.shape[1]), steps, steps > 0)
        is_silent = pairs.change == 0
        is_clear = pairs.bend > _CLEAR_BEND * around.eps * (around.values.abs() + pairs.change)
        self.first_curvatures = (pairs.bend / pairs.step**2).where(is_clear, torch.nan)[0]
        self._steps = torch.zeros_like(steps)
        self._curvatures = torch.zeros_like(steps)
        self._suited = AdaptedSteps(around.x, self._steps, self._steps)
        self._was_accurate = torch.zeros_like(is_silent)
        self._is_unused = is_silent
        self._used(x, around)
        # One that is felt nearby only happens to be level here, and will soon show a slope.
        is_level = is_silent & ~self._is_unused & (around.x.abs() > around.near)
        is_level &= (pairs.slopes.abs() > 0).any()  # or the run would end before it does
        self._used(x, around, _FAR_LEAPS)
        return self._adapt(around, pairs, ~self._is_unused & ~is_level, far=True)

    def _adapt(self, around: _OfLoss, pairs: DifferenceColumns, which: Tensor, far: bool) -> Tensor:
        """Return the slopes of these pairs, with those of the chosen variables at better steps."""
        assert self._steps is not None
        assert self._suited is not None
        slopes = pairs.slopes[:, :, 0].masked_fill(self._is_unused, 0.0)
        # Where the two sides mirror each other to the last digit, no other step would show a slope.
        is_even = (slopes == 0) & (pairs.change > around.values.abs())
        which = which & ~is_even
        if not bool(which.any()):
            return slopes
        known = slopes.abs().masked_fill(which, 0.0)
        found = around.estimate(range(slopes.shape[1]), which, known, self._steps, far)
        is_found = which & (found.step > 0)
        self._steps = found.step.where(is_found, self._steps)
        is_accurate = is_found & (found.error <= around.eps**0.5)
        self._was_accurate = is_accurate.where(which, self._was_accurate)
        is_alike = is_found & (found.step < 2 * pairs.step) & (2 * found.step > pairs.step)
        curvatures = (pairs.bend / pairs.step**2).where(is_alike, 0.0)
        self._curvatures = curvatures.where(which, self._curvatures)
        # A step that had to be lengthened for lack of any slope is too long for one side.
        is_sloping = found.slopes[:, :, 0].abs() * pairs.step > pairs.bend / _STRAIGHT
        is_telling = is_found & (is_sloping | (2 * found.step < pairs.step))
        new = AdaptedSteps(around.x, found.step, found.error)
        fields = zip(new, self._suited, strict=True)
        self._suited = AdaptedSteps(*(now.where(is_telling, before) for now, before in fields))
        return found.slopes[:, :, 0].where(which, slopes)

    def _used(self, x: Tensor, around: _OfLoss, leaps: Sequence[float] = (1.0,)) -> list[int]:
        """Return the variables that may have a slope. One call shows that the rest still do not."""
        pattern = (asymmetric_direction(around.x) / 4 + 0.75) * around.near * self._is_unused
        for leap in leaps if bool(self._is_unused.any()) else ():
            ahead, behind = (inside(self._box, around.x + s * pattern) for s in (leap, -leap))
            point = ahead.where((ahead - around.x).abs() >= (behind - around.x).abs(), behind)
            if self._loss(x, CallPurpose.PROBE, point[0].numpy()) != float(around.values):
                self._is_unused = torch.zeros_like(self._is_unused)
                break
        used: list[int] = (~self._is_unused[0]).nonzero()[:, 0].tolist()
        return used

    def _around(self, x: Tensor, loss: Tensor) -> _OfLoss:
        at = to_host(flatten(x))[None].clone()
        visit = CallPurpose.PROBE if self._suited is None else CallPurpose.TRIAL

        @cache  # so that adapting a step does not repeat its first pair of calls
        def moved(index: int, value: float) -> float:
            point = at[0].numpy().copy()
            point[index] = value
            return self._loss(x, visit, point)

        setting = torch.finfo(loss.dtype).eps, self._box, 0.0, self._function.spacing
        return _OfLoss(moved, at, to_host(loss).view(1, 1), *setting)  # type: ignore[arg-type]

    def _loss(self, like: Tensor, visit: CallPurpose, point: np.ndarray) -> float:
        self._user.extra_calls += 1
        x = (point.view(complex) if like.is_complex() else point).reshape(like.shape or 1)
        output = attempt(lambda: self._user.fun(x), visit, self._function.trial_errors)
        if isinstance(output, float):
            return output
        refuse_masked(output)
        return np.nan if output is None else float(np.asarray(output).item())


def _like(x: Tensor, slopes: Tensor) -> Tensor:
    return send(slopes.flatten(), flatten(x).dtype, x.device)


def falls_unseen(losses: Function, at: Points, which: Tensor) -> Tensor:
    """The chosen rows whose loss falls along the variables that have no slope, and never moved."""
    pattern, eps = asymmetric_direction(at.x), losses.eps
    step = eps ** (1 / 3) * at.x.abs().where(at.x != 0, 1.0) * (pattern + pattern.sign()) / 2
    silent = (at.grad == 0) & ((at.x - losses.x0).abs() <= step.abs())
    falls: Tensor = which & silent.any(dim=1)
    if not bool(falls.any()):
        return falls
    centre = at.loss[:, None]
    if losses.replays:  # whose rounding the probes do not share
        centre = losses.values(at.x, losses.rows, falls, CallPurpose.PROBE)
    around = losses.differences(at.x, losses.rows, centre, CallPurpose.PROBE)
    _, ahead, _, behind = around.both_ways(step * silent, falls)
    margin = loss_noise(at.loss, eps) + torch.finfo(at.loss.dtype).tiny ** 0.5
    falls &= ahead.fmin(behind)[:, 0] < -margin
    return falls


def has_other_slope(loss: Function, at: Points) -> bool:
    """Than the gradient says, whose zero may be any point if it is wrong or lacks a term."""
    around = loss.differences(at.x, loss.rows, at.loss[:, None], CallPurpose.PROBE)
    v = around.sizes * asymmetric_direction(at.x)
    return bool(around.contradict(lambda v: (at.grad * v).sum(dim=1, keepdim=True), v))
