"""TODO."""

from torchqn.roots.root import root

__all__ = ["root"]
