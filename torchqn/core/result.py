"""What a run reports: each iteration, and how it ended."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from enum import Enum
from inspect import getmembers
from typing import TYPE_CHECKING, Any, TypeVar

from torch import Tensor

_Result = TypeVar("_Result", bound="Result")


class Status(Enum):
    """Why a run ended. Each member has a `message` and says whether it is a `success`."""

    GRADIENT_TOLERANCE = 1
    CHANGE_TOLERANCE = 2
    PRECISION_LIMIT = 3
    ROOT_FOUND = 4
    MAX_ITER = 5
    MAX_EVAL = 6
    STOPPED = 7
    SEARCH_FAILED = 8
    UNBOUNDED = 9
    NO_ROOT = 10
    NON_FINITE = 11
    NON_SMOOTH = 12
    INFEASIBLE = 13
    NOISE_LIMIT = 14

    @property
    def success(self) -> bool:
        """Whether the run converged."""
        return self in _SUCCESSES

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return _MESSAGES[self]


_SUCCESSES = {
    Status.GRADIENT_TOLERANCE,
    Status.CHANGE_TOLERANCE,
    Status.PRECISION_LIMIT,
    Status.ROOT_FOUND,
}

# These say nothing of the point: the run could have gone on.
INTERRUPTIONS = (Status.MAX_ITER, Status.MAX_EVAL, Status.STOPPED)

_MESSAGES = {
    Status.GRADIENT_TOLERANCE: "Converged: the gradient is zero or within tolerance_grad.",
    Status.CHANGE_TOLERANCE: (
        "Converged: the last step or gain is within tolerance_change or tolerance_relative."
    ),
    Status.PRECISION_LIMIT: "Converged: no step could gain more than the rounding of this dtype.",
    Status.ROOT_FOUND: "Converged: the residual is within tolerance, or zero up to rounding.",
    Status.MAX_ITER: "Stopped after max_iter iterations. Raise max_iter or run again to go on.",
    Status.MAX_EVAL: "Stopped after max_eval evaluations. Raise max_eval or run again to go on.",
    Status.STOPPED: "Stopped by a hook or callback.",
    Status.SEARCH_FAILED: (
        "No step lowers the loss, at a point that could not be shown to be a minimum. Rescale and "
        "centre the data or the variables, or use float64. Check also that the same parameters "
        "always give the same loss, that neither autocast nor TF32 rounds it, and that the "
        "gradient belongs to it; if that is rescaled on purpose, pass line_search_fn=None."
    ),
    Status.NON_SMOOTH: (
        "Progress ended at a kink, which could not be shown to be a minimum. The point may be a "
        "good one. To be sure, smooth the loss, or write its absolute values as bounds. Rounding "
        "under autocast makes kinks too, as does a gradient that the closure rescales or clips."
    ),
    Status.UNBOUNDED: (
        "The loss appears to have no lower bound, or no minimum at finite parameters. "
        "Check its sign and maximize, or add a penalty or bounds."
    ),
    Status.NO_ROOT: (
        "No root was found: this is a least-squares point, where no step lowers the norm of "
        "the residual. If the system has a root, try another start; for a fit, use least_squares."
    ),
    Status.INFEASIBLE: (
        "No feasible point was found: no step from here lessens the violation of the constraints. "
        "Check that they agree with each other and with the bounds, or try another start."
    ),
    Status.NOISE_LIMIT: (
        "The loss is random, and the noise from draw to draw hides any further gain. The point is "
        "no proven minimum. To go further, use larger batches or more samples in each call."
    ),
    Status.NON_FINITE: "The loss or its gradient is not finite at the start. Try another start.",
}


# The fields of SciPy's results that ours lack, and what to take in their place.
_IN_PLACE_OF = {
    "hess_inv": (
        "A quasi-Newton estimate is too rough for standard errors, so invert "
        "torch.autograd.functional.hessian(fun, result.x). An optimizer has inverse_hessian()."
    ),
    "hess": "Use torch.autograd.functional.hessian(fun, result.x).",
    "cov_x": "Use the covariance of least_squares.",
    "fjac": "Use jac.",
    "allvecs": "Collect the iterates with a callback.",
    "niter": "Use nit.",
    "nhev": "Hessians come from gradients, which njev counts.",
    "v": "Use multipliers.",
    "maxcv": "Use violation.",
    "constr": "Call the constraints at x, or use violation.",
    "lagrangian_grad": "Use optimality, which is its largest entry.",
    "execution_time": "Time the call with time.perf_counter().",
    "method": "Keep the name that you pass.",
    **dict.fromkeys(("r", "qtf", "ipvt"), "These are parts of MINPACK's QR factors. Use jac."),
}


def ending(status: Status) -> tuple[Status, bool, str]:
    """The last three fields of a `Result`."""
    return status, status.success, status.message


@dataclass(frozen=True)
class Result:
    """How a call of `step`, `solve`, `minimize` or `root` ended.

    Attributes:
        x: The last accepted point: shaped like `x0`, or for an optimizer the trainable
            parameters as one flat vector.
        fun: The loss at `x`, a float. For `root`, the tensor of residuals.
        grad: The gradient at `x`. For `root`, the gradient of half the squared residual norm
            if the true Jacobian at `x` is known, and otherwise None.
        n_iter: Iterations in this call.
        n_eval: Evaluations of the closure or function in this call.
        status: Why the call ended.
        success: Whether it converged.
        message: What happened, and what to do about it.
        nit: SciPy's name for `n_iter`.
        nfev: SciPy's name for `n_eval`.
        njev: As in SciPy, the gradients or Jacobians that were taken.
        jac: As in SciPy: the gradient of a loss, or the Jacobian of residuals, of shape (m, n).
            It is None where that is not known at `x`, as after Broyden's steps or a compiled fit.
    """

    x: Tensor
    fun: float | Tensor
    grad: Tensor | None
    n_iter: int
    n_eval: int
    status: Status
    success: bool
    message: str

    @property
    def nit(self) -> int:
        return self.n_iter

    @property
    def nfev(self) -> int:
        return self.n_eval

    @property
    def jac(self) -> Tensor | None:
        return vars(self).get("_jacobian") if isinstance(self.fun, Tensor) else self.grad

    @property
    def njev(self) -> int | None:
        """An optimizer's every evaluation gives a gradient."""
        return vars(self).get("_njev", None if isinstance(self.fun, Tensor) else self.n_eval)

    def keys(self) -> list[str]:
        """The names that `result[name]` takes, as for SciPy's results, which are dicts."""
        aliases = [name for name, member in getmembers(type(self)) if isinstance(member, property)]
        return [each.name for each in fields(self)] + aliases

    def values(self) -> list[Any]:
        """The fields, in the order of `keys`."""
        return [self[name] for name in self]

    def items(self) -> list[tuple[str, Any]]:
        """Each name with its field."""
        return [(name, self[name]) for name in self]

    def get(self, name: str, default: Any = None) -> Any:
        """`result[name]`, or the default if there is no such field."""
        return getattr(self, name, default)

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    def __contains__(self, name: object) -> bool:
        return name in set(self.keys())

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)

    if not TYPE_CHECKING:  # a checker would take any name for a field

        def __getattr__(self, name: str) -> Any:
            cure = _IN_PLACE_OF.get(name, "")
            raise AttributeError(f"A {type(self).__name__} has no field {name!r}. {cure}".strip())


