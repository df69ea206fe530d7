"""Translate SciPy's options into ours. Start with `takes_scipys_arguments`.

An option's meaning in SciPy depends on the method. The rule here is that a tolerance never ends a
run sooner than SciPy's test for that method would. One that we have no such test for is without
effect, and the run then goes on to every digit.

Throughout, `owner` is the name of the public function that was called, and `given` has all of the
call's keywords, with those from its `options`.
"""

import math
from collections.abc import Callable, Mapping
from functools import wraps
from numbers import Real
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from torch import Tensor

from torchqn.core.checks import check_choice, check_count, check_tolerance
from torchqn.derivatives import MinimumSteps
from torchqn.scipy_compat.arguments import METHODS_NOT_OFFERED, plain_name, starting_point

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Table: TypeAlias = dict[str, str | None]  # our name for each of SciPy's, or None for no effect


def _without_effect(names: str) -> _Table:
    return dict.fromkeys(names.split())


_SHARED_BY_FITS = {
    "max_nfev": "max_iter",
    "verbose": "progress",
    **_without_effect("xtol x_scale tr_solver tr_options jac_sparsity workers"),
}
# `minimize` lists its names again, for type checkers.
TRANSLATIONS: dict[str, _Table] = {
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
        **_without_effect("norm hess hessp xtol xrtol maxls iprint workers barrier_tol"),
        **_without_effect("initial_trust_radius max_trust_radius eta inexact subproblem_maxiter"),
        **_without_effect("initial_tr_radius initial_constr_penalty initial_barrier_parameter"),
        **_without_effect("initial_barrier_tolerance sparse_jacobian factorization_method"),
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
        **_SHARED_BY_FITS,
        "gtol": "tolerance_grad",
        "ftol": "tolerance_relative",
        "epsfcn": "diff_step",
        "method": None,
    },
    "curve_fit": {
        **_SHARED_BY_FITS,
        "maxfev": "max_iter",
        "epsfcn": "diff_step",
        **_without_effect("ftol gtol factor diag"),
    },
}
# Where one of SciPy's methods departs from those tables.
_EXCEPTIONS: dict[tuple[str, str], _Table] = {
    ("minimize", "slsqp"): {"ftol": "tolerance_change", "tol": "tolerance_change", "gtol": None},
    ("minimize", "newtoncg"): _without_effect("tol gtol ftol"),  # its only test is on the step
    ("minimize", "bfgs"): _without_effect("ftol"),
    ("minimize", "trustncg"): _without_effect("ftol"),
    ("minimize", "trustconstr"): _without_effect("ftol"),
    ("least_squares", "lm"): _without_effect("gtol"),  # MINPACK's gtol bounds a cosine
}
# SciPy's order of the arguments after fun and x0.
_POSITIONAL_ORDERS = {
    "minimize": "args method jac hess hessp bounds constraints tol callback options",
    "root": "args method jac tol callback options",
    "least_squares": (
        "jac bounds method ftol xtol gtol x_scale loss f_scale diff_step tr_solver tr_options "
        "jac_sparsity max_nfev verbose args kwargs callback workers"
    ),
}
# The options that we cannot honour, each with what to do instead.
_REFUSED = {
    "return_all": "Collect the iterates with a callback, such as `iterates.append`.",
    "tol_norm": "fatol bounds the largest residual, so scale it to your norm.",
    "nit": "Pass max_iter, which lets a run end sooner if it finds a root.",
}
# SciPy's methods for a fit. All of them mean Levenberg-Marquardt here.
FIT_METHODS = (None, "lm", "trf", "dogbox")
# SciPy's limits on a run, each with the smallest value that it can have here.
_SMALLEST_LIMITS = {"maxiter": 0, "maxfev": 0, "maxfun": 1, "max_nfev": 1}
_NO_LIMIT = 2**53  # no run counts so far, and a float still holds it exactly
# These methods of SciPy's `root` go on until every one of their tolerances is met.
_METHODS_WITH_JOINT_TESTS = ("broyden1", "broyden2", "anderson", "krylov")


