"""General constraints, and a loss with their values at one point."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchqn.core.bounds import has_room
from torchqn.core.checks import broadcasts_to
from torchqn.core.device import send
from torchqn.core.errors import derivative_or_none
from torchqn.core.vectors import wide_norms
from torchqn.derivatives import Graph
from torchqn.linalg import MatrixProduct, norms_by

_FEW = 64  # constraints that each get a backward pass; or else products for all
_AT_THE_START = "at the start. Start where it is defined"
_RETURNS = (
    "The closure must return the loss and a list of Constraint(values, lower, upper), with tensors "
    "for the loss and the values. It must not call backward()."
)


@dataclass(frozen=True)
class Constraint:
    """lower ≤ c(x) ≤ upper, for each entry of c. Equal limits make an equality.

    Args:
        fun: For `minimize`, the function c, in torch or in NumPy. For the closure of
            `AugmentedLagrangian`, the tensor of its values.
        lower: A number, or a tensor that broadcasts to the values. None is no limit.
        upper: The same.
    """

    fun: Any
    lower: Any = None
    upper: Any = None

    def __post_init__(self) -> None:
        if self.lower is None and self.upper is None:
            raise ValueError("A Constraint needs a limit. For c(x) = 0, pass lower=0, upper=0.")


class ConstrainedValues(NamedTuple):
    """With all the constraints in one vector, and with its graph."""

    loss: Tensor
    values: Tensor
    lower: Tensor
    upper: Tensor
    shapes: tuple[torch.Size, ...]

    @classmethod
    def of(cls, output: Any) -> "ConstrainedValues":
        if not (isinstance(output, tuple | list) and len(output) == 2):
            raise TypeError(_RETURNS)
        loss, given = output
        given = [given] if isinstance(given, Constraint) else given
        is_list = isinstance(given, tuple | list) and all(isinstance(c, Constraint) for c in given)
        if not (is_list and all(isinstance(t, Tensor) for t in (loss, *(c.fun for c in given)))):
            raise TypeError(_RETURNS)
        if loss.numel() != 1 or not sum(each.fun.numel() for each in given):
            raise ValueError("There must be one loss, and at least one constraint. " + _RETURNS)
        parts = zip(*(_flat(each, place, loss) for place, each in enumerate(given)), strict=True)
        values, lower, upper = map(torch.cat, parts)
        return cls(loss.reshape(()), values, lower, upper, tuple(c.fun.shape for c in given))

    @property
    def violations(self) -> Tensor:
        values = self.values.detach()
        return (values - values.clamp(self.lower, self.upper)).abs()

    def require_usable(self) -> None:
        self._refuse(self.lower.isnan() | self.upper.isnan(), "has a limit that is NaN")
        self._refuse(~has_room(self.lower, self.upper), "has lower > upper")
        self._refuse(~self.values.isfinite(), f"is not finite {_AT_THE_START}")
        if not bool(self.loss.isfinite()):
            raise ValueError(f"The loss is not finite {_AT_THE_START}.")

    def require_slopes(self, slope: float, row_norms: Tensor) -> None:
        self._refuse(~row_norms.isfinite(), f"has no finite gradient {_AT_THE_START}")
        if not math.isfinite(slope):
            raise ValueError(f"The loss has no finite gradient {_AT_THE_START}.")

    def _refuse(self, faults: Tensor, what: str) -> None:
        if bool(faults.any()):
            raise ValueError(f"{self.name(int(faults.int().argmax())).capitalize()} {what}.")

    def name(self, index: int) -> str:
        for place, shape in enumerate(self.shapes):
            if index < shape.numel():
                entry = [
                    int(i) for i in torch.unravel_index(torch.tensor(index, device="cpu"), shape)
                ]
                return f"constraint {place}" + (f", entry {entry}," if shape.numel() > 1 else "")
            index -= shape.numel()
        raise IndexError(index)

    def describe_worst(self, index: int, violation: float) -> str:
        return f"The worst is {self.name(index)} by {violation:.3g}."

    def split(self, flat: Tensor) -> tuple[Tensor, ...]:
        """As the constraints were given."""
        parts = torch.split(flat, [shape.numel() for shape in self.shapes])
        return tuple(part.view(shape) for part, shape in zip(parts, self.shapes, strict=True))

    def pull_back(self, parameters: Sequence[Tensor], of_loss: float, weights: Tensor) -> Tensor:
        """The gradient of this multiple of the loss, plus the values with these weights."""
        with torch.enable_grad():
            total = (of_loss * self.loss + (weights.to(self.values) * self.values).sum()).view(1, 1)
        try:
            return Graph(total, parameters).pull_back(total.new_ones(1, 1))[0]
        except RuntimeError as error:
            if "through the graph a second time" in str(error):
                raise TypeError(_RETURNS) from error
            raise

    def jacobian_times(self, parameters: Sequence[Tensor]) -> MatrixProduct:
        """Return the function v → Jv, for the constraints' Jacobian."""
        with torch.enable_grad():
            transposed = Graph(self.values[None], parameters).transposed()
        return lambda v: transposed.pull_back(v[None])[0]

    def row_norms(self, parameters: Sequence[Tensor], sizes: Tensor) -> Tensor:
        """Of the constraints' Jacobian times diag(sizes). With many rows they are estimates."""
        with torch.enable_grad():
            graph, count = Graph(self.values[None], parameters), len(self.values)
        if not graph.values.requires_grad:
            return torch.zeros_like(self.values)

        def by_products() -> Tensor:
            return norms_by(self.jacobian_times(parameters), sizes)

        if count > _FEW and (found := derivative_or_none(by_products)) is not None:
            return found.to(self.values)
        places = torch.arange(count, device=self.values.device)
        rows = (graph.pull_back((places == row).to(sizes)[None]) * sizes for row in range(count))
        return torch.cat([wide_norms(row) for row in rows]).to(self.values)


def _flat(constraint: Constraint, place: int, loss: Tensor) -> tuple[Tensor, ...]:
    values = constraint.fun
    if not values.is_floating_point():
        raise TypeError(
            f"Constraint {place} has values of {values.dtype}. Return real numbers and no "
            "comparison; for complex ones, use view_as_real."
        )
    values = values.to(loss.device, torch.promote_types(values.dtype, torch.float32))
    flat, largest, sides = values.reshape(-1), torch.finfo(values.dtype).max, []
    for given, open_ in ((constraint.lower, -math.inf), (constraint.upper, math.inf)):
        side = open_ if given is None else given
        if isinstance(side, int | float) and not largest < abs(side) < math.inf:
            sides.append(torch.full_like(flat, side))  # the usual case, with nothing to send
            continue
        side = [open_ if each is None else each for each in side] if type(side) is list else side
        limit = send(side, values.dtype, values.device)
        if limit.requires_grad or not broadcasts_to(limit.shape, values.shape or (1,)):
            raise ValueError(
                f"Constraint {place} has values of shape {tuple(values.shape)}, and a limit of "
                f"{tuple(limit.shape)}. A limit must broadcast to the values, and have no gradient."
            )
        sides.append(limit.expand(values.shape or (1,)).reshape(-1))
    return flat, *sides
