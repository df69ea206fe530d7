"""BFGS on the Lagrangian, in product form."""

import numpy as np

_LEAST_CURVATURE = 0.2  # Powell's: the share of the model's own that a step may leave it
_MOST_ENLARGEMENT = 10.0  # of M by the first pair, whose curvature may be mere rounding


class InverseFactor:
    """A matrix M with B⁻¹ = MMᵀ. For a step d = Mu the model's curvature is simply ‖u‖².

    No rounding can make this indefinite, and it holds twice the range of curvatures that B could.
    """

    def __init__(self, lengths: np.ndarray) -> None:
        self.matrix = np.diag(lengths)
        self.is_fresh = True

    def update(self, u: np.ndarray, y: np.ndarray) -> None:
        """Learn that the step Mu has changed the Lagrangian's gradient by y."""
        change = y @ self.matrix
        expected = u @ u
        found = u @ change
        if not (expected > 0 and np.isfinite(change).all()):
            return
        if self.is_fresh and found > 0:  # the first pair also tells the size of the rest
            factor = min(np.sqrt(expected / found), _MOST_ENLARGEMENT)
            self.matrix *= factor
            u = u / factor
            change = change * factor
            expected = u @ u
        self.is_fresh = False
        if found < _LEAST_CURVATURE * expected:  # Powell's damping
            share = (1 - _LEAST_CURVATURE) * expected / (expected - found)
            change = share * change + (1 - share) * u
            found = _LEAST_CURVATURE * expected
        row = u / np.sqrt(found) / np.sqrt(expected) - change / found
        self.matrix += np.outer(self.matrix @ u, row)

    def impose(self, directions: np.ndarray, curvatures: np.ndarray) -> None:
        """Take these positive curvatures along these orthonormal columns u."""
        self.matrix += (self.matrix @ directions * (curvatures**-0.5 - 1)) @ directions.T
        self.is_fresh = False
