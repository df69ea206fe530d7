"""The state of a batch of least-squares problems, and one trial for those that still run."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchqn.checks import check_count, check_tolerance
from torchqn.device.space import loss_noise
from torchqn.objective.bounds import Box
from torchqn.objective.residuals import Residuals
from torchqn.result import Status
from torchqn.solvers.squares.fallback import Fallback
from torchqn.solvers.squares.linear import LinearModel
from torchqn.solvers.squares.proposal import (
    Proposal,
    Room,
    choose_units,
    length,
    propose,
    unit_columns,
)
from torchqn.solvers.squares.robust import Cost
from torchqn.solvers.squares.trials import Origin, Trials
from torchqn.stopping.neighbourhood import Problem, Rows, pick
from torchqn.stopping.progress import RUNNING, Monitor
from torchqn.stopping.rowwise import largest
from torchqn.stopping.squares import cost_noise, has_full_rank, is_level
from torchqn.stopping.verdict import judge

FIRST_DAMPING = 1e-2
_MOST_TRIED_SINGLY = 20
# The factor on λ after a step that the model foresaw exactly. A fit soon needs no damping at all,
# while a network always has flatter directions for less damping to let loose.
_RELIEF_OF_FIT, _RELIEF_OF_NETWORK = 0.05, 1 / 3


class Limits(NamedTuple):
    max_iter: int
    tolerance_grad: float
    tolerance_change: float

    @classmethod
    def of(cls, max_iter: Any, on_gradient: Any, on_change: Any) -> "Limits":
        """From what the user gave."""
        return cls(
            check_count("max_iter", max_iter, least=0),
            check_tolerance("tolerance_grad", on_gradient),
            check_tolerance("tolerance_change", on_change),
        )


class _Linearised(NamedTuple):
    """The rows that run, at their points."""

    origin: Origin
    model: LinearModel
    units: Tensor
    noise: Tensor


class SquaresRun:
    """Rows that stall wait, and all that wait are examined together."""

    def __init__(
        self,
        function: Residuals,
        cost: Cost,
        box: Box | None,
        limits: Limits,
        damping: float = FIRST_DAMPING,
    ) -> None:
        self._function, self._cost, self.box, self._limits = function, cost, box, limits
        self._eps, self._trials = function.eps, Trials(function, cost)
        self.x = function.x0.clone()
        self.cost = value = cost(function.first)
        self.damping = torch.full_like(value, damping)  # λ
        self.code = torch.full_like(value, RUNNING, dtype=torch.int64)
        sizes = torch.full_like(value, torch.inf), largest(self.x).to(value)
        self._monitor = Monitor.at(value, *sizes).for_rows(value)
        self._growth = torch.full_like(value, 2.0)  # of λ, at the next rejection
        self._undamped = self.code != RUNNING  # tried so since the last clear gain
        self._pressing = torch.zeros_like(self.x, dtype=torch.bool)  # on a bound, in the last step
        self._level = self._undamped.clone()  # at a stall, to first order
        self._fallback = Fallback(self.x, value)
        self._here: _Linearised | None = None
        self._end(~(value + sizes[1]).isfinite(), Status.NON_FINITE)

    @property
    def n_iter(self) -> Tensor:
        iterations: Tensor = self._monitor.iterations
        return iterations

    def advance(self) -> int:
        """Make one trial for each running row, and return how many were unfinished."""
        self._end(self.cost == 0, Status.GRADIENT_TOLERANCE)
        self._end(self.n_iter >= self._limits.max_iter, Status.MAX_ITER)
        unfinished = self.code == RUNNING
        rows = (unfinished & ~self._monitor.stalled).nonzero()[:, 0]
        count = int(unfinished.sum())
        if len(rows):
            if self._here is None or len(rows) != len(self._here.origin.rows):
                self._here = None  # frees the old Jacobian first
                self._here = self._linearise(rows)
                if self._function.has_units and self._retreats(self._here):
                    return count
            self._try_steps(self._here)
        elif count:
            self._examine(unfinished.nonzero()[:, 0])
        return count

    def stop(self) -> None:
        self._end(self.code == RUNNING, Status.STOPPED)

    def evaluate(self, x: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The cost and its gradient, with no Jacobian."""
        residuals, gradient = self._function.pull_back(x, rows, self._cost.slopes)
        return self._cost(residuals).to(x.dtype), gradient.to(x.dtype)

    def _end(self, which: Tensor, status: Status) -> None:
        self.code.masked_fill_(which & (self.code == RUNNING), status.value)

    def _spread(self, rows: Tensor, which: Tensor) -> Tensor:
        return torch.zeros_like(self._undamped).index_copy_(0, rows, which)

    def _linearise(self, rows: Tensor) -> _Linearised:
        x, box = self.x[rows], self.box and self.box.take(rows)
        residuals, jacobian = self._function.linearise(x, rows, box)
        model, weights = self._cost.model(jacobian, residuals)
        norms, g = model.column_norms, model.gradient
        noise = cost_noise(
            x.to(norms), norms, self.cost[rows].to(norms), residuals.shape[1], self._eps
        )
        units = choose_units(norms, x, self._function.x0[rows], self._function.has_units)
        if box is not None:
            g = box.projected_gradient(x, g)
            units *= (g == model.gradient) & (box.lower < box.upper)
        if self._limits.tolerance_grad:
            level = largest(g) <= self._limits.tolerance_grad
            self._end(self._spread(rows, level), Status.GRADIENT_TOLERANCE)
        return _Linearised(Origin(rows, x, residuals, weights, box), model, units, noise)

    def _retreats(self, here: _Linearised) -> bool:
        """Take back the steps that have led onto a plateau, if any have."""
        rows, fallback = here.origin.rows, self._fallback
        lost = fallback.is_needed(rows, here.model.column_norms, self.cost[rows])
        if not bool((lost := lost & ~self._pressing[rows].any(dim=1)).any()):
            return False
        rows = rows[lost]
        x, self.damping[rows] = fallback.take(rows)
        self._accept(rows, lost[lost], x, self._function.values(x, rows), self._monitor.g_max[rows])
        return True

    def _try_steps(self, here: _Linearised) -> None:
        rows, noise = here.origin.rows, here.noise
        proposal, done, stuck = self._propose(here)
        trying = (self.code[rows] == RUNNING) & ~stuck & (proposal.predicted > -noise)
        trial = self._trials.make(
            here.origin, proposal, trying, clear=proposal.predicted > 100 * noise
        )
        # With the noise on both sides, a step too short to show in the cost counts as good.
        agreement = ((4 * noise - trial.change) / (4 * noise + proposal.predicted)).nan_to_num(0.0)
        accepted = trying & (agreement > 1e-4)
        self._adapt(here, proposal, agreement, accepted)
        self._undamped[rows] &= ~(accepted & (trial.change < -4 * noise))
        if bool(accepted.any()):
            # The root of the promise is the gradient's size in the model's own norm.
            self._accept(rows, accepted, trial.x, trial.residuals, proposal.promise.abs().sqrt())
        self._end(self._spread(rows, done), Status.PRECISION_LIMIT)
        if bool(stuck.any()):
            stuck &= ~self._gets_loose(here, stuck)
        self._monitor.stalled[rows] |= stuck | ~(self.damping[rows] < self._eps**-2)

    def _gets_loose(self, here: _Linearised, stuck: Tensor) -> Tensor:
        """Note which rows are level, as far as J has rank; and try the others' variables singly."""
        rows, model, eps = here.origin.rows, here.model, self._eps
        units = unit_columns(model.column_norms) * (here.units > 0)
        promise = propose(model, units, torch.full_like(here.noise, eps), None).promise
        level = is_level(promise, here.noise, self.cost[rows], self._monitor.gain[rows], eps)
        self._level[rows] = level & stuck
        if units.shape[1] > _MOST_TRIED_SINGLY or not bool((stuck & ~level).any()):
            return torch.zeros_like(stuck)
        trial = self._trials.singly(here.origin, -model.gradient * units * units, stuck & ~level)
        loose = trial.change < -(100 * here.noise).maximum(self.cost[rows] / 100)
        self._accept(rows, loose, trial.x, trial.residuals, promise.abs().sqrt())
        self.damping[rows] = self.damping[rows].masked_fill_(loose, FIRST_DAMPING)
        self._undamped[rows] &= ~loose
        return loose

    def _adapt(
        self, here: _Linearised, proposal: Proposal, agreement: Tensor, accepted: Tensor
    ) -> None:
        """Nielsen's rule for λ."""
        rows = here.origin.rows
        damping, growth = self.damping[rows], self._growth[rows]
        most = _RELIEF_OF_FIT if self._function.has_units else _RELIEF_OF_NETWORK
        relieved = damping * (1 - (2 * agreement - 1) ** 3).clamp(min=most)
        # Damping far below the curvature along the step would not shorten it.
        felt = proposal.curvature / length(proposal.step, here.units) ** 2 / 4
        grown = (damping * growth).maximum(felt.nan_to_num(0.0, 0.0))
        self.damping[rows] = relieved.where(accepted, grown).clamp(min=self._eps**2)
        self._fallback.note(
            rows, accepted, here.origin.x, here.model.column_norms, self.cost[rows], 4 * grown
        )
        self._growth[rows] = (2 * growth).clamp(max=64).masked_fill_(accepted, 2.0)
        if proposal.stopped is not None:
            self._pressing[rows] = pick(accepted, proposal.stopped, self._pressing[rows])

    def _propose(self, here: _Linearised) -> tuple[Proposal, Tensor, Tensor]:
        """Also the rows for which this step is the last, and those that have none."""
        rows, model, noise, room = here.origin.rows, here.model, here.noise, None
        if here.origin.box is not None:
            x = here.origin.x
            room = Room.within(here.origin.box.approached(x, self._pressing[rows]), x, noise.dtype)
        damping = self.damping[rows]
        proposal = propose(model, here.units, damping, room)
        faint = proposal.promise <= noise
        if not bool(faint.any()):
            return proposal, faint, faint
        # The damping may be all that hides a gain.
        self.damping[rows] = damping = damping.masked_fill(faint, self._eps**2)
        plain = unit_columns(model.column_norms) * (here.units > 0)
        units = pick(faint, plain, here.units) if self._function.has_units else here.units
        proposal = propose(model, units, damping, room)
        # A variable that the residuals do not feel here may yet lead down from a saddle.
        pivot = proposal.least_pivot * (model.column_norms > 0).all(dim=1)
        scale = self.cost[rows], self._monitor.gain[rows]
        level = faint & is_level(proposal.promise, noise, *scale, self._eps)
        done = level & has_full_rank(pivot, self._eps)
        stuck = faint & ~done & (self._undamped[rows] | (proposal.promise <= 4 * noise))
        self._undamped[rows] |= faint
        return proposal, done, stuck

    def _accept(
        self, rows: Tensor, which: Tensor, x: Tensor, residuals: Tensor, g_max: Tensor
    ) -> None:
        rows, x, cost, g_max = (values[which] for values in (rows, x, self._cost(residuals), g_max))
        before, cost = self.cost, self.cost.index_copy(0, rows, cost)
        s_max, g_max = (
            torch.zeros_like(cost).index_copy_(0, rows, values.to(cost))
            for values in (largest(x - self.x[rows]), g_max)
        )
        self.x[rows], self.cost, self._here = x, cost, None
        monitor, moved = self._monitor, self._spread(rows, torch.ones_like(rows, dtype=torch.bool))
        monitor.record(cost, g_max, largest(self.x).to(cost), s_max, self._eps, self._eps, moved)
        finfo, tolerances = torch.finfo(self.x.dtype), (-1.0, self._limits.tolerance_change)
        code = monitor.status(s_max, cost - before, tolerances, finfo.eps, finfo.max)
        self.code = code.where(moved & (self.code == RUNNING), self.code)

    def _examine(self, rows: Tensor) -> None:
        def evaluate(x: Tensor, _which: Tensor) -> tuple[Tensor, Tensor]:
            return self.evaluate(x, rows)

        x, monitor = self.x[rows], self._monitor.take(rows)
        problem = Problem(evaluate, self._eps, self.box and self.box.take(rows))
        centre = Rows(x, *self.evaluate(x, rows))
        verdict = judge(problem, centre, monitor, monitor.stalled)
        # A level point needs no more proof than that no way down was found, as from a saddle.
        lower = verdict.point.loss < centre.loss - loss_noise(centre.loss, self._eps)
        settled, self._level[rows] = self._level[rows] & ~lower, False
        verdict.code.masked_fill_(settled, RUNNING)
        verdict.end(settled, Status.PRECISION_LIMIT)
        monitor.go_on(monitor.stalled)
        self._monitor.put(rows, monitor)
        self.code[rows], self._here = verdict.code, None
        self.damping[rows] = FIRST_DAMPING
        self._fallback.forget(rows)
        if bool(verdict.moved.any()):
            x, _, gradient = verdict.point
            self._accept(rows, verdict.moved, x, self._function.values(x, rows), largest(gradient))
