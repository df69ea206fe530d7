"""What the methods that keep H as a matrix have in common."""

from typing import Any, ClassVar

import torch.distributed as dist
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchqn.checks import refuse_unknown
from torchqn.curvature.dense import Dense
from torchqn.curvature.h0 import H0
from torchqn.curvature.interface import Curvature
from torchqn.curvature.matrix import matrix_numbers
from torchqn.curvature.updates import Rule
from torchqn.device.memory import require_memory
from torchqn.device.ranks import ranks_of
from torchqn.device.space import Space
from torchqn.objective.domain import TrialErrors
from torchqn.optimizers.configured import COMMON_OPTIONS, DEFAULT_SEARCH
from torchqn.optimizers.quasi_newton import QuasiNewton
from torchqn.solvers.options import Options


class DenseOptimizer(QuasiNewton):
    """The base of the methods that keep H as a matrix: O(n²) time and memory.

    They take the arguments of `LBFGS` except `history_size`, `history_dtype` and `form`.
    They also take `h0="hessian"`, which starts from the true Hessian made positive definite.
    A matrix that would not fit is refused with a MemoryError before anything is allocated.
    """

    _rule: ClassVar[Rule]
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
        h0: H0 = "auto",
        c1: float = 1e-4,
        c2: float | None = None,
        bounds: Any = None,
        maximize: bool = False,
        process_group: "dist.ProcessGroup | None" = None,
        max_memory: float | None = None,
        trial_errors: TrialErrors = None,
        **own: Any,
    ) -> None:
        refuse_unknown(self._method, own, (*COMMON_OPTIONS, *self._own_options))
        shared = lr, max_iter, max_eval, tolerance_grad, tolerance_change, line_search_fn, h0, c1
        c2 = self._default_c2 if c2 is None else c2
        defaults = dict(zip(COMMON_OPTIONS, (*shared, c2, bounds, maximize), strict=False))
        super().__init__(
            params, {**defaults, **own}, ranks_of(process_group), max_memory, trial_errors
        )

    def _make_curvature(self, space: Space, options: Options) -> Curvature:
        return Dense(space, self._rule)

    def _check_memory(self, space: Space, options: Options) -> None:
        # Inverting the true Hessian takes the matrix, its factor, the inverse and a workspace.
        numbers = matrix_numbers(space) + (4 * space.n**2 if options.starts_from_hessian else 0)
        who = f"{self._method} on {space.n:,} parameters"
        needed = numbers * space.dtype.itemsize
        what = "its inverse Hessian"
        require_memory(needed, space.device, self._max_memory, who, what, "Use LBFGS")
