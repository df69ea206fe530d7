"""Trying a step, and bending it where the model has fallen short.

The damping λ, which falls after a good step and rises after a bad one.

What a step is measured against. Nothing in it depends on a variable's origin or unit.

Each variable is scaled by its column of J, as Marquardt has it. That flings one with little effect
to where it has none, or where the model overflows. So once a step fails, each variable's part in it
is tried by itself, and one that the residuals do not follow is held to the reach over which they
do. That doubles with every step that is accepted.

The step that is to be tried from a site, and what its linear model says of convergence.

A damped Gauss-Newton step, kept within the bounds.
"""

import math
from typing import NamedTuple

from torchqn.core.bounds import Box
from torchqn.core.rowwise import (
    PerProblem,
    Rowwise,
    any_entry,
    any_of,
    cast,
    column,
    dot,
    larger,
    largest,
    may_hold,
    pick,
    smaller,
    update,
    where,
)
from torchqn.core.vectors import wide_norms
from torchqn.fit.evaluation import Evaluator, FitPoint, Precision, has_full_rank, visible
from torchqn.fit.linear import Damped, LinearModel

_PINNINGS = 3


class DampedStep(NamedTuple):
    v: PerProblem
    problem: Damped  # for the variables that no bound has stopped
    predicted: PerProblem  # the reduction that the undamped model predicts for v
    curvature: PerProblem  # ‖Jv‖² over the squared length of v
    stopped: PerProblem


def reciprocal(norms: PerProblem) -> PerProblem:
    """The scaling in which every column of J has length 1, and zero for an empty column."""
    return (norms > 0) / (norms + (norms == 0))


def squared_length(v: PerProblem, scaling: PerProblem) -> PerProblem:
    """In this scaling, over the variables that are free."""
    z = v / (scaling + (scaling == 0))
    return dot(z, z)


def damped_step(model: LinearModel, scaling: PerProblem, damping: PerProblem) -> DampedStep:
    problem = model.damped(scaling, damping)
    v = model.step(problem)
    slope, length = -dot(model.gradient, v), squared_length(v, scaling)
    return DampedStep(
        v, problem, (slope + damping * length) / 2, slope / length - damping, scaling < 0
    )


def within(
    room: Box, step: DampedStep, model: LinearModel, damping: PerProblem, tries: int = _PINNINGS
) -> DampedStep:
    """Variables that leave their room are pinned at its edge, and the others solved for again."""
    beyond = (step.v < room.lower) | (step.v > room.upper)
    return update(step, any_entry(beyond), _pinned, room, step, model, damping, beyond, tries)


def _pinned(
    room: Box,
    step: DampedStep,
    model: LinearModel,
    damping: PerProblem,
    beyond: PerProblem,
    tries: int,
) -> DampedStep:
    v, problem, stopped = room.project(step.v), step.problem, step.stopped | beyond
    if tries:
        problem = model.damped(problem.scaling * ~stopped, damping)
        v = v * stopped + model.step(problem, v * stopped)
    curvature = model.curvature(v)
    predicted = -dot(model.gradient, v) - curvature / 2
    step = DampedStep(v, problem, predicted, step.curvature, stopped)
    return within(room, step, model, damping, tries - 1) if tries else step


