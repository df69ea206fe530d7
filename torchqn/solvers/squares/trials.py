"""Trying a proposed step, and bending it where the model has fallen short."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchqn.device.rowwise import pick
from torchqn.objective.box import Box
from torchqn.objective.residuals import Residuals
from torchqn.solvers.squares.linear import Damped
from torchqn.solvers.squares.proposal import Proposal, length
from torchqn.solvers.squares.robust import Cost

_GOOD = 0.9  # a step that delivers this share of its prediction needs no correction
_CORRECTIONS = 3  # each costs an evaluation, and a new Jacobian costs many
_MOST_BEND = 0.5  # a correction's length over the step's, beyond which the model says nothing


class Origin(NamedTuple):
    """Some rows of a batch, at their points."""

    rows: Tensor
    x: Tensor
    residuals: Tensor
    weights: Tensor | None  # that a robust loss has given the rows of J
    box: Box | None

    def take(self, part: Tensor) -> "Origin":
        weights, box = None if self.weights is None else self.weights[part], self.box
        rows, x, residuals = self.rows[part], self.x[part], self.residuals[part]
        return Origin(rows, x, residuals, weights, box and box.take(part))


class Trial(NamedTuple):
    x: Tensor
    residuals: Tensor
    change: Tensor  # in the cost; infinite for a step that is not to be taken

    def where(self, which: Tensor, other: "Trial") -> "Trial":
        return Trial(*(pick(which, *pair) for pair in zip(self, other, strict=True)))


class Trials(NamedTuple):
    function: Residuals
    cost: Cost

    def make(self, origin: Origin, proposal: Proposal, which: Tensor, clear: Tensor) -> Trial:
        """For the chosen rows. Only in those that are `clear` of the noise can a bend be seen."""
        trial, enough = self._evaluate(origin, proposal.step, which), -_GOOD * proposal.predicted
        short = (which & clear & (trial.change > enough)).nonzero()[:, 0]
        if len(short) == len(which):
            return self._accelerate(origin, proposal.solver, proposal.step, trial, enough)
        if len(short):
            own = Trial(*(values[short] for values in trial))
            solver, step = proposal.solver.take(short), proposal.step[short]
            bent = self._accelerate(origin.take(short), solver, step, own, enough[short])
            for values, better in zip(trial, bent, strict=True):
                values[short] = better
        return trial

    def singly(self, origin: Origin, steps: Tensor, which: Tensor) -> Trial:
        """The best of these steps of one variable each.

        Where the model is tiny beside the data, only an amplitude can go as far as is needed.
        """
        axes = torch.eye(steps.shape[1], dtype=steps.dtype, device=steps.device)
        best = self._evaluate(origin, steps * axes[0], which)
        for axis in axes[1:]:
            trial = self._evaluate(origin, steps * axis, which)
            best = trial.where(trial.change < best.change, best)
        return best

    def _evaluate(self, origin: Origin, step: Tensor, which: Tensor) -> Trial:
        x = (origin.x + step).to(origin.x.dtype)
        which = which & x.isfinite().all(dim=1)
        x = pick(which, x if origin.box is None else origin.box.project(x), origin.x)
        chosen = which.nonzero()[:, 0]
        if len(chosen) == len(x):
            residuals = self.function.values(x, origin.rows)
        else:
            residuals = origin.residuals.clone()
            if len(chosen):
                residuals[chosen] = self.function.values(x[chosen], origin.rows[chosen])
        change = self.cost.change(origin.residuals, residuals)
        return Trial(x, residuals, change.where(which & change.isfinite(), torch.inf))

    def _accelerate(
        self, origin: Origin, solver: Damped, step: Tensor, trial: Trial, enough: Tensor
    ) -> Trial:
        """Geodesic acceleration: solve the same system for what the linear model did not foresee.

        That is half the second derivative along the step, as the trial itself has measured it.
        """
        foreseen, reach = solver.model.times(step), _MOST_BEND * length(step, solver.units)
        which = torch.ones_like(enough, dtype=torch.bool)
        for count in range(_CORRECTIONS):
            unforeseen = trial.residuals - origin.residuals
            if origin.weights is not None:
                unforeseen *= origin.weights
            correction = solver.step(unforeseen.sub_(foreseen))
            which &= length(correction, solver.units) <= reach
            if not count:
                trial.change.masked_fill_(~which, torch.inf)
            if not bool(which.any()):
                break
            step = step + correction
            bent = self._evaluate(origin, step, which)
            which = bent.change < trial.change
            trial = bent.where(which, trial)
            which &= trial.change > enough
        return trial
