"""Looking for a lower point with no help from B, before a run may succeed.

After a steep start B can be too large by so many orders that no step or probe of its own shows a
slope. And no model sees the way down from a saddle on a bound, where the slope is zero.
"""

from collections.abc import Iterator

import numpy as np

from torchqn.methods.sqp.model import Model, Step
from torchqn.methods.sqp.stopping import Stopping
from torchqn.problem.errors import Visit
from torchqn.problem.program import Values

_CLEAR_FALL = 30  # times the noise, that the slope should promise for the first trial
_LENGTHENING = 100  # after a trial that shows nothing. It skips no dip of more than 25 noises
_AGREEMENT = 0.25  # of the fall that the slope promises, by which a true one may differ
_THIRD_DIGIT = 1e-3
_FAR_OUT = 1e6  # times x. A limit beyond that is taken for none
_OFF_THE_BOUND = 0.01  # of a variable's reach
_MOST_BOUNDS = 12  # that are left one at a time


def lower_point_downhill(model: Model, stopping: Stopping) -> Values | None:
    """Follow the steepest descent until the merit function clearly falls, or clearly rises."""
    for scales in _scalings(model):
        pull = np.linalg.norm(model.slopes.gradient * scales)
        step = model.step(np.diag(scales / np.sqrt(pull)), share=0.0) if pull else None
        if step is not None and (lower := _walk(model, step, stopping)) is not None:
            return lower
    return None


def _scalings(model: Model) -> Iterator[np.ndarray]:
    """Yield the variables' reach, and any other scaling that is plausible and quite unlike it.

    A variable may be far smaller than it has been, or belong among the large ones though it has
    always been tiny.
    """
    sizes = abs(model.at.x)
    yield model.reach
    for scales in np.maximum(sizes, model.program.eps * model.reach), _widest(model):
        if np.ptp(np.log10(scales / model.reach)) > 1 or (scales > 10 * model.reach).all():
            yield scales


def _widest(model: Model) -> np.ndarray:
    scales: np.ndarray = np.maximum(model.reach, abs(model.at.x).max())
    return scales


def _walk(model: Model, step: Step, stopping: Stopping) -> Values | None:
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


def _try(model: Model, step: Step, length: float) -> tuple[Values, float]:
    """Return the point at this multiple of a step, and the change of the merit function."""
    trial = model.program.values(model.at.x + length * step.d, Visit.PROBE)
    growth = model.program.violations(trial.constraints) - model.violations
    penalty = 2 * abs(step.multipliers) @ growth.clip(min=0)
    return trial, float(trial.loss - model.at.loss + penalty)


def lower_point_below_zero(model: Model, step: Step, stopping: Stopping) -> Values | None:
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


def _falls_without_limit(model: Model) -> bool:
    """Whether x may grow for ever while the loss nears zero, as it does on separable classes."""
    program = model.program
    x = model.at.x
    if np.isfinite(np.where(x > 0, program.most, program.least)).all():
        return False
    far = program.values(_FAR_OUT * x, Visit.PROBE)
    return bool(far.loss <= model.at.loss and not program.violations(far.constraints).any())


def lower_point_off_a_bound(model: Model, step: Step, slight: float) -> Values | None:
    """Leave the bounds that have no multiplier, and return a point where the Lagrangian falls.

    `slight` is a change of the loss that could be an error of its slopes.
    """
    at = model.at
    for d in _ways_off_idle_bounds(model, step, slight):
        trial = model.program.values(at.x + d, Visit.PROBE)
        if trial.loss - at.loss + step.multipliers @ (trial.constraints - at.constraints) < -slight:
            return trial
    return None


def _ways_off_idle_bounds(model: Model, step: Step, slight: float) -> Iterator[np.ndarray]:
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
