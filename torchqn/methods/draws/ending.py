"""When the noise in the draws hides any further gain."""

import math
from statistics import fmean, stdev

# The first test compares draws 129 to 256 with draws 257 to 512. With fewer, the average of the
# iterates would keep more than a tenth of one draw's noise.
_FIRST_TEST = 512


class NoiseTest:
    """Compares the mean loss over the latest half of the draws with that over the quarter before.

    Each loss is that of a draw which has not yet been used, so both means are unbiased.
    """

    def __init__(self) -> None:
        self._losses: list[float] = []
        self._next_test = _FIRST_TEST

    def hides_gain(self, loss: float) -> bool:
        """Note a draw's first loss, and say whether the mean has fallen by less than its error."""
        self._losses.append(loss)
        count = len(self._losses)
        if count < self._next_test:
            return False
        self._next_test *= 2
        earlier = self._losses[count // 4 : count // 2]
        later = self._losses[count // 2 :]
        error = math.hypot(*(stdev(part) / math.sqrt(len(part)) for part in (earlier, later)))
        return fmean(earlier) - fmean(later) <= error
