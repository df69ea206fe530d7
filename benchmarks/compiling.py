"""What `compile=True` gains on one thread, what it costs, and when that has paid."""

import multiprocessing
import os
import time
from collections.abc import Callable
from functools import partial
from tempfile import TemporaryDirectory

import torch

import torchqn
from benchmarks import curves, report
from benchmarks.report import figures
from examples.burgers_pinn import Solution

ITERATIONS = 50  # of a step


def _pinn(name: str, points: int, device: str, compile: bool) -> Callable:
    torch.manual_seed(0)
    model = Solution().to(device)
    t, x = torch.rand(2, points, dtype=torch.float64).to(device)
    optimizer = getattr(torchqn, name)(model.parameters(), max_iter=ITERATIONS, compile=compile)

    def closure() -> torch.Tensor:
        loss = model.residual(t, 2 * x - 1).square().mean()
        loss.backward(inputs=list(model.parameters()))
        return loss.detach()

    return lambda: optimizer.step(closure).item()


def _spots(device: str, compile: bool) -> Callable:
    data = [each.to(device) for each in (curves.PIXELS, *curves.draw_spots())]
    model = partial(curves.spot, torch)
    return lambda: torchqn.curve_fit_batch(model, *data, compile=compile).x.cpu()


def _peak(device: str, compile: bool) -> Callable:
    torch.manual_seed(0)
    x, model = torch.linspace(-5, 5, 10**6, dtype=torch.float64), partial(curves.peak, torch)
    data = x.to(device), (model(x, 3, 0.3, 0.8, 0.5) + 0.05 * torch.randn_like(x)).to(device)
    return lambda: torchqn.curve_fit(model, *data, [2.0, 0, 1.2, 0], compile=compile)[0].cpu()


CASES = {
    **{
        f"An iteration of `{name}`, {points:,} points": (partial(_pinn, name, points), ITERATIONS)
        for points in (300, 4000)
        for name in ("LBFGS", "SSBroyden")
    },
    "50,000 spots": (_spots, 1),
    "One curve of a million points": (_peak, 1),
}


def _measure(case: str, device: str, rounds: int, cache: str) -> list[float]:
    """The seconds of the first compiled call, and then of a plain and of a compiled one."""
    os.environ.update(TORCHINDUCTOR_CACHE_DIR=cache, TORCHINDUCTOR_COMPILE_THREADS="1")
    torch.set_num_threads(1)
    runs = {str(compile): CASES[case][0](device, compile) for compile in (False, True)}
    started = time.perf_counter()
    runs["True"]()
    first = time.perf_counter() - started
    return [first, *(seconds for seconds, _ in curves.timed(runs, rounds, 1).values())]


def main(device: str, repeats: int) -> None:
    rows = []
    for case, (_, count) in CASES.items():
        with (
            TemporaryDirectory() as cache,
            multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool,
        ):
            cold, *_ = pool.apply(_measure, (case, device, 1, cache))
            warm, plain, compiled = pool.apply(_measure, (case, device, 3 * repeats, cache))
        times = [figures(1e3 * each / count) for each in (plain, compiled)]
        paid = count * (cold - compiled) / (plain - compiled) if compiled < plain else None
        costs = [f"{each - compiled:.0f}" for each in (cold, warm)]
        rows.append([case, *times, f"{figures(plain / compiled)}×", *costs, figures(paid)])
        print(*rows[-1], sep=" | ", flush=True)  # in case a time limit ends the suite
    header = ["", "ms, plain", "ms, compiled", "gain", "s to compile", "s from the cache"]
    report.publish("compiling", [*header, "has paid after"], rows)
