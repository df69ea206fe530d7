"""What the methods that keep H as a matrix have in common."""

from typing import Any, ClassVar

import torch.distributed as dist
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchqn.core.checks import check_count, options_of, refuse_unknown
from torchqn.core.curvature import Curvature
from torchqn.core.device import require_memory
from torchqn.core.errors import TrialErrors
from torchqn.core.options import Options
from torchqn.core.start import H0
from torchqn.core.vectors import Space
from torchqn.curvature import (
    LEAST_DIRECTIONS,
    DenseInverseHessian,
    Primed,
    ReducedHessian,
    Rule,
    matrix_numbers,
    reduced_numbers,
)
from torchqn.optimizers.base import DEFAULT_SEARCH, OPTIONS, QuasiNewton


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

    _rule: ClassVar[Rule]
    _reducible: ClassVar[bool] = True  # whether each update stays in the span of the gradients
    _default_c2: ClassVar[float] = 0.9
    _own_options: ClassVar[tuple[str, ...]] = ()  # keyword arguments that a subclass adds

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
        h0: H0 = "auto",
        c1: float = 1e-4,
        c2: float | None = None,
        bounds: Any = None,
        maximize: bool = False,
        process_group: "dist.ProcessGroup | None" = None,
        max_memory: float | None = None,
        trial_errors: TrialErrors = None,
        compile: bool = False,
        redraw: str = "auto",
        **own: Any,
    ) -> None:
        known = *options_of(DenseOptimizer.__init__), *self._own_options
        refuse_unknown(self._method, own, known)
        leading = lr, max_iter, max_eval, tolerance_grad, tolerance_change, line_search_fn
        c2 = self._default_c2 if c2 is None else c2
        named = tolerance_relative, history_size, h0, c1, c2, bounds, maximize, redraw
        defaults = dict(zip(OPTIONS, leading + named, strict=True), **own)
        super().__init__(params, defaults, process_group, max_memory, trial_errors, compile)

    def _choose_rule(self, options: Options) -> Rule:
        return self._rule

    def _make_curvature(self, space: Space, options: Options) -> Curvature:
        rule, limit = self._choose_rule(options), _limit(space, options)
        return Primed(
            DenseInverseHessian(space, rule)
            if limit is None
            else ReducedHessian(space, rule, limit)
        )

    def _can_reduce(self, options: Options) -> bool:
        searched = options.line_search_fn != "trust_region"
        return self._reducible and searched and not options.starts_from_hessian

    def _check_support(self, options: Options, group: dict[str, Any]) -> None:
        if options.history_size is not None:
            check_count("history_size", options.history_size, least=1)
            if not self._can_reduce(options):
                raise ValueError(
                    "history_size does not work with Newton, Greenstadt, h0='hessian' or a trust "
                    "region, which need the whole matrix. Leave it out, or use SSBroyden or BFGS."
                )
        super()._check_support(options, group)

    def _check_memory(self, space: Space, options: Options) -> None:
        if (limit := _limit(space, options)) is not None:
            numbers, cure = reduced_numbers(space, limit), "Lower history_size"
        else:
            # Inverting the true Hessian takes the matrix, its factor, the inverse and a workspace.
            numbers = matrix_numbers(space) + 4 * space.n**2 * options.starts_from_hessian
            cure = "Use LBFGS"
            if self._can_reduce(options):
                cure += ", pass a small history_size"
        who, needed = f"{self._method} on {space.n:,} parameters", numbers * space.dtype.itemsize
        require_memory(needed, space.device, self._max_memory, who, "its inverse Hessian", cure)


def _limit(space: Space, options: Options) -> int | None:
    """How many directions to hold. None where the whole matrix is no larger."""
    limit = options.history_size
    return limit if limit is not None and max(limit, LEAST_DIRECTIONS) < space.n else None
