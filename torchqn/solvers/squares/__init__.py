"""Levenberg-Marquardt, for a batch of sums of squares. One problem is a batch of one.

Start with `run`. `proposal` finds a step from the `linear` model, which `robust` has weighted
and `damping` shortens; `trials` tries it. May import what `solvers` may.
"""
