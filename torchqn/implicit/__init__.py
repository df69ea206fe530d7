"""Gradients through a solution, by the implicit function theorem and never through the iterations.

Start with `solution`, which puts a solved point into autograd's graph. Its backward pass solves a
linear system of `adjoint`. May import `objective` and the folders below it.
"""
