"""The models of the Hessian beyond plain L-BFGS, and the steps that do not search along −Hg.

Each model implements `core.curvature.Curvature`, and an optimizer chooses one in its
`_make_curvature`. Start with `updates.py`, which also shows how to add an update rule, and then
read `DenseInverseHessian.update`.

    updates.py        the formulas of BFGS, DFP, the Broyden class, self-scaling, SR1 and Greenstadt
    dense.py          H as an n × n matrix, under any of those formulas
    reduced.py        the same in kn numbers, for `history_size=k`
    warm_up.py        how these two start: as L-BFGS, until that has found a good H₀
    long_run.py       the default model of `LBFGS`, which on a long run may turn to self-scaling
    trust_region.py   SR1 within a trust region, and the parts that Newton-CG shares with it
    newton.py         the true Hessian, and Newton's method with and without a matrix
"""

from torchqn.curvature.dense import DenseInverseHessian, matrix_numbers
from torchqn.curvature.long_run import SelfScalingSwitch
from torchqn.curvature.newton import ExactHessian, NewtonCG, NewtonCGRegion, invert_hessian
from torchqn.curvature.reduced import MIN_REDUCED_DIRECTIONS, ReducedHessian, reduced_numbers
from torchqn.curvature.trust_region import DirectSR1, TrustRegion
from torchqn.curvature.updates import Rule
from torchqn.curvature.warm_up import SCALE_WARM_UP_PAIRS, WarmUp

__all__ = [
    "MIN_REDUCED_DIRECTIONS",
    "SCALE_WARM_UP_PAIRS",
    "DenseInverseHessian",
    "DirectSR1",
    "ExactHessian",
    "NewtonCG",
    "NewtonCGRegion",
    "ReducedHessian",
    "Rule",
    "SelfScalingSwitch",
    "TrustRegion",
    "WarmUp",
    "invert_hessian",
    "matrix_numbers",
    "reduced_numbers",
]
