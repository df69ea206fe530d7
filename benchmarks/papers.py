"""The errors of physics-informed networks after 5,000 calls, beside those that papers report."""

import warnings
from functools import partial
from itertools import product
from statistics import median
from typing import NamedTuple

import torch

from benchmarks import peers, report
from benchmarks.problems.papers import HELD_OUT, TUNED_ON
from benchmarks.runs import workers

CALLS = 5000
PROBLEMS = {**TUNED_ON, **HELD_OUT}
# The error of the paper's L-BFGS, and of its best method.
PUBLISHED = {
    "Poisson": (3.4e-4, 7.9e-7),
    "reaction": (3.8e-2, 9.9e-3),
    "convection": (8.3e-3, 1.9e-3),
    "wave": (0.335, 1.3e-2),
}
OPTIMIZERS = {"torch": peers.torch_lbfgs, "`LBFGS`": peers.ours}
HISTORY = 100  # both torch's default and ours


class Outcome(NamedTuple):
    error: float
    calls: int  # fewer than `CALLS` if the run ended by itself
    calls_per_iteration: float
    seconds: float


def train(device: str, problem: str, optimizer: str, seed: int) -> Outcome:
    """Train from a cold start, and measure the error where the optimizer has left the network."""
    warnings.simplefilter("ignore")
    torch.manual_seed(seed)
    equation = PROBLEMS[problem](device)
    meter = peers.Meter.of(equation.model, lambda meter: len(meter.losses) >= CALLS)
    meter.run(OPTIMIZERS[optimizer], HISTORY)
    calls = len(meter.losses)
    found = Outcome(equation.error(), calls, calls / meter.iterations[-1], meter.seconds[-1])
    print(problem, optimizer, seed, found, flush=True)
    return found


def main(device: str, repeats: int) -> None:
    jobs = list(product(PROBLEMS, OPTIMIZERS, range(repeats)))
    with workers(device) as starmap:
        found = dict(zip(jobs, starmap(partial(train, device), jobs), strict=True))

    rows = []
    for problem in PROBLEMS:
        theirs, ours = ([found[problem, o, seed] for seed in range(repeats)] for o in OPTIMIZERS)
        published = [f"{error:.1e}" for error in PUBLISHED.get(problem, ())] or ["", ""]
        typical = Outcome(*map(median, zip(*ours, strict=True)))
        rows.append(
            [
                problem + (", held out" if problem in HELD_OUT else ""),
                *published,
                f"{median(run.error for run in theirs):.1e}",
                f"**{typical.error:.1e}** ({max(run.error for run in ours):.1e})",
                f"{typical.calls:,.0f}",
                f"{typical.calls_per_iteration:.2f}",
                f"{median(run.seconds for run in theirs):.0f} / {typical.seconds:.0f}",
            ]
        )
    header = ["error", "the paper's L-BFGS", "the paper's best", "torch", "`LBFGS` (worst seed)"]
    header += ["its calls", "calls an iteration", "seconds, torch / ours"]
    report.publish("papers", header, rows)
