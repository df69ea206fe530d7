"""The damped Gauss-Newton step, its damping and scaling, and what it says of convergence.

A step v solves (JᵀJ + λD²) v = −Jᵀr, within the bounds. The code holds the `scales` U = D⁻¹, and a
variable whose scale is zero stays put. Start at `plan_step`.

The Jacobian can often tell that a sum of squares is at its minimum, with no more evaluations. It
is, if the undamped step would gain nothing, every direction has a say in that, and rounding is
small beside the residuals: see `StepPlan.proves_minimum`. Any other stall goes to `judge_stall`.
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
    may_hold,
    smaller,
    update,
    where,
)
from torchqn.fit.evaluation import Evaluator, FitPoint, Precision, visible_change
from torchqn.fit.linear import DampedSystem, LinearModel
from torchqn.optimality import harmless_share

# The step.
_MOST_PINNINGS = 3  # times that it is solved for again, after which it is only cut at the bounds
_MOST_STEP_ERROR = 0.01  # squared. With under one correct digit, J counts as rank deficient
_MOST_DAMPED_SHARE = 0.25  # of the undamped step, that damping may hide in a Gauss-Newton step

# Margins in the tests of convergence. A gain of cost / m moves x by about a standard error.
_LAST_STEP_ROUNDINGS = 64  # so that the last step is at most 8√ε of a standard error
_LAST_STEP_ERRORS = 4  # on the gain that the error of J would predict at a minimum
_LEAST_SCATTER = 8  # squared roundings in a cost that measures scatter, and not rounding
_ROUNDING_OVER_HARMLESS = 4  # the squared rounding over a gain that is harmless at any cost

# The damping.
FIRST_DAMPING = 1e-2  # of a network, and of a fit whose steps have failed
_MOST_FIRST_DAMPING = 1e-5  # of a fit. It still tames a Jacobian that is nearly singular
_FIRST_DAMPING_SHARE = 0.01  # of the share of ‖r‖ that an undamped step would leave
# The factor on λ at a rejection starts at 2, and doubles up to this. With more, a fit whose J is
# singular at the minimum overshoots the damping that it needs.
_MOST_GROWTH = 64.0
_CURVATURE_OVER_DAMPING = 4  # at most, after a rejection. Less damping would not shorten the step

# The probes of single variables.
_MOST_PROBES = 5  # of one variable, each shorter than the last
# The factor on a probe that did too much. It is squared at each further one, since the rate of an
# amplitude near zero is flung by many powers of ten.
_SHORTENING = 0.1
_PROBE_ROUNDINGS = 4  # by which a probe may miss the linear model, as it does at a far origin


class DampedStep(NamedTuple):
    """A step, with what the linear model says of it.

    Attributes:
        v: The step.
        system: The factored system, for the variables that are not pinned.
        predicted: The reduction of the cost that the undamped model predicts for v.
        curvature: ‖Jv‖² / ‖Dv‖², for the step before any variable was pinned.
        pinned: The variables that a bound has stopped.
    """

    v: PerProblem
    system: DampedSystem
    predicted: PerProblem
    curvature: PerProblem
    pinned: PerProblem


class StepPlan(NamedTuple):
    """The step that is to be tried from a point, and the tests of convergence that rest on it.

    Attributes:
        step: The step, within the bounds.
        precision: The rounding errors at the point.
        predicted: The predicted reduction, for the step before any variable was pinned.
        step_error: The squared error of J over its least singular values, which is about the
            squared relative error of the step.
        is_gauss_newton: Whether the step is all but undamped, and every direction has a say in it.
    """

    step: DampedStep
    precision: Precision
    predicted: PerProblem
    step_error: PerProblem
    is_gauss_newton: PerProblem

    @property
    def is_gain_invisible(self) -> PerProblem:
        """Whether the cost could not show what the step gains."""
        return self.predicted <= visible_change(self.precision.noise)

    def is_last_step(self, last_predicted: PerProblem) -> PerProblem:
        """Return whether this step would leave nothing to gain.

        What it leaves is extrapolated from `last_predicted`, the prediction for the step before.
        That is nothing if it moves x by a few √ε of its standard error, or by under a rounding.
        """
        cost, count, rounding, _, eps = self.precision
        predicted = self.predicted
        left = where(predicted < last_predicted, predicted * predicted / last_predicted, predicted)
        # Along a redundant parameter, the error of J predicts a gain that no step can achieve.
        step_error = smaller(self.step_error, _MOST_STEP_ERROR)
        share = (_LAST_STEP_ROUNDINGS * eps + _LAST_STEP_ERRORS * step_error) / count
        # The second term ends an exact fit, whose cost is nothing but rounding.
        negligible = share * cost + rounding**2 / (_LAST_STEP_ROUNDINGS * count)
        return self.is_gain_invisible & (left <= negligible)

    def is_stationary(self, point: FitPoint, gain: PerProblem) -> PerProblem:
        """Return whether rounding explains the prediction, and leaves the cost something to say.

        Args:
            point: The point that the step starts from.
            gain: By how much the cost has fallen since the start.
        """
        cost, _, rounding, noise, eps = self.precision
        if may_hold(point.cost <= eps * gain):
            # A very poor start has gained far more than the cost that x explains.
            # Without this cap, a float32 parabola over raw years would pass for an exact fit.
            gain = smaller(point.model.curvature(cast(point.x, point.cost)) / 2, gain)
        is_exact_fit = cost <= eps * gain
        # If large terms cancel, the cost may be all rounding, and far above the least one.
        has_scatter = _LEAST_SCATTER * rounding**2 <= cost

        # The second term serves float32 data whose scatter is only some tens of roundings.
        harmless = harmless_share(eps) * cost + rounding**2 / _ROUNDING_OVER_HARMLESS
        visible = visible_change(noise)
        # An exact fit is allowed its whole noise, or one with several roundings would be examined.
        allowed = where(is_exact_fit, visible, smaller(visible, harmless))
        return (self.predicted <= allowed) & (is_exact_fit | has_scatter)

    def proves_minimum(self, point: FitPoint, gain: PerProblem) -> PerProblem:
        """Return whether the point is stationary by a full Gauss-Newton step."""
        return self.is_gauss_newton & self.is_stationary(point, gain)


def plan_step(
    evaluator: Evaluator,
    point: FitPoint,
    scales: PerProblem,
    damping: PerProblem,
    was_pinned: PerProblem,
) -> StepPlan:
    """Solve for the damped step from a point, and find how far it can be trusted.

    Args:
        evaluator: Holds the bounds.
        point: The point, with its linear model.
        scales: U, for each variable.
        damping: λ.
        was_pinned: The variables that a bound stopped in the last step, or None without bounds.
    """
    box = evaluator.box
    model = point.model
    precision = evaluator.precision(point)
    free: PerProblem = True
    if box is not None:
        free = box.free(point.x, model.gradient)
        scales = scales * free
    step = damped_step(model, scales, damping)
    predicted = step.predicted

    # The trace of (JᵀJ + λD²)⁻¹, for columns of length 1, is about 1 / σ² for J's least σ.
    variances = step.system.variances
    scaled_norms = scales * model.column_norms
    magnification = dot(variances, scaled_norms * scaled_norms)
    step_error = point.accuracy**2 * magnification
    has_full_rank = step_error + model.resolution**2 * magnification < _MOST_STEP_ERROR
    is_undamped = damping * dot(variances, scales > 0) < _MOST_DAMPED_SHARE
    # A variable that the residuals do not feel here may yet lead down from a saddle.
    has_empty_column = any_entry((scaled_norms > 0) != free)
    is_gauss_newton = is_undamped & has_full_rank & ~has_empty_column

    if box is not None:
        room = box.fraction_to_boundary(point.x, was_pinned)
        room = Box(*(side - cast(point.x, point.cost) for side in room))  # for v, not for x
        step = _keep_within(room, step, model, damping, _MOST_PINNINGS)
    return StepPlan(step, precision, predicted, step_error, is_gauss_newton)


def damped_step(model: LinearModel, scales: PerProblem, damping: PerProblem) -> DampedStep:
    """Solve for the step, with no regard to bounds.

    The system gives ‖Jv‖² = −gᵀv − λ‖Dv‖², so the prediction needs no product with J.
    """
    system = model.factorise(scales, damping)
    v = model.solve(system)
    descent = -dot(model.gradient, v)
    length = squared_length(v, scales)
    predicted = (descent + damping * length) / 2
    curvature = descent / length - damping
    return DampedStep(v, system, predicted, curvature, pinned=scales < 0)  # none is pinned


def unit_column_scaling(norms: PerProblem) -> PerProblem:
    """Return the scales in which every column of J has length 1, and zero for an empty column."""
    return (norms > 0) / (norms + (norms == 0))


def squared_length(v: PerProblem, scales: PerProblem) -> PerProblem:
    """Return ‖Dv‖². A variable whose scale is zero counts as unscaled."""
    scaled = v / (scales + (scales == 0))
    return dot(scaled, scaled)


def _keep_within(
    room: Box, step: DampedStep, model: LinearModel, damping: PerProblem, solves_left: int
) -> DampedStep:
    """Return the step, changed for those problems in which it leaves the `room` that it has."""
    beyond = (step.v < room.lower) | (step.v > room.upper)
    return update(step, any_entry(beyond), _pin, room, step, model, damping, beyond, solves_left)


def _pin(
    room: Box,
    step: DampedStep,
    model: LinearModel,
    damping: PerProblem,
    beyond: PerProblem,
    solves_left: int,
) -> DampedStep:
    """Pin the variables that are `beyond` their room at its edge, and solve for the others."""
    v = room.project(step.v)
    system = step.system
    pinned = step.pinned | beyond
    if solves_left:
        system = model.factorise(system.scales * ~pinned, damping)
        v = v * pinned + model.solve(system, v * pinned)
    curvature = model.curvature(v)
    predicted = -dot(model.gradient, v) - curvature / 2
    step = DampedStep(v, system, predicted, step.curvature, pinned)
    return _keep_within(room, step, model, damping, solves_left - 1) if solves_left else step


class Damping(Rowwise):
    """The damping λ, for scales in which no column of J is longer than 1.

    Attributes:
        value: λ, which falls after a good step and rises after a bad one.
        least: The value that stands for no damping.
    """

    def __init__(self, first: PerProblem, eps: float, decrease: float) -> None:
        """`decrease` is the factor on λ after a step that the model foresaw exactly."""
        self.value = first
        self.least = eps**2
        self._growth = 0 * first + 2  # the factor at the next rejection
        self._decrease = decrease

    def adapt(self, gain_ratio: PerProblem, accepted: PerProblem, curvature: PerProblem) -> None:
        """Apply Nielsen's rule, and after a rejection come near the `curvature` along the step."""
        if_accepted = self.value * larger(1 - (2 * gain_ratio - 1) ** 3, self._decrease)
        if_rejected = larger(curvature / _CURVATURE_OVER_DAMPING, self.value * self._growth)
        self.value = larger(where(accepted, if_accepted, if_rejected), self.least)
        self._growth = where(accepted, 2.0, smaller(2 * self._growth, _MOST_GROWTH))

    def reset(self, chosen: PerProblem, value: PerProblem) -> None:
        """Start the chosen problems anew from this value."""
        self.value = where(chosen, value, self.value)
        self._growth = where(chosen, 2.0, self._growth)

    @property
    def leaves_no_step(self) -> PerProblem:
        """Whether λ is so large that a step would vanish in rounding, or is NaN."""
        return ~(self.value < 1 / self.least)


