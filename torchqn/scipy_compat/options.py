"""The `callback` of the functions, in each of the forms that SciPy takes.

SciPy's arguments, in our words.

An option's meaning in SciPy depends on the method. The rule here is that a tolerance never ends a
run sooner than SciPy's test for that method would. One that we have no such test for is without
effect, and the run then goes on to every digit.
"""

import math
from collections.abc import Callable, Mapping
from functools import cache, wraps
from inspect import signature
from numbers import Real
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from torch import Tensor

from torchqn.core.checks import accepts, check_choice, check_count, check_tolerance, is_true
from torchqn.derivatives import GivenFunction, MinimumSteps, as_scipy_passes
from torchqn.scipy_compat.arguments import is_not_offered, plain_name, starting_point

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Table: TypeAlias = dict[str, str | None]  # our name for each of SciPy's, or None for no effect


def _without_effect(names: str) -> _Table:
    return dict.fromkeys(names.split())


_OF_FITS = {
    "max_nfev": "max_iter",
    "verbose": "progress",
    **_without_effect("xtol x_scale tr_solver tr_options jac_sparsity workers"),
}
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
# Where one of SciPy's methods departs from those tables.
_OF_METHODS: dict[tuple[str, str], _Table] = {
    ("minimize", "slsqp"): {"ftol": "tolerance_change", "tol": "tolerance_change", "gtol": None},
    ("minimize", "newtoncg"): _without_effect("tol gtol ftol"),  # its only test is on the step
    ("minimize", "bfgs"): _without_effect("ftol"),
    ("minimize", "trustncg"): _without_effect("ftol"),
    ("minimize", "trustconstr"): _without_effect("ftol"),
    ("least_squares", "lm"): _without_effect("gtol"),  # MINPACK's bounds a cosine
}
# SciPy's order of the arguments after x0.
_ORDERS = {
    "minimize": "args method jac hess hessp bounds constraints tol callback options",
    "root": "args method jac tol callback options",
    "least_squares": (
        "jac bounds method ftol xtol gtol x_scale loss f_scale diff_step tr_solver tr_options "
        "jac_sparsity max_nfev verbose args kwargs callback workers"
    ),
}
REFUSED = {
    "return_all": "Collect the iterates with a callback, such as `iterates.append`.",
    "tol_norm": "fatol bounds the largest residual, so scale it to your norm.",
    "nit": "Pass max_iter, which lets a run end sooner if it finds a root.",
}
FIT_METHODS = None, "lm", "trf", "dogbox"
_LEAST_LIMITS = {"maxiter": 0, "maxfev": 0, "maxfun": 1, "max_nfev": 1}
_NO_LIMIT = 2**53  # no run counts so far, and a float still holds it exactly
# These methods of `root` go on until every one of their tolerances is met.
_WITH_JOINT_TESTS = "broyden1", "broyden2", "anderson", "krylov"


class NecessaryTolerance(float):
    """It must hold for a success, but is no reason to stop, since other tests were asked for."""


def takes_scipys_arguments(function: _Function) -> _Function:
    """Accept them by position, as keywords, or in `options`. SciPy's None is our default."""
    owner = function.__name__

    @wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        args, keywords = _name_positional(owner, args, keywords)
        options = keywords.pop("options", None)
        given = {**keywords, **(options or {})}
        method = _scipys_method(owner, args, given)
        if not is_not_offered(method):  # or else the function refuses that first
            _refuse_unsupported(owner, given)
        if owner != "minimize" and given.pop("col_deriv", False):
            args, given = _with_rows_of_jacobian(args, given)
        if owner == "least_squares":
            check_choice("method", given.get("method"), FIT_METHODS)
        table = TRANSLATIONS[owner] | _OF_METHODS.get((owner, method), {})
        ours = _translate(owner, table, _in_force(owner, method, given))
        if owner == "root" and method in _WITH_JOINT_TESTS:
            _allow_for_joint_tests(ours, given)
        if owner == "minimize":
            _allow_for_norm(ours, 2 if method == "trustncg" else given.get("norm"), args)
        return function(*args, **ours)

    return cast(_Function, call)


