"""Roots, minima and fits with no matrix, beside SciPy at the same accuracy."""

from collections.abc import Callable
from functools import partial
from unittest.mock import patch

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

import torchqn
from benchmarks import peers, report
from benchmarks.curves import timed
from benchmarks.problems import large
from benchmarks.report import figures
from torchqn.derivatives.autograd import Graph

UNKNOWNS = 200_000


def _bratu(side: int, device: str, repeats: int) -> list[str]:
    """SciPy gets NumPy, and stops at eight digits. Ours goes on to the last."""
    start, h2 = np.zeros((side, side)), (side + 1) ** -2

    on_device = torch.from_numpy(start).to(device)

    def in_numpy(u: np.ndarray) -> np.ndarray:
        p = np.pad(u, 1)
        return 4 * u - p[2:, 1:-1] - p[:-2, 1:-1] - p[1:-1, 2:] - p[1:-1, :-2] - 6 * h2 * np.exp(u)

    contestants = {
        "ours": lambda: torchqn.root(large.bratu, on_device).x.cpu(),
        "SciPy": lambda: scipy.optimize.newton_krylov(in_numpy, start, f_tol=1e-7 * h2),
    }
    (own, ours), (peer, theirs) = timed(contestants, repeats, 1).values()
    assert np.allclose(ours, theirs, atol=1e-6)
    return [
        f"Bratu, {side} × {side}",
        "seconds",
        figures(own),
        f"{figures(peer)} (`newton_krylov`)",
        figures(own / peer),
    ]


def _fixed_point(device: str) -> list[list[str]]:
    x = start = torch.zeros(UNKNOWNS, dtype=torch.float64, device=device)
    fun, plain, rows = large.contraction(start), 1, []
    while (change := fun(x)).abs().max() > 1e-10:
        x, plain = x + change, plain + 1
    for method in ("anderson", "broyden1", "broyden2"):
        found = torchqn.root(fun, start, method, history_size=20, tolerance=1e-10)
        assert found.success
        counts = str(found.nfev), f"{plain} (plain iteration)", figures(found.nfev / plain)
        rows.append([f"A fixed point, by `{method}`", "calls", *counts])
    return rows


def _newton_cg(name: str, loss: Callable[[Tensor], Tensor], start: Tensor) -> list[list[str]]:
    """Both take their products from one graph for each point, and stop at one ‖g‖∞."""
    kept = {}

    def with_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        leaf = torch.from_numpy(x).to(start).requires_grad_()
        return (value := loss(leaf)).item(), torch.autograd.grad(value, leaf)[0].cpu().numpy()

    def product(x: np.ndarray, v: np.ndarray) -> np.ndarray:
        if kept.get("x") is not x:
            leaf = torch.from_numpy(x).to(start).requires_grad_()
            kept.update(x=x, at=(torch.autograd.grad(loss(leaf), leaf, create_graph=True), leaf))
        direction = torch.from_numpy(v).to(start)
        return torch.autograd.grad(*kept["at"], direction, retain_graph=True)[0].cpu().numpy()

    def stop(intermediate_result: scipy.optimize.OptimizeResult) -> None:
        if abs(with_gradient(intermediate_result.x)[1]).max() <= 1e-6:
            raise StopIteration

    on_host = start.cpu().numpy()
    solve = partial(scipy.optimize.minimize, with_gradient, on_host, (), "trust-ncg", True)
    with peers.blas_threads(1):  # as in the timed run, whose iterates these are
        needed = solve(hessp=product, callback=stop, options={"gtol": 0})
    contestants = {
        "ours": lambda: torchqn.minimize(loss, start, "newton-cg", tolerance_grad=1e-6).fun,
        "SciPy": lambda: solve(hessp=product, options={"gtol": 0, "maxiter": needed.nit}).fun,
    }
    (own, ours), (peer, theirs) = timed(contestants, 1, 1).values()
    assert np.isclose(ours, theirs, atol=1e-6)
    counts = _products_of(contestants["ours"]), needed.nhev
    return [
        [f"Newton-CG, {name}", unit, figures(a), f"{figures(b)} (`trust-ncg`)", figures(a / b)]
        for unit, (a, b) in (("products", counts), ("seconds", (own, peer)))
    ]


def _products_of(run: Callable) -> int:
    with patch.object(Graph, "pull_back", autospec=True, side_effect=Graph.pull_back) as spy:
        run()
    return spy.call_count


def _pose_graph(device: str) -> list[str]:
    fit = partial(torchqn.least_squares, *large.pose_graph(1000, device))
    contestants = {"ours": lambda: fit(max_memory=2**25).cost, "matrix": lambda: fit().cost}
    (own, ours), (peer, theirs) = timed(contestants, 1, 1).values()
    assert np.isclose(ours, theirs)
    return [
        "A pose graph, in 32 MiB",
        "seconds",
        figures(own),
        f"{figures(peer)} (ours, with J)",
        figures(own / peer),
    ]


def _rosenbrock(x: Tensor) -> Tensor:
    return (100 * (x[1::2] - x[::2] ** 2) ** 2 + (1 - x[::2]) ** 2).sum()


def main(device: str, repeats: int) -> None:
    zeros = torch.zeros(UNKNOWNS, dtype=torch.float64, device=device)
    wavy = torch.arange(UNKNOWNS).to(zeros).sin() / 2
    rows = [_bratu(100, device, repeats), _bratu(500, device, 1), *_fixed_point(device)]
    rows += _newton_cg("smoothing", large.smoothing(zeros), zeros)
    rows += _newton_cg("Rosenbrock", _rosenbrock, wavy)
    rows.append(_pose_graph(device))
    report.publish("large", ["", "", "ours", "peer", "ours ÷ peer"], rows)
