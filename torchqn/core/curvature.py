"""The interface between a quasi-Newton method and its model of the inverse Hessian H.

As in Nocedal and Wright, g is the gradient, s a step, y the change in the gradient over that step,
B = H⁻¹ the model of the Hessian, and H₀ the matrix from which the updates start.

Start with `LineCurvature`. A line search calls its `begin` once, asks for a `direction`, and after
each step calls `update` with a `Secant`. L-BFGS implements it in `lbfgs.py` and `compact.py`, and
the other models are in the folder `torchqn/curvature`. Those that begin as L-BFGS and later become
a dense method derive from `Staged`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchqn.core.device import widest_dtype, with_host_fallback
from torchqn.core.factors import Factors
from torchqn.core.kronecker import Kronecker, Support
from torchqn.core.ranks import Share
from torchqn.core.start import InitialMatrix
from torchqn.core.vectors import Space

# What a checkpoint holds of a model. The keys of every `state` method are part of the saved format.
State: TypeAlias = dict[str, Any]

_MATRICES_FOR_SPECTRUM = 3  # H itself, and the working memory of its eigenvalue solver


class Secant(NamedTuple):
    """A step s = step · direction, and the gradient at its two ends.

    Attributes:
        direction: The direction of the step. If `chained`, the model may overwrite it with the next
            direction.
        step: The step length.
        before: The gradient at the start of the step.
        after: The gradient at its end. The model forms y = after − before where it will keep it.
        ys: yᵀs.
        sbs: sᵀBs, for the B that gave the direction.
        g_max: The larger ‖g‖∞ of the step's two ends.
        chained: Whether y is the new gradient less the one that the model saw last. Products with y
            then follow from those with the two gradients, which saves a pass over the model.
        prefers_large_scale: Whether a scale of H₀ from this pair should err on the large side.
    """

    direction: Tensor
    step: float
    before: Tensor
    after: Tensor
    ys: float
    sbs: float
    g_max: float
    chained: bool
    prefers_large_scale: bool = False


class Direction(NamedTuple):
    """The search direction d = −Hg, with the slope gᵀd if the model got that at no cost."""

    vector: Tensor
    slope: float | None = None


class Coupling(NamedTuple):
    """The columns H[:, index] for k variables, without forming them.

    They tell how the model moves the other variables when bounds stop these.

    Attributes:
        block: H[index][:, index], of shape k × k.
        times: The function that returns H[:, index] @ weights, for k weights.
    """

    block: Tensor
    times: Callable[[Tensor], Tensor]


class Curvature(ABC):
    """A model of the inverse Hessian H, which can be started, saved and inspected.

    Attributes:
        state_kind: What the model stores. Models that store the same thing can load each other's
            state.
        carries_over: Whether the model carries over from one point to the next. If not, the method
            calls `begin` at every point.
        space: The size, dtype and device of the vectors, and the ranks that work on them.
        split: Whether each rank holds only a share of the model.
        ready: Whether the model has begun. Setting this to False asks the method for a restart.
    """

    state_kind: str
    carries_over = True

    def __init__(self, space: Space) -> None:
        self.space = space
        self.split = space.ranks.size > 1
        self.ready = False

    @abstractmethod
    def begin(self, start: InitialMatrix) -> None:
        """Forget everything, and set H to the starting matrix H₀."""

    @abstractmethod
    def inverse_hessian(self) -> Tensor:
        """Return H as a new n × n tensor."""

    @abstractmethod
    def state(self) -> State:
        """Return plain values, tensors and one `Share`, which may use this object's memory."""

    @abstractmethod
    def load(self, state: State) -> None:
        """Copy what `state` returned, with the `Share` as it was or made whole."""

    def largest_share(self) -> Share | None:
        """Return the state's `Share` at its full size, with no memory behind it.

        The result is None if there is no such share, or no limit to its size.
        """
        return self.space.blank_share(self.space.n, dim=0)

    # What a method may ask for when the loss or the options change between steps.

    def forget_pairs(self) -> None:  # noqa: B027
        """Forget the pairs but keep the H₀ learnt from them, if the model holds the two apart."""

    def undo_self_scaling(self) -> None:
        """Forget how far self-scaling has enlarged H. Most models must restart for that."""
        self.ready = False

    def forbid_self_scaling(self) -> None:  # noqa: B027
        """Stop a model that switches to self-scaling by itself, until the next `begin`."""

    # The Kronecker factors of H₀, which only some models learn. See `kronecker.py`.

    @property
    def kronecker(self) -> Kronecker | None:
        """The learner of the Kronecker factors of H₀, or None if none are being learnt."""
        return None

    @property
    def is_factored(self) -> bool:
        """Whether H is held as a change to an H₀ with Kronecker factors, and has no `coupling`."""
        return False

    def drop_factors(self) -> None:  # noqa: B027
        """Stop learning Kronecker factors that are not in use, until the next `begin`."""

    # For the logger.

    def spectrum(self) -> Tensor:
        """Return the n eigenvalues of H, in ascending order.

        Where H is held as a change to H₀ = γP with Kronecker factors in use, they are those of
        P⁻¹H instead: γ in every direction that the pairs have not corrected. These need no n × n
        matrix, as those of H would. They are taken before the mask of the `Support`.
        """
        values: Tensor = with_host_fallback(torch.linalg.eigvalsh, self.inverse_hessian())
        return values

    def spectrum_numbers(self) -> int:
        """Return how many numbers `spectrum` allocates."""
        return _MATRICES_FOR_SPECTRUM * self.space.n**2


