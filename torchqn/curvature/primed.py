"""A dense method on a network: L-BFGS first, and then the method from the H₀ that it has learnt.

A matrix cannot take back its H₀, and a network starts on a plateau whose curvature is thousands of
times less than what follows. An H₀ from there is far too large in every direction that no pair has
corrected, and the weights drift along those until the units saturate. Pairs can change their H₀.
"""

from torch import Tensor

from torchqn.curvature.compact import Compact
from torchqn.curvature.dense import GENEROSITY, Dense
from torchqn.curvature.interface import Direction, Secant, State
from torchqn.curvature.reduced import Reduced
from torchqn.curvature.staged import Staged
from torchqn.curvature.start import Start
from torchqn.device.ranks import Ranks, Share

_PRIMING = 100  # pairs, by which the factors have settled
_PRIMER_PAIRS = _PRIMING // 4  # all that it finds useful


class Primed(Staged):
    """Stands for the primer while that lasts, and then for the method."""

    def __init__(self, method: Dense | Reduced) -> None:
        super().__init__(method.space)
        self._method, self.keeps = method, method.keeps
        self._use_primer(None)

    def _use_primer(self, primer: Compact | None) -> None:
        self._primer = primer
        self._use(primer or self._method)

    def _new_primer(self) -> Compact:
        """It takes no more memory than the method will, and in a checkpoint no other place."""
        if isinstance(self._method, Reduced):
            return Compact(self.space, min(_PRIMER_PAIRS, self._method.limit // 2), None)
        return Compact(self.space, _PRIMER_PAIRS, None, Ranks())

    def begin(self, start: Start) -> None:
        # Waiting for evidence would make other problems with matrices L-BFGS for no gain.
        self._use_primer(self._new_primer() if start.trusts_factors else None)
        self._current.begin(start)
        self.ready = True

    def update(self, secant: Secant, g: Tensor) -> Direction | None:
        following, kronecker = self._current.update(secant, g), self.kronecker
        if self._primer is None or kronecker is None or kronecker.count < _PRIMING:
            return following
        metric, gamma = self._primer.starting_matrix()
        self._use_primer(None)  # frees the pairs before the method takes its own memory
        self._method.begin_in(metric, GENEROSITY * gamma)
        return self.direction(g)

    def inverse_hessian(self) -> Tensor:
        whole = self._current.inverse_hessian()
        return whole.cpu() if self._method.split else whole

    def largest_share(self) -> Share | None:
        return self._method.largest_share()

    def state(self) -> State:
        state = self._current.state()
        if self._primer is None:
            return state
        if isinstance(self._method, Dense):
            state["rows"] = state["rows"].values
        return {"primer": state}

    def load(self, state: State) -> None:
        self._use_primer(self._new_primer() if "primer" in state else None)
        self._current.load(state.get("primer", state))
