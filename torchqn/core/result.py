"""What a run reports: its `Status`, the result classes, and the `Iteration` that hooks are given.

Every class here is public, and is pickled by its name and the names of its fields. To find why a
run ended, search the package for the member of `Status`; `core/__init__.py` says where to look.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from enum import Enum
from inspect import getmembers
from typing import TYPE_CHECKING, Any, Generic, TypeAlias, cast

from torch import Tensor
from typing_extensions import TypeVar

_ResultT = TypeVar("_ResultT", bound="Result")
# The type of `Result.fun`: a float for a loss, and a tensor for residuals.
_Fun = TypeVar("_Fun", bound=float | Tensor, default=float | Tensor, covariant=True)

# As in typeshed, `T | MaybeNone` is a T that is None only in a case that the caller knows of.
# A type checker checks its uses as a T, and demands no test for None.
MaybeNone: TypeAlias = Any

# The fields of SciPy's results that ours lack, and what to use in their place.
_ADVICE_FOR_MISSING_FIELDS = {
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


class Status(Enum):
    """Why a run ended. Each member has a `message`, and says whether it is a `success`.

    The first four are the successes.

    Attributes:
        GRADIENT_TOLERANCE: No entry of the gradient exceeds `tolerance_grad`, or it is zero.
        CHANGE_TOLERANCE: The last step or gain met `tolerance_change` or `tolerance_relative`.
        PRECISION_LIMIT: To within rounding, the point is a minimum or its loss is zero.
        ROOT_FOUND: Each residual of `root` is within its tolerance, or lost in its rounding.
        MAX_ITER: The iterations are used up. This is the usual end of a `step`.
        MAX_EVAL: The evaluations are used up.
        STOPPED: A hook or a callback asked to stop.
        SEARCH_FAILED: No step lowers the loss, but the point is no proven minimum.
        UNBOUNDED: The loss keeps falling while it, or x, leaves every plausible range.
        NO_ROOT: `root` cannot lower the norm of the residual to zero.
        NON_FINITE: A problem of a batch is not finite at its start.
        NON_SMOOTH: Progress has ended at a kink, which is no proven minimum.
        INFEASIBLE: No step reduces the violation of the constraints.
        NOISE_LIMIT: A random loss, or coarse rounding in the closure, hides any further gain.

    Examples:
        >>> import torch, torchqn
        >>> result = torchqn.minimize(lambda x: x.cosh().sum(), torch.ones(2), max_iter=1)
        >>> result.status is torchqn.Status.MAX_ITER
        True
        >>> result.status.success
        False
    """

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

# The method could not go on, and `step` warns of that.
FAILURES = (Status.SEARCH_FAILED, Status.UNBOUNDED, Status.NON_SMOOTH)

_MESSAGES = {
    Status.GRADIENT_TOLERANCE: "Converged: the gradient is zero or within tolerance_grad.",
    Status.CHANGE_TOLERANCE: (
        "Converged: the last step, or the change that it made in the loss, is within "
        "tolerance_change or tolerance_relative."
    ),
    Status.PRECISION_LIMIT: (
        "Converged: x or the loss is at a minimum, to within the rounding errors of this dtype."
    ),
    Status.ROOT_FOUND: "Converged: the residual is within tolerance, or zero up to rounding.",
    Status.MAX_ITER: "Stopped after max_iter iterations. Raise max_iter or run again to go on.",
    Status.MAX_EVAL: "Stopped after max_eval evaluations. Raise max_eval or run again to go on.",
    Status.STOPPED: "Stopped by a hook or callback.",
    Status.SEARCH_FAILED: (
        "No step lowers the loss, but the point could not be shown to be a minimum. Check that "
        "the gradient belongs to that loss, that the same parameters always give the same loss, "
        "and that neither autocast nor TF32 rounds it. Rescale and centre the data or the "
        "variables, or use float64. A gradient that is rescaled on purpose needs the fixed steps "
        "of line_search_fn=None, and a small lr."
    ),
    Status.UNBOUNDED: (
        "The loss appears to have no lower bound, or no minimum at finite parameters. "
        "Check its sign and the maximize option, or add a penalty or bounds."
    ),
    Status.NO_ROOT: (
        "No root was found: this is a least-squares point, where no step lowers the norm of "
        "the residual. If the system has a root, try another start; for a fit, use least_squares."
    ),
    Status.NON_FINITE: (
        "The loss or its gradient is not finite at the start. Check this problem's data for NaN, "
        "or try another start."
    ),
    Status.NON_SMOOTH: (
        "Progress ended at a kink, where the gradient jumps. The point may be a good one, but "
        "could not be shown to be a minimum. To be sure, smooth the loss, or write each absolute "
        "value with two variables that have bounds. Rounding under autocast makes kinks too, as "
        "does a gradient that the closure rescales or clips."
    ),
    Status.INFEASIBLE: (
        "No feasible point was found: no step from here reduces the violation of the constraints. "
        "Check that they agree with each other and with the bounds, or try another start."
    ),
    Status.NOISE_LIMIT: (
        "The loss is random, and its noise from one batch or sample to the next hides any further "
        "gain. The point could not be shown to be a minimum. To go further, use larger batches or "
        "more samples in each call."
    ),
}


@dataclass(frozen=True)
class Result(Generic[_Fun]):
    """How a call of `step`, `solve`, `minimize` or `root` ended.

    As with SciPy's results, each attribute can also be read as `result["name"]`.

    Attributes:
        x: The last accepted point: shaped like `x0`, or for an optimizer the trainable
            parameters as one flat vector.
        fun: The loss at `x`, a float. For `root`, the tensor of residuals.
        grad: The gradient at `x`. For `root`, the gradient of half the squared residual norm
            if the true Jacobian at `x` is known, and otherwise None.
        n_iter: The iterations in this call.
        n_eval: The evaluations of the closure or function in this call.
        status: Why the call ended.
        success: Whether it converged.
        message: What happened, and what to do about it.
        nit: SciPy's name for `n_iter`.
        nfev: SciPy's name for `n_eval`.
        njev: As in SciPy, the gradients or Jacobians that were taken.
        jac: As in SciPy: the gradient of a loss, or the Jacobian of residuals, of shape (m, n).
            It is None where that is not known at `x`, as after Broyden's steps or a compiled fit.

    Examples:
        >>> import torch, torchqn
        >>> result = torchqn.minimize(lambda x: (x - 3).square().sum(), torch.zeros(2))
        >>> result.success
        True
        >>> result.x.round(decimals=3)
        tensor([3., 3.])
        >>> result.nit == result["n_iter"]
        True
    """

    x: Tensor
    fun: _Fun
    grad: Tensor | MaybeNone
    n_iter: int
    n_eval: int
    status: Status
    success: bool
    message: str

    @property
    def nit(self) -> int:
        """SciPy's name for `n_iter`."""
        return self.n_iter

    @property
    def nfev(self) -> int:
        """SciPy's name for `n_eval`."""
        return self.n_eval

    @property
    def jac(self) -> Tensor | MaybeNone:
        """The gradient of a loss; or the Jacobian of residuals, if that is known at `x`."""
        return vars(self).get("_jacobian") if isinstance(self.fun, Tensor) else self.grad

    @property
    def njev(self) -> int:
        """The gradients or Jacobians that were taken. An optimizer takes one in each evaluation."""
        default = None if isinstance(self.fun, Tensor) else self.n_eval
        return cast(int, vars(self).get("_njev", default))

    def keys(self) -> list[str]:
        """Return the names that `result[name]` takes, as for SciPy's results, which are dicts."""
        aliases = [name for name, member in getmembers(type(self)) if isinstance(member, property)]
        return [field.name for field in fields(self)] + aliases

    def values(self) -> list[Any]:
        """Return the attributes, in the order of `keys`."""
        return [self[name] for name in self]

    def items(self) -> list[tuple[str, Any]]:
        """Return each name with its attribute."""
        return [(name, self[name]) for name in self]

    def get(self, name: str, default: Any = None) -> Any:
        """Return `result[name]`, or `default` if there is no such attribute."""
        return getattr(self, name, default)

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    def __contains__(self, name: object) -> bool:
        return name in set(self.keys())

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)

    if not TYPE_CHECKING:  # a type checker that saw this would accept any misspelt attribute

        def __getattr__(self, name: str) -> Any:
            advice = _ADVICE_FOR_MISSING_FIELDS.get(name, "")
            message = f"A {type(self).__name__} has no field {name!r}. {advice}"
            raise AttributeError(message.strip())


