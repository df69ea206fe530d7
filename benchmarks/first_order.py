"""Physics-informed networks: the time to the error that a tuned first-order peer ends at."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import product
from typing import NamedTuple

import torch

from benchmarks import peers, report
from benchmarks.papers import HISTORY, PROBLEMS
from benchmarks.problems.papers import Equation
from benchmarks.report import figures, geometric_mean
from benchmarks.runs import workers

CALLS = 10_000
CALLS_BETWEEN_TESTS = 50
_DIVERGED = 10  # times its own lowest error, above which a run ends if its rate was too high
OURS = "`LBFGS`"
PEERS = peers.installed({"Adam": peers.adam, "SOAP": peers.soap, "KL-Shampoo": peers.kl_shampoo})
SETTINGS = {
    "Adam": [{"lr": rate} for rate in (0.001, 0.003, 0.01, 0.03)],
    "SOAP": [{"lr": rate} for rate in (0.001, 0.003, 0.01, 0.03, 0.1)],
    "KL-Shampoo": [{"lr": rate} for rate in (0.003, 0.01, 0.03, 0.1)]
    + [{"lr": rate, "has_long_memory": True} for rate in (0.01, 0.03)],
}
TRIAL_CALLS = 1000  # of a run that tries one setting


class Point(NamedTuple):
    """The test error after so many calls and seconds. Testing is not timed."""

    calls: int
    seconds: float
    error: float


def _cold_start(device: str, problem: str) -> Equation:
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    return PROBLEMS[problem](device)


def trial_loss(device: str, problem: str, peer: str, setting: dict) -> float:
    """Return the lowest loss of a short run."""
    meter = peers.Meter.of(_cold_start(device, problem).model, lambda meter: False)
    with suppress(torch.linalg.LinAlgError):  # a run that diverges
        meter.run(PEERS[peer], calls=TRIAL_CALLS, **setting)
    lowest = min(filter(math.isfinite, meter.losses))
    print(problem, peer, setting, lowest, flush=True)
    return lowest


def trace(device: str, problem: str, optimizer: Callable[[peers.Meter], object]) -> list[Point]:
    """Train from a cold start, and test the network as it goes."""
    equation = _cold_start(device, problem)
    points = []

    def record(meter: peers.Meter) -> None:
        points.append(Point(len(meter.losses), meter.seconds[-1], equation.error()))

    def done(meter: peers.Meter) -> bool:
        if len(meter.losses) % CALLS_BETWEEN_TESTS == 0:
            record(meter)
        return len(meter.losses) >= CALLS or bool(points and math.isnan(points[-1].error))

    record(peers.Meter.of(equation.model, done).run(optimizer))
    return points


def train(device: str, problem: str, name: str) -> list[Point]:
    if name == OURS:
        return trace(device, problem, partial(peers.ours, history=HISTORY))
    for setting in sorted(SETTINGS[name], key=partial(trial_loss, device, problem, name)):
        with suppress(torch.linalg.LinAlgError):
            points = trace(device, problem, partial(PEERS[name], calls=CALLS, **setting))
            if points[-1].error <= _DIVERGED * _best(points).error:
                print(problem, name, setting, _best(points), flush=True)
                return points
    raise RuntimeError(f"{name} diverges on {problem} with every setting.")


def _best(points: list[Point]) -> Point:
    return min(points, key=lambda point: point.error)


def _plot(traces: dict[tuple[str, str], list[Point]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 6), layout="constrained")
    panels = figure.subplots(2, len(PROBLEMS) // 2).flat
    for panel, problem in zip(panels, PROBLEMS, strict=True):
        for name in [OURS, *PEERS]:
            _, seconds, errors = zip(*traces[problem, name], strict=True)
            panel.semilogy(seconds, errors, label=name.strip("`"), linewidth=1)
        panel.set(title=problem, xlabel="seconds", ylabel="error")
    figure.axes[0].legend()
    figure.savefig(report.DOCS / "images" / "first_order.png", dpi=90)


def publish(traces: dict[tuple[str, str], list[Point]]) -> None:
    rows = []
    gains = []
    for problem in PROBLEMS:
        ends = {name: _best(traces[problem, name]) for name in [*PEERS, OURS]}
        goal = min((ends[name] for name in PEERS), key=lambda point: point.error)
        match = next((point for point in traces[problem, OURS] if point.error <= goal.error), None)
        gain = "–"
        if match:
            gains.append((goal.calls / match.calls, goal.seconds / match.seconds))
            gain = " / ".join(map(figures, gains[-1]))
        rows.append([problem, *(f"{end.error:.1e}" for end in ends.values()), gain])
    means = " / ".join(figures(geometric_mean(column)) for column in zip(*gains, strict=True))
    rows.append([f"**geometric mean of the {len(gains)} reached**", *[""] * len(ends), means])
    header = ["lowest error", *PEERS, OURS, "times fewer calls / less time"]
    report.publish("first-order", header, rows)
    _plot(traces)


def main(device: str, repeats: int) -> None:
    """One seed takes over an hour, so this makes no repeats."""
    jobs = list(product(PROBLEMS, [OURS, *PEERS]))
    with workers(device) as starmap:
        traces = starmap(partial(train, device), jobs)
    publish(dict(zip(jobs, traces, strict=True)))