def with_details(result: _Result, **details: Any) -> _Result:
    """Add the values of SciPy's properties. Printing and comparing results leave them out."""
    vars(result).update({f"_{name}": value for name, value in details.items()})
    return result


@dataclass(frozen=True)
class ConstrainedResult(Result):
    """The `Result` of a run with constraints. Its `fun` and `grad` are those of the loss alone.

    Attributes:
        multipliers: A tensor for each constraint, shaped like its values, such that ∇f + Σ λ∇c = 0.
            So −λ is the rate at which the best loss follows the limit that holds.
            The sign is that of trust-constr's `v`, and the opposite of SLSQP's `multipliers`.
        violation: The most by which a value lies outside its limits.
        constr_violation: SciPy's name for `violation`.
        optimality: As in SciPy, the largest entry of ∇f + Σ λ∇c that no bound blocks.
    """

    multipliers: tuple[Tensor, ...]
    violation: float

    @property
    def constr_violation(self) -> float:
        return self.violation

    @property
    def optimality(self) -> float | None:
        return vars(self).get("_optimality")


@dataclass(frozen=True)
class BatchResult:
    """The fields of `Result`, each with one entry a problem.

    `status` and `message` are tuples; the rest are tensors on the device of `x0`. `n_eval`
    counts the calls that a problem took part in.
    """

    x: Tensor
    fun: Tensor
    grad: Tensor
    n_iter: Tensor
    n_eval: Tensor
    status: tuple[Status, ...]
    success: Tensor
    message: tuple[str, ...]


@dataclass(frozen=True)
class FitResult(Result):
    """The `Result` of `least_squares`. Its `fun` is the residuals, and `grad` that of the cost.

    Attributes:
        cost: Half the sum of the squared residuals, or of their robust losses.
        covariance: Of the real numbers in x, as (JᵀJ)⁻¹ times the variance of the residuals. It
            is infinite for a parameter that the data do not determine.
        std_errors: The roots of its diagonal, shaped like x.
        optimality: As in SciPy, the largest entry of the gradient that no bound blocks.
        active_mask: As in SciPy, −1 for each real number in x that is at its lower bound, 1 for
            one at its upper bound, and otherwise 0.
    """

    cost: float
    covariance: Tensor
    std_errors: Tensor

    @property
    def optimality(self) -> float | None:
        return vars(self).get("_optimality")

    @property
    def active_mask(self) -> Tensor | None:
        return vars(self).get("_active_mask")


@dataclass(frozen=True)
class BatchFitResult(BatchResult):
    """The `BatchResult` of `least_squares_batch`: each field of a fit, with a row a problem."""

    cost: Tensor
    covariance: Tensor
    std_errors: Tensor


@dataclass(frozen=True)
class Iteration:
    """What an iteration hook is told. s is the step and y the change in the gradient.

    Attributes:
        n_iter: Iterations over the optimizer's life, this one included.
        loss: The loss after the step.
        grad_norm: The Euclidean norm of the gradient after the step, projected if bounded.
        step_size: The multiple of the search direction that was taken.
        step_length: The Euclidean norm of s.
        n_eval: Evaluations that this iteration took.
        ys: yᵀs.
        curvature: yᵀs / sᵀs, the mean second derivative along the step.
        scale: yᵀs / yᵀy, which is the size of the updated H along y.
        n_skipped: Updates skipped as unsafe, over the optimizer's life.
        n_restarts: Times the optimizer has discarded its curvature to recover.
    """

    n_iter: int
    loss: float
    grad_norm: float
    step_size: float
    step_length: float
    n_eval: int
    ys: float
    curvature: float
    scale: float
    n_skipped: int
    n_restarts: int


FAILURES = (Status.SEARCH_FAILED, Status.UNBOUNDED, Status.NON_SMOOTH)  # at which `step` warns