class LineCurvature(Curvature):
    """A model that gives directions for a line search, and learns from the steps along them.

    Attributes:
        definite: Whether the updates keep H positive definite, apart from rounding.
    """

    definite = True

    @property
    def overshoots(self) -> bool:
        """Whether the unit step along −Hg is as a rule too long, as it is under self-scaling."""
        return False

    @abstractmethod
    def direction(self, g: Tensor) -> Direction:
        """Return the direction −Hg."""

    @abstractmethod
    def update(self, secant: Secant, g: Tensor) -> Direction | None:
        """Update H so that Hy = s, and return the direction at the end of the step.

        Args:
            secant: The step.
            g: The gradient at its end, less what bounds block.

        Returns:
            −Hg for the new H, or None if the pair was skipped as unsafe.
        """

    def learn(self, secant: Secant, g: Tensor) -> bool:
        """Update H where no direction is wanted, and return whether the pair was used.

        Some models save a pass over their memory in this way.
        """
        return self.update(secant, g) is not None

    @abstractmethod
    def coupling(self, index: Tensor) -> Coupling | None:
        """Return the columns of H for a few variables. The result may be None if H is diagonal."""


class Staged(LineCurvature):
    """A model that is first L-BFGS and later a dense method. A subclass decides when to change.

    This base only passes each question on to whichever of the two is in use.
    """

    def _use(self, model: LineCurvature) -> None:
        self._current = model
        self.definite = model.definite
        self.split = model.split

    @property
    def overshoots(self) -> bool:
        return self._current.overshoots

    def direction(self, g: Tensor) -> Direction:
        return self._current.direction(g)

    def coupling(self, index: Tensor) -> Coupling | None:
        return self._current.coupling(index)

    def inverse_hessian(self) -> Tensor:
        return self._current.inverse_hessian()

    def spectrum(self) -> Tensor:
        return self._current.spectrum()

    def spectrum_numbers(self) -> int:
        return self._current.spectrum_numbers()


