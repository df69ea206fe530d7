"""What the logger shows of a Kronecker-factored H₀."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchqn.curvature.long_run import LongRun
from torchqn.device.space import real_size
from torchqn.methods.state import SolverState


def factor_scalars(
    state: SolverState, parameters: Sequence[Tensor], groups: list[dict[str, Any]]
) -> dict[str, float]:
    """By tag: the power, and after a fit what it found for each tensor. Nothing is read."""
    kronecker = state.learnt.kronecker if state.learnt else None
    if kronecker is None:
        return {}
    scalars, start = {"kronecker/power": kronecker.power}, 0
    if isinstance(state.learnt, LongRun):
        scalars["curvature/self_scaled"] = float(state.learnt.overshoots)
    if not kronecker.findings:
        return scalars
    names = {
        id(parameter): name
        for group in groups
        for parameter, name in zip(group["params"], group.get("param_names", ()), strict=False)
    }
    for index in state.trained:
        parameter = parameters[index]
        if (finding := kronecker.findings.get(start)) is not None:  # a bias is part of its weight
            name = names.get(id(parameter), index)
            scalars[f"kronecker/mean_curvature/{name}"] = finding.curvature
            if parameter.ndim > 1:
                scalars[f"kronecker/left_condition/{name}"] = finding.left_condition
                scalars[f"kronecker/right_condition/{name}"] = finding.right_condition
        start += real_size(parameter)
    return scalars
