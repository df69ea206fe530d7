"""One iteration of `root`, and the decision that it has ended."""

import math
from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from torchqn.device.precision import widest_dtype
from torchqn.device.space import norm, uneven
from torchqn.objective.residuals import FunctionResiduals
from torchqn.objective.system import Sample, System
from torchqn.result import Status
from torchqn.solvers.roots.models import regularised_steps, solve
from torchqn.solvers.rows import Limits
from torchqn.solvers.squares.robust import Cost
from torchqn.solvers.squares.run import SquaresRun
from torchqn.stopping.progress import extent
from torchqn.stopping.roots import ResidualErrors
from torchqn.stopping.zeros import has_vanished, step_to_zero

_HALVINGS = 8  # a Newton step that needs more points in a poor direction
_BROYDEN_TRIES = 4
_SLOW_STEPS = 5
_FIT_ITERATIONS = 100


class RootIteration:
    """Tries ever safer steps: Broyden's, Newton's, regularised ones, and last a nudge."""

    def __init__(
        self,
        system: System,
        update: Callable[[Tensor, Tensor, Tensor], bool] | None,
        j0: str | float,
        multiplicity: float,
        tolerance: float,
    ) -> None:
        self._system = system
        self._update = update
        self._multiplicity = multiplicity
        self._tolerance = tolerance
        self._previous = self.at = system.start
        self._slow = 0  # Broyden steps in a row that gained little
        self._weights: Tensor | None = None  # of the residuals, once their plain norm is noise
        self._noise: Tensor | float = 0.0  # measured in each residual
        self.n_iter = 0
        self.jacobian: Tensor | None = None  # the true one at `at`, if known
        self._inverse = None if j0 == "jacobian" else self._scaled_identity(j0)

    def advance(self) -> Status | None:
        """Move to a lower residual, or say why there is none."""
        found = self._by_zero() or self._by_broyden() or self._by_jacobian()
        if isinstance(found, Status):
            return found
        self._previous, self.at, self.jacobian = self.at, found, None
        self._system.reach = max(self._system.reach, float(found.x.abs().max()))
        self.n_iter += 1
        return self.verdict()

    def verdict(self) -> Status | None:
        at, system = self.at, self._system
        finfo = torch.finfo(at.x.dtype)
        largest, size = float(at.f.abs().max()), float(at.x.abs().max())
        fading = 0 < self._previous.norm < finfo.tiny / finfo.eps and size == system.reach
        if fading and self._last_step() > system.eps**0.5 * size and not self._tolerance:
            return Status.NO_ROOT  # F underflows as x runs off, like exp(x)
        return Status.ROOT_FOUND if largest <= self._tolerance else None

    def _last_step(self) -> float:
        return float((self.at.x - self._previous.x).abs().max())

    def _by_zero(self) -> Sample | None:
        system, at = self._system, self.at
        size = extent(float(at.x.abs().max()), system.reach)
        vanished = has_vanished(at.norm, system.start.norm, self._last_step(), size, system.eps)
        if not vanished and self._weights is None:
            return None
        return self._first_lower([step_to_zero(at.x, size, system.eps)])

    def _scaled_identity(self, j0: str | float) -> Tensor | None:
        x, f, size = self.at
        if isinstance(j0, str):
            s = f / size * self._system.eps**0.5 * max(self._system.reach, 1e-3)
            y = self._system.sample(x + s).f - f if size else f
            j0 = math.copysign(float(norm(y) / norm(s)), float(y @ s))
        if not 0 < abs(j0) < math.inf:
            return None
        return torch.eye(len(x), dtype=x.dtype, device=x.device).div_(j0)

    def _by_broyden(self) -> Sample | None:
        inverse, at = self._inverse, self.at
        if inverse is None or self._update is None:
            return None
        if self._slow >= _SLOW_STEPS or self._weights is not None:
            return None
        limit = 100 * max(self._system.reach, 1.0)
        for _ in range(_BROYDEN_TRIES):
            s = -(inverse @ at.f)
            length = float(s.abs().max())
            if not 0 < length < math.inf:
                break
            trial = self._system.sample(at.x + s * min(1.0, limit / length))
            # A rejected step teaches as well, unless it landed far up a wall.
            if trial.norm < 10 * at.norm:
                self._update(inverse, trial.x - at.x, trial.f - at.f)
            if trial.norm < at.norm:
                self._slow = self._slow + 1 if trial.norm > 0.99 * at.norm else 0
                return trial
            limit = min(length, limit) / 2
        return None

    def _by_jacobian(self) -> Sample | Status:
        system, at = self._system, self.at
        self.jacobian = jacobian = system.jacobian(at)
        errors = ResidualErrors.of(at.x, at.f, jacobian, system.eps, self._noise)
        if errors.hide_each(margin=4):
            # Polished as far as it goes, since the bound is generous when terms cancel.
            return self._first_lower([self._newton_step(jacobian)], gain=0.5) or Status.ROOT_FOUND
        if self._weights is not None or errors.hide_the_norm(margin=4):
            self._weights = errors.weights()
        if found := self._by_damping(jacobian):
            return found
        fallen = at.norm <= system.eps**0.5 * system.start.norm
        if fallen or self._weights is not None:
            self._noise = system.noise(at).nan_to_num(0.0, 0.0, 0.0)
            errors = ResidualErrors.of(at.x, at.f, jacobian, system.eps, self._noise)
        # The wide margin is for one unlucky residual, and not for all of them.
        if errors.hide_each(margin=32) and (fallen or errors.hide_the_norm(margin=4)):
            return Status.ROOT_FOUND
        if not errors.hide_the_norm(margin=32):
            return self._by_least_squares() or Status.NO_ROOT
        self._weights = errors.weights()
        return self._by_zero() or self._by_damping(jacobian) or Status.NO_ROOT

    def _by_least_squares(self) -> Sample | None:
        """With more equations than unknowns the end is a fit, which unscaled steps can miss."""
        system, x = self._system, self.at.x
        if len(self.at.f) <= len(x):
            return None
        given = x[None], system.eps, widest_dtype(x.device), system.trial_errors
        function = FunctionResiduals(lambda row, _: system.call(row[0]), *given)
        run = SquaresRun(function, Cost(), None, Limits(_FIT_ITERATIONS, 0.0, 0.0))
        while run.advance():
            pass
        return self._first_lower([run.x[0] - x])

    def _weighted(self, rows: Tensor) -> Tensor:
        return rows if self._weights is None else (rows.t() * self._weights).t()

    def _newton_step(self, jacobian: Tensor) -> Tensor:
        f = self.at.f
        if self._update is None or self._weights is not None:
            return solve(self._weighted(jacobian), self._weighted(f)) * -self._multiplicity
        self._inverse = solve(jacobian, torch.eye(len(f), dtype=f.dtype, device=f.device))
        self._slow = 0
        return -(self._inverse @ f)

    def _by_damping(self, jacobian: Tensor) -> Sample | None:
        system, at, newton = self._system, self.at, self._newton_step(jacobian)
        regularised = regularised_steps(self._weighted(jacobian), self._weighted(at.f), system.eps)
        # The nudges leave a maximum or a saddle of ‖F‖, where the Jacobian gives no lead.
        nudge = system.sizes(at.x) * uneven(at.x)
        found = (
            self._first_lower((newton * 0.5**k for k in range(_HALVINGS)), gain=1e-4)
            or self._first_lower([newton])
            or self._first_lower(regularised)
            or self._first_lower(nudge * size for size in (1e-3, -1e-3, 0.1, -0.1))
        )
        if found is not None and self._update is not None and self._inverse is not None:
            self._update(self._inverse, found.x - at.x, found.f - at.f)
        return found

    def _merit(self, sample: Sample) -> float:
        plain = self._weights is None or math.isnan(sample.norm)
        return sample.norm if plain else float(norm(self._weighted(sample.f)))

    def _first_lower(self, steps: Iterable[Tensor], gain: float = 0.0) -> Sample | None:
        """The first step that lowers the merit by this share of it, and by more than rounding."""
        target = self._merit(self.at) * (1 - max(gain, 2 * self._system.eps))
        for step in steps:
            x = self.at.x + step
            if torch.equal(x, self.at.x):
                break
            if self._merit(trial := self._system.sample(x)) < target:
                return trial
        return None
