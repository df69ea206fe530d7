"""The test of a minimum at a kink: zero is a convex combination of the gradients close by.

That is Lewis and Overton's test. The gradients are chosen by Wolfe's method for the shortest
vector v of a convex hull: each is taken a short way along −v, where it either shortens v or shows
that the loss falls. Start at `examine_kink`.
"""

from operator import attrgetter
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot

from torchqn.core.device import with_host_fallback
from torchqn.core.rowwise import batch_rmatvec, max_norm, pick
from torchqn.core.vectors import Points, loss_noise
from torchqn.optimality.neighbourhood import Neighbourhood, Probe, hull_size

# The radii within which gradients are sampled.
_RADIUS_ROUNDS = 4
_HALF_DIGITS_DIVISOR = 8  # √ε over this is a relative size that counts as too small to see
_RADIUS_ROUNDINGS = 8  # of x, that the radii must at least span
_BEND_SHARE = 0.2  # of a slope. A change that is further from linear than this marks a kink
_SMOOTH_GROWTH = 4  # a slope that grows linearly by more than this over a probe is curvature
_MAX_NARROWINGS = 3
_NARROWING_FACTOR = 32

# Bisection leaves 1/1024 of a smooth gradient's change, and all of a jump. The threshold of one
# part in `_JUMP_DIVISOR` lies between the two.
_BISECTIONS = 10
_JUMP_DIVISOR = 128

# So many times further out, the jump at the cusp of a square root is a sixteenth of its size, and
# that at a kink is unchanged. The threshold lies between the two.
_CUSP_WIDENING = 256
_CUSP_SHARE = 1 / 4

# The convex hull.
_MIN_ZERO_LENGTH = 1e-7  # of v. Weights from a Gram matrix have only half the digits of float64
_SHORTENING_SHARE = 0.9  # a gradient g joins if gᵀv is below this share of vᵀv; else −v is downhill
_MIN_ERROR_SHARE = 1e-6  # of the loss, that a proof may be in error by, in a dtype whose √ε is less
_ERROR_ROUNDINGS = 16  # of x, whose effect on the loss a proof may be in error by as well
_RIDGE_ROUNDINGS = 4  # added to the diagonal of the Gram matrix, since gradients may repeat

_s_and_y = attrgetter("s", "y")  # of a probe, whose end point can then be freed


class Kink(NamedTuple):
    """What the test has found in each row.

    Attributes:
        exists: Whether the gradient jumps at the centre.
        is_minimum: Whether it does, and gradients from close enough surround zero.
        error: At a minimum, how far above the least loss the centre can be.
        step: Elsewhere, a step downhill.
        slope: The derivative of the loss along that step.
        has_closer_point: Whether a minimum is too close for the loss to show the way, but the
            slopes have found it. They can only in one variable, as for the median of many points.
        closer_point: The point that they have found.
    """

    exists: Tensor
    is_minimum: Tensor
    error: Tensor
    step: Tensor
    slope: Tensor
    has_closer_point: Tensor
    closer_point: Points


def examine_kink(local: Neighbourhood, steps: Tensor, chosen: Tensor) -> Kink:
    """Test the chosen rows for a minimum at a kink. `steps` are the variables' units."""
    radii, rise = _sampling_radii(local, steps, chosen)
    exists, closer_point = _bisect(local, radii, chosen)
    v, surrounds_zero, error, is_accurate = _sample_hull(local, radii, rise, chosen)

    # −v leads down. The step that would gain `rise` is endless as v vanishes, so it is cut to ‖x‖∞.
    step = (-radii * v / vecdot(v, v)[:, None]).nan_to_num(0.0, 0.0, 0.0)
    share = (local.extent / max_norm(step)).clamp(max=1).nan_to_num(1.0)
    step = step * share[:, None]
    slope = -rise * share

    # Gradients from too far off show that a minimum is close by, but not that it is the centre.
    # Where kinks are dense, as in a sum of many absolute values, the radii must then narrow.
    encloses_minimum = exists & surrounds_zero
    is_minimum = encloses_minimum & is_accurate
    too_wide = encloses_minimum & ~is_accurate
    for _ in range(_MAX_NARROWINGS):
        if not local.any(too_wide):
            break
        radii = radii / _NARROWING_FACTOR
        rise = rise / _NARROWING_FACTOR
        _, surrounds_zero, new_error, is_accurate = _sample_hull(local, radii, rise, too_wide)
        is_minimum = is_minimum | (surrounds_zero & is_accurate)
        error = new_error.where(too_wide, error)
        too_wide = surrounds_zero & ~is_accurate
        if local.any(too_wide):
            closer_point = pick(too_wide, _bisect(local, radii, too_wide)[1], closer_point)

    # In one variable there is no valley, along which a cusp could hide a slope.
    if local.x.shape[1] > 1 and local.any(is_minimum):
        is_minimum = is_minimum & ~_is_cusp(local, radii, is_minimum)

    has_closer_point = encloses_minimum & (closer_point.x != local.centre.x).any(dim=1)
    return Kink(exists, is_minimum, error, step, slope, has_closer_point, closer_point)


