"""`DenseOptimizer`, the base of the methods that keep H as a matrix.

A new method is a subclass with a `_method` and a `_rule`, as in `bfgs.py`. The rules themselves are
in curvature/updates.py.
"""

from typing import Any, ClassVar

import torch.distributed as dist
from torch import Tensor
from torch.optim.optimizer import ParamsT
from typing_extensions import Never

from torchqn.core.checks import check_count, given_options
from torchqn.core.curvature import Curvature
from torchqn.core.device import require_memory
from torchqn.core.errors import TrialErrors
from torchqn.core.options import Options
from torchqn.core.search import DEFAULT_C1
from torchqn.core.vectors import Space
from torchqn.curvature import (
    MIN_REDUCED_DIRECTIONS,
    DenseInverseHessian,
    ReducedHessian,
    Rule,
    WarmUp,
    matrix_numbers,
    reduced_numbers,
)
from torchqn.optimizers.base import DEFAULT_SEARCH, QuasiNewton
from torchqn.optimizers.groups import H0Like

# The curvature constant of a tight line search, for updates that recover slowly from a poor step.
TIGHT_C2 = 0.1
# Inverting the true Hessian takes the matrix, its factor, the inverse and a workspace.
_MATRICES_TO_INVERT_HESSIAN = 4


class DenseOptimizer(QuasiNewton):
    """The base of the methods that keep H as a matrix: O(n²) time and memory.

    They take the arguments of `LBFGS` except `history_dtype` and `form`.
    They also take `h0="hessian"`, which starts from the true Hessian made positive definite.
    On a network `h0="auto"` makes their first 100 iterations those of `LBFGS`, which learns H₀.
    A matrix that would not fit is refused with a MemoryError before anything is allocated.

    With `history_size=k`, which is keyword-only, H takes kn numbers. The iterates are the same
    until it holds k directions, about one an iteration; from then on it keeps the stiffest.
    `Newton`, `Greenstadt`, `h0="hessian"` and a trust region need the whole matrix.
    """

    _rule: ClassVar[Rule]  # the update of H
    _reducible: ClassVar[bool] = True  # whether each update stays in the span of the gradients

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        line_search_fn: str | None = DEFAULT_SEARCH,
        *,
        history_size: int | None = None,
        tolerance_relative: float | None = None,
        h0: H0Like = "auto",
        c1: float = DEFAULT_C1,
        c2: float | None = None,
        bounds: Any = None,
        maximize: bool = False,
        process_group: "dist.ProcessGroup | None" = None,
        max_memory: float | None = None,
        trial_errors: TrialErrors = None,
        compile: bool = False,
        redraw: str = "auto",
        **own: Never,  # a subclass passes its `_own_options` here; anything else is an error
    ) -> None:
        super().__init__(params, given_options(DenseOptimizer.__init__, locals()), own)

    def _choose_rule(self, options: Options) -> Rule:
        """Return the update of H. A subclass overrides this if the update depends on an option."""
        return self._rule

    def _make_curvature(self, space: Space, options: Options) -> Curvature:
        rule = self._choose_rule(options)
        directions = _reduced_size(space, options)
        if directions is None:
            return WarmUp(DenseInverseHessian(space, rule))
        return WarmUp(ReducedHessian(space, rule, directions))

    def _allows_history_size(self, options: Options) -> bool:
        has_trust_region = options.line_search_fn == "trust_region"
        return self._reducible and not has_trust_region and not options.starts_from_hessian

    def _check_support(self, options: Options, group: dict[str, Any]) -> None:
        if options.history_size is not None:
            check_count("history_size", options.history_size, least=1)
            if not self._allows_history_size(options):
                raise ValueError(
                    "history_size does not work with Newton, Greenstadt, h0='hessian' or a trust "
                    "region, which need the whole matrix. Leave it out, or use SSBroyden or BFGS."
                )
        super()._check_support(options, group)

    def _check_memory(self, space: Space, options: Options) -> None:
        directions = _reduced_size(space, options)
        if directions is not None:
            numbers = reduced_numbers(space, directions)
            advice = "Lower history_size"
        else:
            numbers = matrix_numbers(space)
            if options.starts_from_hessian:
                numbers += _MATRICES_TO_INVERT_HESSIAN * space.n**2
            advice = "Use LBFGS"
            if self._allows_history_size(options):
                advice += ", pass a small history_size"
        who = f"{self._method} on {space.n:,} parameters"
        needed = numbers * space.dtype.itemsize
        require_memory(needed, space.device, self._max_memory, who, "its inverse Hessian", advice)


def _reduced_size(space: Space, options: Options) -> int | None:
    """Return how many directions a reduced H holds, or None if the whole matrix is no larger."""
    directions = options.history_size
    if directions is not None and max(directions, MIN_REDUCED_DIRECTIONS) < space.n:
        return directions
    return None
