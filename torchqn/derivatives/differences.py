"""Derivatives by differences, where autograd has none or is in doubt.

A variable's size says little about the step that suits it, since its origin is arbitrary. So each
step is adapted: long enough to rise above the function's rounding, and too short to see it bend.

The search for a difference's step, which balances rounding against the function's bend.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchqn.core.bounds import Box, inside
from torchqn.core.device import send, widest_dtype
from torchqn.core.rowwise import largest, pick
from torchqn.core.vectors import lowest_tenth, magnitudes, wide_norms

_NO_SLOPE = 0.5  # a relative error from which a difference shows nothing
_LONGEST_LEAP = 1e32
_CLEAR_SLOPE = 0.05  # and one below which its step is worth starting from again


class DifferenceColumns(NamedTuple):
    """Of J. All but the `slopes`, of shape (rows, k, m), have a number for each."""

    slopes: Tensor
    step: Tensor
    change: Tensor  # in f over that step, as a norm; NaN outside the domain
    bend: Tensor  # the norm of the second difference


class DifferenceEstimate(NamedTuple):
    slopes: Tensor  # of shape (rows, k, m)
    step: Tensor  # to start from at the next point; zero if none has suited
    error: Tensor  # relative, of each column; zero for one that shows no effect
    doubt: Tensor  # the same at worst, as at a kink; infinite for such a column


class _Errors(NamedTuple):
    """As shares of the change."""

    rounding: Tensor
    bend: Tensor  # beyond the rounding

    @property
    def total(self) -> Tensor:
        return self.rounding + self.bend * self.bend

    @property
    def is_silent(self) -> Tensor:
        return self.rounding > _NO_SLOPE


class StepLimits(NamedTuple):
    least: Tensor  # the shortest step that the dtype can take
    near: Tensor  # how far one without effect grows, unless the search looks `far`
    far: bool


class StepSearch:
    """For many columns at once. Each keeps a bracket of steps, and the best that it has seen.

    `rounding` estimates the norm of the errors in f from the columns' norms. `size` is that of f.
    """

    _rounding: Tensor

    def __init__(
        self,
        first: DifferenceColumns,
        rounding: Callable[[Tensor], Tensor],
        size: Tensor,
        limits: StepLimits,
        eps: float,
    ) -> None:
        self._best = self._last = first
        self._estimate_rounding, self._size, self._limits, self._eps = rounding, size, limits, eps
        self._too_short = torch.zeros_like(first.step)
        self._too_long = self._too_short + torch.inf
        self._measured = self._too_short + torch.finfo(first.step.dtype).tiny
        self._leap = self._stride = eps**-0.25
        self._revise_rounding()

    def propose(self, which: Tensor) -> tuple[Tensor, Tensor]:
        """The next steps, and those of the chosen columns that are worth another try."""
        errors, step, enough = self._errors(self._last), self._last.step, self._eps**0.5
        which = which & ~(errors.total <= enough)
        if not bool(which.any()):
            return step, which
        (least, near, far), stride = self._limits, self._stride
        factor = (10 * errors.rounding / enough).minimum(
            (errors.rounding / errors.bend**2) ** (1 / 3)
        )
        factor = factor.clamp(1 / stride, stride).nan_to_num(1 / stride)
        onwards = near.maximum(step * self._leap if far else step)
        wanted = onwards.where(errors.is_silent, (step * factor).maximum(least))
        self._leap = min(self._leap**2, _LONGEST_LEAP)
        self._too_short = step.where(wanted > step, self._too_short)
        self._too_long = step.where(wanted < step, self._too_long)
        middle = self._too_short.sqrt() * self._too_long.sqrt()
        # A step far too long says nothing of the right one.
        is_lost = ~errors.is_silent & ~(errors.bend < _NO_SLOPE) & (self._too_short > 0)
        is_lost |= errors.is_silent & (2 * wanted > self._too_long)  # which has been tried
        wanted = middle.where(
            is_lost | (wanted < self._too_short) | (wanted > self._too_long), wanted
        )
        return wanted, which & ((wanted > 2 * step) | (wanted < step / 2))

    def note(self, new: DifferenceColumns, which: Tensor) -> None:
        best = self._best
        self._measure_rounding(new, which)
        old, errors = self._errors(best), self._errors(new)
        to_beat = old.total.nan_to_num(torch.inf).masked_fill(old.is_silent, _NO_SLOPE**2)
        # Of two steps that are both too long for a slope, the shorter is nearer to one.
        is_nearer = (old.bend > _NO_SLOPE) & (new.step < best.step) & (errors.total < torch.inf)
        better = which & ~errors.is_silent & ((errors.total < to_beat) | is_nearer)
        self._best, self._last = _choose(better, new, best), _choose(which, new, self._last)
        self._revise_rounding()

    def result(self) -> DifferenceEstimate:
        best, errors = self._best, self._errors(self._best)
        blank = errors.is_silent | errors.total.isnan()
        doubt = (errors.rounding + errors.bend).masked_fill(blank, torch.inf)
        slopes = best.slopes.masked_fill_(blank[:, :, None], 0.0)
        step = best.step.where(errors.total < _CLEAR_SLOPE, 0.0)
        return DifferenceEstimate(slopes, step, errors.total.masked_fill(blank, 0.0), doubt)

    def _measure_rounding(self, new: DifferenceColumns, which: Tensor) -> None:
        """There may be more than was foreseen, as from a hidden offset or a solver's tolerance."""
        best, old = self._best, self._errors(self._best)
        # A true bend fades with the step.
        has_grown = (new.bend / new.change > 2 * best.bend / best.change) | (new.change == 0)
        has_grown &= (8 * new.step < best.step) & (old.bend < _NO_SLOPE / 2) & ~old.is_silent
        measured = new.bend.where(new.change > 0, best.change * new.step / best.step) * has_grown
        # Nor is a slight change all bend, with none at all over a shorter step.
        change, bend = new.change.maximum(best.change), new.bend.maximum(best.bend)
        is_stair = (new.change.minimum(best.change) == 0) & (bend > _NO_SLOPE * change)
        measured = (
            change.where(is_stair & (change < self._size / 1000), measured).nan_to_num(0.0, 0.0)
            * which
        )
        self._too_long = self._too_long.masked_fill(measured > self._rounding, torch.inf)
        self._measured = self._measured.maximum(measured)
        self._rounding = self._rounding.maximum(measured)

    def _revise_rounding(self) -> None:
        _, step, change, bend = self._best
        norms = (change / step).where(bend < _NO_SLOPE * change, 0.0)  # a bent one may be far off
        self._rounding = self._estimate_rounding(norms).maximum(self._measured)

    def _errors(self, columns: DifferenceColumns) -> _Errors:
        bend = (columns.bend - 4 * self._rounding).clamp(min=0)
        return _Errors(self._rounding / columns.change, bend / columns.change)


