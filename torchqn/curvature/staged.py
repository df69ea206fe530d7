"""The default curvature of `LBFGS`: pairs, and on a long run self-scaling in the same memory.

The Hessian of a physics-informed network, or of any network that fits smooth data closely, has a
few hundred stiff directions and is nearly flat in all others. L-BFGS keeps forgetting those, and
learning them again. A reduced Hessian keeps them, and self-scaling can then lengthen the steps in
all the rest. Where the stiff directions are too many to keep, as in most classifiers, that gains
nothing and gives up the refitting of the factors. The pairs tell the two cases apart.

A dense method on a network: L-BFGS first, and then the method from the H₀ that it has learnt.

A matrix cannot take back its H₀, and a network starts on a plateau whose curvature is thousands of
times less than what follows. An H₀ from there is far too large in every direction that no pair has
corrected, and the weights drift along those until the units saturate. Pairs can change their H₀.

A curvature that hands a run from one model to another.
"""

import math

import torch
from torch import Tensor

from torchqn.core.compact import CompactLBFGS
from torchqn.core.curvature import Coupling, Direction, LineCurvature, Secant, State
from torchqn.core.kronecker import Kronecker
from torchqn.core.ranks import Ranks, Share
from torchqn.core.start import InitialMatrix
from torchqn.core.vectors import Space
from torchqn.curvature.dense import GENEROSITY, DenseInverseHessian
from torchqn.curvature.reduced import ReducedHessian
from torchqn.curvature.updates import Rule, self_scaled_broyden


class Staged(LineCurvature):
    """Stands for whichever model is in use. A subclass decides when to change it."""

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

    def shed_detail(self) -> None:
        self._current.shed_detail()

    def inverse_hessian(self) -> Tensor:
        return self._current.inverse_hessian()

    def spectrum_numbers(self) -> int:
        return self._current.spectrum_numbers()

    def spectrum(self) -> Tensor:
        return self._current.spectrum()


_PRIMING = 100  # pairs, by which the factors have settled
_PRIMER_PAIRS = _PRIMING // 4  # all that it finds useful


