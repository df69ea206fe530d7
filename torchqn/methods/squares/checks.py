"""Does autograd miss a slope? One step, with the same effect from each variable, mostly tells.

Only a variable's own difference can show a miss, since one without effect may stand anywhere.
"""

import math

import torch

from torchqn.device.rowwise import (
    Each,
    any_entry,
    any_of,
    any_of_each,
    column,
    larger,
    smaller,
    take,
)
from torchqn.methods.squares.sites import Evaluator, Site
from torchqn.methods.squares.step import Step, reciprocal
from torchqn.problem.differences import LEAST_MISS

_CLEAR = 200  # roundings, of which the least miss must still be several
_SHORTER = 30
_SAMPLE = 64  # rows. What autograd misses is a property of the function


def checked_at_start(evaluator: Evaluator, site: Site) -> tuple[Site, Each]:
    """With the columns that autograd turns out to miss; and the problems that surely lack none."""
    jacobians, count = evaluator.function.jacobians, len(evaluator.rows)
    if evaluator.is_matrix_free:  # whose products have been checked
        return site, site.cost == site.cost
    if not jacobians.ways:
        return site, ~any_entry(site.model.column_norms == 0)
    some = evaluator, site
    if count > _SAMPLE:
        some = take(some, torch.arange(0, count, count // _SAMPLE, device=evaluator.rows.device))
    if not jacobians.is_checked and _misses(*some, far=False):
        site = _by_differences(evaluator, site, far=False)
    return site, (site.cost == site.cost) & jacobians.is_checked


def checked_at_stall(evaluator: Evaluator, site: Site) -> Site:
    """A variable that shows no effect is now moved far, before it is taken to have none."""
    jacobians = evaluator.function.jacobians
    # A batch stalls somewhere in every round, and what autograd misses it misses in the sample too.
    is_vouched_for = bool(jacobians.ways) and jacobians.is_checked and not evaluator.home.is_host
    if evaluator.is_matrix_free or is_vouched_for:
        return site
    if jacobians.ways:
        is_lacking = _misses(evaluator, site, far=True)
    else:
        is_lacking = any_of(any_entry(site.model.column_norms == 0))
    return _by_differences(evaluator, site, far=True) if is_lacking else site


def measured_data_size(evaluator: Evaluator, site: Site, step: Step) -> Each:
    """That of an offset which the function hides, from the rounding over a part of a slight step.

    More than the step's whole effect is not believed, since a bend could be to blame.
    """
    *_, missed = evaluator.response(site, step.v / _SHORTER)
    rounding = smaller(missed, abs(2 * step.predicted) ** 0.5)
    return larger(rounding / evaluator.function.eps, evaluator.data_size)


def _by_differences(evaluator: Evaluator, site: Site, far: bool) -> Site:
    jacobians = evaluator.function.jacobians
    matrix = site.model.jacobian.matrix.clone() if jacobians.ways else None
    return evaluator.with_jacobian(site, *jacobians.by_differences(evaluator.at(site), matrix, far))


def _misses(evaluator: Evaluator, site: Site, far: bool) -> bool:
    jacobians, norms = evaluator.function.jacobians, site.model.column_norms
    rounding = evaluator.precision(site).rounding
    effect = larger((rounding * site.cost**0.5) ** 0.5, _CLEAR * rounding)
    steps = smaller(column(effect) * reciprocal(norms), abs(site.x).clip(min=1) / 100)
    steps[..., 1::2] *= -1
    end, _, missed = evaluator.response(site, steps)
    agrees = (missed <= LEAST_MISS * effect) | (site.cost == math.inf)
    is_unseen = ~(abs(end - site.x) * norms >= column(effect) / 2)
    doubted = column(~agrees) | (is_unseen & far)
    is_confirmed, is_doubted = any_of_each(agrees & ~any_entry(is_unseen), any_entry(doubted))
    jacobians.is_checked |= is_confirmed
    if not is_doubted:
        return False
    matrix = site.model.jacobian.matrix
    return jacobians.finds_missed(evaluator.at(site), matrix, evaluator.home.rows(doubted), far)
