"""One iteration of line-search SQP (Nocedal and Wright, algorithm 18.3).

Start at `SQP._advance`. It solves the quadratic subproblem, and then does one of three things:

- `_take` is the common case: a line search on the merit function, and a BFGS update of B.
- `_recover` deals with a subproblem that has no solution, and with a failed search.
- `_measure_curvature` and `_conclude` end the run, once the predicted gain is small.
"""

import math
from typing import NamedTuple

import numpy as np

from torchqn.constraints.program import (
    Derivatives,
    Linearisation,
    NonlinearProgram,
    SqpStep,
    Values,
    first_step_length,
    variable_units,
)
from torchqn.constraints.sqp_curvature import (
    InverseFactor,
    MeasuredCurvatures,
    curvature_by_values,
    measure_curvatures,
)
from torchqn.constraints.sqp_search import (
    MeritTrial,
    Restoration,
    ViolationFit,
    search_merit,
    search_off_saddle,
)
from torchqn.constraints.sqp_stopping import (
    Stopping,
    lower_point_downhill,
    lower_point_of_tiny_loss,
)
from torchqn.constraints.sqp_weak_limits import lower_point_off_weak_limits
from torchqn.core.errors import CallPurpose
from torchqn.core.loop import Method, Monitor, Progress
from torchqn.core.options import Options
from torchqn.core.result import Status
from torchqn.core.rowwise import PerProblem

_MOST_RECOVERIES = 6  # The run is given up after so many points without a step.
_MOST_RESTARTS = 10  # Each may mend a scale that is wrong by many orders.
_MOST_MEASUREMENTS = 12  # A smooth minimum needs one or two measurements of the curvature.
# So many steps may rest on the derivatives alone. A smooth minimum needs few; a kink has no end.
_MOST_UNCHECKED_STEPS = 20
# Taking under this share of a step is a sign of conflicting constraints, or of poor differences.
_SHORT_STEP = 0.01
_FAR_STIFFER = 10  # A curvature of this multiple of B's explains why a search has failed.

_MOST_ESCAPES = 2  # A saddle is left once to each side.
_ESCAPE_LENGTH = 0.1  # It is left by this share of a variable's typical size.
_MEASURED_RADIUS = 0.01  # A measured curvature holds within this share of the typical sizes.
_CURVATURE_AGREEMENT = 4  # The values may show less curvature than the gradients, by this factor.
_LEAST_CURVATURE_SHOWN = 1e-6  # One probe of the values can show no smaller share of B's curvature.

_GIVING_UP = Progress(code=Status.SEARCH_FAILED.value)


class _Measurement(NamedTuple):
    """The model at which the curvature was measured, and the rows that were active there."""

    model: Linearisation
    active: set[int]

    @property
    def unmeasured_rows(self) -> list[int]:
        """The rows across which nothing was measured: those, and the bounds that x stood on."""
        on_bounds = len(self.model.violations) + np.flatnonzero(~self.model.is_free)
        return [*self.active, *on_bounds.tolist()]