class StepPlan(NamedTuple):
    step: DampedStep
    precision: Precision
    predicted: PerProblem  # for the step that no bound has stopped
    blur: PerProblem  # the squared error of J, over its least singular values
    is_regular: PerProblem  # the step is all but undamped, and every direction has a say in it

    @classmethod
    def of(
        cls,
        evaluator: Evaluator,
        site: FitPoint,
        scaling: PerProblem,
        damping: PerProblem,
        active: PerProblem,
    ) -> "StepPlan":
        """`active` variables were stopped by a bound in the last step."""
        box, model, precision = evaluator.box, site.model, evaluator.precision(site)
        free: PerProblem = True
        if box is not None:
            free = box.free(site.x, model.gradient)
            scaling = scaling * free
        step = damped_step(model, scaling, damping)
        predicted, variances = step.predicted, step.problem.variances
        shares = scaling * model.column_norms
        magnification = dot(variances, shares * shares)
        blur = site.accuracy**2 * magnification
        is_resolved = has_full_rank(blur + model.resolution**2 * magnification)
        # A bound on the share of the undamped step that the damping hides.
        is_undamped = damping * dot(variances, scaling > 0) < 0.25
        # A variable that the residuals do not feel here may yet lead down from a saddle.
        is_regular = is_undamped & is_resolved & ~any_entry((shares > 0) != free)
        if box is not None:
            room = Box(*(side - cast(site.x, site.cost) for side in box.approached(site.x, active)))
            step = within(room, step, model, damping)
        return cls(step, precision, predicted, blur, is_regular)

    @property
    def is_faint(self) -> PerProblem:
        """Whether the cost could not show what the step gains."""
        return self.predicted <= visible(self.precision.noise)

    def leaves_nothing(self, before: PerProblem) -> PerProblem:
        """Whether the step is the last, if the one before it predicted this much."""
        predicted = self.predicted
        left = where(predicted < before, predicted * predicted / before, predicted)
        return self.is_faint & self.precision.is_nothing(left, smaller(self.blur, 0.01))

    def is_level(self, site: FitPoint, gain: PerProblem, blur: PerProblem = 0.0) -> PerProblem:
        """`gain` is by how much the cost has fallen since the start."""
        if may_hold(site.cost <= self.precision.eps * gain):
            # A wild start has gained far more than the cost that x explains.
            gain = smaller(site.model.curvature(cast(site.x, site.cost)) / 2, gain)
        return self.precision.is_level(self.predicted, blur, gain)

    def is_minimum(self, site: FitPoint, gain: PerProblem) -> PerProblem:
        return self.is_regular & self.is_level(site, gain, self.blur)


_TRIES = 5
_SHORTER = 0.1  # after a step that did too much; it is squared at each further one


class ColumnScaling(Rowwise):
    def __init__(self, norms: PerProblem, separately: bool, may_probe: bool) -> None:
        """Unless they are scaled `separately`, as a network's are not, all variables share one."""
        self._separately, self._may_probe = separately, separately and may_probe
        self._tried = where(norms < 0, norms, 0.0)  # the longest step that was seen to be linear
        self._reach = self._tried + math.inf

    def at(self, site: FitPoint) -> PerProblem:
        """One in which no column of J is longer than 1, and no reach shorter than ‖r‖."""
        norms = site.model.column_norms
        if not self._separately:
            return reciprocal(largest(norms))[..., None] * (norms >= 0)
        return smaller(reciprocal(norms), self._reach / column((2 * site.cost) ** 0.5))

    def relax(self, which: PerProblem) -> None:
        """After a step that was accepted."""
        self._reach = self._reach * column(1 + which)

    def forget(self, which: PerProblem) -> None:
        self._reach = where(which[..., None], math.inf, self._reach)
        self._tried = self._tried * ~which[..., None]

    def is_untried(self, v: PerProblem) -> PerProblem:
        return any_entry(abs(v) > 2 * self._tried) & self._may_probe

    def probe(
        self,
        evaluator: Evaluator,
        site: FitPoint,
        v: PerProblem,
        rounding: PerProblem,
        which: PerProblem,
    ) -> PerProblem:
        """Try each entry of v alone. Returns the chosen problems whose scaling this has changed."""
        before, wanted, linear = (
            self.at(site),
            which[..., None] & (abs(v) > 2 * self._tried),
            abs(v),
        )
        for index in range(v.shape[-1]):
            single, pending = self._tried * 0, wanted[..., index][()]
            single[..., index] = v[..., index]
            for count in range(_TRIES):
                if not any_of(pending):
                    break
                arguments = evaluator, site, single, rounding, _SHORTER**2**count
                share = update(0 * site.cost + 1, pending, _linear_share, *arguments)
                single, pending = single * share[..., None], share < 1
            linear[..., index] = abs(single[..., index])
        self._tried = where(wanted, linear, self._tried)
        self._reach = where(linear < abs(v), smaller(linear, self._reach), self._reach)
        return (self.at(site) < before / 2).any(-1)


