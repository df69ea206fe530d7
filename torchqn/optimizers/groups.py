"""An optimizer's options, parameters and bounds, as they are read from `param_groups`.

All groups form one vector and take one step, so they must agree on every option but `bounds`.
Users and schedulers may edit the groups at any time, so `read_options` checks them whenever a
step finds that they have changed. A `StepSetup` keeps what was read until then.
"""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from difflib import get_close_matches
from numbers import Real
from operator import is_
from typing import Any, NamedTuple, TypeAlias, TypedDict

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torchqn.core.bounds import Bounds, Box, check_bounds_apply, make_box, parse_bounds
from torchqn.core.checks import check_choice, check_count, check_tolerance
from torchqn.core.closure import REDRAW_CHOICES
from torchqn.core.errors import TrialErrors
from torchqn.core.loop import TOLERANCES
from torchqn.core.options import Options
from torchqn.core.parameters import FlatParameters, is_sharded
from torchqn.core.ranks import Ranks
from torchqn.core.vectors import Space, real_size
from torchqn.distributed import ShardedParameters, refuse_flat_shards

Groups: TypeAlias = list[dict[str, Any]]
# What a user may pass as `h0`: a name, a number, a diagonal or a matrix.
H0Like: TypeAlias = (
    str | float | Tensor | np.ndarray[Any, Any] | Sequence[float] | Sequence[Sequence[float]]
)

_LBFGS_FORMS = ("compact", "two_loop", "recursive")
# From this `difflib` similarity on, a key is taken for a misspelt option and not for a user's own.
_MISSPELLING_SIMILARITY = 0.82


class CommonOptions(TypedDict, total=False):
    """The keyword options that mean the same to every quasi-Newton class. `LBFGS` explains them."""

    lr: float | Tensor
    max_iter: int
    max_eval: int | None
    tolerance_grad: float | None
    tolerance_change: float | None
    tolerance_relative: float | None
    line_search_fn: str | None
    history_size: int | None
    c1: float
    c2: float | None
    bounds: Any
    maximize: bool
    process_group: "dist.ProcessGroup | None"
    max_memory: float | None
    trial_errors: TrialErrors
    compile: bool
    redraw: str


class DenseOptions(CommonOptions, total=False):
    """The keyword options of `BFGS`, which the other dense methods take too."""

    h0: H0Like


class OptimizerOptions(DenseOptions, total=False):
    """The keyword options of any quasi-Newton class, for code that passes them on to one."""

    form: str  # for LBFGS
    history_dtype: torch.dtype | None  # for LBFGS
    phi: float  # for BroydenClass
    weight: str | Callable[[Tensor], Tensor]  # for Greenstadt


def read_options(groups: Groups, names: Iterable[str], searches: Collection[str | None]) -> Options:
    """Return the options that the groups share, after checking each.

    Args:
        groups: The optimizer's `param_groups`.
        names: The options to read.
        searches: The values of `line_search_fn` that the optimizer supports.
    """
    values = shared_values(groups, names)
    values["lr"] = _check_learning_rate(values["lr"])
    values["max_iter"] = check_count("max_iter", values["max_iter"], least=0)
    for name, least in (("max_eval", 1), ("history_size", 0)):
        if values.get(name) is not None:
            values[name] = check_count(name, values[name], least)
    for name in TOLERANCES:
        values[name] = check_tolerance(name, values[name])
    check_choice("line_search_fn", values["line_search_fn"], searches)
    check_choice("redraw", values["redraw"], REDRAW_CHOICES)
    if values["line_search_fn"] is None and values["redraw"] == "auto":
        values["redraw"] = "call"  # fixed steps behave as torch's do, on a random loss too
    if values["maximize"] not in (True, False):
        raise ValueError(f"maximize must be True or False, got {values['maximize']!r}.")
    c1 = values["c1"]
    c2 = values["c2"]
    if not (isinstance(c1, Real) and isinstance(c2, Real) and 0 < float(c1) < float(c2) < 1):
        raise ValueError(f"c1 and c2 must satisfy 0 < c1 < c2 < 1, got c1={c1!r} and c2={c2!r}.")
    if "form" in values:
        check_choice("form", values["form"], _LBFGS_FORMS)
    phi = values.get("phi", 0)
    if not (isinstance(phi, Real) and 0 <= float(phi) <= 1):
        raise ValueError(f"phi must lie between 0 (BFGS) and 1 (DFP), got {phi!r}.")
    return Options(**values)


def _check_learning_rate(lr: Any) -> float:
    """Return `lr` as a float. The errors begin with torch's words, which its tests match."""
    if isinstance(lr, Tensor):
        if lr.numel() != 1:
            raise ValueError("Tensor lr must be 1-element")
        lr = lr.item()
    if not (isinstance(lr, Real) and 0 <= float(lr) < math.inf):
        raise ValueError(f"Invalid learning rate: {lr!r}. lr must be a finite number, 0 or more.")
    return float(lr)