class Primed(Staged):
    """Stands for the primer while that lasts, and then for the method."""

    def __init__(self, method: DenseInverseHessian | ReducedHessian) -> None:
        super().__init__(method.space)
        self._method, self.keeps = method, method.keeps
        self._use_primer(None)

    def _use_primer(self, primer: CompactLBFGS | None) -> None:
        self._primer = primer
        self._use(primer or self._method)

    def _new_primer(self) -> CompactLBFGS:
        """It takes no more memory than the method will, and in a checkpoint no other place."""
        if isinstance(self._method, ReducedHessian):
            return CompactLBFGS(self.space, min(_PRIMER_PAIRS, self._method.limit // 2), None)
        return CompactLBFGS(self.space, _PRIMER_PAIRS, None, Ranks())

    def begin(self, start: InitialMatrix) -> None:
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
        if isinstance(self._method, DenseInverseHessian):
            state["rows"] = state["rows"].values
        return {"primer": state}

    def load(self, state: State) -> None:
        self._use_primer(self._new_primer() if "primer" in state else None)
        self._current.load(state.get("primer", state))


_FIRST_REVIEW = 100  # pairs, by which the factors have settled
# Conjugate gradients, which never meet a direction twice, give a novelty of 1/√2. Classifiers of
# many inputs stay above 0.5, and physics-informed networks fall to between 0.05 and 0.4.
_LOW_NOVELTY = 0.45
_BASIS_SHARE = 0.9  # of the pairs' vectors. The rest makes room for two roots of the factors


class SelfScalingSwitch(Staged):
    """L-BFGS, which gives way to `SSBroyden` in reduced form once its pairs repeat themselves."""

    keeps = CompactLBFGS.keeps

    def __init__(self, space: Space, history_size: int) -> None:
        super().__init__(space)
        self._pairs = CompactLBFGS(
            space, history_size, None
        )  # keeps its factors while it is not in use
        self._may_self_scale = False
        self._use(self._pairs)

    @property
    def kronecker(self) -> Kronecker | None:
        return self._pairs.kronecker

    def begin(self, start: InitialMatrix) -> None:
        self._use(self._pairs)
        self._pairs.begin(start)
        self._may_self_scale = start.may_self_scale
        self.ready = True

    def shed_detail(self) -> None:
        self._use(self._pairs)
        self._pairs.shed_detail()

    def undo_self_scaling(self) -> None:
        self._use(self._pairs)  # which have kept their factors, and no pair

    def forbid_self_scaling(self) -> None:
        self._may_self_scale = False
        self.undo_self_scaling()

    def drop_factors(self) -> None:
        self._pairs.drop_factors()

    def update(self, secant: Secant, g: Tensor) -> Direction | None:
        following = self._current.update(secant, g)
        if following is not None and self._take_up_self_scaling():
            return self.direction(g)
        return following

    def learn(self, secant: Secant, g: Tensor) -> bool:
        has_learnt = self._current.learn(secant, g)
        if has_learnt:
            self._take_up_self_scaling()
        return has_learnt

    def _take_up_self_scaling(self) -> bool:
        """Change the model if a review is due and the pairs call for it, and say whether it did."""
        pairs = self._pairs
        if not self._may_self_scale or self._current is not pairs:
            return False
        kronecker = pairs.kronecker
        if kronecker is None or not (kronecker.power and is_due_for_review(kronecker.count)):
            return False
        if not novelty(pairs.gram_of_changes()) < _LOW_NOVELTY:
            return False
        kronecker.findings = {}  # there will be no later pair to clear them
        metric, gamma = pairs.starting_matrix()
        pairs.shed_detail()  # frees their memory before the basis takes it
        reduced = self._new_reduced()
        reduced.begin_in(metric, GENEROSITY * gamma)
        self._use(reduced)
        return True

    def _new_reduced(self) -> ReducedHessian:
        # Twice n leaves room for the empty rows that pile up once the basis spans everything.
        rows = min(int(_BASIS_SHARE * self._pairs.most_vectors), 2 * self.space.n)
        return ReducedHessian(self.space, Rule(self_scaled_broyden, self_scaled=True), rows)

    def largest_share(self) -> Share | None:
        return self._pairs.largest_share()

    def state(self) -> State:
        """Any L-BFGS can load this. One that has no room for the basis goes on from the factors."""
        state = {**self._pairs.state(), "may_self_scale": self._may_self_scale}
        if self._current is not self._pairs:
            state["rows"] = self.space.empty(0, self.space.n)  # a state holds only one `Share`
            state["self_scaled"] = self._current.state()
        return state

    def load(self, state: State) -> None:
        self._use(self._pairs)
        self._pairs.load(state)
        self._may_self_scale = bool(state.get("may_self_scale"))  # formats up to 4 lack it
        if "self_scaled" in state and state["limit"] == self._pairs.limit:
            reduced = self._new_reduced()
            reduced.load(state["self_scaled"])
            self._use(reduced)


def is_due_for_review(pairs: int) -> bool:
    """Whether the count is one of 100, 150, 200, 300, 400, 600, …, which grow ever rarer."""
    halves, remainder = divmod(pairs, _FIRST_REVIEW // 2)
    if remainder or pairs < _FIRST_REVIEW:
        return False
    without_threes = halves // 3 if halves % 3 == 0 else halves
    return without_threes.bit_count() == 1


def novelty(gram: Tensor) -> float:
    """Return the share of a vector's length that lies outside the span of the vectors before it.

    This is the geometric mean over the vectors, which does not depend on their order.

    Args:
        gram: Their inner products, on the host. NaN is returned if these are not finite.
    """
    if not (gram.isfinite().all() and (gram.diagonal() > 0).all()):
        return math.nan
    lengths = gram.diagonal().double().sqrt()
    cosines = gram / lengths / lengths[:, None]
    eigenvalues = torch.linalg.eigvalsh(cosines).clamp_(min=torch.finfo(gram.dtype).eps)
    return float(eigenvalues.log().mean().div(2).exp())
