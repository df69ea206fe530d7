"""Five libraries' L-BFGS: time and evaluations to reach a given loss, closure included."""

import math
from collections.abc import Callable
from functools import partial
from statistics import median

import torch

from benchmarks import peers, report
from benchmarks.peers import Meter
from benchmarks.problems import learning
from benchmarks.report import figures, geometric_mean

PATIENCE = 30  # seconds
HISTORIES = (10, 100)

# The model for a seed, and the loss to reach. The regression's minimum is 19.22065.
TASKS = {
    "logistic regression": (lambda seed, **where: learning.logistic(penalty=0.01, **where), 19.221),
    "digits, 2,410 parameters": (learning.digits, 0.006),
    "digits, 1.0 million": (partial(learning.digits, hidden=(1000, 930), samples=300), 0.005),
}
LIBRARIES = {
    "torchqn": peers.ours,
    "torch": peers.torch_lbfgs,
    "SciPy": peers.scipy_peer,
    "pytorch-minimize": peers.pytorch_minimize,
    "torchzero": peers.torchzero_peer,
}


def _race(
    peer: Callable, model: learning.Model, history: int, target: float
) -> tuple[float, float]:
    meter = Meter.of(model, lambda m: m.losses[-1] <= target or m.seconds[-1] > PATIENCE)
    evaluations = peers.reached(meter.run(peer, history).losses, target)
    return evaluations, meter.seconds[-1] if evaluations < math.inf else math.inf


def main(device: str, repeats: int) -> None:
    libraries = peers.installed(LIBRARIES)
    rows = []
    ratios = {name: [] for name in list(libraries)[1:]}
    for task, (build, target) in TASKS.items():
        for dtype in (torch.float32, torch.float64):
            runs = {(name, m): [] for name in libraries for m in HISTORIES}
            for seed in range(repeats):
                for (name, m), samples in runs.items():
                    model = build(dtype=dtype, device=device, seed=seed)
                    samples.append(_race(libraries[name], model, m, target))
            medians = {key: [median(v) for v in zip(*runs[key], strict=True)] for key in runs}
            # A peer gets its better history size, for each measure separately.
            best = {
                name: [min(v) for v in zip(*(medians[name, m] for m in HISTORIES), strict=True)]
                for name in ratios
            }
            own = [medians["torchqn", m] for m in reversed(HISTORIES)]
            for name, theirs in best.items():
                if theirs[0] < math.inf:
                    ratios[name].append([a / b for a, b in zip(own[0], theirs, strict=True)])
            cells = [f"{count:.0f} / {figures(time)}" for count, time in [*own, *best.values()]]
            label = f"{task}, {str(dtype).removeprefix('torch.')}"
            rows.append([label, *(cell.replace("inf", "–") for cell in cells)])
            print(*rows[-1], sep=" | ", flush=True)
    means = [
        " / ".join(f"{geometric_mean(column):.2f}" for column in zip(*pairs, strict=True))
        for pairs in ratios.values()
    ]
    rows.append(["`LBFGS` at its defaults ÷ peer, geometric mean", "", "", *means])
    header = ["evaluations / seconds", "`LBFGS`", "`LBFGS`, m = 10", *ratios]
    report.publish("libraries", header, rows)
