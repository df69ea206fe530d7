"""Write docs/api.md from the docstrings: python docs/build_api.py"""

import inspect
import re
import textwrap
from pathlib import Path

import torchqn
from torchqn.optimizers import METHODS
from torchqn.optimizers.base import QuasiNewton
from torchqn.optimizers.dense import DenseOptimizer

PAGE = Path(__file__).with_name("api.md")
MEMBERS = [
    *("step", "solve", "result", "inverse_hessian", "reset", "register_iteration_hook"),
    *("add_param_group", "state_dict", "load_state_dict"),
]
FUNCTIONS = ["minimize", "minimize_batch", "least_squares", "least_squares_batch"]
FUNCTIONS += ["curve_fit", "curve_fit_batch", "root", "full_batch_closure"]


def _markdown(item: object) -> str:
    """A Google-style docstring, with its argument lists as bullets and its example as code."""
    text, *examples = re.split(r"\n+Examples?:\n", inspect.getdoc(item), maxsplit=1)
    text = re.sub(r"\n {8}", " ", text)
    text = re.sub(r"^ {4}(\*{0,2}\w+): ", r"- `\1`: ", text, flags=re.MULTILINE)
    text = re.sub(r"^(Args|Attributes):\n", "", text, flags=re.MULTILINE)
    text = re.sub(r"Returns:\n {4}(\w)", lambda match: f"Returns {match[1].lower()}", text)
    return "\n\n".join([text, *(f"```pycon\n{textwrap.dedent(code)}\n```" for code in examples)])


def _signature(name: str, item: object) -> str:
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(item).parameters.values()
        if parameter.name not in ("self", "unknown", "own")
    ]
    return f"`{name}{inspect.Signature(parameters)}`"


def _entry(name: str, item: object, signed: bool = True) -> list[str]:
    signature = [_signature(name, item)] if signed and callable(item) else []
    return [f"### {name}", *signature, _markdown(item)]


def render() -> str:
    parts = ["# API reference", "<!-- Written by docs/build_api.py: edit the docstrings. -->"]
    parts += ["Only the names on this page are public. Import them from `torchqn`."]
    parts += ["## Optimizers", *_entry("LBFGS", torchqn.LBFGS)]
    parts += ["### The dense methods", _signature("BFGS", torchqn.BFGS)]
    parts += [_markdown(DenseOptimizer).replace("The base of the methods that", "These")]
    for name, item in METHODS.items():
        if issubclass(item, DenseOptimizer):
            parts += _entry(name, item, signed=bool(item._own_options))
    parts += _entry("LevenbergMarquardt", torchqn.LevenbergMarquardt)
    parts += _entry("LevenbergMarquardt.step", torchqn.LevenbergMarquardt.step)
    parts += _entry("per_sample", torchqn.per_sample)
    parts += _entry("AugmentedLagrangian", torchqn.AugmentedLagrangian)
    parts += _entry("AugmentedLagrangian.step", torchqn.AugmentedLagrangian.step)
    parts += _entry("Constraint", torchqn.Constraint)
    parts += _entry("ConstrainedResult", torchqn.ConstrainedResult, signed=False)
    parts += ["## What every optimizer has"]
    for name in MEMBERS:
        parts += _entry(name, getattr(QuasiNewton, name))
    parts += ["## Functions"]
    for name in FUNCTIONS:
        parts += _entry(name, getattr(torchqn, name))
    parts += ["## Logging and results", *_entry("TensorBoardLogger", torchqn.TensorBoardLogger)]
    for name in ("Result", "FitResult", "BatchResult", "BatchFitResult", "Iteration", "Status"):
        parts += _entry(name, getattr(torchqn, name), signed=False)
    parts += ["[Statuses](statuses.md) lists the members."]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
