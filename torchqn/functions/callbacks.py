"""The `callback` of the functions, in each of the forms that SciPy takes."""

from collections.abc import Callable
from functools import cache
from inspect import signature
from typing import Any

from torch import Tensor

from torchqn.checks import accepts, is_true
from torchqn.problem.callables import GivenFunction
from torchqn.problem.supplied import as_scipy_passes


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
