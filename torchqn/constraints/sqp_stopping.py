"""Looking for a lower point with no help from B, before a run may succeed.

After a steep start B can be too large by so many orders that no step or probe of its own shows a
slope. And no model sees the way down from a saddle on a bound, where the slope is zero.

Measuring the Lagrangian's curvature along the active constraints.

A step of SQP is short at a minimum, but also at a saddle, and wherever B is far too large. So a run
ends only on a curvature that has been measured. The directions are Lanczos's, in the variables in
which B is the identity: where B is right, one is enough.

When a run of SQP may end: what its tolerances and its rounding say of a point and its step.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchqn.constraints.program import Linearisation, SqpStep, Values, generic_direction
from torchqn.constraints.quadratic import split_by
from torchqn.core.errors import CallPurpose
from torchqn.core.result import Status
from torchqn.core.vectors import loss_noise
from torchqn.optimality import harmless_share

_FAR_OUT = 100  # times the first reach of a variable
_BLURRED = 10  # a factor on the noise, which costs the loss one digit
_SHRINKING = 16  # the factor by which each step must lower the predicted gain, to be worth another


class Tolerances(NamedTuple):
    """Those of the user. Each holds only at a feasible point, and one of zero is off."""

    gradient: float
    change: float
    relative: float
    max_eval: float


class Stopping:
    """Remembers the start and the last move.

    Attributes:
        last_gain: What the last step was predicted to gain, unless the model has changed since.
    """

    def __init__(self, start: Linearisation, tolerances: Tolerances) -> None:
        self._start = start
        self._tolerances = tolerances
        self._eps = start.program.eps
        self._highest_loss = start.at.loss
        self._recent_loss = math.inf
        self._last_change = math.inf  # of the loss
        self._last_violations = np.full_like(start.violations, np.inf)
        self.last_gain = math.inf

    def note_move(self, old: Linearisation, new: Linearisation) -> None:
        self._highest_loss = max(self._highest_loss, new.at.loss)
        self._last_change = abs(new.at.loss - old.at.loss)
        self._last_violations = old.violations
        self.last_gain = math.inf

    def count_fall_from(self, loss: float) -> None:
        """After a steep start, the whole fall makes any later gain look like the last."""
        self._recent_loss = loss

    def forget_fall(self, model: Linearisation) -> None:
        """At a restart, since the scale that the fall has suggested was wrong."""
        self._highest_loss = model.at.loss
        self._recent_loss = math.inf

    def without_excursions(self, model: Linearisation) -> Linearisation:
        """Return the model as it would be if no variable had ever been larger than at the start."""
        reach = np.maximum(abs(model.at.x), np.minimum(model.reach, self._start.reach))
        return Linearisation(model.program, model.at, model.slopes, reach)

    def is_blurred_by_excursion(self, model: Linearisation, step: SqpStep) -> bool:
        """Whether most of the noise is assumed only because a wild step once went far out."""
        return self.noise(model, step) > _BLURRED * self.noise(self.without_excursions(model), step)

    def _fall(self, model: Linearisation) -> float:
        return self._highest_loss - model.at.loss

    def noise(self, model: Linearisation, step: SqpStep) -> float:
        """A loss near zero keeps a rounding of its fall, which after a wild start counts as 1."""
        return model.noise(step.multipliers) + self._eps * min(self._fall(model), 1.0)

    def hidden_noise(self, model: Linearisation, weights: np.ndarray) -> float:
        """Return how noisy the merit function may be, if terms cancel in it unseen."""
        seen = model.noise(weights)
        of_loss = float(loss_noise(abs(model.at.loss) + self._fall(model), self._eps))
        return float(min(seen / self._eps ** (1 / 3), seen + of_loss))

    def end_gain(self, model: Linearisation, step: SqpStep) -> float:
        """Return the gain from which one step on the true curvature leaves only rounding."""
        noise = self.noise(model, step)
        half_the_digits = math.sqrt(self._eps)
        fall = min(self._fall(model), self._recent_loss - model.at.loss)
        return max(min(noise / half_the_digits, fall * half_the_digits), noise)

    def is_settled(self, model: Linearisation, step: SqpStep) -> bool:
        """Once the loss cannot show a gain, exact derivatives lead on while the steps shrink."""
        if step.gain > self.noise(model, step):
            return False
        # A slight violation that a step did not halve is rounding which the terms do not show.
        is_stuck = model.violations > self._last_violations / 2
        is_hidden = is_stuck & (model.violations <= self._eps ** (2 / 3) * model.terms)
        if not ((model.violations <= model.rounding) | is_hidden).all():
            return False
        if model.program.takes_differences:
            return bool(model.slopes.accuracy <= self._eps ** (2 / 3))  # which central ones have
        is_tiny = (abs(step.d) <= self._eps ** (5 / 6) * model.sizes).all()
        return bool(is_tiny or _SHRINKING * step.gain >= self.last_gain)

    def met_tolerance(self, model: Linearisation, step: SqpStep) -> Status | None:
        if not model.is_feasible:
            return None
        tolerances = self._tolerances
        limit = max(tolerances.change, tolerances.relative * abs(model.at.loss))
        if max(self._last_change, step.gain) < limit:
            return Status.CHANGE_TOLERANCE
        slackness = abs(step.multipliers * model.room)[step.multipliers != 0].max(initial=0.0)
        if max(model.optimality(step.multipliers), slackness) < tolerances.gradient:
            return Status.GRADIENT_TOLERANCE
        return None

    def is_above_start(self, model: Linearisation, weights: np.ndarray) -> bool:
        """The merit function changes with its weights, so a run can end above a feasible start."""
        start = self._start
        margin = start.noise(weights) + self.without_excursions(model).noise(weights)
        return start.is_feasible and model.at.loss > start.at.loss + margin

    def has_run_away(self, model: Linearisation) -> bool:
        """Whether x has left every plausible range."""
        return bool((self._eps**2 * abs(model.at.x) > np.maximum(self._start.reach, 1.0)).any())

    def has_bought_rounding(self, model: Linearisation, multipliers: np.ndarray) -> bool:
        """Whether x has grown until rounding hides changes of the loss that matter."""
        x = model.at.x
        is_unlimited = np.isinf(np.where(x > 0, model.program.most, model.program.least))
        has_grown = (is_unlimited & (abs(x) > _FAR_OUT * self._start.reach)).any()
        fall = max(self._fall(model), self._start.at.loss - model.at.loss)
        harmless = harmless_share(self._eps) * fall
        noise = self.without_excursions(model).noise(multipliers)
        is_blurred = noise > harmless + loss_noise(model.at.loss, self._eps)
        return self.has_run_away(model) or bool(has_grown and is_blurred)


_MOST_PROBES = 8  # the extreme curvatures, which alone matter, are the first to show
_CLOSED = 0.1  # of a product, that may lie outside the directions so far if no more are needed
_LONGEST_PROBE = 0.01  # of a variable's reach
_CLEAR_RISE = 1000  # times the noise, by which a probe of the values should rise
_CLEAR_MOVE = 100  # roundings of x, that it must move by
_LOPSIDED = 100  # the most that the curvature on one side may be of that on the other
_MARGIN = 10  # times the error of a measured curvature


class MeasuredCurvatures(NamedTuple):
    """Along orthonormal columns u, as multiples of the model's own."""

    directions: np.ndarray
    values: np.ndarray  # ascending
    errors: np.ndarray

    @property
    def is_saddle(self) -> bool:
        return bool(len(self.values) and self.values[0] < -_MARGIN * self.errors[0])

    @property
    def positive(self) -> np.ndarray:
        """The values, with one that is lost in its error taken to be as large as that."""
        values: np.ndarray = np.maximum(abs(self.values), self.errors)
        return values


