"""The tests that let a run of SQP end.

`Stopping` compares a step's predicted gain with the user's tolerances and with the rounding of the
Lagrangian. That is not enough for a success. After a steep start B can be too large by so many
orders that no step or probe of its own shows a slope. So the two `lower_point_…` functions then
look for a lower point with no help from B.
"""

import math

import numpy as np

from torchqn.constraints.program import Linearisation, SqpStep, Values
from torchqn.core.errors import CallPurpose
from torchqn.core.loop import is_out_of_range
from torchqn.core.options import Options
from torchqn.core.result import Status
from torchqn.core.vectors import loss_noise
from torchqn.optimality import harmless_share

_FAR_OUT = 100  # A variable has grown far once it is this multiple of its first typical size.
_INFLATED_NOISE = 10  # This factor on the noise costs the loss one digit.
_GAIN_RATIO = 16  # Within the noise, a step is worth another if it divides the gain by this.

_CLEAR_FALL = 30  # The slope should promise this multiple of the noise for a first trial downhill.
# A trial that shows nothing is made so much longer. That skips no dip of over 25 times the noise.
_LENGTHENING = 100
_SLOPE_AGREEMENT = 0.25  # A true fall may differ by this share from what the slope promises.
_THIRD_DIGIT = 1e-3  # At a true zero, the loss rises once the variables change by this share.
_UNLIMITED = 1e6  # A limit beyond this multiple of x is taken for none.


class Stopping:
    """Judges a point and its step, from what it remembers of the start and of the last move.

    The fall of the loss is its distance below the highest loss since the last restart.

    Attributes:
        last_gain: The last step's predicted gain, or infinity if the model has changed since.
        measured_loss: The loss at a measurement of the curvature that came too soon. After a steep
            start the whole fall makes any later gain look like the last, so it counts from here.
    """

    def __init__(self, start: Linearisation, options: Options) -> None:
        self._start = start
        self._options = options
        self._eps = start.program.eps
        self._highest_loss = start.point.loss
        self._last_loss_change = math.inf
        self._last_violations = np.full_like(start.violations, np.inf)
        self.last_gain = math.inf
        self.measured_loss = math.inf

    def record_move(self, old: Linearisation, new: Linearisation) -> None:
        self._highest_loss = max(self._highest_loss, new.point.loss)
        self._last_loss_change = abs(new.point.loss - old.point.loss)
        self._last_violations = old.violations
        self.last_gain = math.inf

    def forget_fall(self, model: Linearisation) -> None:
        """Count the fall from here, since the scale that it has suggested so far was wrong."""
        self._highest_loss = model.point.loss
        self.measured_loss = math.inf

    # How much rounding hides.

    def noise(self, model: Linearisation, step: SqpStep) -> float:
        """Return the rounding of the Lagrangian.

        A loss near zero keeps a rounding of its fall, which after a far start counts as 1 at most.
        """
        return model.merit_rounding(step.multipliers) + self._eps * min(self._fall(model), 1.0)

    def worst_noise(self, model: Linearisation, weights: np.ndarray) -> float:
        """Return how noisy the merit function may be, if terms cancel in it unseen."""
        rounding = model.merit_rounding(weights)
        of_loss = float(loss_noise(abs(model.point.loss) + self._fall(model), self._eps))
        return float(min(rounding / self._eps ** (1 / 3), rounding + of_loss))

    def final_gain(self, model: Linearisation, step: SqpStep) -> float:
        """Return the gain from which one step on the true curvature leaves only rounding."""
        noise = self.noise(model, step)
        half_the_digits = math.sqrt(self._eps)
        fall = min(self._fall(model), self.measured_loss - model.point.loss)
        return max(min(noise / half_the_digits, fall * half_the_digits), noise)

    def without_excursions(self, model: Linearisation) -> Linearisation:
        """Return the model as it would be if no variable had ever been larger than at the start."""
        typical_x = np.minimum(model.typical_x, self._start.typical_x)
        typical_x = np.maximum(abs(model.point.x), typical_x)
        return Linearisation(model.program, model.point, model.derivatives, typical_x)

    def is_noise_inflated(self, model: Linearisation, step: SqpStep) -> bool:
        """Return whether most of the noise is assumed only because a step once went far out."""
        local_noise = self.noise(self.without_excursions(model), step)
        return self.noise(model, step) > _INFLATED_NOISE * local_noise

    def _fall(self, model: Linearisation) -> float:
        return self._highest_loss - model.point.loss

    # Whether the run has converged.

    def met_tolerance(self, model: Linearisation, step: SqpStep) -> Status | None:
        """Return the status of a user's tolerance that is met, which needs a feasible point.

        A tolerance of zero is off.
        """
        if not model.is_feasible:
            return None
        options = self._options
        limit = max(options.tolerance_change, options.tolerance_relative * abs(model.point.loss))
        if max(self._last_loss_change, step.gain) < limit:
            return Status.CHANGE_TOLERANCE
        multipliers = step.multipliers
        complementarity = abs(multipliers * model.to_limits)[multipliers != 0].max(initial=0.0)
        if max(model.optimality(multipliers), complementarity) < options.tolerance_grad:
            return Status.GRADIENT_TOLERANCE
        return None

    def is_at_precision_limit(self, model: Linearisation, step: SqpStep) -> bool:
        """Return whether the gain and the violations are rounding, and no step would do better."""
        if step.gain > self.noise(model, step):
            return False
        # A slight violation that a step did not halve is rounding which the terms do not show.
        is_stuck = model.violations > self._last_violations / 2
        is_slight = model.violations <= self._eps ** (2 / 3) * model.term_sizes
        if not ((model.violations <= model.rounding) | (is_stuck & is_slight)).all():
            return False
        if model.program.takes_differences:  # which must then be central ones
            return bool(model.derivatives.relative_error <= self._eps ** (2 / 3))
        # The loss cannot show a gain, but exact derivatives lead on while the steps shrink.
        is_tiny = (abs(step.d) <= self._eps ** (5 / 6) * model.sizes).all()
        return bool(is_tiny or _GAIN_RATIO * step.gain >= self.last_gain)

    # Whether the run has gone astray.

    def is_above_start(self, model: Linearisation, weights: np.ndarray) -> bool:
        """Return whether the loss is clearly above that of a feasible start.

        That can happen, since the merit function changes with its weights.
        """
        start = self._start
        local = self.without_excursions(model)
        margin = start.merit_rounding(weights) + local.merit_rounding(weights)
        return start.is_feasible and model.point.loss > start.point.loss + margin

    def has_run_away(self, model: Linearisation) -> bool:
        """Return whether x has left every plausible range."""
        return bool(is_out_of_range(abs(model.point.x), self._start.typical_x, self._eps).any())

    def has_outgrown_precision(self, model: Linearisation, multipliers: np.ndarray) -> bool:
        """Return whether x has grown until rounding hides changes of the loss that matter."""
        x = model.point.x
        has_grown = (_may_grow_for_ever(model) & (abs(x) > _FAR_OUT * self._start.typical_x)).any()
        fall = max(self._fall(model), self._start.point.loss - model.point.loss)
        harmless = harmless_share(self._eps) * fall
        noise = model.merit_rounding(multipliers)
        is_too_noisy = noise > harmless + loss_noise(model.point.loss, self._eps)
        return self.has_run_away(model) or bool(has_grown and is_too_noisy)


