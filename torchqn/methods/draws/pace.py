"""How long the averaged steps are, and how many iterates their average spans. All on the host.

A step of length a moves the iterate z by −aPg. A slope is gᵀPg, the rate at which the draw's loss
falls with a. The full step is the one that minimises a typical draw along its own direction.
"""

import math
from dataclasses import dataclass

# The curvature is measured on each of the first draws, and later on one draw in this many.
_FIRST_DRAWS = 10
_MEASURING_PERIOD = 6
_CURVATURE_MEMORY = 0.8  # the weight that a measurement keeps at the next one
_FIRST_CURVATURE_MEMORY = 0.4  # during the first draws, while P changes quickly
_MOST_GROWTH = 4.0  # of the full step, that one flat draw can ask for

# No move is longer, in the metric, than this multiple of a typical draw's full step. Heavy tails
# need the limit, and its bias vanishes as the steps shrink.
_LONGEST_MOVE = 2.0
_NEWEST_SLOPE_WEIGHT = 0.1  # in the typical slope

# No move changes a network's layers by more than this share of their norms. Until P is learnt, a
# full step would blow them up in the directions that one draw finds flat. The share then falls as
# the root of the draws, so that noise alone cannot inflate the weights.
_LARGEST_CHANGE = 0.3
_DRAWS_AT_LARGEST_CHANGE = 10

# Iterate k has a weight of about k to this power, so the average spans the run's last sixth.
_AVERAGING_POWER = 6

# The stationarity is g·(z − x) over a gᵀPg / 2, each as a decaying sum. It is 1 once the iterates
# only scatter about a minimum, 0 for a random walk, and negative while they drift.
_MEMORY = 0.99  # of those sums, for each draw
_AIMED_STATIONARITY = 0.3  # above it the steps shrink, and below it they grow back
_DRIFTING = -1.0  # below it noise is not what limits progress, and the average lags behind
_SPAN_DECAY = 0.8  # for each draw while it lags, so that a change in the data is soon followed
_ADAPTATION_RATE = 0.02  # of the step's logarithm, for each draw
_FULL_ADAPTATION = 200  # draws, after which that rate falls as 1/k, and the steps as a power of k


@dataclass
class Pace:
    """What the averaged steps have measured, from draw to draw."""

    first_gain: float  # that a step aims at until the curvature has been measured
    count: int = 0  # of draws
    span: float = 0.0  # the count for the average's weights, which falls while the average lags
    share: float = 1.0  # of the full step that is taken
    typical_slope: float = 0.0
    slope_sum: float = 0.0  # this and the next are decaying sums over the measured draws
    curvature_sum: float = 0.0
    restoring_sum: float = 0.0  # this and the next are the two parts of the stationarity
    scattering_sum: float = 0.0
    last_loss: float | None = None
    fall_sum: float = 0.0  # a decaying sum of the falls from one draw's loss to the next one's
    gain_sum: float = 0.0  # the same of the gains that each draw had from its own move

    @property
    def weight(self) -> float:
        """The newest iterate's share in the average."""
        return _AVERAGING_POWER / max(self.span, _AVERAGING_POWER)

    @property
    def largest_change(self) -> float:
        """The share of their norm by which one move may change a network's weights."""
        return _LARGEST_CHANGE / math.sqrt(1 + self.span / _DRAWS_AT_LARGEST_CHANGE)

    @property
    def confirmed(self) -> float | None:
        """The share of the recent moves' gains that has shown in the losses of later draws."""
        return self.fall_sum / self.gain_sum if self.gain_sum else None

    @property
    def is_drifting(self) -> bool:
        return self._stationarity < _DRIFTING

    @property
    def _stationarity(self) -> float:
        return self.restoring_sum / self.scattering_sum if self.scattering_sum else 0.0

    def needs_measuring(self, slope: float) -> bool:
        """Whether a measurement is due, or this slope is too large to go unchecked."""
        is_due = self.count <= _FIRST_DRAWS or self.count % _MEASURING_PERIOD == 0
        return is_due or not self.curvature_sum or slope > self._largest_usual_slope

    @property
    def _largest_usual_slope(self) -> float:
        return (_LONGEST_MOVE / self.share) ** 2 * self.typical_slope

    def full_step(self, slope: float) -> float:
        """Return the step that minimises the recent draws together, each along its own −Pg."""
        if self.curvature_sum:
            return self.slope_sum / self.curvature_sum
        return self.first_gain / slope

    def share_for(self, slope: float) -> float:
        """Enter a draw's slope, and return the share of the full step that it is to get."""
        self.typical_slope = self.typical_slope or slope
        usual = min(slope, self._largest_usual_slope)
        self.typical_slope += _NEWEST_SLOPE_WEIGHT * (usual - self.typical_slope)
        return min(self.share, _LONGEST_MOVE * math.sqrt(self.typical_slope / slope))

    def adapt(self, restoring: float, scattering: float) -> None:
        """Shorten the steps while the iterates only scatter, and the average while it lags."""
        self.restoring_sum = _MEMORY * self.restoring_sum + restoring
        self.scattering_sum = _MEMORY * self.scattering_sum + scattering
        excess = min(max(self._stationarity - _AIMED_STATIONARITY, -1.0), 1.0)
        rate = _ADAPTATION_RATE * _FULL_ADAPTATION / max(self.span, _FULL_ADAPTATION)
        self.scale_steps(math.exp(-rate * excess))
        if self.is_drifting and self.span > _FULL_ADAPTATION:
            self.span *= _SPAN_DECAY

    def scale_steps(self, factor: float) -> None:
        """Change the share. Steps that fell faster than 1/k could stop short of the minimum."""
        self.share = min(max(self.share * factor, 1 / (self.count + 1)), 1.0)

    def scale_full_step(self, factor: float) -> None:
        """Correct a full step that has turned out too far off for any measurement."""
        self.slope_sum *= factor
        self.first_gain *= factor

    def note_curvature(self, slope: float, curvature: float) -> None:
        """Enter the first and the second derivative of one draw's loss along its direction."""
        if not slope > 0:  # the move was lost in the rounding of x
            self.first_gain *= _MOST_GROWTH
            return
        curvature = max(curvature, slope / self.full_step(slope) / _MOST_GROWTH)
        memory = _CURVATURE_MEMORY if self.count > _FIRST_DRAWS else _FIRST_CURVATURE_MEMORY
        self.slope_sum = memory * self.slope_sum + slope
        self.curvature_sum = memory * self.curvature_sum + curvature

    def note_gain(self, loss: float, gain: float) -> None:
        """Enter a draw's first loss, and what its own move has gained on it."""
        fall = 0.0 if self.last_loss is None else self.last_loss - loss
        self.fall_sum = _MEMORY * self.fall_sum + fall
        self.gain_sum = _MEMORY * self.gain_sum + gain
        self.last_loss = loss
