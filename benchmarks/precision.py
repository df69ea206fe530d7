"""A loop of steps under autocast, beside torch's L-BFGS under the same."""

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
from benchmarks.problems.networks import HELD_OUT, TUNED_ON
from benchmarks.report import geometric_mean

STEPS = 30
NETWORKS = {**TUNED_ON, **HELD_OUT}
TASKS = ["tanh classifier", "tanh regression", "ReLU regression", "convolutions", "attention"]
TASKS += ["Burgers PINN", "oscillator PINN"]
DTYPES = {"bfloat16": torch.bfloat16, "float16": torch.float16}


class Run(NamedTuple):
    losses: list[float]  # of each call, as the closure computed them
    true_loss: float  # at the end, in float32


def train(task: str, dtype: torch.dtype, device: str, seed: int, make: Callable) -> Run:
    torch.manual_seed(seed)
    model = NETWORKS[task](device)
    optimizer = make(model.parameters)
    losses = []

    def closure() -> Tensor:
        optimizer.zero_grad()
        with torch.autocast(torch.device(device).type, dtype):
            loss = model.loss()
        loss.backward()
        losses.append(loss.item())
        return loss.detach()

    for _ in range(STEPS):
        optimizer.step(closure)
    return Run(losses, model.loss().item())


def measure(task: str, dtype: str, device: str, repeats: int) -> list[float]:
    """The medians of three ratios to torch: calls to its lowest loss, all calls, the last loss."""
    warnings.simplefilter("ignore")
    ratios = []
    for seed in range(repeats):
        run = partial(train, task, DTYPES[dtype], device, seed)
        theirs = run(partial(torch.optim.LBFGS, line_search_fn="strong_wolfe"))
        own = run(torchqn.LBFGS)
        goal = min(loss for loss in theirs.losses if not math.isnan(loss))
        to_goal = peers.reached(own.losses, goal) / peers.reached(theirs.losses, goal)
        calls = len(own.losses) / len(theirs.losses)
        ratios.append((to_goal, calls, own.true_loss / theirs.true_loss))
    return [median(column) for column in zip(*ratios, strict=True)]


def main(device: str, repeats: int) -> None:
    jobs = list(product(TASKS, DTYPES))
    with peers.worker_pool() as pool:
        results = pool.starmap(partial(measure, device=device, repeats=repeats), jobs, chunksize=1)
    found = dict(zip(jobs, results, strict=True))

    def cell(ratios: list[float]) -> str:
        return " / ".join(f"{ratio:.2g}" if ratio < math.inf else "–" for ratio in ratios)

    rows = [[task, *(cell(found[task, dtype]) for dtype in DTYPES)] for task in TASKS]
    columns = [zip(*(found[task, dtype] for task in TASKS), strict=True) for dtype in DTYPES]
    rows.append(["**geometric mean**", *(cell([*map(geometric_mean, each)]) for each in columns)])
    header = ["÷ torch's: calls to its lowest loss / all calls / last loss", *DTYPES]
    report.publish("precision", header, rows)
