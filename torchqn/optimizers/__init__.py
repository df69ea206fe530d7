"""The `torch.optim` classes, a file for each family. Each class only chooses its parts.

Start with `quasi_newton`, which has `step` and `solve`. It builds on `saving`, and that on
`configured`. May import `reporting` and the folders below it.
"""

from torchqn.optimizers import broyden, lbfgs, least_change, newton, self_scaled
from torchqn.optimizers.quasi_newton import QuasiNewton

# A family's `__all__` is the one list of its methods: the package, `minimize`, the API reference
# and the tests all follow it.
METHODS: dict[str, type[QuasiNewton]] = {
    name: getattr(family, name)
    for family in (lbfgs, broyden, least_change, self_scaled, newton)
    for name in family.__all__
}
