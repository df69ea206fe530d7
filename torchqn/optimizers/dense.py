"""The public optimizers. Each only chooses its parts and holds its documentation."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, TypeAlias

import torch
import torch.distributed as dist
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchqn.curvature import updates
from torchqn.curvature.base import Curvature
from torchqn.curvature.compact import Compact
from torchqn.curvature.dense import Dense
from torchqn.curvature.direct import DirectSR1
from torchqn.curvature.exact import Exact
from torchqn.curvature.limited import Limited
from torchqn.curvature.matrix import matrix_numbers
from torchqn.curvature.recursions import recursive, two_loop
from torchqn.curvature.updates import Rule
from torchqn.memory import require_memory
from torchqn.optimizer import QuasiNewton
from torchqn.options import Options, check_choice, refuse_unknown
from torchqn.ranks import ranks_of
from torchqn.space import Space

H0: TypeAlias = str | float | Tensor

_COMMON = (
    *("lr", "max_iter", "max_eval", "tolerance_grad", "tolerance_change", "line_search_fn"),
    *("h0", "c1", "c2", "bounds", "process_group", "max_memory"),
)


# Derived from torch's only for the libraries that ask `isinstance` before they pass a closure.
class LBFGS(QuasiNewton, torch.optim.LBFGS):
    """Limited-memory BFGS: O(mn) time and memory. A replacement for `torch.optim.LBFGS`.

    Args:
        params: Parameters or parameter groups, on one device. All form one vector.
        lr: The first step that a line search tries, or the fixed step without one.
        max_iter: The most iterations in one `step`.
        max_eval: The most closure calls in one `step` or `solve`. None for no cap.
        tolerance_grad: Stop when no entry of the gradient is larger. None goes on while
            the dtype allows progress.
        tolerance_change: Stop when the loss or every parameter changes by less. None goes on.
        history_size: The number m of pairs to keep. None keeps all, which from a fixed `h0`
            is BFGS; 0 is gradient descent.
        line_search_fn: "strong_wolfe", "backtracking", or None for a fixed step.
        form: "compact", "two_loop" or "recursive". They agree to rounding; only the compact
            form is free of a Python loop over the history.
        history_dtype: `torch.float32` halves the memory and the traffic of the compact form
            for float64 parameters. Steps, gradients and their ratio must fit in float32.
        h0: The starting matrix. "scaled" is the identity times yᵀs/yᵀy; "auto" also gives
            badly scaled variables units of their own. "identity", a number, a diagonal or a
            matrix stays as given.
        c1: The line search's sufficient-decrease constant.
        c2: The line search's curvature constant. None for the method's own.
        bounds: `(lower, upper)`, each None, a number, or a tensor that broadcasts to each
            parameter; or a `scipy.optimize.Bounds`. Each group may have its own.
        process_group: Minimise the mean loss of these ranks, and split the curvature over them.
        max_memory: Bytes that an n × n matrix may take, in place of the memory that is free.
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
        line_search_fn: str | None = "strong_wolfe",
        *,
        form: str = "compact",
        history_dtype: torch.dtype | None = None,
        h0: H0 = "auto",
        c1: float = 1e-4,
        c2: float | None = None,
        bounds: Any = None,
        process_group: "dist.ProcessGroup | None" = None,
        max_memory: float | None = None,
        **unknown: Any,
    ) -> None:
        refuse_unknown(self._method, unknown, (*_COMMON, "history_size", "form", "history_dtype"))
        shared = lr, max_iter, max_eval, tolerance_grad, tolerance_change, line_search_fn, h0, c1
        defaults = dict(zip(_COMMON, (*shared, 0.9 if c2 is None else c2, bounds), strict=False))
        defaults.update(history_size=history_size, form=form, history_dtype=history_dtype)
        super().__init__(params, defaults, ranks_of(process_group), max_memory)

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
            return Compact(space, options.history_size, options.history_dtype)
        recursion = two_loop if options.form == "two_loop" else recursive
        return Limited(space, options.history_size, recursion)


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
        line_search_fn: str | None = "strong_wolfe",
        *,
        h0: H0 = "auto",
        c1: float = 1e-4,
        c2: float | None = None,
        bounds: Any = None,
        process_group: "dist.ProcessGroup | None" = None,
        max_memory: float | None = None,
        **own: Any,
    ) -> None:
        refuse_unknown(self._method, own, (*_COMMON, *self._own_options))
        shared = lr, max_iter, max_eval, tolerance_grad, tolerance_change, line_search_fn, h0, c1
        c2 = self._default_c2 if c2 is None else c2
        defaults = dict(zip(_COMMON, (*shared, c2, bounds), strict=False))
        super().__init__(params, {**defaults, **own}, ranks_of(process_group), max_memory)

    def _make_curvature(self, space: Space, options: Options) -> Curvature:
        return Dense(space, self._rule)

    def _check_memory(self, space: Space, options: Options) -> None:
        # Inverting the true Hessian takes the matrix, its factor, the inverse and a workspace.
        numbers = matrix_numbers(space) + (4 * space.n**2 if options.starts_from_hessian else 0)
        who = f"{self._method} on {space.n:,} parameters"
        needed = numbers * space.dtype.itemsize
        what = "its inverse Hessian"
        require_memory(needed, space.device, self._max_memory, who, what, "Use LBFGS")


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

    def _make_curvature(self, space: Space, options: Options) -> Curvature:
        assert options.phi is not None
        return Dense(space, Rule(partial(updates.broyden_class, phi=options.phi)))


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

    def _make_curvature(self, space: Space, options: Options) -> Curvature:
        return Dense(space, Rule(updates.greenstadt, partial(_weigh, self._weight)))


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
    """Self-scaled Broyden (Al-Baali and Khalfan): the first choice for physics-informed networks.

    Each update chooses both a member of the Broyden class and a scale τ for H.
    """

    _method = "SSBroyden"
    _rule = Rule(updates.self_scaled_broyden, self_scaled=True)


class Newton(DenseOptimizer):
    """Newton's method, with the true Hessian made positive definite: O(n³) an iteration.

    The Hessian comes from autograd if the closure calls `backward(retain_graph=True)` or
    `backward(create_graph=True)`, and otherwise from 2n more calls of the closure.
    """

    _method = "Newton"

    def __init__(self, params: ParamsT, *args: Any, h0: H0 = "hessian", **options: Any) -> None:
        super().__init__(params, *args, h0=h0, **options)

    def _check_support(self, options: Options, group: dict[str, Any]) -> None:
        if not options.starts_from_hessian:
            raise ValueError("Newton uses the true Hessian at every point. Leave h0 out.")
        super()._check_support(options, group)

    def _make_curvature(self, space: Space, options: Options) -> Curvature:
        return Exact(space)
