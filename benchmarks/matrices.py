"""What the factored H₀ costs on matrices that are no network's weights."""

from functools import partial

from benchmarks import peers, report
from benchmarks.problems.matrices import PROBLEMS
from benchmarks.runs import train

CALLS = 300


def _ratios(problem: str, device: str, seed: int) -> list[float]:
    """Calls and time over those of h0="scaled", for "auto" and then "kronecker"."""
    run = partial(train, partial(PROBLEMS[problem], device), seed, CALLS, peers.ours, 100)
    runs = [run(h0=h0) for h0 in ("scaled", "auto", "kronecker")]
    lowest = runs[0].lowest
    target = lowest + 1e-7 * (runs[0].losses[0] - lowest)
    calls = [min(peers.reached(one.losses, target), len(one.losses)) for one in runs]
    seconds = [one.seconds[count - 1] for one, count in zip(runs, calls, strict=True)]
    return [calls[1] / calls[0], seconds[1] / seconds[0], calls[2] / calls[0]]


def main(device: str, repeats: int) -> None:
    rows = []
    _ratios(next(iter(PROBLEMS)), device, 0)  # the first calls of a process are slow
    for problem in PROBLEMS:
        columns = zip(*(_ratios(problem, device, seed) for seed in range(repeats)), strict=True)
        rows.append([problem, *(f"{report.geometric_mean(column):.2f}" for column in columns)])
    header = ['÷ `h0="scaled"`', '`"auto"`: calls', '`"auto"`: time', '`"kronecker"`: calls']
    report.publish("matrices", header, rows)