def measure_curvatures(
    model: Linearisation, step: SqpStep, factor: np.ndarray, noise: float
) -> MeasuredCurvatures | None:
    """Take differences of the Lagrangian's gradient. None if they leave the domain.

    Args:
        model: The point.
        step: From it, whose active set is kept.
        factor: M, for steps Mu.
        noise: The rounding of the Lagrangian.
    """
    known = _normals(model, step, factor)
    first = known.shape[1]
    generic = _unit(_outside(known, generic_direction(len(factor))))
    downhill = _unit(_outside(known, step.solution.u))
    u = generic + np.copysign(1, generic @ downhill) * downhill
    products = []
    errors = []
    for _ in range(min(len(factor) - first, _MOST_PROBES)):
        u = _unit(_outside(known, u))
        found = _product(model, step, factor @ u, noise)
        if found is None:
            return None
        known = np.column_stack([known, u])
        products.append(found[0] @ factor)
        errors.append(found[1])
        following = _outside(known, products[-1])
        if np.linalg.norm(following) <= _CLOSED * abs(u @ products[-1]) / np.sqrt(len(u) - first):
            break
        u = following
    directions = known[:, first:]
    table = np.reshape(products, directions.T.shape) @ directions
    values, turns = np.linalg.eigh((table + table.T) / 2)
    asymmetry = abs(table - table.T).max(initial=0.0)
    return MeasuredCurvatures(directions @ turns, values, np.array(errors) @ turns**2 + asymmetry)


