"""What every model of the curvature takes and gives."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchqn.curvature.coupling import Coupling
from torchqn.curvature.start import Start
from torchqn.device.ranks import Share
from torchqn.device.space import Space
from torchqn.device.transfer import anywhere

if TYPE_CHECKING:
    from torchqn.curvature.kronecker import Kronecker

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
    def begin(self, start: Start) -> None:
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
