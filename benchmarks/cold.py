"""A physics-informed network with a large source term, and no Adam first."""

from functools import partial
from itertools import product

import torchqn
from benchmarks import peers, report
from benchmarks.problems.networks import poisson
from benchmarks.runs import train, workers

CALLS, SEEDS = 1000, range(4)
METHODS = {
    '`LBFGS(h0="scaled")`': partial(torchqn.LBFGS, h0="scaled"),
    "`LBFGS`": torchqn.LBFGS,
    "`BFGS`": torchqn.BFGS,
    "`SSBroyden`": torchqn.SSBroyden,
    "`SSBroyden(history_size=200)`": partial(torchqn.SSBroyden, history_size=200),
}


def lowest_loss(device: str, name: str, penalised: bool, seed: int) -> float:
    problem = partial(poisson, device, penalised)
    return train(problem, seed, CALLS, peers.ours, None, make=METHODS[name]).lowest


def main(device: str, repeats: int) -> None:
    jobs = list(product(METHODS, (False, True), SEEDS))
    with workers(device) as starmap:
        losses = dict(zip(jobs, starmap(partial(lowest_loss, device), jobs), strict=True))

    def cell(name: str, penalised: bool) -> str:
        worst = (max(losses[n, penalised, s] for s in SEEDS) for n in (name, next(iter(METHODS))))
        own, base = worst
        return f"{own:.1e} ({base / own:,.0f}×)"

    rows = [[name, cell(name, False), cell(name, True)] for name in METHODS]
    report.publish("cold", ["worst seed", "edge built in", "edge as a penalty"], rows)