class SQP(Method):
    """Sequential quadratic programming, as a method for the core's loop.

    It ends with SEARCH_FAILED wherever it cannot settle a problem, as at a kink. `minimize` then
    hands the problem to an optimizer.

    Args:
        program: The problem.
        start: Its values at the start.
        derivatives: Its derivatives there.
        options: The user's tolerances and budget of calls.
        fit: Minimises the violations, for feasibility restoration.

    Attributes:
        model: The linearisation at the last accepted point.
        multipliers: The latest estimate of λ.
    """

    model: Linearisation

    @np.errstate(all="ignore")
    def __init__(
        self,
        program: NonlinearProgram,
        start: Values,
        derivatives: Derivatives,
        options: Options,
        fit: ViolationFit,
    ) -> None:
        self._program = program
        self._max_eval = options.evaluation_budget
        self.eps = program.eps
        self.coarse_eps = self.eps
        self._choose_scales(start, derivatives, program.first_curvatures)
        self._start = self.model
        self.multipliers = np.zeros_like(start.constraints)
        self.monitor = Monitor.at(*self.sizes())
        self.restoration = Restoration(self.model, fit)
        self._stopping = Stopping(self.model, options)
        self._merit_weights = self.multipliers  # the μ of f + Σ μ·violation
        self._reset_hessian()

        self._one_sided = True  # whether differences may be one-sided
        self._differences_retaken_at: Values | None = None
        self._measurement: _Measurement | None = None
        self._loss_at_saddle = math.inf
        self._loss_at_weak_limits = math.inf  # where leaving them was last tried
        self._null_steps_left = 2 * len(start.x)
        self._short_steps = 0  # in a row
        self._unchecked_steps = 0
        self._recoveries = 0
        self._measurements = 0
        self._escapes = 0
        self._restarts = 0

    def sizes(self) -> tuple[float, float, float]:
        """Return the loss, the largest entry of the Lagrangian's projected gradient, and ‖x‖∞."""
        point = self.model.point
        return point.loss, self.model.optimality(self.multipliers), float(abs(point.x).max())

    @property
    def needs_examination(self) -> bool:
        return False  # each subproblem judges its point, so the loop never needs to

    @property
    def calls_left(self) -> float:
        return self._max_eval - self._program.n_points

    @property
    def best_start(self) -> np.ndarray:
        """The point from which another method should go on: this one, unless it is astray."""
        model = self.model
        is_higher = self._stopping.is_above_start(model, self._merit_weights)
        is_astray = is_higher or self._stopping.has_run_away(model)
        return model.point.x if model.is_nearly_feasible and not is_astray else self._start.point.x

    @np.errstate(all="ignore")
    def iterate(self, is_last: PerProblem) -> Progress:
        """Advance once. An end at which x has outgrown its precision is judged as a runaway."""
        stopping = self._stopping
        progress = _GIVING_UP if stopping.has_run_away(self.model) else self._advance()
        has_stalled = progress.code in (Status.PRECISION_LIMIT.value, Status.SEARCH_FAILED.value)
        if has_stalled and stopping.has_outgrown_precision(self.model, self.multipliers):
            return self._judge_runaway()
        return progress

    def _advance(self) -> Progress:
        """Solve the subproblem, and take its step unless that shows the run to be at its end."""
        model = self.model
        stopping = self._stopping
        step = model.solve_subproblem(self._hessian.matrix)
        if step is None:
            return self._recover(is_conflict=True)
        self.multipliers = step.multipliers
        self._update_merit_weights(step.multipliers)
        status = stopping.met_tolerance(model, step)
        if status is not None:
            return self._succeed(status)
        if step.gain <= stopping.final_gain(model, step):
            if stopping.is_noise_inflated(model, step):
                return self._restart(model.point)
            # A loss such as −log x gains little beside the rounding of a huge x, but has no end.
            if stopping.has_outgrown_precision(model, step.multipliers):
                return _GIVING_UP
            if model.leaves_violation(step):  # as for equalities that contradict each other
                return self._recover(is_conflict=True)
            if not self._is_curvature_measured(step):
                return self._measure_curvature(step)
            if stopping.is_at_precision_limit(model, step):
                return self._conclude(step)
        return self._take(step)

    # The common case.

    def _take(self, step: SqpStep) -> Progress:
        """Search along the step, move to the point that is found, and update B."""
        old = self.model
        stopping = self._stopping
        trial = self._line_search(step)
        if trial is None or not trial.is_accepted or np.array_equal(trial.point.x, old.point.x):
            return self._after_failed_search(step, trial)

        self._count_short_step(step, trial)
        if self._short_steps > 1:  # steps creep on for ever between curved, disjoint constraints
            return self._recover(is_conflict=True)

        # The last digits need central differences.
        is_final = self._is_curvature_measured(step) and step.gain <= stopping.final_gain(old, step)
        progress = self._move_to(trial.point, one_sided=self._one_sided and not is_final)

        # A y that mixes one-sided and central differences would blur the measured curvature.
        is_y_mixed = old.derivatives.relative_error != self.model.derivatives.relative_error
        if not (is_final and is_y_mixed):
            before = old.derivatives.of_lagrangian(step.multipliers)
            after = self.model.derivatives.of_lagrangian(step.multipliers)
            self._hessian.update(trial.u, after - before)
        stopping.last_gain = step.gain
        return progress

    def _update_merit_weights(self, multipliers: np.ndarray) -> None:
        """Apply Powell's rule: each μ is at least |λ|, and forgets a larger one slowly."""
        sizes = abs(multipliers)
        self._merit_weights = np.maximum(sizes, (self._merit_weights + sizes) / 2)

    def _line_search(self, step: SqpStep) -> MeritTrial | None:
        """Search the merit function. If noise may hide the gain, trust the derivatives a while.

        A loss whose terms cancel is noisier than its size shows, and would reject its last steps.
        """
        model = self.model
        weights = self._merit_weights
        allowed_rise = model.merit_rounding(weights)
        worst_noise = self._stopping.worst_noise(model, weights)
        if step.gain <= worst_noise and self._unchecked_steps < _MOST_UNCHECKED_STEPS:
            self._unchecked_steps += 1
            allowed_rise = worst_noise
        return search_merit(model, step, self._hessian.matrix, weights, self._units, allowed_rise)

    def _count_short_step(self, step: SqpStep, trial: MeritTrial) -> None:
        """Count the searches in a row that took little of their step, where `_recover` may help."""
        is_short = np.linalg.norm(trial.u) < _SHORT_STEP * np.linalg.norm(step.solution.u)
        has_untested_differences = self._program.takes_differences and not self._recoveries
        can_recover = has_untested_differences or not self.model.is_nearly_feasible
        self._short_steps = self._short_steps + 1 if is_short and can_recover else 0

    def _move_to(
        self, point: Values, one_sided: bool = False, adapts_steps: bool = False
    ) -> Progress:
        """Linearise at a point and make it the present one, or give up if it is not finite."""
        if not point.is_finite:
            return _GIVING_UP
        derivatives = self._program.differentiate(point, one_sided, adapts_steps)
        if not derivatives.is_finite:
            return _GIVING_UP
        old = self.model
        typical_x = np.maximum(old.typical_x, abs(point.x))
        self.model = Linearisation(self._program, point, derivatives, typical_x)
        self._stopping.record_move(old, self.model)
        return Progress(True, float(abs(point.x - old.point.x).max()))

    def _choose_scales(
        self, point: Values, derivatives: Derivatives, curvatures: np.ndarray
    ) -> None:
        """Make this the present point, with scales for x that owe nothing to earlier points."""
        program = self._program
        self._units = variable_units(program, point, derivatives, curvatures)
        self._first_length = first_step_length(program, point, derivatives, self._units)
        typical_x = np.maximum(abs(point.x), self._first_length * self._units)
        self.model = Linearisation(program, point, derivatives, typical_x)

    def _reset_hessian(self) -> None:
        """Take the diagonal B under which ∇f asks for a step of the first length."""
        gradient_norm = np.linalg.norm(self.model.derivatives.gradient * self._units)
        expected_change = gradient_norm * self._first_length or abs(self.model.point.loss) or 1.0
        self._hessian = InverseFactor(self._units * self._first_length / np.sqrt(expected_change))

    # Where there is no step.

    def _after_failed_search(self, step: SqpStep, trial: MeritTrial | None) -> Progress:
        """End the run if there was nothing to gain. Otherwise learn from the trial, or recover."""
        is_gain_noise = step.gain <= self._stopping.noise(self.model, step)
        if is_gain_noise and self.model.is_nearly_feasible:
            return self._conclude(step)
        if trial is not None and self._take_null_step(step, trial):
            return Progress()
        return self._recover()

    def _take_null_step(self, step: SqpStep, trial: MeritTrial) -> bool:
        """Stay here but update B from a rejected trial, as bundle methods do.

        Returns whether B was updated, which it is if the trial shows a far larger curvature. Beside
        a bound that can be larger by many orders, as for x log x near zero.
        """
        model = self.model
        if self._null_steps_left <= 0 or not model.is_nearly_feasible:
            return False
        self._null_steps_left -= 1
        derivatives = self._program.differentiate(trial.point, one_sided=self._one_sided)
        before = model.derivatives.of_lagrangian(step.multipliers)
        y = derivatives.of_lagrangian(step.multipliers) - before
        if not y @ self._hessian.matrix @ trial.u > _FAR_STIFFER * trial.u @ trial.u:
            return False
        self._hessian.is_fresh = False  # this pair says nothing of the other directions
        self._hessian.update(trial.u, y)
        return True

    def _recover(self, is_conflict: bool = False) -> Progress:
        """Try the next remedy at a point without a step: new differences, a new B, a new point.

        With `is_conflict`, the constraints may be what blocks the step, so a new point comes first.
        """
        model = self.model
        self._recoveries += 1
        self._measurement = None
        if self._recoveries > _MOST_RECOVERIES:
            return _GIVING_UP
        if is_conflict and not model.is_nearly_feasible:
            return self._restore_feasibility()
        if self._program.takes_differences and model.point is not self._differences_retaken_at:
            self._retake_differences()
            return Progress()
        if not self._hessian.is_fresh:  # noise, or a steep stretch of the way, may have spoilt B
            self._reset_hessian()
            return Progress()
        if not model.is_feasible:
            return self._restore_feasibility()
        return _GIVING_UP

    def _retake_differences(self) -> None:
        """Take central differences with new steps. After a second recovery, all are central.

        The steps that suited the start may be far off, as after a start high on an exponential. And
        one-sided differences stall in a narrow valley whose variables have very different units.
        """
        self._differences_retaken_at = self.model.point
        self._one_sided = self._recoveries == 1
        self._move_to(self.model.point, adapts_steps=True)

    def _restore_feasibility(self) -> Progress:
        """Move to the point of least violation, and end as INFEASIBLE if that is not feasible."""
        x, is_restored = self.restoration.search(self.model)
        if not is_restored and self.restoration.has_succeeded:
            return _GIVING_UP  # the fit is stuck where a constraint has no slope, as xyz at zero
        progress = self._move_to(self._program.evaluate(x))
        self._reset_hessian()
        self._merit_weights = np.zeros_like(self._merit_weights)
        self._short_steps = 0
        return progress if is_restored else progress._replace(code=Status.INFEASIBLE.value)

    def _judge_runaway(self) -> Progress:
        """End a run that has gone far out: as UNBOUNDED, if it is feasible and still falling."""
        far = self.model
        start = self._start
        # A wild step towards a flat constraint also ends far out, but with a higher loss.
        if not far.point.loss < start.point.loss:
            return _GIVING_UP
        beyond = self._program.evaluate(2 * far.point.x - start.point.x, CallPurpose.PROBE)
        if beyond.loss > far.point.loss + self._stopping.worst_noise(far, self.multipliers):
            return _GIVING_UP  # the minimum is only far away, in a valley that rounding blurs
        violations = self._program.violations(beyond.constraints)
        if not (violations <= self.eps ** (1 / 3) * far.term_sizes).all():
            return _GIVING_UP  # x is large only beside a tiny start, and a constraint holds it
        # So far out any violation looks small, so look for a feasible point from the start.
        if not start.is_feasible:
            self.model = start
            progress = self._restore_feasibility()
            if progress.code:
                return progress
            self.model = far
        return Progress(code=Status.UNBOUNDED.value)

    # Near the end.

    def _is_curvature_measured(self, step: SqpStep) -> bool:
        """Return whether the last measurement of the curvature holds for this point and step."""
        if self._measurement is None:
            return False
        model = self.model
        measured = self._measurement.model.point
        if not (abs(model.point.x - measured.x) <= _MEASURED_RADIUS * model.typical_x).all():
            return False
        # After a far start, or far from the origin, only the loss can tell a long way from a short.
        loss_change = abs(model.point.loss - measured.loss)
        if not _MEASURED_RADIUS * loss_change <= self._stopping.final_gain(model, step):
            return False
        # A freed row opens a direction that has not been measured. But one without a multiplier may
        # come and go by rounding.
        freed_rows = self._measurement.active - set(step.solution.active)
        return not (freed_rows and step.gain > self._stopping.noise(model, step))

    def _measure_curvature(self, step: SqpStep) -> Progress:
        """Put the true curvature along the active constraints into B, or leave a saddle."""
        model = self.model
        noise = self._stopping.noise(model, step)
        self._measurements += 1
        if self._measurement is not None:  # the last one came too soon
            self._stopping.measured_loss = self._measurement.model.point.loss
        curvatures = measure_curvatures(model, step, self._hessian.matrix, noise)
        if curvatures is None or self._measurements > _MOST_MEASUREMENTS:
            return _GIVING_UP

        if model.point.loss < self._loss_at_saddle - noise / self.eps**0.5:
            self._escapes = 0  # this is another saddle, as each of several double wells has
        # A constraint without a multiplier may block the way down, and lead the run back here.
        if curvatures.is_saddle and self._escapes < _MOST_ESCAPES:
            return self._escape_saddle(step, curvatures)

        # A curvature that is lost in its error is taken to be as large as that.
        positive = np.maximum(abs(curvatures.values), curvatures.errors)
        self._hessian.set_curvatures(curvatures.directions, positive)
        self._stopping.last_gain = math.inf
        return self._confirm_by_values(step, curvatures, noise)

    def _confirm_by_values(
        self, step: SqpStep, curvatures: MeasuredCurvatures, noise: float
    ) -> Progress:
        """Accept a measurement that the values confirm, or soften B where they show less."""
        model = self.model
        directions = (self._hessian.matrix @ curvatures.directions).T
        by_values = [curvature_by_values(model, step, d, noise) for d in directions]
        if None in by_values:
            return _GIVING_UP  # as at a kink, or where x is too tiny for differences to see a slope
        ratios = np.array(by_values, dtype=float)
        is_flatter = ratios <= 1 / _CURVATURE_AGREEMENT
        if curvatures.is_saddle or not is_flatter.any():
            self._measurement = _Measurement(model, set(step.solution.active))
            return Progress()

        # B is still too stiff, as after a start high on an exponential. So some variable has a far
        # larger scale than was thought.
        ratios = ratios.clip(_LEAST_CURVATURE_SHOWN, None)
        self._hessian.set_curvatures(curvatures.directions, ratios)
        moves = abs(directions[is_flatter]).max(axis=0) / model.typical_x
        growth = np.maximum(1, moves / moves.max() / np.sqrt(_LEAST_CURVATURE_SHOWN))
        typical_x = model.typical_x * growth
        self.model = Linearisation(self._program, model.point, model.derivatives, typical_x)
        return Progress()

    def _escape_saddle(self, step: SqpStep, curvatures: MeasuredCurvatures) -> Progress:
        """Move along the most negative curvature: to one side, and the next time to the other."""
        model = self.model
        d = self._hessian.matrix @ curvatures.directions[:, 0]
        shares = d / model.typical_x
        # Dividing by the largest share also undoes the sign that the eigenvector happens to have.
        d = d * (_ESCAPE_LENGTH / shares[abs(shares).argmax()])
        # A step into a constraint would make that active, and so hide the saddle from then on.
        weights = self.restoration.weights
        sides = sorted([d, -d], key=lambda side: weights @ model.violations_after(side))
        d = sides[self._escapes]
        self._escapes += 1
        self._loss_at_saddle = model.point.loss
        self._measurement = None
        point, length = search_off_saddle(model, step, d, self._stopping.noise(model, step))
        if length != 1:  # the scales of the variables were wrong
            return self._restart(point)
        progress = self._move_to(point)
        self._reset_hessian()
        return progress

    def _conclude(self, step: SqpStep) -> Progress:
        """Succeed where the model has nothing left to gain, unless a probe finds a lower point."""
        model = self.model
        stopping = self._stopping
        negligible = stopping.final_gain(model, step)
        local = stopping.without_excursions(model)
        lower = lower_point_downhill(model, stopping)
        if lower is None:
            lower = lower_point_of_tiny_loss(local, step, stopping)
        if lower is None and model.point.loss < self._loss_at_weak_limits - negligible:
            unmeasured = self._measurement.unmeasured_rows if self._measurement else []
            factor = self._hessian.matrix
            lower = lower_point_off_weak_limits(model, step, unmeasured, factor, negligible)
            self._loss_at_weak_limits = model.point.loss
        if lower is not None:
            return self._restart(lower)
        if self._program.takes_differences and step.d.any():
            self._take_last_step(step)
        return self._succeed(Status.PRECISION_LIMIT)

    def _restart(self, point: Values) -> Progress:
        """Go on as a new run from this point would."""
        self._restarts += 1
        if self._restarts > _MOST_RESTARTS:
            return _GIVING_UP
        has_moved = point is not self.model.point
        progress = self._move_to(point, adapts_steps=True)._replace(moved=has_moved)
        if progress.code:
            return progress
        self._choose_scales(point, self.model.derivatives, np.full_like(point.x, np.nan))
        self._stopping.forget_fall(self.model)
        self._reset_hessian()
        self._merit_weights = np.zeros_like(self._merit_weights)
        self._measurement = None
        self._measurements = 0
        self._unchecked_steps = 0
        return progress

    def _take_last_step(self, step: SqpStep) -> None:
        """Take a step that is too short to be worth new differences, if it does no harm.

        It gains a digit of x where the loss has a large constant term.
        """
        model = self.model
        point = self._program.evaluate(model.point.x + step.d, CallPurpose.PROBE)
        end = Linearisation(self._program, point, model.derivatives, model.typical_x)
        highest = model.point.loss + self._stopping.noise(model, step)
        if point.is_finite and end.is_feasible and point.loss <= highest:
            self.model = end

    def _succeed(self, status: Status) -> Progress:
        """End with this status, unless the point is worse than a feasible start."""
        is_higher = self._stopping.is_above_start(self.model, self._merit_weights)
        return _GIVING_UP if is_higher else Progress(code=status.value)
