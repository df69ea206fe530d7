"""The objective along one direction: where the searches' scalars meet the tensors."""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchqn.core.bounds import Box
from torchqn.core.curvature import Secant
from torchqn.core.faults import MisfitRecord
from torchqn.core.objective import Objective
from torchqn.core.search import Chord, Trial, end_curvature, make_trial
from torchqn.core.vectors import Move, Point, magnitudes

_PLAIN_GAIN = 10  # times the loss's noise


class _Visit(NamedTuple):
    """An evaluation within a box."""

    point: Point
    slope: float
    bent: bool
    chord: Chord


class _Kept(NamedTuple):
    """A trial that may yet be accepted."""

    trial: Trial
    point: Point
    chord: Chord | None  # only within a box, where the step is no multiple of the direction


class Ray:
    """x + αd, bent along the bounds where it meets them. A `Line` for the searches."""

    def __init__(
        self,
        objective: Objective,
        origin: Point,
        d: Tensor,
        slope: float | Tensor,
        max_eval: float,
        roughness: MisfitRecord,
        search: str | None,
    ) -> None:
        """A slope that is still on the device comes back with the first trial.

        Only Wolfe's search may go by the slopes through any noise that it has measured. The others
        have no curvature condition, and would creep along a wrong gradient without end.
        """
        self._search = search
        self._objective = objective
        self._roughness = roughness
        self._origin = origin
        self._d = d
        self._unread = slope if isinstance(slope, Tensor) else None
        self._slope = math.nan if isinstance(slope, Tensor) else slope
        self._ahead: Trial | None = None  # made before the search asked for it
        self._max_eval = max_eval
        self._d_max: float | None = None
        self._corner: float | None = None
        self._chord: Chord | None = None  # of the move
        self.cut_short = False  # by `max_eval`, with steps still worth trying
        # Only the latest and the lowest trial can be accepted, so only they keep their vectors.
        self._latest: _Kept | None = None
        self._lowest: _Kept | None = None

    @property
    def slope(self) -> float:
        if self._unread is not None:
            (self._slope,), self._unread = self._objective.ranks.scalars(self._unread), None
        return self._slope

    def leads_down(self, step: float) -> bool:
        """To learn that without a wait of its own, this may already try the step."""
        if self._unread is not None:
            self._d.nan_to_num_(0.0, 0.0, 0.0)  # the slope shows them; the closure must not
            self._ahead = self(step)
        return -math.inf < self.slope < 0

    def __call__(self, step: float) -> Trial:
        objective, origin = self._objective, self._origin
        ahead, self._ahead = self._ahead, None
        if ahead is not None and ahead.step == step:
            return ahead
        self._latest = None
        if not step <= objective.finfo.max:
            return Trial(step, math.nan, math.nan)
        x = torch.add(origin.x, self._d, alpha=step, out=objective.blank())
        if objective.box is None:
            loss, gradient = objective.evaluate(x)
            point, (slope,) = self._measure(x, loss, gradient, gradient.dot(self._d))
            bent, chord = False, None
        else:
            point, slope, bent, chord = self._visit_in(objective.box, x)
        if not point.finite:
            return Trial(step, math.nan, math.nan)
        change = point.loss - origin.loss
        if not bent:
            by_slopes = step * self.slope, step * slope
            if change == 0 and max(by_slopes) < -_PLAIN_GAIN * objective.noise(origin.loss):
                self._check_dependence()
            self._roughness.note_trial(change, *by_slopes, origin.loss, objective.eps)
        measured = self._roughness.closure_noise
        if self._search == "strong_wolfe":
            measured = max(measured, self._roughness.cancellation_noise(origin.loss, objective.eps))
        noise = max(objective.noise(origin.loss), measured)
        trial = make_trial(step, change, slope, self.slope, noise, bent)
        self._latest = _Kept(trial, point, chord)
        if trial.change <= (self._lowest.trial.change if self._lowest else 0):
            self._lowest = self._latest
        return trial

    def _check_dependence(self) -> None:
        """Both slopes promise a gain, and the loss has not changed by a digit."""
        # A fixed step needs no loss, so there the closure may return any number that has no graph.
        if self._search is not None or getattr(self._objective.raw_loss, "grad_fn", None):
            self._objective.require_dependence(self._origin, self._max_eval)

    def _measure(
        self, x: Tensor, loss: Tensor, gradient: Tensor, *extras: Tensor
    ) -> tuple[Point, list[float]]:
        """`Objective.measure`, whose first read also brings ‖d‖∞ and the slope."""
        if self._d_max is not None:
            return self._objective.measure(x, loss, gradient, *extras)
        unread = [] if self._unread is None else [self._unread]
        extras = *extras, *unread, *torch.aminmax(self._d)
        point, (*rest, low, high) = self._objective.measure(x, loss, gradient, *extras)
        self._d_max = max(-low, high)
        if unread:
            self._slope, self._unread = rest.pop(), None
        return point, rest

    def _visit_in(self, box: Box, straight: Tensor) -> _Visit:
        """Evaluate on the bounds, or just inside those on which the loss is not defined."""
        x, landed = box.land(straight, self._d)
        visit = self._visit(x, landed)
        if visit.point.finite or not visit.bent or self._objective.closure.calls >= self._max_eval:
            return visit
        gradient, read = visit.point.grad, self._objective.ranks.scalars
        culprits = landed & ~gradient.isfinite()
        culprits = culprits.where(culprits.any(), landed)
        # A bound that repels is a barrier: the minimum is not on it, and the step was too long.
        outwards = self._d.sign().mul_(culprits)
        if read((gradient * outwards == math.inf).any())[0]:
            return visit
        inside = self._visit(box.step_inside(x, culprits), landed)
        return visit if read((inside.point.grad * outwards > 0).any())[0] else inside

    def _visit(self, x: Tensor, landed: Tensor) -> _Visit:
        origin = self._origin
        loss, gradient = self._objective.evaluate(x)
        if self._objective.edits.are_bounds:  # the closure has just shown more of them
            assert self._objective.box is not None
            landed = landed | self._objective.box.land(x, self._d)[1]
        s, moving = x - origin.x, self._d.masked_fill(landed, 0.0)
        chord = origin.g.dot(s), (gradient - origin.grad).dot(s)
        extras = gradient.dot(moving), landed.any(), *chord
        point, (slope, bent, gs, ys) = self._measure(x, loss, gradient, *extras)
        return _Visit(point, slope, bool(bent), Chord(gs, ys))

    def step_of_length(self, length: float) -> float:
        """The step at which the fastest variable has moved so far."""
        (self._d_max,) = self._objective.ranks.scalars(self._d.abs().max())
        return length / self._d_max if self._d_max else math.inf

    def first_corner(self) -> float:
        if self._corner is None:
            objective = self._objective
            assert objective.box is not None
            stops = objective.box.stops(self._origin.x, self._d, still=math.inf)
            # Past it by more than rounding, and than the margin of a pinned variable.
            self._corner = objective.ranks.scalars(stops.min())[0] * (1 + 16 * objective.finfo.eps)
        return self._corner

    def can_try(self, width: float) -> bool:
        if self._roughness.hides(width * self.slope):
            return False
        eps = self._objective.finfo.eps
        plainly = width == math.inf or width * (self._d_max or 0) > eps * self._origin.x_max
        if not (plainly or width > self._resolution):
            return False
        self.cut_short = self._objective.closure.calls >= self._max_eval
        return not self.cut_short

    @cached_property
    def _resolution(self) -> float:
        """The change of step below which no variable moves."""
        eps, origin = self._objective.finfo.eps, self._origin
        sizes = magnitudes(origin.x, eps * (origin.x_max or eps), eps)
        (speed,) = self._objective.ranks.scalars((self._d / sizes).abs_().max())
        return eps / speed if speed else math.inf

    def move(self, trial: Trial) -> Move:
        """The move to a trial that a search accepted."""
        kept = next((k for k in (self._latest, self._lowest) if k and k.trial is trial), None)
        if kept is None:
            self(trial.step)
            kept = self._latest
        end, self._chord = (kept.point, kept.chord) if kept else (self._origin, Chord(0.0, 0.0))
        return Move(self._origin, end, trial.step, trial.step * (self._d_max or 0.0))

    def secant(self, trial: Trial, end: Point) -> Secant:
        """What the move to `end` shows of the curvature."""
        origin, step, chord = self._origin, trial.step, self._chord
        g_max = max(origin.g_max, end.g_max)
        if chord is None:
            rise = trial.slope - self.slope
            # If the gradient barely changed, differences of products with it lose their digits.
            chained = abs(rise) > 1e-3 * abs(self.slope)
            sbs = -step * step * self.slope
            return Secant(self._d, step, origin.grad, end.grad, step * rise, sbs, g_max, chained)
        # Variables that were held are left out, so that H learns the free ones' own curvature.
        s = end.x - origin.x
        before = origin.grad.where(s.logical_or(origin.g), end.grad)
        gs, ys = chord
        # The next step starts from the end, so teach the curvature there: y·ratio, or s/ratio.
        ratio = end_curvature(chord, end.loss - origin.loss, self._objective.noise(origin.loss))
        sbs = -step * gs / ratio / ratio
        return Secant(s, 1 / ratio, before, end.grad, ys / ratio, sbs, g_max, chained=False)