def _sampling_radii(local: Neighbourhood, steps: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor]:
    """Return a radius for each variable, and the change of the loss over any one of them.

    The radii take in the kinks that are too close for a line search to see.
    """
    eps = local.eps
    least_change = (2 * loss_noise(local.loss, eps)).maximum(
        eps**0.5 / _HALF_DIGITS_DIVISOR * local.loss_scale
    )
    radii = steps
    for count in range(_RADIUS_ROUNDS):
        forward, backward, nonlinear_part = local.probe_both_ways(
            radii * local.random_direction("radii", count), chosen
        )
        slopes = torch.stack([local.g, local.g + forward.y, local.g + backward.y]).abs().amax(dim=0)
        bends = nonlinear_part.abs() > _BEND_SHARE * slopes
        rise = _RADIUS_ROUNDINGS * eps * max_norm(local.x * slopes) + least_change
        rise = rise.where(rise > 0, max_norm(radii * slopes))
        factor = (rise[:, None] / (radii * slopes)).where(slopes > 0, 1.0)
        # A smooth variable, such as a nonzero weight of a lasso, has a slope that grows with its
        # radius, so the loss changes with the square.
        is_smooth = ~bends & (slopes > _SMOOTH_GROWTH * local.g.abs())
        radii = radii * factor.where(~is_smooth, factor.sqrt()).clamp(max=eps**-0.5)
    return radii, rise


def _bisect(local: Neighbourhood, radii: Tensor, chosen: Tensor) -> tuple[Tensor, Points]:
    """Bisect a random line through the centre, keeping the half in which g changes more.

    Returns:
        Whether the change outlasts the bisection, as that of no smooth gradient does. And the
        minimum, if there is one variable and the slopes enclose it; or else the centre.
    """
    step = 2 * radii * local.random_direction("bisection")
    s_low, y_low = _s_and_y(local.probe(-step, chosen))
    s_high, y_high = _s_and_y(local.probe(step, chosen))
    first_change = max_norm(radii * (y_high - y_low))
    encloses = chosen & (vecdot(local.g + y_low, step) < 0) & (vecdot(local.g + y_high, step) > 0)
    # With more variables, following the sign of the slope may miss the kink.
    follows_slope = encloses & (local.x.shape[1] == 1)
    for _ in range(_BISECTIONS):
        middle = local.probe((s_low + s_high) / 2, chosen)
        is_below = max_norm(radii * (middle.y - y_low)) > max_norm(radii * (y_high - middle.y))
        is_below = (vecdot(local.g + middle.y, step) > 0).where(follows_slope, is_below)
        s_low = pick(is_below, s_low, middle.s)
        y_low = pick(is_below, y_low, middle.y)
        s_high = pick(is_below, middle.s, s_high)
        y_high = pick(is_below, middle.y, y_high)
    # The gradient's own last digits outlast it too, but are far too small to block the way. A
    # gradient that is simply wrong would otherwise be reported as a kink.
    least_jump = first_change.maximum(max_norm(radii * local.g)) / _JUMP_DIVISOR
    jumps = max_norm(radii * (y_high - y_low)) > least_jump
    return chosen & jumps, pick(follows_slope, middle.end, local.centre)


def _is_cusp(local: Neighbourhood, radii: Tensor, chosen: Tensor) -> Tensor:
    """Return the rows whose slopes grow without limit towards the centre, as those of √|x| do.

    The test of the hull needs bounded slopes. Beside the walls of Bukin's valley, any slope along
    its floor would pass for zero.
    """

    def jump_across(step: Tensor) -> tuple[Tensor, Tensor]:
        ahead = local.probe(step, chosen)
        behind = local.probe(-step, chosen)
        return max_norm(radii * (ahead.y - behind.y)), ahead.valid & behind.valid

    step = 2 * radii * local.random_direction("bisection")
    near, _ = jump_across(step)
    far, is_valid = jump_across(_CUSP_WIDENING * step)
    return is_valid & (far < _CUSP_SHARE * near)


