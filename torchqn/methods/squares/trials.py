"""Trying a step, and bending it where the model has fallen short."""

import math
from typing import NamedTuple

from torchqn.convergence.squares import visible
from torchqn.device.rowwise import Each, any_entry, column, pick, update, where
from torchqn.device.space import size_of
from torchqn.methods.squares.sites import Evaluator, Site
from torchqn.methods.squares.step import Step, squared_length

ACCEPTABLE = 1e-4  # the least gain ratio
# A step with this gain ratio needs no correction. Beside a network's Jacobian, one costs little.
_GOOD_FOR_FIT, _GOOD_FOR_NETWORK = 0.75, 0.9
_CORRECTIONS = 3
_MOST_BEND = 0.5  # a correction's length over the step's, beyond which the model says nothing
_ABRUPT = 1000  # a factor on a column of J in one step


class Tried(NamedTuple):
    site: Site
    gain_ratio: Each
    strayed: Each  # the step was taken back, for what it did to J


class Attempt(NamedTuple):
    """A step from a point whose cost has this noise."""

    evaluator: Evaluator
    origin: Site
    step: Step
    noise: Each
    is_wary: Each  # of straying
    is_first: Each  # nothing is known yet of how far the model holds

    def run(self) -> Tried:
        """A fit's site is the one to go on from. A network's is the trial, with no Jacobian yet."""
        evaluator = self.evaluator
        trial = evaluator.visit(self.origin, self.step.v)
        if not evaluator.function.has_scales:
            trial = self._accelerate(trial, _GOOD_FOR_NETWORK)
            return Tried(trial, self._gain_ratio(trial), False)
        gain_ratio = self._gain_ratio(trial)
        if evaluator.home.is_host:
            return self._settle(trial)
        # A batch expects the best, so that one wait tells of all the rows that need more.
        trial = evaluator.linearise(trial, whole=False)
        fine = (gain_ratio > _GOOD_FOR_FIT) & ~(trial.has_gaps | self._strays(trial))
        return update(
            Tried(trial, gain_ratio, fine & False),
            ~fine,
            Attempt._settle,
            self,
            trial.bare,
            owned=True,
        )

    def _settle(self, trial: Site) -> Tried:
        wild = self.is_first & ~(self._gain_ratio(trial) > _GOOD_FOR_FIT)
        wild = update(wild, wild, Attempt._is_wild, self, trial)
        trial = update(trial, ~wild, Attempt._accelerate, self, trial, _GOOD_FOR_FIT)
        gain_ratio = self._gain_ratio(trial)
        accepted = ~wild & (gain_ratio > ACCEPTABLE)
        site = update(self.origin, accepted, Evaluator.linearise, self.evaluator, trial)
        strayed = accepted & self._strays(site)
        site, strayed = pick(strayed, self.origin, site), strayed | wild
        return Tried(site, where(strayed, 0.0, gain_ratio), strayed)

    def _is_wild(self, trial: Site) -> Each:
        """Whether most of what the step did was not foreseen, so that any gain is by chance."""
        _, unforeseen = self.evaluator.surprise(self.origin, trial)
        return ~(unforeseen < self.evaluator.home.keep(size_of(self.origin.residuals)) / 2)

    def _gain_ratio(self, trial: Site) -> Each:
        """With the noise on both sides, a step too short to show in the cost counts as good."""
        noise = visible(self.noise)
        ratio = (noise + self.origin.cost - trial.cost) / (noise + self.step.predicted)
        return where(self.step.predicted > -self.noise, ratio, -math.inf)

    def _strays(self, site: Site) -> Each:
        """Whether a variable has lost its effect for good; or was flung for lack of it."""
        origin, norms = self.origin, site.model.column_norms
        before, size = origin.model.column_norms, origin.cost**0.5
        lost = _ABRUPT * norms < before * column(site.cost**0.5 / size)
        flung = (norms > _ABRUPT * before) & (norms * abs(self.step.v) > _ABRUPT * column(size))
        return self.is_wary & any_entry(lost | flung) & ~any_entry(self.step.stopped)

    def _accelerate(self, trial: Site, good: float) -> Site:
        # A bend shows only in a step that is clear of the noise.
        short = ~(self._gain_ratio(trial) > good) & (self.step.predicted > 100 * self.noise)
        return update(trial, short, Attempt._corrected, self, trial, self.step.v, good, 0)

    def _corrected(self, trial: Site, v: Each, good: float, count: int) -> Site:
        """Geodesic acceleration: solve the same system for what the linear model did not foresee.

        That is half the second derivative along the step, as the trial itself has measured it.
        """
        origin, (straight, problem, *_) = self.origin, self.step
        correction = origin.model.step(problem, straight, trial.residuals - origin.residuals)
        lengths = (squared_length(each, problem.scaling) for each in (correction, straight))
        slight = next(lengths) <= _MOST_BEND**2 * next(lengths)
        if not count:
            trial = trial._replace(cost=where(slight, trial.cost, math.inf))
        return update(trial, slight, Attempt._bent, self, trial, v + correction, good, count + 1)

    def _bent(self, trial: Site, v: Each, good: float, count: int) -> Site:
        bent = self.evaluator.visit(self.origin, v)
        lower = bent.cost < trial.cost
        trial = pick(lower, bent, trial)
        if count == _CORRECTIONS:
            return trial
        short = lower & ~(self._gain_ratio(trial) > good)
        return update(trial, short, Attempt._corrected, self, trial, v, good, count)
