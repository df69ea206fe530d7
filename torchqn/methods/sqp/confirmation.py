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
    program = model.program
    weights = 2 * abs(step.multipliers)
    noise = max(stopping.noise(model, step), stopping.hidden_noise(model, step.multipliers))
    fall = -model.slopes.gradient @ step.d
    farthest = 1 / abs(step.d / _widest(model)).max()
    length = _CLEAR_FALL * noise / fall
    while 0 < length <= farthest:
        trial = program.values(model.at.x + length * step.d, Visit.PROBE)
        violations = program.violations(trial.constraints)
        change = trial.loss - model.at.loss + weights @ (violations - model.violations).clip(min=0)
        if change < -2 * noise:
            return trial
        if not change <= 2 * noise:
            break
        length *= _LENGTHENING
    return None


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
