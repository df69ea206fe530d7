"""One quasi-Newton iteration with a line search (Nocedal and Wright, algorithm 6.1).

Start at `LineSearch._step`: take the direction d = −Hg, search along it, and update H with the step
s and the change y in the gradient. H is a `LineCurvature`, and the searches are in `search.py`.

The rest of the file is for two rarer cases:

- The loss changes between steps, as with a new batch or redrawn points. What was learnt on the last
  loss may not hold on this one, and a trial that lands far out does harm even if it is rejected: a
  BatchNorm layer keeps its statistics.
- There are bounds, which change the direction and the length of the very first trial. See "Bounds"
  in docs/methods.md.
"""

import math

import torch
from torch import Tensor

from torchqn.core.bounds import Box
from torchqn.core.curvature import Direction, LineCurvature, Secant
from torchqn.core.device import with_host_fallback
from torchqn.core.errors import OutOfEvaluationsError
from torchqn.core.quasi_newton import QuasiNewtonMethod
from torchqn.core.ranks import Ranks
from torchqn.core.ray import Ray
from torchqn.core.search import Trial, backtracking, fixed_step, strong_wolfe
from torchqn.core.start import InitialMatrix
from torchqn.core.vectors import Move, Point

_FAR_TOO_SHORT = 2.0  # an `lr` whose best step is this many times longer is not tried again
# A search that `max_eval` cut short starts this many times shorter in the next step, which would
# otherwise repeat the same trials.
_RETRY_SHORTENING = 10

# A self-scaled method first tries a running geometric mean of its best steps, as shares of the
# full step.
_NEWEST_SHARE_WEIGHT = 0.3
_MIN_SHARE = 0.01  # a floor, so that one very short step does not dominate the mean
_NEARLY_FULL_SHARE = 0.8  # from this mean on, the full step itself is tried

# Pinning solves a system of this size at most. Where more variables are stopped at once, the
# active set is far from settled, and the projected search is the cheaper way to find it.
_MAX_PINNED = 32


