"""A change of variables x = Lz that turns the shape LLᵀ of H₀ into the identity.

What every model of the curvature takes and gives.

A few columns of H: how the model moves the other variables when some are made to stop.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchqn.core.device import anywhere, widest_dtype
from torchqn.core.factors import Factors
from torchqn.core.kronecker import Kronecker, Support
from torchqn.core.ranks import Share
from torchqn.core.start import InitialMatrix
from torchqn.core.vectors import Space


class Coupling(NamedTuple):
    """H[:, index], without forming it."""

    block: Tensor  # H[index][:, index]
    times: Callable[[Tensor], Tensor]  # the columns' sum with these weights


def own_columns(share: Tensor, span: slice, index: Tensor) -> Tensor:
    """Columns of a matrix of which this rank holds a span, with zeros for those of other ranks."""
    if not share.shape[1]:
        return share.new_zeros(len(share), len(index))
    local = index - span.start
    inside = local.clamp(0, share.shape[1] - 1)
    return share.index_select(1, inside).mul_(inside == local)


State: TypeAlias = dict[str, Any]


class Secant(NamedTuple):
    """A step s = step · direction, and the gradient at its two ends."""

    direction: Tensor  # if `chained`, the curvature may write the next one over it
    step: float
    before: Tensor
    after: Tensor  # y = after − before, left to be computed where it will be kept
    ys: float
    sbs: float  # sᵀBs, for the B that gave the direction
    g_max: float  # the larger ‖g‖∞ of the step's two ends
    chained: bool  # y is the new gradient less the one that the curvature saw last
    generous: bool = False  # a scale of H₀ taken from this pair should err on the large side


class Direction(NamedTuple):
    """d = −Hg, with gᵀd if that came for free."""

    vector: Tensor
    slope: float | None = None


class Curvature(ABC):
    """An estimate of the inverse Hessian H."""

    keeps: str  # curvatures that keep the same thing can load each other's state
    lasting = True  # whether the estimate carries over from one point to the next

    def __init__(self, space: Space) -> None:
        self.space = space
        self.split = space.ranks.size > 1  # whether each rank holds only a share
        self.ready = False  # whether `begin` has been called since it was last discarded

    @property
    def kronecker(self) -> "Kronecker | None":
        """The factors of H₀, while they are being learnt."""
        return None

    @property
    def is_factored(self) -> bool:
        """Whether H is held as a change to a factored H₀, which has no `coupling`."""
        return False

    @abstractmethod
    def begin(self, start: InitialMatrix) -> None:
        """Forget everything, and set H to the starting matrix."""

    @abstractmethod
    def inverse_hessian(self) -> Tensor:
        """H as a new n × n tensor."""

    @abstractmethod
    def state(self) -> State:
        """Plain values, tensors and one `Share`, which may use this object's memory."""

    @abstractmethod
    def load(self, state: State) -> None:
        """Copy what `state` returned, with the `Share` as it was or made whole."""

    def largest_share(self) -> Share | None:
        """The `Share` at its full size, with no memory behind it. None if it has no limit."""
        return self.space.blank_share(self.space.n, dim=0)

    def shed_detail(self) -> None:  # noqa: B027
        """Forget what is peculiar to the last few steps, if that can be told from the rest."""

    def undo_self_scaling(self) -> None:
        """Forget how far self-scaling has enlarged H. Most models must start anew for that."""
        self.ready = False

    def forbid_self_scaling(self) -> None:  # noqa: B027
        """Stop a model that takes up self-scaling of its own accord, until the next start."""

    def drop_factors(self) -> None:  # noqa: B027
        """Stop watching for Kronecker factors that are not in use, until the next start."""

    def spectrum_numbers(self) -> int:
        """How many numbers `spectrum` allocates."""
        return 3 * self.space.n**2

    def spectrum(self) -> Tensor:
        """Return the n eigenvalues of H, in ascending order.

        Where H is held as a change to H₀ = γP with Kronecker factors in use, they are those of
        P⁻¹H instead: γ in every direction that the pairs have not corrected. These need no n × n
        matrix, as those of H would. They are taken before the mask of the `Support`.
        """
        values: Tensor = anywhere(torch.linalg.eigvalsh, self.inverse_hessian())
        return values


