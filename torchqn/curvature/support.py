"""The entries of the vector that have had a gradient, which are the only ones that H₀ may move.

Kronecker factors mix the entries of a matrix, so their product P moves an entry even if its own
gradient is always zero: a padding row, a pruned weight, the weight of a blank input. The loss does
not see such a move, so nothing takes it back. With M the diagonal mask of the support, H₀ is
therefore a multiple of MPM + (I − M), which is positive definite and keeps the two sets apart.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchqn.device.space import Space
from torchqn.device.transfer import send


class Support:
    """The mask M. It only grows, and every rank holds all of it.

    Attributes:
        mask: True for each entry that has had a gradient. It is None once all of them are known
            to have had one, and from then on the support costs nothing.
    """

    def __init__(self, mask: Tensor | None = None) -> None:
        self.mask = mask

    @classmethod
    def empty(cls, space: Space) -> "Support":
        """Return the support before any gradient has been seen."""
        return cls(torch.zeros(space.n, dtype=torch.bool, device=space.device))

    def include(self, gradient: Tensor) -> None:
        """Add the entries in which a gradient is not zero."""
        if self.mask is not None:
            self.mask.logical_or_(gradient)

    def restrict_(self, vectors: Tensor) -> Tensor:
        """Zero the entries outside the support, in place and along the last dimension."""
        return vectors if self.mask is None else vectors.mul_(self.mask)

    def confined(self, product: Callable[[Tensor], Tensor], vectors: Tensor) -> Tensor:
        """Multiply by MAM + (I − M), where `product` multiplies by A.

        For a vector within the support, `restrict_` of its product gives the same at less cost.
        """
        if self.mask is None:
            return product(vectors)
        return product(vectors * self.mask).where(self.mask, vectors)

    def state(self) -> dict[str, Any]:
        """Return the entry that a checkpoint needs, which is none for a complete support."""
        return {} if self.mask is None else {"support": self.mask.clone()}

    @classmethod
    def loaded(cls, space: Space, state: dict[str, Any]) -> "Support":
        """Read what `state` wrote. Formats up to 4 had no mask, and so a complete support."""
        if "support" not in state:
            return cls()
        return cls(send(state["support"], torch.bool, space.device).reshape(space.n).clone())