class NecessaryTolerance(float):
    """A tolerance that a success must meet, but that ends no run, as other tests were asked for."""


def takes_scipys_arguments(function: _Function) -> _Function:
    """Make a public function accept the arguments of SciPy's function of the same name.

    They may come by position, as keywords, or in `options`. SciPy's None stands for our default.
    To a type checker the function keeps its own type, so that is where to declare SciPy's names.
    """
    owner = function.__name__

    @wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        args, keywords = _name_positional(owner, args, keywords)
        options = keywords.pop("options", None)
        given = {**keywords, **(options or {})}
        method = _scipys_method(owner, args, given)
        if method not in METHODS_NOT_OFFERED:  # or else the function refuses the method first
            _refuse_unsupported(owner, given)
        if owner != "minimize" and given.pop("col_deriv", False):
            args, given = _transpose_jacobian(args, given)
        if owner == "least_squares":
            check_choice("method", given.get("method"), FIT_METHODS)
        translated = _translate(owner, method, _without_overridden(owner, method, given))
        if owner == "root" and method in _METHODS_WITH_JOINT_TESTS:
            _allow_for_joint_tests(translated, given)
        if owner == "minimize":
            _allow_for_norm(translated, 2 if method == "trustncg" else given.get("norm"), args)
        return function(*args, **translated)

    return cast(_Function, call)


def _name_positional(
    owner: str, args: tuple[Any, ...], keywords: dict[str, Any]
) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Return the call with the arguments that stand in SciPy's order turned into keywords."""
    after_x0 = args[2:]
    if owner not in _POSITIONAL_ORDERS or not after_x0:
        return args, keywords
    # In our own order the third argument is the last, and is the method's name.
    if owner != "least_squares" and len(after_x0) == 1 and isinstance(after_x0[0], str | None):
        return args, keywords
    names = _POSITIONAL_ORDERS[owner].split()
    if len(after_x0) > len(names):
        raise TypeError(f"{owner} takes at most {len(names) + 2} arguments by position.")
    named = dict(zip(names, after_x0, strict=False))
    repeated = named.keys() & keywords.keys()
    if repeated:
        raise TypeError(f"{owner} got {min(repeated)} both by position and by name. Pass it once.")
    return args[:2], {**named, **keywords}


def _scipys_method(owner: str, args: tuple[Any, ...], given: Mapping[str, Any]) -> str:
    """Return the method that is named, or else the one that SciPy's `minimize` would choose."""
    is_by_position = owner in ("minimize", "root") and len(args) > 2
    method = args[2] if is_by_position else given.get("method")
    if method is not None or owner != "minimize":
        return plain_name(method)
    if given.get("constraints"):
        return "slsqp"
    return "bfgs" if given.get("bounds") is None else "lbfgsb"


def _refuse_unsupported(owner: str, given: dict[str, Any]) -> None:
    """Remove the options that we cannot honour, and raise TypeError if one is switched on."""
    for name, cure in _REFUSED.items():
        if given.pop(name, None):
            raise TypeError(f"{owner} has no option {name!r}. {cure}")


