"""One iteration of `root`, and the decision that the run has ended.

Start at `RootIteration.iterate`. It tries ever safer steps until one lowers the merit function ‖F‖
(Nocedal and Wright, section 11.2): a secant method's, Newton's with backtracking,
Levenberg-Marquardt steps, and last a nudge. `_step_or_verdict` chooses among those that need the
Jacobian J, and changes the test of a step as F sinks into its rounding errors:

- Once ‖F‖ is lost in the errors of the large equations, each residual is divided by its error.
- In an ill-conditioned system rounding hides F long before x is right. A step is then good if it
  shortens the Newton correction J⁻¹F, which is Deuflhard's natural monotonicity test.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torchqn.core.errors import CallPurpose
from torchqn.core.loop import RUNNING, Method, Monitor, Progress, has_vanished, step_to_zero
from torchqn.core.result import Status
from torchqn.core.rowwise import PerProblem
from torchqn.core.vectors import (
    asymmetric_direction,
    magnitudes,
    norm,
    tenth_percentile,
    typical_sizes,
)
from torchqn.derivatives import EvaluatedRows, Function
from torchqn.linalg import LARGE_MATRIX, forcing_term
from torchqn.roots.linear import DenseNewtonSystem, NewtonSystem, weighted_rows
from torchqn.roots.secants import ResidualPoint, SecantMethod, evaluate_residuals
from torchqn.roots.stopping import ResidualErrors, RunawayTest, SlowProgressTest, sample_noise

_MOST_LENGTHS = 8  # A Newton step that needs more halvings points in a poor direction.
_SUFFICIENT_DECREASE = 1e-4  # Backtracking asks for this share of the merit function.
_NUDGES = (1e-3, -1e-3, 0.1, -0.1)  # The last steps to be tried move x by these shares of its size.

_ROUNDING_MARGIN = 4  # A residual or a correction within this multiple of its error is rounding.
_WIDE_ROUNDING_MARGIN = 32  # Once no step helps, so is one within this multiple.
# A negligible correction is at most this share of x, or a PDE in float32 would lose a digit.
_SIX_DIGITS = 1e-6
_MATRIX_FREE_NOISE_SAMPLES = 3  # Among many equations, one sample is bound to miss some noise.
# F is still zero within this multiple of the last residual, which was itself a few roundings.
_STILL_ZERO = 8

_LOOSEST_FORCING = 0.1  # A Krylov solve may leave this share of ‖F‖ at most.
_FIRST_CONTRACTION = 0.1  # For the first forcing term, a step is taken to have left this of ‖F‖.
_SOLVE_MARGIN = 8  # A Krylov solve need not get further below the rounding errors than this factor.
# The run fails after so many in a row. On a singular system with no root each still gives a step.
_MOST_FAILED_SOLVES = 5

_RAN_AWAY = (
    "No root was found: x has run off towards infinity, until rounding hid the residuals. The "
    "equations may contradict each other, or hold only in the limit. If not, try another start."
)
_LEVELLED_OFF = (
    "No root was found: the norm of the residual has levelled off above zero. If the system has a "
    "root, try another start, or approach the hard case in stages from an easy one."
)


class RootStrategy(NamedTuple):
    """The parts and options with which `root` has chosen to solve a system.

    Attributes:
        linearise: Makes the Newton system at a point.
        fallback: Takes the place of `linearise` before the run fails, if there is one.
        secant_method: Offers a step before any Jacobian is taken, if there is one.
        fit: Maps x to a least-squares point near it.
        multiplicity: That of the root, by which Newton's step is multiplied.
        tolerance: The run ends when no residual is larger.
    """

    linearise: Callable[[EvaluatedRows], NewtonSystem]
    fallback: Callable[[EvaluatedRows], NewtonSystem] | None
    secant_method: SecantMethod | None
    fit: Callable[[Tensor], Tensor]
    multiplicity: float
    tolerance: float


class RootIteration(Method):
    """Newton's method with its safeguards, as a method for the core's loop.

    Attributes:
        point: The last accepted point.
        jacobian: The true Jacobian there, of shape (m, n), if it is known.
        message: What the result should say in place of the message of NO_ROOT, if anything.
    """

    def __init__(self, function: Function, start: ResidualPoint, strategy: RootStrategy) -> None:
        self._function = function
        self.strategy = strategy
        self.eps = function.eps
        self.coarse_eps = function.eps
        self.point = start
        self.jacobian: Tensor | None = None
        self.message: str | None = None
        self.monitor = Monitor.at(*self.sizes())
        self._runaway = RunawayTest(float(self.monitor.x_max), start.f)
        self._slow_progress = SlowProgressTest()
        self._last_step = 0.0  # ‖s‖∞
        self._contraction = _FIRST_CONTRACTION  # the share of ‖F‖ that the last step left
        self._weights: Tensor | None = None  # of the residuals, once their plain norm is noise
        self._noise: Tensor | float = 0.0  # as measured in each residual
        self._inverse_norm = 0.0  # a lower bound on ‖J⁻¹‖
        self._failed_solves = 0  # in a row
        self.monitor.verdict = self._status_code(start)

    def sizes(self) -> tuple[float, float, float]:
        """Return ‖F‖₂, ‖F‖∞ and ‖x‖∞. For the loop, the first two stand for a loss and ‖g‖∞."""
        point = self.point
        return point.norm, float(point.f.abs().max()), float(point.x.abs().max())

    @property
    def needs_examination(self) -> bool:
        return False  # each Jacobian judges its point, so the loop never needs to

    def iterate(self, is_last: PerProblem) -> Progress:
        """Move to the first point that one of the steps offers, or end the run."""
        outcome = self._try_zero() or self._try_secant_step() or self._try_jacobian()
        if isinstance(outcome, Status):
            return Progress(code=outcome.value)
        previous = self.point
        self.point = outcome
        self.jacobian = None
        self._last_step = float((outcome.x - previous.x).abs().max())
        self._contraction = outcome.norm / previous.norm
        self._runaway.record_step(float(outcome.x.abs().max()), outcome.f)
        return Progress(True, self._last_step, code=self._status_code(previous))

    def _status_code(self, previous: ResidualPoint) -> int:
        """Return the code of the status that the values at a new point give, or RUNNING."""
        _, f_max, x_max = self.sizes()
        tolerance = self.strategy.tolerance
        if not tolerance and self._vanishes_towards_infinity(previous, x_max):
            self.message = _RAN_AWAY
            return Status.NO_ROOT.value
        return Status.ROOT_FOUND.value if f_max <= tolerance else RUNNING

    def _vanishes_towards_infinity(self, previous: ResidualPoint, x_max: float) -> bool:
        """Return whether F has underflowed or cancelled as x runs off, like e⁻ˣ or tanh(x) − 1."""
        point = self.point
        is_moving_out = x_max >= self.monitor.reach and self._last_step > self.eps**0.5 * x_max
        if not (is_moving_out and previous.norm):
            return False
        finfo = torch.finfo(point.x.dtype)
        if previous.norm < finfo.tiny / finfo.eps:
            return True
        # A step from a large residual to zero, as on a line, has simply hit the root.
        if point.norm or previous.norm > self.eps ** (1 / 3) * self.monitor.first_loss:
            return False
        # Beyond a root that was hit by chance, F grows again.
        x = point.x + (point.x - previous.x) * (x_max / self._last_step)
        beyond = evaluate_residuals(self._function, x, CallPurpose.PROBE)
        return beyond.norm <= _STILL_ZERO * previous.norm

    # The steps that need no Jacobian.

    def _try_zero(self) -> ResidualPoint | None:
        """Clear the variables that are vanishing, since rounding never ends a run towards zero.

        The noise of a large equation hides that in ‖F‖, so with weights it is always tried.
        """
        extent = self.monitor.extent
        if self._weights is None and not has_vanished(
            self.point.norm, self.monitor.first_loss, self._last_step, extent, self.eps
        ):
            return None
        return self._first_lower([step_to_zero(self.point.x, extent, self.eps)])

    def _try_secant_step(self) -> ResidualPoint | None:
        """Ask the secant method for a point, if there is one."""
        secant_method = self.strategy.secant_method
        if secant_method is None:
            return None
        self._inverse_norm = max(self._inverse_norm, secant_method.inverse_norm)
        return secant_method.advance(self.point, float(self.monitor.reach))

    # With the true Jacobian.

    def _try_jacobian(self) -> ResidualPoint | Status:
        """Linearise, and return the next point or a verdict that has passed its checks."""
        function = self._function
        point = self.point
        self._slow_progress.record(point.norm, float(self.monitor.x_max))
        is_far_from_rounding = point.norm > self.eps**0.5 * self.monitor.first_loss
        if is_far_from_rounding and self._slow_progress.is_levelling_off:
            return self._after_slow_progress()

        function.jacobians.count += 1
        system = self.strategy.linearise(
            EvaluatedRows(function, point.x[None], function.rows, point.f[None])
        )
        self.jacobian = system.matrix
        rounding = self.eps * system.term_sizes(point.norm)
        outcome = self._step_or_verdict(system, rounding)

        errors = ResidualErrors(point.f.abs(), rounding + self._noise, self.eps)
        self._runaway.record_errors(errors, float(self.monitor.x_max))
        is_root = outcome is Status.ROOT_FOUND
        if is_root and self._runaway.is_false_root(errors, point.x, self._affordable_jacobian):
            self.message = _RAN_AWAY
            return Status.NO_ROOT
        return self._allow_for_failed_solves(system, outcome)

    def _step_or_verdict(self, system: NewtonSystem, rounding: Tensor) -> ResidualPoint | Status:
        """Return the next point, ROOT_FOUND or NO_ROOT.

        `rounding` is ε|J||x|, which is what the last digits of x do to each residual.
        """
        errors = ResidualErrors(self.point.f.abs(), rounding + self._noise, self.eps)
        if errors.is_each_within(_ROUNDING_MARGIN):
            return self._polish_root(system, errors)

        is_norm_noise = self._weights is not None or errors.is_norm_within(_ROUNDING_MARGIN)
        if is_norm_noise:
            outcome = self._test_natural_monotonicity(system, errors)
            if isinstance(outcome, ResidualPoint):
                return outcome
            self._weights = errors.weights()

        lower = self._try_damped_steps(system, errors)
        if lower is not None:
            return lower

        # No step lowers the merit function. F may be noisier than ε|J||x| shows. With
        # weights that holds even if ‖F‖ has not fallen, as when the large equations began solved.
        has_fallen = self.point.norm <= self.eps**0.5 * self.monitor.first_loss
        if has_fallen or self._weights is not None:
            self._measure_noise(system)
            errors = errors._replace(errors=rounding + self._noise)
        return self._judge_stall(system, errors, has_fallen)

    def _polish_root(self, system: NewtonSystem, errors: ResidualErrors) -> ResidualPoint | Status:
        """Judge a point at which each residual is rounding, and go on while steps still halve ‖F‖.

        The estimate of the errors is generous when terms cancel, so a matrix's step may yet gain.
        """
        last_steps = [] if system.matrix is None else [self._newton_step(system, errors)]
        outcome = self._test_natural_monotonicity(system, errors)
        if outcome is not Status.ROOT_FOUND:
            return outcome
        return self._first_lower(last_steps, decrease=0.5) or outcome

    def _judge_stall(
        self, system: NewtonSystem, errors: ResidualErrors, has_fallen: bool
    ) -> ResidualPoint | Status:
        """Decide on a point where no step helps. `has_fallen` says that ‖F‖ is down by √ε."""
        # The wide margin is for one unlucky residual. If all need it, they are the noise of data.
        if errors.is_each_within(_WIDE_ROUNDING_MARGIN) and (
            has_fallen or errors.is_norm_within(_ROUNDING_MARGIN)
        ):
            return self._test_natural_monotonicity(system, errors)
        if errors.is_norm_within(_WIDE_ROUNDING_MARGIN):
            # The noise of the large equations may hide progress in the small ones.
            self._weights = errors.weights()
            return self._try_damped_steps(system, errors) or Status.NO_ROOT
        if len(self.point.f) > len(self.point.x):
            # With more equations than unknowns the end is a fit, which unscaled steps can miss.
            return self._try_fit() or Status.NO_ROOT
        return Status.NO_ROOT

    def _test_natural_monotonicity(
        self, system: NewtonSystem, errors: ResidualErrors
    ) -> ResidualPoint | Status:
        """Return a point with a shorter Newton correction, or else judge this one's correction.

        Where rounding hides F, the correction J⁻¹F still tells the error in x. At a root it is
        negligible, or no more than the noise of F explains.
        """
        point = self.point
        is_matrix_free = system.matrix is None
        weights = errors.weights() if is_matrix_free else self._weights
        sizes = typical_sizes(point.x).clamp(min=self.eps * self.monitor.extent or 1.0)
        negligible = min(self.eps**0.5, _SIX_DIGITS) * len(sizes) ** 0.5
        # What the steps have shown of ‖J⁻¹‖ may spare a Krylov solve, a fifth of a PDE's run.
        estimate = self._inverse_norm * point.norm
        if is_matrix_free and 0 < estimate <= negligible * tenth_percentile(sizes):
            return Status.ROOT_FOUND

        def correction_for(f: Tensor) -> float:
            return float(norm(system.solve(f, weights) / sizes))

        step = -system.solve(point.f, weights)
        correction = float(norm(step / sizes))
        if correction <= negligible:
            return Status.ROOT_FOUND
        noise = correction_for(self._sample_noise(seed=0))
        if correction <= 2 * noise:
            return Status.ROOT_FOUND

        for halvings in range(_MOST_LENGTHS):
            length = 0.5**halvings
            if halvings and length * correction <= _ROUNDING_MARGIN * noise:
                break  # a shorter step would pass by chance, and a noisy run would never end
            trial = evaluate_residuals(self._function, point.x + length * step)
            if trial.norm < math.inf and correction_for(trial.f) <= (1 - length / 2) * correction:
                return trial

        # A stencil cannot see the rounding of a constant, which one equation is allowed.
        of_constant = correction_for(errors.errors * point.f.sign() / len(point.f))
        noise = max(noise, correction_for(self._sample_noise(seed=1)), of_constant)
        return Status.NO_ROOT if correction > _WIDE_ROUNDING_MARGIN * noise else Status.ROOT_FOUND

    def _try_damped_steps(
        self, system: NewtonSystem, errors: ResidualErrors
    ) -> ResidualPoint | None:
        """Try Newton's step with backtracking, then Levenberg-Marquardt steps, and then nudges."""
        point = self.point
        newton = self._newton_step(system, errors)
        backtracking = (newton * 0.5**halvings for halvings in range(_MOST_LENGTHS))
        # The nudges leave a maximum or a saddle of ‖F‖, where the Jacobian gives no lead.
        nudges = (self._variable_sizes() * asymmetric_direction(point.x) * size for size in _NUDGES)
        lower = (
            self._first_lower(backtracking, decrease=_SUFFICIENT_DECREASE)
            or self._first_lower(system.regularised_steps(point.f, self._weights))
            or self._first_lower(nudges)
        )
        if lower is not None and self.strategy.secant_method is not None:
            self.strategy.secant_method.update(point, lower)
        return lower

    def _newton_step(self, system: NewtonSystem, errors: ResidualErrors) -> Tensor:
        """Return −J⁺F. Without a matrix it is inexact, and solved no better than is of use."""
        point = self.point
        strategy = self.strategy
        if system.matrix is not None:
            if strategy.secant_method is not None:
                step = strategy.secant_method.restart_from(system.matrix, point.f)
                if step is not None:
                    return step
            return system.solve(point.f, self._weights) * -strategy.multiplicity

        error_norm = float(norm(weighted_rows(errors.errors, self._weights)))
        to_rounding = error_norm / self._merit(point) / _SOLVE_MARGIN
        to_tolerance = strategy.tolerance / float(self.monitor.g_max) / 2
        enough = max(to_rounding, to_tolerance)
        forcing = forcing_term(self._contraction, enough, _LOOSEST_FORCING, self.eps)
        step = -system.solve(point.f, self._weights, forcing)
        self._inverse_norm = max(self._inverse_norm, float(norm(step)) / point.norm)
        return step

    def _allow_for_failed_solves(
        self, system: NewtonSystem, outcome: ResidualPoint | Status
    ) -> ResidualPoint | Status:
        """Return the outcome if the linear solves behind it hold. If not, fall back or fail.

        A solve that has failed gives a short correction at any point, so it supports no verdict.
        """
        self._failed_solves = self._failed_solves + 1 if system.has_failed else 0
        is_verdict = isinstance(outcome, Status)
        gave_up_near_rounding = outcome is Status.NO_ROOT and self._weights is not None
        fallback = self.strategy.fallback
        if fallback is not None and (self._failed_solves or gave_up_near_rounding):
            self.strategy = self.strategy._replace(linearise=fallback, fallback=None)
            return self._try_jacobian() if is_verdict else outcome
        most_failures = 1 if is_verdict else _MOST_FAILED_SOLVES
        return Status.SEARCH_FAILED if self._failed_solves >= most_failures else outcome

    def _after_slow_progress(self) -> ResidualPoint | Status:
        """Give up, unless a least-squares fit gets lower, as it does along a curved valley."""
        point = self.point
        is_small = len(point.x) * len(point.f) <= LARGE_MATRIX
        is_affordable = is_small and self.strategy.linearise is DenseNewtonSystem
        fitted = self._try_fit() if is_affordable else None
        if fitted is not None:
            self._slow_progress = SlowProgressTest()
            return fitted
        self.message = None if is_affordable else _LEVELLED_OFF
        return Status.NO_ROOT

    # What the steps share.

    def _try_fit(self) -> ResidualPoint | None:
        """Return the least-squares point near x, if it is lower."""
        x = self.point.x
        return self._first_lower([self.strategy.fit(x) - x])

    def _first_lower(self, steps: Iterable[Tensor], decrease: float = 0.0) -> ResidualPoint | None:
        """Return the first point that lowers the merit by this share, and by more than rounding."""
        target = self._merit(self.point) * (1 - max(decrease, 2 * self.eps))
        for step in steps:
            x = self.point.x + step
            if torch.equal(x, self.point.x):
                break
            trial = evaluate_residuals(self._function, x)
            if self._merit(trial) < target:
                return trial
        return None

    def _merit(self, point: ResidualPoint) -> float:
        """Return the norm of the residuals, with their weights if they have any."""
        if self._weights is None or math.isnan(point.norm):
            return point.norm
        return float(norm(weighted_rows(point.f, self._weights)))

    def _variable_sizes(self) -> Tensor:
        """Return |x|, with a floor for the variables that pass through zero."""
        return magnitudes(self.point.x, self.monitor.extent, self.eps)

    def _sample_noise(self, seed: int) -> Tensor:
        return sample_noise(self._function, self.point.x, self._variable_sizes(), seed)

    def _measure_noise(self, system: NewtonSystem) -> None:
        """Measure the noise of each residual, which from now on counts among its errors."""
        count = _MATRIX_FREE_NOISE_SAMPLES if system.matrix is None else 1
        samples = [self._sample_noise(seed) for seed in range(count)]
        self._noise = torch.stack(samples).abs().amax(dim=0)

    def _affordable_jacobian(self) -> Tensor | None:
        """Return J at the point, if it is known, or is small enough to be worth taking."""
        point = self.point
        if self.jacobian is not None or len(point.x) * len(point.f) > LARGE_MATRIX:
            return self.jacobian
        return self._function.jacobian(point.x[None], self._function.rows, point.f[None])[0]