@dataclass(frozen=True)
class ConstrainedResult(Result[float]):
    """The `Result` of a run with constraints.

    Attributes:
        fun: The loss at `x`, without any term for the constraints.
        grad: The gradient of that loss.
        multipliers: A tensor for each constraint, shaped like its values, such that ∇f + Σ λ∇c = 0.
            So −λ is the derivative of the best loss with respect to the limit that holds.
            The sign is that of trust-constr's `v`, and the opposite of SLSQP's `multipliers`.
        violation: The most by which a value lies outside its limits.
        constr_violation: SciPy's name for `violation`.
        optimality: As in SciPy, the largest entry of ∇f + Σ λ∇c that no bound blocks. Only
            `minimize` reports it; an optimizer's result has None.

    Examples:
        >>> import torch, torchqn
        >>> sum_is_two = torchqn.Constraint(torch.sum, lower=2, upper=2)
        >>> x0 = torch.zeros(2, dtype=torch.float64)
        >>> result = torchqn.minimize(lambda x: x @ x, x0, constraints=[sum_is_two])
        >>> result.x.round(decimals=3).tolist()
        [1.0, 1.0]
        >>> round(float(result.multipliers[0]), 3)
        -2.0
    """

    fun: float
    grad: Tensor
    multipliers: tuple[Tensor, ...]
    violation: float

    @property
    def constr_violation(self) -> float:
        """SciPy's name for `violation`."""
        return self.violation

    @property
    def optimality(self) -> float | MaybeNone:
        """The largest entry of the Lagrangian's gradient that no bound blocks, if it is known."""
        return vars(self).get("_optimality")


