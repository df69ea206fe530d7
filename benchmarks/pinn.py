"""Burgers' equation: the error after 100 seconds on one core, for each seed."""

from itertools import product
from statistics import median

from benchmarks import peers, report
from examples import burgers_pinn

SECONDS = 100


def main(device: str, repeats: int) -> None:
    names = list(burgers_pinn.OPTIMIZERS)
    jobs = [
        (name, SECONDS, seed, 300, True, device) for seed, name in product(range(repeats), names)
    ]
    with peers.worker_pool() as pool:
        histories = pool.starmap(burgers_pinn.train, jobs, chunksize=1)
    runs = {name: histories[index :: len(names)] for index, name in enumerate(names)}
    burgers_pinn.plot(runs, report.DOCS / "images" / "burgers.png")

    errors = {name: [history[-1][1] for history in runs[name]] for name in names}
    baseline = median(errors["torch.optim.LBFGS"])
    rows = [
        [f"`{name}`", ", ".join(f"{e:.1e}" for e in ends), f"{baseline / median(ends):.1f}×"]
        for name, ends in errors.items()
    ]
    report.publish("pinn", ["", "relative L2 error, by seed", "torch's median ÷ this"], rows)