def _normals(model: Linearisation, step: SqpStep, factor: np.ndarray) -> np.ndarray:
    """Return orthonormal columns that span the active rows, and the bounds that x stands on."""
    program = model.program
    known = step.solution.basis
    for row in factor[~model.is_free]:
        rest = _outside(known, _unit(row))
        if np.linalg.norm(rest) > np.sqrt(program.eps):
            known = np.column_stack([known, _unit(rest)])
    return known


def _product(
    model: Linearisation, step: SqpStep, d: np.ndarray, noise: float
) -> tuple[np.ndarray, float] | None:
    """Return the Hessian times d, and the error of the curvature along d."""
    program = model.program
    root_eps = np.sqrt(program.eps)
    # The probe should change the Lagrangian in half of its digits, and x in a third of its own.
    longest = _LONGEST_PROBE / abs(d / model.reach).max()
    length = min(np.sqrt(noise / root_eps) or np.inf, longest)
    length = max(length, program.eps ** (2 / 3) / abs(d / model.sizes).max())
    behind, ahead = _room(model, d)
    has_room_ahead = ahead >= min(2 * length, -behind)
    length = min(length, ahead / 2) if has_room_ahead else max(-length, behind / 2)
    there = _probe(model, length * d)
    if not there.is_finite:
        return None
    slopes = program.slopes(there, one_sided=True)
    if not slopes.is_finite:
        return None
    change = slopes.of_lagrangian(step.multipliers) - model.slopes.of_lagrangian(step.multipliers)
    error = slopes.error_along(d, step.multipliers) / abs(length) + program.eps
    return change / length, float(error)


def check_by_values(
    model: Linearisation, step: SqpStep, d: np.ndarray, noise: float
) -> float | None:
    """Return the curvature along d that the Lagrangian's values show, where the model has 1.

    Gradients that are lost in rounding give any curvature at all, while the values cannot rise on
    both sides of a point that has a slope. Returns 1 for a direction that is level for as far as
    the variables reach, and None if the two sides disagree, or belie the differences.
    """
    at = model.at
    slope = model.slopes.of_lagrangian(step.multipliers) @ d
    is_level = abs(slope) <= _MARGIN * model.slopes.error_along(d, step.multipliers)
    farthest = 1 / abs(d / model.reach).max()
    length = min(np.sqrt(max(_CLEAR_RISE * noise, _MARGIN * step.gain)) or np.inf, farthest)
    length = max(length, _CLEAR_MOVE * model.program.eps / abs(d / model.sizes).max())
    curvatures = []
    for room in _room(model, d):
        side = np.copysign(min(length, abs(room) / 2), room)
        there = _probe(model, side * d)
        change = there.loss - at.loss + step.multipliers @ (there.constraints - at.constraints)
        is_hidden = abs(change) <= noise and (side**2 <= _MARGIN * noise or length >= farthest)
        if there.is_finite and not (is_hidden and (is_level or abs(side) < length)):
            curvatures.append(2 * (change - side * slope) / side**2)
    if not curvatures:
        return 1.0
    # The error of a one-sided slope cancels in the mean, and central differences are still to come.
    mean = float(np.mean(curvatures))
    if model.slopes.accuracy > model.program.eps ** (2 / 3) and 1 / 2 < mean < 2:
        return mean
    least = float(min(curvatures))
    if least > _LOPSIDED and model.program.takes_differences:
        return None  # their steps were too short to see the function
    # A minimum of higher order is lopsided, but still rises on both sides.
    is_valley = least > 0 and max(curvatures) <= _LOPSIDED * min(least, 1.0)
    is_parabola = np.ptp(curvatures) <= max(abs(least), 1 / _MARGIN)
    return least if is_valley or is_parabola else None