def _choose(which: Tensor, yes: DifferenceColumns, no: DifferenceColumns) -> DifferenceColumns:
    numbers = (new.where(which, old) for new, old in zip(yes[1:], no[1:], strict=True))
    return DifferenceColumns(yes.slopes.where(which[:, :, None], no.slopes), *numbers)


LEAST_MISS = 0.02  # of a difference, that counts as a slope which autograd lacks
_TRIES = 8
_ONE_SIDED_DIGITS = 0.4  # of all, that rounding should leave a one-sided difference
_UNEVEN = 0.786  # the steps ahead and behind are in the golden ratio, so that no period fits both
_AT_ONCE = 2**20  # numbers in the columns that are worked on together


class MinimumSteps(NamedTuple):
    """The shortest steps that the user allows: one for all variables, or one for each."""

    steps: Tensor
    is_relative: bool

    @classmethod
    def of(cls, given: Any, is_relative: bool = True) -> "MinimumSteps | None":
        if given is None or isinstance(given, cls):
            return given
        steps = torch.as_tensor(given, dtype=torch.float64, device="cpu").flatten().abs()
        if not bool(steps.isfinite().all()):
            raise ValueError(f"The step of a difference must be finite, got {given!r}.")
        return cls(steps, is_relative)

    def at(self, x: Tensor) -> Tensor:
        if len(self.steps) not in (1, x.shape[1]):
            raise ValueError(
                f"There are {len(self.steps)} steps for differences and {x.shape[1]} variables. "
                "Give one step for all, or one for each."
            )
        steps = send(self.steps, x.dtype, x.device).expand_as(x)
        return steps * x.abs().where(x != 0, 1.0) if self.is_relative else steps


