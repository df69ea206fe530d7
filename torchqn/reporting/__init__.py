"""Hooks that show a run: the TensorBoard logger and the progress bar.

They know an optimizer only by the interface in `watched`; start there. May import `solvers` and
the folders below it.
"""
