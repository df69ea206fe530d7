"""The `torch.optim` classes. Each only chooses its parts.

They stand here because saved files know them by this module's name. Start with `quasi_newton`,
which has `step` and `solve`. It builds on `saving`, and that on `configured`. May import `driver`,
`reporting` and the folders below them.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchqn.checks import check_choice, options_of, refuse_unknown
from torchqn.curvature import updates
from torchqn.curvature.compact import Compact
from torchqn.curvature.direct import DirectSR1
from torchqn.curvature.exact import Exact
from torchqn.curvature.h0 import H0
from torchqn.curvature.interface import Curvature
from torchqn.curvature.limited import Limited
from torchqn.curvature.long_run import LongRun
from torchqn.curvature.recursions import recursive, two_loop
from torchqn.curvature.region import Region
from torchqn.curvature.updates import Rule
from torchqn.device.space import Space
from torchqn.methods.options import Options
from torchqn.optimizers.configured import DEFAULT_SEARCH, OPTIONS
from torchqn.optimizers.dense import DenseOptimizer
from torchqn.optimizers.groups import Groups
from torchqn.optimizers.quasi_newton import QuasiNewton
from torchqn.problem.errors import TrialErrors


# Derived from torch's for the libraries that ask `isinstance`, or call its private helpers.
class LBFGS(QuasiNewton, torch.optim.LBFGS):
    """Limited-memory BFGS: O(mn) time and memory. A replacement for `torch.optim.LBFGS`.

    On a long run of a network, it takes up the self-scaling of `SSBroyden` in the same memory, if
    its pairs show that this would win. Any `h0` but "auto" keeps it to L-BFGS.

    Args:
        params: Parameters or parameter groups, on one device. All form one vector.
        lr: The first step that a line search tries, or the fixed step without one. If no search
            is named and the loss changes between steps, an `lr` below 1 is also the longest.
        max_iter: The most iterations in one `step`.
        max_eval: The most closure calls in one `step` or `solve`. None for no cap.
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
        c2: The line search's curvature constant. None for the method's own.
        bounds: `(lower, upper)`, each None, a number, or a tensor that broadcasts to each
            parameter; or a `scipy.optimize.Bounds`. Each group may have its own.
        maximize: Seek a maximum. Losses and gradients are reported with the closure's sign.
        process_group: Minimise the mean loss of these ranks, and split the curvature over them.
        max_memory: Bytes that an n × n matrix may take, in place of the memory that is free.
        trial_errors: Exception types that, raised at a trial point, only shorten the step. None
            for `torch.linalg.LinAlgError`, `OverflowError` and the argument checks of
            `torch.distributions`.
        compile: After each step's first call, replay the closure's operations as compiled code.
            That costs 10 to 40 s at first, and needs a C++ compiler, or Triton on a GPU.
        redraw: When the closure gets new random numbers from torch's generators. "auto" keeps
            them for as many calls as one draw is worth, and takes a loss that changes between
            steps for a new draw too. "never" keeps them for the whole run. "call" leaves them new
            in every call, and runs each step to its limits.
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
        **unknown: Any,
    ) -> None:
        refuse_unknown(self._method, unknown, options_of(LBFGS.__init__))
        leading = lr, max_iter, max_eval, tolerance_grad, tolerance_change, line_search_fn
        named = (
            tolerance_relative,
            history_size,
            h0,
            c1,
            0.9 if c2 is None else c2,
            bounds,
            maximize,
            redraw,
        )
        defaults = dict(zip(OPTIONS, leading + named, strict=True))
        defaults.update(form=form, history_dtype=history_dtype)
        super().__init__(params, defaults, process_group, max_memory, trial_errors, compile)

    @property
    def _params(self) -> list[Tensor]:
        """What torch's `_gather_flat_grad`, `_add_grad` and `_set_param` work on."""
        return self._parameters()

    @_params.setter
    def _params(self, _: list[Tensor]) -> None:
        """Programs that edit `param_groups` set this to match, which it does by itself."""

    def _numel(self) -> int:
        return sum(self._sizes())

    def _check_support(self, options: Options, group: dict[str, Any]) -> None:
        if options.starts_from_hessian:
            raise ValueError("h0='hessian' needs an n × n matrix. Use BFGS, or another h0.")
        allowed = (None, torch.float32) if options.form == "compact" else (None,)
        if options.history_dtype not in allowed:
            raise ValueError(
                f"history_dtype={options.history_dtype} is not supported. Use None, or "
                "torch.float32 with form='compact'."
            )
        super()._check_support(options, group)

    def _make_curvature(self, space: Space, options: Options) -> Curvature:
        if options.form == "compact":
            if options.history_size and options.history_dtype in (None, space.dtype):
                return LongRun(space, options.history_size)
            return Compact(space, options.history_size, options.history_dtype)
        recursion = two_loop if options.form == "two_loop" else recursive
        return Limited(space, options.history_size, recursion)


class BFGS(DenseOptimizer):
    """The BFGS method: the first choice up to a few thousand parameters.

    H⁺ = (I − syᵀ/yᵀs) H (I − ysᵀ/yᵀs) + ssᵀ/yᵀs
    """

    _method = "BFGS"
    _rule = Rule(updates.bfgs)


class DFP(DenseOptimizer):
    """The Davidon-Fletcher-Powell method.

    H⁺ = H + ssᵀ/yᵀs − Hy(Hy)ᵀ/yᵀHy

    It corrects a too small H slowly, so its line search is tight: `c2` defaults to 0.1.
    """

    _method = "DFP"
    _rule = Rule(updates.dfp)
    _default_c2 = 0.1


