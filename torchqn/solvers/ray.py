"""The objective along one direction: where the searches' scalars meet the tensors."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchqn.curvature.interface import Secant
from torchqn.device.space import Move, Point, magnitudes
from torchqn.objective.loss import Objective
from torchqn.search.line import Trial, make_trial


class Ray:
    """x + αd, bent along the bounds where it meets them. A `Line` for the searches."""

    def __init__(
        self, objective: Objective, origin: Point, d: Tensor, slope: float, max_eval: float
    ) -> None:
        self._objective = objective
        self._origin = origin
        self._d = d
        self.slope = slope
        self._max_eval = max_eval
        self._d_max: float | None = None
        self.cut_short = False  # by `max_eval`, with steps still worth trying
        # Only the latest and the lowest trial can be accepted, so only they keep their vectors.
        self._latest: tuple[Trial, Point] | None = None
        self._lowest: tuple[Trial, Point] | None = None

    def __call__(self, step: float) -> Trial:
        objective, origin, d = self._objective, self._origin, self._d
        self._latest = None
        if not step <= objective.finfo.max:
            return Trial(step, math.nan, math.nan)
        x = torch.add(origin.x, d, alpha=step)
        extras = [*torch.aminmax(d)] if self._d_max is None else []
        if objective.box is not None:
            straight, x = x, objective.box.project(x)
            moving = x == straight
            d = d * moving
            extras.append(~moving.all())
        loss, gradient = objective.evaluate(x)
        point, (slope, *rest) = objective.measure(x, loss, gradient, gradient.dot(d), *extras)
        if self._d_max is None:
            self._d_max = max(-rest[0], rest[1])
        if not point.finite:
            return Trial(step, math.nan, math.nan)
        bent = objective.box is not None and bool(rest[-1])
        noise = objective.noise(origin.loss)
        trial = make_trial(step, point.loss - origin.loss, slope, self.slope, noise, bent)
        self._latest = trial, point
        if trial.change <= (self._lowest[0].change if self._lowest else 0):
            self._lowest = self._latest
        return trial

    def can_try(self, width: float) -> bool:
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
        kept = next((k for k in (self._latest, self._lowest) if k and k[0] is trial), None)
        if kept is None:
            self(trial.step)
            kept = self._latest
        end = kept[1] if kept else self._origin
        return Move(self._origin, end, trial.step, trial.step * (self._d_max or 0.0))

    def secant(self, trial: Trial, end: Point) -> Secant:
        """What the move to `end` shows of the curvature."""
        origin, step = self._origin, trial.step
        g_max = max(origin.g_max, end.g_max)
        if self._objective.box is None:
            rise = trial.slope - self.slope
            # If the gradient barely changed, differences of products with it lose their digits.
            chained = abs(rise) > 1e-3 * abs(self.slope)
            sbs = -step * step * self.slope
            return Secant(self._d, step, origin.grad, end.grad, step * rise, sbs, g_max, chained)
        # Variables that were held are left out, so that H learns the free ones' own curvature.
        s = end.x - origin.x
        before = origin.grad.where((s != 0) | (origin.g != 0), end.grad)
        ys, sg = self._objective.ranks.scalars((end.grad - before).dot(s), origin.g.dot(s))
        return Secant(s, 1.0, before, end.grad, ys, -step * sg, g_max, chained=False)
