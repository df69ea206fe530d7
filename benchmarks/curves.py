"""Time to a fit with its errors: one curve of any length, and many small ones."""

import os
import time
from collections.abc import Callable
from functools import partial
from statistics import median

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

import torchqn
from benchmarks import peers, report
from benchmarks.packages import is_installed
from benchmarks.report import figures

SPOTS, SPOTS_FOR_SCIPY = 50_000, 1000
PIXELS = torch.cartesian_prod(*[torch.arange(5.0)] * 2).T.contiguous()
THREADS = sorted({1, os.cpu_count() or 1})


def peak(lib, x, height, centre, width, floor):
    return height * lib.exp(-0.5 * ((x - centre) / width) ** 2) + floor


def spot(lib, xy, height, across, down, width, floor):
    return height * lib.exp(((xy[0] - across) ** 2 + (xy[1] - down) ** 2) / (-2 * width**2)) + floor


def timed(contestants: dict[str, Callable], rounds: int, threads: int) -> dict[str, tuple]:
    """The median seconds and the answer of each, interleaved, after a first call apart."""
    times: dict[str, list[float]] = {name: [] for name in contestants}
    torch.set_num_threads(threads)
    with peers.blas_threads(threads):
        found = {name: fit() for name, fit in contestants.items()}
        for _ in range(rounds):
            for name, fit in contestants.items():
                started, found[name] = time.perf_counter(), fit()
                times[name].append(time.perf_counter() - started)
    return {name: (median(times[name]), np.asarray(found[name])) for name in contestants}


def _one_curve(points: int, threads: int, device: str, repeats: int) -> list[object]:
    x, start = np.linspace(-5, 5, points), [2.0, 0, 1.2, 0]
    y = peak(np, x, 3, 0.3, 0.8, 0.5) + 0.05 * np.random.default_rng(0).normal(size=points)
    data = [torch.from_numpy(each).to(device) for each in (x, y)]
    contestants = {
        "ours": lambda: torchqn.curve_fit(partial(peak, torch), *data, start)[0].cpu(),
        "SciPy": lambda: scipy.optimize.curve_fit(partial(peak, np), x, y, start)[0],
    }
    (own, ours), (peer, theirs) = timed(
        contestants, repeats * max(2, 500 // int(points**0.5)), threads
    ).values()
    assert np.allclose(ours, theirs, atol=1e-5)
    return [
        f"{points:,}",
        threads,
        figures(1e3 * own),
        figures(1e3 * peer),
        f"{figures(own / peer)}×",
    ]


def draw_spots() -> tuple[Tensor, Tensor]:
    """Noisy images, and the starts that a glance at each would give."""
    torch.manual_seed(0)
    low, span = torch.tensor([[300, 1.5, 1.5, 0.8, 10], [400, 1, 1, 0.4, 10]])
    clean = spot(torch, PIXELS, *(low + span * torch.rand(SPOTS, 5)).T[:, :, None])
    images = clean + 5 * torch.randn_like(clean)
    least, most = images.aminmax(dim=1)
    return images, torch.stack([most - least, 0 * most + 2, 0 * most + 2, 0 * most + 1, least], 1)


def _by_optimistix(images: Tensor, starts: Tensor, device: str) -> Callable:
    """With the loosest tolerances and the quickest solver that reach the minimum."""
    # Left alone, JAX takes any GPU, and three quarters of its memory for the rest of the process.
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    if device == "cpu":
        os.environ["JAX_PLATFORMS"] = "cpu"
    import jax
    import lineax
    import optimistix

    solver = optimistix.LevenbergMarquardt(
        1e-3, 1e-3, linear_solver=lineax.Normal(lineax.Cholesky())
    )
    pixels, data = PIXELS.numpy(), [jax.numpy.asarray(each.numpy()) for each in (starts, images)]

    def fit(start, image):
        def misfit(p, image):
            return spot(jax.numpy, pixels, *p) - image

        return optimistix.least_squares(
            misfit, solver, start, image, max_steps=20, throw=False
        ).value

    fit_all = jax.jit(jax.vmap(fit))
    return lambda: fit_all(*data).block_until_ready()


def _many_curves(device: str, repeats: int) -> None:
    images, starts = draw_spots()
    pixels, y, x0 = (each.to(device) for each in (PIXELS, images, starts))

    def misfit(p: Tensor, image: Tensor) -> Tensor:
        return spot(torch, pixels, *p.T[:, :, None]) - image

    def by_scipy() -> list[np.ndarray]:
        fit = partial(scipy.optimize.curve_fit, partial(spot, np), PIXELS.numpy())
        return [
            fit(*pair)[0]
            for pair in zip(images[:SPOTS_FOR_SCIPY].numpy(), starts.double().numpy(), strict=False)
        ]

    contestants = {
        "`curve_fit_batch`": lambda: torchqn.curve_fit_batch(
            partial(spot, torch), pixels, y, x0
        ).x.cpu(),
        "`least_squares_batch`": lambda: torchqn.least_squares_batch(
            misfit, x0, batch_args=y
        ).x.cpu(),
        "a loop over SciPy's `curve_fit`": by_scipy,
    }
    runs = [timed(contestants, repeats, threads) for threads in THREADS]
    peer = {}
    if is_installed("optimistix", "Optimistix"):
        # JAX fixes its threads when it starts, so it has them all in both columns.
        fit = _by_optimistix(images, starts, device)
        peer = timed({"Optimistix, `vmap` and `jit`": fit}, repeats, 1)
    runs, best, rows = (
        [run | peer for run in runs],
        runs[0]["a loop over SciPy's `curve_fit`"][1],
        [],
    )
    for name, (_, x) in runs[0].items():
        right = (abs(x[: len(best), 1:3] - best[:, 1:3]).max(axis=1) < 1e-3).mean()
        rows.append([name, *(figures(len(x) / run[name][0]) for run in runs), f"{right:.1%}"])
    header = [
        "fits a second",
        *(f"threads: {n}" for n in THREADS),
        "centres within 1e-3 of SciPy's",
    ]
    report.publish("curves-many", header, rows)


def main(device: str, repeats: int) -> None:
    sizes = [(points, threads) for points in (100, 10**4, 10**6) for threads in THREADS]
    rows = [_one_curve(*size, device, repeats) for size in sizes]
    report.publish(
        "curves-one", ["points", "threads", "ms, ours", "ms, SciPy", "ours ÷ SciPy"], rows
    )
    _many_curves(device, repeats)
