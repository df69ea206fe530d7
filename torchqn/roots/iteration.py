"""One iteration of `root`, and the decision that it has ended.

Is a system solved? Only if each residual is lost in its own rounding, however small it is.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torchqn.core.device import anywhere, send
from torchqn.core.errors import CallPurpose
from torchqn.core.loop import RUNNING, Method, Monitor, Progress, has_vanished, step_to_zero
from torchqn.core.result import Status
from torchqn.core.vectors import (
    asymmetric_direction,
    lowest_tenth,
    magnitudes,
    norm,
    random_signs,
    typical_sizes,
)
from torchqn.derivatives import EvaluatedRows, Function
from torchqn.linalg import LARGE_MATRIX, evening, forcing_term
from torchqn.roots.linear import Linear, Whole, weighted
from torchqn.roots.secants import Sample, Secants, sample

_OFFSETS = (-2.0, -0.9, 0.7, 1.6, 2.3)
_WINDOW = 5  # Jacobians, as in MINPACK's test of slow progress
_FAR_OUT = 16  # times the size of x after the first step
_TRAVELLING = 1.25  # a factor on ‖x‖∞ within two windows
_SLOW = 0.95  # of ‖F‖, that two windows leave. Newton's method near a root leaves nothing


def measure_noise(function: Function, x: Tensor, sizes: Tensor, seed: int = 0) -> Tensor:
    """A sample of each residual's rounding error, from differences over a tiny uneven stencil."""
    weights = [1 / math.prod(a - b for b in _OFFSETS if b != a) for a in _OFFSETS]
    shift = (sizes * function.eps ** (2 / 3) * random_signs(x, seed))[None]
    # The fourth divided difference of anything smooth is far below its rounding.
    points = (x + offset * shift for offset in _OFFSETS)
    values = torch.cat(
        [function.values(end, function.rows, visit=CallPurpose.PROBE) for end in points]
    )
    noise = (send(weights, values.dtype, values.device) @ values) / math.hypot(*weights)
    return noise.nan_to_num(0.0, 0.0, 0.0)


class ResidualErrors(NamedTuple):
    """The sizes of the residuals, and of their rounding errors."""

    sizes: Tensor
    errors: Tensor
    eps: float

    def hide_each(self, margin: float) -> bool:
        return bool((self.sizes <= margin * self.errors).all())

    def hide_the_norm(self, margin: float) -> bool:
        """Then the noisiest residual drowns any progress in the others."""
        return bool(norm(self.sizes) <= margin * norm(self.errors))

    def weights(self) -> Tensor:
        """Under which all errors are alike. None is below 1."""
        return evening(self.errors.maximum(self.eps * self.sizes), share=0.5)


class SlowProgressTest:
    """Notices that ‖F‖ is settling above zero, from its values at the last few Jacobians."""

    def __init__(self) -> None:
        self._norms: deque[float] = deque(maxlen=2 * _WINDOW + 1)
        self._sizes: deque[float] = deque(maxlen=2 * _WINDOW + 1)

    def note(self, residual_norm: float, x_max: float) -> None:
        self._norms.append(residual_norm)
        self._sizes.append(x_max)

    @property
    def is_levelling_off(self) -> bool:
        """A run that is leaving a plateau gathers pace, and one in a long valley travels on."""
        if len(self._norms) <= 2 * _WINDOW:
            return False
        first = self._norms[0]
        middle = self._norms[_WINDOW]
        last = self._norms[-1]
        is_slow = last > _SLOW * first and middle - last <= first - middle
        return is_slow and max(self._sizes) <= _TRAVELLING * min(self._sizes)


class RunawayTest:
    """Tells a root from a point that has run out so far that rounding hides its residuals.

    At a true root the residuals have fallen to their rounding errors. On the way to infinity it is
    the errors that have risen to the residuals.
    """

    def __init__(self, size: float, residuals: Tensor) -> None:
        self._first_norm = float(norm(residuals))
        # A start may be zero, so the problem's own scale is that after the first step.
        self._early_size = size
        self._early_error = math.inf  # the norm of the errors there, if a Jacobian has shown it
        self._steps = 0
        self._size = size  # ‖x‖∞ when it last doubled
        self._residuals = residuals
        self._inner_residuals = residuals  # when it doubled before that

    def note(self, size: float, residuals: Tensor) -> None:
        self._steps += 1
        if self._steps == 1:
            self._early_error = self._early_error if 2 * self._early_size > size else math.inf
            self._early_size = max(self._early_size, size)
        if size > 2 * self._size:
            self._inner_residuals = self._residuals
            self._residuals = residuals
            self._size = size

    def note_errors(self, errors: ResidualErrors, size: float) -> None:
        """Take note of the errors at a point with ‖x‖∞ of this size."""
        if self._steps <= 1 and size >= self._early_size:
            self._early_error = float(norm(errors.errors)) or math.inf

    def has_bought(
        self, errors: ResidualErrors, x: Tensor, take_jacobian: Callable[[], Tensor | None]
    ) -> bool:
        """Whether the residuals at x are lost in rounding only because x has grown.

        `take_jacobian` gives J at x, or None if that is too large.
        """
        margin = errors.eps**-0.25  # a quarter of the digits
        size = float(x.abs().max())
        have_risen = size > self._early_size and norm(errors.errors) > margin * self._early_error
        if not (have_risen or size > _FAR_OUT * self._early_size):
            return False
        if errors._replace(sizes=self._inner_residuals.abs()).hide_each(margin):
            return True  # a point half as far out would pass as well
        # A far root of equations in unlike units may leave a large residual too, but is regular.
        has_fallen = float(norm(errors.sizes)) * margin**2 <= self._first_norm
        if has_fallen or (jacobian := take_jacobian()) is None:
            return False
        return _is_singular(jacobian * x.abs(), errors.eps)