def _without_overridden(owner: str, method: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options, with None for those that the rest of the call leaves without effect."""
    # MINPACK takes a limit of zero for its default.
    minpacks_limits = ["maxfev", "maxiter"] if (owner, method) == ("root", "lm") else ["maxfev"]
    unused = [name for name in minpacks_limits if given.get(name) == 0]
    # SciPy takes the relative step if `jac` names a kind of difference, and else the absolute one.
    has_both_steps = all(given.get(name) is not None for name in ("eps", "finite_diff_rel_step"))
    if owner == "minimize" and has_both_steps:
        unused.append("eps" if isinstance(given.get("jac"), str) else "finite_diff_rel_step")
    # The gtol of "trf" limits the gradient times the distance to a bound.
    if owner == "least_squares" and method != "dogbox" and given.get("bounds") is not None:
        unused.append("gtol")
    return {**given, **{name: None for name in unused if name in TRANSLATIONS[owner]}}


def _translate(owner: str, method: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options under our names. Raise TypeError if two of them set the same one."""
    table = TRANSLATIONS[owner] | _EXCEPTIONS.get((owner, method), {})
    translated = {name: value for name, value in given.items() if name not in table}
    given_as = {name: name for name in translated}
    # In SciPy `tol` is only the default of the other tolerances, so it comes last.
    for name in sorted(table.keys() & given.keys(), key=lambda name: (name == "tol", name)):
        our_name = table[name]
        if our_name is None or given[name] is None:
            continue
        if our_name not in translated:
            translated[our_name] = _translate_value(owner, name, given[name])
            given_as[our_name] = name
        elif name != "tol" and our_name != "progress":
            raise TypeError(
                f"{given_as[our_name]} and {name} both set {our_name}. Pass one of them."
            )
    return translated


def _translate_value(owner: str, name: str, value: Any) -> Any:
    """Return the value of SciPy's option of this name, as our option takes it."""
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if name in _SMALLEST_LIMITS:
        # SciPy only compares a count with its limit, which may therefore be any real number.
        least = _SMALLEST_LIMITS[name]
        if isinstance(value, Real) and not math.isnan(value):
            value = math.ceil(min(max(float(value), least), _NO_LIMIT))
        limit = check_count(name, value, least)
        counts_the_start = (owner, name) == ("least_squares", "max_nfev")
        return limit - 1 if counts_the_start else limit
    if (owner, name) == ("minimize", "eps"):
        return MinimumSteps.of(value, is_relative=False)
    if name in ("eps", "epsfcn"):  # MINPACK's is the relative error of f, whose root is the step
        return check_tolerance(name, value) ** 0.5
    if name == "fatol" and value == math.inf:
        return None  # that switches SciPy's test off, since a run there must pass all of them
    return value


def _allow_for_joint_tests(translated: dict[str, Any], given: Mapping[str, Any]) -> None:
    """Keep `fatol` from ending a run that SciPy would continue for another tolerance."""
    others = (given.get(name) for name in ("tol", "ftol", "xtol", "xatol"))
    has_others = any(other is not None and other != math.inf for other in others)
    if has_others and given.get("fatol") not in (None, math.inf):
        tolerance = check_tolerance("fatol", translated["tolerance"])
        translated["tolerance"] = NecessaryTolerance(tolerance)


def _allow_for_norm(translated: dict[str, Any], p: float | None, args: tuple[Any, ...]) -> None:
    """Tighten a tolerance on the gradient's p-norm, which is up to n^(1/p) of our ∞-norm."""
    if p is not None and p > 0 and translated.get("tolerance_grad"):
        n = starting_point(args[1] if len(args) > 1 else translated.get("x0")).numel()
        tolerance = check_tolerance("gtol", translated["tolerance_grad"])
        translated["tolerance_grad"] = tolerance / n ** (1 / p)


def _transpose_jacobian(
    args: tuple[Any, ...], given: dict[str, Any]
) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Return the call with its Jacobian transposed: under `col_deriv` it has a row a variable."""
    jac = given.get("jac")
    if callable(jac):
        return args, {**given, "jac": lambda *arguments: _transposed(jac(*arguments))}
    if not jac or isinstance(jac, str):
        return args, given
    fun = args[0] if args else given.pop("fun")

    def values_and_jacobian(*arguments: Any) -> tuple[Any, Any]:
        values, jacobian = fun(*arguments)
        return values, _transposed(jacobian)

    return (values_and_jacobian, *args[1:]), given


def _transposed(matrix: Any) -> Any:
    if isinstance(matrix, list | tuple) and isinstance(matrix[0], list | tuple):
        return list(zip(*matrix, strict=True))
    return matrix.t() if isinstance(matrix, Tensor) else np.transpose(matrix)