def shared_values(groups: Groups, names: Iterable[str]) -> dict[str, Any]:
    """Return the value of each named option, and raise if the groups disagree on one."""
    values = {name: groups[0][name] for name in names}
    for name, value in values.items():
        if any(not _are_equal(value, group[name]) for group in groups[1:]):
            raise ValueError(
                f"{name} differs between parameter groups, but all groups form one vector and "
                f"take one step. Give every group the same {name}; only bounds may differ."
            )
    return values


def _are_equal(first: Any, second: Any) -> bool:
    """Return whether two values of an option are equal. Either may be a tensor."""
    if first is second:
        return True
    if isinstance(first, Tensor) and isinstance(second, Tensor):
        return first.shape == second.shape and bool((first == second.to(first.device)).all())
    return getattr(first, "shape", ()) == getattr(second, "shape", ()) and bool(first == second)


def refuse_misspelt(group: Mapping[str, Any], known: Collection[str]) -> None:
    """Raise for a key that is nearly an option's name. Any other key is the user's own affair."""
    for name in group:
        close = get_close_matches(str(name), known, n=1, cutoff=_MISSPELLING_SIMILARITY)
        if close and name not in known:
            raise ValueError(f"A parameter group has the key {name!r}. Did you mean {close[0]!r}?")


def curvature_settings(space: Space, options: Options) -> tuple[Any, ...]:
    """Return the settings that a curvature is built for. If one changes, it must be built anew."""
    return (
        space.dtype,
        space.device,
        options.history_size,
        options.history_dtype,
        options.form,
        options.phi,
        options.line_search_fn == "trust_region",
    )


def parameters_of(groups: Groups) -> list[Tensor]:
    """Return every parameter once, although a group may list a tied parameter twice."""
    return list({id(p): p for group in groups for p in group["params"]}.values())


def real_sizes(parameters: Sequence[Tensor]) -> list[int]:
    """Return how many real numbers each parameter holds."""
    return [real_size(parameter) for parameter in parameters]


def trainable_indices(parameters: Sequence[Tensor]) -> list[int]:
    """Return the indices of the parameters that form the flat vector."""
    non_empty = [(index, p) for index, p in enumerate(parameters) if p.numel()]
    indices = [index for index, p in non_empty if p.requires_grad]
    if not indices:  # the closure may be about to assign `.grad` itself
        indices = [index for index, p in non_empty if p.is_floating_point() or p.is_complex()]
    if not indices:
        raise ValueError(
            "There is nothing to optimize: every parameter is empty or of an integer dtype. "
            "Pass floating-point tensors with requires_grad=True."
        )
    return indices


def flatten_parameters(
    parameters: Sequence[Tensor], indices: list[int], ranks: Ranks
) -> FlatParameters:
    """Return the parameters with these indices as one flat vector."""
    chosen = [parameters[index] for index in indices]
    refuse_flat_shards(chosen)
    if any(map(is_sharded, chosen)):
        return ShardedParameters(chosen, ranks)
    return FlatParameters(chosen, ranks)


def read_bounds(groups: Groups, may_wait: bool = True) -> dict[int, Bounds | None]:
    """Check each group's bounds, store them in parsed form, and return them by `id(parameter)`.

    Without `may_wait`, the values in tensors go unchecked, since that would wait for the device.
    """
    by_parameter = {}
    for group in groups:
        bounds = parse_bounds(group["bounds"], may_wait)
        group["bounds"] = bounds
        for parameter in group["params"]:
            if bounds is not None:
                check_bounds_apply(bounds, parameter)
            by_parameter[id(parameter)] = bounds
    return by_parameter


def box_of(groups: Groups, flat: FlatParameters) -> Box | None:
    """Return the bounds of the flat vector. Checking all their values waits for the device once."""
    bounds = read_bounds(groups, may_wait=False)
    return make_box(flat.parameters, [bounds[id(p)] for p in flat.parameters], flat.space)


class Fingerprint:
    """Shows cheaply whether the groups have changed. Checking them costs a whole iteration."""

    def __init__(self, groups: Groups) -> None:
        parameters = [p for group in groups for p in group["params"]]
        # The options and the parameters themselves, which are compared by identity.
        self._objects = [value for group in groups for value in group.values()] + parameters
        # All that may change in a parameter besides its values.
        self._traits = [(p.requires_grad, p.dtype, p.device, p.shape) for p in parameters]

    def matches(self, other: "Fingerprint") -> bool:
        if len(self._objects) != len(other._objects):
            return False
        return all(map(is_, self._objects, other._objects)) and self._traits == other._traits


class StepSetup(NamedTuple):
    """What a step reads from the groups. It is reused for as long as they stay the same.

    Attributes:
        fingerprint: That of the groups. It is None if `lr` is a tensor, which may change in place.
        options: The options, with the limits of one `step`.
        parameters: Every parameter, frozen ones included.
        trained: The indices of those that form the flat vector.
        flat: That vector.
        has_bounds: Whether any group has bounds.
    """

    fingerprint: Fingerprint | None
    options: Options
    parameters: list[Tensor]
    trained: list[int]
    flat: FlatParameters
    has_bounds: bool
