"""Everyday fits on raw data, in both dtypes: how many are solved, and whether success is true."""

from collections.abc import Callable
from functools import partial
from statistics import median
from typing import NamedTuple

import torch

import torchqn
from benchmarks import accuracy, peers, report
from benchmarks.problems import fits

DTYPES = (torch.float32, torch.float64)
FAMILIES = {"raw": fits.RAW, "wide": fits.WIDE, "well scaled": fits.WELL_SCALED}
MAX_ITER = 3000
MOST_FOR_SCIPY_BFGS = 200  # variables: its iteration is O(n³)


class Outcome(NamedTuple):
    solved: bool
    success: bool | None
    evaluations: int


def _alone(method: Callable, fit: fits.Fit, x0: torch.Tensor, max_iter: int) -> Outcome:
    try:
        meter = accuracy.run(method, fit.loss, x0, max_iter)
    except (ValueError, RuntimeError):  # a peer's trial left the domain, or overflowed
        return Outcome(False, False, 0)
    result = meter.outcome
    x = meter.start() if result is None else torch.as_tensor(result.x)
    solved = bool(x.isfinite().all()) and fit.is_solved(x)
    return Outcome(solved, result and bool(result.success), len(meter.losses))


def _in_a_batch(fit: fits.Fit, x0: torch.Tensor, _max_iter: int) -> Outcome:
    result = torchqn.minimize_batch(lambda rows: fit.loss(rows[0])[None], x0[None])
    return Outcome(fit.is_solved(result.x[0]), bool(result.success), int(result.n_eval))


_NAMES = [
    *("`BFGS`", "`LBFGS`", "SciPy BFGS, tolerances zero", "SciPy L-BFGS-B, zero, m = 100"),
    *("SciPy L-BFGS-B, defaults", "torch, strong Wolfe, zero"),
]
METHODS = {name: partial(_alone, accuracy.METHODS[name]) for name in _NAMES}
METHODS = dict([*list(METHODS.items())[:2], ("`minimize_batch`", _in_a_batch), *METHODS.items()])


def _outcomes(device: str, job: tuple[str, str, int]) -> dict[tuple[str, torch.dtype], Outcome]:
    family, name, seed = job
    fit, found = fits.draw(FAMILIES[family], name, seed), {}
    for method, run in METHODS.items():
        limited = "LBFGS" in method.replace("-", "") or "torch" in method
        if family == "wide" and not limited:
            continue
        if method.startswith("SciPy BFGS") and len(fit.x0) > MOST_FOR_SCIPY_BFGS:
            continue
        for dtype in DTYPES:
            found[method, dtype] = run(
                fit, fit.x0.to(device, dtype), 1000 if family == "wide" else MAX_ITER
            )
    return found


def _cells(outcomes: list[Outcome]) -> list[object]:
    silent = all(not outcome.success for outcome in outcomes)
    false = sum(bool(outcome.success) and not outcome.solved for outcome in outcomes)
    counts = [outcome.evaluations for outcome in outcomes if outcome.solved]
    solved = f"{len(counts)} of {len(outcomes)}"
    return [solved, "–" if silent else false, f"{median(counts):.0f}" if counts else "–"]


def main(device: str, repeats: int) -> None:
    rows = []
    with peers.worker_pool() as pool:
        for family, members in FAMILIES.items():
            seeds = range(1 if family == "wide" else repeats)
            jobs = [(family, name, seed) for name in members for seed in seeds]
            table = pool.map(partial(_outcomes, device), jobs, chunksize=1)
            for method in METHODS:
                runs = [[row[method, t] for row in table if (method, t) in row] for t in DTYPES]
                if runs[0]:
                    rows.append([family, method, *_cells(runs[0]), *_cells(runs[1])])
    columns = ["solved", "false successes", "evaluations"]
    header = [f"{bits}: {column}" for bits in ("float32", "float64") for column in columns]
    report.publish("fits", ["data", "", *header], rows)
