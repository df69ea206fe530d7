"""Training one network with `LBFGS` and with `torch.optim.LBFGS`, against the clock."""

import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

import torchqn
from torchqn.check.paths import Place, closure_of, regression

CALLS = 100
_WARM_UP_CALLS = 20  # enough to load every kernel, those of the factors of H₀ too
_SAMPLES = 1000
_TORCHS = partial(torch.optim.LBFGS, line_search_fn="strong_wolfe")


class Call(NamedTuple):
    """One call of the closure, and the time from the start of training to its end."""

    loss: float
    seconds: float


def clock(device: torch.device) -> float:
    """The time once the device has finished its queue."""
    if device.type == "mps":  # which is one device, and takes no argument
        torch.mps.synchronize()
    elif device.type != "cpu":
        torch.get_device_module(device).synchronize(device)
    return time.perf_counter()


def widths(device: torch.device) -> tuple[int, int]:
    """One at which the cost is that of launching operations, and one at which it is their work."""
    return (64, 256) if device.type == "cpu" else (64, 2048)


def race(width: int, device: torch.device) -> str:
    """Say how long a call takes with each optimizer, and how soon ours has torch's lowest loss."""
    for make in (torchqn.LBFGS, _TORCHS):
        _train(make, width, device, _WARM_UP_CALLS)
    ours = _train(torchqn.LBFGS, width, device, CALLS)
    theirs = _train(_TORCHS, width, device, CALLS)
    our_best = min(ours)
    their_best = min(theirs)
    if not our_best.loss < ours[0].loss:
        raise AssertionError(f"The loss did not fall from {ours[0].loss:.2g}.")
    reached = next((call for call in ours if call.loss <= their_best.loss), None)
    when = "not reached" if reached is None else f"reached in {reached.seconds:.2f} s"
    return (
        f"\n    torchqn: {_summary(ours)}"
        f"\n    torch:   {_summary(theirs)}"
        f"\n    torch's loss, which took it {their_best.seconds:.2f} s, was {when}"
    )


def _summary(calls: list[Call]) -> str:
    return f"{1000 * calls[-1].seconds / len(calls):.2f} ms a call, loss {min(calls).loss:.1e}"


def _train(
    make: Callable[..., torch.optim.Optimizer], width: int, device: torch.device, budget: int
) -> list[Call]:
    torch.manual_seed(0)
    model, inputs, targets = regression(Place(device, torch.float32), width, _SAMPLES)
    evaluate = closure_of(lambda: (model(inputs) - targets).square().mean())
    optimizer = make(
        model.parameters(), max_iter=budget, max_eval=budget, tolerance_grad=0, tolerance_change=0
    )
    calls: list[Call] = []

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = evaluate()
        calls.append(Call(loss.item(), clock(device) - started))
        return loss

    started = clock(device)
    optimizer.step(closure)  # type: ignore[arg-type]
    return calls[:budget]