class BroydenClass(DenseOptimizer):
    """The convex Broyden class.

    B⁺ = (1 − φ) B⁺_BFGS + φ B⁺_DFP

    Args:
        phi: From 0, which is BFGS, to 1, which is DFP. The default `c2` moves with it from
            the one's to the other's.
    """

    _method = "BroydenClass"
    _own_options = ("phi",)

    def __init__(self, params: ParamsT, *args: Any, phi: float = 0.5, **options: Any) -> None:
        if options.get("c2") is None and isinstance(phi, int | float) and 0 <= phi <= 1:
            options["c2"] = (1 - phi) * BFGS._default_c2 + phi * DFP._default_c2
        super().__init__(params, *args, phi=phi, **options)

    def _choose_rule(self, options: Options) -> Rule:
        assert options.phi is not None
        formula = partial(updates.broyden_class, phi=options.phi) if options.phi else updates.bfgs
        return Rule(formula)


class SR1(DenseOptimizer):
    """The symmetric rank-one method, whose estimate may be indefinite.

    H⁺ = H + rrᵀ/yᵀr, with r = s − Hy

    An update with a tiny denominator is skipped, and a direction that points uphill is
    reversed. `line_search_fn="trust_region"` keeps B = H⁻¹ instead, follows its negative
    curvature, and learns from rejected steps too; `lr` then scales the first radius.
    """

    _method = "SR1"
    _rule = Rule(updates.sr1, weight=lambda y, hy, r: r)
    _searches = (*DenseOptimizer._searches, "trust_region")

    def _make_curvature(self, space: Space, options: Options) -> Curvature:
        if options.line_search_fn == "trust_region":
            return DirectSR1(space)
        return super()._make_curvature(space, options)


class Greenstadt(DenseOptimizer):
    """Greenstadt's update: the least change of H in the norm weighted by a matrix M.

    H⁺ = H + (rcᵀ + crᵀ)/yᵀc − (yᵀr) ccᵀ/(yᵀc)², with r = s − Hy and c = My

    H may turn indefinite; a direction that points uphill is reversed.

    Args:
        weight: "identity" (M = I), "inverse_hessian" (M = H), or a function y → My on flat
            vectors, for a positive definite M. Checkpoints do not hold it.
    """

    _method = "Greenstadt"
    _default_c2 = 0.1
    _reducible = False
    _own_options = ("weight",)
    _pickled = (*DenseOptimizer._pickled, "_weight")

    def __init__(
        self,
        params: ParamsT,
        *args: Any,
        weight: str | Callable[[Tensor], Tensor] = "inverse_hessian",
        **options: Any,
    ) -> None:
        if not callable(weight):
            check_choice("weight, if not a function,", weight, ("identity", "inverse_hessian"))
        self._weight = weight
        super().__init__(params, *args, **options)

    def _choose_rule(self, options: Options) -> Rule:
        return Rule(updates.greenstadt, partial(_weigh, self._weight))


def _weigh(weight: str | Callable[[Tensor], Tensor], y: Tensor, hy: Tensor, r: Tensor) -> Tensor:
    if isinstance(weight, str):
        return y if weight == "identity" else hy
    c = weight(y.clone())
    if not isinstance(c, Tensor) or c.shape != y.shape:
        raise ValueError(f"weight(y) must return My, a tensor of y's shape {tuple(y.shape)}.")
    return c.to(y)


class SSBFGS(DenseOptimizer):
    """Self-scaled BFGS (Al-Baali): H grows before each update that finds it too small.

    H⁺ = BFGS(H/τ), with τ = min(1, yᵀs/sᵀBs)
    """

    _method = "SSBFGS"
    _rule = Rule(updates.self_scaled_bfgs, self_scaled=True)


class SSBroyden(DenseOptimizer):
    """Self-scaled Broyden (Al-Baali and Khalfan): the first choice for small networks.

    Each update chooses both a member of the Broyden class and a scale τ for H.
    """

    _method = "SSBroyden"
    _rule = Rule(updates.self_scaled_broyden, self_scaled=True)


class Newton(DenseOptimizer):
    """Newton's method, with the true Hessian made positive definite: O(n³) an iteration.

    The Hessian comes from autograd if the closure calls `backward(retain_graph=True)` or
    `backward(create_graph=True)`, and otherwise from 2n more calls of the closure.

    `line_search_fn="trust_region"` is Newton-CG, which needs only products with the Hessian and
    O(n) memory. Without the graph, each product takes two calls of the closure.
    """

    _method = "Newton"
    _searches = (*DenseOptimizer._searches, "trust_region")

    def __init__(self, params: ParamsT, *args: Any, h0: H0 = "hessian", **options: Any) -> None:
        super().__init__(params, *args, h0=h0, **options)

    def _check_support(self, options: Options, group: dict[str, Any]) -> None:
        if not options.starts_from_hessian:
            raise ValueError("Newton uses the true Hessian at every point. Leave h0 out.")
        super()._check_support(options, group)

    def _make_curvature(self, space: Space, options: Options) -> Curvature:
        return Region(space) if options.is_matrix_free else Exact(space)

    def _options(self, groups: Groups | None = None) -> Options:
        return replace(super()._options(groups), is_newton=True)

    def _check_memory(self, space: Space, options: Options) -> None:
        if not options.is_matrix_free:
            super()._check_memory(space, options)


# `minimize`, the API reference and the tests of all optimizers follow this list.
METHODS: dict[str, type[QuasiNewton]] = {
    kind.__name__: kind
    for kind in (LBFGS, BFGS, DFP, BroydenClass, SR1, Greenstadt, SSBFGS, SSBroyden, Newton)
}