class Metric(NamedTuple):
    """A change of variables x = Lz, which turns H₀ = γLLᵀ into γI.

    A model works in the variables z, and so only ever deals with a multiple of the identity. A
    gradient g becomes Lᵀg there, and a step s becomes L⁻¹s. Most often L is the identity.

    In full, L = root · M · P^½, for Kronecker factors P and the mask M of their support. A gradient
    must be included in the support before it is brought into these variables.

    Attributes:
        root: A diagonal of shape (n,), a lower triangle of shape n × n, or None for the identity.
            With factors it is at most a diagonal.
        factors: P^½, or None without Kronecker factors.
        inverse_factors: P^−½, or None likewise.
        support: The entries that the factors may move.
    """

    root: Tensor | None
    factors: Factors | None = None
    inverse_factors: Factors | None = None
    support: Support = Support()

    @classmethod
    def from_shape(cls, shape: Tensor | None) -> "Metric":
        """Return the metric for which LLᵀ is this diagonal or matrix, or the identity for None."""
        if shape is None:
            return cls(None)
        if shape.ndim == 1:
            return cls(shape.sqrt())
        wide = shape.to(widest_dtype(shape.device))
        lower, _ = with_host_fallback(torch.linalg.cholesky_ex, wide)
        return cls(lower.to(shape.dtype))

    @property
    def is_identity(self) -> bool:
        return self.root is None and self.factors is None

    @property
    def is_diagonal(self) -> bool:
        return self.factors is None and (self.root is None or self.root.ndim == 1)

    def diagonal_entries(self, index: Tensor, dtype: torch.dtype) -> Tensor:
        """Return a few entries of an L that is diagonal."""
        return index.new_ones(len(index), dtype=dtype) if self.root is None else self.root[index]

    def gradient_in(self, g: Tensor) -> Tensor:
        """Return Lᵀg, the gradient in the variables z, for a vector or each row of a matrix."""
        if self.root is not None:
            g = g * self.root if self.root.ndim == 1 else g @ self.root
        return g if self.factors is None else self.factors.times(g)

    def step_in(self, s: Tensor) -> Tensor:
        """Return a z with Lz = s, which is the step in the variables z."""
        if self.root is not None and self.root.ndim == 1:
            s = s / self.root
        elif self.root is not None:
            s = with_host_fallback(
                torch.linalg.solve_triangular, self.root, s[:, None], upper=False
            )[:, 0]
        return s if self.inverse_factors is None else self.inverse_factors.times(s)

    def step_out(self, z: Tensor) -> Tensor:
        """Return Lz, the step in the variables x, for a vector or each row of a matrix."""
        if self.factors is not None:
            z = self.support.restrict_(self.factors.times(z))
        if self.root is None:
            return z
        return z * self.root if self.root.ndim == 1 else z @ self.root.T

    def shape_times(self, vectors: Tensor) -> Tensor:
        """Multiply by H₀/γ, which is LLᵀ within the support and `root` squared outside it."""
        without_factors = Metric(self.root)
        inner = without_factors.gradient_in(vectors)
        factors = self.factors
        if factors is not None:
            inner = self.support.confined(lambda rows: factors.times(factors.times(rows)), inner)
        return without_factors.step_out(inner)

    def state(self) -> State:
        """Return the entries that this metric adds to a model's state."""
        if self.factors is None or self.inverse_factors is None:
            return {"root": self.root}
        return {
            "root": self.root,
            "factors": self.factors.state(),
            "inverse_factors": self.inverse_factors.state(),
            **self.support.state(),
        }

    @classmethod
    def loaded(cls, space: Space, state: State) -> "Metric":
        """Return a copy of the metric whose entries are in a model's state."""
        root = None if state["root"] is None else space.adopt(state["root"])
        if "factors" not in state:
            return cls(root)
        factors = Factors.loaded(space, state["factors"])
        inverse_factors = Factors.loaded(space, state["inverse_factors"])
        return cls(root, factors, inverse_factors, Support.loaded(space, state))


def own_columns(share: Tensor, span: slice, index: Tensor) -> Tensor:
    """Return this rank's part of matrix[:, index], so that a sum over the ranks gives the whole.

    Args:
        share: The columns of the matrix that this rank holds.
        span: Which columns those are.
        index: The columns that are wanted. Those of other ranks come back as zeros.
    """
    if not share.shape[1]:
        return share.new_zeros(len(share), len(index))
    local = index - span.start
    clamped = local.clamp(0, share.shape[1] - 1)
    return share.index_select(1, clamped).mul_(clamped == local)
