"""The options that an optimizer keeps in its parameter groups, and their checks."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

H0_NAMES = ("auto", "identity", "scaled", "hessian")


@dataclass(frozen=True)
class Options:
    """The values that all groups share, checked. A method's own options default to None."""

    lr: float
    max_iter: int
    max_eval: int | None
    tolerance_grad: float | None
    tolerance_change: float | None
    line_search_fn: str | None
    h0: str | float | Tensor
    c1: float
    c2: float
    history_size: int | None = None
    history_dtype: torch.dtype | None = None
    form: str | None = None
    phi: float | None = None

    @property
    def starts_from_hessian(self) -> bool:
        return isinstance(self.h0, str) and self.h0 == "hessian"

    @property
    def evaluation_budget(self) -> float:
        return math.inf if self.max_eval is None else self.max_eval


def read_options(
    groups: Sequence[Mapping[str, Any]], names: Iterable[str], searches: Collection[str | None]
) -> Options:
    """Check the named options, which users and schedulers may have edited since the last step."""
    values = {name: groups[0][name] for name in names}
    for name, value in values.items():
        if any(not _same(value, group[name]) for group in groups[1:]):
            raise ValueError(
                f"{name} differs between parameter groups, but all groups form one vector and "
                f"take one step. Give every group the same {name}; only bounds may differ."
            )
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
    for name in ("tolerance_grad", "tolerance_change"):
        check_tolerance(name, values[name])
    check_choice("line_search_fn", values["line_search_fn"], searches)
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


def plain(value: Any) -> Any:
    """A NumPy scalar as a Python one, so that checkpoints load with `weights_only=True`."""
    return value.item() if isinstance(value, np.generic) else value


def check_count(name: str, value: Any, least: int) -> int:
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if not whole or isinstance(value, bool) or value < least:
        raise ValueError(f"{name} must be a whole number, {least} or more, got {value!r}.")
    return int(value)


def check_tolerance(name: str, value: Any) -> None:
    if value is not None and not (isinstance(value, Real) and float(value) >= 0):
        raise ValueError(
            f"{name} must be a number, 0 or more, got {value!r}. "
            "Use None to go on while the dtype allows progress."
        )


def check_choice(name: str, value: Any, choices: Collection[str | None]) -> None:
    if not (isinstance(value, str | None) and value in choices):
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}, got {value!r}.")


def refuse_unknown(owner: str, given: Iterable[str], known: Collection[str]) -> None:
    """Raise for the first name that is not known, with the nearest one that is."""
    for name in given:
        if name not in known:
            close = get_close_matches(name, known, n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"It takes {', '.join(known)}."
            raise TypeError(f"{owner} has no option {name!r}. {hint}")


def refuse_misspelt(group: Mapping[str, Any], known: Collection[str]) -> None:
    """Groups may carry keys of their users' own, but not near misses of an option."""
    for name in group:
        close = get_close_matches(str(name), known, n=1, cutoff=0.82)
        if close and name not in known:
            raise ValueError(f"A parameter group has the key {name!r}. Did you mean {close[0]!r}?")


def parse_h0(h0: Any) -> str | float | Tensor:
    """Check a starting matrix, and reduce it to a name, a float or a tensor."""
    if isinstance(h0, str):
        check_choice("h0, if a name,", h0, H0_NAMES)
        return h0
    try:
        values = h0.detach() if isinstance(h0, Tensor) else torch.from_numpy(np.array(h0, float))
    except (TypeError, ValueError):
        values = torch.tensor(math.nan, device="cpu")
    if values.is_complex() or not bool(values.isfinite().all()) or not _is_positive(values):
        raise ValueError(
            f"h0 must be one of {', '.join(map(repr, H0_NAMES))}, a positive number, a positive "
            "diagonal, or a symmetric positive definite matrix."
        )
    return float(values) if values.ndim == 0 else values


def _is_positive(h0: Tensor) -> bool:
    if h0.ndim < 2:
        return bool((h0 > 0).all())
    if h0.ndim > 2 or h0.shape[0] != h0.shape[1] or not h0.numel():
        return False
    matrix = h0.to("cpu", torch.float64)
    symmetric = (matrix - matrix.T).abs().max() <= 1e-5 * matrix.abs().max()
    return bool(symmetric) and not torch.linalg.cholesky_ex(matrix).info


def check_h0_size(h0: Any, n: int) -> None:
    if isinstance(h0, Tensor) and len(h0) != n:
        raise ValueError(
            f"h0 has shape {tuple(h0.shape)}, but there are {n} trainable numbers. "
            f"Pass a diagonal of length {n} or a matrix of {n} × {n}."
        )
