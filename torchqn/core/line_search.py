"""A search along −Hg (Nocedal and Wright, algorithm 6.1).

What a box changes in a step: its direction, and the length of the very first.
"""

import math

import torch
from torch import Tensor

from torchqn.core.bounds import Box
from torchqn.core.curvature import Direction, LineCurvature, Secant
from torchqn.core.device import anywhere
from torchqn.core.quasi_newton import OutOfEvaluationsError, QuasiNewtonMethod, is_overfitted
from torchqn.core.ranks import Ranks
from torchqn.core.ray import Ray
from torchqn.core.search import Trial, backtracking, fixed_step, strong_wolfe
from torchqn.core.start import InitialMatrix
from torchqn.core.vectors import Move, Point

# Pinning solves a system of this size at most. Where more variables are stopped at once, the
# active set is far from settled, and the projected search is the cheaper way to find it.
_MOST_PINNED = 32


def direction_in_box(
    curvature: LineCurvature, box: Box, point: Point, d: Tensor, step: float
) -> tuple[Tensor, float | Tensor]:
    """A feasible direction and its slope, read or not, from d = −Hg and the first step to try.

    Cutting entries out of d leaves the others moving as if those went on, which in a narrow
    valley leads up the wall. So the variables that the box stops are pinned to their bounds, and
    the others go to the model's minimum given that.
    """
    ranks, x = curvature.space.ranks, point.x
    feasible = box.feasible_part(x, point.grad, d)
    allowed = box.allowed(x, feasible, step)
    excess = d - allowed
    slope, stopped = ranks.scalars(point.g.dot(feasible), excess.count_nonzero())
    if not (curvature.definite and 0 < stopped <= _MOST_PINNED):
        return feasible, slope
    index = ranks.agree_(excess.abs().topk(int(stopped)).indices)
    coupling = curvature.coupling(index)
    if coupling is None:
        return feasible, slope
    multipliers = anywhere(torch.linalg.solve_ex, coupling.block, excess[index])[0]
    pinned = (d - coupling.times(multipliers)).index_copy_(0, index, allowed[index])
    pinned = box.feasible_part(x, point.grad, pinned)
    pinned_slope = point.g.dot(pinned)
    # If pinning costs the model all its gain, the directions can turn ever more across the slope.
    gains = multipliers.dot(excess[index]) < -point.g.dot(d)
    downhill = ranks.agree_((pinned_slope.isfinite() & (pinned_slope < 0) & gains).int()).bool()
    return pinned.where(downhill, feasible), pinned_slope.where(downhill, slope)


def first_trial_in_box(ranks: Ranks, box: Box, point: Point, d: Tensor) -> float:
    """How far to try a first direction whose length is a guess.

    The guess is short because nothing is known of the problem's size, but a closed box tells it.
    There the step goes as far as a parabola that stays above zero allows, while anything moves.
    A loss that is already negative has no such floor, and keeps the guess.
    """
    end, slope = ranks.scalars(box.stops(point.x, d, still=0.0).max(), point.g.dot(d))
    if not (end < math.inf and slope < 0):
        return 1.0
    return max(1.0, min(end, 2 * point.loss / -slope))


_FAR_TOO_SHORT = 2.0  # an `lr` whose best step is this many times longer is not tried again