def _is_singular(matrix: Tensor, eps: float) -> bool:
    """Whether its rows, each at unit length, are dependent to two thirds of the digits."""
    rows = matrix / matrix.norm(dim=1, keepdim=True).clamp(min=torch.finfo(matrix.dtype).tiny)
    singular_values = anywhere(torch.linalg.svdvals, rows)
    return bool(singular_values[-1] <= eps ** (2 / 3) * singular_values[0])


_HALVINGS = 8  # a Newton step that needs more points in a poor direction
_SIX_DIGITS = 1e-6
_LOOSEST = 0.1  # share of ‖F‖ that a linear solve may leave
_STILL_ZERO = 8  # times the last residual, which was itself a few roundings
_MOST_FAILURES = 5  # of the linear solver, in a row

_RAN_AWAY = (
    "No root was found: x has run off towards infinity, until rounding hid the residuals. The "
    "equations may contradict each other, or hold only in the limit. If not, try another start."
)
_LEVELLED_OFF = (
    "No root was found: the norm of the residual has levelled off above zero. If the system has a "
    "root, try another start, or approach the hard case in stages from an easy one."
)


class Setting(NamedTuple):
    linearise: Callable[[EvaluatedRows], Linear]
    secants: Secants | None
    multiplicity: float
    tolerance: float
    fit: Callable[[Tensor], Tensor]  # takes x to a least-squares point
    last_resort: Callable[[EvaluatedRows], Linear] | None = None  # before the run fails