@dataclass(frozen=True)
class FitResult(Result[Tensor]):
    """The `Result` of `least_squares`.

    Attributes:
        fun: The residuals at `x`.
        grad: The gradient of the cost, shaped like `x`.
        cost: Half the sum of the squared residuals, or of their robust losses.
        covariance: The covariance of the n real numbers in `x`, of shape (n, n): (JᵀJ)⁻¹ times the
            variance of the residuals. It is infinite for a parameter that the data leave open.
        std_errors: The square roots of its diagonal, shaped like `x`.
        optimality: As in SciPy, the largest entry of the gradient that no bound blocks.
        active_mask: As in SciPy, −1 for each real number in `x` that is at its lower bound, 1 for
            one at its upper bound, and otherwise 0.

    Examples:
        The constant that best fits some data is their mean, with the mean's standard error.

        >>> import torch, torchqn
        >>> data = torch.tensor([1.0, 2.0, 6.0])
        >>> fit = torchqn.least_squares(lambda c: c - data, torch.zeros(1))
        >>> print(f"{fit.x.item():.2f} ± {fit.std_errors.item():.2f}, cost {fit.cost:.2f}")
        3.00 ± 1.53, cost 7.00
    """

    fun: Tensor
    grad: Tensor
    cost: float
    covariance: Tensor
    std_errors: Tensor

    @property
    def optimality(self) -> float:
        """The largest entry of the gradient that no bound blocks."""
        return cast(float, vars(self).get("_optimality"))

    @property
    def active_mask(self) -> Tensor:
        """For each real number in `x`, −1 at its lower bound, 1 at its upper bound, or else 0."""
        return cast(Tensor, vars(self).get("_active_mask"))


