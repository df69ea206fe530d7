"""TODO."""

from torchqn.implicit.solution import through_minimum, through_root

__all__ = ["through_minimum", "through_root"]