def _name_positional(
    owner: str, args: tuple[Any, ...], keywords: dict[str, Any]
) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Name the arguments that stand in SciPy's order. Our own third one is the method's name."""
    if owner not in _ORDERS or len(args) < 3:
        return args, keywords
    if owner != "least_squares" and len(args) == 3 and isinstance(args[2], str | None):
        return args, keywords
    names = _ORDERS[owner].split()
    if len(args) - 2 > len(names):
        raise TypeError(f"{owner} takes at most {len(names) + 2} arguments by position.")
    named = dict(zip(names, args[2:], strict=False))
    if twice := sorted(named.keys() & keywords.keys()):
        raise TypeError(f"{owner} got {twice[0]} both by position and by name. Pass it once.")
    return args[:2], {**named, **keywords}


def _refuse_unsupported(owner: str, given: dict[str, Any]) -> None:
    for name, cure in REFUSED.items():
        if given.pop(name, None):
            raise TypeError(f"{owner} has no option {name!r}. {cure}")


def _scipys_method(owner: str, args: tuple[Any, ...], given: Mapping[str, Any]) -> str:
    """Return the method that is named, or else the one that SciPy's `minimize` would choose."""
    is_third = owner in ("minimize", "root") and len(args) > 2
    method = args[2] if is_third else given.get("method")
    if method is not None or owner != "minimize":
        return plain_name(method)
    if given.get("constraints"):
        return "slsqp"
    return "bfgs" if given.get("bounds") is None else "lbfgsb"


