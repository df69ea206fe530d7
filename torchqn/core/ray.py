"""The loss along one direction, φ(α) = f(x + αd): where the searches' scalars meet the tensors.

A search calls a `Ray` with a step length α and gets a `Trial` of plain numbers; start at
`Ray.__call__`. The ray keeps the vectors behind the trials, and turns the accepted one into a
`Move` and a `Secant`. With bounds the path is the projection of x + αd onto the box.

Each read of a number from the device is a wait. So without bounds a trial makes one read, and the
first trial's read also brings φ′(0) and ‖d‖∞.
"""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchqn.core.bounds import Box
from torchqn.core.curvature import Secant
from torchqn.core.errors import OutOfEvaluationsError
from torchqn.core.faults import MisfitRecord
from torchqn.core.objective import Objective
from torchqn.core.search import Chord, Trial, end_curvature, make_trial
from torchqn.core.vectors import Move, Point, magnitudes

_VISIBLE_GAIN = 10  # times the loss's noise. A gain so large must change some digit of the loss
# A trial at a corner goes so many roundings past it, which is also more than the margin of a pinned
# variable.
_CORNER_MARGIN = 16
# If the slope changes by a smaller share, the gradient has barely changed, and differences of
# products with it would lose their digits.
_MIN_CHAINED_RISE = 1e-3


class _Evaluation(NamedTuple):
    """An evaluated point on a path within bounds."""

    point: Point
    slope: float  # φ′ there
    bent: bool  # the path to it has met a bound
    chord: Chord  # from the origin to it


class _Candidate(NamedTuple):
    """A trial that may yet be accepted, with its vectors."""

    trial: Trial
    point: Point
    chord: Chord | None  # only with bounds, where the step is no multiple of the direction