@dataclass(frozen=True)
class BatchResult:
    """How each of the b problems of `minimize_batch` ended. The tensors are on the device of `x0`.

    Attributes:
        x: The last accepted points, shaped like `x0`.
        fun: The losses at `x`, of shape (b,).
        grad: The gradients at `x`, shaped like it.
        n_iter: The iterations of each problem, of shape (b,).
        n_eval: The calls of the function in which each problem took part, of shape (b,).
        status: Why each problem ended.
        success: Whether each converged, as booleans of shape (b,).
        message: For each problem, what happened and what to do about it.

    Examples:
        >>> import torch, torchqn
        >>> def loss(x, centre):
        ...     return (x - centre).square().sum(dim=1)
        >>> centres = torch.tensor([[1.0], [2.0], [3.0]])
        >>> result = torchqn.minimize_batch(loss, torch.zeros(3, 1), batch_args=(centres,))
        >>> result.success.tolist()
        [True, True, True]
        >>> result.x.round(decimals=3).tolist()
        [[1.0], [2.0], [3.0]]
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
class BatchFitResult(BatchResult):
    """The `BatchResult` of `least_squares_batch`: the fields of a `FitResult`, for b problems.

    Attributes:
        fun: The residuals at `x`, with a row for each problem.
        grad: The gradients of the costs, shaped like `x`.
        cost: Half the sum of each problem's squared residuals or robust losses, of shape (b,).
        covariance: The covariance of each problem's n real numbers, of shape (b, n, n).
        std_errors: The square roots of its diagonals, shaped like `x`.

    Examples:
        >>> import torch, torchqn
        >>> data = torch.tensor([[1.0, 2.0, 6.0], [4.0, 5.0, 6.0]])
        >>> fits = torchqn.least_squares_batch(torch.sub, torch.zeros(2, 1), batch_args=(data,))
        >>> fits.x.round(decimals=2).tolist()
        [[3.0], [5.0]]
        >>> fits.covariance.shape
        torch.Size([2, 1, 1])
    """

    cost: Tensor
    covariance: Tensor
    std_errors: Tensor


@dataclass(frozen=True)
class Iteration:
    """What an iteration hook is told. s is the step and y the change in the gradient.

    Attributes:
        n_iter: The iterations over the optimizer's life, this one included.
        loss: The loss after the step.
        grad_norm: The Euclidean norm of the gradient after the step, projected if bounded.
        step_size: The multiple of the search direction that was taken.
        step_length: The Euclidean norm of s.
        n_eval: The evaluations that this iteration took.
        ys: yᵀs.
        curvature: yᵀs / sᵀs, the mean second derivative along the step.
        scale: yᵀs / yᵀy, which is the size of the updated H along y.
        n_skipped: The updates skipped as unsafe, over the optimizer's life.
        n_restarts: The times that the optimizer has discarded its curvature to recover.

    Examples:
        >>> import torch, torchqn
        >>> x = torch.ones(1, requires_grad=True)
        >>> def closure():
        ...     loss = 2 * x @ x
        ...     loss.backward()
        ...     return loss
        >>> def hook(optimizer, iteration):
        ...     print(iteration.n_iter, round(iteration.curvature, 3))
        >>> optimizer = torchqn.LBFGS([x], max_iter=1)
        >>> handle = optimizer.register_iteration_hook(hook)
        >>> first_loss = optimizer.step(closure)
        1 4.0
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


def status_fields(status: Status) -> tuple[Status, bool, str]:
    """Return the `status`, `success` and `message` of a `Result` that ended with this status."""
    return status, status.success, status.message


def with_details(result: _ResultT, **details: Any) -> _ResultT:
    """Store the values behind SciPy's properties in a result, and return it.

    They are `jacobian`, `njev`, `optimality` and `active_mask`. Since they are no fields, printing
    and comparing results leave them out. So does `dataclasses.replace`, so call this last.
    """
    vars(result).update({f"_{name}": value for name, value in details.items()})
    return result
