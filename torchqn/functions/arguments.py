"""Reading the arguments that `minimize`, `minimize_batch` and `root` have in common."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchqn.checks import is_true
from torchqn.device.precision import widest_dtype


def starting_point(x0: Any) -> Tensor:
    """A private copy of x0 as a tensor. What has no floating dtype of its own gets float64."""
    if not isinstance(x0, Tensor):
        try:
            x0 = torch.from_numpy(np.array(x0, order="C"))
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(
                f"x0 must be a tensor, a NumPy array, a list of numbers or a number ({error})."
            ) from None
    if not x0.numel():
        raise ValueError("x0 is empty. Give it at least one number.")
    inexact = x0.is_floating_point() or x0.is_complex()
    x: Tensor = x0.detach().to(
        x0.dtype if inexact else widest_dtype(x0.device),
        copy=True,
        memory_format=torch.contiguous_format,
    )
    return x


def extra_arguments(args: Any) -> tuple[Any, ...]:
    """As in SciPy, anything but a tuple is one argument."""
    return args if isinstance(args, tuple) else (args,)


def method_name(method: Any, known: Collection[str]) -> str:
    """The known name that `method` spells, in any letter case and with any hyphens."""
    name = str(method).lower().replace("-", "").replace("_", "")
    name = "lbfgs" if name == "lbfgsb" else name
    if name not in known:
        raise ValueError(f"Unknown method {method!r}. Choose from {', '.join(map(repr, known))}.")
    return name


def differentiable(output: Any) -> Tensor:
    """Check that `fun` returned something that autograd can trace back."""
    if not isinstance(output, Tensor) or not output.requires_grad:
        if torch.is_inference_mode_enabled():
            raise RuntimeError("Gradients are off in inference_mode. Use torch.no_grad() instead.")
        found = "a tensor without a graph" if isinstance(output, Tensor) else type(output).__name__
        raise TypeError(
            f"fun must return a tensor computed from x by torch operations, got {found}. "
            "Avoid NumPy, float(), .item(), .detach() and torch.tensor([...]) on x."
        )
    return output


def call_back(callback: Callable[[Tensor], Any], x: Tensor) -> bool:
    """Whether the callback asks to stop, by returning True or, as in SciPy, by raising."""
    try:
        return is_true(callback(x))
    except StopIteration:
        return True
