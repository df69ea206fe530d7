"""Derivatives by finite differences, where autograd has none or must be checked.

Start with `Differences`. The textbook's step is ε^⅓|x| for a central difference, and ε^½|x| for a
one-sided one (Nocedal and Wright, section 8.1). But a variable's size says little about the step
that suits it, since its origin is arbitrary. So that step is only the first guess, and
`_StepSearch` adapts it: long enough for the change in f to rise above its rounding errors, and too
short for f to be noticeably nonlinear over it.

Throughout, x has shape (rows, n) and f has shape (rows, m). Of the n columns of J, k are taken at
a time, and a mask `wanted` of shape (rows, k) says which of them matter in which rows.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchqn.core.bounds import Box, project_onto
from torchqn.core.device import send, widest_dtype
from torchqn.core.rowwise import max_norm, pick
from torchqn.core.vectors import asymmetric_direction, magnitudes, tenth_percentile, wide_norms

# A derivative counts as wrong if it misses a difference by more than this share of it.
LEAST_MISS = 0.02
# And the miss must be so many times the second difference, or curvature or a kink may explain it.
_MISS_OVER_CURVATURE = 10
# A difference that is within so many roundings of its terms cannot be told from zero.
NOISE_ROUNDINGS = 4

# The steps ahead and behind are h / 0.786 and 0.786 h. That is the golden ratio, so that no period
# of f fits both.
_STEP_SKEW = 0.786
# At the edge of the domain both points lie on one side, the nearer at this share of the other.
_INNER_POINT = _STEP_SKEW**4
# A move by this share of max(|x|, 1) is taken to be safe, even with no sign of the variable's unit.
_SAFE_MOVE = 0.1
# The share of all digits that rounding should leave to a one-sided difference.
_ONE_SIDED_DIGITS = 0.4
# Columns are worked on in groups of about so many numbers, which limits the memory.
_NUMBERS_IN_A_GROUP = 2**20

# The search for a step tries so many after the first, and twice as many if it looks far.
_MOST_TRIES = 8
# It aims at a rounding error so many times below the error that it would accept.
_ROUNDING_MARGIN = 10
# From this relative error on, a difference shows nothing of the slope.
_USELESS_ERROR = 0.5
# Below this relative error, its step is worth starting from at the next point.
_REUSABLE_ERROR = 0.05
# True nonlinearity fades with the step. What has grown over a step so many times shorter is noise.
_MUCH_SHORTER = 8
# A jump is taken for one stair of a rounded function only if it is so many times smaller than f.
# A larger one is the variable's own effect, which must not pass for noise.
_SIZE_OVER_STAIR = 1000


class DifferenceColumns(NamedTuple):
    """Central differences for k columns of J. All fields but `slopes` have shape (rows, k)."""

    slopes: Tensor  # of shape (rows, k, m)
    step: Tensor
    change: Tensor  # the norm of the change in f over that step; NaN outside the domain
    nonlinearity: Tensor  # the norm of the second difference


class DifferenceEstimate(NamedTuple):
    """The best differences that a search found. All fields but `slopes` have shape (rows, k)."""

    slopes: Tensor  # of shape (rows, k, m)
    step: Tensor  # to start from at the next point; zero if none has suited
    error: Tensor  # the likely relative error; zero for a variable that shows no effect
    worst_error: Tensor  # the same at worst, as at a kink; infinite for such a variable


class MinimumSteps(NamedTuple):
    """The shortest steps that the user allows: one for all variables, or one for each."""

    steps: Tensor
    is_relative: bool  # whether they are shares of |x|

    @classmethod
    def of(cls, given: Any, is_relative: bool = True) -> "MinimumSteps | None":
        """Return the steps that a user's `diff_step` asks for, or None if it is None."""
        if given is None or isinstance(given, cls):
            return given
        steps = torch.as_tensor(given, dtype=torch.float64, device="cpu").flatten().abs()
        if not bool(steps.isfinite().all()):
            raise ValueError(f"The step of a difference must be finite, got {given!r}.")
        return cls(steps, is_relative)

    def lengths_at(self, x: Tensor) -> Tensor:
        """Return the absolute step for each entry of x."""
        if len(self.steps) not in (1, x.shape[1]):
            raise ValueError(
                f"There are {len(self.steps)} steps for differences and {x.shape[1]} variables. "
                "Give one step for all, or one for each."
            )
        steps = send(self.steps, x.dtype, x.device).expand_as(x)
        return steps * x.abs().where(x != 0, 1.0) if self.is_relative else steps