def _linear_share(
    evaluator: Evaluator, site: FitPoint, v: PerProblem, rounding: PerProblem, shorter: float
) -> PerProblem:
    """Of a step, that is worth trying next; all of it, if the residuals have followed it."""
    end, actual, missed = evaluator.response(site, v)
    expected = dot(site.model.column_norms, abs(end - site.x))
    # An effect that has run out tells how far it went.
    share = where(actual < expected, (actual / expected).clip(min=1e-8) / 2, shorter)
    return where(missed <= expected / 2 + 4 * rounding, 1.0, share)[()]


FIRST_DAMPING = 1e-2  # of a network, and of a fit whose steps have failed
_MOST_AT_THE_START = 1e-5  # of a fit, which still tames a Jacobian that is nearly singular
_SHARE_OF_THE_REST = 0.01
# The factor on λ after a step that the model foresaw exactly. A fit soon needs no damping at all,
# while a network always has flatter directions for less damping to let loose.
_RELIEF_OF_FIT, _RELIEF_OF_NETWORK = 0.05, 1 / 3


def first_damping_of_fit(cost: PerProblem, undamped_gain: PerProblem, eps: float) -> PerProblem:
    """Return a damping that changes the step by little, beside the residuals that it would leave.

    Damping spreads a share λ of one variable's error over all that resemble it. A baseline that is
    guessed badly would so wipe out a small peak. MINPACK's first step has no damping at all.
    """
    rest = larger(abs(1 - undamped_gain / cost), eps) ** 0.5
    damping = _SHARE_OF_THE_REST * rest
    most = max(_MOST_AT_THE_START, eps**0.5)  # a coarse dtype blurs J's weak directions sooner
    return where(damping < most, damping, most)


class Damping(Rowwise):
    """In a scaling in which no column of J is longer than 1."""

    def __init__(self, first: PerProblem, eps: float, has_scales: bool) -> None:
        self.value = first
        self._growth = 0 * first + 2  # at the next rejection
        self.least = eps**2
        self._most_relief = _RELIEF_OF_FIT if has_scales else _RELIEF_OF_NETWORK

    def adapt(self, gain_ratio: PerProblem, accepted: PerProblem, curvature: PerProblem) -> None:
        """Nielsen's rule, with the curvature along the step."""
        relieved = self.value * larger(1 - (2 * gain_ratio - 1) ** 3, self._most_relief)
        # Damping far below the curvature would not shorten the step.
        grown = larger(curvature / 4, self.value * self._growth)
        self.value = larger(where(accepted, relieved, grown), self.least)
        self._growth = where(accepted, 2.0, smaller(2 * self._growth, 64.0))

    def set(self, which: PerProblem, value: PerProblem) -> None:
        self.value = where(which, value, self.value)
        self._growth = where(which, 2.0, self._growth)

    @property
    def is_hopeless(self) -> PerProblem:
        """Whether no step would be left."""
        return ~(self.value < 1 / self.least)


LEAST_GAIN_RATIO = 1e-4  # the least gain ratio
# A step with this gain ratio needs no correction. Beside a network's Jacobian, one costs little.
_GOOD_FOR_FIT, _GOOD_FOR_NETWORK = 0.75, 0.9
_CORRECTIONS = 3
_MOST_BEND = 0.5  # a correction's length over the step's, beyond which the model says nothing
_ABRUPT = 1000  # a factor on a column of J in one step


class Tried(NamedTuple):
    site: FitPoint
    gain_ratio: PerProblem
    strayed: PerProblem  # the step was taken back, for what it did to J


