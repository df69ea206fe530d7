"""A new batch for every step: the loss on all the data afterwards, and how many seeds diverge."""

import math
import warnings
from functools import partial
from itertools import product
from statistics import median

import torch

import torchqn
from benchmarks import peers, report
from benchmarks.problems.minibatch import TASKS, train

SEEDS = 12
SETTINGS = {
    "defaults": {},
    '`"strong_wolfe"`': {"line_search_fn": "strong_wolfe"},
    "`lr=0.1`": {"lr": 0.1},
    "`lr=0.01`": {"lr": 0.01},
}


def summarise(device: str, task: str, setting: str, ours: bool) -> tuple[float, int]:
    """The median loss, and the number of seeds that end no lower than they began."""
    make = partial(torchqn.LBFGS if ours else torch.optim.LBFGS, **SETTINGS[setting])
    losses, diverged = [], 0
    for seed in range(SEEDS):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                outcome = train(TASKS[task], make, seed, device)
            losses.append(outcome.loss)
            diverged += outcome.diverged
        except RuntimeError:  # torch's step overflows float32
            losses.append(math.inf)
            diverged += 1
    return median(losses), diverged


def main(device: str, repeats: int) -> None:
    jobs = list(product(TASKS, SETTINGS, (True, False)))
    with peers.worker_pool() as pool:
        found = dict(
            zip(jobs, pool.starmap(partial(summarise, device), jobs, chunksize=1), strict=True)
        )

    def cell(task: str, setting: str) -> str:
        pair = (found[task, setting, ours] for ours in (True, False))
        return " / ".join(f"{loss:.3g}" + (f" ({bad})" if bad else "") for loss, bad in pair)

    rows = [[task, *(cell(task, setting) for setting in SETTINGS)] for task in TASKS]
    ratios = (
        report.geometric_mean(found[t, s, False][0] / found[t, s, True][0] for t in TASKS)
        for s in SETTINGS
    )
    rows.append(["torch ÷ torchqn, geometric mean", *(f"{report.figures(r)}×" for r in ratios)])
    report.publish("minibatch", ["torchqn / torch", *SETTINGS], rows)
