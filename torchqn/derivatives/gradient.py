"""The gradient of a loss by finite differences, and the checks of a gradient against them.

`GradientByDifferences` serves a loss that is written for NumPy. One-sided differences do far from a
minimum, and central ones give its last digits. There the slope vanishes and the curvature does not,
so no step is short enough for the loss to look linear. A second pair of points takes the curvature
out (Richardson's extrapolation), and the step need then only suit a parabola.

`gradient_is_wrong` and `falls_along_unseen_variables` guard a result. A variable that autograd does
not see, as after `float` or `math.exp`, would otherwise look converged.
"""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchqn.core.bounds import Box, project_onto
from torchqn.core.device import send, to_host
from torchqn.core.errors import CallPurpose, call_in_domain
from torchqn.core.vectors import Points, asymmetric_direction, flatten, loss_noise
from torchqn.derivatives.differences import (
    NOISE_ROUNDINGS,
    DifferenceColumns,
    Differences,
    StepMemory,
    textbook_steps,
)
from torchqn.derivatives.function import Function
from torchqn.derivatives.outputs import refuse_masked
from torchqn.derivatives.user_function import UserFunction

# If the second difference is at most this share of the change, one pair of points is enough.
_NEARLY_LINEAR = 0.01
# A step should climb at most so many times the loss, or the rounding up there buries the slope.
_HIGHEST_CLIMB = 100
# The most that a higher climb adds to a step's relative misfit, so that its slope is still used.
_MOST_CLIMB_PENALTY = 0.1
# A variable that starts at zero may have a huge unit. So it is taken as unused only if none of
# these multiples of a safe step shows an effect.
_FIRST_MULTIPLES = (1.0, -1e4, 1e12)
# From so many roundings of the loss, a second difference is a curvature and not noise.
_CURVATURE_ROUNDINGS = 100
# A step that has suited is kept unexamined until the curvature has grown by this factor.
_MOST_CURVATURE_GROWTH = 30


