"""The damping λ, which falls after a good step and rises after a bad one."""

from torchqn.device.rowwise import Each, Rowwise, larger, smaller, where

FIRST_DAMPING = 1e-2  # of a network, and of a fit whose steps have failed
_MOST_AT_THE_START = 1e-5  # of a fit, which still tames a Jacobian that is nearly singular
_SHARE_OF_THE_REST = 0.01
# The factor on λ after a step that the model foresaw exactly. A fit soon needs no damping at all,
# while a network always has flatter directions for less damping to let loose.
_RELIEF_OF_FIT, _RELIEF_OF_NETWORK = 0.05, 1 / 3


def first_damping_of_fit(cost: Each, undamped_gain: Each, eps: float) -> Each:
    """Return a damping that changes the step by little, beside the residuals that it would leave.

    Damping spreads a share λ of one variable's error over all that resemble it. A baseline that is
    guessed badly would so wipe out a small peak. MINPACK's first step has no damping at all.
    """
    rest = larger(abs(1 - undamped_gain / cost), eps) ** 0.5
    damping = _SHARE_OF_THE_REST * rest
    most = max(_MOST_AT_THE_START, eps**0.5)  # a coarse dtype blurs J's weak directions sooner
    return where(damping < most, damping, most)


class Damping(Rowwise):
    """In a scaling in which no column of J is longer than 1."""

    def __init__(self, first: Each, eps: float, has_scales: bool) -> None:
        self.value = first
        self._growth = 0 * first + 2  # at the next rejection
        self.least = eps**2
        self._most_relief = _RELIEF_OF_FIT if has_scales else _RELIEF_OF_NETWORK

    def adapt(self, gain_ratio: Each, accepted: Each, curvature: Each) -> None:
        """Nielsen's rule, with the curvature along the step."""
        relieved = self.value * larger(1 - (2 * gain_ratio - 1) ** 3, self._most_relief)
        # Damping far below the curvature would not shorten the step.
        grown = larger(curvature / 4, self.value * self._growth)
        self.value = larger(where(accepted, relieved, grown), self.least)
        self._growth = where(accepted, 2.0, smaller(2 * self._growth, 64.0))

    def set(self, which: Each, value: Each) -> None:
        self.value = where(which, value, self.value)
        self._growth = where(which, 2.0, self._growth)

    @property
    def is_hopeless(self) -> Each:
        """Whether no step would be left."""
        return ~(self.value < 1 / self.least)
