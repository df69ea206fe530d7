"""Is a sum of squares at its minimum? Its Jacobian can often tell, with no more evaluations.

It is, if the undamped Gauss-Newton step would gain nothing, every direction has a say in that, and
rounding is small beside the residuals. Any other stall goes to the `verdict` of all methods.
"""

from typing import NamedTuple

from torchqn.convergence.noise import harmless_share
from torchqn.device.rowwise import Each, smaller, where


def visible(noise: Each) -> Each:
    """The least change of a cost that this much noise does not explain."""
    return 4 * noise


class Precision(NamedTuple):
    """What can be known of a cost."""

    cost: Each
    count: Each  # of the residuals
    rounding: Each  # the norm of their errors
    noise: Each  # the error in a change of the cost
    eps: float

    @classmethod
    def of(cls, cost: Each, count: Each, terms: Each, eps: float, sum_eps: float) -> "Precision":
        """`terms` is the norm of what the residuals are differences of."""
        size = (2 * cost) ** 0.5
        rounding = eps * (terms + size)
        noise = (
            rounding * (4 * size / count**0.5 + rounding) + (16 + count**0.5 / 16) * sum_eps * cost
        )
        return cls(cost, count, rounding, noise, eps)

    def is_nothing(self, predicted: Each, blur: Each) -> Each:
        """Whether a step would move x by a few √ε of its standard error, or by under a rounding.

        `blur` is the squared error of the Jacobian, over its least singular values.
        """
        share = (64 * self.eps + 4 * blur) / self.count
        return predicted <= share * self.cost + self.rounding**2 / (64 * self.count)

    def is_level(self, predicted: Each, blur: Each, gain: Each) -> Each:
        """Whether rounding explains the prediction, and leaves the cost something to say."""
        coarse = harmless_share(self.eps) * self.cost + self.rounding**2 / 4
        explained = predicted - 16 * blur * self.cost / self.count
        is_exact, has_scatter = self.cost <= self.eps * gain, 8 * self.rounding**2 <= self.cost
        most = where(is_exact, visible(self.noise), smaller(visible(self.noise), coarse))
        return (explained <= most) & (is_exact | has_scatter)


def has_full_rank(blur: Each) -> Each:
    return blur < 0.01