class LineSearch(QuasiNewtonMethod[LineCurvature]):
    """A quasi-Newton method that searches along d = −Hg, or takes fixed steps along it."""

    _next_direction: Direction | None = None  # at `point`, if the last update has left it
    _loss_has_changed = False  # since the curvature was learnt
    _is_capped_by_lr = False  # no trial may be longer than `lr` times the direction

    def _step(self, is_last: bool) -> Move | None:
        """Find the next point and update H. Return None if no step is acceptable."""
        state = self._state
        options = self._options

        # 1. Choose the direction, and the step length to try first.
        first_trial = min(state.first_trial, 1) if self._is_capped_by_lr else state.first_trial
        step = options.lr * first_trial
        ray = self._search_ray(step)
        if self._loss_has_changed:
            ray, step = self._guard_first_trial(ray, step)

        # 2. Search along it.
        if not ray.is_descent(step):
            trial = None
        elif options.line_search_fn is None:
            trial = fixed_step(ray, step)
        elif options.line_search_fn == "backtracking" or self._is_capped_by_lr:
            trial = backtracking(ray, step, c1=options.c1)
        else:
            trial = strong_wolfe(ray, step, c1=options.c1, c2=options.c2)
        move = None if trial is None else ray.move(trial)
        if trial is None or move is None:
            if ray.cut_short:
                state.first_trial /= _RETRY_SHORTENING
                raise OutOfEvaluationsError
            return None
        state.first_trial = self._next_first_trial(trial, ray.slope)

        # 3. Update H with the pair (s, y).
        if self._curvature.carries_over:
            secant = ray.secant(trial, move.end)
            del ray  # frees its spare vectors before the curvature allocates its own
            self._update_curvature(secant, move.end.g, is_last)
        return move

    def _search_ray(self, step: float) -> Ray:
        """Return the loss along −Hg, made feasible for a first trial of this step length."""
        slope: float | Tensor | None
        point = self.point
        box = self.objective.box
        d, slope = self._next_direction or self._curvature.direction(point.g)
        self._next_direction = None
        if box is not None and slope != 0:
            d, slope = _direction_in_box(self._curvature, box, point, d, step)
        ray = self._ray(d, point.g.dot(d) if slope is None else slope)
        if not self._curvature.definite and ray.slope > 0:
            # The model curves downwards along d, so go the other way.
            return self._ray(-d, -ray.slope)
        return ray

    def _update_curvature(self, secant: Secant, g: Tensor, is_last: bool) -> None:
        """Update H, and keep the direction −Hg at the new gradient unless the run ends here."""
        curvature = self._curvature
        if self.objective.box is not None and self._options.may_choose_h0:
            secant = secant._replace(prefers_large_scale=True)
        curvature.ready = False  # in case Ctrl-C leaves it half updated
        if is_last:
            was_updated = curvature.learn(secant, g)
        else:
            self._next_direction = curvature.update(secant, g)
            was_updated = self._next_direction is not None
        curvature.ready = True
        if not was_updated:
            self._state.counts.n_skipped += 1

    def _begin(self, start: InitialMatrix, point: Point) -> None:
        """Start H from H₀, and set the first direction and the first trial along it."""
        curvature = self._curvature
        objective = self.objective
        is_fresh = not curvature.ready  # Newton begins at every point, and keeps its step length
        if is_fresh:
            self._state.first_trial = start.step
        curvature.begin(start)
        d = curvature.direction(point.g).vector
        self._next_direction = Direction(d, start.slope)
        length_is_guessed = is_fresh and start.adaptive and self._options.line_search_fn is not None
        if objective.box is not None and length_is_guessed:
            self._state.first_trial = _first_trial_in_box(objective.ranks, objective.box, point, d)

    def _next_first_trial(self, trial: Trial, first_slope: float) -> float:
        """Return the step that the next search tries first, as a multiple of `lr`.

        Args:
            trial: The trial that this search accepted.
            first_slope: φ′(0) of this search.
        """
        options = self._options
        if options.line_search_fn is None:
            return 1.0
        accepted = trial.step / options.lr
        if trial.slope <= first_slope:
            # No positive curvature was seen, so H cannot learn to lengthen the step.
            return 2 * accepted
        best = accepted * first_slope / (first_slope - trial.slope)  # the minimum of a parabola
        full_step = max(1 / options.lr, 1.0) if self._may_start_beyond_lr() else 1.0
        if not self._curvature.overshoots:
            return full_step if best > _FAR_TOO_SHORT else 1.0

        # Self-scaling only ever enlarges H, so start from a running mean of the best steps.
        last_share = min(self._state.first_trial / full_step, 1.0)
        best_share = max(best / full_step, _MIN_SHARE)
        mean: float = last_share ** (1 - _NEWEST_SHARE_WEIGHT) * best_share**_NEWEST_SHARE_WEIGHT
        return full_step * (mean if mean < _NEARLY_FULL_SHARE else 1.0)

    def _may_start_beyond_lr(self) -> bool:
        """Return whether a search may start from the full step although `lr` is below 1.

        The Wolfe conditions accept a tenth of the best step, so a small `lr` would creep. But with
        no search named, it may be meant for batches, until a second step has found the same loss.
        """
        options = self._options
        if options.line_search_fn != "strong_wolfe":
            return False
        may_be_a_batch = options.one_step and self.monitor.iterations < options.max_iter
        return not (options.default_search and may_be_a_batch)

    # A loss that changes between steps.

    def _start_at(self, point: Point) -> None:
        """Start a run, and drop the parts of the curvature that a changed loss makes harmful."""
        options = self._options
        monitor = self._state.monitor
        has_changed = monitor is not None and monitor.has_changed(
            point.loss, point.g_max, self.coarse_eps
        )
        if not options.allows_self_scaling(self.objective.flat.layout):
            self._curvature.forbid_self_scaling()  # the options may have changed since the start
        if has_changed and self._self_scaled_step_is_too_long(point):
            self._curvature.undo_self_scaling()
        if has_changed and options.one_step:
            self._loss_has_changed = options.line_search_fn is not None
            # For torch a small lr with no search named means small steps, which average batches.
            self._is_capped_by_lr = options.default_search and options.lr < 1
            if self._has_been_pruned(point):
                self._curvature.ready = False  # its pairs and factors would move those weights
        super()._start_at(point)
        if self._is_capped_by_lr:  # on a batch that is already fitted, a restart leaps far out
            self._examination_budget = 0

    def _self_scaled_step_is_too_long(self, point: Point) -> bool:
        """Return whether a self-scaled step would move a network's weight by more than ‖x‖∞.

        Self-scaling enlarges H in the directions that it has not met, to suit a gradient that has
        all but vanished. Under a far larger one, those directions carry the weights off.
        """
        curvature = self._curvature
        if not (curvature.ready and curvature.overshoots and self.objective.flat.layout.layered):
            return False
        (d_max,) = self.objective.ranks.scalars(curvature.direction(point.g).vector.abs().max())
        return d_max > point.x_max

    def _has_been_pruned(self, point: Point) -> bool:
        """Return whether weights that have been trained are now zero, and without a gradient."""
        kronecker = self._curvature.kronecker
        if kronecker is None or not kronecker.power:
            return False
        pruned = kronecker.support.restrict_((point.x == 0) & (point.grad == 0))
        return bool(self.objective.ranks.read(pruned.any().int()))

    def _guard_first_trial(self, ray: Ray, step: float) -> tuple[Ray, float]:
        """Return the first ray and step length on a changed loss, made safe if H is overfitted.

        A batch that has been fitted closely is flat, and teaches steps far too long for the next.
        The sign of that is a predicted reduction of more than the whole loss.
        """
        self._loss_has_changed = False
        kronecker = self._curvature.kronecker
        if self._is_capped_by_lr and kronecker is not None and not kronecker.power:
            # Steps that `lr` cuts short are nearly parallel, so a fit of the factors would always
            # predict the next pair, and earn evidence that means nothing.
            self._curvature.drop_factors()

        predicted_reduction = -ray.slope * step / 2
        is_overfitted = predicted_reduction > abs(self.point.loss)
        if not is_overfitted:
            return ray, step
        self._curvature.forget_pairs()
        new_ray = self._search_ray(step)
        return new_ray, min(step, new_ray.step_of_length(self._state.stride))


