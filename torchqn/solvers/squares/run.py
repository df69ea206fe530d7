"""The state of a batch of least-squares problems, and one trial for those that still run."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchqn.device.rowwise import largest, pick
from torchqn.device.space import loss_noise
from torchqn.objective.box import Box
from torchqn.objective.residuals import Residuals
from torchqn.result import Status
from torchqn.solvers.rows import Limits, RowsRun
from torchqn.solvers.squares.damping import FIRST_DAMPING, Damping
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
from torchqn.stopping.neighbourhood import Problem, Rows
from torchqn.stopping.progress import RUNNING
from torchqn.stopping.squares import cost_noise, has_full_rank, is_level
from torchqn.stopping.verdict import judge

_MOST_TRIED_SINGLY = 20


class _Linearised(NamedTuple):
    """The rows that run, at their points."""

    origin: Origin
    model: LinearModel
    units: Tensor
    noise: Tensor

    @property
    def plain_units(self) -> Tensor:
        """Those that give each free variable's column of J a length of 1."""
        return unit_columns(self.model.column_norms) * (self.units > 0)


class SquaresRun(RowsRun):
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
        x_max = largest(self.x).to(value)
        super().__init__(value, torch.full_like(value, torch.inf), x_max)
        self.damping = Damping(value, damping, self._eps, function.has_units)
        self._undamped = ~self._unfinished  # tried so since the last clear gain
        self._pressing = torch.zeros_like(self.x, dtype=torch.bool)  # on a bound, in the last step
        self._level = self._undamped.clone()  # at a stall, to first order
        self._fallback = Fallback(self.x, value)
        self._here: _Linearised | None = None
        self._end(~(value + x_max).isfinite(), Status.NON_FINITE)

    def advance(self) -> int:
        self._end(self.cost == 0, Status.GRADIENT_TOLERANCE)
        self._end(self.n_iter >= self._limits.max_iter, Status.MAX_ITER)
        unfinished = self._unfinished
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

    def evaluate(self, x: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The cost and its gradient, with no Jacobian."""
        residuals, gradient = self._function.pull_back(x, rows, self._cost.slopes)
        return self._cost(residuals).to(x.dtype), gradient.to(x.dtype)

    def _spread(self, rows: Tensor, which: Tensor) -> Tensor:
        """A choice among these rows, as one among all."""
        return torch.zeros_like(self._undamped).index_copy_(0, rows, which)

    def _linearise(self, rows: Tensor) -> _Linearised:
        x, box = self.x[rows], self.box and self.box.take(rows)
        residuals, jacobian = self._function.linearise(x, rows, box)
        model, weights = self._cost.model(jacobian, residuals)
        norms, g = model.column_norms, model.gradient
        cost, count = self.cost[rows].to(norms), residuals.shape[1]
        noise = cost_noise(x.to(norms), norms, cost, count, self._eps)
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
        x, self.damping.value[rows] = fallback.take(rows)
        self._accept(rows, lost[lost], x, self._function.values(x, rows), self._monitor.g_max[rows])
        return True

    def _try_steps(self, here: _Linearised) -> None:
        rows, noise = here.origin.rows, here.noise
        proposal, done, stuck = self._propose(here)
        trying = (self.code[rows] == RUNNING) & ~stuck & (proposal.predicted > -noise)
        clear = proposal.predicted > 100 * noise
        trial = self._trials.make(here.origin, proposal, trying, clear)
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
        self._monitor.stalled[rows] |= stuck | self.damping.is_hopeless(rows)

    def _gets_loose(self, here: _Linearised, stuck: Tensor) -> Tensor:
        """Note which rows are level, as far as J has rank; and try the others' variables singly."""
        rows, model, eps = here.origin.rows, here.model, self._eps
        units = here.plain_units
        promise = propose(model, units, torch.full_like(here.noise, eps), None).promise
        level = is_level(promise, here.noise, self.cost[rows], self._monitor.gain[rows], eps)
        self._level[rows] = level & stuck
        if units.shape[1] > _MOST_TRIED_SINGLY or not bool((stuck & ~level).any()):
            return torch.zeros_like(stuck)
        trial = self._trials.singly(here.origin, -model.gradient * units * units, stuck & ~level)
        loose = trial.change < -(100 * here.noise).maximum(self.cost[rows] / 100)
        self._accept(rows, loose, trial.x, trial.residuals, promise.abs().sqrt())
        self.damping.reset(rows, loose)
        self._undamped[rows] &= ~loose
        return loose

    def _adapt(
        self, here: _Linearised, proposal: Proposal, agreement: Tensor, accepted: Tensor
    ) -> None:
        """Learn from a trial: how much to damp, where to fall back to, and which bounds press."""
        (rows, x, *_), norms = here.origin, here.model.column_norms
        curvature = proposal.curvature / length(proposal.step, here.units) ** 2
        grown = self.damping.adapt(rows, agreement, accepted, curvature)
        self._fallback.note(rows, accepted, x, norms, self.cost[rows], 4 * grown)
        if proposal.stopped is not None:
            self._pressing[rows] = pick(accepted, proposal.stopped, self._pressing[rows])

    def _propose(self, here: _Linearised) -> tuple[Proposal, Tensor, Tensor]:
        """Also the rows for which this step is the last, and those that have none."""
        rows, model, noise, room = here.origin.rows, here.model, here.noise, None
        if here.origin.box is not None:
            x = here.origin.x
            room = Room.within(here.origin.box.approached(x, self._pressing[rows]), x, noise.dtype)
        proposal = propose(model, here.units, self.damping.value[rows], room)
        faint = proposal.promise <= noise
        if not bool(faint.any()):
            return proposal, faint, faint
        # The damping may be all that hides a gain.
        self.damping.lift(rows, faint)
        units = (
            pick(faint, here.plain_units, here.units) if self._function.has_units else here.units
        )
        proposal = propose(model, units, self.damping.value[rows], room)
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
        self.code = code.where(moved & self._unfinished, self.code)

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
        self.damping.value[rows] = FIRST_DAMPING
        self._fallback.forget(rows)
        if bool(verdict.moved.any()):
            x, _, gradient = verdict.point
            self._accept(rows, verdict.moved, x, self._function.values(x, rows), largest(gradient))
