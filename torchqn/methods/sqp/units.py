"""The units of a constrained problem's variables, and the length of its first step."""

import numpy as np

from torchqn.problem.program import Program, Slopes, Values

_REWEIGHTINGS = 8
_PRIOR = 0.3  # the weight of the guess that all units are alike, where one observation has 1
_TOLERATED = 1.0  # decades, by which variables in the same unit seem to differ by chance


def variable_units(
    program: Program, at: Values, slopes: Slopes, curvatures: np.ndarray
) -> np.ndarray:
    """Return a scale for each variable, up to a common factor.

    Each gradient, the start, the bounds and any known curvatures tell of the units' ratios. As in
    Curtis and Reid's scaling of a matrix their logarithms are fitted, but here in the 1-norm,
    since any one entry may be nearly zero by chance.
    """
    sizes = [1 / slopes.gradient, *(1 / slopes.jacobian), at.x, program.most - program.least]
    sizes += [curvatures**-0.5] * 2  # which is seldom zero by chance
    logs = np.log10(abs(np.array(sizes)))
    is_known = np.isfinite(logs)
    is_known &= is_known.sum(axis=1, keepdims=True) > 1  # one entry has no ratio
    logs = np.vstack([np.where(is_known, logs, 0.0), np.zeros_like(at.x)])
    trust = np.vstack([is_known, np.full_like(at.x, _PRIOR)])
    telling = trust.any(axis=1)
    logs = logs[telling]
    trust = trust[telling]
    weights = trust
    for _ in range(_REWEIGHTINGS):
        decades, misfits = _fit_columns(logs, weights)
        weights = trust / np.maximum(abs(misfits), _TOLERATED / 10)
    decades -= np.median(decades)
    units: np.ndarray = 10 ** (decades - decades.clip(-_TOLERATED, _TOLERATED))
    return units


def _fit_columns(table: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit each entry by a term for its row plus one for its column. Return those, and the rest."""
    shares = weights / weights.sum(axis=1, keepdims=True)
    centred = table - (shares * table).sum(axis=1, keepdims=True)
    normal = np.diag(weights.sum(axis=0)) - weights.T @ shares
    # The matrix of ones settles the common term, which the fit leaves open.
    columns = np.linalg.solve(normal + 1, (weights * centred).sum(axis=0))
    return columns, centred - columns + (shares @ columns)[:, None]


def first_length(program: Program, at: Values, slopes: Slopes, units: np.ndarray) -> float:
    """Guess how far the solution is, in these units, from the constraints and from the loss."""
    extent = float(np.linalg.norm(at.x / units))
    distances = program.violations(at.constraints) / np.linalg.norm(slopes.jacobian * units, axis=1)
    is_telling = np.isfinite(distances) & (distances > program.eps**0.5 * extent)
    to_constraints = distances[is_telling].max(initial=0.0)
    slope = np.linalg.norm(slopes.gradient * units)
    to_zero_loss = min(2 * abs(at.loss) / slope if slope else 0.0, extent or np.inf)
    return float(max(min(to_constraints, extent or np.inf), to_zero_loss) or extent or 1.0)