class StepMemory:
    """What the searches have learnt of one function's steps, for its next differences.

    Attributes:
        central: The step that last suited each variable of each problem, or zero if none has.
    """

    def __init__(self, x0: Tensor) -> None:
        self.central = x0.new_zeros(x0.shape)
        # For a single problem, the central differences from which one-sided steps are made: where
        # each was taken, its step, and its relative error.
        self._x = x0[:1]
        self._steps = x0.new_zeros(self._x.shape)
        self._errors = self._steps

    def adapt_one_sided(self, x: Tensor, estimate: DifferenceEstimate, chosen: Tensor) -> None:
        """Make the chosen variables' one-sided steps follow these central differences at x."""
        self._x = x.where(chosen, self._x)
        self._steps = estimate.step.where(chosen, self._steps)
        self._errors = estimate.error.where(chosen, self._errors)

    def allows_one_sided(self, eps: float) -> bool:
        """Return whether the central differences had digits to spare, unlike far from an origin."""
        return not bool((self._errors > eps**_ONE_SIDED_DIGITS).any())

    def one_sided_steps(self, x: Tensor, eps: float) -> Tensor:
        """Return steps of about ε^½, where central ones have ε^⅓, which grow as their x does."""
        steps = self._steps.where(self._steps > 0, textbook_steps(self._x, eps))
        growth = (x.abs() / self._x.abs().maximum(steps / eps ** (1 / 3))).clamp(min=1)
        shortened: Tensor = steps * growth * eps ** (1 / 6)
        return shortened


def textbook_steps(x: Tensor, eps: float) -> Tensor:
    """Return ε^⅓|x|, the usual step of a central difference, with 1 for a variable of zero."""
    steps: Tensor = eps ** (1 / 3) * x.abs().where(x != 0, 1.0)
    return steps