def _direction_in_box(
    curvature: LineCurvature, box: Box, point: Point, d: Tensor, step: float
) -> tuple[Tensor, float | Tensor]:
    """Return a feasible direction made from d = −Hg, and its slope, which may be on the device.

    Cutting entries out of d leaves the others moving as if those went on, which in a narrow
    valley leads up the wall. So the variables S that the box stops in a trial of length `step` are
    pinned to their bounds, and the others go to the model's minimum given that. With e the part
    of d that the box does not allow, that direction is d − H[:, S] λ, where H[S, S] λ = e[S].
    """
    ranks = curvature.space.ranks
    feasible = box.feasible_part(point.x, point.grad, d)
    allowed = box.clip_direction(point.x, feasible, step)
    excess = d - allowed
    slope, n_stopped = ranks.scalars(point.g.dot(feasible), excess.count_nonzero())
    if not 0 < n_stopped <= _MAX_PINNED:
        return feasible, slope

    stopped = ranks.broadcast_(excess.abs().topk(int(n_stopped)).indices)
    coupling = curvature.coupling(stopped)
    if coupling is None:
        return feasible, slope
    multipliers, _ = with_host_fallback(torch.linalg.solve_ex, coupling.block, excess[stopped])
    pinned = (d - coupling.times(multipliers)).index_copy_(0, stopped, allowed[stopped])
    # The others' answer to the pinning may point out of the box, where its slope would not hold.
    pinned = box.feasible_part(point.x, point.grad, pinned)
    pinned_slope = point.g.dot(pinned)

    # If pinning costs the model all its gain, the directions can turn ever more across the slope.
    # Under SR1's indefinite H, a gain does not mean that the direction leads downhill.
    model_gains = multipliers.dot(excess[stopped]) < -point.g.dot(d)
    is_usable = pinned_slope.isfinite() & (pinned_slope < 0) & model_gains
    is_usable = ranks.broadcast_(is_usable.int()).bool()
    return pinned.where(is_usable, feasible), pinned_slope.where(is_usable, slope)


def _first_trial_in_box(ranks: Ranks, box: Box, point: Point, d: Tensor) -> float:
    """Return the first step length to try along a first direction whose length is a guess.

    The guess is short because nothing is known of the problem's size, but a closed box tells it.
    There the step goes as far as a parabola that stays above zero allows, while anything moves.
    A loss that is already negative has no such floor, and keeps the guess.
    """
    last_stop, slope = ranks.scalars(box.breakpoints(point.x, d, still=0.0).max(), point.g.dot(d))
    if not (last_stop < math.inf and slope < 0):
        return 1.0
    return max(1.0, min(last_stop, 2 * point.loss / -slope))
