"""Gradients through a solution, for `differentiable=True`, by the implicit function theorem.

A solver calls `through_minimum` or `through_root` on its finished result, and gets one whose x
autograd can go through. Where x has no derivative, `backward` raises and names the cause.

Files:
    solution.py: Attaching the gradient to x, and the linear system that it needs.
    condition.py: The equations that hold at a solution, and the tests that they are smooth there.
"""

from torchqn.implicit.solution import through_minimum, through_root

__all__ = ["through_minimum", "through_root"]
