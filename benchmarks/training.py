"""Networks from a cold start: calls and time to the loss that torch's L-BFGS has after 300."""

from functools import partial
from statistics import median

import torchqn
from benchmarks import peers, report
from benchmarks.problems.networks import HELD_OUT, TUNED_ON
from benchmarks.report import figures, geometric_mean
from benchmarks.runs import size_if_available, torch_at_its_best, train, workers

CALLS = 300
TASKS = {**TUNED_ON, **HELD_OUT}
RATES = (0.003, 0.01, 0.03, 0.1)
OURS = {
    "`LBFGS`": partial(peers.ours, history=100),
    '`h0="scaled"`': partial(peers.ours, history=100, h0="scaled"),
    "`SSBroyden`, k = 200": partial(peers.ours, history=200, make=torchqn.SSBroyden),
}
# SOAP has the betas of its paper, and those that its users take for physics problems.
_SOAPS = [partial(peers.soap, betas=(0.95, 0.95)), peers.soap]
_VARIANTS = {"SOAP": _SOAPS, "KL-Shampoo": [peers.kl_shampoo], "Adam": [peers.adam]}
SETTINGS = {
    name: [partial(peer, lr=rate, calls=CALLS) for peer in variants for rate in RATES]
    for name, variants in peers.installed(_VARIANTS).items()
}
NAMES = [*OURS, *SETTINGS]


def measure(task: str, device: str, repeats: int) -> dict[str, list[float | None]]:
    """By name, the medians of: torch's calls and time over its, its loss over torch's, accuracy."""
    make = partial(TASKS[task], device)
    found = {name: [] for name in ["torch", *NAMES]}
    settings = dict(SETTINGS)  # the first seed leaves one for each peer
    train(make, 0, 20, peers.ours, 100)  # the first calls of a process are slow
    for seed in range(repeats):
        run = partial(train, make, seed, CALLS)
        theirs, calls, seconds = torch_at_its_best(run)
        runs = {"torch": theirs}
        target = theirs.lowest
        runs.update({name: run(peer) for name, peer in OURS.items()})
        for name, candidates in settings.items():
            tried = {peer: run(peer) for peer in candidates}
            marks = {peer: (one.cost(target)[0], one.lowest) for peer, one in tried.items()}
            best = min(marks, key=marks.get)
            runs[name] = tried[best]
            settings[name] = [best]
        for name, one in runs.items():
            own_calls, own_seconds = one.cost(target)
            ratios = calls / own_calls, seconds / own_seconds, one.lowest / target
            found[name].append((*ratios, one.accuracy))
    chosen = {name: best.keywords for name, (best,) in settings.items()}
    print(task, chosen, [f"{ratios[0]:.2f}" for ratios in found[NAMES[0]]], flush=True)
    return {
        name: [None if None in column else median(column) for column in zip(*rows, strict=True)]
        for name, rows in found.items()
    }


def _gain(calls: float, seconds: float) -> str:
    return f"{calls:.1f} / {seconds:.1f}" if calls else "–"


def _mean_gain(rows: list[list[float]]) -> str:
    if missed := sum(not row[0] for row in rows):
        return f"{missed} not reached"
    return " / ".join(figures(geometric_mean(row[k] for row in rows)) for k in (0, 1))


def main(device: str, repeats: int) -> None:
    tasks = [task for task, make in TASKS.items() if size_if_available(task, make, device)]
    with workers(device) as starmap:
        results = starmap(measure, [(task, device, repeats) for task in tasks])
    found = dict(zip(tasks, results, strict=True))

    rows = []
    for label, members in (("tuned on", TUNED_ON), ("held out", HELD_OUT), ("all", TASKS)):
        group = [task for task in members if task in found]
        if members is not TASKS:
            rows += [[t, *(_gain(*found[t][name][:2]) for name in NAMES)] for t in group]
        means = (_mean_gain([found[task][name] for task in group]) for name in NAMES)
        rows.append([f"**geometric mean, {label}**", *means])
    report.publish("training", ["times fewer calls / less time", *NAMES], rows)

    def cell(task: str, name: str) -> str:
        _, _, loss, accuracy = found[task][name]
        return f"{loss:.3g}" + ("" if accuracy is None else f" ({accuracy:.1%})")

    rows = [[task, *(cell(task, name) for name in ["torch", *NAMES])] for task in tasks]
    means = (geometric_mean(found[task][name][2] for task in tasks) for name in NAMES)
    rows.append(["**geometric mean**", 1, *(f"{mean:.2g}" for mean in means)])
    report.publish("training-loss", ["loss ÷ torch's (test accuracy)", "torch", *NAMES], rows)