class GradientByDifferences:
    """The gradients of one NumPy loss. Each variable keeps the step that suited it last.

    The work is in float64 on the host, whatever x is. Masks and steps have shape (1, n).

    Attributes:
        first_curvatures: The second derivative along each variable at the first point, or NaN where
            none shows. It is None before the first gradient.
    """

    def __init__(self, user: UserFunction, function: Function) -> None:
        """`user` is called directly, and `function` gives the bounds and the other settings."""
        self.first_curvatures: Tensor | None = None
        self._user = user
        self._function = function
        self._box = function.box and Box(*map(to_host, function.box))
        self._memory = StepMemory(to_host(function.x0))
        self._curvatures = torch.empty(0)  # at the point where each step was last examined
        self._was_accurate = torch.empty(0)  # whether it then gave half of the digits or more
        self._is_unused = torch.empty(0)  # the variables on which the loss has not depended

    @np.errstate(all="ignore")
    def one_sided(self, x: Tensor, loss: Tensor) -> Tensor:
        """Return the flat gradient with half of the digits, from one call a variable.

        Where one-sided differences will not do, it falls back on central ones.
        """
        is_first = self.first_curvatures is None
        if is_first or not self._memory.allows_one_sided(torch.finfo(loss.dtype).eps):
            return self.central(x, loss)
        around = self._differences_at(x, loss)
        self._recheck_unused(x, around)
        used = (~self._is_unused[0]).nonzero()[:, 0].tolist()
        columns = around.one_sided(used, self._memory)
        if columns is None:
            return self.central(x, loss)
        slopes = torch.zeros_like(around.x)
        slopes[:, used] = columns[:, :, 0]
        return send(slopes.flatten(), flatten(x).dtype, x.device)

    @np.errstate(all="ignore")
    def central(self, x: Tensor, loss: Tensor, keeps_steps: bool = False) -> Tensor:
        """Return the flat gradient with nearly every digit, from two to four calls a variable.

        With `keeps_steps`, a step is examined only where the curvature has grown since it last
        was. That mostly takes two calls, and leaves two thirds of the digits.
        """
        around = self._differences_at(x, loss)
        steps = around.first_steps(self._memory.central)
        if self.first_curvatures is None:
            slopes = self._first_gradient(x, around, steps)
        else:
            self._recheck_unused(x, around)
            plain = around.plain_central(steps, ~self._is_unused)
            is_kept = self._steps_still_suit(around, plain) & keeps_steps
            slopes = self._refine(around, plain, ~is_kept & ~self._is_unused, far=False)
        return send(slopes.flatten(), flatten(x).dtype, x.device)

    def _first_gradient(self, x: Tensor, around: "_LossDifferences", steps: Tensor) -> Tensor:
        """Return the first slopes. The units are unknown, so a variable without effect goes far."""
        plain = around.plain_central(steps, steps > 0)
        has_no_effect = plain.change == 0
        noise = _CURVATURE_ROUNDINGS * around.eps * (around.values.abs() + plain.change)
        curvatures = plain.nonlinearity / plain.step**2
        self.first_curvatures = curvatures.where(plain.nonlinearity > noise, torch.nan)[0]
        self._curvatures = torch.zeros_like(steps)
        self._was_accurate = torch.zeros_like(has_no_effect)
        self._is_unused = has_no_effect
        self._recheck_unused(x, around, _FIRST_MULTIPLES)
        return self._refine(around, plain, ~self._is_unused, far=True)

    def _steps_still_suit(self, around: "_LossDifferences", plain: DifferenceColumns) -> Tensor:
        """Return a mask of the steps that were accurate, and are not now too long or too short."""
        rounding = around.rounding(plain.slopes[:, :, 0].nan_to_num(0.0, 0.0, 0.0))
        expected = self._curvatures * plain.step**2 + rounding
        is_short_enough = plain.nonlinearity <= _MOST_CURVATURE_GROWTH * expected
        is_long_enough = plain.change * around.eps ** (1 / 6) > rounding
        suit: Tensor = self._was_accurate & is_short_enough & is_long_enough
        return suit

    def _refine(
        self, around: "_LossDifferences", plain: DifferenceColumns, examined: Tensor, far: bool
    ) -> Tensor:
        """Return the plain slopes, with those of the examined variables taken at searched steps."""
        slopes = plain.slopes[:, :, 0].masked_fill(self._is_unused, 0.0)
        # Where the two sides mirror each other to the last digit, no other step would show a slope.
        is_symmetric = (slopes == 0) & (plain.change > around.values.abs())
        examined = examined & ~is_symmetric
        if not bool(examined.any()):
            return slopes
        known_norms = slopes.abs().masked_fill(examined, 0.0)
        indices = range(slopes.shape[1])
        memory = self._memory
        best = around.estimate(indices, examined, known_norms, memory.central, far)

        # Remember each step that has suited, and what is needed to judge it at the next point.
        has_suited = examined & (best.step > 0)
        memory.central = best.step.where(has_suited, memory.central)
        is_accurate = has_suited & (best.error <= around.eps**0.5)
        self._was_accurate = is_accurate.where(examined, self._was_accurate)
        is_similar = has_suited & (best.step < 2 * plain.step) & (2 * best.step > plain.step)
        curvatures = (plain.nonlinearity / plain.step**2).where(is_similar, 0.0)
        self._curvatures = curvatures.where(examined, self._curvatures)

        # A step that had to be lengthened for lack of any slope is too long for one side.
        is_sloping = best.slopes[:, :, 0].abs() * plain.step > plain.nonlinearity / _NEARLY_LINEAR
        suits_one_side = has_suited & (is_sloping | (2 * best.step < plain.step))
        memory.adapt_one_sided(around.x, best, suits_one_side)
        return best.slopes[:, :, 0].where(examined, slopes)

    def _recheck_unused(
        self, x: Tensor, around: "_LossDifferences", multiples: Sequence[float] = (1.0,)
    ) -> None:
        """Move all unused variables at once, by each multiple of a safe step, in one call each.

        If the loss changes, none of them counts as unused any longer.
        """
        shares = asymmetric_direction(around.x) / 4 + 0.75  # all different, and from ½ to 1
        step = shares * around.safe_steps * self._is_unused
        if not bool(self._is_unused.any()):
            return
        for multiple in multiples:
            ahead = project_onto(self._box, around.x + multiple * step)
            behind = project_onto(self._box, around.x + -multiple * step)
            point = ahead.where((ahead - around.x).abs() >= (behind - around.x).abs(), behind)
            if self._loss_at(point[0].numpy(), x, CallPurpose.PROBE) != float(around.values):
                self._is_unused = torch.zeros_like(self._is_unused)
                return

    def _differences_at(self, x: Tensor, loss: Tensor) -> "_LossDifferences":
        centre = to_host(flatten(x))[None].clone()
        purpose = CallPurpose.PROBE if self.first_curvatures is None else CallPurpose.TRIAL

        @cache  # so that the search for a step does not repeat its first pair of calls
        def loss_with(index: int, value: float) -> float:
            point = centre[0].numpy().copy()
            point[index] = value
            return self._loss_at(point, x, purpose)

        return _LossDifferences(
            loss_with,  # type: ignore[arg-type]
            centre,
            to_host(loss).view(1, 1),
            torch.finfo(loss.dtype).eps,
            self._box,
            spacing=self._function.spacing,
        )

    def _loss_at(self, point: np.ndarray, like: Tensor, purpose: CallPurpose) -> float:
        """Return the loss at a flat, real point for an x `like` this; NaN outside the domain."""
        self._user.extra_calls += 1
        x = (point.view(complex) if like.is_complex() else point).reshape(like.shape or 1)
        output = call_in_domain(lambda: self._user.fun(x), purpose, self._function.trial_errors)
        if isinstance(output, float):
            return output
        refuse_masked(output)
        return np.nan if output is None else float(np.asarray(output).item())


