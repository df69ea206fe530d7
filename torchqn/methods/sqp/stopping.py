"""When a run of SQP may end: what its tolerances and its rounding say of a point and its step."""

import math
from typing import NamedTuple

import numpy as np

from torchqn.convergence.noise import harmless_share
from torchqn.device.space import loss_noise
from torchqn.methods.sqp.model import Model, Step
from torchqn.result import Status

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

    def __init__(self, start: Model, tolerances: Tolerances) -> None:
        self._start = start
        self._tolerances = tolerances
        self._eps = start.program.eps
        self._highest_loss = start.at.loss
        self._recent_loss = math.inf
        self._last_change = math.inf  # of the loss
        self._last_violations = np.full_like(start.violations, np.inf)
        self.last_gain = math.inf

    def note_move(self, old: Model, new: Model) -> None:
        self._highest_loss = max(self._highest_loss, new.at.loss)
        self._last_change = abs(new.at.loss - old.at.loss)
        self._last_violations = old.violations
        self.last_gain = math.inf

    def count_fall_from(self, loss: float) -> None:
        """After a steep start, the whole fall makes any later gain look like the last."""
        self._recent_loss = loss

    def forget_fall(self, model: Model) -> None:
        """At a restart, since the scale that the fall has suggested was wrong."""
        self._highest_loss = model.at.loss
        self._recent_loss = math.inf

    def without_excursions(self, model: Model) -> Model:
        """Return the model as it would be if no variable had ever been larger than at the start."""
        reach = np.maximum(abs(model.at.x), np.minimum(model.reach, self._start.reach))
        return Model(model.program, model.at, model.slopes, reach)

    def is_blurred_by_excursion(self, model: Model, step: Step) -> bool:
        """Whether most of the noise is assumed only because a wild step once went far out."""
        return self.noise(model, step) > _BLURRED * self.noise(self.without_excursions(model), step)

    def _fall(self, model: Model) -> float:
        return self._highest_loss - model.at.loss

    def noise(self, model: Model, step: Step) -> float:
        """A loss near zero keeps a rounding of its fall, which after a wild start counts as 1."""
        return model.noise(step.multipliers) + self._eps * min(self._fall(model), 1.0)

    def hidden_noise(self, model: Model, weights: np.ndarray) -> float:
        """Return how noisy the merit function may be, if terms cancel in it unseen."""
        seen = model.noise(weights)
        of_loss = float(loss_noise(abs(model.at.loss) + self._fall(model), self._eps))
        return float(min(seen / self._eps ** (1 / 3), seen + of_loss))

    def end_gain(self, model: Model, step: Step) -> float:
        """Return the gain from which one step on the true curvature leaves only rounding."""
        noise = self.noise(model, step)
        half_the_digits = math.sqrt(self._eps)
        fall = min(self._fall(model), self._recent_loss - model.at.loss)
        return max(min(noise / half_the_digits, fall * half_the_digits), noise)

    def is_settled(self, model: Model, step: Step) -> bool:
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

    def met_tolerance(self, model: Model, step: Step) -> Status | None:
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

    def is_above_start(self, model: Model, weights: np.ndarray) -> bool:
        """The merit function changes with its weights, so a run can end above a feasible start."""
        start = self._start
        margin = start.noise(weights) + self.without_excursions(model).noise(weights)
        return start.is_feasible and model.at.loss > start.at.loss + margin

    def has_run_away(self, model: Model) -> bool:
        """Whether x has left every plausible range."""
        return bool((self._eps**2 * abs(model.at.x) > np.maximum(self._start.reach, 1.0)).any())

    def has_bought_rounding(self, model: Model, multipliers: np.ndarray) -> bool:
        """Whether x has grown until rounding hides changes of the loss that matter."""
        x = model.at.x
        is_unlimited = np.isinf(np.where(x > 0, model.program.most, model.program.least))
        has_grown = (is_unlimited & (abs(x) > _FAR_OUT * self._start.reach)).any()
        fall = max(self._fall(model), self._start.at.loss - model.at.loss)
        harmless = harmless_share(self._eps) * fall
        noise = self.without_excursions(model).noise(multipliers)
        is_blurred = noise > harmless + loss_noise(model.at.loss, self._eps)
        return self.has_run_away(model) or bool(has_grown and is_blurred)
