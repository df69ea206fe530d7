"""Networks of real sizes on real data: time, test metric and memory beside torch's L-BFGS."""

import math
from functools import partial
from itertools import product
from statistics import median
from typing import NamedTuple

import torch

from benchmarks import peers, report
from benchmarks.counting import MemoryTracker
from benchmarks.problems.models import TASKS
from benchmarks.report import figures, geometric_mean
from benchmarks.runs import size_if_available, torch_at_its_best, train, workers

CALLS = 150
DEFAULT_HISTORY = 100  # both torch's and ours
WARM_UP_CALLS = 3  # the first calls of a process are slow


class Comparison(NamedTuple):
    """What one seed gave. The goal is the lowest loss of torch at its better history."""

    their_seconds: float  # to the goal
    our_seconds: float
    time_gain: float  # their seconds over ours, which is zero if we did not reach the goal
    call_gain: float
    loss_ratio: float  # our lowest loss over the goal
    their_metric: float  # on the test samples, after all the calls
    our_metric: float


def compare(device: str, task: str, seed: int) -> Comparison:
    """Train one task from one seed with torch at each history, and with our defaults."""
    make = partial(TASKS[task].make, device)
    train(make, seed, WARM_UP_CALLS, peers.ours, DEFAULT_HISTORY)
    run = partial(train, make, seed, CALLS)
    theirs, calls, seconds = torch_at_its_best(run)
    ours = run(peers.ours, DEFAULT_HISTORY)
    our_calls, our_seconds = ours.cost(theirs.lowest)
    found = Comparison(
        their_seconds=seconds,
        our_seconds=our_seconds,
        time_gain=seconds / our_seconds,
        call_gain=calls / our_calls,
        loss_ratio=ours.lowest / theirs.lowest,
        their_metric=theirs.accuracy,
        our_metric=ours.accuracy,
    )
    print(task, seed, found, flush=True)
    return found


def peak_mebibytes(device: str, task: str, peer) -> float:
    """Return the peak of the tensors that training makes, the closure's own included.

    Tracking slows every operation, so this is a run apart from the timed ones.
    """
    torch.manual_seed(0)
    meter = peers.Meter.of(TASKS[task].make(device), lambda m: len(m.losses) >= CALLS)
    with MemoryTracker() as tracker:
        meter.run(peer, DEFAULT_HISTORY)
    return tracker.peak / 2**20


def main(device: str, repeats: int) -> None:
    with workers(device) as starmap:
        counts = starmap(size_if_available, [(name, TASKS[name].make, device) for name in TASKS])
        sizes = {task: count for task, count in zip(TASKS, counts, strict=True) if count}
        if not sizes:
            return

        def for_each_task(function, settings) -> dict:
            jobs = list(product(sizes, settings))
            results = starmap(partial(function, device), jobs)
            return dict(zip(jobs, results, strict=True))

        by_seed = for_each_task(compare, range(repeats))
        peaks = for_each_task(peak_mebibytes, [peers.torch_lbfgs, peers.ours])

    rows = []
    medians = []
    for task, size in sizes.items():
        seeds = [by_seed[task, seed] for seed in range(repeats)]
        found = Comparison(*map(median, zip(*seeds, strict=True)))
        medians.append(found)
        metric = TASKS[task].metric_format.format
        rows.append(
            [
                task,
                f"{size:,}",
                f"{figures(found.their_seconds)} / {figures(found.our_seconds)}",
                f"{found.time_gain:.1f} ({min(seed.time_gain for seed in seeds):.1f})",
                f"{found.call_gain:.1f}",
                f"{found.loss_ratio:.2g}",
                f"{metric(found.their_metric)} / {metric(found.our_metric)}",
                f"{peaks[task, peers.torch_lbfgs]:,.0f} / {peaks[task, peers.ours]:,.0f}",
            ]
        )
    time_gain = _mean([found.time_gain for found in medians])
    call_gain = _mean([found.call_gain for found in medians])
    rows.append(["**geometric mean**", "", "", time_gain, call_gain, "", "", ""])
    header = ["", "parameters", "seconds, torch / ours", "times less time (worst seed)"]
    header += ["times fewer calls", "loss ÷ torch's", "test, torch / ours", "MiB, torch / ours"]
    report.publish("models", header, rows)


def _mean(gains: list[float]) -> str:
    """Return the geometric mean as text, or a dash if some task did not reach its goal."""
    return figures(geometric_mean(gains) if all(gains) else math.inf)
