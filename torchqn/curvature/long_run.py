"""The default model of `LBFGS`: the compact form, which on a long run may turn to self-scaling.

Unless a network has trained for 100 iterations, this is `CompactLBFGS` and no more.

The Hessian of a physics-informed network, or of any network that fits smooth data closely, has a
few hundred stiff directions and is nearly flat in all others. L-BFGS keeps forgetting those, and
learning them again. A reduced Hessian keeps them in the same memory, and self-scaling can then
lengthen the steps in all the rest. Where the stiff directions are too many to keep, as in most
classifiers, that gains nothing and gives up the refitting of the Kronecker factors. The `novelty`
of the pairs tells the two cases apart. The change itself is that at the end of a warm-up in
`warm_up.py`.
"""

import math

import torch
from torch import Tensor

from torchqn.core.compact import CompactLBFGS
from torchqn.core.curvature import Direction, Secant, Staged, State
from torchqn.core.kronecker import Kronecker
from torchqn.core.ranks import Share
from torchqn.core.start import InitialMatrix
from torchqn.core.vectors import Space
from torchqn.curvature.dense import GAMMA_BOOST
from torchqn.curvature.reduced import ReducedHessian
from torchqn.curvature.updates import Rule, self_scaled_broyden
from torchqn.curvature.warm_up import PAIRS_TO_SETTLE

# Conjugate gradients, which never meet a direction twice, give a novelty of 1/√2. Classifiers of
# many inputs stay above 0.5, and physics-informed networks fall to between 0.05 and 0.4.
_LOW_NOVELTY = 0.45
# The share of the pairs' memory that the basis takes. The rest holds the two roots of the factors.
_BASIS_SHARE = 0.9


class SelfScalingSwitch(Staged):
    """L-BFGS, which gives way to `SSBroyden` in reduced form once its pairs repeat themselves.

    After the change the L-BFGS has no pairs, but keeps its factors, so that the run can go back.
    """

    state_kind = CompactLBFGS.state_kind

    def __init__(self, space: Space, history_size: int) -> None:
        super().__init__(space)
        self._lbfgs = CompactLBFGS(space, history_size, None)
        self._may_self_scale = False
        self._use(self._lbfgs)

    @property
    def kronecker(self) -> Kronecker | None:
        return self._lbfgs.kronecker

    @property
    def is_factored(self) -> bool:
        return self._current.is_factored

    def begin(self, start: InitialMatrix) -> None:
        self._use(self._lbfgs)
        self._lbfgs.begin(start)
        self._may_self_scale = start.may_self_scale
        self.ready = True

    def update(self, secant: Secant, g: Tensor) -> Direction | None:
        direction = self._current.update(secant, g)
        if direction is not None and self._may_self_scale and self._pairs_repeat_themselves():
            self._switch_to_self_scaling()
            return self.direction(g)
        return direction

    def learn(self, secant: Secant, g: Tensor) -> bool:
        has_learnt = self._current.learn(secant, g)
        if has_learnt and self._may_self_scale and self._pairs_repeat_themselves():
            self._switch_to_self_scaling()
        return has_learnt

    def _pairs_repeat_themselves(self) -> bool:
        """Return whether L-BFGS and its factors are in use, and a due check finds low novelty."""
        if self._current is not self._lbfgs:
            return False
        kronecker = self._lbfgs.kronecker
        if kronecker is None or not (kronecker.power and is_due_for_novelty_check(kronecker.count)):
            return False
        return novelty(self._lbfgs.gram_of_changes()) < _LOW_NOVELTY

    def _switch_to_self_scaling(self) -> None:
        lbfgs = self._lbfgs
        assert lbfgs.kronecker is not None
        lbfgs.kronecker.is_newly_fitted = False  # there will be no later pair to clear it
        metric, gamma = lbfgs.starting_matrix()
        lbfgs.forget_pairs()  # frees the pairs' memory before the basis takes it
        reduced = self._new_reduced_hessian()
        reduced.begin_in(metric, GAMMA_BOOST * gamma)
        self._use(reduced)

    def _new_reduced_hessian(self) -> ReducedHessian:
        max_pairs = self._lbfgs.history.max_pairs
        assert max_pairs is not None
        vectors = 2 * max_pairs
        # Twice n leaves room for the empty rows that pile up once the basis spans everything.
        rows = min(int(_BASIS_SHARE * vectors), 2 * self.space.n)
        return ReducedHessian(self.space, Rule(self_scaled_broyden, self_scaled=True), rows)

    def forget_pairs(self) -> None:
        self._use(self._lbfgs)
        self._lbfgs.forget_pairs()

    def undo_self_scaling(self) -> None:
        self._use(self._lbfgs)

    def forbid_self_scaling(self) -> None:
        self._may_self_scale = False
        self._use(self._lbfgs)

    def drop_factors(self) -> None:
        self._lbfgs.drop_factors()

    def largest_share(self) -> Share | None:
        return self._lbfgs.largest_share()

    def state(self) -> State:
        """Return a state that any L-BFGS can load.

        One that has no room for the basis goes on from the factors.
        """
        state = {**self._lbfgs.state(), "may_self_scale": self._may_self_scale}
        if self._current is not self._lbfgs:
            state["rows"] = self.space.empty(0, self.space.n)  # a state holds only one `Share`
            state["self_scaled"] = self._current.state()
        return state

    def load(self, state: State) -> None:
        self._use(self._lbfgs)
        self._lbfgs.load(state)
        self._may_self_scale = bool(state.get("may_self_scale"))  # formats up to 4 lack it
        if "self_scaled" in state and state["limit"] == self._lbfgs.history.limit:
            reduced = self._new_reduced_hessian()
            reduced.load(state["self_scaled"])
            self._use(reduced)


def is_due_for_novelty_check(pairs: int) -> bool:
    """Return whether a count is one of 100, 150, 200, 300, 400, 600, …, which grow ever rarer."""
    if pairs < PAIRS_TO_SETTLE:
        return False
    halves, remainder = divmod(pairs, PAIRS_TO_SETTLE // 2)
    # Written in binary, those counts of halves are 10, 11, 100, 110, 1000, 1100, …
    return not remainder and f"{halves:b}".rstrip("0") in ("1", "11")


def novelty(gram: Tensor) -> float:
    """Return the share of a vector's length that lies outside the span of the vectors before it.

    This is the geometric mean over the vectors. It follows from the determinant of their cosines,
    and so does not depend on their order.

    Args:
        gram: Their inner products, on the host. NaN is returned if these are not finite.
    """
    if not (gram.isfinite().all() and (gram.diagonal() > 0).all()):
        return math.nan
    lengths = gram.diagonal().double().sqrt()
    cosines = gram / lengths / lengths[:, None]
    eigenvalues = torch.linalg.eigvalsh(cosines).clamp_(min=torch.finfo(gram.dtype).eps)
    return float(eigenvalues.log().mean().div(2).exp())
