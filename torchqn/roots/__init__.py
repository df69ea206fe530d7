"""Solving nonlinear equations F(x) = 0 (Nocedal and Wright, chapter 11).

The entry point is `root`. Every method is Newton's at heart: a secant method only offers cheaper
steps first, and a true Jacobian always judges the end, unless the user's tolerance is met.

    root.py       The public function: its arguments, the choice of a method, and the result.
    iteration.py  One iteration, which tries ever safer steps. Start here to read the method.
    linear.py     The Newton system at one point, with the Jacobian as a matrix or by its products.
    secants.py    Broyden's methods and Anderson mixing, whose steps need only values of F.
    stopping.py   The rounding errors of F, and the tests for slow progress and for a runaway.
"""

from torchqn.roots.root import root

__all__ = ["root"]
