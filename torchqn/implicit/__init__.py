"""Gradients through a solution, by the implicit function theorem and never through the iterations.

Start with `solution`, which puts a solved point into autograd's graph. Its backward pass solves a
linear system of `adjoint`; `kinks` and `custom` find the cases in which that would mislead. May
import `objective` and the folders below it.
"""