class RootIteration(Method):
    """Tries ever safer steps: a secant method's, Newton's, regularised ones, and last a nudge."""

    def __init__(self, function: Function, start: Sample, setting: Setting) -> None:
        self._function, self.setting = function, setting
        self.eps = self.coarse_eps = function.eps
        self.at, self._last_step = start, 0.0
        self.monitor = Monitor.at(*self.sizes())
        self._growth = RunawayTest(self.monitor.x_max, start.f)
        self._pace = SlowProgressTest()
        self.message: str | None = None  # in place of that of the status
        self.monitor.verdict = self._code(start)
        self._weights: Tensor | None = None  # of the residuals, once their plain norm is noise
        self._noise: Tensor | float = 0.0  # measured in each residual
        self._contraction = 0.1  # of ‖F‖, by the last step
        self._amplification = 0.0  # a lower bound on ‖J⁻¹‖
        self._failures = 0
        self._has_been_fitted = False  # to a least-squares point that is no root
        self.jacobian: Tensor | None = None  # the true one at `at`, if known

    def sizes(self) -> tuple[float, float, float]:
        """F stands in for the gradient."""
        return self.at.norm, float(self.at.f.abs().max()), float(self.at.x.abs().max())

    @property
    def is_due(self) -> bool:
        return False  # each Jacobian judges its point

    def iterate(self, is_last: bool) -> Progress:
        found = self._by_zero() or self._by_secants() or self._by_jacobian()
        if isinstance(found, Status):
            return Progress(code=found.value)
        previous, self.at, self.jacobian = self.at, found, None
        self._last_step = float((found.x - previous.x).abs().max())
        self._contraction = found.norm / previous.norm
        self._growth.note(float(found.x.abs().max()), found.f)
        return Progress(True, self._last_step, code=self._code(previous))

    def _code(self, previous: Sample) -> int:
        _, largest, size = self.sizes()
        if not self.setting.tolerance and self._fades_on_the_way_out(previous, size):
            return self._has_run_away().value
        return Status.ROOT_FOUND.value if largest <= self.setting.tolerance else RUNNING

    def _fades_on_the_way_out(self, previous: Sample, size: float) -> bool:
        """Whether F has underflowed or cancelled as x runs off, like exp(−x) or tanh(x) − 1."""
        is_running = size >= self.monitor.reach and self._last_step > self.eps**0.5 * size
        if not (is_running and previous.norm):
            return False
        finfo = torch.finfo(self.at.x.dtype)
        if previous.norm < finfo.tiny / finfo.eps:
            return True
        if self.at.norm or previous.norm > self.eps ** (1 / 3) * self.monitor.first_loss:
            return False
        # Beyond a root that was hit by chance, F grows again.
        beyond = self.at.x + (self.at.x - previous.x) * (size / self._last_step)
        return sample(self._function, beyond, CallPurpose.PROBE).norm <= _STILL_ZERO * previous.norm

    def _has_run_away(self) -> Status:
        self.message = _RAN_AWAY
        return Status.NO_ROOT

    def _by_zero(self) -> Sample | None:
        at, size, first = self.at, self.monitor.extent, self.monitor.first_loss
        if self._weights is None and not has_vanished(
            at.norm, first, self._last_step, size, self.eps
        ):
            return None
        return self._first_lower([step_to_zero(at.x, size, self.eps)])

    def _by_secants(self) -> Sample | None:
        if (secants := self.setting.secants) is None or self._weights is not None:
            return None
        self._amplification = max(self._amplification, secants.amplification)
        return secants.advance(self.at, self.monitor.reach)

    def _by_jacobian(self) -> Sample | Status:
        function, at = self._function, self.at
        self._pace.note(at.norm, self.monitor.x_max)
        is_far_from_rounding = at.norm > self.eps**0.5 * self.monitor.first_loss
        if is_far_from_rounding and self._weights is None and self._pace.is_levelling_off:
            return self._after_slow_progress()
        function.jacobians.count += 1
        linear = self.setting.linearise(
            EvaluatedRows(function, at.x[None], function.rows, at.f[None])
        )
        self.jacobian, terms = linear.matrix, self.eps * linear.terms(at.norm)
        found = self._step_or_verdict(linear, terms)
        errors = ResidualErrors(at.f.abs(), terms + self._noise, self.eps)
        self._growth.note_errors(errors, self.monitor.x_max)
        is_root = found is Status.ROOT_FOUND
        if is_root and self._growth.has_bought(errors, at.x, self._take_jacobian):
            return self._has_run_away()
        self._failures = self._failures + 1 if linear.has_failed else 0
        is_doubted = self._failures or (found is Status.NO_ROOT and self._weights is not None)
        if is_doubted and (other := self.setting.last_resort):
            self.setting = self.setting._replace(linearise=other, last_resort=None)
            return self._by_jacobian() if isinstance(found, Status) else found
        # A solve that has failed gives a short correction at any point, so it supports no verdict.
        is_stuck = self._failures >= (1 if isinstance(found, Status) else _MOST_FAILURES)
        return Status.SEARCH_FAILED if is_stuck else found

    def _take_jacobian(self) -> Tensor | None:
        """Return J at the point, if it is known, or is small enough to be worth taking."""
        x, f, _ = self.at
        if self.jacobian is not None or len(x) * len(f) > LARGE_MATRIX:
            return self.jacobian
        return self._function.jacobian(x[None], self._function.rows, f[None])[0]

    def _after_slow_progress(self) -> Sample | Status:
        """Give up, unless Levenberg-Marquardt does far better, as it does along a curved valley."""
        x, f, size = self.at
        is_affordable = self.setting.linearise is Whole and len(x) * len(f) <= LARGE_MATRIX
        if is_affordable and not self._has_been_fitted:
            fitted = self._first_lower([self.setting.fit(x) - x])
            self._has_been_fitted = fitted is None or fitted.norm > size / 2
            if fitted is not None:
                self._pace = SlowProgressTest()
                return fitted
        self.message = None if is_affordable else _LEVELLED_OFF
        return Status.NO_ROOT

    def _step_or_verdict(self, linear: Linear, terms: Tensor) -> Sample | Status:
        """`terms` is what the last digits of x do to F."""
        at = self.at
        errors = ResidualErrors(at.f.abs(), terms + self._noise, self.eps)
        if errors.hide_each(margin=4):
            # A matrix polishes as far as it goes, since the bound is generous when terms cancel.
            last = [] if linear.matrix is None else [self._newton_step(linear, errors)]
            found = self._by_correction(linear, errors)
            return (found is Status.ROOT_FOUND and self._first_lower(last, gain=0.5)) or found
        if self._weights is not None or errors.hide_the_norm(margin=4):
            if isinstance(found := self._by_correction(linear, errors), Sample):
                return found
            self._weights = errors.weights()
        if lower := self._by_damping(linear, errors):
            return lower
        fallen = at.norm <= self.eps**0.5 * self.monitor.first_loss
        if fallen or self._weights is not None:
            # Among many equations, one sample is bound to miss the noise of some.
            seeds = range(3 if linear.matrix is None else 1)
            samples = [measure_noise(self._function, at.x, self._sizes, seed) for seed in seeds]
            self._noise = torch.stack(samples).abs().amax(dim=0)
            errors = errors._replace(errors=terms + self._noise)
        # The wide margin is for one unlucky residual, and not for all of them.
        if errors.hide_each(margin=32) and (fallen or errors.hide_the_norm(margin=4)):
            return self._by_correction(linear, errors)
        if not errors.hide_the_norm(margin=32):
            return self._by_least_squares() or Status.NO_ROOT
        self._weights = errors.weights()
        return self._by_zero() or self._by_damping(linear, errors) or Status.NO_ROOT

    def _by_correction(self, linear: Linear, errors: ResidualErrors) -> Sample | Status:
        """Where rounding hides F, the Newton correction J⁻¹F still tells the error in x.

        A step is then good if it shortens that correction (Deuflhard's natural monotonicity).
        """
        at, is_whole = self.at, linear.matrix is not None
        weights = self._weights if is_whole else errors.weights()
        sizes = typical_sizes(at.x).clamp(min=self.eps * self.monitor.extent or 1.0)
        negligible = min(self.eps**0.5, _SIX_DIGITS) * len(sizes) ** 0.5
        if not is_whole and 0 < self._amplification * at.norm <= negligible * lowest_tenth(sizes):
            return Status.ROOT_FOUND

        def correction_for(f: Tensor) -> float:
            return float(norm(linear.solve(f, weights) / sizes))

        def noise(seed: int) -> float:
            return correction_for(measure_noise(self._function, at.x, self._sizes, seed))

        step = -linear.solve(at.f, weights)
        size = float(norm(step / sizes))
        if size <= negligible or size <= 2 * (blur := noise(0)):
            return Status.ROOT_FOUND
        for share in (0.5**k for k in range(_HALVINGS)):
            if share * size <= 4 * blur and share < 1:
                break
            trial = sample(self._function, at.x + share * step)
            if trial.norm < math.inf and correction_for(trial.f) <= (1 - share / 2) * size:
                return trial
        # A stencil cannot see the rounding of a constant, which one equation is allowed.
        constant = correction_for(errors.errors * at.f.sign() / len(at.f))
        return Status.NO_ROOT if size > 32 * max(blur, noise(1), constant) else Status.ROOT_FOUND

    def _by_least_squares(self) -> Sample | None:
        """With more equations than unknowns the end is a fit, which unscaled steps can miss."""
        x, f, _ = self.at
        return self._first_lower([self.setting.fit(x) - x]) if len(f) > len(x) else None

    @property
    def _sizes(self) -> Tensor:
        return magnitudes(self.at.x, self.monitor.extent, self.eps)

    def _newton_step(self, linear: Linear, errors: ResidualErrors) -> Tensor:
        (_, f, size), (_, secants, multiplicity, tolerance, *_) = self.at, self.setting
        if linear.matrix is not None:
            step = (
                secants.newton_step(linear.matrix, f) if secants and self._weights is None else None
            )
            return linear.solve(f, self._weights) * -multiplicity if step is None else step
        enough = max(
            float(norm(weighted(errors.errors, self._weights))) / self._merit(self.at) / 8,
            tolerance / self.monitor.g_max / 2,
        )
        forcing = forcing_term(self._contraction, enough, _LOOSEST, self.eps)
        step = -linear.solve(f, self._weights, forcing)
        self._amplification = max(self._amplification, float(norm(step)) / size)
        return step

    def _by_damping(self, linear: Linear, errors: ResidualErrors) -> Sample | None:
        at, newton = self.at, self._newton_step(linear, errors)
        # The nudges leave a maximum or a saddle of ‖F‖, where the Jacobian gives no lead.
        nudges = (
            self._sizes * asymmetric_direction(at.x) * size for size in (1e-3, -1e-3, 0.1, -0.1)
        )
        found = (
            self._first_lower((newton * 0.5**k for k in range(_HALVINGS)), gain=1e-4)
            or self._first_lower([newton])
            or self._first_lower(linear.regularised_steps(at.f, self._weights))
            or self._first_lower(nudges)
        )
        if found is not None and self.setting.secants:
            self.setting.secants.learn(at, found)
        return found

    def _merit(self, sample: Sample) -> float:
        plain = self._weights is None or math.isnan(sample.norm)
        return sample.norm if plain else float(norm(weighted(sample.f, self._weights)))

    def _first_lower(self, steps: Iterable[Tensor], gain: float = 0.0) -> Sample | None:
        """The first step that lowers the merit by this share of it, and by more than rounding."""
        target = self._merit(self.at) * (1 - max(gain, 2 * self.eps))
        for step in steps:
            x = self.at.x + step
            if torch.equal(x, self.at.x):
                break
            if self._merit(trial := sample(self._function, x)) < target:
                return trial
        return None
