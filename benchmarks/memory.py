"""Memory, and how it and the time grow with the size of the problem."""

import gc
import multiprocessing
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import torch

import torchqn
from benchmarks import peers, report, speed
from benchmarks.counting import MemoryTracker
from benchmarks.packages import is_installed
from benchmarks.report import figures
from torchqn.curvature.dense import panel_rows

GROWTH = {"BFGS": (None, [800, 1600, 3200, 8000]), "LBFGS, m = 20": (20, [1e5, 2e5, 4e5, 1e6])}


def tensor_peak(
    n: int, history: int | None, device: str, iterations: int, warm_up: int = 0, make=None
) -> float:
    """The most numbers in tensors at one time, `.grad` included, after a warm-up."""
    meter = speed.quadratic(n, device, lambda _: False)
    with MemoryTracker() as tracker:
        make = make or (torchqn.LBFGS if history else torchqn.BFGS)
        optimizer = make(meter.parameters, **({"history_size": history} if history else {}))
        optimizer.solve(meter, warm_up)
        tracker.peak = 0
        optimizer.solve(meter, iterations)
    return tracker.peak / 8


def _resident_peak(n: int) -> float:
    """The rise of a fresh process's peak resident set, which sees BLAS workspaces too."""

    def peak() -> float:
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])

    peers.ours(speed.quadratic(100, "cpu", lambda _: False), None, max_iter=10)
    before = peak()
    peers.ours(speed.quadratic(n, "cpu", lambda _: False), None, max_iter=panel_rows(n) // 2 + 5)
    return (peak() - before) / 8


def _growth_over_a_long_run(make: type, device: str) -> str:
    """On a target that moves at every step, so that the run never ends."""
    weights = torch.logspace(-4, 1, 300, dtype=torch.float64, device=device)
    x = torch.zeros_like(weights, requires_grad=True)
    optimizer, marks = make([x], max_iter=50), []
    tracemalloc.start()
    with MemoryTracker() as tracker:
        for goal in (500, 10_500):
            while optimizer.state[x]["n_iter"] < goal:
                target = torch.randn_like(x)

                def closure(target: torch.Tensor = target) -> torch.Tensor:
                    x.grad = weights * (x.detach() - target)
                    return x.grad @ (x.detach() - target) / 2

                optimizer.step(closure)
            gc.collect()
            marks.append((tracker.alive, tracemalloc.get_traced_memory()[0]))
    tracemalloc.stop()
    tensors, objects = np.subtract(marks[1], marks[0])
    return f"{tensors} bytes of tensors, {round(objects / 1024)} KiB of Python objects"


def main(device: str, repeats: int) -> None:
    n, big = 8000, 10**6
    dense = tensor_peak(n, None, device, panel_rows(n) // 2 + 5) / n**2
    rows = [["`BFGS`, n = 8,000: peak of tensors", f"{dense:.3f} n²"]]
    if device == "cpu" and sys.platform == "linux":
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            resident = pool.apply(_resident_peak, (n,)) / n**2
        rows.append(["`BFGS`, n = 8,000: peak of the process", f"{resident:.3f} n²"])
    full = tensor_peak(big, 20, device, 20, warm_up=25) / big - 40
    rows.append(["`LBFGS`, n = 1e6, m = 20, history full: peak", f"(2m + {full:.1f}) n"])
    filling = tensor_peak(big, 100, device, 16) / big / 100
    rows.append(["`LBFGS`, n = 1e6, m = 100: peak while the history grows", f"{filling:.2f} mn"])
    short = tensor_peak(big, 100, device, 4) / big
    rows.append(["`LBFGS`, n = 1e6, m = 100, 4 iterations: peak", f"{short:.1f} n"])
    reduced = tensor_peak(big, 100, device, 110, make=torchqn.SSBroyden) / big - 100
    rows.append(["`SSBroyden`, n = 1e6, k = 100: peak, with a cut", f"(k + {reduced:.1f}) n"])
    for make in (torchqn.BFGS, torchqn.LBFGS):
        growth = _growth_over_a_long_run(make, device)
        rows.append([f"`{make.__name__}`: growth over 10,000 iterations", growth])

    curves = {}
    for name, (history, sizes) in GROWTH.items():
        sizes = [int(size) for size in sizes]
        times = [speed.per_iteration(peers.ours, size, history, device) * 1e3 for size in sizes]
        peaks = [tensor_peak(size, history, device, 5, warm_up=22) * 8 / 2**20 for size in sizes]
        curves[name] = (sizes, times, peaks)
        factors = (
            f"time × {figures(times[-1] / times[0])}, memory × {figures(peaks[-1] / peaks[0])}"
        )
        rows.append([f"{name}: from n = {sizes[0]:,} to {sizes[-1]:,}", factors])
    report.publish("memory", ["case", "measured"], rows)
    _plot(curves)


def _plot(curves: dict[str, tuple[list[int], list[float], list[float]]]) -> None:
    """Each method's times and peaks of memory, against the sizes."""
    if not is_installed("matplotlib", "the plots"):
        return
    import matplotlib.pyplot as plt

    figure, panes = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
    for name, (sizes, *measures) in curves.items():
        for pane, values, unit in zip(panes, measures, ("ms an iteration", "MiB"), strict=True):
            pane.loglog(sizes, values, "o-", label=name)
            pane.set(xlabel="parameters n", ylabel=unit)
    panes[0].legend()
    figure.savefig(report.DOCS / "images" / "scaling.png", dpi=100)
