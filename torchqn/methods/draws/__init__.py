"""A loss that is a random draw: a new batch, dropout, or points sampled in the closure.

While the next draw bears a move out, each draw is fitted by the optimizer's own method. `record`
keeps that evidence, and `judge` gathers it; start there. Once fitting only chases noise,
`averaging` takes one short step for each draw and averages the iterates. The step's direction comes
from `preconditioner`, and its length from `pace`. `ending` says when the noise hides any further
gain, and `randomness` whether a closure's random numbers matter at all.
"""
