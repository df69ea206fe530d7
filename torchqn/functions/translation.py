"""SciPy's arguments, in our words."""

from collections.abc import Callable, Mapping
from functools import wraps
from inspect import signature
from typing import Any, TypeVar, cast

from torchqn.checks import check_choice, check_count, check_tolerance
from torchqn.problem.differences import Spacing

_Function = TypeVar("_Function", bound=Callable[..., Any])


def _without_effect(names: str) -> dict[str, str | None]:
    """These steer SciPy's own steps, or would end a run before it has every digit."""
    return dict.fromkeys(names.split())


_OF_FITS = {
    "max_nfev": "max_iter",
    "verbose": "progress",
    **_without_effect("xtol x_scale tr_solver tr_options jac_sparsity workers"),
}
TRANSLATIONS: dict[str, dict[str, str | None]] = {
    "minimize": {
        "maxiter": "max_iter",
        "maxfun": "max_eval",
        "maxcor": "history_size",
        "gtol": "tolerance_grad",
        "tol": "tolerance_grad",
        "ftol": "tolerance_relative",
        "hess_inv0": "h0",
        "disp": "progress",
        "eps": "diff_step",
        "finite_diff_rel_step": "diff_step",
        "verbose": "progress",
        **_without_effect("hess hessp xtol xrtol maxls iprint workers barrier_tol"),
    },
    "root": {
        "maxiter": "max_iter",
        "maxfev": "max_iter",
        "fatol": "tolerance",
        "disp": "progress",
        "eps": "diff_step",
        "epsfcn": "diff_step",
        **_without_effect("tol xtol xatol ftol gtol factor diag band line_search jac_options"),
    },
    "least_squares": {
        **_OF_FITS,
        "gtol": "tolerance_grad",
        "ftol": "tolerance_relative",
        "epsfcn": "diff_step",
        "method": None,
    },
    "curve_fit": {
        **_OF_FITS,
        "maxfev": "max_iter",
        "epsfcn": "diff_step",
        **_without_effect("ftol gtol factor diag"),
    },
}
FIT_METHODS = None, "lm", "trf", "dogbox"


def takes_scipys_arguments(function: _Function) -> _Function:
    """As keywords, or in `options`. SciPy's None is our default."""
    owner = function.__name__
    table = TRANSLATIONS[owner]
    has_method_third = list(signature(function).parameters)[2] == "method"

    @wraps(function)
    def call(*args: Any, options: Mapping[str, Any] | None = None, **keywords: Any) -> Any:
        if has_method_third and args[2:] and isinstance(args[2], tuple):  # where SciPy has `args`
            keywords |= dict(zip(("args", "method", "jac"), args[2:], strict=False))
            args = (*args[:2], *args[5:])
        given = {**keywords, **(options or {})}
        ours = {name: value for name, value in given.items() if name not in table}
        sources = {name: name for name in ours}
        if "method" in table:
            check_choice("method", given.get("method"), FIT_METHODS)
        for name, own in table.items():
            if own is None or given.get(name) is None or (name == "maxfev" and not given[name]):
                continue
            if own not in ours:
                ours[own], sources[own] = _converted(owner, name, given[name]), name
            elif name != "tol":  # which in SciPy is only the default of the others
                raise TypeError(f"{sources[own]} and {name} both set {own}. Pass one of them.")
        return function(*args, **ours)

    return cast(_Function, call)


def _converted(owner: str, name: str, value: Any) -> Any:
    if (owner, name) == ("minimize", "eps"):
        return Spacing.of(value, is_relative=False)
    if (owner, name) == ("least_squares", "max_nfev"):
        return check_count(name, value, least=1) - 1  # the start takes one
    # MINPACK's is the relative error of the function.
    return check_tolerance(name, value) ** 0.5 if name in ("eps", "epsfcn") else value
