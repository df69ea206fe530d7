"""One iteration of SQP (Nocedal and Wright, algorithm 18.3), and what it does without a step."""

import math

import numpy as np

from torchqn.constraints.program import (
    Derivatives,
    Linearisation,
    NonlinearProgram,
    SqpStep,
    Values,
    first_length,
    variable_units,
)
from torchqn.constraints.sqp_search import (
    Fit,
    InverseFactor,
    MeritTrial,
    Restoration,
    next_weights,
    search,
)
from torchqn.constraints.sqp_stopping import (
    MeasuredCurvatures,
    Stopping,
    Tolerances,
    check_by_values,
    lower_point_below_zero,
    lower_point_downhill,
    lower_point_off_a_bound,
    measure_curvatures,
)
from torchqn.core.errors import CallPurpose
from torchqn.core.loop import Method, Monitor, Progress
from torchqn.core.result import Status

_MOST_SETBACKS = 6  # points without a step, before the run is given up
_MOST_RESTARTS = 10  # each of which may mend a scale that is wrong by many orders
_MOST_MEASUREMENTS = 12  # of the curvature. A smooth minimum needs one or two
_MOST_BLIND_STEPS = 20  # on the slopes alone. A smooth minimum needs few, and a kink has no end
_MOST_RELAXATIONS = 3  # after these a conflict is no accident, and the violation is minimised
_RELAXED_SHARES = (0.5, 0.05, 0.0)
_JAMMED = 0.01  # of a step. Taking so little of it is a sign of conflict, or of poor differences
_FAR_STIFFER = 10  # than B, is a curvature that explains why a search has failed
_ESCAPES = 2  # from a saddle, which is one to each side
_ESCAPE_LENGTH = 0.1  # of a variable's reach
_STILL_MEASURED = 0.01  # the same, by which x may move before the curvature is measured again
_AGREEMENT = 4  # the factor by which values may show less curvature than gradients do
_FLATTEST = 1e-6  # of the model's curvature, that one probe of the values can show

_GIVING_UP = Progress(code=Status.SEARCH_FAILED.value)


