"""The linear algebra that several features share. It knows nothing of losses or optimizers.

- `dense.py`: matrices whose entries are stored. Start at `solve` for one large system, and at
  `inverse_factor` for the small system of each problem in a batch.
- `krylov.py`: matrices that are known only by their products. Start at `Operator`, which chooses
  between conjugate gradients and GMRES.
"""

from torchqn.linalg.dense import (
    LARGE_MATRIX,
    LEAST_STRIP_WIDTH,
    TallMatrices,
    add_to_diagonal,
    column_squares,
    diagonal,
    gram,
    in_fast_layout,
    inverse_factor,
    outer_square,
    positive_inverse,
    solve,
    times,
    transposed,
)
from torchqn.linalg.krylov import (
    GMRES_VECTORS,
    ConjugateGradientStep,
    KrylovSolution,
    MatrixProduct,
    Operator,
    conjugate_directions,
    conjugate_gradients,
    equilibrating_scales,
    estimate_row_norms,
    forcing_term,
    in_bursts,
    is_uneven,
    most_products,
    solve_definite,
)

__all__ = [
    "GMRES_VECTORS",
    "LARGE_MATRIX",
    "LEAST_STRIP_WIDTH",
    "ConjugateGradientStep",
    "KrylovSolution",
    "MatrixProduct",
    "Operator",
    "TallMatrices",
    "add_to_diagonal",
    "column_squares",
    "conjugate_directions",
    "conjugate_gradients",
    "diagonal",
    "equilibrating_scales",
    "estimate_row_norms",
    "forcing_term",
    "gram",
    "in_bursts",
    "in_fast_layout",
    "inverse_factor",
    "is_uneven",
    "most_products",
    "outer_square",
    "positive_inverse",
    "solve",
    "solve_definite",
    "times",
    "transposed",
]
