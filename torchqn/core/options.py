"""What a run is told to do."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchqn.core.parameters import Layout


@dataclass(frozen=True)
class Options:
    """The values that all groups share, checked. A method's own options default to None."""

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
    default_search: bool  # the caller named no search, so for torch `lr` would be the step
    redraw: str
    history_size: int | None = None
    history_dtype: torch.dtype | None = None
    form: str | None = None
    phi: float | None = None
    is_newton: bool = False
    ends_at_stall: bool = False  # unjudged, since the loss is about to change
    one_step: bool = False  # of many, on a loss that may change; else the run is meant to converge
    inspects_closure: bool = True  # False where the closure is our own

    @property
    def may_move(self) -> bool:
        return self.max_iter > 0 and self.lr > 0

    @property
    def judges_draws(self) -> bool:
        """Whether a loss that changes is taken for a new draw."""
        return self.redraw == "auto"

    @property
    def starts_from_hessian(self) -> bool:
        return isinstance(self.h0, str) and self.h0 == "hessian"

    @property
    def is_matrix_free(self) -> bool:
        return self.is_newton and self.line_search_fn == "trust_region"

    @property
    def leaves_scale_open(self) -> bool:
        """Whether H₀ is ours to choose, and a search guards against a bold choice."""
        return isinstance(self.h0, str) and self.h0 == "auto" and self.line_search_fn is not None

    @property
    def forces_factors(self) -> bool:
        return isinstance(self.h0, str) and self.h0 == "kronecker"

    def allows_self_scaling(self, layout: Layout) -> bool:
        """Whether L-BFGS may give way to self-scaling, whose long steps need a Wolfe search."""
        return self.leaves_scale_open and self.line_search_fn == "strong_wolfe" and layout.layered

    def learns_factors(self, layout: Layout) -> bool:
        """Whether to learn Kronecker factors of H₀, if no bounds are in the way."""
        return self.forces_factors or (self.leaves_scale_open and layout.has_matrices)

    @property
    def allows_bounds(self) -> bool:
        return not (self.starts_from_hessian or self.line_search_fn == "trust_region")

    @property
    def evaluation_budget(self) -> float:
        return math.inf if self.max_eval is None else self.max_eval

    @property
    def modest_budget(self) -> float:
        """For a step that is not worth any price: nearly twice torch's, unless one is given."""
        if self.one_step and self.max_eval is None:
            return 2.4 * max(self.max_iter, 20)
        return self.evaluation_budget
