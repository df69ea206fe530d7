"""How a dense method starts: as L-BFGS, until that has found a good H₀.

A matrix cannot take back its H₀, and the first pair is poor evidence for one. A first gradient
shows only the stiffest directions, and a network starts on a plateau whose curvature is thousands
of times less than what follows. An H₀ from there is far too large in every direction that no pair
has corrected, and the weights drift along those until the units saturate. L-BFGS holds its pairs
apart from H₀, and so can change it at any time. A dense method therefore warms up as L-BFGS, and
then takes over. How long that lasts depends on what there is to learn:

    it learns     when                             pairs   the method starts from
    the factors   Kronecker factors are trusted    100     10γP, without the pairs
    the scale     else, with h0="auto", for BFGS   20      the BFGS update of 1 to 10 times γI,
                  and the self-scaled methods              by those pairs

With neither, a guessed H₀ is rescaled once, by the first pair. The reduced form makes the factors
its change of variables, and learns the scale in its coordinates, by a `WarmUp` of its small matrix.
"""

from torch import Tensor
from torch.linalg import vecdot

from torchqn.core.compact import CompactLBFGS
from torchqn.core.curvature import Direction, Secant, Staged, State
from torchqn.core.kronecker import Kronecker
from torchqn.core.ranks import Ranks, Share
from torchqn.core.start import InitialMatrix
from torchqn.curvature.dense import GAMMA_BOOST, DenseInverseHessian, DenseMethod

# These are enough to reach past the stiffest directions, and little next to a matrix.
SCALE_WARM_UP_PAIRS = 20
PAIRS_TO_SETTLE = 100  # by which the Kronecker factors have settled
_FACTOR_WARM_UP_HISTORY = PAIRS_TO_SETTLE // 4  # all that `Kronecker.useful_pairs` allows by then


class WarmUp(Staged):
    """A dense method, for which L-BFGS stands in until it has learnt the factors or the scale."""

    def __init__(self, method: DenseMethod) -> None:
        super().__init__(method.space)
        self._method = method
        self.state_kind = method.state_kind
        self._set_stage()

    def begin(self, start: InitialMatrix) -> None:
        # Waiting for evidence for the factors would make other problems L-BFGS for no gain.
        learns_factors = start.trusts_factors
        wants_scale = start.prefers_large_scale and self._method.warms_up_for_scale
        self._set_stage(learns_factors, learns_scale=wants_scale and not learns_factors)
        if not learns_factors:
            self._method.begin(start)
        if self._lbfgs is not None:
            self._lbfgs.begin(start)
        self.ready = True

    def update(self, secant: Secant, g: Tensor) -> Direction | None:
        direction = self._current.update(secant, g)
        lbfgs = self._lbfgs
        if lbfgs is None:
            return direction
        if self.kronecker is not None and self.kronecker.count >= PAIRS_TO_SETTLE:
            metric, gamma = lbfgs.starting_matrix()
            del lbfgs
            self._set_stage()  # frees the pairs before the method takes its own memory
            self._method.begin_in(metric, GAMMA_BOOST * gamma)
        elif not self._learns_factors and lbfgs.history.count == SCALE_WARM_UP_PAIRS:
            assert isinstance(self._method, DenseInverseHessian)
            self._method.begin_from(*lbfgs.as_low_rank_change(_scale_boost(lbfgs)))
            del lbfgs
            self._set_stage()
        else:
            return direction
        return self.direction(g)

    def _set_stage(self, learns_factors: bool = False, learns_scale: bool = False) -> None:
        """Use a new L-BFGS if there is something to learn, and otherwise the method.

        The pairs take no more memory than the method will. Beside a whole matrix they are not split
        over the ranks, since a checkpoint keeps its one `Share` for the matrix.
        """
        space = self.space
        self._learns_factors = learns_factors
        self._lbfgs: CompactLBFGS | None = None
        if learns_scale:  # it keeps every pair, so its H is that of BFGS from the newest γ
            self._lbfgs = CompactLBFGS(space._replace(ranks=Ranks()), SCALE_WARM_UP_PAIRS, None)
        elif learns_factors and self._method.limit is not None:
            pairs = min(_FACTOR_WARM_UP_HISTORY, self._method.limit // 2)
            self._lbfgs = CompactLBFGS(space, pairs, None)
        elif learns_factors:
            self._lbfgs = CompactLBFGS(space, _FACTOR_WARM_UP_HISTORY, None, Ranks())
        self._use(self._lbfgs or self._method)
        if learns_scale:  # the method has begun too, and is part of the state
            self.split = self._method.split

    @property
    def awaits_first_pair(self) -> bool:
        """Whether no pair has been learnt since a start whose scale is a guess."""
        if self._lbfgs is not None:
            return not self._lbfgs.history.count
        return self._method.boost is not None

    # While only the scale is being learnt, the pairs are part of the method's own H.

    @property
    def kronecker(self) -> Kronecker | None:
        return self._current.kronecker if self._learns_factors else None

    @property
    def is_factored(self) -> bool:
        return self._learns_factors or self._method.is_factored

    def forget_pairs(self) -> None:
        if self._learns_factors:
            self._current.forget_pairs()

    def inverse_hessian(self) -> Tensor:
        whole = self._current.inverse_hessian()
        return whole.cpu() if self._method.split else whole

    def largest_share(self) -> Share | None:
        return self._method.largest_share()

    def state(self) -> State:
        state = self._current.state()
        if self._lbfgs is None:
            return state
        if self._method.limit is None:
            state["rows"] = state["rows"].values  # a plain tensor in place of a `Share`
        if self._learns_factors:
            return {"primer": state}
        return {**self._method.state(), "opening": state}

    def load(self, state: State) -> None:
        self._set_stage(learns_factors="primer" in state, learns_scale="opening" in state)
        if not self._learns_factors:
            self._method.load(state)
        if self._lbfgs is not None:
            self._lbfgs.load(state["primer" if self._learns_factors else "opening"])


def _scale_boost(lbfgs: CompactLBFGS) -> Tensor:
    """Return the factor on γ with which a warm-up for the scale ends.

    γ is about the inverse of the middle of the curvatures seen, half the stiffest. For all that is
    yet unseen their geometric mean is the safer guess, so H₀ grows by half the root of their
    ratio: hardly at all if the problem is well conditioned.
    """
    squares: Tensor = vecdot(lbfgs.history.rows, lbfgs.history.rows)
    softest = (lbfgs.ys / squares[0::2]).min()  # yᵀs/sᵀs
    stiffest = (squares[1::2] / lbfgs.ys).max()  # yᵀy/yᵀs
    return (stiffest / softest).sqrt_().div_(2).nan_to_num_(1.0).clamp_(1.0, GAMMA_BOOST)