def _sample_hull(
    local: Neighbourhood, radii: Tensor, rise: Tensor, chosen: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Gather gradients within the radii, until they surround zero or show a way down.

    Returns:
        The shortest vector v of their convex hull, in units of `rise` over the radii; whether v
        vanishes; how far above the minimum the centre can then be; and whether that is negligible.
    """
    eps = local.eps
    scale = radii / rise[:, None]
    gradients = (local.g * scale)[:, None]  # of shape (rows, count, n)
    weights = torch.ones_like(rise)[:, None]
    errors = torch.zeros_like(weights)  # of each gradient's tangent plane, at the centre
    zero_length = max(eps**0.5 / _HALF_DIGITS_DIVISOR, _MIN_ZERO_LENGTH)
    v = gradients[:, 0]
    searching = chosen
    for _ in range(local.affordable_directions(1, hull_size(local.x.shape[1]))):
        searching = searching & (max_norm(v) > zero_length)
        if not local.any(searching):
            break
        probe = local.probe(-radii * v / max_norm(v)[:, None], searching)
        gradient = (local.g + probe.y) * scale
        searching = probe.valid & (vecdot(gradient, v) < _SHORTENING_SHARE * vecdot(v, v))
        gradients = torch.cat([gradients, gradient[:, None]], dim=1)
        errors = torch.cat([errors, _tangent_error(local, probe)[:, None]], dim=1)
        weights = _weights_of_shortest_vector(local, gradients, weights, searching)
        v = batch_rmatvec(weights, gradients)

    # Gradients from further off would prove nothing about the centre. Where the least loss is
    # zero, as for a norm, the rounding of x is the only error that can be allowed.
    error = vecdot(weights, errors)
    steepest = gradients.abs().amax(dim=1) / scale
    rounding = _ERROR_ROUNDINGS * eps * vecdot(local.x.abs(), steepest.nan_to_num(0.0))
    is_accurate = error <= max(eps**0.5, _MIN_ERROR_SHARE) * local.loss_scale + rounding
    return v, chosen & (max_norm(v) <= zero_length), error, is_accurate


def _tangent_error(local: Neighbourhood, probe: Probe) -> Tensor:
    """Return a bound on how far the tangent plane at a probe's end misses the centre's loss.

    The losses give it as |Δf − (g + y)ᵀs|, up to their rounding. The slopes bound it by |yᵀs|.
    """
    by_losses = (probe.change - vecdot(local.g + probe.y, probe.s)).abs()
    # The slopes bound it only while the loss does not jump, as it does to a constant at a wall.
    jump = local.loss_error(probe) - loss_noise(local.loss.abs() + local.gain, local.eps)
    by_slopes: Tensor = vecdot(probe.y, probe.s).abs() + jump.clamp(min=0)
    return by_slopes.minimum(by_losses + 2 * local.eps * local.loss.abs())


def _weights_of_shortest_vector(
    local: Neighbourhood, gradients: Tensor, weights: Tensor, chosen: Tensor
) -> Tensor:
    """Update the weights of the hull's shortest vector, by the minor cycles of Wolfe's method.

    Args:
        local: For its host reads.
        gradients: Of shape (rows, count, n). The last one is new.
        weights: Those before it came, of shape (rows, count − 1).
        chosen: The rows in which it joins the hull. In the others it gets a weight of zero.
    """
    weights = torch.nn.functional.pad(weights, (0, 1))
    used = weights > 0
    used[:, -1] = chosen
    gram = gradients @ gradients.mT
    # Since the weights sum to 1, a constant in every entry leaves the solution as it is. It keeps
    # the matrix regular when zero is in the hull.
    gram = gram + max_norm(gram[:, 0])[:, None, None]
    ridge = _RIDGE_ROUNDINGS * torch.finfo(gram.dtype).eps * gram.diagonal(dim1=1, dim2=2)
    moving = chosen
    while local.any(moving):
        system = gram * (used[:, None] & used[:, :, None]) + ridge.where(used, 1.0).diag_embed()
        affine, _ = with_host_fallback(torch.linalg.solve_ex, system, used.to(gram))
        affine = affine / affine.sum(dim=1, keepdim=True)
        # Go towards the shortest vector of the affine hull, and drop the first weight to vanish.
        share, vanishing = (weights / (weights - affine)).where(affine < 0, 1.0).min(dim=1)
        moving = moving & affine.isfinite().all(dim=1)
        weights = pick(moving, weights.lerp(affine, share[:, None]).clamp(min=0), weights)
        moving = moving & (share < 1)
        used &= ~torch.zeros_like(used).scatter(1, vanishing[:, None], moving[:, None])
        weights = weights * used
    return weights
