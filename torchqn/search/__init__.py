"""Choosing a step length. These modules see scalars only, never tensors.

A line search is a function of a `Line`, which gives φ(α) − φ(0) and φ′(α), and of the first
step to try. It returns the trial that it accepts, or None. Start with `line`. Imports no other
folder.
"""

from torchqn.search.backtracking import backtracking, fixed_step
from torchqn.search.line import Line, Trial
from torchqn.search.wolfe import strong_wolfe

__all__ = ["Line", "Trial", "backtracking", "fixed_step", "strong_wolfe"]
