"""Optimizer time per iteration, with the closure left out and the history full."""

import math
from bisect import bisect_left
from collections.abc import Callable
from functools import partial
from statistics import median

import torch

from benchmarks import peers, report
from benchmarks.counting import count_step
from benchmarks.packages import is_installed
from benchmarks.peers import Meter
from benchmarks.report import figures
from torchqn import BFGS, LBFGS, SSBroyden
from torchqn.check import clock
from torchqn.curvature.dense import panel_rows

CASES = [(10**3, 100), (10**4, 100), (10**5, 100), (10**6, 10)]
CASES += [(1000, None), (3000, None), (8000, None)]

# A library's time is that of its fastest variant.
LIBRARIES = {
    "torchqn": [peers.ours],
    "torchqn, float32 history": [partial(peers.ours, history_dtype=torch.float32)],
    "torch": [peers.torch_lbfgs],
    "torch, fixed step": [partial(peers.torch_lbfgs, line_search_fn=None)],
    "SciPy": [partial(peers.scipy_peer, threads=n) for n in {1, torch.get_num_threads()}],
    "pytorch-minimize": [peers.pytorch_minimize],
    "torchzero": [peers.torchzero_peer],
}
PEERS = [name for name in LIBRARIES if not name.startswith("torchqn")]


def quadratic(
    n: int, device: str, done: Callable[[Meter], bool], dtype: torch.dtype = torch.float64
) -> Meter:
    """Ill-conditioned, so that no run converges, and cheap, so that it disturbs no cache."""
    weights = torch.logspace(-4, 1, n, dtype=dtype, device=device)
    x = torch.ones_like(weights).requires_grad_()

    def evaluate() -> torch.Tensor:
        x.grad = weights * x.detach()
        return x.grad @ x.detach() / 2

    return Meter([x], evaluate, done)


def per_iteration(
    peer: Callable,
    n: int,
    history: int | None,
    device: str,
    dtype: torch.dtype = torch.float64,
    **options: object,
) -> float:
    """Seconds. The window spans whole folds of our dense matrix; a slow peer's is cut short."""
    length = 100 if history else panel_rows(n)
    is_ours = getattr(peer, "func", peer) is peers.ours
    first = 2 if history is None else history + 2

    def window(meter: Meter) -> tuple[int, float]:
        start = min(bisect_left(meter.iterations, first), len(meter.iterations) - 1)
        return meter.iterations[-1] - first, meter.overhead[-1] - meter.overhead[start]

    def done(meter: Meter) -> bool:
        count, seconds = window(meter)
        return count >= length or (not is_ours and count >= 2 and seconds > 2)

    count, seconds = window(quadratic(n, device, done, dtype).run(peer, history, **options))
    return seconds / count if count > 0 else math.inf


def per_step(make: Callable, device: str, dtype: torch.dtype) -> float:
    """Seconds for a whole `step` of one iteration, at n = 1,000 and m = 10."""
    meter = quadratic(1000, device, lambda _: False, dtype)
    optimizer, marks = make(meter.parameters, max_iter=1, history_size=10), []
    for count in (20, 100):
        for _ in range(count):
            optimizer.step(meter)
        marks.append(meter.overhead[-1])
    return (marks[1] - marks[0]) / 100


def read_time(rows: int, n: int, device: str, dtype: torch.dtype) -> float:
    """The time in which `sum` reads a matrix of this size."""
    matrix, times = torch.rand(rows, n, dtype=dtype, device=device), []
    for _ in range(15):
        started = clock(matrix.device)
        matrix.sum()
        times.append(clock(matrix.device) - started)
    return median(times)


def _takes_part(name: str, n: int, history: int | None, dtype: torch.dtype) -> bool:
    """torch has no dense method, and the others' take too long at the largest size."""
    if dtype == torch.float32:
        rivals = ("torch", "torch, fixed step") if history else ("torchzero",) * (n <= 3000)
        return name in ("torchqn", *rivals)
    dense_peer = n <= 3000 and name in ("SciPy", "pytorch-minimize", "torchzero")
    return name == "torchqn" or history is not None or dense_peer


