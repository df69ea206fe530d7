"""The public `Constraint`, and the loss with all the constraints' values at one point.

`ConstrainedValues.of` checks what a closure has returned, and joins the constraints into one vector
c of m values. J is their Jacobian, of shape (m, n).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np
import torch
from torch import Tensor

from torchqn.core.bounds import has_room
from torchqn.core.checks import broadcasts_to
from torchqn.core.device import send
from torchqn.core.errors import derivative_or_none
from torchqn.core.vectors import wide_norms
from torchqn.derivatives import Graph
from torchqn.linalg import MatrixProduct, estimate_row_norms

ConstraintLimit: TypeAlias = float | Tensor | np.ndarray | np.generic | Sequence[Any] | None

# The exact norm of a row of J costs a backward pass. Beyond so many rows, the norms are estimated.
_MOST_EXACT_ROWS = 64

_AT_THE_START = "at the start. Start where it is defined"
_WRONG_OUTPUT = (
    "The closure must return the loss and a list of Constraint(values, lower, upper), with tensors "
    "for the loss and the values. It must not call backward()."
)


@dataclass(frozen=True)
class Constraint:
    """The condition lower ≤ c(x) ≤ upper, for each entry of c. Equal limits make an equality.

    Args:
        fun: For `minimize`, the function c, in torch or in NumPy. For the closure of
            `AugmentedLagrangian`, the tensor of its values.
        lower: A number, or a tensor that broadcasts to the values. None is no limit.
        upper: The upper limit, in the same form. At least one of the two must be given.

    Examples:
        >>> import torchqn
        >>> circle = torchqn.Constraint(lambda x: x @ x, lower=2, upper=2)
        >>> result = torchqn.minimize(lambda x: x.sum(), [1.0, 0.0], constraints=circle)
        >>> result.x.round(decimals=4).tolist()
        [-1.0, -1.0]
    """

    fun: Callable[..., Any] | Tensor
    lower: ConstraintLimit = None
    upper: ConstraintLimit = None

    def __post_init__(self) -> None:
        if self.lower is None and self.upper is None:
            raise ValueError("A Constraint needs a limit. For c(x) = 0, pass lower=0, upper=0.")


class ConstrainedValues(NamedTuple):
    """The loss and the constraints at one point, with their autograd graph.

    Attributes:
        loss: A scalar.
        values: The values of all the constraints, of shape (m,).
        lower: Their lower limits, of shape (m,), with −∞ for none.
        upper: Their upper limits, of shape (m,), with +∞ for none.
        shapes: The shape in which each `Constraint` gave its values.
    """

    loss: Tensor
    values: Tensor
    lower: Tensor
    upper: Tensor
    shapes: tuple[torch.Size, ...]

    @classmethod
    def of(cls, output: Any) -> "ConstrainedValues":
        """Check and join a closure's output, which is a loss and one or more `Constraint`s."""
        if not (isinstance(output, tuple | list) and len(output) == 2):
            raise TypeError(_WRONG_OUTPUT)
        loss, constraints = output
        if isinstance(constraints, Constraint):
            constraints = [constraints]
        if not (isinstance(loss, Tensor) and isinstance(constraints, tuple | list)):
            raise TypeError(_WRONG_OUTPUT)
        if not all(isinstance(c, Constraint) and isinstance(c.fun, Tensor) for c in constraints):
            raise TypeError(_WRONG_OUTPUT)
        if loss.numel() != 1 or not sum(each.fun.numel() for each in constraints):
            raise ValueError(
                "There must be one loss, and at least one constraint. " + _WRONG_OUTPUT
            )
        parts = [_as_vectors(each, number, loss) for number, each in enumerate(constraints)]
        values, lower, upper = map(torch.cat, zip(*parts, strict=True))
        shapes = tuple(each.fun.shape for each in constraints)
        return cls(loss.reshape(()), values, lower, upper, shapes)

    @property
    def violations(self) -> Tensor:
        """The distance by which each value lies outside its limits."""
        values = self.values.detach()
        return (values - values.clamp(self.lower, self.upper)).abs()

    def require_usable(self) -> None:
        """Raise ValueError unless the limits and the values allow a run to start here."""
        self._refuse(self.lower.isnan() | self.upper.isnan(), "has a limit that is NaN")
        self._refuse(~has_room(self.lower, self.upper), "has lower > upper")
        self._refuse(~self.values.isfinite(), f"is not finite {_AT_THE_START}")
        if not bool(self.loss.isfinite()):
            raise ValueError(f"The loss is not finite {_AT_THE_START}.")

    def require_finite_gradients(self, gradient_norm: float, row_norms: Tensor) -> None:
        """Raise ValueError unless these norms, of ∇f and of the rows of J, are finite."""
        self._refuse(~row_norms.isfinite(), f"has no finite gradient {_AT_THE_START}")
        if not math.isfinite(gradient_norm):
            raise ValueError(f"The loss has no finite gradient {_AT_THE_START}.")

    def describe_worst(self, index: int, violation: float) -> str:
        """Return the sentence that names the most violated value, given its index in `values`."""
        return f"The worst is {self._name(index)} by {violation:.3g}."

    def split(self, flat: Tensor) -> tuple[Tensor, ...]:
        """Cut a vector of shape (m,) into a tensor for each constraint, shaped like its values."""
        parts = torch.split(flat, [shape.numel() for shape in self.shapes])
        return tuple(part.view(shape) for part, shape in zip(parts, self.shapes, strict=True))

    def gradient(self, parameters: Sequence[Tensor], loss_weight: float, weights: Tensor) -> Tensor:
        """Return loss_weight · ∇f + Jᵀ weights, of shape (n,). The graph can be used again."""
        with torch.enable_grad():
            total = loss_weight * self.loss + (weights.to(self.values) * self.values).sum()
            total = total.view(1, 1)
        try:
            return Graph(total, parameters).pull_back(total.new_ones(1, 1))[0]
        except RuntimeError as error:
            if "through the graph a second time" in str(error):  # the closure called backward()
                raise TypeError(_WRONG_OUTPUT) from error
            raise

    def jacobian_times(self, parameters: Sequence[Tensor]) -> MatrixProduct:
        """Return the function v → Jv."""
        with torch.enable_grad():
            transposed = Graph(self.values[None], parameters).transposed()
        return lambda v: transposed.pull_back(v[None])[0]

    def row_norms(self, parameters: Sequence[Tensor], sizes: Tensor) -> Tensor:
        """Return the norms of the rows of J diag(sizes). With many rows they are estimates."""
        with torch.enable_grad():
            graph = Graph(self.values[None], parameters)
        if not graph.values.requires_grad:
            return torch.zeros_like(self.values)
        m = len(self.values)
        if m > _MOST_EXACT_ROWS:
            estimates = derivative_or_none(
                lambda: estimate_row_norms(self.jacobian_times(parameters), sizes)
            )
            if estimates is not None:
                return estimates.to(self.values)
        indices = torch.arange(m, device=self.values.device)
        rows = (graph.pull_back((indices == row).to(sizes)[None]) * sizes for row in range(m))
        return torch.cat([wide_norms(row) for row in rows]).to(self.values)

    def _refuse(self, is_faulty: Tensor, fault: str) -> None:
        """Raise ValueError for the first value that has this fault, if any has."""
        if bool(is_faulty.any()):
            first = int(is_faulty.int().argmax())
            raise ValueError(f"{self._name(first).capitalize()} {fault}.")

    def _name(self, index: int) -> str:
        """Return the words for one of `values`, such as "constraint 1, entry [0, 2],"."""
        for number, shape in enumerate(self.shapes):
            if index < shape.numel():
                entry = torch.unravel_index(torch.tensor(index, device="cpu"), shape)
                if shape.numel() == 1:
                    return f"constraint {number}"
                return f"constraint {number}, entry {[int(i) for i in entry]},"
            index -= shape.numel()
        raise IndexError(index)


