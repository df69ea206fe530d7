"""The first iterations of BFGS, in which the scale of H₀ is still open.

One pair is poor evidence for that scale, since a first gradient shows only the stiffest
directions, and a matrix cannot take the choice back. Pairs can: while they are kept as they are,
H is their BFGS update of any γH₀, and γ follows the newest.
"""

from torchqn.curvature.compact import Compact
from torchqn.curvature.matrix import DeferredMatrix
from torchqn.device.ranks import Ranks
from torchqn.device.space import Space

# About what a well-conditioned problem takes in all. One that lasts longer has soft directions.
OPENING_PAIRS = 20


class Opening(Compact):
    """Every pair so far, whole on each rank."""

    def __init__(self, space: Space) -> None:
        super().__init__(space._replace(ranks=Ranks()), OPENING_PAIRS, None)

    @property
    def full(self) -> bool:
        return self._history.count == OPENING_PAIRS

    def write(self, matrix: DeferredMatrix, boost: float) -> None:
        """Set the matrix to the BFGS update, by every pair, of `boost` times the present H₀."""
        self._gamma = self._gamma * boost
        rows, metric = self._history.rows, self._metric
        shape = rows.new_ones(self.space.n) if metric.root is None else metric.root.square()
        matrix.assign(shape * self._gamma, 1.0)
        matrix.add_now(metric.step_out(rows), metric.step_out(self._mixture(rows)))