class Differences(NamedTuple):
    """Finite differences of a function around some rows of x. No point leaves the bounds.

    Attributes:
        function: Maps rows like x, and a mask of those that matter, to their values or to NaN.
        x: The centre.
        values: The values at x.
        eps: The relative precision of the values.
        box: The bounds of these rows.
        offset: The norm of what is known to have been subtracted in f, such as a fit's data.
        spacing: The shortest steps that the user allows.
    """

    function: Callable[[Tensor, Tensor], Tensor]
    x: Tensor
    values: Tensor
    eps: float
    box: Box | None = None
    offset: Tensor | float = 0.0
    spacing: MinimumSteps | None = None

    @property
    def sizes(self) -> Tensor:
        """The size of each variable, with a floor for those that pass through zero."""
        extent = max_norm(self.x)[:, None].clamp(min=1)
        return magnitudes(self.x, extent, self.eps).where(self.x != 0, extent)

    @property
    def safe_steps(self) -> Tensor:
        """How far each variable may be moved, when nothing shows that a longer move is safe."""
        return self.x.abs().clamp(min=1) * max(_SAFE_MOVE, 2 * self.eps ** (1 / 3))

    @property
    def least_steps(self) -> Tensor:
        """The shortest step of each variable that the dtype and the user allow."""
        least = NOISE_ROUNDINGS * self.eps * self.x.abs()
        return least.maximum(self.spacing.lengths_at(self.x)) if self.spacing else least

    def first_steps(self, earlier: Tensor | None) -> Tensor:
        """Return the central steps to begin with: those that suited `earlier`, where any did."""
        steps = textbook_steps(self.x, self.eps)
        if earlier is not None:
            steps = earlier.where(earlier > 0, steps)
        return steps.maximum(self.least_steps)

    def rounding(self, column_norms: Tensor) -> Tensor:
        """Return the norm of the rounding errors in f, if it has a term of size |xⱼ|‖Jⱼ‖ each."""
        return self.eps * (
            wide_norms(self.x * column_norms) + wide_norms(self.values) + self.offset
        )

    # Differences along a direction. Here `wanted` has one entry for each row.

    def move(self, step: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
        """Return the step as the dtype and the bounds let it be taken, and the change in f."""
        end = pick(wanted, self.x + step.to(self.x.dtype), self.x)
        end = project_onto(self.box, end)
        return end - self.x, self.function(end, wanted) - self.values

    def push_forward(self, v: Tensor) -> Tensor:
        """Return Jv, by one central difference. For the differences of a gradient, that is Hv."""
        # One entry that is passing through zero must not shorten the step of all.
        sizes = self.sizes.clamp(min=tenth_percentile(self.sizes.flatten()))
        length = self.eps ** (1 / 3) / max_norm(v / sizes)[:, None]
        step = length * v
        is_moving = v.any(dim=1)
        _, ahead = self.move(step, is_moving)
        _, behind = self.move(-step, is_moving)
        del step
        product: Tensor = (ahead - behind) / (2 * length)
        return pick(is_moving, product, 0.0)

    def disagrees_with(
        self, times: Callable[[Tensor], Tensor], sizes: Tensor | None = None
    ) -> Tensor:
        """Return a mask of the rows in which f does not change as a supposed J predicts.

        All variables move at once. Curvature may spoil a long difference, and rounding a short
        one, but a missing term spoils all. So a row must disagree at three lengths.

        Args:
            times: Returns the products with that J, of shape (rows, m).
            sizes: How far each variable moves, beside the others. By default that is `self.sizes`.
        """
        v = (self.sizes if sizes is None else sizes) * asymmetric_direction(self.x)
        disagrees = v.any(dim=1)
        for power in (1 / 3, 1 / 2, 2 / 3):
            if not bool(disagrees.any()):
                break
            step = self.eps**power * v
            step_ahead, ahead = self.move(step, disagrees)
            step_behind, behind = self.move(-step, disagrees)
            del step
            change = (ahead - behind).norm(dim=1)
            miss = (ahead - behind - times(step_ahead - step_behind)).norm(dim=1)
            disagrees = disagrees & ~(miss < LEAST_MISS * change)
            if power == 1 / 3 and bool(disagrees.any()):
                # What J does not explain of the second difference is curvature, kinks or rounding.
                curvature = (ahead + behind - times(step_ahead + step_behind)).norm(dim=1)
                rounding = self.eps * self.values.norm(dim=1)
                is_above_rounding = change > NOISE_ROUNDINGS * rounding
                is_above_curvature = miss > _MISS_OVER_CURVATURE * curvature + LEAST_MISS * change
                disagrees &= is_above_rounding & is_above_curvature
        return disagrees

    # Differences along the variables, which give columns of J.

    def matrix(self) -> Tensor:
        """Return J, of shape (rows, m, n)."""
        steps = self.eps ** (1 / 3) * self.sizes
        return self.estimate(range(self.x.shape[1]), steps=steps).slopes.mT

    def estimate(
        self,
        indices: Sequence[int],
        wanted: Tensor | None = None,
        known_norms: Tensor | None = None,
        steps: Tensor | None = None,
        far: bool = False,
    ) -> DifferenceEstimate:
        """Return columns of J by central differences, each at the best step that a search finds.

        Args:
            indices: The k variables.
            wanted: The rows in which each is needed. By default that is all.
            known_norms: The norms of all n columns, where they are known.
            steps: For all n variables, the steps that have suited before, or zeros.
            far: Whether to look beyond `safe_steps` for the effect of a variable that shows none.
        """
        x = self.x
        index = send(list(indices), torch.int64, x.device)
        guess = self.first_steps(steps)
        size = wide_norms(self.values)[:, None]
        is_finite = size.isfinite()
        wanted = is_finite.expand(-1, len(indices)) if wanted is None else wanted & is_finite
        first = self._central_in_groups(indices, guess[:, index].to(widest_dtype(x.device)), wanted)
        if known_norms is None:
            norms = first.step.new_zeros(x.shape)
        else:
            norms = known_norms.nan_to_num(0.0, 0.0)

        def rounding(new_norms: Tensor) -> Tensor:
            return self.rounding(norms.index_copy(1, index, new_norms).maximum(norms))[:, None]

        least = self.least_steps[:, index]
        safe = self.safe_steps[:, index]
        search = _StepSearch(first, rounding, size, least, safe, far, self.eps)
        for _ in range(2 * _MOST_TRIES if far else _MOST_TRIES):
            # Every column is judged again, since one's new norm can raise the rounding of all.
            step, is_unsettled = search.propose(wanted)
            if not bool(is_unsettled.any()):
                break
            search.record(self._central_in_groups(indices, step, is_unsettled), is_unsettled)
        return search.result()

    def one_sided(self, indices: Sequence[int], memory: StepMemory) -> Tensor | None:
        """Return columns of J, of shape (rows, k, m), from one call each, with half of the digits.

        Returns None if some column is not finite, as at the edge of the domain.
        """
        index = send(list(indices), torch.int64, self.x.device)
        steps = memory.one_sided_steps(self.x, self.eps).maximum(self.least_steps)
        if self.box is not None:
            room_ahead = self.box.upper - self.x
            steps = steps.where(room_ahead >= steps.minimum(self.x - self.box.lower), -steps)
        steps = steps[:, index]
        taken, slopes, _ = self._chords(indices, steps, steps != 0)
        slopes.masked_fill_(taken[:, :, None] == 0, 0.0)  # where the bounds fix a variable
        return slopes if bool(slopes.isfinite().all()) else None

    def _central_in_groups(
        self, indices: Sequence[int], steps: Tensor, wanted: Tensor
    ) -> DifferenceColumns:
        width = max(1, _NUMBERS_IN_A_GROUP // self.values.numel())
        groups = (slice(start, start + width) for start in range(0, len(indices), width))
        parts = [self._central(indices[g], steps[:, g], wanted[:, g]) for g in groups]
        if len(parts) == 1:
            return parts[0]
        return DifferenceColumns(*(torch.cat(field, 1) for field in zip(*parts, strict=True)))

    def _central(self, indices: Sequence[int], steps: Tensor, wanted: Tensor) -> DifferenceColumns:
        """Return the slopes at x of the parabolas through x, x + a and x + b along each variable.

        With sₐ and s_b for the slopes of the two chords, that is sₐ + (s_b − sₐ) a / (a − b). The
        two points lie on either side; or at a bound or the edge of the domain, both on one.
        """
        a, slope_a, has_a = self._chords(indices, steps / _STEP_SKEW, wanted)
        b, slope_b, has_b = self._chords(indices, -_STEP_SKEW * steps, wanted)
        is_at_edge = wanted & (has_a != has_b)
        if bool(is_at_edge.any()):
            a = a.where(has_a, b)
            slope_a = slope_a.where(has_a[:, :, None], slope_b)
            inner, slope_inner, has_inner = self._chords(indices, a * _INNER_POINT, is_at_edge)
            slope_inner = slope_inner.where(has_inner[:, :, None], slope_a)
            b = inner.where(is_at_edge, b)
            slope_b = slope_inner.where(is_at_edge[:, :, None], slope_b)
        weight = (a / (a - b)).nan_to_num(0.0, 0.0, 0.0).to(slope_a.dtype)
        slope_gap = slope_b - slope_a
        step = _STEP_SKEW * a.abs().maximum(b.abs()).to(steps.dtype)
        step = step.where(step > 0, steps)
        change = wide_norms(slope_a).maximum(wide_norms(slope_b)) * step
        slopes = slope_a.addcmul_(weight[:, :, None], slope_gap)
        return DifferenceColumns(slopes, step, change, wide_norms(slope_gap) * step)

    def _chords(
        self, indices: Sequence[int], steps: Tensor, wanted: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the steps as they were taken, the slopes over them, and which of those exist."""
        index = send(list(indices), torch.int64, self.x.device)
        ends = self.x.index_add(1, index, steps.where(wanted, 0.0).to(self.x.dtype))
        ends = project_onto(self.box, ends)
        taken = (ends - self.x)[:, index]
        is_moving = (taken != 0) & taken.isfinite()
        values = self._values_at_ends(indices, ends, is_moving)
        slopes = values.sub_(self.values[:, None]).div_(taken[:, :, None])
        return taken, slopes, is_moving & wide_norms(slopes).isfinite()

    def _values_at_ends(self, indices: Sequence[int], ends: Tensor, is_moving: Tensor) -> Tensor:
        """Return f with each of these variables in turn moved to its end, of shape (rows, k, m)."""
        values = self.values.new_full((*is_moving.shape, self.values.shape[1]), torch.nan)
        for place, moves_in_some_row in enumerate(is_moving.any(dim=0).tolist()):
            if moves_in_some_row:
                point = self.x.clone()
                point[:, indices[place]] = ends[:, indices[place]]
                values[:, place] = self.function(point, is_moving[:, place])
        return values


class _RelativeErrors(NamedTuple):
    """The two errors of central differences, as shares of the change in f."""

    rounding: Tensor
    nonlinearity: Tensor  # beyond what rounding explains

    @property
    def total(self) -> Tensor:
        """The likely error of the slope, in which a parabola leaves the nonlinearity squared."""
        return self.rounding + self.nonlinearity * self.nonlinearity

    @property
    def shows_no_effect(self) -> Tensor:
        """Whether the change in f is lost in its rounding."""
        return self.rounding > _USELESS_ERROR


class _StepSearch:
    """The search for the steps of many columns at once, which aims at half of the digits.

    Each column keeps a bracket of steps that were too short and too long, and its best difference.
    """

    def __init__(
        self,
        first: DifferenceColumns,
        rounding: Callable[[Tensor], Tensor],
        size: Tensor,
        least_steps: Tensor,
        safe_steps: Tensor,
        far: bool,
        eps: float,
    ) -> None:
        """Begin with the differences at the first steps.

        Args:
            first: Those differences.
            rounding: Predicts the norm of the rounding errors in f from the norms of the columns.
            size: The norm of f.
            least_steps: The shortest steps that may be taken.
            safe_steps: How far a step without effect grows, unless the search looks far.
            far: Whether it does.
            eps: The relative precision of f.
        """
        self._predict_rounding = rounding
        self._size = size
        self._least_steps = least_steps
        self._safe_steps = safe_steps
        self._looks_far = far
        self._eps = eps
        self._best = first
        self._last = first
        self._too_short = torch.zeros_like(first.step)
        self._too_long = self._too_short + torch.inf
        self._measured_rounding = self._too_short + torch.finfo(first.step.dtype).tiny
        self._largest_factor = eps**-0.25  # by which one try changes a step
        self._rounding = self._current_rounding()

    def propose(self, wanted: Tensor) -> tuple[Tensor, Tensor]:
        """Return the next steps, and a mask of the wanted columns that are worth another try."""
        errors = self._errors(self._last)
        step = self._last.step
        tolerance = self._eps**0.5
        is_unsettled = wanted & ~(errors.total <= tolerance)
        if not bool(is_unsettled.any()):
            return step, is_unsettled
        proposal = self._step_for(errors, step, tolerance)
        self._too_short = step.where(proposal > step, self._too_short)
        self._too_long = step.where(proposal < step, self._too_long)
        proposal = self._kept_in_bracket(proposal, errors)
        # A step within a factor of two of the last would be no better.
        return proposal, is_unsettled & ((proposal > 2 * step) | (proposal < step / 2))

    def record(self, new: DifferenceColumns, tried: Tensor) -> None:
        """Take in the differences of the columns that were tried again."""
        best = self._best
        self._measure_rounding(new, tried)
        old = self._errors(best)
        errors = self._errors(new)
        is_lower = errors.total < old.total.nan_to_num(torch.inf)
        is_better = tried & ~errors.shows_no_effect & is_lower
        self._best = _select_columns(is_better, new, best)
        self._last = _select_columns(tried, new, self._last)
        self._rounding = self._current_rounding()

    def result(self) -> DifferenceEstimate:
        """Return the best differences, with slopes of zero for the variables that show none."""
        best = self._best
        errors = self._errors(best)
        has_no_slope = errors.shows_no_effect | errors.total.isnan()
        return DifferenceEstimate(
            slopes=best.slopes.masked_fill_(has_no_slope[:, :, None], 0.0),
            step=best.step.where(errors.total < _REUSABLE_ERROR, 0.0),
            error=errors.total.masked_fill(has_no_slope, 0.0),
            worst_error=(errors.rounding + errors.nonlinearity).masked_fill(
                has_no_slope, torch.inf
            ),
        )

    def _step_for(self, errors: _RelativeErrors, step: Tensor, tolerance: float) -> Tensor:
        """Return the step that the errors at the last one call for.

        Rounding falls as 1/h and the truncation error grows as h², so a cube root balances the two.
        But the step is made no longer than the tolerance on rounding needs.
        """
        sufficient = _ROUNDING_MARGIN * errors.rounding / tolerance
        balanced = (errors.rounding / errors.nonlinearity**2) ** (1 / 3)
        limit = self._largest_factor
        factor = sufficient.minimum(balanced).clamp(1 / limit, limit).nan_to_num(1 / limit)
        farther = self._safe_steps.maximum(step * limit if self._looks_far else step)
        return farther.where(errors.shows_no_effect, (step * factor).maximum(self._least_steps))

    def _kept_in_bracket(self, proposal: Tensor, errors: _RelativeErrors) -> Tensor:
        """Return the proposal, or the geometric middle of the bracket where it is no guide."""
        middle = self._too_short.sqrt() * self._too_long.sqrt()
        # A step that is far too long says nothing of the right one.
        was_far_too_long = ~errors.shows_no_effect & ~(errors.nonlinearity < _USELESS_ERROR)
        has_lower_end = self._too_short > 0
        was_tried = errors.shows_no_effect & (2 * proposal > self._too_long)
        is_outside = (proposal < self._too_short) | (proposal > self._too_long)
        return middle.where((was_far_too_long & has_lower_end) | was_tried | is_outside, proposal)

    def _measure_rounding(self, new: DifferenceColumns, tried: Tensor) -> None:
        """Look for more noise than was predicted, as from a hidden offset or a solver inside f."""
        best = self._best
        old = self._errors(best)
        # True nonlinearity fades with the step, so where its share has grown it is noise.
        has_grown = new.nonlinearity / new.change > 2 * best.nonlinearity / best.change
        is_noise = has_grown | (new.change == 0)
        is_much_shorter = _MUCH_SHORTER * new.step < best.step
        is_noise &= is_much_shorter & (old.nonlinearity < _USELESS_ERROR / 2) & ~old.shows_no_effect
        # If f has not changed at all, its noise has swallowed the change that was expected.
        noise = new.nonlinearity.where(new.change > 0, best.change * new.step / best.step)
        noise = noise * is_noise
        # A slight change that is all nonlinearity, with none over another step, is one stair.
        change = new.change.maximum(best.change)
        nonlinearity = new.nonlinearity.maximum(best.nonlinearity)
        is_jump = (new.change.minimum(best.change) == 0) & (nonlinearity > _USELESS_ERROR * change)
        is_stair = is_jump & (change < self._size / _SIZE_OVER_STAIR)
        noise = change.where(is_stair, noise).nan_to_num(0.0, 0.0) * tried
        # With more noise than was thought, a step that seemed too long may not be.
        self._too_long = self._too_long.masked_fill(noise > self._rounding, torch.inf)
        self._measured_rounding = self._measured_rounding.maximum(noise)
        self._rounding = self._rounding.maximum(noise)

    def _current_rounding(self) -> Tensor:
        """Return the norm of the errors in f: as the best columns predict it, or as measured."""
        best = self._best
        is_nearly_linear = best.nonlinearity < _USELESS_ERROR * best.change  # or it may be far off
        norms = (best.change / best.step).where(is_nearly_linear, 0.0)
        return self._predict_rounding(norms).maximum(self._measured_rounding)

    def _errors(self, columns: DifferenceColumns) -> _RelativeErrors:
        nonlinearity = (columns.nonlinearity - NOISE_ROUNDINGS * self._rounding).clamp(min=0)
        return _RelativeErrors(self._rounding / columns.change, nonlinearity / columns.change)


def _select_columns(
    mask: Tensor, new: DifferenceColumns, old: DifferenceColumns
) -> DifferenceColumns:
    """Return the new columns where the mask holds, and the old ones elsewhere."""
    return DifferenceColumns(
        new.slopes.where(mask[:, :, None], old.slopes),
        new.step.where(mask, old.step),
        new.change.where(mask, old.change),
        new.nonlinearity.where(mask, old.nonlinearity),
    )
