"""The checked options of one run, and what follows from them.

`optimizers/groups.py` reads them from the parameter groups. docs/api.md describes those that a
user can pass.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchqn.core.parameters import Layout

# `torch.optim.LBFGS` allows a step 1.25 calls for each iteration, and has 20 iterations by default.
_MODEST_CALLS_PER_ITERATION = 2.4  # nearly twice as many
_MODEST_MIN_ITERATIONS = 20


@dataclass(frozen=True)
class Options:
    """The options that all parameter groups share. Those that a method lacks are None.

    Most are the optimizer's arguments of the same name. The others are:

    Attributes:
        default_search: Whether the caller named no search, so that for torch `lr` is the step.
        is_newton: Whether the optimizer is `Newton`.
        ends_at_stall: Whether a stall ends the run unexamined, since the loss is about to change.
        one_step: Whether the run is one `step` of many, on a loss that may change between them.
            Otherwise it is meant to converge, as in `solve`.
        inspects_closure: Whether to look for faults in the closure, which the package's own lack.
    """

    lr: float
    max_iter: int
    max_eval: int | None
    tolerance_grad: float
    tolerance_change: float
    tolerance_relative: float
    line_search_fn: str | None
    h0: str | float | Tensor
    c1: float
    c2: float
    maximize: bool
    default_search: bool
    redraw: str
    history_size: int | None = None
    history_dtype: torch.dtype | None = None
    form: str | None = None
    phi: float | None = None
    is_newton: bool = False
    ends_at_stall: bool = False
    one_step: bool = False
    inspects_closure: bool = True

    @property
    def may_move(self) -> bool:
        """Whether the options allow any iteration at all."""
        return self.max_iter > 0 and self.lr > 0

    @property
    def judges_draws(self) -> bool:
        """Whether a loss that changes is taken for a new draw of a random loss."""
        return self.redraw == "auto"

    @property
    def starts_from_hessian(self) -> bool:
        """Whether H₀ is the inverse of the true Hessian."""
        return isinstance(self.h0, str) and self.h0 == "hessian"

    @property
    def is_matrix_free(self) -> bool:
        """Whether the method is Newton-CG, which needs only products with the Hessian."""
        return self.is_newton and self.line_search_fn == "trust_region"

    @property
    def may_choose_h0(self) -> bool:
        """Whether the method may choose H₀, and has a search that guards against a bold choice."""
        return isinstance(self.h0, str) and self.h0 == "auto" and self.line_search_fn is not None

    @property
    def forces_factors(self) -> bool:
        """Whether H₀ has Kronecker factors whatever the pairs say of them."""
        return isinstance(self.h0, str) and self.h0 == "kronecker"

    def learns_factors(self, layout: Layout) -> bool:
        """Return whether to learn Kronecker factors of H₀, provided that there are no bounds."""
        return self.forces_factors or (self.may_choose_h0 and layout.has_matrices)

    def allows_self_scaling(self, layout: Layout) -> bool:
        """Return whether L-BFGS may turn to self-scaling, whose long steps need a Wolfe search."""
        return self.may_choose_h0 and self.line_search_fn == "strong_wolfe" and layout.layered

    @property
    def allows_bounds(self) -> bool:
        """Whether the method can keep to bounds."""
        return not (self.starts_from_hessian or self.line_search_fn == "trust_region")

    @property
    def evaluation_budget(self) -> float:
        """The calls of the closure that the run may make: `max_eval`, or infinity for None."""
        return math.inf if self.max_eval is None else self.max_eval

    @property
    def modest_budget(self) -> float:
        """The same for a `step` that is not worth any price, and so always has a limit."""
        if self.one_step and self.max_eval is None:
            return _MODEST_CALLS_PER_ITERATION * max(self.max_iter, _MODEST_MIN_ITERATIONS)
        return self.evaluation_budget
