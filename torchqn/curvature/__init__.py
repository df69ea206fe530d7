"""TODO."""

from torchqn.curvature.dense import OPENING_PAIRS, DenseInverseHessian, ExactHessian, matrix_numbers
from torchqn.curvature.newton import NewtonCG, RadiusOnly, hessian, invert_hessian
from torchqn.curvature.reduced import LEAST_DIRECTIONS, ReducedHessian, reduced_numbers
from torchqn.curvature.staged import Primed, SelfScalingSwitch
from torchqn.curvature.trust_region import DirectSR1, TrustRegion
from torchqn.curvature.updates import Rule

__all__ = [
    "LEAST_DIRECTIONS",
    "OPENING_PAIRS",
    "DenseInverseHessian",
    "DirectSR1",
    "ExactHessian",
    "NewtonCG",
    "Primed",
    "RadiusOnly",
    "ReducedHessian",
    "Rule",
    "SelfScalingSwitch",
    "TrustRegion",
    "hessian",
    "invert_hessian",
    "matrix_numbers",
    "reduced_numbers",
]
