"""Random losses: `LBFGS` at its defaults against a tuned Adam, at equal closure calls."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product
from statistics import median
from typing import NamedTuple

import torch
from torch import Tensor

import torchqn
from benchmarks import peers, report
from benchmarks.problems.draws import HELD_OUT, TUNED_ON, Task
from benchmarks.report import geometric_mean

CALLS = 1000
TASKS = {**TUNED_ON, **HELD_OUT}
RATES = (0.003, 0.01, 0.03)


class Outcome(NamedTuple):
    expected_loss: float
    score: float  # on held-out data
    seconds: float


def adam(task: Task, rate: float, decays: bool) -> Callable[[Callable[[], Tensor], int], object]:
    """A step of Adam, whose rate is constant or falls to zero along a cosine."""
    optimizer = torch.optim.Adam(task.model.parameters(), rate, fused=True)

    def step(closure: Callable[[], Tensor], calls: int) -> object:
        if decays:
            optimizer.param_groups[0]["lr"] = rate * (1 + math.cos(math.pi * calls / CALLS)) / 2
        return optimizer.step(closure)

    return step


def ours(task: Task, **options: object) -> Callable[[Callable[[], Tensor], int], object]:
    optimizer = torchqn.LBFGS(task.model.parameters(), **options)
    return lambda closure, _calls: optimizer.step(closure)


def train(name: str, device: str, seed: int, make: Callable, *settings: object) -> Outcome:
    """The ordinary loop over batches, until the closure has been called `CALLS` times."""
    torch.manual_seed(seed)
    task = TASKS[name](device)
    step = make(task, *settings)
    calls = 0

    def closure(rows: Tensor | slice) -> Tensor:
        nonlocal calls
        calls += 1
        task.model.zero_grad()
        loss = task.loss(rows)
        loss.backward()
        return loss.detach()

    started = peers.clock(torch.device(device))
    for rows in task.batches():
        step(partial(closure, rows), calls)
        if calls >= CALLS:
            break
    seconds = peers.clock(torch.device(device)) - started
    return Outcome(task.expected_loss(), task.held_out_score(), seconds)


def measure(name: str, device: str, repeats: int) -> tuple[Outcome, Outcome, float, str]:
    """The medians for `LBFGS` and for Adam, the ratio of their losses, and Adam's settings."""
    warnings.simplefilter("ignore")
    run = partial(train, name, device)
    tried = {each: run(0, adam, *each) for each in product(RATES, (False, True))}
    rate, decays = min(tried, key=lambda each: tried[each].expected_loss)
    theirs = [tried[rate, decays], *(run(seed, adam, rate, decays) for seed in range(1, repeats))]
    own = [run(seed, ours) for seed in range(repeats)]
    pairs = zip(own, theirs, strict=True)
    ratio = geometric_mean(a.expected_loss / b.expected_loss for a, b in pairs)
    print(name, f"{ratio:.3g}", flush=True)
    medians = (Outcome(*map(median, zip(*runs, strict=True))) for runs in (own, theirs))
    return *medians, ratio, f"{rate}, {'decaying' if decays else 'constant'}"


def main(device: str, repeats: int) -> None:
    with peers.worker_pool() as pool:
        results = pool.map(partial(measure, device=device, repeats=repeats), TASKS, chunksize=1)
    found = dict(zip(TASKS, results, strict=True))

    rows = []
    for label, group in (("tuned on", TUNED_ON), ("held out", HELD_OUT)):
        for name in group:
            own, theirs, ratio, setting = found[name]
            cells = [f"{a:.3g} / {b:.3g}" for a, b in zip(own, theirs, strict=True)]
            rows.append([name, f"{ratio:.3g}", *cells, setting])
        # A PINN's ratio is so small that it would hide all the others in the mean.
        mean = geometric_mean(found[name][2] for name in group if "PINN" not in name)
        rows.append([f"**geometric mean, {label}, without the PINN**", f"{mean:.3g}", *[""] * 4])
    header = ["`LBFGS` / Adam", "ratio", "expected loss", "test score", "seconds", "Adam's rate"]
    report.publish("draws", header, rows)
