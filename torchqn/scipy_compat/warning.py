"""A warning that SciPy's filters match. It is imported only by a program that has SciPy loaded."""

from scipy.optimize import OptimizeWarning  # type: ignore[import-untyped]


class CovarianceWarning(RuntimeWarning, OptimizeWarning):  # type: ignore[misc]
    """The data do not determine some parameters of a fit."""