def _in_force(owner: str, method: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options, with None for those that the rest of the call leaves without effect."""
    minpacks_limits = ["maxfev", "maxiter"] if (owner, method) == ("root", "lm") else ["maxfev"]
    # MINPACK takes a limit of zero for its default.
    unused = [name for name in minpacks_limits if given.get(name) == 0]
    steps = "eps", "finite_diff_rel_step"
    if owner == "minimize" and all(given.get(name) is not None for name in steps):
        unused.append("eps" if isinstance(given.get("jac"), str) else "finite_diff_rel_step")
    if owner == "least_squares" and method != "dogbox" and given.get("bounds") is not None:
        unused.append("gtol")  # trf's bounds the gradient times the distance to a bound
    return {**given, **{name: None for name in unused if name in TRANSLATIONS[owner]}}


def _translate(owner: str, table: _Table, given: Mapping[str, Any]) -> dict[str, Any]:
    ours = {name: value for name, value in given.items() if name not in table}
    sources = {name: name for name in ours}
    # In SciPy `tol` is only the default of the others, so it comes last.
    for name in sorted(table.keys() & given.keys(), key=lambda name: (name == "tol", name)):
        own = table[name]
        if own is None or given[name] is None:
            continue
        if own not in ours:
            ours[own] = _converted(owner, name, given[name])
            sources[own] = name
        elif name != "tol" and own != "progress":
            raise TypeError(f"{sources[own]} and {name} both set {own}. Pass one of them.")
    return ours


def _converted(owner: str, name: str, value: Any) -> Any:
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if name in _LEAST_LIMITS:
        limit = _as_limit(name, value)
        counts_start = (owner, name) == ("least_squares", "max_nfev")
        return limit - 1 if counts_start else limit
    if (owner, name) == ("minimize", "eps"):
        return MinimumSteps.of(value, is_relative=False)
    if name == "fatol" and value == math.inf:
        return None  # which switches SciPy's test off, since a run there must pass all of them
    # MINPACK's is the relative error of the function.
    return check_tolerance(name, value) ** 0.5 if name in ("eps", "epsfcn") else value


def _as_limit(name: str, value: Any) -> int:
    """SciPy only compares a count with its limit, which may therefore be any real number."""
    least = _LEAST_LIMITS[name]
    if isinstance(value, Real) and not math.isnan(value):
        value = math.ceil(min(max(float(value), least), _NO_LIMIT))
    return check_count(name, value, least)


def _allow_for_joint_tests(ours: dict[str, Any], given: Mapping[str, Any]) -> None:
    others = (given.get(name) for name in ("tol", "ftol", "xtol", "xatol"))
    has_others = any(each is not None and each != math.inf for each in others)
    if has_others and given.get("fatol") not in (None, math.inf):
        ours["tolerance"] = NecessaryTolerance(check_tolerance("fatol", ours["tolerance"]))


def _allow_for_norm(ours: dict[str, Any], order: float | None, args: tuple[Any, ...]) -> None:
    """Our tolerance bounds the gradient's largest entry, and a p-norm is up to n^(1/p) of that."""
    if order is not None and order > 0 and ours.get("tolerance_grad"):
        size = starting_point(args[1] if len(args) > 1 else ours.get("x0")).numel()
        tolerance = check_tolerance("gtol", ours["tolerance_grad"])
        ours["tolerance_grad"] = tolerance / size ** (1 / order)


def _with_rows_of_jacobian(
    args: tuple[Any, ...], given: dict[str, Any]
) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """With MINPACK's `col_deriv`, the user's Jacobian has a row for each variable."""
    jac = given.get("jac")
    if callable(jac):
        return args, {**given, "jac": lambda *each: _transposed(jac(*each))}
    if not jac or isinstance(jac, str):
        return args, given
    fun = args[0] if args else given.pop("fun")

    def both(*each: Any) -> tuple[Any, Any]:
        values, jacobian = fun(*each)
        return values, _transposed(jacobian)

    return (both, *args[1:]), given


def _transposed(matrix: Any) -> Any:
    if isinstance(matrix, list | tuple) and isinstance(matrix[0], list | tuple):
        return list(zip(*matrix, strict=True))
    return matrix.t() if isinstance(matrix, Tensor) else np.transpose(matrix)


class IntermediateResult(dict[str, Any]):
    """The state of a run after an iteration. As in SciPy, each entry is an attribute too."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"A run in progress has no {name!r}. It has {', '.join(self)}.")
        return self[name]


def hook_of(
    callback: Callable[..., Any] | None,
    function: GivenFunction,
    describe: Callable[[], dict[str, Any]] = dict,
    second: str | None = None,
) -> Callable[[Tensor], bool] | None:
    """Return a function of rows of x, which calls the callback and says whether to stop.

    The callback stops a run by returning True or, as in SciPy, by raising StopIteration.

    Args:
        callback: The user's, of x, of `intermediate_result`, or of x and a second argument.
        function: What is being solved. The callback is first offered what this gets.
        describe: Gives the entries of an `IntermediateResult` other than x.
        second: The entry that is a callback's second argument. By default that is the whole.
    """
    if callback is None:
        return None
    takes_result = _parameter_names(callback) == ["intermediate_result"]
    takes_two = accepts(callback, 2) and not accepts(callback, 1)
    entries: dict[str, Any] = {}  # of the latest iteration

    def tensor_names() -> list[str]:
        return [name for name, value in entries.items() if isinstance(value, Tensor)]

    def tell(x: Any, *arrays: Any) -> Any:
        converted = dict(zip(tensor_names(), arrays, strict=True))
        result = IntermediateResult(entries, **converted, x=x)
        if takes_result:
            return callback(intermediate_result=result)
        if takes_two:
            return callback(x, result[second] if second else result)
        return callback(x)

    def stops(x: Any, *arrays: Any) -> bool:
        try:
            return is_true(tell(as_scipy_passes(x), *arrays))
        except StopIteration:
            return True

    user = cache(lambda: function.companion(stops))  # once the function has shown its kind

    def hook(x: Tensor) -> bool:
        if takes_result or takes_two:
            entries.update(describe())
        copies = [entries[name].clone() for name in tensor_names()]
        return bool(user().call([function.as_given(x)], copies))

    return function.precision.outside(hook)


def _parameter_names(function: Callable[..., Any]) -> list[str]:
    try:
        return list(signature(function).parameters)
    except (TypeError, ValueError):  # some built-in functions have no signature
        return []
