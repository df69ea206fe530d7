"""Solving F(x) = 0. `system` evaluates F, `models` proposes steps, and `solver` damps them."""

from torchqn.roots.solver import root

__all__ = ["root"]