class _LossDifferences(Differences):
    """The differences of one loss on the host, whose steps need only suit a parabola.

    Unlike in the base class, `function` maps a variable's index and its new value to the loss.
    """

    def plain_central(self, steps: Tensor, wanted: Tensor) -> DifferenceColumns:
        """Return central differences of every variable, from one pair of points each."""
        return self._without_noise(super()._central(range(steps.shape[1]), steps, wanted))

    def _central(self, indices: Sequence[int], steps: Tensor, wanted: Tensor) -> DifferenceColumns:
        """Return central differences whose `nonlinearity` is only what a parabola does not fit."""
        slopes, step, change, nonlinearity = super()._central(indices, steps, wanted)
        # The parabola is taken to miss the same share of the nonlinearity as that is of the change.
        misfit = (nonlinearity * nonlinearity / change).where(change > 0, nonlinearity)
        is_curved = wanted & (nonlinearity > _NEARLY_LINEAR * change)
        if bool(is_curved.any()):
            # At twice the step, the slope's error and the second difference are both 4 times as
            # large. So the two slopes differ by 3 times the error of the first (Richardson).
            wide = super()._central(indices, 2 * steps, is_curved)
            error = (wide.slopes - slopes)[:, :, 0] / 3
            measured_misfit = error.abs() * step + (wide.nonlinearity / 4 - nonlinearity).abs()
            is_curved &= measured_misfit.isfinite()
            slopes = slopes - error.where(is_curved, 0.0)[:, :, None]
            misfit = measured_misfit.where(is_curved, misfit)
        # Even on a true parabola, the rounding of far higher values would bury the slope.
        linear_change = slopes[:, :, 0].abs() * step
        climb = (change / (_HIGHEST_CLIMB * (self.values.abs() + linear_change))).nan_to_num(0.0)
        misfit = misfit + change * (self.eps**0.5 * climb).sqrt().clamp(max=_MOST_CLIMB_PENALTY)
        return self._without_noise(DifferenceColumns(slopes, step, change, misfit))

    def _without_noise(self, columns: DifferenceColumns) -> DifferenceColumns:
        """Clear the slopes that are lost in rounding, so that a minimum has a gradient of zero."""
        linear_change = columns.slopes[:, :, 0].abs() * columns.step
        noise = NOISE_ROUNDINGS * self.eps * (self.values.abs() + columns.change)
        is_noise = linear_change <= noise
        return columns._replace(slopes=columns.slopes.masked_fill(is_noise[:, :, None], 0.0))

    def _values_at_ends(self, indices: Sequence[int], ends: Tensor, is_moving: Tensor) -> Tensor:
        loss_with: Callable[[int, float], float] = self.function  # type: ignore[assignment]
        new_values = ends[0].tolist()
        losses = np.full(len(indices), np.nan)
        for place in is_moving[0].numpy().nonzero()[0].tolist():
            losses[place] = loss_with(indices[place], new_values[indices[place]])
        return torch.from_numpy(losses)[None, :, None]


def gradient_is_wrong(loss: Function, at: Points) -> bool:
    """Return whether differences of one loss contradict its gradient at this point.

    A gradient that is wrong, or lacks a term, may vanish anywhere, so its zero is no minimum.
    """
    around = loss.differences(at.x, loss.rows, at.loss[:, None], CallPurpose.PROBE)
    return bool(around.disagrees_with(lambda v: (at.grad * v).sum(dim=1, keepdim=True)))


def falls_along_unseen_variables(losses: Function, at: Points, which: Tensor) -> Tensor:
    """Return the rows of a mask whose loss falls along variables that the gradient does not see.

    Those are the variables whose gradient is exactly zero, and which have never left the start.
    """
    pattern = asymmetric_direction(at.x)
    step = textbook_steps(at.x, losses.eps) * (pattern + pattern.sign()) / 2
    is_unseen = (at.grad == 0) & ((at.x - losses.x0).abs() <= step.abs())
    suspects: Tensor = which & is_unseen.any(dim=1)
    if not bool(suspects.any()):
        return suspects
    centre = at.loss[:, None]
    if losses.replays:  # the compiled loss rounds in another way than the probes will
        centre = losses.values(at.x, losses.rows, suspects, CallPurpose.PROBE)
    around = losses.differences(at.x, losses.rows, centre, CallPurpose.PROBE)
    step = step * is_unseen
    _, ahead = around.move(step, suspects)
    _, behind = around.move(-step, suspects)
    margin = loss_noise(at.loss, losses.eps) + torch.finfo(at.loss.dtype).tiny ** 0.5
    falls: Tensor = suspects & (ahead.fmin(behind)[:, 0] < -margin)
    return falls