class Ray:
    """The path x + αd, bent along the bounds where it meets them. It is a `search.Line`.

    Args:
        objective: The loss.
        origin: The point x.
        d: The direction, of shape (n,).
        slope: gᵀd. If it is still on the device, it is read with the first trial.
        max_eval: The count of the closure's calls at which no further trial is allowed.
        misfits: The record of trials that disagree with their slopes, to which each trial is added.
        search: The `line_search_fn` option.

    Attributes:
        cut_short: Whether `max_eval` has ended the search while steps were still worth trying.
    """

    def __init__(
        self,
        objective: Objective,
        origin: Point,
        d: Tensor,
        slope: float | Tensor,
        max_eval: float,
        misfits: MisfitRecord,
        search: str | None,
    ) -> None:
        self._objective = objective
        self._origin = origin
        self._d = d
        self._unread_slope = slope if isinstance(slope, Tensor) else None
        self._slope = math.nan if isinstance(slope, Tensor) else slope
        self._max_eval = max_eval
        self._misfits = misfits
        self._search = search
        self.cut_short = False

        self._d_max: float | None = None  # ‖d‖∞, once it has been read
        self._early_trial: Trial | None = None  # made before the search asked for it
        self._accepted_chord: Chord | None = None
        # Only the latest and the lowest trial keep their vectors, since one of them is accepted.
        self._latest: _Candidate | None = None
        self._lowest: _Candidate | None = None

    @property
    def slope(self) -> float:
        """φ′(0) = gᵀd, which is read from the device now if no trial has brought it."""
        if self._unread_slope is not None:
            (self._slope,) = self._objective.ranks.scalars(self._unread_slope)
            self._unread_slope = None
        return self._slope

    def is_descent(self, step: float) -> bool:
        """Return whether d is a descent direction.

        If the slope is still on the device, the trial at `step` is made now, so that one read
        brings both.
        """
        if self._unread_slope is not None:
            # The slope will show any entry that is not finite, but the closure must not see it.
            self._d.nan_to_num_(0.0, 0.0, 0.0)
            self._early_trial = self(step)
        return -math.inf < self.slope < 0

    # Trials.

    def __call__(self, step: float) -> Trial:
        """Evaluate φ and φ′ at this step length. Both are NaN where the loss is not finite."""
        early_trial = self._early_trial
        self._early_trial = None
        if early_trial is not None and early_trial.step == step:
            return early_trial

        objective = self._objective
        origin = self._origin
        self._latest = None  # frees its vectors before the next are allocated
        if not step <= objective.finfo.max:  # torch would raise for such a factor
            return Trial(step, math.nan, math.nan)
        x = torch.add(origin.x, self._d, alpha=step, out=objective.empty_vector())
        if objective.box is None:
            loss, gradient = objective.evaluate(x)
            point, (slope,) = self._measure(x, loss, gradient, gradient.dot(self._d))
            bent = False
            chord = None
        else:
            point, slope, bent, chord = self._evaluate_in_box(objective.box, x)
        if not point.finite:
            return Trial(step, math.nan, math.nan)

        change = point.loss - origin.loss
        if not bent:  # the slopes at the ends of a bent path say nothing of the change along it
            self._check_against_slopes(change, step * self.slope, step * slope)
        trial = make_trial(step, change, slope, self.slope, self._noise(), bent)
        self._latest = _Candidate(trial, point, chord)
        if trial.change <= (self._lowest.trial.change if self._lowest else 0):
            self._lowest = self._latest
        return trial

    def _measure(
        self, x: Tensor, loss: Tensor, gradient: Tensor, *scalars: Tensor
    ) -> tuple[Point, list[float]]:
        """Return the point and the values of `scalars`. The first read brings ‖d‖∞ and gᵀd too."""
        if self._d_max is not None:
            return self._objective.measure(x, loss, gradient, *scalars)
        unread = [] if self._unread_slope is None else [self._unread_slope]
        point, (*values, d_low, d_high) = self._objective.measure(
            x, loss, gradient, *scalars, *unread, *torch.aminmax(self._d)
        )
        self._d_max = max(-d_low, d_high)
        if unread:
            self._slope = values.pop()
            self._unread_slope = None
        return point, values

    def _check_against_slopes(self, change: float, start_change: float, end_change: float) -> None:
        """Compare a trial's change in the loss with αφ′(0) and αφ′(α), which its slopes predict.

        Raises:
            RuntimeError: If the closure's loss proves not to depend on the parameters.
        """
        objective = self._objective
        loss = self._origin.loss
        if change == 0 and max(start_change, end_change) < -_VISIBLE_GAIN * objective.noise(loss):
            # A fixed step needs no loss, so there the closure may return a number without a graph.
            loss_matters = self._search is not None or getattr(objective.raw_loss, "grad_fn", None)
            if loss_matters:
                objective.require_dependence(self._origin, self._max_eval)
        self._misfits.note_trial(change, start_change, end_change, loss, objective.eps)

    def _noise(self) -> float:
        """Return the change in the loss below which a trial goes by its slopes.

        Only the Wolfe search may go by the slopes through the noise of cancellation. The others
        have no curvature condition, and would creep along a wrong gradient without end.
        """
        loss = self._origin.loss
        measured = self._misfits.closure_noise
        if self._search == "strong_wolfe":
            measured = max(measured, self._misfits.cancellation_noise(loss, self._objective.eps))
        return max(self._objective.noise(loss), measured)

    def can_try(self, width: float) -> bool:
        """Return whether steps `width` apart can differ, and the budget allows another trial."""
        if self._misfits.is_lost_in_noise(width * self.slope):
            return False
        # This first test needs no read, and nearly always settles whether x would change. The
        # second is for a variable that is smaller than the rounding of the largest.
        eps = self._objective.finfo.eps
        surely_moves = width == math.inf or width * (self._d_max or 0) > eps * self._origin.x_max
        if not (surely_moves or width > self._resolution):
            return False
        self.cut_short = self._objective.closure.calls >= self._max_eval
        return not self.cut_short

    def allows_retry(self, step: float) -> bool:
        """Return whether a trust region that has rejected a trial may go on to a step this short.

        Raises:
            OutOfEvaluationsError: If only `max_eval` forbids that.
        """
        is_allowed = self.can_try(step)
        if self.cut_short:
            raise OutOfEvaluationsError
        return is_allowed

    @cached_property
    def _resolution(self) -> float:
        """The change in the step length below which no variable moves."""
        eps = self._objective.finfo.eps
        sizes = magnitudes(self._origin.x, eps * (self._origin.x_max or eps), eps)
        (relative_speed,) = self._objective.ranks.scalars((self._d / sizes).abs_().max())
        return eps / relative_speed if relative_speed else math.inf

    def step_of_length(self, length: float) -> float:
        """Return the step length α at which ‖αd‖∞ = `length`."""
        (self._d_max,) = self._objective.ranks.scalars(self._d.abs().max())
        return length / self._d_max if self._d_max else math.inf

    # The accepted trial.

    def move(self, trial: Trial) -> Move | None:
        """Return the move to the trial that a search accepted, evaluating it again if need be.

        The result is None if the closure is not repeatable, and that evaluation is not finite.
        """
        if self._latest is not None and self._latest.trial is trial:
            accepted: _Candidate | None = self._latest
        elif self._lowest is not None and self._lowest.trial is trial:
            accepted = self._lowest
        else:
            self(trial.step)
            accepted = self._latest
        if accepted is None:
            return None
        self._accepted_chord = accepted.chord
        return Move(self._origin, accepted.point, trial.step, trial.step * (self._d_max or 0.0))

    def secant(self, trial: Trial, end: Point) -> Secant:
        """Return the pair (s, y) of the accepted trial, whose `move` has led to `end`.

        Since Bd = −g, sᵀBs is −α gᵀs and needs no product with B.
        """
        origin = self._origin
        step = trial.step
        chord = self._accepted_chord
        g_max = max(origin.g_max, end.g_max)
        if chord is None:
            rise = trial.slope - self.slope
            ys = step * rise
            sbs = -step * step * self.slope
            chained = abs(rise) > _MIN_CHAINED_RISE * abs(self.slope)
            return Secant(self._d, step, origin.grad, end.grad, ys, sbs, g_max, chained)

        # Variables that bounds held are left out of y, so that H learns the free ones' curvature.
        s = end.x - origin.x
        start_gradient = origin.grad.where(s.logical_or(origin.g), end.grad)
        # The next step starts from the end, so teach the curvature there: y·ratio, or s/ratio.
        ratio = end_curvature(chord, end.loss - origin.loss, self._objective.noise(origin.loss))
        ys = chord.rise / ratio
        sbs = -step * chord.slope / ratio / ratio
        return Secant(s, 1 / ratio, start_gradient, end.grad, ys, sbs, g_max, chained=False)

    # Bounds.

    @cached_property
    def first_corner(self) -> float:
        """The step length just past the first bound that the path meets."""
        objective = self._objective
        assert objective.box is not None
        stops = objective.box.breakpoints(self._origin.x, self._d, still=math.inf)
        (first_stop,) = objective.ranks.scalars(stops.min())
        return first_stop * (1 + _CORNER_MARGIN * objective.finfo.eps)

    def _evaluate_in_box(self, box: Box, unprojected: Tensor) -> _Evaluation:
        """Evaluate the projection of a point; or just inside bounds where the loss is undefined."""
        x, on_bound = box.snap_to_bounds(unprojected, self._d)
        projected = self._evaluate_feasible(x, on_bound)
        is_out_of_calls = self._objective.closure.calls >= self._max_eval
        if projected.point.finite or not projected.bent or is_out_of_calls:
            return projected

        # Blame the variables on a bound whose gradient is not finite, or else all on a bound.
        read = self._objective.ranks.scalars
        gradient = projected.point.grad
        blamed = on_bound & ~gradient.isfinite()
        blamed = blamed.where(blamed.any(), on_bound)
        # A bound that repels is a barrier: the minimum is not on it, and the step was too long.
        outwards = self._d.sign().mul_(blamed)
        (repels,) = read((gradient * outwards == math.inf).any())
        if repels:
            return projected
        inside = self._evaluate_feasible(box.step_inside(x, blamed), on_bound)
        (repels,) = read((inside.point.grad * outwards > 0).any())
        return projected if repels else inside

    def _evaluate_feasible(self, x: Tensor, on_bound: Tensor) -> _Evaluation:
        """Evaluate a point of the path, at which the variables in `on_bound` have stopped."""
        objective = self._objective
        origin = self._origin
        loss, gradient = objective.evaluate(x)
        s = x - origin.x
        tangent = self._d.masked_fill(on_bound, 0.0)
        gs = origin.g.dot(s)
        ys = (gradient - origin.grad).dot(s)
        point, (slope, bent, chord_slope, chord_rise) = self._measure(
            x, loss, gradient, gradient.dot(tangent), on_bound.any(), gs, ys
        )
        return _Evaluation(point, slope, bool(bent), Chord(chord_slope, chord_rise))
