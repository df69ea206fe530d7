"""`LBFGS`: limited-memory BFGS (Nocedal and Wright, section 7.2).

This file has the class's arguments, and chooses its model of H. A call of `step` goes on through:

1. `QuasiNewton.step` and `_run` in optimizers/base.py, which make the closure a function of one
   flat vector and call it for the first time.
2. `Training.run` and `_fit` in draws/training.py, which look for random numbers and for a loss
   that has changed since the last step. If they find neither, they just start the loop.
3. `Run.finish` in core/loop.py, which is the loop. It applies the limits and sets the status.
4. `LineSearch` in core/line_search.py, which makes one iteration: it asks for the direction −Hg,
   searches along it, and hands back the pair (s, y).
5. `CompactLBFGS` in core/compact.py, which computes −Hg. It builds on core/lbfgs.py, which keeps
   the pairs and has the two-loop recursion. By default a `SelfScalingSwitch` from curvature/ stands
   in front of it, and only passes the calls on until a long run of a network calls for more.
"""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim.optimizer import ParamsT
from typing_extensions import Never

from torchqn.core.checks import given_options
from torchqn.core.compact import CompactLBFGS
from torchqn.core.curvature import Curvature
from torchqn.core.errors import TrialErrors
from torchqn.core.lbfgs import LimitedMemory, recursive, two_loop
from torchqn.core.options import Options
from torchqn.core.search import DEFAULT_C1
from torchqn.core.vectors import Space
from torchqn.curvature import SelfScalingSwitch
from torchqn.optimizers.base import DEFAULT_SEARCH, QuasiNewton
from torchqn.optimizers.groups import H0Like, parameters_of, real_sizes


# It derives from torch's class for the libraries that ask `isinstance`, or call its helpers.
class LBFGS(QuasiNewton, torch.optim.LBFGS):
    """Limited-memory BFGS, in O(mn) time and memory. It is a replacement for `torch.optim.LBFGS`.

    Each iteration searches for a step length α along the direction that H, the estimate of the
    inverse Hessian, makes of the gradient g. It keeps the pair (s, y) that it has found:

        x⁺ = x − αHg,    s = x⁺ − x,    y = g⁺ − g

    H is never formed. It is what the BFGS update makes of a starting matrix H₀, if applied for each
    of the latest m pairs in turn:

        H ← (I − syᵀ/yᵀs) H (I − ysᵀ/yᵀs) + ssᵀ/yᵀs,    from H₀ = (yᵀs/yᵀPy) P

    The scale of H₀ comes from the newest pair. P is the identity in the textbook's method, and by
    default is learnt from the pairs where that helps; see `h0`.

    On a long run of a network, it takes up the self-scaling of `SSBroyden` in the same memory, if
    its pairs show that this would win. Any `h0` but "auto" keeps it to L-BFGS.

    Args:
        params: Parameters or parameter groups, on one device. All form one vector.
        lr: The first step that a line search tries, or the fixed step without one. If no search
            is named and the loss changes between steps, an `lr` below 1 is also the longest.
        max_iter: The most iterations in one `step`.
        max_eval: The most closure calls in one `step` or `solve`. None sets no limit.
        tolerance_grad: Stop when no entry of the gradient is larger. None, or a negative
            number, goes on while the dtype allows progress.
        tolerance_change: Stop when the loss or every parameter changes by less. None goes on.
        history_size: The most pairs m to keep. None keeps all, which from a fixed `h0`
            is BFGS; 0 is gradient descent.
        line_search_fn: "strong_wolfe", "backtracking", or None for a fixed step.
        form: "compact", "two_loop" or "recursive". They give the same L-BFGS. Only the compact
            form is free of a Python loop over the history, and takes up self-scaling.
        history_dtype: `torch.float32` halves the memory and the traffic of the compact form
            for float64 parameters. Steps, gradients and their ratio must fit in float32. Such a
            run does not take up self-scaling.
        tolerance_relative: Stop when an iteration changes the loss by no more than this share of
            it, whatever its scale. None goes on.
        h0: The starting matrix. "scaled" is the identity times yᵀs/yᵀy, as in torch. "kronecker"
            learns two factors for each parameter tensor from the pairs. "auto" uses those where
            they help, and gives badly scaled variables units of their own. "identity", a number,
            a diagonal or a matrix stays as given.
        c1: The line search's sufficient-decrease constant.
        c2: The line search's curvature constant. None takes the method's own, which here is 0.9.
        bounds: `(lower, upper)`, each None, a number, or a tensor that broadcasts to each
            parameter; or a `scipy.optimize.Bounds`. Each group may have its own.
        maximize: Seek a maximum. Losses and gradients are reported with the closure's sign.
        process_group: Minimise the mean loss of these ranks, and split the curvature over them.
        max_memory: Bytes that an n × n matrix may take, in place of the memory that is free.
        trial_errors: Exception types that, raised at a trial point, only shorten the step. None
            stands for `torch.linalg.LinAlgError`, `OverflowError` and the argument checks of
            `torch.distributions`.
        compile: After each step's first call, replay the closure's operations as compiled code.
            That costs 10 to 40 s at first, and needs a C++ compiler, or Triton on a GPU.
        redraw: When the closure gets new random numbers from torch's generators. "auto" keeps
            them for as many calls as one draw is worth, and takes a loss that changes between
            steps for a new draw too. "never" keeps them for the whole run. "call" leaves them new
            in every call, and runs each step to its limits.

    Examples:
        >>> import torch, torchqn
        >>> x = torch.tensor([-1.2, 1.0], dtype=torch.float64, requires_grad=True)
        >>> def closure():
        ...     loss = (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2
        ...     loss.backward()
        ...     return loss
        >>> result = torchqn.LBFGS([x], history_size=10).solve(closure)
        >>> result.success, x.round(decimals=6).tolist()
        (True, [1.0, 1.0])
    """

    _method = "LBFGS"

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        history_size: int | None = 100,
        line_search_fn: str | None = DEFAULT_SEARCH,
        *,
        form: str = "compact",
        history_dtype: torch.dtype | None = None,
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
        **unknown: Never,  # taken only to name the option that was meant
    ) -> None:
        super().__init__(params, given_options(LBFGS.__init__, locals()), unknown)

    def _make_curvature(self, space: Space, options: Options) -> Curvature:
        if options.form != "compact":
            recursion = two_loop if options.form == "two_loop" else recursive
            return LimitedMemory(space, options.history_size, recursion)
        # Self-scaling takes over the memory of the pairs, so that must be finite and in x's dtype.
        if options.history_size and options.history_dtype in (None, space.dtype):
            return SelfScalingSwitch(space, options.history_size)
        return CompactLBFGS(space, options.history_size, options.history_dtype)

    def _check_support(self, options: Options, group: dict[str, Any]) -> None:
        if options.starts_from_hessian:
            raise ValueError("h0='hessian' needs an n × n matrix. Use BFGS, or another h0.")
        allowed_dtypes = (None, torch.float32) if options.form == "compact" else (None,)
        if options.history_dtype not in allowed_dtypes:
            raise ValueError(
                f"history_dtype={options.history_dtype} is not supported. Use None, or "
                "torch.float32 with form='compact'."
            )
        super()._check_support(options, group)

    # The rest lets torch's private `_gather_flat_grad`, `_add_grad` and `_set_param` work.

    @property
    def _params(self) -> list[Tensor]:
        return parameters_of(self.param_groups)

    @_params.setter
    def _params(self, _: list[Tensor]) -> None:
        """Ignore the list. Programs set it to match `param_groups`, which it does by itself."""

    def _numel(self) -> int:
        return sum(real_sizes(self._params))
