"""How a dense method starts: as L-BFGS, until that has found a good H₀.

A matrix cannot take back its H₀, and the first pair is poor evidence for one. A first gradient
shows only the stiffest directions, and a network starts on a plateau whose curvature is thousands
of times less than what follows. An H₀ from there is far too large in every direction that no pair
has corrected, and the weights drift along those until the units saturate. L-BFGS holds its pairs
apart from H₀, and so can change it at any time. A dense method therefore warms up as L-BFGS, and
then takes over. Which warm-up it gets depends on what there is to learn:

    warm-up         when                             pairs   the method starts from
    `FactorWarmUp`  Kronecker factors are trusted    100     10γP, without the pairs
    `ScaleWarmUp`   else, with h0="auto", for BFGS   20      the BFGS update of 1 to 10 times γI,
                    and the self-scaled methods              by those pairs

`FactorWarmUp` stands in front of every dense method, since the reduced form makes the factors its
change of variables. `ScaleWarmUp` runs inside `DenseInverseHessian`, and so in the reduced form's
coordinates. With neither, a guessed H₀ is rescaled once, by the first pair.
"""

from abc import abstractmethod

from torch import Tensor
from torch.linalg import vecdot

from torchqn.core.compact import CompactLBFGS
from torchqn.core.curvature import Coupling, Direction, LineCurvature, Metric, Secant, State
from torchqn.core.kronecker import Kronecker
from torchqn.core.ranks import Ranks, Share
from torchqn.core.start import InitialMatrix
from torchqn.core.vectors import Space

# A dense method starts from up to this multiple of γ. That is because γ = yᵀs/yᵀy reflects the
# stiffest directions, which dominate a gradient, and the updates shrink an H that is too large far
# sooner than they grow one that is too small.
GAMMA_BOOST = 10.0

SCALE_WARM_UP_PAIRS = (
    20  # enough to reach past the stiffest directions, and little next to a matrix
)
PAIRS_TO_SETTLE = 100  # by which the Kronecker factors have settled
_FACTOR_WARM_UP_HISTORY = PAIRS_TO_SETTLE // 4  # all that `Kronecker.useful_pairs` allows by then


class DenseMethod(LineCurvature):
    """A model that applies a dense update rule, and so cannot change its H₀ once it has begun.

    Attributes:
        limit: How many directions it holds, or None if it holds the whole matrix.
    """

    limit: int | None = None

    @abstractmethod
    def begin_in(self, metric: Metric, scale: float) -> None:
        """Start from the H₀ that is this multiple of the identity in the metric's variables."""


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

    @property
    def kronecker(self) -> Kronecker | None:
        return self._current.kronecker

    @property
    def is_factored(self) -> bool:
        return self._current.is_factored

    def direction(self, g: Tensor) -> Direction:
        return self._current.direction(g)

    def coupling(self, index: Tensor) -> Coupling | None:
        return self._current.coupling(index)

    def forget_pairs(self) -> None:
        self._current.forget_pairs()

    def inverse_hessian(self) -> Tensor:
        return self._current.inverse_hessian()

    def spectrum(self) -> Tensor:
        return self._current.spectrum()

    def spectrum_numbers(self) -> int:
        return self._current.spectrum_numbers()


class FactorWarmUp(Staged):
    """A dense method that, on a network, warms up as L-BFGS to learn the factors of its H₀."""

    def __init__(self, method: DenseMethod) -> None:
        super().__init__(method.space)
        self._method = method
        self.state_kind = method.state_kind
        self._set_stage(warms_up=False)

    def begin(self, start: InitialMatrix) -> None:
        # Waiting for evidence for the factors would make other problems L-BFGS for no gain.
        self._set_stage(warms_up=start.trusts_factors)
        self._current.begin(start)
        self.ready = True

    def update(self, secant: Secant, g: Tensor) -> Direction | None:
        direction = self._current.update(secant, g)
        kronecker = self.kronecker
        if self._warm_up is None or kronecker is None or kronecker.count < PAIRS_TO_SETTLE:
            return direction
        metric, gamma = self._warm_up.starting_matrix()
        self._set_stage(warms_up=False)  # frees the pairs before the method takes its own memory
        self._method.begin_in(metric, GAMMA_BOOST * gamma)
        return self.direction(g)

    def _set_stage(self, warms_up: bool) -> None:
        """Use a new L-BFGS, or else the method.

        The pairs take no more memory than the method will. Beside a whole matrix they are not split
        over the ranks, since a checkpoint keeps its one `Share` for the matrix.
        """
        self._warm_up: CompactLBFGS | None
        if not warms_up:
            self._warm_up = None
        elif self._method.limit is None:
            self._warm_up = CompactLBFGS(self.space, _FACTOR_WARM_UP_HISTORY, None, Ranks())
        else:
            pairs = min(_FACTOR_WARM_UP_HISTORY, self._method.limit // 2)
            self._warm_up = CompactLBFGS(self.space, pairs, None)
        self._use(self._warm_up or self._method)

    def inverse_hessian(self) -> Tensor:
        whole = self._current.inverse_hessian()
        return whole.cpu() if self._method.split else whole

    def largest_share(self) -> Share | None:
        return self._method.largest_share()

    def state(self) -> State:
        state = self._current.state()
        if self._warm_up is None:
            return state
        if self._method.limit is None:
            state["rows"] = state["rows"].values  # a plain tensor in place of a `Share`
        return {"primer": state}

    def load(self, state: State) -> None:
        self._set_stage(warms_up="primer" in state)
        self._current.load(state.get("primer", state))


class ScaleWarmUp(CompactLBFGS):
    """The L-BFGS with which a dense method warms up to learn the scale of its H₀.

    It keeps every pair so far, whole on each rank. So its H is that of BFGS, from an H₀ whose γ
    follows the newest pair.
    """

    def __init__(self, space: Space) -> None:
        super().__init__(space._replace(ranks=Ranks()), SCALE_WARM_UP_PAIRS, None)

    def finish(self) -> tuple[Tensor, Tensor, Tensor]:
        """Choose the final scale of H₀, and return H as diag(diagonal) + leftᵀ right.

        γ is about the inverse of the middle of the curvatures seen, half the stiffest. For all
        that is yet unseen their geometric mean is the safer guess, so H₀ grows by half the root
        of their ratio: hardly at all if the problem is well conditioned.

        Returns:
            The diagonal of shape (n,), and `left` and `right` of shape 2m × n.
        """
        rows = self.history.rows
        metric = self._metric
        squares = vecdot(rows, rows)
        softest = (self._ys / squares[0::2]).min()  # yᵀs/sᵀs
        stiffest = (squares[1::2] / self._ys).max()  # yᵀy/yᵀs
        boost = (stiffest / softest).sqrt_().div_(2).nan_to_num_(1.0).clamp_(1.0, GAMMA_BOOST)
        self._gamma = self._gamma * boost
        shape = rows.new_ones(self.space.n) if metric.root is None else metric.root.square()
        return shape * self._gamma, metric.step_out(rows), metric.step_out(self._row_weights(rows))

    def state(self) -> State:
        return {**super().state(), "rows": self.history.rows}  # the matrix is the one `Share`