def distance_to_solution(
    to_constraints: float, loss: float, gradient_norm: float, x_norm: float
) -> float:
    """Guess how far x must move: to meet the constraints, or to take a quadratic loss to zero."""
    to_zero_loss = 2 * abs(loss) / gradient_norm if gradient_norm else 0.0
    to_zero_loss = min(to_zero_loss, x_norm or math.inf)
    return float(max(to_constraints, to_zero_loss) or x_norm or 1.0)


def _as_vectors(constraint: Constraint, number: int, loss: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return a constraint's values and its two limits, as vectors on the device of the loss."""
    values = cast(Tensor, constraint.fun)
    if not values.is_floating_point():
        raise TypeError(
            f"Constraint {number} has values of {values.dtype}. Return real numbers and no "
            "comparison; for complex ones, use view_as_real."
        )
    values = values.to(loss.device, torch.promote_types(values.dtype, torch.float32))
    flat = values.reshape(-1)
    largest = torch.finfo(values.dtype).max
    shape = values.shape or (1,)

    def as_vector(given: Any, no_limit: float) -> Tensor:
        if given is None:
            given = no_limit
        # The usual case has nothing to send. `full_like` refuses a number that would overflow.
        if isinstance(given, int | float) and not largest < abs(given) < math.inf:
            return torch.full_like(flat, given)
        if type(given) is list:
            given = [no_limit if each is None else each for each in given]
        limit = send(given, values.dtype, values.device)
        if limit.requires_grad or not broadcasts_to(limit.shape, shape):
            raise ValueError(
                f"Constraint {number} has values of shape {tuple(values.shape)}, and a limit of "
                f"{tuple(limit.shape)}. A limit must broadcast to the values, and have no gradient."
            )
        return limit.expand(shape).reshape(-1)

    return flat, as_vector(constraint.lower, -math.inf), as_vector(constraint.upper, math.inf)
