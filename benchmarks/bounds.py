"""Bounded problems, against SciPy's L-BFGS-B with the same history size."""

import math
from functools import partial
from statistics import median

import torch

from benchmarks import accuracy, peers, report, speed
from benchmarks.problems import bounded
from benchmarks.report import figures

METHODS = {
    **{f"ours {m}": partial(peers.ours, history=m) for m in (10, 100)},
    **{f"SciPy {m}": partial(peers.scipy_peer, history=m) for m in (10, 100)},
}


def _evaluations(problem: bounded.Bounded, device: str = "cpu") -> dict[str, float]:
    x0, *box = (each.to(device) for each in (problem.x0, problem.lower, problem.upper))
    return accuracy.evaluations_to_best(
        {
            name: accuracy.run(peer, problem.loss, x0, 3000, bounds=tuple(box)).losses
            for name, peer in METHODS.items()
        }
    )


def main(device: str, repeats: int) -> None:
    families = {
        "classic": bounded.classic(device),
        "cut off": bounded.cut_off(),
        "NNLS": bounded.nnls(device),
    }
    tables = {
        name: [_evaluations(problem, device) for problem in problems]
        for name, problems in families.items()
    }
    tables["all"] = [row for table in tables.values() for row in table]
    rows = []
    for family, table in tables.items():
        for m in (10, 100):
            solved, ratio = accuracy.compare(table, f"ours {m}", f"SciPy {m}")
            theirs = sum(row[f"SciPy {m}"] < math.inf for row in table)
            rows.append([f"{family} ({len(table)}), m = {m}", solved, theirs, ratio])
    header = ["problems", "`LBFGS` solves", "SciPy solves", "evaluations ÷ SciPy's"]
    report.publish("bounds", header, rows)

    n, rows = 10**5, []
    lower = torch.full((n,), -1.0, dtype=torch.float64, device=device)
    lower[::3] = 0.5
    box = lower, torch.full_like(lower, 2)
    variants = [peers.ours, *speed.LIBRARIES["SciPy"]]
    for m in (10, 100):
        samples = [
            [speed.per_iteration(peer, n, m, device, bounds=box) * 1e3 for peer in variants]
            for _ in range(repeats)
        ]
        own, *theirs = map(median, zip(*samples, strict=True))
        rows.append([f"m = {m}", figures(own), figures(min(theirs)), f"{min(theirs) / own:.1f}×"])
    header = ["ms an iteration, n = 1e5", "`LBFGS`", "SciPy", "SciPy ÷ ours"]
    report.publish("bounds-speed", header, rows)
