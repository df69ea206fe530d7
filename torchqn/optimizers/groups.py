"""What a step reads from `param_groups`, kept for as long as they stay the same.

Reading `param_groups`: the options that they share, their parameters and their bounds.
"""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from difflib import get_close_matches
from numbers import Real
from operator import is_
from typing import Any, NamedTuple, TypeAlias

from torch import Tensor

from torchqn.core.bounds import Bounds, Box, check_fit, make_box, parse_bounds
from torchqn.core.checks import check_choice, check_count, check_tolerance
from torchqn.core.closure import REDRAW_CHOICES
from torchqn.core.loop import TOLERANCES
from torchqn.core.options import Options
from torchqn.core.parameters import FlatParameters

Groups: TypeAlias = list[dict[str, Any]]


def parameters_of(groups: Groups) -> list[Tensor]:
    """Each once, although a group may list a tied parameter twice."""
    return list({id(p): p for group in groups for p in group["params"]}.values())


def trainable(parameters: Sequence[Tensor]) -> list[int]:
    """The indices of the parameters that form the vector."""
    usable = [(index, p) for index, p in enumerate(parameters) if p.numel()]
    # If none requires a gradient, the closure may be about to assign `.grad` itself.
    chosen = [index for index, p in usable if p.requires_grad] or [
        index for index, p in usable if p.is_floating_point() or p.is_complex()
    ]
    if not chosen:
        raise ValueError(
            "There is nothing to optimize: every parameter is empty or of an integer dtype. "
            "Pass floating-point tensors with requires_grad=True."
        )
    return chosen


def read_bounds(groups: Groups, may_wait: bool = True) -> dict[int, Bounds | None]:
    """By the id of the parameter."""
    found = {}
    for group in groups:
        group["bounds"] = bounds = parse_bounds(group["bounds"], may_wait)
        for parameter in group["params"]:
            if bounds is not None:
                check_fit(bounds, parameter)
            found[id(parameter)] = bounds
    return found


def box_of(groups: Groups, flat: FlatParameters) -> Box | None:
    """For a step. The values of the bounds are checked in one wait, however many there are."""
    bounds = read_bounds(groups, may_wait=False)
    return make_box(flat.parameters, [bounds[id(p)] for p in flat.parameters], flat.space)


def shared_values(groups: Groups, names: Iterable[str]) -> dict[str, Any]:
    values = {name: groups[0][name] for name in names}
    for name, value in values.items():
        if any(not _same(value, group[name]) for group in groups[1:]):
            raise ValueError(
                f"{name} differs between parameter groups, but all groups form one vector and "
                f"take one step. Give every group the same {name}; only bounds may differ."
            )
    return values


def read_options(groups: Groups, names: Iterable[str], searches: Collection[str | None]) -> Options:
    """Check the named options, which users and schedulers may have edited since the last step."""
    values = shared_values(groups, names)
    lr = values["lr"]
    if isinstance(lr, Tensor):
        if lr.numel() != 1:
            raise ValueError("Tensor lr must be 1-element")
        lr = lr.item()
    if not (isinstance(lr, Real) and 0 <= float(lr) < math.inf):
        raise ValueError(f"Invalid learning rate: {lr!r}. lr must be a finite number, 0 or more.")
    values["lr"] = float(lr)
    values["max_iter"] = check_count("max_iter", values["max_iter"], least=0)
    for name, least in (("max_eval", 1), ("history_size", 0)):
        if values.get(name) is not None:
            values[name] = check_count(name, values[name], least)
    for name in TOLERANCES:
        values[name] = check_tolerance(name, values[name])
    check_choice("line_search_fn", values["line_search_fn"], searches)
    check_choice("redraw", values["redraw"], REDRAW_CHOICES)
    if values["line_search_fn"] is None and values["redraw"] == "auto":
        values["redraw"] = "call"  # fixed steps are torch's, on a random loss too
    if values["maximize"] not in (True, False):
        raise ValueError(f"maximize must be True or False, got {values['maximize']!r}.")
    c1, c2 = values["c1"], values["c2"]
    if not (isinstance(c1, Real) and isinstance(c2, Real) and 0 < float(c1) < float(c2) < 1):
        raise ValueError(f"c1 and c2 must satisfy 0 < c1 < c2 < 1, got c1={c1!r} and c2={c2!r}.")
    if "form" in values:
        check_choice("form", values["form"], ("compact", "two_loop", "recursive"))
    phi = values.get("phi", 0)
    if not (isinstance(phi, Real) and 0 <= float(phi) <= 1):
        raise ValueError(f"phi must lie between 0 (BFGS) and 1 (DFP), got {phi!r}.")
    return Options(**values)


def _same(first: Any, second: Any) -> bool:
    if first is second:
        return True
    if isinstance(first, Tensor) and isinstance(second, Tensor):
        return first.shape == second.shape and bool((first == second.to(first.device)).all())
    return getattr(first, "shape", ()) == getattr(second, "shape", ()) and bool(first == second)


def refuse_misspelt(group: Mapping[str, Any], known: Collection[str]) -> None:
    """Groups may carry keys of their users' own, but not near misses of an option."""
    for name in group:
        close = get_close_matches(str(name), known, n=1, cutoff=0.82)
        if close and name not in known:
            raise ValueError(f"A parameter group has the key {name!r}. Did you mean {close[0]!r}?")


class Fingerprint(NamedTuple):
    """Far cheaper to take than the checks that it saves, which cost as much as an iteration."""

    objects: list[Any]  # the options and the parameters themselves
    traits: list[tuple[Any, ...]]  # all that may change in a parameter besides its values

    @classmethod
    def of(cls, groups: Groups) -> "Fingerprint":
        parameters = [p for group in groups for p in group["params"]]
        objects = [value for group in groups for value in group.values()] + parameters
        return cls(objects, [(p.requires_grad, p.dtype, p.device, p.shape) for p in parameters])

    def matches(self, other: "Fingerprint") -> bool:
        if len(self.objects) != len(other.objects):
            return False
        return all(map(is_, self.objects, other.objects)) and self.traits == other.traits


class StepSetup(NamedTuple):
    fingerprint: Fingerprint | None  # None if an option may change in place
    options: Options  # for one `step`
    parameters: list[Tensor]
    trained: list[int]
    flat: FlatParameters
    bounded: bool