def _may_grow_for_ever(model: Linearisation) -> np.ndarray:
    """Return, for each variable, whether no bound lies on its way outwards from zero."""
    program = model.program
    outer_bounds = np.where(model.point.x > 0, program.x_upper, program.x_lower)
    is_unbounded: np.ndarray = np.isinf(outer_bounds)
    return is_unbounded


def _steepest_descent(model: Linearisation, scales: np.ndarray) -> SqpStep | None:
    """Return the step of steepest descent in x / scales that makes no violation worse."""
    gradient_norm = np.linalg.norm(model.derivatives.gradient * scales)
    if not gradient_norm:
        return None
    return model.solve_subproblem(np.diag(scales / np.sqrt(gradient_norm)), keeps_violations=True)


def lower_point_downhill(model: Linearisation, stopping: Stopping) -> Values | None:
    """Lengthen a step of steepest descent until the merit function clearly falls.

    Returns that point, or None once the merit function clearly rises.
    """
    step = _steepest_descent(model, model.typical_x)
    if step is None:
        return None
    rounding = stopping.noise(model, step)
    noise = max(rounding, stopping.worst_noise(model, step.multipliers))
    fall = -model.derivatives.gradient @ step.d
    # A variable may belong among the large ones, though it has always been tiny.
    longest_moves = np.maximum(model.typical_x, abs(model.point.x).max())
    farthest = 1 / abs(step.d / longest_moves).max()
    length = _CLEAR_FALL * rounding / fall
    while 0 < length <= farthest:
        trial, change = _try_length(model, step, length)
        # Noise that the terms do not show would hardly agree with the slope.
        agrees_with_slope = abs(change + length * fall) < _SLOPE_AGREEMENT * length * fall
        if change < -2 * noise or agrees_with_slope:
            return trial
        if not change <= 2 * noise:
            break
        length *= _LENGTHENING
    return None


def _try_length(model: Linearisation, step: SqpStep, length: float) -> tuple[Values, float]:
    """Return the point at this multiple of a step, and the change of the merit function."""
    trial = model.program.evaluate(model.point.x + length * step.d, CallPurpose.PROBE)
    growth = model.program.violations(trial.constraints) - model.violations
    penalty = 2 * abs(step.multipliers) @ growth.clip(min=0)
    return trial, float(trial.loss - model.point.loss + penalty)


def lower_point_of_tiny_loss(
    model: Linearisation, step: SqpStep, stopping: Stopping
) -> Values | None:
    """Return a lower point of a loss that counts as zero beside its fall, but is only tiny.

    x⁻⁴ is such a loss. At a true zero the loss rises once x changes in its third digit.
    """
    x = model.point.x
    rounding = model.merit_rounding(step.multipliers)
    if stopping.noise(model, step) < 2 * rounding:  # the fall adds nothing to the noise
        return None
    scales = abs(x) * (abs(x) >= model.sizes)  # a variable that is vanishing stays as it is
    downhill = _steepest_descent(model, scales)
    if downhill is None:
        return None
    fall = -model.derivatives.gradient @ downhill.d
    length = max(_THIRD_DIGIT, _CLEAR_FALL * rounding / fall)
    is_long = (abs(downhill.d) > _THIRD_DIGIT * scales).any()
    if not (is_long and fall > 0 and length <= 1):
        return None
    trial, change = _try_length(model, downhill, length)
    is_lower = change < -length * fall / 2
    return trial if is_lower and not _falls_without_limit(model) else None


def _falls_without_limit(model: Linearisation) -> bool:
    """Return whether x may grow for ever while the loss nears zero, as on separable classes."""
    program = model.program
    x = model.point.x
    if not _may_grow_for_ever(model).any():
        return False
    far = program.evaluate(_UNLIMITED * x, CallPurpose.PROBE)
    return bool(far.loss <= model.point.loss and not program.violations(far.constraints).any())
