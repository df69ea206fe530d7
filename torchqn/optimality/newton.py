"""Measure the Hessian H at a stalled point, from differences of gradients, in two stages.

1. `equilibrate` finds a unit for each variable, in which the curvature is about the same for all.
   This is Ruiz's equilibration, with the row norms of H taken from a few random products (after
   Bradley and Murray). A product Hs is the change y of the gradient over a short probe s.
2. `NewtonModel` measures H along conjugate directions, each over a length that raises the loss by
   the same small amount. So a nearly flat direction gets a long probe, and its curvature is found
   even where the entries of H would have too few digits. After n directions this is the whole
   Hessian, and before that it is the method of conjugate gradients.

A decrement is a form gᵀM⁻¹g, which is twice the reduction that a Newton step with M predicts.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchqn.core.rowwise import batch_matvec, batch_rmatvec, max_norm, pick
from torchqn.core.vectors import loss_noise
from torchqn.optimality.neighbourhood import (
    MAX_DIRECTIONS,
    VECTORS_PER_DIRECTION,
    Neighbourhood,
    Probe,
)

# Equilibration.
PROBES_PER_ROUND = 3  # with no more variables than this, they go along the axes and give all of H
_BALANCED_RATIO = 30.0  # row norms within this factor of their target count as equal
_UNEVEN_RATIO = 1e3  # row norms that differ by more than this mark variables in unlike units
_MODEST_FACTOR = 3.0  # a step may always change by this much in a round; more is a large change
_RETREAT_FACTOR = 1e-3  # shortens a step that has left the domain of the loss
_SHORT_STEP_RATIO = 4  # a step is short beside a variable that is this many times larger

# The Newton model. In its units a well-scaled probe has a curvature yᵀs of about 1.
_CLEAR_CURVATURE = 0.03  # the least that stands clear of rounding
_MIN_NEW_PART = 0.03  # of a probe that is reused, outside the span of the earlier directions
_MIN_OWN_SHARE = 0.25  # of a probe's curvature, that must be left once it is made conjugate
_MAX_STRETCH = 30.0  # the most that a probe is lengthened at once
_MAX_PROBES_PER_DIRECTION = 8
_MAX_ROUNDING_OF_PROBE = 0.01  # of ε‖s‖∞. No dtype resolves a direction that needs a longer probe
_RANK_GAP = 100  # curvatures above this many ε of the stiffest stand clear of one that is lost
# A probe is concave if yᵀs is below minus this many times ‖s‖. The slope has then fallen by several
# times what a well-scaled probe does to the gradient, which itself stands clear of rounding.
_CONCAVE_MARGIN = 4
# Margins over the rounding errors that grow with the length of a probe.
_CURVATURE_ROUNDINGS = 32  # yᵀs must exceed this many times ε‖s‖‖g‖
_SLOPE_ROUNDINGS = 8  # gᵀs is taken to be in error by this many times ε‖s‖‖g‖
_SLOPE_MARGIN = 4  # and must exceed all of its errors by this factor
# The places of a direction's three vectors in the model's store.
_S, _Y, _BASIS = range(VECTORS_PER_DIRECTION)


class ProbeScaling(NamedTuple):
    """A unit for each variable, in the form of the step by which to probe it.

    Attributes:
        steps: A step hᵢ for each variable, of shape (rows, n).
        rise: About what any one of the steps raises the loss by: hᵢ²Hᵢᵢ ≈ rise.
        term_size: The largest xᵢ²Hᵢᵢ. Rounding x changes the loss by ε² times this.
    """

    steps: Tensor
    rise: Tensor
    term_size: Tensor


class ScalingRound(NamedTuple):
    """What one round of equilibration has found.

    Attributes:
        scaling: The scaling after the round.
        probes: The round's probes, which were made in the scaling before it.
        decrement: An upper bound on gᵀD⁻¹g, for the diagonal D of H, however poor that scaling was.
        is_balanced: Whether all the row norms were close to their target already.
        is_uneven: Whether they differed as those of variables in unlike units do.
    """

    scaling: ProbeScaling
    probes: list[Probe]
    decrement: Tensor
    is_balanced: Tensor
    is_uneven: Tensor


def first_steps(local: Neighbourhood) -> Tensor:
    """Return the steps that equilibration starts from, ε^⅔ · min(max(|xᵢ|, 1), ‖x‖∞).

    They are clear of the rounding of x, and short enough to be linear beside one huge variable.
    """
    # Searches that find no way off a kink at zero leave x so small that no rounds could make up
    # for it. Such a size has gained nothing, and counts as ε² at least.
    extent = local.extent.where(local.gain > 0, local.extent.clamp(min=local.eps**2))
    extent = extent.where(local.extent > 0, 1.0)[:, None]
    steps: Tensor = local.eps ** (2 / 3) * local.x.abs().clamp(min=1).minimum(extent)
    return steps


def equilibrate(
    local: Neighbourhood, steps: Tensor, chosen: Tensor, rise: Tensor | None = None
) -> Iterator[ScalingRound]:
    """Improve the steps h round by round, until the caller stops asking.

    A round estimates the row norms of diag(h) H diag(h), and multiplies each step by
    √(target / row norm).

    Args:
        local: The points to probe around.
        steps: The steps to start from, of shape (rows, n).
        chosen: The rows to probe. The caller may narrow this mask in place between rounds.
        rise: The target, to which steps that are about right are only corrected. Without one, the
            steps are made as short as rounding allows.
    """
    max_factor = torch.full_like(local.x, local.eps ** (-1 / 3) if rise is None else _MODEST_FACTOR)
    factor = torch.ones_like(local.x)
    term_size = torch.zeros_like(local.loss)
    for count in itertools.count():
        # Estimate the row norms.
        probes = [local.probe(step, chosen) for step in _steps_of_round(local, steps, count)]
        valid = torch.stack([probe.valid for probe in probes]).all(dim=0)
        row_norms = steps * torch.stack([probe.y for probe in probes]).norm(dim=0)
        # Each random probe samples the whole of a row, and each one along an axis only a part.
        row_norms /= (len(probes) if local.x.shape[1] > PROBES_PER_ROUND else 1) ** 0.5

        # A probe that is long beside x says nothing of what rounding x does.
        x_in_steps = (local.x / steps).where(_SHORT_STEP_RATIO * steps < local.x.abs(), 0.0)
        term_size = max_norm(x_in_steps * x_in_steps * row_norms).where(valid, term_size)

        # By default the target is what a step of ε^⅔ of its variable would raise the loss by.
        slopes = steps * local.g
        scale = (term_size + local.loss_scale).maximum(local.eps**0.5 * local.loss.abs())
        scale = scale.where(scale > 0, max_norm(slopes))
        target = (local.eps ** (2 / 3)) ** 2 * scale if rise is None else rise

        decrement = _bound_on_decrement(slopes, row_norms, target, local.loss_scale)
        decrement = decrement.where(valid, torch.inf)
        least_norm = row_norms.where(row_norms > 0, torch.inf).amin(dim=1)
        is_uneven = max_norm(row_norms) > _UNEVEN_RATIO * least_norm

        # Where the loss is linear, its slope limits the step instead.
        row_norms += slopes * (slopes / scale.maximum(target)[:, None])
        wanted = (target[:, None] / row_norms).sqrt().where(row_norms > 0, 1.0)
        is_balanced = valid & (max_norm(wanted.log()) < 0.5 * math.log(_BALANCED_RATIO))
        wanted = pick(valid, wanted, _retreat_factors(local, steps, factor))

        # Beside a steep wall a step swings between too long and too short. Halving the exponent of
        # its limit at each swing makes that a bisection.
        turns_up = (wanted > _MODEST_FACTOR) & (factor < 1 / _MODEST_FACTOR)
        turns_down = (wanted < 1 / _MODEST_FACTOR) & (factor > _MODEST_FACTOR)
        swings = turns_up | turns_down
        max_factor = max_factor.sqrt().clamp(min=_MODEST_FACTOR).where(swings, max_factor)
        del turns_up, turns_down  # or they would live on while the caller works
        factor = pick(chosen, wanted.clamp(1 / max_factor, max_factor), 1.0)
        steps = steps * factor
        scaling = ProbeScaling(steps, target, term_size)
        yield ScalingRound(scaling, probes, decrement, is_balanced, is_uneven)


def _steps_of_round(local: Neighbourhood, steps: Tensor, count: int) -> Iterator[Tensor]:
    """Yield the probing steps of one round, with each entry reversed that would leave the box."""
    n = local.x.shape[1]
    if n <= PROBES_PER_ROUND:
        # Along each axis and downhill, which is where a lower point would be.
        axes = torch.eye(n, dtype=steps.dtype, device=steps.device)[:, None]
        directions = list(axes * torch.where(local.g > 0, -1, 1))
    else:
        directions = [
            local.random_direction("balance", PROBES_PER_ROUND * count + k)
            for k in range(PROBES_PER_ROUND)
        ]
        # Every variable goes both ways, so that none can miss a wall on one side.
        same_sign = directions[0] * directions[1] > 0
        directions[2] = directions[2].copysign(-directions[0]).where(same_sign, directions[2])
    for direction in directions:
        step = steps * direction
        yield step.where(local.is_inside(step), -step)


def _bound_on_decrement(
    slopes: Tensor, row_norms: Tensor, target: Tensor, loss_scale: Tensor
) -> Tensor:
    """Return an upper bound on gᵀD⁻¹g = Σ gᵢ²/Hᵢᵢ, from g and the row norms of H in probe units.

    In a definite matrix Hᵢⱼ² ≤ HᵢᵢHⱼⱼ, so a diagonal entry is at least the square of its row's norm
    over the largest such norm.
    """
    # A row norm above the loss itself comes from a wall further off.
    row_norms = row_norms.minimum(loss_scale[:, None])
    ratios = (slopes / row_norms).where(slopes != 0, 0.0)
    bound: Tensor = vecdot(ratios, ratios) * max_norm(row_norms).maximum(target.minimum(loss_scale))
    return bound


def _retreat_factors(local: Neighbourhood, steps: Tensor, last_factor: Tensor) -> Tensor:
    """Return the factors for the steps of a probe that has left the domain of the loss.

    The steps that come close to crossing zero or have just grown are shortened; failing those, all.
    """
    may_cross_zero = (local.x != 0) & (2 * steps > local.x.abs())
    is_suspect = may_cross_zero | (last_factor > _MODEST_FACTOR)
    is_shortened = is_suspect | ~is_suspect.any(dim=1, keepdim=True)
    return torch.full_like(steps, _RETREAT_FACTOR).where(is_shortened, 1.0)


class NewtonModel:
    """A quadratic model of the loss, which `extend` builds one conjugate direction at a time.

    It keeps the directions as the rows of S, with SHSᵀ = I, and also Y = SH and an orthonormal
    basis of their span. On that span H⁻¹ = SᵀS, and outside it the curvature is taken to be 1.
    Inside the model, variables are in units of `scaling.steps` and losses in `scaling.rise`.

    Attributes:
        scaling: The units.
        is_blocked: The rows with a direction along which no probe could move, as where all of them
            left the domain of the loss.
        is_concave: The rows with a direction of clearly negative curvature, as at a saddle.
        concave_point: For those, a point along it whose loss has not risen beyond rounding.
    """

    def __init__(
        self,
        local: Neighbourhood,
        scaling: ProbeScaling,
        gradient_error: Tensor,
        max_directions: int = MAX_DIRECTIONS,
    ) -> None:
        """Start with no direction. `gradient_error` is a sample of the rounding of g, or zero."""
        rows, n = local.x.shape
        self._local = local
        self.scaling = scaling
        self._g = self._in_units(local.g)
        self._g_error = self._in_units(gradient_error)
        self._residual = self._g  # of the Newton equations
        self._capacity = min(n, local.affordable_directions(VECTORS_PER_DIRECTION, max_directions))
        self._store = local.x.new_zeros(VECTORS_PER_DIRECTION, rows, self._capacity, n)
        self._is_curved = local.x.new_zeros(rows, self._capacity)  # 1 where clearly so, and else 0
        self.is_blocked = torch.zeros_like(local.free[:, 0])
        self.is_concave = torch.zeros_like(self.is_blocked)
        self.concave_point = local.centre
        self._n_directions = torch.zeros_like(local.loss, dtype=torch.int64)
        self._n_stored = 0  # a bound on `_n_directions` that needs no host read
        self._n_extensions = 0

    @property
    def fits_hessian(self) -> bool:
        """Whether there is room for n directions, and so for the whole Hessian."""
        return self._capacity == self._g.shape[1]

    @property
    def is_complete(self) -> Tensor:
        """Whether a direction has been measured for each free variable."""
        return self._n_directions >= self._local.free.sum(dim=1)

    @property
    def can_extend(self) -> Tensor:
        """Whether a direction is still to be measured, and there is room for it."""
        return ~self.is_complete & (self._n_directions < self._capacity)

    @property
    def condition(self) -> Tensor:
        """An estimate of the condition number, over the directions with a clear curvature.

        It is the largest ‖s‖², since sᵀHs = 1 and the stiffest direction has a curvature near 1.
        """
        condition: Tensor = max_norm(self._store[_S].square().sum(dim=2) * self._is_curved)
        return condition

    @property
    def has_no_clear_rank(self) -> Tensor:
        """Whether some direction is lost in rounding, with no gap to those that are not.

        A redundant variable leaves a gap. Curvatures that fade into the rounding, as for powers of
        a calendar year, do not, and the lost direction may hold any gain.
        """
        has_no_gap: Tensor = self.condition > 1 / (_RANK_GAP * self._local.eps)
        return has_no_gap & (self._is_curved.sum(dim=1) < self._n_directions)

    @property
    def residual_decrement(self) -> Tensor:
        """The squared norm of the gradient that the directions have not explained, as a loss."""
        residual = self._outside_span(self._residual)
        decrement: Tensor = vecdot(residual, residual) * self.scaling.rise
        return decrement

    @property
    def predicted(self) -> Tensor:
        """The reduction of the loss that a Newton step predicts, gᵀH⁻¹g/2."""
        return self._reduction_in_span(self._g) + self.residual_decrement / 2

    @property
    def predicted_by_error(self) -> Tensor:
        """The reduction that the gradient's rounding error alone would predict."""
        outside = self._outside_span(self._g_error)
        in_span = self._reduction_in_span(self._g_error)
        return in_span + outside.square().sum(dim=1) * self.scaling.rise / 2

    def step(self) -> Tensor:
        """Return the Newton step within the span, −SᵀSg, in the user's variables."""
        s_rows = self._store[_S, :, : self._n_stored]
        return -self.scaling.steps * batch_rmatvec(batch_matvec(s_rows, self._g), s_rows)

    def inverse(self) -> Tensor:
        """Return H⁻¹ in the model's units, of shape (rows, n, n)."""
        s_rows, _, basis = self._store[:, :, : self._n_stored]
        basis = basis * s_rows.any(dim=2, keepdim=True)
        inverse: Tensor = s_rows.mT @ s_rows - basis.mT @ basis
        inverse.diagonal(dim1=1, dim2=2).add_(1.0)
        return inverse

    def reuse(self, probe: Probe) -> None:
        """Add the direction of an earlier probe, in the rows where it is new and clearly curved."""
        s, y, curvature = self._conjugate(probe)
        new_part = self._outside_span(s)
        is_new = max_norm(new_part) > _MIN_NEW_PART
        is_usable = (curvature > _CLEAR_CURVATURE) & is_new & self._is_mostly_new(probe, curvature)
        self._add(new_part, s, y, curvature, probe.valid & is_usable & self.can_extend)

    def extend(self, chosen: Tensor) -> None:
        """Measure one more direction for the chosen rows, as a step of conjugate gradients does."""
        new_part, direction = self._next_direction()
        s, y, curvature = self._measure(direction, chosen)
        self._add(new_part, s, y, curvature, chosen)

    def _next_direction(self) -> tuple[Tensor, Tensor]:
        """Return the residual's part outside the span, and that part made conjugate to the rest."""
        local = self._local
        s_rows, y_rows, _ = self._store[:, :, : self._n_stored]
        new_part = self._outside_span(self._residual)
        # Where nothing is left to explain, any new direction will do.
        is_solved = max_norm(new_part) <= local.eps * max_norm(self._residual)
        fallback = local.random_direction("newton", self._n_extensions)
        self._n_extensions += 1
        new_part = pick(is_solved, fallback * local.free, -new_part)
        new_part = self._outside_span(self._outside_span(new_part))  # twice, against rounding
        direction = new_part - batch_rmatvec(batch_matvec(y_rows, new_part), s_rows)
        return new_part, direction / max_norm(direction)[:, None]

    def _measure(self, direction: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Probe along a direction, ever further until its curvature is clear. Return s, y, yᵀs."""
        local = self._local
        s = torch.zeros_like(direction)
        y = torch.zeros_like(direction)
        curvature = torch.zeros_like(local.loss)
        has_moved = torch.zeros_like(chosen)
        probing = chosen
        for _ in range(_MAX_PROBES_PER_DIRECTION):
            probe = local.probe(direction * self.scaling.steps, probing)
            s, y, curvature = pick(probe.valid, self._conjugate(probe), (s, y, curvature))
            has_moved |= probe.s.any(dim=1)
            self._keep_if_concave(probe)
            is_unclear = (curvature < _CLEAR_CURVATURE) | ~self._is_mostly_new(probe, curvature)
            probing = probing & is_unclear & (probe.valid | ~has_moved)
            probing &= local.eps * max_norm(s) < _MAX_ROUNDING_OF_PROBE
            if not local.any(probing):
                break
            # Aim at a curvature of 1. A probe that has not yet moved x was either lost in rounding,
            # and grows; or it left the domain, and turns round and shrinks.
            stretch = curvature.clamp(min=0).rsqrt().clamp(1, _MAX_STRETCH)
            direction = pick(probe.valid, direction * _MAX_STRETCH, direction / -_MAX_STRETCH)
            direction = pick(has_moved, s * stretch[:, None], direction)
        self.is_blocked |= chosen & ~has_moved
        return s, y, curvature

    def _keep_if_concave(self, probe: Probe) -> None:
        """Keep the end of a probe along which the slope has clearly fallen.

        The dip along it may be too shallow for the loss to show, as between two means of a float32
        mixture. A longer probe then passes over the dip, and finds a positive curvature.
        """
        local = self._local
        curvature = vecdot(probe.s, probe.y) / self.scaling.rise
        length = (probe.s / self.scaling.steps).norm(dim=1)
        has_not_risen = probe.change <= loss_noise(local.loss, local.eps)
        is_concave = (curvature < -_CONCAVE_MARGIN * length) & has_not_risen
        self.is_concave |= is_concave
        self.concave_point = pick(is_concave, probe.end, self.concave_point)

    def _add(
        self, new_part: Tensor, s: Tensor, y: Tensor, curvature: Tensor, chosen: Tensor
    ) -> None:
        """Store a conjugate direction, scaled to yᵀs = 1, and its new part as a basis vector."""
        local = self._local
        # The rounding of yᵀs and gᵀs grows with s, and can pass for curvature or slope.
        s_rounding = local.eps * s.norm(dim=1)
        least_curvature = _CURVATURE_ROUNDINGS * s_rounding * self._g.norm(dim=1)
        is_curved = chosen & (curvature >= least_curvature.clamp(min=_CLEAR_CURVATURE))
        slope_rounding = s_rounding * (
            (local.loss_scale / self.scaling.rise).sqrt() + _SLOPE_ROUNDINGS * self._g.norm(dim=1)
        )
        slope_error = vecdot(self._g_error, s).abs() + slope_rounding
        is_sloping = vecdot(self._g, s).abs() > _SLOPE_MARGIN * slope_error

        # The loss does not depend on a direction with neither curvature nor slope, as with a
        # redundant variable, so s is zero.
        length = curvature.abs().clamp(min=_CLEAR_CURVATURE).sqrt()[:, None]
        s = pick(is_curved | (chosen & is_sloping), s / length, 0.0)
        y = pick(is_curved, y / length, 0.0)
        basis = pick(chosen, new_part / new_part.norm(dim=1, keepdim=True), 0.0).nan_to_num(0.0)

        # Each chosen row fills its own next place. The others add zeros, wherever that is.
        rows = torch.arange(len(s), device=s.device)
        places = self._n_directions % self._capacity
        self._store[:, rows, places] += torch.stack([s, y, basis])
        self._is_curved[rows, places] += is_curved
        self._residual = self._residual - vecdot(s, self._g)[:, None] * y
        self._n_directions += chosen
        self._n_stored = min(self._n_stored + 1, self._capacity)

    def _conjugate(self, probe: Probe) -> tuple[Tensor, Tensor, Tensor]:
        """Return a probe's s and y, less their parts along the earlier directions; and yᵀs."""
        s_rows, y_rows, _ = self._store[:, :, : self._n_stored]
        s = probe.s / self.scaling.steps
        y = self._in_units(probe.y)
        weights = batch_matvec(s_rows, y) * self._is_curved[:, : self._n_stored]
        s = s - batch_rmatvec(weights, s_rows)
        y = y - batch_rmatvec(weights, y_rows)
        return s, y, vecdot(s, y)

    def _is_mostly_new(self, probe: Probe, curvature: Tensor) -> Tensor:
        """Return whether the conjugate part of a probe has a fair share of the whole's curvature.

        If the earlier directions made up most of it, what is left may be only their error.
        """
        whole: Tensor = vecdot(probe.s, probe.y) / self.scaling.rise
        return curvature > whole * _MIN_OWN_SHARE

    def _in_units(self, gradient: Tensor) -> Tensor:
        """Return a gradient, or a change of one, in the model's units."""
        return gradient * self.scaling.steps / self.scaling.rise[:, None]

    def _outside_span(self, vector: Tensor) -> Tensor:
        """Return the part of a vector that is orthogonal to all the directions."""
        basis = self._store[_BASIS, :, : self._n_stored]
        return vector - batch_rmatvec(batch_matvec(basis, vector), basis)

    def _reduction_in_span(self, gradient: Tensor) -> Tensor:
        """Return ‖Sg‖²/2 as a loss, for a gradient in the model's units."""
        slopes = batch_matvec(self._store[_S, :, : self._n_stored], gradient)
        reduction: Tensor = vecdot(slopes, slopes) * self.scaling.rise / 2
        return reduction