def first_damping_of_fit(cost: PerProblem, undamped_gain: PerProblem, eps: float) -> PerProblem:
    """Return a damping that changes the step by little, beside the residuals that it would leave.

    Damping spreads a share λ of one variable's error over all that resemble it. A baseline that is
    guessed badly would so wipe out a small peak. MINPACK's first step has no damping at all.
    """
    share_left = larger(abs(1 - undamped_gain / cost), eps) ** 0.5
    damping = _FIRST_DAMPING_SHARE * share_left
    most = max(_MOST_FIRST_DAMPING, eps**0.5)  # a coarse dtype loses J's weak directions sooner
    return smaller(damping, most)


class ColumnScaling(Rowwise):
    """The scales of a fit's variables, in which neither an origin nor a unit has a part.

    Each variable is scaled by its column of J, as Marquardt has it. That alone would fling one with
    little effect to where it has none, or where the model overflows. So once a step fails, each
    variable's part in it is probed by itself. One that the residuals do not follow is limited to
    the range over which they do, and that limit doubles with every step that is accepted.
    """

    def __init__(self, norms: PerProblem, may_probe: bool) -> None:
        self._may_probe = may_probe
        self._linear_range = where(norms < 0, norms, 0.0)  # the longest step seen to be linear
        self._limits = self._linear_range + math.inf

    def scales_at(self, point: FitPoint) -> PerProblem:
        """Return scales in which no column of J is longer than 1, and no limit shorter than ‖r‖."""
        by_columns = unit_column_scaling(point.model.column_norms)
        return smaller(by_columns, self._limits / column((2 * point.cost) ** 0.5))

    def extend_limits(self, accepted: PerProblem) -> None:
        """Double the limits of the problems whose step was accepted."""
        self._limits = self._limits * column(1 + accepted)

    def drop_limits(self, chosen: PerProblem) -> None:
        """Forget all that probes have shown of the chosen problems."""
        self._limits = where(chosen[..., None], math.inf, self._limits)
        self._linear_range = self._linear_range * ~chosen[..., None]

    def has_unprobed_entry(self, v: PerProblem) -> PerProblem:
        """Return whether the step takes some variable well beyond what probes have covered."""
        return any_entry(abs(v) > 2 * self._linear_range) & self._may_probe

    def probe(
        self,
        evaluator: Evaluator,
        point: FitPoint,
        v: PerProblem,
        rounding: PerProblem,
        chosen: PerProblem,
    ) -> PerProblem:
        """Try each entry of the step v alone, and shorten it until the residuals follow it.

        Returns:
            Those of the chosen problems in which a scale has fallen by more than half.
        """
        old_scales = self.scales_at(point)
        is_unprobed = chosen[..., None] & (abs(v) > 2 * self._linear_range)
        linear_range = abs(v)
        for index in range(v.shape[-1]):
            probe = self._linear_range * 0
            probe[..., index] = v[..., index]
            is_pending = is_unprobed[..., index][()]
            for attempt in range(_MOST_PROBES):
                if not any_of(is_pending):
                    break
                shortening = _SHORTENING ** (2**attempt)
                whole = 0 * point.cost + 1
                share = update(
                    whole, is_pending, _linear_share, evaluator, point, probe, rounding, shortening
                )
                probe = probe * share[..., None]
                is_pending = share < 1
            linear_range[..., index] = abs(probe[..., index])

        self._linear_range = where(is_unprobed, linear_range, self._linear_range)
        was_shortened = linear_range < abs(v)
        self._limits = where(was_shortened, smaller(linear_range, self._limits), self._limits)
        return (self.scales_at(point) < old_scales / 2).any(-1)


def _linear_share(
    evaluator: Evaluator, point: FitPoint, v: PerProblem, rounding: PerProblem, shortening: float
) -> PerProblem:
    """Return the share of v that is worth trying next: 1, if the residuals have followed it."""
    end_x, effect, model_error = evaluator.probe(point, v)
    expected = dot(point.model.column_norms, abs(end_x - point.x))
    # An effect that has run out tells how far it went.
    share_felt = effect / expected
    share = where(effect < expected, share_felt / 2, shortening)
    is_linear = model_error <= expected / 2 + _PROBE_ROUNDINGS * rounding
    return where(is_linear, 1.0, share)[()]