class StepTrial(NamedTuple):
    """A step from a point whose cost has this noise."""

    evaluator: Evaluator
    origin: FitPoint
    step: DampedStep
    noise: PerProblem
    is_wary: PerProblem  # of straying
    is_first: PerProblem  # nothing is known yet of how far the model holds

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
            StepTrial._settle,
            self,
            trial.bare,
            owned=True,
        )

    def _settle(self, trial: FitPoint) -> Tried:
        wild = self.is_first & ~(self._gain_ratio(trial) > _GOOD_FOR_FIT)
        wild = update(wild, wild, StepTrial._is_wild, self, trial)
        trial = update(trial, ~wild, StepTrial._accelerate, self, trial, _GOOD_FOR_FIT)
        gain_ratio = self._gain_ratio(trial)
        accepted = ~wild & (gain_ratio > LEAST_GAIN_RATIO)
        site = update(self.origin, accepted, Evaluator.linearise, self.evaluator, trial)
        strayed = accepted & self._strays(site)
        site, strayed = pick(strayed, self.origin, site), strayed | wild
        return Tried(site, where(strayed, 0.0, gain_ratio), strayed)

    def _is_wild(self, trial: FitPoint) -> PerProblem:
        """Whether most of what the step did was not foreseen, so that any gain is by chance."""
        _, unforeseen = self.evaluator.surprise(self.origin, trial)
        return ~(unforeseen < self.evaluator.home.keep(wide_norms(self.origin.residuals)) / 2)

    def _gain_ratio(self, trial: FitPoint) -> PerProblem:
        """With the noise on both sides, a step too short to show in the cost counts as good."""
        noise = visible(self.noise)
        ratio = (noise + self.origin.cost - trial.cost) / (noise + self.step.predicted)
        return where(self.step.predicted > -self.noise, ratio, -math.inf)

    def _strays(self, site: FitPoint) -> PerProblem:
        """Whether a variable has lost its effect for good; or was flung for lack of it."""
        origin, norms = self.origin, site.model.column_norms
        before, size = origin.model.column_norms, origin.cost**0.5
        lost = _ABRUPT * norms < before * column(site.cost**0.5 / size)
        flung = (norms > _ABRUPT * before) & (norms * abs(self.step.v) > _ABRUPT * column(size))
        return self.is_wary & any_entry(lost | flung) & ~any_entry(self.step.stopped)

    def _accelerate(self, trial: FitPoint, good: float) -> FitPoint:
        # A bend shows only in a step that is clear of the noise.
        short = ~(self._gain_ratio(trial) > good) & (self.step.predicted > 100 * self.noise)
        return update(trial, short, StepTrial._corrected, self, trial, self.step.v, good, 0)

    def _corrected(self, trial: FitPoint, v: PerProblem, good: float, count: int) -> FitPoint:
        """Geodesic acceleration: solve the same system for what the linear model did not foresee.

        That is half the second derivative along the step, as the trial itself has measured it.
        """
        origin, (straight, problem, *_) = self.origin, self.step
        correction = origin.model.step(problem, straight, trial.residuals - origin.residuals)
        lengths = (squared_length(each, problem.scaling) for each in (correction, straight))
        slight = next(lengths) <= _MOST_BEND**2 * next(lengths)
        if not count:
            trial = trial._replace(cost=where(slight, trial.cost, math.inf))
        return update(trial, slight, StepTrial._bent, self, trial, v + correction, good, count + 1)

    def _bent(self, trial: FitPoint, v: PerProblem, good: float, count: int) -> FitPoint:
        bent = self.evaluator.visit(self.origin, v)
        lower = bent.cost < trial.cost
        trial = pick(lower, bent, trial)
        if count == _CORRECTIONS:
            return trial
        short = lower & ~(self._gain_ratio(trial) > good)
        return update(trial, short, StepTrial._corrected, self, trial, v, good, count)