class AdaptedSteps(NamedTuple):
    """The steps that have suited central differences at x, and the relative errors of those."""

    x: Tensor
    steps: Tensor  # zero where none has
    errors: Tensor

    def is_rough(self, eps: float) -> bool:
        """Whether even those had too few digits to spare some, as far from the origin."""
        return bool((self.errors > eps**_ONE_SIDED_DIGITS).any())

    def one_sided_steps(self, x: Tensor, eps: float) -> Tensor:
        """Return steps of about √ε, where a central one has ε^⅓; but longer if f is noisy."""
        steps = self.steps.where(self.steps > 0, _usual_steps(self.x, eps))
        growth = (x.abs() / self.x.abs().maximum(steps / eps ** (1 / 3))).clamp(min=1)
        share = (self.errors / eps**_ONE_SIDED_DIGITS).clamp(eps ** (1 / 6), 1.0)
        shortened: Tensor = steps * growth * share
        return shortened


def _usual_steps(x: Tensor, eps: float) -> Tensor:
    steps: Tensor = eps ** (1 / 3) * x.abs().where(x != 0, 1.0)
    return steps


class Differences(NamedTuple):
    """Around rows of x, at which the function has given these `values`.

    The function maps such rows, of which only the chosen ones matter, to values or to NaN.
    """

    function: Callable[[Tensor, Tensor], Tensor]
    x: Tensor
    values: Tensor
    eps: float
    box: Box | None = None
    offset: Tensor | float = 0.0  # the norm of what is known to have been subtracted from f
    spacing: MinimumSteps | None = None

    def both_ways(self, step: Tensor, which: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The steps ahead and behind as the dtype and the box allow, each with the change in f."""
        return *self.change(step, which), *self.change(-step, which)

    def change(self, step: Tensor, which: Tensor) -> tuple[Tensor, Tensor]:
        end = pick(which, self.x + step.to(self.x.dtype), self.x)
        end = inside(self.box, end)
        return end - self.x, self.function(end, which) - self.values

    def push_forward(self, v: Tensor) -> Tensor:
        """Jv. For the differences of a gradient, that is Hv."""
        # One entry that is passing through zero must not shorten the step of all.
        sizes = self.sizes.clamp(min=lowest_tenth(self.sizes.flatten()))
        length = self.eps ** (1 / 3) / largest(v / sizes)[:, None]
        _, ahead, _, behind = self.both_ways(length * v, v.any(dim=1))
        product: Tensor = (ahead - behind) / (2 * length)
        return pick(v.any(dim=1), product, 0.0)

    def matrix(self) -> Tensor:
        """J, of shape (rows, m, n)."""
        steps = self.eps ** (1 / 3) * self.sizes
        return self.estimate(range(self.x.shape[1]), steps=steps).slopes.mT

    def rounding(self, column_norms: Tensor) -> Tensor:
        """The norm of the errors in f, if its terms are as large as each variable's share."""
        return self.eps * (
            wide_norms(self.x * column_norms) + wide_norms(self.values) + self.offset
        )

    @property
    def sizes(self) -> Tensor:
        """Of the variables, with a floor for those that pass through zero."""
        extent = largest(self.x)[:, None].clamp(min=1)
        return magnitudes(self.x, extent, self.eps).where(self.x != 0, extent)

    @property
    def near(self) -> Tensor:
        """How far each variable may be moved with no sign that this is safe."""
        return self.x.abs().clamp(min=1) * max(0.1, 2 * self.eps ** (1 / 3))

    @property
    def least_steps(self) -> Tensor:
        """The shortest that the dtype and the user allow."""
        least = 4 * self.eps * self.x.abs()
        return least.maximum(self.spacing.at(self.x)) if self.spacing else least

    def first_steps(self, earlier: Tensor | None) -> Tensor:
        """Return the central steps to begin with: those that suited `earlier`, where any did."""
        steps = _usual_steps(self.x, self.eps)
        if earlier is not None:
            steps = earlier.where(earlier > 0, steps)
        return steps.maximum(self.least_steps)

    def estimate(
        self,
        indices: Sequence[int],
        which: Tensor | None = None,
        known: Tensor | None = None,
        steps: Tensor | None = None,
        far: bool = False,
    ) -> DifferenceEstimate:
        """These columns of J, in the chosen of their rows, each from the best step that is found.

        `known` has the norms of all columns, where they are known, and `steps` those that suited
        before, or zeros. Unless asked to look `far`, a variable without effect `near` has none.
        """
        x, index = self.x, send(list(indices), torch.int64, self.x.device)
        guess = self.first_steps(steps)
        usable = (size := wide_norms(self.values)[:, None]).isfinite()
        which = usable.expand(-1, len(indices)) if which is None else which & usable
        best = self._columns(indices, guess[:, index].to(widest_dtype(x.device)), which)
        norms = best.step.new_zeros(x.shape) if known is None else known.nan_to_num(0.0, 0.0)

        def rounding(own_norms: Tensor) -> Tensor:
            return self.rounding(norms.index_copy(1, index, own_norms).maximum(norms))[:, None]

        limits = StepLimits(self.least_steps[:, index], self.near[:, index], far)
        search = StepSearch(best, rounding, size, limits, self.eps)
        for _ in range(2 * _TRIES if far else _TRIES):
            # Each time for all, since one column's new size can raise the rounding of the others.
            step, open_ = search.propose(which)
            if not bool(open_.any()):
                break
            search.note(self._columns(indices, step, open_), open_)
        return search.result()

    def one_sided(self, indices: Sequence[int], central: AdaptedSteps) -> Tensor:
        """Return these columns of J, with half of the digits, from one call each.

        A column is NaN if neither side is in the domain.
        """
        index = send(list(indices), torch.int64, self.x.device)
        steps = central.one_sided_steps(self.x, self.eps).maximum(self.least_steps)
        if self.box is not None:
            ahead = self.box.upper - self.x
            steps = steps.where(ahead >= steps.minimum(self.x - self.box.lower), -steps)
        steps = steps[:, index]
        taken, slopes, is_found = self._chords(indices, steps, steps != 0)
        if not bool((is_found | (taken == 0)).all()):
            _, other_slopes, _ = self._chords(indices, -steps, ~is_found)
            slopes = slopes.where(is_found[:, :, None], other_slopes)
        return slopes.masked_fill_(taken[:, :, None] == 0, 0.0)  # of a fixed variable

    def _columns(self, indices: Sequence[int], steps: Tensor, which: Tensor) -> DifferenceColumns:
        width = max(1, _AT_ONCE // self.values.numel())
        groups = (slice(start, start + width) for start in range(0, len(indices), width))
        parts = [self._parabolas(indices[g], steps[:, g], which[:, g]) for g in groups]
        return (
            parts[0]
            if len(parts) == 1
            else DifferenceColumns(*(torch.cat(p, 1) for p in zip(*parts, strict=True)))
        )

    def _parabolas(self, indices: Sequence[int], steps: Tensor, which: Tensor) -> DifferenceColumns:
        """Through x and a point on each side; or at a bound or a domain's edge, two on one."""
        (a, slope_a, has_a), (b, slope_b, has_b) = (
            self._chords(indices, way, which) for way in (steps / _UNEVEN, -_UNEVEN * steps)
        )
        if bool((one_sided := which & (has_a != has_b)).any()):
            a, slope_a = a.where(has_a, b), slope_a.where(has_a[:, :, None], slope_b)
            half, slope_half, has_half = self._chords(indices, a * _UNEVEN**4, one_sided)
            slope_half = slope_half.where(has_half[:, :, None], slope_a)
            b = half.where(one_sided, b)
            slope_b = slope_half.where(one_sided[:, :, None], slope_b)
        share = (a / (a - b)).nan_to_num(0.0, 0.0, 0.0).to(slope_a.dtype)
        turn, step = slope_b - slope_a, _UNEVEN * a.abs().maximum(b.abs()).to(steps.dtype)
        step = step.where(step > 0, steps)
        change = wide_norms(slope_a).maximum(wide_norms(slope_b)) * step
        slopes = slope_a.addcmul_(share[:, :, None], turn)
        # Where a slope vanishes, as that of x² does at zero, only the chords' rounding is left.
        rounding = 4 * self.eps * (self.values.abs()[:, None] / step[:, :, None] + turn.abs())
        slopes.masked_fill_((slopes.abs() <= rounding) & (turn.abs() > 4 * rounding), 0.0)
        return DifferenceColumns(slopes, step, change, wide_norms(turn) * step)

    def _chords(
        self, indices: Sequence[int], steps: Tensor, which: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The steps as they were taken, the slopes over them, and which of those exist."""
        index = send(list(indices), torch.int64, self.x.device)
        ends = self.x.index_add(1, index, steps.where(which, 0.0).to(self.x.dtype))
        ends = inside(self.box, ends)
        taken = (ends - self.x)[:, index]
        moving = (taken != 0) & taken.isfinite()
        values = self._moved(indices, ends, moving)
        slopes = values.sub_(self.values[:, None]).div_(taken[:, :, None])
        return taken, slopes, moving & wide_norms(slopes).isfinite()

    def _moved(self, indices: Sequence[int], ends: Tensor, moving: Tensor) -> Tensor:
        """f, with each of these variables in turn at its end."""
        values = self.values.new_full((*moving.shape, self.values.shape[1]), torch.nan)
        for place, wanted in enumerate(moving.any(dim=0).tolist()):
            if wanted:
                point = self.x.clone()
                point[:, indices[place]] = ends[:, indices[place]]
                values[:, place] = self.function(point, moving[:, place])
        return values

    def contradict(self, times: Callable[[Tensor], Tensor], v: Tensor) -> Tensor:
        """The rows with a change along v that the product with a supposed J does not explain.

        Curvature may spoil a long difference and rounding a short one, but a lost term spoils all.
        """
        doubted = v.any(dim=1)
        for power in (1 / 3, 1 / 2, 2 / 3):
            if not bool(doubted.any()):
                break
            there, ahead, back, behind = self.both_ways(self.eps**power * v, doubted)
            size = (ahead - behind).norm(dim=1)
            missed = (ahead - behind - times(there - back)).norm(dim=1)
            doubted = doubted & ~(missed < LEAST_MISS * size)
            if power == 1 / 3 and bool(doubted.any()):
                # What J does not explain of the second difference: curvature, kinks and rounding.
                even = (ahead + behind - times(there + back)).norm(dim=1)
                rounding = self.eps * self.values.norm(dim=1)
                doubted &= (size > 4 * rounding) & (missed > 10 * even + LEAST_MISS * size)
        return doubted