def _room(model: Linearisation, d: np.ndarray) -> tuple[float, float]:
    """Return the least and the most multiple of d that the free variables' bounds allow."""
    program = model.program
    is_moved = model.is_free & (d != 0)
    stops = (np.array([program.least, program.most]) - model.at.x)[:, is_moved] / d[is_moved]
    return stops.min(axis=0).max(initial=-np.inf), stops.max(axis=0).min(initial=np.inf)


def _probe(model: Linearisation, d: np.ndarray) -> Values:
    return model.program.values(model.at.x + d * model.is_free, CallPurpose.PROBE)


def _outside(basis: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Return the part of a vector outside the span of orthonormal columns."""
    return split_by(basis, vector)[1]


def _unit(vector: np.ndarray) -> np.ndarray:
    unit: np.ndarray = vector / (np.linalg.norm(vector) or 1.0)
    return unit


_CLEAR_FALL = 30  # times the noise, that the slope should promise for the first trial
_LENGTHENING = 100  # after a trial that shows nothing. It skips no dip of more than 25 noises
_AGREEMENT = 0.25  # of the fall that the slope promises, by which a true one may differ
_THIRD_DIGIT = 1e-3
_UNLIMITED = 1e6  # times x. A limit beyond that is taken for none
_OFF_THE_BOUND = 0.01  # of a variable's reach
_MOST_BOUNDS = 12  # that are left one at a time


def lower_point_downhill(model: Linearisation, stopping: Stopping) -> Values | None:
    """Follow the steepest descent until the merit function clearly falls, or clearly rises."""
    for scales in _scalings(model):
        pull = np.linalg.norm(model.slopes.gradient * scales)
        step = model.step(np.diag(scales / np.sqrt(pull)), share=0.0) if pull else None
        if step is not None and (lower := _walk(model, step, stopping)) is not None:
            return lower
    return None


def _scalings(model: Linearisation) -> Iterator[np.ndarray]:
    """Yield the variables' reach, and any other scaling that is plausible and quite unlike it.

    A variable may be far smaller than it has been, or belong among the large ones though it has
    always been tiny.
    """
    sizes = abs(model.at.x)
    yield model.reach
    for scales in np.maximum(sizes, model.program.eps * model.reach), _widest(model):
        if np.ptp(np.log10(scales / model.reach)) > 1 or (scales > 10 * model.reach).all():
            yield scales


def _widest(model: Linearisation) -> np.ndarray:
    scales: np.ndarray = np.maximum(model.reach, abs(model.at.x).max())
    return scales


def _walk(model: Linearisation, step: SqpStep, stopping: Stopping) -> Values | None:
    seen_noise = stopping.noise(model, step)
    noise = max(seen_noise, stopping.hidden_noise(model, step.multipliers))
    fall = -model.slopes.gradient @ step.d
    farthest = 1 / abs(step.d / _widest(model)).max()
    length = _CLEAR_FALL * seen_noise / fall
    while 0 < length <= farthest:
        trial, change = _try(model, step, length)
        # Noise that the terms do not show would hardly agree with the slope.
        is_foreseen = abs(change + length * fall) < _AGREEMENT * length * fall
        if change < -2 * noise or is_foreseen:
            return trial
        if not change <= 2 * noise:
            break
        length *= _LENGTHENING
    return None


def _try(model: Linearisation, step: SqpStep, length: float) -> tuple[Values, float]:
    """Return the point at this multiple of a step, and the change of the merit function."""
    trial = model.program.values(model.at.x + length * step.d, CallPurpose.PROBE)
    growth = model.program.violations(trial.constraints) - model.violations
    penalty = 2 * abs(step.multipliers) @ growth.clip(min=0)
    return trial, float(trial.loss - model.at.loss + penalty)


def lower_point_below_zero(
    model: Linearisation, step: SqpStep, stopping: Stopping
) -> Values | None:
    """Test a loss that counts as zero beside its fall, but may only be tiny, as x⁻⁴ is.

    At a true zero the loss rises once the variables change in their third digit.
    """
    x = model.at.x
    noise = model.noise(step.multipliers)
    if stopping.noise(model, step) < 2 * noise:  # the fall adds nothing to the noise
        return None
    scales = abs(x) * (abs(x) >= model.sizes)  # a variable that is vanishing stays as it is
    pull = np.linalg.norm(model.slopes.gradient * scales)
    downhill = model.step(np.diag(scales / np.sqrt(pull)), share=0.0) if pull else None
    if downhill is None:
        return None
    fall = -model.slopes.gradient @ downhill.d
    length = max(_THIRD_DIGIT, _CLEAR_FALL * noise / fall)
    is_long = (abs(downhill.d) > _THIRD_DIGIT * scales).any()
    if not (is_long and fall > 0 and length <= 1):
        return None
    trial, change = _try(model, downhill, length)
    is_lower = change < -length * fall / 2
    return trial if is_lower and not _falls_without_limit(model) else None


def _falls_without_limit(model: Linearisation) -> bool:
    """Whether x may grow for ever while the loss nears zero, as it does on separable classes."""
    program = model.program
    x = model.at.x
    if np.isfinite(np.where(x > 0, program.most, program.least)).all():
        return False
    far = program.values(_UNLIMITED * x, CallPurpose.PROBE)
    return bool(far.loss <= model.at.loss and not program.violations(far.constraints).any())


def lower_point_off_a_bound(model: Linearisation, step: SqpStep, slight: float) -> Values | None:
    """Leave the bounds that have no multiplier, and return a point where the Lagrangian falls.

    `slight` is a change of the loss that could be an error of its slopes.
    """
    at = model.at
    for d in _ways_off_idle_bounds(model, step, slight):
        trial = model.program.values(at.x + d, CallPurpose.PROBE)
        if trial.loss - at.loss + step.multipliers @ (trial.constraints - at.constraints) < -slight:
            return trial
    return None


def _ways_off_idle_bounds(
    model: Linearisation, step: SqpStep, slight: float
) -> Iterator[np.ndarray]:
    """Yield steps off all such bounds and off each, that keep the active constraints' values."""
    program = model.program
    x = model.at.x
    reach = np.minimum(model.reach, program.most - program.least)
    inwards = _OFF_THE_BOUND * reach * ((x == program.least) * 1.0 - (x == program.most))
    is_idle = abs(model.slopes.of_lagrangian(step.multipliers) * inwards) <= slight
    idle = np.flatnonzero(is_idle & (inwards != 0)).tolist()
    free_scales = reach * (inwards == 0)
    active = model.slopes.jacobian[step.multipliers != 0]
    active = active / np.linalg.norm(active * model.reach, axis=1, keepdims=True)
    singles = [[index] for index in idle[:_MOST_BOUNDS]]
    for chosen in [idle, *singles] if len(idle) > 1 else singles:
        d = np.zeros_like(x)
        d[chosen] = inwards[chosen]
        d -= free_scales * np.linalg.lstsq(active * free_scales, active @ d)[0]
        is_tangent = (abs(active @ d) <= np.sqrt(program.eps) * _OFF_THE_BOUND).all()
        is_inside = (np.clip(x + d, program.least, program.most) == x + d).all()
        if is_tangent and is_inside:
            yield d