class SQP(Method):
    """Ends with SEARCH_FAILED wherever it cannot settle a problem, as at a kink.

    Attributes:
        model: The last accepted point.
        multipliers: The latest estimate.
    """

    model: Linearisation

    @np.errstate(all="ignore")
    def __init__(
        self,
        program: NonlinearProgram,
        first: Values,
        slopes: Derivatives,
        tolerances: Tolerances,
        fit: Fit,
    ) -> None:
        self._program = program
        self._max_eval = tolerances.max_eval
        self.eps = self.coarse_eps = program.eps
        self._take_scales_from(first, slopes, program.first_curvatures)
        self._start = self.model
        self.multipliers = np.zeros_like(first.constraints)
        self.monitor = Monitor.at(*self.sizes())
        self.restoration = Restoration(self.model, fit)
        self._stopping = Stopping(self.model, tolerances)
        self._weights = self.multipliers  # of the violations in the merit function
        self._hessian = self._new_hessian()
        self._measured_at: tuple[Values, set[int]] | None = None  # the point, and the active rows
        self._one_sided = True  # whether differences may be
        self._doubted: Values | None = None  # where the differences were last taken anew
        self._saddle_loss = math.inf
        self._loss_on_bound = math.inf  # where the idle bounds were last left
        self._setbacks = 0
        self._relaxations = 0
        self._jams = 0
        self._blind_steps = 0
        self._measurements = 0
        self._escapes = 0
        self._restarts = 0
        self._null_steps_left = 2 * len(first.x)

    def sizes(self) -> tuple[float, float, float]:
        model = self.model
        return model.at.loss, model.optimality(self.multipliers), float(abs(model.at.x).max())

    @property
    def best_start(self) -> np.ndarray:
        """Where another method had best go on from: here, unless the run has gone astray."""
        model = self.model
        is_higher = self._stopping.is_above_start(model, self._weights)
        is_astray = is_higher or self._stopping.has_run_away(model)
        return model.at.x if model.is_nearly_feasible and not is_astray else self._start.at.x

    @property
    def is_due(self) -> bool:
        return False  # each quadratic program judges its point

    @property
    def calls_left(self) -> float:
        return self._max_eval - self._program.n_points

    @np.errstate(all="ignore")
    def iterate(self, is_last: bool) -> Progress:
        stopping = self._stopping
        report = _GIVING_UP if stopping.has_run_away(self.model) else self._advance()
        is_stalled = report.code in (Status.PRECISION_LIMIT.value, Status.SEARCH_FAILED.value)
        if is_stalled and stopping.has_bought_rounding(self.model, self.multipliers):
            return self._judge_runaway()
        return report

    def _advance(self) -> Progress:
        model = self.model
        stopping = self._stopping
        step = model.step(self._hessian.matrix)
        if step is None:
            return self._relax()
        self.multipliers = step.multipliers
        self._weights = next_weights(self._weights, step.multipliers)
        if (status := stopping.met_tolerance(model, step)) is not None:
            return self._succeed(status)
        if step.gain <= stopping.end_gain(model, step):
            if stopping.is_blurred_by_excursion(model, step):
                return self._restart(model.at)
            if stopping.has_bought_rounding(model, step.multipliers):
                return _GIVING_UP
            if model.leaves_violation(step):
                return self._recover(is_conflict=True)
            if not self._is_measured(step):
                return self._measure(step)
            if stopping.is_settled(model, step):
                return self._conclude(step)
        return self._take(step)

    def _take(self, step: SqpStep) -> Progress:
        """Search along the step, and learn the curvature from it."""
        old = self.model
        found = self._search(step)
        is_rounding = step.gain <= self._stopping.noise(old, step)
        if found is None or not found.is_accepted or np.array_equal(found.at.x, old.at.x):
            if is_rounding and old.is_nearly_feasible:
                return self._conclude(step)
            has_learnt = found is not None and self._learn_from_rejected(found, step)
            return Progress() if has_learnt else self._recover()
        trial, u, _ = found
        takes_differences = self._program.takes_differences
        is_short = np.linalg.norm(u) < _JAMMED * np.linalg.norm(step.solution.u)
        may_be_mended = (takes_differences and not self._setbacks) or not old.is_nearly_feasible
        self._jams = self._jams + 1 if is_short and may_be_mended else 0
        if self._jams > 1:
            return self._recover()
        is_last_digits = self._is_measured(step) and step.gain <= self._stopping.end_gain(old, step)
        report = self._move_to(trial, one_sided=self._one_sided and not is_last_digits)
        # These pairs would only blur the curvature that has been measured along the constraints.
        is_across = 2 * np.linalg.norm(step.along) < np.linalg.norm(step.solution.u)
        is_of_two_kinds = is_last_digits and old.slopes.accuracy != self.model.slopes.accuracy
        is_noise = takes_differences and is_rounding
        if not (is_of_two_kinds or is_noise or (is_across and self._is_measured(step))):
            before = old.slopes.of_lagrangian(step.multipliers)
            after = self.model.slopes.of_lagrangian(step.multipliers)
            self._hessian.update(u, after - before)
        self._stopping.last_gain = step.gain
        return report

    def _learn_from_rejected(self, trial: MeritTrial, step: SqpStep) -> bool:
        """Take a null step, as bundle methods do: stay here, but learn the curvature on the way.

        Beside a bound that can be larger than B by many orders, as for x log x near zero.
        """
        model = self.model
        if self._null_steps_left <= 0 or not model.is_nearly_feasible:
            return False
        self._null_steps_left -= 1
        slopes = self._program.slopes(trial.at, one_sided=self._one_sided)
        y = slopes.of_lagrangian(step.multipliers) - model.slopes.of_lagrangian(step.multipliers)
        if not y @ self._hessian.matrix @ trial.u > _FAR_STIFFER * trial.u @ trial.u:
            return False
        self._hessian.is_fresh = False  # this pair says nothing of the other directions
        self._hessian.update(trial.u, y)
        return True

    def _search(self, step: SqpStep) -> MeritTrial | None:
        """Where rounding may hide the gain, the slopes lead for a limited number of steps."""
        model = self.model
        allowance = model.noise(self._weights)
        hidden = self._stopping.hidden_noise(model, self._weights)
        if step.gain <= hidden and self._blind_steps < _MOST_BLIND_STEPS:
            self._blind_steps += 1
            allowance = hidden
        return search(model, step, self._hessian.matrix, self._weights, self._units, allowance)

    def _move_to(self, at: Values, one_sided: bool = False, is_doubted: bool = False) -> Progress:
        old = self.model
        slopes = self._program.slopes(at, one_sided, is_doubted) if at.is_finite else None
        if slopes is None or not slopes.is_finite:
            return _GIVING_UP
        self.model = Linearisation(self._program, at, slopes, np.maximum(old.reach, abs(at.x)))
        self._stopping.note_move(old, self.model)
        return Progress(True, float(abs(at.x - old.at.x).max()))

    def _take_scales_from(self, at: Values, slopes: Derivatives, curvatures: np.ndarray) -> None:
        """Make this the model's point, with units and a reach that owe nothing to earlier ones."""
        program = self._program
        self._units = variable_units(program, at, slopes, curvatures)
        self._length = first_length(program, at, slopes, self._units)
        reach = np.maximum(abs(at.x), self._length * self._units)
        self.model = Linearisation(program, at, slopes, reach)

    def _new_hessian(self) -> InverseFactor:
        """Return a B under which the loss's gradient asks for a step of the first length."""
        slope = np.linalg.norm(self.model.slopes.gradient * self._units)
        expected_change = slope * self._length or abs(self.model.at.loss) or 1.0
        return InverseFactor(self._units * self._length / np.sqrt(expected_change))

    # Where there is no step.

    def _relax(self) -> Progress:
        """The linearised constraints conflict. As Powell does, ask only for a part of them."""
        self._relaxations += 1
        shares = _RELAXED_SHARES if self._relaxations <= _MOST_RELAXATIONS else ()
        steps = (self.model.step(self._hessian.matrix, share) for share in shares)
        step = next(filter(None, steps), None)
        if step is None or step.gain <= self._stopping.end_gain(self.model, step):
            return self._recover()
        self._weights = next_weights(self._weights, step.multipliers)
        return self._take(step)

    def _recover(self, is_conflict: bool = False) -> Progress:
        """Doubt the differences, then the curvature, and then the point."""
        model = self.model
        self._setbacks += 1
        self._measured_at = None
        if self._setbacks > _MOST_SETBACKS:
            return _GIVING_UP
        is_conflict |= self._jams > 1 or self._relaxations > _MOST_RELAXATIONS or self._setbacks > 2
        if is_conflict and not model.is_nearly_feasible:
            return self._restore_feasibility()
        if self._program.takes_differences and model.at is not self._doubted:
            self._doubted = model.at
            self._one_sided = self._setbacks == 1
            self._move_to(model.at, is_doubted=True)
            return Progress()
        if not self._hessian.is_fresh:
            self._hessian = self._new_hessian()
            return Progress()
        return _GIVING_UP if model.is_feasible else self._restore_feasibility()

    def _restore_feasibility(self) -> Progress:
        x, is_restored = self.restoration.search(self.model)
        if not is_restored and self.restoration.has_succeeded:
            return _GIVING_UP
        report = self._move_to(self._program.values(x))
        self._hessian = self._new_hessian()
        self._weights = np.zeros_like(self._weights)
        self._jams = 0
        self._relaxations = 0
        return report if is_restored else report._replace(code=Status.INFEASIBLE.value)

    def _judge_runaway(self) -> Progress:
        """So far out any violation looks small, so look for a feasible point from the start."""
        far = self.model
        is_outside = (far.violations > self.eps ** (1 / 3) * far.terms).any()
        if is_outside or not far.at.loss < self._start.at.loss:
            return _GIVING_UP
        beyond = self._program.values(2 * far.at.x - self._start.at.x, CallPurpose.PROBE)
        if beyond.loss > far.at.loss + self._stopping.hidden_noise(far, self.multipliers):
            return _GIVING_UP  # the minimum is only far away, in a valley that rounding blurs
        self.model = self._start
        if not self._start.is_feasible and (report := self._restore_feasibility()).code:
            return report
        self.model = far
        return Progress(code=Status.UNBOUNDED.value)

    # Near the end.

    def _is_measured(self, step: SqpStep) -> bool:
        if self._measured_at is None:
            return False
        then, active = self._measured_at
        model = self.model
        is_near = (abs(model.at.x - then.x) <= _STILL_MEASURED * model.reach).all()
        # Far from the origin only the loss can tell a long way from a short one.
        change = abs(model.at.loss - then.loss)
        is_near &= _STILL_MEASURED * change <= self._stopping.end_gain(model, step)
        # A row without a multiplier may come and go by rounding.
        freed = active - set(step.solution.active)
        return bool(is_near and not (freed and step.gain > self._stopping.noise(model, step)))

    def _measure(self, step: SqpStep) -> Progress:
        """Put the true curvature in the model, and leave a saddle."""
        model = self.model
        noise = self._stopping.noise(model, step)
        self._measurements += 1
        if self._measured_at is not None:  # the last measurement came too soon
            self._stopping.count_fall_from(self._measured_at[0].loss)
        found = measure_curvatures(model, step, self._hessian.matrix, noise)
        if found is None or self._measurements > _MOST_MEASUREMENTS:
            return _GIVING_UP
        if model.at.loss < self._saddle_loss - noise / self.eps**0.5:
            self._escapes = 0
        # A constraint without a multiplier may block the way down, and lead the run back here.
        if found.is_saddle and self._escapes < _ESCAPES:
            return self._escape(found)
        self._hessian.impose(found.directions, found.positive)
        self._stopping.last_gain = math.inf
        directions = (self._hessian.matrix @ found.directions).T
        shown = [check_by_values(model, step, d, noise) for d in directions]
        if None in shown:
            return _GIVING_UP
        ratios = np.array(shown, dtype=float)
        is_flatter = ratios <= 1 / _AGREEMENT
        if found.is_saddle or not is_flatter.any():
            self._measured_at = model.at, set(step.solution.active)
            return Progress()
        # The model is still too stiff, so some variable has a far larger scale than was thought.
        self._hessian.impose(found.directions, ratios.clip(_FLATTEST, None))
        moves = abs(directions[is_flatter]).max(axis=0) / model.reach
        reach = model.reach * np.maximum(1, moves / moves.max() / np.sqrt(_FLATTEST))
        self.model = Linearisation(self._program, model.at, model.slopes, reach)
        return Progress()

    def _escape(self, found: MeasuredCurvatures) -> Progress:
        model = self.model
        d = self._hessian.matrix @ found.directions[:, 0]
        shares = d / model.reach
        # Dividing by the largest share also undoes the sign that the eigenvector happens to have.
        length = (-1) ** self._escapes * _ESCAPE_LENGTH / shares[abs(shares).argmax()]
        self._escapes += 1
        self._saddle_loss = model.at.loss
        self._measured_at = None
        report = self._move_to(self._program.values(model.at.x + length * d))
        self._hessian = self._new_hessian()
        return report

    def _conclude(self, step: SqpStep) -> Progress:
        """The model has nothing left to gain. Succeed, unless the values show that it is wrong."""
        model = self.model
        slight = self._stopping.end_gain(model, step)
        lower = lower_point_downhill(model, self._stopping)
        local = self._stopping.without_excursions(model)
        lower = lower or lower_point_below_zero(local, step, self._stopping)
        if lower is None and model.at.loss < self._loss_on_bound - slight:
            lower = lower_point_off_a_bound(model, step, slight)
            self._loss_on_bound = model.at.loss
        if lower is not None:
            return self._restart(lower)
        self._polish(step)
        return self._succeed(Status.PRECISION_LIMIT)

    def _restart(self, at: Values) -> Progress:
        """Go on as a new run from this point would."""
        self._restarts += 1
        if self._restarts > _MOST_RESTARTS:
            return _GIVING_UP
        has_moved = at is not self.model.at
        report = self._move_to(at, is_doubted=True)._replace(moved=has_moved)
        if not report.code:
            self._take_scales_from(at, self.model.slopes, np.full_like(at.x, np.nan))
            self._stopping.forget_fall(self.model)
            self._hessian = self._new_hessian()
            self._weights = np.zeros_like(self._weights)
            self._measured_at = None
            self._measurements = 0
            self._blind_steps = 0
        return report

    def _polish(self, step: SqpStep) -> None:
        """Take a last step, which is too short to be worth new differences."""
        model = self.model
        if self._program.takes_differences and step.d.any():
            at = self._program.values(model.at.x + step.d, CallPurpose.PROBE)
            end = Linearisation(self._program, at, model.slopes, model.reach)
            highest = model.at.loss + self._stopping.noise(model, step)
            if at.is_finite and end.is_feasible and at.loss <= highest:
                self.model = end

    def _succeed(self, status: Status) -> Progress:
        is_higher = self._stopping.is_above_start(self.model, self._weights)
        return _GIVING_UP if is_higher else Progress(code=status.value)
