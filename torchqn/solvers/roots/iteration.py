"""One iteration of `root`, and the decision that it has ended."""

import math
from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from torchqn.objective.system import Sample, System, norm
from torchqn.result import Status
from torchqn.solvers.roots.models import regularised_steps, solve

_HALVINGS = 8  # a Newton step that needs more points in a poor direction
_BROYDEN_TRIES = 4
_SLOW_STEPS = 5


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
        self.n_iter = 0
        self.jacobian: Tensor | None = None  # the true one at `at`, if known
        self._inverse = None if j0 == "jacobian" else self._scaled_identity(j0)

    def advance(self) -> Status | None:
        """Move to a lower residual, or say why there is none."""
        found = self._by_broyden()
        if found is None:
            self.jacobian = jacobian = self._system.jacobian(self.at)
            if self._is_within(4 * self._system.eps * (jacobian.abs() @ self.at.x.abs())):
                # Polished as far as it goes, since the bound is generous when terms cancel.
                found = self._first_lower([self._newton_step(jacobian)], gain=0.5)
                if found is None:
                    return Status.ROOT_FOUND
            found = found or self._by_jacobian(jacobian)
        if found is None:
            return Status.ROOT_FOUND if self._is_noise() else Status.NO_ROOT
        self._previous, self.at, self.jacobian = self.at, found, None
        self._system.reach = max(self._system.reach, float(found.x.abs().max()))
        self.n_iter += 1
        return self.verdict()

    def verdict(self) -> Status | None:
        at, system = self.at, self._system
        finfo = torch.finfo(at.x.dtype)
        largest, size = float(at.f.abs().max()), float(at.x.abs().max())
        step = float((at.x - self._previous.x).abs().max())
        fading = 0 < self._previous.norm < finfo.tiny / finfo.eps and size == system.reach
        if fading and step > system.eps**0.5 * size and not self._tolerance:
            return Status.NO_ROOT  # F underflows as x runs off, like exp(x)
        if largest <= self._tolerance:
            return Status.ROOT_FOUND
        # At a multiple root at zero, floating point would allow progress until underflow.
        vanished = at.norm <= system.eps**2 * min(system.start.norm, 1.0)
        if vanished and step <= system.eps * min(system.reach, 1.0):
            return Status.ROOT_FOUND
        return None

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
        if inverse is None or self._update is None or self._slow >= _SLOW_STEPS:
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

    def _newton_step(self, jacobian: Tensor) -> Tensor:
        if self._update is None:
            return solve(jacobian, self.at.f) * -self._multiplicity
        f = self.at.f
        self._inverse = solve(jacobian, torch.eye(len(f), dtype=f.dtype, device=f.device))
        self._slow = 0
        return -(self._inverse @ f)

    def _by_jacobian(self, jacobian: Tensor) -> Sample | None:
        system, at, newton = self._system, self.at, self._newton_step(jacobian)
        # The nudges leave a maximum or a saddle of ‖F‖, where the Jacobian gives no lead.
        nudge = system.sizes(at.x) * system.pattern()
        found = (
            self._first_lower((newton * 0.5**k for k in range(_HALVINGS)), gain=1e-4)
            or self._first_lower([newton])
            or self._first_lower(regularised_steps(jacobian, at.f, system.eps))
            or self._first_lower(nudge * size for size in (1e-3, -1e-3, 0.1, -0.1))
        )
        if found is not None and self._update is not None and self._inverse is not None:
            self._update(self._inverse, found.x - at.x, found.f - at.f)
        return found

    def _first_lower(self, steps: Iterable[Tensor], gain: float = 0.0) -> Sample | None:
        """The first step that lowers ‖F‖ by this share of it, and by more than rounding."""
        target = self.at.norm * (1 - max(gain, 2 * self._system.eps))
        for step in steps:
            x = self.at.x + step
            if torch.equal(x, self.at.x):
                break
            if (trial := self._system.sample(x)).norm < target:
                return trial
        return None

    def _is_within(self, errors: Tensor) -> bool:
        return bool((self.at.f.abs() <= errors).all())

    def _is_noise(self) -> bool:
        """Whether the residual that no step lowers is as small as rounding lets it be."""
        system, at = self._system, self.at
        assert self.jacobian is not None
        errors = system.eps * (self.jacobian.abs() @ at.x.abs())
        if at.norm <= system.eps**0.5 * system.start.norm:
            errors = errors + system.noise(at).nan_to_num(0.0, 0.0, 0.0)
        # In norm, since steps are judged by the norm and so stall at the noisiest residual.
        return at.norm <= 32 * float(norm(errors))