class LineSearch(QuasiNewtonMethod[LineCurvature]):
    _direction: Direction | None = None  # at the current point, if known
    _loss_has_changed = False  # since the curvature was learnt
    _within_lr = False  # no trial is longer than `lr` times the direction

    def start_at(self, point: Point) -> None:
        last, options = self._state.monitor, self._options
        has_changed = last and last.has_changed(point.loss, point.g_max, self.coarse_eps)
        if not options.allows_self_scaling(self.objective.flat.layout):
            self._curvature.forbid_self_scaling()  # the options may have changed since the start
        if has_changed and self._would_leap(point):
            self._curvature.undo_self_scaling()
        if has_changed and options.one_step:
            self._loss_has_changed = options.line_search_fn is not None
            # For torch a small lr with no search named means small steps, which average batches.
            self._within_lr = options.default_search and options.lr < 1
            if self._has_been_pruned(point):
                self._curvature.ready = False  # its pairs and factors would move those weights
        super().start_at(point)
        if self._within_lr:  # on a batch that is already fitted, a restart leaps far out
            self._examination_budget = 0

    def _would_leap(self, point: Point) -> bool:
        """Whether a self-scaled step would move a network's weight by more than its largest one.

        Self-scaling enlarges H in the directions that it has not met, to suit a gradient that has
        all but vanished. Under a far larger one, those directions carry the weights off.
        """
        curvature = self._curvature
        if not (curvature.ready and curvature.overshoots and self.objective.flat.layout.layered):
            return False
        (longest,) = self.objective.ranks.scalars(curvature.direction(point.g).vector.abs().max())
        return longest > point.x_max

    def _has_been_pruned(self, point: Point) -> bool:
        """Whether weights that have been trained are now zero, and without a gradient."""
        kronecker = self._curvature.kronecker
        if kronecker is None or not kronecker.power:
            return False
        pruned = kronecker.support.restrict_((point.x == 0) & (point.grad == 0))
        return bool(self.objective.ranks.read(pruned.any().int()))

    def _step(self, is_last: bool) -> Move | None:
        state = self._state
        step = self._options.lr * (
            min(state.first_trial, 1) if self._within_lr else state.first_trial
        )
        ray = self._aim(step)
        if self._loss_has_changed:
            ray, step = self._doubt(ray, step)
        trial = self._search(ray, step) if ray.leads_down(step) else None
        if trial is None:
            if ray.cut_short:
                state.first_trial /= 10  # or the next step would repeat the same trials
                raise OutOfEvaluationsError
            return None
        move = ray.move(trial)
        state.first_trial = self._next_first_trial(trial, ray.slope)
        if self._curvature.lasting:
            secant = ray.secant(trial, move.end)
            del ray  # its spare vectors, before the curvature makes its own
            self._learn(secant, move.end.g, is_last)
        return move

    def _begin(self, start: InitialMatrix, point: Point) -> None:
        curvature, objective = self._curvature, self.objective
        if not curvature.ready:  # Newton begins at every point, and keeps its step length
            self._state.first_trial = start.step
        guessed = start.adaptive and self._options.line_search_fn and not curvature.ready
        curvature.begin(start)
        d = curvature.direction(point.g).vector
        self._direction = Direction(d, start.slope)
        if objective.box is not None and guessed:
            self._state.first_trial = first_trial_in_box(objective.ranks, objective.box, point, d)

    def _aim(self, step: float) -> Ray:
        slope: float | Tensor | None
        objective = self.objective
        point = self.point
        d, slope = self._direction or self._curvature.direction(point.g)
        self._direction = None
        if objective.box is not None and slope != 0:
            d, slope = direction_in_box(self._curvature, objective.box, point, d, step)
        ray = self._ray(d, point.g.dot(d) if slope is None else slope)
        if not self._curvature.definite and ray.slope > 0:
            # The model curves downwards along d: go the other way.
            return self._ray(-d, -ray.slope)
        return ray

    def _doubt(self, ray: Ray, step: float) -> tuple[Ray, float]:
        """The first direction and trial on a loss that has changed."""
        self._loss_has_changed, kronecker = False, self._curvature.kronecker
        if self._within_lr and kronecker and not kronecker.power:
            # Steps that `lr` cuts short are nearly parallel, so a fit always foretells the next.
            self._curvature.drop_factors()
        if not is_overfitted(-ray.slope * step / 2, self.point.loss):
            return ray, step
        self._examination_budget = min(self._examination_budget, self._options.modest_budget)
        self._curvature.shed_detail()
        anew = self._aim(step)
        return anew, min(step, anew.step_of_length(self._state.stride))

    def _search(self, ray: Ray, step: float) -> Trial | None:
        options = self._options
        if options.line_search_fn is None:
            return fixed_step(ray, step)
        if options.line_search_fn == "backtracking" or self._within_lr:
            return backtracking(ray, step, c1=options.c1)
        return strong_wolfe(ray, step, c1=options.c1, c2=options.c2)

    def _learn(self, secant: Secant, g: Tensor, is_last: bool) -> None:
        curvature = self._curvature
        if self.objective.box is not None and self._options.leaves_scale_open:
            secant = secant._replace(generous=True)
        curvature.ready = False  # in case Ctrl-C leaves it half updated
        if is_last:  # no direction is wanted
            learnt = curvature.learn(secant, g)
        else:
            self._direction = curvature.update(secant, g)
            learnt = self._direction is not None
        curvature.ready = True
        self._state.counts.n_skipped += not learnt

    @property
    def _may_start_beyond_lr(self) -> bool:
        """The Wolfe conditions accept a tenth of the best step, so a small `lr` would creep.

        With no search named it may be meant for batches, until a second step has the same loss.
        """
        options = self._options
        may_be_a_batch = options.one_step and self.monitor.iterations < options.max_iter
        is_meant = options.default_search and may_be_a_batch
        return options.line_search_fn == "strong_wolfe" and not (self._within_lr or is_meant)

    def _next_first_trial(self, trial: Trial, first_slope: float) -> float:
        """Return the step that the next search tries first, as a multiple of `lr`."""
        options = self._options
        if options.line_search_fn is None:
            return 1.0
        taken = trial.step / options.lr
        if trial.slope <= first_slope:
            # No positive curvature was seen, so H cannot learn to lengthen the step.
            return 2 * taken
        best = taken * first_slope / (first_slope - trial.slope)  # by a parabola
        full_step = max(1 / options.lr, 1.0) if self._may_start_beyond_lr else 1.0
        if not self._curvature.overshoots:
            return full_step if best > _FAR_TOO_SHORT else 1.0
        # Self-scaling only ever enlarges H, so start from a running mean of the best steps.
        last_share = min(self._state.first_trial / full_step, 1.0)
        mean: float = last_share**0.7 * max(best / full_step, 0.01) ** 0.3
        return full_step * (mean if mean < 0.8 else 1.0)