class LineCurvature(Curvature):
    """A curvature that gives directions to search along."""

    definite = True  # whether only rounding can make H indefinite

    @property
    def overshoots(self) -> bool:
        """Whether the unit step along −Hg is as a rule too long."""
        return False

    @abstractmethod
    def direction(self, g: Tensor) -> Direction:
        """−Hg."""

    @abstractmethod
    def coupling(self, index: Tensor) -> Coupling | None:
        """The columns of H for a few variables. May be None if H is diagonal."""

    @abstractmethod
    def update(self, secant: Secant, g: Tensor) -> Direction | None:
        """Learn from a step, and give the direction at its end. None if the pair is unsafe."""

    def learn(self, secant: Secant, g: Tensor) -> bool:
        """`update` where no direction is wanted, which may save a pass."""
        return self.update(secant, g) is not None


class Metric(NamedTuple):
    """L is `root`, a diagonal or a triangle, times any square root of Kronecker factors.

    With factors, `root` is at most a diagonal, and the mask of the `support` stands between the
    two. A gradient must be included in the support before it is brought into these variables.
    """

    root: Tensor | None
    factors: Factors | None = None
    inverse_factors: Factors | None = None
    support: Support = Support()

    @classmethod
    def of(cls, shape: Tensor | None) -> "Metric":
        if shape is None:
            return cls(None)
        if shape.ndim == 1:
            return cls(shape.sqrt())
        wide = shape.to(widest_dtype(shape.device))
        return cls(anywhere(torch.linalg.cholesky_ex, wide)[0].to(shape.dtype))

    @property
    def is_identity(self) -> bool:
        return self.root is None and self.factors is None

    @property
    def is_diagonal(self) -> bool:
        return self.factors is None and (self.root is None or self.root.ndim == 1)

    def units(self, index: Tensor, dtype: torch.dtype) -> Tensor:
        """A few entries of a diagonal L."""
        return index.new_ones(len(index), dtype=dtype) if self.root is None else self.root[index]

    def gradient_in(self, g: Tensor) -> Tensor:
        """Lᵀg, along the last dimension."""
        if self.root is not None:
            g = g * self.root if self.root.ndim == 1 else g @ self.root
        return g if self.factors is None else self.factors.times(g)

    def step_in(self, s: Tensor) -> Tensor:
        """Return a z with Lz = s."""
        if self.root is not None and self.root.ndim == 1:
            s = s / self.root
        elif self.root is not None:
            s = anywhere(torch.linalg.solve_triangular, self.root, s[:, None], upper=False)[:, 0]
        return s if self.inverse_factors is None else self.inverse_factors.times(s)

    def step_out(self, z: Tensor) -> Tensor:
        """Lz, along the last dimension."""
        if self.factors is not None:
            z = self.support.restrict_(self.factors.times(z))
        if self.root is None:
            return z
        return z * self.root if self.root.ndim == 1 else z @ self.root.T

    def shape_times(self, vectors: Tensor) -> Tensor:
        """Multiply by the shape of H₀: LLᵀ within the support, and `root` squared outside it."""
        plain = Metric(self.root)
        inner = plain.gradient_in(vectors)
        if (factors := self.factors) is not None:
            inner = self.support.confined(lambda rows: factors.times(factors.times(rows)), inner)
        return plain.step_out(inner)

    def state(self) -> State:
        if self.factors is None or self.inverse_factors is None:
            return {"root": self.root}
        both = {"factors": self.factors.state(), "inverse_factors": self.inverse_factors.state()}
        return {"root": self.root, **both, **self.support.state()}

    @classmethod
    def loaded(cls, space: Space, state: State) -> "Metric":
        root = None if state["root"] is None else space.adopt(state["root"])
        if "factors" not in state:
            return cls(root)
        factors = Factors.loaded(space, state["factors"])
        inverse_factors = Factors.loaded(space, state["inverse_factors"])
        return cls(root, factors, inverse_factors, Support.loaded(space, state))