def _measure(
    n: int, history: int | None, device: str, repeats: int, dtype: torch.dtype
) -> dict[str, float]:
    runs = {
        name: kinds
        for name, kinds in peers.installed(LIBRARIES).items()
        if _takes_part(name, n, history, dtype)
    }
    samples = {(name, peer): [] for name, variants in runs.items() for peer in variants}
    limits, (passes, rows) = [], (2, 2 * history) if history else (1, n)
    small = n <= (10**4 if history else 1000)
    for _ in range(repeats * (3 if small else 1)):  # small cases are the noisiest
        limits.append(passes * read_time(rows, n, device, dtype))
        for (_, peer), times in samples.items():
            firsts = [t[0] for (name, _), t in samples.items() if t and name in PEERS]
            if not times or times[0] < 2.5 * min(firsts, default=math.inf):  # else far behind
                times.append(per_iteration(peer, n, history, device, dtype))
    best = {
        name: min(median(samples[name, p]) for p in variants) for name, variants in runs.items()
    }
    return {**best, "sum": median(limits)}


def _measure_steps(device: str, repeats: int, dtype: torch.dtype) -> dict[str, float]:
    theirs = partial(torch.optim.LBFGS, tolerance_grad=0, tolerance_change=0, max_eval=25)
    runs = {
        "torchqn": LBFGS,
        "torch": partial(theirs, line_search_fn="strong_wolfe"),
        "torch, fixed step": theirs,
    }
    samples = [
        [per_step(make, device, dtype) for make in runs.values()] for _ in range(3 * repeats)
    ]
    return dict(zip(runs, map(median, zip(*samples, strict=True)), strict=True))


def _table(name: str, device: str, repeats: int, dtype: torch.dtype) -> dict[str, dict[str, float]]:
    results = {
        "a whole `step` of one iteration, n = 1,000, m = 10": _measure_steps(device, repeats, dtype)
    }
    for n, history in CASES:
        case = f"L-BFGS, n = {n:,}, m = {history}" if history else f"BFGS, n = {n:,}"
        results[case] = _measure(n, history, device, repeats, dtype)
        print(case, results[case], flush=True)
    shown, rows = [k for k in LIBRARIES if any(k in times for times in results.values())], []
    for case, times in results.items():
        own, others = times["torchqn"], [t for k, t in times.items() if k in PEERS]
        ratios = [times.get("torch", math.inf) / own, min(others, default=math.inf) / own]
        ratios.append(own / times["sum"] if "sum" in times else math.inf)
        cells = [figures(times.get(library, math.inf) * 1e3) for library in shown]
        rows.append([case, *cells, *(f"{figures(r)}×" if r < math.inf else "–" for r in ratios)])
    report.publish(
        name, ["ms an iteration", *shown, "torch ÷ ours", "best peer ÷ ours", "ours ÷ `sum`"], rows
    )
    return dict(list(results.items())[1:])


def main(device: str, repeats: int) -> None:
    report.publish_text("machine", report.machine(device))
    _plot(_table("speed", device, repeats, torch.float64))
    _table("speed-float32", device, repeats, torch.float32)
    _publish_counts()


def _plot(results: dict[str, dict[str, float]]) -> None:
    if not is_installed("matplotlib", "the plots"):
        return
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(7, 3.6), layout="constrained")
    for name in peers.installed(LIBRARIES):
        times = [times.get(name, math.nan) * 1e3 for times in results.values()]
        axes.semilogx(times, list(results), "D" if "torchqn" in name else "o", label=name)
    axes.invert_yaxis()
    axes.set(xlabel="optimizer milliseconds an iteration")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=4, fontsize="small")
    figure.savefig(report.DOCS / "images" / "speed.png", dpi=110)


def _publish_counts() -> None:
    runs = {
        "`LBFGS`, m = 100": LBFGS,
        "`LBFGS`, m = 10": partial(LBFGS, history_size=10),
        "`BFGS`": BFGS,
        "`SSBroyden`": SSBroyden,
        "`torch.optim.LBFGS`, m = 100": partial(torch.optim.LBFGS, line_search_fn="strong_wolfe"),
    }
    rows = []
    for name, make in runs.items():
        one, many = (count_step(make, tensors=count, warm_up=120) for count in (1, 200))
        shares = one.operations / one.calls, many.operations / many.calls, one.reads / one.calls
        rows.append([name, *map(figures, shares)])
    header = ["per closure call", "operations, 1 tensor", "operations, 200 tensors", "waits"]
    report.publish("counts", header, rows)
